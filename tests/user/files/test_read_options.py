"""The arguments of `read_dataset`, and random tables in random dialects."""

import csv
import pickle
import warnings
from collections import Counter

import numpy as np
import pandas as pd
import pytest
from support import DATA

import fl_helpers as fl
from fl_helpers.user.files.devices import sample_counts

pytestmark = pytest.mark.filterwarnings("error")


@pytest.fixture
def table():
    return pd.DataFrame(
        {
            "a": [1.0, 2, 6, 10],
            "flat": 7,
            "colour": ["red", "blue", "red", "blue"],
            "label": [0, 1, 0, 1],
            "split": ["train", "train", "train", "test"],
        }
    )


@pytest.mark.parametrize(
    ("scale", "offset", "divisor"), [("standard", 3, (14 / 3) ** 0.5), ("minmax", 1, 5), (4, 0, 4)]
)
def test_scaling_learns_from_the_training_rows(table, scale, offset, divisor):
    data = fl.read_dataset(table, features=["a", "flat", "colour"], scale=scale)
    x = np.vstack([data.x, data.test_x])
    assert x[:, 0] == pytest.approx((table["a"] - offset) / divisor)
    assert x[:, 1] == pytest.approx(1.75 if scale == 4 else 0)
    assert x[:, 2:].tolist() == [[0, 1], [1, 0]] * 2
    assert (data.reading.offset[0], data.reading.divisor[0]) == pytest.approx((offset, divisor))


def test_scaling_keeps_digits_that_float32_would_lose(table):
    data = fl.read_dataset(table.assign(a=table["a"] + 1e9), features="a", scale="minmax")
    assert data.x.ravel() == pytest.approx([0, 0.2, 1])


@pytest.mark.parametrize(("missing", "fill"), [("mean", 3), ("median", 2)])
def test_gaps_are_filled_from_the_training_rows(table, missing, fill):
    gaps = table.iloc[2:].assign(a=np.nan)
    data = fl.read_dataset(pd.concat([table, gaps]), features="a", missing=missing)
    assert (data.x[-1, 0], data.test_x[-1, 0]) == (fill, fill)


def test_a_missing_label_or_device_can_only_be_dropped(table):
    table = pd.concat([table] * 2, ignore_index=True).assign(device=[*"aabbcc", None, "a"])
    table.loc[[4, 5], "label"] = np.nan
    with pytest.raises(fl.InputError, match=r"row 4, column 'label'.* 3 rows .*missing='drop'"):
        fl.read_dataset(table, features="a", missing="mean")
    with pytest.warns(fl.InputWarning, match=r"no sample to the devices 'c'\."):
        data = fl.read_dataset(table, features="a", missing="drop")
    assert (data.devices, data.x.ravel().tolist()) == (("a", "b"), [1, 2, 6])


def test_gaps_and_scale_in_arrays(tmp_path):
    images = np.array([[[0, 2]], [[4, np.nan]], [[0, 8]]])
    np.savez(tmp_path / "d.npz", x=images, y=[0, 0, 1], device=["a", "a", "b"])
    with pytest.raises(fl.InputError, match="missing="):
        fl.read_dataset(tmp_path / "d.npz")
    data = fl.read_dataset(tmp_path / "d.npz", missing="drop", scale="minmax", device=False)
    assert (data.x.tolist(), data.devices) == ([[[0, 0.25]], [[0, 1]]], ())


def test_text_that_training_never_sees(table):
    table.loc[3, "colour"] = "green"
    with pytest.warns(fl.InputWarning, match="no training row has 'green'"):
        data = fl.read_dataset(table, features=["colour"])
    assert (data.reading.features, data.test_x.tolist()) == (
        ("colour=blue", "colour=red"),
        [[0, 0]],
    )


@pytest.mark.parametrize("cells", [["2", "more", "2", "more"], ["$2", "-$3.5", "$2", "$2"]])
def test_amounts_are_not_quietly_encoded(table, cells):
    with pytest.warns(fl.InputWarning, match="encoded as text"):
        assert fl.read_dataset(table.assign(a=cells), features="a").x.shape == (3, 2)


def test_a_slip_does_not_turn_numbers_into_text(table):
    with pytest.raises(fl.InputError, match=r"'2\.o' is not a number"):
        fl.read_dataset(table.assign(a=["1", "2.o", "3", "4"]), features="a")


def test_a_frames_index_can_name_devices_but_has_no_position(table):
    data = fl.read_dataset(table.set_index("colour")[["a", "label"]], label=-1, device="colour")
    assert (data.classes, data.devices) == ((0, 1), ("red", "blue"))


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"scale": "z"}, "scale must"),
        ({"scale": 0}, "scale must"),
        ({"missing": "?"}, "missing must"),
        ({"header": 0}, "header must"),
        ({"features": []}, "features must"),
        ({"label": 5}, "label= gives no such column"),
        ({"label": 1.5}, "label= takes"),
        ({"device": "who"}, "device= gives no such column. The columns are 'a', "),
        ({"label": "a", "device": "a"}, "cannot be the device"),
        ({"features": ["label"]}, "cannot be a feature"),
    ],
)
def test_wrong_arguments(table, options, message):
    with pytest.raises(ValueError, match=message):
        fl.read_dataset(table, **options)


def test_wrong_columns_of_a_device_table():
    with pytest.raises(ValueError, match="keys among"):
        fl.read_devices(fl.EXAMPLES / "devices.csv", columns={"PDR": "success"})
    with pytest.raises(fl.InputError, match=r"'pdr'.*The columns are 'device'"):
        fl.read_devices(fl.EXAMPLES / "devices.csv", columns={"success": "PDR"})


def test_a_dataset_shows_what_was_understood(table):
    data = fl.read_dataset(table, device="colour", scale=2)
    assert str(data).splitlines() == [
        "Dataset('data': 3 training and 1 test samples of shape (2,), 2 classes, 2 devices)",
        "  classes from 'label': 0, 1",
        "  features: 'a', 'flat'",
        "  devices from 'colour': 'red', 'blue'",
        "  test rows by 'split'",
        "  scaled by 1/2",
        "  1 test samples belong to the devices",
    ]


def test_the_description_is_no_part_of_a_key():
    data = fl.read_dataset(DATA / "inputs" / "samples.csv")
    state = vars(pickle.loads(pickle.dumps(data)))
    assert list(state) == ["x", "y", "classes", "owner", "devices", "test_x", "test_y", "name"]


def pick(rng, *options):
    return options[rng.integers(len(options))]


def write(path, rng, columns, header):
    """Save columns in a random order and dialect. Gives each column's position."""
    separator = pick(rng, *",;\t| ")
    decimal = pick(rng, ".", ".", ",")
    names = [list(columns)[i] for i in rng.permutation(len(columns))]
    rows = [
        [str(cell).replace(".", decimal) if isinstance(cell, float) else cell for cell in row]
        for row in zip(*(columns[name] for name in names), strict=True)
    ]
    index = pick(rng, None, None, "pandas", "R") if header else None
    if index:
        rows = [[str(number + (index == "R")), *row] for number, row in enumerate(rows)]
    case = pick(rng, str.lower, str.upper, str.title)
    top = [[""] * (index == "pandas") + [case(name) for name in names]] * header
    encoding, newline = pick(rng, "utf-8", "utf-8-sig", "utf-16"), pick(rng, "\n", "\r\n")
    with path.open("w", encoding=encoding, newline="") as file:
        file.write(pick(rng, "", "", "Survey\n\n", "# by class, label and y\n"))
        quoting = pick(rng, csv.QUOTE_MINIMAL, csv.QUOTE_ALL, csv.QUOTE_NONNUMERIC)
        writer = csv.writer(file, delimiter=separator, lineterminator=newline, quoting=quoting)
        writer.writerows(top + rows)
    return {name: position for position, name in enumerate(names)}


def outcome(read, is_right):
    """A silent read must be right."""
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always", fl.InputWarning)
        try:
            result = read()
        except fl.InputError:
            return "refused"
    assert caught or is_right(result)
    return "warned" if caught else "equal"


def try_samples(path, rng):
    count = rng.integers(12, 30)
    classes = pick(rng, [0, 1], [1, 2, 3], ["Y", "N"], ["target", "other"], ["a b", "é", "c,d"])
    label, device = pick(rng, "label", "class", "y", "kind"), pick(rng, "user", "subject", "ward")
    x = rng.standard_normal((count, rng.integers(1, 4))).round(pick(rng, 1, 2, 3, 6))
    features = [*rng.permutation(["x", "z", "load", "heat", "y" if label != "y" else "w"])]
    owners = np.sort(np.resize(pick(rng, [1, 2, 3], ["007", "n", "Zoë"]), count)).tolist()
    y = rng.permutation(np.resize(classes, count)).tolist()
    columns = {label: y, device: owners, **dict(zip(features, x.T.tolist(), strict=False))}
    header = rng.random() < 0.8
    where = write(path, rng, columns, header)
    options = {}
    if rng.random() < 0.6:
        given = {"label": label, "device": device}
        options = given if header else {key: where[name] for key, name in given.items()}

    def is_right(data):
        order = np.argsort([where[name] for name in features[: x.shape[1]]])
        return (
            np.array_equal(data.x, x[:, order].astype(np.float32))
            and [data.classes[code] for code in data.y] == y
            and [data.devices[code] for code in data.owner] == list(map(str, owners))
        )

    return outcome(lambda: fl.read_dataset(path, **options), is_right)


def try_devices(path, rng):
    count = rng.integers(2, 8)
    names = pick(rng, rng.permutation(count) + 1, rng.permutation([*"nrabcdef"])[:count]).tolist()
    truth = {
        "device": names,
        "samples": rng.integers(1, 2000, count).tolist(),
        "distance": rng.uniform(1, 30, count).round(pick(rng, 1, 3)).tolist(),
        "success": rng.uniform(0.1, 0.9, count).round(2).tolist(),
    }
    headings = {
        "device": pick(rng, "node", "ue_id", "tag"),
        "samples": pick(rng, "n", "samples", "samples", "rows"),
        "distance": pick(rng, "r", "distance (m)"),
        "success": pick(rng, "success rate", "pdr", "quality"),
    }
    write(path, rng, {headings[role]: values for role, values in truth.items()}, header=True)
    columns = pick(rng, None, headings)
    truth["device"] = list(map(str, names))

    def read():
        table = fl.read_devices(path, columns=columns)
        sample_counts(table, "here")  # a table without samples is refused where they are needed
        return table

    return outcome(read, lambda table: table.to_dict("list") == truth)


@pytest.mark.parametrize("attempt", [try_samples, try_devices])
def test_a_random_table_reads_back_equal_or_warns_or_is_refused(tmp_path, attempt):
    outcomes = Counter(attempt(tmp_path / "t.csv", np.random.default_rng(s)) for s in range(300))
    assert outcomes["equal"] > 120  # a reader that refuses everything must not pass

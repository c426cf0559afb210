"""A CSV file for each device, and classes that go missing."""

import numpy as np
import pandas as pd
import pytest

import fl_helpers as fl

pytestmark = pytest.mark.filterwarnings("error")
ROWS = "a,b,label\n0.1,1,0\n0.9,2,1\n"


@pytest.fixture
def folder(tmp_path):
    def call(**files):
        for name, text in files.items():
            path = tmp_path / (name if "." in name else f"{name}.csv")
            path.parent.mkdir(exist_ok=True)
            path.write_text(text, encoding="utf-8")
        return tmp_path

    return call


def test_each_file_is_a_device_however_it_was_saved(folder):
    sites = folder(site10=ROWS, site2="Ward B\n\nLABEL;b;a\n1;3;0,5\n", **{"README.md": "Notes"})
    data = fl.read_dataset(sites)
    assert (data.devices, data.samples.tolist()) == (("site2", "site10"), [1, 2])
    assert data.reading.features == ("b", "a")
    np.testing.assert_allclose(data.x, [[3, 0.5], [1, 0.1], [2, 0.9]])
    listed = fl.read_dataset([sites / "site10.csv", str(sites / "site2.csv")], label=-1)
    assert (listed.devices, listed.y.tolist()) == (("site10", "site2"), [0, 1, 1])
    assert fl.read_dataset(sites, device=False).devices == ()


def test_a_named_column_of_devices_wins_and_test_rows_are_pooled(folder):
    text = "a,who,split,label\n1,{0},train,0\n2,{0},train,1\n3,{0},test,1\n"
    data = fl.read_dataset(folder(x=text.format("u"), y=text.format("v")), device="who")
    assert (data.devices, len(data.y), len(data.test_y)) == (("u", "v"), 4, 2)


def test_files_of_one_name_go_by_their_folders(folder):
    sites = folder(**{"north/data.csv": ROWS, "south/data.csv": ROWS})
    assert fl.read_dataset(sites.glob("*/data.csv")).devices == ("north/data", "south/data")
    with pytest.raises(fl.InputError, match="two files have this name"):
        fl.read_dataset([sites / "north/data.csv"] * 2)


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ("a,c,label\n1,2,0", "south.csv, line 1, column 'b': its columns are .*north.csv has"),
        ("a,b,label\n1,2,0\n?,2,1", "south.csv, line 3, column 'a'"),
        ("a;b;label\n1,500;2;0", "south.csv, line 2, column 'a': '1,500' could be"),
    ],
)
def test_a_fault_is_placed_in_its_own_file(folder, text, message):
    with pytest.raises(fl.InputError, match=message):
        fl.read_dataset(folder(north=ROWS, south=text))


@pytest.mark.parametrize(
    ("name", "message"), [("test.csv", "trained on, in spite of"), ("b.txt", "'b.txt' is left out")]
)
def test_a_file_in_doubt_is_named(folder, name, message):
    with pytest.warns(fl.InputWarning, match=message):
        fl.read_dataset(folder(dev1=ROWS, **{name: ROWS}))


def test_a_dataframe_for_each_device_is_joined_as_the_error_says():
    table = pd.DataFrame({"a": [0.1, 0.9], "label": [0, 1]})
    parts = {"north": table, "south": table}
    for given in (parts, [table, table]):
        with pytest.raises(ValueError, match=r"pd.concat\(.*names=\['device', None\]\)"):
            fl.read_dataset(given)
    assert fl.read_dataset(pd.concat(parts, names=["device", None])).devices == tuple(parts)


@pytest.mark.parametrize("labels", [["ok", "rust", "frost"], [1, 2, 7]])
def test_dropping_gaps_warns_of_a_class_that_is_lost(tmp_path, labels):
    x, y = [0.1, 0.9, np.nan], np.array(labels)
    np.savez(tmp_path / "d.npz", x=x, y=y)
    for source in (pd.DataFrame({"a": x, "label": y}), tmp_path / "d.npz"):
        with pytest.warns(fl.InputWarning, match=f"training sample of the classes '?{labels[2]}"):
            assert fl.read_dataset(source, missing="drop").classes == tuple(labels[:2])


@pytest.mark.parametrize("labels", [["ok", "rust", "?", "ok"], [1, 2, None, 1]])
def test_a_missing_label_is_no_lost_class(labels):
    table = pd.DataFrame({"a": [0.1, 0.9, 0.5, None], "label": labels})
    assert len(fl.read_dataset(table, missing="drop").y) == 2

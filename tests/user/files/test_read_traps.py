"""Files that are easy to misread, each with twins under other names, orders and formats."""

import gzip
import json
import shutil
import warnings

import numpy as np
import pandas as pd
import pytest
from notebook_runner import run_notebook
from support import DATA

import fl_helpers as fl
from fl_helpers.experiments.setup import prepare

TRAPS = DATA / "inputs" / "traps"
pytestmark = pytest.mark.filterwarnings("error")  # so a read with no `said` must be silent


def said(read, source, **options):
    """What was read, and all the warnings as one text."""
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        result = read(source, **options)
    assert all((w.category, w.filename) == (fl.InputWarning, __file__) for w in caught)
    return result, "\n".join(str(w.message) for w in caught)


@pytest.fixture(params=["as it is", "reversed, semicolons", "tabs, titled, UTF-16", "DataFrame"])
def twin(request, tmp_path):
    """A trap's table in one of four forms, with columns and values renamed as asked."""

    def call(name, rename=None, values=None):
        table = pd.read_csv(TRAPS / name).rename(columns=rename or {}).replace(values or {})
        path = tmp_path / name
        if request.param == "DataFrame":
            return table
        if request.param == "as it is":
            if not rename and not values:
                return TRAPS / name
            table.to_csv(path, index=False)
        elif "reversed" in request.param:
            table.iloc[:, ::-1].to_csv(path, index=False, sep=";", decimal=",")
        else:
            text = table.to_csv(index=False, sep="\t", lineterminator="\n")
            path.write_text(f"Trial run\n\n{text}", encoding="utf-16")
        return path

    return call


@pytest.fixture
def written(tmp_path):
    def call(text):
        (tmp_path / "t.csv").write_text(text, encoding="utf-8")
        return tmp_path / "t.csv"

    return call


@pytest.mark.parametrize("word", ["Y", "y", "target", "Class"])
def test_a_row_is_never_the_header(twin, word):
    source = twin("row_as_header.csv", values={"Y": word} if word != "Y" else None)
    with pytest.raises(fl.InputError, match=r"'broke'.*label="):
        fl.read_dataset(source)
    data, text = said(fl.read_dataset, source, label="broke")
    assert (data.samples.tolist(), "'serviced'" in text) == ([6, 6], True)


@pytest.mark.parametrize(
    "text",
    [
        "0.1,0.2,Y\n0.3,0.1,N\n0.5,0.9,N",
        "0,1,Y\n1,1,N\n1,0,Y",
        ",a,kind\n0,0.5,target\n1,0.2,other\n2,0.1,else",
    ],
)
def test_nor_is_the_first_row_of_data(written, text):
    with pytest.raises(fl.InputError, match="label="):
        fl.read_dataset(written(text))


@pytest.mark.parametrize("header", ["0,1,2,y", "400.5,401,402,label", "Run 1,,,\n7,8,9,class"])
def test_numbers_may_name_columns(written, header):
    assert fl.read_dataset(written(f"{header}\n1,2,3,a\n3,2,1,b")).x.shape == (2, 3)


def test_rows_sorted_above_the_header_are_pointed_out(written):
    data, text = said(fl.read_dataset, written("0.1,0\n0.2,1\na,label\n0.3,0\n0.4,1"))
    assert (len(data.y), "line 1, 2" in text) == (2, True)


@pytest.mark.parametrize("rename", [None, {"x": "X", "y": "Y (g)", "z": "Z"}, {"z": "depth"}])
def test_an_axis_is_not_quietly_the_label(twin, rename):
    source = twin("axis_as_label.csv", rename)
    assert "pass label=" in said(fl.read_dataset, source)[1]
    data = fl.read_dataset(source, label="activity")
    assert (data.classes, data.x.shape) == ((1, 2), (16, 3))


@pytest.mark.parametrize(
    "text",
    ["x,y,z,act\n1,1,2,0\n2,2,1,1\n1,3,1,0\n" + "2,1,1,1\n" * 4, "class,a,target\n1,2,0\n3,1,1"],
)
def test_other_rivals_for_the_label(written, text):
    assert "pass label=" in said(fl.read_dataset, written(text))[1]


@pytest.mark.parametrize(
    "text", ["x,y\n.5,0\n.2,1\n.4,2\n" + ".1,1\n" * 4, "x,y,label\n1,2,a\n2,1,b"]
)
def test_x_and_y_may_be_what_they_seem(written, text):
    assert fl.read_dataset(written(text)).reading.label == text.split()[0].split(",")[-1]


def leaf_folder(folder, train, test):
    for name, source in ((train, "mytrain.json"), (test, "mytest.json")):
        (folder / name).parent.mkdir(exist_ok=True)
        shutil.copy(TRAPS / "leaf_test_merged" / source, folder / name)
    return folder


@pytest.mark.parametrize(
    "names",
    [
        ("mytrain.json", "mytest.json"),
        ("all_data_niid_0_train_9.json", "all_data_niid_0_test_9.json"),
        ("data.json", "dataTest.JSON"),
        ("test_run_train.json", "test_run_test.json"),
        ("Training/a.json", "testing/a.json"),
    ],
)
def test_a_leaf_test_file_is_not_trained_on(tmp_path, names):
    data = fl.read_dataset(leaf_folder(tmp_path, *names))
    assert (len(data.y), len(data.test_y)) == (8, 4)


@pytest.mark.parametrize(
    ("names", "trained"),
    [
        (("a.json", "finaltest.json"), 12),
        (("train/a.json", "train/test.json"), 12),
        (("train.json", "val.json"), 8),
        (("train/a.json", "validation/b.json"), 8),
        (("train/a.json", "test.json"), 8),
        (("a.json", "test/b.json"), 8),
    ],
)
def test_a_leaf_file_in_doubt_is_named(tmp_path, names, trained):
    data, text = said(fl.read_dataset, leaf_folder(tmp_path, *names))
    assert (len(data.y), data.test_y) == (trained, None)
    assert names[1].split("/")[-1] in text


def test_leaf_labels_in_lists_and_unused_fields(tmp_path):
    assert fl.read_dataset(TRAPS / "leaf_wrapped_y.json").classes == (-1, 1)
    record = {"x": [[1], [2]], "y": [["a"], ["b"]], "x_test": [[3]]}
    (tmp_path / "d.json").write_text(json.dumps({"user_data": {"u": record}}), encoding="utf-8")
    data, text = said(fl.read_dataset, tmp_path / "d.json")
    assert (data.classes, "'x_test' is left out" in text) == (("a", "b"), True)


@pytest.mark.parametrize("name", ["ue_id", "Tag", "handset"])
def test_unknown_device_names(twin, name):
    source = twin("table_names.csv", {"ue_id": name} if name != "ue_id" else None)
    assert f"columns={{'device': {name!r}}}" in said(fl.read_devices, source)[1]
    table = fl.read_devices(source, columns={"device": name})
    assert dict(zip(table["device"], table["distance"], strict=True)) == {"1": 4, "2": 15, "3": 27}
    assert fl.read_devices(source, columns={"device": None})["device"].tolist() == ["1", "2", "3"]


@pytest.mark.parametrize("name", ["PDR", "packet delivery ratio", "Zustellquote"])
def test_an_unknown_success_column(twin, name):
    source = twin("table_pdr.csv", {"PDR": name} if name != "PDR" else None)
    assert f"columns={{'success': {name!r}}}" in said(fl.read_devices, source)[1]
    assert fl.read_devices(source, columns={"success": name})["success"].tolist() == [0.4, 0.95]
    assert "success" not in fl.read_devices(source, columns={"success": None})


def test_a_table_made_in_code_gets_the_same_warnings():
    def schedule(table):
        return fl.schedule(table, 1)

    table = pd.read_csv(TRAPS / "table_names.csv")
    assert "'ue_id'" in said(schedule, table)[1]
    assert "'ue_id'" in said(schedule, table.set_index("ue_id"))[1]
    named = table.rename(columns={"ue_id": "device"})
    assert "'PRR'" in said(schedule, named.assign(PRR=[40, 95, 70]))[1]
    assert fl.read_devices(schedule(named))["distance"].tolist() == [27, 4, 15]


def test_test_labels_that_training_never_sees(twin):
    assert "'high.', 'low.' are never seen" in said(fl.read_dataset, twin("label_dot.csv"))[1]
    other = twin("label_dot.csv", values={"low.": "low", "high.": "tall"})
    assert "'tall' are never seen" in said(fl.read_dataset, other)[1]


@pytest.mark.parametrize("name", ["subject", "patientID", "Proband"])
def test_an_owner_is_not_quietly_a_feature(twin, name):
    source = twin("owner_as_feature.csv", {"subject": name} if name != "subject" else None)
    text = said(fl.read_dataset, source)[1]
    assert (repr(name) in text, "device=" in text) == (True, True)
    data = fl.read_dataset(source, device=name)
    assert (data.devices, data.x.shape) == (("1", "2", "3"), (12, 2))


def test_arrays_by_other_names(tmp_path):
    assert len(fl.read_dataset(TRAPS / "npz_dropped.npz").devices) == 3
    data, text = said(fl.read_dataset, TRAPS / "npz_images.npz", scale=255)
    assert (data.x.shape, data.test_x.shape) == ((8, 4, 4), (4, 4, 4))
    assert "'val_images', 'val_labels' are not used" in text

    x, y, path = np.eye(4), np.array([0, 1, 0, 1]), tmp_path / "d.npz"
    np.savez(path, trainX=x, trainY=y, testX=x[:2], testY=y[:2], user_ids=[5, 5, 6, 6])
    assert (fl.read_dataset(path).devices, len(fl.read_dataset(path).test_y)) == (("5", "6"), 2)
    np.savez(path, x=x, y=y, ward=[5, 5, 6, 6], users=["a", "b"])
    data, text = said(fl.read_dataset, path)
    assert (data.devices, "'ward', 'users' are not used" in text) == ((), True)
    assert said(fl.read_dataset, path, device="ward")[0].devices == ("5", "6")
    np.savez(path, eeg=x, stage=y, eeg_test=x[:2], stage_test=y[:2])
    with pytest.raises(fl.InputError, match=r"'eeg'.*features="):
        fl.read_dataset(path)
    assert len(fl.read_dataset(path, features="eeg", label="stage").test_y) == 2


@pytest.mark.parametrize("name", ["timestamp", "Zeit"])
def test_a_time_stamp_is_not_quietly_a_feature(twin, name):
    source = twin("counter_as_feature.csv", {"timestamp": name} if name == "Zeit" else None)
    assert f"{name!r} is trained on" in said(fl.read_dataset, source, scale="standard")[1]
    assert fl.read_dataset(source, features=["hum"]).x.shape == (40, 1)


@pytest.mark.parametrize("values", [np.arange(20), np.arange(20) % 10 / 50, -(np.arange(20) ** 2)])
def test_a_counter_is_known_by_its_values(values):
    table = pd.DataFrame({"k": values, "label": [0, 1] * 10})
    assert "'k' is trained on" in said(fl.read_dataset, table, scale=False)[1]


def test_saved_indexes_are_left_out_however_many(tmp_path):
    path, table = tmp_path / "t.csv", pd.read_csv(TRAPS / "two_class_shards.csv")
    for seed in range(4):
        table.sample(frac=1, random_state=seed).to_csv(path)
        table = pd.read_csv(path)
    table.reset_index().reset_index().assign(X=range(1, 41)).to_csv(path)
    assert said(fl.read_dataset, path)[0].reading.features == ("a",)


def test_a_column_without_a_name_is_not_dropped_in_silence(written):
    assert "[1] are not used" in said(fl.read_dataset, written("a,,label\n1,.5,0\n2,.7,1"))[1]


def test_large_values(twin):
    text = said(fl.read_dataset, twin("unscaled.csv"))[1]
    assert ("'rpm'" in text, "scale=" in text) == (True, True)
    assert fl.read_dataset(twin("unscaled.csv"), scale=False).x.max() > 1500
    assert fl.read_dataset(twin("unscaled.csv"), scale=True).x.std(axis=0) == pytest.approx(1)


def test_two_classes_in_shards(twin):
    data = fl.read_dataset(twin("two_class_shards.csv"))
    assert '"dirichlet"' in said(fl.split, data, devices=4)[1]
    assert len(fl.split(data, 4, "dirichlet").devices) == 4


@pytest.mark.parametrize("mark", ["?", "NA", "null", np.nan])
def test_gaps(twin, mark):
    source = twin("gaps.csv", values={"?": mark} if mark != "?" else None)
    with pytest.raises(fl.InputError, match=r"'b'.* 2 rows .*missing=.*features="):
        fl.read_dataset(source)
    assert fl.read_dataset(source, missing="drop").samples.tolist() == [4, 4]
    assert fl.read_dataset(source, features=["a"]).x.shape == (10, 1)


def test_an_unknown_label_name(twin):
    with pytest.raises(fl.InputError, match=r"'width'.*label=") as error:
        fl.read_dataset(twin("label_name.csv"))
    assert all(name in str(error.value) for name in ("'device'", "'depth'", "'species'"))
    assert len(fl.read_dataset(twin("label_name.csv"), label="species").y) == 8


@pytest.mark.parametrize("swap", [{}, {",": " "}, {",": ";", ".": ","}, {"\n": ",\n"}])
@pytest.mark.parametrize("top", ["", "Run of May\n# a remark\n"])
def test_no_header(written, swap, top):
    text = (TRAPS / "no_header.csv").read_text(encoding="utf-8").translate(str.maketrans(swap))
    with pytest.raises(fl.InputError, match=r"no header.*label="):
        fl.read_dataset(written(top + text))
    for label in (-1, 3, "-1"):
        data = fl.read_dataset(written(top + text), label=label)
        assert (data.x.shape, data.classes) == ((9, 3), (1, 2, 3))


def test_a_position_with_a_header_or_in_doubt(written):
    assert len(fl.read_dataset(TRAPS / "label_name.csv", label=-1).y) == 8
    path = written("0,1,2\n5,1,0\n4,2,1\n3,3,0")
    assert "header=" in said(fl.read_dataset, path, label=-1)[1]
    assert [len(fl.read_dataset(path, label=-1, header=h).y) for h in (True, False)] == [3, 4]
    table = fl.read_devices(
        written("a,5,2\nb,6,3"), columns={"device": 0, "samples": 1, "distance": 2}
    )
    assert table.values.tolist() == [["a", 5, 2], ["b", 6, 3]]


@pytest.mark.parametrize("swap", [{}, {",": " "}, {",": "\t", '"': ""}, {'"': ""}])
def test_row_names_as_r_writes_them(written, swap):
    text = (TRAPS / "row_names.csv").read_text(encoding="utf-8").translate(str.maketrans(swap))
    for options in ({}, {"label": -1, "header": True}):
        data = fl.read_dataset(written(text), **options)
        assert data.x.shape == (6, 2)
        assert data.x[1] == pytest.approx([0.57, 1.06])
    text = '"device","samples","distance"\n"1","a",5,2.5\n"2","b",6,3'
    table = fl.read_devices(written(text.translate(str.maketrans(swap))))
    assert table.values.tolist() == [["a", 5, 2.5], ["b", 6, 3]]


def test_row_names_of_text_are_a_guess(written):
    data, text = said(fl.read_dataset, written("a\tlabel\nr1\t.5\t0\nr2\t.7\t1"))
    assert (data.y.tolist(), "row's name" in text) == ([0, 1], True)


def test_a_slip_in_the_first_row_does_not_quietly_make_it_a_header(written):
    assert "header=" in said(fl.read_dataset, written("oops,2,0\n1,2,0\n3,1,1"), label=-1)[1]


def test_decimal_commas_are_not_row_names(written):
    with pytest.raises(fl.InputError, match="this row has more"):
        fl.read_devices(written("device,samples,distance\n1,5,4,5\n2,6,3,25"))


def test_true_and_false(twin):
    data = fl.read_dataset(twin("bool_features.csv"))
    assert data.x.shape == (8, 3)
    assert data.x[:, data.reading.features.index("site_a")].tolist() == [1, 0] * 4


@pytest.mark.parametrize(
    "changes", [(), ({"split": "Usage"}, {"val": "Dev", "train": "Training", "test": "TEST"})]
)
def test_validation_rows(twin, changes):
    data, text = said(fl.read_dataset, twin("split_val.csv", *changes))
    assert (len(data.y), len(data.test_y), "2 validation rows" in text) == (4, 2, True)


def test_a_flag_for_test_rows_is_pointed_out(written):
    path = written("a,is_test,label\n1,False,0\n2,False,1\n3,True,0")
    assert "'is_test' is trained on" in said(fl.read_dataset, path)[1]


def test_one_idx_file(tmp_path):
    path = TRAPS / "idx_file" / "train-images.idx3-ubyte"
    (tmp_path / "digits.gz").write_bytes(gzip.compress(path.read_bytes()))
    for file in (path, tmp_path / "digits.gz"):
        with pytest.raises(fl.InputError, match="Pass the folder"):
            fl.read_dataset(file)
    assert fl.read_dataset(path.parent, scale=255).digest == fl.read_dataset(path.parent).digest


@pytest.mark.parametrize(
    ("save", "kind"), [(np.save, "np.savez"), (lambda f, x: pd.Series(x).to_pickle(f), "pickle")]
)
def test_other_binary_files_are_named(tmp_path, save, kind):
    save(tmp_path / "d.npy", np.zeros(99))
    with pytest.raises(fl.InputError, match=kind):
        fl.read_dataset(tmp_path / "d.npy")


def test_a_table_that_shares_the_data_out_is_in_proportion_to_it(twin):
    data, table = (
        fl.read_dataset(twin("false_warning.csv")),
        fl.read_devices(fl.EXAMPLES / "devices.csv"),
    )
    setup = prepare(fl.Experiment(data, devices=table, blocks=4))
    assert setup.data.devices == tuple(table["device"])
    shared = fl.split(data, 12, "even", samples=table["samples"])
    setup = prepare(fl.Experiment(shared, devices=table.drop(columns="device"), blocks=4))
    assert setup.radio.cell.distances.tolist() == table["distance"].tolist()


def test_devices_get_their_own_distances():
    data = fl.read_dataset(TRAPS / "table_names.data.csv")
    table = fl.read_devices(TRAPS / "table_names.csv", columns={"device": "ue_id"})
    setup = prepare(fl.Experiment(data, devices=table, blocks=1))
    assert setup.radio.cell.distances.tolist() == [4, 15, 27]


def test_the_notebook_runs_its_example_without_a_warning():
    assert "Warning" not in run_notebook("09_your_own_study").text


def test_the_notebook_takes_the_readers_arguments():
    run = run_notebook(
        "09_your_own_study",
        data_file=str(TRAPS / "gaps.csv"),
        devices_file=str(TRAPS / "table_pdr.csv"),
        columns={"success": "PDR"},
        label=-1,
        device="device",
        features=["b"],
        scale="minmax",
        missing="drop",
        own_blocks=1,
        keep_in=False,
    )
    x = run.namespace["data"].x
    assert (x.shape, x.min(), x.max(), "Warning" in run.text) == ((8, 1), 0, 1, False)
    assert run.namespace["schedule"]["U"].tolist() == [0.4, 0.95]

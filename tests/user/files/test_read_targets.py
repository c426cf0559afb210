"""Regression targets from files, and columns that could be taken for the wrong thing."""

import json

import numpy as np
import pandas as pd
import pytest

import fl_helpers as fl

pytestmark = pytest.mark.filterwarnings("error")


@pytest.fixture
def read(tmp_path):
    def call(text, name="a.csv", **options):
        (tmp_path / name).write_text(text, newline="", encoding="utf-8")
        return fl.read_dataset(tmp_path / name, **{"task": "regression", **options})

    return call


def test_one_target_or_several(read):
    text = "a,up,b,down\n1,0.5,2,3\n4,1.5,2,6\n"
    one = read(text, label="up")
    assert (one.y.tolist(), one.x.tolist()) == ([0.5, 1.5], [[1, 2, 3], [4, 2, 6]])
    assert "targets from 'up': 0.5 to 1.5" in str(one)
    assert read(text, label=["up"]).y.tolist() == [[0.5], [1.5]]
    for label in (["down", "up"], (-1, 1), pd.Index(["Down", "UP"])):
        two = read(text, label=label, scale="standard")
        assert (two.y.tolist(), two.x.tolist()) == ([[3, 0.5], [6, 1.5]], [[-1, 0], [1, 0]])
        assert two.reading.label == ("down", "up")


def test_a_dataframe_with_a_target_named_y():
    data = fl.read_dataset(pd.DataFrame({"x": [1, 3, 2], "y": [0.5, 1.5, 1]}), task="regression")
    assert data.y.tolist() == [0.5, 1.5, 1]


def test_percent_signs_and_decimal_commas(read):
    assert read("a;target\n1;12,5%\n2;50 %\n").y.tolist() == [0.125, 0.5]
    assert read("a,target (%)\n1,12.5\n2,5\n").y.tolist() == [12.5, 5]


@pytest.mark.parametrize(
    ("cell", "options", "message"),
    [
        ("high", {}, "line 3, column 'target': 'high' is not a number"),
        ("12 ms", {}, "line 3, column 'target': '12 ms' is not a number"),
        ("", {}, "line 3, column 'target': the value is missing.*missing='drop'"),
        ("NA", {"missing": "mean"}, "line 3, column 'target': 'NA' is a missing.*missing='drop'"),
        ("1", {"label": ["a", "speed"]}, "column 'speed'"),
        ("1", {"label": ["a", "target"], "features": ["a"]}, "cannot be a feature too"),
        ("1", {"label": ["a", "target"], "task": "classification"}, "task='regression'"),
        ("1", {"label": []}, "label takes one column"),
    ],
)
def test_bad_targets(read, cell, options, message):
    with pytest.raises(ValueError, match=message):
        read(f"a,b,target\n1,2,0.5\n2,1,{cell}\n", **options)


def test_a_row_that_lacks_any_target_is_dropped(read):
    data = read("a,u,v\n1,0.5,1\n2,,2\n3,1,NA\n4,2,4\n", label=["u", "v"], missing="drop")
    assert (data.x.tolist(), data.y.tolist()) == ([[1], [4]], [[0.5, 1], [2, 4]])


def test_targets_in_an_npz(tmp_path):
    path, y = tmp_path / "a.npz", [[0.5, 1], [np.nan, 2], [1.5, 3]]
    np.savez(path, x=[1, 2, 3], y=y, client=[7, 7, 8])
    with pytest.raises(fl.InputError, match=r"a.npz: y\[1\] holds NaN"):
        fl.read_dataset(path, task="regression")
    data = fl.read_dataset(path, task="regression", missing="drop")
    assert (data.y.tolist(), data.devices) == ([[0.5, 1], [1.5, 3]], ("7", "8"))


def test_targets_in_leaf(read):
    def leaf(y):
        return read(json.dumps({"user_data": {"u": {"x": [[1], [2]], "y": y}}}), "a.json")

    for y in ([0.5, 2], [[0.5, 1], [2, 3]]):
        assert leaf(y).y.tolist() == y
    with pytest.raises(fl.InputError, match=r"user 'u': y\[1\] must be a number or a list"):
        leaf([[0.5, 1], [2, None]])


@pytest.mark.parametrize("name", ["label", "Class", "target", "y", "attack_label", "Label2"])
def test_a_feature_that_is_named_like_a_label(name):
    table = pd.DataFrame({"a": [0.5, 0.1, 0.7], "kind": list("pqr"), name: [0, 1, 1]})
    with pytest.warns(fl.InputWarning, match=f"'{name}' is trained on, but looks like another"):
        fl.read_dataset(table, label="kind")
    assert fl.read_dataset(table, label="kind", features=["a", name]).x.shape == (3, 2)


@pytest.mark.parametrize("name", ["y", "target speed", "class size"])
def test_a_feature_whose_name_only_resembles_a_label(name):
    table = pd.DataFrame({"x": [0.5, 0.1, 0.7], "kind": list("pqr"), name: [0, 1, 1]})
    assert fl.read_dataset(table, label="kind").x.shape == (3, 2)


@pytest.mark.parametrize("ending", [";\n", ";\r\n", ";;;\n", "; \n", ",;\n", ";\r"])
@pytest.mark.parametrize("header", [[], ["kind,a,b"], ["# kind; a; b", "kind,a,b"]])
def test_lines_that_end_in_a_semicolon(read, ending, header):
    text = ending.join([*header, "run,1.5,0.25", "sit,2.5,0.5", "run,0.5,2"])
    for last in (ending, ""):
        data = read(text + last, label=0, task="classification")
        assert data.x.tolist() == [[1.5, 0.25], [2.5, 0.5], [0.5, 2]]


def test_a_label_before_the_semicolon(read):
    data = read("a\tlabel;\n1\trun;\n2\tsit;\n3\trun", task="classification")
    assert data.classes == ("run", "sit")


def test_semicolons_that_separate_are_kept(read):
    data = read("target;a;b\n1;2;\n2;3;4\n3;4;\n", missing="mean")
    assert data.x.tolist() == [[2, 4], [3, 4], [4, 4]]


@pytest.mark.parametrize("mark", ["|", " dB", "!"])
def test_numbers_with_another_ending_are_named(read, mark):
    with pytest.warns(fl.InputWarning, match="Amounts like '0.25.*plain numbers"):
        read(f"target,a,b\n1,2,0.25{mark}\n2,1,0.5{mark}\n")

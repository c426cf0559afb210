"""Notebook 09 with the files that a user is likely to bring."""

import numpy as np
import pandas as pd
import pytest
from notebook_runner import run_notebook

pytestmark = pytest.mark.slow

PHONES = pd.DataFrame(
    {
        "device": list("abcdef"),
        "distance": [20, 60, 110, 180, 290, 400],
        "samples": [50, 100, 50, 200, 100, 100],
    }
)


def study(tmp_path, table, with_data):
    files = {"devices_file": tmp_path / "phones.csv"}
    table.to_csv(files["devices_file"], index=False)
    if with_data:
        owners = np.repeat(PHONES["device"], PHONES["samples"])
        x = np.random.default_rng(0).standard_normal((len(owners), 2))
        samples = pd.DataFrame({"device": owners, "a": x[:, 0], "b": x[:, 1], "label": x[:, 0] > 0})
        samples.to_csv(files.setdefault("data_file", tmp_path / "samples.csv"), index=False)
    return run_notebook("09_your_own_study", **{name: str(path) for name, path in files.items()})


@pytest.mark.parametrize(
    ("table", "with_data"),
    [(PHONES, True), (PHONES, False), (PHONES.drop(columns="samples"), True)],
    ids=["with data", "without data", "without counts"],
)
def test_six_phones_at_real_distances_train_under_the_link_budget(tmp_path, table, with_data):
    run = study(tmp_path, table, with_data)
    assert "Using the link budget" in run.text
    assert "Warning" not in run.text
    assert ("shared among your 6 devices" in run.text) != with_data
    schedule, curves = run.namespace["schedule"], run.namespace["curves"]
    assert schedule["U"].min() > 0.5
    np.testing.assert_allclose(schedule["p"], PHONES["samples"] / 600)
    assert set(curves["devices"]) == {6}


def test_measured_links_need_no_radio(tmp_path):
    run = study(tmp_path, PHONES.drop(columns="distance").assign(success=0.8), False)
    assert "link budget" not in run.text
    assert "Warning" not in run.text
    assert set(run.namespace["schedule"]["U"]) == {0.8}


def test_regression_trains_on_the_example_with_its_own_metric():
    run = run_notebook("09_your_own_study", task="regression")
    curves = run.namespace["curves"]
    assert "Warning" not in run.text
    assert (curves["mean_absolute_error"] > 0).all()
    assert (curves["mean_absolute_error"] < curves["rmse"]).all()

"""Targets that are amounts, and the devices of test samples, for data in memory."""

import pickle
import re

import numpy as np
import pandas as pd
import pytest
import torch
from torch.utils.data import TensorDataset

import fl_helpers as fl

pytestmark = pytest.mark.filterwarnings("error")
X = np.arange(12.0).reshape(6, 2)
Y = np.array([[0.5, 1], [1.5, 2], [-1, 3], [2, 4], [0, 5], [0.25, 6]])


def regression(*arguments, **options):
    return fl.make_dataset(*arguments, task="regression", **options)


@pytest.mark.parametrize(("y", "outputs"), [(Y[:, 0], 1), (Y[:, :1], 1), (Y, 2), (Y[:, 1] > 2, 1)])
def test_targets_keep_their_values_and_their_shape(y, outputs):
    tensors = TensorDataset(torch.tensor(X), torch.tensor(y))
    for data in (regression(X, y, test_x=X, test_y=y), regression(tensors, test_x=tensors)):
        assert (data.regression, data.classes, data.outputs) == (True, (), outputs)
        assert data.y.dtype == data.test_y.dtype == np.float32
        assert data.y.tolist() == data.test_y.tolist() == y.tolist()
        assert f"targets of shape {y.shape[1:]}" in str(data)


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"y": [1, 2, None, 4, 5, 6]}, r"y\[2\] holds NaN"),
        ({"y": [1, 2, "high", 4, 5, 6]}, "y must be .* numbers.*'high'"),
        ({"y": Y[:5]}, r"y must have shape \(6,\) or \(6, targets\), got \(5, 2\)"),
        ({"y": Y[:, :, None]}, r"got \(6, 2, 1\)"),
        ({"y": Y[:, 0], "test_x": X, "test_y": Y[:, :1]}, r"test_y .* \(1,\), but y has \(\)"),
        ({"y": Y, "test_x": X, "test_y": Y, "test_device": range(6)}, "test_device needs device"),
    ],
)
def test_bad_targets(options, message):
    with pytest.raises(ValueError, match=message):
        regression(X, **options)


def test_an_unknown_task():
    with pytest.raises(ValueError, match=r"task.*regression"):
        fl.make_dataset(X, Y, task="forecast")


@pytest.mark.parametrize("y", [1000 + 50 * Y[:, 0], Y * [1, 1e6], Y * 1e-9, pd.DataFrame(Y * 99)])
def test_the_advice_on_targets_far_from_size_one_works_as_written(y):
    with pytest.warns(fl.InputWarning, match="targets of size") as caught:
        kept = regression(X, y)
    assert kept.y == pytest.approx(np.asarray(y), rel=1e-6, abs=0)
    advice = re.search(r"by (\(y - .*)\. The rmse", str(caught[0].message), re.S)[1]
    data = regression(X, eval(advice, {"y": y}))
    assert data.y.mean(axis=0) == pytest.approx(0, abs=1e-5)
    assert data.y.std(axis=0) == pytest.approx(1, abs=1e-5)


@pytest.mark.parametrize("how", ["shards", "dirichlet", "edge"])
def test_a_split_that_needs_classes_names_one_that_works(how):
    data = regression(X, Y)
    with pytest.raises(ValueError, match=f'"{how}" needs classes.*split="even".*how="even"'):
        fl.split(data, 3, how)
    assert fl.split(data, 3, how="even").samples.tolist() == [2, 2, 2]


@pytest.mark.parametrize("holders", [[3, 9, 7], [3.0, 9.0, 7.0], ["3", "9", "7"]])
def test_test_samples_keep_their_devices_and_change_no_digest(holders):
    arguments = {"x": X, "y": [0, 1] * 3, "device": [7, 3] * 3, "test_x": X[:3], "test_y": [0] * 3}
    plain, data = fl.make_dataset(**arguments), fl.make_dataset(**arguments, test_device=holders)
    assert b"test_owner" not in pickle.dumps(plain)
    assert pickle.loads(pickle.dumps(plain)).test_owner is None
    assert pickle.loads(pickle.dumps(data)).test_owner.tolist() == [1, -1, 0]
    assert data.digest == plain.digest
    assert "2 test samples belong to the devices" in str(data)
    assert fl.split(data, 2, "even").test_owner is None

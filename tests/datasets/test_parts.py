"""Data that is already shared out, and torch datasets that change as they are read."""

import random
import re

import numpy as np
import pandas as pd
import pytest
import torch
from torch.utils.data import (
    ConcatDataset,
    DataLoader,
    Dataset,
    Subset,
    SubsetRandomSampler,
    TensorDataset,
)

import fl_helpers as fl

pytestmark = pytest.mark.filterwarnings("error")
X, Y = np.arange(12.0).reshape(6, 2), np.arange(6) % 2
ROWS = {0: [4, 5, 0], 1: [1], 2: [3, 2]}
SUBSETS = [Subset(TensorDataset(torch.tensor(X), torch.tensor(Y)), rows) for rows in ROWS.values()]


def holdings(data):
    return {int(k): (data.x[rows, 0] / 2).tolist() for k, rows in enumerate(data.members)}


class DictRows:
    """Like a Hugging Face dataset, which is no torch Dataset."""

    def __init__(self, rows):
        self.rows = rows

    def __len__(self):
        return len(self.rows)

    def __getitem__(self, k):
        return {"label": Y[self.rows[k]], "img": X[self.rows[k]]}


class TorchDictRows(DictRows, Dataset):
    pass


WHOLE, DICTS = SUBSETS[0].dataset, [DictRows(rows) for rows in ROWS.values()]
PARTS = {
    "subsets": SUBSETS,
    "pairs": [(X[rows], Y[rows]) for rows in ROWS.values()],
    "dicts": DICTS,
    "lists of dicts": [list(part) for part in DICTS],
    "torch dicts": [TorchDictRows(rows) for rows in ROWS.values()],
    "loaders": [DataLoader(s, batch_size=2, shuffle=True, drop_last=True) for s in SUBSETS],
    "loaders of dicts": [DataLoader(part, batch_size=2) for part in DICTS],
    "samplers": [DataLoader(WHOLE, sampler=SubsetRandomSampler(rows)) for rows in ROWS.values()],
}


def cured(error, **names):
    """What the call in an error's message gives."""
    advice = re.search(r"fl\.make_dataset.*\)", str(error.value))[0]
    return eval(advice, {"fl": fl, "np": np, "torch": torch, **names})


@pytest.mark.parametrize("kind", PARTS)
@pytest.mark.parametrize("take", [fl.make_dataset, fl.Experiment])
def test_the_advice_on_joining_parts_works_as_written(kind, take):
    with pytest.raises(ValueError, match="comes in parts") as error:
        take(PARTS[kind])
    data = cured(error, parts=PARTS[kind])
    assert list(map(sorted, holdings(data).values())) == list(map(sorted, ROWS.values()))
    assert data.y.tolist() == (data.x[:, 0] / 2 % 2).tolist()


def test_loaders_that_were_joined_like_datasets():
    with pytest.raises(ValueError, match="comes in parts") as error:
        fl.make_dataset(ConcatDataset(PARTS["samplers"]))
    assert cured(error, parts=PARTS["samplers"]).samples.tolist() == [3, 1, 2]


def test_a_dict_of_parts():
    with pytest.raises(ValueError, match="ConcatDataset"):
        fl.make_dataset(dict(enumerate(SUBSETS)))


@pytest.mark.parametrize(
    "rows", [DictRows([4, 5, 0, 1, 3, 2]), ConcatDataset(DICTS), list(ConcatDataset(DICTS))]
)
def test_the_advice_on_rows_that_are_dicts_works_as_written(rows):
    with pytest.raises(ValueError, match=r"dicts, with the keys \['label', 'img'\]") as error:
        fl.make_dataset(rows)
    data = cured(error, rows=rows)
    assert data.x[:, 0].tolist() == [8, 10, 0, 2, 6, 4]
    assert data.y.tolist() == [0, 1, 0, 1, 1, 0]


@pytest.mark.parametrize("y", [np.eye(2)[Y], torch.eye(2)[Y], pd.get_dummies(Y), None])
def test_the_advice_on_one_hot_labels_works_as_written(y):
    dataset = TensorDataset(torch.tensor(X), torch.eye(2)[Y])
    with pytest.raises(ValueError, match=r"one-hot.*task='regression'") as error:
        fl.make_dataset(dataset if y is None else X, y)
    labels, first = re.search(r"pass (np.*?), after (.*?) if", str(error.value)).groups()
    names = {"np": np, "x": X, "y": y, "dataset": dataset}
    if y is None:
        exec(first, names)
    data = fl.make_dataset(names["x"], eval(labels, names))
    assert (data.x.tolist(), data.y.tolist()) == (X.tolist(), Y.tolist())


def test_one_torch_dataset_beside_its_devices_is_not_in_parts():
    assert fl.Experiment((SUBSETS[0], None, list("aab")), blocks=1).dataset.devices == ("a", "b")


@pytest.mark.parametrize("rows", [ROWS, list(ROWS.values())])
def test_rows_by_device(rows):
    with pytest.raises(ValueError, match=r"pd.Series\(rows\).explode\(\)"):
        fl.make_dataset(X, Y, rows)
    holder = pd.Series(rows).explode()
    kept = holder.to_numpy(int)
    assert holdings(fl.make_dataset(X[kept], Y[kept], device=holder.index)) == ROWS


class Flipped(Dataset):
    def __init__(self, draw):
        self.draw = draw

    def __len__(self):
        return 100

    def __getitem__(self, i):
        return torch.tensor([1.0, 2.0] if self.draw() < 0.5 else [2.0, 1.0]), i % 2


@pytest.mark.parametrize(
    ("seed", "draw"),
    [
        (torch.manual_seed, lambda: torch.rand(1).item()),
        (np.random.seed, np.random.rand),
        (random.seed, random.random),
    ],
)
def test_a_random_transform_is_pointed_out_and_the_check_draws_nothing(seed, draw):
    seed(0)
    expected = [draw() for _ in range(101)][-1]
    seed(0)
    with pytest.warns(fl.InputWarning, match="random transform.*in your model's forward"):
        fl.make_dataset(Flipped(draw))
    assert draw() == expected

"""A torch `Dataset` as arrays, and advice for datasets whose rows are dicts."""

import random
import sys
from collections.abc import Iterator, Mapping
from contextlib import contextmanager, suppress
from typing import Any

import numpy as np

from fl_helpers.messages import warn

_READ_AGAIN = 32  # items


def is_torch_dataset(value: object) -> bool:
    """Does not import torch: whoever has one of its datasets has done that."""
    module = sys.modules.get("torch.utils.data")
    return module is not None and isinstance(value, module.Dataset)


def unpacked(argument: str, dataset: Any, labels: object) -> tuple[list[Any], list[Any]]:
    """The samples and the labels."""
    if labels is not None:
        raise ValueError(
            f"{argument} is a torch Dataset, which brings its own labels: give no more"
        )
    items = dataset if hasattr(dataset, "__iter__") else (dataset[i] for i in range(len(dataset)))
    x, y = [], []
    for position, item in enumerate(items):
        refuse_dict_rows([item])
        if not isinstance(item, tuple | list) or len(item) != 2:
            raise ValueError(f"{argument}[{position}] must be a pair of a sample and its label")
        x.append(_array(item[0]))
        y.append(_array(item[1]))
    if items is not dataset and _changes(dataset, x):
        warn(
            f"{argument} gives another sample each time that it is read, as a random transform "
            "does. Only the first is kept, so training sees no augmentation. Take the random "
            "transform out of the Dataset, and apply it in your model's forward when "
            "self.training is true."
        )
    return x, y


def dict_columns(rows: Any, loop: str) -> str | None:
    """If the rows are dicts, as in Hugging Face, code that gives x and y from each `row` of `loop`.

    The keys are a suggestion, which the user reads in a message before running it.
    """
    with suppress(LookupError, TypeError):
        if not hasattr(rows, "__array__") and isinstance(row := rows[0], Mapping):
            keys = sorted(row, key=lambda key: key == "label")
            return f"*zip(*[(row[{keys[0]!r}], row[{keys[-1]!r}]) {loop}])"
    return None


def refuse_dict_rows(rows: Any) -> None:
    if not is_torch_dataset(rows) and (columns := dict_columns(rows, "for row in rows")):
        raise ValueError(
            f"the rows are dicts, with the keys {list(rows[0])}. If `rows` holds them, pass the "
            f"samples and the labels apart, as in fl.make_dataset({columns})."
        )


def _changes(dataset: Any, x: list[Any]) -> bool:
    """Whether some items differ when they are read again."""
    positions = range(0, len(x), max(1, len(x) // _READ_AGAIN))
    with _draws_undone():
        return any(_array(dataset[i][0]).tobytes() != x[i].tobytes() for i in positions)


@contextmanager
def _draws_undone() -> Iterator[None]:
    """So that a seeded program goes on to draw what it would have drawn without our check."""
    python, numpy = random.getstate(), np.random.get_state()
    with sys.modules["torch"].random.fork_rng(devices=[]):
        yield
    random.setstate(python)
    np.random.set_state(numpy)


def _array(value: Any) -> np.ndarray:
    """A copy, since a dataset may fill one buffer again for each item."""
    if hasattr(value, "detach"):
        value = value.detach().cpu()
        value = (value.float() if value.is_floating_point() else value).numpy()
    return np.array(value)

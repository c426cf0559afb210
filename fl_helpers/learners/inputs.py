"""A first layer's products with the data, which skip the zeros of mostly-zero data."""

from collections.abc import Callable
from typing import Any

import numpy as np
import torch
from numpy.typing import NDArray
from scipy import sparse

from fl_helpers.checks import Ints
from fl_helpers.datasets.dataset import Dataset
from fl_helpers.learners.base import Flat
from fl_helpers.learners.products import panels_of, sparse_product

_SPARSE_BELOW = 0.3  # the share of non-zero values under which sparse products are the faster
_IN_CACHE = 500_000  # values that are searched for zeros at a time


class Inputs:
    """Flattened samples, each followed by a 1, so that a layer's bias is its last row.

    compressed: the `sparse_copy` of these samples, if products are to use it.
    """

    def __init__(self, x: NDArray[np.float32], compressed: Any = None) -> None:
        self._x, self._sparse = np.asarray(x).reshape(len(x), -1), compressed
        self._parts = np.array_split(np.arange(len(x)), min(len(x), 1 + x.size // _IN_CACHE))

    def mostly_zero(self) -> bool:
        filled = sum(np.count_nonzero(self._x[part] != 0) for part in self._parts)
        return bool(filled < _SPARSE_BELOW * self._x.size)

    def sparse_copy(self) -> Any:
        return sparse.vstack([_compressed(self.dense(part).numpy()) for part in self._parts])

    def dense(self, rows: Ints) -> torch.Tensor:
        batch = torch.empty(*rows.shape, self._x.shape[1] + 1)
        values = batch.numpy()
        values[..., :-1], values[..., -1] = self._x[rows], 1
        return batch

    def batch(self, rows: Ints) -> Any:
        """These rows, as a tensor or a SciPy sparse array: an operand for `product`."""
        return self.dense(rows) if self._sparse is None else self._sparse[rows]

    def layer(self, weight: Flat, bias: Flat) -> Callable[[Ints], torch.Tensor]:
        """A function from rows to this first layer's outputs. It lays out the weights only once."""
        if self._sparse is None:
            return lambda rows: torch.from_numpy(self._x[rows] @ weight.T + bias)
        panels = panels_of(torch.from_numpy(np.vstack([weight.T, bias])))

        def outputs(rows: Ints) -> torch.Tensor:
            if (np.diff(rows) == 1).all():  # consecutive rows are read in place
                return sparse_product(self._sparse, panels, rows[0], len(rows))
            return sparse_product(self._sparse[rows], panels, 0, len(rows))

        return outputs


def _compressed(matrix: Flat) -> Any:
    """`sparse.csr_array(matrix)`, but faster: NumPy searches booleans faster than floats."""
    places, width = np.flatnonzero(matrix != 0).astype(np.int32), matrix.shape[1]
    ends = places.searchsorted(width * np.arange(len(matrix) + 1, dtype=np.int32)).astype(np.int32)
    return sparse.csr_array((matrix.take(places), places % width, ends), matrix.shape)


_sparse_copies: dict[str, list[Any]] = {}


def inputs_of(data: Dataset) -> tuple[Inputs, Inputs | None]:
    """A dataset's training and test inputs. The latest sparse copies are kept for later trials.

    The samples themselves are not kept. A worker has them in a file that joblib maps, and joblib
    waits a second at the end of a run for any such file that is still in use.
    """
    sets = [x for x in (data.x, data.test_x) if x is not None and len(x) > 0]
    if data.digest not in _sparse_copies:
        to_copy = [each if each.mostly_zero() else None for each in map(Inputs, sets)]
        if any(to_copy):
            _sparse_copies.clear()
        _sparse_copies[data.digest] = [each.sparse_copy() if each else None for each in to_copy]
    train, *test = map(Inputs, sets, _sparse_copies[data.digest])
    return train, test[0] if test else None

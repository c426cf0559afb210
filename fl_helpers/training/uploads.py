"""What the station has in hand at the end of a round: the second argument of every server."""

import copy
from collections.abc import Callable, Iterable
from functools import cache, cached_property, partial
from typing import Self

import numpy as np
from numpy.typing import ArrayLike

from fl_helpers.checks import Floats, Ints, read_only
from fl_helpers.learners.base import Flat, Learner, layers_of
from fl_helpers.randomness import stream
from fl_helpers.training.radio import Transmissions


class Uploads:
    """One round's uploads, as `server(w, uploads)` sees them. The server returns the next w.

    Arrays are flat, and in the precision of w.

    devices: the distinct devices that were heard, perhaps none.
    coefficients: the aggregation weight of each, summed over its blocks.
    updates: each device's model minus w, a row for each. To change them, use `replace`.
    total: (keep - 1) * w + coefficients @ updates. The paper's server returns w + total.
    cell: the round's `Cell`.
    step_size: the round's first local step size.

    Under the default client, devices train when `updates` or `total` is first read, and `total`
    alone is the faster.
    """

    def __init__(
        self,
        learner: Learner,
        sent: Transmissions,
        step_sizes: Floats,
        seed: int = 0,
        trial: int = 0,
    ) -> None:
        self.cell, self.step_size = sent.cell, float(step_sizes[0])
        self._round, self._blocks = sent.merged
        self._step_sizes, self._size, self._dtype = step_sizes, learner.size, learner.dtype
        self._shapes = learner.shapes
        # Copies share these two. The list is emptied when the round ends.
        self._rng = cache(partial(stream, seed, trial, "server", sent.cell.round))
        self._learner_while_open = [learner]

    @property
    def rng(self) -> np.random.Generator:
        """A random generator of its own for each seed, trial and round."""
        return self._rng()

    def layers(self, v: Flat) -> list[Flat]:
        """Views of a flat array, shaped and ordered as the model's trainable parameters."""
        return layers_of(v, self._shapes)

    @cached_property
    def devices(self) -> Ints:
        return read_only(self._round.devices[self._blocks])

    @cached_property
    def coefficients(self) -> Flat:
        return read_only(self._round.coefficients[self._blocks].astype(self._dtype))

    @cached_property
    def updates(self) -> Flat:
        arguments = self.cell.round, self._round, self._blocks, self._step_sizes
        return read_only(self._learner.updates(*arguments))

    @cached_property
    def total(self) -> Flat:
        if "updates" not in vars(self):
            return self._learner.total(self.cell.round, self._round, self._step_sizes)
        return self._with_keep(self.coefficients @ self.updates)

    def replace(self, *, updates: ArrayLike | None = None, total: ArrayLike | None = None) -> Self:
        """A copy with other `updates`, from which `total` then follows, or another `total`.

        Hand it to another server, such as an `fl.Adam`.
        """
        other = copy.copy(self)
        if updates is not None:
            shape = len(self.devices), self._size
            other.updates = read_only(self._shaped("updates", updates, shape).view())
            vars(other).pop("total", None)
        if total is not None:
            other.total = self._shaped("total", total, (self._size,))
        return other

    def receive(self, updates: Iterable[Flat], singly: bool) -> None:
        """For the training loop: take a client's updates, one by one or only as their total."""
        if singly:
            rows = np.empty((len(self.devices), self._size), self._dtype)
            for row, update in zip(rows, updates, strict=True):
                row[:] = update
            self.updates = read_only(rows)
            return
        total = np.zeros(self._size, self._dtype)
        for coefficient, update in zip(self.coefficients, updates, strict=True):
            total += np.multiply(update, coefficient, out=update)
        self.total = self._with_keep(total)

    def add_to_model(self) -> None:
        """For the training loop: take the paper's step, in place."""
        if "total" in vars(self):
            self._learner.load(self._learner.weights() + self.total)
        else:
            self._learner.update(self.cell.round, self._round, self._step_sizes)

    def met(self) -> list[Flat]:
        """For the training loop: the updates and the total, if they have been read."""
        return [vars(self)[name] for name in ("updates", "total") if name in vars(self)]

    def _with_keep(self, change: Flat) -> Flat:
        keep = float(self._round.keep)
        return change if keep == 1 else change + (keep - 1) * self._learner.weights()

    def __enter__(self) -> Self:
        return self

    def __exit__(self, _: object, error: BaseException | None, __: object) -> None:
        self._learner_while_open.clear()
        if error is not None and not len(self.devices):
            error.add_note(
                f"Nobody was heard in round {self.cell.round}, so there are no updates. If that is "
                "the cause, begin your server with `if not len(uploads.devices): return w`."
            )

    @property
    def _learner(self) -> Learner:
        if not self._learner_while_open:
            raise ValueError(
                f"the uploads of round {self.cell.round} were first read after it ended, when the "
                "model had moved. Keep uploads.updates or uploads.total, and not uploads."
            )
        return self._learner_while_open[0]

    def _shaped(self, name: str, values: ArrayLike, shape: tuple[int, ...]) -> Flat:
        array = np.asarray(values, dtype=self._dtype)
        if array.shape != shape and (array.size or shape[0]):  # no rows may come as []
            raise ValueError(f"{name} must keep the shape {shape}, got {array.shape}")
        return array.reshape(shape)


Server = Callable[[Flat, Uploads], ArrayLike]
"""server(w, uploads) gives the next w."""

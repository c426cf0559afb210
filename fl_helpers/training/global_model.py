"""What lies behind `cell.loss` and `cell.gradient`: the global model, during one round."""

from functools import cached_property
from typing import Any, Self

from fl_helpers.checks import read_only
from fl_helpers.learners.base import Flat, Learner


class GlobalModel:
    """Works out each device's loss and gradient on first use, and forgets them with the round."""

    def __init__(self, learner: Learner | None) -> None:
        self._learner = learner
        self._losses: dict[int, float] = {}
        self._gradients: dict[int, Flat] = {}

    def loss(self, device: int) -> float:
        if device not in self._losses:
            self._losses[device] = float(self._open_learner.loss(device, self._w))
        return self._losses[device]

    def gradient(self, device: int) -> Flat:
        if device not in self._gradients:
            self._gradients[device] = self._open_learner.full_gradient(device, self._w)
        return self._gradients[device].copy()

    def met(self) -> list[Any]:
        """The losses and gradients that were asked for in this round."""
        return [*self._losses.values(), *self._gradients.values()]

    @cached_property
    def _w(self) -> Flat:
        return read_only(self._open_learner.weights())

    @property
    def _open_learner(self) -> Learner:
        if self._learner is None:
            raise ValueError(
                "cell.loss or cell.gradient was called after the server's step had moved the "
                "model. Call it earlier in the round, and keep the value instead of the cell."
            )
        return self._learner

    def __enter__(self) -> Self:
        return self

    def __exit__(self, *_: object) -> None:
        self._learner, self._losses, self._gradients = None, {}, {}
        vars(self).pop("_w", None)

    def __reduce__(self) -> Any:
        """A copy of a cell does not take the learner and its data along."""
        return GlobalModel, (None,)

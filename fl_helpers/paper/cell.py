"""What the base station knows in a round: the first argument of every policy and rule."""

from typing import Any, NamedTuple

import numpy as np
from numpy.typing import ArrayLike

from fl_helpers import checks
from fl_helpers.checks import Floats, Ints


class _Fields(NamedTuple):
    p: Floats
    U: Floats
    blocks: int
    round: int = 0
    distances: Floats | None = None


class ModelNeededError(ValueError):
    """A function asked for the model in a simulation of the radio alone."""


class Cell(_Fields):
    """The base station's view of its N devices in one round.

    p: each device's data share, which is its weight in the global loss.
    U: the success probabilities that the station believes in. They may be wrong or learnt.
    blocks: M, the number of resource blocks.
    round: the round that is starting, from 0.
    distances: each device's distance, or None where only success probabilities were given.

    It unpacks into these five. It also has `age`, `loss(k)` and `gradient(k)`.
    """

    @property
    def age(self) -> Ints:
        """The rounds since each device was last heard: 1 if that was in the round before this.

        A device that has never been heard has `round + 1`.
        """
        age = vars(self).get("_age")
        return np.full(len(self.p), self.round + 1) if age is None else age

    def loss(self, k: int) -> float:
        """Device k's loss at the current global model, on all of its data, with the penalty.

        It is worked out on first use, and changes no random draw. No cost is counted for it.
        """
        return self._global_model().loss(self._device(k))

    def gradient(self, k: int) -> Floats:
        """The gradient of `loss(k)`, as a new flat array."""
        return self._global_model().gradient(self._device(k))

    def at(self, round_: int, age: Ints, model: Any = None) -> "Cell":
        """The same cell in another round. `model` answers `loss` and `gradient`."""
        cell = Cell(self.p, self.U, self.blocks, round_, self.distances)
        vars(cell).update(_age=age, _model=model)
        return cell

    def _device(self, k: int) -> int:
        return checks.whole("the device in cell.loss or cell.gradient", k, 0, len(self.p) - 1)

    def _global_model(self) -> Any:
        if (model := vars(self).get("_model")) is None:
            raise ModelNeededError(
                "cell.loss and cell.gradient need a model that is training, and there is none "
                "here. They work in a channel, policy, rule, client or server under fl.run, "
                "fl.history and fl.check_unbiased(experiment)."
            )
        return model

    def _replace(self, **changes: Any) -> "Cell":
        cell = super()._replace(**changes)
        vars(cell).update(vars(self))
        return cell

    @classmethod
    def checked(
        cls, p: ArrayLike, U: ArrayLike, blocks: int, distances: ArrayLike | None = None
    ) -> "Cell":
        p = checks.weights(p)
        U = checks.per_device("success U", U, len(p), high=1)
        r = None if distances is None else checks.per_device("distances", distances, len(p))
        return cls(p, U, checks.blocks_for(blocks, len(p)), distances=r)

    def read_only(self) -> "Cell":
        """A copy that a user's function cannot change by accident."""
        arrays = {k: v for k, v in self._asdict().items() if isinstance(v, np.ndarray)}
        return self._replace(**{k: checks.read_only(v.copy()) for k, v in arrays.items()})

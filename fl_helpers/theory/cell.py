"""What the base station knows in a round: the first argument of every policy and rule."""

from typing import Any, NamedTuple

import numpy as np
from numpy.typing import ArrayLike

from fl_helpers import checks
from fl_helpers.checks import Floats


class Cell(NamedTuple):
    """The base station's view of its N devices.

    p: the weights p_k of (1).
    U: the success probabilities that the station believes in. They may be wrong or learnt.
    blocks: M, the number of resource blocks.
    round: the round that is starting, from 0.
    distances: r_k, or None where only success probabilities were given.
    """

    p: Floats
    U: Floats
    blocks: int
    round: int = 0
    distances: Floats | None = None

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
        arrays: dict[str, Any] = {
            k: v.copy() for k, v in self._asdict().items() if isinstance(v, np.ndarray)
        }
        for array in arrays.values():
            array.flags.writeable = False
        return self._replace(**arrays)

"""What the base station knows in a round: the first argument of every policy and rule."""

from typing import NamedTuple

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

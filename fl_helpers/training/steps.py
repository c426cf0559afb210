"""The step size of each round: the built-in decays, or the values of a user's function."""

import math
from collections.abc import Callable

from fl_helpers import checks

DECAYS: dict[str, Callable[[float, int, int], float]] = {
    "inverse": lambda first, index, rounds: first / (1 + index),
    "constant": lambda first, index, rounds: first,
    "cosine": lambda first, index, rounds: first * (1 + math.cos(math.pi * index / rounds)) / 2,
}
"""From eta_0, the round's index and the number of rounds, to that round's step size."""


def tabulate(learning_rate: Callable[[int], float], rounds: int) -> tuple[float, ...]:
    """A user's step size for every round, so that a bad one stops the run before it trains."""
    return tuple(
        checks.number(f"learning_rate({index})", _plain(learning_rate(index)), least=0)
        for index in range(rounds)
    )


def _plain(value: object) -> object:
    """`np.where` and torch give a number as an array without axes."""
    return value.item() if getattr(value, "ndim", None) == 0 and hasattr(value, "item") else value

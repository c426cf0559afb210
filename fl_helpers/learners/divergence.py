"""Telling a user's function that failed on a diverged model from one that has a bug."""

from collections.abc import Callable, Iterable, Iterator
from contextlib import contextmanager
from typing import Any

import numpy as np


class DivergedError(ValueError):
    """Training cannot go on. `fl.run` marks the trial as diverged, and runs the others."""


def blown(*values: Any) -> bool:
    """Whether any of these numbers or arrays holds NaN, or something beyond 1e15.

    No training that works comes near that, and not far above it a float32 norm overflows.
    """
    return not all((np.abs(value) < 1e15).all() for value in values)


@contextmanager
def watching(met: Callable[[], Iterable[Any]]) -> Iterator[None]:
    """Blame an error in the block on divergence, if the numbers that it has `met` are blown.

    A NameError or a TypeError, say, is a bug whatever the numbers are, so it always passes.
    """
    try:
        yield
    except (ValueError, ArithmeticError, RuntimeError, IndexError, AssertionError) as error:
        if blown(*met()):
            raise DivergedError("the trial diverged. Try a smaller learning_rate.") from error
        raise

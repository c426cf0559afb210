"""Random generators that a user's functions hold. Every trial's copy starts in the same state."""

import pickle
import random
import sys
from collections.abc import Iterable
from typing import Any

import numpy as np


def is_generator(value: Any) -> bool:
    """A NumPy `Generator` or `RandomState` is found by the `BitGenerator` inside it."""
    torch = sys.modules.get("torch")
    return isinstance(value, np.random.BitGenerator | random.Random) or (
        torch is not None and isinstance(value, torch.Generator)
    )


class DrawWatch:
    """Tells whether any generator has been drawn from since it was added."""

    def __init__(self) -> None:
        self._before: list[tuple[Any, int | None, Any]] = []

    def add(self, generators: Iterable[Any]) -> None:
        self._before += [(each, _seed(each), _state(each)) for each in generators]

    def saw_draws(self) -> bool:
        return any(
            _seed(each) == seed and _state(each) != state for each, seed, state in self._before
        )


def _seed(generator: Any) -> int | None:
    """A torch generator that is given a new seed, as from `rng`, repeats nothing."""
    return generator.initial_seed() if hasattr(generator, "initial_seed") else None


def _state(generator: Any) -> Any:
    if isinstance(generator, np.random.BitGenerator):
        return pickle.dumps(generator)  # with the count of the generators that it has spawned
    if isinstance(generator, random.Random):
        return generator.getstate()
    return generator.get_state().tolist()

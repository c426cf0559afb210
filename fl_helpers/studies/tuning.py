"""The search for a method's best step size, by doubling and halving."""

from itertools import pairwise

import numpy as np

FARTHEST = 12
"""The search gives up this many doublings or halvings away from its start."""
_CLEAR_GAIN = 0.1


class Search:
    """`scores[n]` is the late loss at `start * 2**n` over the first loss, or infinity.

    Fill in the scores that are `wanted` until there are none. Once the best step has a worse
    neighbour on each side, the steps halfway to its neighbours are wanted, `refine` times over.
    """

    def __init__(self, start: float, refine: int = 0) -> None:
        self.start, self.refine = start, refine
        self.scores: dict[float, float] = {}

    def step(self, power: float) -> float:
        return self.start * 2.0**power

    @property
    def best(self) -> float:
        """The middle one of the steps with the lowest score, or the smallest if all diverge."""
        least = min(self.scores.values())
        tied = sorted(power for power, score in self.scores.items() if score == least)
        return tied[(len(tied) - 1) // 2 if np.isfinite(least) else 0]

    def wanted(self) -> list[float]:
        """The steps to try next."""
        if ends := self._open_ends():
            return [power for power in ends if abs(power) <= FARTHEST]
        beside = [pair for pair in pairwise(sorted(self.scores)) if self.best in pair]
        return [(low + high) / 2 for low, high in beside if high - low > 2.0**-self.refine]

    @property
    def doubt(self) -> str:
        """Why the best step may not be the best there is, once no more steps are wanted."""
        if not np.isfinite(self.scores[self.best]):
            return "every step diverged"
        ends = self._open_ends()
        return "; ".join(
            f"gave up {'above' if n > 0 else 'below'} {self.step(n - np.sign(n)):g}" for n in ends
        )

    def _open_ends(self) -> list[float]:
        if not self.scores:
            return [-1, 0, 1]
        low, high, least = min(self.scores), max(self.scores), min(self.scores.values())
        below = [] if self._small_enough(low, least) else [low - 1]
        return below + ([high + 1] if np.isfinite(least) and self.scores[high] == least else [])

    def _small_enough(self, low: float, least: float) -> bool:
        """Whether no smaller step than the smallest so far is likely to be better.

        Steps that are far too large can all leave a neural network at chance, where one of them
        beats its neighbours by luck. So if no step gains much, go on down until the gain shrinks
        with the step, as it does for steps that are merely too small.
        """
        if not least < self.scores[low] < np.inf:
            return False
        gains = [1 - self.scores[low + above] for above in range(3)]
        return least < 1 - _CLEAR_GAIN or all(0 < a < 0.9 * b for a, b in pairwise(gains))

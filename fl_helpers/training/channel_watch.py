"""Whether a user's channel kept to the success probabilities that the station believed in."""

import numpy as np

from fl_helpers.checks import Bools, Floats

WRONG_BELIEF = (
    "for some devices, the channel's mean success probability in a trial was far from the "
    "station's belief, so the aggregation weights were biased. fl.history shows both. Pass the "
    "channel's means as assumed=, or pass assumed='learnt' or assumed='current'."
)
_FAR = 0.15  # of the believed value
_STANDARD_ERRORS, _LEAST_INDEPENDENT = 4, 5


class ChannelWatch:
    """Running sums of each device's true success probability minus the believed one."""

    def __init__(self, believed: Floats) -> None:
        self._believed, self._rounds = believed, 0
        self._sum, self._squares, self._jumps, self._last = np.zeros((4, len(believed)))

    def note(self, error: Floats) -> None:
        self._jumps += (error - self._last) ** 2 if self._rounds else 0
        self._sum += error
        self._squares += error**2
        self._last, self._rounds = error, self._rounds + 1

    def far(self, random: bool) -> Bools:
        """The devices whose mean is off. If the channel is `random`, by more than chance explains.

        Slow fading gives few independent rounds. Their number is judged from how far the values
        jump between rounds, against their variance. With too few, the channel is not judged.
        """
        mean = self._sum / self._rounds
        variance = np.maximum(self._squares / self._rounds - mean**2, 1e-12)
        independent = self._jumps / (4 * variance)
        beyond_chance = independent * mean**2 > _STANDARD_ERRORS**2 * variance
        certain = beyond_chance & (independent >= _LEAST_INDEPENDENT) if random else True
        return (abs(mean) > _FAR * self._believed) & certain

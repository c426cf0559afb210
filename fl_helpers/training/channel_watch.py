"""Whether a user's channel kept to the success probabilities that the station believed in."""

import numpy as np

from fl_helpers.checks import Bools, Floats

WRONG_BELIEF = (
    "for some devices, the channel's mean success probability in a trial was far from the "
    "station's belief, so the aggregation weights were biased. fl.history shows both. Pass the "
    "channel's means as assumed=, or pass assumed='learnt' or assumed='current'."
)
_FAR = 0.15  # of the believed value
_LEAST_SWINGS = 5


class ChannelWatch:
    """Watches each device's error: its true success probability minus the believed one."""

    def __init__(self, believed: Floats) -> None:
        self._believed, self._rounds = believed, 0
        self._sum, self._jumps, self._last = np.zeros((3, len(believed)))
        self._lowest, self._highest = np.ones(len(believed)), -np.ones(len(believed))

    def note(self, error: Floats) -> None:
        self._jumps += (error - self._last) ** 2 if self._rounds else 0
        self._sum += error
        self._lowest = np.minimum(self._lowest, error)
        self._highest = np.maximum(self._highest, error)
        self._last, self._rounds = error, self._rounds + 1

    def far(self, random: bool) -> Bools:
        """The devices whose mean is off. If the channel is `random`, by more than chance explains.

        Slow fading gives few independent values. One is counted for each swing from the lowest
        value to the highest and back, with a standard deviation of half that span. The mean must
        then be four standard errors off. With too few swings, a device is not judged.
        """
        mean, span = abs(self._sum) / self._rounds, self._highest - self._lowest
        swings = self._jumps / (2 * span**2 + 1e-12)
        certain = (swings >= _LEAST_SWINGS) & (mean * swings**0.5 > 4 * span / 2)
        return (mean > _FAR * self._believed) & (certain | (not random))

"""The built-in servers. A server is `server(w, uploads)`, and returns the next w."""

from dataclasses import dataclass, field

import numpy as np
import psutil
from numpy.typing import ArrayLike

from fl_helpers import checks
from fl_helpers.learners.base import Flat
from fl_helpers.training.uploads import Server, Uploads


@dataclass(eq=False)
class Momentum:
    """A server with heavy-ball momentum: m <- beta m + total, and w <- w + m.

    `total` is the round's combined update, `uploads.total`. m starts at 0.

    beta: the share of the last step that the next one repeats.
    """

    beta: float = 0.9
    _m: Flat | None = field(default=None, init=False, repr=False)

    def __post_init__(self) -> None:
        self.beta = checks.fraction("beta", self.beta)

    def __call__(self, w: Flat, uploads: Uploads) -> Flat:
        if self._m is None:
            self._m = np.zeros_like(w)
        self._m *= self.beta
        self._m += uploads.total
        return w + self._m


@dataclass(eq=False)
class Adam:
    """FedAdam (Reddi et al., "Adaptive Federated Optimization", 2021), entry by entry:

        m <- beta1 m + (1 - beta1) total
        v <- beta2 v + (1 - beta2) total^2
        w <- w + rate m / (sqrt(v) + epsilon)

    `total` is the round's combined update, `uploads.total`. m and v start at 0, and there is no
    bias correction. The step hardly depends on the size of `total`, so the experiment's `decay`
    does not shrink it.

    rate: the server's step size.
    beta1: how slowly m, the running mean of the updates, forgets.
    beta2: how slowly v, the running mean of their squares, forgets.
    epsilon: keeps the step small where v is near 0.
    """

    rate: float = 0.01
    beta1: float = field(default=0.9, repr=False)
    beta2: float = field(default=0.99, repr=False)
    epsilon: float = field(default=1e-4, repr=False)
    _moments: Flat | None = field(default=None, init=False, repr=False)

    def __post_init__(self) -> None:
        self.rate = checks.number("rate", self.rate, above=0)
        self.beta1 = checks.fraction("beta1", self.beta1)
        self.beta2 = checks.fraction("beta2", self.beta2)
        self.epsilon = checks.number("epsilon", self.epsilon, above=0)

    def __call__(self, w: Flat, uploads: Uploads) -> Flat:
        if self._moments is None:
            self._moments = np.zeros((2, len(w)), w.dtype)
        (m, v), total = self._moments, uploads.total
        step = (1 - self.beta1) * total  # one scratch array: this is as costly as memory is slow
        m *= self.beta1
        m += step
        np.square(total, out=step)
        step *= 1 - self.beta2
        v *= self.beta2
        v += step
        np.sqrt(v, out=step)
        step += self.epsilon
        np.divide(m, step, out=step)
        step *= self.rate
        step += w
        return step


@dataclass(eq=False)
class Memory:
    """A server that remembers each device's last update, and uses it when the device is not heard.

        total = beta sum_k p_k h_k + sum_heard c_k (update_k - beta h_k)

    h_k is device k's last update, which starts at 0 and is kept per unit of step size. p_k is the
    device's share of the data, and c_k is its coefficient from the averaging rule. Under
    reweighted averaging with independent rounds, c_k has mean p_k whatever happened before. The
    h_k then cancel on average, so the total is unbiased for any beta.

    It keeps a model's worth of numbers for every device: see `bytes_needed`.

    beta: how much the remembered updates count. 0 leaves the averaging rule as it is, 1 is FedVARP
        (Jhunjhunwala et al., 2022), and a value between is FedStale (Rodio and Neglia, 2024).
    then: a server that is given this total. Without one, w <- w + total.
    """

    beta: float = 1
    then: Server | None = None
    _last: Flat | None = field(default=None, init=False, repr=False)
    _mean: Flat | None = field(default=None, init=False, repr=False)

    def __post_init__(self) -> None:
        self.beta = checks.number("beta", self.beta, least=0)
        if self.then is not None:
            checks.function("then", self.then, "server(w, uploads)")

    @staticmethod
    def bytes_needed(devices: int, parameters: int, itemsize: int = 4) -> int:
        """What one trial keeps. A neural network's numbers take 4 bytes each."""
        return devices * parameters * itemsize

    @classmethod
    def check_room(cls, devices: int, w: Flat, workers: int = 1) -> str:
        """Say what this many trials at once need, and refuse if that much is not free."""
        each = cls.bytes_needed(devices, w.size, w.itemsize)
        free = psutil.virtual_memory().available  # the machine's: a container may allow less
        need = (
            f"Memory keeps {each / 1e6:,.0f} MB in each running trial "
            f"({devices:,} devices, {w.size:,} parameters)"
        )
        if each * workers > free:
            raise ValueError(
                f"{need}, and only {free / 1e6:,.0f} MB are free. "
                "Use fewer jobs, a smaller model or fewer devices."
            )
        return f"{need}."

    def __call__(self, w: Flat, uploads: Uploads) -> ArrayLike:
        p, heard, size = uploads.cell.p, uploads.devices, uploads.step_size
        if self._last is None or self._mean is None:
            self.check_room(len(p), w)
            # Unlike np.zeros, np.full takes its memory now, so the next trial's check sees that.
            self._last, self._mean = np.full((len(p), len(w)), 0, w.dtype), np.zeros(len(w))
        updates, old = uploads.updates, self._last[heard]
        total = uploads.total + self.beta * size * (self._mean - uploads.coefficients @ old)
        if size:  # a round that takes no step tells nothing new
            self._last[heard] = new = updates / size
            self._mean += p[heard].astype(w.dtype) @ np.subtract(new, old, out=old)
        return w + total if self.then is None else self.then(w, uploads.replace(total=total))

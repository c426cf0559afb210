"""The radio's parameters (Section II-A)."""

from dataclasses import dataclass

from fl_helpers import checks

MAX_ATTEMPTS = 64


@dataclass(frozen=True)
class Network:
    """A single-tier cellular network. The defaults are the paper's.

    density: lambda, base stations per unit area. Distances are in the same unit of length.
    path_loss_exponent: alpha. At 2 or below the interference is infinite.
    noise: sigma^2, noise power over transmit power.
    threshold_db: theta, the SINR that an upload needs, in decibels.
    """

    density: float = 1e-3
    path_loss_exponent: float = 4
    noise: float = 1e-4
    threshold_db: float = -15

    def __post_init__(self) -> None:
        limits = {
            "density": {"above": 0},
            "path_loss_exponent": {"above": 2},
            "noise": {"least": 0},
            "threshold_db": {},
        }
        for name, limit in limits.items():
            object.__setattr__(self, name, checks.number(name, getattr(self, name), **limit))
        if abs(self.threshold_db) > 300:
            raise ValueError(f"threshold_db must be within 300 dB of 0, got {self.threshold_db:g}")

    @property
    def threshold(self) -> float:
        """theta as a ratio of powers."""
        return 10 ** (self.threshold_db / 10)


PAPER_NETWORK = Network()


def check_attempts(attempts: int) -> int:
    return checks.whole("attempts", attempts, 1, MAX_ATTEMPTS)

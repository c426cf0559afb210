"""What a round costs. A cost is `cost(traffic)`, and returns a dict of numbers."""

import math
from collections.abc import Callable, Mapping
from dataclasses import dataclass
from functools import cached_property
from typing import Any, NamedTuple

import numpy as np

from fl_helpers import checks
from fl_helpers.checks import Bools, Ints
from fl_helpers.paper.cell import Cell
from fl_helpers.paper.network import Network
from fl_helpers.randomness import stream


class _Fields(NamedTuple):
    cell: Cell
    devices: Ints
    arrived: Bools
    parameters: int
    attempts: int
    local_steps: Any
    network: Network


class Traffic(_Fields):
    """One round on the air, as `cost(traffic)` sees it.

    cell: the round's `Cell`.
    devices, arrived: for each block in use, its device, and whether the upload arrived.
    parameters: how many trainable numbers the model has.
    attempts, local_steps, network: the experiment's settings. With `local_epochs`, devices differ
        in their steps, so `local_steps` is an array with an entry for each block in use.

    It unpacks into these seven. It also has `rng`.
    """

    @cached_property
    def rng(self) -> np.random.Generator:
        """A generator of its own for each seed, trial and round. Outside a run, seed 0's first."""
        return stream(0, 0, "cost", self.cell.round)

    def _replace(self, **changes: Any) -> "Traffic":
        traffic = super()._replace(**changes)
        vars(traffic).update(vars(self))
        return traffic


Cost = Callable[[Traffic], Mapping[str, float]]


@dataclass(frozen=True)
class Airtime:
    """A cost that counts the `seconds` and the transmit `joules` of each round.

    The blocks lie side by side in frequency, and every scheduled device sends all of its attempts,
    as in the paper. Data is sent at the highest rate that the SINR threshold theta supports:

        upload  = bits / (bandwidth_hz * log2(1 + theta))
        seconds = overhead_s + local_steps * step_s + attempts * upload
        joules  = transmit_w * blocks in use * attempts * upload

    bandwidth_hz: the width of one resource block. The paper gives none: the default is our choice.
    bits: the size of one upload. None means 32 bits for each parameter of the model.
    overhead_s: the seconds of downlink and signalling in each round.
    step_s: the seconds that a device computes for one local step. With `local_epochs`, a round
        waits for the scheduled device that has the most steps.
    transmit_w: a device's transmit power, in watts.
    """

    bandwidth_hz: float = 180e3
    bits: float | None = None
    overhead_s: float = 0
    step_s: float = 0
    transmit_w: float = 0.2

    def __post_init__(self) -> None:
        checks.number("bandwidth_hz", self.bandwidth_hz, above=0)
        if self.bits is not None:
            checks.number("bits", self.bits, above=0)
        for name in ("overhead_s", "step_s", "transmit_w"):
            checks.number(name, getattr(self, name), least=0)

    def __call__(self, traffic: Traffic) -> dict[str, float]:
        t, steps = traffic, int(np.max(traffic.local_steps, initial=0))
        return self.totals(1, len(t.devices), t.parameters, t.attempts, steps, t.network)

    def upload_s(self, parameters: int, network: Network) -> float:
        """The seconds that one attempt takes, for a model with this many parameters."""
        bits = 32 * parameters if self.bits is None else self.bits
        return bits * math.log(2) / (self.bandwidth_hz * math.log1p(network.threshold))

    def totals(
        self,
        rounds: Any,
        blocks_used: Any,
        parameters: int,
        attempts: int,
        local_steps: int,
        network: Network,
    ) -> dict[str, Any]:
        """The cost of these many rounds, which use these many blocks in all. Both may be arrays."""
        sending = attempts * self.upload_s(parameters, network)
        return {
            "seconds": rounds * (self.overhead_s + local_steps * self.step_s + sending),
            "joules": blocks_used * self.transmit_w * sending,
        }

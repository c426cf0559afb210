"""Whether the success probabilities that the station believes in matter, and whether they hold.

These checks run in set-up, on copies of the user's functions, so that they speak even when every
trial is loaded. A function that cannot be tried out by itself gets the benefit of the doubt.
"""

import io
import time
import warnings
from collections.abc import Iterator, Sequence
from contextlib import contextmanager, redirect_stdout, suppress
from itertools import count, islice
from typing import Any

import numpy as np

from fl_helpers.checks import Bools, Floats
from fl_helpers.experiments.experiment import Experiment
from fl_helpers.messages import warn
from fl_helpers.own_code.fingerprint import Fingerprint
from fl_helpers.own_code.parcel import fresh_copy
from fl_helpers.randomness import stream
from fl_helpers.theory.aggregation import Rule
from fl_helpers.theory.cell import Cell, ModelNeededError
from fl_helpers.training.channels import Bursty
from fl_helpers.training.contracts import checked_success
from fl_helpers.training.radio import UNHEARD_ROUNDS, RadioSettings
from fl_helpers.training.servers import Adam, Memory, Momentum

_REWEIGHTING = ("unbiased", "sequential")
_BLIND_POLICIES = ("scheme1", "scheme2-uniform", "scheme2-proportional")

_FAR = 0.15  # of the believed value
_COPIES, _LONG_RUN = 30, 1000  # a suspect channel is drawn this often, for this many rounds
_PATIENCE = 10  # seconds, after which a slow channel gets short runs


def is_users(setting: Any) -> bool:
    """Whether a setting is, or holds, a function from outside the package."""
    if type(setting) is Memory:
        return is_users(setting.then)
    return callable(setting) and type(setting) not in (Adam, Bursty, Momentum)


def is_belief_read(e: Experiment) -> bool:
    """Whether anything in training may look at the station's `cell.U`."""
    return (
        e.aggregation in _REWEIGHTING
        or e.policy not in _BLIND_POLICIES
        or any(map(is_users, (e.aggregation, e.client, e.server)))
    )


def divides_by_success(rule: str | Rule, cell: Cell) -> bool:
    """Whether a device's weight explodes as its success probability goes to 0."""
    if isinstance(rule, str):
        return rule in _REWEIGHTING
    size, devices = len(cell.p), np.argsort(-cell.p)[: cell.blocks]

    def first_weight(success: float) -> float:
        U, q = (
            np.where(np.arange(size) == devices[0], success, 1),
            np.full(size, cell.blocks / size),
        )
        arrived = np.ones(cell.blocks, dtype=bool)
        return abs(fresh_copy(rule)(cell._replace(U=U), q, devices.copy(), arrived)[1][0])

    with _trying():
        return bool(first_weight(1e-9) > 1e3 * first_weight(1))
    return False


def doubt_channel(e: Experiment, radio: RadioSettings, names: Sequence[str]) -> bool:
    """Warn if the channel makes the aggregation weights biased. Returns whether it warned."""
    message = None
    with _trying():
        if radio.current and not isinstance(e.channel, str):
            message = _unheard_rounds(e, radio)
        elif is_users(e.channel) and not radio.learn:
            message = _wrong_belief(e, radio, names)
    if message:
        warn(message)
    return message is not None


def _unheard_rounds(e: Experiment, radio: RadioSettings) -> str | None:
    if e.aggregation not in _REWEIGHTING:
        return None
    rows = _draws(radio, stream(e.seed, 0, "fading")) if callable(e.channel) else e.channel
    off = any((row[radio.cell.p > 0] == 0).any() for row in islice(rows, e.rounds))
    if not off or not _stands_alone(e, radio.cell):
        return None
    return f"with assumed='current', {UNHEARD_ROUNDS}"


def _wrong_belief(e: Experiment, radio: RadioSettings, names: Sequence[str]) -> str | None:
    if not divides_by_success(e.aggregation, radio.cell):
        return None
    far, means = _far_from_belief(radio, e.rounds)
    if not far.any() or not _stands_alone(e, radio.cell):
        return None
    k = int(np.argmax(far * abs(means - radio.cell.U)))
    return (
        f"for {far.sum()} of {len(far)} devices, the channel's mean success probability is far "
        f"from the station's belief. Device {names[k]!r} has {means[k]:.2g}, and the station "
        f"believes {radio.cell.U[k]:.2g}. The aggregation weights are therefore biased. Pass "
        "the channel's means as assumed=, or pass assumed='learnt' or assumed='current'."
    )


def _far_from_belief(radio: RadioSettings, rounds: int) -> tuple[Bools, Floats]:
    """The devices whose mean is off on one side in the run and in every long run, and the means.

    Slow fading is off in one run, but not in all. A channel that keeps to the true values is not
    at fault if the user has chosen a wrong belief.
    """
    deadline = time.monotonic() + _PATIENCE

    def mean(rng: np.random.Generator, length: int) -> Floats:
        total, done = np.zeros(len(radio.success)), 0
        try:
            for row in islice(_draws(radio, rng), length):
                total, done = total + row, done + 1
                if done >= min(rounds, 100) and time.monotonic() > deadline:
                    break
        except Exception:
            if done < rounds:  # or else it plays back a record that ends after the run
                raise
        return total / done

    def side(means: Floats) -> Floats:
        far = [abs(means - U) > _FAR * U for U in (radio.cell.U, radio.success)]
        return np.sign(means - radio.cell.U) * (far[0] & far[1] & (radio.cell.p > 0))

    rng = stream(0, 0, "belief")
    unused = rng.bit_generator.state
    first = mean(rng, rounds)
    suspects = side(first) != 0
    if suspects.any() and rng.bit_generator.state == unused and (mean(rng, rounds) == first).all():
        long_run = mean(rng, max(rounds, _COPIES * _LONG_RUN))  # nothing in it is random
        return suspects & (side(long_run) == side(first)), first
    runs: list[Floats] = []
    while suspects.any() and len(runs) < _COPIES:
        runs.append(mean(rng, _LONG_RUN))
        suspects &= side(runs[-1]) == side(first)
    # Runs that mostly agree to the last digit have missed a rare event, such as a long burst.
    varied = [len(set(means)) > _COPIES / 2 for means in zip(first, *runs, strict=True)]
    return suspects & varied, np.mean([first, *runs], axis=0)


def _draws(radio: RadioSettings, rng: np.random.Generator) -> Iterator[Floats]:
    """The rounds of a new copy of the channel. It fails if it uses `cell.age` or the model."""
    channel: Any = fresh_copy(radio.channel)
    unknown_age: Any = object()
    truth = radio.cell._replace(U=radio.success).read_only()
    for index in count():
        cell = truth.at(index, unknown_age)
        yield checked_success("the channel", channel(cell, rng), cell)


def _stands_alone(e: Experiment, cell: Cell) -> bool:
    """Whether the channel does in training what it does by itself, and no policy overrides it."""
    others = [f for f in (e.policy, e.aggregation, e.client, e.server, e.cost) if is_users(f)]
    if not others:
        return True
    with suppress(ModelNeededError):
        if callable(e.policy) and len(fresh_copy(e.policy)(cell, stream(0, 0, "belief"))) == 3:
            return False
    together, apart = fresh_copy([e.channel, others]), [fresh_copy(e.channel), fresh_copy(others)]
    shares_objects = Fingerprint(together).digest != Fingerprint(apart).digest
    return not (shares_objects or _variables(e.channel, "LOAD") & _variables(others, "STORE"))


def _variables(functions: Any, use: str) -> set[Any]:
    """The global and nonlocal variables that some functions load, or store."""
    steps = (step for each in Fingerprint(functions).functions.values() for step in each)
    return {name for operation, name in steps if operation in (f"{use}_GLOBAL", f"{use}_DEREF")}


@contextmanager
def _trying() -> Iterator[None]:
    """Run users' functions in silence. A real fault in one is reported when it trains."""
    with (
        suppress(Exception),
        warnings.catch_warnings(action="ignore"),
        redirect_stdout(io.StringIO()),
    ):
        yield

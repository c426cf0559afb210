"""Checks on what a user's policy, rule, channel, client and server return."""

from typing import Any

import numpy as np

from fl_helpers import checks
from fl_helpers.checks import Bools, Floats, Ints
from fl_helpers.learners.base import Flat
from fl_helpers.learners.divergence import blown
from fl_helpers.paper.cell import Cell


def checked_schedule(result: Any, cell: Cell) -> tuple[Ints, Floats]:
    """The device on each block in use, and q. A third value is the caller's to check."""
    if not isinstance(result, tuple) or len(result) not in (2, 3):
        raise ValueError(
            "a policy must return (devices, q): the device on each block, and each device's mean "
            "number of blocks. It may add a third value, each device's success probability."
        )
    count = len(cell.p)
    devices, q = np.asarray(result[0]), checks.per_device("the policy's q", result[1], count)
    whole = devices.dtype.kind in "iu" and ((devices >= 0) & (devices < count)).all()
    if devices.ndim != 1 or len(devices) > cell.blocks or (devices.size and not whole):
        raise ValueError(
            f"a policy must give each of at most {cell.blocks} blocks a device from 0 to "
            f"{count - 1}, got {result[0]!r:.200}"
        )
    spare = 1 - q.sum() / cell.blocks
    if spare < -1e-6 or (spare < 1e-6 and len(devices) < cell.blocks):
        raise wrong_total(q, len(devices), cell)
    devices = devices.astype(np.int64)
    if not q[devices].all():
        raise ValueError("the policy scheduled a device whose q it gave as 0")
    return devices, q


def wrong_total(q: Floats, used: int, cell: Cell) -> ValueError:
    return ValueError(
        f"the policy's q must sum to the {cell.blocks} blocks, or to the mean number in use if it "
        f"leaves some idle. It sums to {q.sum():.6g}, though the policy uses {used}. q_k is a "
        "device's mean number of blocks: multiply one block's probabilities by the blocks in use."
    )


def checked_update(result: Any, arrived: Bools) -> tuple[float, Floats]:
    if not isinstance(result, tuple) or len(result) != 2 or np.ndim(result[0]):
        raise ValueError(
            "a rule must return (keep, coefficients): a number, and one for each block"
        )
    keep = checks.number("the rule's keep", float(result[0]))
    coefficients = np.array(result[1], dtype=float)
    if coefficients.shape != arrived.shape or not np.isfinite(coefficients).all():
        raise ValueError(
            f"a rule must return a finite coefficient for each of the {arrived.size} blocks, "
            f"got {result[1]!r:.200}"
            + ("" if arrived.any() else ". Nobody was heard in this round, so return zeros")
        )
    if coefficients[~arrived].any():
        raise ValueError("the rule gave a coefficient to a block that did not arrive")
    return keep, coefficients


def checked_success(what: str, result: Any, cell: Cell) -> Floats:
    name = f"{what} in round {cell.round}"
    return checks.read_only(checks.per_device(name, result, len(cell.p), high=1).copy())


def checked_model(who: str, result: Any, w: Flat) -> Flat:
    """NaN passes: that is a trial that has diverged, and not a mistake in the function."""
    try:
        model = np.asarray(result)
    except (TypeError, ValueError, RuntimeError):
        model = np.asarray(None)
    if model.shape != w.shape or model.dtype.kind not in "fiu":
        got = f"{model.dtype} of shape {model.shape}" if model.ndim else f"{result!r:.80}"
        what = "the next w" if who == "server" else "the device's new model"
        raise ValueError(f"a {who} must return {what}, numbers of shape {w.shape}, got {got}")
    return model.astype(w.dtype, copy=False)


def refuse_nan_from_nothing(new: Flat, old: Flat) -> None:
    """A round without uploads cannot make a sound model diverge: the server averaged no rows."""
    if not np.isfinite(new).all() and not blown(old):
        raise ValueError("the server returned NaN or infinity in a round in which nobody was heard")

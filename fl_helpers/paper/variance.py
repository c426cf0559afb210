"""How noisy reweighted averaging is: the variance factor B, and the variance itself.

Throughout, p holds the data shares, q the allocation and U the success probabilities. Each has the
shape (N,), for N devices. B is the only place where the radio enters the convergence bound.
"""

import numpy as np
from numpy.typing import ArrayLike

from fl_helpers import checks
from fl_helpers.checks import Floats


def _delivery(p: ArrayLike, q: ArrayLike, U: ArrayLike) -> tuple[Floats, Floats, Floats]:
    """p, q, and 1 / (q_k U_k), which is set to 0 for devices without weight."""
    p = checks.weights(p)
    q = checks.per_device("allocation q", q, len(p))
    rate = q * checks.per_device("success U", U, len(p), high=1)
    checks.reachable(p, rate)
    return p, q, np.divide(1, rate, out=np.zeros(len(p)), where=p > 0)


def aggregation_weights(p: ArrayLike, q: ArrayLike, U: ArrayLike) -> Floats:
    """What one upload of each device counts in reweighted averaging: p_k / (q_k U_k).

    p: each device's data share.
    q: each device's mean number of blocks in a round.
    U: each device's success probability.
    """
    p, _, inverse = _delivery(p, q, U)
    return p * inverse


def scheduling_objective(p: ArrayLike, q: ArrayLike, U: ArrayLike) -> float:
    """The part of the variance factor that the allocation controls: sum p_k / (q_k U_k).

    The paper minimises it in (13) and (14). The arguments are those of `aggregation_weights`.
    """
    return float(aggregation_weights(p, q, U).sum())


def variance_factor(p: ArrayLike, q: ArrayLike, U: ArrayLike, replacement: bool) -> float:
    """The variance factor B (Lemma 3), which measures the noise from scheduling and failures.

        B = sum p_k (1 / (q_k U_k) - 1)        for Scheme I,
        B = sum p_k (1 / (q_k U_k) - 1 / M)    for Scheme II with M blocks.

    p: each device's data share.
    q: each device's mean number of blocks in a round.
    U: each device's success probability.
    replacement: True for Scheme II, where a device may get several blocks. False for Scheme I.
    """
    p, q, inverse = _delivery(p, q, U)
    if not replacement:
        checks.nonnegative("allocation q without replacement", q, high=1 + 1e-9)
    return max(float(p @ inverse - (1 / q.sum() if replacement else 1)), 0.0)


def aggregate_variance(
    p: ArrayLike, q: ArrayLike, U: ArrayLike, updates: ArrayLike, replacement: bool
) -> float:
    """The variance of the station's update under reweighted averaging.

    This is its mean squared distance from the ideal update, sum p_k d_k. `updates` holds each
    device's update d_k in a row, and the other arguments are those of `variance_factor`.

    With replacement the formula is exact:

        sum p_k^2 |d_k|^2 / (q_k U_k) - |sum p_k d_k|^2 / M.

    Without, it is an exact term for each device and Hajek's approximation for the pairs,
    Cov(k drawn, j drawn) = -a_k a_j / sum(a) with a = q (1 - q), which is close when sum(a) is
    well above 1. The pairs drop out, and the formula is exact, when updates are orthogonal:

        sum p_k^2 |d_k|^2 (1 / (q_k U_k) - 1) - sum_{k != j} e_k . e_j / sum(a),
        where e_k = p_k (1 - q_k) d_k.
    """
    p, q, inverse = _delivery(p, q, U)
    d = np.asarray(updates, dtype=float)
    if d.ndim != 2 or len(d) != len(p) or not np.isfinite(d).all():
        raise ValueError(f"updates must hold a row of finite numbers for each of {len(p)} devices")
    own = p**2 * (d**2).sum(axis=1)
    if replacement:
        return float(own @ inverse - ((p @ d) ** 2).sum() / q.sum())
    pairs = (((p * (1 - q)) @ d) ** 2).sum() - own @ (1 - q) ** 2
    spread = q @ (1 - q)
    return float(own @ (inverse - 1) - (pairs / spread if spread > 1e-9 else 0))

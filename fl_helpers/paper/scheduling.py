"""Scheduling policies: which devices get the resource blocks (Sections II-B and IV-B).

A policy has two parts. Its allocation q, of shape (N,), gives each device's mean number of blocks
in a round, and sums to the M blocks. Its draw picks the device on each block, so that those means
come true. The paper has two ways to draw:

    Scheme I    without replacement: M different devices. The paper uses q_k = M / N.
    Scheme II   with replacement: each block goes to device k with the probability q_k / M.

The paper's optimal policy is Scheme II with `optimal_allocation`. `POLICIES` names them all.
"""

from collections.abc import Callable
from dataclasses import dataclass
from types import MappingProxyType

import numpy as np
from numpy.typing import ArrayLike

from fl_helpers import checks
from fl_helpers.checks import Floats, Ints
from fl_helpers.paper.cell import Cell

Policy = Callable[[Cell, np.random.Generator], tuple[Ints, Floats]]
"""policy(cell, rng) gives the device on each block, and each device's mean number of blocks."""


def allocate(scores: ArrayLike, blocks: int, replacement: bool = True) -> Floats:
    """Share `blocks` among devices in proportion to `scores`.

    The result is an allocation q: each device's mean number of blocks in a round. Without
    replacement no device can have more than one block. Then q_k = min(1, c scores_k), with c such
    that the q_k sum to `blocks`. This q minimises sum scores_k^2 / q_k.
    """
    given = checks.per_device("scores", scores)
    blocks = checks.blocks_for(blocks, len(given))
    wanted = int(np.count_nonzero(given))
    if not wanted:
        raise ValueError("scores must not all be 0")
    size = given / given.max()
    if replacement:
        return blocks * size / size.sum()
    if wanted <= blocks:  # every wanted device is certain; the others fill what is left
        return np.where(size > 0, 1.0, (blocks - wanted) / max(len(size) - wanted, 1))
    descending = np.sort(size)[::-1]
    rest = np.cumsum(descending[::-1])[::-1][:blocks]
    left = blocks - np.arange(blocks)  # entry j: the blocks left once the j largest are capped
    capped = np.argmax(descending[:blocks] * left <= rest)
    return np.minimum(np.minimum(size, rest[capped]) / rest[capped] * left[capped], 1)


def optimal_allocation(
    p: ArrayLike, U: ArrayLike, blocks: int, replacement: bool = True, objective: str = "bound"
) -> Floats:
    """The paper's optimal policy: the allocation q that makes the convergence bound smallest.

    It minimises sum p_k / (q_k U_k) under sum q_k = M, the paper's (13) and (14). The paper uses
    a numerical solver, but a Lagrange multiplier gives the solution directly:

        q_k = M sqrt(p_k / U_k) / sum_j sqrt(p_j / U_j).

    So a device gets more blocks if it has more data or a worse link. p, U and q have shape (N,).

    p: each device's data share.
    U: each device's success probability.
    blocks: the resource blocks in a round.
    replacement: True for Scheme II. False for Scheme I, where q_k is capped at 1: our addition.
    objective: "bound" is the paper's. "variance", our addition, minimises the variance itself for
        updates of equal length. That makes q_k proportional to p_k / sqrt(U_k).
    """
    p = checks.weights(p)
    U = checks.per_device("success U", U, len(p), high=1)
    checks.reachable(p, U, "success U")
    power = 0.5 if checks.choice("objective", objective, ("bound", "variance")) == "bound" else 1
    return allocate(p**power / np.sqrt(np.where(p > 0, U, 1)), blocks, replacement)


def sample_blocks(
    q: ArrayLike, rng: np.random.Generator, replacement: bool = True, size: int | None = None
) -> Ints:
    """Draw the device on each of the sum(q) blocks, so that device k gets q_k on average.

    With replacement (Scheme II) the blocks are drawn independently. Without (Scheme I) this is
    Madow's systematic sampling in random order, from survey sampling: shuffle the devices, lay
    intervals of length q_k end to end, and take those under the points u, u + 1, ..., u + M - 1.
    Equal q_k give a uniform subset. `size` draws that many rounds at once, one to a row, and
    gives what `size` calls would.
    """
    q = checks.per_device("allocation q", q, high=np.inf if replacement else 1 + 1e-9)
    blocks = round(q.sum())
    if blocks < 1 or abs(q.sum() - blocks) > 1e-6:
        raise ValueError(f"allocation q must sum to a whole number of blocks, got {q.sum():.8g}")
    rounds = 1 if size is None else checks.whole("size", size)
    if replacement:
        ends = np.cumsum(q)
        devices = np.searchsorted(ends / ends[-1], rng.random((rounds, blocks)), side="right")
    else:
        devices = _systematic(q, blocks, rounds, rng)
    return devices[0] if size is None else devices


def _systematic(q: Floats, blocks: int, rounds: int, rng: np.random.Generator) -> Ints:
    """Systematic sampling, as `sample_blocks` describes it. The result is (rounds, blocks)."""
    # Lengths are counted in integers, so that rounding can neither lose a block nor give a
    # device two.
    unit = 2**40
    length = np.round(np.minimum(q, 1) * unit).astype(np.int64)
    missing = blocks * unit - int(length.sum())
    room = np.where(length > 0, unit - length, 0) if missing > 0 else length % unit
    length += np.sign(missing) * np.diff(np.minimum(np.cumsum(room), abs(missing)), prepend=0)
    draws = rng.random((rounds, len(q) + 1))
    order = np.argsort(draws[:, 1:], axis=1)
    lengths = length[order]
    ends = np.cumsum(lengths, axis=1) + (draws[:, :1] * unit).astype(np.int64)
    return order[(ends & (unit - 1)) < lengths].reshape(rounds, blocks)


@dataclass(frozen=True)
class Scheme:
    """A scheduling policy that draws every round's devices from an allocation.

    allocation: a function that takes the `Cell`, and returns each device's mean number of blocks.
    replacement: True draws a device for each block separately, as Scheme II does. False gives the
        blocks to different devices, as Scheme I does.
    """

    allocation: Callable[[Cell], Floats]
    replacement: bool

    def __call__(
        self, cell: Cell, rng: np.random.Generator, size: int | None = None
    ) -> tuple[Ints, Floats]:
        q = self.allocation(cell)
        return sample_blocks(q, rng, self.replacement, size), q


def _uniform(cell: Cell) -> Floats:
    """The same allocation for every device: q_k = M / N."""
    return np.full(len(cell.p), cell.blocks / len(cell.p))


def _optimal(replacement: bool, objective: str) -> Scheme:
    return Scheme(
        lambda cell: optimal_allocation(cell.p, cell.U, cell.blocks, replacement, objective),
        replacement,
    )


POLICIES = MappingProxyType(
    {
        # The paper's three policies, and the one that it uses for earlier work's averaging.
        "scheme1": Scheme(_uniform, replacement=False),
        "scheme2-uniform": Scheme(_uniform, replacement=True),
        "scheme2-optimal": _optimal(True, "bound"),
        "scheme2-proportional": Scheme(lambda cell: cell.blocks * cell.p, replacement=True),
        # Our additions: Scheme I with an unequal allocation.
        "scheme1-optimal": _optimal(False, "bound"),
        "scheme1-variance": _optimal(False, "variance"),
    }
)


def allocation(policy: str, p: ArrayLike, U: ArrayLike, blocks: int) -> Floats:
    """Each device's mean number of blocks in a round, under a built-in policy.

    policy: a name in `POLICIES`, such as "scheme1".
    p: each device's data share.
    U: each device's success probability.
    blocks: the resource blocks in a round.
    """
    return POLICIES[checks.choice("policy", policy, POLICIES)].allocation(
        Cell.checked(p, U, blocks)
    )

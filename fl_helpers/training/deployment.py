"""A fixed deployment: one cellular network, drawn to fit the distances of our cell's devices.

The paper spreads N devices uniformly over a cell V, so their distances are evidence about V.
Bayes' rule weighs each random layout of stations by

    prod_k  (share of the circle of radius r_k that lies in V) / (area of V).

The numerator keeps the devices inside. The denominator rules out a cell that is much larger than
they fill. Lengths here are in mean spacings, 1 / sqrt(density), unless a name says otherwise.
"""

from functools import lru_cache
from typing import NamedTuple

import numpy as np
from numpy.typing import ArrayLike
from scipy.interpolate import PchipInterpolator
from scipy.special import gammaln

from fl_helpers import checks
from fl_helpers.checks import Floats
from fl_helpers.paper.geometry import Layout, draw_layout, tessellate
from fl_helpers.paper.network import Network, check_attempts
from fl_helpers.paper.sinr import NEAREST, power_beyond
from fl_helpers.randomness import stream

_FARTHEST = 2.5  # under one cell in a million reaches this far from its station
_SHAPES = 2000
_RINGS = 128  # a shape's profile is tabulated at this many radii
_SIZES = 64
_BLOCKS = 1024  # choices of interferers that U_k is averaged over
_NODES = 48  # with more distinct distances than this, U is interpolated between as many


def deployed_success(
    distances: ArrayLike, attempts: int, network: Network, rng: np.random.Generator
) -> Floats:
    """The true success probabilities of devices at `distances`, in one random fixed deployment.

    Every other cell holds as many devices (at most 1,024), fixed in place. On each block one of
    them, chosen uniformly, interferes over all the attempts. So only that choice and the fading
    are averaged out, where the success formula also averages over the places of stations and
    devices.
    """
    r = checks.per_device("distances", distances)
    attempts, spacing = check_attempts(attempts), network.density**-0.5
    if r.max() > _FARTHEST * spacing:
        raise ValueError(
            f"distances reach {r.max():g}, but at density={network.density:g} under one cell in a "
            f"million reaches past {_FARTHEST * spacing:.3g}, so a fixed deployment cannot hold "
            "them. Lower the density, or check that both use the same unit of length. For "
            "distances in metres, pass network=fl.Network.from_link_budget(...)."
        )
    others = draw_other_cells(r / spacing, rng)
    places = others.scatter(np.arange(NEAREST), min(len(r), _BLOCKS), rng)
    interferers = np.linalg.norm(others.stations[:, None] + places, axis=-1) * spacing
    beyond = power_beyond(np.linalg.norm(others.stations, axis=1).max() * spacing, network)
    return success_among(r, interferers, beyond, attempts, network, rng)


def success_among(
    r: Floats,
    interferers: Floats,
    beyond: float | Floats,
    attempts: int,
    network: Network,
    rng: np.random.Generator,
) -> Floats:
    """The success probability at distances r among given interferers: the paper's (A.1).

    On each block, one device from each row of `interferers` sends.
    `interferers` holds distances from our station, and `beyond` the power of all other cells.
    Each interferer takes equally many turns, which leaves little sampling error.
    """
    nodes, where = np.unique(r, return_inverse=True)
    interpolate = len(nodes) > _NODES
    if interpolate:
        nodes = np.linspace(nodes[0], nodes[-1], _NODES)
    alpha, devices = network.path_loss_exponent, interferers.shape[1]
    needed = network.threshold * nodes**alpha
    turns = np.tile(np.arange(devices), -(-_BLOCKS // devices))
    exponent = np.tile(needed * (network.noise + beyond), (len(turns), 1))
    for cell in interferers:
        exponent += np.log1p(np.outer(cell**-alpha, needed))[rng.permutation(turns)]
    with np.errstate(divide="ignore"):  # an attempt that is sure to succeed
        success = -np.expm1(attempts * np.log1p(-np.exp(-exponent))).mean(axis=0)
    if not interpolate:
        return success[where]
    log_success = np.log(np.maximum(success, np.finfo(float).smallest_subnormal))
    return np.minimum(np.exp(PchipInterpolator(nodes, log_success)(r)), 1)


def draw_other_cells(r: Floats, rng: np.random.Generator) -> Layout:
    """The cells nearest to a station at the origin whose uniform devices lie at distances r."""
    neighbours, corners = _draw_own_cell(r, rng)
    half = 10 + np.linalg.norm(corners, axis=1).max()
    points = rng.uniform(-half, half, (rng.poisson(4 * half**2), 2))
    # A cell says of the other stations only that none is nearer to a corner than its own is.
    allowed = (2 * points @ corners.T < (points**2).sum(axis=1, keepdims=True)).all(axis=1)
    points = np.concatenate([[[0, 0]], neighbours, points[allowed]])
    points = points[np.argsort(np.linalg.norm(points, axis=1))]
    rank = np.arange(len(points))
    return tessellate(points, (rank > 0) & (rank <= NEAREST), half)


def _draw_own_cell(r: Floats, rng: np.random.Generator) -> tuple[Floats, Floats]:
    """The neighbouring stations and the corners of a cell drawn by Bayes' rule.

    The candidates are a fixed sample of shapes, each at a range of sizes. A cell's flower is the
    union of the discs around its corners that touch its station. Given n sides, the flower's area
    is Gamma(n) whatever the shape, which gives each size its prior.
    """
    shapes = _shapes()
    least = max(r.max(), 1e-3)
    steps = (np.arange(_SIZES) + rng.random()) / _SIZES
    reach = least * (4 / least) ** steps**2  # closest together where many devices put the answer
    within = np.searchsorted(np.sort(r), np.outer(np.arange(1, _RINGS) / _RINGS, reach))
    counts = np.diff(within, axis=0, prepend=0, append=len(r))
    log_weight = (
        shapes.log_density @ counts
        + 2 * (shapes.sides[:, None] - len(r)) * np.log(reach)
        - np.outer(shapes.flower, reach**2)
        + (shapes.sides * np.log(shapes.flower) - gammaln(shapes.sides))[:, None]
    )
    weight = np.exp(np.maximum(log_weight - log_weight.max(), -100)) * steps
    shape, size = divmod(rng.choice(weight.size, p=weight.ravel() / weight.sum()), _SIZES)
    own = shapes.layout.cell == shape
    return shapes.neighbours[own] * reach[size], shapes.layout.corners[own, 0] * reach[size]


class _Shapes(NamedTuple):
    """Typical cells, each scaled so that its farthest corner is at distance 1."""

    layout: Layout
    neighbours: Floats
    sides: Floats
    flower: Floats
    log_density: Floats  # of a uniform device in each ring, per unit area


@lru_cache(maxsize=1)
def _shapes() -> _Shapes:
    cells = draw_layout(_SHAPES, stream(0, 0, "shapes"), Network(density=1))
    reach = np.maximum.reduceat(np.linalg.norm(cells.corners[:, 0], axis=1), cells.first)
    corners = cells.corners / reach[cells.cell, None, None]
    layout = Layout(cells.stations, cells.cell, corners, cells.half_width)
    angle = np.linspace(0, 2 * np.pi, 90, endpoint=False)
    support = np.maximum.reduceat(corners[:, 0] @ [np.cos(angle), np.sin(angle)], layout.first)
    share = layout.share_inside((np.arange(_RINGS) + 0.5) / _RINGS)
    return _Shapes(
        layout,
        layout.neighbours,
        sides=np.bincount(layout.cell).astype(float),
        flower=np.pi * ((2 * support) ** 2).mean(axis=1),
        log_density=np.log(share / layout.areas[:, None]),
    )

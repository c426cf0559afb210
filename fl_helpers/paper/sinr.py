"""The SINR of uploads, from simulated cells and fading. It is a check on the success formula.

An attempt from distance r has the signal to interference and noise ratio, the paper's (9),

    SINR = h r^-α / (sum over interferers of h_x |x|^-α + σ²).

h and h_x are Rayleigh fading gains: exponential with mean 1, and new in every attempt. Every other
cell has one interferer, at the distance |x| from our station. α is the path-loss exponent, and σ²
the noise. An upload arrives if the best of its attempts passes the threshold θ.
Start with `simulate_success`.
"""

from functools import lru_cache
from typing import NamedTuple

import numpy as np
from numpy.typing import ArrayLike
from scipy.spatial import KDTree

from fl_helpers import checks
from fl_helpers.checks import Bools, Floats, Ints
from fl_helpers.paper.geometry import Layout, draw_layout
from fl_helpers.paper.network import PAPER_NETWORK, Network, check_attempts
from fl_helpers.randomness import stream

NEAREST = 48  # interferers that fade one by one; those beyond add their mean power
_STATIONS = 20_000
_IN_CELL_REACH = 1.5  # in mean spacings. There about 300 of the cells still count


class _Bank(NamedTuple):
    """Typical cells at unit density: row i of `interferers` belongs to cell `inner[i]`."""

    layout: Layout
    inner: Ints
    interferers: Floats


@lru_cache(maxsize=1)
def _bank() -> _Bank:
    """Typical cells, and the distances from their stations to the nearest interferers.

    Each cell holds one transmitting device. A station hears all of them but its own.
    """
    rng = stream(0, 0, "interferers")
    border = 8
    layout = draw_layout((_STATIONS**0.5 + 2 * border) ** 2, rng, Network(density=1))
    cells = np.arange(len(layout.stations))
    devices = layout.stations + layout.scatter(cells, 1, rng)[:, 0]
    inner = cells[(abs(layout.stations) < layout.half_width - border).all(axis=1)]
    distance, holder = KDTree(devices).query(layout.stations[inner], NEAREST + 1)
    distance[holder == inner[:, None]] = np.inf
    return _Bank(layout, inner, np.sort(distance, axis=1)[:, :NEAREST])


def power_beyond(distance: Floats, network: Network) -> Floats:
    """The mean power received from all the interferers past a distance, one to a cell."""
    alpha = network.path_loss_exponent
    return 2 * np.pi * network.density * distance ** (2 - alpha) / (alpha - 2)


def best_gain_ratio(
    shape: tuple[int, ...],
    attempts: int,
    network: Network,
    rng: np.random.Generator,
    cells: Ints | None = None,
) -> Floats:
    """The largest h / (I + sigma^2) over the attempts, for independent uploads of this shape.

    Times r^-alpha it is the SINR after selection combining. An upload's interferers stay in place
    over its attempts, while every Rayleigh gain is drawn anew. `cells` picks each upload's row of
    the bank, which is otherwise uniform.
    """
    alpha, bank = network.path_loss_exponent, _bank().interferers
    draws = rng.random((*shape, 1 + attempts * (1 + NEAREST)))
    rows = (draws[..., 0] * len(bank)).astype(int) if cells is None else cells
    distance = bank[rows] / network.density**0.5
    gains = -np.log1p(-draws[..., 1:]).reshape(*shape, attempts, 1 + NEAREST)
    beyond = power_beyond(distance[..., -1:], network)
    interference = (gains[..., 1:] * distance[..., None, :] ** -alpha).sum(axis=-1) + beyond
    return (gains[..., 0] / (interference + network.noise)).max(axis=-1)


def sinr_test(distance: Floats, attempts: int, network: Network, rng: np.random.Generator) -> Bools:
    """Simulate one upload from each distance. True where its best SINR passes the threshold."""
    needed = network.threshold * distance**network.path_loss_exponent
    return best_gain_ratio(distance.shape, attempts, network, rng) > needed


def simulate_success(
    distance: ArrayLike,
    attempts: int = 1,
    network: Network = PAPER_NETWORK,
    *,
    uploads: int = 50_000,
    seed: int = 0,
    in_cell: bool = False,
) -> Floats:
    """The share of simulated uploads from each distance that arrive.

    By default the interferers are those of a typical cell, whatever the device's distance, as the
    success formula assumes. With `in_cell`, the device is a uniform point of the station's own
    cell that turned out to lie at this distance. A far device then implies a large cell, and so
    distant interferers.

    Uploads are drawn from 20,000 fixed cells. With `in_cell` fewer of them count the farther out
    the device is, and distances past 1.5 / sqrt(density) are refused.
    """
    distances = checks.nonnegative("distance", distance)
    attempts, uploads = check_attempts(attempts), checks.whole("uploads", uploads)
    rng = stream(checks.whole("seed", seed, 0), 0, "uploads")
    step = 20_000 // attempts
    if checks.flag("in_cell", in_cell) and distances.size:
        success = _success_in_cell(distances.ravel(), attempts, network, uploads, step, rng)
        return success.reshape(distances.shape)[()]
    parts = [
        best_gain_ratio((min(step, uploads - done),), attempts, network, rng)
        for done in range(0, uploads, step)
    ]
    needed = network.threshold * distances**network.path_loss_exponent
    return 1 - np.searchsorted(np.sort(np.concatenate(parts)), needed, side="right") / uploads


def _success_in_cell(
    r: Floats, attempts: int, network: Network, uploads: int, step: int, rng: np.random.Generator
) -> Floats:
    """Importance sampling: one pool of uploads, weighted for each distance by Bayes' rule."""
    spacing = network.density**-0.5
    if r.max() > _IN_CELL_REACH * spacing:
        raise ValueError(
            f"distance must be at most {_IN_CELL_REACH * spacing:.4g} with in_cell=True and "
            f"density={network.density:g}, got {r.max():g}: too few cells reach that far"
        )
    proposal = _cell_weights(*np.linspace(r.min(), r.max(), 4) / spacing).mean(axis=1)
    cells = rng.choice(len(proposal), uploads, p=proposal)
    parts = np.split(cells, range(step, uploads, step))
    ratio = np.concatenate([best_gain_ratio(c.shape, attempts, network, rng, c) for c in parts])
    success = []
    for some in np.split(r, range(16, len(r), 16)):  # bounds the memory
        weight = _cell_weights(*some / spacing)[cells] / proposal[cells, None]
        if not weight.any(axis=0).all():
            raise ValueError(f"uploads={uploads} is too few: none fell in a cell that large")
        arrived = ratio[:, None] > network.threshold * some**network.path_loss_exponent
        success.append((weight * arrived).sum(axis=0) / weight.sum(axis=0))
    return np.concatenate(success)


@lru_cache(maxsize=4)  # a sweep of attempts or seeds asks for the same distances
def _cell_weights(*r: float) -> Floats:
    """The chance of each cell of the bank, given a uniform device at distance r: (cells, r)."""
    layout, inner, _ = _bank()
    likelihood = (layout.share_inside(np.array(r)) / layout.areas[:, None])[inner]
    return likelihood / likelihood.sum(axis=0)

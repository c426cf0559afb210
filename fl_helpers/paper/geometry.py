"""Where stations and devices are (Section II-A).

Stations form a Poisson point process with the density λ. A station's cell is its Voronoi cell:
the places that are nearer to it than to any other. N devices lie uniformly in each cell, and
device k is the k-th nearest. Training needs only their distances, from `typical_distances`.
"""

from dataclasses import dataclass
from functools import lru_cache

import numpy as np
from scipy.spatial import Voronoi

from fl_helpers import checks
from fl_helpers.checks import Bools, Floats, Ints
from fl_helpers.paper.network import PAPER_NETWORK, Network
from fl_helpers.randomness import stream

# Stations are drawn this many mean spacings past the window. A cell reaches half as far with
# probability about exp(-16 pi), so the edge of the drawing never shapes a cell in the window.
_MARGIN = 8.0


@dataclass(frozen=True, eq=False)
class Layout:
    """The Voronoi cells whose stations fall in a square window: a sample of typical cells.

    Each cell is a fan of triangles around its station. Triangle i belongs to cell `cell[i]`,
    and `corners[i]` holds its two outer corners, relative to the station.
    """

    stations: Floats
    cell: Ints
    corners: Floats
    half_width: float

    @property
    def edges(self) -> Floats:
        """The cells' borders, as segments of shape (segments, 2 ends, 2 coordinates)."""
        return self.corners + self.stations[self.cell, None]

    @property
    def first(self) -> Ints:
        """The index of each cell's first triangle."""
        return np.searchsorted(self.cell, np.arange(len(self.stations)))

    @property
    def areas(self) -> Floats:
        a, b = self.corners[:, 0], self.corners[:, 1]
        return np.add.reduceat(a[:, 0] * b[:, 1] - a[:, 1] * b[:, 0], self.first) / 2

    @property
    def neighbours(self) -> Floats:
        """For each triangle, the station across its border, relative to the cell's own station."""
        a, side = self.corners[:, 0], self.corners[:, 1] - self.corners[:, 0]
        return 2 * (a - side * ((a * side).sum(axis=1) / (side**2).sum(axis=1))[:, None])

    def share_inside(self, radii: Floats) -> Floats:
        """The share of a circle around each station that lies in its cell: (cells, radii)."""
        across = (self.neighbours @ [1, 1j])[:, None]
        start, end = np.angle((self.corners @ [1, 1j]) / across).T[..., None]
        # The circle is past a border within this angle of the direction of the station across it.
        past = np.arccos(abs(across) / np.maximum(2 * radii, abs(across)))
        inside = np.maximum(np.minimum(end, -past) - start, 0)
        inside += np.maximum(end - np.maximum(start, past), 0)
        return np.add.reduceat(inside, self.first) / (2 * np.pi)

    def scatter(self, cells: Ints, devices: int, rng: np.random.Generator) -> Floats:
        """Uniform points in each of `cells`, relative to its station: (cells, devices, 2)."""
        a, b = self.corners[:, 0], self.corners[:, 1]
        area = np.concatenate([[0], np.cumsum(abs(a[:, 0] * b[:, 1] - a[:, 1] * b[:, 0]))])
        first = np.searchsorted(self.cell, cells)[:, None]
        end = np.searchsorted(self.cell, cells, side="right")[:, None]
        pick, outward, along = rng.random((3, len(cells), devices))
        target = area[first] + pick * (area[end] - area[first])
        triangle = np.clip(np.searchsorted(area, target) - 1, first, end - 1)
        on_edge = a[triangle] + along[..., None] * (b - a)[triangle]
        return np.sqrt(outward)[..., None] * on_edge


def draw_layout(cells: float, rng: np.random.Generator, network: Network = PAPER_NETWORK) -> Layout:
    """Draw a cellular network in a window that holds `cells` base stations on average."""
    half = np.sqrt(checks.number("cells", cells, above=0)) / 2
    outer = half + _MARGIN
    points = rng.uniform(-outer, outer, (rng.poisson(4 * outer**2), 2))
    unit = tessellate(points, (abs(points) < half).all(axis=1), half)
    spacing = network.density**-0.5
    return Layout(unit.stations * spacing, unit.cell, unit.corners * spacing, half * spacing)


def tessellate(points: Floats, inside: Bools, half_width: float) -> Layout:
    """The cells of the stations `points[inside]`, which the other points must surround."""
    diagram = Voronoi(points)
    owner = diagram.ridge_points.ravel()
    ends = np.repeat(np.array(diagram.ridge_vertices), 2, axis=0)[inside[owner]]
    owner = owner[inside[owner]]
    corners = diagram.vertices[ends] - points[owner, None]
    # Put the triangles in an order of our own, so that draws do not depend on Qhull's.
    a, b = corners[:, 0], corners[:, 1]
    clockwise = a[:, 0] * b[:, 1] < a[:, 1] * b[:, 0]
    corners[clockwise] = corners[clockwise, ::-1]
    order = np.lexsort((np.arctan2(corners[:, 0, 1], corners[:, 0, 0]), owner))
    cell = (np.cumsum(inside) - 1)[owner[order]]
    return Layout(points[inside], cell, corners[order], half_width)


def random_distances(
    devices: int,
    rng: np.random.Generator,
    network: Network = PAPER_NETWORK,
    cells: int | None = None,
) -> Floats:
    """The devices' distances in a random cell, nearest first. With `cells`, a row for each cell."""
    devices = checks.whole("devices", devices)
    count = 1 if cells is None else checks.whole("cells", cells)
    layout = draw_layout(count + 8 * count**0.5 + 30, rng, network)
    step = max(1, 500_000 // devices)  # bounds the memory
    rows = [
        np.linalg.norm(layout.scatter(part, devices, rng), axis=-1)
        for part in np.split(np.arange(count), range(step, count, step))
    ]
    distances = np.sort(np.concatenate(rows), axis=1)
    return distances[0] if cells is None else distances


def typical_distances(devices: int, network: Network = PAPER_NETWORK) -> Floats:
    """The mean distance of the k-th nearest of `devices` uniform devices in a typical cell.

    The mean is over a fixed sample of 10,000 cells, which is good to about 0.3%. Past 500
    devices it takes fewer cells, down to 100 (about 3%), to stay quick.
    """
    return _unit_distances(checks.whole("devices", devices)) / network.density**0.5


@lru_cache(maxsize=16)
def _unit_distances(devices: int) -> Floats:
    cells = int(np.clip(5_000_000 // devices, 100, 10_000))
    return random_distances(devices, stream(0, 0, "cells"), Network(density=1), cells).mean(axis=0)

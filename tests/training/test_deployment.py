"""A network that stays put, against plain Poisson networks and plain enumeration."""

from itertools import product

import numpy as np
import pytest
from scipy.spatial import KDTree

import fl_helpers as fl
from fl_helpers.training.deployment import deployed_success, draw_other_cells, success_among


def test_drawing_the_network_from_its_distances_gives_back_poisson_networks(rng):
    """Bayes' rule is right if a redrawn network can stand in for the one that held the devices."""
    layout = fl.draw_layout(900, rng, fl.Network(density=1))
    cells = np.flatnonzero((abs(layout.stations) < layout.half_width - 4).all(axis=1))[:250]
    r = np.linalg.norm(layout.scatter(cells, 30, rng), axis=-1)
    ranks = [0, 2, 5, 20]  # the nearest other station, the third nearest, ...
    real = KDTree(layout.stations).query(layout.stations[cells], 22)[0][:, 1:][:, ranks]
    drawn = np.array([np.linalg.norm(draw_other_cells(x, rng).stations[ranks], axis=1) for x in r])
    assert drawn.mean(axis=0) == pytest.approx(real.mean(axis=0), abs=0.07)
    assert drawn.std(axis=0) == pytest.approx(real.std(axis=0), rel=0.2)
    size = r.mean(axis=1)
    for ours, theirs in zip(drawn.T, real.T, strict=True):
        assert np.corrcoef(size, ours)[0, 1] == pytest.approx(
            np.corrcoef(size, theirs)[0, 1], abs=0.15
        )


@pytest.mark.parametrize("farthest", [0.01, 0.9, 2.45])
def test_the_cell_holds_its_farthest_device(farthest, rng):
    circle = farthest * np.exp(2j * np.pi * np.arange(100_000) / 100_000)
    for _ in range(3):
        others = KDTree(draw_other_cells(np.linspace(0, farthest, 20), rng).stations)
        assert others.query(np.stack([circle.real, circle.imag], axis=1))[0].max() > farthest


@pytest.mark.parametrize("devices", [5, 200])  # the second is interpolated
def test_success_is_the_mean_over_every_choice_of_interferers(devices, rng):
    network = fl.Network(noise=1e-6, threshold_db=-5)
    r, interferers = rng.uniform(0, 30, devices), rng.uniform(15, 70, (3, 4))
    z = network.threshold * r[:, None] ** 4
    one = [
        np.exp(-z[:, 0] * 3e-6) / (1 + z / np.array(choice) ** 4).prod(axis=1)
        for choice in product(*interferers)
    ]
    exact = 1 - ((1 - np.array(one)) ** 3).mean(axis=0)
    assert success_among(r, interferers, 2e-6, 3, network, rng) == pytest.approx(exact, abs=0.006)


def test_the_unit_of_length_does_not_matter():
    r = np.array([20.0, 0, 5, 20])
    metres = deployed_success(r, 2, fl.Network(), np.random.default_rng(1))
    in_km = fl.Network(density=1e3, noise=1e8)
    assert deployed_success(r / 1000, 2, in_km, np.random.default_rng(1)) == pytest.approx(metres)
    assert metres[1] == 1 > metres[2] > metres[0] == metres[3]


@pytest.mark.parametrize("r", [[0], [1e-9] * 3, np.linspace(0, 78, 50_000)], ids=len)
@pytest.mark.parametrize("network", [fl.Network(), fl.Network(1e-3, 2.01, 0, 20)])
def test_extreme_cells_give_probabilities(r, network, rng):
    U = deployed_success(r, 64, network, rng)
    assert U[0] == pytest.approx(1)
    assert (np.diff(U) <= 1e-12).all()
    assert 0 <= U.min() <= U.max() <= 1


def test_distances_that_no_cell_holds_are_refused(rng):
    with pytest.raises(ValueError, match=r"distances reach 500.*density=0\.001.*79\.1"):
        deployed_success([10, 500], 2, fl.Network(), rng)

"""Lemma 1, the simulation of (9), and the geometry under both."""

import mpmath
import numpy as np
import pandas as pd
import pytest
from hypothesis import given
from hypothesis import strategies as st
from scipy.spatial import KDTree
from support import DATA

import fl_helpers as fl

REFERENCE = pd.read_csv(DATA / "lemma1.csv")  # 50-digit arithmetic


@pytest.mark.parametrize("row", list(REFERENCE.itertuples()), ids=lambda row: str(row.Index))
def test_lemma1_matches_the_reference(row):
    network = fl.Network(row.density, row.path_loss_exponent, row.noise, row.threshold_db)
    assert fl.success_probability(row.distance, row.attempts, network) == pytest.approx(
        row.success, rel=1e-7, abs=0
    )


@pytest.mark.parametrize(
    ("alpha", "noise", "distance", "attempts"),
    [(2.05, 0, 4, 3), (2.5, 1e-3, 20, 24), (6, 0, 60, 40), (9, 1e-9, 12, 18)],
)
def test_lemma1_matches_high_precision_at_other_exponents(alpha, noise, distance, attempts):
    network = fl.Network(1e-3, alpha, noise, -10)
    with mpmath.workdps(30):
        a, area = mpmath.mpf(alpha), mpmath.pi / 1000
        needed = mpmath.mpf(distance) ** a / 10

        def moment(i):
            def harm(t):  # x = exp(t)
                x = mpmath.exp(t)
                lost = -mpmath.expm1(-i * mpmath.log1p(needed / x**a))
                return lost * -mpmath.expm1(-area * 12 / 5 * x**2) * x**2

            integral = mpmath.quad(harm, [-15, 0, 2, 3, 4, 5, 7, 20, 200, 2000])
            return mpmath.exp(-i * needed * noise - 2 * area * integral)

        exact = sum(
            mpmath.binomial(attempts, i) * (-1) ** (i + 1) * moment(i)
            for i in range(1, attempts + 1)
        )
    assert fl.success_probability(distance, attempts, network) == pytest.approx(
        float(exact), rel=1e-7, abs=0
    )


@pytest.mark.parametrize("attempts", [1, 2, 3])
def test_lemma1_is_close_to_the_simulation(attempts):
    r = fl.typical_distances(100)
    assert abs(fl.success_probability(r, attempts) - fl.simulate_success(r, attempts)).max() < 0.015


def test_simulation_is_exact_when_noise_is_all_that_matters():
    quiet = fl.Network(density=1e-12)
    one = np.exp(-quiet.threshold * quiet.noise * 24.0**4)
    assert fl.simulate_success(24, 3, quiet) == pytest.approx(1 - (1 - one) ** 3, abs=0.007)


@given(
    st.floats(2.01, 8), st.sampled_from([0, 1e-6, 1e-3]), st.floats(0.01, 80), st.integers(1, 63)
)
def test_success_rises_with_attempts_but_no_faster_than_independence(alpha, noise, r, attempts):
    network = fl.Network(path_loss_exponent=alpha, noise=noise)
    one, now, more = (fl.success_probability(r, n, network) for n in (1, attempts, attempts + 1))
    assert (
        now * (1 - 1e-8)
        <= more
        <= -np.expm1((attempts + 1) * np.log1p(-min(one, 1 - 1e-16))) * (1 + 1e-8)
    )
    assert fl.success_probability(1.1 * r, attempts, network) <= now * (1 + 1e-8)


def test_shapes_and_extremes():
    assert isinstance(fl.success_probability(10), float)
    assert fl.success_probability(np.ones((2, 3))).shape == (2, 3)
    assert fl.success_probability([0, 1e-200, 1e200], 64) == pytest.approx([1, 1, 0])


@pytest.mark.parametrize(
    ("call", "named"),
    [
        (lambda: fl.success_probability(10, 65), "attempts .* 1 to 64"),
        (lambda: fl.success_probability(10, 1.5), "attempts"),
        (lambda: fl.success_probability([1, -2]), "distance .* -2 at index 1"),
        (lambda: fl.success_probability(np.nan), "distance"),
        (lambda: fl.Network(path_loss_exponent=2), "path_loss_exponent"),
        (lambda: fl.Network(noise=-1), "noise"),
        (lambda: fl.Network(density=np.nan), "density"),
    ],
)
def test_bad_settings_are_named(call, named):
    with pytest.raises(ValueError, match=named):
        call()


def test_devices_are_uniform_in_their_own_cell(rng):
    layout = fl.draw_layout(200, rng, fl.Network(density=1))
    home = np.linalg.norm(layout.stations, axis=1).argmin()
    tree, origin = KDTree(layout.stations), layout.stations[home]
    ours = layout.scatter(np.array([home]), 50_000, rng)[0]
    assert (tree.query(ours + origin)[1] == home).all()
    box = rng.uniform(-2.5, 2.5, (600_000, 2))  # rejection sampling as the independent method
    theirs = box[tree.query(box + origin)[1] == home]
    assert ours.mean(axis=0) == pytest.approx(theirs.mean(axis=0), abs=0.015)
    assert np.cov(ours.T) == pytest.approx(np.cov(theirs.T), abs=0.01)


def test_typical_distances():
    r = fl.typical_distances(100)
    # In a typical cell the density of distances is close to Rayleigh with 13/10 times the density.
    assert r.mean() == pytest.approx(0.5 / np.sqrt(1.3e-3), rel=0.03)
    assert (np.diff(r) > 0).all()
    assert fl.typical_distances(100, fl.Network(density=4e-3)) == pytest.approx(r / 2)

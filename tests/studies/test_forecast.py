"""The forecast against an exact enumeration, a closed form, and trials."""

from dataclasses import dataclass, replace
from itertools import product

import numpy as np
import pytest

import fl_helpers as fl
from fl_helpers.studies.linearisation import coefficient_moments

P, Q, SUCCESS = np.array([0.5, 0.3, 0.2]), np.array([0.9, 0.7, 0.4]), np.array([0.9, 0.5, 0.7])
TINY = fl.Experiment(
    fl.quadratic_problem(P, 2, condition=3, noise=1, samples=2), blocks=2, success=SUCCESS, rounds=5
)


def schedules(replacement):
    """Every way to give two blocks to three devices, with its probability under Q."""
    if replacement:
        return [([a, b], Q[a] * Q[b] / 4) for a, b in product(range(3), repeat=2)]
    return [([k for k in range(3) if k != out], 1 - Q[out]) for out in range(3)]


def outcomes(replacement, weights):
    """Every round's coefficients by device, and their probabilities."""
    rows, chances = [], []
    for (devices, chance), arrived in product(schedules(replacement), product((0, 1), repeat=2)):
        rows.append(np.bincount(devices, weights[devices] * arrived, 3))
        chances.append(chance * np.where(arrived, SUCCESS[devices], 1 - SUCCESS[devices]).prod())
    return np.array(rows), np.array(chances)


@pytest.mark.parametrize("replacement", [True, False])
def test_it_equals_a_sum_over_everything_that_can_happen(replacement):
    problem, everyone, believed = TINY.dataset, np.arange(3), np.array([0.8, 0.6, 0.5])
    coefficients, chances = outcomes(replacement, np.minimum(P / (Q * believed), 0.9))
    batches = np.array(list(product((0, 1), repeat=6))).reshape(64, 2, 3, 1)
    w, likelihood, exact = np.zeros((1, 2)), np.ones(1), []
    for rate in (0.3, 0.15):
        start = local = w[:, None, None]
        for rows in batches.swapaxes(0, 1):
            local = local - rate * (problem.gradient(local, everyone, rows) + 0.5 * (local - start))
        w = (start + coefficients @ (local - start)).reshape(-1, 2)
        likelihood = np.outer(np.repeat(likelihood, 64) / 64, chances).ravel()
        exact.append(likelihood @ problem.gap(w))
        w, which = np.unique(w, axis=0, return_inverse=True)
        likelihood = np.bincount(which.ravel(), likelihood)
    experiment = replace(
        TINY,
        policy=fl.Scheme(lambda cell: Q, replacement),
        rounds=2,
        local_steps=2,
        batch_size=1,
        learning_rate=0.3,
        proximal=0.5,
        assumed=believed,
        weight_cap=0.9,
    )
    assert fl.forecast_gap(experiment)[1:].to_numpy() == pytest.approx(exact, rel=1e-8)


def test_a_constant_step_settles_where_the_closed_form_says():
    """S = (1 - eta)^2 S + eta^2 V (1 + S): leaving out the last S would be 29% low."""
    problem = fl.Quadratic([0.5, 0.5], [[[-1.0]], [[1.0]]], 1)
    settings = {"blocks": 2, "success": 0.2, "learning_rate": 0.25, "decay": "constant"}
    gaps = fl.forecast_gap(fl.Experiment(problem, rounds=300, **settings))
    V = 2 * 0.5**2 * (1 / 0.2 - 1)
    assert gaps[300] == pytest.approx(0.25 * V / (2 - 0.25 - 0.25 * V) / 2)
    assert (gaps.name, gaps.index.name, list(gaps.index)) == ("gap", "round", list(range(301)))


@pytest.mark.parametrize("blocks", [1, 3, 20])
def test_pairs_without_replacement_match_the_sampler(p, U, rng, blocks):
    """For equal updates without failures the pairs cancel most of the variance."""
    q = fl.allocation("scheme1-optimal", p, U, blocks)
    moments = coefficient_moments(p / q, q, np.ones(100), replacement=False)
    totals = (p / q)[fl.sample_blocks(q, rng, False, 20_000)].sum(axis=1)
    assert moments.own.sum() - moments.shared.sum() ** 2 == pytest.approx(totals.var(), rel=0.06)


@pytest.mark.parametrize(
    ("kind", "settings"),
    [
        ("quadratic", {"policy": "scheme1-variance", "local_steps": 3, "batch_size": 2}),
        ("quadratic", {"policy": "scheme2-uniform", "learning_rate": 0.1, "decay": "constant"}),
        ("logistic", {"policy": "scheme2-optimal", "local_steps": 3, "learning_rate": 1}),
        ("logistic", {"batch_size": 4, "learning_rate": 0.3, "decay": "cosine"}),
    ],
)
@pytest.mark.slow
def test_it_matches_400_trials(kind, settings):
    p = np.arange(1, 13) / 78
    problem = {
        "quadratic": fl.quadratic_problem(p, 12, condition=6, noise=2, seed=21),
        "logistic": fl.logistic_problem(p, 8, penalty=0.1, samples=10, seed=22),
    }[kind]
    experiment = fl.Experiment(problem, blocks=4, rounds=500, eval_every=50, **settings)
    measured = fl.summarise(fl.run(experiment, 400), "gap").set_index("round")["mean"]
    ratio = measured / fl.forecast_gap(experiment)[measured.index]
    assert ratio.to_numpy() == pytest.approx(1, abs=0.15)


def test_without_noise_it_is_the_run_itself():
    problem = fl.logistic_problem(P, penalty=0.02)
    experiment = fl.Experiment(
        problem, centralised=True, rounds=40, eval_every=1, learning_rate=lambda i: i % 3 / 2
    )
    assert fl.forecast_gap(experiment).to_numpy() == pytest.approx(
        fl.run(experiment, 1)["gap"], rel=0.03
    )


def take_turns(cell, rng):
    return (2 * cell.round + np.arange(2)) % 3, np.full(3, 2 / 3)


@pytest.mark.parametrize(
    "change",
    [
        {"dataset": "mnist"},
        {"policy": take_turns},
        {"policy": fl.Scheme(lambda cell: np.roll(Q, cell.round // 4), True)},
        {"policy": fl.Scheme(lambda cell: fl.allocate(cell.age, 2), True)},
        {"aggregation": "received-mean"},
        {"channel": "simulated"},
        {"channel": fl.Bursty(0.5)},
        {"channel": np.ones((5, 3))},
        {"assumed": "learnt"},
        {"assumed": "current"},
        {"server": fl.Momentum(0.9)},
    ],
)
def test_what_it_does_not_cover_is_named(change):
    with pytest.raises(ValueError, match=f"does not cover {next(iter(change))}="):
        fl.forecast_gap(replace(TINY, **change))


def test_a_setting_that_it_has_never_met_is_refused():
    @dataclass(frozen=True, eq=False)
    class Later(fl.Experiment):
        bits: int = 32

    assert fl.forecast_gap(Later(**vars(TINY))).equals(fl.forecast_gap(TINY))
    with pytest.raises(ValueError, match="does not cover bits=8"):
        fl.forecast_gap(Later(**vars(TINY), bits=8))


@pytest.mark.parametrize("problem", [TINY.dataset, fl.logistic_problem(P)])
def test_divergence_warns_and_is_infinite(problem):
    with pytest.warns(fl.DivergenceWarning, match="learning_rate"):
        gaps = fl.forecast_gap(replace(TINY, dataset=problem, learning_rate=1e9, local_steps=50))
    assert np.isinf(gaps[5])


@pytest.mark.filterwarnings("error")
def test_it_warns_when_the_logistic_loss_is_no_parabola():
    problem = fl.logistic_problem(np.full(30, 1 / 30))
    experiment = fl.Experiment(problem, rounds=20, local_steps=5, batch_size=1, decay="constant")
    fl.forecast_gap(replace(experiment, learning_rate=0.1))
    with pytest.warns(UserWarning, match="rough"):
        fl.forecast_gap(replace(experiment, learning_rate=1))


@pytest.mark.parametrize(("rate", "seed"), [(6, 0), (7, 0), (7, 1)])
def test_a_run_that_never_settles_is_not_forecast_to_converge(rate, seed):
    problem = fl.logistic_problem(np.full(8, 1 / 8), 4, seed=seed)
    wild = fl.Experiment(
        problem, centralised=True, learning_rate=rate, decay="constant", rounds=40, eval_every=1
    )
    with pytest.warns(UserWarning, match="Lower learning_rate"):
        gaps = fl.forecast_gap(wild)
    assert gaps[20:].to_numpy() == pytest.approx(fl.run(wild, 1)["gap"][20:], rel=0.05)

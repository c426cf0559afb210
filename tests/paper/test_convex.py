"""The bounds, the problems' constants, and what training does on them."""

from dataclasses import replace

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from scipy.optimize import approx_fprime

import fl_helpers as fl


@pytest.fixture(params=["quadratic", "logistic"])
def problem(request, p):
    return (
        fl.quadratic_problem(p, condition=4, noise=1)
        if request.param == "quadratic"
        else fl.logistic_problem(p)
    )


def final_gap(problem, trials=40, **settings):
    return (
        fl.final(fl.run(fl.Experiment(problem, **{"rounds": 2000} | settings), trials), "gap")
        .iloc[:, 0]
        .mean()
    )


def test_bounds_by_hand():
    c = fl.Constants(mu=2, L=4, gradient_noise=3, G=5, heterogeneity=0.5, start_distance=2)
    C = 3 + 6 * 4 * 0.5 + 8 * 2**2 * 25 + 4 * 3**2 * 25 * 1.5  # E = 3, B = 1.5, gamma = 16
    assert fl.theorem1_bound(c, 1.5, 3, 10) == pytest.approx(2 / 46 * (C + 16 * 4))
    assert fl.corollary1_bound(c, 1.5, 3, 10) == pytest.approx(2 / 30 * (C + 16 * 4))
    assert fl.appendix_c_bound(c, 3, 10) == pytest.approx((C - 450) / 46)
    assert fl.appendix_c_bound(replace(c, start_distance=100), 3, 10) == pytest.approx(16e4 / 46)


@given(st.floats(1, 5), st.floats(0.05, 3), st.floats(0, 30), st.floats(0, 20), st.floats(0, 5))
def test_best_local_steps_matches_a_search(L, G, heterogeneity, start, B):
    c = fl.Constants(1, L, 0.1, G, heterogeneity, start)
    least = min(fl.corollary1_bound(c, B, E, 1) for E in range(1, 400))
    assert fl.corollary1_bound(c, B, fl.best_local_steps(c, B), 1) == pytest.approx(least)


def test_the_constants_are_true(problem, rng):
    radius, everyone = 3, np.arange(100)
    c, samples = problem.constants(radius), problem.points.shape[1]
    assert abs(problem.p @ problem.gradient(problem.optimum, everyone)).max() < 1e-7
    assert abs(problem.gradient(problem.local_optima, everyone)).max() < 1e-6
    assert c.heterogeneity > 0
    for _ in range(20):
        a, b = (
            problem.optimum + radius * d / np.linalg.norm(d)
            for d in rng.standard_normal((2, len(problem.optimum)))
        )
        full = problem.gradient(a, everyone)
        assert full == pytest.approx(approx_fprime(a, problem.local_losses), abs=1e-4)
        curvature = (
            2
            * (problem.local_losses(b) - problem.local_losses(a) - full @ (b - a))
            / ((b - a) ** 2).sum()
        )
        assert c.mu <= curvature.min() <= curvature.max() <= c.L
        single = np.array(
            [problem.gradient(a, everyone, np.full((100, 1), i)) for i in range(samples)]
        )
        assert single.mean(axis=0) == pytest.approx(full)
        assert (
            ((single - full) ** 2).sum(axis=2).mean(axis=0) <= problem.sample_variance + 1e-9
        ).all()
        assert (single**2).sum(axis=2).mean(axis=0).max() <= c.G**2


@pytest.mark.parametrize(("policy", "steps"), [("scheme1", 1), ("scheme2-optimal", 3)])
def test_the_gap_is_under_theorem1_and_falls_as_one_over_t(problem, policy, steps, U):
    runs = fl.run(
        fl.Experiment(problem, policy=policy, rounds=2000, local_steps=steps, batch_size=1), 60
    )
    gap = fl.summarise(runs, "gap")
    B = fl.variance_factor(
        problem.p, fl.allocation(policy, problem.p, U, 20), U, policy != "scheme1"
    )
    assert runs["radius"].max() <= problem.natural_radius
    assert (
        gap["high"]
        < fl.theorem1_bound(problem.constants(problem.natural_radius), B, steps, gap["round"])
    ).all()
    late = gap[gap["round"] >= 100]
    assert np.polyfit(np.log(late["round"]), np.log(late["mean"]), 1)[0] == pytest.approx(
        -1, abs=0.2
    )


def test_received_mean_converges_to_the_optimum_of_17(p, U):
    problem = fl.quadratic_problem(p)
    runs = fl.run(
        fl.Experiment(
            problem, policy="scheme2-proportional", aggregation="received-mean", rounds=2000
        ),
        40,
    )
    w = runs[runs["round"] == 2000].filter(regex=r"^w\d").mean().to_numpy()
    wrong = (p * U) @ problem.centres / (p @ U)
    assert np.linalg.norm(w - wrong) < 0.05 * np.linalg.norm(problem.optimum - wrong)


def test_the_benchmark_is_gradient_descent(problem):
    runs = fl.run(fl.Experiment(problem, centralised=True, rounds=5, learning_rate=0.2), 1)
    w = np.zeros_like(problem.optimum)
    for i in range(5):
        w = w - 0.2 / (1 + i) * approx_fprime(w, problem.loss)
    assert runs.filter(regex=r"^w\d").iloc[-1].to_numpy() == pytest.approx(w, abs=1e-6)


def test_least_variance_beats_the_papers_best_policy(p):
    problem = fl.quadratic_problem(p)
    assert final_gap(problem, 60, policy="scheme2-optimal") > 2.5 * final_gap(
        problem, 60, policy="scheme1-variance"
    )


def test_a_wrong_belief_stalls_where_predicted_and_learning_does_not(p, U):
    problem, wrong = fl.quadratic_problem(p), fl.Network(path_loss_exponent=3)
    believed = fl.success_probability(fl.typical_distances(100), 2, wrong)
    floor = problem.gap(problem.minimiser(p * U / believed))
    assert final_gap(problem, policy="scheme1-variance", assumed=wrong) == pytest.approx(
        floor, rel=0.1
    )
    assert final_gap(problem, 10, policy="scheme2-proportional", assumed="learnt") < floor / 8


def test_a_cap_stalls_where_predicted(p, U):
    problem = fl.quadratic_problem(p)
    floor = problem.gap(problem.minimiser(p * np.minimum(1, 0.06 * 20 * U)))
    assert final_gap(problem, policy="scheme2-proportional", weight_cap=0.06) == pytest.approx(
        floor, rel=0.15
    )


def test_the_simulated_channel_ignores_the_coin_and_follows_the_radio():
    from fl_helpers.experiments.setup import prepare

    r = [10, 20, 25]
    problem = fl.quadratic_problem(np.full(3, 1 / 3))
    radio = prepare(fl.Experiment(problem, blocks=3, distances=r, channel="simulated")).radio
    heard = np.zeros(3)
    for devices, coefficients, _ in replace(radio, success=np.zeros(3)).plan(20_000, 0, 0):
        np.add.at(heard, devices[coefficients > 0], 1 / 20_000)
    assert heard == pytest.approx(fl.success_probability(r, 2), abs=0.015)


def test_a_trial_does_not_depend_on_its_neighbours_or_on_the_rounds(problem):
    experiment = fl.Experiment(problem, rounds=300, local_steps=2, batch_size=3, eval_every=10)
    many, alone = fl.run(experiment, 5), fl.run(replace(experiment, rounds=50), 1)
    assert (many["loss"][: len(alone)] == alone["loss"]).all()
    assert fl.final(many).nunique().item() == 5

"""Users' functions that meet a diverged model or an empty round, and first tries at the radio."""

from dataclasses import replace

import numpy as np
import pytest
import torch
from support import small

import fl_helpers as fl

BOWLS = fl.quadratic_problem(np.full(6, 1 / 6))
SEEN = {}


def trials(experiment, count=1, **options):
    return fl.run(experiment, count, jobs=1, store=None, **options)


def strict(values):
    """As the routines of SciPy and scikit-learn do."""
    return np.asarray_chkfinite(values)


def by_gradient_norm(cell, rng):
    chance = np.array([np.linalg.norm(cell.gradient(k)) for k in range(len(cell.p))]) + 1e-9
    chance = chance.astype(float) / chance.sum(dtype=float)
    return rng.choice(len(chance), cell.blocks, p=chance), chance * cell.blocks


def by_loss(cell, q, devices, arrived):
    losses = np.array([cell.loss(k) for k in devices])
    return 1.0, arrived * losses / losses.sum()


def strict_client(w, device):
    for step in device.step_sizes:
        w = w - step * device.gradient(w)
    return strict(w)


def noting(w, uploads):
    SEEN["norm"] = float(np.linalg.norm(uploads.total))
    return w + uploads.total


FRAGILE = {
    "policy": {"policy": by_gradient_norm},
    "rule": {"aggregation": by_loss},
    "client": {"client": strict_client},
    "server": {"server": lambda w, uploads: w + strict(uploads.total)},
    "cost": {"server": noting, "cost": lambda traffic: SEEN},
}


@pytest.mark.parametrize("step", [1e3, 1e30])
@pytest.mark.parametrize("dataset", [None, BOWLS], ids=["network", "convex"])
@pytest.mark.parametrize("role", FRAGILE)
def test_a_function_that_fails_on_a_diverged_model_ends_its_trial(role, dataset, step):
    settings = {"learning_rate": step, "decay": "constant", "local_steps": 3, "eval_every": 30}
    with pytest.warns(fl.DivergenceWarning, match="diverged"):
        curves = trials(small(dataset, rounds=60, **settings, **FRAGILE[role]))
    assert curves["loss"].isna().tolist() == [False, True, True]


@pytest.mark.parametrize(
    "own",
    [
        {"metrics": {"top": lambda outputs, targets: strict(outputs).max()}},
        {"criterion": lambda z, y: -torch.distributions.Categorical(logits=z).log_prob(y).mean()},
        {"client": strict_client},
    ],
)
def test_a_diverged_trial_has_no_results_by_device(own):
    with pytest.warns(fl.DivergenceWarning):
        rows = trials(small(learning_rate=1e9, local_steps=3, **own), by_device=True)
    assert rows["diverged"].all()
    assert rows["accuracy"].isna().all()


def test_compare_rules_such_a_step_out():
    base = small(BOWLS, rounds=300, local_steps=3, decay="constant", policy=by_gradient_norm)
    method = {"mine": lambda step: replace(base, learning_rate=step)}
    result = fl.compare(method, 2, trials=2, tuning_trials=1, jobs=1, store=None)
    assert not result.curves["diverged"].any()


def test_a_history_names_the_divergence():
    e = small(BOWLS, rounds=60, learning_rate=1e9, policy=by_gradient_norm)
    with pytest.raises(ValueError, match=r"diverged.*smaller learning_rate"):
        fl.history(e)


@pytest.mark.parametrize("dataset", [None, BOWLS], ids=["network", "convex"])
def test_a_real_bug_still_raises(dataset):
    def late(w, device):
        return strict(w * np.nan if device.cell.round == 3 else w)

    def misspelt(w, uploads):
        return w + (uploads.total if np.isfinite(uploads.total).all() else uploads.totl)

    with pytest.raises(ValueError, match="infs or NaNs"):
        trials(small(dataset, client=late))
    with pytest.raises(ValueError, match="must be a finite number"):
        trials(small(dataset, server=noting, cost=lambda traffic: {"x": np.nan}))
    with pytest.raises(AttributeError, match="totl"):
        trials(small(dataset, server=misspelt, learning_rate=1e200, local_steps=3))


@pytest.mark.filterwarnings("ignore::fl_helpers.DivergenceWarning")
def test_joules_after_divergence_are_right_or_nan():
    def one_block(cell, rng):
        return rng.choice(8, 1), np.full(8, 1 / 8)

    e = small(rounds=30, local_steps=3, learning_rate=1e3, decay="constant", cost=fl.Airtime())
    for policy, blocks in [(one_block, 1), ("scheme1", 4)]:
        curves = trials(replace(e, policy=policy))
        known = curves.dropna(subset="joules")
        assert curves["diverged"].all()
        assert len(known) >= curves["loss"].count()
        np.testing.assert_allclose(known["joules"], 0.2 * blocks * known["seconds"])


@pytest.mark.filterwarnings("error")
def test_a_random_cost_differs_between_rounds_and_trials_wherever_it_runs():
    def delay(traffic):
        return {"a": traffic.rng.random(), "b": traffic._replace(attempts=1).rng.random()}

    after, beside = (
        trials(small(BOWLS, cost=delay, eval_every=1, server=server), 2)[["a", "b"]]
        for server in (None, noting)
    )
    assert after.equals(beside)
    draws = np.diff(after.to_numpy().reshape(2, 7, 2), axis=1)
    assert len(np.unique(draws.round(9))) == draws.size


@pytest.mark.parametrize("server", [None, noting], ids=["after training", "with the trial"])
def test_a_cost_that_holds_a_generator_is_warned_of(server):
    rng = np.random.default_rng(0)
    with pytest.warns(UserWarning, match=r"generator of its own.*traffic\.rng"):
        trials(small(BOWLS, server=server, cost=lambda _: {"seconds": rng.random()}), 2)


def test_traffic_is_still_a_tuple_of_seven():
    values = fl.Cell(np.ones(1), np.ones(1), 1), np.zeros(1, int), np.ones(1, bool), 9, 2, 1, None
    traffic = fl.Traffic(*values)
    assert tuple(traffic) == values
    assert 0 <= traffic.rng.random() < 1


@pytest.mark.filterwarnings("ignore::RuntimeWarning")
@pytest.mark.parametrize("dataset", [None, BOWLS], ids=["network", "convex"])
@pytest.mark.parametrize("statistic", [np.median, np.mean, np.max])
def test_a_server_that_fails_on_an_empty_round_is_told_so(statistic, dataset):
    def server(w, uploads):
        return w + statistic(uploads.updates, axis=0)

    def cured(w, uploads):
        if not len(uploads.devices):
            return w
        return server(w, uploads)

    with pytest.raises(ValueError, match=r"Nobody was heard.*if not len\(uploads.devices\)"):
        trials(small(dataset, server=server, success=0.1))
    assert not trials(small(dataset, server=cured, success=0.1))["diverged"].any()


def test_a_rule_that_fails_on_an_empty_round_is_told_so():
    with pytest.raises(ValueError, match="Nobody was heard"):
        trials(small(BOWLS, success=0.1, aggregation=lambda c, q, d, a: (1, a / a.sum())))


def test_errors_about_the_radio_name_a_cure_that_works():
    metres = small(BOWLS, distances=[50, 100, 200, 300, 400, 500])
    budget = {"transmit_dbm": 23, "bandwidth_hz": 180e3, "noise_figure_db": 5, "loss_db": 40}
    link = fl.Network.from_link_budget(stations_per_km2=1, reference_m=1, **budget)
    for mistake in (lambda: trials(metres), lambda: fl.Network(noise=-174)):
        with pytest.raises(ValueError, match="from_link_budget"):
            mistake()
    with pytest.raises(ValueError, match=r"single cell.*1e-12"):
        fl.Network(density=0)
    for network in (link, replace(link, density=1e-12)):
        gap = trials(replace(metres, network=network))["gap"]
        assert gap.iloc[-1] < gap.iloc[0]

    e = small(BOWLS, policy=lambda cell, rng: (np.arange(4), np.repeat([1.0, 0], [4, 2])))
    with pytest.raises(ValueError, match="aggregation='fedavg'"):
        trials(e)
    assert not trials(replace(e, aggregation="fedavg"))["diverged"].any()

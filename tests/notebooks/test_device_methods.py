"""The methods that notebook 13 writes in its cells, against their definitions."""

import math
from dataclasses import replace
from types import SimpleNamespace

import numpy as np
import pytest
from notebook_runner import cells
from scipy.stats import hypergeom

import fl_helpers as fl

pytestmark = pytest.mark.slow

P = np.array([0.5, 0.3, 0.2])
BOWLS = fl.quadratic_problem(P, 4, condition=3)
CURVATURES, CENTRES = BOWLS.scales, BOWLS.centres
HEARD = np.array([[1, 0, 0], [0, 0, 0], [1, 1, 0], [0, 0, 0], [0, 0, 1], [1, 1, 1], [1, 0, 1]])
WEIGHTS = HEARD * P / HEARD.mean(axis=0)  # of reweighted averaging, rounds by devices
STEP = 0.1
TRACED = fl.Experiment(
    BOWLS, blocks=3, rounds=len(HEARD), channel=HEARD, decay="constant", learning_rate=STEP
)
NETWORK = fl.Network()


@pytest.fixture(scope="module")
def notebook():
    namespace = {"__name__": "__main__", "np": np, "fl": fl, "math": math, "replace": replace}
    for cell in cells("13_device_methods", "code"):
        if cell.id.endswith("-code"):
            exec(cell.source, namespace)
    return SimpleNamespace(**namespace)


def last_model(experiment=TRACED, **settings):
    curves = fl.run(replace(experiment, **settings), 1, jobs=1, store=None)
    return curves.iloc[-1][["w0", "w1", "w2", "w3"]].to_numpy(float)


def descent(w, steps, curvatures=CURVATURES, centres=CENTRES):
    """Each device's update after these many gradient steps on a bowl, in closed form."""
    return (1 - (1 - STEP * curvatures) ** steps) * (centres - w)


def test_sgd_descends_each_devices_own_loss(notebook):
    w = np.zeros(4)
    for weights in WEIGHTS:
        w = w + weights @ descent(w, 3)
    assert last_model(local_steps=3, client=notebook.sgd) == pytest.approx(w)


def test_fedprox_descends_the_loss_plus_the_proximal_term(notebook):
    """The sum of the two is another bowl, steeper by mu and centred nearer to w."""
    w, mu = np.zeros(4), 2
    for weights in WEIGHTS:
        centres = (CURVATURES * CENTRES + mu * w) / (CURVATURES + mu)
        w = w + weights @ descent(w, 3, CURVATURES + mu, centres)
    assert last_model(local_steps=3, client=notebook.fedprox(mu)) == pytest.approx(w)


def test_scaffold_corrects_by_the_mean_of_each_devices_last_gradients(notebook):
    w, estimates = np.zeros(4), np.zeros((3, 4))
    for weights in WEIGHTS:
        v, seen = np.tile(w, (3, 1)), []
        for _ in range(3):
            seen.append(CURVATURES * (v - CENTRES))
            v = v - STEP * (seen[-1] - estimates + P @ estimates)
        estimates[weights > 0] = np.mean(seen, axis=0)[weights > 0]
        w = w + weights @ (v - w)
    method = notebook.Scaffold()
    assert last_model(local_steps=3, client=method.client, server=method.server) == pytest.approx(w)


@pytest.mark.parametrize("name", ["unequal", "fednova"])
def test_fednova_averages_updates_per_step(notebook, name):
    w, steps = np.zeros(4), np.array([[10], [9], [8]])
    scale = 9.3 / steps if name == "fednova" else 1  # 9.3 = 0.5 * 10 + 0.3 * 9 + 0.2 * 8
    for weights in WEIGHTS:
        w = w + weights @ (scale * descent(w, steps))
    assert last_model(client=getattr(notebook, name)) == pytest.approx(w)


def chosen_shares(notebook, p, blocks, draws=2000):
    """How often Power-of-Choice takes each device, when device k has the loss k."""
    cell, rng = SimpleNamespace(p=p, blocks=blocks, loss=float), np.random.default_rng(0)
    chosen = np.array([notebook.power_of_choice(cell, rng)[0] for _ in range(draws)])
    assert chosen.shape == (draws, blocks)
    return np.bincount(chosen.ravel(), minlength=len(p)) / draws


def test_power_of_choice_takes_the_highest_losses_among_twice_as_many_candidates(notebook):
    """Device k must be among the 4 candidates, with at most one of the 7 - k higher losses."""
    expected = 4 / 8 * hypergeom.cdf(1, 7, 7 - np.arange(8), 3)
    assert chosen_shares(notebook, np.full(8, 1 / 8), 2) == pytest.approx(expected, abs=0.04)


def test_power_of_choice_draws_candidates_by_data_share(notebook):
    """Device 2 wins unless the candidates are 0 and 1, drawn in either order."""
    without = P[0] * P[1] / (1 - P[0]) + P[1] * P[0] / (1 - P[1])
    assert chosen_shares(notebook, P, 1) == pytest.approx([0, without, 1 - without], abs=0.04)


@pytest.mark.parametrize("feedback", [False, True])
def test_top_k_sends_the_largest_entries_and_may_keep_the_rest(notebook, feedback):
    w, left_out = np.zeros(4), np.zeros((3, 4))
    for weights in WEIGHTS:
        wanted = descent(w, 1) + left_out
        sent = wanted * (abs(wanted) > np.median(abs(wanted), axis=1, keepdims=True))
        if feedback:
            left_out[weights > 0] = (wanted - sent)[weights > 0]
        w = w + weights @ sent
    assert last_model(client=notebook.top_k(2, feedback)) == pytest.approx(w)


@pytest.mark.parametrize(("size", "index_bits"), [(256, 8), (257, 9), (25_450, 15)])
def test_top_k_pays_for_its_indices(notebook, size, index_bits):
    assert notebook.top_k_bits(3, size) == 3 * 32 + 3 * index_bits


def test_quantising_rounds_to_a_neighbour_without_bias(notebook):
    values = np.array([-1, -0.75, 0.5, 1.1, 2])  # two bits give -1, 0, 1 and 2
    rounded = notebook.quantise(np.tile(values, (4000, 1)), 2, np.random.default_rng(0))
    assert ((rounded == np.floor(values)) | (rounded == np.ceil(values))).all()
    assert rounded.mean(axis=0) == pytest.approx(values, abs=0.03)


def test_quantising_leaves_equal_values_alone(notebook):
    assert notebook.quantise(np.ones(3), 1, np.random.default_rng(0)).tolist() == [1, 1, 1]


@pytest.mark.parametrize("bits", [1, 4, 32])
def test_every_quantised_upload_takes_an_eighth_of_the_papers_airtime(notebook, bits, monkeypatch):
    monkeypatch.setattr(fl, "success_probability", lambda distances, attempts, network: network)
    used = notebook.success_with(bits, [10], 2, NETWORK, 1000)
    seconds = fl.Airtime(bits=bits * 1000 + 4 * 2 * 32).upload_s(1000, used)
    assert seconds == pytest.approx(fl.Airtime().upload_s(1000, NETWORK) / 8)
    assert replace(used, threshold_db=NETWORK.threshold_db) == NETWORK


@pytest.mark.filterwarnings("ignore:1 of 3 devices are all but unreachable")
def test_each_device_sends_the_most_bits_that_meet_the_target(notebook):
    radio = {"attempts": 2, "network": NETWORK, "size": 10_000}
    distances, bits = [2, 20, 60], [8, 2, 1]
    success = {b: notebook.success_with(b, distances, **radio) for b in (1, 2, 8)}
    assert success[8][0] > success[2][1] > 0.5 > max(success[8][1], success[1][2])

    plan = notebook.BitsByLink([8, 1, 2], 0.5, **radio)
    log = fl.history(fl.Experiment(BOWLS, blocks=3, distances=distances, policy=plan.policy))
    expected = [success[b][k] for k, b in enumerate(bits)]
    assert log["success"].to_numpy() == pytest.approx(np.take(expected, log["device"]))

    rng, gradient = np.random.default_rng(0), np.append(np.linspace(0, 1, 5000), [3, 7])
    plan.policy(fl.Cell.checked(P, [1, 1, 1], 3, distances), rng)
    for k, b in enumerate(bits):
        device = SimpleNamespace(index=k, step_sizes=[1], rng=rng, gradient=lambda _: gradient)
        device.layers = lambda v: [v[:-2], v[-2:]]
        sent = plan.client(np.ones(len(gradient)), device) - 1
        assert len(np.unique(sent[:-2])) == 2**b
        assert sent[-2:] == pytest.approx([-3, -7])  # each layer has a range of its own

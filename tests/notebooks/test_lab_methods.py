"""The methods that notebook 10 writes in its cells, against their definitions."""

from dataclasses import replace

import numpy as np
import pytest
from notebook_runner import cells

import fl_helpers as fl

pytestmark = pytest.mark.slow

P = np.array([0.5, 0.3, 0.2])
PROBLEM = fl.quadratic_problem(P, 4)
CENTRES = PROBLEM.local_optima
HEARD = np.array([[1, 0, 0], [0, 0, 0], [1, 1, 0], [0, 0, 0], [0, 0, 1], [1, 1, 1], [1, 0, 1]])
STEP = 0.3
TRACED = fl.Experiment(
    PROBLEM, blocks=3, rounds=len(HEARD), channel=HEARD, decay="constant", learning_rate=STEP
)


@pytest.fixture(scope="module")
def lab():
    namespace = {"__name__": "__main__", "np": np, "fl": fl}
    for cell in cells("10_research_lab", "code"):
        if cell.id in ("silent-code", "policy-more"):
            exec(cell.source, namespace)
    return namespace


def last_model(experiment):
    return fl.run(experiment, 1).iloc[-1][["w0", "w1", "w2", "w3"]].to_numpy(float)


def test_mifa_steps_by_every_devices_latest_gradient(lab):
    w, gradients = np.zeros(4), np.zeros((3, 4))
    for index, heard in enumerate(HEARD.astype(bool)):
        gradients[heard] = w - CENTRES[heard]
        w = w - STEP / (1 + index) * P @ gradients
    assert last_model(replace(TRACED, decay="inverse", server=lab["MIFA"]())) == pytest.approx(w)


def test_fedau_weighs_by_the_mean_of_earlier_gaps_cut_off(lab):
    log = fl.history(replace(TRACED, aggregation=lab["FedAU"](3, cutoff=3)))
    weights = log.pivot(index="round", columns="device", values="coefficient").to_numpy() / P
    assert weights[:, 0] == pytest.approx([1, 0, 1, 0, 0, 1.5, 2])  # gaps 1, 2, 3
    assert weights[:, 1] == pytest.approx([0, 0, 1, 0, 0, 3, 0])  # a gap of 3
    assert weights[:, 2] == pytest.approx([0, 0, 0, 0, 3, 2.5, 2])  # 3 (cut off), 2, 1


def test_fading_keeps_the_mean_success(lab):
    cell, rng = fl.Cell.checked(P, [1, 0.6, 0.2], 1), np.random.default_rng(0)
    draws = [lab["Fading"]().channel(cell, rng) for _ in range(5000)]
    assert np.mean(draws, axis=0) == pytest.approx(cell.U, abs=4 * 0.5 / 5000**0.5)


def test_sampling_by_norm_follows_the_norms_that_its_server_heard(lab):
    method, U = lab["ByNorm"](3), np.array([1, 0.8, 0.5])
    settings = {"policy": method.policy, "server": method.server, "learning_rate": 1e-9}
    log = fl.history(fl.Experiment(PROBLEM, blocks=1, rounds=200, success=U, **settings))
    norms = np.linalg.norm(CENTRES, axis=1)  # w stays at 0
    scores = P * (norms + norms.mean() / 10) / np.sqrt(U)
    assert log.groupby("device")["q"].last().to_numpy() == pytest.approx(scores / scores.sum())

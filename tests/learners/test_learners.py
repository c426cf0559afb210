"""The tuned learner against autograd, and the model that a trial ends with."""

from dataclasses import replace
from functools import partial

import numpy as np
import pytest
import torch
from support import blobs, plain_learner, small
from torch import nn
from torch.nn.functional import cross_entropy
from torch.nn.utils import parameters_to_vector

import fl_helpers as fl
from fl_helpers.experiments.setup import prepare
from fl_helpers.experiments.trial import make_learner
from fl_helpers.learners.batched import BatchedLearner
from fl_helpers.learners.mlp import MLPLearner


def weights(experiment, trial=0):
    return parameters_to_vector(fl.trained_model(experiment, trial).parameters()).detach()


def assert_equals_oracle(experiment):
    assert isinstance(make_learner(prepare(experiment), 0), MLPLearner)
    model = partial(fl.paper_mlp, hidden=experiment.hidden)
    oracle = replace(experiment, model=model, hidden=fl.Experiment.hidden)
    with plain_learner():
        expected = weights(oracle)
    torch.testing.assert_close(weights(experiment), expected, atol=3e-6, rtol=0)
    if experiment.local_steps == 1 and not experiment.local_epochs:
        assert isinstance(make_learner(prepare(oracle), 0), BatchedLearner)
        torch.testing.assert_close(weights(oracle), expected, atol=3e-6, rtol=0)


@pytest.mark.parametrize("zeros", [0, 0.85], ids=["dense", "sparse"])
@pytest.mark.parametrize("rule", fl.RULES)
@pytest.mark.parametrize(
    ("steps", "batch"), [(1, 8), (3, 8), (4, 50), (1, "full"), (2, 1), (1, 900)]
)
def test_every_tuned_path_equals_autograd(zeros, rule, steps, batch):
    settings = {
        "policy": "scheme2-optimal",
        "success": np.linspace(0.6, 0.2, 8),
        "penalty": 0.1,
        "learning_rate": 0.3,
    }
    assert_equals_oracle(
        small(blobs(30, zeros), aggregation=rule, local_steps=steps, batch_size=batch, **settings)
    )


@pytest.mark.parametrize("hidden", [(), (5,), (120, 7, 110)])
@pytest.mark.parametrize("steps", [2, 30])
def test_any_depth_equals_autograd(hidden, steps):
    assert_equals_oracle(small(blobs(30, 0.85), hidden=hidden, local_steps=steps, rounds=2))


def clustered():
    """Each device's samples lie close together, so many hidden units are zero for all of them."""
    data = blobs()
    centres = 4 * np.random.default_rng(2).standard_normal((8, data.x.shape[1]))
    return fl.make_dataset(0.3 * data.x + centres[data.owner], data.y, data.owner)


def mean_update(w, uploads):
    return w + uploads.updates.sum(axis=0) / 4


@pytest.mark.parametrize(
    "settings",
    [
        {"local_steps": 12},
        {"local_steps": 12, "proximal": 0.5},
        {"local_steps": 12, "server": mean_update},
        {"local_steps": 12, "hidden": (40, 30, 20)},
        {"local_epochs": 2},
    ],
    ids=["steps", "proximal", "each update", "three layers", "epochs"],
)
def test_leaving_out_units_that_stay_zero_equals_autograd(settings):
    shared = {"hidden": (40, 30), "penalty": 0.1, "learning_rate": 0.05, "rounds": 3}
    experiment = small(clustered(), **shared | settings)
    learner = make_learner(prepare(experiment), 0)
    second_layer = learner._weights_in_use(learner.task.batches(0, 0, 12))[1]
    assert second_layer.mean() < 0.8
    assert_equals_oracle(experiment)


@pytest.mark.parametrize(("dataset", "steps"), [("mnist", 1), ("mnist", 2), ("synthetic", 8)])
def test_the_papers_network_equals_autograd(dataset, steps):
    assert_equals_oracle(
        fl.Experiment(dataset, rounds=1, local_steps=steps, learning_rate=0.05, eval_samples=10)
    )


def test_full_participation_with_full_batches_is_the_benchmark():
    data = blobs(samples=3000)
    everyone = small(data, blocks=8, success=1, batch_size="full", learning_rate=1, penalty=0.01)
    model = make_learner(prepare(everyone), 0).module()
    optimiser = torch.optim.SGD(model.parameters(), weight_decay=0.01)
    for i in range(everyone.rounds):
        optimiser.param_groups[0]["lr"] = 1 / (1 + i)
        optimiser.zero_grad()
        cross_entropy(model(torch.tensor(data.x)), torch.tensor(data.y)).backward()
        optimiser.step()
    for experiment in (everyone, small(data, centralised=True, batch_size=None, penalty=0.01)):
        torch.testing.assert_close(
            weights(experiment), parameters_to_vector(model.parameters()), atol=2e-6, rtol=0
        )


@pytest.mark.parametrize("model", [None, fl.paper_mlp])
def test_the_exported_model_gives_the_reported_numbers(model, tmp_path):
    data = blobs(30, 0.85)
    experiment = small(data, model=model, hidden=(300, 300), penalty=0.01)
    fl.trained_model(experiment, 1, save_to=tmp_path / "model.pt")
    loaded = fl.paper_mlp((30,), 3)
    loaded.load_state_dict(torch.load(tmp_path / "model.pt", weights_only=True))
    with torch.no_grad():
        logits = loaded(torch.tensor(data.x))
        losses = cross_entropy(logits, torch.tensor(data.y), reduction="none").numpy()
        penalty = 0.005 * float(parameters_to_vector(loaded.parameters()).square().sum())
    hits = logits.argmax(dim=1).numpy() == data.y
    last = fl.run(experiment, 2, jobs=1, store=None).iloc[-1]
    expected = [losses.mean(), losses.mean() + penalty, hits.mean(), hits[:50].mean()]
    assert last[["cross_entropy", "loss", "accuracy", "test_accuracy"]].tolist() == pytest.approx(
        expected, rel=1e-5
    )
    each = fl.run(experiment, 2, jobs=1, store=None, by_device=True).query("trial == 1")
    assert each["cross_entropy"].tolist() == pytest.approx(
        [losses[data.owner == k].mean() for k in range(8)], rel=1e-5
    )


def test_dropout_is_seeded_and_global_generators_are_left_alone(rng):
    images = rng.random((60, 9, 10)), rng.integers(3, size=60)
    experiment = small(images, devices=6, model=fl.small_cnn, local_steps=2)
    state, threads = torch.get_rng_state(), torch.get_num_threads()
    first = weights(experiment)
    assert torch.equal(state, torch.get_rng_state())
    assert threads == torch.get_num_threads()
    torch.rand(5)
    assert torch.equal(first, weights(replace(experiment, eval_every=4)))
    assert not torch.equal(first, weights(experiment, trial=1))


def test_frozen_lazy_and_stateless_layers_work():
    def model():
        frozen = nn.Linear(6, 5).requires_grad_(False)
        nn.init.constant_(frozen.bias, 0.5)
        return nn.Sequential(frozen, nn.BatchNorm1d(5, track_running_stats=False), nn.LazyLinear(3))

    experiment = small(model=model, rounds=30, learning_rate=1)
    assert (fl.trained_model(experiment)[0].bias == 0.5).all()
    loss = fl.run(experiment, 1, store=None)["loss"]
    assert loss.iloc[-1] < 0.8 * loss.iloc[0]


@pytest.mark.parametrize("device", ["cuda:99", "gpu"])
def test_an_absent_device_is_refused(device):
    with pytest.raises(ValueError, match=f"device '{device}' is not available"):
        fl.run(small(device=device), 1, store=None)

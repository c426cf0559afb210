"""What the tuned learner offers a client, against autograd."""

import copy
import gc
import weakref
from itertools import islice
from unittest.mock import patch

import numpy as np
import pytest
import torch
from support import blobs
from torch.nn.functional import cross_entropy
from torch.nn.utils import parameters_to_vector, vector_to_parameters

from fl_helpers import make_dataset
from fl_helpers.checks import read_only
from fl_helpers.learners.base import Round
from fl_helpers.learners.inputs import Inputs, inputs_of
from fl_helpers.learners.mlp import MLPLearner
from fl_helpers.learners.models import paper_mlp, seeded
from fl_helpers.learners.task import CHUNK, Task

PENALTY = 0.1


def learner_of(data, batch=7, hidden=(9, 6), **settings):
    with seeded(np.random.default_rng(0)):
        model = paper_mlp(data.x.shape[1:], len(data.classes), hidden)
    return MLPLearner(Task(data, batch, PENALTY, **settings), model)


def round_of(*devices):
    return Round(np.array(devices, dtype=int), np.ones(len(devices)), np.array(1.0))


def elsewhere(learner):
    """Read-only weights that are not the global model's."""
    noise = np.random.default_rng(1).normal(0, 0.2, learner.size)
    return read_only((learner.weights() + noise).astype(np.float32))


def by_autograd(learner, v, rows):
    """The loss and its gradient, in double precision."""
    model, data = copy.deepcopy(learner.module()).double(), learner.task.data
    vector_to_parameters(torch.tensor(v).double(), model.parameters())
    loss = cross_entropy(model(torch.tensor(data.x[rows]).double()), torch.tensor(data.y[rows]))
    loss = loss + PENALTY / 2 * parameters_to_vector(model.parameters()).square().sum()
    gradient = torch.autograd.grad(loss, list(model.parameters()))
    return loss.item(), parameters_to_vector(gradient).numpy()


@pytest.mark.parametrize("batch", [1, 7, 64, None])
def test_more_steps_begin_with_the_same_batches(batch):
    task = Task(blobs(), batch, 0)
    many = task.batches(3, 2, 11)
    np.testing.assert_array_equal(task.batches(3, 2, 3), many[:3])
    np.testing.assert_array_equal(list(islice(task.each_batch(3, 2), 11)), many)


@pytest.mark.parametrize("zeros", [0, 0.85], ids=["dense", "sparse"])
@pytest.mark.parametrize("hidden", [(), (9, 6)])
@pytest.mark.parametrize("batch", [1, 7, None])
def test_gradients_equal_autograd_on_any_number_of_batches(zeros, hidden, batch):
    learner = learner_of(blobs(30, zeros), batch, hidden, proximal=5)
    v, batches = elsewhere(learner), learner.task.batches(4, 2, 5)
    with learner.gradients(4, round_of(5, 2), 1, np.full(2, 0.1)) as gradient:
        found = [gradient(v) for _ in batches]
    for each, rows in zip(found, batches, strict=True):
        assert each.dtype == np.float32
        np.testing.assert_allclose(each, by_autograd(learner, v, rows)[1], atol=2e-6)


@pytest.mark.parametrize(("steps", "batch"), [(1, 7), (4, 7), (4, 50), (1, None)])
def test_sgd_by_gradients_equals_the_default(steps, batch):
    learner, round_, sizes = learner_of(blobs(), batch), round_of(5, 2), np.full(steps, 0.3)
    v = w = learner.weights()
    with learner.gradients(4, round_, 1, sizes) as gradient:
        for step in sizes.tolist():
            learner.loss(2, v), learner.full_gradient(2, v)  # they must draw nothing
            v = v - step * gradient(v)
    np.testing.assert_allclose(v - w, learner.updates(4, round_, [1], sizes)[0], atol=1e-6)


@pytest.mark.parametrize("zeros", [0, 0.85], ids=["dense", "sparse"])
def test_a_devices_loss_and_gradient_equal_autograd(zeros):
    data = blobs(30, zeros, samples=12 * CHUNK)
    device = int(np.argmax(data.weights))
    assert len(data.members[device]) > CHUNK
    learner = learner_of(data)
    w, v = learner.weights(), elsewhere(learner)
    loss, gradient = by_autograd(learner, v, data.members[device])
    assert learner.loss(device, v) == pytest.approx(loss, rel=1e-6)
    np.testing.assert_allclose(learner.full_gradient(device, v), gradient, atol=2e-6)
    np.testing.assert_array_equal(learner.weights(), w)


def test_a_network_whose_first_units_are_all_zero_still_trains():
    learner, round_, sizes = learner_of(blobs(), 50, (40, 30)), round_of(2), np.full(4, 0.3)
    w = learner.weights()
    learner._parts(w)[0][1][:] = -100  # the first layer's bias
    learner.load(w)
    v = w
    with learner.gradients(0, round_, 0, sizes) as gradient:
        for step in sizes.tolist():
            v = v - step * gradient(v)
    np.testing.assert_allclose(learner.updates(0, round_, [0], sizes)[0], v - w, 1e-5, 1e-6)


def test_sparse_inputs_hold_every_sample_and_its_one(rng):
    """There are enough samples to be converted in several parts, and some are all zeros."""
    x = (rng.normal(size=(3000, 400)) * (rng.random((3000, 400)) < 0.1)).astype(np.float32)
    x[[0, 1500, -1]] = 0
    assert Inputs(x).mostly_zero()
    batch = Inputs(x, Inputs(x).sparse_copy()).batch(np.arange(len(x)))
    np.testing.assert_array_equal(batch.toarray(), np.column_stack([x, np.ones(len(x))]))
    assert batch.nnz == np.count_nonzero(x) + len(x)


@pytest.mark.parametrize("zeros", [0, 0.9])
def test_no_samples_are_kept_after_a_trial(zeros):
    """A worker's are in a mapped file, which joblib would wait for at the end of the run."""
    data = blobs(31, zeros)
    samples = weakref.ref(data.x if data.x.base is None else data.x.base)
    inputs_of(data)
    del data
    gc.collect()
    assert samples() is None


def test_a_sparse_copy_is_kept_until_other_data_needs_one():
    first, dense, second = blobs(32, zeros=0.9), blobs(32), blobs(33, zeros=0.9)
    with patch.object(Inputs, "sparse_copy", autospec=True, side_effect=Inputs.sparse_copy) as spy:
        copied = []
        for data in (first, dense, first, second, first):
            spy.reset_mock()
            inputs_of(data)
            copied.append(spy.called)
    assert copied == [True, False, False, True, True]


def test_shapes_are_those_of_the_parameters():
    learner = learner_of(blobs(30))
    classes = len(learner.task.data.classes)
    assert learner.shapes == [(9, 30), (9,), (6, 9), (6,), (classes, 6), (classes,)]


@pytest.mark.parametrize(("steps", "batch"), [(1, 7), (4, 7), (4, 50), (1, None)])
def test_a_round_without_devices_changes_nothing(steps, batch):
    learner, nobody, sizes = learner_of(blobs(), batch), round_of(), np.full(steps, 0.3)
    w = learner.weights()
    assert learner.updates(0, nobody, nobody.devices, sizes).shape == (0, learner.size)
    assert not learner.total(0, nobody, sizes).any()
    learner.update(0, nobody, sizes)
    np.testing.assert_array_equal(learner.weights(), w)


@pytest.mark.parametrize("zeros", [0, 0.85], ids=["dense", "sparse"])
@pytest.mark.parametrize("hidden", [(), (120, 6)])
@pytest.mark.parametrize("subset", [None, 40], ids=["consecutive rows", "scattered rows"])
def test_measurements_equal_those_of_the_module(zeros, hidden, subset):
    data = blobs(30, zeros, samples=2 * CHUNK + 1)
    data = make_dataset(data.x, data.y, data.owner, test_x=data.x[-60:], test_y=data.y[-60:])
    learner = learner_of(data, hidden=hidden, eval_samples=subset)
    learner.load(elsewhere(learner))
    rows, test_rows = learner.task._evaluated
    found, model = learner.evaluate(), learner.module()

    def accuracy(x, y):
        return np.mean(model(torch.tensor(x)).argmax(dim=1).numpy() == y)

    assert found["loss"] == pytest.approx(by_autograd(learner, learner.weights(), rows)[0], 1e-6)
    assert found["accuracy"] == accuracy(data.x[rows], data.y[rows])
    assert found["test_accuracy"] == accuracy(data.test_x[test_rows], data.test_y[test_rows])

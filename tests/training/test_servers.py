"""The server's step and the step sizes, on every learner."""

import math
from contextlib import nullcontext
from dataclasses import replace
from functools import partial
from itertools import product
from types import SimpleNamespace

import numpy as np
import pytest
import torch
from support import blobs, plain_learner, small
from torch.nn.functional import cross_entropy
from torch.nn.utils import parameters_to_vector, vector_to_parameters

import fl_helpers as fl
from fl_helpers.experiments.setup import prepare
from fl_helpers.experiments.trial import make_learner, neural_trial
from fl_helpers.learners.task import Task
from fl_helpers.training import servers

OWN = partial(fl.paper_mlp, hidden=(12, 10))
LEARNERS = {
    "convex": {"dataset": fl.logistic_problem(blobs().weights)},
    "tuned": {},
    "tuned, sparse": {"dataset": blobs(30, 0.85)},
    "tuned, large batches": {"batch_size": 70},
    "tuned, full batches": {"batch_size": "full"},
    "own model": {"model": OWN},
    "plain": {"model": OWN},
}


# One grid of settings serves every learner, though some settings cannot act on some learners.
pytestmark = pytest.mark.filterwarnings("ignore:(penalty|proximal|hidden) has no effect")


@pytest.fixture(params=product(LEARNERS, [1, 3]), ids=str)
def experiment(request):
    """Some rounds hear nobody, and some hear a device twice."""
    name, steps = request.param
    settings = {"policy": "scheme2-uniform", "success": 0.4, "rounds": 10, "learning_rate": 0.2}
    with plain_learner() if name == "plain" else nullcontext():
        yield small(local_steps=steps, penalty=0.05, **settings | LEARNERS[name])


def end(experiment, **changes):
    """The flat model that trial 0 ends with."""
    experiment = replace(experiment, **changes)
    if isinstance(experiment.dataset, fl.Dataset):
        return parameters_to_vector(fl.trained_model(experiment).parameters()).detach().numpy()
    return fl.run(experiment, 1).filter(regex=r"^w\d").iloc[-1].to_numpy()


def assert_same(first, second, slack=1):
    atol = slack * (3e-6 if first.dtype == np.float32 else 1e-13)
    np.testing.assert_allclose(first, second, atol=atol, rtol=0)


def by_updates(w, uploads):
    return w + uploads.coefficients @ uploads.updates


def test_the_plain_sum_is_the_default(experiment):
    assert_same(end(experiment), end(experiment, server=by_updates))
    shrinking = replace(experiment, aggregation="zero-fill", success=0.9)
    for server in (lambda w, u: w + u.total, lambda w, u: w + 0 * u.updates.sum() + u.total):
        assert_same(end(shrinking), end(shrinking, server=server))


class TorchSGD:
    optimiser = None

    def __call__(self, w, uploads):
        if self.optimiser is None:
            self.w = torch.tensor(w)
            self.optimiser = torch.optim.SGD([self.w], lr=1, momentum=0.7)
        self.w.grad = -torch.tensor(uploads.total)
        self.optimiser.step()
        return self.w


def test_momentum_is_torchs(experiment):
    assert_same(end(experiment, server=fl.Momentum(0.7)), end(experiment, server=TorchSGD()))


class PublishedAdam:
    m = v = 0

    def __call__(self, w, uploads):
        delta = uploads.total
        self.m = 0.9 * self.m + (1 - 0.9) * delta
        self.v = 0.99 * self.v + (1 - 0.99) * delta**2
        return w + 0.02 * self.m / (np.sqrt(self.v) + 1e-4)


def test_adam_follows_its_equations(experiment):
    assert_same(end(experiment, server=fl.Adam(0.02)), end(experiment, server=PublishedAdam()), 9)


def test_memory_of_nothing_is_the_papers_rule(experiment):
    assert_same(end(experiment), end(experiment, server=fl.Memory(0)))
    heavy = fl.Momentum()
    assert_same(end(experiment, server=heavy), end(experiment, server=fl.Memory(0, then=heavy)), 3)


@pytest.mark.parametrize("beta", [0.3, 1, 2])
def test_memory_is_unbiased(experiment, beta):
    """From one past, average the next total exactly over every way that a round can go."""
    setup, totals = prepare(replace(experiment, blocks=8)), []  # so that all devices can train
    p, rate, everyone = setup.radio.cell.p, 0.5 / 8, np.arange(8)
    learner = make_learner(setup, 0)
    round_ = SimpleNamespace(devices=everyone)
    past, now = (learner.updates(i, round_, everyone, setup.step_sizes(i)) for i in (0, 1))
    w = np.zeros_like(now[0])

    def uploads(heard, updates, step_size):
        c = (p[heard] / rate).astype(w.dtype)
        fields = {"devices": heard, "coefficients": c, "updates": updates[heard]}
        cell = setup.radio.cell
        return SimpleNamespace(**fields, total=c @ updates[heard], cell=cell, step_size=step_size)

    for heard in [*everyone[:, None], everyone[:0]]:  # one block, which is lost half of the time
        memory = fl.Memory(beta)
        memory(w, uploads(everyone[:5], past, 0.2))
        totals.append(memory(w, uploads(heard, now, 0.1)))
    np.testing.assert_allclose([*[rate] * 8, 0.5] @ np.array(totals), p @ now, atol=1e-7)
    np.testing.assert_allclose(totals[-1], beta * 0.5 * p[:5] @ past[:5], atol=1e-7)


def test_proximal_is_autograd_on_the_penalised_loss(experiment):
    e = replace(experiment, proximal=0.8, policy="scheme1", success=1, blocks=8, rounds=2)
    convex = not isinstance(e.dataset, fl.Dataset)
    e = replace(e, batch_size="full") if convex else e
    setup = prepare(e)
    learner = make_learner(setup, 0)
    w = torch.tensor(learner.weights())

    def loss(v, index, k, step):
        if convex:
            margins = torch.tensor(e.dataset.points[k]) @ v
            return torch.log1p((-margins).exp()).mean() + e.dataset.penalty / 2 * v @ v
        rows = Task(e.dataset, setup.batch_size, 0).batches(index, k, e.local_steps)[step]
        named = dict(learner.module().named_parameters())
        parts = v.split([t.numel() for t in named.values()])
        values = {n: part.view(t.shape) for (n, t), part in zip(named.items(), parts, strict=True)}
        logits = torch.func.functional_call(
            learner.module(), values, torch.tensor(e.dataset.x[rows])
        )
        return cross_entropy(logits, torch.tensor(e.dataset.y[rows])) + e.penalty / 2 * v @ v

    for index in range(2):
        models = []
        for k in range(8):
            v = w.clone().requires_grad_()
            for step in range(e.local_steps):
                penalised = loss(v, index, k, step) + 0.8 / 2 * (v - w).square().sum()
                v = v - 0.2 / (1 + index) * torch.autograd.grad(penalised, v)[0]
            models.append(v.detach())
        w = torch.tensor(setup.radio.cell.p, dtype=w.dtype) @ torch.stack(models)
    assert_same(w.numpy(), end(e))
    assert_same(w.numpy(), end(e, server=by_updates))


def test_w_is_in_the_order_of_the_modules_parameters():
    learner = make_learner(prepare(small()), 0)
    model, w = OWN((6,), 3), np.arange(learner.size, dtype=np.float32)
    vector_to_parameters(torch.tensor(w), model.parameters())
    learner.load(w)
    torch.testing.assert_close(learner.module().state_dict(), model.state_dict())
    np.testing.assert_equal(learner.weights(), w)


@pytest.mark.parametrize("channel", ["coin", fl.Bursty(0.9)])
def test_a_constant_step_stalls_without_memory(channel, p):
    settings = {"decay": "constant", "learning_rate": 0.01, "rounds": 6000, "channel": channel}
    plain = fl.Experiment(fl.quadratic_problem(p), policy="scheme1-variance", **settings)
    curves = fl.run([plain, replace(plain, server=fl.Memory(), label="memory")], 2)
    assert (fl.final(curves, "gap")["scheme1-variance"] > 1e-5).all()
    assert (fl.final(curves, "gap")["memory"] < 1e-13).all()


def test_a_server_sees_each_round_even_one_that_hears_nobody():
    seen = []

    def watch(w, uploads):
        seen.append((uploads.devices, uploads.coefficients, uploads.updates, uploads.step_size))
        return w

    e = small(policy="scheme2-uniform", success=0.3, rounds=30, learning_rate=2)
    neural_trial(prepare(replace(e, server=watch)), 0)  # on no copy of `watch`
    blocks = fl.history(e).query("arrived")
    assert any(not len(devices) for devices, *_ in seen)
    assert blocks.duplicated(["round", "device"]).any()
    for index, (devices, coefficients, updates, step_size) in enumerate(seen):
        sums = blocks[blocks["round"] == index].groupby("device")["coefficient"].sum()
        assert dict(zip(devices, coefficients, strict=True)) == pytest.approx(sums.to_dict())
        assert (len(updates), step_size) == (len(sums), 2 / (1 + index))


def test_replaced_updates_reach_another_server():
    def halved(w, uploads, then=fl.Momentum()):  # noqa: B008
        return then(w, uploads.replace(updates=[row / 2 for row in uploads.updates]))

    e = small(success=0.3, learning_rate=0.2)
    assert_same(end(e, server=halved), end(e, server=fl.Momentum(), learning_rate=0.1))


def reads_late(w, uploads, kept=[]):  # noqa: B006
    kept.append(uploads)
    return w + (kept[-2].total if len(kept) > 1 else 0)


@pytest.mark.parametrize("dataset", [None, LEARNERS["convex"]["dataset"]])
@pytest.mark.parametrize(
    ("server", "message"),
    [
        (lambda w, u: None, r"server must return the next w, numbers of shape \(\d+,\), got None"),
        (lambda w, u: w + u.updates, r"server must return .* of shape \(\d+, \d+\)"),
        (lambda w, u: (w, u), "server must return"),
        (lambda w, u: w + u.replace(total=1).total, "total must keep the shape"),
        (lambda w, u: u.updates.__imul__(2), "read-only"),
        (reads_late, "round 0 were first read after it ended"),
        (fl.Adam, "the class Adam: pass an instance"),
        ("adam", r"server must be a function .*fl\.Adam\(\)"),
    ],
)
def test_a_faulty_server_is_named(dataset, server, message):
    with pytest.raises(ValueError, match=message):
        fl.run(small(dataset, server=server), 1, store=None)


def test_memory_refuses_more_than_is_free(monkeypatch):
    assert fl.Memory.bytes_needed(100, 111_610) == 44_644_000
    monkeypatch.setattr(servers.psutil, "virtual_memory", lambda: SimpleNamespace(available=1e6))
    with pytest.raises(ValueError, match=r"keeps 45 MB in each running trial.*only 1 MB are free"):
        fl.run(fl.Experiment("synthetic", server=fl.Memory(), rounds=1), 1, jobs=1, store=None)


def test_servers_are_stored_by_their_settings_or_code(run):
    each = [None, fl.Adam(), fl.Adam(0.02), fl.Adam(beta2=0.9), fl.Memory(), by_updates]
    each += [fl.Memory(then=fl.Adam()), fl.Memory(then=by_updates), fl.Momentum(), PublishedAdam()]
    experiments = [small(server=server) for server in each]
    assert run(experiments, 1)[1] == (0, len(each))
    curves, counts = run(experiments, 1)
    assert counts == (len(each), 0)
    assert "scheme1, Memory(1) then Adam(0.01)" in set(curves["label"])


@pytest.mark.parametrize(
    ("decay", "function"),
    [
        ("inverse", lambda i: 0.3 / (1 + i)),
        ("constant", lambda i: np.where(i < 0, 0, 0.3)),
        ("cosine", lambda i: 0.3 * math.cos(math.pi * i / 20) ** 2),
    ],
)
def test_each_decay_equals_its_formula(experiment, decay, function):
    expected = end(experiment, learning_rate=function)
    assert_same(end(experiment, decay=decay, learning_rate=0.3), expected)


def test_a_step_size_function_is_checked_and_keyed_by_its_values(run):
    assert run(small(learning_rate=lambda i: i / 10))[1] == (0, 2)
    assert run(small(learning_rate=lambda round_: 0.1 * round_))[1] == (2, 0)
    assert run(small(learning_rate=lambda i: i / 11))[1] == (0, 2)
    with pytest.raises(ValueError, match=r"learning_rate\(4\) must be at least 0"):
        run(small(learning_rate=lambda i: 3 - i))
    with pytest.raises(ValueError, match="drop decay"):
        small(learning_rate=lambda i: 1, decay="cosine")


def test_a_late_fierce_step_is_left_to_the_plain_learner():
    e = small(penalty=1, local_steps=2, learning_rate=lambda i: 1 if i == 3 else 0.1)
    assert_same(end(e), end(e, model=OWN))


def test_a_convex_constant_step_defaults_to_the_theorems_first(p):
    e = fl.Experiment(fl.quadratic_problem(p), decay="constant")
    assert prepare(e).step_sizes(99) == 2 / 8

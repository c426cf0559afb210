"""The copy that a trial runs does what the original does, and the key holds all of it."""

import gc
import hashlib
import tracemalloc
import weakref
from dataclasses import replace
from functools import partial
from types import MethodType

import numpy as np
import pytest
import torch
from own_code_support import cell, convex, key, module_writer
from support import blobs, small
from torch import nn

import fl_helpers as fl
from fl_helpers.compat.released_keys import ReleasedFingerprint
from fl_helpers.running.prepared import PreparedExperiment
from fl_helpers.user.functions.fingerprint import Fingerprint
from fl_helpers.user.functions.parcel import fresh_copy

write_module = pytest.fixture(module_writer)

METHODS = """
import functools, types
def logged(function):
    def wrapper(*arguments):
        return function(*arguments)
    return wrapper

class Base:
    def step(self, w, device): return w - 0.1 * device.gradient(w)
    @classmethod
    def shared(cls, w, device): return w

class Clients(Base):
    def step(self, w, device): return w - 0.2 * device.gradient(w)
    @logged
    def small(self, w, device): return w - 0.3 * device.gradient(w)
    @logged
    def large(self, w, device): return w - 0.4 * device.gradient(w)
    near = lambda self, w, device: w - 0.5 * device.gradient(w)
    far = lambda self, w, device: w - 0.6 * device.gradient(w)

def step(self, w, device): return w - 0.7 * device.gradient(w)

c = Clients()
clients = [c.step, super(Clients, c).step, c.small, c.large, c.near, c.far]
clients.append(types.MethodType(step, c))
"""


def all_keys(**settings):
    prepared = PreparedExperiment.of(small(**settings))
    return {prepared.key, prepared.released_key}


def test_methods_of_one_name_have_keys_and_results_of_their_own():
    clients = cell(METHODS)["clients"]
    assert len(set().union(*(all_keys(client=each) for each in clients))) == 2 * len(clients)
    experiments = [small(client=each, rounds=1, success=1) for each in clients]
    curves = fl.run(experiments, 1, jobs=1, store=None)
    assert curves.query("round == 1")["loss"].nunique() == len(clients)


@pytest.mark.parametrize("kind", [Fingerprint, ReleasedFingerprint])
@pytest.mark.parametrize("method", ["c.step", "c.shared", "Clients.shared", "Base().step"])
def test_an_ordinary_method_is_hashed_as_its_object_and_name(kind, method):
    class ByName(kind):
        def _parts(self, value):
            return self._object(value) if type(value) is MethodType else super()._parts(value)

    bound = eval(method, cell(METHODS))
    assert kind(bound).digest == ByName(bound).digest


def test_a_method_without_a_name_is_keyed():
    methods = (MethodType(partial(lambda k, self, w, device: k * w, k), "self") for k in (1, 2))
    assert len({key(client=each) for each in methods}) == 2


def test_an_edit_to_a_patched_forward_is_seen():
    net, keys = nn.Linear(6, 3), []
    for factor in (1, 5):
        forward = cell(f"def forward(self, x): return {factor} * x @ self.weight.T")["forward"]
        net.forward = MethodType(forward, net)
        keys.append(all_keys(model=lambda: net))
    assert keys[0].isdisjoint(keys[1])


class OwnParameter(nn.Parameter):
    pass


def prune(weight):
    weight.mask = torch.ones_like(weight).index_fill(1, torch.tensor([0]), 0)
    weight.register_hook(lambda gradient: gradient * weight.mask)


def prune_after_accumulating(weight):
    def hook(parameter):
        parameter.grad[:, 0] = 0

    weight.register_post_accumulate_grad_hook(hook)


@pytest.mark.parametrize("local_steps", [1, 2])
@pytest.mark.parametrize("add_hook", [prune, prune_after_accumulating])
def test_the_hooks_of_a_held_module_act_and_count_in_the_key(add_hook, local_steps):
    net = nn.Linear(6, 3)
    before = all_keys(model=lambda: net)
    add_hook(net.weight)
    assert before.isdisjoint(all_keys(model=lambda: net))
    trained = fl.trained_model(small(model=lambda: net, penalty=0, local_steps=local_steps))
    assert (trained.weight != net.weight).any(dim=0).tolist() == [False] + [True] * 5


def test_an_edit_to_a_hook_or_its_mask_is_seen():
    net = nn.Linear(6, 3)
    net.weight.mask, keys = torch.ones(3, 6), set()
    for factor in (0, 2):
        handle = net.weight.register_hook(cell(f"hook = lambda g: {factor} * g")["hook"])
        keys.add(key(model=lambda: net))
        handle.remove()
    keys.add(key(model=lambda: net))
    net.weight.mask[0] = 0
    assert len(keys | {key(model=lambda: net)}) == 4


def test_a_subclass_of_parameter_keeps_its_hooks():
    weight = OwnParameter(torch.ones(2))
    before = Fingerprint(weight).digest
    weight.register_hook(lambda gradient: 3 * gradient)
    copy = fresh_copy(weight)
    copy.sum().backward()
    assert copy.grad.tolist() == [3, 3] and Fingerprint(weight).digest != before


def test_a_frozen_parameter_with_a_hook_and_a_lazy_layer_are_copied():
    net = nn.Sequential(nn.Linear(2, 2), nn.LazyLinear(3))
    net[0].weight.register_hook(lambda gradient: 0 * gradient)
    net[0].requires_grad_(False)
    copy = fresh_copy(net)
    assert not copy[0].weight.requires_grad
    copy[0].requires_grad_()
    copy(torch.ones(2)).sum().backward()
    assert copy[0].bias.grad.any() and not copy[0].weight.grad.any()


def test_marks_that_torch_leaves_on_a_tensor_change_no_key():
    assert Fingerprint(nn.Buffer(torch.ones(2))).digest == Fingerprint(torch.ones(2)).digest


DECORATED = """
import numpy as np, torch
{}
def client(w, device):
    return w - {} * device.gradient(w)
"""


@pytest.mark.filterwarnings("error")
@pytest.mark.parametrize("in_file", [False, True])
@pytest.mark.parametrize(
    "decorator", ['@np.errstate(divide="ignore")', "@torch.no_grad()", "@torch.inference_mode()"]
)
def test_a_function_under_a_librarys_decorator_trains(decorator, in_file, write_module):
    def client(*parts):
        source = DECORATED.format(*parts)
        return write_module("wrapped", source).client if in_file else cell(source)["client"]

    assert convex(client=client(decorator, 0.1)) == convex(client=client("", 0.1))
    assert key(client=client(decorator, 0.1)) == key(client=client(decorator, 0.1))
    assert key(client=client(decorator, 0.1)) != key(client=client(decorator, 0.25))


def test_errstate_acts_in_the_copy():
    client = np.errstate(divide="raise")(lambda w, device: np.ones_like(w) / 0)
    with pytest.raises(FloatingPointError):
        convex(client=client)


@pytest.mark.parametrize(
    "mention", ["len(data.classes)", "x.ndim + 1", "len(base.dataset.classes)"]
)
@pytest.mark.slow
def test_experiments_that_mention_the_data_hold_and_hash_it_once(mention, monkeypatch):
    names = cell(f"from torch import nn\nmodel = lambda: nn.Linear(500, {mention})")
    data = blobs(features=500, samples=4000)
    base = small(data, model=names["model"], rounds=1, eval_samples=20)
    names.update(data=data, x=data.x.copy(), base=small(data))
    fl.run(base, 1, jobs=1, store=None)  # what is imported and cached on first use
    hashed, sha256 = [], hashlib.sha256
    monkeypatch.setattr(hashlib, "sha256", lambda b=b"": hashed.append(len(b)) or sha256(b))
    tracemalloc.start()
    try:
        fl.run([replace(base, learning_rate=k / 100) for k in range(1, 11)], 1, jobs=1, store=None)
        peak = tracemalloc.get_traced_memory()[1]
    finally:
        tracemalloc.stop()
    assert peak < 2 * data.x.nbytes
    assert hashed.count(data.x.nbytes) == 1


@pytest.mark.parametrize(
    "array",
    [
        np.arange(12.0).reshape(3, 4).T,
        np.arange(12)[::2],
        np.arange(12)[::-1],
        np.broadcast_to(1.5, 4),
        np.array(True),
        np.empty((0, 3)),
        np.array(["2024-01-01"], "datetime64[D]"),
        np.array([(1, "ab")], "i2,U2"),
    ],
)
def test_an_arrays_hash_is_that_of_its_bytes(array):
    assert Fingerprint(0)._array_hash(array) == hashlib.sha256(array.tobytes()).digest()


def test_a_large_array_is_each_trials_own_and_an_edit_to_it_is_seen(run):
    turns = np.zeros(10_000)
    same = {"turns": turns}

    def rule(cell, q, devices, arrived):
        turns[0] += 1
        assert same["turns"][0] == cell.round + 1
        return 1, arrived / 4

    assert [run(small(aggregation=rule))[1] for _ in range(2)] == [(0, 2), (2, 0)]
    assert not turns.any()
    turns[1] = 1
    assert run(small(aggregation=rule))[1] == (0, 2)


STATE = """
import numpy as np, fl_helpers as fl
controls = {}
class Memory:
    kept = {}
def control(w):
    return HOLDER.setdefault("control", np.zeros_like(w))
def client(w, device):
    fl.note_state(control(w))
    return w
"""


@pytest.mark.parametrize("holder", ["controls", "Memory.kept"])
def test_a_finished_trials_state_is_freed(holder, monkeypatch):
    states, most_alive = [], []

    def note_state(state):
        states.append(weakref.ref(state))
        most_alive.append(len({id(each()) for each in states if each() is not None}))

    monkeypatch.setattr(fl, "note_state", note_state, raising=False)
    client = cell(STATE.replace("HOLDER", holder))["client"]
    gc.disable()
    try:
        fl.run(small(client=client, rounds=1, success=1), 3, jobs=1, store=None)
    finally:
        gc.enable()
    assert max(most_alive) == 1 and not any(each() is not None for each in states)
    assert gc.get_freeze_count() == 0

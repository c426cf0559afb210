"""What an experiment's functions share, they share within a trial, and the key shows it."""

import pytest
from own_code_support import cell, convex, key, module_writer
from support import small

import fl_helpers as fl
from fl_helpers.running.prepared import PreparedExperiment

write_module = pytest.fixture(module_writer)

TURN = "(({} + np.arange(4)) % 8, np.full(8, 0.5))"
PAIRS = {
    "nonlocal": f"""
def make():
    count = 0
    def policy(cell, rng): return {TURN.format("count")}
    def rule(cell, q, devices, arrived):
        nonlocal count
        count += 1
        return 1, arrived / 4
    return policy, rule
""",
    "global": f"""
count = 0
def policy(cell, rng): return {TURN.format("count")}
def rule(cell, q, devices, arrived):
    global count
    count += 1
    return 1, arrived / 4
def make(): return policy, rule
""",
    "empty list": f"""
def make():
    calls = []
    def rule(cell, q, devices, arrived): return calls.append(1) or 1, arrived / 4
    return lambda cell, rng: {TURN.format("len(calls)")}, rule
""",
    "instance": f"""
class Counter:
    def __init__(self): self.count = 0
    def policy(self, cell, rng): return {TURN.format("self.count")}
    def rule(self, cell, q, devices, arrived):
        self.count += 1
        return 1, arrived / 4
def make(): return (counter := Counter()).policy, counter.rule
""",
    "one of two equal arrays": f"""
def make():
    spare, count = np.ones(1, int), np.ones(1, int)
    def rule(cell, q, devices, arrived):
        count[0] += 1
        return 1, arrived / 4
    return lambda cell, rng, a=spare, b=count: {TURN.format("b[0] - a[0]")}, rule
""",
}


def in_turn(count):
    policy = cell(f"import numpy as np\npolicy = lambda cell, rng: {TURN.format(count)}")["policy"]
    return convex(policy=policy, aggregation=lambda c, q, d, arrived: (1, arrived / 4))


@pytest.mark.parametrize("source", PAIRS.values(), ids=PAIRS)
def test_state_is_shared_within_a_trial_and_changes_the_key(source):
    (policy, rule), (_, other) = (cell(f"import numpy as np{source}")["make"]() for _ in "ab")
    assert convex(policy=policy, aggregation=rule) == in_turn("cell.round")
    assert convex(policy=policy, aggregation=other) == in_turn(0) != in_turn("cell.round")
    for role in ("aggregation", "channel", "server"):
        assert key(policy=policy, **{role: rule}) != key(policy=policy, **{role: other})


def test_a_modules_variable_is_one_inside_it_and_out(write_module):
    module = write_module("turns", f"import numpy as np{PAIRS['global']}")
    names = cell(f"import numpy as np, turns\npolicy = lambda c, r: {TURN.format('turns.count')}")
    assert convex(policy=names["policy"], aggregation=module.rule) == in_turn("cell.round")
    assert module.count == 0


def test_a_built_in_channel_that_a_policy_watches_changes_the_key():
    channel = fl.Bursty(0.5)
    watching = cell("def make(channel): return lambda cell, rng: channel")["make"](channel)
    assert key(policy=watching, channel=channel) != key(policy=watching, channel=fl.Bursty(0.5))


USUAL = """
import dataclasses, functools, numpy as np, fl_helpers as fl
TABLE, OPTIONS, rng = np.arange(8.0), {"a": [1]}, np.random.default_rng(0)
helper = functools.partial(np.clip, a_min=0)
@dataclasses.dataclass
class Policy:
    calls: list = dataclasses.field(default_factory=list)
    count: int = 0
    def __call__(self, *_, a=1): return TABLE, OPTIONS, rng, helper, fl.allocate, [x for x in _]
@dataclasses.dataclass
class Rule:
    calls: list = dataclasses.field(default_factory=list)
    count: int = 0
    def __call__(self, *_, a=1): return helper, rng, OPTIONS, TABLE, fl.POLICIES["scheme1-optimal"]
"""


def test_shared_constants_and_private_state_add_nothing_to_a_key():
    names = cell(USUAL)
    one = names["Policy"]()
    for functions in (
        {"policy": one, "aggregation": names["Rule"](), "model": fl.paper_mlp},
        {"policy": one.__call__, "server": one.__call__, "channel": fl.Bursty(0.5)},
        {"channel": fl.Bursty(0.5), "server": fl.Memory(then=fl.Adam())},
    ):
        assert "sharing" not in PreparedExperiment.of(small(**functions)).identity

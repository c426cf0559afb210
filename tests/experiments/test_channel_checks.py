"""Warnings for a channel that belies the station's belief, and silence for an honest one."""

from dataclasses import replace

import numpy as np
import pytest
from support import small

import fl_helpers as fl
from fl_helpers.experiments.setup import prepare

pytestmark = pytest.mark.filterwarnings("error")
U = np.linspace(0.02, 0.6, 30)
BASE = fl.Experiment(fl.quadratic_problem(np.full(30, 1 / 30), 2), success=U, blocks=3, rounds=20)
power = 0.1


def halved(cell, rng):
    return cell.U / 2


def shared_by_heard(cell, q, devices, arrived):
    return 1, arrived * cell.p[devices] / max(cell.p[devices] @ arrived, 1e-12)


class Shadowed:
    """Slow, skewed fading with the right mean."""

    def __init__(self, rho):
        self.rho, self.state = rho, None

    def __call__(self, cell, rng):
        new = rng.standard_normal(len(cell.U))
        old = new if self.state is None else self.rho * self.state + (1 - self.rho**2) ** 0.5 * new
        self.state = old
        return cell.U * np.where(old > 0.6745, 1.6, 0.8)  # the upper quartile of a normal law


class OnOff:
    def __init__(self, rho):
        self.chain = fl.Bursty(rho)

    def __call__(self, cell, rng):
        return self.chain(cell, rng)


class Steered:
    """Its channel is honest once its server has run."""

    gain = 0.1

    def channel(self, cell, rng):
        return self.gain * cell.U

    def server(self, w, uploads):
        self.gain = 1
        return w + uploads.total


def raises_power(w, uploads):
    global power
    power = 1
    return w + uploads.total


def chooses_success(cell, rng):
    return *fl.POLICIES["scheme1"](cell, rng), cell.U


@pytest.mark.parametrize(
    "settings",
    [
        {"channel": halved},
        {"channel": halved, "aggregation": fl.RULES["unbiased"], "server": Steered().server},
        {"channel": lambda cell, rng: cell.U * rng.uniform(0.2, 1, 30), "rounds": 400},
        {"channel": lambda cell, rng: np.where(np.arange(30) == 7, 0.9, cell.U)},
        {"channel": lambda cell, rng: cell.U / (1 + cell.loss(0))},
        {"channel": lambda cell, rng: np.tile(U / 2, (20, 1))[cell.round]},
    ],
)
def test_a_mean_far_from_the_belief_names_the_cure(settings):
    with pytest.warns(fl.InputWarning, match="far from the station's belief.*assumed=") as caught:
        fl.run(replace(BASE, learning_rate=0.01, **settings), 3)
    assert len(caught) == 1


STEERED = Steered()


@pytest.mark.parametrize(
    "settings",
    [
        {"channel": fl.Bursty(0.999)},
        {"channel": OnOff(0.999)},
        {"channel": OnOff(0.5), "rounds": 1},
        {"channel": Shadowed(0.99)},
        {"channel": Shadowed(1)},
        {"channel": Shadowed(0.9), "rounds": 200},
        {"channel": OnOff(0), "rounds": 200},
        {"channel": lambda cell, rng: cell.U * (1 + 0.6 * np.cos(cell.round * np.pi / 10))},
        {"channel": lambda cell, rng: cell.U, "assumed": U / 2},
        {"channel": halved, "assumed": U / 2},
        {"channel": halved, "assumed": "current"},
        {"channel": halved, "assumed": "learnt"},
        {"channel": halved, "aggregation": "received-mean"},
        {"channel": halved, "aggregation": shared_by_heard},
        {"channel": STEERED.channel, "server": STEERED.server},
        {"channel": lambda cell, rng: power * cell.U, "server": raises_power},
    ],
)
def test_an_honest_channel_and_one_that_cannot_be_judged_pass_in_silence(settings):
    assert fl.run(replace(BASE, learning_rate=0.01, **settings), 10)["trial"].nunique() == 10


def test_a_policy_that_overrides_the_channel_gets_only_its_own_warning():
    with pytest.warns(fl.InputWarning, match="own U replaces the channel's") as caught:
        fl.run(replace(BASE, channel=halved, policy=chooses_success, learning_rate=0.01), 2)
    assert len(caught) == 1


def test_set_up_does_not_run_the_channel(capsys):
    def talks(cell, rng):
        print(cell.round)
        return channel(cell, rng)

    channel = Shadowed(0.5)
    prepare(replace(BASE, channel=talks))
    assert (channel.state, capsys.readouterr().out) == (None, "")


@pytest.mark.parametrize(
    ("settings", "message"),
    [
        ({"channel": halved}, "far from the station's belief"),
        ({"channel": fl.Bursty(0.5), "assumed": "current"}, "U is 0 for some devices"),
        ({"channel": 1 - np.eye(8), "assumed": "current"}, "U is 0 for some devices"),
    ],
)
def test_the_warnings_also_come_when_the_trials_are_loaded(run, settings, message):
    for counts in ((0, 1), (1, 0)):
        with pytest.warns(UserWarning, match=message) as caught:
            assert run(small(**settings), 1)[1] == counts
        assert len(caught) == 1


@pytest.mark.parametrize("never", [{"success": U - U[0]}, {"channel": np.tile(U - U[0], (20, 1))}])
def test_only_a_rule_that_divides_by_success_needs_every_device(never):
    e = replace(BASE, **{"success": None} | never)
    history = fl.history(replace(e, aggregation=shared_by_heard))
    assert history["arrived"].any() and not history.query("device == 0")["arrived"].any()
    for rule in ("unbiased", fl.RULES["unbiased"]):
        with pytest.raises(ValueError, match="device '1'"):
            prepare(replace(e, aggregation=rule))

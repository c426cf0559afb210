"""A setting that cannot act gives a warning, and one that can gives none."""

import warnings
from dataclasses import replace

import numpy as np
import pandas as pd
import pytest
from support import blobs
from torch import nn

import fl_helpers as fl
from fl_helpers.experiments.setup import prepare

DATA = blobs()
NEURAL = fl.Experiment((DATA.x, DATA.y), devices=4, blocks=2, rounds=3, hidden=(4,))
CONVEX = fl.Experiment(fl.quadratic_problem(np.full(4, 0.25)), blocks=2, rounds=3)
CENTRAL = replace(CONVEX, centralised=True)
TRACE, QUIET = np.full((3, 4), 0.5), fl.Network(noise=0)
TABLE = pd.DataFrame({"distance": [5, 9, 12, 15], "success": [0.9, 0.8, 0.7, 0.6]})


def linear():
    return nn.Linear(6, 3)


def named_as_idle(experiment):
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        prepare(experiment)
    return [str(w.message).partition(" has no effect")[0] for w in caught]


def losses(experiment):
    return fl.run(experiment, 1, jobs=1, store=None)["loss"].tolist()


@pytest.mark.filterwarnings("ignore::fl_helpers.InputWarning")
@pytest.mark.parametrize(
    ("base", "name", "value"),
    [
        (CONVEX, "proximal", 10),
        (NEURAL, "concentration", 0.05),
        (replace(NEURAL, model=linear, hidden=(300, 300)), "hidden", (7,)),
        (CONVEX, "model", linear),
        (CONVEX, "hidden", (7,)),
        (CONVEX, "penalty", 1),
        (CONVEX, "eval_samples", 5),
        (CONVEX, "device", "cuda"),
        (CENTRAL, "policy", "scheme2-optimal"),
        (CENTRAL, "aggregation", "zero-fill"),
        (CENTRAL, "weight_cap", 0.01),
        (CENTRAL, "channel", TRACE),
        (CENTRAL, "success", 0.1),
        (CENTRAL, "assumed", "learnt"),
        (CENTRAL, "distances", "random"),
        (CENTRAL, "cost", fl.Airtime()),
        (replace(CONVEX, aggregation="received-mean"), "assumed", 0.1),
        (CONVEX, "assumed", "current"),
        (replace(CONVEX, success=0.5), "attempts", 8),
        (replace(CONVEX, devices=TABLE), "attempts", 8),
        (replace(CONVEX, channel=TRACE), "network", QUIET),
        (replace(CONVEX, success=0.5), "distances", "random"),
    ],
)
def test_an_idle_setting_is_named_and_indeed_changes_nothing(base, name, value):
    changed = replace(base, **{name: value})
    assert (named_as_idle(base), named_as_idle(changed)) == ([], [name])
    assert losses(changed) == losses(base)


@pytest.mark.parametrize(
    "experiment",
    [
        replace(CONVEX, proximal=1, local_steps=2),
        replace(NEURAL, split="dirichlet", concentration=0.05),
        replace(CONVEX, success=0.5, attempts=8, network=QUIET, cost=fl.Airtime()),
        replace(CONVEX, devices=TABLE.assign(success=[0.9, None, 1, 1]), attempts=8, network=QUIET),
        replace(CONVEX, devices=TABLE, attempts=8, assumed=QUIET),
        replace(CONVEX, aggregation="received-mean", policy="scheme2-optimal", assumed="learnt"),
        replace(CONVEX, channel="deployed", assumed="current"),
        fl.Study("n", "smoke", parameters={"attempts": 4, "noise": 0, "blocks": 3}).experiment(
            "synthetic", centralised=True
        ),
    ],
)
def test_settings_that_act_or_that_a_study_shares_give_no_warning(experiment):
    assert named_as_idle(experiment) == []

"""The ranking study keeps to its plan, and a comparison says no more than its trials do."""

from unittest.mock import patch

import numpy as np
import pandas as pd
import pytest
from scipy import stats

import fl_helpers as fl
from fl_helpers.results.verdicts import NO, OPEN, YES, compare
from fl_helpers.studies.ranking import run_ranking

NOISE = np.array([-2, -1, 0, 1, 2]) / 2.5**0.5 * 5**0.5  # mean 0, standard error 1


def asked_for(study, **settings):
    """(trials, seed, rounds, eval_samples, eval_every) for each dataset, without training."""
    experiments = [
        study.experiment(name, **{"local_steps": E} | settings)
        for name, E in (("mnist", 1), ("synthetic", 20))
    ]
    with patch.object(study, "run", return_value=pd.DataFrame({"trial": [0]})) as run:
        run_ranking(study, experiments)
    calls = (call.args for call in run.call_args_list)
    return [(trials, e.seed, e.rounds, e.eval_samples, e.eval_every) for (e,), trials in calls]


def test_the_defaults_ask_for_the_plan():
    assert asked_for(fl.Study("test")) == [(300, 1, 200, 3000, 10), (12, 1, 200, 3000, 10)]


@pytest.mark.parametrize(
    ("options", "settings", "size"),
    [
        ({"preset": "smoke"}, {}, (2, 1, 1, 300, 1)),
        ({"preset": "quick"}, {}, (2, 1, 4, 3000, 1)),
        ({"trials": 5}, {}, (5, 1, 200, 3000, 10)),
        ({"rounds": 20}, {}, (10, 1, 20, 3000, 4)),
        ({"seed": 4}, {}, (10, 5, 200, 3000, 10)),
        ({}, {"blocks": 10}, (10, 1, 200, 3000, 10)),
        ({}, {"attempts": 4}, (10, 1, 200, 3000, 10)),
        ({}, {"local_steps": 3}, (10, 1, 200, 3000, 10)),
        ({}, {"network": fl.Network(noise=0)}, (10, 1, 200, 3000, 10)),
    ],
)
def test_any_change_shrinks_the_study(options, settings, size):
    assert asked_for(fl.Study("test", **options), **settings) == [size, size]


def test_a_claim_needs_every_interval_and_they_widen_with_their_number():
    alone, of_two = stats.t.ppf([0.975, 0.9875], 4)
    between = NOISE + (alone + of_two) / 2
    assert compare({"a": between}).verdict == YES
    assert compare({"a": between, "b": NOISE + 10}).verdict == OPEN
    assert compare({"a": NOISE - 10, "b": NOISE + 10}).verdict == NO
    margin = compare({"a": NOISE + 1, "b": NOISE + 10}).margin()
    assert f"an advantage above {1 + of_two:.3f} is ruled out" in margin


@pytest.mark.parametrize(
    ("values", "enough", "words"),
    [
        ([-5.0], True, "one trial"),
        (NOISE[:4] - 100, True, "too small"),
        (NOISE - 100, False, "too small"),
        ([*(NOISE - 100), np.nan], True, "diverged"),
    ],
)
def test_small_or_diverged_runs_decide_nothing(values, enough, words):
    result = compare({"a": values}, enough)
    assert result.verdict == OPEN
    assert words in result.margin() and "nan" not in result.margin()

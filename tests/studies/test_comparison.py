"""`compare`, and its search for a step size."""

from dataclasses import replace

import matplotlib.pyplot as plt
import numpy as np
import pytest
from support import small

import fl_helpers as fl
from fl_helpers.plot.marks import numbers
from fl_helpers.studies.tuning import Search

BOWLS = fl.quadratic_problem(np.full(8, 1 / 8), 3)
CONVEX = fl.Experiment(BOWLS, blocks=4, rounds=60, success=0.8, decay="constant")
NEURAL = small(rounds=12, success=0.8, decay="constant", eval_every=3)
HERE = {"jobs": 1, "store": None}


def tuned(base, **settings):
    return lambda step: replace(base, learning_rate=step, **settings)


@pytest.mark.parametrize(("base", "near_best"), [(CONVEX, 0.0625), (NEURAL, 0.5)])
def test_starts_that_are_far_too_small_and_too_large_find_the_same_step(base, near_best):
    starts = {"small": near_best / 64, "large": near_best * 64}
    result = fl.compare(dict.fromkeys(starts, tuned(base)), starts, trials=2, **HERE)
    step = result.table.loc["small", "step"]
    assert result.table["step"].tolist() == [step, step]
    assert result.table["difference"].tolist() == [0, 0]
    for _, grid in result.grids.groupby("method"):
        loss = grid.set_index("step")["loss"].fillna(np.inf)
        assert loss[step / 2] > loss[step] == loss.min() < loss[step * 2]


def test_no_reported_trial_was_used_in_tuning(capsys):
    methods = {"as it is": NEURAL, "tuned": tuned(NEURAL)}
    result = fl.compare(methods, 0.5, trials=4, tuning_trials=2, **HERE)
    assert not set(result.curves["key"]) & set(result.tuning["key"])
    assert (set(result.tuning["seed"]), set(result.curves["seed"])) == ({0}, {1})
    starts = [set(runs.query("round == 0")["loss"]) for runs in (result.curves, result.tuning)]
    assert not starts[0] & starts[1]
    assert capsys.readouterr().out == f"Trials: 0 loaded, {8 + 2 * len(result.grids)} computed.\n"
    again = fl.run(result.chosen["tuned"], 4, **HERE)
    assert again["loss"].tolist() == result.curves.query("label == 'tuned'")["loss"].tolist()


def test_the_table_holds_paired_intervals_of_the_last_quarter():
    methods = {"a": replace(NEURAL, learning_rate=0.01), "b": NEURAL}
    result = fl.compare(methods, metric="loss", reference="b", report_seed=7, **HERE)
    ends = (fl.final(result.curves, at=9) + fl.final(result.curves, at=12)) / 2
    row = result.table.loc["a", ["difference", "low", "high"]]
    assert row.tolist() == pytest.approx(fl.interval(ends["a"] - ends["b"]))
    assert f"{fl.interval(ends['a'] - ends['b']):+.3f}" in repr(result)
    assert set(result.curves["seed"]) == {7}


def searched(score, start=1.0, refine=0):
    search = Search(start, refine)
    while wanted := search.wanted():
        search.scores |= {power: score(np.log2(search.step(power))) for power in wanted}
    return search


@pytest.mark.parametrize(
    ("score", "best", "doubt"),
    [
        (lambda n: np.inf if n > -4 else 0.1 + (n + 6) ** 2 / 50, 2**-6, ""),
        (lambda n: 0.98 + abs(n) / 1e3 if n > -4 else 0.1 + (n + 6) ** 2 / 50, 2**-6, ""),
        (lambda n: 1e-12 if 0 <= n <= 4 else 0.5, 4, ""),
        (lambda n: 1 / (20 + n), 4096, "gave up above 4096"),
        (lambda n: np.inf, 2**-12, "every step diverged"),
    ],
    ids=["divergence", "stuck at chance", "a tie", "no end", "no hope"],
)
def test_the_search_on_awkward_landscapes(score, best, doubt):
    search = searched(score)
    assert (search.step(search.best), search.doubt) == (best, doubt)


def test_refining_halves_the_spacing_around_the_best_step():
    search = searched(lambda n: 0.1 + (n - 2.3) ** 2 / 50, refine=2)
    assert sorted(search.scores) == [-1, 0, 1, 1.5, 2, 2.25, 2.5, 2.75, 3]
    assert search.best == 2.25


def test_a_step_at_which_one_trial_diverges_is_out_and_giving_up_is_said():
    def wrecks_some_trials(w, uploads):
        unlucky = uploads.cell.round == 0 and uploads.rng.random() < 0.5
        return w * np.nan if unlucky else w + uploads.total

    method = tuned(replace(CONVEX, rounds=2), server=wrecks_some_trials)
    with pytest.warns(UserWarning, match="diverged") as caught:
        result = fl.compare({"wild": method}, tuning_trials=8, trials=8)
    assert any("'wild' found no best step" in str(warning.message) for warning in caught)
    assert result.tuning["loss"].iloc[1:].notna().any()
    assert result.grids["diverged"].all()
    assert "of 8 diverged" in repr(result)
    assert "nan" not in repr(result)


def test_a_warning_about_the_settings_is_given_once():
    idle = tuned(replace(NEURAL, rounds=2, proximal=0.1))
    with pytest.warns(fl.InputWarning, match="proximal has no effect") as caught:
        fl.compare({"a": idle, "b": idle}, trials=1, tuning_trials=1, **HERE)
    assert len(caught) == 1


def test_names_stay_text_and_a_study_remembers_all_runs(tmp_path):
    study, name = fl.Study("mine", "smoke", tmp_path), "<b>$x^{$</b>"
    timed = replace(CONVEX, cost=fl.Airtime())
    result = study.compare({name: tuned(timed), f"{name}!": tuned(timed, server=fl.Memory())})
    assert len(result.scores) == study.size.convex_trials
    assert set(study.experiments) == {*result.curves["key"], *result.grids["key"]}
    assert "<b>" not in result._repr_html_()
    figure = result.plot(along="seconds")
    figure.savefig(tmp_path / "figure.png")
    assert set(numbers(figure).query("x_label == 'Seconds'")["series"]) >= {name}
    plt.close(figure)


@pytest.mark.parametrize(
    ("methods", "options", "message"),
    [
        ([CONVEX], {}, "must be a dict by name"),
        ({"a": lambda step: step}, {}, "'a' must be an Experiment"),
        ({"a": lambda step: CONVEX}, {}, "same experiment for two step sizes"),
        ({"a": tuned(CONVEX)}, {"start": {"A": 1}}, "Did you mean 'a'"),
        ({"a": tuned(CONVEX), "b": tuned(CONVEX)}, {"start": {"a": 1}}, "no step size for 'b'"),
        ({"a": CONVEX}, {"reference": "b"}, "unknown reference"),
        ({"a": CONVEX}, {"metric": "accuracy"}, "unknown metric"),
        ({"a": NEURAL}, {"metric": "acuracy"}, "Did you mean 'accuracy'"),
        ({"a": replace(CONVEX, cost=fl.Airtime())}, {"metric": "gaps"}, "Did you mean 'gap'"),
        ({"a": CONVEX}, {"along": "seconds"}, "needs a cost, .* for 'a'"),
        ({"a": replace(CONVEX, cost=fl.Airtime())}, {"along": "second"}, "Did you mean 'seconds'"),
        ({"a": replace(CONVEX, cost=fl.Airtime(transmit_w=0))}, {"along": "joules"}, "no joules"),
        ({"a": CONVEX}, {"refine": -1}, "refine must be"),
        ({"a": CONVEX}, {"rising": "up"}, "rising must be"),
        ({"a": CONVEX}, {"report_seed": 0}, "must differ from 0"),
        ({"a": CONVEX, "b": replace(CONVEX, seed=1)}, {}, "must share a seed"),
        ({"a": CONVEX, "b": NEURAL}, {}, "mixes convex problems"),
    ],
)
def test_a_mistake_is_named(methods, options, message):
    with pytest.raises(ValueError, match=message):
        fl.compare(methods, **options)

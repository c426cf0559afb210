"""Summaries against seconds, on curves whose answers can be worked out by hand."""

import matplotlib.pyplot as plt
import numpy as np
import pandas as pd
import pytest

import fl_helpers as fl
from fl_helpers import plot


def trial(label, number, pace, slope=1.0):
    """Each round takes `pace` seconds, and the loss falls from 100 by `slope` a second."""
    rounds = np.arange(0, 11, 2)
    columns = {"round": rounds, "seconds": pace * rounds, "loss": 100 - slope * pace * rounds}
    return pd.DataFrame(
        {"label": label, "trial": number, "rounds": 10, **columns, "diverged": False}
    )


CURVES = pd.concat(
    [trial("a", 0, 1.0), trial("a", 1, 2.0), trial("b", 0, 3.0, 2), trial("b", 1, 4.0, 2)],
    ignore_index=True,
)


def test_trials_whose_clocks_differ_are_averaged_up_to_the_shortest():
    summary = fl.summarise(CURVES, along="seconds")
    assert (summary["trials"] == 2).all()
    assert summary.groupby("label")["seconds"].max().tolist() == [10, 30]
    slope = summary["label"].map({"a": 1, "b": 2})
    np.testing.assert_allclose(summary["mean"], 100 - slope * summary["seconds"])


def test_the_average_and_the_paired_difference_cover_the_time_that_all_trials_last():
    np.testing.assert_allclose(fl.average(CURVES, along="seconds"), [[95, 90]] * 2)
    summary = fl.summarise(fl.paired(CURVES, "a", along="seconds"), along="seconds")
    assert summary["seconds"].max() == 10
    np.testing.assert_allclose(summary["mean"], -summary["seconds"])


def test_seconds_to_a_target():
    seconds = fl.rounds_to(CURVES, "loss", 87, along="seconds")
    np.testing.assert_array_equal(seconds, [[np.nan, 12], [16, 8]])
    assert (fl.rounds_to(CURVES.assign(joules=0.0), "loss", 95, along="joules") == 0).all(axis=None)


def test_a_trial_that_diverged_and_stopped_is_not_hidden_by_its_short_clock():
    stopped = trial("a", 1, 2.0).assign(diverged=True)
    stopped.loc[2:, ["loss", "seconds"]] = np.nan
    curves = pd.concat([trial("a", 0, 1.0), stopped], ignore_index=True)
    last = fl.summarise(curves, along="seconds").iloc[-1]
    assert (last["seconds"], last["diverged"], np.isnan(last["mean"])) == (10, 1, True)
    assert fl.average(curves, along="seconds")["a"].isna().tolist() == [False, True]


def test_a_trial_that_diverged_after_the_shortest_one_ended_has_no_average():
    slow = trial("b", 0, 10.0).assign(diverged=True)
    slow.loc[4:, ["loss", "seconds"]] = np.nan
    means = fl.average(pd.concat([trial("a", 0, 1.0), slow], ignore_index=True), along="seconds")
    np.testing.assert_array_equal(means, [[95, np.nan]])


def test_a_missing_or_false_clock_is_named():
    without = CURVES.assign(seconds=CURVES["seconds"].where(CURVES["label"] == "a"))
    with pytest.raises(ValueError, match="'b' has no seconds"):
        fl.summarise(without, along="seconds")
    with pytest.raises(ValueError, match="grows over each trial"):
        fl.average(CURVES, along="loss")
    with pytest.raises(ValueError, match="Did you mean 'seconds'"):
        fl.rounds_to(CURVES, "loss", 90, along="second")


def test_plots_run_along_the_clock():
    figure = plot.training({"Title": {"loss": CURVES}}, along="seconds")
    assert figure.axes[0].get_xlabel() == "Seconds"
    assert figure.axes[0].lines[0].get_xdata().max() == 10
    with pytest.raises(ValueError, match="pass along='seconds' to fl"):
        plot.curves(figure.axes[0], fl.summarise(CURVES), along="seconds")
    plt.close(figure)


def test_the_direction_of_a_users_metric_is_asked_for_unless_it_is_plain():
    scored = CURVES.assign(f1=CURVES["round"] / 10, error=1 - CURVES["round"] / 10)
    with pytest.raises(ValueError, match="rising=True"):
        fl.rounds_to(scored, "f1", 0.7)
    assert (fl.rounds_to(scored, "f1", 0.7, rising=True) == 8).all(axis=None)
    assert (fl.rounds_to(scored, "error", 0.5) == 6).all(axis=None)


def test_rmse_falls_and_an_accuracy_of_the_users_may_be_in_per_cent():
    scored = CURVES.assign(test_rmse=1 - CURVES["round"] / 10, top2_accuracy=10 * CURVES["round"])
    assert (fl.rounds_to(scored, "test_rmse", 2) == 0).all(axis=None)
    assert (fl.rounds_to(scored, "top2_accuracy", 70) == 8).all(axis=None)
    with pytest.raises(ValueError, match="must be a share"):
        fl.rounds_to(scored.assign(top2_accuracy=CURVES["round"] / 10), "top2_accuracy", 70)


def test_a_group_that_was_not_measured_at_a_round_is_not_dropped():
    with pytest.raises(ValueError, match="'b' was not measured at round 4"):
        fl.final(CURVES.query("label == 'a' or round != 4"), at=4)


def test_an_interval_of_one_trial_prints_no_nan():
    single = fl.interval([0.25])
    assert f"{single:.2f}" == "0.25 (one trial, so no interval)"
    assert "nan" not in str(single)

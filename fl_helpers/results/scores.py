"""The name of each metric, and the one number by which a comparison scores a trial."""

import pandas as pd

from fl_helpers.results.clocks import check_clock, end_of
from fl_helpers.results.summary import LOSSES, average, blown_up, mean_between

LEAST_GAP = 1e-12
"""A smaller optimality gap is rounding error, whose digits differ between CPUs."""
METRIC_NAMES = {
    "loss": "Global loss",
    "cross_entropy": "Cross-entropy",
    "accuracy": "Training accuracy",
    "test_accuracy": "Test accuracy",
    "rmse": "Training RMSE",
    "test_rmse": "Test RMSE",
    "gap": "Optimality gap",
}


def rises(curves: pd.DataFrame, metric: str) -> bool:
    """Whether higher is better: by its name, or else by the way in which training moved it."""
    grew = curves[metric].median() > curves.loc[curves["round"] == 0, metric].median()
    return metric.endswith("accuracy") or (metric not in LOSSES and bool(grew))


def budget_of(curves: pd.DataFrame, along: str | None) -> float:
    """How far `along` runs in every trial."""
    if along in (None, "round"):
        return curves["rounds"].min()
    check_clock(curves, along, ["label"])
    if not (budget := end_of(curves, along, ["label"])):
        raise ValueError(f"a method spends no {along}, so there is no budget to compare them on")
    return budget


def late(curves: pd.DataFrame, metric: str, along: str | None, budget: float) -> pd.DataFrame:
    """The mean over the last quarter, by trial and label. NaN if the trial diverged.

    It is the last quarter of `budget` in the column `along`, or with None of a trial's own rounds.
    """
    if along is None or (along == "round" and (curves["rounds"] == budget).all()):
        scores = average(curves[curves["round"] >= 0.75 * curves["rounds"]], metric)
    else:
        scores = mean_between(curves, metric, ["label"], along, 0.75 * budget, budget)
    scores = scores.mask(blown_up(curves))
    return scores.clip(lower=LEAST_GAP) if metric == "gap" else scores

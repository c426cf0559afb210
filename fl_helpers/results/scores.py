"""The name of each metric, and the one number by which a comparison scores a trial."""

import pandas as pd

from fl_helpers.results.summary import average, blown_up

LEAST_GAP = 1e-12
"""A smaller optimality gap is rounding error, whose digits differ between CPUs."""
METRIC_NAMES = {
    "loss": "Global loss",
    "cross_entropy": "Cross-entropy",
    "accuracy": "Training accuracy",
    "test_accuracy": "Test accuracy",
    "gap": "Optimality gap",
}


def late(curves: pd.DataFrame, metric: str) -> pd.DataFrame:
    """The mean over the last quarter of the rounds, by trial and label. NaN if it diverged."""
    scores = average(curves[curves["round"] >= 0.75 * curves["rounds"]], metric)
    scores = scores.mask(blown_up(curves))
    return scores.clip(lower=LEAST_GAP) if metric == "gap" else scores

"""`Comparison`: what `compare` returns, and how it is shown as a table."""

from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd

from fl_helpers.results.scores import LEAST_GAP, METRIC_NAMES, late
from fl_helpers.results.summary import interval


@dataclass(frozen=True, eq=False, repr=False)
class Comparison:
    """What `compare` found. It shows as a table, in a notebook and with `print`.

    chosen: by name, the `Experiment` that was reported: at its best step, on the reporting seed.
    curves: the reported trials, as from `run`. Their `label` is the method's name.
    grids: a row for each `method` and `step` that was tried, with its late training `loss` (on a
        convex problem, the optimality gap), and whether it `diverged` or was `chosen`.
    tuning: the curves behind the grids.
    doubts: by name, where a search gave up.
    """

    metric: str
    reference: str
    chosen: dict[str, Any]
    curves: pd.DataFrame
    grids: pd.DataFrame
    tuning: pd.DataFrame
    doubts: dict[str, str]

    @property
    def scores(self) -> pd.DataFrame:
        """The metric over the last quarter of the rounds: a row per trial, a column per method.

        Trials are paired, so `interval(scores[a] - scores[b])` compares any two methods.
        """
        return late(self.curves, self.metric)

    @property
    def table(self) -> pd.DataFrame:
        """For each method: its `step`, the `mean` of its scores, and how many trials `diverged`.

        `difference` is the paired difference from the reference, and `low` and `high` are the ends
        of its 95% interval. Gaps span powers of ten, so for them there is also a paired `ratio`,
        the geometric mean over trials, with `ratio_low` and `ratio_high`. Intervals do not allow
        for the number of comparisons.
        """
        scores = self.scores
        steps = self.grids[self.grids["chosen"]].set_index("method")["step"]
        table = pd.DataFrame({"step": steps.reindex(scores.columns).astype(float)})
        table["mean"] = scores.mean(skipna=False)
        table[["difference", "low", "high"]] = self._paired(scores)
        if self.metric == "gap":
            table[["ratio", "ratio_low", "ratio_high"]] = np.exp(self._paired(np.log(scores)))
        return table.assign(diverged=scores.isna().sum()).rename_axis("method")

    def plot(self, along: str = "round") -> Any:
        """A figure of the reported curves, the tuning grids and the paired intervals."""
        from fl_helpers.plot.fair_comparison import draw

        return draw(self.curves, self.grids, self.table, self.metric, self.reference, along)

    def _paired(self, scores: pd.DataFrame) -> np.ndarray:
        return np.array([interval(scores[name] - scores[self.reference]) for name in scores])

    def _shown(self) -> pd.DataFrame:
        name, table, trials = METRIC_NAMES[self.metric], self.table, len(self.scores)
        level, change, scale, heading = "{:.3f}", "+.3f", 1, "Minus the reference's"
        columns = ["difference", "low", "high"]
        if self.metric.endswith("accuracy"):
            level, change, scale, heading = "{:.1%}", "+.1f", 100, "Points over the reference"
        elif self.metric == "gap":
            level, change, heading = "{:.1e}", ".2g", "Times the reference's"
            columns = ["ratio", "ratio_low", "ratio_high"]
        rows = []
        for method, row in table.iterrows():
            step = "not tuned" if np.isnan(row["step"]) else f"{row['step']:g}"
            step += f" ({self.doubts[method]})" if method in self.doubts else ""
            value = level.format(row["mean"])
            mean, low, high = (format(scale * row[column], change) for column in columns)
            against = mean if trials == 1 else f"{mean} [{low}, {high}]"
            if row["diverged"]:
                value = f"{row['diverged']:.0f} of {trials} diverged"
            elif self.metric == "gap" and row["mean"] < 1.001 * LEAST_GAP:
                value, against = f"under {LEAST_GAP:g}", f"under {high if trials > 1 else mean}"
            against = "" if np.isnan(row["difference"]) else against
            rows.append([step, value, "reference" if method == self.reference else against])
        return pd.DataFrame(rows, list(table.index), ["Step", f"{name}, last quarter", heading])

    def __repr__(self) -> str:
        return self._shown().to_string()

    def _repr_html_(self) -> str:
        """The classes keep JupyterLab from reading a $ in a name as mathematics."""
        return self._shown().to_html(border=0, classes="tex2jax_ignore mathjax_ignore")

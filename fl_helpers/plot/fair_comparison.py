"""The figure of a `Comparison`: its curves, its tuning grids and its paired intervals."""

import matplotlib.pyplot as plt
import numpy as np
import pandas as pd
from matplotlib.axes import Axes
from matplotlib.figure import Figure
from matplotlib.ticker import LogLocator, MaxNLocator

from fl_helpers.plot.marks import curves, intervals, line, points
from fl_helpers.plot.reports import log_axis, scale_axes
from fl_helpers.plot.style import WIDTH, legend, share_looks
from fl_helpers.results.scores import LEAST_GAP
from fl_helpers.results.summary import is_share, summarise


def draw(
    reported: pd.DataFrame,
    grids: pd.DataFrame,
    table: pd.DataFrame,
    metric: str,
    reference: str,
    along: str,
    title: str,
) -> Figure:
    """The arguments are the attributes of a `Comparison`, with its curves as `reported`."""
    table, tuned = table.drop(reference), len(grids) > 0
    figure, axes = _layout(tuned, len(table), reference, title)
    share_looks(axes)
    summary = _summary(reported, metric, along)
    curves(axes[0], summary)
    for band in axes[0].collections:
        band.set_alpha(0.09)  # many overlap
    scale_axes(axes[0], metric, summary)
    if tuned:
        _grids(axes[1], grids, "Optimality gap" if "gap" in reported else "Global loss")
    if len(table):
        _intervals(axes[-1], table, is_share(metric, reported[metric]), metric == "gap")
    legend(figure)
    return figure


def _summary(reported: pd.DataFrame, metric: str, along: str) -> pd.DataFrame:
    """Gaps span powers of ten, so they are averaged geometrically."""
    if metric != "gap":
        return summarise(reported, metric, along=along)
    logs = np.log(reported["gap"].clip(lower=LEAST_GAP))
    summary = summarise(reported.assign(gap=logs), "gap", along=along)
    return summary.assign(**{name: np.exp(summary[name]) for name in ("mean", "low", "high")})


def _grids(ax: Axes, grids: pd.DataFrame, measure: str) -> None:
    for name, grid in grids.groupby("method", sort=False):
        line(ax, grid["step"], grid["loss"], f"{name}", marker=".")
        best = grid[grid["chosen"]]
        points(ax, best["step"], best["loss"], like=f"{name}", markersize=7, fillstyle="none")
        for step in grid.loc[grid["diverged"], "step"]:
            colour, top = ax.lines[-1].get_color(), ax.get_xaxis_transform()
            ax.plot(step, 0.97, "x", color=colour, markersize=4, transform=top)
    ax.set(xscale="log", xlabel="Step (ring: chosen;\ncross: diverged)")
    steps = sorted(set(grids["step"]))
    steps = steps[:: 1 + len(steps) // 4]
    ax.set_xticks(steps, [f"{step:.2g}" for step in steps])
    ax.set_xticks([], minor=True)
    ax.set_ylabel(measure)
    if grids["loss"].min() > 0:
        log_axis(ax, grids["loss"].max() / grids["loss"].min())


def _intervals(ax: Axes, table: pd.DataFrame, in_points: bool, as_ratio: bool) -> None:
    ends, label = table[["difference", "low", "high"]], "Difference"
    if in_points:
        ends, label = 100 * ends, "Difference in points"
    elif as_ratio:
        ends, label = table[["ratio", "ratio_low", "ratio_high"]], "Ratio of the gaps (log scale)"
    intervals(ax, {f"{method}": tuple(row) for method, row in ends.iterrows()})
    ax.set_xlabel(f"{label} over the last quarter, with its 95% interval")
    if as_ratio:
        ax.lines[-1].set_xdata([1, 1])  # the line of no difference
        ax.set_xscale("log")
        ax.relim()
        ax.autoscale(axis="x")
        if (decades := np.ptp(np.log10(ax.get_xlim()))) < 3:
            ticks = LogLocator(subs=(1, 2, 5)) if decades > 0.7 else MaxNLocator(6)
            ax.xaxis.set(major_locator=ticks, major_formatter="{x:g}", minor_formatter="")


def _layout(tuned: bool, others: int, reference: str, title: str) -> tuple[Figure, list[Axes]]:
    """The intervals get a part of the figure to themselves, so that their names have room."""
    heights = [3, 0.8 + 0.2 * others] if others else [3]
    figure = plt.figure(figsize=(WIDTH, sum(heights) + 0.5), layout="constrained")
    parts = figure.subfigures(len(heights), 1, squeeze=False, height_ratios=heights)[:, 0]
    parts[0].suptitle(title, x=0.01, ha="left", fontsize=10, weight="bold", parse_math=False)
    top = parts[0].subplots(1, 1 + tuned, squeeze=False, width_ratios=[2.4, 1][: 1 + tuned])
    axes = [*top[0], *(part.subplots() for part in parts[1:])]
    names = ["Training", *["Tuning"] * tuned, f"Against: {reference}"]
    for ax, letter, name in zip(axes, "abc", names, strict=False):
        ax.set_title(f"({letter}) {name}", loc="left", parse_math=False)
    return figure, axes

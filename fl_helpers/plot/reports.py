"""Whole figures that recur: training curves, their differences, and a schedule."""

from collections.abc import Mapping

import numpy as np
import pandas as pd
from matplotlib import ticker
from matplotlib.axes import Axes
from matplotlib.figure import Figure

from fl_helpers.plot.marks import axis_of, curves, differences, level, note
from fl_helpers.plot.style import BLUE, enter, legend, panels, share_looks
from fl_helpers.results.scores import METRIC_NAMES
from fl_helpers.results.summary import LOSSES, is_share, summarise

_NAMED_DEVICES = 40

Ends = Mapping[str, float]
Rows = Mapping[str, Mapping[str, pd.DataFrame]]


def training(
    rows: Rows,
    names: Mapping[str, str] | None = None,
    along: str | None = None,
    benchmarks: Mapping[str, Ends] | None = None,
) -> Figure:
    """A row of panels for each title, and in it a panel for each metric's `fl.summarise` table.

    names: by title, a format for the legend. Each row then has a legend of its own.
    along: the column on the x axis, such as "seconds". None follows the summaries. A table straight
        from `fl.run` may stand in place of a summary, and is summarised along it.
    benchmarks: by title and metric, the value at which centralised training ends.
    """
    cells = _cells(rows, along)
    figure, axes = panels(*(cell[0] for cell in cells), columns=len(cells) // len(rows), height=2.5)
    for ax, (title, metric, summary) in zip(axes, cells, strict=True):
        _draw(ax, summary, metric, (names or {}).get(title), (benchmarks or {}).get(title, {}))
        if names and metric == list(rows[title])[-1]:
            legend(ax)
    if not names:
        legend(figure)
    return figure


def comparison(
    rows: Rows,
    paired: Mapping[str, tuple[str, pd.DataFrame]],
    benchmarks: Mapping[str, Ends] | None = None,
    names: Mapping[str, str] | None = None,
    along: str | None = None,
) -> Figure:
    """The panels of `training`, and under them panels of differences, with one legend for all.

    Each argument is keyed by the titles of `rows`. `paired` gives an axis label and a summary of
    `fl.paired`, and `benchmarks` the value at which centralised training ends, by metric.
    """
    cells, names = _cells(rows, along), names or {}
    titles = [*(cell[0] for cell in cells), *paired]
    figure, axes = panels(*titles, columns=len(cells) // len(rows), height=2.3)
    share_looks(axes)
    for ax, (title, metric, summary) in zip(axes, cells, strict=False):
        _draw(ax, summary, metric, names.get(title), (benchmarks or {}).get(title, {}))
    for ax, (title, (label, summary)) in zip(axes[len(cells) :], paired.items(), strict=True):
        differences(ax, summary, names.get(title, "{}"), along)
        ax.set_ylabel(label, parse_math=False)
        ax.set_xlim(axes[0].get_xlim())
        _whole_rounds(ax, summary)
    legend(figure)
    return figure


def _draw(ax: Axes, summary: pd.DataFrame, metric: str, name: str | None, ends: Ends) -> None:
    """One panel of curves, with a line where centralised training ends."""
    curves(ax, summary, name or "{}")
    if metric in ends:
        level(ax, ends[metric], like="benchmark")
        enter(ax, "Centralised training,\n at its end", ax.lines[-1])
    scale_axes(ax, metric, summary)


def _cells(rows: Rows, along: str | None) -> list[tuple[str, str, pd.DataFrame]]:
    if not isinstance(rows, Mapping) or not all(isinstance(row, Mapping) for row in rows.values()):
        raise ValueError('rows must look like {"A title": {"loss": fl.summarise(curves, "loss")}}')
    cells = []
    for title, row in rows.items():
        for metric, table in row.items():
            summary = (
                summarise(table, metric, along=along or "round") if "trial" in table else table
            )
            axis_of(summary, along)
            cells.append((title, metric, summary))
    return cells


def _whole_rounds(ax: Axes, summary: pd.DataFrame) -> None:
    if summary[axis_of(summary)].dtype.kind in "iu":
        ax.xaxis.set_major_locator(ticker.MaxNLocator(5, integer=True, steps=[1, 2, 5, 10]))


def scale_axes(ax: Axes, metric: str, summary: pd.DataFrame) -> None:
    """Label and scale a panel of curves. Clocks that differ a hundredfold get a log axis."""
    ax.set_ylabel(METRIC_NAMES.get(metric, metric), parse_math=False)
    _whole_rounds(ax, summary)
    along = axis_of(summary)
    ends = summary.groupby(list(summary.loc[:, :along])[:-1], dropna=False)[along].max()
    if along != "round" and ends.max() > 100 * ends.min() > 0:
        ax.set_xscale("log", nonpositive="mask")
    if is_share(metric, summary["mean"]):
        ax.yaxis.set_major_formatter(ticker.PercentFormatter(1, decimals=0))
        ax.set_ylim(*np.clip(ax.get_ylim(), 0, 1.01))
    elif metric in LOSSES and summary["mean"].min() > 0:
        log_axis(ax, summary["mean"].max() / summary["mean"].min())


def log_axis(ax: Axes, span: float) -> None:
    ax.set(yscale="log", ylabel=f"{ax.get_ylabel()} (log scale)")
    if span < 20:
        ticks = (
            ticker.LogLocator(subs=(1, 1.5, 2, 3, 5, 7)) if span > 2.5 else ticker.MaxNLocator(5)
        )
        ax.yaxis.set_major_locator(ticks)
        ax.yaxis.set_major_formatter(ticker.StrMethodFormatter("{x:g}"))
        ax.yaxis.set_minor_formatter(ticker.NullFormatter())


def schedule(table: pd.DataFrame) -> Figure:
    """Each device's success probability, allocation and aggregation weight, from `fl.schedule`."""
    named = len(table) <= _NAMED_DEVICES
    titles = "Success probability", "Blocks in a round", "Aggregation weight"
    figure, axes = panels(*titles, height=1.2 + 0.17 * len(table) if named else 3)
    places = np.arange(1, len(table) + 1)
    labels = {"U": "$U_k$", "q": "$q_k$", "weight": "$p_k / (q_k U_k)$"}
    for ax, (column, label) in zip(axes, labels.items(), strict=True):
        ax.plot(
            table[column],
            places,
            "o",
            color=BLUE,
            markersize=4 if named else 1,
            rasterized=not named,
        )
        ax.set(xlabel=label, ylim=(len(table) + 0.7, 0.3))
        ax.tick_params(labelleft=ax is axes[0])
        if named:
            ax.set_yticks(places, table["device"], parse_math=False)
        note(ax, column, x=table[column], device=table["device"])
    axes[0].set(xlim=(-0.05, 1.05), ylabel="Device" if named else "Row of the table")
    axes[1].set_xlim(0, 1.08 * table["q"].max())
    axes[2].set_xscale("log")
    axes[2].xaxis.set_minor_formatter(ticker.NullFormatter())
    decades = np.log10(table["weight"])
    axes[2].set_xlim(10 ** np.floor(decades.min() - 0.05), 10 ** np.ceil(decades.max() + 0.05))
    return figure

"""Pictures that are not charts: the cellular network, a round, and who holds which class."""

from collections.abc import Sequence
from itertools import pairwise
from typing import Any

import numpy as np
from matplotlib.axes import Axes
from matplotlib.collections import LineCollection
from matplotlib.figure import Figure
from matplotlib.ticker import MaxNLocator

from fl_helpers.checks import Floats
from fl_helpers.plot.marks import note
from fl_helpers.plot.style import BLACK, FOREST, GREY, OTHERS, enter, legend, panels


def network_map(
    ax: Axes, stations: Floats, edges: Floats, devices: Floats, success: Floats, reach: float
) -> None:
    """A map of the cells within `reach` of the origin. Success probability colours the devices."""
    ax.add_collection(LineCollection(list(edges), colors="#AAAAAA", linewidths=0.6))
    stations = stations[(abs(stations) < reach).all(axis=1)]
    (towers,) = ax.plot(stations[:, 0], stations[:, 1], "^", color=BLACK, markersize=5)
    dots = ax.scatter(devices[:, 0], devices[:, 1], c=success, s=7, cmap="viridis", vmin=0, vmax=1)
    ax.figure.colorbar(dots, ax=ax, label="Chance that an upload arrives")
    ax.set(xlim=(-reach, reach), ylim=(-reach, reach), aspect="equal")
    ax.set(xlabel="Position, west to east", ylabel="Position, south to north")
    ax.grid(False)
    enter(ax, "Base station", towers)
    enter(ax, "Device", ax.plot([], [], "o", color=GREY, markersize=3)[0])
    note(ax, "Base station", x=stations[:, 0], y=stations[:, 1])
    note(ax, "Device", x=devices[:, 0], y=devices[:, 1], value=success)


def class_counts(ax: Axes, shares: Floats) -> None:
    """A heat map of the share of each class (rows) on each device (columns)."""
    classes, devices = shares.shape
    extent = (0.5, devices + 0.5, -0.5, classes - 0.5)
    image = ax.imshow(
        shares,
        aspect="auto",
        origin="lower",
        cmap="Blues",
        vmin=0,
        vmax=1,
        extent=extent,
        interpolation="nearest",
    )
    ax.figure.colorbar(image, ax=ax, label="Share of the device's data")
    ax.set(xlabel="Device $k$, nearest first", ylabel="Class")
    ax.yaxis.set_major_locator(MaxNLocator(10, integer=True))
    ax.grid(False)
    label, device = np.nonzero(shares)
    note(ax, "share", x=device + 1, y=label, value=shares[label, device])


def round_diagram(
    devices: Sequence[int], arrived: Sequence[bool], weights: Sequence[float]
) -> Figure:
    """A diagram of one round, with a lane for each scheduled device: the paper's Fig. 1."""
    figure, (ax,) = panels("One round of training", height=3.1)
    ax.set(xlim=(-0.5, 10.6), ylim=(len(devices) - 0.5, -0.7))
    ax.axis("off")
    middle = (len(devices) - 1) / 2

    def node(x: float, y: float, text: str) -> Any:
        box = {"boxstyle": "round,pad=0.35", "facecolor": "white", "edgecolor": GREY}
        return ax.text(x, y, text, ha="center", va="center", bbox=box)

    def arrow(start: Any, end: Any, name: str, colour: str, dashes: str = "-") -> None:
        style = {
            "arrowstyle": "-|>",
            "color": colour,
            "linestyle": dashes,
            "shrinkA": 1,
            "shrinkB": 1,
        }
        patches = {"patchA": start.get_bbox_patch(), "patchB": end.get_bbox_patch()}
        ax.annotate("", end.get_position(), start.get_position(), arrowprops=style | patches)
        enter(ax, name, ax.plot([], [], color=colour, linestyle=dashes)[0])

    before = node(0.3, middle, "Base station\n$w_t$")
    after = node(9.8, middle, "Base station\n$w_{t+E}$")
    for lane, (k, heard, weight) in enumerate(zip(devices, arrived, weights, strict=True)):
        texts = f"Device {k}", f"$v^{{{k}}}_{{t+1}}$", r"$\cdots$", f"$v^{{{k}}}_{{t+E}}$"
        chain = [node(x, lane, text) for x, text in zip((2.7, 4.2, 5.3, 6.4), texts, strict=True)]
        arrow(before, chain[0], "1. Broadcast of the model", BLACK)
        for start, end in pairwise(chain):
            arrow(start, end, "2. Local step", OTHERS[0][0])
        if heard:
            fate = ax.text(
                7.8, lane, rf"$\times\,{weight:.2f}$", ha="center", va="center", color=FOREST
            )
            fate.set_bbox({"facecolor": "white", "edgecolor": "none"})
            arrow(chain[-1], fate, "3. Upload of the update, with its weight", FOREST)
            arrow(fate, after, "", FOREST)
        else:
            fate = ax.text(7.8, lane, "lost", ha="center", va="center", color=GREY)
            fate.set_bbox({"facecolor": "white", "edgecolor": "none"})
            arrow(chain[-1], fate, "Failed upload", GREY, ":")
    note(ax, "block", device=devices, arrived=arrived, value=weights)
    legend(figure)
    return figure

"""Channels: `channel(cell, rng)` gives each device's chance that a block arrives in this round.

The `cell.U` that a channel sees is the true long-run success probability, whatever
the station believes.
"""

from collections.abc import Callable, Sequence
from dataclasses import dataclass, field
from typing import Any

import numpy as np
import pandas as pd
from numpy.typing import ArrayLike

from fl_helpers import checks
from fl_helpers.checks import Bools, Floats
from fl_helpers.paper.cell import Cell

CHANNELS = ("coin", "simulated", "deployed")
_CLOCKS = ("round", "rounds", "step", "slot", "t", "time", "timestamp", "seconds")
Channel = Callable[[Cell, np.random.Generator], ArrayLike]


@dataclass(eq=False)
class Bursty:
    """Each link is on or off for a whole round, by a two-state Markov chain.

    A link keeps its state with probability `rho`. Otherwise it draws a new one, and is on with its
    success probability. So it is on in that share of all rounds, and rounds that are j apart have
    the correlation rho^j.
    """

    rho: float
    _on: Bools | None = field(default=None, init=False, repr=False)

    def __post_init__(self) -> None:
        self.rho = checks.fraction("rho", self.rho)

    def __call__(self, cell: Cell, rng: np.random.Generator) -> Floats:
        stay, anew = rng.random((2, len(cell.U)))
        on = anew < cell.U
        self._on = on if self._on is None else np.where(stay < self.rho, self._on, on)
        return self._on.astype(float)


def is_trace(channel: Any) -> bool:
    return isinstance(channel, np.ndarray | pd.DataFrame)


def check_trace(trace: Any) -> Floats | pd.DataFrame:
    """A copy of an array or table of probabilities, rounds by devices."""
    try:
        values = np.array(trace, dtype=float)
    except (TypeError, ValueError) as error:
        raise ValueError(
            f"channel must be a name, a path, a function, or numbers by round and device: {error}"
        ) from None
    if values.ndim != 2 or not values.size:
        raise ValueError(
            "channel must have a row for each round and a column for each device, got shape "
            f"{values.shape}. For values that hold in every round, pass success."
        )
    columns = trace.columns if isinstance(trace, pd.DataFrame) else None
    if (bad := ~((values >= 0) & (values <= 1))).any():
        row, column = np.argwhere(bad)[0]
        raise ValueError(
            f"channel must be between 0 and 1, got {values[row, column]:g} in row {row} (from 0), "
            f"column {column if columns is None else repr(columns[column])}"
        )
    return checks.read_only(values) if columns is None else pd.DataFrame(values, columns=columns)


def trace_width(trace: Floats | pd.DataFrame) -> int:
    """The number of devices, where only the trace gives it. A clock must not pass for one."""
    for column in getattr(trace, "columns", ()):
        if str(column).strip().lower() in _CLOCKS:
            raise ValueError(
                f"channel's column {column!r} would count as a device. Leave it out: "
                "fl.read_trace takes skip=."
            )
    return trace.shape[1]


def check_trace_size(trace: Floats | pd.DataFrame, rounds: int, devices: int) -> None:
    rows, columns = trace.shape
    if columns != devices:
        hint = "Transpose it" if rows == devices else "Leave out any column of rounds or times"
        raise ValueError(f"channel has {columns} columns, but there are {devices} devices. {hint}.")
    if rows < rounds:
        raise ValueError(
            f"channel is too short: it has {rows} rows, and rounds is {rounds}. Lower rounds, or "
            "repeat the trace. If its rows are devices, transpose it."
        )


def trace_names(trace: pd.DataFrame, numbers: tuple[str, ...]) -> tuple[str, ...]:
    """Names for devices that have only `numbers`: the trace's columns, if those are names."""
    columns = tuple(str(column).strip() for column in trace.columns)
    unnamed = trace.columns.equals(pd.RangeIndex(len(columns))) or len(set(columns)) < len(columns)
    return numbers if unnamed or set(columns) == set(numbers) else columns


def align_trace(trace: Floats | pd.DataFrame, names: Sequence[str], numbered: bool) -> Floats:
    """A trace's columns in the devices' order: by name, or by position where a side has none."""
    if not isinstance(trace, pd.DataFrame):
        return trace
    columns = [str(column).strip() for column in trace.columns]
    unnamed = trace.columns.equals(pd.RangeIndex(len(columns)))
    if set(columns) == set(names):
        if unnamed and columns != list(names):
            raise ValueError(
                "channel's columns 0, 1, ... could be positions or the devices' names, which are "
                "in another order. Pass channel.to_numpy(), or channel.rename(columns=str)."
            )
        return trace.set_axis(columns, axis=1)[list(names)].to_numpy()
    if unnamed or (numbered and not any(column.isdigit() for column in columns)):
        return trace.to_numpy()
    missing = next(name for name in names if name not in columns)
    raise ValueError(
        f"channel has no column for device {missing!r}. Name the columns after the devices, or "
        "pass channel.to_numpy() to take them in order. fl.read_trace gives a file's table."
    )

"""Warnings for columns that may not be what a reader took them for. None changes the reading."""

import re
from collections.abc import Sequence
from difflib import get_close_matches
from typing import Any

import numpy as np
from numpy.typing import NDArray

from fl_helpers.checks import Floats
from fl_helpers.messages import listed, warn
from fl_helpers.user.files.delimited import is_number
from fl_helpers.user.files.names import LABEL_NAMES, PARTS, names_identity, words
from fl_helpers.user.files.table import Table

_CLOCKS = {"timestamp", "stamp", "ts", "date", "datetime", "unix", "epoch"}
_LINK_QUALITIES = {
    "pdr", "prr", "psr", "delivery", "delivered", "reception", "reliability", "probability",
}  # fmt: skip
_FAILURES = {
    "bler", "fer", "plr", "outage", "loss", "losses", "lost", "drop", "drops", "dropped",
    "dropout", "fail", "failed", "failure", "failures", "erasure",
}  # fmt: skip


def doubt_label(table: Table, label: int, y: NDArray[Any], others: list[int], task: str) -> None:
    """For a label that was found by its name. `others` are the columns with no role."""
    names = {table.names[column] for column in others}
    rivals = [table.header[column] for column in others if _has_label_name(table, column)]
    measured = table.names[label] == "y" and y.dtype.kind == "f" and len(np.unique(y)) > 2
    among_axes = "z" in names or ("x" in names and len(others) > 1)
    if rivals:
        reason = f"{listed(rivals)} could be too"
    elif measured and (among_axes or (task != "regression" and (y != np.round(y)).any())):
        reason = "it may be an axis or a measurement"
    else:
        return
    warn(
        f"{table.source}: the column {table.header[label]!r} is taken as the label, but {reason}. "
        f"To settle it, pass label=. The columns are {listed(table.header, 30)}."
    )


def doubt_features(table: Table, features: dict[int, Floats], lacks_devices: bool) -> None:
    """For features that the user did not choose."""
    suspects: dict[str, list[object]] = {}
    for column, values in features.items():
        name, known = table.header[column], values[~np.isnan(values)]
        labelled = _has_label_name(table, column) or {"label", "labels"} & set(words(name))
        if kind := "another label" if labelled else _not_measured(name, known, lacks_devices):
            suspects.setdefault(kind, []).append(table.title(column))
    for kind, titles in suspects.items():
        warn(
            f"{table.source}: {listed(titles)} is trained on, but looks like {kind}. "
            "To keep it or leave it out, pass features=."
        )


def _has_label_name(table: Table, column: int) -> bool:
    """A y beside an x is an axis."""
    name = table.names[column]
    return name in LABEL_NAMES and (name != "y" or "x" not in table.names)


def _not_measured(name: str, values: Floats, lacks_devices: bool) -> str | None:
    if len(values) < 2 or values.min() == values.max():
        return None
    said, steps = words(name), np.diff(values)
    whole = bool((values == np.round(values)).all())
    if _is_clock(said, values, steps, whole):
        return "a time stamp or a counter"
    if not whole:
        return None
    if said and said[-1] in PARTS and said[:-1] in ([], ["is"]):
        return "a mark of the test rows, which only a column of 'train' and 'test' sets aside"
    runs = np.count_nonzero(steps) + 1
    in_blocks = lacks_devices and 3 <= runs <= len(values) / 3 and runs == len(np.unique(values))
    if names_identity(name) or (in_blocks and np.unique(values, return_counts=True)[1].min() > 2):
        return "an identifier. If it says who holds each sample, pass device="
    return None


def _is_clock(said: list[str], values: Floats, steps: Floats, whole: bool) -> bool:
    """By its name, by the range of Unix time, or by running one way but for a few restarts."""
    low, high = values.min(), values.max()
    unix = any(1e9 * unit < low and high < 2.2e9 * unit for unit in (1, 1e3, 1e6, 1e9))
    if unix or (said and said[-1] in _CLOCKS):
        return True
    fewer, more = sorted([np.count_nonzero(steps > 0), np.count_nonzero(steps < 0)])
    if more < 7 or fewer > more / 7:
        return False
    even = np.isclose(steps, np.median(steps), atol=0).mean() > 0.8
    return "time" in said or said == ["t"] or bool(more > 0.8 * len(steps) and (whole or even))


def doubt_names(table: Table, unused: Sequence[int]) -> None:
    """For a device table with no names: numbering its rows could match them to the wrong data."""
    count = len(table)
    from_zero, from_one = ([str(row + start) for row in range(count)] for start in (0, 1))
    for column in unused:
        cells, name = list(table.columns[column]), table.header[column]
        if cells == from_one or (cells == from_zero and table.names[column] in ("", "unnamed 0")):
            continue
        if len(set(cells) - {""}) == count and (
            names_identity(name)
            or (count > 1 and not all(map(is_number, cells)))
            or (count > 1 and set(cells) in (set(from_zero), set(from_one)))
            or (column == 0 and all(cell.isdigit() for cell in cells))
        ):
            _unused(table, column, "device", "names the devices, which are numbered by row")


def doubt_success(table: Table, unused: Sequence[int]) -> None:
    """A measured success under an unknown name would silently give way to the formula."""
    derived = {"u", "p", "q", "weight"} if "weight" in table.names else {"p", "p k"}  # a schedule
    for column in unused:
        name, cells = table.names[column], table.columns[column]
        said = words(table.header[column])
        named = (
            name in ("u", "u k")
            or get_close_matches("success", said, cutoff=0.75)
            or _LINK_QUALITIES & set(said)
        )
        if name in derived or not any(cells):
            continue
        if _names_failure(table.header[column]):
            _unused(table, column, "failure", "is the share of uploads that are lost")
        elif named or _holds_shares(name, cells):
            meaning = "is the share of uploads that arrive (for those lost, the key is 'failure')"
            _unused(table, column, "success", meaning)


def doubt_inverted(table: Table, success: int) -> None:
    if _names_failure(title := table.header[success]):
        warn(
            f"{table.source}: the column {title!r} is taken as the success, but is named like a "
            f"loss. If the success is 1 minus this column, pass columns={{'failure': {title!r}}}. "
            "If not, rename the column."
        )


def _names_failure(name: str) -> bool:
    """Like "packet_loss" or "PER", but not "path loss" or "bytes per second"."""
    said = words(name)
    if not said or {"path", "pathloss", "db", "success"} & set(said):
        return False
    of_packets = "error" in said and {"packet", "frame", "block"} & set(said)
    return bool(_FAILURES & set(said) or of_packets or "per" in (said[0], said[-1]))


def _holds_shares(name: str, cells: Sequence[str]) -> bool:
    share = re.compile(r"0?[.,]\d+|[01]([.,]0*)?|[\d.,]+ ?%|")
    return (
        name not in ("x", "y", "z")
        and "battery" not in name
        and all(share.fullmatch(cell) for cell in cells)
        and any(len(cell) > 1 for cell in cells)
    )


def _unused(table: Table, column: int, role: str, meaning: str) -> None:
    title = table.title(column)
    warn(
        f"{table.source}: the column {title!r} is not used. If it {meaning}, pass "
        f"columns={{{role!r}: {title!r}}} to fl.read_devices. If not, columns={{{role!r}: None}}."
    )

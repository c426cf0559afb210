"""Device tables: a name, a sample count, and a distance or a measured success probability."""

import os
import warnings
from collections.abc import Callable
from difflib import get_close_matches
from pathlib import Path

import numpy as np
import pandas as pd

from fl_helpers.datasets.dataset import numbered
from fl_helpers.files.numbers import PERCENT, NumberReader
from fl_helpers.files.table import DEVICE_NAMES, Table, heading, parse_table
from fl_helpers.files.text import InputError, InputWarning, read_text

MAX_BYTES = 100_000_000
MAX_DEVICES = 1_000_000

_NAMES = {
    "samples": (
        "samples",
        "sample count",
        "num samples",
        "n samples",
        "number of samples",
        "n k",
        "n",
    ),
    "distance": ("distance", "dist", "r k", "r"),
    "success": ("success", "success probability", "success rate", "success prob", "p success"),
}
_METRES = dict.fromkeys(("m", "metre", "metres", "meter", "meters"), "1") | {
    "km": "1000",
    "ft": "0.3048",
}
_UNITS = {"samples": {}, "distance": _METRES, "success": PERCENT}


def read_devices(
    path: str | os.PathLike[str], *, encoding: str | None = None, decimal: str | None = None
) -> pd.DataFrame:
    """Read a table of devices. Gives the columns device, samples, and distance or success or both.

    The separator, encoding and decimal mark are worked out from the file. Give `encoding` or
    `decimal` when an error or a warning asks for it.
    """
    file = Path(path).expanduser()
    required = _NAMES["samples"], _NAMES["distance"] + _NAMES["success"]
    table = parse_table(file, read_text(file, MAX_BYTES, encoding), required, MAX_DEVICES)
    where = {name: c for name, names in _NAMES.items() if (c := table.find(names)) is not None}
    numbers = NumberReader(table, where.values(), decimal)
    columns = {
        name: numbers.read(c, _UNITS[name], whole=name == "samples", in_header=True)
        for name, c in where.items()
    }
    _check_units(table, where, columns.get("success", np.ones(1)))
    if "success" not in where:
        _warn_of_lookalikes(table)
    named = table.find((*DEVICE_NAMES, "name", "id"))
    if named is not None:
        where["device"] = named
    names = numbered(len(table.lines)) if named is None else table.texts(named)
    return _checked(
        pd.DataFrame({"device": names, **columns}),
        lambda row, name, problem: table.error(row, where[name], problem),
    )


def _warn_of_lookalikes(table: Table) -> None:
    """A measured success under a name that we do not know would silently give way to Lemma 1."""
    names = [heading(cell)[0] for cell in table.header]
    for cell, name in zip(table.header, names, strict=True):
        symbol = name in ("u", "u k") and "weight" not in names  # a schedule's U is not measured
        if symbol or get_close_matches("success", name.split(), cutoff=0.75):
            message = (
                f"{table.path}: the column {cell!r} is not used. If it is U_k, name it 'success'."
            )
            warnings.warn(message, InputWarning, stacklevel=3)


def _check_units(table: Table, where: dict[str, int], success: np.ndarray) -> None:
    for name, column in where.items():
        unit = heading(table.header[column])[1]
        problem = None
        if name == "distance" and unit and unit not in _METRES:
            problem = f"the unit {unit!r} is not one of m, km and ft"
        signed = "%" in "".join(table.columns[column])
        if name == "success" and unit in PERCENT and not signed and not (success > 0.01).any():
            problem = (
                "the header says percent, but no value is above 1. Drop the %, "
                "or put it on each value"
            )
        if problem:
            raise InputError(table.path, problem, table.header_line, table.header[column])


def check_devices(devices: pd.DataFrame) -> pd.DataFrame:
    """A checked copy of a device table that was made in code."""
    if (
        "samples" not in devices
        or not ("distance" in devices or "success" in devices)
        or devices.empty
    ):
        raise ValueError(
            "devices needs rows, a column 'samples', and a column 'distance' or 'success'"
        )
    names = [str(name) for name in devices.get("device", numbered(len(devices)))]
    try:
        columns = {
            name: devices[name].to_numpy(float, copy=True) for name in _NAMES if name in devices
        }
    except (TypeError, ValueError) as error:
        raise ValueError(
            f"devices must hold numbers in samples, distance and success: {error}"
        ) from None

    def error_at(row: int, name: str, problem: str) -> ValueError:
        return ValueError(f"devices, row {row}, column {name!r}: {problem}")

    return _checked(pd.DataFrame({"device": names, **columns}), error_at)


def _checked(
    devices: pd.DataFrame, error_at: Callable[[int, str, str], ValueError]
) -> pd.DataFrame:
    def refuse(bad: pd.Series, name: str, problem: str) -> None:
        if bad.any():
            row = int(bad.argmax())
            raise error_at(row, name, problem.format(devices[name][row]))

    links = [name for name in ("distance", "success") if name in devices]
    samples = devices["samples"]
    refuse(devices[links].isna().all(axis=1), links[0], "the value is missing")
    refuse(samples.isna(), "samples", "the value is missing")
    refuse(
        ~samples.between(1, 1e12) | (samples % 1 != 0),
        "samples",
        "{:g} is not a whole number from 1 to 1e12",
    )
    if "distance" in devices:
        distance = devices["distance"]
        refuse(
            (distance < 0) | np.isinf(distance), "distance", "{:g} must be finite and not negative"
        )
    if "success" in devices:
        outside = (devices["success"] < 0) | (devices["success"] > 1)
        refuse(outside, "success", "{:g} must be between 0 and 1, or between 0% and 100%")
    refuse(devices["device"].duplicated(), "device", "{!r} names an earlier device too")
    return devices.astype({"samples": np.int64}).dropna(axis=1, how="all")

"""Several CSV files of samples, one for each device, joined into one table."""

import os
from collections.abc import Sequence
from dataclasses import replace
from itertools import chain
from pathlib import Path

from fl_helpers.messages import InputError, listed, warn
from fl_helpers.user.files.folders import visible
from fl_helpers.user.files.names import part_of, words
from fl_helpers.user.files.table import Table

SUFFIXES = (".csv", ".tsv")


def site_files(folder: Path) -> list[Path]:
    """A folder's tables in the order of their names, with site2 before site10."""
    entries = [e for e in visible(folder) if e.stem.lower() not in ("readme", "license", "licence")]
    if others := [entry.name for entry in entries if entry.suffix.lower() not in SUFFIXES]:
        warn(f"{folder}: {listed(others)} is left out. To choose the files, pass a list of them.")
    return sorted(
        (entry for entry in entries if entry.name not in others),
        key=lambda file: [word.zfill(20) if word.isdigit() else word for word in words(file.stem)],
    )


def joined(files: Sequence[Path], tables: Sequence[Table], as_devices: bool) -> Table:
    """The tables one under another. `as_devices` adds a last column that names each row's file."""
    first, names = tables[0], _device_names(files)
    for file, name in zip(files, names, strict=True):
        if part_of(name) in ("test", "validation") and "dev" not in words(name):
            warn(
                f"{file} is trained on, in spite of its name. To set test rows aside, give every "
                "file a column 'split' that says 'train' or 'test'."
            )
    parts = zip(*(_in_order_of(first, table) for table in tables), strict=True)
    rows = [k for k, table in enumerate(tables) for _ in range(len(table))]
    table = Table(
        f"{files[0]} and {len(files) - 1} more" if len(files) > 1 else files[0],
        first.separator if len({table.separator for table in tables}) == 1 else None,
        first.header,
        first.header_line,
        [tuple(chain(*cells)) for cells in parts],
        [line for table in tables for line in table.lines or ()],
        files=[files[k] for k in rows],
    )
    if not as_devices:
        return table
    columns = [*table.columns, [names[k] for k in rows]]
    return replace(table, header=[*table.header, "file name"], columns=columns, levels=1)


def _device_names(files: Sequence[Path]) -> list[str]:
    """The files' names, with their folders where the names alone do not tell them apart."""
    if len({file.stem for file in files}) == len(files):
        return [file.stem for file in files]
    paths = [file.resolve() for file in files]
    root = os.path.commonpath(paths)
    names = [path.relative_to(root).as_posix().removesuffix(path.suffix) for path in paths]
    if twice := [file for file, name in zip(files, names, strict=True) if names.count(name) > 1]:
        raise InputError(twice[0], "two files have this name, and each device needs its own")
    return names


def _in_order_of(first: Table, table: Table) -> list[Sequence[str]]:
    """A table's columns, matched to the first table's by name. A unit is part of the name."""
    wanted, own = ([name.casefold() for name in each.header] for each in (first, table))
    if own == wanted:
        return table.columns
    if sorted(own) != sorted(wanted) or len(set(own)) < len(own):
        problem = (
            f"its columns are {listed(table.header, 30)}, but {first.source} has "
            f"{listed(first.header, 30)}. All files need the same columns"
        )
        raise InputError(table.source, problem, table.header_line)
    return [table.columns[own.index(name)] for name in wanted]

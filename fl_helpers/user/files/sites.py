"""Several CSV files of samples, one for each device, joined into one table."""

import os
import re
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
    parts = zip(*(in_order_of(first, table) for table in tables), strict=True)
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


def doubt_held_out(files: Sequence[Path]) -> None:
    """For training files named like x_test or ABCTest, or like mytest beside one for training."""
    names = _device_names(files)
    start = "(?i)(?=test|valid)" if "train" in " ".join(names).lower() else "(?=Test|Valid)"
    for file, name in zip(files, names, strict=True):
        if part_of(re.sub(start, " ", name)) in ("test", "validation") and "dev" not in words(name):
            warn(
                f"{file} is trained on, in spite of its name. To set it aside, pass it as test=, "
                "and the other files as a list."
            )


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


def in_order_of(first: Table, table: Table, needed: Sequence[int] = ()) -> list[Sequence[str]]:
    """A table's columns, matched to the first table's by name. A unit is part of the name.

    If only some columns are `needed`, the others may be lacking, and are then empty.
    Files with no header have nothing but positions to go by, and must be equally wide.
    """
    wanted, own = ([name.casefold() for name in each.header] for each in (first, table))
    if own == wanted:
        return table.columns
    required = [wanted[column] for column in needed] or wanted
    widths = {len(each.header) - each.levels for each in (first, table)}
    unlike = len(widths) > 1 and (not needed or all(map(str.isdigit, required)))
    if unlike or any(own.count(name) != 1 or wanted.count(name) != 1 for name in required):
        problem = (
            f"its columns are {listed(table.header, 30)}, but {first.source} has "
            f"{listed(first.header, 30)}. All files need the same columns"
        )
        lacking = next((name for name in required if name not in own), None)
        raise InputError(table.source, problem, table.header_line, lacking)
    return [table.columns[own.index(name)] if name in own else [""] * len(table) for name in wanted]

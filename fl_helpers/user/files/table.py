"""A delimited text file or a DataFrame as named columns of text."""

import re
import unicodedata
from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from functools import cached_property
from itertools import chain, islice
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd
from numpy.typing import NDArray

from fl_helpers.messages import InputError, listed, warn
from fl_helpers.user.files.delimited import Row, heading, split_rows, without_terminators
from fl_helpers.user.files.formulas import unguard
from fl_helpers.user.files.header import Wanted, find_header

Column = str | int  # a name, or a position from 0

_TOTALS = {"total", "totals", "grand total", "sum", "summe", "gesamt"}


def is_position(column: object) -> bool:
    """Whether a column is given by a whole number. From a command line, that arrives as text."""
    return bool(re.fullmatch(r"-?\d+", str(column)))


def column_list(given: Any) -> list[Column]:
    """One column, or several, as a list."""
    return list(given) if pd.api.types.is_list_like(given) else [given]


class NumberCells(Sequence[str]):
    """A DataFrame's column of numbers. It becomes text only where text is asked for."""

    def __init__(self, values: NDArray[Any]) -> None:
        self.values = values

    def __len__(self) -> int:
        return len(self.values)

    def __getitem__(self, row: Any) -> Any:
        value = self.values[row]
        return "" if value != value else str(value).removesuffix(".0")


@dataclass
class Table:
    source: Path | str
    separator: str | None  # None for joined files that differ in it
    header: list[str]
    header_line: int | None
    columns: list[Sequence[str]]
    lines: list[int] | None  # a DataFrame has none
    levels: int = 0  # how many of the last columns are a DataFrame's index, or name a file
    files: list[Path] | None = None  # each row's, if several files were joined

    def __len__(self) -> int:
        return len(self.columns[0])

    @cached_property
    def names(self) -> list[str]:
        """The header without letter case, punctuation and units."""
        return [heading(cell)[0] for cell in self.header]

    def find(self, names: Sequence[str], taken: Sequence[int | None] = ()) -> int | None:
        """The column under the first of `names` that the header has, outside those `taken`."""
        for name in names:
            found = [c for c, own in enumerate(self.names) if own == name and c not in taken]
            if len(found) > 1:
                raise InputError(self.source, "two columns have this name", self.header_line, name)
            if found:
                return found[0]
        return None

    def column(self, given: Column, argument: str) -> int:
        """The column that a user's `argument` gives by name or position."""
        if isinstance(given, bool) or not isinstance(given, str | int | np.integer):
            raise ValueError(f"{argument} takes a column's name or position, got {given!r:.60}")
        name, width = str(given), len(self.header) - self.levels
        column: int | None
        if name in self.header and (isinstance(given, str) or self.lines is None):
            if self.header.count(name) > 1:
                warn(f"{self.source}: took the first column {name!r}. {argument} takes positions.")
            column = self.header.index(name)
        elif is_position(given):
            column = int(given) % width if -width <= int(given) < width else None
        else:
            column = self.find([heading(name)[0]])
        if column is None:
            problem = f"{argument} gives no such column. The columns are {listed(self.header, 30)}"
            raise InputError(self.source, problem, self.header_line, given)
        return column

    def title(self, column: int) -> Column:
        """What to call a column in a message: its name, or else its position."""
        return self.header[column] or column

    def error(self, row: int, column: int, problem: str) -> InputError:
        if self.lines is None:
            return InputError(f"{self.source}, row {row}", problem, None, self.title(column))
        source = self.source if self.files is None else self.files[row]
        return InputError(source, problem, self.lines[row], self.title(column))

    def texts(self, column: int) -> list[str]:
        """A column's cells as text, whatever they look like."""
        return [unicodedata.normalize("NFC", unguard(cell)) for cell in self.columns[column]]


def frame_table(frame: pd.DataFrame, source: str = "the DataFrame") -> Table:
    """A DataFrame's columns, and after them its index, unless that is only row numbers."""
    if frame.empty:
        raise InputError(source, "it is empty")
    named = [(str(name).strip(), values) for name, values in frame.items()]
    for level, name in enumerate(frame.index.names):
        values = frame.index.get_level_values(level)
        if name not in frame.columns and (name is not None or values.dtype.kind not in "iu"):
            named.append(("" if name is None else str(name), values))
    columns = [_cells(values) for _, values in named]
    header = [name for name, _ in named]
    return Table(source, ",", header, None, columns, None, len(header) - frame.shape[1])


def _cells(values: Any) -> Sequence[str]:
    if isinstance(values.dtype, np.dtype) and values.dtype.kind in "iuf":
        return NumberCells(values.to_numpy())
    gaps = pd.isna(values)
    return ["" if gap else str(value).strip() for value, gap in zip(values, gaps, strict=True)]


def parse_table(path: Path, text: str, wanted: Wanted, max_rows: int) -> Table:
    """The table in `text`, past titles, comments and padding."""

    def fail(line: int, problem: str) -> InputError:
        return InputError(path, problem, line)

    text = without_terminators(text)
    found = find_header(path, text, wanted)
    separator, header = found.separator, found.names
    source: Iterator[Row] = split_rows(text, separator, fail, after=found.line)
    top = list(islice(source, 200))
    row_names = found.written and _has_row_names(path, separator, header, top)
    header = [""] * row_names + header
    width, lines, repeated = len(header), [], found.names if found.written else None
    rows: list[tuple[str, ...]] = []  # tuples of text, which the garbage collector soon skips
    for line, lead, cells in chain(top, source):
        if not any(cells) or cells[:width] == repeated or cells == ["```"]:
            continue
        if lead == "#" and _is_comment(path, line, cells, width):
            continue
        if any(cells[width:]):
            problem = (
                f"the header has {width} columns, but this row has more. "
                f"Quote any value that holds {separator!r}"
            )
            raise InputError(path, problem, line, max(i for i, cell in enumerate(cells, 1) if cell))
        if row_names and len(cells) < width:
            raise fail(line, "the rows above start with a row name, but this one is a value short")
        if len(rows) == max_rows:
            raise fail(line, f"the limit is {max_rows:,} rows")
        rows.append(tuple(cells if len(cells) == width else (cells + [""] * width)[:width]))
        lines.append(line)
    if len(rows) > 1 and _is_total(rows):
        warn(f"{path}, line {lines.pop()}: this row of totals is left out.")
        rows.pop()
    if not rows:
        raise fail(found.line, "there are no rows under the header")
    return Table(path, separator, header, found.line, list(zip(*rows, strict=True)), lines)


def _has_row_names(path: Path, separator: str, header: list[str], top: list[Row]) -> bool:
    """Whether each row starts with a name that has no heading, as R writes tables.

    An unquoted decimal comma also makes a row one value longer, so that alone is not enough.
    """
    rows = [row for row in top if any(row[2]) and row[1] != "#" and row[2] != header]
    if any(len(cells) != len(header) + 1 for *_, cells in rows):
        return False
    names = {cells[0] for *_, cells in rows}
    if len(names) < len(rows) or not any(cells[-1] for *_, cells in rows):
        return False
    quoted = all(lead == '"' for _, lead, _ in rows)
    if all(name.isdigit() for name in names):
        return quoted or separator != "," or any("." in "".join(cells) for *_, cells in rows)
    likely = quoted or separator not in ", "
    if likely:
        warn(
            f"{path}: each row has one value more than the header, so its first is taken as the "
            "row's name. To settle it, give that column a heading."
        )
    return likely


def _is_total(rows: list[tuple[str, ...]]) -> bool:
    """Whether the last row, and it alone, starts with a word like Total."""
    name = rows[-1][0]
    return heading(name)[0] in _TOTALS and sum(row[0] == name for row in rows) == 1


def _is_comment(path: Path, line: int, cells: list[str], width: int) -> bool:
    """A line that starts with # is a comment, unless it reads as a row."""
    numbers = sum(bool(re.fullmatch(r"[-+]?\d[\d.,eE+-]*\s*%?", cell)) for cell in cells[1:])
    if not numbers or sum(map(bool, cells)) > width or len(cells) < width:
        return True
    if re.fullmatch(r"#\d+", cells[0]):
        return False
    problem = (
        f"{cells[0]!r} could be a name or a row turned into a comment. Quote it, or delete the line"
    )
    raise InputError(path, problem, line, 1)

"""Where a table starts in a text file, and what its columns are called."""

from collections import Counter
from collections.abc import Sequence
from dataclasses import dataclass, replace
from itertools import islice
from pathlib import Path

from fl_helpers.messages import InputError, listed, warn
from fl_helpers.user.files.delimited import Row, heading, is_number, is_word, split_rows

_SEPARATORS = ";\t|, "  # the comma and the space last, since values often hold them
_WITHIN = 200  # rows


@dataclass(frozen=True)
class Wanted:
    """What a reader knows of the header that it looks for."""

    groups: Sequence[Sequence[str]]  # it has one of the names in each
    advice: str  # how to point out a column that goes by another name
    by_user: bool = False  # whether the user gave these names
    present: bool | None = None  # the user's `header=`
    optional: Sequence[str] = ()  # a row that has one of these names too is preferred


@dataclass(frozen=True)
class Header:
    separator: str
    line: int  # the last one above the data
    names: list[str]
    written: bool = True  # or else the names are positions


def find_header(path: Path, text: str, wanted: Wanted) -> Header:
    """The first row with the wanted names. If none are wanted, the table's shape decides."""
    if not text.strip():
        raise InputError(path, "the file is empty")
    head = text[:5_000_000]
    tops = {
        separator: [row for row in islice(split_rows(head, separator), _WITHIN) if any(row[2])]
        for separator in _SEPARATORS
    }
    header = None
    if wanted.groups and wanted.present is not False:
        if wanted.optional:
            header = _by_names(tops, replace(wanted, groups=[*wanted.groups, wanted.optional]))
        header = header or _by_names(tops, wanted)
    if header is None:
        header, sure = _by_shape(path, tops, wanted.present)
        if wanted.groups:
            raise _not_found(path, header, wanted)
        if not sure:
            taken = f"{header.line} as names" if header.written else f"{header.line + 1} as data"
            warn(f"{path}: took line {taken}. To settle it, pass header=True or header=False.")
    rows = [row for row in tops[header.separator] if row[1] != "#"]
    below = next((cells for line, _, cells in rows if line > header.line), [])
    above = [row for row in rows if row[0] <= header.line and _trimmed(row[2]) != header.names]
    if lost := [line for line, _, cells in above if _like(cells, below)]:
        warn(f"{path}: rows like data above the table are left out, at line {listed(lost)}.")
    return header


def _by_names(tops: dict[str, list[Row]], wanted: Wanted) -> Header | None:
    """A header that starts with # counts only if there is no other, as a comment may list names."""
    found = []
    for separator, rows in tops.items():
        for position, (_, lead, cells) in enumerate(rows):
            if _filled(cells) < 2 or _lacking(cells, wanted):
                continue
            is_title = separator == " " and {len(row[2]) for row in rows[position + 1 :]} == {1}
            if is_title or (not wanted.present and _is_data(rows, position, wanted)):
                continue
            names = cells[1:] if lead == cells[0] == "#" and separator == " " else cells
            last = _last_line(rows[position])
            found.append((separator == " ", lead == "#", last, separator, _trimmed(names)))
            if lead != "#":
                break
    if not found:
        return None
    *_, line, separator, names = min(found)
    return Header(separator, line, names)


def _is_data(rows: list[Row], position: int, wanted: Wanted) -> bool:
    """Whether a row has a wanted name only as a value, as Y is in a column of Y and N."""
    cells = rows[position][2]
    names = {name for group in wanted.groups for name in group}
    others = [other for _, lead, other in rows if lead != "#" and other != cells]
    recurs = any(
        heading(other[column])[0] in (name, "n" if name == "y" else name)
        for column, name in enumerate(heading(cell)[0] for cell in cells)
        if name in names
        for other in others
        if len(other) == len(cells) and _filled(other) > 1
    )
    numeric = any(map(is_number, cells)) and not _counts(cells)
    in_table = any(
        lead != "#" and len(above) == len(cells) and _filled(above) >= max(2, _filled(cells) - 1)
        for _, lead, above in rows[:position]
    )
    return (recurs or numeric) if in_table else (recurs and numeric and not wanted.by_user)


def _by_shape(path: Path, tops: dict[str, list[Row]], present: bool | None) -> tuple[Header, bool]:
    """The header, and whether it is sure that the file has one, or has none.

    The separator is the one that cuts the most rows to one width. Columns without a header are
    named by their positions.
    """
    tables = {mark: [row for row in rows if row[1] != "#"] for mark, rows in tops.items()}
    shapes = {
        mark: Counter(len(cells) for *_, cells in rows if _filled(cells) > 1).most_common(1)
        for mark, rows in tables.items()
    }
    counts = {mark: shape[0][1] for mark, shape in shapes.items() if shape}
    if not counts:
        raise InputError(path, "found no table of two columns or more")
    separator = next(mark for mark in counts if counts[mark] >= 0.7 * max(counts.values()))
    rows, width = tables[separator], shapes[separator][0][0]
    start = next(
        position
        for position, (*_, cells) in enumerate(rows)
        if len(_trimmed(cells)) <= width <= len(cells)
        and (_filled(cells) > 1 or any(map(is_number, cells)))
    )
    first, *rest = (cells for *_, cells in rows[start:])
    is_there, sure = _holds_names(first, rest) if present is None else (present, True)
    _, lead, above = rows[start - 1] if start else (0, "", [])
    one_short = len(above) == width - 1 > 1 and all(map(is_word, above))
    has_row_name = first[0].isdigit() or (lead == '"' and any(map(is_number, first)))
    if one_short and has_row_name and present is not False:  # as R writes it, or else a title
        return Header(separator, _last_line(rows[start - 1]), above), present or lead == '"'
    if is_there:
        return Header(separator, _last_line(rows[start]), _trimmed(first)), sure
    width = max(len(_trimmed(cells[:width])) for cells in (first, *rest))
    return Header(separator, rows[start][0] - 1, list(map(str, range(width))), False), sure


def _holds_names(first: list[str], rest: list[list[str]]) -> tuple[bool, bool]:
    """Whether a table's first row is its header, and whether that is sure."""
    recurs, stands_out = False, False
    numeric = any(map(is_number, first)) and not _counts(first)
    for column, cell in enumerate(first):
        if is_word(cell):
            below = [cells[column] for cells in rest if column < len(cells) and cells != first]
            if any(map(is_number, below)) and not any(map(is_word, below)):
                return True, not numeric  # or else it is data with a slip
            recurs |= cell in below
            stands_out |= cell not in below and len(set(below)) < len(below)
    if recurs or numeric:
        return False, not stands_out
    return True, False


def _not_found(path: Path, header: Header, wanted: Wanted) -> InputError:
    if not header.written:
        problem = (
            "there is no header: the table starts with data. Add one, or give positions from 0, "
            f"with -1 for the last. {wanted.advice}"
        )
        return InputError(path, problem, header.line + 1)
    group = (_lacking(header.names, wanted) or wanted.groups)[0]
    options = f" (any of {listed(group, 10)})" if len(group) > 1 else ""
    problem = (
        f"found no header with this column{options}. The columns are "
        f"{listed(header.names, 30)}. {wanted.advice}"
    )
    return InputError(path, problem, header.line, group[0])


def _lacking(cells: list[str], wanted: Wanted) -> list[Sequence[str]]:
    names = {heading(cell)[0] for cell in cells}
    return [group for group in wanted.groups if names.isdisjoint(group)]


def _counts(cells: list[str]) -> bool:
    """Whether a row's numbers go 0, 1, 2 or 1, 2, 3, as pandas names columns that have no names."""
    numbers = [cell for cell in cells if is_number(cell)]
    runs = ([str(start + step) for step in range(len(numbers))] for start in (0, 1))
    return len(numbers) > 2 and numbers in runs


def _like(cells: list[str], data: list[str]) -> bool:
    """Whether a row has numbers, and has them where a row of data does."""
    kinds = [(is_number(a), is_number(b)) for a, b in zip(cells, data, strict=False) if a and b]
    return len(kinds) > 1 and (True, True) in kinds and all(a == b for a, b in kinds)


def _filled(cells: list[str]) -> int:
    return len(cells) - cells.count("")


def _trimmed(cells: list[str]) -> list[str]:
    end = len(cells)
    while end and not cells[end - 1]:
        end -= 1
    return cells[:end]


def _last_line(row: Row) -> int:
    return row[0] + sum(cell.count("\n") for cell in row[2])

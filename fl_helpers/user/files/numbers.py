"""Numbers as people write them: decimal commas, grouped thousands, percent signs and units."""

import re
from collections.abc import Iterable, Mapping, Sequence
from contextlib import suppress
from decimal import Decimal

import numpy as np

from fl_helpers.checks import Floats
from fl_helpers.user.files.delimited import MISSING, NUMBER, heading, normal
from fl_helpers.user.files.table import NumberCells, Table

PERCENT = dict.fromkeys(("%", "pct", "percent", "percentage"), "0.01")

_OTHER = {".": ",", ",": "."}


class NumberReader:
    """Reads a table's numeric columns under one decimal mark.

    "1,500" alone could be 1.5 or 1500. Another value in the file, such as "12.25", settles it.
    """

    def __init__(self, table: Table, columns: Iterable[int], decimal: str | None) -> None:
        if decimal not in (None, ".", ","):
            raise ValueError(f"decimal must be '.' or ',', got {decimal!r}")
        self._table, self._given = table, decimal
        seen: set[str] = set()
        for cells in (table.columns[column] for column in columns):
            if not isinstance(cells, NumberCells):
                seen |= _evidence(normal("\n".join(cells)))
        self._mixed = len(seen) == 2 or table.separator is None
        self._decimal = decimal or (seen.pop() if seen and not self._mixed else None)

    def read(
        self,
        column: int,
        units: Mapping[str, str] = PERCENT,
        *,
        whole: bool = False,
        in_header: bool = False,
        gaps: bool = False,
    ) -> Floats:
        """The column's values, with NaN for empty cells, and with `gaps` for marks such as NA.

        `units` has a factor for each unit that a cell, or with `in_header` the header, may name.
        """
        cells = self._table.columns[column]
        unit = heading(self._table.header[column])[1] if in_header else ""
        if isinstance(cells, NumberCells):
            times, over = Decimal(units.get(unit, 1)).as_integer_ratio()
            return cells.values.astype(float) * times / over
        plain = unit not in units and (self._decimal == "." or "." not in "".join(cells))
        if plain and (values := _plain(cells)) is not None:
            return values
        rows = [
            r for r, cell in enumerate(cells) if cell and not (gaps and cell.lower() in MISSING)
        ]
        values = np.full(len(cells), np.nan)
        if plain and (known := _plain([cells[row] for row in rows])) is not None:
            values[rows] = known
            return values
        for row in rows:
            cell = cells[row]
            try:
                values[row] = self._value(cell, units, unit, whole)
            except ValueError as error:
                raise self._table.error(row, column, f"{cell!r:.60} {error}") from None
        return values

    def _value(self, cell: str, units: Mapping[str, str], unit: str, whole: bool) -> float:
        match = NUMBER.fullmatch(normal(cell))
        if not match or (match[4] and match[4] not in units):
            raise ValueError("is not a number")
        sign, digits, exponent, suffix = match.groups("")
        marks = [self._given] if self._given else ".,"
        readings = {mark: text for mark in marks if (text := _reading(digits, mark))}
        if not readings:
            raise ValueError("is not a number")
        if len(set(readings.values())) > 1:
            text = readings[self._settle(digits, readings, whole, bool(exponent))]
        else:
            text = readings.popitem()[1]
        value = float(Decimal(sign + text + exponent) * Decimal(units.get(suffix or unit, 1)))
        if not np.isfinite(value):
            raise ValueError("is too large")
        return value

    def _settle(self, digits: str, readings: dict[str, str], whole: bool, scientific: bool) -> str:
        """The decimal mark, for digits like 1,500 that read either way."""
        mark = digits[-4]
        if scientific:
            return mark
        if self._decimal:
            return self._decimal
        if self._table.separator == "," and not self._mixed and (mark == "." or whole):
            return "."
        if whole and not digits.endswith("000"):
            return _OTHER[mark]
        options = " or ".join(f"{float(text):g}" for text in readings.values())
        raise ValueError(f"could be {options}. Pass decimal='.' or decimal=','")


def _plain(cells: Sequence[str]) -> Floats | None:
    """The fast way, for finite numbers in Python's own spelling."""
    with suppress(ValueError):
        values = np.array(cells, dtype=float)
        if np.isfinite(values).all() and "_" not in "".join(cells):
            return values
    return None


def _reading(digits: str, decimal: str) -> str | None:
    """`digits` in Python's spelling, if they are a number under this decimal mark."""
    group = f"[{_OTHER[decimal]}' ]"
    match = re.fullmatch(rf"(\d*|[1-9]\d{{0,2}}(?:{group}\d{{3}})+)(?:[{decimal}](\d*))?", digits)
    if not match or not (match[1] or match[2]):
        return None
    return re.sub(group, "", match[1]) + (f".{match[2]}" if match[2] else "")


def _evidence(text: str) -> set[str]:
    """The marks that some value in `text` can only be using as its decimal mark."""
    seen = set()
    for mark, other in _OTHER.items():
        fraction = rf"[{mark}](?:\d{{1,2}}|\d{{4,}})(?![\d.,])"
        three_digits = rf"(?:(?<![\d.,])0|\d{{4}}|[{other}]\d{{3}})[{mark}]\d{{3}}(?![\d.,])"
        if mark in text and re.search(f"{fraction}|{three_digits}", text):
            seen.add(mark)
    return seen

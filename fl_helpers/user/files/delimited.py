"""Rows and cells of delimited text, and what a single cell looks like."""

import csv
import io
import re
import unicodedata
from collections.abc import Callable, Iterator, Sequence
from itertools import islice

from fl_helpers.messages import InputError

Row = tuple[int, str, list[str]]  # its first line, its first character, and its trimmed cells

MISSING = frozenset({"", "na", "n/a", "#n/a", "nan", "null", "none", "-", "?"})
TRUTHS = {"true": 1.0, "false": 0.0}
NUMBER = re.compile(r"([-+]?)([\d.,][\d.,' ]*?)(e[-+]?\d{1,3})? ?([a-z%]*)")
_TERMINATOR = re.compile(r"(?<!;);+[ \t]*(?![^\r\n])")
_LOOKALIKES = str.maketrans("\u2212\u2013\u2019", "--'")


def split_rows(
    text: str, separator: str, fail: Callable[[int, str], InputError] | None = None, after: int = 0
) -> Iterator[Row]:
    """The rows below line `after`. A broken quote raises `fail`'s error, or else ends the rows."""
    source: list[str] = []

    def lines() -> Iterator[str]:
        for raw in islice(io.StringIO(text, newline=None), after, None):
            source.append(raw)
            yield raw.strip(" \n") + "\n" if separator == " " else raw
        source.append("")  # a reader that gets here in mid-row is inside a quote

    line = after + 1
    try:
        for cells in csv.reader(lines(), delimiter=separator, skipinitialspace=True):
            if fail and not source[-1]:
                raise fail(line, "a quote opens here and never closes")
            trimmed = [cell.strip().strip("\ufeff\u200b") for cell in cells]
            yield line, source[0].lstrip()[:1], trimmed
            line += len(source)
            source.clear()
    except csv.Error as error:
        if fail:
            raise fail(line, f"a quote may be left open ({error})") from None


def without_terminators(text: str) -> str:
    """Without the semicolons that end the lines of some logs, unless they also separate values."""
    rest, ended = _TERMINATOR.subn("", text[:100_000])
    usual = ended > len(rest.splitlines()) / 3 and ";" not in re.sub(r"(?m)^#.*", "", rest)
    return _TERMINATOR.sub("", text) if usual else text


def heading(cell: str) -> tuple[str, str]:
    """A header cell's name and unit: " Distance (m) " gives ("distance", "m")."""
    text = unicodedata.normalize("NFKC", cell).casefold()
    unit = re.search(
        r"[(\[](.*?)[)\]]|(%)|(?<=\w)[\s_/]+(?:in[\s_])?(k?m|ft|pct|percent(?:age)?)\s*$", text
    )
    name = text.replace(unit[0], " ") if unit else text
    return " ".join(re.findall(r"[^\W_]+", name)), unit[unit.lastindex or 0].strip() if unit else ""


def normal(cell: str) -> str:
    return unicodedata.normalize("NFKC", cell).translate(_LOOKALIKES).lower()


def is_number(cell: str) -> bool:
    match = NUMBER.fullmatch(normal(cell))
    return match is not None and match[4] in ("", "%")


def is_word(cell: str) -> bool:
    """Whether a cell holds something that is neither a number nor a mark for a missing one."""
    return cell.lower() not in MISSING and not is_number(cell)


def holds_truths(cells: Sequence[str]) -> bool:
    """Whether a column says True and False, and nothing else but for gaps."""
    known = (cell.lower() for cell in cells if cell.lower() not in MISSING)
    return next(known, None) in TRUTHS and all(cell in TRUTHS for cell in known)

"""A dataset from a CSV file with one sample to a row."""

import warnings
from collections.abc import Sequence
from pathlib import Path
from typing import Any

import numpy as np

from fl_helpers.checks import Floats
from fl_helpers.datasets.dataset import Dataset, make_dataset
from fl_helpers.files.numbers import NumberReader, is_number
from fl_helpers.files.table import DEVICE_NAMES, Table, heading, parse_table
from fl_helpers.files.text import InputError, InputWarning, read_text

MAX_BYTES = 500_000_000
MAX_ROWS = 10_000_000

_LABEL_NAMES = ("label", "labels", "class", "target", "y")
_ROW_NUMBERS = {"", "id", "index", "row", "no", "unnamed 0", "sample id"}
_MISSING = {"na", "n/a", "#n/a", "nan", "null", "none", "-", "?"}


def read_samples(
    path: Path, encoding: str | None, decimal: str | None, features: Sequence[str] | None
) -> Dataset:
    table = parse_table(path, read_text(path, MAX_BYTES, encoding), [_LABEL_NAMES], MAX_ROWS)
    label, device, part = (table.find(names) for names in (_LABEL_NAMES, DEVICE_NAMES, ["split"]))
    assert label is not None  # the header was found by it
    if features is None:
        columns = _numeric_columns(table, taken={label, device, part})
    else:
        columns = [_named_column(table, name) for name in features]
    if label in columns:
        raise InputError(
            path, "the label cannot be a feature", table.header_line, table.header[label]
        )
    if not columns:
        raise InputError(
            path, "there is no column of numbers to use as a feature", table.header_line
        )
    numbers = NumberReader(table, [*columns, label], decimal)
    x = np.empty((len(table.lines), len(columns)), dtype=np.float32)
    for position, column in enumerate(columns):
        x[:, position] = _feature(table, numbers, column)
    y, test = _labels(table, numbers, label), _test_rows(table, part)
    owners = None if device is None else np.array(table.texts(device), dtype=object)[~test]
    held_out: dict[str, Any] = {"test_x": x[test], "test_y": y[test]} if test.any() else {}
    return make_dataset(x[~test], y[~test], owners, name=path.stem, **held_out)


def _numeric_columns(table: Table, taken: set[int | None]) -> list[int]:
    """Every other column that holds a number, but for row numbers."""
    columns, left_out = [], []
    for column, cells in enumerate(table.columns):
        if column in taken or not any(cells):
            continue
        name = heading(table.header[column])[0]
        if name not in _ROW_NUMBERS and any(map(is_number, cells)):
            columns.append(column)
        elif name:
            left_out.append(table.header[column])
    if left_out:
        message = (
            f"{table.path}: the columns {left_out} are not used as features. To choose, "
            "pass features=."
        )
        warnings.warn(message, InputWarning, stacklevel=4)
    return columns


def _named_column(table: Table, name: str) -> int:
    column = table.header.index(name) if name in table.header else table.find([heading(name)[0]])
    if column is None:
        raise InputError(table.path, "the header has no such feature", table.header_line, name)
    return column


def _feature(table: Table, numbers: NumberReader, column: int) -> Floats:
    values = numbers.read(column)
    bad = ~(abs(values) <= np.finfo(np.float32).max)
    if bad.any():
        row = int(bad.argmax())
        raise table.error(
            row, column, f"the value is {'missing' if np.isnan(values[row]) else 'too large'}"
        )
    return values


def _labels(table: Table, numbers: NumberReader, column: int) -> np.ndarray:
    """Numbers if they all are, so that 3 and 3.0 are one class. Otherwise text."""
    texts = table.texts(column)
    words = {text for text in set(texts) if not is_number(text)}
    if not words:
        return numbers.read(column)
    if len(words) < len(set(texts)) and {word.lower() for word in words} <= _MISSING:
        row = min(map(texts.index, words))
        raise table.error(row, column, f"the label {texts[row]!r} is a missing value")
    if len({word.casefold() for word in words}) < len(words):
        message = (
            f"{table.path}: some labels differ only in letter case. "
            "They are kept as different classes."
        )
        warnings.warn(message, InputWarning, stacklevel=4)
    return np.array(texts)


def _test_rows(table: Table, column: int | None) -> np.ndarray:
    if column is None:
        return np.zeros(len(table.lines), dtype=bool)
    parts = np.array([text.lower() for text in table.texts(column)])
    unknown = ~np.isin(parts, ["train", "test"])
    if unknown.any():
        raise table.error(int(unknown.argmax()), column, "the value must be 'train' or 'test'")
    return parts == "test"

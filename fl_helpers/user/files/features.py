"""A table's feature columns as numbers: which they are, and how text is encoded."""

import re
from collections import Counter
from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np
import pandas as pd

from fl_helpers.checks import Bools, Floats
from fl_helpers.messages import InputError, listed, warn
from fl_helpers.user.files.delimited import TRUTHS, holds_truths, is_number, is_word, normal
from fl_helpers.user.files.numbers import NumberReader
from fl_helpers.user.files.table import Table

MAX_CATEGORIES = 1000

_NEVER_FEATURES = {"", "id", "index", "row", "no", "unnamed 0", "sample id"}
_AMOUNT = re.compile(r"\W{0,3}\d[\d.,]*\D{0,5}")  # such as $5, 5 kg or (5)
_WRITTEN_INDEX = re.compile(r"unnamed( \d+)+|level \d+|index( level)?( \d+)+|row ?(id|names?)")
_COUNTER = re.compile(r"X(\.\d+)?|(?i:(row|record|sample|s)?[ _.]?(idx|index|n[or]|num|number)\.?)")


@dataclass(frozen=True)
class Feature:
    """One column of the table. Text gives several features, one for each of its values."""

    column: int
    names: list[str]
    values: Floats  # rows by names, NaN where missing
    categories: Sequence[str] = ()  # the texts, if it is one-hot encoded


def usual_columns(table: Table, taken: Sequence[int | None], has_devices: bool) -> list[int]:
    """Every other column that holds numbers or True and False, but for row counters."""
    free = [c for c, cells in enumerate(table.columns) if c not in taken and any(cells)]
    columns = [
        column
        for column in free
        if column < len(table.header) - table.levels
        and table.names[column] not in _NEVER_FEATURES
        and (holds_truths(table.columns[column]) or any(map(is_number, table.columns[column])))
    ]
    columns = [column for column in columns if not _counts_rows(table, column)] or columns
    left_out = [
        table.title(column)
        for column in sorted(set(free) - set(columns))
        if table.names[column] or not all(cell.isdigit() for cell in table.columns[column])
    ]
    if not columns:
        problem = "there is no column of numbers to use as a feature. Name text ones in features="
        raise InputError(table.source, problem, table.header_line)
    if left_out:
        cells = (table.columns[column][0] for column in free if column not in columns)
        amounts = listed(cell for cell in cells if is_word(cell) and _AMOUNT.fullmatch(cell))
        warn(
            f"{table.source}: the columns [{listed(left_out, 30)}] are not used as features. To "
            "choose, pass features=, which also encodes text."
            + ("" if has_devices else " If one says who holds each sample, pass device=.")
            + (amounts and f" Amounts like {amounts} must first be written as plain numbers.")
        )
    return columns


def _counts_rows(table: Table, column: int) -> bool:
    """An index that pandas or R saved, perhaps shuffled since, or a column that goes 1, 2, 3."""
    cells = table.columns[column]
    if _WRITTEN_INDEX.fullmatch(table.names[column]):
        return all(cell.isdigit() for cell in cells) and len(set(cells)) > len(cells) / 20 + 1
    return bool(_COUNTER.fullmatch(table.header[column])) and any(
        all(cell == str(row) for row, cell in enumerate(cells, start)) for start in (0, 1)
    )


def read_feature(
    table: Table,
    numbers: NumberReader,
    column: int,
    train: Bools,
    named: bool,
    known: Sequence[str],
) -> Feature:
    """Text is encoded only if the user `named` the column, and by its `train` rows alone.

    A column of a test table is encoded by the texts `known` from the training table, if any.
    """
    cells = table.columns[column]
    if known:
        return _one_hot(table, column, train, known)
    if holds_truths(cells):
        values = np.array([TRUTHS.get(cell.lower(), np.nan) for cell in cells])
    else:
        try:
            values = numbers.read(column, gaps=True)
        except InputError as error:
            if named and _holds_categories(table, column):
                return _one_hot(table, column, train)
            if not any(map(is_word, cells)):
                raise
            raise InputError(f"{error}. Correct it, or choose columns with features=") from None
    if (huge := abs(values) > np.finfo(np.float32).max).any():
        raise table.error(int(huge.argmax()), column, "the value is too large")
    return Feature(column, [str(table.title(column))], values[:, None])


def _holds_categories(table: Table, column: int) -> bool:
    """Text, rather than numbers with a slip among them. Few values like 2, 3, "more" count too."""
    counts = Counter(table.columns[column])
    texts = [count for cell, count in counts.items() if is_word(cell)]
    numeric = sum(count for cell, count in counts.items() if is_number(cell))
    if not texts or (numeric >= sum(texts) and (len(counts) > 20 or min(texts) < 2)):
        return False
    if numeric or all(_AMOUNT.fullmatch(cell) for cell in counts if is_word(cell)):
        warn(
            f"{table.source}: the column {table.title(column)!r} holds {listed(counts, 4)}, so it "
            "is encoded as text. If these are amounts, write them as plain numbers."
        )
    return True


def _one_hot(table: Table, column: int, train: Bools, known: Sequence[str] = ()) -> Feature:
    texts, title = np.array(table.texts(column), dtype=object), table.title(column)
    gaps = (texts == "") | (texts == "?")
    categories = known or sorted(set(texts[train & ~gaps]))
    if not 0 < len(categories) <= MAX_CATEGORIES:
        problem = (
            f"the training rows hold {len(categories):,} different texts, and from 1 to "
            f"{MAX_CATEGORIES:,} can be encoded. Leave it out of features="
        )
        raise InputError(table.source, problem, table.header_line, title)
    codes = pd.Index(categories).get_indexer(texts)
    if unseen := sorted(set(texts[(codes < 0) & ~gaps])):
        warn(
            f"{table.source}: in the column {title!r}, no training row has {listed(unseen)}, "
            "which is encoded as all zeros."
        )
    warn_of_spellings(table, column, set(categories))
    values = (codes[:, None] == np.arange(len(categories))).astype(float)
    values[gaps] = np.nan
    return Feature(column, [f"{title}={text}" for text in categories], values, categories)


def warn_of_spellings(table: Table, column: int, texts: set[str]) -> None:
    plain = {text: normal(text).casefold().rstrip(".") for text in sorted(texts)}
    counts = Counter(plain.values())
    if alike := [text for text in plain if counts[plain[text]] > 1]:
        warn(
            f"{table.source}: in the column {table.title(column)!r}, {listed(alike)} differ only "
            "in the case or width of letters, or in a last dot. They are kept apart."
        )

"""Tables out, as CSV in which text stays text."""

import csv
import os

import pandas as pd

from fl_helpers.atomic import write_atomically
from fl_helpers.user.files.formulas import guard


def write_csv(table: pd.DataFrame | pd.Series, path: str | os.PathLike[str]) -> None:
    """Write UTF-8 that spreadsheets open rightly.

    Text is quoted. Text that a spreadsheet would run as a formula, such as =A1, gets an apostrophe
    in front, which this package's readers take off again.
    Row labels become the first columns, unless they are whole numbers without a name.
    """
    table = pd.DataFrame(table)
    if table.index.name is not None or table.index.dtype.kind not in "iu":
        table = table.reset_index(allow_duplicates=True)
    safe = table.rename(columns=guard)
    for position, dtype in enumerate(safe.dtypes):
        if dtype.kind not in "biuf":
            safe.isetitem(position, safe.iloc[:, position].astype(object).map(guard))
    text = safe.to_csv(index=False, quoting=csv.QUOTE_NONNUMERIC, lineterminator="\n")
    write_atomically(path, text.encode("utf-8" if text.isascii() else "utf-8-sig"))

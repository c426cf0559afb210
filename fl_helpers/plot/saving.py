"""A figure on disk: PDF, PNG, a CSV of its numbers, and an entry in the manifest."""

import json
import os
import sys
from collections.abc import Iterable, Iterator
from contextlib import ExitStack, contextmanager, suppress
from importlib.metadata import version
from pathlib import Path
from typing import Any, Protocol, runtime_checkable

import pandas as pd
from matplotlib.figure import Figure

from fl_helpers.atomic import write_atomically
from fl_helpers.plot.layout import png_and_pdf
from fl_helpers.plot.marks import numbers
from fl_helpers.plot.previews import show_as_saved
from fl_helpers.plot.style import GREY
from fl_helpers.results.export import write_csv
from fl_helpers.results.settings import settings_by_key
from fl_helpers.results.store import package_versions

DIGITS = 6  # in the CSV: more would differ between CPUs


@runtime_checkable
class Origin(Protocol):
    """What a figure needs of the `Study` that it comes from."""

    out_dir: Path

    def describe(self, keys: Iterable[str]) -> tuple[dict[str, Any], str]:
        """The manifest's entry for these experiments, and any caution to print on the figure."""


def save(
    figure: Figure, name: str, study: Origin | str | os.PathLike[str], *results: pd.DataFrame
) -> None:
    """Write a figure as PDF and PNG, with a CSV of the numbers that `plot` drew in it.

    name: the name of the three files, without an ending.
    study: a folder, or a `Study`, which has one. A study that ran below its full size prints a
        caution on the figure. With a folder, the figure is saved as it is.
    results: the tables from `run` that the figure shows. Their settings are recorded in the
        folder's manifest.json.
    """
    if isinstance(study, Origin):
        folder = study.out_dir
        entry, caution = study.describe(key for table in results for key in table["key"].unique())
    elif isinstance(study, str | os.PathLike):
        folder = Path(study).expanduser()
        shown = {key: each for table in results for key, each in settings_by_key(table).items()}
        entry, caution = {"experiments": shown}, ""
    else:
        raise ValueError(f'study must be a folder, such as "figures", or a Study: {study!r:.60}')
    if caution:
        figure.suptitle(caution, x=0.99, ha="right", fontsize=7, color=GREY)
    files = png_and_pdf(figure)
    if caution:
        show_as_saved(figure, files["png"])
    for kind, content in files.items():
        write_atomically(folder / f"{name}.{kind}", content)
    rounded = numbers(figure).map(lambda v: float(f"{v:.{DIGITS}g}") if isinstance(v, float) else v)
    write_csv(rounded, folder / f"{name}.csv")
    entry["versions"] = package_versions() | {"matplotlib": version("matplotlib")}
    with _one_at_a_time(folder):
        path = folder / "manifest.json"
        manifest = json.loads(path.read_bytes()) if path.exists() else {}
        text = json.dumps(dict(sorted((manifest | {name: entry}).items())), indent=1)
        write_atomically(path, f"{text}\n".encode())


@contextmanager
def _one_at_a_time(folder: Path) -> Iterator[None]:
    """Make other notebooks wait. The lock leaves no file behind.

    It is on the folder itself. Windows cannot do that, but only there `filelock` removes its file.
    """
    with ExitStack() as stack:
        if sys.platform == "win32":
            from filelock import FileLock

            stack.enter_context(FileLock(folder / ".manifest.lock"))
        with suppress(ImportError, OSError):  # Windows and some network drives have no such lock
            import fcntl

            descriptor = os.open(folder, os.O_RDONLY)
            stack.callback(os.close, descriptor)
            fcntl.flock(descriptor, fcntl.LOCK_EX)
        yield

"""`fl-helpers notebooks`: copy the notebooks out of the package."""

from pathlib import Path

from fl_helpers import resources
from fl_helpers.atomic import write_atomically


def copy_notebooks(folder: Path, overwrite: bool) -> None:
    """A file that differs from the package's is the reader's, and stays unless `overwrite`."""
    folder = folder.expanduser()
    written = 0
    for source in sorted(resources.NOTEBOOKS.glob("*.ipynb")):
        target, content = folder / source.name, source.read_bytes()
        if target.exists() and target.read_bytes() == content:
            continue
        if target.exists() and not overwrite:
            print(f"Kept your {target}, which differs from the package's. --overwrite replaces it.")
            continue
        write_atomically(target, content)
        written += 1
    print(f"Wrote {written} notebooks to {folder}.")

"""`fl-helpers notebooks`: copy the notebooks out of the package, with what they link to."""

import posixpath
import re
from pathlib import Path

from fl_helpers import resources
from fl_helpers.atomic import write_atomically

_PLACES = {"notebooks": ".", "docs": "fl-helpers-docs", "data/examples": "fl-helpers-docs/examples"}
"""Where each of the project's folders goes in a copy. Plain docs/ could be the reader's own."""
_OUTWARD_LINK = re.compile(r"!?\[(?P<text>([^\[\]]|\[[^\[\]]*\])*)\]\(\.\./(?P<target>[^()\s]*)\)")
"""A link's text may run over several lines, and hold an interval in brackets."""


def copy_notebooks(folder: Path, overwrite: bool) -> None:
    """A file that differs from the package's is the reader's, and stays unless `overwrite`."""
    folder = folder.expanduser()
    sources = {
        "notebooks": resources.NOTEBOOKS.glob("*.ipynb"),
        "docs": resources.DOCS.glob("*.md"),
        "data/examples": resources.EXAMPLES.glob("*.*"),
    }
    if folder.resolve() == resources.NOTEBOOKS:  # the originals keep their links
        sources = {}
    written = 0
    for origin, paths in sources.items():
        place = _PLACES[origin]
        for source in sorted(paths):
            content = source.read_bytes()
            if source.suffix in (".ipynb", ".md"):
                content = _relinked(content.decode(), place).encode()
            if _write(folder / place / source.name, content, overwrite):
                written += origin == "notebooks"
    print(f"Wrote {written} notebooks to {folder}.")


def _relinked(text: str, place: str) -> str:
    """Aim the links of a page in `place` at the copies. One to a file left behind becomes text."""

    def moved(link: re.Match[str]) -> str:
        origin, name = posixpath.split(link["target"])
        if origin not in _PLACES:
            origin, name = link["target"], ""
        if origin not in _PLACES:
            return link["text"]
        target = posixpath.relpath(posixpath.join(_PLACES[origin], name), place)
        return link[0].replace(f"](../{link['target']})", f"]({target})")

    return _OUTWARD_LINK.sub(moved, text)


def _write(target: Path, content: bytes, overwrite: bool) -> bool:
    if target.exists() and target.read_bytes() == content:
        return False
    if target.exists() and not overwrite:
        print(f"Kept your {target}, which differs from the package's. --overwrite replaces it.")
        return False
    write_atomically(target, content)
    return True

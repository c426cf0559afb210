"""Which modules are the user's own, and which are installed libraries, of which version."""

import os
import site
import sys
import sysconfig
from contextlib import suppress
from functools import cache
from importlib.machinery import EXTENSION_SUFFIXES
from importlib.metadata import Distribution, distributions
from pathlib import Path

_PACKAGE_FOLDERS = ("site-packages", "dist-packages")


def is_own(name: str) -> bool:
    """Whether this module is a notebook, a script, or a file that no installer put there."""
    if name == "__main__" or sys.modules.get(name) is None:
        return True
    return _top(name) != "fl_helpers" and _kind(name) == "own"


def is_compiled(name: str) -> bool:
    return _path(name).endswith(tuple(EXTENSION_SUFFIXES))


def version(name: str) -> str | None:
    """Of the library that holds this module. It is "" where none is needed, and None if unknown."""
    top = _top(name)
    if top == "fl_helpers":
        return ""
    if declared := str(getattr(sys.modules.get(top), "__version__", "")):
        return declared
    if is_own(name) or _kind(name) != "installed":
        return ""
    owners = _owners(_path(name), name)
    return " ".join(sorted(owner.version for owner in owners)) or None


def is_standard(name: str) -> bool:
    return not is_own(name) and _kind(name) == "standard"


def _top(name: str) -> str:
    return name.partition(".")[0]


def _path(name: str) -> str:
    module = sys.modules.get(name)
    path = getattr(module, "__file__", None) or next(iter(getattr(module, "__path__", ())), "")
    return str(path)


def _kind(name: str) -> str:
    return _kind_of(path, name) if (path := _path(name)) else "standard"


@cache
def _kind_of(path: str, name: str) -> str:
    """Folders are compared as files, since one can go by several spellings of its name."""
    for folder in Path(path).absolute().parents:
        if folder.name.lower() in _PACKAGE_FOLDERS:
            return "installed"
        for known, kind in _known_folders().items():
            with suppress(OSError):
                if folder.samefile(known):
                    return kind
    return "installed" if any(o.read_text("RECORD") for o in _owners(path, name)) else "own"


@cache
def _known_folders() -> dict[str, str]:
    """On Windows `site` also lists the environment's root, which may hold a user's project."""
    paths = sysconfig.get_paths()
    standard = paths["stdlib"], paths["platstdlib"], os.path.join(sys.base_prefix, "DLLs")
    installed = {*site.getsitepackages(), site.getusersitepackages()} - {sys.prefix}
    return dict.fromkeys(standard, "standard") | dict.fromkeys(installed, "installed")


def _owners(path: str, name: str) -> list[Distribution]:
    """The distributions that were installed beside this module's package, and list it."""
    top = _top(name)
    for part in (Path(path).absolute(), *Path(path).absolute().parents):
        if _top(part.name) == top:
            with suppress(OSError):
                if owners := _listing(part.parent, part.parent.stat().st_mtime_ns, top):
                    return owners
    return []


@cache
def _listing(folder: Path, changed: int, top: str) -> list[Distribution]:
    """An install changes the folder's time, so that it is read again."""

    def lists(distribution: Distribution) -> bool:
        if record := distribution.read_text("RECORD"):
            return any(f"\n{top}{end}" in f"\n{record}" for end in "/.")
        return top in (distribution.read_text("top_level.txt") or "").split()

    return list(filter(lists, distributions(path=[str(folder)])))

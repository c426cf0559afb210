"""Edits to the package itself, which a trial's key does not see."""

import os
import subprocess
from contextlib import suppress
from pathlib import Path

_PACKAGE = Path(__file__).resolve().parent.parent


def edited_files() -> list[str]:
    """The package's modules with uncommitted edits.

    A copy without git, such as a download, has all its files from one moment. There, they are
    the modules that are over a minute newer than `version.py`.
    """
    if os.environ.get("FL_HELPERS_IGNORE_EDITS") or (_PACKAGE / "bundled").exists():  # a wheel
        return []
    with suppress(OSError, subprocess.SubprocessError):
        if not (_PACKAGE.parent / ".git").exists():
            unpacked = (_PACKAGE / "version.py").stat().st_mtime + 60
            return [file.name for file in _PACKAGE.rglob("*.py") if file.stat().st_mtime > unpacked]
        command = ["git", "--no-optional-locks", "status", "--porcelain", "-uno", "--", "*.py"]
        status = subprocess.run(command, cwd=_PACKAGE, capture_output=True, timeout=5).stdout
        return [line[3:] for line in status.decode(errors="replace").splitlines()]
    return []

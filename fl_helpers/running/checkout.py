"""Edits to the package itself, which a trial's key does not see."""

import os
import subprocess
from contextlib import suppress
from pathlib import Path

_PACKAGE = Path(__file__).resolve().parent.parent


def edited_files() -> list[str]:
    """The package's modules with uncommitted edits, if it is a git checkout and git answers."""
    command = ["git", "--no-optional-locks", "status", "--porcelain", "-uno", "--", "*.py"]
    if (_PACKAGE.parent / ".git").exists() and not os.environ.get("FL_HELPERS_IGNORE_EDITS"):
        with suppress(OSError, subprocess.SubprocessError):
            status = subprocess.run(command, cwd=_PACKAGE, capture_output=True, timeout=5).stdout
            return [line[3:] for line in status.decode(errors="replace").splitlines()]
    return []

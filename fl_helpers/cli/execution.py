"""One notebook, run by papermill in a kernel of this interpreter."""

import io
import logging
import os
import re
import sys
from contextlib import closing
from pathlib import Path
from typing import Any, TextIO

import papermill
from nbclient.exceptions import DeadKernelError

from fl_helpers.cli.kernels import KernelStartError, this_interpreter_as_kernel, with_new_starts
from fl_helpers.cli.parameters import declared, is_path
from fl_helpers.running.progress import wipe_bar

# The names were checked by `declared`, which sees some that papermill does not.
logging.getLogger("papermill").addFilter(lambda r: "unknown parameter" not in r.getMessage())
logging.getLogger("papermill.translators").addFilter(lambda r: "to parse" not in r.getMessage())


class NotebookError(Exception):
    """A cell failed."""


class KernelStream:
    """Shows a kernel's lines on `stream`, after a `title`.

    A warning that a loop repeats word for word is shown once.
    """

    def __init__(self, title: str, stream: TextIO) -> None:
        self._title, self._stream = title, stream
        self._unfinished_line = self._last_shown = ""
        self.flush = stream.flush

    def write(self, text: str) -> None:
        *lines, self._unfinished_line = (self._unfinished_line + text).split("\n")
        for line in lines:
            repeated = line == self._last_shown and "Warning: " in line
            if not repeated:
                self._last_shown = line
                wipe_bar()
                self._stream.write(f"  {self._title}: {line}\n")

    def close(self) -> None:
        if self._unfinished_line:
            self.write("\n")


def execute(notebook: Path, copy: Path, parameters: dict[str, Any], bar_file: Path) -> str:
    """Run in the working folder, or in the notebook's own if it needs a file that is only there.

    Modules are found in both. The executed notebook goes to `copy`, and its progress bar to
    `bar_file`. Returns how many trials it loaded and computed, in words, or "" if it ran none.
    """
    home = notebook.parent.resolve()
    try:
        with this_interpreter_as_kernel([str(Path.cwd()), str(home)], bar_file):
            try:
                return _run(notebook, copy, parameters, None)
            except papermill.PapermillExecutionError as error:
                if not (name := _missed_file(error, home)):
                    raise
                wipe_bar()
                print(f"  {name} is beside the notebook, so it runs again in {home}", flush=True)
                defaults = {key: value.default for key, value in declared(notebook).items()}
                anchored = _anchored(defaults | parameters, home)
                return _run(notebook, copy, parameters | anchored, home)
    except papermill.PapermillExecutionError as error:
        cause = f"{error.ename}: {error.evalue}"
        raise NotebookError(
            f"{notebook.name} failed in cell [{error.exec_count}]. {cause}\nSee {copy}"
        ) from None
    except KernelStartError as error:
        raise NotebookError(f"{notebook.name} failed: {error}") from None
    except DeadKernelError:
        raise NotebookError(
            f"{notebook.name} failed: its kernel died, perhaps out of memory"
        ) from None


def _run(notebook: Path, copy: Path, parameters: dict[str, Any], folder: Path | None) -> str:
    def literal(path: Path) -> str:
        return str(path.resolve()).replace("{", "{{").replace("}", "}}")  # papermill formats paths

    printed = io.StringIO()
    with closing(KernelStream(notebook.stem, sys.stderr)) as errors:
        with_new_starts(
            papermill.execute_notebook,
            literal(notebook),
            literal(copy),
            parameters,
            kernel_name="python3",
            language="python",
            cwd=folder,
            progress_bar=False,
            request_save_on_cell_execute=False,
            stdout_file=printed,
            stderr_file=errors,
        )
    runs = re.findall(r"^Trials: (\d+) loaded, (\d+) computed", printed.getvalue(), re.MULTILINE)
    loaded, computed = (sum(int(run[column]) for run in runs) for column in (0, 1))
    return f"Trials: {loaded} loaded, {computed} computed." if runs else ""


def _missed_file(error: papermill.PapermillExecutionError, home: Path) -> str | None:
    """The entry of `home` that begins the relative path which a cell did not find."""
    if error.ename != "FileNotFoundError" or home == Path.cwd().resolve():
        return None
    for entry in sorted(home.iterdir()):
        if re.search(rf"""(^|['"\s])(\./)?{re.escape(entry.name)}($|['"\s/\\])""", error.evalue):
            return entry.name
    return None


def _anchored(parameters: dict[str, Any], home: Path) -> dict[str, str]:
    """The parameters that are paths from the working folder, made to hold in `home` too."""

    def from_here(name: str, value: str) -> bool:
        if is_path(name):
            return os.path.exists(value) or not os.path.exists(home / value)
        return os.path.exists(value) and bool(Path(value).suffix or Path(value).parent.name)

    return {
        name: os.path.abspath(os.path.expanduser(value))
        for name, value in parameters.items()
        if isinstance(value, str) and value and from_here(name, value)
    }

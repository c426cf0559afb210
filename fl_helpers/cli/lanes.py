"""Notebooks side by side, in two lanes: this process, and a second one.

A lane that is free takes the first notebook that is ready. The lanes keep each other informed
through empty files in a temporary folder, one for each notebook that has started or ended.
"""

import os
import pickle
import subprocess
import sys
import tempfile
import time
from collections.abc import Callable, Sequence
from pathlib import Path
from typing import Any, NamedTuple

from fl_helpers.cli.execution import NotebookError, execute


class Step(NamedTuple):
    """The arguments of `execute`, and the notebooks that must have ended first."""

    notebook: Path
    copy: Path
    parameters: dict[str, Any]
    after: Sequence[Path] = ()


def run_steps(steps: Sequence[Step], side_by_side: bool) -> None:
    """Run every step. What the second lane prints is shown at the end, so as not to mix lines."""
    with tempfile.TemporaryDirectory() as name:
        folder = Path(name)
        if len(steps) == 1 or not side_by_side:
            return _lane(steps, folder, lambda: False)
        for variable in ("OMP_NUM_THREADS", "OPENBLAS_NUM_THREADS"):  # kernels share the cores
            os.environ.setdefault(variable, "1")
        out, err, work = folder / "out", folder / "err", folder / "work"
        work.write_bytes(pickle.dumps(steps))
        command = [sys.executable, "-P", "-m", __name__, str(work)]
        with out.open("wb") as stdout, err.open("wb") as stderr:
            second = subprocess.Popen(command, stdout=stdout, stderr=stderr)
        try:
            _lane(steps, folder, lambda: second.poll() is None)
            second.wait()
        finally:
            second.kill()  # its kernel and workers follow their parent
            second.wait()
        printed, warned = (path.read_bytes().decode(errors="replace") for path in (out, err))
    print(printed and f"Meanwhile, in a second process:\n{printed}", end="", flush=True)
    if second.returncode:
        raise NotebookError(warned.strip() or "the second process died, perhaps out of memory")
    print(warned, end="", file=sys.stderr)


def _lane(steps: Sequence[Step], folder: Path, other_is_running: Callable[[], bool]) -> None:
    """A notebook belongs to the lane that creates its "started" file. Only one lane can."""

    def mark(notebook: Path, event: str) -> Path:
        return folder / f"{notebook.name}.{event}"

    while waiting := [step for step in steps if not mark(step.notebook, "started").exists()]:
        ready = [s for s in waiting if all(mark(other, "ended").exists() for other in s.after)]
        if not ready:
            if not other_is_running():  # it failed, in a notebook that the rest are waiting for
                return
            time.sleep(0.2)
            continue
        notebook, copy, parameters, _ = ready[0]
        try:
            mark(notebook, "started").touch(exist_ok=False)
        except FileExistsError:
            continue
        print(f"[{len(list(folder.glob('*.started')))}/{len(steps)}] {notebook.stem}", flush=True)
        execute(notebook, copy, parameters)
        mark(notebook, "ended").touch()


if __name__ == "__main__":
    work, parent = Path(sys.argv[1]), os.getppid()
    try:
        _lane(pickle.loads(work.read_bytes()), work.parent, lambda: os.getppid() == parent)
    except (NotebookError, OSError) as error:
        sys.exit(str(error))

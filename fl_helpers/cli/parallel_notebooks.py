"""Notebooks one after another, or two at a time in worker processes."""

import os
from collections.abc import Sequence
from concurrent.futures import FIRST_COMPLETED, BrokenExecutor, Future, wait
from pathlib import Path
from typing import Any, NamedTuple

from joblib.externals.loky import ProcessPoolExecutor

from fl_helpers.cli.execution import NotebookError, execute
from fl_helpers.running.workers import end_with_parent

_AT_ONCE = 2


class Step(NamedTuple):
    """The arguments of `execute`, and the notebooks that must have ended first."""

    notebook: Path
    copy: Path
    parameters: dict[str, Any]
    after: Sequence[Path] = ()


def run_steps(steps: Sequence[Step], side_by_side: bool) -> None:
    """Run every step. Side by side, a free worker takes the first step that is ready."""
    if len(steps) == 1 or not side_by_side:
        for number, step in enumerate(steps, 1):
            print(f"[{number}/{len(steps)}] {step.notebook.stem}", flush=True)
            execute(step.notebook, step.copy, step.parameters)
        return
    for variable in ("OMP_NUM_THREADS", "OPENBLAS_NUM_THREADS"):  # kernels share the cores
        os.environ.setdefault(variable, "1")
    pool = ProcessPoolExecutor(_AT_ONCE, initializer=end_with_parent, initargs=(os.getpid(),))
    waiting = list(steps)
    running: dict[Future[None], Step] = {}
    try:
        while waiting or running:
            unfinished = {step.notebook for step in (*waiting, *running.values())}
            ready = [step for step in waiting if unfinished.isdisjoint(step.after)]
            for step in ready[: _AT_ONCE - len(running)]:
                waiting.remove(step)
                print(
                    f"[{len(steps) - len(waiting)}/{len(steps)}] {step.notebook.stem}", flush=True
                )
                running[pool.submit(execute, step.notebook, step.copy, step.parameters)] = step
            for future in wait(running, return_when=FIRST_COMPLETED).done:
                future.result()
                del running[future]
    except BrokenExecutor:
        raise NotebookError("a notebook's process died, perhaps out of memory") from None
    finally:
        # Killing a worker ends its kernel too. Idle ones are left to end by themselves: after a
        # kill, one of loky's threads may still be tidying up at exit, and a leak is then reported.
        pool.shutdown(kill_workers=bool(running))

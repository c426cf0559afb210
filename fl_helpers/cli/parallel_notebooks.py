"""Notebooks one after another, or a few at a time in worker processes."""

import os
from collections.abc import Sequence
from concurrent.futures import FIRST_COMPLETED, BrokenExecutor, Future, wait
from pathlib import Path
from typing import Any, NamedTuple

import psutil
from joblib.externals.loky import ProcessPoolExecutor

from fl_helpers.cli.execution import NotebookError, execute
from fl_helpers.cli.overview import Overview
from fl_helpers.running.progress import SECONDS_BETWEEN_LOOKS
from fl_helpers.running.workers import end_with_parent

_AT_ONCE = 2
_MOST_AT_ONCE = 3
_BUSY_PERCENT = 80  # of all cores, since the last look


class Step(NamedTuple):
    """The arguments of `execute`, and the notebooks that must have ended first."""

    notebook: Path
    copy: Path
    parameters: dict[str, Any]
    after: Sequence[Path] = ()


def run_steps(steps: Sequence[Step], side_by_side: bool) -> None:
    """Run every step. Side by side, a free worker takes the first step that is ready."""
    with Overview(len(steps)) as overview:
        if side_by_side and len(steps) > 1:
            _side_by_side(steps, overview)
            return
        for notebook, copy, parameters, _ in steps:
            trials = execute(notebook, copy, parameters, overview.begin(notebook))
            overview.end(notebook, trials)


def _side_by_side(steps: Sequence[Step], overview: Overview) -> None:
    """Two steps run at once. None begins while one that others wait for trains on every core.

    So the small notebooks are left for the times when it starts up, draws, or has one trial left.
    Once no step waits for another, a third may take an idle core. Earlier, it would slow the
    steps that are awaited, and so the whole run.
    """
    for variable in ("OMP_NUM_THREADS", "OPENBLAS_NUM_THREADS"):  # kernels share the cores
        os.environ.setdefault(variable, "1")
    pool = ProcessPoolExecutor(_MOST_AT_ONCE, initializer=end_with_parent, initargs=(os.getpid(),))
    waiting = list(steps)
    running: dict[Future[str], Path] = {}
    try:
        while waiting or running:
            unfinished = {*(step.notebook for step in waiting), *running.values()}
            ready = [step for step in waiting if unfinished.isdisjoint(step.after)]
            awaited = {path for step in waiting for path in step.after if path in running.values()}
            room = _MOST_AT_ONCE if ready == waiting else _AT_ONCE
            if psutil.cpu_percent() > _BUSY_PERCENT:
                room = 0 if any(map(overview.bar_of, awaited)) else _AT_ONCE
            for step in ready[: max(0, room - len(running))]:
                waiting.remove(step)
                bar_file = overview.begin(step.notebook)
                future = pool.submit(execute, step.notebook, step.copy, step.parameters, bar_file)
                running[future] = step.notebook
            for future in wait(running, SECONDS_BETWEEN_LOOKS, FIRST_COMPLETED).done:
                overview.end(running[future], future.result())
                del running[future]
    except BrokenExecutor:
        raise NotebookError("a notebook's process died, perhaps out of memory") from None
    finally:
        # Killing a worker ends its kernel too. Idle ones are left to end by themselves: after a
        # kill, one of loky's threads may still be tidying up at exit, and a leak is then reported.
        pool.shutdown(kill_workers=bool(running))

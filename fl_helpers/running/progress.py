"""A progress bar with the time left, wherever a run is watched.

A terminal or a notebook gets a line that is rewritten in place. A log gets a new line now and then,
and so does the `fl-helpers` command, which passes on what its kernels print.
"""

import os
import re
import sys
import threading
from collections.abc import Sequence
from time import monotonic
from typing import Any, Self

import numpy as np
from tqdm import tqdm

UNDER_COMMAND = "FL_HELPERS_RELAY"
"""The environment variable that the command sets for its kernels."""
SECONDS_BETWEEN_LOOKS = 0.5
_SECONDS_BETWEEN_LOG_LINES = 20
_SECONDS_TO_JUDGE_PACE = 10
_BAR = re.compile(r"^Training \|[# ]+\| .*\n?", re.MULTILINE)


class Progress:
    """Inside a `with` block, shows how many of some jobs are `finished`.

    A thread draws the bar, since the caller's own thread is busy training or waiting.

    work: how long each job takes, in any unit.
    trials: how many trials each job holds.
    """

    def __init__(self, work: Sequence[float], trials: Sequence[int]) -> None:
        self._work, self._trials = np.array(work) / sum(work), np.array(trials)
        self._start = self._last_logged = monotonic()
        self._ends: dict[int, float] = {}
        self._handle: Any = None
        self._over = threading.Event()
        self._thread = threading.Thread(target=self._watch, daemon=True)

    def finished(self, job: int) -> None:
        self._ends = self._ends | {job: monotonic()}  # a new dict, as the thread reads it

    def text(self) -> str:
        """The bar. It gives the time left once three jobs have ended, over ten seconds or more."""
        ends, now = self._ends, monotonic()
        share, done = self._work[list(ends)].sum(), self._trials[list(ends)].sum()
        text = (
            f"Training |{'#' * int(10 * share):10}| {done:,} of {self._trials.sum():,} trials, "
            f"{tqdm.format_interval(now - self._start)} gone"
        )
        if len(ends) < 3 or max(ends.values()) - min(ends.values()) < _SECONDS_TO_JUDGE_PACE:
            return text
        end = self._start + (max(ends.values()) - self._start) / share
        return f"{text}, about {tqdm.format_interval(max(end - now, 1))} left"

    def show(self, text: str) -> None:
        """An empty text wipes the bar. A notebook gets text: a widget would outlive its kernel."""
        ipython, bars = sys.modules.get("IPython"), not os.environ.get("TQDM_DISABLE")
        if ipython and hasattr(ipython.get_ipython(), "kernel") and UNDER_COMMAND not in os.environ:
            if self._handle:
                self._handle.update({"text/plain": text}, raw=True)
            elif bars and text:
                content = {"text/plain": text}
                self._handle = ipython.display.display(content, raw=True, display_id=True)
        elif bars and sys.stderr.isatty():
            print(f"\r{text:79}\r", end="", file=sys.stderr, flush=True)
        elif text and monotonic() - self._last_logged >= _SECONDS_BETWEEN_LOG_LINES:
            self._last_logged = monotonic()
            print(f"{text}\n", end="", file=sys.stderr, flush=True)  # in one piece

    def _watch(self) -> None:
        while not self._over.wait(SECONDS_BETWEEN_LOOKS):
            self.show(self.text())
        self.show("")

    def __enter__(self) -> Self:
        self._thread.start()
        return self

    def __exit__(self, *_: object) -> None:
        self._over.set()
        self._thread.join()


def without_progress(text: str) -> str:
    """What a kernel printed, without its bars."""
    return _BAR.sub("", text)

"""Progress with the time left, wherever a run is watched.

A terminal or a notebook gets a bar, and a log gets a line now and then. A kernel that the
`fl-helpers` command started has no screen, so it prints marked lines, and the command's
`KernelStream` shows them.
"""

import os
import re
import sys
import threading
from collections.abc import Sequence
from time import monotonic
from typing import Any, Literal, Self, TextIO

import numpy as np
from tqdm import tqdm

UNDER_COMMAND = "FL_HELPERS_RELAY"
"""The environment variable that the command sets for its kernels."""
PREFIX = "fl-helpers-progress:"
LONG_SECONDS = 20
"""A run that should take longer than this is announced."""
SECONDS_BETWEEN_LOOKS = 0.5
_SECONDS_BETWEEN_LOG_LINES = 30
_SECONDS_TO_JUDGE_PACE = 5
_MARKED_LINE = re.compile(rf"^{PREFIX} (announce|close|[01]\.\d+) (.*)\n?", re.MULTILINE)
_LAYOUT = "{desc} {bar} {percentage:3.0f}% [{elapsed} gone, {remaining} left]"


def _place() -> Literal["terminal", "log", "command", "notebook", "nowhere"]:
    """Where this process shows its progress."""
    ipython, bars = sys.modules.get("IPython"), not os.environ.get("TQDM_DISABLE")
    if ipython is None or not hasattr(ipython.get_ipython(), "kernel"):
        return "terminal" if bars and sys.stderr.isatty() else "log"
    if UNDER_COMMAND in os.environ:
        return "command"
    return "notebook" if bars else "nowhere"  # nowhere, so that outputs can be compared


class Progress:
    """Call `show` with the share of the work that is done, from 0 to 1. Until then it is unseen."""

    def __init__(self, title: str) -> None:
        self._title, self._place = title, _place()
        self._start = self._last_line = monotonic()
        self._bar: Any = None

    def announce(self, text: str) -> None:
        """A line that stays."""
        if self._place == "command":
            _tell_command("announce", text)
        elif self._place != "nowhere":
            tqdm.write(text, file=sys.stderr)

    def show(self, share: float, note: str) -> None:
        now, share, text = monotonic(), min(share, 1), f"{self._title}: {note}"
        if self._place == "command" and self._bar != (line := (f"{share:.2f}", note)):
            self._bar = line
            _tell_command(*line)
        elif self._place == "notebook":
            layout = _LAYOUT.replace("{bar}", "{bar:25}")
            bar = tqdm.format_meter(share, 1, now - self._start, prefix=text, bar_format=layout)
            self._display(bar)
        elif self._place == "terminal":
            if self._bar is None:
                self._bar = tqdm(total=1, desc=text, bar_format=_LAYOUT, smoothing=0, leave=False)
            self._bar.n = share
            self._bar.set_description_str(text)
        elif self._place == "log" and share and now - self._last_line >= _SECONDS_BETWEEN_LOG_LINES:
            left = tqdm.format_interval((now - self._start) * (1 - share) / share)
            print(f"{text}, about {left} left", file=sys.stderr, flush=True)
            self._last_line = now

    def _display(self, text: str) -> None:
        """Plain text, updated in place. A widget would stay in the saved notebook, as an error."""
        from IPython.display import display

        if self._bar is None:
            self._bar = display({"text/plain": text}, raw=True, display_id=True)
        else:
            self._bar.update({"text/plain": text}, raw=True)

    def close(self) -> None:
        if self._place == "command":
            _tell_command("close", "")
        elif self._bar is not None and self._place == "notebook":
            self._display("")
        elif self._bar is not None:
            self._bar.close()

    def __enter__(self) -> Self:
        return self

    def __exit__(self, *_: object) -> None:
        self.close()


class TrialProgress(Progress):
    """The progress of jobs that hold these many `trials`, and take these `seconds` on one core.

    Whoever runs them calls `start`, and keeps each job's entry in `shares` up to date. A thread
    draws the bar, since the caller's own thread is busy training or waiting.
    """

    def __init__(self, seconds: Sequence[float], trials: Sequence[int]) -> None:
        super().__init__("Training")
        self.shares, self.finished = np.zeros(len(seconds)), np.zeros(len(seconds), dtype=bool)
        self._seconds, self._trials, self._announced = np.array(seconds), np.array(trials), False
        self._over = threading.Event()
        self._thread = threading.Thread(target=self._watch, daemon=True)

    def start(self, cores: int) -> None:
        self._announce_if_long(max(self._seconds.sum() / cores, self._seconds.max()))
        self._thread.start()

    def _watch(self) -> None:
        began = None
        while not self._over.wait(SECONDS_BETWEEN_LOOKS):
            share = float(np.average(np.maximum(self.shares, self.finished), weights=self._seconds))
            done = self._trials[self.finished].sum()
            self.show(share, f"{done:,} of {self._trials.sum():,} trials")
            if began is None:  # workers take a while to start, which says nothing of the pace
                began = monotonic() if share else None
            elif share and (gone := monotonic() - began) > _SECONDS_TO_JUDGE_PACE:
                self._announce_if_long(gone * (1 - share) / share, " more")

    def _announce_if_long(self, seconds: float, more: str = "") -> None:
        if self._announced or seconds < LONG_SECONDS:
            return
        self._announced, count = True, self._trials.sum()
        trials = "1 trial" if count == 1 else f"{count:,} trials"
        advice = (
            "lower trials= in fl.run, or rounds= in the experiments"
            if self._place in ("terminal", "log")
            else 'lower rounds or trials, or choose a smaller preset, such as "quick"'
        )
        time = _in_words(seconds)
        self.announce(f"Training {trials}: roughly {time}{more}. For a shorter run, {advice}.")

    def close(self) -> None:
        self._over.set()
        if self._thread.is_alive():
            self._thread.join()
        super().close()


def _in_words(seconds: float) -> str:
    if seconds < 95:
        return f"{round(seconds, -1):.0f} seconds"
    return f"{seconds / 60:.0f} minutes" if seconds < 5700 else f"{seconds / 3600:,.0f} hours"


def _tell_command(action: str, text: str) -> None:
    sys.stderr.write(f"{PREFIX} {action} {text}\n")  # in one piece, whatever else prints
    sys.stderr.flush()


def without_progress(text: str) -> str:
    """What a kernel printed, without the lines that were meant for the command."""
    return _MARKED_LINE.sub("", text)


class KernelStream:
    """Shows on `stream` what a kernel writes: its progress, and lines that begin with `start`.

    A warning that a loop repeats word for word is shown once.
    """

    def __init__(self, title: str, stream: TextIO, start: str = "") -> None:
        self._title, self._stream, self._start = title, stream, start
        self._unfinished_line = self._last_shown = ""
        self._progress: Progress | None = None

    def write(self, text: str) -> None:
        *lines, self._unfinished_line = (self._unfinished_line + text).split("\n")
        for line in lines:
            if marked := _MARKED_LINE.match(line):
                self._follow(*marked.groups())
            elif line == self._last_shown and "Warning: " in line:
                continue
            elif line.startswith(self._start):
                self._last_shown = line
                tqdm.write(f"  {line}", file=self._stream)

    def _follow(self, action: str, text: str) -> None:
        self._progress = self._progress or Progress(f"  {self._title}")
        if action == "announce":
            self._progress.announce(f"  {text}")
        elif action == "close":
            self._progress.close()
            self._progress = None
        else:
            self._progress.show(float(action), text)

    def flush(self) -> None:
        self._stream.flush()

    def close(self) -> None:
        if self._unfinished_line:
            self.write("\n")
        self._follow("close", "")

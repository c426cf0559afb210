"""Progress with time left: a bar in JupyterLab or a terminal, and sparse lines in a log."""

import os
import sys
from time import monotonic
from typing import Any, Self

from tqdm import tqdm

RELAY = "FL_HELPERS_RELAY"
"""The command line sets this variable for its kernels, and shows the lines that they then print."""
PREFIX = "progress:"
_SECONDS_BETWEEN_LINES = 30


def _in_kernel() -> bool:
    ipython = sys.modules.get("IPython")
    return ipython is not None and hasattr(ipython.get_ipython(), "kernel")


class Progress:
    """Call `show` with the share of the work that is done, from 0 to 1."""

    def __init__(self, title: str) -> None:
        self._title = title
        self._start = self._last_line = monotonic()
        self._relay = RELAY in os.environ and _in_kernel()
        self._bar: Any = None
        no_bars = os.environ.get("TQDM_DISABLE")  # tqdm's notebook bar ignores it
        if not (self._relay or no_bars) and (_in_kernel() or sys.stderr.isatty()):
            from tqdm.auto import tqdm as bar

            layout = "{desc} {bar} {percentage:3.0f}% [{elapsed} gone, {remaining} left]"
            self._bar = bar(total=1, desc=title, bar_format=layout, smoothing=0, leave=False)

    def show(self, share: float, note: str) -> None:
        now, share = monotonic(), min(share, 1)
        if self._relay:
            print(PREFIX, share, note, file=sys.stderr, flush=True)
        elif self._bar is not None:
            self._bar.set_description_str(f"{self._title}: {note}", refresh=False)
            self._bar.n = share
            self._bar.refresh()
        elif share and not _in_kernel() and now - self._last_line >= _SECONDS_BETWEEN_LINES:
            left = tqdm.format_interval((now - self._start) * (1 - share) / share)
            print(f"{self._title}: {note}, about {left} left", file=sys.stderr, flush=True)
            self._last_line = now

    def close(self) -> None:
        if self._bar is not None:
            self._bar.close()

    def __enter__(self) -> Self:
        return self

    def __exit__(self, *_: object) -> None:
        self.close()

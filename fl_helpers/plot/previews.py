"""In a run without a reader, a notebook shows a preview's PNG file, and does not draw it again.

A figure at full size is drawn for the notebook as usual. That picture is half as large, which
matters in the notebooks that are committed.
"""

import os
from weakref import WeakKeyDictionary

from IPython.core.getipython import get_ipython
from IPython.display import display
from matplotlib.figure import Figure

_saved: WeakKeyDictionary[Figure, bytes] = WeakKeyDictionary()


def show_as_saved(figure: Figure, png: bytes) -> None:
    """Let `png` stand for the figure in the notebook, until the figure is changed or drawn."""
    shell = get_ipython()
    if "FL_HELPERS_STILL" in os.environ and shell and shell.display_formatter:
        _saved[figure] = png
        figure.canvas.mpl_connect("draw_event", lambda event: _saved.pop(event.canvas.figure, None))
        shell.display_formatter.ipython_display_formatter.for_type(Figure, _show)


def _show(figure: Figure) -> None:
    if figure.stale or figure not in _saved:
        raise NotImplementedError  # IPython then draws the figure
    content = {"image/png": _saved[figure], "text/plain": repr(figure)}
    display(content, raw=True, metadata={"image/png": {"width": round(figure.bbox.width)}})

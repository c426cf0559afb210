"""A figure's files from one layout. Laying a figure out takes as long as drawing it."""

import io
from typing import Any

from matplotlib.backends.backend_agg import FigureCanvasAgg
from matplotlib.figure import Figure
from matplotlib.layout_engine import ConstrainedLayoutEngine
from matplotlib.text import Text


def png_and_pdf(figure: Figure) -> dict[str, bytes]:
    """The content of both files. The notebook's own picture then gets the same layout too."""
    png, pdf, engine = io.BytesIO(), io.BytesIO(), figure.get_layout_engine()
    figure.savefig(png, format="png")
    if isinstance(engine, ConstrainedLayoutEngine):
        engine = _UntilChanged(engine, figure)
    figure.set_layout_engine(None)
    try:
        figure.savefig(pdf, format="pdf", metadata={"CreationDate": None})
    finally:
        figure.set_layout_engine(engine)
    if type(figure.canvas) is FigureCanvasAgg:  # it has no window to refresh after the cell
        figure.stale = False
    return {"png": png.getvalue(), "pdf": pdf.getvalue()}


class _UntilChanged(ConstrainedLayoutEngine):
    """Leaves a figure as it is laid out, until its size, its axes or its words change."""

    def __init__(self, engine: ConstrainedLayoutEngine, figure: Figure) -> None:
        vars(self).update(vars(engine))
        self._laid_out = self._what_takes_room(figure)

    def execute(self, fig: Figure) -> Any:
        if self._what_takes_room(fig) != self._laid_out:
            super().execute(fig)

    def _what_takes_room(self, figure: Figure) -> list[object]:
        axes = [(ax.axis(), ax.get_aspect(), ax.get_visible()) for ax in figure.axes]
        words = [
            (text, text.get_text(), text.get_fontsize(), text.get_rotation(), text.get_visible())
            for text in figure.findobj(Text)
        ]
        return [self.get(), figure.get_size_inches().tolist(), axes, words]

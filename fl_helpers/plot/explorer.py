"""Sliders over a plot. Nothing that is saved or printed depends on them."""

import base64
import io
from collections.abc import Callable
from typing import Any

import ipywidgets as widgets
from IPython.display import display
from matplotlib.figure import Figure

from fl_helpers.plot.style import WIDTH, legend


def explore(draw: Callable[..., None], **controls: Any) -> None:
    """Call `draw(ax, **values)` whenever a control changes.

    A tuple (start, low, high, step) gives a slider, and a list gives a menu. Where there is no
    kernel, as on GitHub, the output shows the first picture.
    """
    inputs = {name: _control(name, spec) for name, spec in controls.items()}
    picture, message = widgets.Image(format="png"), widgets.Label()

    def redraw(_: object = None) -> None:
        try:
            picture.value = render(draw, **{name: box.value for name, box in inputs.items()})
            message.value = ""
        except ValueError as error:
            message.value = str(error)

    picture.value = render(draw, **{name: box.value for name, box in inputs.items()})
    for box in inputs.values():
        box.observe(redraw, "value")
    panel = widgets.VBox([*inputs.values(), message, widgets.Box([picture])])
    still = {"image/png": base64.b64encode(picture.value).decode(), "text/plain": "<Explorer>"}
    display(panel._repr_mimebundle_() | still, raw=True)


def render(draw: Callable[..., None], **values: Any) -> bytes:
    figure = Figure(figsize=(WIDTH, 2.7))
    ax = figure.add_axes(
        (0.1, 0.18, 0.6, 0.76)
    )  # fixed margins: a layout pass would double the time
    draw(ax, **values)
    legend(ax)
    content = io.BytesIO()
    figure.savefig(content, format="png", dpi=100)
    return content.getvalue()


def _control(name: str, spec: Any) -> Any:
    shared = {
        "description": name.replace("_", " "),
        "style": {"description_width": "11em"},
        "layout": {"width": "36em"},
    }
    if isinstance(spec, list):
        return widgets.Dropdown(options=spec, **shared)
    start, low, high, step = spec
    slider = widgets.IntSlider if isinstance(step, int) else widgets.FloatSlider
    return slider(start, min=low, max=high, step=step, continuous_update=False, **shared)

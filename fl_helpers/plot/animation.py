"""A figure that moves, as an animated PNG.

Browsers play one like a GIF. Unlike a GIF, it is an ordinary picture to nbconvert, Sphinx and
nbval, and it needs no kernel.
"""

import io
from collections.abc import Callable, Sequence
from itertools import pairwise

import matplotlib.pyplot as plt
import numpy as np
from IPython.display import display
from matplotlib.artist import Artist
from matplotlib.backends.backend_agg import FigureCanvasAgg
from matplotlib.figure import Figure
from numpy.typing import NDArray
from PIL import Image

from fl_helpers.atomic import write_atomically
from fl_helpers.plot.saving import Origin, save

Show = Callable[[int], Sequence[Artist]]

_FRAME_MS, _LAST_FRAME_MS = 400, 3000


def animate(figure: Figure, show: Show, frames: Sequence[int], name: str, study: Origin) -> None:
    """Save a figure as `save` does, but with a PNG that moves, and play it in the notebook.

    The PDF holds the last frame. So does the PNG, in a viewer that cannot play it.

    show: a function that sets the figure to one frame, and returns the artists that move. It must
        return the same artists for every frame.
    frames: the values to call `show` with, in order.
    """
    if len(frames) == 0:
        raise ValueError("frames is empty: an animation needs at least one frame")
    show(frames[-1])
    save(figure, name, study)
    plt.close(figure)
    png = _encode(_render(figure, show, frames))
    write_atomically(study.out_dir / f"{name}.png", png)
    display({"image/png": png, "text/plain": "<Animation>"}, raw=True)


def _render(figure: Figure, show: Show, frames: Sequence[int]) -> list[NDArray[np.uint8]]:
    """Each frame's pixels. What does not move is drawn only once."""
    canvas = FigureCanvasAgg(figure)
    for artist in show(frames[-1]):
        artist.set_animated(True)
    canvas.draw()
    background = canvas.copy_from_bbox(figure.bbox)
    pictures = []
    for frame in frames:
        canvas.restore_region(background)
        for artist in show(frame):
            figure.draw_artist(artist)
        pictures.append(np.array(canvas.buffer_rgba()))
    return pictures


def _encode(pictures: list[NDArray[np.uint8]]) -> bytes:
    """To keep the file small, a frame is transparent wherever it equals the one before."""
    changes = [new * (new != old).any(axis=2, keepdims=True) for old, new in pairwise(pictures)]
    content = io.BytesIO()
    Image.fromarray(pictures[-1]).save(
        content,
        format="png",
        save_all=True,
        default_image=True,
        append_images=[Image.fromarray(pixels) for pixels in (pictures[0], *changes)],
        duration=[_FRAME_MS] * len(changes) + [_LAST_FRAME_MS],
        blend=1,  # lay each frame over the one before
    )
    return content.getvalue()

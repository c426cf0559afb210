"""Run, and never imported, by each kernel that has no reader: the command's, and nbval's."""

import gc
import os
import warnings

# `plot.explore` shows its first picture, and no sliders. `plot.save` shows a preview's PNG file.
os.environ["FL_HELPERS_STILL"] = "1"

# A kernel's file names tell a reader nothing, and differ from run to run.
warnings.formatwarning = lambda message, category, *_, **__: f"{category.__name__}: {message}\n"

# Imports and figures create many objects that stay in use. Searching them for garbage less often
# saves up to a second in each notebook.
gc.set_threshold(20_000)


def do_not_wait_for_trackers() -> None:
    """Let a kernel that has had workers end by itself.

    ipykernel waits for all its children to end, but joblib's resource trackers wait for the kernel.
    Jupyter would kill it after 2.5 s, and a file that a cell left open would lose its last lines.
    ipykernel has no setting for this. If its private method is gone, the kernel is left as it is.
    """
    from typing import Any

    from IPython.core.getipython import get_ipython

    def is_tracker(child: Any) -> bool:
        return "resource_tracker" in " ".join(child.as_dict(["cmdline"])["cmdline"] or [])

    kernel: Any = getattr(get_ipython(), "kernel", None)
    if children := getattr(kernel, "_process_children", None):
        kernel._process_children = lambda: [each for each in children() if not is_tracker(each)]


do_not_wait_for_trackers()
del do_not_wait_for_trackers, gc, os, warnings

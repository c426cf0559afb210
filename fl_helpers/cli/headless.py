"""Run, and never imported, by each kernel that has no reader: the command's, and nbval's."""

import gc
import os
import runpy
import warnings

# `plot.explore` shows its first picture, and no sliders. `plot.save` shows a preview's PNG file.
os.environ["FL_HELPERS_STILL"] = "1"

# A kernel's file names tell a reader nothing, and differ from run to run.
warnings.formatwarning = lambda message, category, *_, **__: f"{category.__name__}: {message}\n"

# Imports and figures create many objects that stay in use. Searching them for garbage less often
# saves up to a second in each notebook.
gc.set_threshold(20_000)

# It gets globals of its own, since these are the notebook's. An import would load the package.
runpy.run_path(os.path.join(os.path.dirname(__file__), "kernel_exit.py"))

del gc, os, runpy, warnings

"""Run, and never imported, by each kernel that has no reader: the command's, and nbval's."""

import gc
import os
import warnings

os.environ["FL_HELPERS_STILL"] = "1"  # `plot.explore` shows its first picture, and no sliders

# A kernel's file names tell a reader nothing, and differ from run to run.
warnings.formatwarning = lambda message, category, *_, **__: f"{category.__name__}: {message}\n"

# Imports and figures create many objects that stay in use. Searching them for garbage less often
# saves up to a second in each notebook.
gc.set_threshold(20_000)

del gc, os, warnings

"""Turns off progress bars in the kernels that nbval starts, so that outputs compare exactly."""

import os

os.environ["TQDM_DISABLE"] = "1"

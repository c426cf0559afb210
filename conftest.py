"""The kernels that nbval starts print as the command's do, so that outputs compare exactly."""

import os
from pathlib import Path

os.environ["TQDM_DISABLE"] = "1"
os.environ["FL_HELPERS_IGNORE_EDITS"] = "1"  # whoever runs the tests has usually edited the package
os.environ["PYTHONSTARTUP"] = str(Path(__file__).parent / "fl_helpers" / "cli" / "headless.py")

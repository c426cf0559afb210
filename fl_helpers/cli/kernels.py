"""Which kernel runs a notebook, and a new start for one that lost its port."""

import json
import os
import sys
import tempfile
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import Any, TypeVar

from fl_helpers.running.progress import BAR_FILE, wipe_bar

_HEADLESS = Path(__file__).with_name("headless.py")
_STARTS = 3
_Result = TypeVar("_Result")


class KernelStartError(RuntimeError):
    """A kernel died each time that it was started."""


def with_new_starts(start: Callable[..., _Result], *arguments: Any, **options: Any) -> _Result:
    """Call a function that starts a kernel, and call it again if the kernel dies before any cell.

    Jupyter picks free ports, but the kernel opens them only a second later. In between, another
    program may take one, such as a second kernel that is starting. Each start picks new ports.
    """
    for attempt in range(_STARTS):
        if attempt:
            wipe_bar()
            print("  The kernel did not start, perhaps as its port was taken. Trying again.")
        try:
            return start(*arguments, **options)
        except RuntimeError as error:
            if "Kernel died before replying" not in str(error):  # Jupyter has no type for this
                raise
    raise KernelStartError(f"its kernel did not start in {_STARTS} tries. The cause is shown above")


@contextmanager
def this_interpreter_as_kernel(module_folders: list[str], bar_file: Path) -> Iterator[None]:
    """Put a kernel named python3 ahead of any that the user has registered."""
    before = os.environ.get("JUPYTER_PATH", "")
    with tempfile.TemporaryDirectory() as folder:
        # Not PYTHONPATH, where a reader's random.py would hide the standard library's.
        search = Path(folder, "search.py")
        search.write_text(f"__import__('sys').path += {module_folders!a}\n", encoding="ascii")
        spec = {
            "argv": [
                *(sys.executable, "-m", "ipykernel_launcher", "-f", "{connection_file}"),
                "--ip=127.0.0.1",
                "--IPKernelApp.log_level=CRITICAL",
                *(f"--IPKernelApp.exec_files={file}" for file in (_HEADLESS, search)),
            ],
            "display_name": "Python 3",
            "language": "python",
            "env": {BAR_FILE: str(bar_file)},
        }
        path = Path(folder, "kernels", "python3", "kernel.json")
        path.parent.mkdir(parents=True)
        path.write_text(json.dumps(spec), encoding="utf-8")
        os.environ["JUPYTER_PATH"] = os.pathsep.join(filter(None, [folder, before]))
        try:
            yield
        finally:
            os.environ["JUPYTER_PATH"] = before

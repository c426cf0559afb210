"""Spares a kernel two waits as it ends. `headless.py` runs this file, and nothing imports it."""

import atexit
import gc
import io
from typing import Any

import psutil
from IPython.core.getipython import get_ipython


def do_not_wait_for_trackers(kernel: Any) -> None:
    """Let a kernel that has had workers end by itself.

    ipykernel waits for all its children to end, but joblib's resource trackers wait for the kernel.
    Jupyter would kill it after 2.5 s, and a file that a cell left open would lose its last lines.
    ipykernel has no setting for this. If its private method is gone, the kernel is left as it is.
    """
    if children := getattr(kernel, "_process_children", None):
        kernel._process_children = lambda: [each for each in children() if not _is_tracker(each)]


def _is_tracker(child: psutil.Process) -> bool:
    return "resource_tracker" in " ".join(child.as_dict(["cmdline"])["cmdline"] or [])


def skip_last_garbage_searches() -> None:
    """As it ends, Python searches every library's objects for garbage, for most of a second.

    After `freeze` it does not. But those searches also close files that a class or a module still
    holds, so they stay if a cell has left any file open for writing.
    """
    files = [each for each in gc.get_objects() if type(each) is io.FileIO and not each.closed]
    names = [each.name for each in files if each.writable()]
    if all(isinstance(name, int) or name in ("<stdout>", "<stderr>") for name in names):
        gc.freeze()


if __name__ == "<run_path>":
    do_not_wait_for_trackers(getattr(get_ipython(), "kernel", None))
    atexit.register(skip_last_garbage_searches)

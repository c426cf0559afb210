"""What holds for every test: how nbval's kernels run, and that no leak reaches a later test."""

import gc
import os
import warnings
from contextlib import suppress
from functools import partial
from pathlib import Path

import pytest

ROOT = Path(__file__).parent

# The kernels that nbval starts print as the command's do, so that outputs compare exactly.
os.environ["TQDM_DISABLE"] = "1"
os.environ["FL_HELPERS_IGNORE_EDITS"] = "1"  # whoever runs the tests has usually edited the package
os.environ["PYTHONSTARTUP"] = str(ROOT / "fl_helpers" / "cli" / "headless.py")

gc.set_threshold(20_000)  # as in those kernels: searching for garbage less often saves time

OPENED_FILES = pytest.StashKey[bool]()


def pytest_configure(config):
    """nbval's kernels start side by side, so one may lose its port to another."""
    if config.getoption("nbval", default=False):  # Flower's environment has no nbval
        from nbval import kernel

        from fl_helpers.cli.kernels import with_new_starts

        kernel.start_new_kernel = partial(with_new_starts, kernel.start_new_kernel)


def open_files():
    """This process's files, pipes and sockets."""
    found = set()
    for descriptor in range(256):  # a new one gets the lowest number that is free
        with suppress(OSError):
            found.add((descriptor, os.fstat(descriptor).st_ino))
    return found


def collect_leaks():
    """Collect the garbage, and return what it held open, in the words of the warnings."""
    with warnings.catch_warnings(record=True, action="always") as caught:
        gc.collect()
    return [str(each.message) for each in caught if each.category is ResourceWarning]


@pytest.fixture(autouse=True)
def no_leak(request):
    """A test that leaves a file, a pipe or a socket to the garbage collector fails.

    Otherwise it would fail whichever later test turns warnings into errors as it is collected.
    A collection takes 0.3 s once torch is imported, so it is made only if something stayed open.
    """
    if request.session.stash.get(OPENED_FILES, False):
        collect_leaks()  # pytest holds the last test's fixtures until that test is over
    before = open_files()
    yield
    request.session.stash[OPENED_FILES] = opened = bool(open_files() - before)
    if opened and (leaks := collect_leaks()):
        pytest.fail(f"This test left something open: {leaks}", pytrace=False)

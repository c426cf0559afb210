"""How the command's kernels start and end."""

import gzip
import socket

import nbformat
import pytest
from jupyter_client.connect import LocalPortCache

from fl_helpers.cli.main import main

pytestmark = pytest.mark.slow


@pytest.fixture
def command(tmp_path, monkeypatch):
    """Runs one cell. The first `clashes` kernels are given a port that this test holds."""
    monkeypatch.chdir(tmp_path)
    (tmp_path / "own").mkdir()
    free_port = LocalPortCache.find_available_port

    def run(code, clashes):
        cell = nbformat.v4.new_code_cell(code)
        nbformat.write(nbformat.v4.new_notebook(cells=[cell]), tmp_path / "own" / "one.ipynb")
        with socket.create_server(("127.0.0.1", 0)) as holder:
            taken = [holder.getsockname()[1], None, None, None, None] * clashes  # five per kernel

            def next_port(cache, ip):
                return (taken.pop(0) if taken else None) or free_port(cache, ip)

            monkeypatch.setattr(LocalPortCache, "find_available_port", next_port)
            return main(["figures", "--notebooks", "own", "--out", "out"])

    return run


COUNTS_RUNS = "with open('runs', 'a') as file: file.write('x')\n"


def test_a_kernel_that_lost_its_port_starts_again(command, tmp_path, capfd):
    assert command(COUNTS_RUNS, clashes=1) == 0
    assert (tmp_path / "runs").read_text(encoding="utf-8") == "x"
    assert capfd.readouterr().out.count("Trying again") == 1


def test_a_kernel_that_never_starts_is_named_below_its_cause(command, capfd):
    assert command(COUNTS_RUNS, clashes=3) == 1
    *earlier, last = capfd.readouterr().err.splitlines()
    assert last.startswith("fl-helpers: one.ipynb failed: its kernel did not start in 3 tries")
    assert any("Address already in use" in line for line in earlier)


def test_a_kernel_that_dies_in_a_cell_is_not_started_again(command, tmp_path, capfd):
    assert command(COUNTS_RUNS + "import os; os._exit(1)", clashes=0) == 1
    assert (tmp_path / "runs").read_text(encoding="utf-8") == "x"
    assert "its kernel died" in capfd.readouterr().err


LEAVES_A_FILE_OPEN = """
import gzip
import fl_helpers as fl
fl.run(fl.Experiment(fl.EXAMPLES / "samples.csv", blocks=4, rounds=1), 2, jobs=2, store=None)
class Log:  # a class is part of a cycle, so only the garbage collector closes its file
    file = gzip.open("log", "wt")
Log.file.write("the last line")
"""


def test_a_kernel_that_had_workers_ends_by_itself_and_closes_its_files(command, tmp_path):
    assert command(LEAVES_A_FILE_OPEN, clashes=0) == 0
    assert gzip.decompress((tmp_path / "log").read_bytes()) == b"the last line"

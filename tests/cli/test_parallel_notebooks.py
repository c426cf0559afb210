"""Notebooks side by side."""

import os
import re
import signal
import subprocess
import sys

import nbformat
import psutil
import pytest
from support import ROOT, alive, started, wait_until

from fl_helpers.cli import figures
from fl_helpers.cli.execution import NotebookError
from fl_helpers.cli.main import main
from fl_helpers.cli.parallel_notebooks import Step, run_steps
from fl_helpers.running.progress import BAR_FILE

pytestmark = pytest.mark.slow

WAIT = "import os, time\nwhile not os.path.exists({!r}): time.sleep(0.05)"


@pytest.fixture
def step(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    monkeypatch.setattr(psutil, "cpu_percent", lambda: 100)  # whatever the machine's load

    def make(name, code, after=()):
        path = tmp_path / f"{name}.ipynb"
        nbformat.write(nbformat.v4.new_notebook(cells=[nbformat.v4.new_code_cell(code)]), path)
        return Step(path, tmp_path / f"ran-{path.name}", {}, [s.notebook for s in after])

    return make


def ended(capsys):
    return re.findall(r"^\[\d/\d\] (\w+) took", capsys.readouterr().out, re.MULTILINE)


def test_a_worker_that_is_free_takes_the_first_notebook_that_is_ready(step, capsys):
    """One worker is held in b until c has run, so only the other can run c."""
    a = step("a1", WAIT.format("b"))
    b = step("b", "open('b', 'x')\n" + WAIT.format("c"))
    run_steps([a, step("a2", "1", [a]), b, step("c", "open('c', 'x')")], side_by_side=True)
    order = ended(capsys)
    assert (order[:2], sorted(order[2:])) == (["a1", "a2"], ["b", "c"])


TRAINS = f"""
import os, pathlib, time
bar = pathlib.Path(os.environ[{BAR_FILE!r}])
bar.write_text("Training")
open("training", "x")
"""
THEN_DRAWS = """
while not os.path.exists("b"): time.sleep(0.05)
time.sleep(5)
open("drawing", "x")
bar.write_text("")
"""


def test_a_small_notebook_is_left_for_when_an_awaited_one_has_stopped_training(step, capsys):
    """c fails if it begins while a trains, and a ends only once c has run."""
    a = step("a", TRAINS + THEN_DRAWS + WAIT.format("c"))
    b = step("b", WAIT.format("training") + "\nopen('b', 'x')")
    c = step("c", "open('drawing'); open('c', 'x')")
    run_steps([a, b, c, step("d", "1", [a])], side_by_side=True)
    assert sorted(ended(capsys)) == ["a", "b", "c", "d"]


def test_a_small_notebook_takes_a_core_that_training_leaves_idle(step, capsys, monkeypatch):
    """a goes on training until c has run, and c can begin only once a is training."""
    monkeypatch.setattr(psutil, "cpu_percent", lambda: 50)
    a = step("a", TRAINS + WAIT.format("c"))
    b, c = step("b", WAIT.format("training")), step("c", "open('c', 'x')")
    run_steps([a, b, c, step("d", "1", [a])], side_by_side=True)
    assert sorted(ended(capsys)) == ["a", "b", "c", "d"]


def test_a_third_notebook_runs_while_a_core_is_idle(step, capsys, monkeypatch):
    monkeypatch.setattr(psutil, "cpu_percent", lambda: 50)
    steps = [step("a", WAIT.format("c")), step("b", WAIT.format("c")), step("c", "open('c', 'x')")]
    run_steps(steps, side_by_side=True)
    assert sorted(ended(capsys)) == ["a", "b", "c"]


def test_no_third_notebook_slows_one_that_is_awaited(step, capsys, monkeypatch):
    """c fails if it begins before a or b has ended."""
    monkeypatch.setattr(psutil, "cpu_percent", lambda: 50)
    slow = "import time; time.sleep(3); open('ended', 'a')"
    a = step("a", slow)
    steps = [a, step("b", slow), step("c", "open('ended')"), step("d", "", [a])]
    run_steps(steps, side_by_side=True)
    assert sorted(ended(capsys)) == ["a", "b", "c", "d"]


def test_an_idle_worker_waits_and_then_shares_the_notebooks_that_become_ready(step, tmp_path):
    """b and c need a's file, and each can end only once the other has begun."""
    a = step("a", "import time; time.sleep(3); open('a', 'x')")
    b, c = (
        step(own, f"open('a'); open({own!r}, 'x')\n" + WAIT.format(other), [a])
        for own, other in ("bc", "cb")
    )
    run_steps([a, b, c], side_by_side=True)
    assert len(list(tmp_path.glob("ran-*"))) == 3


def test_a_failure_in_a_worker_is_named_and_nothing_waits_for_it(step, tmp_path):
    bad = step("bad", "open('b', 'x'); 1 / 0")
    steps = [step("good", WAIT.format("b")), bad, step("later", "1", [bad])]
    with pytest.raises(NotebookError, match=r"bad\.ipynb failed.*ZeroDivision"):
        run_steps(steps, side_by_side=True)
    assert not (tmp_path / "ran-later.ipynb").exists()


COMMAND = """
import sys, psutil
psutil.cpu_percent = lambda: 100  # so that no third notebook begins
from fl_helpers import resources
resources.NOTEBOOKS = resources.Path(sys.argv[1])  # only the package's own run side by side
from fl_helpers.cli.main import main
sys.exit(main(["figures", "--jobs", "2", "--out", "out"]))
"""
ENDLESS = """
import os, time
def mark():
    open(f"{os.getpid()}.pid", "w").close()
    time.sleep(600)
"""
WITH_WORKERS = """
import fl_helpers as fl
experiment = fl.Experiment(fl.EXAMPLES / "samples.csv", blocks=4, client=lambda w, device: mark())
fl.run(experiment, 2, jobs=2, store=None)
"""


@pytest.mark.parametrize("how", ["SIGKILL", "SIGTERM", "SIGINT", "Ctrl-C"])
def test_nothing_outlives_the_command(how, step, tmp_path):
    """Ctrl-C reaches the whole group of processes, and a signal only the command's own."""
    step("0", ENDLESS + (WITH_WORKERS if how == "SIGKILL" else "mark()"))
    step("1", ENDLESS + "mark()")
    step("2", "open('third', 'x')")
    with started(
        [sys.executable, "-c", COMMAND, tmp_path],
        start_new_session=True,
        preexec_fn=lambda: signal.signal(signal.SIGINT, signal.default_int_handler),
        stderr=subprocess.PIPE,
        text=True,
    ) as command:
        wait_until(lambda: len(list(tmp_path.glob("*.pid"))) == 2 + (how == "SIGKILL"), 300)
        family = command.children(recursive=True)
        try:
            if how == "Ctrl-C":
                os.killpg(command.pid, signal.SIGINT)
            else:
                command.send_signal(getattr(signal, how))
            wait_until(lambda: not alive([command, *family]), 60)
        finally:
            for orphan in alive(family):
                orphan.kill()
        errors = command.communicate()[1]
    assert not (tmp_path / "third").exists()
    if how in ("SIGINT", "Ctrl-C"):
        assert command.returncode == 130 and "Traceback" not in errors


@pytest.fixture
def plan(tmp_path, monkeypatch):
    def make(*options):
        steps = []
        monkeypatch.setattr(figures, "run_steps", lambda given, _: steps.extend(given))
        assert main(["figures", "--jobs", "2", "--out", str(tmp_path), *options]) == 0
        return [(s.notebook.stem[:2], [path.stem[:2] for path in s.after]) for s in steps]

    return make


def test_every_notebook_runs_once_and_after_those_whose_trials_it_loads(plan):
    steps = plan()
    assert sorted(number for number, _ in steps) == sorted(
        path.stem[:2] for path in ROOT.glob("notebooks/*.ipynb")
    )
    assert steps[:2] == [("05", []), ("06", ["05"])]
    assert ("08", ["05", "06"]) in steps


def test_no_notebook_waits_for_one_that_was_not_asked_for(plan):
    assert plan("--only", "08", "--only", "06") == [("06", []), ("08", ["06"])]


def test_your_idea_runs_alone_or_after_the_training_notebook(plan):
    assert plan("--only", "your_idea") == [("yo", [])]
    assert plan("--only", "your_idea", "--only", "05") == [("05", []), ("yo", ["05"])]

"""The word before a long run, and the bar."""

import sys
import threading
import warnings
from dataclasses import replace
from functools import partialmethod
from types import SimpleNamespace

import pytest
from own_code_support import BOWLS
from support import small
from tqdm import tqdm

import fl_helpers as fl
from fl_helpers.running import progress
from fl_helpers.running.keyed import KeyedExperiment


def stop(cell, rng):
    raise InterruptedError


@pytest.fixture
def kernel(monkeypatch):
    monkeypatch.setattr("IPython.get_ipython", lambda: SimpleNamespace(kernel=None))


def said_before_training(capsys, dataset=None):
    with pytest.raises(InterruptedError):
        fl.run(small(dataset, policy=stop, rounds=10**6), 3, jobs=1, store=None)
    return capsys.readouterr().err


@pytest.mark.parametrize("dataset", [None, BOWLS])
def test_a_long_run_is_announced_before_it_trains(dataset, capsys):
    said = said_before_training(capsys, dataset)
    assert said.startswith("Training 3 trials: roughly ")
    assert " minutes. For a shorter run, lower trials= in fl.run, or rounds=" in said


def test_short_and_stored_runs_are_not_announced(tmp_path, capsys, monkeypatch):
    monkeypatch.setattr(progress, "SECONDS_BETWEEN_LOOKS", 1000)
    fl.run([small(), small(BOWLS)], 2, jobs=1, store=tmp_path)
    monkeypatch.setattr(progress, "LONG_SECONDS", 0)
    fl.run(small(), 2, jobs=1, store=tmp_path)
    assert not capsys.readouterr().err


def test_a_run_that_turns_out_slow_is_announced_then(capsys, monkeypatch):
    clock, looks = iter(range(0, 10**6, 60)), threading.Semaphore(0)
    monkeypatch.setattr(progress, "monotonic", lambda: next(clock))
    monkeypatch.setattr(progress, "SECONDS_BETWEEN_LOOKS", 0.001)
    monkeypatch.setattr(progress.Progress, "show", lambda *_: looks.release())
    with progress.TrialProgress([1], [1]) as slow:
        slow.shares[0] = 0.25
        slow.start(cores=1)
        assert all(looks.acquire(timeout=60) for _ in range(4))
    assert capsys.readouterr().err.count("Training 1 trial: roughly 3 minutes more.") == 1


def test_the_estimate_is_near_the_documented_times():
    """200 rounds of 117 ms."""
    experiment = fl.Experiment("synthetic", local_steps=20)
    assert KeyedExperiment.of(experiment).seconds() == pytest.approx(23.4, rel=0.5)
    assert KeyedExperiment.of(replace(experiment, hidden=(8, 8))).seconds() < 5


def test_the_command_shows_its_kernels_announcement(kernel, capsys, monkeypatch):
    monkeypatch.setenv(progress.UNDER_COMMAND, "1")
    printed = said_before_training(capsys)
    assert all(line.startswith(progress.PREFIX) for line in printed.splitlines())
    monkeypatch.undo()
    progress.KernelStream("06", sys.stderr).write(printed)
    shown = capsys.readouterr().err
    assert shown.startswith("  Training 3 trials: roughly ") and "preset" in shown


def test_the_command_shows_a_repeated_warning_once_and_other_lines_every_time(capsys):
    lines = ["UserWarning: rough"] * 3 + ["UserWarning: large", "done", "done"]
    progress.KernelStream("03", sys.stderr).write("\n".join([*lines, ""]))
    assert capsys.readouterr().err.splitlines() == [f"  {line}" for line in lines[2:]]


def test_the_command_draws_its_kernels_bar_in_a_terminal(kernel, capsys, monkeypatch):
    monkeypatch.setenv(progress.UNDER_COMMAND, "1")
    with progress.Progress("Training") as bar:
        bar.show(0.5, "1 of 2 trials")
    printed = f"a warning\n{capsys.readouterr().err}"
    assert progress.without_progress(printed) == "a warning\n"
    monkeypatch.undo()
    monkeypatch.delenv("TQDM_DISABLE", raising=False)
    monkeypatch.setattr(tqdm, "__init__", partialmethod(tqdm.__init__, disable=False))
    monkeypatch.setattr(sys.stderr, "isatty", lambda: True)
    stream = progress.KernelStream("06", sys.stderr)
    for letter in printed:  # a kernel's output arrives in any pieces
        stream.write(letter)
    shown = capsys.readouterr().err
    assert shown.startswith("  a warning\n") and "06: 1 of 2 trials" in shown and " 50% " in shown
    assert shown.endswith(" \r")  # the bar is wiped


@pytest.mark.parametrize("silenced", [False, True])
def test_a_kernels_bar_is_plain_text_and_ends_blank(kernel, silenced, capsys, monkeypatch):
    shown = []

    class Handle:
        def __init__(self, bundle, **_):
            shown.append(bundle)

        update = __init__

    monkeypatch.setattr("IPython.display.display", Handle)
    monkeypatch.setenv("TQDM_DISABLE", "1" if silenced else "")
    with progress.Progress("Training") as bar:
        bar.announce("long")
        bar.show(0.5, "1 of 2")
    assert capsys.readouterr().err == ("" if silenced else "long\n")
    if silenced:
        assert not shown
    else:
        first, last = shown
        assert "Training: 1 of 2" in first["text/plain"] and "50%" in first["text/plain"]
        assert last == {"text/plain": ""}


@pytest.mark.parametrize("server", [None, fl.Momentum()])
def test_the_bar_moves_within_convex_trials(server, monkeypatch):
    seen, gradient = threading.Event(), fl.Quadratic.gradient

    def held_back(problem, w, *rest):
        assert not w.any() or seen.wait(60)
        return gradient(problem, w, *rest)

    monkeypatch.setattr(fl.Quadratic, "gradient", held_back)
    monkeypatch.setattr(progress, "SECONDS_BETWEEN_LOOKS", 0.01)
    monkeypatch.setattr(progress.Progress, "show", lambda _, share, note: share and seen.set())
    fl.run(small(BOWLS, server=server), 2, store=None)
    assert seen.is_set()


def test_convex_trials_warn_once():
    def worried(w, uploads):
        warnings.warn("my own warning", stacklevel=1)
        return w + uploads.total

    with pytest.warns(UserWarning, match="my own warning") as caught:
        fl.run([small(BOWLS, server=worried, seed=seed) for seed in (0, 1)], 5, store=None)
    assert len(caught) == 1

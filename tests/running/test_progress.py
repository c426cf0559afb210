"""The progress bar: what it says, and where it shows."""

import io
import sys
import threading
import warnings
from types import SimpleNamespace

import pytest
from own_code_support import BOWLS
from support import small

import fl_helpers as fl
from fl_helpers.running import progress
from fl_helpers.running.progress import Progress


@pytest.fixture
def clock(monkeypatch):
    time = SimpleNamespace(now=0)
    monkeypatch.setattr(progress, "monotonic", lambda: time.now)
    return time


@pytest.fixture
def kernel(monkeypatch):
    monkeypatch.setattr("IPython.get_ipython", lambda: SimpleNamespace(kernel=None))


def test_the_time_left_waits_for_enough_finished_trials(clock):
    bar, texts = Progress([2, 2, 2, 1, 1], [1, 1, 1, 1, 1]), []
    for job, clock.now in enumerate((40, 41, 60)):
        texts.append(bar.text())
        bar.finished(job)
    assert texts[0] == "Training |          | 0 of 5 trials, 00:40 gone"
    assert not [text for text in texts if "left" in text]
    assert bar.text().endswith("3 of 5 trials, 01:00 gone, about 00:20 left")  # 6/8 of the work
    clock.now = 70
    assert bar.text().endswith("about 00:10 left")


def test_a_burst_of_trials_after_a_slow_start_gives_no_time_left(clock):
    bar = Progress([1] * 18, [1] * 18)
    for job, clock.now in enumerate((60, 61, 62, 63)):
        bar.finished(job)
    assert "left" not in bar.text()


def test_a_log_gets_a_line_now_and_then(clock, capsys):
    bar = Progress([1], [1])
    for clock.now in range(70):
        bar.show(f"at {clock.now}")
    assert capsys.readouterr().err.splitlines() == ["at 20", "at 40", "at 60"]


def test_the_commands_kernels_log_lines_that_their_saved_copies_lose(
    kernel, clock, capsys, monkeypatch
):
    monkeypatch.setenv(progress.UNDER_COMMAND, "1")
    bar = Progress([1], [1])
    clock.now = 30
    bar.show(bar.text())
    printed = capsys.readouterr().err
    assert "0 of 1 trials" in printed
    assert progress.without_progress(f"Training is slow\n{printed}") == "Training is slow\n"


def test_a_terminal_gets_one_line_that_ends_blank(monkeypatch):
    monkeypatch.delenv("TQDM_DISABLE")
    monkeypatch.setattr(sys, "stderr", terminal := io.StringIO())
    monkeypatch.setattr(terminal, "isatty", lambda: True)
    with Progress([1], [1]) as bar:
        bar.show("half")
    lines = [line.strip() for line in terminal.getvalue().split("\r") if line]
    assert "half" in lines and lines[-1] == "" and "\n" not in terminal.getvalue()


@pytest.mark.parametrize("silenced", [False, True])
def test_a_kernels_bar_is_plain_text_and_ends_blank(kernel, silenced, capsys, monkeypatch):
    shown = []

    class Handle:
        def __init__(self, bundle, **_):
            shown.append(bundle)

        update = __init__

    monkeypatch.setattr("IPython.display.display", Handle)
    monkeypatch.setattr(progress, "SECONDS_BETWEEN_LOOKS", 1000)
    monkeypatch.setenv("TQDM_DISABLE", "1" if silenced else "")
    with Progress([1], [1]) as bar:
        bar.show("half")
    assert not capsys.readouterr().err
    assert shown == ([] if silenced else [{"text/plain": "half"}, {"text/plain": ""}])


def test_the_bar_is_drawn_while_convex_trials_keep_the_caller_busy(monkeypatch):
    seen, gradient = threading.Event(), fl.Quadratic.gradient

    def held_back(problem, w, *rest):
        assert seen.wait(60)
        return gradient(problem, w, *rest)

    monkeypatch.setattr(fl.Quadratic, "gradient", held_back)
    monkeypatch.setattr(Progress, "show", lambda _, text: "0 of 2 trials" in text and seen.set())
    fl.run(small(BOWLS), 2, store=None)


def test_convex_trials_warn_once():
    def worried(w, uploads):
        warnings.warn("my own warning", stacklevel=1)
        return w + uploads.total

    with pytest.warns(UserWarning, match="my own warning") as caught:
        fl.run([small(BOWLS, server=worried, seed=seed) for seed in (0, 1)], 5, store=None)
    assert len(caught) == 1

"""Workers, Dask, kills and interrupts. Everything listens on 127.0.0.1 only."""

import json
import linecache
import signal
import subprocess
import sys
import time
import traceback
import warnings
from contextlib import ExitStack
from types import SimpleNamespace

import numpy as np
import psutil
import pytest
from jupyter_client.manager import start_new_kernel
from own_code_support import cell, module_writer
from pandas.testing import assert_frame_equal
from support import ROOT, alive, blobs, small, started, stored, wait_until

import fl_helpers as fl
from fl_helpers.cli.kernels import with_new_starts
from fl_helpers.running import keys, progress, workers

pytestmark = pytest.mark.slow

SWEEP = """[
    fl.Experiment("mnist", rounds=8, local_steps=2, eval_samples=500),
    fl.Experiment(
        "synthetic", rounds=8, local_steps=7, eval_samples=500, channel=fl.Bursty(0.5),
        server=fl.Memory(0.5, then=lambda w, uploads, own=fl.Adam(): own(w, uploads)),
        client=lambda w, device: (  # random, and with a state: it keeps its first noise for good
            w - device.step_sizes[0] * device.gradient(w)
            + 1e-3 * (device.state.setdefault("noise", device.rng.normal()) + device.rng.normal())
        ),
    ),
]"""
TRIALS = 4
write_module = pytest.fixture(module_writer)


def sweep_process(store, **options):
    code = (
        f"import fl_helpers as fl; fl.run({SWEEP}, {TRIALS}, store={str(store)!r}, **{options!r})"
    )
    return started([sys.executable, "-c", code])


@pytest.fixture(scope="module")
def check():
    """Asserts that the sweep, run with these options, equals one job's to the last bit."""
    expected = fl.run(eval(SWEEP), TRIALS, jobs=1, store=None)
    return lambda **options: assert_frame_equal(
        fl.run(eval(SWEEP), TRIALS, **options), expected, check_exact=True
    )


def test_two_jobs_equal_one(check):
    check(jobs=2, store=None)


def test_a_killed_sweep_resumes_to_the_same_bits(check, tmp_path, capsys):
    with sweep_process(tmp_path, jobs=2) as process:
        wait_until(lambda: stored(tmp_path))
        children = process.children(recursive=True)
        process.kill()
        assert process.wait() == -signal.SIGKILL
    wait_until(lambda: not alive(children), 30)
    kept = len(stored(tmp_path))
    assert 0 < kept < 2 * TRIALS
    check(jobs=2, store=tmp_path)
    assert f"{kept} loaded, {2 * TRIALS - kept} computed" in capsys.readouterr().out


def test_two_runs_share_a_store(check, tmp_path, capsys):
    with sweep_process(tmp_path, jobs=1) as first, sweep_process(tmp_path, jobs=1) as second:
        assert (first.wait(), second.wait()) == (0, 0)
    check(store=tmp_path)
    assert f"{2 * TRIALS} loaded, 0 computed" in capsys.readouterr().out


def failing(cell, rng):
    raise KeyError("my own mistake")


def test_a_workers_exception_comes_back_as_itself(tmp_path):
    with pytest.raises(KeyError, match="my own mistake"):
        fl.run(small(policy=failing), 2, jobs=2, store=tmp_path)
    assert not stored(tmp_path)


def test_a_policys_state_does_not_leak_between_trials():
    calls = []

    def next_four(cell, rng):
        calls.append(1)
        return (len(calls) + np.arange(4)) % 8, np.full(8, 0.5)

    one, two = (fl.run(small(policy=next_four), 3, jobs=jobs, store=None) for jobs in (1, 2))
    assert_frame_equal(one, two, check_exact=True)


def test_a_kernels_own_function_runs_on_workers_and_an_interrupt_stops_them(tmp_path):
    manager, client = with_new_starts(
        start_new_kernel, kernel_name="python3", cwd=tmp_path, extra_arguments=["--ip=127.0.0.1"]
    )
    try:
        client.execute(f"""
import os, sys; sys.path.insert(0, {str(ROOT / "tests")!r})
import fl_helpers as fl, support
def mine(cell, rng):
    open(f"{{os.getpid()}}.pid", "w").close()
    return fl.POLICIES["scheme1"](cell, rng)
fl.run(support.small(policy=mine, rounds=10**7), 4, jobs=2, store=None)
""")
        wait_until(lambda: len(list(tmp_path.glob("*.pid"))) == 2)
        workers = [psutil.Process(int(path.stem)) for path in tmp_path.glob("*.pid")]
        manager.interrupt_kernel()
        while (reply := client.get_shell_msg(timeout=60))["msg_type"] != "execute_reply":
            pass  # a kernel that starts slowly answers several greetings
        assert reply["content"]["ename"] == "KeyboardInterrupt"
        assert reply["content"]["traceback"] == [
            "Stopped after 0 of 4 trials. This run stores no trials."
        ]
        wait_until(lambda: not alive(workers), 20)
    finally:
        client.stop_channels()
        manager.shutdown_kernel(now=True)


@pytest.fixture(scope="module")
def cluster(tmp_path_factory):
    """A real scheduler. `grow()` gives it two worker processes, each in an empty folder."""
    from distributed import Client

    folder, workers = tmp_path_factory.mktemp("cluster"), []
    with ExitStack() as stack:

        def start(name, *arguments):
            (folder / name).mkdir()
            local = ["--host", "127.0.0.1", "--no-dashboard", "--dashboard-address", "127.0.0.1:0"]
            command = [sys.executable, "-m", "dask", *arguments, *local]
            process = started(command, cwd=folder / name, stderr=subprocess.DEVNULL)
            return stack.enter_context(process)

        def grow():
            if not workers:
                options = ["--nthreads", "1", "--no-nanny", "--memory-limit", "0"]
                workers.extend(start(name, "worker", address, *options) for name in "ab")
                client.wait_for_workers(2, timeout=120)
            return address

        note = folder / "scheduler.json"
        start("scheduler", "scheduler", "--port", "0", "--scheduler-file", note)
        wait_until(lambda: note.exists() and note.read_text(encoding="utf-8").endswith("}"))
        address = json.loads(note.read_bytes())["address"]
        client = stack.enter_context(Client(address, set_as_default=False))
        yield SimpleNamespace(
            address=address, client=client, folder=folder, workers=workers, grow=grow
        )


def test_an_empty_cluster_is_reported(cluster):
    """It comes first, before the cluster has grown."""
    with warnings.catch_warnings():
        warnings.filterwarnings("error", ".*has no workers")
        with pytest.raises(UserWarning, match=r"has no workers.*dask worker"):
            fl.run(small(), 1, store=None, scheduler=cluster.address)


@pytest.fixture(params=["one job", "two jobs", "Dask"])
def place(request):
    if request.param == "Dask":
        return {"scheduler": request.getfixturevalue("cluster").grow(), "store": None}
    return {"jobs": 1 + (request.param == "two jobs"), "store": None}


def test_a_trials_warning_reaches_the_caller_once(place):
    def worried(w, uploads):
        warnings.warn("my own warning", stacklevel=1)
        return w + uploads.total

    with pytest.warns(UserWarning, match="my own warning") as caught:
        fl.run([small(server=worried, seed=seed) for seed in (0, 1)], 2, **place)
    assert len(caught) == 1


def test_an_own_criterion_and_metric_give_the_same_bits_anywhere(place, run):
    import torch

    criterion = torch.nn.CrossEntropyLoss(torch.tensor([1.0, 2, 5]))
    metrics = {"margin": lambda outputs, targets: np.ptp(outputs, axis=1).mean()}
    e = small(criterion=criterion, metrics=metrics, local_epochs=1)
    run(e, 1)
    resumed, count = run(e, 2)
    assert count == (1, 1)
    assert_frame_equal(fl.run(e, 2, **place), resumed, check_exact=True)


BROKEN = """
def speed(device):
    return device.state["velocity"]

def client(w, device):
    return w - speed(device)
"""


@pytest.mark.parametrize("home", ["a cell", "a file", "a file that workers lack"])
def test_a_traceback_shows_the_users_own_line(place, home, write_module, tmp_path):
    client = cell(BROKEN)["client"] if home == "a cell" else write_module("broken", BROKEN).client
    if home == "a file that workers lack":
        lines, name = BROKEN.splitlines(keepends=True), str(tmp_path / "broken.py")
        linecache.cache[name] = len(BROKEN), None, lines, name
        (tmp_path / "broken.py").unlink()
    with pytest.raises(KeyError, match="velocity") as caught:
        fl.run(small(client=client), 2, **place)
    shown = "".join(traceback.format_exception(caught.value))
    where = f'File "{client.__code__.co_filename}", line 3, in speed'
    last_frame = shown[shown.rindex('File "') :]
    assert last_frame.startswith(f'{where}\n    return device.state["velocity"]')


def test_large_arrays_that_a_function_reads_reach_workers(place):
    data, turns = blobs(features=200), np.zeros(10_000)

    def client(w, device):
        turns[0] += 1
        assert type(data.x) is np.ndarray and not data.x.flags.writeable
        return w - abs(data.x).mean() / turns[0] / 100 * device.gradient(w)

    experiment = small(data, client=client, rounds=2)
    here = fl.run(experiment, 2, jobs=1, store=None)
    assert_frame_equal(fl.run(experiment, 2, **place), here, check_exact=True)


def test_the_bar_moves_with_each_trial_and_on_this_machine_with_each_round(
    place, tmp_path, monkeypatch
):
    seen = tmp_path / "seen"

    def held_back(cell, rng):
        """This trial waits after three rounds, until the bar shows those and the other trial."""
        deadline = time.monotonic() + 60
        while cell.round == 3 and not seen.exists():
            assert time.monotonic() < deadline
            time.sleep(0.02)
        return fl.POLICIES["scheme1"](cell, rng)

    def show(bar, text):
        if ("1 of 2 trials" if "scheduler" in place else "1 of 2 trials, 15 of 17 rounds") in text:
            seen.touch()

    monkeypatch.setattr(progress.Progress, "show", show)
    fl.run([small(rounds=12), small(policy=held_back, rounds=5)], 1, **place)
    assert seen.exists()


def test_a_run_leaves_no_plug_in_on_the_cluster(cluster):
    fl.run(small(), 1, store=None, scheduler=cluster.grow())
    names = cluster.client.run_on_scheduler(lambda dask_scheduler: [*dask_scheduler.worker_plugins])
    assert not [name for name in names if "fl-helpers" in name]


def test_a_worker_on_another_python_says_so_before_it_unpacks_a_function(cluster, monkeypatch):
    ours = workers.release() | {"Python": "3.99"}
    monkeypatch.setattr(workers, "release", lambda: ours)
    with pytest.raises(ValueError, match=r"a worker runs Python 3\.1\d, but .* Python 3\.99"):
        fl.run(small(policy=failing), 1, store=None, scheduler=cluster.grow())


def test_a_worker_checks_its_own_release(cluster, monkeypatch):
    monkeypatch.setattr(keys, "NUMERICS_VERSION", 99)
    with pytest.raises(ValueError, match=r"a worker runs fl-helpers numerics \d+, but .* 99"):
        fl.run(small(policy=failing), 1, store=None, scheduler=cluster.grow())


def test_dask_survives_a_killed_worker_and_gives_the_same_bits(check, cluster, tmp_path, capsys):
    address = cluster.grow()
    store = tmp_path / "store"
    with sweep_process(store, scheduler=address) as process:
        wait_until(lambda: stored(store))
        cluster.workers[0].kill()
        assert len(stored(store)) < 2 * TRIALS
        assert process.wait(180) == 0
    check(store=store)
    assert f"{2 * TRIALS} loaded, 0 computed" in capsys.readouterr().out
    with pytest.raises(
        KeyError, match="my own mistake"
    ):  # from a module that workers cannot import
        fl.run(small(policy=failing), 1, store=None, scheduler=address)
    assert not list((cluster.folder / "b").rglob("*.json"))

"""The result store, and its keys."""

import errno
import json
import os
import shutil
import sys
import threading
from dataclasses import fields, replace
from datetime import UTC, datetime
from importlib import import_module, reload

import numpy as np
import pytest
from pandas.testing import assert_frame_equal
from support import blobs, small, stored

import fl_helpers as fl
from fl_helpers.experiments import keys
from fl_helpers.experiments.runner import Entry


@pytest.fixture
def run(tmp_path, capsys):
    """Runs against one store. Returns the curves, and (loaded, computed)."""

    def call(experiment=None, trials=2, **options):
        curves = fl.run(experiment or small(), trials, **{"jobs": 1, "store": tmp_path} | options)
        words = capsys.readouterr().out.split()
        return curves, (int(words[1]), int(words[3]))

    return call


def key(experiment):
    return Entry.of(experiment).key


def test_only_new_trials_are_computed(run, tmp_path):
    first, counts = run()
    assert counts == (0, 2)
    more, counts = run(trials=3)
    assert counts == (2, 1)
    assert_frame_equal(more[more["trial"] < 2], first, check_exact=True)
    assert run(fresh=True)[1] == run(store=None)[1] == (0, 2)
    since = datetime.fromtimestamp(stored(tmp_path)[0].stat().st_mtime - 100, UTC)
    os.utime(stored(tmp_path)[1], (0, 0))
    assert run(fresh=since)[1] == (1, 1)


CHANGES = {
    "dataset": (blobs().x + 1, blobs().y), "policy": "scheme2-uniform", "aggregation": "sequential",
    "rounds": 7, "local_steps": 2, "attempts": 3, "eval_every": 2, "seed": 1, "devices": 7,
    "blocks": 3, "network": fl.Network(noise=0), "distances": "random", "success": 0.5,
    "channel": "simulated", "assumed": "learnt", "weight_cap": 1, "split": "even",
    "concentration": 5, "model": fl.paper_mlp, "hidden": (4,), "penalty": 0, "batch_size": 3,
    "learning_rate": 0.5, "eval_samples": 9, "centralised": True, "device": "cpu:0",
}  # fmt: skip


def test_every_setting_but_the_label_changes_the_key():
    assert set(CHANGES) == {field.name for field in fields(fl.Experiment)} - {"label"}
    base = small((blobs().x, blobs().y), devices=8, split="dirichlet", batch_size=None)
    assert (
        len({key(base), *(key(replace(base, **{name: value})) for name, value in CHANGES.items())})
        == len(CHANGES) + 1
    )
    assert key(replace(base, label="mine", rounds=6.0, batch_size=25)) == key(base)


def test_a_new_numerics_version_changes_the_key(monkeypatch):
    before = key(small())
    monkeypatch.setattr(keys, "NUMERICS_VERSION", keys.NUMERICS_VERSION + 1)
    assert key(small()) != before


@pytest.mark.parametrize(
    "damage",
    [
        lambda t: t[: len(t) // 2],
        lambda t: b"",
        lambda t: b"[]",
        lambda t: b"\xff\xfe\0",
        lambda t: t.replace(b'"loss":[1', b'"loss":[2'),
    ],
)
def test_a_damaged_file_is_reported_and_recomputed(run, tmp_path, damage):
    first, _ = run()
    path = stored(tmp_path)[0]
    path.write_bytes(damage(path.read_bytes()))
    with pytest.warns(fl.DamagedResultWarning, match=path.name):
        again, counts = run()
    assert counts == (1, 1)
    assert_frame_equal(again, first, check_exact=True)
    assert run()[1] == (2, 0)


def test_a_file_in_the_wrong_place_is_not_served(run, tmp_path):
    run()
    shutil.copy(*stored(tmp_path))
    with pytest.warns(fl.DamagedResultWarning, match="another trial"):
        assert run()[1] == (1, 1)


@pytest.mark.parametrize("fresh", [False, True])
def test_a_newer_format_is_refused_and_left_alone(run, tmp_path, fresh):
    run()
    path, content = stored(tmp_path)[0], json.dumps({"format": 99})
    path.write_text(content)
    with pytest.raises(fl.NewerFormatError, match=rf"{path.name} is in result format 99"):
        run(fresh=fresh)
    assert path.read_text() == content


def test_a_full_disk_leaves_earlier_results_whole(run, tmp_path, monkeypatch):
    run()
    before = {path: path.read_bytes() for path in stored(tmp_path)}

    def full(descriptor):
        os.ftruncate(descriptor, 10)
        raise OSError(errno.ENOSPC, "No space left on device")

    monkeypatch.setattr(os, "fsync", full)
    with pytest.raises(OSError, match=r"could not write .*trial-0000.json: No space"):
        run(fresh=True)
    assert {path: path.read_bytes() for path in tmp_path.rglob("*") if path.is_file()} == before


def test_an_unwritable_store_fails_before_training(run, tmp_path):
    (tmp_path / "file").touch()
    with pytest.raises(OSError, match="cannot write to the store"):
        run(small(policy=lambda cell, rng: 1 / 0), store=tmp_path / "file")


CELL = """
import functools, numpy as np, torch, fl_helpers as fl
POWER, table, tensor, names = 0.5, np.arange(2000.0), torch.ones(3), {"a", "b"}

@functools.cache
def helper(x):
    return x + 1

class Tilt:
    base = 10
    def __init__(self):
        self.by = 20
    def __call__(self, p):
        return p * self.base * self.by + 30

tilt = Tilt()

def make(scale):
    def policy(cell, rng, extra=40):
        scores = [tilt(p) ** POWER * scale + helper(extra) for p in cell.p]
        q = fl.allocate(np.sqrt(scores) + table[1000] + float(tensor[0]) + len(names), cell.blocks)
        return fl.sample_blocks(q, rng), q
    return policy

policy = make(50)
"""
EDITS = [
    ("0.5", "0.6"), ("x + 1", "x + 2"), ("= 10", "= 11"), ("= 20", "= 21"), ("+ 30", "- 30"),
    ("=40", "=41"), ("(50)", "(51)"), ("sqrt", "cbrt"), ("ones", "zeros"), ('"b"', '"c"'),
    ("tilt = Tilt()", "tilt = Tilt(); table[1000] = 0"),
]  # fmt: skip


def from_cell(source):
    namespace = {"__name__": "__main__"}
    exec(source, namespace)
    return namespace["policy"]


def test_any_edit_to_what_a_function_reads_changes_its_key():
    from fl_helpers.experiments.fingerprint import Fingerprint

    def digest(source):
        return Fingerprint(from_cell(source)).digest

    assert digest(CELL) == digest("# moved down a line\n" + CELL + "unused = 1")
    assert len({digest(CELL), *(digest(CELL.replace(*edit)) for edit in EDITS)}) == len(EDITS) + 1


def test_an_edited_module_reaches_workers_that_are_already_running(run, tmp_path, monkeypatch):
    source = "def rule(cell, q, devices, arrived):\n    return 1, arrived * {}\n"
    monkeypatch.syspath_prepend(tmp_path)
    monkeypatch.setattr(sys, "dont_write_bytecode", True)
    (tmp_path / "my_rules.py").write_text(source.format(0.25))
    module = import_module("my_rules")
    assert run(small(aggregation=module.rule), jobs=2)[1] == (0, 2)
    assert run(small(aggregation=module.rule), jobs=2)[1] == (2, 0)
    (tmp_path / "my_rules.py").write_text(source.format(0))
    frozen, counts = run(small(aggregation=reload(module).rule), jobs=2)
    assert counts == (0, 2)
    assert (frozen.groupby("trial")["loss"].nunique() == 1).all()


def test_a_function_that_cannot_be_followed_is_never_stored(run, tmp_path):
    def rule(cell, q, devices, arrived):
        import support

        return 1, arrived / len(support.__name__)

    with pytest.warns(UserWarning, match="not stored.*imports 'support'"):
        run(small(aggregation=rule))
    assert not stored(tmp_path)
    lock = threading.Lock()
    with (
        pytest.warns(UserWarning, match="not stored"),
        pytest.raises(ValueError, match="sent to a worker"),
    ):
        run(small(aggregation=lambda *_: (lock.locked(), np.zeros(4))))

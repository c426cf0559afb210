"""The committed results, figures and docs agree with the code."""

import json
import re
import shutil
from dataclasses import replace

import numpy as np
import pytest
from support import DATA, ROOT, stored

import fl_helpers as fl
from fl_helpers import resources
from fl_helpers.results.store import read_record
from fl_helpers.running.prepared import PreparedExperiment

pytestmark = pytest.mark.slow

METRICS = ["loss", "cross_entropy", "accuracy", "test_accuracy"]
MANIFEST = ROOT / "figures" / "manifest.json"


def shipped(experiment, trial):
    return read_record(
        resources.RESULTS / PreparedExperiment.of(experiment).key / f"trial-{trial:04d}.json"
    )["curves"]


@pytest.mark.parametrize(
    ("settings", "trial"),
    [
        ({}, 1),
        ({"policy": "scheme2-uniform", "local_steps": 2, "attempts": 1}, 0),
        ({"policy": "scheme2-proportional", "aggregation": "zero-fill"}, 0),
        ({"policy": "scheme2-proportional", "aggregation": "received-mean", "split": "edge"}, 0),
        ({"dataset": "synthetic", "policy": "scheme1-variance", "local_steps": 20}, 1),
        ({"dataset": "synthetic", "aggregation": "sequential", "local_steps": 20}, 0),
        ({"dataset": "synthetic", "centralised": True, "rounds": 400}, 0),
    ],
)
def test_stored_trials_start_as_the_code_does_now(settings, trial):
    experiment = fl.Experiment(**settings)
    kept = shipped(experiment, trial)
    now = fl.run(replace(experiment, rounds=2, eval_every=2), trial + 1, jobs=1, store=None).iloc[
        -1
    ]
    row = kept["round"].tolist().index(2)
    assert [kept[name][row] for name in METRICS] == pytest.approx(
        now[METRICS].tolist(), rel=2e-3, abs=5e-4
    )


def test_format_1_stays_readable_under_its_key(tmp_path, monkeypatch, capsys):
    monkeypatch.setattr(resources, "RESULTS", tmp_path / "none")
    store = shutil.copytree(DATA / "format1", tmp_path / "store")
    raw = json.loads(stored(store)[0].read_text(encoding="utf-8"))
    curves, devices = (
        fl.run(fl.Experiment(), 1, store=store, by_device=flag) for flag in (False, True)
    )
    assert capsys.readouterr().out.count("1 loaded, 0 computed") == 2
    assert curves[list(raw["curves"])].to_dict("list") == raw["curves"]
    assert devices[list(raw["devices"])].to_dict("list") == raw["devices"]


def test_the_shipped_trials_are_those_of_the_figures():
    manifest = json.loads(MANIFEST.read_text(encoding="utf-8"))
    assert set(manifest) == {path.stem for path in MANIFEST.parent.glob("*.pdf")}
    assert {entry["preset"] for entry in manifest.values()} == {"paper"}
    needed = {
        (key, trial)
        for entry in manifest.values()
        for key, settings in entry["experiments"].items()
        if settings["dataset"] in ("mnist", "synthetic")
        for trial in range(settings["trials"])
    }
    files = stored(resources.RESULTS)
    assert {(record["key"], record["trial"]) for record in map(read_record, files)} == needed
    assert sum(path.stat().st_size for path in files) < 16e6


def test_mnist_lands_where_an_independent_implementation_did():
    ends = np.array(
        [
            [shipped(fl.Experiment(), t)[name][-1] for name in ("cross_entropy", "accuracy")]
            for t in range(10)
        ]
    )
    # It gave 0.68 and 84% over 6 trials, which differed by about 0.08 in loss.
    assert ends[:, 0].mean() == pytest.approx(0.68, abs=2 * 0.08 * (1 / 6 + 1 / 10) ** 0.5)
    assert ends[:, 1].mean() == pytest.approx(0.84, abs=0.02)


def run_example(page, namespace):
    """Run the last block of Python on a page."""
    text = (ROOT / page).read_text(encoding="utf-8")
    exec(re.findall(r"```python\n(.*?)```", text, re.S)[-1], namespace)


def test_the_readmes_example_runs_from_any_folder(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    namespace = {"__name__": "__main__"}
    run_example("README.md", namespace)
    result = namespace["result"]
    assert list(result.table.index) == ["The paper's", "Signs"]
    assert (result.table["mean"] > 0.6).all()  # chance is a third
    timed = replace(result.chosen["Signs"], cost=fl.Airtime())
    run_example("docs/api.md", namespace | {"curves": fl.run(timed, 2)})
    assert (tmp_path / "curves.png").exists()


def test_the_manuals_comparison_runs(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    run_example("docs/comparing.md", {"__name__": "__main__"})
    assert (tmp_path / "comparison.png").exists()


def test_the_docs_cover_every_public_name():
    pages = [ROOT / "README.md", *ROOT.glob("docs/*.md"), *ROOT.glob("data/*.md")]
    text = "".join(page.read_text(encoding="utf-8") for page in pages)
    names = [*fl.__all__, *fl.plot.__all__]
    assert [name for name in names if not re.search(rf"[`.]{name}\b", text)] == []

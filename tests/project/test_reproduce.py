"""`make reproduce`, at a tiny size: what it trains, how it resumes, and its verdict."""

import re
import shutil
from operator import itemgetter

import pandas as pd
import pytest
import reproduce
from compare_figures import manifest
from gallery import PAPER_FIGURES
from support import ROOT, stored

import fl_helpers as fl
from fl_helpers import resources

pytestmark = pytest.mark.slow

COMMITTED = ROOT / "figures"


def experiments(folder):
    """What the paper's figures show, apart from the size of the runs."""
    what = itemgetter("dataset", "policy", "aggregation", "local_steps", "attempts", "centralised")
    drawn = manifest(folder)
    return {name: set(map(what, drawn[name]["experiments"].values())) for name in PAPER_FIGURES}


def test_it_trains_just_what_the_figures_show_and_resumes(tmp_path, capsys, monkeypatch):
    def computed():
        assert reproduce.draw(tmp_path, ["--preset=smoke", "--jobs=1", "--set=trials=1"]) == 0
        return sum(map(int, re.findall(r"(\d+) computed", capsys.readouterr().out)))

    # Fig. 2 has 2 experiments, Fig. 3 has 10, and the sweeps have 20, of which Fig. 3 has 2.
    assert computed() == 30
    assert {path.stem for path in tmp_path.glob("*.png")} == set(PAPER_FIGURES)
    assert experiments(tmp_path) == experiments(COMMITTED)
    assert "282 trials, of which 30 are already" in reproduce.plan(tmp_path, 2)
    assert not reproduce.verdict(COMMITTED, tmp_path)[0]  # these runs are far too short

    key, *_ = manifest(tmp_path)["fig3_comparison"]["experiments"]
    shutil.rmtree(tmp_path / "results" / key)
    monkeypatch.setattr(reproduce, "CELLS", {"05_training": reproduce.CELLS["05_training"]})
    assert computed() == 1


@pytest.mark.parametrize("name", ["05_training", "06_sweeps"])
def test_an_excerpt_never_loads_the_shipped_trials(name, tmp_path, monkeypatch):
    monkeypatch.setattr(resources, "RESULTS", tmp_path / "shipped")
    tiny = fl.Experiment(fl.EXAMPLES / "samples.csv", blocks=4, rounds=1, hidden=(2,))
    fl.run(tiny, 1, jobs=1, store=resources.RESULTS)

    def trains(cells):
        namespace = {}
        exec("\n".join(cell.source for cell in cells), namespace)
        fl.Study.from_notebook(name, namespace | {"out_dir": tmp_path, "jobs": 1}).run(tiny, 1)
        return bool(stored(tmp_path / "results"))

    parameters, blind, *_ = reproduce.excerpt(name).cells
    assert not trains([parameters])
    assert trains([parameters, blind])


@pytest.mark.parametrize(
    ("factor", "reproduced", "finding"),
    [
        (1.0005, True, "the same"),
        (1.02, True, "close: its curves moved by at most 2.00%"),
        (1.1, False, "DIFFERENT: the committed file has y = "),
    ],
)
def test_the_verdict_allows_for_rounding_and_no_more(factor, reproduced, finding, tmp_path):
    for name in PAPER_FIGURES:
        shutil.copy(COMMITTED / f"{name}.csv", tmp_path)
    table = pd.read_csv(tmp_path / "fig3_comparison.csv")
    table.loc[5, "y"] *= factor
    fl.write_csv(table, tmp_path / "fig3_comparison.csv")
    passed, report = reproduce.verdict(COMMITTED, tmp_path)
    assert passed == reproduced == report.splitlines()[-1].startswith("Reproduced")
    assert re.search(rf"fig3_comparison +{finding}", report)

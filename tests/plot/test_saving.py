"""Where `plot.save` writes, and which figures it stamps."""

import io
import json
from unittest.mock import patch

import matplotlib.pyplot as plt
import pandas as pd
import pytest
from matplotlib.figure import Figure
from matplotlib.layout_engine import ConstrainedLayoutEngine
from support import small

import fl_helpers as fl
from fl_helpers import plot


@pytest.fixture(autouse=True)
def no_screen():
    plt.switch_backend("agg")
    yield
    plt.close("all")


@pytest.mark.parametrize("as_given", [str, lambda path: path])
def test_a_folder_stands_in_for_a_study(as_given, tmp_path):
    curves = fl.run(small(attempts=3), 2, jobs=1, store=None)
    figure, (ax,) = plot.panels("Mine")
    plot.line(ax, [0, 1], [2, 3], "mine")
    folder = tmp_path / "new" / "figures"
    plot.save(figure, "mine", as_given(folder), curves)
    files = {path.name for path in folder.iterdir()}
    assert files == {"mine.pdf", "mine.png", "mine.csv", "manifest.json"}
    assert pd.read_csv(folder / "mine.csv")["y"].tolist() == [2, 3]
    assert figure.get_suptitle() == ""
    (shown,) = json.loads((folder / "manifest.json").read_bytes())["mine"]["experiments"].values()
    assert (shown["attempts"], shown["trials"]) == (3, 2)


def test_a_figure_of_plain_matplotlib_is_saved_with_its_own_title(tmp_path):
    figure = Figure()
    figure.add_subplot().plot([0, 1])
    figure.suptitle("Mine")
    plot.save(figure, "mine", tmp_path)
    assert figure.get_suptitle() == "Mine"
    assert (tmp_path / "mine.pdf").read_bytes().startswith(b"%PDF")


@pytest.mark.parametrize(
    "change",
    [
        lambda ax: ax.figure.set_size_inches(3.5, 2),
        lambda ax: ax.set_ylabel("Loss"),
        lambda ax: ax.set_ylim(-1000, 1000),
        plot.legend,
    ],
    ids=["size", "label", "limits", "legend"],
)
def test_a_figure_is_laid_out_once_and_again_only_if_it_changes(change, tmp_path):
    figure, (ax,) = plot.panels("Mine")
    plot.line(ax, [0, 1], [2, 3], "mine")
    execute = ConstrainedLayoutEngine.execute
    with patch.object(ConstrainedLayoutEngine, "execute", autospec=True) as layouts:
        layouts.side_effect = execute
        plot.save(figure, "mine", tmp_path)
        figure.savefig(io.BytesIO(), dpi=50, bbox_inches="tight")  # as a notebook shows it
    assert layouts.call_count == 1
    before = ax.get_position().bounds
    change(ax)
    figure.draw_without_rendering()
    assert ax.get_position().bounds != pytest.approx(before, abs=1e-3)


def test_a_saved_figure_is_not_drawn_again_when_its_cell_ends(tmp_path):
    figure, (ax,) = plot.panels("Mine")
    plot.save(figure, "mine", tmp_path)
    with patch.object(figure.canvas, "draw_idle") as draws:
        plt.draw_all()  # as matplotlib does after each cell
        assert draws.call_count == 0
        ax.set_xlabel("Changed")
        plt.draw_all()
        assert draws.call_count == 1


def test_anything_else_is_refused():
    with pytest.raises(ValueError, match="study must be a folder"):
        plot.save(Figure(), "mine", None)


@pytest.mark.parametrize(
    ("notebook", "preset", "size", "stamp"),
    [
        ("05_training", "paper", {}, ""),
        ("05_training", "paper", {"trials": 3}, "Not at the paper's size: custom size"),
        ("05_training", "quick", {}, "Not at the paper's size: quick preset"),
        ("thesis", "paper", {"rounds": 300, "trials": 12}, ""),
        ("thesis", "quick", {"rounds": 300, "trials": 12}, ""),
        ("thesis", "quick", {}, "A preview: quick preset"),
        ("05_my_chapter", "paper", {"trials": 3}, ""),
        ("09_your_own_study", "paper", {"trials": 3}, ""),
        ("your_idea", "paper", {"trials": 3}, ""),
    ],
)
def test_only_the_papers_studies_are_held_to_its_size(notebook, preset, size, stamp):
    study = fl.Study(notebook, preset, jobs=1, store=False, **size)
    curves = study.run(small(), 1)
    _, caution = study.describe(curves["key"].unique())
    assert caution.partition(";")[0] == stamp

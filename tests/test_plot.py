"""Figures hold their numbers, and users' text stays text."""

import json

import matplotlib.pyplot as plt
import numpy as np
import pandas as pd
import pytest
from support import small

import fl_helpers as fl
from fl_helpers import plot

NAMES = ["=A1", "$x_", r"$\oops$", "_hidden", "{0}"]


@pytest.fixture
def study(tmp_path):
    plt.switch_backend("agg")
    yield fl.Study("test", "smoke", tmp_path, jobs=1)
    plt.close("all")


def test_device_names_stay_text(study):
    table = fl.schedule(pd.DataFrame({"device": NAMES, "samples": 5, "distance": 10}), 2)
    figure = plot.schedule(table)
    plot.save(figure, "plan", study)  # mathtext would fail to parse these
    assert [label.get_text() for label in figure.axes[0].get_yticklabels()] == NAMES
    assert pd.read_csv(study.out_dir / "plan.csv")["device"][:5].tolist() == ["'=A1", *NAMES[1:]]


def test_a_saved_figure_has_its_numbers_legend_and_manifest(study):
    curves = study.run([small(label=name, attempts=n) for n, name in enumerate(NAMES, 1)])
    summary = fl.summarise(curves)
    figure = plot.training({r"$\oops$": {"loss": summary}})
    plot.save(figure, "curves", study, curves)
    assert [text.get_text().strip() for text in figure.legends[0].get_texts()] == NAMES
    assert "smoke preset" in figure.get_suptitle()
    written = pd.read_csv(study.out_dir / "curves.csv")[["x", "y", "low", "high"]]
    assert written.to_numpy() == pytest.approx(
        summary[["round", "mean", "low", "high"]].to_numpy(), rel=1e-5
    )
    entry = json.loads((study.out_dir / "manifest.json").read_text())["curves"]
    assert [(e["attempts"], e["trials"]) for e in entry["experiments"].values()] == [
        (n, 2) for n in range(1, 6)
    ]


def test_the_legend_counts_diverged_trials(study):
    curves = study.run(small())
    failed = curves["trial"] == 1
    curves = curves.assign(
        diverged=failed, loss=curves["loss"].mask(failed & (curves["round"] > 2), np.nan)
    )
    figure = plot.training({"": {"loss": fl.summarise(curves)}})
    assert "Scheme I (1 of 2 diverged)" in figure.legends[0].get_texts()[0].get_text()

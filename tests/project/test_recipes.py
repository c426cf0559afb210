"""Runs docs/recipes.md as one script, and checks what it says of each recipe."""

import contextlib
import io
import re
import warnings
from dataclasses import replace
from functools import partial
from types import SimpleNamespace
from unittest import mock

import numpy as np
import pytest
import torch
from own_code_support import cell
from pandas.testing import assert_frame_equal
from support import ROOT

import fl_helpers as fl


@pytest.fixture(scope="module")
def page(tmp_path_factory):
    text = (ROOT / "docs" / "recipes.md").read_text(encoding="utf-8")
    with (
        contextlib.chdir(tmp_path_factory.mktemp("recipes")),
        contextlib.redirect_stdout(io.StringIO()) as printed,
        warnings.catch_warnings(action="error"),
        mock.patch.object(fl, "run", partial(fl.run, jobs=1)),
    ):
        names = cell("\n".join(re.findall(r"```python\n(.+?)```", text, re.DOTALL)))
    return SimpleNamespace(**names, printed=printed.getvalue())


def test_class_weights_find_the_rare_class(page):
    assert (fl.final(page.curves, "accuracy") > 0.9).all(axis=None)
    plain, weighted = fl.final(page.curves, "test_f1").mean()
    assert weighted > plain + 0.2


def test_the_forecast_beats_repeating_the_last_hour(page):
    repeating = np.abs(np.diff(page.traffic[240:], axis=0)).mean()
    assert len(page.errors) == 6
    assert page.errors["test_mae"].mean() < repeating


def test_local_optimisers_train_and_plain_sgd_is_the_default(page):
    first = page.optimisers["loss"].iloc[0]
    assert (fl.final(page.optimisers, "loss") < first / 3).all(axis=None)
    short = replace(page.base, rounds=3)
    written, default = (
        fl.run(e, 1, jobs=1, store=None)["loss"]
        for e in (replace(short, client=page.local(torch.optim.SGD)), short)
    )
    np.testing.assert_allclose(written, default, rtol=1e-4)


def test_partitions_become_devices(page):
    assert page.partitions.x.shape == (240, 8, 8)
    assert page.partitions.samples.tolist() == [40] * 6


def test_a_warm_start_begins_where_the_first_trial_ended(page):
    ended = fl.final(page.curves, "loss")["weighted"].iloc[0]
    assert page.warm["loss"].iloc[0] == pytest.approx(ended, rel=1e-5)


def test_results_are_read_back(page):
    assert "Trials: 4 loaded, 0 computed." in page.printed
    assert_frame_equal(page.loaded, page.curves, check_exact=True)
    np.testing.assert_allclose(page.from_file["test_f1"], page.curves["test_f1"])

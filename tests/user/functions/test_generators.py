"""A function that draws from a generator of its own repeats its draws, and `run` says so."""

import warnings

import pytest
from own_code_support import BOWLS, cell, module_writer
from support import small

import fl_helpers as fl

write_module = pytest.fixture(module_writer)

SOURCE = """
import random, numpy as np, torch
from numpy.random import normal
from scipy.stats import norm
own, old, plain = np.random.default_rng(0), np.random.RandomState(0), random.Random(0)
torchs, bell = torch.Generator(), norm(0, 1)

def reseeded(rng):
    return torchs.manual_seed(int(rng.integers(2**62)))

def server(w, uploads):
    return w + uploads.total + 0.01 * float({})

def client(w, device):
    return w + 0.01 * own.normal()
"""
REPEATING = [
    "own.normal()", "old.normal()", "plain.random()", "normal()", "bell.rvs()",
    "own.spawn(1)[0].normal()", "torch.rand(1, generator=torchs)",
]  # fmt: skip
HARMLESS = [
    "uploads.rng.normal()", "bell.cdf(0)", "bell.rvs(random_state=uploads.rng)",
    "own.normal() if uploads.cell.round < 0 else 0",
    "torch.rand(1, generator=reseeded(uploads.rng))",
]  # fmt: skip


def warnings_of(experiment, **options):
    with warnings.catch_warnings(record=True, action="always") as caught:
        fl.run(experiment, 2, **{"jobs": 1, "store": None} | options)
    return [warning for warning in caught if "generator of its own" in str(warning.message)]


@pytest.mark.parametrize("draw", REPEATING + HARMLESS)
def test_only_a_draw_from_an_own_generator_is_warned_of(draw):
    server = cell(SOURCE.format(draw))["server"]
    assert len(warnings_of(small(BOWLS, server=server))) == (draw in REPEATING)


def test_a_generator_that_merely_lies_in_the_users_module_is_not(write_module):
    module = write_module("noisy", "import numpy as np\nrng, SCALE = np.random.default_rng(), 1")
    assert not warnings_of(small(BOWLS, server=lambda w, up: w + module.SCALE * up.total))


@pytest.mark.parametrize(("role", "cure"), [("server", "uploads.rng"), ("client", "device.rng")])
def test_trained_and_loaded_trials_both_name_the_cure(role, cure, tmp_path, capsys):
    experiment = small(**{role: cell(SOURCE.format("own.normal()"))[role]})
    for counts in ("0 loaded, 2 computed", "2 loaded, 0 computed"):
        (warning,) = warnings_of(experiment, store=tmp_path)
        assert cure in str(warning.message) and warning.filename == __file__
        assert counts in capsys.readouterr().out

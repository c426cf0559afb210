import numpy as np
import pytest
from hypothesis import settings
from support import small

import fl_helpers as fl

settings.register_profile("seeded", derandomize=True, deadline=None, max_examples=40, database=None)
settings.load_profile("seeded")


@pytest.fixture(scope="session")
def p():
    samples = fl.synthetic_samples()
    return samples / samples.sum()


@pytest.fixture(scope="session")
def U():
    return fl.success_probability(fl.typical_distances(100), 2)


@pytest.fixture
def rng():
    return np.random.default_rng(0)


@pytest.fixture
def run(tmp_path, capsys):
    """Runs against one store. Returns the curves, and (loaded, computed)."""

    def call(experiment=None, trials=2, **options):
        curves = fl.run(experiment or small(), trials, **{"jobs": 1, "store": tmp_path} | options)
        words = capsys.readouterr().out.split()
        return curves, (int(words[1]), int(words[3]))

    return call

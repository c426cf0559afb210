import numpy as np
import pytest
from hypothesis import settings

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

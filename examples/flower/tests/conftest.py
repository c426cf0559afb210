"""These tests need Flower, so `make test-flower` runs them in an environment of their own."""

import os
import random
import sys
from pathlib import Path

import pytest

# Flower reads some of these when it is imported. The processes that the tests start inherit them.
os.environ["FLWR_TELEMETRY_ENABLED"] = "0"
os.environ["FLWR_DISABLE_UPDATE_CHECK"] = "1"
os.environ["FLWR_DISABLE_RUNTIME_DEPENDENCY_INSTALLATION"] = "1"

EXAMPLE = Path(__file__).resolve().parents[1]
sys.path[:0] = [str(EXAMPLE), str(EXAMPLE.parents[1])]  # the strategy, and fl_helpers


@pytest.fixture(autouse=True)
def scratch_home_and_seed(tmp_path, monkeypatch):
    monkeypatch.setenv("FLWR_HOME", str(tmp_path))
    random.seed(0)  # Flower samples nodes with Python's own generator

"""Timing by turns, so that a slow spell of the machine hits every job alike."""

import time
from collections.abc import Callable

import numpy as np


def interleaved(jobs: dict[str, Callable[[], object]], repeats: int) -> dict[str, float]:
    """Each job's median time in seconds. The jobs take turns, after a turn to warm up."""
    times: dict[str, list[float]] = {name: [] for name in jobs}
    for _ in range(repeats + 1):
        for name, job in jobs.items():
            start = time.perf_counter()
            job()
            times[name].append(time.perf_counter() - start)
    return {name: float(np.median(values[1:])) for name, values in times.items()}

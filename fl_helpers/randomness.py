"""Keyed random streams. Nothing in the package seeds a global generator."""

import zlib

import numpy as np


def stream(
    seed: int, trial: int, purpose: str, round_: int = 0, device: int = 0
) -> np.random.Generator:
    """An independent generator for each (seed, trial, purpose, round, device).

    No key names a policy or a rule, so trial t of two experiments shares its initial weights,
    its mini-batches and its channel draws: comparisons are paired.
    """
    key = (trial, zlib.crc32(purpose.encode()), round_, device)
    return np.random.default_rng(np.random.SeedSequence(seed, spawn_key=key))

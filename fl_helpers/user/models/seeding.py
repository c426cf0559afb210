"""A model draws from global random generators, so a trial seeds them while the model runs."""

import random
from collections.abc import Iterator
from contextlib import ExitStack, contextmanager

import numpy as np
import torch


@contextmanager
def seeded(
    rng: np.random.Generator, device: torch.device | None = None, torch_only: bool = False
) -> Iterator[None]:
    """Seed the global generators of torch, NumPy and Python inside the block, and no longer."""
    seed = int(rng.integers(2**63))
    with ExitStack() as restore:
        if not torch_only:
            restore.callback(np.random.set_state, np.random.get_state(legacy=False))
            restore.callback(random.setstate, random.getstate())
            np.random.seed(seed >> 31)  # torch takes the low bits, and would give the same numbers
            random.seed(seed)
        if device is None or device.type == "cpu":
            restore.callback(torch.set_rng_state, torch.get_rng_state())
            torch.default_generator.manual_seed(seed)
        else:
            restore.enter_context(torch.random.fork_rng(device_type=device.type))
            torch.manual_seed(seed)
        yield

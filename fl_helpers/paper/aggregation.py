"""Averaging rules: how much each upload that arrives counts.

A rule is `rule(cell, q, devices, arrived)`. `devices` and `arrived` have an entry for each block.
It returns `keep` and an aggregation weight c_m for each block, which must be 0 where nothing
arrived. With v_m for the model on block m, the new model is `keep * w + sum c_m (v_m - w)`.
The built-in rules also take many rounds at once, one to a row.
"""

from collections.abc import Callable, Mapping
from types import MappingProxyType

import numpy as np

from fl_helpers.checks import Bools, Floats, Ints
from fl_helpers.paper.cell import Cell

Update = tuple[float | Floats, Floats]
Rule = Callable[[Cell, Floats, Ints, Bools], Update]


def unbiased(cell: Cell, q: Floats, devices: Ints, arrived: Bools) -> Update:
    """Reweighted averaging, the paper's (6): an upload that arrives counts p_k / (q_k U_k)."""
    p, rate = cell.p[devices], q[devices] * cell.U[devices]
    return 1.0, np.divide(p, rate, out=np.zeros(p.shape), where=arrived & (p > 0))


def zero_fill(cell: Cell, q: Floats, devices: Ints, arrived: Bools) -> Update:
    """Zero-filled averaging, the paper's (15): the mean over all blocks, a lost model being 0."""
    share = arrived.mean(axis=-1)
    return np.where(share > 0, share, 1.0), arrived / arrived.shape[-1]


def received_mean(cell: Cell, q: Floats, devices: Ints, arrived: Bools) -> Update:
    """Plain averaging, the paper's (16): the mean of the models that arrive."""
    return 1.0, arrived / np.maximum(arrived.sum(axis=-1, keepdims=True), 1)


def sequential(cell: Cell, q: Floats, devices: Ints, arrived: Bools) -> Update:
    """Sequential averaging: the reweighted updates, applied one block after another.

    Each block sets `w <- w + c_m (v_m - w)`. The global model moves between blocks, so block m
    ends up with c_m times the product of (1 - c_j) over the later blocks. This is what the
    authors' scripts compute.
    """
    _, coefficients = unbiased(cell, q, devices, arrived)
    coefficients[..., :-1] *= np.cumprod(1 - coefficients[..., :0:-1], axis=-1)[..., ::-1]
    return 1.0, coefficients


def fedavg(cell: Cell, q: Floats, devices: Ints, arrived: Bools) -> Update:
    """FedAvg, the usual baseline: the mean of the models that arrive, weighted by sample counts.

        c_m = p_k / (the sum of p_j over the blocks that arrive),  for device k on block m.

    It is not in the paper. Like plain averaging, it neglects devices that are rarely heard.
    """
    shares = cell.p[devices] * arrived
    heard = shares.sum(axis=-1, keepdims=True)
    return 1.0, shares / np.where(heard > 0, heard, 1)


RULES: Mapping[str, Rule] = MappingProxyType(
    {
        "unbiased": unbiased,
        "zero-fill": zero_fill,
        "received-mean": received_mean,
        "sequential": sequential,
        "fedavg": fedavg,
    }
)

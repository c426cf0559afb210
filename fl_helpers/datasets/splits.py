"""Ways to share a dataset among devices."""

from dataclasses import replace

import numpy as np
from numpy.typing import ArrayLike

from fl_helpers import checks
from fl_helpers.checks import Floats, Ints
from fl_helpers.datasets.dataset import Dataset, numbered
from fl_helpers.messages import warn
from fl_helpers.randomness import stream

SPLITS = ("shards", "dirichlet", "even", "edge")


def split(
    data: Dataset,
    devices: int,
    how: str = "shards",
    *,
    concentration: float = 0.5,
    samples: ArrayLike | None = None,
    seed: int = 0,
) -> Dataset:
    """Give every training sample to one of `devices` devices, nearest first. None is left empty.

    "shards": two shards of two different classes to a device, as in the paper.
    "dirichlet": each device's mix of classes follows a Dirichlet law with this `concentration`.
    "even": at random.
    "edge": as "shards", but the farthest fifth of the devices alone hold the last fifth of the
        classes: on MNIST, every 8 and 9.

    Devices get near-equal numbers of samples, or numbers in proportion to `samples`. A shard is
    then a run of the data sorted by class, and may hold more than one.
    Only "even" works for regression. Test samples belong to none of the new devices.
    """
    devices = checks.whole("devices", devices)
    if devices > len(data.y):
        raise ValueError(f"devices ({devices}) must not exceed the {len(data.y)} training samples")
    rng = stream(checks.whole("seed", seed, 0), 0, "split")
    shares = None if samples is None else checks.per_device("samples", samples, devices)
    if checks.choice("split", how, SPLITS) != "even" and data.regression:
        raise ValueError(
            f'the split "{how}" needs classes, and {data.name!r} is for regression. Pass '
            'split="even" to fl.Experiment, or how="even" to fl.split. For devices that differ, '
            "make the dataset with device=."
        )
    if how == "shards":
        owner = _shards(data.y, devices, shares, rng)
        if shares is None and devices > 1:
            _warn_of_equal_mixes(data, owner)
    elif how == "edge":
        owner = _edge(data.y, devices, shares, rng)
    else:
        sizes = _sizes(len(data.y), np.ones(devices) if shares is None else shares)
        if how == "even":
            owner = rng.permutation(np.repeat(np.arange(devices), sizes))
        else:
            owner = _dirichlet(
                data.y, sizes, checks.number("concentration", concentration, above=0), rng
            )
    reading = data.reading and replace(data.reading, device=None)
    return replace(data, owner=owner, devices=numbered(devices), reading=reading, test_owner=None)


def _warn_of_equal_mixes(data: Dataset, owner: Ints) -> None:
    classes = np.unique(data.y)
    if len(classes) == 2 and all(set(owner[data.y == label]) == set(owner) for label in classes):
        warn(
            f'{data.name!r} has two classes, so "shards" gives every device the same mix of them. '
            'For devices that differ, split by "dirichlet". For equal ones, say "even".'
        )


def _sizes(total: int, shares: Floats) -> Ints:
    """Whole numbers of at least 1 that sum to `total`, as near to the shares as they can be."""
    if not shares.any():
        raise ValueError("samples must not all be 0")
    above_one = np.maximum(total * shares / shares.sum() - 1, 1e-12)
    ends = np.round(np.cumsum(above_one) / above_one.sum() * (total - len(shares)))
    return 1 + np.diff(ends, prepend=0).astype(np.int64)


def _shards(y: Ints, devices: int, shares: Floats | None, rng: np.random.Generator) -> Ints:
    counts = np.unique(y, return_counts=True)[1]
    shuffled = rng.permutation(len(y))
    by_class = shuffled[np.argsort(y[shuffled], kind="stable")]
    cuts = _sizes(2 * devices, np.ones(len(counts))) if 1 < len(counts) <= 2 * devices else None
    if shares is None and cuts is not None and (counts >= cuts).all():
        sizes = np.concatenate([_sizes(n, np.ones(c)) for n, c in zip(counts, cuts, strict=True)])
        holders = _pair_up(np.repeat(np.arange(len(cuts)), cuts), rng)
    else:
        totals = _sizes(len(y), np.ones(devices) if shares is None else shares)
        order = rng.permutation(2 * devices)
        sizes, holders = np.concatenate([totals // 2, totals - totals // 2])[order], order % devices
    owner = np.empty(len(y), dtype=np.int64)
    owner[by_class] = np.repeat(holders, sizes)
    return owner


def _pair_up(shard_class: Ints, rng: np.random.Generator) -> Ints:
    """The device for each shard, such that a device's two shards differ in class.

    A pair of one class trades a shard with a pair that lacks the class. There always is one,
    since no class has more than half of the shards.
    """
    pairs = rng.permutation(len(shard_class)).reshape(-1, 2)
    for device, pair in enumerate(pairs):
        first, second = shard_class[pair]
        if first == second:
            other = rng.choice(np.flatnonzero((shard_class[pairs] != first).all(axis=1)))
            pairs[[device, other], 0] = pairs[[other, device], 0]
    return np.argsort(pairs.ravel()) // 2


def _edge(y: Ints, devices: int, shares: Floats | None, rng: np.random.Generator) -> Ints:
    classes = np.unique(y)
    rare = y >= classes[-max(1, round(len(classes) / 5))]
    near = devices - max(1, round(devices / 5))
    if shares is not None:
        raise ValueError(
            "split 'edge' sets the sample counts itself, so it cannot follow given ones"
        )
    if not 1 <= near <= np.sum(~rare) or devices - near > rare.sum():
        raise ValueError("split 'edge' needs two devices or more, and a sample for each of them")
    owner = np.empty(len(y), dtype=np.int64)
    owner[~rare] = _shards(y[~rare], near, None, rng)
    owner[rare] = near + _shards(y[rare], devices - near, None, rng)
    return owner


def _dirichlet(y: Ints, sizes: Ints, concentration: float, rng: np.random.Generator) -> Ints:
    """Devices, in random order, draw by their own mix from the classes that are left."""
    left = np.bincount(y)
    taken = np.zeros((len(sizes), len(left)), dtype=np.int64)
    for device in rng.permutation(len(sizes)):
        mix = rng.dirichlet(np.full(len(left), concentration)) + 1e-12
        while need := sizes[device] - taken[device].sum():
            chances = mix * (left > 0)
            more = np.minimum(rng.multinomial(need, chances / chances.sum()), left)
            taken[device] += more
            left -= more
    owner = np.empty(len(y), dtype=np.int64)
    for label, counts in enumerate(taken.T):
        owner[y == label] = rng.permutation(np.repeat(np.arange(len(sizes)), counts))
    return owner

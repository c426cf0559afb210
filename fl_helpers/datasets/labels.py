"""Warnings for labels that may not be classes, and for targets that are hard to train on."""

from typing import Any

import numpy as np
from numpy.typing import NDArray

from fl_helpers.checks import Ints
from fl_helpers.messages import listed, warn

LARGE, SMALL = 20, 1e-3  # root mean squares of a feature or a target, past which we warn


def doubt_classes(name: str, classes: NDArray[Any], y: Ints, test_y: Ints) -> None:
    counts = np.bincount(np.concatenate([y, test_y]))
    if _are_amounts(classes, counts):
        warn(
            f"{name!r} has {len(classes):,} classes in {counts.sum():,} samples: "
            f"{listed(classes.tolist(), 4)}. Are the labels classes? To predict an amount, pass "
            "task='regression'. To read another column, pass label=."
        )
    elif len(unseen := np.setdiff1d(test_y, y)):
        warn(
            f"{name!r}: the test labels {listed(classes[unseen].tolist())} are never seen in "
            f"training, which has {listed(classes[np.unique(y)].tolist())}. Check their spelling."
        )


def doubt_targets(name: str, y: NDArray[np.float32]) -> None:
    """Targets keep the user's unit, so that errors do. Usual step sizes suit a size of about 1."""
    size = np.sqrt(np.square(y, dtype=float).mean(axis=0)).max()
    if size > LARGE or 0 < size < SMALL:
        mean, spread = y.mean(axis=0, dtype=float), y.std(axis=0, dtype=float)
        mean, spread = (np.array2string(v, separator=", ") for v in (mean, spread + (spread == 0)))
        warn(
            f"{name!r} has targets of size {size:.4g}, and training needs about 1. In your arrays "
            f"or DataFrame, replace the training and test targets y by (y - {mean}) / {spread}. "
            "The rmse is then in standard deviations. scale= acts on features alone."
        )


def _are_amounts(classes: NDArray[Any], counts: Ints) -> bool:
    """Whether labels look like a regression target.

    Class numbers run from 0 or 1 without gaps, and each is used often. Rounded amounts start
    anywhere, skip values, and thin out at the ends.
    """
    many, mostly_single = len(classes), len(classes) > counts.sum() / 2
    if classes.dtype.kind not in "iuf" or many < 3:
        return many > 20 and mostly_single
    if classes.dtype.kind == "f":
        return many > 10 or mostly_single
    irregular = classes[0] not in (0, 1) or int(classes[-1]) - int(classes[0]) >= many
    thin = mostly_single or np.mean(counts <= max(1, counts.max() / 50)) >= 0.1
    return bool((many > 20 and (irregular or thin)) or (many > 10 and irregular and thin))

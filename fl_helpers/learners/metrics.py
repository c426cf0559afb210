"""Numbers from a model's outputs. The built-in ones have the form of a user's own metric."""

from collections.abc import Callable
from numbers import Real
from typing import Any

import numpy as np
import torch

from fl_helpers.learners.divergence import blown

Metric = Callable[[Any, Any], Any]
"""metric(outputs, targets) takes NumPy arrays, and gives a number."""


def cross_entropy(outputs: Any, targets: Any) -> float:
    by_class = torch.from_numpy(outputs).T[None]  # with the samples last, torch takes many at once
    labels = torch.from_numpy(targets)[None]
    losses = torch.nn.functional.cross_entropy(by_class, labels, reduction="none")
    return losses[0].double().numpy().mean()


def accuracy(outputs: Any, targets: Any) -> float:
    return np.mean(outputs.argmax(axis=1) == targets)


def rmse(outputs: Any, targets: Any) -> float:
    """The root of the mean squared error, over all samples and targets."""
    return np.sqrt(np.mean(np.subtract(outputs, targets, dtype=float) ** 2))


def score(name: str, metric: Metric, outputs: Any, targets: Any) -> float:
    """A metric's value, from copies of the arrays. Infinity is NaN, as it is in the store."""
    try:
        value = metric(outputs.copy(), targets.copy())
    except Exception as error:
        if blown(outputs):
            return np.nan
        raise failure(f"the metric {name!r}", error, outputs, targets) from error
    value = value.item() if getattr(value, "ndim", None) == 0 else value
    if not isinstance(value, Real):
        raise ValueError(f"the metric {name!r} must return one number, got {value!r:.80}")
    return float(value) if np.isfinite(float(value)) else np.nan


def failure(who: str, error: Exception, outputs: Any, targets: Any) -> ValueError:
    return ValueError(
        f"{who} raised {error!r}. It is given the model's outputs, {outputs.dtype} of shape "
        f"{tuple(outputs.shape)}, and then the targets, {targets.dtype} of shape "
        f"{tuple(targets.shape)}. From logits, outputs.argmax(1) gives the predicted classes."
    )

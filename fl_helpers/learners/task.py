"""What the neural learners share: mini-batches, the loss, and how a model is measured."""

import warnings
from collections.abc import Callable, Iterator, Mapping
from contextlib import suppress
from dataclasses import dataclass
from functools import cached_property
from itertools import islice, product
from typing import Any

import numpy as np
import torch
from torch import Tensor
from torch.nn import functional

from fl_helpers.checks import Floats, Ints
from fl_helpers.datasets.dataset import Dataset
from fl_helpers.learners.base import epoch_steps
from fl_helpers.learners.divergence import blown
from fl_helpers.learners.metrics import Metric, accuracy, cross_entropy, failure, rmse, score
from fl_helpers.randomness import stream

CHUNK = 1_200  # samples in one pass: enough for fast products, few enough to stay in cache

Logits = Callable[[Ints, bool], Tensor]
"""logits(rows, test): a model's outputs on these rows of the training or the test data."""


@dataclass(frozen=True, eq=False)
class Task:
    """One trial's data, loss and random draws. `batch_size` None means all of a device's data."""

    data: Dataset
    batch_size: int | None
    penalty: float
    seed: int = 0
    trial: int = 0
    eval_samples: int | None = None
    proximal: float = 0
    criterion: Callable[[Tensor, Tensor], Any] | None = None
    local_epochs: int | None = None
    metrics: Mapping[str, Metric] | None = None

    @property
    def is_plain(self) -> bool:
        """Whether the loss is the paper's cross-entropy, which the fast learners have built in."""
        return self.criterion is None and not self.data.regression

    def step_sizes(self, device: int, of_round: Floats) -> Floats:
        """A step size for each of a device's batches. With epochs, the round gives only one."""
        if self.local_epochs is None:
            return of_round
        steps = epoch_steps(self.data.samples[device], self.batch_size, self.local_epochs)
        return np.full(steps, of_round[0])

    def batches(self, index: int, device: int, steps: int) -> Any:
        """The rows of the data for each of a device's local steps.

        They are drawn with replacement, as an array (steps, batch). Those of epochs are a list.
        """
        own = self.data.members[device]
        if self.batch_size is None:
            return np.broadcast_to(own, (steps, len(own)))
        if self.local_epochs:
            return list(islice(self.each_batch(index, device), steps))
        rng = stream(self.seed, self.trial, "batches", index, device)
        return own[rng.integers(len(own), size=(steps, self.batch_size))]

    def each_batch(self, index: int, device: int) -> Iterator[Ints]:
        """The rows of `batches`, one local step at a time and without end."""
        own, size = self.data.members[device], self.batch_size
        rng = stream(self.seed, self.trial, "batches", index, device)
        while True:
            if size and self.local_epochs:
                yield from np.split(rng.permutation(own), range(size, len(own), size))
            else:
                yield own if size is None else own[rng.integers(len(own), size=size)]

    def loss(self, outputs: Tensor, targets: Any) -> Tensor:
        """The mean loss of a batch, without the penalty. A user's criterion runs on the CPU."""
        truth = torch.from_numpy(targets)
        if self.criterion is None:
            default = functional.mse_loss if self.data.regression else functional.cross_entropy
            return default(outputs, truth.to(outputs.device))
        try:
            loss = self.criterion(outputs.cpu(), truth)
        except Exception as error:
            if blown(outputs.numpy(force=True)):  # then the trial has diverged
                return outputs.sum() * np.nan
            raise failure("criterion", error, outputs, truth) from error
        is_number = isinstance(loss, Tensor) and loss.numel() == 1
        if not is_number or (outputs.requires_grad and not loss.requires_grad):
            raise ValueError(
                "criterion must return the batch's mean loss as one tensor, worked out from the "
                f"outputs by torch, without .item() or .detach(). It gave {loss!r:.80}"
            )
        return loss

    def measure(self, logits: Logits, squared_norm: float) -> dict[str, Any]:
        """The loss, and each metric on the training samples and on any test samples.

        `by_device` is a function that gives the metrics for each device.
        """
        data, parts = self.data, {}
        sets = ("", data.y, data.owner), ("test_", data.test_y, data.test_owner)
        for (prefix, y, owner), rows in zip(sets, self._evaluated, strict=True):
            if y is not None and len(rows):
                outputs = torch.cat([logits(part, bool(prefix)).cpu() for part in chunks(rows)])
                parts[prefix] = outputs.numpy(), y[rows], None if owner is None else owner[rows]
        found = {
            prefix + name: score(name, metric, *part[:2])
            for prefix, part in parts.items()
            for name, metric in self._metrics.items()
        }
        loss = found["rmse"] ** 2 if data.regression else found["cross_entropy"]
        if self.criterion is not None:  # a device's loss is the criterion on all of its samples
            each = [(torch.from_numpy(z), y) for z, y in self._split(*parts[""]) if len(y)]
            loss = sum(len(y) * float(self.loss(z, y)) for z, y in each) / len(parts[""][1])
        loss += self.penalty / 2 * squared_norm
        return found | {"loss": loss, "by_device": lambda: self._by_device(parts)}

    def _by_device(self, parts: dict[str, Any]) -> dict[str, Floats]:
        """NaN for a device without samples, or one on whose few samples a metric fails."""
        columns = {}
        owned = {prefix: part for prefix, part in parts.items() if part[2] is not None}
        for (prefix, part), (name, metric) in product(owned.items(), self._metrics.items()):
            column = columns[prefix + name] = np.full(len(self.data.devices), np.nan)
            for device, (z, y) in enumerate(self._split(*part)):
                with suppress(ValueError), warnings.catch_warnings(action="ignore"):
                    column[device] = score(name, metric, z, y) if len(y) else np.nan
        return columns

    def _split(self, outputs: Any, targets: Any, owner: Any) -> Iterator[tuple[Any, Any]]:
        """Each device's outputs and targets."""
        each = (np.flatnonzero(owner == device) for device in range(len(self.data.devices)))
        return ((outputs[rows], targets[rows]) for rows in each)

    @property
    def _metrics(self) -> dict[str, Metric]:
        built_in = (rmse,) if self.data.regression else (cross_entropy, accuracy)
        return {metric.__name__: metric for metric in built_in} | dict(self.metrics or {})

    @cached_property
    def _evaluated(self) -> list[Ints]:
        """The training and test rows to measure: all, or one subset for every trial."""
        rng = stream(self.seed, 0, "evaluation")
        sizes = len(self.data.y), 0 if self.data.test_y is None else len(self.data.test_y)
        return [np.sort(rng.permutation(size)[: self.eval_samples]) for size in sizes]


def chunks(rows: Ints) -> list[Ints]:
    return [rows[first : first + CHUNK] for first in range(0, len(rows), CHUNK)]

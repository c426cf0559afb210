"""Which samples go through a module together. It matters to batch normalisation and to hooks."""

import copy
import zlib
from collections.abc import Iterator
from contextlib import suppress
from functools import cached_property
from typing import Any

import numpy as np
import torch
from torch import Tensor, nn

from fl_helpers.checks import Ints
from fl_helpers.learners.task import CHUNK, Task
from fl_helpers.user.models.model_checks import InputForm
from fl_helpers.user.models.model_probe import habits
from fl_helpers.user.models.seeding import seeded
from fl_helpers.user.models.standard_layers import is_standard

PASS_BYTES = 1e9  # a batch whose backward pass needs more is split, if the model seems to allow it


class Feeder:
    """Runs a module on rows of a task's data. Make it while the module is in training mode."""

    def __init__(self, task: Task, model: nn.Module, form: InputForm, device: torch.device) -> None:
        self._task, self._model, self._form, self._device = task, model, form, device
        self._standard = is_standard(model)
        self._split_above = self._largest_whole_batch()

    def logits(self, rows: Ints, test: bool = False) -> Tensor:
        """The model's outputs. For regression they get the targets' shape, so none broadcasts."""
        x = np.asarray(self._task.data.test_x if test else self._task.data.x)
        try:
            outputs = self._model(self._form(x[rows]).to(self._device))
        except ValueError as error:
            if "more than 1 value per channel" not in str(error):
                raise
            raise ValueError(
                "model has batch normalisation, which cannot work on a batch of 1 sample. Use "
                "LayerNorm, or a batch_size of 2 or more (not 'full', if a device holds 1 sample). "
                "With local_epochs, the batch_size must leave no device a last batch of 1."
            ) from error
        data = self._task.data
        return outputs.reshape(len(rows), *data.y.shape[1:]) if data.regression else outputs

    def losses(self, rows: Ints) -> Iterator[Tensor]:
        """The mean loss on `rows`, as a term for each pass through the model."""
        size = CHUNK if len(rows) > self._split_above else len(rows)
        for first in range(0, len(rows), size):
            part = rows[first : first + size]
            loss = self._task.loss(self.logits(part), self._task.data.y[part])
            yield loss if len(part) == len(rows) else loss * len(part) / len(rows)

    def measure(self, squared_norm: float) -> dict[str, Any]:
        """The task's measurements. A model that may mix samples gets them in shuffled batches."""
        if self._standard:
            return self._task.measure(self.logits, squared_norm)
        known = []
        for test, order in enumerate(self._shuffled):
            parts = np.array_split(order, -(-len(order) // CHUNK)) if len(order) else []
            logits = [self.logits(part, bool(test)).cpu() for part in parts]
            known.append((np.sort(order), torch.cat(logits)[order.argsort()] if logits else None))

        def look_up(rows: Ints, test: bool) -> Tensor:
            measured, logits = known[test]
            assert logits is not None
            return logits[measured.searchsorted(rows)]

        return self._task.measure(look_up, squared_norm)

    @cached_property
    def _shuffled(self) -> list[Ints]:
        """The training and test rows to measure, in an order that their contents alone decide.

        Sorting by checksum puts equal samples side by side, so a fixed shuffle follows it.
        """
        data, orders = self._task.data, []
        for x, rows in zip((data.x, data.test_x), self._task._evaluated, strict=True):
            checksums = [zlib.crc32(np.asarray(x)[row].tobytes()) for row in rows.tolist()]
            by_content = rows[np.argsort(checksums, kind="stable")]
            orders.append(np.random.default_rng(0).permutation(by_content))
        return orders

    def _largest_whole_batch(self) -> float:
        """Batches go through whole, as in a plain loop, unless that would take too much memory."""
        task = self._task
        if task.criterion is not None:  # it need not be a plain mean over the samples
            return np.inf
        if self._standard:
            return CHUNK
        largest = max(task.batch_size or 0, task.data.samples.max())
        if largest <= CHUNK or largest <= (fitting := PASS_BYTES / self._bytes_per_sample()):
            return np.inf
        seen = habits(self._model, task.data, self._form)
        unsafe = seen.mixes_samples or seen.alters_gradients or seen.rewrites_weights
        return np.inf if unsafe or seen.keeps_state else max(fitting, CHUNK)

    def _bytes_per_sample(self) -> float:
        """What autograd keeps for the backward pass, measured on a copy of the model."""

        def kept(count: int) -> int:
            sizes: list[int] = []
            with torch.autograd.graph.saved_tensors_hooks(
                lambda tensor: sizes.append(tensor.nbytes), lambda _: torch.empty(0)
            ):
                model(self._form(self._task.data.x[[0, -1] * count]).to(self._device))
            return sum(sizes)

        with (
            suppress(Exception),
            seeded(np.random.default_rng(0), self._device),
            torch.enable_grad(),
        ):
            model = copy.deepcopy(self._model)
            return max((kept(2) - kept(1)) / 2, 1)
        return 1  # it cannot be copied, so its batches stay whole

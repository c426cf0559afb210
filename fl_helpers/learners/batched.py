"""One local step on a model of standard layers: a round's total is one weighted backward pass."""

import numpy as np
import torch
from torch import Tensor, nn
from torch.nn.functional import cross_entropy

from fl_helpers.checks import Floats
from fl_helpers.learners.autograd import AutogradLearner
from fl_helpers.learners.base import Round
from fl_helpers.learners.task import CHUNK, Task
from fl_helpers.user.models.standard_layers import drops_out, is_standard
from fl_helpers.user.models.state import Modes


class BatchedLearner(AutogradLearner):
    """For E = 1, and a model for which `can_batch` holds. It equals its parent to rounding."""

    @torch.enable_grad()
    def _change(self, index: int, round_: Round, step_sizes: Floats) -> Tensor:
        heard = round_.coefficients != 0
        coefficients, (step_size,) = round_.coefficients[heard], step_sizes
        batches = [self.task.batches(index, k, 1)[0] for k in round_.devices[heard].tolist()]
        if not batches:
            return torch.zeros_like(self._w)
        sizes, rows = [len(batch) for batch in batches], np.concatenate(batches)
        shares = torch.tensor(np.repeat(-step_size * coefficients / sizes, sizes)).float()
        self._reset()
        self._put(self._w)
        self._model.zero_grad()
        for first in range(0, len(rows), CHUNK):
            part = slice(first, first + CHUNK)
            labels = torch.from_numpy(self.task.data.y[rows[part]])
            losses = cross_entropy(self._feeder.logits(rows[part]), labels, reduction="none")
            losses.backward(shares[part])
        return self._gradient(self._w, -step_size * self.task.penalty * coefficients.sum())


def can_batch(task: Task, model: nn.Module) -> bool:
    """Whether model and loss are known to treat each sample alone, with no draws and no state."""
    Modes(model).train()
    return task.is_plain and not task.local_epochs and is_standard(model) and not drops_out(model)

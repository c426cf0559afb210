"""The paper's neural network on the CPU, with its backward passes written out.

A layer is a matrix of shape (inputs + 1, outputs) whose last row is the bias, and its input ends
in a 1. Weight decay costs no pass over the weights: after j local steps a device's model is
`decay[j] * u`, and only u is updated. `Steps` holds the factors that this needs.
"""

from collections.abc import Callable, Iterator
from contextlib import contextmanager
from functools import reduce
from typing import Any, NamedTuple

import numpy as np
import torch
from scipy.linalg.blas import saxpy
from torch import Tensor, nn
from torch.nn.functional import cross_entropy

from fl_helpers.checks import Floats, Ints
from fl_helpers.learners.autograd import as_float32
from fl_helpers.learners.base import Flat, Round
from fl_helpers.learners.forward_backward import backward, forward, step_in_place
from fl_helpers.learners.inputs import inputs_of
from fl_helpers.learners.products import overlaps, product
from fl_helpers.learners.task import CHUNK, Task, chunks

_LOW_RANK_SAMPLES = 64  # past this many earlier samples, a device's own weights are cheaper
_relu_backward = torch.ops.aten.threshold_backward.grad_input


class Steps(NamedTuple):
    """Local step j reads the model `decay[j] * u`, and does `u += gain[j] * gradient`.

    u holds the global weights `anchor[j]` times: once, unless a proximal term pulls them back in.
    """

    decay: list[float]
    gain: list[float]
    anchor: list[float]

    @classmethod
    def of(cls, task: Task, step_sizes: Floats) -> "Steps":
        proximal = task.proximal if len(step_sizes) > 1 else 0  # the first step starts at w
        decay = np.cumprod([1, *(1 - step_sizes * (task.penalty + proximal))])
        gain = -step_sizes / decay[1:]
        return cls(decay.tolist(), gain.tolist(), np.cumsum([1, *(-proximal * gain)]).tolist())

    @property
    def shrink(self) -> float:
        """v - w is this times w, plus `decay[-1]` times the sum of gain * gradient."""
        return self.decay[-1] * self.anchor[-1] - 1


def can_train(task: Task, step_sizes: Floats) -> bool:
    """False for what this learner leaves to autograd.

    That is any other loss, strong decay, and full batches with E > 1 or with epochs.
    """
    pull = task.penalty + (task.proximal if len(step_sizes) > 1 else 0)
    kept = float(np.prod(np.maximum(1 - step_sizes * pull, 0)))
    fits_float32 = float(step_sizes[0]) < 1e30
    batches_suit = task.batch_size is not None or (len(step_sizes) == 1 and not task.local_epochs)
    return task.is_plain and batches_suit and kept > 0.01 and fits_float32


class MLPLearner:
    """Trains a model from `paper_mlp`, and gives the weights of `AutogradLearner` to rounding."""

    dtype: type[np.floating] = np.float32

    def __init__(self, task: Task, model: nn.Module) -> None:
        self.task, self._model = task, model
        self._linear = [layer for layer in model.modules() if isinstance(layer, nn.Linear)]
        self._w = [torch.cat([f.weight.T, f.bias[None]]).detach() for f in self._linear]
        self._w[-1] = self._w[-1].T.contiguous().T  # BLAS is slow on rows only ten numbers long
        self._change = [torch.empty_like(w) for w in self._w]
        self._train, self._test = inputs_of(task.data)
        self._classes, self.size = len(task.data.classes), sum(w.numel() for w in self._w)
        self.shapes = [tuple(parameter.shape) for parameter in model.parameters()]

    def weights(self) -> Flat:
        return self._flat(self._w)

    def load(self, w: Flat) -> None:
        for layer, (weight, bias) in zip(self._w, self._parts(w), strict=True):
            layer.numpy()[:-1], layer.numpy()[-1] = weight.T, bias

    def updates(self, index: int, round_: Round, blocks: Ints, step_sizes: Floats) -> Flat:
        if self.task.local_epochs:
            alone = (Round(round_.devices[[m]], np.ones(1), np.ones(())) for m in blocks)
            totals = [self.total(index, each, step_sizes) for each in alone]
            return np.array(totals, self.dtype).reshape(-1, self.size)
        steps, size = Steps.of(self.task, step_sizes), self.task.batch_size
        devices = round_.devices[blocks].tolist()
        batches = [self.task.batches(index, device, len(step_sizes)) for device in devices]
        rows = np.empty((len(devices), self.size), self.dtype)
        shrunk = torch.from_numpy(self.weights()).mul_(steps.shrink)
        if not self._low_rank(steps):
            for row, batch in zip(torch.from_numpy(rows), batches, strict=True):
                self._sum_changes([batch], np.ones(1), steps)
                summed = torch.from_numpy(self._flat(self._change))
                torch.add(shrunk, summed, alpha=steps.decay[-1], out=row)
            return rows
        assert size is not None
        for group in self._groups(len(batches), size, steps):
            drawn = np.stack(batches[group], axis=1)
            factors = self._side_by_side(drawn, None, steps)
            layers = zip(factors, self._parts(shrunk), strict=True)
            for layer, (terms, (shrunk_weight, shrunk_bias)) in enumerate(layers):
                d = torch.cat([d for _, d in terms], dim=1).mul_(steps.decay[-1])
                if layer == 0:
                    a = self._train.dense(np.concatenate(list(drawn), axis=1))
                else:
                    a = torch.cat([a.view(len(d), size, -1) for a, _ in terms], dim=1)
                for row, d_k, a_k in zip(torch.from_numpy(rows[group]), d, a, strict=True):
                    weight, bias = self._parts(row)[layer]
                    torch.addmm(shrunk_weight, d_k.T, a_k[:, :-1], out=weight)
                    torch.add(shrunk_bias, d_k.sum(dim=0), out=bias)
        return rows

    def total(self, index: int, round_: Round, step_sizes: Floats) -> Flat:
        kept, scale = self._round(index, round_, step_sizes)
        for w, change in zip(self._w, self._change, strict=True):
            change.mul_(scale).add_(w, alpha=as_float32(kept - 1))
        return self._flat(self._change)

    def update(self, index: int, round_: Round, step_sizes: Floats) -> None:
        kept, scale = self._round(index, round_, step_sizes)
        for w, change in zip(self._w, self._change, strict=True):
            w.mul_(kept).add_(change, alpha=scale)

    @contextmanager
    def gradients(
        self, index: int, round_: Round, block: int, step_sizes: Floats
    ) -> Iterator[Callable[[Flat], Flat]]:
        batches = self.task.each_batch(index, int(round_.devices[block]))
        yield lambda v: self._gradient(v, next(batches))

    def full_gradient(self, device: int, v: Flat) -> Flat:
        return self._gradient(v, self.task.data.members[device])

    def loss(self, device: int, v: Flat) -> float:
        rows, logits = self.task.data.members[device], forward(self._parts(v), self._train)
        outputs = torch.cat([logits(part) for part in chunks(rows)])
        mean = float(cross_entropy(outputs, torch.from_numpy(self.task.data.y[rows])))
        return mean + self.task.penalty / 2 * float(v @ v)

    def end_round(self, round_: Round) -> None:
        pass

    def _gradient(self, v: Flat, rows: Ints) -> Flat:
        """The gradient at `v` on these rows. A mini-batch needs no other model-sized array."""
        if len(rows) > CHUNK:
            parts = (len(part) / len(rows) * self._gradient(v, part) for part in chunks(rows))
            return reduce(np.add, parts)
        gradient, data = np.empty(self.size, self.dtype), self.task.data
        backward(self._parts(v), data.x[rows], data.y[rows], self._parts(gradient))
        return saxpy(v, gradient, a=self.task.penalty)  # adds penalty * v in place

    def _parts(self, flat: Any) -> list[tuple[Any, Any]]:
        """Views of each layer's weight and bias in a flat array, shaped as `nn.Linear` has them."""
        parts, end = [], 0
        for w in self._w:
            start, end, outputs = end, end + w.numel(), w.shape[1]
            piece = flat[start:end]
            parts.append((piece[:-outputs].reshape(outputs, -1), piece[-outputs:]))
        return parts

    def _flat(self, layers: list[Tensor]) -> Flat:
        """NumPy transposes faster than torch does."""
        flat = np.empty(self.size, self.dtype)
        for layer, (weight, bias) in zip(layers, self._parts(flat), strict=True):
            weight[:], bias[:] = layer.numpy()[:-1].T, layer.numpy()[-1]
        return flat

    def _round(self, index: int, round_: Round, step_sizes: Floats) -> tuple[float, float]:
        """Train. The next model is then `kept * w + scale * self._change`."""
        heard, steps = round_.coefficients != 0, Steps.of(self.task, step_sizes)
        devices, coefficients = round_.devices[heard].tolist(), round_.coefficients[heard]
        if self.task.local_epochs:
            return float(round_.keep) + self._epochs(index, devices, coefficients, step_sizes), 1
        batches = [self.task.batches(index, device, len(step_sizes)) for device in devices]
        self._sum_changes(batches, coefficients, steps)
        return float(round_.keep + coefficients.sum() * steps.shrink), steps.decay[-1]

    def _epochs(
        self, index: int, devices: list[int], coefficients: Floats, step_sizes: Floats
    ) -> float:
        """Train devices that differ in their steps. Their total is the result * w + `_change`."""
        shrink = 0.0
        for change in self._change:
            change.zero_()
        for device, coefficient in zip(devices, coefficients.tolist(), strict=True):
            steps = Steps.of(self.task, self.task.step_sizes(device, step_sizes))
            rows = self.task.batches(index, device, len(steps.gain))
            self._one_device(rows, coefficient * steps.decay[-1], steps)
            shrink += coefficient * steps.shrink
        return shrink

    def _sum_changes(self, batches: list[Ints], coefficients: Floats, steps: Steps) -> None:
        """Set `self._change` to the devices' sums of gain * gradient, weighted and added up."""
        size = self.task.batch_size
        for change in self._change:
            change.zero_()
        if size is None:
            self._full_batches(batches, coefficients, steps)
        elif self._low_rank(steps):
            for group in self._groups(len(batches), size, steps):
                shares = np.repeat(coefficients[group] / size, size)
                self._side_by_side(np.stack(batches[group], axis=1), shares, steps)
        else:
            for rows, coefficient in zip(batches, coefficients, strict=True):
                self._one_device(rows, coefficient, steps)

    def _low_rank(self, steps: Steps) -> bool:
        size = self.task.batch_size
        return size is not None and size * (len(steps.gain) - 1) <= _LOW_RANK_SAMPLES

    def _groups(self, devices: int, size: int, steps: Steps) -> Iterator[slice]:
        together = max(1, 2 * CHUNK // (size * len(steps.gain)))
        return (slice(first, first + together) for first in range(0, devices, together))

    def _full_batches(self, batches: list[Ints], coefficients: Floats, steps: Steps) -> None:
        """With E = 1 a round is one weighted gradient, however its samples are grouped."""
        if not batches:
            return
        sizes = [batch.size for batch in batches]
        rows, shares = np.concatenate(batches, axis=1)[0], np.repeat(coefficients / sizes, sizes)
        for first in range(0, len(rows), CHUNK):
            part = slice(first, first + CHUNK)
            self._side_by_side(rows[None, None, part], shares[part], steps)

    def _side_by_side(
        self, rows: Ints, shares: Floats | None, steps: Steps
    ) -> list[list[tuple[Tensor, Tensor]]]:
        """Take each local step for many devices at once. `rows` is (steps, devices, batch).

        No device gets weights of its own. Its layer is the global matrix plus a_i^T d_i for each
        earlier step i, with a_i the layer's inputs and d_i its scaled errors. So the large products
        are shared by all devices, and the first layer's are sparse.

        With each sample's share it adds the terms to `self._change`. Without, it returns them all.
        """
        count, devices, size = rows.shape
        share = None if shares is None else torch.tensor(shares, dtype=torch.float32)[:, None]
        earlier: list[list[tuple[Tensor, Tensor]]] = [[] for _ in self._w]

        def each(matrix: Tensor) -> Tensor:
            return matrix.view(devices, size, -1)

        for step, batch in enumerate(rows):
            decay, x = steps.decay[step], self._train.batch(batch.ravel())
            inputs, anchor = [x], steps.anchor[step]
            for layer, w in enumerate(self._w):
                z = product(inputs[layer], w)
                if anchor != 1:
                    z *= anchor
                for a, d in earlier[layer]:
                    each(z).add_(product(overlaps(inputs[layer], a, devices), d))
                if step:
                    z *= decay
                if layer < len(self._w) - 1:
                    inputs.append(_relu_and_one(z))
            error = z.softmax(dim=1).sub_(self._one_hot(batch.ravel()))
            for layer in reversed(range(len(self._w))):
                a, own = inputs[layer], error
                if share is not None:
                    weighted = own * (steps.gain[step] * share)
                    self._change[layer] += product(a.T, weighted)
                if layer:
                    error = product(own, self._w[layer][:-1].T)
                    if anchor != 1:
                        error *= anchor
                    for old, d in earlier[layer]:
                        each(error).add_(product(product(each(own), d.mT), each(old)[..., :-1]))
                    if step:
                        error *= decay
                    _relu_backward(error, a[:, :-1], 0, grad_input=error)
                if step < count - 1 or share is None:
                    earlier[layer].append((a, each(own * (steps.gain[step] / size))))
        return earlier

    def _one_device(self, rows: Any, coefficient: float, steps: Steps) -> None:
        """Take one device's local steps in place, on a copy of the weights that stays in cache."""
        used, labels = self._weights_in_use(rows), self.task.data.y
        weights = [w.numpy()[part] for w, part in zip(self._w, used, strict=True)]
        local = [w.copy(order="K") for w in weights]
        x = map(self._train.dense, rows) if self.task.local_epochs else self._train.dense(rows)
        pulls = np.diff(steps.anchor).tolist()
        batches = zip(rows, x, steps.decay, steps.gain, pulls, strict=False)
        for batch, samples, decay, gain, pull in batches:
            step_in_place(local, samples.numpy(), labels[batch], decay, gain)
            if pull:
                for u, w in zip(local, weights, strict=True):
                    u += pull * w
        for change, part, end, start in zip(self._change, used, local, weights, strict=True):
            moved = torch.from_numpy(end).sub_(torch.from_numpy(start), alpha=steps.anchor[-1])
            change.numpy()[part] += moved.mul_(coefficient).numpy()

    def _weights_in_use(self, rows: Any) -> list[Any]:
        """For each layer, an index of the weights that can matter to local steps on these batches.

        A unit of the first hidden layer that is zero for all their samples gets no gradient, so it
        stays zero, and its weights in and out can be left out. On the synthetic data a third of the
        units are such. Finding them pays only if the first layer is much smaller than the second.
        """
        used: list[Any] = [slice(None)] * len(self._w)
        if len(self._w) > 1 and 3 * self._w[0].numel() < self._w[1].numel():
            silent = np.ones(self._w[0].shape[1], bool)
            for part in chunks(np.unique(np.concatenate(rows))):
                silent &= product(self._train.batch(part), self._w[0]).numpy().max(axis=0) <= 0
            if 0.1 < silent.mean() < 1:
                used[:2] = (slice(None), ~silent), np.append(~silent, True)  # with the bias
        return used

    def _one_hot(self, rows: Ints) -> Tensor:
        labels = torch.from_numpy(self.task.data.y[rows])[..., None]
        return torch.zeros(*rows.shape, self._classes).scatter_(-1, labels, 1)

    def evaluate(self) -> dict[str, Any]:
        layers = [(w.numpy()[:-1].T, w.numpy()[-1]) for w in self._w]
        on_train, on_test = forward(layers, self._train), forward(layers, self._test or self._train)
        return self.task.measure(
            lambda rows, test: on_test(rows) if test else on_train(rows),
            sum(float(w.double().square().sum()) for w in self._w),
        )

    @torch.no_grad()
    def module(self) -> nn.Module:
        for layer, w in zip(self._linear, self._w, strict=True):
            layer.weight.copy_(w[:-1].T)
            layer.bias.copy_(w[-1])
        return self._model.eval()


def _relu_and_one(z: Tensor) -> Tensor:
    a = torch.empty(len(z), z.shape[1] + 1)
    torch.clamp(z, min=0, out=a[:, :-1])
    a[:, -1] = 1
    return a

"""What a few passes through a copy of a model show about it. They can miss what it does rarely."""

import copy
import pickle
import random
from typing import NamedTuple

import cloudpickle
import numpy as np
import torch
from torch import Tensor, nn

from fl_helpers.datasets.dataset import Dataset
from fl_helpers.user.models.model_checks import InputForm
from fl_helpers.user.models.seeding import seeded


class Habits(NamedTuple):
    """What a model was seen to do, in the mode that it was in."""

    draws_from_torch: bool
    draws_from_others: bool  # NumPy's or Python's global generator
    mixes_samples: bool
    alters_gradients: bool  # other than linearly, as clipping does
    rewrites_weights: bool
    sets_attributes: bool  # a layer's own, as its repr shows them
    keeps_state: bool  # anywhere that pickling reaches


def habits(model: nn.Module, data: Dataset, form: InputForm) -> Habits:
    """A model that cannot be copied, or needs a certain size of batch, is given every habit."""
    samples = data.x[np.linspace(0, len(data.y) - 1, 7).astype(int)]
    with seeded(np.random.default_rng(0)), torch.enable_grad():
        try:
            return _watch(_copied(model), form(samples))
        except Exception:
            return Habits(*[True] * len(Habits._fields))


def _copied(model: nn.Module) -> nn.Module:
    """A deep copy alone would leave the parameters' hooks behind."""
    twin = copy.deepcopy(model).cpu()
    for new, old in zip(twin.parameters(), model.parameters(), strict=True):
        for hook in (old._backward_hooks or {}).values():
            new.register_hook(hook)
        for hook in (old._post_accumulate_grad_hooks or {}).values():
            new.register_post_accumulate_grad_hook(hook)
    return twin


def _other_generators() -> bytes:
    """The state of NumPy's and Python's global generators."""
    return pickle.dumps((np.random.get_state(legacy=False), random.getstate()))


def _watch(model: nn.Module, batch: Tensor) -> Habits:
    def run(samples: Tensor) -> Tensor:
        with seeded(np.random.default_rng(0)):
            return model(samples.clone())

    weights = [w for w in model.parameters() if w.requires_grad]
    for w in weights:  # a weight that starts at 0 would hide what comes before it
        w.data.add_(torch.randn_like(w), alpha=0.01)
    torch_before, others_before = torch.get_rng_state(), _other_generators()
    attributes, pickled = _attributes(model), _pickled(model)
    with torch.no_grad():
        model(batch.clone())
    draws = (
        not torch.equal(torch_before, torch.get_rng_state()),
        others_before != _other_generators(),
    )
    state = attributes != _attributes(model), pickled != _pickled(model)

    logits = run(batch)
    alters = _alters_gradients(logits, weights)
    # Batches of equal size get equal draws, so only the other samples can make a difference.
    pairs = [(logits[row], run(batch[[row] * len(batch)])[row]) for row in (0, -1)]
    if not any(draws):
        pairs.append((logits[:2], run(batch[:2])))
    mixes = not all(_close(*pair) for pair in pairs)

    for w in weights:  # large enough to meet a limit on their norm
        w.data.mul_(1000)
    before = [(tensor.data, tensor.data.clone()) for tensor in model.parameters()]
    run(batch)
    rewrites = any(
        new.data_ptr() != old.data_ptr() or not torch.equal(new, values)
        for new, (old, values) in zip(model.parameters(), before, strict=True)
    )
    return Habits(*draws, mixes, alters, rewrites, *state)


def _alters_gradients(logits: Tensor, weights: list[nn.Parameter]) -> bool:
    def gradient(direction: Tensor) -> Tensor:
        for w in weights:
            w.grad = None
        logits.backward(direction, retain_graph=True)
        return torch.cat([w.grad.to_dense().ravel() for w in weights if w.grad is not None])

    first, second = torch.randn(2, *logits.shape)
    return not _close(gradient(1e4 * (first + second)) / 1e4, gradient(first) + gradient(second))


def _close(a: Tensor, b: Tensor) -> bool:
    return bool((a - b).norm() <= 1e-4 * b.norm())


def _pickled(model: nn.Module) -> bytes:
    """Layer by layer, since a parametrised module refuses to be pickled whole."""
    return cloudpickle.dumps(
        [(type(layer).forward, vars(layer) | {"_modules": None}) for layer in model.modules()]
    )


def _attributes(model: nn.Module) -> str:
    bare = vars(nn.Module())
    return repr([[v for k, v in vars(layer).items() if k not in bare] for layer in model.modules()])

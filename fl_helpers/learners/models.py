"""The paper's network, a small CNN, and how a model factory is called."""

import inspect
import math
from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager
from itertools import pairwise

import numpy as np
import torch
from torch import nn

from fl_helpers.datasets.dataset import Dataset


@contextmanager
def seeded(rng: np.random.Generator, device: torch.device | None = None) -> Iterator[None]:
    """Seed torch from `rng` inside the block, and put its generators back afterwards."""
    seed = int(rng.integers(2**63))
    if device is None or device.type == "cpu":
        with torch.random.fork_rng(devices=[]):
            torch.default_generator.manual_seed(seed)
            yield
    else:
        with torch.random.fork_rng(device_type=device.type):
            torch.manual_seed(seed)
            yield


def paper_mlp(
    shape: Sequence[int], classes: int, hidden: Sequence[int] = (300, 300)
) -> nn.Sequential:
    """Fully connected ReLU layers, with every weight and bias uniform on (-0.1, 0.1)."""
    layers: list[nn.Module] = [nn.Flatten()]
    for inputs, outputs in pairwise([math.prod(shape), *hidden, classes]):
        layers += [nn.Linear(inputs, outputs), nn.ReLU()]
    model = nn.Sequential(*layers[:-1])
    for parameter in model.parameters():
        nn.init.uniform_(parameter, -0.1, 0.1)
    return model


def small_cnn(shape: Sequence[int], classes: int) -> nn.Sequential:
    """Two strided convolutions and dropout, for images of shape ([channels,] height, width)."""
    if len(shape) not in (2, 3):
        raise ValueError(f"small_cnn needs images, but the dataset's samples have shape {shape}")
    channels, height, width = (1, *shape)[-3:]
    return nn.Sequential(
        nn.Flatten(),
        nn.Unflatten(1, (channels, height, width)),
        nn.Conv2d(channels, 8, 5, stride=2, padding=2),
        nn.ReLU(),
        nn.Conv2d(8, 16, 3, stride=2, padding=1),
        nn.ReLU(),
        nn.Flatten(),
        nn.Dropout(0.1),
        nn.Linear(16 * math.ceil(height / 4) * math.ceil(width / 4), classes),
    )


def build(factory: Callable[..., nn.Module], data: Dataset, rng: np.random.Generator) -> nn.Module:
    """Call `factory(sample_shape, classes)`, or `factory()` if it needs no arguments."""
    parameters = inspect.signature(factory).parameters.values()
    needed = any(
        p.name == "classes" or (p.default is p.empty and p.kind <= p.VAR_POSITIONAL)
        for p in parameters
    )
    with seeded(rng):
        model = factory(data.x.shape[1:], len(data.classes)) if needed else factory()
        if not isinstance(model, nn.Module):
            raise ValueError(f"model must return an nn.Module, got {type(model).__name__}")
        _try_out(model, data)
    return model


def _try_out(model: nn.Module, data: Dataset) -> None:
    """Pass a few samples through. This also gives lazy layers their weights."""
    x = torch.tensor(data.x[[0, -1]])
    with torch.no_grad():
        try:
            outputs = model.eval()(x)
        except RuntimeError as error:
            raise ValueError(
                f"model cannot take a batch of shape {tuple(x.shape)}: {error}"
            ) from error
        shape = tuple(getattr(outputs, "shape", ()))
        if len(shape) != 2 or shape[0] != 2 or shape[1] < len(data.classes):
            raise ValueError(
                f"model must give a logit for each of the {len(data.classes)} classes, "
                f"but a batch of 2 samples gave shape {shape}"
            )
        if (outputs >= 0).all() and (abs(outputs.sum(dim=1) - 1) < 1e-5).all():
            raise ValueError("model must give logits: drop its softmax, which the loss applies")
        before = {name: buffer.clone() for name, buffer in model.named_buffers()}
        model.train()(x)
    for name, buffer in model.named_buffers():
        if name not in before or not torch.equal(buffer, before[name]):
            raise ValueError(
                f"model changes its buffer {name!r} as it trains. The weights of (6) can sum past "
                "1, which could make an averaged running variance negative. Use GroupNorm or "
                "LayerNorm, or pass track_running_stats=False."
            )
    if not any(parameter.requires_grad for parameter in model.parameters()):
        raise ValueError("model has no parameters to train")


def torch_device(name: str) -> torch.device:
    """The named torch device, once it has been seen to work."""
    try:
        device = torch.device(name)
        torch.zeros(1, device=device).item()
    except Exception as error:  # each backend fails with a type of its own
        reason = str(error).splitlines()[0]
        raise ValueError(f"device {name!r} is not available here ({reason}). Use 'cpu'.") from None
    return device

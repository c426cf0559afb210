"""The paper's neural network, a small CNN, and how a model is built."""

import math
import random
from collections.abc import Callable, Sequence
from itertools import pairwise

import numpy as np
import torch
from torch import nn

from fl_helpers.datasets.dataset import Dataset
from fl_helpers.user.models.factory import call
from fl_helpers.user.models.model_checks import InputForm, tried_out
from fl_helpers.user.models.seeding import seeded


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


def build(
    factory: Callable[..., nn.Module], data: Dataset, rng: np.random.Generator
) -> tuple[nn.Module, InputForm]:
    """A new model, seeded by `rng` and checked on the data, and the form of its samples."""
    with seeded(rng):
        start = torch.get_rng_state(), np.random.get_state(legacy=False), random.getstate()

        def new_model() -> nn.Module:
            """The initial weights do not depend on how many forms were tried before."""
            torch.set_rng_state(start[0])
            np.random.set_state(start[1])
            random.setstate(start[2])
            return call(factory, data)

        return tried_out(new_model, data)


def torch_device(name: str) -> torch.device:
    """The named torch device, once it has been seen to work."""
    try:
        device = torch.device(name)
        torch.zeros(1, device=device).item()
    except Exception as error:  # each backend fails with a type of its own
        reason = str(error).splitlines()[0]
        raise ValueError(f"device {name!r} is not available here ({reason}). Use 'cpu'.") from None
    return device

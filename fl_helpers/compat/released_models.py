"""Which models the first two releases trained as they are trained now."""

import inspect
import random
import warnings
from collections.abc import Callable
from typing import Any

import numpy as np
import torch
from torch import nn

from fl_helpers.datasets.dataset import Dataset
from fl_helpers.learners.models import build
from fl_helpers.learners.task import CHUNK
from fl_helpers.user.models.factory import arguments, call
from fl_helpers.user.models.model_checks import InputForm
from fl_helpers.user.models.model_probe import habits
from fl_helpers.user.models.seeding import seeded
from fl_helpers.user.models.standard_layers import is_standard
from fl_helpers.user.models.state import Modes


def released_trials_hold(
    factory: Callable[..., Any] | None, data: Dataset, local_steps: int, batch_size: int | None = 0
) -> bool:
    """False if the releases were seen to train or measure this model differently from now.

    batch_size: None for all of a device's data, and 0 if it is not known.
    """
    if factory is None:
        return True
    with warnings.catch_warnings(action="ignore"):
        try:
            model, form = build(factory, data, np.random.default_rng(0))
        except ValueError:  # training will give the reason
            return False
        if not _same_arguments(factory, data) or _starts_unseeded(factory, data):
            return False
        modes, standard = Modes(model), is_standard(model)
        if modes.frozen and _frozen_layers_matter(model, modes, data, form):
            return False
        if standard:
            return True
        training = habits(model, data, form)
        model.eval()
        measuring = habits(model, data, form)

    if training.draws_from_others or training.rewrites_weights:
        return False
    if measuring.draws_from_torch or measuring.draws_from_others or measuring.rewrites_weights:
        return False
    measured = max(len(data.y), 0 if data.test_y is None else len(data.test_y))
    if measuring.mixes_samples and measured > CHUNK:  # it was measured in the order of the rows
        return False
    if batch_size is None:
        batch_size = len(data.y) if data.owner is None else int(data.samples.max())
    if batch_size > CHUNK and any(training):  # its batches were split
        return False
    noticed = training.draws_from_torch or training.mixes_samples or training.sets_attributes
    batched = local_steps == 1 and not noticed  # all devices went through it in one pass
    return not (batched and (training.alters_gradients or training.keeps_state))


def _same_arguments(factory: Callable[..., Any], data: Dataset) -> bool:
    """The releases passed the shape and the classes by position, or nothing."""
    signature = inspect.signature(factory)
    asked = any(
        p.name == "classes" or (p.default is p.empty and p.kind <= p.VAR_POSITIONAL)
        for p in signature.parameters.values()
    )
    try:
        then = signature.bind(data.x.shape[1:], len(data.classes)) if asked else signature.bind()
    except TypeError:
        return False
    now = arguments(factory, data)
    then.apply_defaults()
    now.apply_defaults()
    return repr(then) == repr(now)


def _starts_unseeded(factory: Callable[..., Any], data: Dataset) -> bool:
    """Whether the factory draws from NumPy's or Python's global generator without seeding it."""

    def next_draws(seed: int, building: bool) -> np.ndarray:
        with seeded(np.random.default_rng(seed)):
            if building:
                call(factory, data)
            return np.array([np.random.random(), random.random()])

    used = next_draws(0, True) != next_draws(0, False)
    return bool(used.any() and (used & (next_draws(0, True) != next_draws(1, True))).any())


def _frozen_layers_matter(model: nn.Module, modes: Modes, data: Dataset, form: InputForm) -> bool:
    """The releases put every layer in training mode."""
    results = []
    for switch in (model.train, modes.train):
        switch()
        with seeded(np.random.default_rng(0)), torch.no_grad():
            results.append((model(form(data.x[[0, -1]])), torch.get_rng_state()))
    return not all(map(torch.equal, *results))

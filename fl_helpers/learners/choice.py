"""Which learner trains a neural network: the fastest that gives what plain local SGD would."""

from collections.abc import Callable, Sequence
from functools import partial
from typing import Any

from fl_helpers.checks import Floats
from fl_helpers.learners import autograd, batched, mlp, models
from fl_helpers.learners.task import Task
from fl_helpers.randomness import stream


def neural_learner(
    task: Task,
    factory: Callable[..., Any] | None,
    hidden: Sequence[int],
    device: str,
    largest_steps: Floats,
) -> Any:
    """`factory` is None for the paper's model. `largest_steps` are the largest round's steps."""
    rng = stream(task.seed, task.trial, "model")
    model, form = models.build(factory or partial(models.paper_mlp, hidden=hidden), task.data, rng)
    largest_steps = task.step_sizes(int(task.data.samples.argmax()), largest_steps)
    if device == "cpu":
        if factory is None and mlp.can_train(task, largest_steps):
            return mlp.MLPLearner(task, model)
        if len(largest_steps) == 1 and batched.can_batch(task, model):
            return batched.BatchedLearner(task, model, form=form)
    return autograd.AutogradLearner(task, model, device, form)

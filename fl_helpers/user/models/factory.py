"""How a user's model factory is called."""

import inspect
import re
from collections.abc import Callable
from functools import partial
from inspect import Parameter
from typing import Any

import torch
from torch import nn

from fl_helpers.datasets.dataset import Dataset

_SHAPE = re.compile(r"((in|input|sample|x|data|image|img)_)?shape")
_CLASSES = re.compile(
    r"(n|nb|num|number_of)?_?(class(es)?|labels|outputs|out)"
    r"|class_count|out(put)?_(dim|size|features)"
)
_EXAMPLE = "model=lambda shape, classes: Net(math.prod(shape), classes)"


def call(factory: Callable[..., Any], data: Dataset) -> nn.Module:
    """A new module from `factory`, which is given the sample shape and classes if it asks."""
    given = arguments(factory, data)
    try:
        model = factory(*given.args, **given.kwargs)
    except TypeError as error:
        if not given.arguments:
            raise
        names = [name for name in given.signature.parameters if name in given.arguments]
        listed = ", ".join(f"{name}={given.arguments[name]}" for name in names)
        raise ValueError(
            f"model could not be built from {listed}: {error}. A model factory is given the shape "
            "of a sample, as a tuple, and the number of classes. If yours takes something else, "
            f"such as a number of inputs, wrap it: {_EXAMPLE}."
        ) from error
    if not isinstance(model, nn.Module):
        raise ValueError(f"model must return an nn.Module, got {type(model).__name__}")
    return model


def arguments(factory: Callable[..., Any], data: Dataset) -> inspect.BoundArguments:
    """The arguments without a default are the shape and then the classes, unless named otherwise.

    An argument with a default keeps it, unless the factory asks for the dataset's sizes (it needs
    an argument, or has one named `classes`) and the argument's name says that it is one of them.
    A second argument of any name is also the classes if it is seen to set the number of outputs.
    """
    signature = inspect.signature(factory)
    given, left = signature.bind_partial(), {_SHAPE: data.x.shape[1:], _CLASSES: data.outputs}
    fixed = factory.keywords if isinstance(factory, partial) else {}
    free = [p for p in signature.parameters.values() if p.name not in fixed]
    needed = [p for p in free if p.default is p.empty and p.kind != p.VAR_KEYWORD]
    if not needed and not any(p.name == "classes" for p in free):
        return given

    def give_by_name(parameters: list[Parameter]) -> None:
        for p in parameters:
            for pattern in list(left):
                if pattern.fullmatch(p.name) and p.name not in given.arguments:
                    given.arguments[p.name] = left.pop(pattern)

    give_by_name(needed)
    for p in needed:
        if p.kind == p.VAR_POSITIONAL:
            given.arguments[p.name], left = tuple(left.values()), {}
        elif p.name not in given.arguments:
            if not left:
                raise ValueError(
                    f"model needs an argument {p.name!r}, but a model factory is given only the "
                    f"shape of a sample and the number of classes. Give {p.name!r} a default, or "
                    f"wrap the factory, as in {_EXAMPLE}."
                )
            given.arguments[p.name] = left.pop(next(iter(left)))
    give_by_name(free)
    if _CLASSES in left and len(free) > 1 and _sets_the_outputs(factory, given, free[1]):
        given.arguments[free[1].name] = left[_CLASSES]
    return given


def _sets_the_outputs(
    factory: Callable[..., Any], given: inspect.BoundArguments, second: Parameter
) -> bool:
    """Whether the model's last layer is as wide as this argument says, as in `net(shape, n=10)`."""
    if second.name in given.arguments or not isinstance(second.default, int | None):
        return False
    try:
        with torch.random.fork_rng(devices=[]):
            models = {n: factory(*given.args, **given.kwargs, **{second.name: n}) for n in (3, 5)}
        return all(len([*model.parameters()][-1]) == n for n, model in models.items())
    except Exception:  # it is something else, which such a number does not suit
        return False

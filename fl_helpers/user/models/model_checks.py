"""A new model's first passes: in which form it takes the samples, and whether it can be trained."""

import warnings
from collections.abc import Callable, Iterator
from typing import Any, NamedTuple

import numpy as np
import torch
from torch import Tensor, nn

from fl_helpers.datasets.dataset import Dataset
from fl_helpers.user.models.state import Buffers, Modes

_CHANNELS_FIRST = (
    "Move the channels to the front before you make the dataset: x.transpose(0, 3, 1, 2)."
)


class InputForm(NamedTuple):
    """Turns stored samples, which are float32, into the batch that a model takes."""

    channel_axis: bool = False
    integers: bool = False

    def __call__(self, samples: np.ndarray) -> Tensor:
        batch = torch.from_numpy(samples)
        return batch.long() if self.integers else batch[:, None] if self.channel_axis else batch


AS_STORED = InputForm()


def tried_out(new_model: Callable[[], nn.Module], data: Dataset) -> tuple[nn.Module, InputForm]:
    """A model in training mode, and the first form of the samples for which it gives logits.

    Each form gets a new model, since lazy layers take their sizes from the first batch they see.
    """
    failures: list[tuple[Tensor, Any]] = []
    for form, rows in _forms(data):
        model = new_model()
        modes, buffers = Modes(model), Buffers(model)
        weights = [(w, w.data.clone()) for w in model.parameters() if not nn.parameter.is_lazy(w)]
        batch = form(data.x[rows])
        model.eval()
        try:
            with torch.no_grad():
                outputs = model(batch.clone())
        except Exception as error:  # layers fail with all kinds
            failures.append((batch, error))
            continue
        if isinstance(outputs, Tensor) and outputs.shape[:1] != (2,):
            failures.append((batch, f"it gave shape {tuple(outputs.shape)}, not 2 rows of logits"))
            continue
        _check_logits(outputs, data, "")
        modes.train()
        _check_training(model, batch, data)
        buffers.restore()
        for parameter, values in weights:
            parameter.data.copy_(values)
        _doubt_channels(model, data)
        return model, form
    tried = " ".join(
        f"Given {str(batch.dtype).removeprefix('torch.')} of shape {tuple(batch.shape)}: "
        f"{str(reason).rstrip('.')}."
        for batch, reason in failures
    )
    cause = next((reason for _, reason in failures if isinstance(reason, Exception)), None)
    raise ValueError(
        f"model cannot take a batch of 2 samples. {_cure(model, data)} {tried}"
    ) from cause


def _forms(data: Dataset) -> Iterator[tuple[InputForm, list[Any]]]:
    """Each form that could suit the data, with two rows to try it on."""
    yield AS_STORED, [0, -1]
    if data.x.ndim <= 3:
        yield InputForm(channel_axis=True), [0, -1]
    if _whole_numbers(data):
        flat = data.x.reshape(len(data.x), -1)  # an Embedding must hold the extremes
        yield InputForm(integers=True), [flat.min(axis=1).argmin(), flat.max(axis=1).argmax()]


def _whole_numbers(data: Dataset) -> bool:
    return all(x is None or np.array_equal(x, x.round()) for x in (data.x, data.test_x))


def _channels_last(data: Dataset) -> bool:
    shape = data.x.shape[1:]
    return len(shape) == 3 and shape[2] in (1, 3, 4) and min(shape[:2]) > 4


def _cure(model: nn.Module, data: Dataset) -> str:
    shape = data.x.shape[1:]
    if any(isinstance(layer, nn.Embedding | nn.EmbeddingBag) for layer in model.modules()):
        if not _whole_numbers(data):
            return (
                "An Embedding takes whole numbers, and the samples hold others. Do not scale "
                "tokens, and convert any columns of tokens in forward, with .long()."
            )
        return (
            f"The samples have shape {shape}, and hold {data.x.min():.0f} to {data.x.max():.0f}. "
            "An Embedding takes 0 to num_embeddings - 1."
        )
    if any(w.is_floating_point() and w.dtype != torch.float32 for w in model.parameters()):
        return "The samples are float32, and its parameters are not: return model.float()."
    if _channels_last(data):
        return f"Samples of shape {shape} seem to have their channels last. {_CHANNELS_FIRST}"
    return (
        f"Its forward must take one batch of samples of shape {shape}. Fit its first layer to "
        "that shape, or begin with nn.Flatten() or nn.Unflatten()."
    )


def _doubt_channels(model: nn.Module, data: Dataset) -> None:
    first = next((layer for layer in model.modules() if isinstance(layer, nn.Conv2d)), None)
    if first is not None and _channels_last(data) and first.in_channels == data.x.shape[1]:
        warnings.warn(
            f"samples of shape {data.x.shape[1:]} seem to have their channels last, but the model "
            f"reads them as {first.in_channels} channels. {_CHANNELS_FIRST}",
            stacklevel=2,
        )


def _check_logits(outputs: Any, data: Dataset, when: str) -> None:
    if not isinstance(outputs, Tensor):
        pick = "outputs[0]" if isinstance(outputs, tuple | list) else 'outputs["logits"]'
        raise ValueError(
            f"model must give one tensor of logits, but{when} it gave a {type(outputs).__name__}. "
            f"Let its forward return the logits alone, such as {pick}, or wrap it in a module "
            "that does."
        )
    if data.regression:
        if outputs.shape != (2, data.outputs) and (outputs.shape, data.outputs) != ((2,), 1):
            raise ValueError(
                f"model must give {data.outputs} output for each sample, one for each target, but"
                f"{when} a batch of 2 samples gave shape {tuple(outputs.shape)}. End it with a "
                f"layer of width {data.outputs}, and flatten any other axes before that layer."
            )
        return
    if outputs.ndim != 2 or len(outputs) != 2 or outputs.shape[1] < len(data.classes):
        raise ValueError(
            f"model must give a logit for each of the {len(data.classes)} classes, but{when} a "
            f"batch of 2 samples gave shape {tuple(outputs.shape)}. End it with a layer of "
            f"{len(data.classes)} outputs, and flatten any other axes before that layer. If the "
            'labels are amounts to predict, make or read the dataset with task="regression".'
        )
    if (outputs >= 0).all() and (abs(outputs.sum(dim=1) - 1) < 1e-5).all():
        raise ValueError("model must give logits: drop its softmax, which the loss applies")


def _check_training(model: nn.Module, batch: Tensor, data: Dataset) -> None:
    before = dict(model.named_parameters())
    with torch.no_grad():
        _check_logits(model(batch), data, " in training mode")
    owners: dict[int, str] = {}
    for name, parameter in model.named_parameters():
        if not parameter.requires_grad:
            continue
        if nn.parameter.is_lazy(parameter):
            raise ValueError(f"model never uses its lazy parameter {name!r}. Remove that layer.")
        if before.get(name) is not parameter:
            raise ValueError(
                f"model makes a new parameter {name!r} each time it runs, which no optimiser "
                "could train. Create it in __init__, and change it through its .data."
            )
        if parameter.numel() and owners.setdefault(parameter.data_ptr(), name) != name:
            raise ValueError(
                f"model's parameters {owners[parameter.data_ptr()]!r} and {name!r} share their "
                "memory. To tie them, assign the parameter itself: second.weight = first.weight."
            )
    if not any(parameter.requires_grad for parameter in model.parameters()):
        raise ValueError("model has no parameters to train")

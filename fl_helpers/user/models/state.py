"""What a module holds beside its trainable weights: its layers' modes, and its buffers."""

from collections.abc import Iterator, Sequence
from typing import Any

import torch
from torch import Tensor, nn


class Modes:
    """Switches a model to training, but for the layers that its factory froze in eval mode.

    Those are the blocks in eval mode whose parameters are all frozen, and single layers in eval
    mode inside a block that is not. Anything else trains, as after a plain `model.train()`.
    """

    def __init__(self, model: nn.Module) -> None:
        self._model, self.frozen = model, list(_frozen(model))

    def train(self) -> None:
        self._model.train()
        for layer in self.frozen:
            layer.eval()


def _frozen(block: nn.Module) -> Iterator[nn.Module]:
    for layer in block.children():
        trains = [w.requires_grad for w in layer.parameters()]
        singled_out = block.training and not any(True for _ in layer.children())
        if not layer.training and (singled_out or (trains and not any(trains))):
            yield layer
        else:
            yield from _frozen(layer)


class Buffers:
    """A copy of a model's buffers and frozen parameters: its tensors that are not part of w."""

    def __init__(self, model: nn.Module) -> None:
        self._model = model
        self._places = list(_places(model))
        self._tensors = [holder[key] for _, holder, key in self._places]
        self._values = [tensor.detach().clone() for tensor in self._tensors]

    def restore(self) -> None:
        """Put the copy into the model, also where a layer has assigned a new tensor."""
        for (_, holder, key), tensor, value in zip(
            self._places, self._tensors, self._values, strict=True
        ):
            if holder[key] is not None and holder[key].shape == value.shape == tensor.shape:
                holder[key] = tensor
                if not _equal(tensor, value):  # a constant, expanded tensor takes no copy
                    tensor.data.copy_(value)

    def changes(self) -> dict[int, Tensor]:
        """The model's values minus the copy's, by position, for the tensors that differ."""
        now = {name: holder[key] for name, holder, key in _places(self._model)}
        shapes = {
            place[0]: old.shape for place, old in zip(self._places, self._values, strict=True)
        }
        for name, _ in shapes.items() ^ {name: new.shape for name, new in now.items()}.items():
            raise ValueError(
                f"model creates or resizes its buffer {name!r} as it trains, so the devices' "
                "buffers cannot be averaged. Register it with its final shape in __init__."
            )
        return {
            position: torch.where(new == old, 0, _wide(new) - _wide(old))  # a mask may hold -inf
            for position, (name, old) in enumerate(zip(shapes, self._values, strict=True))
            if not _equal(new := now[name], old)
        }

    def average(self, changes: Sequence[dict[int, Tensor]], shares: Sequence[float]) -> None:
        """Move the copy by the weighted sum of the devices' `changes`. Counters are rounded."""
        for position in set().union(*changes):
            value = self._values[position]
            mean = _wide(value)
            for change, share in zip(changes, shares, strict=True):
                mean = mean + share * change.get(position, 0)
            value.copy_(mean if value.is_floating_point() or value.is_complex() else mean.round())


def _places(model: nn.Module) -> Iterator[tuple[str, dict[str, Any], str]]:
    """Each tensor's full name, the dict in which its layer keeps it, and its key there."""
    for prefix, layer in model.named_modules():
        for holder in (layer._buffers, layer._parameters):
            for key, tensor in holder.items():
                if tensor is None or nn.parameter.is_lazy(tensor):
                    continue
                if holder is layer._buffers or not tensor.requires_grad:
                    yield f"{prefix}.{key}".lstrip("."), holder, key


def _equal(new: Tensor, old: Tensor) -> bool:
    """Sparse buffers, such as a graph's edges, are taken to be constant."""
    return new.layout != torch.strided or torch.equal(new, old)


def _wide(tensor: Tensor) -> Tensor:
    tensor = tensor.detach().cpu()
    return tensor if tensor.is_complex() else tensor.double()

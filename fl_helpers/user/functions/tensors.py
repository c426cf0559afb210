"""A torch tensor's gradient hooks, which its pickle leaves out."""

import sys
from typing import Any


def hooks_of(value: Any) -> list[tuple[str, Any]]:
    """Each hook, after the name of the method that adds it. Only a tensor has any."""
    if not (torch := sys.modules.get("torch")) or not isinstance(value, torch.Tensor):
        return []
    after = value._post_accumulate_grad_hooks
    held = {"register_hook": value._backward_hooks, "register_post_accumulate_grad_hook": after}
    return [(method, hook) for method, hooks in held.items() for hook in (hooks or {}).values()]


def add_hooks(tensor: Any, hooks: list[tuple[str, Any]]) -> None:
    """A tensor may have been frozen since it got its hooks, and a frozen one takes none."""
    trains = tensor.requires_grad
    for method, hook in hooks:
        getattr(tensor.requires_grad_(), method)(hook)
    tensor.requires_grad_(trains)

"""The short list of PyTorch's own layers for which a shortcut is known to change nothing.

A class of the user's is never on it, since its `forward` can do anything.
"""

from torch import nn

_ALWAYS = {
    *(nn.Sequential, nn.Identity, nn.Linear, nn.Conv1d, nn.Conv2d, nn.Conv3d),
    *(nn.ReLU, nn.ReLU6, nn.LeakyReLU, nn.PReLU, nn.ELU, nn.SELU, nn.GELU, nn.SiLU, nn.Mish),
    *(nn.Tanh, nn.Sigmoid, nn.Softplus, nn.Hardswish, nn.LayerNorm, nn.GroupNorm, nn.RMSNorm),
    *(nn.MaxPool1d, nn.MaxPool2d, nn.AvgPool1d, nn.AvgPool2d),
    *(nn.AdaptiveAvgPool1d, nn.AdaptiveAvgPool2d, nn.AdaptiveMaxPool1d, nn.AdaptiveMaxPool2d),
}
_DROPOUT = {nn.Dropout, nn.Dropout1d, nn.Dropout2d}
_HOOKS = ("_forward_pre_hooks", "_forward_hooks", "_backward_pre_hooks", "_backward_hooks")


def is_standard(model: nn.Module) -> bool:
    """Whether the model is known to treat each sample alone, and to change nothing in itself."""
    if not all(map(_listed, model.modules())) or _has_hooks(model):
        return False
    addresses = [w.data_ptr() for w in model.parameters()]
    return len(set(addresses)) == len(addresses)  # no parameter is a view of another


def drops_out(model: nn.Module) -> bool:
    """Whether a model of standard layers draws random numbers in its present mode."""
    return any(type(layer) in _DROPOUT and layer.training and layer.p for layer in model.modules())


def _has_hooks(model: nn.Module) -> bool:
    """Whether a hook is registered on a parameter, on a layer, or on all modules."""
    return (
        any(w._backward_hooks or w._post_accumulate_grad_hooks for w in model.parameters())
        or any(getattr(layer, name) for layer in model.modules() for name in _HOOKS)
        or any(getattr(nn.modules.module, f"_global{name}") for name in _HOOKS)
    )


def _listed(layer: nn.Module) -> bool:
    kind, settings = type(layer), vars(layer)
    if "forward" in settings:  # replaced on this one object
        return False
    if kind is nn.Flatten:
        return settings["start_dim"] >= 1
    if kind in (nn.Unflatten, nn.LogSoftmax):
        return settings["dim"] in (1, -1)
    if kind is nn.Embedding:
        return settings["max_norm"] is None and not settings["scale_grad_by_freq"]
    return kind in _ALWAYS or kind in _DROPOUT

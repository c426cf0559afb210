"""How an `Experiment` shows itself at the prompt, and the advice for a setting that it lacks."""

import difflib
import inspect
from dataclasses import fields
from typing import Any

import numpy as np

from fl_helpers.paper.network import Network

_CALLED_ELSEWHERE = {  # what other libraries and the paper call our settings
    "learning_rate": ("lr", "eta", "step", "step_size"),
    "local_steps": ("e", "epochs", "local_epochs", "steps"),
    "devices": ("n", "clients", "num_clients", "n_clients", "users"),
    "blocks": ("m", "clients_per_round"),
    "rounds": ("k", "iterations"),
    "attempts": ("l", "ell"),
    "penalty": ("weight_decay",),
    "proximal": ("mu",),
    "aggregation": ("rule",),
    "seed": ("random_state",),
    "label": ("name",),
}


class ShortSignature(inspect.Signature):
    """It holds every setting, so that Tab offers them. `help` prints it on one short line."""

    def format(self, **_: Any) -> str:
        return "(dataset='mnist', **settings)"

    __str__ = format


def advice(name: str, names: list[str]) -> str:
    """What someone probably meant by a setting that is not among `names`."""
    if name in (field.name for field in fields(Network)):
        return f"It belongs to the cellular network: pass network=fl.Network({name}=...)."
    if name in ("trials", "jobs", "store", "fresh", "scheduler", "by_device"):
        return "Pass it to fl.run."
    meant = [ours for ours, others in _CALLED_ELSEWHERE.items() if name.lower() in others]
    meant = meant or difflib.get_close_matches(name.lower(), names, n=1)
    return f"Did you mean {meant[0]!r}?" if meant else f"The settings are: {', '.join(names)}."


def changes(instance: Any) -> str:
    """The fields of a dataclass that differ from their defaults."""
    values = ((field, getattr(instance, field.name)) for field in fields(instance))
    return ", ".join(
        f"{field.name}={_brief(value)}"
        for field, value in values
        if hasattr(value, "shape") or value != field.default
    )


def _brief(value: Any) -> str:
    if isinstance(value, Network):
        return f"Network({changes(value)})"
    if hasattr(value, "shape") or (isinstance(value, tuple) and len(value) > 6):
        return f"<{' x '.join(map(str, np.shape(value)))} values>"
    if inspect.isroutine(value) or type(value).__repr__ is object.__repr__:
        return getattr(value, "__name__", f"<{type(value).__name__}>")
    return repr(value).partition("\n")[0]

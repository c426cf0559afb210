"""A trial's trained model, in memory or as a `state_dict` file."""

import io
import os
from dataclasses import replace
from typing import Any

import numpy as np

from fl_helpers import checks
from fl_helpers.atomic import write_atomically
from fl_helpers.experiments.experiment import Experiment
from fl_helpers.experiments.setup import prepare
from fl_helpers.experiments.trial import neural_trial
from fl_helpers.experiments.trial_copy import parcel_of


def trained_model(
    experiment: Experiment, trial: int = 0, save_to: str | os.PathLike[str] | None = None
) -> Any:
    """The `nn.Module` that a trial of `fl.run` ends with. The store holds no weights, so it trains.

    Output j is the logit of `dataset.classes[j]`, or for regression the prediction of target j.
    `save_to` writes the model's `state_dict`.
    """
    import torch

    setup = prepare(experiment)
    if setup.convex:
        raise ValueError(
            "a convex problem has no module: its model is the columns w0, w1, ... of fl.run"
        )
    copy, way_back = parcel_of(setup).copy_and_way_back()
    result, learner = neural_trial(replace(copy, data=setup.data), checks.whole("trial", trial, 0))
    if np.isnan(result["curves"]["loss"][-1]):
        raise ValueError(
            f"trial {trial} diverged, so it has no model. Try a smaller learning_rate."
        )
    model = learner.module().cpu()
    if experiment.model is not None:  # an instance of the user's own class, not of its copy
        model = way_back(model)
    if save_to is not None:
        content = io.BytesIO()
        torch.save(model.state_dict(), content)
        write_atomically(save_to, content.getvalue())
    return model

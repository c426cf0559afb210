"""An experiment on its way through `run`: its set-up, its key, and its functions as a parcel."""

import uuid
from dataclasses import dataclass
from functools import cached_property
from typing import Any

from fl_helpers.experiments.experiment import Experiment
from fl_helpers.experiments.setup import Setup, prepare
from fl_helpers.experiments.trial_copy import parcel_of
from fl_helpers.messages import warn
from fl_helpers.results.store import Store, digest
from fl_helpers.running import keys
from fl_helpers.user.functions.fingerprint import OpaqueError
from fl_helpers.user.functions.parcel import Parcel


@dataclass(frozen=True, eq=False)
class PreparedExperiment:
    """An experiment that is ready to be loaded or trained.

    identity: the settings that `key` is the hash of. It is None if the user's functions cannot be
        followed, and the key is then random.
    released_key: the key that earlier releases gave it, if that differs.
    """

    setup: Setup
    parcel: Parcel[Setup]
    identity: dict[str, Any] | None
    key: str
    released_key: str | None = None

    @classmethod
    def of(cls, experiment: Experiment) -> "PreparedExperiment":
        if not isinstance(experiment, Experiment):
            raise ValueError(f"expected an Experiment or a list of them, got {experiment!r:.80}")
        setup = prepare(experiment)
        parcel = parcel_of(setup)
        released_key = keys.released_key(setup, parcel)
        try:
            identity = keys.identity(setup, parcel)
        except OpaqueError as error:
            warn(f"results are not stored, since an edit to your function could be missed: {error}")
            parcel.copy()  # if there can be none, say so before anything trains
            return cls(setup, parcel, None, uuid.uuid4().hex)
        key = digest(identity)
        return cls(setup, parcel, identity, key, None if released_key == key else released_key)

    def load(self, store: Store, trial: int) -> dict[str, Any] | None:
        """The stored trial, if there is one under its key or its released key."""
        if not self.identity:
            return None
        if (record := store.load(self.key, trial)) or not self.released_key:
            return record
        record = store.load(self.released_key, trial)
        return record if record and self._released_trials_hold else None

    @cached_property
    def _released_trials_hold(self) -> bool:
        """Earlier releases trained some of users' models wrongly."""
        e, data = self.setup.experiment, self.setup.data
        if e.model is None:
            return True
        from fl_helpers.compat.released_models import released_trials_hold

        model = self.parcel.copy().experiment.model
        return released_trials_hold(model, data, e.local_steps, self.setup.batch_size)

    @property
    def work(self) -> float:
        """Roughly how much arithmetic a trial takes. It orders the trials, and weighs the bar."""
        e, data, cell = self.setup.experiment, self.setup.data, self.setup.radio.cell
        steps = e.rounds * e.local_steps * cell.blocks
        if self.setup.convex:
            return steps
        batch = (self.setup.batch_size or len(data.y) / len(cell.p)) + 10
        measured = len(e.evaluated_rounds) * min(len(data.y), e.eval_samples or len(data.y))
        return (steps * batch + measured / 2) * (data.x[0].size + 900)

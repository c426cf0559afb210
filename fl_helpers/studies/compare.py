"""`compare`: tune every method alike, and report on trials that played no part in the tuning."""

import os
import warnings
from collections import Counter
from collections.abc import Callable, Mapping
from dataclasses import replace
from datetime import datetime
from typing import Any, Literal

import numpy as np
import pandas as pd

from fl_helpers import checks
from fl_helpers.experiments.experiment import Experiment
from fl_helpers.experiments.setup import prepare
from fl_helpers.experiments.trial import MEASURED
from fl_helpers.paper.problems import ConvexProblem
from fl_helpers.results.scores import late
from fl_helpers.running.runner import report, run_quietly
from fl_helpers.running.trial_warnings import WarnOnce
from fl_helpers.studies.comparison import Comparison
from fl_helpers.studies.tuning import Search

Method = Experiment | Callable[[float], Experiment]
Run = Callable[[list[Experiment], int], list[pd.DataFrame]]


def compare(
    methods: Mapping[str, Method],
    start: float | Mapping[str, float] = 0.1,
    metric: str | None = None,
    trials: int = 5,
    *,
    reference: str | None = None,
    tuning_trials: int = 3,
    tuning_samples: int | None = None,
    report_seed: int | None = None,
    jobs: int | None = None,
    store: str | os.PathLike[str] | Literal[False] | None = "results",
    fresh: bool | datetime = False,
    scheduler: str | None = None,
) -> Comparison:
    """Tune each method's step size in the same way, and then compare them on a new seed.

    The search doubles and halves the step until the best has a worse neighbour on each side, and
    warns where it gave up. It runs on the experiments' own seed, and judges by the training loss
    over the last quarter of the rounds. A step at which any trial diverges is out.

    methods: by name, a function from a step size to an `Experiment`, which is tuned, or an
        `Experiment`, which is run as it is.
    start: the step size to try first: one for all, or one for each tuned name.
    metric: what to report, as its mean over the last quarter of the rounds. None is "gap" on a
        convex problem, and else "test_accuracy", or "accuracy" where there is no test data.
    trials: the reported trials of each method.
    reference: the name that the others are compared with. None is the first.
    tuning_trials: the trials at each step size that is tried.
    tuning_samples: measure those on a subset of this size, to save time. A convex problem has none.
    report_seed: the seed of the reported trials. None is the experiments' seed plus 1.
    jobs, store, fresh, scheduler: as in `run`.
    """
    searches = _searches(methods, start)
    first = first_experiments(methods, start)
    reference = checks.choice(
        "reference", next(iter(methods)) if reference is None else reference, methods
    )
    metric, report_seed = _metric(metric, first), _report_seed(report_seed, first)
    trials = checks.whole("trials", trials)
    tuning_trials = checks.whole("tuning_trials", tuning_trials)
    cheaper = {}
    if tuning_samples is not None and not isinstance(first[reference].dataset, ConvexProblem):
        cheaper = {"eval_samples": checks.whole("tuning_samples", tuning_samples)}
    count: Counter[str] = Counter()
    options: dict[str, Any] = {"jobs": jobs, "store": store, "fresh": fresh, "scheduler": scheduler}
    warn_once = WarnOnce()

    def run(experiments: list[Experiment], trials: int) -> list[pd.DataFrame]:
        frames, counted = run_quietly(experiments, trials, warn_once=warn_once, **options)
        count.update(counted)
        return frames

    grids, tuning = _tune(methods, searches, run, tuning_trials, cheaper)
    steps = {name: search.step(search.best) for name, search in searches.items()}
    chosen = {
        name: replace(_made(name, methods, steps.get(name, 0)), seed=report_seed, label=name)
        for name in methods
    }
    frames = run(list(chosen.values()), trials)
    report(frames, count)
    doubts = {name: search.doubt for name, search in searches.items() if search.doubt}
    for name, doubt in doubts.items():
        message = f"the search for {name!r} found no best step ({doubt}). Try another start."
        warnings.warn(message, stacklevel=2)
    curves = pd.concat(frames, ignore_index=True)
    return Comparison(metric, reference, chosen, curves, grids, tuning, doubts)


def first_experiments(
    methods: Mapping[str, Method], start: float | Mapping[str, float]
) -> dict[str, Experiment]:
    """Each method at its starting step."""
    starts = {name: search.start for name, search in _searches(methods, start).items()}
    return {name: _made(name, methods, starts.get(name, 0)) for name in methods}


def _tune(
    methods: Mapping[str, Method],
    searches: dict[str, Search],
    run: Run,
    trials: int,
    cheaper: dict[str, Any],
) -> tuple[pd.DataFrame, pd.DataFrame]:
    """Take all searches to their ends, side by side. Gives the grids and their curves."""
    rows: list[dict[str, Any]] = []
    curves = []
    while wanted := [(name, n) for name, search in searches.items() for n in search.wanted()]:
        steps = [(name, searches[name].step(power)) for name, power in wanted]
        experiments = [
            replace(_made(name, methods, step), label=f"{name} at {step:g}", **cheaper)
            for name, step in steps
        ]
        for (name, power), frame in zip(wanted, run(experiments, trials), strict=True):
            if any((row["method"], row["key"]) == (name, frame["key"][0]) for row in rows):
                raise ValueError(
                    f"{name!r} gives the same experiment for two step sizes. Use the step, as in "
                    "`lambda step: replace(base, learning_rate=step)`, or pass an Experiment."
                )
            measure = "gap" if "gap" in frame else "loss"
            loss = float(late(frame, measure).iloc[:, 0].mean(skipna=False))
            at_first = frame.loc[frame["round"] == 0, measure].mean() or 1
            searches[name].scores[power] = loss / at_first if np.isfinite(loss) else np.inf
            step = searches[name].step(power)
            rows.append({"method": name, "step": step, "loss": loss, "key": frame["key"][0]})
            curves.append(frame)
    grids = pd.DataFrame(
        sorted(rows, key=lambda row: (list(methods).index(row["method"]), row["step"])),
        columns=["method", "step", "loss", "key"],
    )
    best = grids["method"].map({name: s.step(s.best) for name, s in searches.items()})
    grids.insert(3, "diverged", grids["loss"].isna())
    grids.insert(4, "chosen", grids["step"] == best)
    return grids, pd.concat(curves, ignore_index=True) if curves else pd.DataFrame(columns=["key"])


def _searches(methods: Any, start: float | Mapping[str, float]) -> dict[str, Search]:
    named = isinstance(methods, Mapping) and all(isinstance(n, str) and n for n in methods)
    if not named or not methods:
        raise ValueError(
            'methods must be a dict by name, such as {"Mine": lambda step: replace(base, '
            f"learning_rate=step)}}, got {methods!r:.80}"
        )
    tuned = [name for name, method in methods.items() if callable(method)]
    starts = start if isinstance(start, Mapping) else dict.fromkeys(tuned, start)
    for name in starts:
        checks.choice("name in start", name, methods)
    if missing := [name for name in tuned if name not in starts]:
        raise ValueError(f"start has no step size for {missing[0]!r}")
    return {name: Search(checks.number("start", starts[name], above=0)) for name in tuned}


def _made(name: str, methods: Mapping[str, Method], step: float) -> Experiment:
    method = methods[name]
    experiment = method(step) if callable(method) else method
    if not isinstance(experiment, Experiment):
        raise ValueError(
            f"{name!r} must be an Experiment, or a function from a step size to an Experiment, "
            f"but gave {experiment!r:.80}"
        )
    return experiment


def _metric(metric: str | None, experiments: dict[str, Experiment]) -> str:
    """Checked before any training."""
    convex = {isinstance(e.dataset, ConvexProblem) for e in experiments.values()}
    if len(convex) > 1:
        raise ValueError("methods mixes convex problems with datasets: compare on one of them")
    if convex == {True}:
        return checks.choice("metric", metric or "gap", ("gap", "loss"))
    with warnings.catch_warnings(action="ignore"):  # they are given when the experiments run
        tests = [prepare(e).data.test_y for e in experiments.values()]
    tested = all(labels is not None and len(labels) for labels in tests)
    if metric == "test_accuracy" and not tested:
        raise ValueError("metric is 'test_accuracy', but there is no test data. Use 'accuracy'.")
    return checks.choice("metric", metric or ("test_accuracy" if tested else "accuracy"), MEASURED)


def _report_seed(seed: int | None, experiments: dict[str, Experiment]) -> int:
    own, *others = sorted({e.seed for e in experiments.values()})
    if others:
        raise ValueError(f"the methods must share a seed to be tuned alike, got {[own, *others]}")
    if seed is not None and checks.whole("report_seed", seed, 0) == own:
        raise ValueError(f"report_seed must differ from {own}, the seed of the tuning")
    return own + 1 if seed is None else int(seed)

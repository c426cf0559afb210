"""The verdicts of notebook 08 hold at other seeds, and each turns over on contrary data."""

import re
from contextlib import ExitStack
from dataclasses import replace
from functools import cache
from types import SimpleNamespace
from unittest.mock import patch

import numpy as np
import pandas as pd
import pytest
from notebook_runner import cells, run_notebook

import fl_helpers as fl
from fl_helpers.results.verdicts import CAVEAT, NO, OPEN, YES

pytestmark = pytest.mark.slow

STEM = "08_claims"
CONVEX = {
    "The heterogeneity Γ is never negative": CAVEAT,
    "The convergence bound holds": CAVEAT,
    "The bound also holds with mini-batches": YES,
    "The gap falls as one over the number of steps": YES,
    "There is a best number of local steps: in the bound": CAVEAT,
    "More attempts speed up training: on convex problems": YES,
    "More rounds beat more attempts: in the bound": CAVEAT,
    "More rounds beat more attempts: on convex problems": YES,
    "Scheme I is faster than uniform Scheme II: on convex problems": YES,
    "Plain averaging minimises the distorted loss": YES,
}


@cache
def notebook(seed):
    """The variables of a run with full-size convex problems, and everything else small."""
    with patch.dict(fl.PRESETS, paper=replace(fl.PRESETS["paper"], uploads=5_000)):
        return run_notebook(STEM, preset="paper", seed=seed, rounds=1, trials=2).namespace


def verdicts(namespace):
    return {claim: row["verdict"] for claim, row in namespace["found"].items()}


@pytest.mark.parametrize("seed", [1, 2])
def test_convex_verdicts_hold_at_other_seeds(seed):
    found = verdicts(notebook(seed))
    assert {claim: found[claim] for claim in CONVEX} == CONVEX


def test_smoke_decides_only_what_needs_no_trials_and_links_its_evidence(tmp_path):
    namespace = run_notebook(STEM, out_dir=str(tmp_path)).namespace
    table = pd.read_csv(tmp_path / "claims.csv", index_col="claim")
    assert table["verdict"].to_dict() == verdicts(namespace)
    exact = table.index.str.contains(
        "in the bound|heterogeneity|weights a device|objective|minimises the variance|same optimal"
    )
    assert (table["verdict"] == OPEN).tolist() == (~exact).tolist()
    prose = "\n".join(cell.source for cell in cells(STEM, "markdown"))
    assert set(table["evidence"]) <= set(re.findall("### (.+)", prose))


def neural_results(namespace, sign):
    """Ten made-up trials of everything, which side with each claim, or with sign -1 against it."""
    rng = np.random.default_rng(0)

    def like(table, loss):
        means = 10 + sign * np.array([loss(column) for column in table])
        return pd.DataFrame(rng.normal(means, 0.01, (10, len(means))), columns=table.columns)

    slowness = {"scheme1-variance": 0, "scheme2-uniform": 3, "attempts = 3": 0, "attempts = 1": 1}
    first = {"mnist": "scheme1", "synthetic": "scheme2-optimal"}
    speed = {
        name: like(table, lambda c, name=name: slowness.get(c, 1 if c == first[name] else 2))
        for name, table in namespace["speed"].items()
    }
    swept = like(namespace["swept"], lambda c: (c[2] != 2) - 0.1 * c[3])
    return {
        "long_enough": True,
        "speed": speed,
        "swept": swept,
        "halfway": swept + sign,
        "main": like(namespace["main"], lambda c: "proportional" in c[1]),
        "benchmark": 0 * namespace["benchmark"] + 10 + 5 * sign,
    }


def scaled(runs, factor):
    return runs.assign(gap=runs["gap"] * factor)


def worse(namespace, label):
    runs = namespace["convex"]
    return scaled(runs, np.where(runs["label"] == label, 5, 1))


def radio_off_by(error):
    def simulate(r, attempts, network, **_):
        return fl.success_probability(r, attempts, network) + error

    return {"uploads": 100_000, "fl.simulate_success": simulate}


def with_plain_averaging(function):
    return lambda policy, _, *rest, **named: function(policy, "received-mean", *rest, **named)


def backwards(B):
    return lambda *given, **named: 100 - B(*given, **named)


def above_its_minimum(problem):
    return SimpleNamespace(loss=np.sum, optimum=0, p=problem.p, local_minima=problem.p)


def bad_allocation(p, U, blocks, objective):
    return fl.allocate(1 / p if objective == "bound" else p, blocks, replacement=True)


# For each cell that gives verdicts: what to replace, among its variables and in the package.
CONTRARY = {
    "lemma-1": lambda n: radio_off_by(0.05),
    "lemmas-2-3": lambda n: {
        "fl.check_unbiased": with_plain_averaging(fl.check_unbiased),
        "fl.simulate_coefficients": with_plain_averaging(fl.simulate_coefficients),
    },
    "lemma-5": lambda n: {"fl.RULES": {"received-mean": fl.RULES["zero-fill"]}},
    "gamma": lambda n: {"problems": {0: above_its_minimum(n["problem"])}},
    "theorem": lambda n: {name: scaled(n[name], 1e9) for name in ("single", "batched")},
    "rate": lambda n: {"single": scaled(n["single"], n["single"]["round"] ** 0.5)},
    "local-steps": lambda n: {"fl.corollary1_bound": lambda c, B, E, rounds: 1 / E},
    "attempts": lambda n: {"B": backwards(n["B"]), "convex": worse(n, "attempts = 3")},
    "rounds": lambda n: {
        "B": lambda p, attempts: 100 / attempts**2,
        "convex": worse(n, "attempts = 1"),
    },
    "objective": lambda n: {"B": backwards(n["B"])},
    "variance": lambda n: {"fl.optimal_allocation": bad_allocation},
    "remark": lambda n: {
        "weights": {"synthetic": n["weights"]["synthetic"]},
        "fl.sample_blocks": lambda q, rng, replacement, size: rng.integers(len(q), size=(size, 20)),
    },
    "replacement": lambda n: {"B": backwards(n["B"]), "convex": worse(n, "attempts = 2")},
    "fastest": lambda n: {"B": backwards(n["B"])},
    "wrong-problem": lambda n: {
        "convex": n["convex"].query("label == 'attempts = 2'").assign(label="plain")
    },
    "baseline": lambda n: {},
    "benchmark": lambda n: {},
}


def judged_again(namespace, cell_id, changes):
    (cell,) = (cell for cell in cells(STEM, "code") if cell.id == cell_id)
    with ExitStack() as stack:
        stack.enter_context(patch.dict(namespace, found={}))
        for name, value in changes.items():
            if name.startswith("fl."):
                stack.enter_context(patch.object(fl, name[3:], value))
            else:
                namespace[name] = value
        exec(cell.source, namespace)
        return verdicts(namespace)


def test_every_cell_that_gives_a_verdict_has_contrary_data():
    giving = {c.id for c in cells(STEM, "code") if re.search(r"^ *record\(", c.source, re.M)}
    assert giving == CONTRARY.keys()


@pytest.mark.parametrize("cell_id", CONTRARY)
def test_contrary_data_turns_each_verdict_over(cell_id):
    namespace = notebook(1)
    agreeing = neural_results(namespace, 1) | (radio_off_by(0) if cell_id == "lemma-1" else {})
    contrary = neural_results(namespace, -1) | CONTRARY[cell_id](namespace)
    before, after = (judged_again(namespace, cell_id, each) for each in (agreeing, contrary))
    assert before and OPEN not in before.values()
    assert after == {claim: YES if verdict == NO else NO for claim, verdict in before.items()}


@pytest.mark.parametrize(
    ("datasets", "expected"), [(["mnist"], YES), (["mnist", "synthetic"], CAVEAT)]
)
def test_a_statement_that_holds_on_one_dataset_of_two_has_a_caveat(datasets, expected):
    """The optimal allocation stays under one block on MNIST, and not on the synthetic data."""
    namespace = notebook(1)
    weights = {name: namespace["weights"][name] for name in datasets}
    found = judged_again(namespace, "remark", {"weights": weights})
    assert found["Both schemes have the same optimal allocation"] == expected

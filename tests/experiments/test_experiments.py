"""`Experiment`, `run` and the summaries."""

import subprocess
import sys
from dataclasses import replace

import numpy as np
import pandas as pd
import pytest
from scipy import stats
from support import DATA, blobs, small

import fl_helpers as fl
from fl_helpers.experiments.setup import prepare


def run(experiments, trials=2):
    return fl.run(experiments, trials, jobs=1, store=None)


@pytest.mark.slow
def test_the_theory_does_not_import_torch_or_matplotlib():
    code = """
import sys, fl_helpers as fl
fl.success_probability(fl.typical_distances(5))
fl.run(fl.Experiment(fl.quadratic_problem([0.5, 0.5]), blocks=1, rounds=2), 1)
assert not {"torch", "matplotlib"} & set(sys.modules)
"""
    subprocess.run([sys.executable, "-c", code], check=True)


def test_defaults_follow_the_paper():
    digits, synthetic = prepare(fl.Experiment()), prepare(fl.Experiment("synthetic"))
    assert (
        digits.batch_size,
        digits.learning_rate,
        synthetic.batch_size,
        synthetic.learning_rate,
    ) == (64, 1, 25, 0.1)
    assert synthetic.step_sizes(4) == pytest.approx([0.02])
    rounds = fl.Experiment().evaluated_rounds
    assert {0, 100, 200} <= set(rounds)
    assert 28 <= len(rounds) <= 32
    assert fl.Experiment(rounds=10, eval_every=4).evaluated_rounds == (0, 4, 8, 10)


@pytest.mark.parametrize(
    ("settings", "message"),
    [
        ({"blocks": 101}, r"blocks \(M = 101\)"),
        ({"distances": [-1] * 100}, "distances"),
        (
            {"devices": 30, "distances": [1] * 25},
            "distances must hold one number for each of the 30",
        ),
        ({"learning_rate": np.nan}, "learning_rate"),
        ({"rounds": 0}, "rounds"),
        ({"rounds": None}, "rounds"),
        ({"success": 1.2}, "success"),
        ({"policy": "scheme2-optimum"}, "mean 'scheme2-optimal'"),
        ({"dataset": "MNIST"}, "mean 'mnist'"),
        ({"centralised": True, "local_steps": 2}, "centralised"),
        ({"dataset": blobs(), "devices": 30}, "the dataset has 8"),
    ],
)
def test_bad_settings_are_named_at_once(settings, message):
    with pytest.raises(ValueError, match=message):
        fl.Experiment(**settings)


def test_unreachable_devices():
    with pytest.raises(ValueError, match="success U is 0 for device '7'"):
        run(small(success=[1] * 7 + [0]))
    with pytest.warns(fl.UnreachableWarning, match="1 of 8 devices"):
        run(small(distances=[5] * 7 + [40]))
    problem = fl.quadratic_problem(np.full(100, 0.01))
    with pytest.warns(fl.UnreachableWarning):
        cells = [
            prepare(fl.Experiment(problem, distances="random", seed=seed)) for seed in range(20)
        ]
    assert len({cell.radio.cell.distances[-1] for cell in cells}) == 20


def test_trials_are_paired_and_evaluation_does_not_disturb_them():
    curves = run([small(policy=policy) for policy in fl.POLICIES])
    start = fl.final(curves, at=0)
    assert (start.nunique(axis=1) == 1).all()
    assert (start.nunique() == 2).all()
    often, seldom = (
        run(small(local_steps=2, eval_every=n)).set_index(["trial", "round"]) for n in (1, 4)
    )
    assert (often.loc[seldom.index, "loss"] == seldom["loss"]).all()


def test_a_users_copy_of_a_built_in_gives_the_same_numbers():
    def policy(cell, rng):
        q = np.full(len(cell.p), cell.blocks / len(cell.p))
        return fl.sample_blocks(q, rng, replacement=False), q

    def rule(cell, q, devices, arrived):
        return 1, arrived * (cell.p / (q * cell.U))[devices]

    assert (run(small(policy=policy, aggregation=rule))["loss"] == run(small())["loss"]).all()


@pytest.mark.parametrize(
    ("settings", "message"),
    [
        ({"policy": lambda cell, rng: np.arange(4)}, r"must return \(devices, q\)"),
        ({"policy": lambda cell, rng: ([0, 1, 2, -1], np.ones(8))}, "a device from 0 to 7"),
        ({"policy": lambda cell, rng: ([0, 1, 2, 3], np.arange(8) / 7)}, "q it gave as 0"),
        ({"policy": lambda cell, rng: ([0, 1, 2, 3], cell.p)}, "must sum to the 4 blocks"),
        ({"policy": lambda cell, rng: ([0, 1, 2, 3], np.arange(8) < 4)}, "is 0 for device 4"),
        ({"policy": dict}, "pass an instance"),
        ({"policy": lambda cell, rng: cell.p.sort()}, "read-only"),
        ({"aggregation": lambda *_: (1, np.ones(4)), "success": 0.1}, "did not arrive"),
        ({"aggregation": lambda *_: (1, np.ones(8))}, "each of the 4 blocks"),
    ],
)
def test_a_wrong_policy_or_rule_is_explained(settings, message):
    with pytest.raises(ValueError, match=message):
        run(small(**settings))


def test_divergence_is_reported_and_never_averaged_away(tmp_path):
    wild = small(learning_rate=1e8, local_steps=3, penalty=0)
    for _ in ("computed", "loaded"):
        with pytest.warns(fl.DivergenceWarning, match="2 of 2 trials"):
            curves = fl.run(wild, 2, jobs=1, store=tmp_path)
        assert curves["diverged"].all()
    mixed = pd.concat([run(small(), 3).query("trial == 2"), curves])
    last = fl.summarise(mixed, "accuracy").iloc[-1]
    assert np.isnan(last["mean"])
    assert (last["trials"], last["diverged"]) == (3, 2)
    assert np.isnan(fl.interval(fl.final(mixed)["scheme1"]).mean)


def test_a_loss_that_explodes_but_stays_finite_is_reported_too():
    data = blobs()
    with pytest.warns(fl.DivergenceWarning, match="ten times their first loss. Scale the features"):
        run(small((1e4 * data.x, data.y, data.owner), rounds=1, local_steps=2))


def test_a_saved_schedule_is_not_mistaken_for_measurements(tmp_path):
    fl.write_csv(fl.schedule(fl.EXAMPLES / "devices.csv", 4, attempts=1), tmp_path / "plan.csv")
    again = fl.schedule(tmp_path / "plan.csv", 4, lambda cell, rng: ([0] * 4, 4 * cell.p), 8)
    assert again["U"].tolist() == pytest.approx(fl.success_probability(again["distance"], 8))
    assert again["q"].tolist() == pytest.approx(4 * again["p"])


def test_intervals_are_students():
    curves = run(small(), 5)
    values = fl.final(curves)["scheme1"]
    expected = stats.ttest_1samp(values, 0).confidence_interval()
    with pytest.raises(ValueError, match="one column"):
        fl.interval(fl.final(curves))
    assert fl.interval(values)[1:] == pytest.approx(expected)
    assert fl.summarise(curves).iloc[-1][["low", "high"]].tolist() == pytest.approx(expected)


def test_a_summary_refuses_to_mix_experiments():
    curves = run([small(attempts=1), small(attempts=2)])
    with pytest.raises(ValueError, match="mixes different experiments"):
        fl.summarise(curves)
    assert fl.final(curves, by="attempts").columns.tolist() == [1, 2]


def test_a_device_table_drives_training():
    path = DATA / "inputs" / "devices.csv"
    plan = fl.schedule(path, 2, "scheme2-optimal")
    assert plan["q"].sum() == pytest.approx(2)
    assert (plan["weight"] * plan["q"] * plan["U"]).tolist() == pytest.approx(
        plan["samples"] / 1970
    )
    for dataset in ("mnist", "synthetic"):
        cell = prepare(fl.Experiment(dataset, devices=path, blocks=2)).radio.cell
        assert cell.p == pytest.approx(plan["p"], abs=1e-4)
        assert cell.U.tolist() == pytest.approx(plan["U"])


def test_a_table_is_matched_to_the_data_by_name():
    data = fl.read_dataset(DATA / "inputs" / "leaf.json")
    table = pd.DataFrame(
        {
            "device": ["f_00002", "f_00010"],
            "samples": [3, 2],
            "success": [0.3, None],
            "distance": [None, 20],
        }
    )
    experiment = small(data, devices=table, blocks=1)
    assert prepare(experiment).radio.success == pytest.approx([fl.success_probability(20, 2), 0.3])
    with pytest.warns(UserWarning, match="takes the data shares from"):
        prepare(replace(experiment, devices=table.assign(samples=[1, 9])))
    with pytest.raises(ValueError, match="no row for the dataset's device 'f_00010'"):
        prepare(replace(experiment, devices=table.assign(device=["f_00002", "x"])))


def test_a_table_needs_samples_only_where_nothing_else_gives_the_data_shares():
    data = fl.read_dataset(DATA / "inputs" / "leaf.json")
    table = pd.DataFrame({"device": ["f_00002", "f_00010"], "success": [0.3, 0.8]})
    cell = prepare(small(data, devices=table, blocks=1)).radio.cell
    assert (cell.p.tolist(), cell.U.tolist()) == ([0.4, 0.6], [0.8, 0.3])
    with pytest.raises(ValueError, match="needs a column 'samples' to share out"):
        prepare(small((data.x, data.y), devices=table, blocks=1))
    with pytest.raises(ValueError, match="needs a column 'samples' for the data shares"):
        fl.schedule(table, 1)


def test_a_list_of_files_is_a_dataset(tmp_path):
    files = [tmp_path / f"{site}.csv" for site in ("north", "south")]
    for file in files:
        file.write_text("a,label\n0.1,0\n0.9,1\n", encoding="utf-8")
    assert fl.Experiment(files, blocks=1).dataset.devices == ("north", "south")

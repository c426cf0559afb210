"""Channels, what the station is told of them, and a trial's history."""

import pickle
from dataclasses import replace

import numpy as np
import pandas as pd
import pytest
from pandas.testing import assert_frame_equal
from support import blobs, small

import fl_helpers as fl
from fl_helpers.experiments.setup import prepare
from fl_helpers.running.prepared import PreparedExperiment
from fl_helpers.user.functions.fingerprint import Fingerprint

U = np.array([0.95, 0.6, 0.3, 0.1])
BOWLS = fl.quadratic_problem(np.array([0.1, 0.2, 0.3, 0.4]), noise=1)


def radio(**settings):
    return fl.Experiment(BOWLS, **{"blocks": 2, "rounds": 40} | settings)


def say(history):
    """Each device's mean coefficient, over its weight."""
    return history.groupby("device")["coefficient"].sum() / history["round"].nunique() / BOWLS.p


@pytest.mark.parametrize("rho", [0, 0.5, 0.9])
def test_bursty_has_its_mean_and_correlation_from_the_first_round(rho, rng):
    channel, cell = fl.Bursty(rho), fl.Cell(np.ones(1), np.repeat(U, 40_000), 1)
    rounds = np.array([channel(cell, rng).reshape(4, -1) for _ in range(4)])
    assert set(np.unique(rounds)) == {0, 1}
    np.testing.assert_allclose(rounds.mean(axis=2), np.tile(U, (4, 1)), atol=0.01)
    for lag in (1, 3):
        measured = [np.corrcoef(rounds[0, k], rounds[lag, k])[0, 1] for k in range(4)]
        np.testing.assert_allclose(measured, rho**lag, atol=0.03)


@pytest.mark.parametrize("policy", fl.POLICIES)
@pytest.mark.parametrize("rule", fl.RULES)
def test_drawing_many_rounds_at_once_equals_the_plain_way(policy, rule):
    """The second is drawn round by round, and the third takes the loop of Algorithm 1."""
    fast = radio(policy=policy, aggregation=rule, success=U, rounds=270, batch_size=2)
    plain = replace(
        fast, policy=lambda c, rng: fl.POLICIES[policy](c, rng), channel=lambda c, rng: c.U
    )
    looped = replace(fast, server=lambda w, uploads: w + uploads.total)
    first, second, third = (fl.run(e, 2).loc[:, "trial":] for e in (fast, plain, looped))
    assert_frame_equal(first, second, check_exact=True)
    assert_frame_equal(first, third, rtol=1e-9, atol=1e-13)


def test_history_is_what_training_used():
    e = radio(success=U, policy="scheme2-optimal", learning_rate=0.5, channel=fl.Bursty(0.5))
    w, history = np.zeros(10), fl.history(e, trial=1)
    for index, blocks in history.groupby("round"):
        w = w + 0.5 / (1 + index) * blocks["coefficient"] @ (BOWLS.centres[blocks["device"]] - w)
    np.testing.assert_allclose(fl.run(e, 2).filter(regex=r"^w\d").iloc[-1], w)
    weights = BOWLS.p[history["device"]] / history["q"] / history["U"]
    np.testing.assert_allclose(history["coefficient"], weights * history["arrived"])
    assert (history["arrived"] == (history["success"] == 1)).all()


class Follower:
    """Schedules device 0 until the server has seen an update."""

    seen = False

    def policy(self, cell, rng):
        return np.array([int(self.seen)]), np.full(len(cell.p), 1 / len(cell.p))

    def server(self, w, uploads):
        self.seen = bool(uploads.updates.any())
        return w + uploads.total


@pytest.mark.parametrize("dataset", [BOWLS, blobs()])
def test_policy_and_server_share_an_object_within_a_trial_only(dataset):
    shared = Follower()
    e = small(dataset, blocks=1, success=1, rounds=3, policy=shared.policy, server=shared.server)
    for trial in (0, 1):
        assert fl.history(e, trial)["device"].tolist() == [0, 1, 1]
    apart = replace(e, server=Follower().server, label="apart")
    loss = [fl.final(fl.run(each, 2, jobs=1, store=None)).to_numpy() for each in (e, apart)]
    assert (loss[0] != loss[1]).all()
    assert not shared.seen


def test_age_counts_rounds_since_a_device_was_heard():
    def tell_age(cell, q, devices, arrived):
        assert len(tuple(cell)) == 5
        assert (cell._replace(blocks=1).age == pickle.loads(pickle.dumps(cell)).age).all()
        return 1, arrived * cell.age[devices]

    heard = fl.history(radio(success=U, aggregation=tell_age)).query("arrived")
    gaps = heard.groupby("device")["round"].diff().fillna(heard["round"] + 1)
    assert (heard["coefficient"] == gaps).all()
    assert gaps.max() > 3


def test_a_trace_is_played_back_and_believed_by_its_means(rng):
    trace = rng.random((4000, 4)) < U
    history = fl.history(radio(channel=trace, rounds=4000, blocks=4))
    assert (history["arrived"] == trace[history["round"], history["device"]]).all()
    np.testing.assert_allclose(history["U"], trace.mean(axis=0)[history["device"]])
    np.testing.assert_allclose(say(history), 1)


def test_a_tables_columns_are_matched_by_name_and_its_values_make_the_key(run, rng):
    data = replace(blobs(), devices=tuple("abcdefgh"))
    table = pd.DataFrame(rng.random((6, 8)), columns=list("abcdefgh"))
    assert run(small(data, channel=table))[1] == (0, 2)
    for same in (table.to_numpy(), table.iloc[:, ::-1], pd.DataFrame(table.to_numpy())):
        assert run(small(data, channel=same))[1] == (2, 0)
    assert run(small(data, channel=table[::-1]))[1] == (0, 2)
    with pytest.raises(ValueError, match="no column for device 'h'"):
        run(small(data, channel=table.rename(columns={"h": "z"})))
    with pytest.raises(ValueError, match="positions or the devices' names"):
        run(small(replace(data, devices=tuple("10234567")), channel=pd.DataFrame(table.values)))


def fading(cell, rng):
    return cell.U * rng.uniform(0.2, 1, len(cell.U))


@pytest.mark.parametrize("policy", ["scheme1", "scheme2-optimal"])
def test_a_station_that_sees_the_current_channel_is_unbiased(policy):
    e = radio(success=U, channel=fading, policy=policy, rounds=3000)
    history = fl.history(replace(e, assumed="current"))
    assert (history["U"] == history["success"]).all()
    np.testing.assert_allclose(say(history), 1, atol=0.2)
    with pytest.warns(fl.InputWarning, match="far from the station's belief"):
        np.testing.assert_allclose(say(fl.history(e)), 0.6, atol=0.12)


@pytest.mark.filterwarnings("ignore:for . of 4 devices")
def test_the_channel_does_not_depend_on_what_the_station_believes():
    e = radio(success=U, channel=fading)
    first, *others = (
        fl.history(replace(e, assumed=b))["success"] for b in (0.6 * U, 0.5, "learnt")
    )
    assert all(map(first.equals, others))


def test_links_that_are_seen_to_be_off_are_skipped_with_a_warning_of_the_bias():
    e = radio(success=U, channel=fl.Bursty(0), assumed="current", policy="scheme2-optimal")
    with pytest.warns(UserWarning, match="biased: a device counts its data share times the share"):
        history = fl.history(replace(e, rounds=3000))
    assert history["arrived"].mean() > 0.97
    np.testing.assert_allclose(say(history), U, rtol=0.2)


def test_a_deployment_stays_put_within_a_trial():
    e = small(channel="deployed", distances=np.linspace(3, 28, 8), rounds=30)
    first, second = (fl.history(e, trial).groupby("device") for trial in (0, 1))
    assert (first["success"].nunique() == 1).all()
    assert first["U"].first().equals(second["U"].first())
    assert (first["success"].first() != second["success"].first()).all()
    reported = fl.run(e, 1, store=None, by_device=True)["success"]
    assert reported.tolist() == first["success"].first().tolist()


@pytest.mark.parametrize(
    ("settings", "message"),
    [
        ({"channel": np.ones((39, 4))}, "too short: it has 39 rows, and rounds is 40"),
        ({"channel": np.ones((4, 40))}, "40 columns, but there are 4 devices. Transpose"),
        ({"channel": np.tile([1, 1, 0, 1], (40, 1))}, "never hears device '3'"),
        ({"channel": np.tile([1, np.nan, 1, 1], (40, 1))}, "got nan in row 0 .* column 1"),
        ({"channel": np.ones((40, 4)), "success": U}, "success cannot be given"),
        ({"channel": "deployed", "success": U}, "success cannot be given"),
        ({"channel": U}, "pass success"),
        ({"channel": "bursty"}, "unknown channel"),
        ({"channel": fl.Bursty}, "pass an instance"),
        ({"channel": lambda cell, rng: 2 * cell.U}, "channel returned in round 0 must be between"),
        ({"channel": lambda cell, rng: cell.U[:2]}, "each of the 4 devices"),
    ],
)
def test_a_faulty_channel_is_named(settings, message):
    with pytest.raises(ValueError, match=message):
        fl.run(radio(**settings), 1)


def improving(early):
    """Device 2's link is poor for 200 rounds, and good for the 800 after."""
    trace = np.full((1000, 4), 0.9)
    trace[:200, 2] = early
    return trace


def test_the_belief_comes_from_the_rows_that_are_used(rng):
    heard = rng.random((1000, 4)) < improving(0.2)
    np.testing.assert_allclose(say(fl.history(radio(channel=heard, rounds=200, blocks=4))), 1)
    with pytest.raises(ValueError, match="never hears device '3': its column is 0 in all 200"):
        fl.history(radio(channel=improving(0), rounds=200))


@pytest.mark.parametrize(
    ("settings", "rows"),
    [
        ({}, 200),
        ({"aggregation": "received-mean", "policy": "scheme2-optimal"}, 200),
        ({"aggregation": "received-mean"}, 1000),
        ({"assumed": "current"}, 1000),
        ({"assumed": "learnt"}, 1000),
        ({"assumed": 0.5}, 1000),
        ({"channel": np.tile(U, (1000, 1))}, 1000),
    ],
)
def test_a_long_trace_keeps_its_released_key_unless_the_belief_was_wrong(settings, rows):
    """Released keys hold all 1,000 rows."""
    e = radio(**{"channel": improving(0.2), "rounds": 200} | settings)
    assert PreparedExperiment.of(e).identity["channel"] == {
        "trace": Fingerprint(e.channel[:rows]).digest
    }


@pytest.mark.parametrize("devices", [None, 3])
def test_a_trace_file_gives_the_devices_and_their_names(tmp_path, devices):
    path, data = tmp_path / "trace.csv", blobs()
    path.write_text("27,11,14\n1,0.5,0.2\n1,0.7,0.4\n0,0,0", encoding="utf-8")
    for channel in (path, str(path), pd.read_csv(path)):
        e = small((data.x, data.y), channel=channel, devices=devices, blocks=2, rounds=2)
        setup = prepare(e)
        assert setup.names == ("27", "11", "14")
        assert pytest.approx([1, 0.6, 0.3]) == setup.radio.cell.U


def test_numbered_columns_keep_their_order_and_a_clock_is_no_device():
    data, settings = blobs(), {"blocks": 2, "rounds": 1}
    e = small((data.x, data.y), channel=pd.DataFrame({3: [0.3], 1: 0.1, 2: 0.2}), **settings)
    assert prepare(e).radio.success == pytest.approx([0.1, 0.2, 0.3])
    with pytest.raises(ValueError, match="'Time' would count as a device"):
        replace(e, channel=pd.DataFrame({"Time": [0.1], "a": 1, "b": 1}))

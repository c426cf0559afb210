"""Centralised training has no radio, so the radio's settings do not train it again."""

from unittest import mock

import pytest
from support import small

import fl_helpers as fl

RADIOS = [{"attempts": 3}, {"blocks": 2}, {"network": fl.Network(noise=0)}]


def centralised(**settings):
    return small(centralised=True, batch_size=None, **settings)


@pytest.mark.parametrize("radio", RADIOS)
def test_another_radio_loads_the_same_trial(run, radio):
    first, _ = run(centralised(), 1)
    again, count = run(centralised(**radio), 1)
    assert count == (1, 0)
    assert run(centralised(**radio), 1, fresh=True)[0]["loss"].equals(first["loss"])
    assert again["attempts"][0] == radio.get("attempts", 2)


@pytest.mark.parametrize("radio", [{"blocks": 20, "devices": 20}, *RADIOS])
def test_a_trial_stored_under_a_key_with_its_radio_still_loads(run, radio):
    e = centralised(dataset="synthetic" if "devices" in radio else None, **radio)
    with mock.patch("fl_helpers.running.keys._OF_THE_RADIO", ()):
        assert run(e, 1)[1] == (0, 1)
    assert run(e, 1)[1] == (1, 0)

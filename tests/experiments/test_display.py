"""What someone sees at the prompt."""

import pydoc
from dataclasses import replace

import jedi
import numpy as np
import pytest

import fl_helpers as fl


def test_an_experiment_shows_only_what_was_changed():
    def mine(w, uploads):
        return w

    changed = {"network": fl.Network(noise=0), "server": mine, "channel": np.ones((300, 100))}
    assert repr(fl.Experiment()) == "Experiment()"
    assert repr(fl.Experiment(rounds=5, **changed)) == (
        "Experiment(rounds=5, network=Network(noise=0.0), channel=<300 x 100 values>, server=mine)"
    )


def test_help_opens_on_short_lines_and_explains_every_setting():
    opening = pydoc.plaintext.document(fl.Experiment).partition("Methods defined here")[0]
    assert max(map(len, opening.splitlines())) <= 100
    assert all(f"  {name}: " in opening for name in fl.Experiment.__dataclass_fields__)


@pytest.mark.parametrize(
    ("name", "advice"),
    [
        ("lr", "Did you mean 'learning_rate'"),
        ("local_step", "Did you mean 'local_steps'"),
        ("threshold_db", r"network=fl.Network\(threshold_db="),
        ("trials", "Pass it to fl.run"),
        ("xyz", "The settings are: dataset, policy"),
    ],
)
def test_an_unknown_setting_gets_advice(name, advice):
    with pytest.raises(TypeError, match=advice):
        fl.Experiment(**{name: 1})
    with pytest.raises(TypeError, match=advice):
        replace(fl.Experiment(), **{name: 1})


def test_tab_offers_the_public_names():
    def offered(text):
        return {each.name for each in jedi.Interpreter(text, [{"fl": fl}]).complete()}

    assert {"small_cnn", "plot", "compare"} <= set(dir(fl))
    assert not {"Any", "atomic", "import_module"} & set(dir(fl))
    assert "local_steps=" in offered("fl.Experiment(loc")


def test_methods_of_one_name_get_labels_of_their_own():
    class Half:
        def __init__(self, share=0.5):
            self.share = share

        def server(self, w, uploads):
            return w + self.share * uploads.total

    class Other(Half):
        pass

    base = fl.Experiment(fl.quadratic_problem(np.full(4, 0.25), 2), blocks=2, rounds=2)

    def labels(*owners):
        return list(fl.final(fl.run([replace(base, server=each.server) for each in owners], 1)))

    assert labels(Half()) == ["scheme1, server"]
    assert labels(Half(), Other()) == ["scheme1, Half.server", "scheme1, Other.server"]
    assert labels(Half(), Half(1)) == ["scheme1, server", "scheme1, server (2)"]

"""Everything of the package that a user's function may read, and its hash in a stored key."""

import fl_helpers as fl
from fl_helpers import checks, deployed_success, run_ranking
from fl_helpers.plot import style
from fl_helpers.randomness import stream
from fl_helpers.results import verdicts
from fl_helpers.user.functions.fingerprint import Fingerprint, OpaqueError


def public_objects():
    """The public names, what the notebooks have imported, and an instance of each public class."""
    found = {name: getattr(fl, name) for name in dir(fl) if name != "EXAMPLES"}  # a local path
    found |= {f"plot.{name}": getattr(fl.plot, name) for name in fl.plot.__all__}
    found |= {f"POLICIES[{name}]": policy for name, policy in fl.POLICIES.items()}
    found |= {f"RULES[{name}]": rule for name, rule in fl.RULES.items()}
    imported = run_ranking, stream, deployed_success, style.look, checks.whole, verdicts.in_words
    found |= {f"imported {each.__name__}": each for each in imported}
    found |= {"imported checks": checks, "imported fl": fl}
    data = fl.make_dataset([[0.0], [1.0]], [0, 1], [0, 1], test_x=[[0.5]], test_y=[1])
    cell = fl.Cell.checked([0.5, 0.5], [1, 0.5], 1)
    instances = [
        *(fl.Adam(), fl.Airtime(), fl.Bursty(0.5), fl.Memory(), fl.Momentum(), fl.Network()),
        *(cell, data, fl.Experiment(data, blocks=1), fl.PRESETS["paper"], fl.Interval(1, 0, 2)),
        *(fl.Quadratic([1], [[[1.0]]], [1]), fl.Logistic([1], [[[1.0]]], 1)),
        fl.Constants(1, 2, 3, 4, 5, 6),
    ]
    return found | {f"a {type(each).__name__}": each for each in instances}


def fingerprint(value):
    try:
        return Fingerprint(value).digest[:16]
    except OpaqueError:
        return "not stored"

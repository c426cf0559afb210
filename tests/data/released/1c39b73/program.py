"""A user's program, written against the third release. Do not edit it: it is the promise.

`python program.py STORE NUMBERS` runs it. `store/` and `numbers.json` are what that release wrote.
"""

import json
import sys
from dataclasses import replace
from pathlib import Path

import numpy as np
from torch import nn

import fl_helpers as fl
from fl_helpers import Airtime, Cell, Device, Traffic, mnist, paper_mlp, success_probability
from fl_helpers.experiments.ranking import run_ranking
from fl_helpers.plot.style import KNOWN, METRICS, OTHERS, look
from fl_helpers.randomness import stream
from fl_helpers.results.verdicts import CAVEAT, NO, OPEN, YES, compare, in_words
from fl_helpers.theory.deployment import deployed_success

rng = np.random.default_rng(0)
y = rng.integers(3, size=200)
x = (rng.integers(-8, 8, (3, 5))[y] + rng.integers(-8, 8, (200, 5))) / 8
data = fl.make_dataset(x, y, np.sort(rng.integers(8, size=200)), test_x=x[:40], test_y=y[:40])
U = np.arange(8, 0, -1) / 8
network, airtime = fl.Network(threshold_db=-12), fl.Airtime(bits=100)
template = fl.Experiment(blocks=4, cost=airtime, policy=fl.POLICIES["scheme2-optimal"])
sent = np.zeros(8)


def sgd(w, device):
    for step in device.step_sizes:
        w = w - step * device.gradient(w)
    return w


def noisy(w, device):
    device.state["rounds"] = device.state.get("rounds", 0) + 1
    return sgd(w, device) + device.rng.normal(size=len(w)) / 100 / device.state["rounds"]


def uses_the_package(w, device):
    assert all([Airtime, Traffic, mnist, success_probability, stream, deployed_success, run_ranking])
    assert isinstance(device, Device) and isinstance(device.cell, Cell)
    assert network.threshold and airtime.bits and template.blocks == device.cell.blocks
    return sgd(w, device)


def counts_entries(w, device):
    v = sgd(w, device)
    sent[device.index] = sum(layer.size for layer in device.layers(v))
    return v


def entries(traffic):
    return {"entries": sent[traffic.devices[traffic.arrived]].sum()}


def slots(traffic):
    cell, devices, arrived, parameters, attempts, local_steps, _ = traffic
    return {"slots": attempts * len(devices) + local_steps, "heard": arrived.sum() * parameters}


def worst_first(cell, rng):
    q = fl.allocate([round(cell.loss(k), 1) + 1 for k in range(len(cell.p))], cell.blocks)
    return fl.sample_blocks(q, rng), q


def half_idle(cell, rng):
    return rng.choice(8, 2, replace=False), np.full(8, 2 / 8)


def own_success(cell, rng):
    return rng.choice(8, 4, replace=False), np.full(8, 4 / 8), np.sqrt(cell.U)


class Net(nn.Module):
    def __init__(self, shape, classes):
        super().__init__()
        self.first, self.norm, self.last = nn.Linear(*shape, 6), nn.BatchNorm1d(6), nn.Linear(6, 3)

    def forward(self, x):
        return self.last(self.norm(self.first(x)).tanh())


def sized_by_the_data():
    return nn.Linear(data.x.shape[1], len(data.classes))


def the_papers(shape, classes):
    return paper_mlp(shape, classes, hidden=(4,))


ideas = {
    "client": {"client": sgd},
    "client with state": {"client": noisy, "server": fl.Momentum(0.5)},
    "client that uses the package": {"client": uses_the_package},
    "airtime": {"cost": airtime},
    "own cost": {"cost": slots, "local_steps": 3},
    "cost that shares state": {"client": counts_entries, "cost": entries},
    "policy that reads losses": {"policy": worst_first},
    "idle blocks": {"policy": half_idle, "cost": airtime},
    "policy with its own success": {"policy": own_success},
}
models = {
    "batch normalisation": {"model": Net},
    "batch normalisation and a client": {"model": Net, "client": sgd},
    "model that reads the dataset": {"model": sized_by_the_data},
    "model that uses the package": {"model": the_papers},
    "the paper's model as an own one": {"model": fl.paper_mlp},
}
shared = {"blocks": 4, "rounds": 8, "eval_every": 4, "success": U, "local_steps": 2}
base = fl.Experiment(data, hidden=(6,), batch_size=8, **shared)
convex = fl.Experiment(fl.quadratic_problem(data.weights, 3, noise=1), batch_size=2, **shared)
groups = {
    "network": [replace(base, label=name, **settings) for name, settings in ideas.items()]
    + [replace(base, label=name, hidden=(300, 300), **settings) for name, settings in models.items()],
    "convex": [replace(convex, label=name, **settings) for name, settings in ideas.items()],
}
numbers = {}
for group, experiments in groups.items():
    curves = fl.run(experiments, trials=2, jobs=1, store=sys.argv[1])
    numbers |= {f"{group}: {name}": loss.tolist() for name, loss in fl.final(curves).items()}
    for column in ("seconds", "joules", "slots", "heard", "entries"):
        numbers[f"{group}: {column}"] = curves[column].dropna().tolist()

for group, experiment in {"network": replace(base, seed=3), "convex": convex}.items():
    methods = {
        "paper": lambda step: replace(experiment, learning_rate=step),
        "noisy": lambda step: replace(experiment, learning_rate=step, client=noisy),
        "untuned": replace(experiment, server=fl.Momentum(0.5)),
    }
    result = fl.compare(methods, 0.5, "loss", 2, tuning_trials=1, jobs=1, store=sys.argv[1])
    numbers[f"{group}: steps tried"] = result.grids["step"].tolist()
    numbers[f"{group}: steps chosen"] = [result.chosen[n].learning_rate for n in ("paper", "noisy")]
    numbers[f"{group}: compared"] = fl.final(result.curves).to_numpy().ravel().tolist()

devices = fl.run(groups["network"][0], trials=2, jobs=1, store=sys.argv[1], by_device=True)
numbers["network: by device"] = devices["cross_entropy"].tolist()
numbers["deployed"] = deployed_success([5, 20], 2, network, stream(0, 0, "mine")).tolist()
judged = compare({"lead": [1.0, 2.0, 3.0, 2.0, 2.5]})
assert judged.verdict == YES and len({CAVEAT, NO, OPEN, YES}) == 4
assert in_words(judged.intervals["lead"]) and KNOWN["scheme1"] and METRICS["loss"] and OTHERS and look
Path(sys.argv[2]).write_text(json.dumps(numbers, indent=1) + "\n", encoding="utf-8")

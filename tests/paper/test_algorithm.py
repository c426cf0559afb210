"""The plain Algorithm 1 is the specification, and the engine is held equal to it."""

import shutil
import subprocess
import sys

import numpy as np
import pytest
import torch
from support import ROOT
from torch.nn.functional import cross_entropy
from torch.nn.utils import parameters_to_vector, vector_to_parameters

import fl_helpers as fl
from fl_helpers import paper
from fl_helpers.learners.models import build

P = np.arange(1, 13) / 78
CELL = fl.Cell(P, np.linspace(0.95, 0.2, 12), 4)
PROBLEM = fl.quadratic_problem(P, 3, condition=3)


def exact_gradient(v, device, round_, step):
    return PROBLEM.scales[device] * (v - PROBLEM.centres[device])


@pytest.mark.parametrize("server", [None, lambda w, uploads: w + uploads.total], ids=["", "loop"])
@pytest.mark.parametrize("rule", fl.RULES)
@pytest.mark.parametrize("policy", fl.POLICIES)
def test_the_engine_equals_the_plain_algorithm(policy, rule, server):
    """Without a server the engine draws many rounds at once. With one it takes its general loop."""
    settings = {"success": CELL.U, "blocks": 4, "rounds": 30, "local_steps": 3, "eval_every": 1}
    experiment = fl.Experiment(
        PROBLEM,
        policy=policy,
        aggregation=rule,
        server=server,
        learning_rate=0.2,
        seed=5,
        **settings,
    )
    engine = fl.run(experiment, 2).query("trial == 1 and round > 0")[["w0", "w1", "w2"]]
    plain = paper.train(
        np.zeros(3), exact_gradient, CELL, lambda i: [0.2 / (1 + i)] * 3, 30, policy, rule, 5, 1
    )
    np.testing.assert_allclose(list(plain), engine, rtol=0, atol=1e-13)


def test_plain_pytorch_retraces_a_stored_trial_of_the_main_comparison(capsys):
    stored = fl.run(fl.Experiment(), 2, store=False).query("trial == 1").set_index("round")
    assert "0 computed" in capsys.readouterr().out
    data = fl.split(fl.mnist(), 100)
    x, y = torch.tensor(data.x), torch.tensor(data.y)
    model, _ = build(fl.paper_mlp, data, fl.stream(0, 1, "model"))

    def gradient(v, device, round_, step):
        own = data.members[device]
        rows = own[fl.stream(0, 1, "batches", round_, device).integers(len(own), size=64)]
        vector_to_parameters(torch.tensor(v).float(), model.parameters())
        slopes = torch.autograd.grad(cross_entropy(model(x[rows]), y[rows]), model.parameters())
        return parameters_to_vector(slopes).numpy() + 1e-4 * v

    cell = fl.Cell(data.weights, fl.success_probability(fl.typical_distances(100), 2), 20)
    start = parameters_to_vector(model.parameters()).detach().numpy()
    models = list(paper.train(start, gradient, cell, lambda i: [1 / (1 + i)], 4, trial=1))
    for round_ in (1, 2, 4):
        vector_to_parameters(torch.tensor(models[round_ - 1]).float(), model.parameters())
        with torch.no_grad():
            loss = float(cross_entropy(model(x), y))
        assert loss == pytest.approx(stored.loc[round_, "cross_entropy"], rel=1e-4)


def test_the_first_model_is_left_as_it_is_and_mistakes_are_named():
    w = np.ones(3)
    list(paper.train(w, exact_gradient, CELL, lambda _: [0.1], 2))
    assert (w == 1).all()
    with pytest.raises(ValueError, match="Did you mean 'scheme1'"):
        next(paper.train(w, exact_gradient, CELL, lambda _: [0.1], 2, policy="scheme 1"))


def test_the_folder_works_with_the_rest_of_the_package_deleted(tmp_path):
    package = tmp_path / "fl_helpers"
    shutil.copytree(ROOT / "fl_helpers" / "paper", package / "paper")
    for name in ("checks.py", "randomness.py"):
        shutil.copy(ROOT / "fl_helpers" / name, package)
    (package / "__init__.py").touch()
    imports = [f"import fl_helpers.paper.{file.stem}" for file in package.glob("paper/[a-z]*.py")]
    report = "import sys; print(fl_helpers.__file__, {'pandas', 'torch'} & {*sys.modules})"
    command = [sys.executable, "-c", "\n".join([*imports, report])]
    printed = subprocess.run(command, cwd=tmp_path, check=True, capture_output=True, text=True)
    assert len(imports) == 11
    assert printed.stdout.split() == [str(package / "__init__.py"), "set()"]

"""Ways to train the same rounds: ours, a plain PyTorch loop, and pfl.

Each takes a task, a model, a step size and the number of local steps. It returns
`train(first, cohorts)`, which runs one round for each cohort of devices, and `weights()`. A round
averages its cohort's models. `--against` runs `ours` from an earlier commit's copy of this file.
"""

import copy
from collections import deque
from collections.abc import Callable, Iterator

import numpy as np
import torch
from torch import nn
from torch.nn.functional import cross_entropy
from torch.nn.utils import parameters_to_vector

from fl_helpers.learners.choice import neural_learner
from fl_helpers.learners.mlp import MLPLearner
from fl_helpers.learners.task import Task
from fl_helpers.paper.cell import Cell
from fl_helpers.training.loop import training_rounds
from fl_helpers.training.radio import Radio, RadioSettings
from fl_helpers.training.uploads import Server

DEVICES = 17  # that train in a round
Contender = tuple[Callable[[int, np.ndarray], None], Callable[[], torch.Tensor]]


def ours(
    task: Task,
    model: nn.Module,
    rate: float,
    steps: int,
    server: Server | None = None,
    own_model: bool = False,
    client: Callable[..., np.ndarray] | None = None,
) -> Contender:
    """The package's whole training loop, with the cohorts as its policy."""
    step_sizes, queue, count = np.full(steps, rate), deque(), len(task.data.devices)
    if own_model:
        learner = neural_learner(task, lambda: model, (), "cpu", step_sizes)
    else:
        learner = MLPLearner(task, model)
    cell = Cell(task.data.weights, np.ones(count), DEVICES)

    def policy(*_: object) -> tuple[np.ndarray, np.ndarray]:
        return queue.popleft(), np.full(count, DEVICES / count)

    link = Radio(RadioSettings(cell, cell.U, policy, "received-mean"), 0, 0)
    rounds = training_rounds(learner, link, server, lambda _: step_sizes, 10**9, client)

    def train(first: int, cohorts: np.ndarray) -> None:
        queue.extend(cohorts)
        for _ in cohorts:
            next(rounds)

    return train, lambda: torch.from_numpy(learner.weights())


def _batches(task: Task, index: int, device: int, steps: int) -> list[np.ndarray]:
    """Our mini-batches, for the others to train on. Epochs decide their number themselves."""
    return task.batches(index, device, len(task.step_sizes(device, np.ones(steps))))


def plain(task: Task, model: nn.Module, rate: float, steps: int) -> Contender:
    local, criterion = copy.deepcopy(model), task.criterion or cross_entropy
    optimiser = torch.optim.SGD(local.parameters(), lr=rate, weight_decay=task.penalty)

    def train(first: int, cohorts: np.ndarray) -> None:
        for index, devices in enumerate(cohorts, first):
            mean = {name: torch.zeros_like(w) for name, w in model.state_dict().items()}
            for device in devices:
                local.load_state_dict(model.state_dict())
                for rows in _batches(task, index, device, steps):
                    x, y = torch.from_numpy(task.data.x[rows]), torch.from_numpy(task.data.y[rows])
                    optimiser.zero_grad()
                    criterion(local(x), y).backward()
                    optimiser.step()
                for name, v in local.state_dict().items():
                    mean[name].add_(v, alpha=1 / len(devices))
            model.load_state_dict(mean)

    return train, lambda: parameters_to_vector(model.parameters())


def pfl(task: Task, model: nn.Module, rate: float, steps: int, scaffold: bool = False) -> Contender:
    from pfl.aggregate.simulate import SimulatedBackend
    from pfl.algorithm import FederatedAveraging, NNAlgorithmParams
    from pfl.algorithm.scaffold import SCAFFOLD, SCAFFOLDParams
    from pfl.data.dataset import Dataset
    from pfl.data.federated_dataset import FederatedDataset
    from pfl.data.user_state import InMemoryUserStateStorage
    from pfl.hyperparam import NNTrainHyperParams
    from pfl.metrics import Metrics
    from pfl.model.pytorch import PyTorchModel

    def optimiser(parameters: Iterator[nn.Parameter], lr: float) -> torch.optim.SGD:
        return torch.optim.SGD(parameters, lr=abs(lr), weight_decay=task.penalty)

    criterion = task.criterion or cross_entropy
    model.loss = lambda x, y: criterion(model(x), y.long())
    model.metrics = None
    wrapped = PyTorchModel(model, optimiser, torch.optim.SGD(model.parameters(), lr=1))
    wrapped.evaluate = lambda *_: Metrics()  # pfl always evaluates in its first round
    queue: deque[tuple[int, int]] = deque()

    def next_device(_: object) -> Dataset:
        index, device = queue.popleft()
        rows = np.concatenate(_batches(task, index, device, steps))
        samples = torch.from_numpy(task.data.x[rows]), torch.from_numpy(task.data.y[rows])
        return Dataset(samples, user_id=str(device))

    backend = SimulatedBackend(FederatedDataset(next_device, lambda: 0), None)
    # pfl 0.6.0 estimates a control variate from (v - w) / rate, where SCAFFOLD has (w - v) / rate.
    # A negative rate, which `optimiser` undoes, gives SCAFFOLD's sign for the same work.
    local = NNTrainHyperParams(task.batch_size, 1, -rate if scaffold else rate)
    algorithm, states = SCAFFOLD() if scaffold else FederatedAveraging(), InMemoryUserStateStorage()

    def train(first: int, cohorts: np.ndarray) -> None:
        queue.extend((i, device) for i, devices in enumerate(cohorts, first) for device in devices)
        shared = first + len(cohorts), 10**9, cohorts.shape[1], None
        if scaffold:
            settings = SCAFFOLDParams(*shared, len(task.data.devices), False, states)
        else:
            settings = NNAlgorithmParams(*shared)
        algorithm.run(settings, backend, wrapped, local, send_metrics_to_platform=False)

    return train, lambda: parameters_to_vector(model.parameters())

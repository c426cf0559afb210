"""Time a training round and an evaluation on one thread, interleaved with the alternatives."""

import copy
from collections.abc import Callable
from functools import partial
from itertools import count

import contenders
import numpy as np
import torch
from timing import interleaved
from torch import nn
from torch.nn.functional import cross_entropy

from fl_helpers.datasets.builtin import mnist, synthetic
from fl_helpers.datasets.splits import split
from fl_helpers.learners.mlp import MLPLearner
from fl_helpers.learners.models import build, paper_mlp
from fl_helpers.learners.task import CHUNK, Task

DEVICES, ROUNDS = 17, 3  # devices that train in a round; rounds in one timing


def dense_flops(model: nn.Module, samples: int) -> int:
    """Forward, weight gradients, and errors for all layers but the first, as dense products."""
    sizes = [layer.weight.numel() for layer in model.modules() if isinstance(layer, nn.Linear)]
    return 2 * samples * (3 * sum(sizes) - sizes[0])


def training_row(name: str, task: Task, steps: int, repeats: int) -> str:
    rng = np.random.default_rng(0)
    model = build(paper_mlp, task.data, rng)
    cohorts = np.array([rng.choice(100, DEVICES, replace=False) for _ in range(ROUNDS)])
    makers = contenders.pfl, contenders.plain, contenders.ours
    rivals = {make.__name__: make(task, copy.deepcopy(model), 0.01, steps) for make in makers}
    for train, _ in rivals.values():
        train(0, cohorts[:1])
    for rival, (_, weights) in rivals.items():  # they must be doing the same work
        torch.testing.assert_close(weights(), rivals["ours"][1](), atol=2e-5, rtol=0, msg=rival)

    def turn(train: Callable[[int, np.ndarray], None], clock: count) -> None:
        train(next(clock), cohorts)

    jobs = {rival: partial(turn, train, count(1, ROUNDS)) for rival, (train, _) in rivals.items()}
    square = torch.randn(1024, 1024)
    seconds = interleaved({**jobs, "product": partial(torch.mm, square, square)}, repeats)
    rate = 2 * 1024**3 / seconds["product"]
    pfl, plain, ours = (seconds[rival] / ROUNDS for rival in rivals)
    share = dense_flops(model, DEVICES * steps * task.batch_size) / ours / rate
    return (
        f"| {name}, E = {steps}, batch {task.batch_size} | {pfl * 1e3:.0f} ms "
        f"| {plain * 1e3:.0f} ms | {ours * 1e3:.1f} ms | {pfl / ours:.2f}x | {plain / ours:.2f}x "
        f"| {share:.0%} of {rate / 1e9:.0f} GFLOP/s |"
    )


def evaluation_line(task: Task, repeats: int) -> str:
    data = task.data
    model = build(paper_mlp, data, np.random.default_rng(0))
    sets = [
        (torch.tensor(x), torch.tensor(y))
        for x, y in [(data.x, data.y), (data.test_x, data.test_y)]
    ]

    @torch.no_grad()
    def dense() -> None:
        for x, y in sets:
            for images, labels in zip(x.split(CHUNK), y.split(CHUNK), strict=True):
                logits = model(images)
                cross_entropy(logits, labels), (logits.argmax(dim=1) == labels).sum()

    seconds = interleaved({"dense": dense, "ours": MLPLearner(task, model).evaluate}, repeats)
    return (
        f"Evaluation on all of MNIST: dense {seconds['dense'] * 1e3:.0f} ms, "
        f"ours {seconds['ours'] * 1e3:.0f} ms, {seconds['dense'] / seconds['ours']:.2f}x."
    )


def report(repeats: int = 21) -> None:
    torch.set_num_threads(1)
    digits = Task(split(mnist(), 100), 64, 1e-4)
    print("| Round | pfl | Plain PyTorch | Ours | Against pfl | Against plain | Of matmul rate |")
    print("| --- " * 7 + "|")
    print(training_row("MNIST", digits, 1, repeats), flush=True)
    print(training_row("MNIST", digits, 2, repeats), flush=True)
    print(training_row("Synthetic", Task(synthetic(), 25, 1e-4), 20, repeats), flush=True)
    print("\n" + evaluation_line(digits, repeats // 2 + 1), flush=True)

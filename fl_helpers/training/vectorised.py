"""A faster way to take the paper's own step: the rounds are drawn ahead, many at a time.

With the default server the radio never depends on the model. So convex trials can run side by side,
one to a row. A test holds this equal to `loop.py`.
"""

from collections.abc import Callable, Iterable, Iterator

from fl_helpers.checks import Floats
from fl_helpers.learners.base import Learner, Round


def planned_rounds(
    learner: Learner, plan: Iterable[Round], step_sizes: Callable[[int], Floats]
) -> Iterator[None]:
    """Train `learner`, and yield after each round. `plan` is from `RadioSettings.plan`."""
    rows = (row for chunk in plan for row in zip(*chunk, strict=True))
    for index, row in enumerate(rows):
        learner.update(index, Round(*row), step_sizes(index))
        yield

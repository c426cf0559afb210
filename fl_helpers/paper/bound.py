"""The paper's convergence bounds, for reweighted averaging and for plain averaging.

Start with `theorem1_bound`. `Constants` explains the symbols.
"""

from dataclasses import dataclass

import numpy as np
from numpy.typing import ArrayLike

from fl_helpers import checks
from fl_helpers.checks import Floats


@dataclass(frozen=True)
class Constants:
    """What the convergence bound needs to know of a problem (the paper's Assumptions 1 to 4).

    mu: the least curvature of any device's loss (strong convexity).
    L: the greatest curvature of any device's loss (smoothness).
    gradient_noise: sum p_k^2 sigma_k^2, where p_k is device k's data share and sigma_k^2 is the
        variance of its stochastic gradient.
    G: a limit on the root mean square length of a stochastic gradient.
    heterogeneity: Gamma = F* - sum p_k F_k*, where a star marks a loss's lowest value. The paper
        leaves out the data shares p_k, without which Gamma can be negative: see docs/errata.md.
    start_distance: the distance from the first model to the best one.
    """

    mu: float
    L: float
    gradient_noise: float
    G: float
    heterogeneity: float
    start_distance: float

    def __post_init__(self) -> None:
        checks.number("L", self.L, least=checks.number("mu", self.mu, above=0))
        for name in ("gradient_noise", "G", "heterogeneity", "start_distance"):
            checks.number(name, getattr(self, name), least=0)


def step_offset(mu: float, L: float, local_steps: int) -> float:
    """The offset gamma = max(8 L / mu, E), which keeps the theorem's first steps small."""
    return max(8 * L / mu, checks.whole("local_steps", local_steps))


def theorem_step_size(mu: float, L: float, local_steps: int, step: ArrayLike) -> Floats:
    """The step size of the convergence bound: 2 / (mu (gamma + t)), after t local steps."""
    return 2 / (mu * (step_offset(mu, L, local_steps) + np.asarray(step, dtype=float)))


def bound_terms(constants: Constants, B: float, local_steps: int) -> dict[str, float]:
    """The five sources of error in the convergence bound, by name. `B` is the variance factor.

    Their sum is the square bracket of `theorem1_bound`.
    """
    c, E, B = constants, local_steps, checks.number("B", B, least=0)
    return {
        "start": c.mu * step_offset(c.mu, c.L, E) / 2 * c.start_distance**2,
        "gradient noise": 2 / c.mu * c.gradient_noise,
        "heterogeneity": 2 / c.mu * 6 * c.L * c.heterogeneity,
        "local drift": 2 / c.mu * 8 * (E - 1) ** 2 * c.G**2,
        "sampling and failures": 2 / c.mu * 4 * E**2 * c.G**2 * B,
    }


def theorem1_bound(constants: Constants, B: float, local_steps: int, rounds: ArrayLike) -> Floats:
    """The convergence bound (Theorem 1): an upper limit on the expected optimality gap.

    After T = rounds * E local steps, with the step sizes of `theorem_step_size`,

        mean of F(w) - F*  <=  L / mu / (gamma + T) * [ mu gamma / 2 * |w_0 - w*|^2
            + 2 / mu * (sum p_k^2 sigma_k^2 + 6 L Gamma + 8 (E - 1)^2 G^2 + 4 E^2 G^2 B) ].

    w_0 is the first model, w* the best one and F* its loss. gamma is `step_offset`, and
    `Constants` has the other symbols. The radio enters only through B. The result has the shape
    of `rounds`.

    constants: those of the problem, such as `problem.constants(radius)` from problems.py.
    B: the variance factor, from `variance_factor` in variance.py.
    local_steps: the local steps in a round.
    rounds: the number of rounds, or an array of such numbers.
    """
    bracket = sum(bound_terms(constants, B, local_steps).values())
    return constants.L / constants.mu * bracket / _clock(constants, local_steps, rounds)


def corollary1_bound(constants: Constants, B: float, local_steps: int, rounds: ArrayLike) -> Floats:
    """The simplified convergence bound (Corollary 1), with the arguments of `theorem1_bound`.

    It divides by the number of steps, without the offset gamma. So it is infinite at round 0.
    """
    bracket = sum(bound_terms(constants, B, local_steps).values())
    steps = checks.nonnegative("rounds", rounds) * local_steps
    with np.errstate(divide="ignore"):
        return constants.L / constants.mu * bracket / steps


def best_local_steps(constants: Constants, B: float) -> int:
    """The whole number of local steps E that minimises the simplified bound, at fixed rounds.

    The bound is a / E + b E + c on either side of E = 8 L / mu, where gamma changes form, so the
    minimum is next to that point or next to a side's sqrt(a / b).
    """
    c = constants
    if c.G == 0:
        raise ValueError("G must be positive: with G = 0 the bound falls for ever as E grows")
    terms = bound_terms(c, B, 1)
    a = terms["gradient noise"] + terms["heterogeneity"] + 16 * c.G**2 / c.mu
    b = 2 / c.mu * c.G**2 * (8 + 4 * B)
    points = [((a + terms["start"]) / b) ** 0.5, (a / b) ** 0.5, 8 * c.L / c.mu]
    candidates = sorted({max(1, int(point) + up) for point in points for up in (0, 1)})
    return min(candidates, key=lambda E: float(corollary1_bound(c, B, E, 1)))


def distorted_weights(p: ArrayLike, U: ArrayLike) -> Floats:
    """Each device's weight in the distorted loss, which is what plain averaging minimises.

    The distorted loss is sum p_k U_k F_k, the paper's (17). So a device's weight is its data share
    p_k times its success probability U_k, scaled here to sum to 1. All three have the shape (N,).

    The paper proves this for Scheme II with blocks in proportion to the data shares, which is the
    policy "scheme2-proportional". Under another policy, plain averaging has other weights.
    """
    p = checks.weights(p)
    product = p * checks.per_device("success U", U, len(p), high=1)
    if not product.any():
        raise ValueError("success U is 0 for every device with weight")
    return product / product.sum()


def appendix_c_bound(constants: Constants, local_steps: int, rounds: ArrayLike) -> Floats:
    """The paper's bound for plain averaging, from its Appendix C, under proportional Scheme II.

    It limits the mean squared distance from the model to the optimum of the distorted loss.
    `constants` are those of the problem under `distorted_weights`. `rounds` counts the rounds in
    which something arrived.
    """
    terms = bound_terms(constants, 1, local_steps)
    start = terms.pop("start")
    largest = 2 / constants.mu * max(sum(terms.values()), start)
    return largest / _clock(constants, local_steps, rounds)


def _clock(constants: Constants, local_steps: int, rounds: ArrayLike) -> Floats:
    """The offset gamma plus the number of local steps so far."""
    steps = checks.nonnegative("rounds", rounds) * local_steps
    return step_offset(constants.mu, constants.L, local_steps) + steps

"""Theorem 1, Corollary 1 and Appendix C's bound."""

from dataclasses import dataclass

import numpy as np
from numpy.typing import ArrayLike

from fl_helpers import checks
from fl_helpers.checks import Floats


@dataclass(frozen=True)
class Constants:
    """What the bounds need to know of a problem (Assumptions 1 to 4).

    mu, L: strong convexity and smoothness of every F_k.
    gradient_noise: sum p_k^2 sigma_k^2.
    G: a bound on the root mean square norm of a stochastic gradient.
    heterogeneity: Gamma = F* - sum p_k F_k*. The paper omits the weights p_k.
    start_distance: |w_0 - w*|.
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
    """gamma = max(8 L / mu, E)."""
    return max(8 * L / mu, checks.whole("local_steps", local_steps))


def theorem_step_size(mu: float, L: float, local_steps: int, step: ArrayLike) -> Floats:
    """eta_t = 2 / (mu (gamma + t)), where t counts local steps."""
    return 2 / (mu * (step_offset(mu, L, local_steps) + np.asarray(step, dtype=float)))


def bound_terms(constants: Constants, B: float, local_steps: int) -> dict[str, float]:
    """The five terms in the square bracket of Theorem 1, with E = `local_steps`."""
    c, E, B = constants, local_steps, checks.number("B", B, least=0)
    return {
        "start": c.mu * step_offset(c.mu, c.L, E) / 2 * c.start_distance**2,
        "gradient noise": 2 / c.mu * c.gradient_noise,
        "heterogeneity": 2 / c.mu * 6 * c.L * c.heterogeneity,
        "local drift": 2 / c.mu * 8 * (E - 1) ** 2 * c.G**2,
        "sampling and failures": 2 / c.mu * 4 * E**2 * c.G**2 * B,
    }


def theorem1_bound(constants: Constants, B: float, local_steps: int, rounds: ArrayLike) -> Floats:
    """The bound on E[F(w_T) - F*] after K = `rounds` rounds, with T = K E."""
    bracket = sum(bound_terms(constants, B, local_steps).values())
    return constants.L / constants.mu * bracket / _clock(constants, local_steps, rounds)


def corollary1_bound(constants: Constants, B: float, local_steps: int, rounds: ArrayLike) -> Floats:
    """Theorem 1 with K E in place of gamma + K E. It is infinite at K = 0."""
    bracket = sum(bound_terms(constants, B, local_steps).values())
    steps = checks.nonnegative("rounds", rounds) * local_steps
    with np.errstate(divide="ignore"):
        return constants.L / constants.mu * bracket / steps


def best_local_steps(constants: Constants, B: float) -> int:
    """The whole E that minimises Corollary 1, at any fixed K.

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
    """alpha'_k = p_k U_k / sum p_j U_j: the weights of (17), which (16) really minimises."""
    p = checks.weights(p)
    product = p * checks.per_device("success U", U, len(p), high=1)
    if not product.any():
        raise ValueError("success U is 0 for every device with weight")
    return product / product.sum()


def appendix_c_bound(constants: Constants, local_steps: int, rounds: ArrayLike) -> Floats:
    """Appendix C's bound on the mean squared distance from (16) to the optimum of (17).

    `constants` are those of the problem under `distorted_weights`. `rounds` counts the rounds in
    which something arrived.
    """
    terms = bound_terms(constants, 1, local_steps)
    start = terms.pop("start")
    largest = 2 / constants.mu * max(sum(terms.values()), start)
    return largest / _clock(constants, local_steps, rounds)


def _clock(constants: Constants, local_steps: int, rounds: ArrayLike) -> Floats:
    """gamma + T."""
    steps = checks.nonnegative("rounds", rounds) * local_steps
    return step_offset(constants.mu, constants.L, local_steps) + steps

"""The success formula, the paper's Lemma 1: the probability that an upload arrives.

Read `success_probability`. The two functions below it only evaluate its integrals accurately.
"""

import numpy as np
from numpy.typing import ArrayLike, NDArray
from scipy.special import comb, loggamma

from fl_helpers import checks
from fl_helpers.checks import Floats
from fl_helpers.paper.network import PAPER_NETWORK, Network, check_attempts


def success_probability(
    distance: ArrayLike, attempts: int = 1, network: Network = PAPER_NETWORK
) -> Floats:
    """The probability that an upload arrives, by the success formula (Lemma 1).

    distance: the device's distance from its station, or an array of distances.
    attempts: the transmission attempts for each upload, from 1 to 64.
    network: the cellular network.

    For a device at distance r that makes ℓ attempts, the formula is

        U ≈ sum over i from 1 to ℓ of  C(ℓ, i) (-1)^(i+1) A(i),

        A(i) = exp(-i θ σ² r^α - 2 π λ ∫ [1 - (1 + θ (r / x)^α)^-i] [1 - exp(-12 λ π x² / 5)] x dx).

    The integral runs over an interferer's distance x, from 0 to infinity. θ is the SINR threshold,
    σ² the noise, α the path-loss exponent and λ the density of stations: see `Network`.

    A(i) is the chance that i given attempts all succeed. The first term of its exponent is due to
    the noise, and the second to the interferers, which stay in place over the attempts. The sum
    turns these into the chance that at least one attempt succeeds, by inclusion and exclusion.
    The formula is approximate, because it takes the interferers to lie independently.

    With many attempts the sum cancels in double precision, and an equal integral takes its place.
    A scalar gives a scalar, and an array an array of the same shape.
    """
    distances = checks.nonnegative("distance", distance)
    attempts = check_attempts(attempts)
    order = np.arange(1.0, attempts + 1)
    flat = distances.ravel()
    success = np.ones(flat.shape)  # it stays 1 at distance 0
    for start in range(0, flat.size, 256):  # a few at a time, to bound the memory
        rows = start + np.flatnonzero(flat[start : start + 256])
        terms = comb(attempts, order) * _moments(order, flat[rows], network)
        success[rows] = (terms * (-1) ** (order + 1)).sum(axis=1)
        for row in rows[terms.sum(axis=1) > 1e5 * abs(success[rows])]:  # where the sum cancels
            success[row] = _rice_integral(flat[row], attempts, network)
    return np.clip(success, 0, 1).reshape(distances.shape)[()]


def _moments(s: NDArray[np.inexact], distance: Floats, network: Network) -> NDArray[np.inexact]:
    """A(s) for real or complex s, of shape (distances, len(s)).

    With u = lambda pi x^2 and z = theta (r / x)^alpha, the formula's exponent is the integral over
    u of (1 - (1 + z)^-s) (1 - exp(-12 u / 5)). Without the last factor it has a closed form, which
    takes care of the heavy tail when alpha is near 2. The rest decays fast, and the trapezoid
    rule in log u gets it to rounding error.
    """
    alpha, delta = network.path_loss_exponent, 2 / network.path_loss_exponent
    log_r = np.log(distance)[:, None]
    log_reach = np.log(np.pi * network.density * network.threshold**delta) + 2 * log_r
    step = max(0.5 / alpha, 1e-3)
    log_u = np.arange(-36, 3, step)
    weight = step * np.exp(log_u - 12 / 5 * np.exp(log_u))
    log_1_plus_z = np.logaddexp(0, (log_reach - log_u) / delta)
    near = np.stack([-np.expm1(-value * log_1_plus_z) @ weight for value in s], axis=1)
    shape = np.exp(loggamma(1 - delta) + loggamma(s + delta) - loggamma(s))
    everywhere = np.exp(np.minimum(log_reach, 600)) * shape
    with np.errstate(divide="ignore"):
        log_noise = np.log(network.threshold * network.noise) + alpha * log_r
    return np.exp(near - everywhere - s * np.exp(np.minimum(log_noise, 600)))


def _rice_integral(distance: float, attempts: int, network: Network) -> float:
    """The alternating sum as a Norlund-Rice integral up the line Re s = 1/2.

        U = (1 / pi) Re int_0^inf A(s) ℓ! / (s (1 - s) ... (ℓ - s)) dt,    s = 1/2 + i t.

    The kernel stays below 30, where the binomial coefficients reach 1e18. The sum only cancels
    past 16 attempts, and there the kernel is below 1e-12 by t = 40.
    """
    step = 0.1
    s = 0.5 + 1j * np.arange(step / 2, 40, step)
    kernel = np.exp(loggamma(attempts + 1) + loggamma(1 - s) - loggamma(attempts + 1 - s)) / s
    return float(step / np.pi * (_moments(s, np.array([distance]), network)[0] @ kernel).real)

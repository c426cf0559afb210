"""The expected optimality gap, from the mean and covariance of the model.

Take each F_k as a parabola near the mean model m. With e = w - m, device k's update is then

    v_k - w = b_k - J_k e + n_k,

where b_k is its noiseless update from m, and n_k is the noise of its mini-batches. The server adds
sum c_k (v_k - w), with coefficients that are drawn anew in each round. So m and S = Cov(w) follow

    m <- m + sum E[c_k] b_k,
    S <- A S A' + sum Cov(c_k, c_j) (b_k b_j' + J_k S J_j') + sum E[c_k^2] Cov(n_k),

with A = I - sum E[c_k] J_k, and E F(w) = F(m) + tr(H S) / 2 for the Hessian H of F. This is the
linearisation of stochastic approximation. On a quadratic problem it loses nothing.
"""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from fl_helpers.checks import Floats
from fl_helpers.paper.problems import Logistic, Quadratic

FAR = 0.7
"""A change in a margin w . x that is too large for a parabola. By 1 the curvature falls by 20%."""

# The costly parts change slowly, so each is kept until its inputs have changed by some share.
_REFIT = 0.2  # the parabolas of a logistic problem
_RENEW = 0.02  # the noise that a round adds to S, per squared step size
_RENEW_EVERY = 20  # rounds; it lets S settle exactly under a constant step


class Moments(NamedTuple):
    """The aggregation weights c_k of a round, each summed over its device's blocks.

    Their mean is `mean`, and their covariance is diag(own) - outer(shared, shared): devices
    compete for the blocks, so one's gain is the others' loss.
    """

    mean: Floats
    own: Floats
    shared: Floats

    @property
    def square(self) -> Floats:
        """E c_k^2."""
        return self.own - self.shared**2 + self.mean**2


def coefficient_moments(weights: Floats, q: Floats, U: Floats, replacement: bool) -> Moments:
    """The moments when a block of device k arrives with probability U_k and counts `weights[k]`.

    With replacement the arrivals are multinomial, and the moments are exact. Without, only the
    covariances between devices are approximate: see `_competition`.
    """
    mean = weights * q * U
    if replacement:
        return Moments(mean, weights * mean, mean / q.sum() ** 0.5)
    shared = weights * U * _competition(np.minimum(q, 1))
    return Moments(mean, weights * mean - mean**2 + shared**2, shared)


def _competition(q: Floats) -> Floats:
    """z with Cov(k drawn, j drawn) = -z_k z_j: Hajek's product form, without replacement.

    The number drawn is fixed, so each row of the covariance sums to 0, and z solves
    z_k (sum(z) - z_k) = q_k (1 - q_k). That is exact for equal q_k, one block or three devices.
    """
    variance = q * (1 - q)
    z = np.sqrt(variance)
    for _ in range(200):
        others = z.sum() - z
        z = np.sqrt(np.divide(z * variance, others, out=np.zeros(len(q)), where=others > 0))
    return z


class _State(NamedTuple):
    """The mean and covariance of w as a round starts, and that round's step sizes."""

    m: Floats
    S: Floats
    steps: Floats

    def change(self, then: "_State", optimum: Floats) -> float:
        """The largest relative change since `then`: of the error, the spread or the step."""
        moved, error = self.m - then.m, self.m - optimum
        spread, floor = self.S.trace(), 1e-10 * (optimum @ optimum) + 1e-300
        return max(
            (moved @ moved / (error @ error + spread + floor)) ** 0.5,
            abs(spread - then.S.trace()) / (spread + floor),
            abs(self.steps[0] - then.steps[0]) / (then.steps[0] + 1e-300),
        )


class _Parabolas:
    """F near m, and each F_k near the path of its local steps from m, to second order.

    Device k's quantities are in the eigenbasis of its Hessian, the rows of `axes[k]`. There a
    local step scales each coordinate by itself, and J_k is diagonal.
    """

    def __init__(self, problem: Quadratic | Logistic, state: _State, proximal: float) -> None:
        devices, samples, dimensions = problem.points.shape
        m, everyone = state.m, np.arange(devices)
        path, slopes = [np.tile(m, (devices, 1))], [problem.gradient(m, everyone)]
        if isinstance(problem, Logistic):  # a quadratic is the same parabola everywhere
            for step in state.steps[:-1]:
                path.append(path[-1] - step * (slopes[-1] + proximal * (path[-1] - m)))
                slopes.append(problem.gradient(path[-1], everyone))
        middle = np.mean(path, axis=0)
        self.curvatures, vectors = np.linalg.eigh(np.nan_to_num(problem.hessians(middle)))
        self.axes = np.ascontiguousarray(vectors.mT)
        self.flat = self.axes.reshape(-1, dimensions)
        slope, offset = np.einsum("kij,nkj->nki", self.axes, [np.mean(slopes, axis=0), m - middle])
        self.slopes = slope + self.curvatures * offset
        rows = np.tile(np.arange(samples)[:, None], (devices, 1, 1))
        single = problem.gradient(middle[:, None], everyone[:, None], rows) @ vectors
        single -= single.mean(axis=1, keepdims=True)
        self.scatter = single.mT @ single / samples  # the covariance of one sample's gradient

        self.problem, self.state, self.stiffness = problem, state, self.curvatures + proximal
        self.gap, self.gradient = problem.gap(m), problem.p @ slopes[0]
        self.hessian = np.tensordot(problem.p, problem.hessians(m), 1)

    def expected_gap(self, m: Floats, S: Floats) -> float:
        """Where m has left the parabola's range, F(m) comes from the problem itself."""
        shift = m - self.state.m
        gap = self.gap + (self.gradient + self.hessian @ shift / 2) @ shift
        if gap < 0 or self.stride(shift) > FAR:
            gap = self.problem.gap(m)
        return float(gap + np.maximum(np.vdot(self.hessian, S), 0) / 2)

    def stride(self, shift: Floats) -> float:
        """How far a shift in w moves the margin of a typical sample. It is 0 on a quadratic."""
        if not isinstance(self.problem, Logistic):
            return 0.0
        return float(self.problem.p @ ((self.problem.points @ shift) ** 2).mean(axis=1)) ** 0.5

    def local_steps(self, state: _State) -> tuple[Floats, Floats, Floats]:
        """b_k, the diagonal of J_k, and how far a unit gradient at each step moves v_k."""
        effects = np.empty((len(state.steps), *self.curvatures.shape))
        kept = np.ones(self.curvatures.shape)
        for effect, step in zip(effects[::-1], state.steps[::-1], strict=True):
            np.multiply(step, kept, out=effect)
            kept -= effect * self.stiffness
        reach = effects.sum(axis=0)
        J = reach * self.curvatures
        shift = (self.flat @ (state.m - self.state.m)).reshape(J.shape)
        return -reach * self.slopes - J * shift, J, effects

    def sums(self, weights: Floats, b: Floats, J: Floats) -> tuple[Floats, Floats]:
        """sum weights_k b_k and sum weights_k J_k, in the coordinates of w."""
        weights = weights[:, None]
        return (weights * b).ravel() @ self.flat, (weights * J).ravel() * self.flat.T @ self.flat

    def noise(self, state: _State, c: Moments, batch_size: int | None) -> Floats:
        """What a round adds to A S A'."""
        b, J, effects = self.local_steps(state)
        scaled = J[..., None] * self.axes
        own = c.own[:, None, None] * (b[:, :, None] * b[:, None] + scaled @ state.S @ scaled.mT)
        if batch_size is not None:
            batches = self.scatter * (effects.transpose(1, 2, 0) @ effects.transpose(1, 0, 2))
            own += (c.square / batch_size)[:, None, None] * batches
        b, J = self.sums(c.shared, b, J)
        shared = np.outer(b, b) + J @ state.S @ J.T
        return self.flat.T @ (own @ self.axes).reshape(self.flat.shape) - shared

    def margin_noise(self, problem: Logistic, batch_size: int | None) -> float:
        """Roughly, the standard deviation of v_k . x over trials, for a typical sample x."""
        x = problem.points
        variance = ((x @ self.state.S) * x).sum(axis=2).mean(axis=1)
        if batch_size is not None:
            effects = self.local_steps(self.state)[2]
            wander = self.scatter.diagonal(axis1=1, axis2=2) * (effects**2).sum(axis=0) / batch_size
            variance += (wander * ((x @ self.axes.mT) ** 2).mean(axis=1)).sum(axis=1)
        return abs(problem.p @ variance) ** 0.5


class Forecast(NamedTuple):
    """For w = 0 and after each round: E F(w) - F*, and how far the parabolas are stretched.

    `gaps` is infinite from an overflow on. `stretch` is the change in a typical margin w . x, from
    noise or from the round's own move, whichever is larger. It is 0 on a quadratic problem.
    """

    gaps: Floats
    stretch: Floats


def forecast(
    problem: Quadratic | Logistic,
    coefficients: Moments,
    step_sizes: Sequence[Floats],
    batch_size: int | None = None,
    proximal: float = 0,
) -> Forecast:
    """`step_sizes` holds each round's E step sizes. `batch_size` None means exact gradients."""
    optimum, identity = problem.optimum, np.eye(len(problem.optimum))
    m, S = np.zeros(len(optimum)), np.zeros_like(identity)
    gaps, stretch = np.full(len(step_sizes) + 1, np.inf), np.zeros(len(step_sizes) + 1)
    gaps[0] = problem.gap(m)
    fit = renewed = None
    for index, steps in enumerate(step_sizes):
        state = _State(m, S, steps)
        if fit is None or (
            isinstance(problem, Logistic) and state.change(fit.state, optimum) > _REFIT
        ):
            fit = _Parabolas(problem, state, proximal)
            if isinstance(problem, Logistic):
                stretch[index + 1 :] = fit.margin_noise(problem, batch_size)
        if renewed is None or index % _RENEW_EVERY == 0 or state.change(renewed, optimum) > _RENEW:
            renewed, noise = state, fit.noise(state, coefficients, batch_size)
        move, pull = fit.sums(coefficients.mean, *fit.local_steps(state)[:2])
        A, scale = identity - pull, steps[0] / (renewed.steps[0] or 1)
        m, S = m + move, A @ S @ A.T + scale**2 * noise
        if not np.isfinite(gap := fit.expected_gap(m, S)):
            break
        gaps[index + 1], stretch[index + 1] = gap, max(stretch[index + 1], fit.stride(move))
    return Forecast(np.maximum(gaps, 0), stretch)

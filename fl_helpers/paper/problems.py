"""Convex problems for checking the convergence bound.

The problems are our own: the paper experiments only with neural networks, which the bound does not
cover. They meet its Assumptions 1 to 3 everywhere, and Assumption 4 near the best model. That model
and the constants can be calculated. Make one with `quadratic_problem` or `logistic_problem`.
A model w has the shape (dimensions,), and may have leading axes.
"""

from abc import ABC, abstractmethod
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Self

import numpy as np
from numpy.typing import ArrayLike
from scipy.optimize import minimize
from scipy.special import expit

from fl_helpers import checks
from fl_helpers.checks import Floats, Ints
from fl_helpers.paper.bound import Constants
from fl_helpers.randomness import stream


@dataclass(frozen=True, eq=False, repr=False)
class ConvexProblem(ABC):
    """A problem whose optimum can be calculated. Training starts from the model 0.

    The global loss is F = sum p_k F_k, where device k's loss F_k is a mean over its samples.

    p: each device's data share.
    points: the samples, of shape (devices, samples, dimensions).
    """

    p: Floats
    points: Floats

    def __post_init__(self) -> None:
        object.__setattr__(self, "p", checks.weights(self.p).copy())
        points = np.array(self.points, dtype=float)
        if points.ndim != 3 or len(points) != len(self.p) or not np.isfinite(points).all():
            raise ValueError("points must be finite, of shape (devices, samples, dimensions)")
        object.__setattr__(self, "points", points)

    @abstractmethod
    def local_losses(self, w: Floats) -> Floats:
        """F_k(w) for every k, along a new last axis."""

    @abstractmethod
    def gradient(self, w: Floats, devices: Ints, rows: Ints | None = None) -> Floats:
        """Each listed device's gradient at its own w, over its `rows`, or over all its samples."""

    @property
    @abstractmethod
    def curvature(self) -> tuple[float, float]:
        """The least and the greatest curvature of any device's loss: mu and L."""

    @property
    @abstractmethod
    def sample_variance(self) -> Floats:
        """For each device, a limit on the variance of one sample's gradient, valid at every w."""

    @abstractmethod
    def gradient_bound(self, radius: float) -> float:
        """The limit G on gradients, for any batch size, within `radius` of the optimum."""

    @abstractmethod
    def minimiser(self, weights: Floats) -> Floats:
        """The w that minimises sum weights_k F_k."""

    def _batch(self, devices: Ints, rows: Ints) -> Floats:
        """points[devices, rows], by `take`, which is several times as fast."""
        _, samples, dimensions = self.points.shape
        return self.points.reshape(-1, dimensions).take(devices[..., None] * samples + rows, axis=0)

    @cached_property
    def optimum(self) -> Floats:
        return self.minimiser(self.p)

    def loss(self, w: Floats) -> Floats:
        return (self.local_losses(w) * self.p).sum(axis=-1)

    def gap(self, w: Floats) -> Floats:
        """The optimality gap: the global loss at w minus its lowest value."""
        return self.loss(w) - self.loss(self.optimum)

    @cached_property
    def local_optima(self) -> Floats:
        """The minimiser of each F_k, one to a row."""
        devices = np.arange(len(self.p))
        return np.array([self.minimiser((devices == k).astype(float)) for k in devices])

    @property
    def local_minima(self) -> Floats:
        """The lowest value of each device's loss, F_k*."""
        return np.array([self.local_losses(w)[k] for k, w in enumerate(self.local_optima)])

    @property
    def heterogeneity(self) -> float:
        """How much the devices' data differ: Gamma = F* - sum p_k F_k*."""
        return max(float(self.loss(self.optimum) - self.p @ self.local_minima), 0.0)

    @property
    def natural_radius(self) -> float:
        """The smallest ball around the optimum that holds the start and every local optimum."""
        farthest = np.linalg.norm(self.local_optima - self.optimum, axis=1).max()
        return float(max(farthest, np.linalg.norm(self.optimum)))

    def reweighted(self, p: ArrayLike) -> Self:
        """The same devices under other weights, such as those of the distorted loss."""
        return replace(self, p=np.asarray(p))

    def constants(self, radius: float) -> Constants:
        """The constants of the convergence bound, for models within `radius` of the optimum.

        No G holds everywhere for a strongly convex function. In the results of `fl_helpers.run`,
        the column `radius` tells whether the models stayed inside.
        """
        return Constants(
            *self.curvature,
            gradient_noise=float(self.p**2 @ self.sample_variance),
            G=self.gradient_bound(checks.number("radius", radius, least=0)),
            heterogeneity=self.heterogeneity,
            start_distance=float(np.linalg.norm(self.optimum)),
        )

    def __repr__(self) -> str:
        return "{}({} devices, {} samples each, {} dimensions)".format(
            type(self).__name__, *self.points.shape
        )


@dataclass(frozen=True, eq=False, repr=False)
class Quadratic(ConvexProblem):
    """F_k(w) = mean over x of sum_j a_kj (w_j - x_j)^2 / 2, with a = `scales`."""

    scales: Floats

    def __post_init__(self) -> None:
        super().__post_init__()
        scales = checks.nonnegative("scales", self.scales)
        checks.number("scales", scales.min(), above=0)
        object.__setattr__(self, "scales", np.broadcast_to(scales, self.centres.shape).copy())

    @cached_property
    def centres(self) -> Floats:
        return self.points.mean(axis=1)

    @cached_property
    def _spread(self) -> Floats:
        return self.points.var(axis=1)

    def local_losses(self, w: Floats) -> Floats:
        squares = (w[..., None, :] - self.centres) ** 2 + self._spread
        return (self.scales * squares).sum(axis=-1) / 2

    def gradient(self, w: Floats, devices: Ints, rows: Ints | None = None) -> Floats:
        if rows is None:
            target = self.centres.take(devices, axis=0)
        else:
            target = np.einsum("...sd->...d", self._batch(devices, rows)) / rows.shape[-1]
        return self.scales.take(devices, axis=0) * (w - target)

    def hessians(self, w: Floats) -> Floats:
        """Each F_k's matrix of second derivatives, at w or at row k of w."""
        return self.scales[:, :, None] * np.eye(w.shape[-1])

    @cached_property
    def curvature(self) -> tuple[float, float]:
        return float(self.scales.min()), float(self.scales.max())

    @property
    def sample_variance(self) -> Floats:
        return (self.scales**2 * self._spread).sum(axis=1)

    def gradient_bound(self, radius: float) -> float:
        at_optimum = np.linalg.norm(self.scales * (self.optimum - self.centres), axis=1)
        largest = at_optimum + self.scales.max(axis=1) * radius
        return float(np.sqrt(largest**2 + self.sample_variance).max())

    def minimiser(self, weights: Floats) -> Floats:
        return weights @ (self.scales * self.centres) / (weights @ self.scales)


@dataclass(frozen=True, eq=False, repr=False)
class Logistic(ConvexProblem):
    """F_k(w) = mean over x of log(1 + exp(-w . x)) + penalty |w|^2 / 2.

    Each point x is a feature vector times its label, -1 or 1.
    """

    penalty: float

    def __post_init__(self) -> None:
        super().__post_init__()
        checks.number("penalty", self.penalty, above=0)

    def local_losses(self, w: Floats) -> Floats:
        margins = np.einsum("...d,ksd->...ks", w, self.points)
        penalty = self.penalty / 2 * (w**2).sum(axis=-1, keepdims=True)
        return np.logaddexp(0, -margins).mean(axis=-1) + penalty

    def gradient(self, w: Floats, devices: Ints, rows: Ints | None = None) -> Floats:
        x = self.points[devices] if rows is None else self._batch(devices, rows)
        slopes = expit(-np.einsum("...d,...sd->...s", w, x))
        return self.penalty * w - np.einsum("...s,...sd->...d", slopes, x) / x.shape[-2]

    def hessians(self, w: Floats) -> Floats:
        """Each F_k's matrix of second derivatives, at w or at row k of w."""
        x = self.points
        slopes = expit(x @ w[..., None])
        return (slopes * (1 - slopes) * x).mT @ x / x.shape[1] + self.penalty * np.eye(x.shape[2])

    @cached_property
    def curvature(self) -> tuple[float, float]:
        largest = np.linalg.norm(self.points, 2, axis=(1, 2)).max() ** 2 / self.points.shape[1]
        return self.penalty, self.penalty + float(largest) / 4

    @property
    def sample_variance(self) -> Floats:
        return (self.points**2).sum(axis=2).mean(axis=1)  # the logistic slope is at most 1

    def gradient_bound(self, radius: float) -> float:
        farthest = np.linalg.norm(self.optimum) + radius
        return float(self.sample_variance.max() ** 0.5 + self.penalty * farthest)

    def minimiser(self, weights: Floats) -> Floats:
        devices = np.flatnonzero(weights)
        part = Logistic(weights[devices] / weights.sum(), self.points[devices], self.penalty)
        result = minimize(
            part.loss,
            np.zeros(self.points.shape[2]),
            jac=lambda w: part.p @ part.gradient(w, np.arange(len(devices))),
            method="L-BFGS-B",
            options={"ftol": 0, "gtol": 1e-10},
        )
        if abs(result.jac).max() > 1e-6:
            raise RuntimeError(f"the logistic problem's optimum was not found: {result.message}")
        return result.x


def quadratic_problem(
    p: ArrayLike,
    dimensions: int = 10,
    *,
    condition: float = 1,
    noise: float = 0,
    samples: int = 20,
    seed: int = 0,
) -> Quadratic:
    """A convex problem in which each device's loss is a bowl around a standard normal centre.

    With the defaults, the loss is half the squared distance to the centre, and gradients are exact.

    p: each device's data share.
    dimensions: the number of parameters in the model.
    condition: the curvatures are drawn uniformly between 1 and this.
    noise: the standard deviation of a device's samples around its centre.
    samples: the number of samples on each device, if `noise` is above 0.
    seed: fixes the draws.
    """
    p, rng = checks.weights(p), stream(seed, 0, "quadratic")
    shape = (len(p), checks.whole("dimensions", dimensions))
    centres = rng.standard_normal(shape)
    scales = rng.uniform(1, checks.number("condition", condition, least=1), shape)
    count = checks.whole("samples", samples) if checks.number("noise", noise, least=0) else 1
    scatter = noise * rng.standard_normal((shape[0], count, shape[1]))
    return Quadratic(p, centres[:, None] + scatter - scatter.mean(axis=1, keepdims=True), scales)


def logistic_problem(
    p: ArrayLike, dimensions: int = 5, *, penalty: float = 0.2, samples: int = 20, seed: int = 0
) -> Logistic:
    """Logistic regression, in which each device labels normal features by its own hyperplane.

    p: each device's data share.
    dimensions: the number of features, and of parameters in the model.
    penalty: the loss includes this times half the model's squared length.
    samples: the number of samples on each device.
    seed: fixes the draws.
    """
    p, rng = checks.weights(p), stream(seed, 0, "logistic")
    shape = (len(p), checks.whole("samples", samples), checks.whole("dimensions", dimensions))
    x = rng.standard_normal(shape)
    planes = rng.standard_normal(dimensions) + rng.standard_normal((len(p), 1, dimensions))
    return Logistic(p, x * np.sign((x * planes).sum(axis=2, keepdims=True)), penalty)

"""CVaR and chance constraints on a loss ξ @ x, from the mean and covariance of ξ.

Both are mean·x + factor × √(x' covariance x), which is a second-order cone. Here the quantity is a
loss, so the tail is the upper one; for a gain, pass −x. Given a matrix for x, each row is a loss.
"""

import math
from abc import ABC, abstractmethod
from dataclasses import dataclass
from typing import Any

import cvxpy as cp
import numpy as np
from numpy.typing import ArrayLike
from scipy import stats

from robustsc._bases import Described
from robustsc._checks import confidence_level
from robustsc._matching import labels_of
from robustsc.sets import Ellipsoid
from robustsc.solvers.cvxpy_bridge.expressions import CounterpartAtom, as_expression, is_number

__all__ = ["AnyDistribution", "Moments", "Normal"]


@dataclass(frozen=True, repr=False, eq=False)
class Moments(Described, ABC):
    """A random vector. `covariance` is a matrix, or the variances of uncorrelated entries."""

    mean: ArrayLike
    covariance: ArrayLike

    def __post_init__(self) -> None:
        self._match(mean=("column",), covariance=("column", "column"))
        self._freeze(mean=-math.inf, covariance=-math.inf)
        size, given = np.size(self.mean), np.atleast_1d(self.covariance)
        if np.ndim(self.mean) > 1 or given.shape not in ((size,), (size, size)):
            raise ValueError(
                f"a mean of shape {np.shape(self.mean)} does not fit a covariance of shape "
                f"{given.shape}"
            )
        square, tolerance = np.diag(given) if given.ndim == 1 else given, 1e-9 * np.abs(given).max()
        values, vectors = np.linalg.eigh(square)
        if np.abs(square - square.T).max() > tolerance or values.min() < -tolerance:
            raise ValueError("the covariance must be symmetric and positive semidefinite")
        object.__setattr__(self, "_root", vectors * np.sqrt(values.clip(min=0)))

    @staticmethod
    @abstractmethod
    def var_factor(confidence: float) -> float:
        """How many standard deviations the VaR lies above the mean."""

    @staticmethod
    @abstractmethod
    def cvar_factor(confidence: float) -> float:
        """How many standard deviations the CVaR lies above the mean."""

    def var(self, x: Any, confidence: float) -> cp.Expression:
        """The level that the loss stays within with probability `confidence`."""
        return self._above_mean(x, self.var_factor(confidence), "var")

    def cvar(self, x: Any, confidence: float) -> cp.Expression:
        """The mean of the worst 1 − `confidence` share of losses; it is convex."""
        return self._above_mean(x, self.cvar_factor(confidence), "cvar")

    def chance(self, x: Any, limit: Any, confidence: float) -> cp.Constraint:
        """The constraint P(ξ @ x ≤ limit) ≥ confidence."""
        return self.var(x, confidence) <= limit

    def _above_mean(self, x: Any, factor: float, measure: str) -> cp.Expression:
        """The mean of the loss ξ @ x plus `factor` standard deviations, named `measure`."""
        x = as_expression(labels_of(self).of_axes("column").matched("x", x, "column"))
        ellipsoid = Ellipsoid(self.mean, abs(factor) * vars(self)["_root"])
        if factor < 0 and not is_number(x):
            raise ValueError(
                "below a confidence of 0.5, a normal VaR or chance constraint is not convex"
            )
        level = ellipsoid.maximum(x) if factor >= 0 else ellipsoid.minimum(x)
        if isinstance(level, CounterpartAtom):
            level.title = f"{self!r}.{measure}"
        return level


class Normal(Moments):
    """ξ is normal. With z = Φ⁻¹(confidence), the factors are z and φ(z) / (1 − confidence).

    z is the factor of the VaR. That of the CVaR is from Rockafellar and Uryasev (2000); equation
    (51) of Ghomi-Avili et al. misprints it.
    """

    @staticmethod
    def var_factor(confidence: float) -> float:
        if confidence_level(confidence) == 0:
            raise ValueError("confidence must be above 0")
        return float(stats.norm.ppf(confidence))

    @staticmethod
    def cvar_factor(confidence: float) -> float:
        return float(
            stats.norm.pdf(stats.norm.ppf(confidence_level(confidence))) / (1 - confidence)
        )


class AnyDistribution(Moments):
    """The worst distribution of ξ with the given mean and covariance.

    VaR and CVaR both lie √(confidence / (1 − confidence)) standard deviations above the mean. That
    is Cantelli's inequality, which a distribution on two points attains.
    """

    @staticmethod
    def var_factor(confidence: float) -> float:
        return math.sqrt(confidence_level(confidence) / (1 - confidence))

    cvar_factor = var_factor

"""Ambiguity sets of distributions of a parameter, for `robustsc.robust`."""

import math
from dataclasses import dataclass

import numpy as np
from numpy.typing import ArrayLike

from robustsc._checks import distribution, number
from robustsc._describe import Described
from robustsc.sets import UncertaintySet


@dataclass(frozen=True, repr=False, eq=False)
class WassersteinBall(Described):
    """The distributions on `support` within a mean distance of `radius` from the samples.

    The greatest expectation of f is the least λ radius + Σ_i p_i max_ξ (f(ξ) − λ ‖ξ − ξ_i‖) over
    λ ≥ 0 (Mohajerin Esfahani and Kuhn, 2018). Unlike `Wasserstein`, it reaches outcomes that are
    no sample.

    Parameters
    ----------
    samples
        One a row.
    support
        A set from `robustsc.sets` that holds them all. By default there is no limit.
    norm
        1, 2 or `numpy.inf`.
    probabilities
        Of the samples; by default equal.
    """

    samples: ArrayLike
    radius: float
    support: UncertaintySet | None = None
    norm: float = 1
    probabilities: ArrayLike | None = None

    def __post_init__(self) -> None:
        self._freeze(samples=-math.inf, probabilities=0)
        number("radius", self.radius, least=0)
        _check_support(self.support)
        if not np.ndim(self.samples) or not np.size(self.samples):
            raise ValueError("samples must have a row for each sample, and at least one")
        distribution("probabilities", self.probabilities, np.shape(self.samples)[0])
        if self.norm not in (1, 2, math.inf, "inf"):
            raise ValueError(f"norm must be 1, 2 or numpy.inf, not {self.norm!r}")
        object.__setattr__(self, "norm", float(self.norm))


@dataclass(frozen=True, repr=False, eq=False)
class Moments(Described):
    """The distributions on `support` with this mean, and at most this spread about it.

    Each limit on the spread is a limit on the mean of a lifted variable, u ≥ |ξ_i − mean_i| or
    u ≥ (ξ_i − mean_i)² (Wiesemann, Kuhn and Sim, 2014). Any of them may be given together.

    Parameters
    ----------
    mad, variance
        The most that the mean absolute deviation and the variance can be: one number, or one for
        each entry.
    covariance
        A matrix that the covariance cannot exceed in any direction.
    support
        A set from `robustsc.sets` that holds the mean. By default there is no limit.
    along
        A matrix. `mad` and `variance` are then those of each of its rows times ξ, such as a total.
    """

    mean: ArrayLike
    mad: ArrayLike | None = None
    variance: ArrayLike | None = None
    covariance: ArrayLike | None = None
    support: UncertaintySet | None = None
    along: ArrayLike | None = None

    def __post_init__(self) -> None:
        self._freeze(mean=-math.inf, mad=0, variance=0, covariance=-math.inf, along=-math.inf)
        _check_support(self.support)
        if self.along is not None and (self.mad is None and self.variance is None):
            raise ValueError("along needs a mad or a variance")
        if self.covariance is not None:
            square = np.atleast_2d(self.covariance)
            slop = 1e-9 * np.abs(square).max()
            is_symmetric = (
                square.shape == square.T.shape and np.abs(square - square.T).max() <= slop
            )
            if square.ndim > 2 or not is_symmetric or np.linalg.eigvalsh(square).min() < -slop:
                raise ValueError("the covariance must be a symmetric, positive semidefinite matrix")


def _check_support(support: UncertaintySet | None) -> None:
    if not isinstance(support, UncertaintySet | None):
        raise TypeError(f"support must be a set from robustsc.sets, not {support!r}")

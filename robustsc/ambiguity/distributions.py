"""Ambiguity sets of distributions of a parameter, for `robustsc.robust` and for networks."""

import math
from dataclasses import dataclass
from typing import TypeAlias

import numpy as np
from numpy.typing import ArrayLike

from robustsc._bases import Described
from robustsc._checks import distribution, number
from robustsc._matching import ENTRIES, labels_of
from robustsc.sets import UncertaintySet


@dataclass(frozen=True, repr=False, eq=False)
class WassersteinBall(Described):
    """The distributions on `support` within a mean distance of `radius` from the samples.

    The greatest expectation of f is the least λ radius + Σ_i p_i max_ξ (f(ξ) − λ ‖ξ − ξ_i‖) over
    λ ≥ 0 (Mohajerin Esfahani and Kuhn, 2018). Unlike `Wasserstein`, it also allows outcomes that
    are not among the samples.

    Parameters
    ----------
    samples
        The observed outcomes, one a row. A network fills them in from its table `samples`.
    radius
        The greatest mean distance, in the samples' own unit. It must be given.
    support
        A set from `robustsc.sets` that holds all the samples. By default, the parameter's sign and
        bounds.
    norm
        The norm of the distance: 1, 2 or `numpy.inf`.
    probabilities
        The probabilities of the samples; by default equal.
    """

    samples: ArrayLike | None = None
    radius: float = None  # type: ignore[assignment]
    support: UncertaintySet | None = None
    norm: float = 1
    probabilities: ArrayLike | None = None

    def __post_init__(self) -> None:
        if self.radius is None:
            raise TypeError("WassersteinBall needs a radius, as in WassersteinBall(radius=5)")
        self._match(samples=("sample", "column"), probabilities=("sample",))
        self._freeze(samples=-math.inf, probabilities=0)
        number("radius", self.radius, least=0)
        _check_support(self)
        if self.samples is not None:
            if not np.ndim(self.samples) or not np.size(self.samples):
                raise ValueError("samples must have a row for each sample, and at least one")
            distribution("probabilities", self.probabilities, np.shape(self.samples)[0])
        if self.norm not in (1, 2, math.inf, "inf"):
            raise ValueError(f"norm must be 1, 2 or numpy.inf, not {self.norm!r}")
        object.__setattr__(self, "norm", float(self.norm))

    def require_data(self) -> None:
        """Raise a ValueError if the samples are missing, as before a network fills them in."""
        if self.samples is None:
            raise ValueError(f"{self} needs samples; only a network fills them in")


@dataclass(frozen=True, repr=False, eq=False)
class Moments(Described):
    """The distributions on `support` with this mean, and at most this spread about it.

    Each limit on the spread is a limit on the mean of a lifted variable, u ≥ |ξ_i − mean_i| or
    u ≥ (ξ_i − mean_i)² (Wiesemann, Kuhn and Sim, 2014). Any of them may be given together.

    Parameters
    ----------
    mean
        The mean of each entry of the parameter ξ. A network fills it in from its table `samples`.
    mad, variance
        The most that the mean absolute deviation and the variance can be: one number, or one for
        each entry. In a network, `"samples"` estimates the value from the table `samples`, which is
        the default for `mad`.
    covariance
        A matrix that the covariance cannot exceed in any direction.
    support
        A set from `robustsc.sets` that holds the mean. By default, the parameter's sign and
        bounds.
    along
        A matrix. `mad` and `variance` are then those of each of its rows times ξ, such as a total.
    """

    mean: ArrayLike | None = None
    mad: ArrayLike | None = None
    variance: ArrayLike | None = None
    covariance: ArrayLike | None = None
    support: UncertaintySet | None = None
    along: ArrayLike | None = None

    def __post_init__(self) -> None:
        spreads = ENTRIES if self.along is None else ("form",)
        self._match(mean=ENTRIES, covariance=("column", "column"), along=("form", "column"))
        self._match(mad=spreads, variance=spreads)
        self._freeze(mean=-math.inf, covariance=-math.inf, along=-math.inf)
        self._freeze(
            **{name: 0 for name in ("mad", "variance") if not self._is_left_to_network(name)}
        )
        _check_support(self)
        if self.along is not None and (self.mad is None and self.variance is None):
            raise ValueError("along needs a mad or a variance")
        if self.covariance is not None:
            square = np.atleast_2d(self.covariance)
            tolerance = 1e-9 * np.abs(square).max()
            is_symmetric = (
                square.shape == square.T.shape and np.abs(square - square.T).max() <= tolerance
            )
            if square.ndim > 2 or not is_symmetric or np.linalg.eigvalsh(square).min() < -tolerance:
                raise ValueError("the covariance must be a symmetric, positive semidefinite matrix")

    def require_data(self) -> None:
        """Raise a ValueError if a moment is missing, as before a network fills it in."""
        if (
            self.mean is None
            or self._is_left_to_network("mad")
            or self._is_left_to_network("variance")
        ):
            raise ValueError(f"{self} needs its moments as numbers; only a network fills them in")

    def _is_left_to_network(self, name: str) -> bool:
        """Whether the field `name` is "samples", which asks a network to estimate it."""
        return isinstance(value := getattr(self, name), str) and value == "samples"


DemandSet: TypeAlias = WassersteinBall | Moments


def _check_support(given: DemandSet) -> None:
    """Check that the support is an uncertainty set whose labels agree with those of `given`."""
    if not isinstance(given.support, UncertaintySet | None):
        raise TypeError(f"support must be a set from robustsc.sets, not {given.support!r}")
    labels_of(given).join(labels_of(given.support).of_axes(*ENTRIES))

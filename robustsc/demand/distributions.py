"""Distributions of demand D, each with its exact expected leftover L(q) = E[(q − D)⁺].

L is convex and its slope is the distribution function. Expected sales are q − L(q), and the
expected shortage is E[D] − q + L(q).
"""

from abc import ABC, abstractmethod
from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import numpy as np
from numpy.typing import ArrayLike
from scipy import special

from robustsc._checks import Array, distribution, finite, number
from robustsc._matching import paired

# The probability beyond which an unbounded tail is treated as empty.
TAIL = 1e-12


class Demand(ABC):
    """A distribution with a finite `mean`. The methods take numbers or arrays."""

    mean: float

    @abstractmethod
    def cdf(self, quantity: ArrayLike) -> Array:
        """P(D ≤ quantity)."""

    @abstractmethod
    def quantile(self, probability: ArrayLike) -> Array:
        """The least quantity that covers demand with `probability`."""

    @abstractmethod
    def expected_leftover(self, quantity: ArrayLike) -> Array:
        """E[(quantity − D)⁺]."""

    # The next three methods describe the upper tail. Their defaults subtract nearly equal numbers
    # and lose precision far out, so a subclass should override them with direct formulas if it can.

    def survival(self, quantity: ArrayLike) -> Array:
        """P(D > quantity)."""
        return 1 - self.cdf(quantity)

    def upper_quantile(self, probability: ArrayLike) -> Array:
        """The least quantity that demand exceeds with at most `probability`."""
        return self.quantile(np.subtract(1, probability))

    def expected_shortage(self, quantity: ArrayLike) -> Array:
        """E[(D − quantity)⁺]."""
        shortage = np.subtract(self.mean, quantity) + self.expected_leftover(quantity)
        return np.where(self.survival(quantity) > 0, shortage.clip(min=0), 0)

    def kinks(self) -> Array | None:
        """The quantities at which the expected leftover bends, or None unless piecewise linear."""
        return None


@dataclass(frozen=True)
class Known(Demand):
    """Demand is `mean` for certain."""

    mean: float

    def __post_init__(self) -> None:
        number("mean", self.mean, least=0)

    def cdf(self, quantity: ArrayLike) -> Array:
        return 1.0 * (np.asarray(quantity) >= self.mean)

    def quantile(self, probability: ArrayLike) -> Array:
        return np.zeros(np.shape(probability)) + self.mean

    def expected_leftover(self, quantity: ArrayLike) -> Array:
        return np.maximum(np.subtract(quantity, self.mean), 0.0)

    def expected_shortage(self, quantity: ArrayLike) -> Array:
        return np.maximum(np.subtract(self.mean, quantity), 0.0)

    def kinks(self) -> Array:
        return np.array([self.mean], dtype=float)


@dataclass(frozen=True)
class Uniform(Demand):
    """Uniform demand. Between the limits, L(q) = (q − low)² / (2 (high − low))."""

    low: float
    high: float

    def __post_init__(self) -> None:
        if number("high", self.high) <= number("low", self.low, least=0):
            raise ValueError(f"high ({self.high:g}) must be above low ({self.low:g})")
        object.__setattr__(self, "mean", (self.low + self.high) / 2)

    def cdf(self, quantity: ArrayLike) -> Array:
        return np.clip(np.subtract(quantity, self.low) / (self.high - self.low), 0, 1)

    def quantile(self, probability: ArrayLike) -> Array:
        return self.low + np.multiply(probability, self.high - self.low)

    def expected_leftover(self, quantity: ArrayLike) -> Array:
        inside = self.cdf(quantity) ** 2 * (self.high - self.low) / 2
        return inside + np.maximum(np.subtract(quantity, self.high), 0)

    def expected_shortage(self, quantity: ArrayLike) -> Array:
        return self.expected_leftover(np.subtract(self.low + self.high, quantity))


@dataclass(frozen=True)
class _ByMeanAndSd(Demand):
    """A distribution that is given by a positive mean and a positive standard deviation."""

    mean: float
    sd: float

    def __post_init__(self) -> None:
        for name in ("mean", "sd"):
            if number(name, getattr(self, name), least=0) == 0:
                raise ValueError(f"the {name} of {type(self).__name__} demand must be above 0")


class Normal(_ByMeanAndSd):
    """Normal demand, which is not truncated at zero.

    L(q) = sd (z Φ(z) + φ(z)) with z = (q − mean) / sd.
    """

    def cdf(self, quantity: ArrayLike) -> Array:
        return special.ndtr(np.subtract(quantity, self.mean) / self.sd)

    def quantile(self, probability: ArrayLike) -> Array:
        return self.mean + self.sd * special.ndtri(probability)

    def expected_leftover(self, quantity: ArrayLike) -> Array:
        z = np.subtract(quantity, self.mean) / self.sd
        return self.sd * (z * special.ndtr(z) + np.exp(-(z**2) / 2) / np.sqrt(2 * np.pi))

    def survival(self, quantity: ArrayLike) -> Array:
        return self.cdf(np.subtract(2 * self.mean, quantity))

    def upper_quantile(self, probability: ArrayLike) -> Array:
        return 2 * self.mean - self.quantile(probability)

    def expected_shortage(self, quantity: ArrayLike) -> Array:
        return self.expected_leftover(np.subtract(2 * self.mean, quantity))


@dataclass(frozen=True)
class CensoredNormal(Demand):
    """Demand max(0, N) for a normal N with the mean `center`, so that `mean` exceeds `center`."""

    center: float
    sd: float

    def __post_init__(self) -> None:
        lifted = Normal(self.center, self.sd).expected_leftover(0)
        object.__setattr__(self, "mean", self.center + float(lifted))

    @property
    def _uncensored(self) -> Normal:
        # The constructor of `Normal` is bypassed because it refuses arrays, and `batch.Demands`
        # sets the parameters to arrays in order to evaluate many distributions at once.
        normal = object.__new__(Normal)
        vars(normal).update(mean=self.center, sd=self.sd)
        return normal

    def cdf(self, quantity: ArrayLike) -> Array:
        return self._uncensored.cdf(quantity) * (np.asarray(quantity) >= 0)

    def quantile(self, probability: ArrayLike) -> Array:
        return np.maximum(self._uncensored.quantile(probability), 0)

    def expected_leftover(self, quantity: ArrayLike) -> Array:
        normal = self._uncensored
        return normal.expected_leftover(np.maximum(quantity, 0)) - normal.expected_leftover(0)

    def survival(self, quantity: ArrayLike) -> Array:
        return np.where(np.asarray(quantity) >= 0, self._uncensored.survival(quantity), 1.0)

    def upper_quantile(self, probability: ArrayLike) -> Array:
        return np.maximum(self._uncensored.upper_quantile(probability), 0)

    def expected_shortage(self, quantity: ArrayLike) -> Array:
        return self._uncensored.expected_shortage(np.maximum(quantity, 0)) - np.minimum(quantity, 0)


class Lognormal(_ByMeanAndSd):
    """Lognormal demand. `mean` and `sd` are those of demand itself, not of its logarithm.

    L(q) = q Φ(z) − mean Φ(z − s), where s is the logarithm's sd and z its standard score at q.
    """

    @property
    def _log_sd(self) -> float:
        return np.sqrt(np.log1p((self.sd / self.mean) ** 2))

    def _score(self, quantity: ArrayLike) -> Array:
        with np.errstate(divide="ignore"):
            return np.log(np.maximum(quantity, 0) / self.mean) / self._log_sd + self._log_sd / 2

    def cdf(self, quantity: ArrayLike) -> Array:
        return special.ndtr(self._score(quantity))

    def quantile(self, probability: ArrayLike) -> Array:
        return self.mean * np.exp(self._log_sd * (special.ndtri(probability) - self._log_sd / 2))

    def expected_leftover(self, quantity: ArrayLike) -> Array:
        z = self._score(quantity)
        return special.ndtr(z) * quantity - self.mean * special.ndtr(z - self._log_sd)

    def survival(self, quantity: ArrayLike) -> Array:
        return special.ndtr(-self._score(quantity))

    def upper_quantile(self, probability: ArrayLike) -> Array:
        return self.mean * np.exp(-self._log_sd * (special.ndtri(probability) + self._log_sd / 2))

    def expected_shortage(self, quantity: ArrayLike) -> Array:
        z = self._score(quantity)
        return self.mean * special.ndtr(self._log_sd - z) - special.ndtr(-z) * quantity


class Gamma(_ByMeanAndSd):
    """Gamma demand, with the shape k = (mean / sd)².

    L(q) = q F_k(q) − mean F_(k+1)(q), where F_k is the distribution function of shape k.
    """

    @property
    def _shape(self) -> float:
        return (self.mean / self.sd) ** 2

    def _below(self, shape: float, quantity: ArrayLike) -> Array:
        return special.gammainc(shape, np.maximum(quantity, 0) * self.mean / self.sd**2)

    def cdf(self, quantity: ArrayLike) -> Array:
        return self._below(self._shape, quantity)

    def quantile(self, probability: ArrayLike) -> Array:
        return special.gammaincinv(self._shape, probability) * self.sd**2 / self.mean

    def expected_leftover(self, quantity: ArrayLike) -> Array:
        return self.cdf(quantity) * quantity - self.mean * self._below(self._shape + 1, quantity)

    def _above(self, shape: float, quantity: ArrayLike) -> Array:
        return special.gammaincc(shape, np.maximum(quantity, 0) * self.mean / self.sd**2)

    def survival(self, quantity: ArrayLike) -> Array:
        return self._above(self._shape, quantity)

    def upper_quantile(self, probability: ArrayLike) -> Array:
        return special.gammainccinv(self._shape, probability) * self.sd**2 / self.mean

    def expected_shortage(self, quantity: ArrayLike) -> Array:
        beyond = self.mean * self._above(self._shape + 1, quantity)
        return beyond - self.survival(quantity) * quantity


class Empirical(Demand):
    """Demand is one of `samples`, which are equally likely unless `probabilities` are given."""

    def __init__(self, samples: ArrayLike, probabilities: ArrayLike | None = None) -> None:
        values = finite("samples", samples, least=0).ravel()
        if not len(values):
            raise ValueError("empirical demand needs at least one sample")
        weights = distribution(
            "probabilities", paired("samples", samples, probabilities), len(values)
        )
        order = np.flatnonzero(weights)[np.argsort(values[weights > 0])]
        self._values = values[order]
        self._mass = np.cumsum(np.append(0, weights[order]))
        self._moment = np.cumsum(np.append(0, weights[order] * self._values))
        self._mass[-1] = 1
        self.mean = float(self._moment[-1])

    def __repr__(self) -> str:
        return f"Empirical(<{len(self._values)} samples, mean {self.mean:g}>)"

    def _rank(self, quantity: ArrayLike) -> Array:
        return np.asarray(np.searchsorted(self._values, np.asarray(quantity), side="right"))

    def cdf(self, quantity: ArrayLike) -> Array:
        return self._mass[self._rank(quantity)]

    def quantile(self, probability: ArrayLike) -> Array:
        # The probability is lowered by the rounding error of the cumulative sum. Eight weights of
        # 0.1 add up to just below 0.8, which would put the 0.8-quantile at the ninth sample.
        wanted = np.asarray(probability) * (1 - len(self._mass) * np.finfo(float).eps)
        return self._values[np.searchsorted(self._mass[1:-1], wanted)]

    def expected_leftover(self, quantity: ArrayLike) -> Array:
        rank = self._rank(quantity)
        return self._mass[rank] * quantity - self._moment[rank]

    def kinks(self) -> Array:
        return np.unique(self._values)


class _Continuous(Demand):
    """Demand that follows a continuous scipy.stats distribution.

    The leftover L is the integral of the distribution function. It is computed by Gauss-Legendre
    quadrature between knots that are placed at quantiles.
    """

    _NODES, _WEIGHTS = np.polynomial.legendre.leggauss(12)

    def __init__(self, frozen: Any) -> None:
        self._frozen, self.mean = frozen, float(frozen.mean())
        tail = np.geomspace(TAIL, 0.002, 120)
        knots = frozen.ppf(np.concatenate([[0], tail, np.linspace(0.002, 0.998, 499), 1 - tail]))
        knots = np.append(knots, frozen.ppf(1))
        self._knots = np.unique(knots[np.isfinite(knots)])
        spans = self._knots[:-1], self._knots[1:]
        self._leftovers = np.cumsum(np.append(0, self._integral(self.cdf, *spans)))
        # `rest` is the expected shortage beyond the last knot. Unless the tail is heavy it is only
        # rounding error, and is then set to zero.
        rest = self.mean - self._knots[-1] + self._leftovers[-1]
        rest *= rest > 1e-9 * abs(self._knots[-1])
        self._shortages = np.cumsum(np.append(self._integral(frozen.sf, *spans), rest)[::-1])[::-1]

    def __repr__(self) -> str:
        return f"from_scipy(<mean {self.mean:g}>)"

    def _integral(self, function: Callable[[Array], Array], start: Array, end: Array) -> Array:
        half = (end - start) / 2
        nodes = (start + half)[..., None] + half[..., None] * self._NODES
        return half * (function(nodes) @ self._WEIGHTS)

    def cdf(self, quantity: ArrayLike) -> Array:
        return self._frozen.cdf(quantity)

    def quantile(self, probability: ArrayLike) -> Array:
        return self._frozen.ppf(probability)

    def expected_leftover(self, quantity: ArrayLike) -> Array:
        end = np.maximum(quantity, self._knots[0])
        knot = np.searchsorted(self._knots, end, side="right") - 1
        return self._leftovers[knot] + self._integral(self.cdf, self._knots[knot], end)

    def survival(self, quantity: ArrayLike) -> Array:
        return self._frozen.sf(quantity)

    def upper_quantile(self, probability: ArrayLike) -> Array:
        return self._frozen.isf(probability)

    def expected_shortage(self, quantity: ArrayLike) -> Array:
        start = np.clip(quantity, self._knots[0], self._knots[-1])
        knot = np.searchsorted(self._knots, start)
        inside = self._shortages[knot] + self._integral(self.survival, start, self._knots[knot])
        return inside + np.maximum(start - quantity, 0)


def from_scipy(frozen: Any) -> Demand:
    """Demand that follows a frozen `scipy.stats` distribution, continuous or discrete."""
    if not all(hasattr(frozen, method) for method in ("cdf", "ppf", "mean")):
        raise ValueError(f"{frozen!r} is not a frozen scipy.stats distribution")
    try:
        mean = frozen.mean()
    except TypeError:
        raise ValueError("give the distribution its parameters, as in stats.gamma(2)") from None
    if np.ndim(mean) or not np.isfinite(mean):
        raise ValueError("a demand distribution needs one finite mean")
    if not hasattr(frozen, "pmf"):
        return _Continuous(frozen)
    low, high = frozen.ppf([TAIL, 1 - TAIL])
    family = getattr(frozen, "dist", frozen)
    if hasattr(family, "xk"):
        return Empirical(family.xk + frozen.support()[0] - family.xk[0], family.pk)
    if not high - low < 1e7:
        raise ValueError("the distribution takes over ten million values; use a continuous one")
    values = np.arange(low, high + 1)
    return Empirical(values, frozen.pmf(values))


def as_demand(demand: Any) -> Demand:
    return demand if isinstance(demand, Demand) else from_scipy(demand)

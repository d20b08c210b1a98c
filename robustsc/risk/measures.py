"""The built-in risk measures."""

from abc import abstractmethod
from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import Self

import cvxpy as cp
import numpy as np

from robustsc._checks import Array, confidence_level, distribution, number
from robustsc.ambiguity import Ambiguity
from robustsc.ambiguity.probabilities import fill_from_worst, normalized, optimize
from robustsc.risk.base import Expect, RiskMeasure
from robustsc.solvers.cvxpy_bridge.expressions import Formula


class _BuiltIn(RiskMeasure):
    """A measure whose properties, such as monotonicity, are declared and so need no proof."""

    _is_built_in = True
    is_translation_equivariant = True

    @property
    def is_monotone(self) -> bool:
        return True

    @property
    def decomposes(self) -> bool:
        return self.is_monotone

    def in_units(self, unit: float) -> Self:
        return self

    def slopes(self, profits: Array, nominal: Array, ambiguity: Ambiguity) -> Array:
        return self.assess(profits, nominal, ambiguity)[1]

    def _counted(self, profits: Array, nominal: Array, ambiguity: Ambiguity) -> Array:
        low, span = profits.min(), np.ptp(profits)
        if not span:
            return profits
        kept = cp.Variable(len(profits), bounds=[0, (profits - low) / span])
        formula, constraints = self.in_units(span)._formula(kept, nominal, ambiguity)
        # The small reward for kept profit breaks ties, so that profit is discarded only where that
        # raises the measure.
        optimize(cp.Maximize(formula + 2e-7 * cp.sum(kept)), constraints)
        counted = low + span * kept.value
        return np.where(counted > profits - 1e-7 * span, profits, counted)


@dataclass(frozen=True)
class Expectation(_BuiltIn):
    """The expected profit Σ p_s v_s, for probabilities p and profits v."""

    is_linear = True

    def formula(self, profits: cp.Expression, expectation: Expect) -> cp.Expression | Formula:
        return expectation(profits)

    def assess(self, profits: Array, nominal: Array, ambiguity: Ambiguity) -> tuple[float, Array]:
        p = ambiguity.worst_case(profits, nominal)
        return float(p @ profits), p


@dataclass(frozen=True)
class WorstCase(_BuiltIn):
    """The least profit, min_s v_s, over every scenario listed, whatever its probability."""

    def formula(self, profits: cp.Expression, expectation: Expect) -> cp.Expression | Formula:
        return cp.min(profits)

    def assess(self, profits: Array, nominal: Array, ambiguity: Ambiguity) -> tuple[float, Array]:
        return float(profits.min()), ambiguity.worst_case(profits, nominal)

    def slopes(self, profits: Array, nominal: Array, ambiguity: Ambiguity) -> Array:
        return 1.0 * (np.arange(len(profits)) == profits.argmin())


@dataclass(frozen=True)
class MeanDeviation(_BuiltIn):
    """The mean less `weight` times the mean absolute deviation: (22b) of Qiu and Wang (2016).

    Under ambiguity it is their (23), min_p p·(v − 2 weight (v − m)⁺) with m = min_p p·v. The two
    minima are taken separately, so this is a lower bound on the worst mean-deviation value. The
    measure is monotone up to a weight of 0.5.
    """

    weight: float

    def __post_init__(self) -> None:
        number("weight", self.weight, least=0)

    @property
    def is_monotone(self) -> bool:
        return self.weight <= 0.5

    def formula(self, profits: cp.Expression, expectation: Expect) -> cp.Expression | Formula:
        mean = cp.Variable()
        below_mean = mean <= expectation(profits)
        adjusted = (1 - 2 * self.weight) * profits + 2 * self.weight * cp.minimum(profits, mean)
        return expectation(adjusted), [below_mean]

    def assess(self, profits: Array, nominal: Array, ambiguity: Ambiguity) -> tuple[float, Array]:
        mean = ambiguity.worst_case(profits, nominal) @ profits
        adjusted = profits - 2 * self.weight * np.maximum(profits - mean, 0)
        p = ambiguity.worst_case(adjusted, nominal)
        return float(p @ adjusted), p

    def slopes(self, profits: Array, nominal: Array, ambiguity: Ambiguity) -> Array:
        for_mean, p = (
            ambiguity.worst_case(profits, nominal),
            self.assess(profits, nominal, ambiguity)[1],
        )
        moved = 2 * self.weight * p * (profits > for_mean @ profits)
        return p - moved + moved.sum() * for_mean


@dataclass(frozen=True)
class MeanVariance(_BuiltIn):
    """The mean less `weight` times the variance: (22a) of Qiu and Wang (2016).

    It equals max_m Σ p_s (v_s − weight (v_s − m)²), which is linear in p, so its worst case over
    any ambiguity set is exact. `weight` is per unit of money. The measure is not monotone for any
    positive weight.
    """

    weight: float

    def __post_init__(self) -> None:
        number("weight", self.weight, least=0)

    @property
    def is_monotone(self) -> bool:
        return self.weight == 0

    def in_units(self, unit: float) -> Self:
        return replace(self, weight=self.weight * unit)

    def formula(self, profits: cp.Expression, expectation: Expect) -> cp.Expression | Formula:
        if self.weight:
            profits = profits - cp.square(np.sqrt(self.weight) * (profits - cp.Variable()))
        return expectation(profits)

    def assess(self, profits: Array, nominal: Array, ambiguity: Ambiguity) -> tuple[float, Array]:
        p = ambiguity.worst_case(profits, nominal)
        if not ambiguity.is_point and np.ptp(profits):
            scaled, weight = _standardized(profits), self.weight * np.ptp(profits)
            member, constraints = ambiguity.member(nominal)
            variance = scaled**2 @ member - cp.square(scaled @ member)
            optimize(cp.Minimize(scaled @ member - weight * variance), constraints)
            p = normalized(member.value)
        return float(p @ profits - self.weight * p @ (profits - p @ profits) ** 2), p


class _Tails(_BuiltIn):
    """A mixture of CVaRs, all under one distribution."""

    @property
    @abstractmethod
    def mixture(self) -> list[tuple[float, float]]:
        """The confidence level and the weight of each CVaR in the mixture."""

    def formula(self, profits: cp.Expression, expectation: Expect) -> cp.Expression | Formula:
        def tail(confidence: float) -> cp.Expression:
            if confidence == 0:
                return profits
            threshold = cp.Variable()
            return threshold - cp.pos(threshold - profits) / (1 - confidence)

        utility = sum(weight * tail(confidence) for confidence, weight in self.mixture if weight)
        return expectation(utility)

    def assess(self, profits: Array, nominal: Array, ambiguity: Ambiguity) -> tuple[float, Array]:
        p = self._worst_distribution(profits, nominal, ambiguity)
        return float(self._tail_weights(profits, p) @ profits), p

    def slopes(self, profits: Array, nominal: Array, ambiguity: Ambiguity) -> Array:
        return self._tail_weights(profits, self._worst_distribution(profits, nominal, ambiguity))

    def _tail_weights(self, profits: Array, p: Array) -> Array:
        """The scenario weights whose product with `profits` is the mixture's value under `p`."""
        parts = [
            weight * fill_from_worst(profits, p / (1 - level), 1) for level, weight in self.mixture
        ]
        return np.sum(parts, axis=0)

    def _worst_distribution(self, profits: Array, nominal: Array, ambiguity: Ambiguity) -> Array:
        """The distribution in `ambiguity` under which the mixture of CVaRs is least."""
        if not ambiguity.is_point and np.ptp(profits):
            member, constraints = ambiguity.member(nominal)
            scaled, mixed = _standardized(profits), 0
            for confidence, weight in self.mixture:
                tail = cp.Variable(len(profits), nonneg=True)
                constraints += [cp.sum(tail) == 1, (1 - confidence) * tail <= member]
                mixed += weight * (scaled @ tail)
            optimize(cp.Minimize(mixed), constraints)
            return normalized(member.value)
        return ambiguity.worst_case(profits, nominal)


@dataclass(frozen=True)
class CVaR(_Tails):
    """The mean of the worst 1 − `confidence` share of outcomes.

    It equals max_t t − Σ p_s (t − v_s)⁺ / (1 − confidence) (Rockafellar and Uryasev, 2000).
    """

    confidence: float

    def __post_init__(self) -> None:
        confidence_level(self.confidence)

    @property
    def mixture(self) -> list[tuple[float, float]]:
        return [(self.confidence, 1.0)]


@dataclass(frozen=True)
class MeanCVaR(_Tails):
    """(1 − weight) × the mean + weight × CVaR(confidence)."""

    confidence: float
    weight: float = 0.5

    def __post_init__(self) -> None:
        confidence_level(self.confidence)
        number("weight", self.weight, 0, 1)

    @property
    def mixture(self) -> list[tuple[float, float]]:
        return [(0.0, 1 - self.weight), (self.confidence, self.weight)]


@dataclass(frozen=True)
class Spectral(_Tails):
    """Σ_k weights_k × CVaR(confidences_k). The weights sum to one; confidence 0 is the mean."""

    confidences: Sequence[float]
    weights: Sequence[float]

    def __post_init__(self) -> None:
        confidences = tuple(map(confidence_level, self.confidences))
        weights = distribution("weights", self.weights, len(confidences))
        object.__setattr__(self, "confidences", confidences)
        object.__setattr__(self, "weights", tuple(weights.tolist()))

    @property
    def mixture(self) -> list[tuple[float, float]]:
        return list(zip(self.confidences, self.weights, strict=True))


def _standardized(profits: Array) -> Array:
    """The profits, shifted and scaled to span [0, 1]."""
    return (profits - profits.min()) / np.ptp(profits)

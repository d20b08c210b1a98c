"""Risk measures: one number for the profits of all scenarios. Larger is better.

Under an ambiguity set, a measure takes its least value over the set. For costs, pass their
negatives. All measures here move one for one with a sure gain.
"""

import warnings
from abc import ABC, abstractmethod
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace
from typing import Any, ClassVar, Self

import cvxpy as cp
import numpy as np
from numpy.typing import ArrayLike

from robustsc._checks import Array, confidence_level, distribution, finite, number
from robustsc._renamed import Renamed
from robustsc.ambiguity import (
    Ambiguity,
    as_ambiguity,
    fill_from_worst,
    normalized,
    optimize,
    scenario_vector,
)
from robustsc.solvers.expressions import Counterpart, Formula, is_number

__all__ = [
    "CVaR",
    "Expectation",
    "MeanCVaR",
    "MeanDeviation",
    "MeanVariance",
    "NotMonotoneWarning",
    "RiskMeasure",
    "Spectral",
    "WorstCase",
]


class NotMonotoneWarning(UserWarning):
    """The measure can be raised by throwing profit away."""


class RiskMeasure(Renamed, ABC):
    """A concave function of the scenarios' profits."""

    _former_names: ClassVar[Mapping[str, str]] = {
        "_assess": "assess",
        "_weights": "slopes",
        "_in_units": "in_units",
        "_envelope": "counterpart",
        "_warn_if_not_monotone": "warn_if_not_monotone",
        "_decomposes": "decomposes",
    }

    @property
    def decomposes(self) -> bool:
        """Whether Benders decomposition may take it."""
        return self.is_monotone

    @property
    def is_linear(self) -> bool:
        """Whether it is the plain expectation."""
        return False

    @property
    def is_monotone(self) -> bool:
        """Whether more profit in a scenario never lowers the measure."""
        return True

    def of(
        self,
        profits: Any,
        probabilities: ArrayLike | None = None,
        ambiguity: Ambiguity | None = None,
    ) -> cp.Expression:
        """The measure of `profits`, as a concave expression with an exact `.value`.

        Profits may be affine or concave, and probabilities default to equal ones. A measure that
        is not monotone warns; given concave profits, it measures their `counted` part.
        """
        profits = scenario_vector(profits)
        nominal = distribution("probabilities", probabilities, profits.size)
        ambiguity = as_ambiguity(ambiguity)
        if is_number(profits):
            return cp.Constant(self.evaluate(profits.value, nominal, ambiguity))
        self.warn_if_not_monotone()
        discards = not self.is_monotone and not profits.is_affine()

        def exact(numbers: Array) -> float:
            numbers = self.counted(numbers, nominal, ambiguity) if discards else numbers
            return self.evaluate(numbers, nominal, ambiguity)

        formula = (self.counterpart if discards else self._formula)(profits, nominal, ambiguity)
        return Counterpart(*formula, concave=True, inputs=[profits], exact=exact, label=repr(self))

    def evaluate(
        self,
        profits: ArrayLike,
        probabilities: ArrayLike | None = None,
        ambiguity: Ambiguity | None = None,
    ) -> float:
        """The measure of given numbers."""
        return self.assess(*_numbers(profits, probabilities), as_ambiguity(ambiguity))[0]

    def worst_case(
        self,
        profits: ArrayLike,
        probabilities: ArrayLike | None = None,
        ambiguity: Ambiguity | None = None,
    ) -> Array:
        """The distribution in `ambiguity` under which the measure of given numbers is least."""
        return self.assess(*_numbers(profits, probabilities), as_ambiguity(ambiguity))[1]

    def counted(
        self,
        profits: ArrayLike,
        probabilities: ArrayLike | None = None,
        ambiguity: Ambiguity | None = None,
    ) -> Array:
        """The profits, each at most the given one, that the measure likes best."""
        numbers, nominal = _numbers(profits, probabilities)
        if self.is_monotone or not np.ptp(numbers):
            return numbers
        low, span, ambiguity = numbers.min(), np.ptp(numbers), as_ambiguity(ambiguity)
        kept = cp.Variable(len(numbers), bounds=[0, (numbers - low) / span])
        formula, constraints = self.in_units(span)._formula(kept, nominal, ambiguity)
        # The last term keeps the profit whose loss would gain nothing.
        optimize(cp.Maximize(formula + 2e-7 * cp.sum(kept)), constraints)
        counted = low + span * kept.value
        return np.where(counted > numbers - 1e-7 * span, numbers, counted)

    def counterpart(self, profits: cp.Expression, nominal: Array, ambiguity: Ambiguity) -> Formula:
        """The measure of the counted profits, which is monotone in the attainable ones."""
        if self.is_monotone:
            return self._formula(profits, nominal, ambiguity)
        counted = cp.Variable(len(nominal))
        formula, constraints = self._formula(counted, nominal, ambiguity)
        return formula, [counted <= profits, *constraints]

    def slopes(self, profits: Array, nominal: Array, ambiguity: Ambiguity) -> Array:
        """If monotone: q such that it is q @ v at these profits, and at most that at any."""
        return self.assess(profits, nominal, ambiguity)[1]

    def in_units(self, unit: float) -> Self:
        """The same preferences, for profits that are counted in multiples of `unit`."""
        return self

    def warn_if_not_monotone(self) -> None:
        if not self.is_monotone:
            warnings.warn(
                f"{self} can reward destroying profit in good scenarios, so the profit it counts "
                "may be less than what is attainable. CVaR, and MeanDeviation up to a weight of "
                "0.5, never do.",
                NotMonotoneWarning,
                stacklevel=3,
            )

    def formula(self, profits: cp.Expression, expectation: Any) -> cp.Expression:
        """The measure as a concave expression, which is maximised over its own variables."""
        raise NotImplementedError(f"{type(self).__name__} must define formula")

    def _formula(self, profits: cp.Expression, nominal: Array, ambiguity: Ambiguity) -> Formula:
        constraints: list[cp.Constraint] = []

        def expectation(values: cp.Expression) -> cp.Expression:
            least, own = ambiguity.least_expectation(values, nominal)
            constraints.extend(own)
            return least

        return self.formula(profits, expectation), constraints

    @abstractmethod
    def assess(self, profits: Array, nominal: Array, ambiguity: Ambiguity) -> tuple[float, Array]:
        """The measure of given numbers, and the worst distribution."""


@dataclass(frozen=True)
class Expectation(RiskMeasure):
    """Σ p_s v_s."""

    is_linear = True

    def _formula(self, profits: cp.Expression, nominal: Array, ambiguity: Ambiguity) -> Formula:
        return ambiguity.least_expectation(profits, nominal)

    def assess(self, profits: Array, nominal: Array, ambiguity: Ambiguity) -> tuple[float, Array]:
        p = ambiguity.worst_case(profits, nominal)
        return float(p @ profits), p


@dataclass(frozen=True)
class WorstCase(RiskMeasure):
    """min_s v_s, over every scenario listed, whatever its probability."""

    def _formula(self, profits: cp.Expression, nominal: Array, ambiguity: Ambiguity) -> Formula:
        ambiguity.check_size(len(nominal))
        return cp.min(profits), []

    def assess(self, profits: Array, nominal: Array, ambiguity: Ambiguity) -> tuple[float, Array]:
        return float(profits.min()), ambiguity.worst_case(profits, nominal)

    def slopes(self, profits: Array, nominal: Array, ambiguity: Ambiguity) -> Array:
        return 1.0 * (np.arange(len(profits)) == profits.argmin())


@dataclass(frozen=True)
class MeanDeviation(RiskMeasure):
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

    def _formula(self, profits: cp.Expression, nominal: Array, ambiguity: Ambiguity) -> Formula:
        mean = cp.Variable()
        least_mean, inner = ambiguity.least_expectation(profits, nominal)
        adjusted = (1 - 2 * self.weight) * profits + 2 * self.weight * cp.minimum(profits, mean)
        formula, outer = ambiguity.least_expectation(adjusted, nominal)
        return formula, [mean <= least_mean, *inner, *outer]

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
class MeanVariance(RiskMeasure):
    """The mean less `weight` times the variance: (22a) of Qiu and Wang (2016).

    It equals max_m Σ p_s (v_s − weight (v_s − m)²), which is linear in p, so its worst case over
    any ambiguity set is exact. `weight` is per unit of money. No positive weight is monotone.
    """

    weight: float

    def __post_init__(self) -> None:
        number("weight", self.weight, least=0)

    @property
    def is_monotone(self) -> bool:
        return self.weight == 0

    def in_units(self, unit: float) -> Self:
        return replace(self, weight=self.weight * unit)

    def _formula(self, profits: cp.Expression, nominal: Array, ambiguity: Ambiguity) -> Formula:
        if self.weight:
            profits = profits - cp.square(np.sqrt(self.weight) * (profits - cp.Variable()))
        return ambiguity.least_expectation(profits, nominal)

    def assess(self, profits: Array, nominal: Array, ambiguity: Ambiguity) -> tuple[float, Array]:
        p = ambiguity.worst_case(profits, nominal)
        if not ambiguity.is_point and np.ptp(profits):
            scaled, weight = _standardized(profits), self.weight * np.ptp(profits)
            member, constraints = ambiguity.member(nominal)
            variance = scaled**2 @ member - cp.square(scaled @ member)
            optimize(cp.Minimize(scaled @ member - weight * variance), constraints)
            p = normalized(member.value)
        return float(p @ profits - self.weight * p @ (profits - p @ profits) ** 2), p


class _Tails(RiskMeasure):
    """A mixture of CVaRs, all under one distribution."""

    @property
    @abstractmethod
    def _mixture(self) -> list[tuple[float, float]]:
        """Pairs of confidence and weight."""

    def _formula(self, profits: cp.Expression, nominal: Array, ambiguity: Ambiguity) -> Formula:
        def tail(confidence: float) -> cp.Expression:
            if confidence == 0:
                return profits
            threshold = cp.Variable()
            return threshold - cp.pos(threshold - profits) / (1 - confidence)

        utility = sum(weight * tail(confidence) for confidence, weight in self._mixture if weight)
        return ambiguity.least_expectation(utility, nominal)

    def assess(self, profits: Array, nominal: Array, ambiguity: Ambiguity) -> tuple[float, Array]:
        p = self._worst_distribution(profits, nominal, ambiguity)
        return float(self._in_tails(profits, p) @ profits), p

    def slopes(self, profits: Array, nominal: Array, ambiguity: Ambiguity) -> Array:
        return self._in_tails(profits, self._worst_distribution(profits, nominal, ambiguity))

    def _in_tails(self, profits: Array, p: Array) -> Array:
        parts = [
            weight * fill_from_worst(profits, p / (1 - level), 1) for level, weight in self._mixture
        ]
        return np.sum(parts, axis=0)

    def _worst_distribution(self, profits: Array, nominal: Array, ambiguity: Ambiguity) -> Array:
        if not ambiguity.is_point and np.ptp(profits):
            member, constraints = ambiguity.member(nominal)
            scaled, mixed = _standardized(profits), 0
            for confidence, weight in self._mixture:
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
    def _mixture(self) -> list[tuple[float, float]]:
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
    def _mixture(self) -> list[tuple[float, float]]:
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
    def _mixture(self) -> list[tuple[float, float]]:
        return list(zip(self.confidences, self.weights, strict=True))


def _numbers(profits: ArrayLike, probabilities: ArrayLike | None) -> tuple[Array, Array]:
    numbers = finite("profits", profits).ravel()
    return numbers, distribution("probabilities", probabilities, len(numbers))


def _standardized(profits: Array) -> Array:
    return (profits - profits.min()) / np.ptp(profits)

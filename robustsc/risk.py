"""Risk measures: one number for the profits of all scenarios. Larger is better.

Under an ambiguity set, each expectation in a measure is its least over the set. That gives the
measure's own least value, except for `MeanDeviation`, which has two expectations. For costs, pass
their negatives. The built-in measures move one for one with a sure gain.
"""

import warnings
from abc import ABC, abstractmethod
from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from functools import partial
from typing import Any, Self

import cvxpy as cp
import numpy as np
from numpy.typing import ArrayLike

from robustsc._arrays import typical
from robustsc._checks import Array, confidence_level, distribution, finite, number
from robustsc._formulas import LeastExpectation, Properties, maximum, tangent
from robustsc._matching import paired
from robustsc._renamed import drop_shortcuts
from robustsc.ambiguity import (
    Ambiguity,
    as_ambiguity,
    fill_from_worst,
    normalized,
    optimize,
    scenario_vector,
)
from robustsc.solvers.cvxpy_bridge.expressions import Counterpart, Formula, is_number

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

Expect = Callable[[Any], cp.Expression]


class NotMonotoneWarning(UserWarning):
    """The measure can be raised by throwing profit away."""


class RiskMeasure(ABC):
    """A concave function of the scenarios' profits. A new measure defines `formula` alone.

    The rest follows from it. Override a method only for speed, or set a property as a class
    attribute where it holds but cannot be proven from the formula.
    """

    _is_built_in = False

    def __init_subclass__(cls, **options: Any) -> None:
        super().__init_subclass__(**options)
        properties = "is_monotone", "is_linear", "is_translation_equivariant", "decomposes"
        methods = "assess", "slopes", "in_units", "_counted"
        drop_shortcuts(cls, RiskMeasure, "formula", "_is_built_in", *properties, *methods)

    def __repr__(self) -> str:
        return f"{type(self).__name__}()"

    def formula(self, profits: cp.Expression, expectation: Expect) -> cp.Expression | Formula:
        """The measure as a concave expression, which is maximised over its own variables.

        `profits` are in the user's money. `expectation(v)` is the least E[v] over the ambiguity
        set, for affine or concave v; each call takes its own worst distribution. To constrain its
        own variables, return the expression and a list of constraints.
        """
        raise NotImplementedError(f"{type(self).__name__} must define formula")

    @property
    def is_monotone(self) -> bool:
        """Whether more profit in a scenario is known never to lower the measure."""
        return self._proven.is_monotone()

    @property
    def is_translation_equivariant(self) -> bool:
        """Whether a sure gain is known to add itself to the measure."""
        return self._proven.is_translation_equivariant()

    @property
    def is_linear(self) -> bool:
        """Whether it is the plain expectation."""
        return False

    @property
    def decomposes(self) -> bool:
        """Whether Benders may take it: it is coherent, so the least of some expectations."""
        return self.is_monotone and self._proven.is_translation_equivariant()

    @property
    def _proven(self) -> Properties:
        return Properties(self, self._formula)

    def of(
        self,
        profits: Any,
        probabilities: ArrayLike | None = None,
        ambiguity: Ambiguity | None = None,
    ) -> cp.Expression:
        """The measure of `profits`, as a concave expression with an exact `.value`.

        Profits may be affine or concave, and probabilities default to equal ones. A measure that
        is not monotone warns. Given concave profits, a solver then optimises their `counted` part,
        which proves a bound, while `.value` is the measure of the profits themselves.
        """
        probabilities = paired("profits", profits, probabilities, ambiguity)
        profits = scenario_vector(profits)
        nominal = distribution("probabilities", probabilities, profits.size)
        ambiguity = as_ambiguity(ambiguity)
        if is_number(profits):
            return cp.Constant(self.evaluate(profits.value, nominal, ambiguity))
        self.warn_if_not_monotone()
        state = self._formula if profits.is_affine() else self.counterpart
        return Counterpart(
            *state(profits, nominal, ambiguity),
            concave=True,
            inputs=[profits],
            exact=partial(self.evaluate, probabilities=nominal, ambiguity=ambiguity),
            label=repr(self),
            is_optimistic=not self.is_monotone and not profits.is_affine(),
        )

    def evaluate(
        self,
        profits: ArrayLike,
        probabilities: ArrayLike | None = None,
        ambiguity: Ambiguity | None = None,
    ) -> float:
        """The measure of given numbers."""
        return self.assess(*_numbers(profits, probabilities, ambiguity), as_ambiguity(ambiguity))[0]

    def worst_case(
        self,
        profits: ArrayLike,
        probabilities: ArrayLike | None = None,
        ambiguity: Ambiguity | None = None,
    ) -> Array:
        """The distribution in `ambiguity` under which the measure of given numbers is least."""
        return self.assess(*_numbers(profits, probabilities, ambiguity), as_ambiguity(ambiguity))[1]

    def counted(
        self,
        profits: ArrayLike,
        probabilities: ArrayLike | None = None,
        ambiguity: Ambiguity | None = None,
    ) -> Array:
        """The profits, each at most the given one, that the measure likes best."""
        numbers, nominal = _numbers(profits, probabilities, ambiguity)
        if self.is_monotone:
            return numbers
        return self._counted(numbers, nominal, as_ambiguity(ambiguity))

    def counterpart(self, profits: cp.Expression, nominal: Array, ambiguity: Ambiguity) -> Formula:
        """The measure of the counted profits, which is monotone in the attainable ones."""
        if self.is_monotone and (self._is_built_in or profits.is_affine()):
            return self._formula(profits, nominal, ambiguity)
        counted = cp.Variable(len(nominal))
        formula, constraints = self._formula(counted, nominal, ambiguity)
        return formula, [counted <= profits, *constraints]

    def assess(self, profits: Array, nominal: Array, ambiguity: Ambiguity) -> tuple[float, Array]:
        """The measure of given numbers, and the worst distribution of its last expectation."""
        unit = typical(np.abs(profits)) if self._proven.is_homogeneous() else 1.0
        expectation = LeastExpectation(nominal, ambiguity)
        value = maximum(*expectation.state(self, cp.Constant(profits / unit)))
        return unit * value, expectation.worst_distribution(profits)

    def slopes(self, profits: Array, nominal: Array, ambiguity: Ambiguity) -> Array:
        """If it `decomposes`: q such that it is q @ v at these profits, and at most that at any."""
        unit = typical(np.abs(profits))
        scaled = profits / unit
        value, q = tangent(self.in_units(unit).counterpart, scaled, nominal, ambiguity)
        is_tight = abs(q @ scaled - value) <= 1e-5 * max(float(np.abs(q) @ np.abs(scaled)), 1e-3)
        if not is_tight or abs(q.sum() - 1) > 1e-5 or q.min() < -1e-5:
            raise ValueError(
                f"Benders decomposition needs a coherent risk measure, and {self} is not; use the "
                "extensive form"
            )
        return normalized(q)

    def in_units(self, unit: float) -> "RiskMeasure":
        """The measure v ↦ self(unit × v) / unit, for profits counted in multiples of `unit`."""
        return self if self._proven.is_homogeneous() else _InUnits(self, unit)

    def value_unit(
        self, unit: float, profits: Array, nominal: Array, ambiguity: Ambiguity
    ) -> float:
        """What a `unit` of money is to the measure near `profits`, and at most `unit`.

        A gap near zero is judged against this, as a utility may be far smaller than the money.
        """
        if self.is_translation_equivariant:
            return unit
        try:
            q = tangent(self.in_units(unit).counterpart, profits / unit, nominal, ambiguity)[1]
        except ArithmeticError:
            q = np.zeros(1)
        least = min(1e-9 * unit, 1e-9)
        return min(max(unit * float(q.sum()), least), unit)

    def warn_if_not_monotone(self) -> None:
        """Say that the profit counted may be less than what is attainable, if it may."""
        if not self.is_monotone:
            unproven = " If it is monotone after all, set is_monotone = True in its class."
            warnings.warn(
                f"{self} can reward destroying profit in good scenarios, so the profit it counts "
                "may be less than what is attainable. CVaR, and MeanDeviation up to a weight of "
                "0.5, never do." + ("" if self._is_built_in else unproven),
                NotMonotoneWarning,
                stacklevel=3,
            )

    def _formula(self, profits: cp.Expression, nominal: Array, ambiguity: Ambiguity) -> Formula:
        return LeastExpectation(nominal, ambiguity, self._is_built_in).state(self, profits)

    def _counted(self, profits: Array, nominal: Array, ambiguity: Ambiguity) -> Array:
        unit, kept = typical(np.abs(profits)), cp.Variable(len(profits))
        formula, constraints = self._formula(unit * kept, nominal, ambiguity)
        best = maximum(formula, [kept <= profits / unit, *constraints])
        counted = np.minimum(unit * kept.value, profits)
        gain = best - self.assess(profits, nominal, ambiguity)[0]
        return counted if gain > 1e-7 * abs(best) else profits


class _InUnits(RiskMeasure):
    """A measure that is not homogeneous, for profits in multiples of `unit`."""

    def __init__(self, measure: RiskMeasure, unit: float) -> None:
        self._measure, self._unit = measure, unit

    def __repr__(self) -> str:
        return repr(self._measure)

    @property
    def is_monotone(self) -> bool:
        return self._measure.is_monotone

    @property
    def decomposes(self) -> bool:
        return self._measure.decomposes

    def _formula(self, profits: cp.Expression, nominal: Array, ambiguity: Ambiguity) -> Formula:
        value, rows = self._measure._formula(self._unit * profits, nominal, ambiguity)
        return value / self._unit, rows

    def assess(self, profits: Array, nominal: Array, ambiguity: Ambiguity) -> tuple[float, Array]:
        value, worst = self._measure.assess(self._unit * profits, nominal, ambiguity)
        return value / self._unit, worst

    def slopes(self, profits: Array, nominal: Array, ambiguity: Ambiguity) -> Array:
        return self._measure.slopes(self._unit * profits, nominal, ambiguity)


class _BuiltIn(RiskMeasure):
    """A measure whose properties are known, so that nothing is solved to find them."""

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
        # The last term keeps the profit whose loss would gain nothing.
        optimize(cp.Maximize(formula + 2e-7 * cp.sum(kept)), constraints)
        counted = low + span * kept.value
        return np.where(counted > profits - 1e-7 * span, profits, counted)


@dataclass(frozen=True)
class Expectation(_BuiltIn):
    """Σ p_s v_s."""

    is_linear = True

    def formula(self, profits: cp.Expression, expectation: Expect) -> cp.Expression | Formula:
        return expectation(profits)

    def assess(self, profits: Array, nominal: Array, ambiguity: Ambiguity) -> tuple[float, Array]:
        p = ambiguity.worst_case(profits, nominal)
        return float(p @ profits), p


@dataclass(frozen=True)
class WorstCase(_BuiltIn):
    """min_s v_s, over every scenario listed, whatever its probability."""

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
        """Pairs of confidence and weight."""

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
        return float(self._in_tails(profits, p) @ profits), p

    def slopes(self, profits: Array, nominal: Array, ambiguity: Ambiguity) -> Array:
        return self._in_tails(profits, self._worst_distribution(profits, nominal, ambiguity))

    def _in_tails(self, profits: Array, p: Array) -> Array:
        parts = [
            weight * fill_from_worst(profits, p / (1 - level), 1) for level, weight in self.mixture
        ]
        return np.sum(parts, axis=0)

    def _worst_distribution(self, profits: Array, nominal: Array, ambiguity: Ambiguity) -> Array:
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


def _numbers(
    profits: ArrayLike, probabilities: ArrayLike | None, ambiguity: Ambiguity | None
) -> tuple[Array, Array]:
    probabilities = paired("profits", profits, probabilities, ambiguity)
    numbers = finite("profits", profits).ravel()
    return numbers, distribution("probabilities", probabilities, len(numbers))


def _standardized(profits: Array) -> Array:
    return (profits - profits.min()) / np.ptp(profits)

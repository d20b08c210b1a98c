"""The base of every risk measure, and what follows from a measure's formula alone.

Risk measures: one number for the profits of all scenarios. Larger is better.

Under an ambiguity set, each expectation in a measure is its least over the set. That gives the
measure's own least value, except for `MeanDeviation`, which has two expectations. For costs, pass
their negatives. The built-in measures move one for one with a sure gain.

What follows from a risk measure's formula alone: its value, its slopes and its properties.
"""

import warnings
from collections.abc import Callable, Sized
from functools import partial
from typing import Any

import cvxpy as cp
import numpy as np
from numpy.typing import ArrayLike

from robustsc._arrays import typical
from robustsc._bases import drop_shortcuts
from robustsc._checks import Array, distribution, finite
from robustsc._matching import paired
from robustsc.ambiguity import Ambiguity
from robustsc.ambiguity.probabilities import KNOWN, as_ambiguity, normalized, scenario_vector
from robustsc.solvers import solve
from robustsc.solvers.core.thresholds import PRECISION
from robustsc.solvers.cvxpy_bridge.expressions import (
    CounterpartAtom,
    Formula,
    as_expression,
    is_number,
)
from robustsc.solvers.support_function import ConicForm

Expect = Callable[[Any], cp.Expression]

# (profits, nominal, ambiguity) -> the measure, as a maximum over auxiliary variables.
Statement = Callable[[cp.Expression, Array, Ambiguity], Formula]


class NotMonotoneWarning(UserWarning):
    """The measure can be raised by throwing profit away."""


class Properties:
    """What can be proven of a formula from its structure. False means only "not proven"."""

    def __init__(self, measure: Any, statement: Statement) -> None:
        self._statement, self._size = statement, 0
        # A measure with data for each scenario can be stated only for that many.
        data = getattr(measure, "__dict__", {}).values()
        lengths = [len(each) for each in data if isinstance(each, Sized) and np.iterable(each)]
        for size in filter(None, (8, *lengths, 1)):
            if self._stated(cp.Variable(size)):
                self._size = size
                break

    def _stated(self, profits: cp.Expression) -> Formula | None:
        try:
            return self._statement(profits, np.full(profits.size, 1 / profits.size), KNOWN)
        except (ValueError, IndexError):
            return None

    def is_monotone(self) -> bool:
        """By cvxpy's rules, only a nondecreasing function of concave profits is concave."""
        if not self._size:
            return False
        return self._stated(cp.minimum(cp.Variable(self._size), cp.Variable())) is not None

    def is_homogeneous(self) -> bool:
        """It is if the region under its graph is a cone: one stated without constants."""
        if not self._size or not (stated := self._stated(cp.Variable(self._size))):
            return False
        level = cp.Variable(1)
        try:
            form = ConicForm.of(level, [level <= stated[0], *stated[1]], "the measure")
        except ValueError:
            return False
        return not form.limit.any()

    def is_translation_equivariant(self) -> bool:
        """A homogeneous concave f is superadditive, so f(1) = 1 and f(−1) = −1 are enough."""

        def keeps(gain: float) -> bool:
            stated = self._stated(cp.Constant(np.full(self._size, gain)))
            try:
                return stated is not None and abs(maximum(*stated) - gain) < 1e-7
            except ArithmeticError:
                return False

        return self.is_homogeneous() and keeps(1.0) and keeps(-1.0)


class RiskMeasure:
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
        return CounterpartAtom(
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


def _numbers(
    profits: ArrayLike, probabilities: ArrayLike | None, ambiguity: Ambiguity | None
) -> tuple[Array, Array]:
    probabilities = paired("profits", profits, probabilities, ambiguity)
    numbers = finite("profits", profits).ravel()
    return numbers, distribution("probabilities", probabilities, len(numbers))


class LeastExpectation:
    """The `expectation` that a formula is given. It collects the constraints of its calls."""

    def __init__(self, nominal: Array, ambiguity: Ambiguity, is_trusted: bool = False) -> None:
        ambiguity.check_size(len(nominal))
        self._nominal, self._ambiguity, self._is_trusted = nominal, ambiguity, is_trusted
        self._constraints: list[cp.Constraint] = []
        self._last: Array | cp.Constraint | None = None

    def __call__(self, values: Any) -> cp.Expression:
        values, nominal, ambiguity = as_expression(values), self._nominal, self._ambiguity
        if values.shape != nominal.shape:
            raise ValueError(f"expectation takes one value a scenario, not shape {values.shape}")
        if is_number(values):
            self._last = ambiguity.worst_case(values.value, nominal)
            return cp.Constant(self._last @ values.value)
        if self._is_trusted or ambiguity.is_point:
            least, constraints = ambiguity.least_expectation(values, nominal)
            self._constraints += constraints
            return least
        floor = cp.Variable(len(nominal))
        self._last = floor <= values
        least, constraints = ambiguity.least_expectation(floor, nominal)
        self._constraints += [self._last, *constraints]
        # A dual is right only where it is pushed up. As a concave term, cvxpy's rules see to that.
        return cp.minimum(least, least) if least.is_affine() else least

    def state(self, measure: Any, profits: cp.Expression) -> Formula:
        """The measure's formula, with its own constraints and those of its expectations."""
        stated = measure.formula(profits, self)
        value, own = stated if isinstance(stated, tuple) else (stated, [])
        if not isinstance(value, cp.Expression) or value.size != 1:
            raise TypeError(f"the formula of {measure} must return one scalar cvxpy expression")
        value, constraints = cp.sum(value) if value.ndim else value, [*own, *self._constraints]
        if not self._is_trusted:
            problem = cp.Problem(cp.Maximize(value), constraints)
            given = {v.id for v in profits.variables()}
            added = [v for v in problem.variables() if v.id not in given]
            if any(v.attributes["boolean"] or v.attributes["integer"] for v in added):
                raise ValueError(f"the formula of {measure} may not add integer variables")
            if not problem.is_dcp():
                raise ValueError(
                    f"the formula of {measure} is not concave by the rules of cvxpy. Under "
                    "ambiguity, expectation(...) is concave itself: to use a mean inside another "
                    "term, take a variable m and return the constraint m <= expectation(profits)"
                )
        return value, constraints

    def worst_distribution(self, profits: Array) -> Array:
        """After a solve: that of the last call, if it had any weight."""
        last = self._last
        weights = last.dual_value if isinstance(last, cp.Constraint) else last
        if weights is None or weights.max() <= 1e-12:
            return self._ambiguity.worst_case(profits, self._nominal)
        return normalized(weights)


def maximum(value: cp.Expression, constraints: list[cp.Constraint]) -> float:
    """The proven maximum of a formula over its own variables."""
    found = solve(cp.Problem(cp.Maximize(value), constraints), gap=PRECISION)
    is_close = found.gap is not None and found.gap <= 10 * PRECISION
    if found.objective is None or not is_close or not np.isfinite(found.objective):
        raise ArithmeticError(f"the risk measure has no proven value at these profits: {found}")
    return found.objective


def tangent(
    statement: Statement, profits: Array, nominal: Array, ambiguity: Ambiguity
) -> tuple[float, Array]:
    """The value at `profits`, and a supergradient there."""
    varied = cp.Variable(len(profits))
    held = varied == profits
    value, constraints = statement(varied, nominal, ambiguity)
    return maximum(value, [held, *constraints]), np.asarray(held.dual_value)

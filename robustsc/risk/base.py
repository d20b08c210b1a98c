"""The base class of risk measures, and what it derives from a measure's formula alone.

From `formula` follow the measure's value at given profits, its supergradients, and proofs of
properties such as monotonicity.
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

# The `expectation` argument of a formula: it maps scenario values to their least expectation.
Expect = Callable[[Any], cp.Expression]

# A function of the profits, the nominal probabilities and the ambiguity set that states a measure.
# It returns an expression and constraints, whose maximum over auxiliary variables is the measure.
Statement = Callable[[cp.Expression, Array, Ambiguity], Formula]


class NotMonotoneWarning(UserWarning):
    """The measure can be raised by throwing profit away."""


class Properties:
    """The properties of a risk measure that can be proven from the structure of its formula.

    Each test returns False where it finds no proof, so the property may hold all the same.
    """

    def __init__(self, measure: Any, statement: Statement) -> None:
        self._statement, self._size = statement, 0
        # The tests need a number of scenarios for which the formula can be stated. A measure with
        # data for each scenario accepts only one number, so the lengths of its attributes are tried
        # too.
        data = getattr(measure, "__dict__", {}).values()
        lengths = [len(each) for each in data if isinstance(each, Sized) and np.iterable(each)]
        for size in filter(None, (8, *lengths, 1)):
            if self._stated(cp.Variable(size)):
                self._size = size
                break

    def _stated(self, profits: cp.Expression) -> Formula | None:
        """The formula for equally likely `profits`, or None if the measure refuses them."""
        try:
            return self._statement(profits, np.full(profits.size, 1 / profits.size), KNOWN)
        except (ValueError, IndexError):
            return None

    def is_monotone(self) -> bool:
        """Whether the formula is provably nondecreasing in the profits.

        The test passes it concave profits: by cvxpy's rules, the result is concave only if the
        formula is nondecreasing in them.
        """
        if not self._size:
            return False
        return self._stated(cp.minimum(cp.Variable(self._size), cp.Variable())) is not None

    def is_homogeneous(self) -> bool:
        """Whether the formula is provably positively homogeneous.

        That holds if its hypograph is a cone, which shows in a conic form without constants.
        """
        if not self._size or not (stated := self._stated(cp.Variable(self._size))):
            return False
        level = cp.Variable(1)
        try:
            form = ConicForm.of(level, [level <= stated[0], *stated[1]], "the measure")
        except ValueError:
            return False
        return not form.limit.any()

    def is_translation_equivariant(self) -> bool:
        """Whether f(v + c) = f(v) + c provably holds for every sure gain c.

        A homogeneous concave f is superadditive, so f(1) = 1 and f(−1) = −1 are enough.
        """

        def returns_gain(gain: float) -> bool:
            stated = self._stated(cp.Constant(np.full(self._size, gain)))
            try:
                return stated is not None and abs(maximum(*stated) - gain) < 1e-7
            except ArithmeticError:
                return False

        return self.is_homogeneous() and returns_gain(1.0) and returns_gain(-1.0)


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
        return self._properties.is_monotone()

    @property
    def is_translation_equivariant(self) -> bool:
        """Whether adding a constant to all profits is known to add that constant to the measure."""
        return self._properties.is_translation_equivariant()

    @property
    def is_linear(self) -> bool:
        """Whether the measure is the plain expectation."""
        return False

    @property
    def decomposes(self) -> bool:
        """Whether the measure is known to be coherent, as Benders decomposition requires.

        A coherent measure is the least expectation over some set of distributions.
        """
        return self.is_monotone and self._properties.is_translation_equivariant()

    @property
    def _properties(self) -> Properties:
        return Properties(self, self._formula)

    def of(
        self,
        profits: Any,
        probabilities: ArrayLike | None = None,
        ambiguity: Ambiguity | None = None,
    ) -> cp.Expression:
        """The measure of `profits`, as a concave expression with an exact `.value`.

        Profits may be affine or concave, and probabilities default to equal ones. A measure that is
        not monotone warns. Given concave profits, a solver may then discard profit wherever that
        raises the measure (see `counted`), so its optimum is an upper bound, while `.value` is the
        measure of the profits themselves.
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
        """The profits, each at most the given one, that maximise the measure.

        A monotone measure gives the profits back unchanged. Any other may gain by discarding profit
        in good scenarios, as that lowers their spread.
        """
        numbers, nominal = _numbers(profits, probabilities, ambiguity)
        if self.is_monotone:
            return numbers
        return self._counted(numbers, nominal, as_ambiguity(ambiguity))

    def counterpart(self, profits: cp.Expression, nominal: Array, ambiguity: Ambiguity) -> Formula:
        """The measure's greatest value at or below `profits`, as an expression and constraints.

        Profit may be discarded, so the result is monotone in `profits` even if the measure is not.
        """
        if self.is_monotone and (self._is_built_in or profits.is_affine()):
            return self._formula(profits, nominal, ambiguity)
        counted = cp.Variable(len(nominal))
        formula, constraints = self._formula(counted, nominal, ambiguity)
        return formula, [counted <= profits, *constraints]

    def assess(self, profits: Array, nominal: Array, ambiguity: Ambiguity) -> tuple[float, Array]:
        """The measure of numeric `profits`, and a worst distribution in `ambiguity`.

        If `formula` calls `expectation` more than once, the distribution is that of the last call.
        """
        unit = typical(np.abs(profits)) if self._properties.is_homogeneous() else 1.0
        expectation = LeastExpectation(nominal, ambiguity)
        value = maximum(*expectation.state(self, cp.Constant(profits / unit)))
        return unit * value, expectation.worst_distribution(profits)

    def slopes(self, profits: Array, nominal: Array, ambiguity: Ambiguity) -> Array:
        """The scenario weights q that give a supergradient at `profits`, for a Benders cut.

        The measure must be coherent (see `decomposes`). It then equals q @ v at v = `profits`, and
        is at most q @ v at any other v.
        """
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
        return self if self._properties.is_homogeneous() else _InUnits(self, unit)

    def value_unit(
        self, unit: float, profits: Array, nominal: Array, ambiguity: Ambiguity
    ) -> float:
        """The change in the measure per sure gain of `unit` near `profits`, and at most `unit`.

        The gap of an objective near zero is judged against this, since a utility may be on a far
        smaller scale than the profits.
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
        """Warn that a measure that is not monotone may count less profit than is attainable."""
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
        """Solve for the profits, each at most the given one, that maximise the measure.

        The given profits are returned unless discarding some raises the measure beyond rounding.
        """
        unit, kept = typical(np.abs(profits)), cp.Variable(len(profits))
        formula, constraints = self._formula(unit * kept, nominal, ambiguity)
        best = maximum(formula, [kept <= profits / unit, *constraints])
        counted = np.minimum(unit * kept.value, profits)
        gain = best - self.assess(profits, nominal, ambiguity)[0]
        return counted if gain > 1e-7 * abs(best) else profits


class _InUnits(RiskMeasure):
    """The measure v ↦ measure(unit × v) / unit, which takes profits in multiples of `unit`.

    Only a measure that is not known to be homogeneous needs this, since otherwise `unit` cancels.
    """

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
    """The checked profits as a flat array, and their nominal probabilities."""
    probabilities = paired("profits", profits, probabilities, ambiguity)
    numbers = finite("profits", profits).ravel()
    return numbers, distribution("probabilities", probabilities, len(numbers))


class LeastExpectation:
    """The `expectation` that is passed to a formula. It collects the constraints of its calls.

    `is_trusted` marks a built-in formula, whose concavity need not be checked.
    """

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
        # The dual form equals the least expectation only where it is maximised. `cp.minimum` makes
        # cvxpy treat it as concave, and so refuse a formula that gains from a smaller value.
        return cp.minimum(least, least) if least.is_affine() else least

    def state(self, measure: Any, profits: cp.Expression) -> Formula:
        """The measure's formula, with its own constraints and those of its expectations."""
        stated = measure.formula(profits, self)
        value, formula_constraints = stated if isinstance(stated, tuple) else (stated, [])
        if not isinstance(value, cp.Expression) or value.size != 1:
            raise TypeError(f"the formula of {measure} must return one scalar cvxpy expression")
        value, constraints = (
            cp.sum(value) if value.ndim else value,
            [*formula_constraints, *self._constraints],
        )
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
        """The worst distribution of the formula's last expectation, after a solve.

        The distribution is read from the duals of that expectation's constraint, unless its values
        were numbers. If the duals are missing or all zero, the distribution that is worst for
        `profits` is returned instead.
        """
        last = self._last
        weights = last.dual_value if isinstance(last, cp.Constraint) else last
        if weights is None or weights.max() <= 1e-12:
            return self._ambiguity.worst_case(profits, self._nominal)
        return normalized(weights)


def maximum(value: cp.Expression, constraints: list[cp.Constraint]) -> float:
    """The proven maximum of a formula over its own variables."""
    certificate = solve(cp.Problem(cp.Maximize(value), constraints), gap=PRECISION)
    is_close = certificate.gap is not None and certificate.gap <= 10 * PRECISION
    if certificate.objective is None or not is_close or not np.isfinite(certificate.objective):
        raise ArithmeticError(
            f"the risk measure has no proven value at these profits: {certificate}"
        )
    return certificate.objective


def tangent(
    statement: Statement, profits: Array, nominal: Array, ambiguity: Ambiguity
) -> tuple[float, Array]:
    """The value at `profits`, and a supergradient there."""
    varied = cp.Variable(len(profits))
    held = varied == profits
    value, constraints = statement(varied, nominal, ambiguity)
    return maximum(value, [held, *constraints]), np.asarray(held.dual_value)

"""What follows from a risk measure's formula alone: its value, its slopes and its properties."""

from collections.abc import Callable, Sized
from typing import Any

import cvxpy as cp
import numpy as np

from robustsc._checks import Array
from robustsc.ambiguity import KNOWN, Ambiguity, normalized
from robustsc.solvers import solve
from robustsc.solvers.certificate import PRECISION
from robustsc.solvers.cvxpy_bridge.expressions import Formula, as_expression, is_number
from robustsc.solvers.duality import ConicForm

# (profits, nominal, ambiguity) -> the measure, as a maximum over auxiliary variables.
Statement = Callable[[cp.Expression, Array, Ambiguity], Formula]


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

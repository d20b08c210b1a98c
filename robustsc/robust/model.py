"""A user's problem, split into certain constraints and the rows that must hold for all data.

The certain constraints pass through to the solver as cvxpy objects. The rows are `Biaffine`: a
column is one entry of a variable, and a datum is one uncertain number. A placeholder is a column
with no variable behind it, which stands for something that is filled in later, such as a maximum.
"""

import time
from collections.abc import Mapping
from dataclasses import dataclass
from itertools import zip_longest
from typing import Any

import cvxpy as cp
import numpy as np
import scipy.sparse as sp

from robustsc._checks import Array
from robustsc.risk import Expectation, RiskMeasure
from robustsc.robust.uncertainty import Key, Uncertainty
from robustsc.solvers.cvxpy_bridge.atoms import Role, excess_of, is_equality, role_of
from robustsc.solvers.cvxpy_bridge.biaffine import Biaffine, Columns, looked_up
from robustsc.solvers.cvxpy_bridge.biaffine_reader import BiaffineReader, Maxima
from robustsc.solvers.cvxpy_bridge.evaluation import value_of
from robustsc.solvers.cvxpy_bridge.expressions import (
    NotUnderstoodError,
    parameters_in,
    rewritten,
    written_variables,
)
from robustsc.solvers.cvxpy_bridge.leaves import Auxiliary, assign, bounds_of, value_or_nearest_zero
from robustsc.solvers.cvxpy_bridge.reader import distinct, read

Adapt = Mapping[cp.Expression, Any]

# The cvxpy attributes that an adaptive variable may have. They only set bounds, which can be
# restated as robust rows; others, such as `integer` or `symmetric`, are refused.
_BOUND_ATTRIBUTES = ("nonneg", "nonpos", "pos", "neg", "bounds")


@dataclass(frozen=True)
class Stage:
    """Adaptive `columns` that are decided once the linear forms `seen` of the data are known."""

    columns: Array
    seen: sp.csr_array


class RobustModel:
    """Minimise `objective`, which is `sign` times the user's, subject to `certain` and `rows`.

    Attributes
    ----------
    written, problem
        The user's problem, and its rewritten form from `read`.
    passed
        Pairs of a user's constraint that has no uncertainty and its copy in `certain`.
    rows, is_equal
        The robust rows. For all data, each is at most zero, or zero where `is_equal`. They may hold
        the placeholder columns of `maxima`.
    sources
        Pairs of a user's constraint or bounded adaptive variable and the positions of its rows. The
        rows from `constraint_rows` on are the objective's.
    levels
        A pair for each expectation in the risk measure. The first item is its level: a placeholder
        column that bounds the worst case within one event (one sample of a Wasserstein ball). The
        second is the variable that the level's mean over the events must not exceed.
    cost
        The user's objective in one outcome, to be minimised: `certain_cost` plus `varying_cost`.
    """

    def __init__(
        self,
        problem: cp.Problem,
        sets: Mapping[Key, Any],
        adapt: Adapt | None,
        risk: RiskMeasure | None,
    ) -> None:
        self._started = time.perf_counter()
        self.written, self.uncertainty = problem, Uncertainty(sets)
        self.problem = problem = read(problem, self.uncertainty.parameters)
        self.variables = problem.variables()
        self.reader = BiaffineReader(self.uncertainty.data)
        self.columns, self.sign = (
            self.reader.columns,
            -1 if isinstance(problem.objective, cp.Maximize) else 1,
        )
        self.certain: list[cp.Constraint] = []
        self.sources: list[tuple[Any, Array]] = []
        self.passed: list[tuple[cp.Constraint, cp.Constraint]] = []
        self.levels: list[tuple[int, cp.Variable]] = []
        self._parts: list[tuple[Biaffine, bool]] = []
        self._count = self._checked_maxima = 0
        for variable in self.variables:
            self.reader(variable)
        self.stages = self._stages(adapt or {})
        self._refuse_unused_parameters()
        for constraint, written in zip_longest(
            problem.constraints, distinct(self.written.constraints)
        ):
            self._add(constraint, constraint if written is None else written)
        self.constraint_rows = self._count
        self.objective = self._objective(self.sign * problem.objective.expr, risk)
        self._epigraphs = [
            (above, self._without_idle_parameters(term)) for above, term in self.reader.epigraphs
        ]
        self.certain += [term <= above for above, term in self._epigraphs]
        self.rows = Biaffine.stack([rows for rows, _ in self._parts])
        self.is_equal = np.repeat([e for _, e in self._parts], [r.size for r, _ in self._parts]) > 0

    @property
    def adaptive(self) -> Array:
        return self.reader.adaptive

    @property
    def maxima(self) -> Maxima:
        parts = self.reader.maxima
        owner = np.concatenate([np.zeros(0, dtype=int), *(each.owner for each in parts)])
        return Maxima(Biaffine.stack([each.pieces for each in parts]), owner)

    @property
    def seconds(self) -> float:
        """The time that has passed since reading of the model began."""
        return time.perf_counter() - self._started

    def columns_of(self, entries: Any) -> Array:
        """The columns of a variable, or of some of its entries."""
        variable_ids = {each.id for each in self.variables}
        is_affine = isinstance(entries, cp.Expression) and entries.is_affine()
        is_in_problem = is_affine and all(each.id in variable_ids for each in entries.variables())
        if is_in_problem and _is_selection(rows := self.reader(entries)):
            return rows.column[np.argsort(rows.row)]
        raise ValueError(f"{entries} is neither a variable of the problem nor some of its entries")

    def assign(self, x: Array | None) -> None:
        """Give the variables that adapt their values in `x`; or with None, clear every variable."""
        if x is None:
            assign(dict.fromkeys(self.variables))
        else:
            assign({v: x[self.columns.of(v)].reshape(v.shape) for v in self.adapting})

    def with_exact_terms(self, columns: Columns) -> Array:
        """The values of `columns` after a solve, with each epigraph variable set to its exact term.

        A solver may leave an epigraph variable above the convex term that it bounds. A variable
        that appears in no row, and so has no value, takes the one nearest zero that its bounds
        allow.
        """
        assign({v: value_or_nearest_zero(v) for v in self.variables})
        for above, term in (*self._epigraphs, (self._certain_cost, self.certain_cost)):
            assign({above: value_of(term)})
        return columns.values()

    def source_of(self, row: int) -> Any:
        """The user's constraint, variable or objective from which `row` stems."""
        return next(
            (source for source, rows in self.sources if row in rows), self.written.objective
        )

    @property
    def has_uncertain_weight_on_maximum(self) -> bool:
        """Whether an uncertain number multiplies an uncertain maximum in the objective."""
        cost = self.varying_cost
        return bool(cost.datum[np.isin(cost.column, self.maxima.owner)].any())

    def _refuse_unused_parameters(self) -> None:
        """Raise a ValueError for an uncertain parameter that is neither used nor observed.

        A parameter in no cost or constraint is allowed if a decision adapts to it, as to a
        forecast.
        """
        present = {each.id for each in parameters_in(self.problem)}
        is_seen = sum(
            (abs(each.seen).sum(axis=0) for each in self.stages), np.zeros(self.uncertainty.size)
        )
        for each in self.uncertainty.parameters:
            if each.id not in present and not is_seen[self.uncertainty.data[each.id] - 1].any():
                raise ValueError(f"the problem does not use the parameter {each.name()}")

    def _without_idle_parameters(self, part: Any) -> Any:
        """A certain expression or constraint, with zeros in place of its parameters.

        An uncertain parameter can appear without having any effect, as in `cp.hstack([d, x])[1]`.
        """

        def replaced(node: Any) -> Any:
            return cp.Constant(np.zeros(node.shape)) if isinstance(node, cp.Parameter) else node

        return rewritten(part, replaced) if self.reader.may_vary(part) else part

    def _stages(self, adapt: Adapt) -> list[Stage]:
        """Check `adapt` and turn it into stages. The adaptive columns' bounds become rows."""
        if not isinstance(adapt, Mapping):
            raise TypeError("adapt must map variables to the parameters that each may depend on")
        stages, size = [], self.uncertainty.size
        named: set[int] = set()
        for decided, known in (*adapt.items(), *self._adapting_auxiliaries(adapt)):
            entries = self.columns_of(decided)
            named |= {each.id for each in decided.variables()}
            known = list(known) if isinstance(known, list | tuple) else [known]
            if not all(isinstance(each, cp.Expression) for each in known):
                raise ValueError(f"{decided} must adapt to uncertain parameters, not to {known}")
            seen = Biaffine.stack([self.reader(each) for each in known if each.size])
            if seen.column.any() or (seen.size and not seen.datum.any()):
                raise ValueError(f"{decided} must adapt to uncertain parameters or sums of them")
            seen = seen.where(seen.datum > 0)
            forms = sp.csr_array((seen.value, (seen.row, seen.datum - 1)), (seen.size, size))
            stages += [Stage(entries, forms)] if forms.nnz else []
        columns = np.concatenate([np.zeros(0, dtype=int), *(each.columns for each in stages)])
        if len(np.unique(columns)) < len(columns):
            raise ValueError("adapt names an entry twice; give it one list of what it may see")
        self.adapting = [each for each in self.variables if each.id in named]
        self.reader.adapt(self.adapting, columns)
        for variable in self.adapting:
            self._keep_within_bounds(variable, columns)
        return stages

    def _adapting_auxiliaries(self, adapt: Adapt) -> list[tuple[cp.Variable, list[cp.Parameter]]]:
        """The auxiliary variables that must adapt, each paired with all uncertain parameters.

        If the problem contains the result of `counterpart`, it has that counterpart's auxiliary
        variables. One that shares a constraint with an adaptive variable, directly or through other
        auxiliaries, must adapt too. It only bounds a term and is no decision, so it may observe all
        the data.
        """
        named = {
            v.id for each in adapt if isinstance(each, cp.Expression) for v in each.variables()
        }
        auxiliaries: dict[int, cp.Variable] = {}
        has_any = any(isinstance(each, Auxiliary) for each in self.variables)
        rows = [written_variables(each) for each in self.problem.constraints if has_any]
        while new := {
            v.id: v
            for row in rows
            if any(v.id in named for v in row)
            for v in row
            if isinstance(v, Auxiliary) and v.id not in named
        }:
            auxiliaries, named = auxiliaries | new, named | set(new)
        return [(each, self.uncertainty.parameters) for each in auxiliaries.values()]

    def _keep_within_bounds(self, variable: cp.Variable, adaptive: Array) -> None:
        """State the bounds of a variable's `adaptive` columns as robust rows."""
        for name, value in variable.attributes.items():
            if name not in _BOUND_ATTRIBUTES and value is not None and value is not False:
                raise ValueError(f"{variable.name()} is {name}, and so cannot adapt")
        columns, (lower, upper) = self.columns.of(variable), bounds_of(variable)
        for sign, end in ((-1.0, lower.ravel()), (1.0, upper.ravel())):
            if (at := np.flatnonzero(np.isfinite(end) & np.isin(columns, adaptive))).size:
                rows = Biaffine.single(columns[at], value=sign) + Biaffine.single(
                    value=-sign * end[at]
                )
                self.sources.append(
                    (variable, self._add_robust_rows(rows.merged(), False, variable))
                )

    def _add(self, constraint: cp.Constraint, written: cp.Constraint) -> None:
        """File a constraint among the robust rows if it varies, and else among the certain ones."""
        if self.reader.may_vary(constraint):
            if (excess := excess_of(constraint)) is not None:
                at = self._add_robust_rows(self.reader(excess), is_equality(constraint), written)
                self.sources.append((written, at))
                return
            if any(self.reader.varies(self.reader(each)) for each in constraint.args):
                raise NotUnderstoodError("a cone may hold nothing uncertain or adaptive", written)
        self.certain.append(self._without_idle_parameters(constraint))
        self.passed.append((written, self.certain[-1]))

    def _add_robust_rows(self, rows: Biaffine, is_equal: bool, source: Any) -> Array:
        """Add `rows` that must hold for all data, and return their positions in the model."""
        if len(self.reader.convex):
            new = [each.pieces for each in self.reader.maxima[self._checked_maxima :]]
            self._require_convex(Biaffine.stack([rows, *[-rows] * is_equal, *new]), source)
            self._checked_maxima = len(self.reader.maxima)
        self._parts.append((rows, is_equal))
        self._count += rows.size
        return np.arange(self._count - rows.size, self._count)

    def _require_convex(self, rows: Biaffine, source: Any) -> None:
        """Refuse `rows` if a convex term's coefficient can be negative anywhere in the support.

        A negative coefficient would make the row nonconvex. An uncertain coefficient on a maximum
        of uncertain terms is refused too, except in the objective of a model with no ambiguity set.
        """
        terms, support = (
            rows.where(looked_up(rows.column, self.reader.convex) >= 0),
            self.uncertainty.support,
        )
        is_uncertain_product = (terms.datum > 0) & np.isin(terms.column, self.maxima.owner)
        if source is self.written.objective and not self.uncertainty.is_ambiguous:
            # In the objective's own row (row 0), an uncertain number times a maximum is an
            # uncertain second-stage cost, which the method `exact` can handle.
            is_uncertain_product &= terms.row > 0
        if is_uncertain_product.any():
            raise NotUnderstoodError(
                "an uncertain number may multiply an uncertain maximum only in an objective over "
                "sets",
                source,
            )
        places, place = np.unique(terms.row * len(self.columns) + terms.column, return_inverse=True)
        weights = sp.csr_array(
            (terms.value, (place, terms.datum)), (len(places), self.uncertainty.size + 1)
        )
        least, size = (
            m @ f(np.append(1, support.center[0]))
            for m, f in ((weights, np.asarray), (abs(weights), abs))
        )
        if (moving := np.flatnonzero(np.diff(weights[:, 1:].indptr))).size:
            slopes = (weights[moving][:, 1:] @ support.directions).toarray()
            least[moving] += (slopes * support.maximizers(-slopes, 0 * moving)).sum(axis=1)
        if (least < -1e-9 * size).any():
            raise NotUnderstoodError(
                "the model must be convex in its decisions and in its data, throughout the sets",
                source,
            )

    def _objective(self, cost: cp.Expression, risk: RiskMeasure | None) -> cp.Expression:
        """The counterpart's objective. The uncertain part of `cost` moves into epigraph rows."""
        if not isinstance(risk, RiskMeasure | None):
            raise TypeError(f"risk must be a measure from robustsc.risk, not {risk!r}")
        if risk is not None and not self.uncertainty.is_ambiguous:
            raise ValueError("risk needs an ambiguity set; over a plain set, the worst case counts")
        risk, written = risk or Expectation(), self.problem.objective.expr
        # Certain terms stay in the objective rather than in an epigraph row, so that the solver can
        # use their structure. That is valid only if the risk measure is translation equivariant.
        terms = written.args if role_of(written) is Role.ADDITION else [written]
        is_certain = [
            risk.is_translation_equivariant and not self.reader.may_vary(t) for t in terms
        ]
        self.certain_cost, rest = (
            self.sign
            * cp.sum(
                sum(
                    (t for t, a in zip(terms, is_certain, strict=True) if a == side), cp.Constant(0)
                )
            )
            for side in (True, False)
        )
        self.certain_cost = known = self._without_idle_parameters(self.certain_cost)
        self._certain_cost = cp.Variable()
        self.cost, self.cost_varies = (
            self.reader(rest + self._certain_cost),
            self.reader.may_vary(rest),
        )
        self.varying_cost = self.reader(rest)
        if not self.cost_varies:
            return self._without_idle_parameters(cost)
        if self.uncertainty.is_ambiguous:
            rest = -self._worst_case_measure(-rest, risk)
        if not self.reader.may_vary(rest):
            return known + self._without_idle_parameters(rest)
        worst = cp.Variable()
        self._add_robust_rows(self.reader(rest - worst), False, self.written.objective)
        return known + worst

    def _worst_case_measure(self, profit: cp.Expression, risk: RiskMeasure) -> cp.Expression:
        """The measure of `profit`, in which each expectation is the least over the ambiguity set.

        Each expectation is replaced by its dual. Let g be the rows of `Uncertainty.moments`, whose
        expectations the set limits to zero or less, and β their multipliers. Let p_s be the
        probability of event s, which is a sample of a Wasserstein ball or else the only event. If a
        cost f ≤ α_s + β·g throughout each event s, then E[f] ≤ Σ p_s α_s for every distribution in
        the set.
        """
        moments, is_equal = self.uncertainty.moments()

        def expectation(values: cp.Expression) -> cp.Expression:
            (level,), upper_bound = self.columns.placeholders(1), cp.Variable()
            multipliers = self.columns.new(moments.size, ~is_equal)
            penalty = Biaffine.of(1, 0, multipliers[moments.row], moments.datum, moments.value)
            rows = -(self.reader(cp.sum(values)) + penalty + Biaffine.single([level]))
            self._add_robust_rows(rows.merged(), False, self.written.objective)
            self.levels.append((level, upper_bound))
            # This bound equals the least expected profit only where the objective pushes it up. The
            # `cp.minimum` of two equal terms changes no value, but makes cvxpy treat the bound as
            # concave, and so refuse a formula that would gain from a smaller expectation.
            return -upper_bound if risk.is_linear else cp.minimum(-upper_bound, -upper_bound)

        value = risk.formula(cp.reshape(profit, (1,), order="C"), expectation)
        value, constraints = value if isinstance(value, tuple) else (value, [])
        if any(map(self.reader.may_vary, constraints)):
            raise ValueError(f"here the constraints of {risk} may not hold the profits; use cp.pos")
        self.certain += constraints
        return cp.sum(value)


def _is_selection(rows: Biaffine) -> bool:
    """Whether each entry of `rows` is exactly one column, with a coefficient of one."""
    is_plain = (rows.value == 1).all() and rows.column.all() and not rows.datum.any()
    return bool(is_plain and np.array_equal(np.sort(rows.row), np.arange(rows.size)))

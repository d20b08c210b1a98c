"""A user's problem, split into what passes through and the rows that must hold for all data."""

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

_PLAIN = ("nonneg", "nonpos", "pos", "neg", "bounds")


@dataclass(frozen=True)
class Stage:
    """The `columns` are decided once the linear forms `seen` of the data are known."""

    columns: Array
    seen: sp.csr_array


class RobustModel:
    """Minimise `objective`, which is `sign` times the user's, subject to `certain` and `rows`.

    Attributes
    ----------
    written, problem
        The user's problem, and what the reader made of it.
    passed
        Each of the user's constraints that is among the `certain` ones, with its copy there.
    rows, is_equal
        Each is at most zero, or zero, for all data. They may hold the placeholders of `maxima`.
    sources
        What the user wrote, each with the positions of its rows. Later rows are the objective's.
    levels
        For each expectation: a placeholder for the worst case in one event, and the variable that
        its mean over the events must not exceed.
    cost
        The user's objective in one outcome, to be minimised: `certain_cost` and `varying_cost`.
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
        self._count = self._checked = 0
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
        self._epigraphs = [(above, self._frozen(term)) for above, term in self.reader.epigraphs]
        self.certain += [term <= above for above, term in self._epigraphs]
        self.rows = Biaffine.stack([rows for rows, _ in self._parts])
        self.is_equal = np.repeat([e for _, e in self._parts], [r.size for r, _ in self._parts]) > 0

    @property
    def adaptive(self) -> Array:
        return self.reader.adaptive

    @property
    def maxima(self) -> Maxima:
        found = self.reader.maxima
        owner = np.concatenate([np.zeros(0, dtype=int), *(each.owner for each in found)])
        return Maxima(Biaffine.stack([each.pieces for each in found]), owner)

    @property
    def seconds(self) -> float:
        """Since the model was first read."""
        return time.perf_counter() - self._started

    def columns_of(self, entries: Any) -> Array:
        """Of a variable, or of some of its entries."""
        own = {each.id for each in self.variables}
        is_affine = isinstance(entries, cp.Expression) and entries.is_affine()
        is_own = is_affine and all(each.id in own for each in entries.variables())
        if is_own and _is_selection(rows := self.reader(entries)):
            return rows.column[np.argsort(rows.row)]
        raise ValueError(f"{entries} is neither a variable of the problem nor some of its entries")

    def assign(self, x: Array | None) -> None:
        """Give the variables that adapt their values in `x`; or with None, clear every variable."""
        if x is None:
            assign(dict.fromkeys(self.variables))
        else:
            assign({v: x[self.columns.of(v)].reshape(v.shape) for v in self.adapting})

    def with_exact_terms(self, columns: Columns) -> Array:
        """The values of `columns`, in which no convex term lies above its true value.

        A variable that no row needed takes the value nearest zero that its bounds allow.
        """
        assign({v: value_or_nearest_zero(v) for v in self.variables})
        for above, term in (*self._epigraphs, (self._certain_cost, self.certain_cost)):
            assign({above: value_of(term)})
        return columns.values()

    def source_of(self, row: int) -> Any:
        return next(
            (source for source, rows in self.sources if row in rows), self.written.objective
        )

    @property
    def has_priced_maxima(self) -> bool:
        """Whether an uncertain number multiplies an uncertain maximum in the objective."""
        cost = self.varying_cost
        return bool(cost.datum[np.isin(cost.column, self.maxima.owner)].any())

    def _refuse_unused_parameters(self) -> None:
        """One that a decision sees may be a forecast, which is in no cost or constraint."""
        present = {each.id for each in parameters_in(self.problem)}
        is_seen = sum(
            (abs(each.seen).sum(axis=0) for each in self.stages), np.zeros(self.uncertainty.size)
        )
        for each in self.uncertainty.parameters:
            if each.id not in present and not is_seen[self.uncertainty.data[each.id] - 1].any():
                raise ValueError(f"the problem does not use the parameter {each.name()}")

    def _frozen(self, part: Any) -> Any:
        """Without uncertain parameters that have no effect, as in `cp.hstack([d, x])[1]`."""

        def replaced(node: Any) -> Any:
            return cp.Constant(np.zeros(node.shape)) if isinstance(node, cp.Parameter) else node

        return rewritten(part, replaced) if self.reader.may_vary(part) else part

    def _stages(self, adapt: Adapt) -> list[Stage]:
        if not isinstance(adapt, Mapping):
            raise TypeError("adapt must map variables to the parameters that each may depend on")
        stages, size = [], self.uncertainty.size
        named: set[int] = set()
        for decided, known in (*adapt.items(), *self._following(adapt)):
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

    def _following(self, adapt: Adapt) -> list[tuple[cp.Variable, list[cp.Parameter]]]:
        """The variables of an inner counterpart, where they bound a term in variables that adapt.

        They decide nothing, and so may see all the data.
        """
        named = {
            v.id for each in adapt if isinstance(each, cp.Expression) for v in each.variables()
        }
        found: dict[int, cp.Variable] = {}
        has_any = any(isinstance(each, Auxiliary) for each in self.variables)
        rows = [written_variables(each) for each in self.problem.constraints if has_any]
        while new := {
            v.id: v
            for row in rows
            if any(v.id in named for v in row)
            for v in row
            if isinstance(v, Auxiliary) and v.id not in named
        }:
            found, named = found | new, named | set(new)
        return [(each, self.uncertainty.parameters) for each in found.values()]

    def _keep_within_bounds(self, variable: cp.Variable, adaptive: Array) -> None:
        for name, value in variable.attributes.items():
            if name not in _PLAIN and value is not None and value is not False:
                raise ValueError(f"{variable.name()} is {name}, and so cannot adapt")
        columns, (lower, upper) = self.columns.of(variable), bounds_of(variable)
        for sign, end in ((-1.0, lower.ravel()), (1.0, upper.ravel())):
            if (at := np.flatnonzero(np.isfinite(end) & np.isin(columns, adaptive))).size:
                rows = Biaffine.single(columns[at], value=sign) + Biaffine.single(
                    value=-sign * end[at]
                )
                self.sources.append((variable, self._hold(rows.merged(), False, variable)))

    def _add(self, constraint: cp.Constraint, written: cp.Constraint) -> None:
        if self.reader.may_vary(constraint):
            if (excess := excess_of(constraint)) is not None:
                at = self._hold(self.reader(excess), is_equality(constraint), written)
                self.sources.append((written, at))
                return
            if any(self.reader.varies(self.reader(each)) for each in constraint.args):
                raise NotUnderstoodError("a cone may hold nothing uncertain or adaptive", written)
        self.certain.append(self._frozen(constraint))
        self.passed.append((written, self.certain[-1]))

    def _hold(self, rows: Biaffine, is_equal: bool, source: Any) -> Array:
        if len(self.reader.convex):
            new = [each.pieces for each in self.reader.maxima[self._checked :]]
            self._require_convex(Biaffine.stack([rows, *[-rows] * is_equal, *new]), source)
            self._checked = len(self.reader.maxima)
        self._parts.append((rows, is_equal))
        self._count += rows.size
        return np.arange(self._count - rows.size, self._count)

    def _require_convex(self, rows: Biaffine, source: Any) -> None:
        """The coefficient of a convex term may be uncertain, but never negative."""
        terms, support = (
            rows.where(looked_up(rows.column, self.reader.convex) >= 0),
            self.uncertainty.support,
        )
        is_priced = (terms.datum > 0) & np.isin(terms.column, self.maxima.owner)
        if source is self.written.objective and not self.uncertainty.is_ambiguous:
            # There it is the cost of a second stage, which the method `exact` takes.
            is_priced &= terms.row > 0
        if is_priced.any():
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
        if not isinstance(risk, RiskMeasure | None):
            raise TypeError(f"risk must be a measure from robustsc.risk, not {risk!r}")
        if risk is not None and not self.uncertainty.is_ambiguous:
            raise ValueError("risk needs an ambiguity set; over a plain set, the worst case counts")
        risk, written = risk or Expectation(), self.problem.objective.expr
        # What is certain stays in the objective, where a solver makes the most of it.
        terms = written.args if role_of(written) is Role.ADDITION else [written]
        is_apart = [risk.is_translation_equivariant and not self.reader.may_vary(t) for t in terms]
        self.certain_cost, rest = (
            self.sign
            * cp.sum(
                sum((t for t, a in zip(terms, is_apart, strict=True) if a == side), cp.Constant(0))
            )
            for side in (True, False)
        )
        self.certain_cost = known = self._frozen(self.certain_cost)
        self._certain_cost = cp.Variable()
        self.cost, self.cost_varies = (
            self.reader(rest + self._certain_cost),
            self.reader.may_vary(rest),
        )
        self.varying_cost = self.reader(rest)
        if not self.cost_varies:
            return self._frozen(cost)
        if self.uncertainty.is_ambiguous:
            rest = -self._measured(-rest, risk)
        if not self.reader.may_vary(rest):
            return known + self._frozen(rest)
        worst = cp.Variable()
        self._hold(self.reader(rest - worst), False, self.written.objective)
        return known + worst

    def _measured(self, profit: cp.Expression, risk: RiskMeasure) -> cp.Expression:
        """The measure of `profit`, in which each expectation is the least over the ambiguity set.

        E[f] ≤ Σ p_s α_s for every distribution, if f ≤ α_s + β·(the moments' rows) in each event.
        """
        moments, is_equal = self.uncertainty.moments()

        def expectation(values: cp.Expression) -> cp.Expression:
            (level,), most = self.columns.placeholders(1), cp.Variable()
            prices = self.columns.new(moments.size, ~is_equal)
            paid = Biaffine.of(1, 0, prices[moments.row], moments.datum, moments.value)
            rows = -(self.reader(cp.sum(values)) + paid + Biaffine.single([level]))
            self._hold(rows.merged(), False, self.written.objective)
            self.levels.append((level, most))
            # As a concave term, it cannot be used where a smaller value would help.
            return -most if risk.is_linear else cp.minimum(-most, -most)

        value = risk.formula(cp.reshape(profit, (1,), order="C"), expectation)
        value, constraints = value if isinstance(value, tuple) else (value, [])
        if any(map(self.reader.may_vary, constraints)):
            raise ValueError(f"here the constraints of {risk} may not hold the profits; use cp.pos")
        self.certain += constraints
        return cp.sum(value)


def _is_selection(rows: Biaffine) -> bool:
    is_plain = (rows.value == 1).all() and rows.column.all() and not rows.datum.any()
    return bool(is_plain and np.array_equal(np.sort(rows.row), np.arange(rows.size)))

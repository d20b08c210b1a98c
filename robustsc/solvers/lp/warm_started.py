"""One linear program solved for many cases of bounds and costs, each from its own warm start."""

import math
from collections.abc import Sequence
from dataclasses import dataclass
from itertools import pairwise
from typing import Any, Protocol

import numpy as np
from highspy import HighsBasisStatus
from highspy import HighsModelStatus as ModelStatus

from robustsc._checks import Array
from robustsc.solvers.backends.highs import Highs
from robustsc.solvers.core.program import Program
from robustsc.solvers.core.rows import Curves, Rows
from robustsc.solvers.core.settings import Settings

# The number of rows ("slots") that hold the movable tangents of each convex curve. At most two
# tangents of a curve bind, so a third is always free to move.
_SLOTS = 3
# The most rounds of solving and moving tangents for one case.
_MOST_MOVES = 200
# HiGHS runs for this many pivots between checks of the time limit. Short solves then pay nothing
# for the check, and the path of the pivots does not depend on timing.
_PIVOTS_PER_RUN = 1000
# This many pivots cost little beside the overhead of a solve. As long as a case needs no more
# pivots on average from its own last basis, `run` does not try starting it from another case's
# basis.
_FEW_PIVOTS = 20
# HiGHS options to try in turn, each from a cold start, when the simplex method fails: the usual
# options, the primal simplex method, and presolve.
_REMEDIES: tuple[dict[str, Any], ...] = ({}, {"simplex_strategy": 4}, {"presolve": "on"})
# HiGHS options for a warm-started solve: the dual simplex method with Devex pricing.
_USUAL_OPTIONS = {
    "presolve": "off",
    "simplex_strategy": 1,
    "simplex_dual_edge_weight_strategy": 1,
    "simplex_iteration_limit": _PIVOTS_PER_RUN,
}
# A program with more columns than this counts as large. Presolve then pays on the first solve, and
# the time to load the model is negligible beside that of a solve.
LARGE = 10_000
BASIC = HighsBasisStatus.kBasic


class UnboundedError(ValueError):
    """The linear program is unbounded in one of the cases."""


class StalledError(ArithmeticError):
    """HiGHS failed on a case, with the usual options and with every fallback."""


@dataclass
class WarmStart:
    """The state that one case keeps between solves.

    Attributes
    ----------
    basis, tangents
        For `WarmStartedLP`: HiGHS's basis, and the tangents that stood in for the curves.
    gub_basis
        For `GubSimplex`: its basis.
    centres
        For `PiecewiseLinearLP`: the point around which each curve's tangents lie.
    """

    basis: Any = None
    gub_basis: Any = None
    tangents: Array | None = None
    centres: Array | None = None


class BatchSolver(Protocol):
    """A solver for one linear program in many cases, which differ in bounds and costs."""

    def run(
        self,
        starts: Sequence[WarmStart],
        columns: tuple[Array, Array],
        rows: tuple[Array, Array],
        settings: Settings,
        costs: Array | None = None,
        errors: Array | None = None,
    ) -> Sequence[tuple[float, Any] | None]:
        """For each case, the objective and a solution like HiGHS's, or None if it is infeasible.

        `columns` and `rows` are lower and upper bounds, with a row for each case. The curves'
        tangents understate each objective by at most its entry of `errors`. Raises `TimeoutError`
        once `settings` has no time left.
        """

    def on_curves(self, x: Array) -> Array:
        """`x` with each curve's epigraph column raised from the tangents to the true curve."""


@dataclass
class _Bounds:
    """The bounds, of either the columns or the rows, that are loaded in HiGHS at present."""

    lower: Array
    upper: Array

    def changes(self, lower: Array, upper: Array) -> list[tuple[int, Array, Array, Array]]:
        """For each case, the bounds that differ from the previous case's.

        Each item is (count, positions, lower bounds, upper bounds), as HiGHS takes them. The last
        case is recorded as loaded. All cases are compared at once, because Python code between two
        solves holds the GIL and so delays other threads.
        """
        case, position = np.nonzero(
            (lower != np.vstack([self.lower, lower[:-1]]))
            | (upper != np.vstack([self.upper, upper[:-1]]))
        )
        self.lower, self.upper, cases = lower[-1], upper[-1], len(lower)
        lower, upper = lower[case, position], upper[case, position]
        ends = np.searchsorted(case, np.arange(cases + 1)).tolist()
        position = position.astype(np.int32)
        return [(b - a, position[a:b], lower[a:b], upper[a:b]) for a, b in pairwise(ends)]


def columns_of(curves: Sequence[Curves]) -> Array:
    """The column indices of the curves, in three rows: arguments, weights and heights.

    Each curve is the convex constraint height ≥ weight · f(argument / weight).
    """
    parts = [np.array([a.matrix.indices for a in (c.argument, c.weight, c.height)]) for c in curves]
    return np.hstack([np.zeros((3, 0), dtype=int), *parts])


class WarmStartedLP(Highs):
    """A `BatchSolver` that keeps one HiGHS model, and changes only what differs between cases.

    Decomposition spends most of its time here, so whatever can be done once is kept out of the
    loop. Each curve has a few rows whose tangents are moved to wherever the solution lands, so the
    model keeps its size and every basis stays valid.
    """

    def __init__(self, program: Program) -> None:
        self._curves, self._first_slot = program.curves, len(program.rows)
        self._triples = columns_of(program.curves)
        count, self._cost = self._triples.shape[1], program.cost
        # The tangents in the model, indexed by curve and slot, each as (point, slope, intercept).
        # All start at the point 1, a typical value of argument / weight.
        self._loaded = np.repeat(self._tangents(np.ones(count))[:, None], _SLOTS, axis=1)
        slots = [
            c.cuts(np.repeat(np.arange(len(c)), _SLOTS), np.ones(_SLOTS * len(c)))
            for c in program.curves
        ]
        super().__init__(program.with_rows(Rows.stack(slots)))
        self._set(**_USUAL_OPTIONS, primal_feasibility_tolerance=1e-8)
        self._most_runs = 10 + 100 * (program.size + len(program.rows) + count) // _PIVOTS_PER_RUN
        self._columns = _Bounds(program.lower, program.upper)
        self._rows = _Bounds(program.rows.floor, program.rows.limit)
        # `_basis` is the last optimal basis. `_is_held` says whether HiGHS is still at that basis,
        # in which case it need not be loaded again.
        self._basis: Any = None
        self._is_held, self._is_large = False, program.size > LARGE
        # The total number of pivots, and a moving average of the pivots that a case takes when it
        # starts from another case's basis.
        self._pivots, self._pivots_if_borrowed = 0, math.inf

    def run(
        self,
        starts: Sequence[WarmStart],
        columns: tuple[Array, Array],
        rows: tuple[Array, Array],
        settings: Settings,
        costs: Array | None = None,
        errors: Array | None = None,
    ) -> list[tuple[float, Any] | None]:
        """Solve each case in turn, and return its objective and solution, or None if infeasible.

        A case normally starts from its own last basis. If there are no curves, it borrows the first
        case's basis when it has none, or when borrowing has been taking fewer pivots. That happens
        when the cases have changed more since their last solves than they differ from each other.
        """
        changes = zip(self._columns.changes(*columns), self._rows.changes(*rows), strict=True)
        results, pivots_from_own_basis = [], list[int]()
        try:
            for k, change in enumerate(changes):
                self._change_bounds(*change)
                if costs is not None:
                    self._cost = costs[k]
                    self.set_cost(costs[k])
                start, before = starts[k], self._pivots
                are_bases_stale = sum(pivots_from_own_basis) > len(pivots_from_own_basis) * max(
                    self._pivots_if_borrowed, _FEW_PIVOTS
                )
                borrows_basis = (
                    k > 0 and (are_bases_stale or start.basis is None) and not self._curves
                )
                if borrows_basis and starts[0].basis is not None:
                    start.basis = starts[0].basis
                results.append(
                    self._solve_from(start, 0 if errors is None else errors[k], settings)
                )
                if borrows_basis:
                    self._record_borrowed_pivots(self._pivots - before)
                elif k:
                    pivots_from_own_basis.append(self._pivots - before)
        finally:
            # `_Bounds` has recorded the last case as loaded. After an exception the remaining
            # changes must still be applied, or the next run would start from the wrong bounds.
            for change in changes:
                self._change_bounds(*change)
        return results

    def on_curves(self, x: Array) -> Array:
        raised = x.copy()
        raised[self._triples[2]] += self._violations(x)[0].clip(min=0)
        return raised

    def _record_borrowed_pivots(self, pivots: int) -> None:
        average = pivots if self._pivots_if_borrowed == math.inf else self._pivots_if_borrowed
        self._pivots_if_borrowed = average + 0.1 * (pivots - average)

    def _change_bounds(self, of_columns: tuple[Any, ...], of_rows: tuple[Any, ...]) -> None:
        self._highs.changeColsBounds(*of_columns)
        self._highs.changeRowsBounds(*of_rows)

    def _tolerance(self, error: float) -> float:
        """How far an epigraph column may lie below its curve, for an objective within `error`."""
        if not self._curves or error == np.inf:
            return np.inf
        prices = np.abs(self._cost[self._triples[2]])
        # An epigraph column with no cost affects the objective through a row and some other column,
        # so the largest cost stands in for its price.
        weight = np.where(prices > 0, prices, np.abs(self._cost).max()).sum()
        return min(max(error / max(weight, 1e-30), 2e-8), 1e-2)

    def _solve_from(
        self, start: WarmStart, error: float, settings: Settings
    ) -> tuple[float, Any] | None:
        """Solve the loaded case from `start`, which is updated, moving tangents as needed.

        Returns the objective and HiGHS's solution, or None if the case is infeasible.
        """
        highs, tolerance = self._highs, self._tolerance(error)
        if start.tangents is not None:
            entries, slots = np.nonzero(start.tangents[..., 0] != self._loaded[..., 0])
            self._move_tangents(entries, slots, start.tangents[entries, slots])
        basis = self._basis if start.basis is None else start.basis
        if basis is not None and not (basis is self._basis and self._is_held):
            highs.setBasis(basis)
        self._is_held = False
        if basis is None and self._is_large:
            self._presolve(settings)
        for _ in range(_MOST_MOVES):
            if not self._optimize(settings):
                return None
            objective, solution = highs.getObjectiveValue(), highs.getSolution()
            if tolerance == np.inf or not self._refine(solution.col_value, tolerance):
                break
        start.basis = self._basis = highs.getBasis()
        self._is_held = True
        start.tangents = self._loaded.copy() if self._curves else None
        return objective, solution

    def _presolve(self, settings: Settings) -> None:
        """Find a first basis by one run of HiGHS with presolve.

        Stopping at the usual limit on pivots would lose the work done on the presolved program. So
        the limit is raised, and a callback watches the time instead.
        """
        self._set(presolve="on", simplex_dual_edge_weight_strategy=-1)
        self._set(simplex_iteration_limit=self._most_runs * _PIVOTS_PER_RUN)
        self._highs.cbSimplexInterrupt.subscribe(lambda e: e.interrupt(not settings.seconds_left))
        self._highs.run()
        self._highs.cbSimplexInterrupt.clear()
        self._set(**_USUAL_OPTIONS)

    def _optimize(self, settings: Settings) -> bool:
        """Solve, and return True if the case is optimal and False if it is infeasible.

        If the simplex method fails, it starts again from cold with each of `_REMEDIES` as options.
        """
        status = self._pivot(settings)
        for remedy in _REMEDIES:
            if status in (ModelStatus.kOptimal, ModelStatus.kInfeasible):
                break
            self._highs.clearSolver()
            if self._is_large and not remedy:
                self._presolve(settings)
            self._set(**remedy)
            try:
                status = self._pivot(settings)
            finally:
                self._set(**_USUAL_OPTIONS)
        if status in (ModelStatus.kUnbounded, ModelStatus.kUnboundedOrInfeasible):
            raise UnboundedError("the recourse problem is unbounded")
        if status not in (ModelStatus.kOptimal, ModelStatus.kInfeasible):
            raise StalledError(f"HiGHS could not solve a recourse problem: {status.name}")
        return status == ModelStatus.kOptimal

    def _pivot(self, settings: Settings) -> ModelStatus:
        """Run the simplex method in short stretches, checking the time limit between them."""
        for _ in range(self._most_runs):
            if not settings.seconds_left:
                raise TimeoutError
            self._highs.run()
            self._pivots += self._highs.getInfoValue("simplex_iteration_count")[1]
            if (status := self._highs.getModelStatus()) != ModelStatus.kIterationLimit:
                break
        return status

    def _tangents(self, points: Array) -> Array:
        """A row for each curve: its entry of `points`, and the tangent's slope and intercept."""
        tangents, first = np.column_stack([points] * 3), 0
        for curves in self._curves:
            block = tangents[first : first + len(curves)]
            block[:, 1], block[:, 2] = curves.tangent(np.arange(len(curves)), block[:, 0])
            first += len(curves)
        return tangents

    def _violations(self, x: Array) -> tuple[Array, Array]:
        """How far each epigraph column in `x` lies below its curve, and the tangents at `x`."""
        argument, weight, height = x[self._triples]
        tangents = self._tangents(argument / np.maximum(weight, 1e-12))
        return tangents[:, 1] * argument + tangents[:, 2] * weight - height, tangents

    def _refine(self, x: Sequence[float], tolerance: float) -> bool:
        """Move a tangent to `x` on each curve that `x` violates. Returns whether any moved."""
        misses, tangents = self._violations(np.array(x))
        points, missed = tangents[:, 0], np.flatnonzero(misses > tolerance)
        if not missed.size:
            return False
        # The tangent furthest from the new point is replaced, unless it is the only one on its side
        # of the point: keeping that one keeps the solution bracketed.
        offsets = self._loaded[missed, :, 0] - points[missed, None]
        alone = ((offsets > 0)[:, :, None] == (offsets > 0)[:, None]).sum(axis=2) == 1
        self._move_tangents(
            missed, np.where(alone, -1, np.abs(offsets)).argmax(axis=1), tangents[missed]
        )
        return True

    def _move_tangents(self, entries: Array, slots: Array, tangents: Array) -> None:
        """Replace tangent row number `slots[k]` of curve `entries[k]` by `tangents[k]`.

        Each of `tangents` is a triple of point, slope and intercept.
        """
        self._loaded[entries, slots] = tangents
        rows = (self._first_slot + _SLOTS * entries + slots).tolist()
        for columns, values in zip(self._triples[:2, entries], tangents.T[1:], strict=True):
            for row, column, value in zip(rows, columns.tolist(), values.tolist(), strict=True):
                self._highs.changeCoeff(row, column, value)

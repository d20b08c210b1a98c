"""One linear program solved for many right-hand sides, each from a basis of its own."""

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

# At most two tangents of a curve bind, so a third is always free to move.
_SLOTS = 3
_MOST_MOVES = 200
# The clock is read after this many pivots, which costs short solves nothing and keeps runs alike.
_PIVOTS = 1000
# So few are nothing beside the rest of a solve.
_FEW_PIVOTS = 20
# What is tried in turn, each from no basis, when the simplex method fails.
_REMEDIES: tuple[dict[str, Any], ...] = ({}, {"simplex_strategy": 4}, {"presolve": "on"})
_USUAL = {
    "presolve": "off",
    "simplex_strategy": 1,
    "simplex_dual_edge_weight_strategy": 1,
    "simplex_iteration_limit": _PIVOTS,
}
# With more columns, presolve pays on the first solve, and loading is nothing beside a solve.
LARGE = 10_000
BASIC = HighsBasisStatus.kBasic


class UnboundedError(ValueError):
    """A case has no least cost."""


class StalledError(ArithmeticError):
    """HiGHS failed on a case, in each of the ways that it was asked."""


@dataclass
class WarmStart:
    """What one case keeps between solves: each solver's basis, and tangents or their centres."""

    basis: Any = None
    grouped: Any = None
    tangents: Array | None = None
    centres: Array | None = None


class BatchSolver(Protocol):
    """A solver for one program in many cases."""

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
        """`x` with each height raised from its tangents to its curve."""


@dataclass
class _Bounds:
    """The bounds that the solver holds."""

    lower: Array
    upper: Array

    def changes(self, lower: Array, upper: Array) -> list[tuple[int, Array, Array, Array]]:
        """What takes the solver from each case to the next: a count, positions and their bounds.

        They are found for all cases at once, since work between two solves holds up other threads.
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
    """Three rows: the column of each curve's argument, of its weight and of its height."""
    parts = [np.array([a.matrix.indices for a in (c.argument, c.weight, c.height)]) for c in curves]
    return np.hstack([np.zeros((3, 0), dtype=int), *parts])


class WarmStartedLP(Highs):
    """The loop that decomposition spends its time in, with nothing in it that can be done once.

    Each curve has a few rows whose tangents are moved to wherever the solution lands, so the model
    keeps its size and every basis stays valid.
    """

    def __init__(self, program: Program) -> None:
        self._curves, self._first_slot = program.curves, len(program.rows)
        self._triples = columns_of(program.curves)
        count, self._cost = self._triples.shape[1], program.cost
        # By curve and slot: a point, a slope and an intercept. All start at one, a typical value.
        self._loaded = np.repeat(self._tangents(np.ones(count))[:, None], _SLOTS, axis=1)
        slots = [
            c.cuts(np.repeat(np.arange(len(c)), _SLOTS), np.ones(_SLOTS * len(c)))
            for c in program.curves
        ]
        super().__init__(program.with_rows(Rows.stack(slots)))
        self._set(**_USUAL, primal_feasibility_tolerance=1e-8)
        self._most_runs = 10 + 100 * (program.size + len(program.rows) + count) // _PIVOTS
        self._columns = _Bounds(program.lower, program.upper)
        self._rows = _Bounds(program.rows.floor, program.rows.limit)
        # Where the last solve ended, and whether the solver still holds that.
        self._basis: Any = None
        self._is_held, self._is_large = False, program.size > LARGE
        # All pivots so far, and how many a case has lately taken from another's basis.
        self._pivots, self._pivots_across = 0, math.inf

    def run(
        self,
        starts: Sequence[WarmStart],
        columns: tuple[Array, Array],
        rows: tuple[Array, Array],
        settings: Settings,
        costs: Array | None = None,
        errors: Array | None = None,
    ) -> list[tuple[float, Any] | None]:
        """Where the cases have moved further since their last solves than they are from each
        other, they start from the first one's basis."""
        changes = zip(self._columns.changes(*columns), self._rows.changes(*rows), strict=True)
        found, from_own = [], list[int]()
        try:
            for k, change in enumerate(changes):
                self._change_bounds(*change)
                if costs is not None:
                    self._cost = costs[k]
                    self.set_cost(costs[k])
                start, before = starts[k], self._pivots
                have_moved = sum(from_own) > len(from_own) * max(self._pivots_across, _FEW_PIVOTS)
                is_across = k > 0 and (have_moved or start.basis is None) and not self._curves
                if is_across and starts[0].basis is not None:
                    start.basis = starts[0].basis
                found.append(self._solve_from(start, 0 if errors is None else errors[k], settings))
                if is_across:
                    self._note_across(self._pivots - before)
                elif k:
                    from_own.append(self._pivots - before)
        finally:
            # The next run's changes count from this one's last case.
            for change in changes:
                self._change_bounds(*change)
        return found

    def on_curves(self, x: Array) -> Array:
        raised = x.copy()
        raised[self._triples[2]] += self._misses(x)[0].clip(min=0)
        return raised

    def _note_across(self, pivots: int) -> None:
        lately = pivots if self._pivots_across == math.inf else self._pivots_across
        self._pivots_across = lately + 0.1 * (pivots - lately)

    def _change_bounds(self, of_columns: tuple[Any, ...], of_rows: tuple[Any, ...]) -> None:
        self._highs.changeColsBounds(*of_columns)
        self._highs.changeRowsBounds(*of_rows)

    def _tolerance(self, error: float) -> float:
        """By how much each curve may be missed."""
        if not self._curves or error == np.inf:
            return np.inf
        prices = np.abs(self._cost[self._triples[2]])
        # A height without a cost of its own acts through a row, on any other column.
        weight = np.where(prices > 0, prices, np.abs(self._cost).max()).sum()
        return min(max(error / max(weight, 1e-30), 2e-8), 1e-2)

    def _solve_from(
        self, start: WarmStart, error: float, settings: Settings
    ) -> tuple[float, Any] | None:
        highs, tolerance = self._highs, self._tolerance(error)
        if start.tangents is not None:
            entries, slots = np.nonzero(start.tangents[..., 0] != self._loaded[..., 0])
            self._move(entries, slots, start.tangents[entries, slots])
        basis = self._basis if start.basis is None else start.basis
        if basis is not None and not (basis is self._basis and self._is_held):
            highs.setBasis(basis)
        self._is_held = False
        if basis is None and self._is_large:
            self._presolve(settings)
        for _ in range(_MOST_MOVES):
            if not self._optimize(settings):
                return None
            solution = highs.getSolution()
            if tolerance == np.inf or not self._refine(solution.col_value, tolerance):
                break
        start.basis = self._basis = highs.getBasis()
        self._is_held = True
        start.tangents = self._loaded.copy() if self._curves else None
        return highs.getObjectiveValue(), solution

    def _presolve(self, settings: Settings) -> None:
        """A first basis. A limit on pivots would lose what was done on the presolved program."""
        self._set(presolve="on", simplex_dual_edge_weight_strategy=-1)
        self._set(simplex_iteration_limit=self._most_runs * _PIVOTS)
        self._highs.cbSimplexInterrupt.subscribe(lambda e: e.interrupt(not settings.seconds_left))
        self._highs.run()
        self._highs.cbSimplexInterrupt.clear()
        self._set(**_USUAL)

    def _optimize(self, settings: Settings) -> bool:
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
                self._set(**_USUAL)
        if status in (ModelStatus.kUnbounded, ModelStatus.kUnboundedOrInfeasible):
            raise UnboundedError("the recourse problem is unbounded")
        if status not in (ModelStatus.kOptimal, ModelStatus.kInfeasible):
            raise StalledError(f"HiGHS could not solve a recourse problem: {status.name}")
        return status == ModelStatus.kOptimal

    def _pivot(self, settings: Settings) -> ModelStatus:
        for _ in range(self._most_runs):
            if not settings.seconds_left:
                raise TimeoutError
            self._highs.run()
            self._pivots += self._highs.getInfoValue("simplex_iteration_count")[1]
            if (status := self._highs.getModelStatus()) != ModelStatus.kIterationLimit:
                break
        return status

    def _tangents(self, points: Array) -> Array:
        """For each curve, its point with the slope and intercept there."""
        tangents, first = np.column_stack([points] * 3), 0
        for curves in self._curves:
            own = tangents[first : first + len(curves)]
            own[:, 1], own[:, 2] = curves.tangent(np.arange(len(curves)), own[:, 0])
            first += len(curves)
        return tangents

    def _misses(self, x: Array) -> tuple[Array, Array]:
        """How far `x` is below each curve, and the tangent there."""
        argument, weight, height = x[self._triples]
        tangents = self._tangents(argument / np.maximum(weight, 1e-12))
        return tangents[:, 1] * argument + tangents[:, 2] * weight - height, tangents

    def _refine(self, x: Sequence[float], tolerance: float) -> bool:
        misses, tangents = self._misses(np.array(x))
        points, missed = tangents[:, 0], np.flatnonzero(misses > tolerance)
        if not missed.size:
            return False
        # The slot to move is the furthest, unless it is the only one on its side.
        offsets = self._loaded[missed, :, 0] - points[missed, None]
        alone = ((offsets > 0)[:, :, None] == (offsets > 0)[:, None]).sum(axis=2) == 1
        self._move(missed, np.where(alone, -1, np.abs(offsets)).argmax(axis=1), tangents[missed])
        return True

    def _move(self, entries: Array, slots: Array, tangents: Array) -> None:
        self._loaded[entries, slots] = tangents
        rows = (self._first_slot + _SLOTS * entries + slots).tolist()
        for columns, values in zip(self._triples[:2, entries], tangents.T[1:], strict=True):
            for row, column, value in zip(rows, columns.tolist(), values.tolist(), strict=True):
                self._highs.changeCoeff(row, column, value)

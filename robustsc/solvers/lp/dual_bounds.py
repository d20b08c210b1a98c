"""Safe dual bounds, computed from a solver's multipliers and the problem's own data."""

import math
from dataclasses import replace
from typing import Any

import numpy as np
import scipy.sparse as sp
from highspy import HighsBasisStatus, HighsModelStatus

from robustsc._arrays import power_of_two
from robustsc._checks import Array
from robustsc.solvers.backends.highs import Highs
from robustsc.solvers.core.cones import Cones
from robustsc.solvers.core.presolve import implied_bounds
from robustsc.solvers.core.program import Outcome, Program
from robustsc.solvers.core.rows import Rows, scaled
from robustsc.solvers.core.settings import Settings

# Shares of a sum's terms: what rounding can add to it, and what a solver's multipliers can miss by.
_ROUNDING, _NOISE = 1e-15, 1e-10
# Tried in turn on a fresh model, where the one that is kept fails.
_REMEDIES: tuple[dict[str, Any], ...] = (
    {"presolve": "off"},
    {"presolve": "off", "simplex_strategy": 4},
    {},
    {"solver": "ipm"},
)

_SLOPE_ROUNDING = 1e-14


class SafeLP(Highs):
    """It says `infeasible` only with a proof. The bound of an outcome is proven by `bound_of`."""

    def __init__(self, program: Program) -> None:
        super().__init__(program.relaxed())
        self._set(presolve="off", dual_feasibility_tolerance=1e-9)
        self._program, self._added = program.relaxed(), list[Rows]()
        self._first_rows, self._sizes = program.rows, abs(program.rows.matrix)

    @property
    def program(self) -> Program:
        if self._added:
            self._program, self._added = self._program.with_rows(Rows.stack(self._added)), []
        return self._program

    def add_rows(self, rows: Rows) -> None:
        super().add_rows(rows)
        self._added.append(rows)

    def keep_rows(self, is_kept: Array) -> None:
        """The basis outlasts the loss of slack rows."""
        if not self._is_busy:
            dropped = np.flatnonzero(~is_kept).astype(np.int32)
            self._highs.deleteRows(len(dropped), dropped)
            self._program = replace(self.program, rows=self.program.rows[is_kept])

    def tune_for_large_nodes(self) -> None:
        """Exact steepest edges halve the pivots, and perturbed costs only add to them."""
        self._set(simplex_dual_edge_weight_strategy=2, dual_simplex_cost_perturbation_multiplier=0)

    def basis(self) -> Any:
        return None if self._is_busy else self._highs.getBasis()

    def start_from(self, basis: Any) -> None:
        """Rows may have been added since, but none dropped."""
        if basis.valid and not self._is_busy:
            statuses = basis.row_status
            added = self._highs.getNumRow() - len(statuses)
            basis.row_status = statuses + [HighsBasisStatus.kBasic] * added
            self._highs.setBasis(basis)

    def restrict(self, lower: Array, upper: Array) -> None:
        if not self._is_busy:
            moved = np.flatnonzero((lower != self._program.lower) | (upper != self._program.upper))
            self.set_bounds(moved.astype(np.int32), lower[moved], upper[moved])
        self._program = replace(self._program, lower=lower, upper=upper)

    def solve(self, settings: Settings, start: Array | None = None) -> Outcome:
        return self._confirmed(super().solve(settings), settings)

    def solve_up_to(self, cutoff: float, settings: Settings) -> Outcome:
        """It may stop short of a feasible point, with multipliers that prove the `cutoff`."""
        if cutoff == math.inf or self._is_busy:
            return self.solve(settings)
        self._set(objective_bound=cutoff + 1e-7 * abs(cutoff))
        outcome = super().solve(settings)
        if self._is_busy:
            return outcome
        self._set(objective_bound=math.inf)
        if self._highs.getModelStatus() != HighsModelStatus.kObjectiveBound:
            return self._confirmed(outcome, settings)
        found = self._highs.getSolution()
        outcome = Outcome("stopped", np.array(found.col_value), row_duals=-np.array(found.row_dual))
        is_proven = found.dual_valid and self.bound_of(outcome) >= cutoff
        return outcome if is_proven else self.solve(settings)

    def _confirmed(self, outcome: Outcome, settings: Settings) -> Outcome:
        if self._is_sound(outcome) or not settings.seconds_left:
            return Outcome("stopped") if outcome.status == "infeasible" else outcome
        if outcome.x is None and _is_infeasible(self.program, settings):
            return Outcome("infeasible")
        if outcome.status == "unbounded":
            return outcome
        for options in _REMEDIES:
            afresh = replace(settings, options={"HIGHS": options})
            if (
                outcome := Highs(self.program.with_fixed_as_constants()).solve(afresh)
            ).status == "solved":
                return outcome
        is_infeasible = outcome.status == "infeasible" and _is_infeasible(self.program, settings)
        return Outcome("infeasible" if is_infeasible else "stopped")

    def rules_out(self, value: float, settings: Settings) -> bool:
        """Whether no point costs at most `value`, which may be clear where the least is not."""
        program = self.program
        within = Rows.at_most(program.cost[None], np.array([value - program.offset]))
        return value < math.inf and _is_infeasible(program.with_rows(within), settings)

    def bound_of(self, outcome: Outcome) -> float:
        """Of the last solve, before any row is added."""
        program = self.program
        if (bound := _lagrangian(program, outcome)) > -math.inf:
            return bound
        # A gain within the solver's tolerance is endless on a column that only rows hold back.
        lower, upper = implied_bounds(program)
        return _lagrangian(replace(program, lower=lower, upper=upper), outcome)

    def _is_sound(self, outcome: Outcome) -> bool:
        """Within HiGHS's own scaled tolerances, a big-M in one of the first rows can leak."""
        if outcome.status != "solved" or outcome.x is None:
            return False
        x = outcome.x.clip(self._program.lower, self._program.upper)
        excess = self._first_rows.matrix @ x - self._first_rows.limit
        excess = np.where(self._first_rows.equal, np.abs(excess), excess)
        return bool((excess <= 1e-8 + 1e-9 * (self._sizes @ np.abs(x))).all())


def elastic(program: Program) -> Program:
    """The least total by which the rows must be broken."""
    rows = program.rows
    identity = sp.eye_array(len(rows), format="csr")
    matrix = sp.hstack([rows.matrix, -identity, identity[rows.equal].T], format="csr")
    width, extra = matrix.shape[1], matrix.shape[1] - program.size
    return Program(
        np.append(np.zeros(program.size), np.ones(extra)),
        0.0,
        Rows(matrix, rows.limit, rows.equal),
        np.append(program.lower, np.zeros(extra)),
        np.append(program.upper, np.full(extra, np.inf)),
        np.zeros(width, dtype=bool),
        Cones.none(width),
        curves=tuple(curves.widened(width) for curves in program.curves),
    )


def _is_infeasible(program: Program, settings: Settings) -> bool:
    if (program.lower > program.upper).any():
        return True
    rows = program.with_fixed_as_constants().rows
    # Rows of one size, so that the solver's tolerance means the same in each.
    sizes = abs(rows.matrix).max(axis=1).toarray().ravel() if len(rows) else np.ones(0)
    shrink = 1 / power_of_two(np.where(sizes > 0, sizes, 1))
    rows = Rows(scaled(rows.matrix, shrink, 1.0), shrink * rows.limit, rows.equal)
    loosened = elastic(replace(program, rows=rows))
    return _lagrangian(loosened, Highs(loosened).solve(settings)) > 1e-13


def _lagrangian(program: Program, outcome: Outcome) -> float:
    """Its least value within the columns' bounds, which is a bound for any multipliers."""
    if outcome.x is None or outcome.row_duals is None:
        return -math.inf
    duals = np.where(program.rows.equal, outcome.row_duals, outcome.row_duals.clip(min=0))
    rows, duals = program.rows[np.flatnonzero(duals)], duals[duals != 0]
    reduced = program.cost + duals @ rows.matrix
    size = np.abs(program.cost) + np.abs(duals) @ abs(rows.matrix)
    ends = np.where(reduced > 0, program.lower, program.upper)
    # Noise, times the distance to an "unlimited" bound, would leave nothing of the proof.
    is_far = np.abs(ends) > 1e3 * (1 + np.abs(outcome.x))
    ends = np.where((reduced == 0) | (is_far & (np.abs(reduced) <= _NOISE * size)), outcome.x, ends)
    rounding = _ROUNDING * (size @ np.abs(outcome.x) + np.abs(duals) @ np.abs(rows.limit))
    return float(program.offset + reduced @ ends - duals @ rows.limit - rounding)


def dual_bound(program: Program, outcome: Outcome, reach: Array) -> float:
    """The Lagrangian's least value, for columns that move no further than `reach` from the point.

    With exact duals no move would lower it, so `reach` weighs only the solver's errors.
    """
    x, duals = outcome.x, outcome.row_duals
    assert x is not None
    assert duals is not None
    rows = program.rows_of(outcome)
    duals = np.where(rows.equal, duals, duals.clip(min=0)) * (rows.limit < math.inf)
    used = duals != 0
    bound = program.value(x) + duals[used] @ ((rows.matrix @ x)[used] - rows.limit[used])
    if program.cones:
        if outcome.cone_duals is None:
            return -math.inf
        bound -= outcome.cone_duals @ program.cones.slack(x)
    slope, size = program.slopes(replace(outcome, row_duals=duals))
    slope[np.abs(slope) <= _SLOPE_ROUNDING * size] = 0
    distance = np.where(slope > 0, x - program.lower, program.upper - x)
    bound -= np.abs(slope) @ np.minimum(distance, np.maximum(reach, np.abs(x)))
    return float(bound) if np.isfinite(bound) else -math.inf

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

# Both are relative to the sum of the absolute values of a sum's terms. `_ROUNDING` is the
# floating-point error that is subtracted from a dual bound. `_NOISE` is the largest reduced cost
# that is put down to error in the solver's multipliers.
_ROUNDING, _NOISE = 1e-15, 1e-10
# HiGHS options to try in turn, each on a fresh model, when the warm-started model fails: no
# presolve, the primal simplex method, the defaults, and the interior-point method.
_REMEDIES: tuple[dict[str, Any], ...] = (
    {"presolve": "off"},
    {"presolve": "off", "simplex_strategy": 4},
    {},
    {"solver": "ipm"},
)

# In `dual_bound`, a reduced cost below this share of its terms is rounding and counts as zero.
_SLOPE_ROUNDING = 1e-14


class SafeLP(Highs):
    """A warm-started LP relaxation whose verdicts are checked against the program's own data.

    The status is `infeasible` only with a proof. For a safe dual bound, pass an outcome to
    `bound_of`.
    """

    def __init__(self, program: Program) -> None:
        super().__init__(program.relaxed())
        self._set(presolve="off", dual_feasibility_tolerance=1e-9)
        self._program, self._added = program.relaxed(), list[Rows]()
        self._initial_rows, self._absolute_matrix = program.rows, abs(program.rows.matrix)

    @property
    def program(self) -> Program:
        """The LP as it stands, with the added rows and the current bounds."""
        if self._added:
            self._program, self._added = self._program.with_rows(Rows.stack(self._added)), []
        return self._program

    def add_rows(self, rows: Rows) -> None:
        super().add_rows(rows)
        self._added.append(rows)

    def keep_rows(self, is_kept: Array) -> None:
        """Delete the rows outside `is_kept`. The basis stays valid if those rows are slack."""
        if not self._is_busy:
            dropped = np.flatnonzero(~is_kept).astype(np.int32)
            self._highs.deleteRows(len(dropped), dropped)
            self._program = replace(self.program, rows=self.program.rows[is_kept])

    def tune_for_large_nodes(self) -> None:
        """Switch to exact dual steepest-edge pricing, without cost perturbation.

        On large node LPs, exact edge weights halve the number of pivots, and perturbation only adds
        pivots.
        """
        self._set(simplex_dual_edge_weight_strategy=2, dual_simplex_cost_perturbation_multiplier=0)

    def basis(self) -> Any:
        return None if self._is_busy else self._highs.getBasis()

    def start_from(self, basis: Any) -> None:
        """Warm-start from an earlier `basis`, with the slacks of newer rows basic.

        Rows may have been added since the basis was saved, but none may have been deleted.
        """
        if basis.valid and not self._is_busy:
            statuses = basis.row_status
            added = self._highs.getNumRow() - len(statuses)
            basis.row_status = statuses + [HighsBasisStatus.kBasic] * added
            self._highs.setBasis(basis)

    def restrict(self, lower: Array, upper: Array) -> None:
        """Set the bounds of all columns, passing only those that change on to HiGHS."""
        if not self._is_busy:
            moved = np.flatnonzero((lower != self._program.lower) | (upper != self._program.upper))
            self.set_bounds(moved.astype(np.int32), lower[moved], upper[moved])
        self._program = replace(self._program, lower=lower, upper=upper)

    def solve(self, settings: Settings, start: Array | None = None) -> Outcome:
        return self._confirmed(super().solve(settings), settings)

    def solve_up_to(self, cutoff: float, settings: Settings) -> Outcome:
        """Solve, but stop early once the dual bound reaches `cutoff`.

        After an early stop the status is `stopped` and the point may be infeasible, but `bound_of`
        proves the cutoff from the multipliers.
        """
        if cutoff == math.inf or self._is_busy:
            return self.solve(settings)
        self._set(objective_bound=cutoff + 1e-7 * abs(cutoff))
        outcome = super().solve(settings)
        if self._is_busy:
            return outcome
        self._set(objective_bound=math.inf)
        if self._highs.getModelStatus() != HighsModelStatus.kObjectiveBound:
            return self._confirmed(outcome, settings)
        solution = self._highs.getSolution()
        outcome = Outcome(
            "stopped", np.array(solution.col_value), row_duals=-np.array(solution.row_dual)
        )
        is_proven = solution.dual_valid and self.bound_of(outcome) >= cutoff
        return outcome if is_proven else self.solve(settings)

    def _confirmed(self, outcome: Outcome, settings: Settings) -> Outcome:
        """Return `outcome` if it is solved and feasible; else prove infeasibility or solve again.

        A claim of infeasibility that cannot be proven becomes `stopped`.
        """
        if self._is_solved_and_feasible(outcome) or not settings.seconds_left:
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
        """Whether it can be proven that no feasible point costs `value` or less.

        This feasibility problem may be decidable even where the solver fails to find the optimum.
        """
        program = self.program
        within = Rows.at_most(program.cost[None], np.array([value - program.offset]))
        return value < math.inf and _is_infeasible(program.with_rows(within), settings)

    def bound_of(self, outcome: Outcome) -> float:
        """A safe dual bound from the last solve's `outcome`. Call it before adding any row."""
        program = self.program
        if (bound := _lagrangian_bound(program, outcome)) > -math.inf:
            return bound
        # A reduced cost of the wrong sign, however small, gives a bound of −∞ if its column is
        # unbounded. The rows may imply finite bounds for such a column.
        lower, upper = implied_bounds(program)
        return _lagrangian_bound(replace(program, lower=lower, upper=upper), outcome)

    def _is_solved_and_feasible(self, outcome: Outcome) -> bool:
        """Whether `outcome` is solved, and its point meets the rows that the model began with.

        HiGHS applies its tolerances after scaling, so it can accept a point that clearly violates a
        big-M row.
        """
        if outcome.status != "solved" or outcome.x is None:
            return False
        x = outcome.x.clip(self._program.lower, self._program.upper)
        excess = self._initial_rows.matrix @ x - self._initial_rows.limit
        excess = np.where(self._initial_rows.equal, np.abs(excess), excess)
        return bool((excess <= 1e-8 + 1e-9 * (self._absolute_matrix @ np.abs(x))).all())


def elastic(program: Program) -> Program:
    """The phase-one program, which minimises the total violation of the rows of `program`."""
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
    """Whether infeasibility is proven, by crossed bounds or a positive phase-one dual bound."""
    if (program.lower > program.upper).any():
        return True
    rows = program.with_fixed_as_constants().rows
    # Each row is scaled to a largest entry of about one, so that the solver's tolerance means the
    # same in all of them.
    sizes = abs(rows.matrix).max(axis=1).toarray().ravel() if len(rows) else np.ones(0)
    shrink = 1 / power_of_two(np.where(sizes > 0, sizes, 1))
    rows = Rows(scaled(rows.matrix, shrink, 1.0), shrink * rows.limit, rows.equal)
    loosened = elastic(replace(program, rows=rows))
    return _lagrangian_bound(loosened, Highs(loosened).solve(settings)) > 1e-13


def _lagrangian_bound(program: Program, outcome: Outcome) -> float:
    """The minimum of the Lagrangian over the columns' bounds, less an allowance for rounding.

    By weak duality this is a dual bound for any multipliers of the right sign, optimal or not.
    """
    if outcome.x is None or outcome.row_duals is None:
        return -math.inf
    duals = np.where(program.rows.equal, outcome.row_duals, outcome.row_duals.clip(min=0))
    rows, duals = program.rows[np.flatnonzero(duals)], duals[duals != 0]
    reduced = program.cost + duals @ rows.matrix
    size = np.abs(program.cost) + np.abs(duals) @ abs(rows.matrix)
    ends = np.where(reduced > 0, program.lower, program.upper)
    # A reduced cost that is only noise, multiplied by a huge bound that stands for "no limit",
    # would make the dual bound useless. Such a column is held at its value in the solution.
    is_far = np.abs(ends) > 1e3 * (1 + np.abs(outcome.x))
    ends = np.where((reduced == 0) | (is_far & (np.abs(reduced) <= _NOISE * size)), outcome.x, ends)
    rounding = _ROUNDING * (size @ np.abs(outcome.x) + np.abs(duals) @ np.abs(rows.limit))
    return float(program.offset + reduced @ ends - duals @ rows.limit - rounding)


def dual_bound(program: Program, outcome: Outcome, reach: Array) -> float:
    """The minimum of the Lagrangian, linearised at the outcome's point, over a box around it.

    Each column may move within its bounds by its `reach` or by its own magnitude, whichever is
    larger. With exact duals no move would lower the Lagrangian, so `reach` weighs only the solver's
    errors.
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

"""HiGHS, for linear and mixed-integer linear programs."""

from collections.abc import Mapping
from dataclasses import replace
from functools import partial
from pathlib import Path
from typing import Any

import highspy
import numpy as np
from highspy import HighsModelStatus as ModelStatus

from robustsc._checks import Array
from robustsc.solvers.backends import OutOfRangeError
from robustsc.solvers.core.interrupts import run_interruptibly
from robustsc.solvers.core.program import Outcome, Program
from robustsc.solvers.core.rows import Rows
from robustsc.solvers.core.settings import Settings

# HiGHS options that turn off primal heuristics, restarts, strong branching and cuts at nodes.
# Network design models are solved several times faster without these, because their relaxations are
# tight and any rounding of them is feasible.
LEAN_SEARCH = {
    "mip_heuristic_effort": 0.0,
    "mip_pscost_minreliable": 0,
    "mip_allow_restart": False,
    "mip_allow_cut_separation_at_nodes": False,
    "mip_heuristic_run_rins": False,
    "mip_heuristic_run_rens": False,
    "mip_heuristic_run_root_reduced_cost": False,
    "mip_heuristic_run_feasibility_jump": False,
}
# A linear program with fewer entries than _MOST_ENTRIES_WITHOUT_THREAD ends too soon to be worth a
# thread of its own. It then cannot be interrupted, so it is limited to _MOST_PIVOTS simplex
# iterations in case it cycles.
_MOST_ENTRIES_WITHOUT_THREAD, _MOST_PIVOTS = 20_000, 30_000
# A row with this many entries is long. See `_suits_interior_point`.
_LONG_ROW = 2000
# The statuses with which HiGHS gives up without an answer. The solve is then tried another way.
_STALLED = (
    *(ModelStatus.kUnknown, ModelStatus.kNotset, ModelStatus.kIterationLimit),
    *(ModelStatus.kSolveError, ModelStatus.kPresolveError, ModelStatus.kPostsolveError),
)


class Highs:
    """A model that stays in the solver, so that each solve starts from the last basis."""

    def __init__(self, program: Program) -> None:
        self._discrete = program.is_discrete
        self._highs = highspy.Highs()
        self._set(output_flag=False, small_matrix_value=1e-12)
        self._is_brief = (
            not self._discrete and program.rows.matrix.nnz < _MOST_ENTRIES_WITHOUT_THREAD
        )
        self._starts_inside = not self._discrete and _suits_interior_point(program.rows)
        # True while HiGHS runs in another thread, and for good if it was abandoned there.
        self._is_busy = False
        if self._discrete:
            _refuse_wide_rows(program)
        matrix = program.rows.matrix
        status = self._highs.passModel(
            *(program.size, len(program.rows), matrix.nnz),
            *(int(highspy.MatrixFormat.kRowwise), int(highspy.ObjSense.kMinimize)),
            *(program.offset, program.cost, program.lower, program.upper),
            *(program.rows.floor, program.rows.limit),
            *(matrix.indptr, matrix.indices, matrix.data, program.integer.astype(np.int32)),
        )
        _raise_if_refused(status)

    def add_rows(self, rows: Rows) -> None:
        if self._is_busy:
            return
        matrix = rows.matrix
        status = self._highs.addRows(
            len(rows),
            rows.floor,
            rows.limit,
            matrix.nnz,
            matrix.indptr,
            matrix.indices,
            matrix.data,
        )
        _raise_if_refused(status)

    def set_bounds(self, columns: Array, lower: Array, upper: Array) -> None:
        self._highs.changeColsBounds(len(columns), columns, lower, upper)

    def set_row_bounds(self, rows: Array, floor: Array, limit: Array) -> None:
        self._highs.changeRowsBounds(len(rows), rows, floor, limit)

    def set_cost(self, cost: Array) -> None:
        self._highs.changeColsCost(len(cost), np.arange(len(cost), dtype=np.int32), cost)

    def solve(self, settings: Settings, start: Array | None = None) -> Outcome:
        """Solve from the last basis, or from the point `start` if there are integers."""
        if self._is_busy:
            return Outcome("stopped")
        highs, user_options = self._highs, settings.options.get("HIGHS", {})
        # For a linear program, HiGHS counts its time limit from the first solve of the model.
        spent = 0 if self._discrete else highs.getRunTime()
        self._set(output_flag=settings.verbose, time_limit=settings.seconds_left + spent)
        if self._discrete:
            self._set(mip_rel_gap=settings.gap, mip_abs_gap=1e-9)
            self._set(mip_feasibility_tolerance=1e-10 if settings.strict else 1e-6)
        else:
            self._set(primal_feasibility_tolerance=1e-9)
        if self._is_brief:
            self._set(simplex_iteration_limit=_MOST_PIVOTS, ipm_iteration_limit=1000)
        self._set(**user_options)
        if start is not None and self._discrete:
            highs.setSolution(len(start), np.arange(len(start), dtype=np.int32), start)
        # Only the first solve goes through the interior, as its crossover leaves a basis.
        is_inside, self._starts_inside = self._starts_inside and "solver" not in user_options, False
        outcome = self._run_interior_point(settings) if is_inside else self._run(settings)
        if self._has_stalled(outcome):
            # A warm start or the tight tolerance can stall the simplex method.
            highs.clearSolver()
            self._set(**{"primal_feasibility_tolerance": 1e-7} | dict(user_options))
            outcome = self._run(settings)
        if self._has_stalled(outcome) and not self._discrete and "solver" not in user_options:
            # The interior point method decides some programs that are barely infeasible.
            highs.clearSolver()
            outcome = self._run_interior_point(settings)
        return outcome

    def _run_interior_point(self, settings: Settings) -> Outcome:
        self._set(solver="ipm")
        outcome = self._run(settings)
        if not self._is_busy:
            self._set(solver="choose")
        return outcome

    def _has_stalled(self, outcome: Outcome) -> bool:
        return not (self._is_busy or outcome.at_limit) and self._highs.getModelStatus() in _STALLED

    def _run(self, settings: Settings) -> Outcome:
        """Run HiGHS once. If it has to be abandoned, return the last incumbent and bound seen."""
        highs, user_options = self._highs, settings.options.get("HIGHS", {})
        # HiGHS keeps a pool of workers for each calling thread, and the thread's first solve fixes
        # the pool's size. The option `threads` therefore takes effect only in a new thread.
        if self._is_brief and "threads" not in user_options:
            highs.run()
            return self._outcome(user_options)
        so_far = Outcome("stopped")

        def on_progress(event: Any) -> None:
            nonlocal so_far
            so_far = replace(so_far, bound=event.data_out.mip_dual_bound)
            settings.show(event.data_out.mip_primal_bound, so_far.bound)
            event.interrupt(not settings.seconds_left)

        def on_incumbent(event: Any) -> None:
            nonlocal so_far
            so_far = replace(so_far, x=np.array(event.data_out.mip_solution))

        hooks = [(highs.cbMipInterrupt, on_progress), (highs.cbMipImprovingSolution, on_incumbent)]
        for hook, function in hooks * self._discrete:
            hook.subscribe(function)
        self._is_busy = True
        stop = partial(self._set, time_limit=0.0)
        if not run_interruptibly(
            highs.run, lambda: settings.seconds_left, stop, "threads" in user_options
        ):
            return so_far
        self._is_busy = False
        for hook, function in hooks * self._discrete:
            hook.unsubscribe(function)
        return self._outcome(user_options)

    def write(self, path: Path, names: list[str], maximize: bool) -> None:
        for column, name in enumerate(names):
            self._highs.passColName(column, name)
        if maximize:
            self._highs.changeObjectiveSense(highspy.ObjSense.kMaximize)
        has_failed = self._highs.writeModel(str(path)) == highspy.HighsStatus.kError
        # HiGHS does not notice a full disk, and readers solve an .lp file that is cut short.
        if has_failed or not path.read_bytes().rstrip().endswith((b"\nend", b"\nENDATA")):
            raise OSError(f"HiGHS could not write the whole model in {path.parent}")

    def _outcome(self, user_options: Mapping[str, Any]) -> Outcome:
        status, info = self._highs.getModelStatus(), self._highs.getInfo()
        if status == ModelStatus.kInfeasible:
            return Outcome("infeasible")
        if status in (ModelStatus.kUnbounded, ModelStatus.kUnboundedOrInfeasible):
            return Outcome("unbounded")
        solution, solved = self._highs.getSolution(), status == ModelStatus.kOptimal
        # At a limit, HiGHS returns zeros and a finite value even if it has found nothing.
        has_point = solved or info.primal_solution_status == highspy.kSolutionStatusFeasible
        x = np.array(solution.col_value) if has_point else None
        at_limit = not solved and status not in _STALLED
        at_limit |= status == ModelStatus.kIterationLimit and any(
            "iteration" in n for n in user_options
        )
        if self._discrete:
            has_bound = solved or (info.mip_node_count >= 0 and at_limit)
            bound = info.mip_dual_bound if has_bound else -np.inf
            return Outcome("solved" if solved else "stopped", x, bound, at_limit=at_limit)
        if not solved:
            return Outcome("stopped", x, at_limit=at_limit)
        return Outcome(
            "solved",
            x,
            info.objective_function_value,
            row_duals=-np.array(solution.row_dual),
            reduced_costs=np.array(solution.col_dual),
        )

    def _set(self, **options: Any) -> None:
        for name, value in options.items():
            if self._highs.setOptionValue(name, value) == highspy.HighsStatus.kError:
                raise ValueError(f"HiGHS refuses the option {name}={value!r}")


def _suits_interior_point(rows: Rows) -> bool:
    """Whether a few long rows among many hold much of the matrix, as hubs with many markets do.

    The simplex method takes a pivot for each row and reads a long row in each pivot, so its time is
    quadratic. That of the interior point method stays about linear.
    """
    lengths = np.diff(rows.matrix.indptr)
    long = lengths[lengths >= _LONG_ROW]
    return len(rows) >= max(_LONG_ROW, 10 * len(long)) and 5 * long.sum() >= lengths.sum()


def _refuse_wide_rows(program: Program) -> None:
    """Raise `OutOfRangeError` for a row whose coefficients are far enough apart to crash HiGHS.

    HiGHS may divide a row by the coefficient of a continuous column, to make that column integer.
    If an integer column's coefficient then nears 1e15, version 1.16 ends the process with a
    segmentation fault. An inequality with a single integer column (a plain big-M) is allowed a
    greater ratio, but has caused the same crash near 1e19.
    """
    entries, height = program.rows.matrix.tocoo(), len(program.rows)
    sizes, is_integer = np.abs(entries.data), program.integer[entries.col]
    largest, least = np.zeros(height), np.full(height, np.inf)
    np.maximum.at(largest, entries.row, sizes * is_integer)
    np.minimum.at(least, entries.row, np.where(is_integer | (sizes == 0), np.inf, sizes))
    is_crash_prone = program.rows.equal | (np.bincount(entries.row, is_integer, height) > 1)
    largest_ratio = np.where(is_crash_prone, 4e14, 1e17)
    if ((largest >= largest_ratio * least) & (program.rows.limit < np.inf)).any():
        raise OutOfRangeError("HiGHS cannot take a row whose coefficients are 1e15 apart")


def _raise_if_refused(status: highspy.HighsStatus) -> None:
    if status == highspy.HighsStatus.kError:
        raise OutOfRangeError("HiGHS refuses the model: it has a coefficient of 1e15 or more")

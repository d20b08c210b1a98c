"""Clarabel, for continuous programs with cones or a quadratic objective."""

from typing import Any

import clarabel
import numpy as np
import scipy.sparse as sp

from robustsc._checks import Array
from robustsc.solvers.backends import Reloaded
from robustsc.solvers.core.interrupts import run_interruptibly
from robustsc.solvers.core.program import Outcome
from robustsc.solvers.core.settings import Settings

# A program with fewer entries than this ends too soon to be worth a thread of its own.
_MOST_ENTRIES_WITHOUT_THREAD = 20_000


class Clarabel(Reloaded):
    """The Clarabel backend. For an infeasible program, its cone duals certify the infeasibility."""

    def solve(self, settings: Settings, start: Array | None = None) -> Outcome:
        program, rows, cones = self.program, self.program.rows, self.program.cones
        # An interior-point method needs a feasible set with an interior, so fixed columns are
        # substituted out. One column is always left, so that the problem is not empty.
        free = program.lower != program.upper
        if not free.any():
            free[0] = True
        x = np.where(free, 0.0, program.lower)
        identity = sp.eye_array(program.size, format="csr")
        equal = np.flatnonzero(rows.equal)
        unequal = np.flatnonzero(~rows.equal & (rows.limit < np.inf))
        floors, caps = free & np.isfinite(program.lower), free & np.isfinite(program.upper)
        blocks = [
            (rows.matrix[equal], rows.limit[equal]),
            (rows.matrix[unequal], rows.limit[unequal]),
            (-identity[floors], -program.lower[floors]),
            (identity[caps], program.upper[caps]),
            (-cones.slack.matrix, cones.slack.offset),
        ]
        matrix = sp.vstack([block for block, _ in blocks], format="csc")
        limit = np.concatenate([limit for _, limit in blocks]) - matrix @ x
        linear = len(limit) - len(cones.slack)
        quadratic = program.quadratic
        if quadratic is None:
            quadratic = sp.csc_array((program.size, program.size))
        data = (
            sp.csc_matrix(sp.triu(quadratic[free][:, free])),
            (program.cost + quadratic @ x)[free],
            sp.csc_matrix(matrix[:, free]),
            limit,
            [
                clarabel.ZeroConeT(len(equal)),
                clarabel.NonnegativeConeT(linear - len(equal)),
                *map(clarabel.SecondOrderConeT, cones.second_order),
                *[clarabel.ExponentialConeT()] * cones.exponential,
                *map(clarabel.PowerConeT, cones.power),
            ],
        )
        # If the solve stalls, it is repeated with a smaller step fraction. Shorter steps are
        # slower, but get through where long ones stall near the boundary of a cone.
        for step in (0.99, 0.8):
            if (answer := _run(data, settings, step)) is None:
                return Outcome("stopped")
            status = str(answer.status)
            at_limit = status == "MaxTime" or not settings.seconds_left
            at_limit |= status == "MaxIterations" and "max_iter" in settings.options.get(
                "CLARABEL", {}
            )
            if at_limit or status in ("Solved", "PrimalInfeasible", "DualInfeasible"):
                break

        duals = np.array(answer.z)
        if status == "PrimalInfeasible":
            return Outcome("infeasible", cone_duals=duals[linear:])
        if status == "DualInfeasible":
            return Outcome("unbounded")
        constant = program.value(x)
        x[free] = answer.x
        if not np.isfinite(x).all():
            return Outcome("stopped", at_limit=at_limit)
        if status != "Solved" and not (status == "AlmostSolved" and answer.r_dual < 1e-7):
            return Outcome("stopped", x, cone_duals=duals[linear:], at_limit=at_limit)
        row_duals = np.zeros(len(rows))
        row_duals[np.concatenate([equal, unequal])] = duals[: len(equal) + len(unequal)]
        return Outcome("solved", x, constant + answer.obj_val_dual, row_duals, duals[linear:])


def _run(data: tuple[Any, ...], settings: Settings, step: float) -> Any:
    """Clarabel's answer, or None if it was abandoned at the time limit in a long factorisation."""
    options, answers = _options(settings, step), []

    def job() -> None:
        solver = clarabel.DefaultSolver(*data, options)
        solver.set_termination_callback(lambda info: not settings.seconds_left)
        answers.append(solver.solve())

    if data[0].nnz + data[2].nnz < _MOST_ENTRIES_WITHOUT_THREAD:
        job()
    elif not run_interruptibly(job, lambda: settings.seconds_left, lambda: None):
        return None
    return answers[0]


def _options(settings: Settings, step: float) -> clarabel.DefaultSettings:
    options = clarabel.DefaultSettings()
    options.verbose = settings.verbose
    options.time_limit = settings.seconds_left
    options.max_step_fraction = step
    options.tol_gap_abs = options.tol_gap_rel = options.tol_feas = 1e-9
    options.tol_infeas_abs = options.tol_infeas_rel = 1e-11
    for name, value in settings.options.get("CLARABEL", {}).items():
        if not hasattr(options, name):
            raise ValueError(f"Clarabel refuses the option {name}={value!r}")
        setattr(options, name, value)
    return options

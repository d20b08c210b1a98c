"""Clarabel, for continuous programs with cones or a quadratic objective."""

import clarabel
import numpy as np
import scipy.sparse as sp

from robustsc._checks import Array
from robustsc.solvers.backend import Reloaded
from robustsc.solvers.program import Outcome, Settings


class Clarabel(Reloaded):
    """Where a program is infeasible, its cone duals are the proof of that."""

    def solve(self, settings: Settings, start: Array | None = None) -> Outcome:
        program, rows, cones = self.program, self.program.rows, self.program.cones
        # An interior-point method wants an interior, so fixed columns become constants.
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
        # Shorter steps are slower, but get through where long ones stall near a cone's edge.
        for step in (0.99, 0.8):
            answer = clarabel.DefaultSolver(*data, _options(settings, step)).solve()
            status = str(answer.status)
            if status in ("Solved", "PrimalInfeasible", "DualInfeasible", "MaxTime"):
                break

        duals = np.array(answer.z)
        if status == "PrimalInfeasible":
            return Outcome("infeasible", cone_duals=duals[linear:])
        if status == "DualInfeasible":
            return Outcome("unbounded")
        constant = program.value(x)
        x[free] = answer.x
        if status != "Solved" and not (status == "AlmostSolved" and answer.r_dual < 1e-7):
            return Outcome("stopped", x, cone_duals=duals[linear:])
        row_duals = np.zeros(len(rows))
        row_duals[np.concatenate([equal, unequal])] = duals[: len(equal) + len(unequal)]
        return Outcome("solved", x, constant + answer.obj_val_dual, row_duals, duals[linear:])


def _options(settings: Settings, step: float) -> clarabel.DefaultSettings:
    options = clarabel.DefaultSettings()
    options.verbose = settings.verbose
    options.time_limit = settings.seconds_left
    options.max_step_fraction = step
    options.tol_gap_abs = options.tol_gap_rel = options.tol_feas = 1e-9
    for name, value in settings.options.get("CLARABEL", {}).items():
        if not hasattr(options, name):
            raise ValueError(f"Clarabel refuses the option {name}={value!r}")
        setattr(options, name, value)
    return options

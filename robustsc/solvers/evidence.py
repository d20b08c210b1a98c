"""What a solver's answer proves, worked out again from the problem's own numbers."""

import math
from dataclasses import replace

import numpy as np
import scipy.sparse as sp

from robustsc._checks import Array
from robustsc.solvers.curves import Affine, Rows
from robustsc.solvers.program import Outcome, Program

_ROUNDING = 1e-14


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
    slope[np.abs(slope) <= _ROUNDING * size] = 0
    distance = np.where(slope > 0, x - program.lower, program.upper - x)
    bound -= np.abs(slope) @ np.minimum(distance, np.maximum(reach, np.abs(x)))
    return float(bound) if np.isfinite(bound) else -math.inf


def directions(program: Program, reach: Array) -> Program:
    """The best way, up to `reach` in each column, along which a feasible point can go forever."""
    rows, slack = program.rows, program.cones.slack
    rows = Rows(rows.matrix, np.where(rows.limit < math.inf, 0, math.inf), rows.equal)
    if program.quadratic is not None:
        level = np.zeros(program.size)
        rows = Rows.stack([rows, Rows(sp.csr_array(program.quadratic), level, level == 0)])
    return replace(
        program.relaxed(),
        offset=0.0,
        rows=rows,
        lower=-reach * np.isinf(program.lower),
        upper=reach * np.isinf(program.upper),
        cones=replace(program.cones, slack=Affine(slack.matrix, np.zeros(len(slack)))),
        quadratic=None,
    )

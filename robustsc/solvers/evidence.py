"""What a solver's answer proves, worked out again from the problem's own numbers."""

import math
from dataclasses import replace

import cvxpy as cp
import numpy as np
import scipy.sparse as sp
from cvxpy.constraints import Equality, Inequality

from robustsc._checks import Array
from robustsc.solvers.compiler import Compiled
from robustsc.solvers.curves import Affine, Rows
from robustsc.solvers.expressions import in_true_shapes
from robustsc.solvers.program import FEASIBILITY_TOLERANCE, Outcome, Program

_ROUNDING = 1e-14
_MOVES = 8


def broken_constraint(compiled: Compiled, outcome: Outcome) -> cp.Constraint | None:
    """A constraint, as the user wrote it, that the variables' values break.

    It may be off by as much as it changes when each value moves by the tolerance, which stands
    for the size of its terms whatever functions it is made of. Cones are compiled as they stand.
    """
    assert outcome.x is not None
    suspects = []
    for constraint in compiled.problem.constraints:
        if isinstance(constraint, Equality | Inequality):
            miss, size = _miss(constraint)
            if (miss > FEASIBILITY_TOLERANCE * size).any():
                suspects.append((constraint, miss, FEASIBILITY_TOLERANCE * size))
    if not suspects:
        return None
    play = FEASIBILITY_TOLERANCE * np.abs(outcome.x) + outcome.noise
    for move in np.random.default_rng(0).uniform(-4, 4, (_MOVES, len(play))):
        compiled.assign(outcome.x + move * play)
        moved = [(c, miss, np.fmax(room, abs(_miss(c)[0] - miss))) for c, miss, room in suspects]
        if not (suspects := [(c, miss, room) for c, miss, room in moved if (miss > room).any()]):
            break
    compiled.assign(outcome.x)
    return suspects[0][0] if suspects else None


def _miss(constraint: Equality | Inequality) -> tuple[Array, Array]:
    """By how much the left side is too large, and the size of the two sides."""
    with np.errstate(all="ignore"):
        values = (in_true_shapes(side).value for side in constraint.args)
        left, right = (each.toarray() if sp.issparse(each) else np.asarray(each) for each in values)
        miss = np.abs(left - right) if isinstance(constraint, Equality) else np.real(left - right)
        # Rounding can leave a point a hair outside the domain of a logarithm or a root.
        return np.where(np.isfinite(miss), miss, 0), np.abs(left) + np.abs(right)


def dual_bound(program: Program, outcome: Outcome, reach: Array) -> float:
    """The Lagrangian's least value, for columns that move no further than `reach` from the point.

    With exact duals no move would lower it, so `reach` weighs only the solver's errors.
    """
    x, duals = outcome.x, outcome.row_duals
    assert x is not None
    assert duals is not None
    if outcome.tangents is not None:
        program = program.with_rows(outcome.tangents)
    rows = program.rows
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

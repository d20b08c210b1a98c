"""Which solver takes a block's scenarios."""

from dataclasses import replace
from functools import partial
from typing import Any

import numpy as np

from robustsc._checks import Array
from robustsc.decomposition.stages import Recourse
from robustsc.solvers.parametric import varying
from robustsc.solvers.pieces import Pieces
from robustsc.solvers.program import Program
from robustsc.solvers.repeated import Repeated, columns_of
from robustsc.solvers.simplex.layout import layout_of, with_slacks

# Where more than this share of the rows are no knapsacks, or more than so many, HiGHS is faster.
MOST_LINKING, _MOST_LINKS = 0.6, 3000
# As it is where a column has more entries than this, on average.
_MOST_ENTRIES = 6
# Our method rescales no row, so its tolerances suit only entries within this factor of one.
_SPREAD = 1e4


def solver_for(recourse: Recourse, rows: Array, is_busy: bool) -> Any:
    """For the recourse with only these `rows`. It has the methods of `Repeated`.

    Only one that `is_busy` repays the loading of our own simplex method.
    """
    program = replace(recourse.program.relaxed(), rows=recourse.program.rows[rows])
    linear = partial(_linear_solver, is_busy=is_busy)
    if not program.curves:
        return linear(program)
    return (_has_plain_curves(recourse) and Pieces.of(program, linear)) or Repeated(program)


def _linear_solver(program: Program, is_busy: bool) -> Any:
    matrix = program.rows.matrix
    sizes = np.abs(matrix.data[matrix.data != 0])
    is_sparse = 0 < sizes.size <= _MOST_ENTRIES * program.size
    if is_busy and is_sparse and 1 / _SPREAD <= sizes.min() <= sizes.max() <= _SPREAD:
        layout = layout_of(with_slacks(matrix))
        if len(layout.links) <= min(MOST_LINKING * len(program.rows), _MOST_LINKS):
            from robustsc.solvers.simplex.grouped import Grouped

            return Grouped(program, layout)
    return Repeated(program)


def _has_plain_curves(recourse: Recourse) -> bool:
    """Whether each has a weight that a row sets, and a height that is only paid for."""
    program = recourse.program
    _, weight, height = columns_of(program.curves)
    is_set = program.rows.equal & (np.diff(program.rows.matrix.indptr) == 1)
    is_fixed = np.isin(weight, program.rows.matrix[is_set].indices).all()
    is_priced = (program.cost[height] > 0).all() and not varying(recourse.cost[height]).any()
    holding = program.rows.matrix[:, height].tocoo().row
    is_moved = (
        np.isin(holding, recourse.technology.rows).any() or recourse.limit[holding].count_nonzero()
    )
    return bool(is_fixed and is_priced and not is_moved and np.isinf(program.upper[height]).all())

"""Which solver takes a block's scenarios."""

from dataclasses import replace

import numpy as np

from robustsc._checks import Array
from robustsc.decomposition.stages import Block
from robustsc.solvers.pieces import Pieces
from robustsc.solvers.program import Program
from robustsc.solvers.repeated import Repeatable, Repeated, columns_of
from robustsc.solvers.simplex.layout import layout_of

# Where more than this share of the rows are no knapsacks, HiGHS is faster. It also draws level at
# two or three thousand of them.
MOST_LINKING, _MOST_LINKS = 0.6, 3000
# As it is where a column has more entries than this, on average.
_MOST_ENTRIES = 6
# Our method rescales no row, so its tolerances suit only entries within this factor of one.
_SPREAD = 1e4


def solver_for(block: Block, rows: Array, is_busy: bool) -> Repeatable:
    """For the block's recourse with only these `rows`.

    Only one that `is_busy` repays the loading of our own simplex method.
    """
    recourse = block.recourse
    program = replace(recourse.program.relaxed(), rows=recourse.program.rows[rows])
    linear = _ours_if_it_suits if is_busy else Repeated
    if not program.curves:
        return linear(program)
    return (_has_plain_curves(block) and Pieces.of(program, linear)) or Repeated(program)


def _ours_if_it_suits(program: Program) -> Repeatable:
    matrix = program.rows.matrix
    sizes = np.abs(matrix.data[matrix.data != 0])
    is_sparse = 0 < sizes.size <= _MOST_ENTRIES * program.size
    if is_sparse and 1 / _SPREAD <= sizes.min() <= sizes.max() <= _SPREAD:
        layout = layout_of(matrix)
        if len(layout.links) <= min(MOST_LINKING * len(program.rows), _MOST_LINKS):
            from robustsc.solvers.simplex.grouped import Grouped

            return Grouped(program, layout)
    return Repeated(program)


def _has_plain_curves(block: Block) -> bool:
    """Whether each has a weight that a row sets, and a height that is only paid for."""
    recourse, program = block.recourse, block.recourse.program
    _, weight, height = columns_of(program.curves)
    is_set = program.rows.equal & (np.diff(program.rows.matrix.indptr) == 1)
    is_fixed = np.isin(weight, program.rows.matrix[is_set].indices).all()
    is_priced = (recourse.cost[height] @ block.data.T > 0).all()
    holding = program.rows.matrix[:, height].tocoo().row
    is_moved = (
        np.isin(holding, recourse.technology.rows).any() or recourse.limit[holding].count_nonzero()
    )
    return bool(is_fixed and is_priced and not is_moved and np.isinf(program.upper[height]).all())

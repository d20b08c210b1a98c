"""Links that hold as bounds, by counting a flow down from its link and not up from zero.

With x = u y - w, the link x ≤ u y is w ≥ 0, and x ≥ 0 becomes a link in its place. Where x mostly
stands at its link, as on a market's only contract, the linear program then needs no row for either.
"""

from dataclasses import replace

import numpy as np
import scipy.sparse as sp

from robustsc._checks import Array
from robustsc.solvers.curves import Rows
from robustsc.solvers.program import Program

# A term that is larger would lose digits, as u y and w cancel.
_MOST = 1e3


def turned(program: Program, links: Rows, is_free: Array) -> tuple[Program, sp.csr_array]:
    """The program in new columns, and the matrix that takes a point from either to the other.

    `links` has at most one for each column. Of those that are `is_free`, it turns all that it can.
    """
    links = links[(np.diff(links.matrix.indptr) == 2) & (links.limit == 0)]
    columns, entries = links.matrix.indices.reshape(-1, 2), links.matrix.data.reshape(-1, 2)
    is_whole = program.integer[columns]
    x, y, most = columns[~is_whole], columns[is_whole], -entries[is_whole] / entries[~is_whole]
    largest = np.maximum(abs(program.rows.matrix).max(axis=0).toarray(), np.abs(program.cost))
    suits = is_free[x] & (entries[~is_whole] > 0) & (most > 0) & (most * largest[x] <= _MOST)
    suits &= (program.lower[x] == 0) & (program.upper[x] >= most * program.upper[y])
    x, y, most, shape = x[suits], y[suits], most[suits], (program.size, program.size)
    signs, upper = np.ones(program.size), program.upper.copy()
    signs[x], upper[x] = -1, np.inf
    change = sp.csr_array(sp.diags_array(signs) + sp.csr_array((most, (x, y)), shape))
    floors = Rows.at_most(-sp.eye_array(program.size, format="csr")[x], np.zeros(len(x)))
    rows = Rows.stack([program.rows, floors])
    matrix = sp.csr_array(rows.matrix @ change)
    matrix.eliminate_zeros()
    # What is left of a turned link says only that w is not negative.
    is_bound = (np.diff(matrix.indptr) == 1) & (matrix @ (signs < 0) < 0) & (rows.limit == 0)
    rows = replace(rows, matrix=matrix)[~is_bound | rows.equal]
    return replace(program, cost=program.cost @ change, rows=rows, upper=upper), change

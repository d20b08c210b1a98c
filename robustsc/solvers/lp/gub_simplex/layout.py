"""A linear program with generalised upper bounds (Dantzig and Van Slyke, 1967).

Each row gets a slack, and some rows that share no column are chosen as knapsacks. The columns of a
knapsack form a group. With the columns rescaled, the program is to minimise c·x within bounds,
where each group adds up to zero, and A x = 0 for the few linking rows that are left.
"""

from typing import NamedTuple

import numpy as np
import scipy.sparse as sp

from robustsc._checks import Array


class Sparse(NamedTuple):
    """A compressed sparse matrix, whose "lines" are either its rows or its columns.

    Line k has the entries of `index` and `value` from `start[k]` up to `start[k + 1]`. The
    positions are unsigned, which spares the compiled code a test for a negative index at each use.
    """

    start: Array
    index: Array  # type: ignore[assignment]
    value: Array


class Layout(NamedTuple):
    """A program's matrix, split into groups of columns and the linking rows A.

    Attributes
    ----------
    columns, rows
        A, stored by columns and by rows. Its last column is a dummy, which is free and empty.
    group, first
        `group` has each column's group. The columns of group g are `first[g]` up to `first[g + 1]`.
        The knapsacks come first. Each remaining column is a group of its own, whose sum the dummy
        column brings to zero.
    origin, scale
        Variable j is `scale[j]` times the program's variable or slack number `origin[j]`.
    knapsacks, links
        The program's rows that became groups, and those that became the rows of A.
    """

    columns: Sparse
    rows: Sparse
    group: Array
    first: Array
    origin: Array
    scale: Array
    knapsacks: Array
    links: Array


def layout_of(matrix: sp.csr_array) -> Layout:
    """Add a slack to each row, choose the knapsacks, and scale their coefficients to one.

    The knapsacks (GUB rows) are rows that share no column. All other rows are linking rows.
    """
    matrix = sp.hstack([matrix, sp.eye_array(matrix.shape[0])], format="csr")
    matrix.eliminate_zeros()
    is_knapsack = _disjoint_rows(matrix)
    knapsack_rows, count = matrix[is_knapsack], matrix.shape[1]
    ungrouped = np.setdiff1d(np.arange(count), knapsack_rows.indices)
    origin, scale = (
        np.append(knapsack_rows.indices, ungrouped),
        np.append(knapsack_rows.data, np.ones(len(ungrouped))),
    )
    first = np.append(knapsack_rows.indptr, knapsack_rows.nnz + 1 + np.arange(len(ungrouped)))
    linking = sp.csr_array(matrix[~is_knapsack][:, origin] @ sp.diags_array(1 / scale))
    linking.resize(linking.shape[0], count + 1)
    group = np.repeat(np.arange(len(first) - 1), np.diff(first))
    knapsacks, links = _unsigned(np.flatnonzero(is_knapsack), np.flatnonzero(~is_knapsack))
    group, first, origin = _unsigned(group, first, origin)
    return Layout(
        _lines(linking.tocsc()), _lines(linking), group, first, origin, scale, knapsacks, links
    )


def _disjoint_rows(matrix: sp.csr_array) -> Array:
    """A mask of rows that share no column, chosen greedily.

    Rows that overlap the fewest others are tried first. In a transport problem, that prefers the
    many markets' rows to the few depots' rows.
    """
    pattern = 1.0 * (matrix != 0)
    crossings = pattern @ (pattern.sum(axis=0) - 1)
    is_chosen, is_taken = (np.zeros(size, dtype=bool) for size in matrix.shape)
    for row in np.lexsort((-np.diff(matrix.indptr), crossings)):
        row_columns = matrix.indices[matrix.indptr[row] : matrix.indptr[row + 1]]
        if not is_taken[row_columns].any():
            is_chosen[row] = is_taken[row_columns] = True
    return is_chosen


def _lines(matrix: sp.csr_array | sp.csc_array) -> Sparse:
    start, index = _unsigned(matrix.indptr, matrix.indices)
    return Sparse(start, index, matrix.data)


def _unsigned(*positions: Array) -> list[Array]:
    return [each.astype(np.uint32) for each in positions]

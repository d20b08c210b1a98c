"""A linear program with generalised upper bounds (Dantzig and Van Slyke, 1967).

Each row gets a slack, and some rows that share no column become groups. With the columns rescaled,
the program is to minimise c·x within bounds, where each group adds up to zero, and A x = 0 for the
few rows that are left.
"""

from typing import NamedTuple

import numpy as np
import scipy.sparse as sp

from robustsc._checks import Array


class Sparse(NamedTuple):
    """Line k has the `index` and `value` from `start[k]` up to `start[k + 1]`.

    Positions have no sign, which spares the compiled code a test at each use.
    """

    start: Array
    index: Array  # type: ignore[assignment]
    value: Array


class Layout(NamedTuple):
    """
    Attributes
    ----------
    columns, rows
        A, both ways round. Its last column is free and empty.
    group, first
        The columns of group g are `first[g]` up to `first[g + 1]`. After the knapsacks, each other
        column is a group of its own, which the last column balances.
    origin, scale
        A column is `scale` times the program's column or slack at `origin`.
    knapsacks, links
        The program's rows that became groups, and those of A.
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
    matrix = sp.hstack([matrix, sp.eye_array(matrix.shape[0])], format="csr")
    matrix.eliminate_zeros()
    is_knapsack = _disjoint_rows(matrix)
    own, count = matrix[is_knapsack], matrix.shape[1]
    alone = np.setdiff1d(np.arange(count), own.indices)
    origin, scale = np.append(own.indices, alone), np.append(own.data, np.ones(len(alone)))
    first = np.append(own.indptr, own.nnz + 1 + np.arange(len(alone)))
    rest = sp.csr_array(matrix[~is_knapsack][:, origin] @ sp.diags_array(1 / scale))
    rest.resize(rest.shape[0], count + 1)
    group = np.repeat(np.arange(len(first) - 1), np.diff(first))
    knapsacks, links = _unsigned(np.flatnonzero(is_knapsack), np.flatnonzero(~is_knapsack))
    group, first, origin = _unsigned(group, first, origin)
    return Layout(_lines(rest.tocsc()), _lines(rest), group, first, origin, scale, knapsacks, links)


def _disjoint_rows(matrix: sp.csr_array) -> Array:
    """Those first that cross the fewest others, as a market's row does beside a depot's."""
    pattern = 1.0 * (matrix != 0)
    crossings = pattern @ (pattern.sum(axis=0) - 1)
    is_chosen, is_taken = (np.zeros(size, dtype=bool) for size in matrix.shape)
    for row in np.lexsort((-np.diff(matrix.indptr), crossings)):
        own = matrix.indices[matrix.indptr[row] : matrix.indptr[row + 1]]
        if not is_taken[own].any():
            is_chosen[row] = is_taken[own] = True
    return is_chosen


def _lines(matrix: sp.csr_array | sp.csc_array) -> Sparse:
    start, index = _unsigned(matrix.indptr, matrix.indices)
    return Sparse(start, index, matrix.data)


def _unsigned(*positions: Array) -> list[Array]:
    return [each.astype(np.uint32) for each in positions]

"""Followers that route a flow, of which more can be proven than of others."""

from dataclasses import replace

import numpy as np
import scipy.sparse as sp
from scipy.sparse.csgraph import connected_components

from robustsc.bilevel.reading import Matrices
from robustsc.solvers.cvxpy_bridge.parametric import varying

# A cost is worth lowering if it is this many times all the smaller ones together.
_PROHIBITIVE = 1024


def with_lower_penalties(data: Matrices) -> Matrices:
    """The same replies, with each prohibitive cost only as large as it needs to be.

    A reply is optimal if no cycle improves it. In a network, a cycle moves each amount by one or
    not at all, so a cost above all the smaller ones together outweighs them as surely as 1e9 does.
    The multipliers then stay within a solver's precision.
    """
    if data.curvature.nnz or not is_network(data.matrix):
        return data
    reach = np.append(np.abs(data.ranges).max(axis=0), 1.0)
    sizes, is_fixed = abs(data.cost) @ reach, ~varying(data.cost)
    factors, limit = np.ones(len(sizes)), np.inf
    # The largest costs must all be equal, or the small differences between them would count.
    tiers = []
    while (sizes < limit).any() and np.isfinite(sizes).all():
        limit = sizes[sizes < limit].max()
        rest = sizes[sizes < limit].sum()
        if not is_fixed[sizes == limit].all() or not limit > 2 * rest > 0:
            break
        tiers.append(limit)
    for size in reversed(tiers):
        rest = (factors * sizes)[sizes < size].sum()
        factors[sizes == size] = 2 * rest / size if size > _PROHIBITIVE * rest else 1
    return replace(data, cost=sp.csr_array(sp.diags_array(factors) @ data.cost))


def is_network(matrix: sp.csr_array) -> bool:
    """Whether the rows other than bounds are those of a flow network, up to their signs.

    Such a matrix is totally unimodular, so the inverse of each basis has no entry above one.
    """
    columns = sp.csc_array(matrix[np.diff(matrix.indptr) > 1])
    if not np.isin(matrix.data, (-1, 0, 1)).all() or np.diff(columns.indptr).max(initial=0) > 2:
        return False
    first, count = columns.indptr[:-1][np.diff(columns.indptr) == 2], columns.shape[0]
    # Node k + count is row k with its sign turned. No row may be forced to have both signs.
    a, b = columns.indices[first], columns.indices[first + 1]
    b = b + count * (columns.data[first] == columns.data[first + 1])
    ends = np.append(a, a + count), np.append(b, (b + count) % max(2 * count, 1))
    _, side = connected_components(
        sp.csr_array((np.ones(2 * len(a)), ends), (2 * count, 2 * count)), directed=False
    )
    return bool((side[:count] != side[count:]).all())

"""Units for the follower's columns and costs, in which a solver can tell a slack from zero."""

import cvxpy as cp
import numpy as np
import scipy.sparse as sp

from robustsc._arrays import typical, unit_for
from robustsc._checks import Array
from robustsc.solvers.parametric import bounds_of

# A bound from here up is more likely to mean "no limit" than to tell a size.
_UNLIMITED = 9e8


def largest(matrix: sp.csr_array) -> Array:
    """The size of each row's largest entry."""
    return abs(matrix).max(axis=1).toarray().ravel() if matrix.shape[0] else np.zeros(0)


def reach(variable: cp.Variable) -> Array:
    """How large each entry of a leader's variable gets, by its bounds; one if they do not say."""
    ends = np.abs([np.ravel(side, order="F") for side in bounds_of(variable)])
    most = np.where(ends < _UNLIMITED, ends, 0).max(axis=0)
    return np.where(most > 0, most, 1.0)


def column_units(
    matrix: sp.csr_array, limits: Array, costs: Array, curvature: Array, own: Array
) -> Array:
    """One unit for the follower's `own` columns, and for each other column that of its rows.

    `limits` and `costs` are the sizes of each row's limit and each column's cost, and `curvature`
    is the diagonal of the quadratic term.
    """
    ratios = _spread(matrix, np.isin(np.arange(matrix.shape[1]), own) * 1.0)
    weights = largest(matrix @ sp.diags_array(ratios))
    amounts = limits[weights > 0] / weights[weights > 0]
    amounts = amounts[amounts < _UNLIMITED]
    if (curvature * ratios).any() and (costs * ratios).any():
        # A quadratic cost is least at about here, however far away the bounds are.
        amounts = np.append(amounts, typical(costs * ratios) / typical(curvature * ratios**2))
    units = unit_for(amounts) * ratios
    return np.where(units > 0, units, 1.0)


def cost_range(coefficients: Array) -> tuple[float, float]:
    """The smallest size that is more than rounding, and the largest."""
    sizes = np.abs(coefficients)
    most = sizes.max(initial=0) or 1.0
    return sizes[sizes > 1e-13 * most].min(initial=most), most


def _spread(matrix: sp.csr_array, units: Array) -> Array:
    """Give each column without a unit the one that balances its rows, from neighbour to neighbour.

    A threshold of CVaR is in money, say, where the follower's variables are in tonnes.
    """
    columns, units = sp.csc_array(abs(matrix)), units.copy()
    columns.eliminate_zeros()
    while True:
        weights = largest(matrix @ sp.diags_array(units))
        reached = np.flatnonzero((units == 0) & (columns.T @ weights > 0))
        if not reached.size:
            return units
        for column in reached:
            entries = slice(columns.indptr[column], columns.indptr[column + 1])
            units[column] = typical(weights[columns.indices[entries]] / columns.data[entries])

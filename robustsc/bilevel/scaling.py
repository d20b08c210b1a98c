"""Scaling factors ("units") for both players' variables, so a solver can tell a slack from zero.

They are chosen before the optimality conditions are written, since those tie quantities to prices
in ways that no scaling of rows and columns can see. The module also recognises a follower that is a
network flow problem, whose prohibitive costs can be lowered without changing its replies.
"""

from collections.abc import Mapping, Sequence
from dataclasses import replace
from typing import Any

import cvxpy as cp
import numpy as np
import scipy.sparse as sp
from scipy.sparse.csgraph import connected_components
from scipy.sparse.linalg import lsqr

from robustsc._arrays import incidence
from robustsc._checks import Array
from robustsc.bilevel.reading import FollowerMatrices
from robustsc.solvers.core.thresholds import PROHIBITIVE
from robustsc.solvers.cvxpy_bridge.expressions import rewritten
from robustsc.solvers.cvxpy_bridge.leaves import assign, bounds_of, signs_of
from robustsc.solvers.cvxpy_bridge.parametric import varying

# The largest right-hand side, after scaling, that the optimality conditions use as it is. A larger
# one would swamp the other terms of its row, so `Follower` clips it to this value.
HORIZON = 2.0**16
# A bound or limit of this size or more, such as 999999999, is taken to mean "no limit", and is not
# used as evidence of a variable's magnitude.
_UNLIMITED = 9e8
# The ratio within which magnitudes count as alike. A scaling factor within this ratio of one is
# rounded to one, as such numbers need no scaling.
_ORDINARY = 32


class BilevelScaling:
    """The substitution of each variable by a scaling factor times a copy, which the solver sees.

    `sizes` holds the scaling factors ("units"), and `scaled_copy` gives the scaled copies.
    """

    def __init__(self, sizes: Mapping[cp.Variable, float], own: Sequence[cp.Variable]) -> None:
        """Make the scaled copies.

        The copies of the follower's `own` variables have only signs, because their bounds are among
        the follower's rows.
        """
        self.sizes = dict(sizes)
        self._scaled_copies = {v: cp.Variable(v.shape, v.name(), **signs_of(v)) for v in own}
        for variable, unit in sizes.items():
            if variable not in self._scaled_copies and unit != 1:
                bounds = [side / unit for side in bounds_of(variable)]
                self._scaled_copies[variable] = cp.Variable(
                    variable.shape, variable.name(), bounds=bounds, **signs_of(variable)
                )

    def of(self, variable: cp.Variable) -> float:
        """A typical magnitude of `variable`: its scaling factor, or an estimate from its bounds."""
        return self.sizes.get(variable) or rounded(_typical(_reach(*bounds_of(variable))))

    def scaled_copy(self, variable: cp.Variable) -> cp.Variable:
        """The scaled copy of `variable`, or the variable itself if it has none."""
        return self._scaled_copies.get(variable, variable)

    def applied(self, part: Any) -> Any:
        """An expression, objective or constraint, rewritten in the scaled copies."""

        def replace(node: Any) -> Any:
            is_scaled = isinstance(node, cp.Variable) and node in self._scaled_copies
            return self.sizes[node] * self._scaled_copies[node] if is_scaled else node

        return rewritten(part, replace)

    def write_back(self) -> None:
        """Set the user's variables from the values of their scaled copies."""
        for variable, scaled_copy in self._scaled_copies.items():
            assign(
                {
                    variable: None
                    if scaled_copy.value is None
                    else self.sizes[variable] * scaled_copy.value
                }
            )


def column_units(
    data: FollowerMatrices, widening: float, known: Mapping[cp.Variable, float]
) -> tuple[Array, Array]:
    """The scaling factors (units) of the follower's columns z, and those of the leader's [x, 1].

    Columns that share rows form a block, and get the ratios that balance those rows. So a threshold
    of CVaR is scaled as money while orders are scaled as tonnes. The rows' right-hand sides then
    give each block its overall size, unless it holds a variable whose unit is `known`. A block's
    units may grow by a factor of up to `widening`, to bring its largest scaled right-hand side
    below `HORIZON`.
    """
    blocks, width = _Blocks(data), data.matrix.shape[1]
    units = np.minimum(blocks.units(widening, known), _extents(data, blocks.group))
    z_units, x_units = rounded(units[:width]), np.ones(data.limit.shape[1])
    x_units[blocks.scalable] = units[width:]

    # A leader's variable that is in none of the follower's rows, such as a price, is scaled by its
    # bounds and so that its terms in the follower's objective match the other costs.
    costs = sp.diags_array(z_units) @ data.cost
    usual, slopes = _typical(largest(costs @ blocks.fixed)), largest(costs.T)
    in_rows, ends = largest(data.limit.T) > 0, np.cumsum([v.size for v in data.linking], dtype=int)
    for variable, entries in zip(
        data.linking, np.split(np.arange(len(x_units)), ends), strict=False
    ):
        if is_plain(variable) and not in_rows[entries].any():
            competing = usual / (_typical(slopes[entries]) or np.inf)
            x_units[entries] = _typical([competing, _typical(blocks.reach[entries])])
    return z_units, rounded(x_units)


class _Blocks:
    """The columns to be scaled, joined into blocks wherever they share a row of the follower.

    They are the follower's columns z, and then the `scalable` entries of the leader's decision x:
    those of continuous variables with no attribute but signs and numeric bounds.

    Attributes
    ----------
    reach
        The magnitude of each entry of [x, 1] according to its range, or zero if that is unknown.
    group
        A label for each column. The entries of a user's variable share one, and so one scaling
        factor.
    fixed
        A diagonal matrix with the magnitudes of the entries of [x, 1] that cannot be scaled.
    """

    def __init__(self, data: FollowerMatrices) -> None:
        self._data, counts = data, [variable.size for variable in data.linking]
        is_scalable = np.repeat([*map(is_plain, data.linking), False], [*counts, 1])
        self.reach = np.append(_reach(*data.ranges), 1.0)
        self.scalable = np.flatnonzero(is_scalable)
        self.fixed = sp.diags_array(np.where(self.reach > 0, self.reach, 1.0) * ~is_scalable)

        labels = np.arange(data.matrix.shape[1])
        for columns in data.columns.values():
            labels[columns] = columns[0]
        given = len(labels) + np.repeat(np.arange(len(counts)), counts)[self.scalable]
        self.group = np.unique(np.append(labels, given), return_inverse=True)[1]
        self._rows = abs(sp.hstack([data.matrix, data.limit[:, self.scalable]], format="csr"))
        self._ratios, self._block = _balanced(self._rows, self.group)

    def units(self, widening: float, known: Mapping[cp.Variable, float]) -> Array:
        """Each column's scaling factor: its scale relative to its block, times the block's size.

        The size comes from the first of these that gives one: the `known` scaling factors; about
        the median of the sizes that right-hand sides, bounds and quadratic costs suggest; the size
        that leaves the follower's variables about unscaled; and the size that leaves all columns
        so. It then grows by a factor of up to `widening`, if the block has a huge right-hand side.
        """
        data, ratios, count = self._data, self._ratios, self._block.max() + 1
        row_block, amounts, is_real_limit = self._amounts()
        bounds, slopes, curvatures, known_sizes, unscaled_sizes = np.zeros((5, len(ratios)))
        width = data.matrix.shape[1]
        bounds[width:] = self.reach[self.scalable] / ratios[width:]
        slopes[:width] = largest(data.cost @ sp.diags_array(self.reach)) * ratios[:width]
        curvatures[:width] = data.curvature.diagonal() * ratios[:width] ** 2
        for variable, columns in data.columns.items():
            unscaled_sizes[columns] = 1 / ratios[columns]
            known_sizes[columns] = known.get(variable, 0) / ratios[columns]

        units, members = np.zeros(len(ratios)), _members(self._block, count)
        for columns, rows in zip(members, _members(row_block, count), strict=True):
            # A quadratic cost has its minimum near slope / curvature, which suggests a size however
            # large the right-hand sides are.
            minimiser = _typical(slopes[columns]) / (_typical(curvatures[columns]) or np.inf)
            suggested = [*amounts[rows[is_real_limit[rows]]], *bounds[columns], minimiser]
            choices = (
                known_sizes[columns],
                suggested,
                unscaled_sizes[columns],
                1 / ratios[columns],
            )
            size = next(filter(None, map(_typical, choices)))
            wanted = amounts[rows].max(initial=0) * _ORDINARY**2 / HORIZON
            units[columns] = ratios[columns] * np.clip(wanted, size, size * widening)
        return units

    def _amounts(self) -> tuple[Array, Array, Array]:
        """Three arrays, each with an item for every row with a nonzero limit (right-hand side).

        They hold the row's block, the block size at which the row's largest term reaches the limit,
        and whether the limit is a real one rather than a huge number that means "no limit".
        """
        data, rows = self._data, self._rows
        limit = sp.csr_array(data.limit @ self.fixed)
        limits, weights = largest(limit), largest(rows @ sp.diags_array(self._ratios))
        is_unlimited = (largest(limit.maximum(0)) >= _UNLIMITED) & (
            np.arange(len(limits)) >= data.equalities
        )
        kept = np.flatnonzero((limits > 0) & (weights > 0))
        return (
            self._block[rows.indices[rows.indptr[kept]]],
            limits[kept] / weights[kept],
            ~is_unlimited[kept],
        )


def largest(matrix: sp.sparray) -> Array:
    """The largest absolute value in each row."""
    if not matrix.nnz:
        return np.zeros(matrix.shape[0])
    return abs(matrix).max(axis=1).toarray().ravel()


def cost_range(coefficients: Array) -> tuple[float, float]:
    """The smallest absolute coefficient that is more than rounding error, and the largest."""
    sizes = np.abs(coefficients)
    most = sizes.max(initial=0) or 1.0
    return sizes[sizes > 1e-15 * most].min(initial=most), most


def is_plain(variable: cp.Variable) -> bool:
    """Whether the variable has no attribute but signs and numeric bounds, and so can be scaled."""
    declared = {
        k for k, value in variable.attributes.items() if value is not None and value is not False
    }
    has_numbers = not any(
        isinstance(side, cp.Expression) or sp.issparse(side) for side in variable.bounds or ()
    )
    return has_numbers and declared <= {"nonneg", "nonpos", "pos", "neg", "bounds"}


def _reach(low: Array, high: Array) -> Array:
    """The magnitude that each entry can reach within its bounds.

    If the further bound is infinite or means "no limit", it is the least magnitude that the entry
    must have, which is zero if the bounds allow zero.
    """
    furthest, nearest = np.maximum(-low, high), np.maximum(low, -high).clip(min=0)
    return np.where(furthest < _UNLIMITED, furthest, nearest)


def _balanced(rows: sp.csr_array, group: Array) -> tuple[Array, Array]:
    """Each column's scale relative to the others in its block, and each column's block.

    The scales bring the entries near one, by least squares in logarithms (Curtis and Reid). Columns
    of one `group` share a scale. A block is a connected component of the graph of rows and groups.
    """
    count, entries = group.max() + 1, sp.coo_array(rows)
    places, which = np.unique(entries.row * count + group[entries.col], return_inverse=True)
    sizes = np.zeros(len(places))
    np.maximum.at(sizes, which, entries.data)
    row, label = np.divmod(places, count)
    system = incidence(np.column_stack([label, count + row]), count + rows.shape[0])
    _, component = connected_components(system.T @ system, directed=False)
    logarithms = lsqr(system, -np.log2(sizes))[0] if len(sizes) else np.zeros(count)
    return 2.0 ** logarithms[group], np.unique(component[group], return_inverse=True)[1]


def _extents(data: FollowerMatrices, group: Array) -> Array:
    """The largest magnitude in each column's `group`, as far as singleton rows bound it.

    It is infinite if some entry of the group lacks a constant bound on either side.
    """
    matrix, constants = data.matrix, data.limit[:, [-1]].toarray().ravel()
    alone = np.flatnonzero((np.diff(matrix.indptr) == 1) & (largest(data.limit[:, :-1]) == 0))
    columns, slopes = matrix.indices[matrix.indptr[alone]], matrix.data[matrix.indptr[alone]]
    ends = np.full((2, len(group)), np.inf)
    np.minimum.at(ends, (1 * (slopes > 0), columns), constants[alone] / np.abs(slopes))
    extents = np.zeros(group.max() + 1)
    np.maximum.at(extents, group, np.abs(ends).max(axis=0))
    return np.where(extents > 0, extents, np.inf)[group]


def _members(labels: Array, count: int) -> list[Array]:
    """For each label from 0 to `count` − 1, the positions that have it."""
    return np.split(np.argsort(labels), np.cumsum(np.bincount(labels, minlength=count))[:-1])


def _typical(values: Any) -> float:
    """About the median of the distinct positive values, and zero if there is none.

    The result is lowered if some values are far smaller, as a solver's tolerance would hide those.
    """
    distinct = np.unique(values)
    distinct = distinct[distinct > 1e-15 * distinct.max(initial=0)]
    if not distinct.size:
        return 0.0
    median = distinct[(len(distinct) - 1) // 2]
    return float(np.clip(_ORDINARY**2 * distinct[0], median / _ORDINARY, median))


def rounded(units: Any) -> Any:
    """`units` rounded to powers of two, by which scaling is exact.

    A unit that is near one, or is zero because it is unknown, becomes one.
    """
    exponents = np.round(np.log2(np.where(units > 0, units, 1.0)))
    return 2.0 ** np.where(np.abs(exponents) <= np.log2(_ORDINARY), 0, exponents)


def with_lower_penalties(data: FollowerMatrices) -> FollowerMatrices:
    """A follower with the same optimal replies, but prohibitive costs no larger than needed.

    Only a linear network flow problem is changed. A flow is optimal if no cycle improves it, and a
    cycle changes each amount by one unit or not at all. So a cost above the sum of all smaller ones
    outweighs them as surely as 1e9 does. The multipliers then stay within a solver's precision.
    """
    if data.curvature.nnz or not is_network(data.matrix):
        return data
    reach = np.append(np.abs(data.ranges).max(axis=0), 1.0)
    sizes, is_fixed = abs(data.cost) @ reach, ~varying(data.cost)
    factors, limit = np.ones(len(sizes)), np.inf
    # A tier is a set of equal, constant costs, each more than twice the sum of all smaller costs.
    # Costs that are only nearly equal are not lowered, since their differences could decide the
    # reply.
    tiers = []
    while (sizes < limit).any() and np.isfinite(sizes).all():
        limit = sizes[sizes < limit].max()
        rest = sizes[sizes < limit].sum()
        if not is_fixed[sizes == limit].all() or not limit > 2 * rest > 0:
            break
        tiers.append(limit)
    for size in reversed(tiers):
        rest = (factors * sizes)[sizes < size].sum()
        factors[sizes == size] = 2 * rest / size if size > PROHIBITIVE * rest else 1
    return replace(data, cost=sp.csr_array(sp.diags_array(factors) @ data.cost))


def is_network(matrix: sp.csr_array) -> bool:
    """Whether the rows other than bounds are those of a flow network, up to their signs.

    Such a matrix is totally unimodular, so the inverse of each basis has no entry above one.
    """
    columns = sp.csc_array(matrix[np.diff(matrix.indptr) > 1])
    if not np.isin(matrix.data, (-1, 0, 1)).all() or np.diff(columns.indptr).max(initial=0) > 2:
        return False
    first, count = columns.indptr[:-1][np.diff(columns.indptr) == 2], columns.shape[0]
    # The rows must be given signs so that each column with two entries has a +1 and a −1. In this
    # graph, node k is row k and node k + count is its negative, and edges join the choices that
    # force each other. Such signs exist unless a row is connected to its own negative.
    a, b = columns.indices[first], columns.indices[first + 1]
    b = b + count * (columns.data[first] == columns.data[first + 1])
    ends = np.append(a, a + count), np.append(b, (b + count) % max(2 * count, 1))
    _, side = connected_components(
        sp.csr_array((np.ones(2 * len(a)), ends), (2 * count, 2 * count)), directed=False
    )
    return bool((side[:count] != side[count:]).all())

"""Units for both sides' variables, in which a solver can tell a slack from zero.

They are chosen before the optimality conditions are written, since those tie quantities to prices
in ways that no scaling of rows and columns can see.

Followers that route a flow, of which more can be proven than of others.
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

# A limit of more units than this is out of a solver's sight.
HORIZON = 2.0**16
# A number from here up is more likely to mean "no limit" than to tell a size.
_UNLIMITED = 9e8
# Numbers within this factor of one need no unit.
_ORDINARY = 32


class BilevelScaling:
    """Each variable as its unit times a twin, which is what a solver sees."""

    def __init__(self, sizes: Mapping[cp.Variable, float], own: Sequence[cp.Variable]) -> None:
        """The twins of the follower's `own` variables have no bounds, as those are its rows."""
        self.sizes = dict(sizes)
        self._twins = {v: cp.Variable(v.shape, v.name(), **signs_of(v)) for v in own}
        for variable, unit in sizes.items():
            if variable not in self._twins and unit != 1:
                bounds = [side / unit for side in bounds_of(variable)]
                self._twins[variable] = cp.Variable(
                    variable.shape, variable.name(), bounds=bounds, **signs_of(variable)
                )

    def of(self, variable: cp.Variable) -> float:
        """An ordinary amount of any variable."""
        return self.sizes.get(variable) or rounded(_middle(_reach(*bounds_of(variable))))

    def twin(self, variable: cp.Variable) -> cp.Variable:
        return self._twins.get(variable, variable)

    def applied(self, part: Any) -> Any:
        """An expression, objective or constraint, over the twins."""

        def replace(node: Any) -> Any:
            has_twin = isinstance(node, cp.Variable) and node in self._twins
            return self.sizes[node] * self._twins[node] if has_twin else node

        return rewritten(part, replace)

    def write_back(self) -> None:
        for variable, twin in self._twins.items():
            assign({variable: None if twin.value is None else self.sizes[variable] * twin.value})


def column_units(
    data: FollowerMatrices, widening: float, known: Mapping[cp.Variable, float]
) -> tuple[Array, Array]:
    """A unit for each column of z, and for each entry of [x, 1].

    Columns that share rows get the ratios that balance those rows, so a threshold of CVaR is in
    money where orders are in tonnes. The rows' limits then give each such block its size, unless it
    holds a variable whose unit is `known`. A block may grow by `widening` to bring its furthest
    limit within the horizon.
    """
    blocks, width = _Blocks(data), data.matrix.shape[1]
    units = np.minimum(blocks.units(widening, known), _extents(data, blocks.group))
    of_z, of_x = rounded(units[:width]), np.ones(data.limit.shape[1])
    of_x[blocks.scalable] = units[width:]

    # A price is in no row, so it is sized by the costs that it competes with.
    costs = sp.diags_array(of_z) @ data.cost
    usual, slopes = _middle(largest(costs @ blocks.fixed)), largest(costs.T)
    in_rows, ends = largest(data.limit.T) > 0, np.cumsum([v.size for v in data.linking], dtype=int)
    for variable, entries in zip(data.linking, np.split(np.arange(len(of_x)), ends), strict=False):
        if is_plain(variable) and not in_rows[entries].any():
            competing = usual / (_middle(slopes[entries]) or np.inf)
            of_x[entries] = _middle([competing, _middle(blocks.reach[entries])])
    return of_z, rounded(of_x)


class _Blocks:
    """The columns of z and the `scalable` ones of x, joined wherever they share a row.

    Attributes
    ----------
    group
        A label for each column. The entries of a user's variable share one, and so one unit.
    fixed
        The sizes of the other entries of [x, 1], on a diagonal.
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
        data, ratios, count = self._data, self._ratios, self._block.max() + 1
        row_block, amounts, is_telling = self._amounts()
        bounds, slopes, bends, anchors, of_own = np.zeros((5, len(ratios)))
        width = data.matrix.shape[1]
        bounds[width:] = self.reach[self.scalable] / ratios[width:]
        slopes[:width] = largest(data.cost @ sp.diags_array(self.reach)) * ratios[:width]
        bends[:width] = data.curvature.diagonal() * ratios[:width] ** 2
        for variable, columns in data.columns.items():
            of_own[columns] = 1 / ratios[columns]
            anchors[columns] = known.get(variable, 0) / ratios[columns]

        units, members = np.zeros(len(ratios)), _members(self._block, count)
        for columns, rows in zip(members, _members(row_block, count), strict=True):
            # A quadratic cost is least at about here, however far away the limits are.
            trough = _middle(slopes[columns]) / (_middle(bends[columns]) or np.inf)
            votes = [*amounts[rows[is_telling[rows]]], *bounds[columns], trough]
            choices = (anchors[columns], votes, of_own[columns], 1 / ratios[columns])
            size = next(filter(None, map(_middle, choices)))
            wanted = amounts[rows].max(initial=0) * _ORDINARY**2 / HORIZON
            units[columns] = ratios[columns] * np.clip(wanted, size, size * widening)
        return units

    def _amounts(self) -> tuple[Array, Array, Array]:
        """For each row with a limit: its block, the size that fills it, and whether it is meant."""
        data, rows = self._data, self._rows
        limit = sp.csr_array(data.limit @ self.fixed)
        limits, weights = largest(limit), largest(rows @ sp.diags_array(self._ratios))
        is_room = (largest(limit.maximum(0)) >= _UNLIMITED) & (
            np.arange(len(limits)) >= data.equalities
        )
        kept = np.flatnonzero((limits > 0) & (weights > 0))
        return (
            self._block[rows.indices[rows.indptr[kept]]],
            limits[kept] / weights[kept],
            ~is_room[kept],
        )


def largest(matrix: sp.sparray) -> Array:
    """The size of each row's largest entry."""
    if not matrix.nnz:
        return np.zeros(matrix.shape[0])
    return abs(matrix).max(axis=1).toarray().ravel()


def cost_range(coefficients: Array) -> tuple[float, float]:
    """The smallest size that is more than rounding, and the largest."""
    sizes = np.abs(coefficients)
    most = sizes.max(initial=0) or 1.0
    return sizes[sizes > 1e-15 * most].min(initial=most), most


def is_plain(variable: cp.Variable) -> bool:
    """Whether bounds that are numbers say all there is to say about it."""
    declared = {
        k for k, value in variable.attributes.items() if value is not None and value is not False
    }
    has_numbers = not any(
        isinstance(side, cp.Expression) or sp.issparse(side) for side in variable.bounds or ()
    )
    return has_numbers and declared <= {"nonneg", "nonpos", "pos", "neg", "bounds"}


def _reach(low: Array, high: Array) -> Array:
    """How large each entry gets, by its bounds; zero if they do not say."""
    furthest, nearest = np.maximum(-low, high), np.maximum(low, -high).clip(min=0)
    return np.where(furthest < _UNLIMITED, furthest, nearest)


def _balanced(rows: sp.csr_array, group: Array) -> tuple[Array, Array]:
    """Each column's ratio, by least squares in logarithms (Curtis and Reid), and its block."""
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
    """How large each column's variable can get, by the rows that bound one entry each."""
    matrix, constants = data.matrix, data.limit[:, [-1]].toarray().ravel()
    alone = np.flatnonzero((np.diff(matrix.indptr) == 1) & (largest(data.limit[:, :-1]) == 0))
    columns, slopes = matrix.indices[matrix.indptr[alone]], matrix.data[matrix.indptr[alone]]
    ends = np.full((2, len(group)), np.inf)
    np.minimum.at(ends, (1 * (slopes > 0), columns), constants[alone] / np.abs(slopes))
    extents = np.zeros(group.max() + 1)
    np.maximum.at(extents, group, np.abs(ends).max(axis=0))
    return np.where(extents > 0, extents, np.inf)[group]


def _members(labels: Array, count: int) -> list[Array]:
    return np.split(np.argsort(labels), np.cumsum(np.bincount(labels, minlength=count))[:-1])


def _middle(values: Any) -> float:
    """About the median of the distinct positive values, and zero if there is none.

    It leans to the small ones, as those are what a solver's tolerance would swallow.
    """
    distinct = np.unique(values)
    distinct = distinct[distinct > 1e-15 * distinct.max(initial=0)]
    if not distinct.size:
        return 0.0
    median = distinct[(len(distinct) - 1) // 2]
    return float(np.clip(_ORDINARY**2 * distinct[0], median / _ORDINARY, median))


def rounded(units: Any) -> Any:
    """To a power of two, by which scaling is exact; to one if ordinary or unknown."""
    exponents = np.round(np.log2(np.where(units > 0, units, 1.0)))
    return 2.0 ** np.where(np.abs(exponents) <= np.log2(_ORDINARY), 0, exponents)


def with_lower_penalties(data: FollowerMatrices) -> FollowerMatrices:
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
    # Node k + count is row k with its sign turned. No row may be forced to have both signs.
    a, b = columns.indices[first], columns.indices[first + 1]
    b = b + count * (columns.data[first] == columns.data[first + 1])
    ends = np.append(a, a + count), np.append(b, (b + count) % max(2 * count, 1))
    _, side = connected_components(
        sp.csr_array((np.ones(2 * len(a)), ends), (2 * count, 2 * count)), directed=False
    )
    return bool((side[:count] != side[count:]).all())

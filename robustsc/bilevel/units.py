"""Units for both sides' variables, in which a solver can tell a slack from zero.

They are chosen before the optimality conditions are written, since those tie quantities to prices
in ways that no scaling of rows and columns can see.
"""

from collections.abc import Mapping, Sequence
from typing import Any

import cvxpy as cp
import numpy as np
import scipy.sparse as sp
from scipy.sparse.csgraph import connected_components
from scipy.sparse.linalg import lsqr

from robustsc._arrays import incidence
from robustsc._checks import Array
from robustsc.bilevel.reading import Matrices
from robustsc.solvers.expressions import rewritten
from robustsc.solvers.parametric import bounds_of, signs_of

# A limit of more units than this is out of a solver's sight.
HORIZON = 2.0**16
# A number from here up is more likely to mean "no limit" than to tell a size.
_UNLIMITED = 9e8
# Numbers within this factor of one need no unit.
_ORDINARY = 32


class Units:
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
        return self.sizes.get(variable) or rounded(_middle(_reach(variable)))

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
            variable.save_value(None if twin.value is None else self.sizes[variable] * twin.value)


def column_units(
    data: Matrices, widening: float, known: Mapping[cp.Variable, float]
) -> tuple[Array, Array]:
    """A unit for each of the follower's columns, and for each entry of [x, 1].

    Columns that share rows get the ratios that balance those rows, so a threshold of CVaR is in
    money where orders are in tonnes. The rows' limits then give each such block its size, unless it
    holds a variable whose unit is `known`. A block may grow by `widening` to bring its furthest
    limit within the `HORIZON`.
    """
    width = data.matrix.shape[1]
    is_scalable = np.concatenate([*(np.full(v.size, _is_plain(v)) for v in data.linking), [False]])
    scalable = np.flatnonzero(is_scalable)
    reach = np.concatenate([*map(_reach, data.linking), [1.0]])
    group = _groups(data, scalable)
    rows = abs(sp.hstack([data.matrix, data.limit[:, scalable]], format="csr"))
    ratios, block = _balanced(rows, group)

    fixed = sp.diags_array(np.where(reach > 0, reach, 1.0) * ~is_scalable)
    limits, weights = largest(data.limit @ fixed), largest(rows @ sp.diags_array(ratios))
    telling = np.flatnonzero((limits > 0) & (weights > 0))
    row_block = block[rows.indices[rows.indptr[telling]]]
    amounts, is_unlimited = limits[telling] / weights[telling], limits[telling] >= _UNLIMITED
    bounds = np.append(np.zeros(width), reach[scalable]) / ratios
    slopes = np.append(largest(data.cost @ sp.diags_array(reach)), np.zeros(len(scalable))) * ratios
    bends = np.append(data.curvature.diagonal(), np.zeros(len(scalable))) * ratios**2
    anchors = np.zeros(len(group))
    for variable, unit in known.items():
        anchors[data.columns[variable]] = unit / ratios[data.columns[variable]]

    sizes = np.zeros(block.max() + 1)
    for k, (inside, limited) in enumerate(
        zip(_members(block, len(sizes)), _members(row_block, len(sizes)), strict=True)
    ):
        # A quadratic cost is least at about here, however far away the limits are.
        trough = _middle(slopes[inside]) / (_middle(bends[inside]) or np.inf)
        votes = [*amounts[limited[~is_unlimited[limited]]], *bounds[inside], trough]
        size = (
            _middle(anchors[inside])
            or _middle(votes)
            or _middle(amounts[limited[limits[telling[limited]] > 2 * _UNLIMITED]])
        )
        sizes[k] = size
        if size or widening > 1:
            size = size or 1 / ratios[inside].max()
            furthest = amounts[limited].max(initial=0)
            sizes[k] = np.clip(_ORDINARY**2 * furthest / HORIZON, size, size * widening)
    units = np.minimum(sizes[block] * ratios, _extents(data, group))

    own, given = rounded(units)[:width], np.ones(len(reach))
    # A price shares no row with anything, and is sized by the costs that it competes with.
    costs = _middle(own * largest(data.cost @ fixed))
    prices = costs / largest((sp.diags_array(own) @ data.cost).T.tocsr())[scalable].clip(min=1e-300)
    has_cost = largest(data.cost.T.tocsr())[scalable] > 0
    for label in np.unique(group[width:]):
        inside = group[width:] == label
        is_alone = (block == block[width:][inside][0]).sum() == inside.sum()
        unit = units[width:][inside][0]
        if is_alone or not unit:
            unit = _middle([unit, _middle(prices[inside & has_cost])])
        given[scalable[inside]] = rounded(unit)
    return own, given


def largest(matrix: sp.csr_array) -> Array:
    """The size of each row's largest entry."""
    if not matrix.nnz:
        return np.zeros(matrix.shape[0])
    return abs(matrix).max(axis=1).toarray().ravel()


def cost_range(coefficients: Array) -> tuple[float, float]:
    """The smallest size that is more than rounding, and the largest."""
    sizes = np.abs(coefficients)
    most = sizes.max(initial=0) or 1.0
    return sizes[sizes > 1e-15 * most].min(initial=most), most


def _is_plain(variable: cp.Variable) -> bool:
    """Whether bounds that are numbers say all there is to say about it."""
    declared = {
        name
        for name, value in variable.attributes.items()
        if np.any(value is not None and value is not False)
    }
    has_numbers = not any(
        isinstance(side, cp.Expression) or sp.issparse(side) for side in variable.bounds or ()
    )
    return has_numbers and declared <= {"nonneg", "nonpos", "pos", "neg", "bounds"}


def _reach(variable: cp.Variable) -> Array:
    """How large each entry gets, by its bounds; zero if they do not say."""
    low, high = np.abs([np.ravel(side, order="F") for side in bounds_of(variable)])
    ends = np.maximum(low, high)
    return np.where((ends < _UNLIMITED) | (np.isfinite(ends) & (ends > 2 * _UNLIMITED)), ends, 0)


def _groups(data: Matrices, scalable: Array) -> Array:
    """A label for each column of z and x. The entries of a user's variable share one."""
    width = data.matrix.shape[1]
    labels = np.arange(width)
    for columns in data.columns.values():
        labels[columns] = columns[0]
    given = np.repeat(np.arange(len(data.linking)), [v.size for v in data.linking])
    return np.unique(np.append(labels, width + given[scalable]), return_inverse=True)[1]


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


def _extents(data: Matrices, group: Array) -> Array:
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

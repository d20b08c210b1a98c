"""A basis of the GUB simplex, and the primal and dual solutions that follow from it.

One basic column of each group is its key, whose value is minus the sum of the group's other
columns. The remaining basic columns, each less its key's column, form the working basis: a square
matrix with only the few linking rows of A.
"""

from typing import NamedTuple

import numpy as np

from robustsc._checks import Array
from robustsc.solvers.lp.gub_simplex.jit import loop, part
from robustsc.solvers.lp.gub_simplex.layout import Layout, Sparse
from robustsc.solvers.lp.gub_simplex.product_form import NOISE, Inverse, apply, invert

# `FEASIBLE` is the primal tolerance: by how much a bound may be violated. `OPTIMAL` is the dual
# tolerance: by how much a reduced cost may have the wrong sign.
FEASIBLE, OPTIMAL = 1e-9, 1e-9
# An artificial bound, which replaces a larger or infinite one when a column's reduced cost drives
# the column there. That keeps the basis dual feasible.
FAR = 1e7
# A temporary value of `Basis.side` that marks the basic columns during `set_up`.
_BASIC = 2


class Basis(NamedTuple):
    """A `key` column for each group, and a `basic` column for each row of A.

    A group is the columns of one GUB row, and its key is the basic column that brings their sum to
    zero. A holds the other, linking rows. A nonbasic column's `side` is 1 if it can rise from its
    bound and -1 if it can fall. A basic or fixed column has the side 0.
    """

    key: Array
    basic: Array
    side: Array


class Point(NamedTuple):
    """The bounds, the costs and the current primal and dual solution, in the layout's columns.

    Attributes
    ----------
    price, duals
        `duals` are the multipliers π of the linking rows, and `price` is c - A'π. A column's
        reduced cost is its price less that of its group's key, which is the basic column that
        balances the group's GUB row.
    others
        How many basic columns each group has beside its key.
    """

    lower: Array
    upper: Array
    cost: Array
    x: Array
    price: Array
    duals: Array
    others: Array


def basis_of_slacks(layout: Layout) -> Basis:
    """The cold-start basis, in which the slack of every row is basic."""
    count, rows = len(layout.origin), len(layout.knapsacks) + len(layout.links)
    slacks = np.argsort(layout.origin)[count - rows :].astype(np.uint32)
    key = np.full(len(layout.first) - 1, count, np.uint32)
    key[: len(layout.knapsacks)] = slacks[layout.knapsacks]
    return Basis(key, slacks[layout.links], np.ones(count + 1, np.int8))


def blank_point(layout: Layout) -> Point:
    lower, upper, cost, x, price = np.zeros((5, len(layout.origin) + 1))
    lower[-1], upper[-1] = -np.inf, np.inf
    others = np.zeros(len(layout.first) - 1, np.int32)
    return Point(lower, upper, cost, x, price, np.zeros(len(layout.links)), others)


@part
def set_up(layout: Layout, basis: Basis, point: Point, inverse: Inverse) -> bool:
    """Refactorise the basis, and compute from it a dual feasible `point`.

    Returns False if the factorisation fails, or a knapsack has no solution within its bounds.
    """
    (start, index, value), group, (key, basic, side) = layout.columns, layout.group, basis
    _, _, cost, x, price, duals, others = point
    if not _factorize(layout, basis, inverse):
        return False
    others.fill(0)
    for i in range(len(basic)):
        j = basic[i]
        duals[i], side[j] = cost[j] - cost[key[group[j]]], _BASIC
        others[group[j]] += 1
    apply(inverse, duals, True)
    for j in range(len(x)):
        column_price = cost[j]
        for e in range(start[j], start[j + 1]):
            column_price -= value[e] * duals[index[e]]
        price[j] = column_price
    for g in range(len(key)):
        _place_at_bounds(layout, basis, point, g)
        if needs_filling(basis, point, g) and not fill(layout, basis, point, g):
            return False
    excess = excess_of(layout, x)
    apply(inverse, excess, False)
    adjust_basic_columns(layout, basis, x, excess, 1.0)
    return True


@part
def excess_of(layout: Layout, x: Array) -> Array:
    """The residual A x of the linking rows, which is zero at a feasible point."""
    (start, index, value), excess = layout.rows, np.empty(len(layout.links))
    for i in range(len(excess)):
        total = 0.0
        for e in range(start[i], start[i + 1]):
            total += value[e] * x[index[e]]
        excess[i] = total
    return excess


@loop
def adjust_basic_columns(
    layout: Layout, basis: Basis, x: Array, column: Array, amount: float
) -> None:
    """Adjust the basic columns and their keys in `x` to offset a change in A x.

    The change is `amount` times a vector, and `column` is that vector multiplied by the basis
    inverse. Each basic column's key (the column that balances its GUB row) moves the opposite way,
    so that the row still holds.
    """
    group, (key, basic, _) = layout.group, basis
    for i in range(len(basic)):
        if abs(column[i]) > NOISE:
            x[basic[i]] -= amount * column[i]
            x[key[group[basic[i]]]] += amount * column[i]


@loop
def add_column(columns: Sparse, j: int | np.uint32, key: int, amount: float, total: Array) -> None:
    """Add to `total` an `amount` times the difference between column j and column `key`."""
    start, index, value = columns
    for e in range(start[j], start[j + 1]):
        total[index[e]] += amount * value[e]
    for e in range(start[key], start[key + 1]):
        total[index[e]] -= amount * value[e]


@loop
def needs_filling(basis: Basis, point: Point, g: int) -> bool:
    """Whether group g has only one basic column (its key), and that violates a bound.

    No pivot on the linking rows can repair that, so `fill` must solve the group's knapsack again.
    """
    key = basis.key[g]
    excess = max(point.lower[key] - point.x[key], point.x[key] - point.upper[key])
    return point.others[g] == 0 and excess > FEASIBLE


@loop
def fill(layout: Layout, basis: Basis, point: Point, g: int) -> bool:
    """Solve the continuous knapsack of group g greedily, at the current prices.

    The key, which is the group's only basic column, goes to the bound that it violates. The excess
    passes to the column that can take it most cheaply, which becomes the key. That repeats until
    the key is within its bounds. Returns False if the knapsack has no solution.
    """
    lower, upper, x, price, side = point.lower, point.upper, point.x, point.price, basis.side
    key = basis.key[g]
    sign = 1 if x[key] > upper[key] else -1
    bound = upper if sign > 0 else lower
    while sign * (x[key] - bound[key]) > FEASIBLE:
        best, least = key, np.inf
        for j in range(layout.first[g], layout.first[g + 1]):
            # Whether a column can move is judged by its value rather than by `side`, because a free
            # column can move either way.
            signed_price = sign * price[j] if j != key and x[j] != bound[j] else np.inf
            if signed_price < least:
                best, least = np.uint32(j), signed_price
        if best == key:
            return False
        x[best] += x[key] - bound[key]
        x[key], side[key], side[best] = bound[key], -sign * (lower[key] < upper[key]), 0
        key = basis.key[g] = best
    # The key's value is recomputed from the group's sum, because a column that started at a huge
    # bound has lost digits to cancellation.
    x[key], total = 0, 0.0
    for j in range(layout.first[g], layout.first[g + 1]):
        total += x[j]
    x[key] = -total
    return True


@part
def _factorize(layout: Layout, basis: Basis, inverse: Inverse) -> bool:
    """Build and invert the working basis, and reorder `basis.basic` to match its pivot rows.

    Returns whether the inversion succeeded.
    """
    (start, index, _), (key, basic, _) = layout.columns, basis
    size, most_entries = len(basic), len(index)
    for j in basic:
        its_key = key[layout.group[j]]
        most_entries += int(np.int64(start[its_key + 1] - start[its_key]))
    square = Sparse(
        np.zeros(size + 1, np.uint32), np.empty(most_entries, np.uint32), np.empty(most_entries)
    )
    dense, before, end = np.zeros(size), np.empty(size, np.uint32), 0
    for k in range(size):
        j = before[k] = basic[k]
        its_key = key[layout.group[j]]
        add_column(layout.columns, j, its_key, 1.0, dense)
        for column in (j, its_key):
            for e in range(start[column], start[column + 1]):
                if abs(dense[index[e]]) > NOISE:
                    square.index[end], square.value[end] = index[e], dense[index[e]]
                    end += 1
                dense[index[e]] = 0
        square.start[k + 1] = end
    place = np.empty(size, np.uint32)
    if not invert(inverse, square, place):
        return False
    for k in range(size):
        basic[place[k]] = before[k]
    return True


@loop
def _place_at_bounds(layout: Layout, basis: Basis, point: Point, g: int) -> None:
    """Put each nonbasic column of group g at the bound that its reduced cost favours.

    A column whose reduced cost is about zero stays on its side. The key column takes the value that
    brings the group's sum to zero. Other basic columns are set to zero, for `set_up` to compute
    afterwards.
    """
    lower, upper, x, price, side = point.lower, point.upper, point.x, point.price, basis.side
    key, total = basis.key[g], 0.0
    side[key], key_price = _BASIC, price[key]
    for j in range(layout.first[g], layout.first[g + 1]):
        if side[j] == _BASIC:
            x[j], side[j] = 0, 0
            continue
        is_high = price[j] - key_price < (OPTIMAL if side[j] < 0 else -OPTIMAL)
        at = upper[j] if is_high else lower[j]
        if abs(at) > FAR:
            at, is_high = _finite_position(lower, upper, j, price[j] - key_price)
        x[j], side[j] = at, (1 - 2 * is_high) * (lower[j] < upper[j])
        total += at
    x[key], side[key] = -total, 0


@loop
def _finite_position(lower: Array, upper: Array, j: int, reduced: float) -> tuple[float, bool]:
    """A finite value for column j, whose favoured bound is beyond `FAR` or infinite.

    If the `reduced` cost is not zero, that bound is tightened in place to the artificial one.
    Otherwise the column takes its bound nearer to zero, or zero if it is free. Returns the value,
    and whether it counts as the upper bound.
    """
    if reduced > OPTIMAL:
        lower[j] = max(lower[j], min(-FAR, upper[j]))
        return lower[j], False
    if reduced < -OPTIMAL:
        upper[j] = min(upper[j], max(FAR, lower[j]))
        return upper[j], True
    is_high = abs(upper[j]) < abs(lower[j])
    at = upper[j] if is_high else lower[j]
    return at if abs(at) < np.inf else 0.0, is_high

"""A basis, and the point and prices that follow from it.

One basic column of each group is its key, which stands for minus the sum of the others. The
remaining basic columns, each less its key, are a square matrix with the few rows of A.
"""

from typing import NamedTuple

import numpy as np

from robustsc._checks import Array
from robustsc.solvers.lp.gub_simplex.jit import loop, part
from robustsc.solvers.lp.gub_simplex.layout import Layout, Sparse
from robustsc.solvers.lp.gub_simplex.product_form import NOISE, Inverse, apply, invert

# By how much a bound may be broken, and a reduced cost have the wrong sign.
FEASIBLE, OPTIMAL = 1e-9, 1e-9
# It stands in for an infinite bound that a column's reduced cost drives it to.
FAR = 1e7
_BASIC = 2


class Basis(NamedTuple):
    """A `key` for each group, and a `basic` column for each row of A.

    A column's `side` is 1 if it can rise from its bound, -1 if it can fall, and otherwise 0.
    """

    key: Array
    basic: Array
    side: Array


class Point(NamedTuple):
    """
    Attributes
    ----------
    price, duals
        c - A'π, and π. A column's reduced cost is its price less its key's.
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
    """Work all out afresh, with no reduced cost of the wrong sign. False if that cannot be done."""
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
        own = cost[j]
        for e in range(start[j], start[j + 1]):
            own -= value[e] * duals[index[e]]
        price[j] = own
    for g in range(len(key)):
        _place(layout, basis, point, g)
        if needs_filling(basis, point, g) and not fill(layout, basis, point, g):
            return False
    excess = excess_of(layout, x)
    apply(inverse, excess, False)
    take_up(layout, basis, x, excess, 1.0)
    return True


@part
def excess_of(layout: Layout, x: Array) -> Array:
    """A x."""
    (start, index, value), excess = layout.rows, np.empty(len(layout.links))
    for i in range(len(excess)):
        total = 0.0
        for e in range(start[i], start[i + 1]):
            total += value[e] * x[index[e]]
        excess[i] = total
    return excess


@loop
def take_up(layout: Layout, basis: Basis, x: Array, column: Array, amount: float) -> None:
    """The basic columns make up for an `amount` of what the inverse has turned into `column`."""
    group, (key, basic, _) = layout.group, basis
    for i in range(len(basic)):
        if abs(column[i]) > NOISE:
            x[basic[i]] -= amount * column[i]
            x[key[group[basic[i]]]] += amount * column[i]


@loop
def add_column(columns: Sparse, j: int | np.uint32, key: int, amount: float, total: Array) -> None:
    """An `amount` of column j less its key."""
    start, index, value = columns
    for e in range(start[j], start[j + 1]):
        total[index[e]] += amount * value[e]
    for e in range(start[key], start[key + 1]):
        total[index[e]] -= amount * value[e]


@loop
def needs_filling(basis: Basis, point: Point, g: int) -> bool:
    """Whether the key is the group's only basic column, and breaks a bound."""
    key = basis.key[g]
    excess = max(point.lower[key] - point.x[key], point.x[key] - point.upper[key])
    return point.others[g] == 0 and excess > FEASIBLE


@loop
def fill(layout: Layout, basis: Basis, point: Point, g: int) -> bool:
    """Hand what the key cannot hold to the next best columns, of which the last becomes the key.

    That solves the knapsack at these prices. False if it has no solution.
    """
    lower, upper, x, price, side = point.lower, point.upper, point.x, point.price, basis.side
    key = basis.key[g]
    sign = 1 if x[key] > upper[key] else -1
    bound = upper if sign > 0 else lower
    while sign * (x[key] - bound[key]) > FEASIBLE:
        best, least = key, np.inf
        for j in range(layout.first[g], layout.first[g + 1]):
            # Not by its side, since a free column can move either way.
            own = sign * price[j] if j != key and x[j] != bound[j] else np.inf
            if own < least:
                best, least = np.uint32(j), own
        if best == key:
            return False
        x[best] += x[key] - bound[key]
        x[key], side[key], side[best] = bound[key], -sign * (lower[key] < upper[key]), 0
        key = basis.key[g] = best
    # Afresh, as a column that came from far off has lost digits.
    x[key], total = 0, 0.0
    for j in range(layout.first[g], layout.first[g + 1]):
        total += x[j]
    x[key] = -total
    return True


@part
def _factorize(layout: Layout, basis: Basis, inverse: Inverse) -> bool:
    (start, index, _), (key, basic, _) = layout.columns, basis
    size, most = len(basic), len(index)
    for j in basic:
        own = key[layout.group[j]]
        most += int(np.int64(start[own + 1] - start[own]))
    square = Sparse(np.zeros(size + 1, np.uint32), np.empty(most, np.uint32), np.empty(most))
    dense, before, end = np.zeros(size), np.empty(size, np.uint32), 0
    for k in range(size):
        j = before[k] = basic[k]
        own = key[layout.group[j]]
        add_column(layout.columns, j, own, 1.0, dense)
        for column in (j, own):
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
def _place(layout: Layout, basis: Basis, point: Point, g: int) -> None:
    """Each column that is not basic goes to the bound that it is drawn to, or stays on a tie."""
    lower, upper, x, price, side = point.lower, point.upper, point.x, point.price, basis.side
    key, total = basis.key[g], 0.0
    side[key], level = _BASIC, price[key]
    for j in range(layout.first[g], layout.first[g + 1]):
        if side[j] == _BASIC:
            x[j], side[j] = 0, 0
            continue
        is_high = price[j] - level < (OPTIMAL if side[j] < 0 else -OPTIMAL)
        at = upper[j] if is_high else lower[j]
        if abs(at) > FAR:
            at, is_high = _short_of_infinity(lower, upper, j, price[j] - level)
        x[j], side[j] = at, (1 - 2 * is_high) * (lower[j] < upper[j])
        total += at
    x[key], side[key] = -total, 0


@loop
def _short_of_infinity(lower: Array, upper: Array, j: int, reduced: float) -> tuple[float, bool]:
    """Where the column stands, and whether that counts as its upper bound."""
    if reduced > OPTIMAL:
        lower[j] = max(lower[j], min(-FAR, upper[j]))
        return lower[j], False
    if reduced < -OPTIMAL:
        upper[j] = min(upper[j], max(FAR, lower[j]))
        return upper[j], True
    is_high = abs(upper[j]) < abs(lower[j])
    at = upper[j] if is_high else lower[j]
    return at if abs(at) < np.inf else 0.0, is_high

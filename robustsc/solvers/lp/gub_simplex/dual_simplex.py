"""Pivots from a basis towards the optimum, and the check of the one that is reached.

The long step: how far the prices move in one pivot, and what they pass on the way.

When a depot's price rises, one market after another turns to its next lane. A general solver
spends a pivot on each. Here a market only changes its key on the way, as a column changes its
bound in the usual long step (Fourer, 1994), and one pivot moves the price as far as pays.
"""

from typing import NamedTuple

import numpy as np

from robustsc._checks import Array
from robustsc.solvers.lp.gub_simplex.basis import (
    FAR,
    FEASIBLE,
    OPTIMAL,
    Basis,
    Point,
    add_column,
    excess_of,
    fill,
    needs_filling,
    set_up,
    take_up,
)
from robustsc.solvers.lp.gub_simplex.jit import compiled, loop, part
from robustsc.solvers.lp.gub_simplex.layout import Layout
from robustsc.solvers.lp.gub_simplex.product_form import (
    LEAST_PIVOT,
    NOISE,
    Inverse,
    append,
    apply,
    has_room,
)

SOLVED, MOVED, BLOCKED, FAILED = range(4)


class LongStep(NamedTuple):
    """
    Attributes
    ----------
    ray, rate
        The direction of π, and how fast each column's price falls along it.
    moving, is_moving
        The groups with any such column.
    turn, column, heap
        How long a step takes each group to its next column; that column; the groups, soonest first.
    moved
        What the columns that were passed add to A x.
    """

    ray: Array
    rate: Array
    moving: Array
    is_moving: Array
    turn: Array
    column: Array
    heap: Array
    moved: Array


@compiled
def advance(
    layout: Layout,
    basis: Basis,
    point: Point,
    inverse: Inverse,
    step: LongStep,
    lower: Array,
    upper: Array,
    cost: Array,
    x: Array,
    duals: Array,
) -> tuple[int, int]:
    """Pivot for as long as the inverse has room. Returns the status and the number of pivots.

    The arrays are in the program's own columns and slacks. It is `SOLVED`, with `x` and `duals`,
    only if it needs no pivot, so an answer carries none of their rounding. If it is `BLOCKED`,
    `duals` are a ray along which the bound seems to rise for ever.
    """
    _load(layout, point, lower, upper, cost)
    if not set_up(layout, basis, point, inverse):
        return FAILED, 0
    status, pivots = _pivot_on(layout, basis, point, inverse, step)
    if status == BLOCKED:
        point.cost.fill(0)
        _read_duals(layout, basis, point.cost, step.ray, duals)
    if status != SOLVED:
        return status, pivots
    for j in range(len(layout.origin)):
        x[layout.origin[j]] = point.x[j] / layout.scale[j]
    _read_duals(layout, basis, point.cost, point.duals, duals)
    # With the true bounds, where `set_up` has put others in their place.
    _load(layout, point, lower, upper, cost)
    return SOLVED if _is_optimal(layout, basis, point) else FAILED, pivots


@loop
def _load(layout: Layout, point: Point, lower: Array, upper: Array, cost: Array) -> None:
    for j in range(len(layout.origin)):
        own, scale = layout.origin[j], layout.scale[j]
        low, high = scale * lower[own], scale * upper[own]
        point.lower[j], point.upper[j] = (low, high) if scale > 0 else (high, low)
        point.cost[j] = cost[own] / scale


@part
def _is_optimal(layout: Layout, basis: Basis, point: Point) -> bool:
    """Every row and bound holds, and no column could move to any gain.

    It rests on the point and its prices alone, whatever the basis and its inverse are worth.
    """
    lower, upper, _, x, price, _, _ = point
    holds, excess = True, excess_of(layout, x)
    for i in range(len(excess)):
        holds &= abs(excess[i]) <= FEASIBLE
    for g in range(len(basis.key)):
        level, total = price[basis.key[g]], 0.0
        for j in range(layout.first[g], layout.first[g + 1]):
            holds &= (lower[j] - FEASIBLE <= x[j]) & (x[j] <= upper[j] + FEASIBLE)
            holds &= (price[j] - level <= 10 * OPTIMAL) | (x[j] == lower[j])
            holds &= (price[j] - level >= -10 * OPTIMAL) | (x[j] == upper[j])
            holds &= abs(x[j]) < FAR
            total += x[j]
        holds &= abs(total) <= FEASIBLE or g >= len(layout.knapsacks)
    return holds


@loop
def _read_duals(layout: Layout, basis: Basis, cost: Array, of_links: Array, duals: Array) -> None:
    """A knapsack's is the price of its key."""
    start, index, value = layout.columns
    for i in range(len(of_links)):
        duals[layout.links[i]] = of_links[i]
    for g in range(len(layout.knapsacks)):
        key = basis.key[g]
        own = cost[key]
        for e in range(start[key], start[key + 1]):
            own -= value[e] * of_links[index[e]]
        duals[layout.knapsacks[g]] = own


@part
def _pivot_on(
    layout: Layout, basis: Basis, point: Point, inverse: Inverse, step: LongStep
) -> tuple[int, int]:
    size, status, pivots = len(basis.basic), MOVED, 0
    weight, column = np.ones(size), np.zeros(size)
    leaving, row = _most_broken(layout, basis, point, weight)
    if leaving < 0:
        return SOLVED, 0
    # Ties, as between products on one lane, would let the pivots go round in circles.
    for j in range(len(point.x)):
        point.price[j] += basis.side[j] * OPTIMAL / 10 * (1 + (j * 40503 & 1023) / 1024)
    while status == MOVED and leaving >= 0 and has_room(inverse, size):
        if leaving != basis.basic[row]:
            _swap_key(layout, basis, inverse, row, column)
        status = _pivot(layout, basis, point, inverse, step, row, column, weight)
        leaving, row = _most_broken(layout, basis, point, weight)
        pivots += 1
    return status, pivots


@loop
def _most_broken(layout: Layout, basis: Basis, point: Point, weight: Array) -> tuple[int, int]:
    """A basic column, and the row of it or of another in its group. With none, both are -1."""
    lower, upper, x, group, (key, basic, _) = point.lower, point.upper, point.x, layout.group, basis
    found, row, most = -1, -1, 0.0
    for i in range(len(basic)):
        for j in (basic[i], key[group[basic[i]]]):
            excess = max(lower[j] - x[j], x[j] - upper[j])
            if excess > FEASIBLE and excess * excess > most * weight[i]:
                found, row, most = j, i, excess * excess / weight[i]
    return found, row


@loop
def _swap_key(layout: Layout, basis: Basis, inverse: Inverse, row: int, line: Array) -> None:
    """A key can leave only from a row, so it changes places with the column that is there."""
    key, basic, _ = basis
    own = layout.group[basic[row]]
    for i in range(len(basic)):
        line[i] = -1.0 if layout.group[basic[i]] == own else 0.0
    append(inverse, row, line, True)
    key[own], basic[row] = basic[row], key[own]


@loop
def _pivot(
    layout: Layout,
    basis: Basis,
    point: Point,
    inverse: Inverse,
    step: LongStep,
    row: int,
    column: Array,
    weight: Array,
) -> int:
    """The column in `row` leaves, to the bound that it breaks."""
    (key, basic, side), group, x, leaving = basis, layout.group, point.x, basis.basic[row]
    bound = min(max(x[leaving], point.lower[leaving]), point.upper[leaving])
    sign = 1 if x[leaving] > bound else -1
    step.ray.fill(0)
    step.ray[row] = sign
    apply(inverse, step.ray, True)
    found = long_step(layout, basis, point, step, abs(x[leaving] - bound))
    if found < 0:
        return BLOCKED
    entering = np.uint32(found)
    column.fill(0)
    add_column(layout.columns, entering, key[group[entering]], 1.0, column)
    apply(inverse, column, False)
    if abs(column[row]) < LEAST_PIVOT:
        return FAILED
    _make_up(layout, basis, x, inverse, step.moved)
    amount = (x[leaving] - bound) / column[row]
    take_up(layout, basis, x, column, amount)
    x[entering] += amount
    x[key[group[entering]]] -= amount
    x[leaving], basic[row] = bound, entering
    side[leaving], side[entering] = -sign * (point.lower[leaving] < point.upper[leaving]), 0
    point.others[group[leaving]] -= 1
    point.others[group[entering]] += 1
    _reweigh(weight, step.ray, column, row)
    append(inverse, row, column, False)
    if needs_filling(basis, point, group[leaving]):
        _refill(layout, basis, point, inverse, group[leaving], column)
    return MOVED


@loop
def _refill(
    layout: Layout, basis: Basis, point: Point, inverse: Inverse, g: int, moved: Array
) -> None:
    """A knapsack that cannot be filled is left for the next `set_up` to find."""
    key, columns = basis.key[g], range(layout.first[g], layout.first[g + 1])
    moved.fill(0)
    for j in columns:
        add_column(layout.columns, np.uint32(j), key, -point.x[j], moved)
    fill(layout, basis, point, g)
    for j in columns:
        add_column(layout.columns, np.uint32(j), key, point.x[j], moved)
    _make_up(layout, basis, point.x, inverse, moved)


@loop
def _make_up(layout: Layout, basis: Basis, x: Array, inverse: Inverse, moved: Array) -> None:
    """For what other columns have added to A x."""
    is_moved = False
    for i in range(len(moved)):
        is_moved |= moved[i] != 0
    if is_moved:
        apply(inverse, moved, False)
        take_up(layout, basis, x, moved, 1.0)


@loop
def _reweigh(weight: Array, ray: Array, column: Array, row: int) -> None:
    """Estimates of the squared lengths of the inverse's rows, after Harris (1973)."""
    length = 0.0
    for i in range(len(ray)):
        length += ray[i] * ray[i]
    length /= column[row] * column[row]
    for i in range(len(ray)):
        weight[i] = max(weight[i], length * column[i] * column[i])
    weight[row] = length


def blank_step(layout: Layout) -> LongStep:
    groups, (ray, moved) = len(layout.first), np.zeros((2, len(layout.links)))
    moving, column, heap = np.zeros((3, groups), np.uint32)
    rate, turn = np.zeros(len(layout.origin) + 1), np.zeros(groups)
    return LongStep(ray, rate, moving, np.zeros(groups, bool), turn, column, heap, moved)


@loop
def long_step(layout: Layout, basis: Basis, point: Point, step: LongStep, slope: float) -> int:
    """Along the ray, until the bound's `slope` is used up. Returns the column to enter, or -1."""
    price, (_, rate, moving, is_moving, turn, column, heap, moved) = point.price, step
    count, size, entering, length = _find_rates(layout, step), 0, -1, 0.0
    for k in range(count):
        heap[size] = moving[k]
        size += _finds_turn(layout, basis, price, step, moving[k])
    for k in range(size // 2 - 1, -1, -1):
        _sift(heap, size, k, turn)
    moved.fill(0)
    while size:
        g = heap[0]
        slope = _pass(layout, basis, point, step, g, slope)
        if slope <= FEASIBLE:
            entering, length = column[g], max(turn[g], 0)
            break
        if not _finds_turn(layout, basis, price, step, g):
            size -= 1
            heap[0] = heap[size]
        _sift(heap, size, 0, turn)
    for k in range(count):
        g = moving[k]
        is_moving[g] = False
        for j in range(layout.first[g], layout.first[g + 1]):
            price[j] -= length * rate[j]
            rate[j] = 0
    return entering


@loop
def _find_rates(layout: Layout, step: LongStep) -> int:
    """Returns how many groups have any."""
    (start, index, value), group, count = layout.rows, layout.group, 0
    ray, rate, moving, is_moving = step.ray, step.rate, step.moving, step.is_moving
    for i in range(len(ray)):
        if abs(ray[i]) > NOISE:
            for e in range(start[i], start[i + 1]):
                rate[index[e]] += ray[i] * value[e]
                g = moving[np.uint32(count)] = group[index[e]]
                count += not is_moving[g]
                is_moving[g] = True
    return count


@loop
def _finds_turn(layout: Layout, basis: Basis, price: Array, step: LongStep, g: int) -> bool:
    """Whether any column of the group ever becomes as good as its key. It notes the first."""
    side, rate, key = basis.side, step.rate, basis.key[g]
    least, found, level, own = np.inf, np.uint64(key), price[key], rate[key]
    # Without jumps, which no processor could foresee here.
    for j in range(layout.first[g], layout.first[g + 1]):
        speed = rate[j] - own
        length = (price[j] - level) / speed
        length = length if speed * side[j] > LEAST_PIVOT else np.inf
        found = j if length < least else found  # type: ignore[assignment]
        least = min(least, length)
    step.turn[g], step.column[g] = least, found
    return least < np.inf


@loop
def _pass(
    layout: Layout, basis: Basis, point: Point, step: LongStep, g: int, slope: float
) -> float:
    """The slope beyond a group's turn. If any is left, its next column takes over from its key."""
    lower, upper, x, side = point.lower, point.upper, point.x, basis.side
    j, key = step.column[g], basis.key[g]
    to, key_to = (upper[j], lower[key]) if side[j] > 0 else (lower[j], upper[key])
    # Beside other basic columns, a key may break its bounds until a later pivot.
    room, key_room = abs(to - x[j]), np.inf if point.others[g] else abs(key_to - x[key])
    slope -= min(room, key_room) * abs(step.rate[j] - step.rate[key])
    if slope > FEASIBLE:
        amount = side[j] * min(room, key_room)
        add_column(layout.columns, j, key, amount, step.moved)
        if room <= key_room:
            x[j], x[key], side[j] = to, x[key] - amount, -side[j]
        else:
            x[j], x[key], basis.key[g] = x[j] + amount, key_to, j
            side[key], side[j] = side[j] * (lower[key] < upper[key]), 0
    return slope


@loop
def _sift(heap: Array, size: int, k: int, turn: Array) -> None:
    while 2 * k + 1 < size:
        child = 2 * k + 1
        if child + 1 < size and turn[heap[child + 1]] < turn[heap[child]]:
            child += 1
        if turn[heap[k]] <= turn[heap[child]]:
            return
        heap[k], heap[child], k = heap[child], heap[k], child

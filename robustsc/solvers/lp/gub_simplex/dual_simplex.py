"""The pivots of the GUB dual simplex, its long-step ratio test, and its check of optimality.

The ratio test decides how far the duals move in one pivot. When a depot's price rises, one market
after another switches to its next best lane, and a general solver spends a pivot on each. Here a
market's group of columns only changes its key (the basic column that balances the market's row) at
such a breakpoint, just as a column flips its bound in the usual long step (Fourer, 1994). One pivot
thus moves the price for as long as the dual objective improves.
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
    adjust_basic_columns,
    excess_of,
    fill,
    needs_filling,
    set_up,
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

# The statuses of `advance`. SOLVED: the optimum is verified. MOVED: pivots were made, and another
# call is needed. BLOCKED: no column can enter, which suggests infeasibility. FAILED: the set-up, a
# pivot or the check of optimality failed.
SOLVED, MOVED, BLOCKED, FAILED = range(4)


class LongStep(NamedTuple):
    """Work arrays for the long-step ratio test.

    Attributes
    ----------
    ray, rate
        The direction in which the linking rows' duals π move, and how fast each column's price
        c − A'π falls along it.
    moving, is_moving
        The groups (the columns of one GUB row each) in which some price changes, as a list and as a
        mask.
    turn, column
        For each group, the step length at its next breakpoint, and the column whose reduced cost
        reaches zero there.
    heap
        The groups that have a breakpoint, as a binary heap with the least `turn` first.
    moved
        The change in A x from the bound flips and key changes at the breakpoints passed.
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
    """Refactorise, and pivot until the point is feasible or the eta file `inverse` is full.

    Returns the status and the number of pivots. The arrays are in the program's own columns and
    slacks. The status is `SOLVED`, with the solution in `x` and `duals`, only if no pivot was
    needed, so an answer carries no rounding error from updates. If it is `BLOCKED`, `duals` hold a
    ray along which the dual objective seems to rise for ever, for the caller to verify.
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
    # The check needs the true bounds, and `set_up` may have put artificial ones in their place.
    _load(layout, point, lower, upper, cost)
    return SOLVED if _is_optimal(layout, basis, point) else FAILED, pivots


@loop
def _load(layout: Layout, point: Point, lower: Array, upper: Array, cost: Array) -> None:
    """Copy the program's bounds and costs into `point`, in the layout's order and scaling."""
    for j in range(len(layout.origin)):
        source, scale = layout.origin[j], layout.scale[j]
        low, high = scale * lower[source], scale * upper[source]
        point.lower[j], point.upper[j] = (low, high) if scale > 0 else (high, low)
        point.cost[j] = cost[source] / scale


@part
def _is_optimal(layout: Layout, basis: Basis, point: Point) -> bool:
    """Whether the point is primal feasible, dual feasible and complementary.

    A column's reduced cost is its price c − A'π less that of its group's key (the basic column that
    balances the group). The test uses only the point and these prices, so it is valid even if the
    basis inverse is inaccurate.
    """
    lower, upper, _, x, price, _, _ = point
    holds, excess = True, excess_of(layout, x)
    for i in range(len(excess)):
        holds &= abs(excess[i]) <= FEASIBLE
    for g in range(len(basis.key)):
        key_price, total = price[basis.key[g]], 0.0
        for j in range(layout.first[g], layout.first[g + 1]):
            holds &= (lower[j] - FEASIBLE <= x[j]) & (x[j] <= upper[j] + FEASIBLE)
            holds &= (price[j] - key_price <= 10 * OPTIMAL) | (x[j] == lower[j])
            holds &= (price[j] - key_price >= -10 * OPTIMAL) | (x[j] == upper[j])
            holds &= abs(x[j]) < FAR
            total += x[j]
        holds &= abs(total) <= FEASIBLE or g >= len(layout.knapsacks)
    return holds


@loop
def _read_duals(layout: Layout, basis: Basis, cost: Array, of_links: Array, duals: Array) -> None:
    """Fill `duals` for all the program's rows, given the duals `of_links` of the linking rows.

    Each knapsack (GUB) row has a basic column called its key. The row's dual is that column's cost
    less A'π over the linking rows, which makes the key's reduced cost zero.
    """
    start, index, value = layout.columns
    for i in range(len(of_links)):
        duals[layout.links[i]] = of_links[i]
    for g in range(len(layout.knapsacks)):
        key = basis.key[g]
        key_price = cost[key]
        for e in range(start[key], start[key + 1]):
            key_price -= value[e] * of_links[index[e]]
        duals[layout.knapsacks[g]] = key_price


@part
def _pivot_on(
    layout: Layout, basis: Basis, point: Point, inverse: Inverse, step: LongStep
) -> tuple[int, int]:
    """Pivot until no bound is violated or the eta file is full. Returns (status, pivots)."""
    size, status, pivots = len(basis.basic), MOVED, 0
    weight, column = np.ones(size), np.zeros(size)
    leaving, row = _choose_leaving(layout, basis, point, weight)
    if leaving < 0:
        return SOLVED, 0
    # The reduced costs are perturbed slightly, through `price`, to prevent cycling. Ties in the
    # ratio test are common, for example between products that share a lane.
    for j in range(len(point.x)):
        point.price[j] += basis.side[j] * OPTIMAL / 10 * (1 + (j * 40503 & 1023) / 1024)
    while status == MOVED and leaving >= 0 and has_room(inverse, size):
        if leaving != basis.basic[row]:
            _swap_key(layout, basis, inverse, row, column)
        status = _pivot(layout, basis, point, inverse, step, row, column, weight)
        leaving, row = _choose_leaving(layout, basis, point, weight)
        pivots += 1
    return status, pivots


@loop
def _choose_leaving(layout: Layout, basis: Basis, point: Point, weight: Array) -> tuple[int, int]:
    """Choose the leaving column: the basic one with the largest squared violation per weight.

    `weight` holds the Devex pricing weights. Returns the column and its row in the working basis,
    or -1 for both if no bound is violated. A key (the basic column that balances a GUB row) has no
    such row, and gets that of another basic column of its group.
    """
    lower, upper, x, group, (key, basic, _) = point.lower, point.upper, point.x, layout.group, basis
    leaving, row, most = -1, -1, 0.0
    for i in range(len(basic)):
        for j in (basic[i], key[group[basic[i]]]):
            excess = max(lower[j] - x[j], x[j] - upper[j])
            if excess > FEASIBLE and excess * excess > most * weight[i]:
                leaving, row, most = j, i, excess * excess / weight[i]
    return leaving, row


@loop
def _swap_key(layout: Layout, basis: Basis, inverse: Inverse, row: int, line: Array) -> None:
    """Exchange the basic column in `row` with its group's key, and update the inverse.

    The key is the basic column that balances a GUB row, and is kept outside the working basis. Only
    a column of the working basis can leave in a pivot, so a key must be moved there first. `line`
    is scratch space.
    """
    key, basic, _ = basis
    row_group = layout.group[basic[row]]
    for i in range(len(basic)):
        line[i] = -1.0 if layout.group[basic[i]] == row_group else 0.0
    append(inverse, row, line, True)
    key[row_group], basic[row] = basic[row], key[row_group]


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
    """Make one dual simplex pivot, in which the column in `row` leaves at its violated bound.

    Returns `MOVED`, `BLOCKED` if no column can enter, or `FAILED` if the pivot element is too
    small.
    """
    (key, basic, side), group, x, leaving = basis, layout.group, point.x, basis.basic[row]
    bound = min(max(x[leaving], point.lower[leaving]), point.upper[leaving])
    sign = 1 if x[leaving] > bound else -1
    step.ray.fill(0)
    step.ray[row] = sign
    apply(inverse, step.ray, True)
    candidate = long_step(layout, basis, point, step, abs(x[leaving] - bound))
    if candidate < 0:
        return BLOCKED
    entering = np.uint32(candidate)
    column.fill(0)
    add_column(layout.columns, entering, key[group[entering]], 1.0, column)
    apply(inverse, column, False)
    if abs(column[row]) < LEAST_PIVOT:
        return FAILED
    _restore_links(layout, basis, x, inverse, step.moved)
    amount = (x[leaving] - bound) / column[row]
    adjust_basic_columns(layout, basis, x, column, amount)
    x[entering] += amount
    x[key[group[entering]]] -= amount
    x[leaving], basic[row] = bound, entering
    side[leaving], side[entering] = -sign * (point.lower[leaving] < point.upper[leaving]), 0
    point.others[group[leaving]] -= 1
    point.others[group[entering]] += 1
    _update_weights(weight, step.ray, column, row)
    append(inverse, row, column, False)
    if needs_filling(basis, point, group[leaving]):
        _refill(layout, basis, point, inverse, group[leaving], column)
    return MOVED


@loop
def _refill(
    layout: Layout, basis: Basis, point: Point, inverse: Inverse, g: int, moved: Array
) -> None:
    """Solve the knapsack of group g again, and adjust the basic columns to keep A x = 0.

    This brings the group's only basic column back within its bounds. If the knapsack has no
    solution, the next `set_up` reports that. `moved` is scratch space.
    """
    key, columns = basis.key[g], range(layout.first[g], layout.first[g + 1])
    moved.fill(0)
    for j in columns:
        add_column(layout.columns, np.uint32(j), key, -point.x[j], moved)
    fill(layout, basis, point, g)
    for j in columns:
        add_column(layout.columns, np.uint32(j), key, point.x[j], moved)
    _restore_links(layout, basis, point.x, inverse, moved)


@loop
def _restore_links(layout: Layout, basis: Basis, x: Array, inverse: Inverse, moved: Array) -> None:
    """Adjust the basic columns to cancel `moved`, a change in A x, which is overwritten."""
    is_moved = False
    for i in range(len(moved)):
        is_moved |= moved[i] != 0
    if is_moved:
        apply(inverse, moved, False)
        adjust_basic_columns(layout, basis, x, moved, 1.0)


@loop
def _update_weights(weight: Array, ray: Array, column: Array, row: int) -> None:
    """Update the Devex pricing weights after a pivot (Harris, 1973).

    Each weight estimates the squared norm of a row of the basis inverse.
    """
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
    """The long-step ratio test. Returns the entering column, or -1 if the dual is unbounded.

    `slope` is the rate at which the dual objective first rises along `step.ray`, and equals the
    leaving column's violation. Each breakpoint, where a reduced cost reaches zero, lowers the
    slope. The duals move to the breakpoint at which it stops being positive, and `point.price` is
    updated to match.
    """
    price, (_, rate, moving, is_moving, turn, column, heap, moved) = point.price, step
    count, size, entering, length = _find_rates(layout, step), 0, -1, 0.0
    for k in range(count):
        heap[size] = moving[k]
        size += _find_breakpoint(layout, basis, price, step, moving[k])
    for k in range(size // 2 - 1, -1, -1):
        _sift(heap, size, k, turn)
    moved.fill(0)
    while size:
        g = heap[0]
        slope = _pass_breakpoint(layout, basis, point, step, g, slope)
        if slope <= FEASIBLE:
            entering, length = column[g], max(turn[g], 0)
            break
        if not _find_breakpoint(layout, basis, price, step, g):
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
    """Compute the pivot row `step.rate`: how fast each price c − A'π falls along the dual ray.

    The groups of columns that it touches are listed in `step.moving`. Returns their number.
    """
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
def _find_breakpoint(layout: Layout, basis: Basis, price: Array, step: LongStep, g: int) -> bool:
    """Record the next breakpoint of group g in `step`, and return whether there is one.

    A breakpoint is the dual step length at which a nonbasic column's reduced cost reaches zero.
    There its `price` equals that of the key, the basic column that balances the group.
    """
    side, rate, key = basis.side, step.rate, basis.key[g]
    least, first_column, key_price, key_rate = np.inf, np.uint64(key), price[key], rate[key]
    # Conditional expressions replace branches here, which the processor would often mispredict.
    for j in range(layout.first[g], layout.first[g + 1]):
        speed = rate[j] - key_rate
        length = (price[j] - key_price) / speed
        length = length if speed * side[j] > LEAST_PIVOT else np.inf
        first_column = j if length < least else first_column  # type: ignore[assignment]
        least = min(least, length)
    step.turn[g], step.column[g] = least, first_column
    return least < np.inf


@loop
def _pass_breakpoint(
    layout: Layout, basis: Basis, point: Point, step: LongStep, g: int, slope: float
) -> float:
    """Return the slope of the dual objective beyond the next breakpoint of group g.

    If the slope is still positive, the breakpoint is passed: its column flips to its other bound,
    or becomes the key (the basic column that balances the group) if the old key reaches a bound
    first.
    """
    lower, upper, x, side = point.lower, point.upper, point.x, basis.side
    j, key = step.column[g], basis.key[g]
    to, key_to = (upper[j], lower[key]) if side[j] > 0 else (lower[j], upper[key])
    # If the group has other basic columns, the bounds of its key do not limit the move of column j.
    # The key may then violate its bounds until a later pivot repairs that.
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
    """Sift entry k down the min-heap of groups, ordered by `turn`, each one's next breakpoint."""
    while 2 * k + 1 < size:
        child = 2 * k + 1
        if child + 1 < size and turn[heap[child + 1]] < turn[heap[child]]:
            child += 1
        if turn[heap[k]] <= turn[heap[child]]:
            return
        heap[k], heap[child], k = heap[child], heap[k], child

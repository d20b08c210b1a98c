"""The long step: how far the prices move in one pivot, and what they pass on the way.

When a depot's price rises, one market after another turns to its next lane. A general solver
spends a pivot on each. Here a market only changes its key on the way, as a column changes its
bound in the usual long step (Fourer, 1994), and one pivot moves the price as far as pays.
"""

from typing import NamedTuple

import numpy as np

from robustsc._checks import Array
from robustsc.solvers.simplex.basis import FEASIBLE, Basis, Point, add_column
from robustsc.solvers.simplex.compiling import loop
from robustsc.solvers.simplex.inverse import LEAST_PIVOT, NOISE
from robustsc.solvers.simplex.layout import Layout


class Step(NamedTuple):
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


def blank_step(layout: Layout) -> Step:
    groups, (ray, moved) = len(layout.first), np.zeros((2, len(layout.links)))
    moving, column, heap = np.zeros((3, groups), np.uint32)
    rate, turn = np.zeros(len(layout.origin) + 1), np.zeros(groups)
    return Step(ray, rate, moving, np.zeros(groups, bool), turn, column, heap, moved)


@loop
def long_step(layout: Layout, basis: Basis, point: Point, step: Step, slope: float) -> int:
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
def _find_rates(layout: Layout, step: Step) -> int:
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
def _finds_turn(layout: Layout, basis: Basis, price: Array, step: Step, g: int) -> bool:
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
def _pass(layout: Layout, basis: Basis, point: Point, step: Step, g: int, slope: float) -> float:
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

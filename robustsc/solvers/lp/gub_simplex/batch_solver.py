"""One program solved for many bounds and costs by this method, with HiGHS for what it leaves."""

from collections.abc import Sequence
from functools import cached_property
from typing import NamedTuple

import numpy as np

from robustsc._checks import Array
from robustsc.solvers.core.program import Program
from robustsc.solvers.core.settings import Settings
from robustsc.solvers.lp.gub_simplex.basis import Basis, basis_of_slacks, blank_point
from robustsc.solvers.lp.gub_simplex.dual_simplex import (
    BLOCKED,
    FAILED,
    SOLVED,
    advance,
    blank_step,
)
from robustsc.solvers.lp.gub_simplex.jit import is_ready
from robustsc.solvers.lp.gub_simplex.layout import Layout
from robustsc.solvers.lp.gub_simplex.product_form import room_for
from robustsc.solvers.lp.warm_started import WarmStart, WarmStartedLP

# Each is a hundred pivots or more. A solve from no basis takes about five.
_MOST_ROUNDS = 40
# With fewer seconds left, the compiler is not waited for.
_TIME_TO_COMPILE = 120
# Shares of a ray's largest entry: what is rounding, and what proves that no point is feasible.
_NOISE, _PROOF = 1e-11, 1e-7


class _GubSolution(NamedTuple):
    """As HiGHS's."""

    col_value: Array
    row_dual: Array


class _UnsettledError(Exception):
    """Neither an optimum nor a ray has passed its check."""


class GubSimplex:
    """A `Repeatable` for a program without curves."""

    def __init__(self, program: Program, layout: Layout) -> None:
        self._program, self._layout, self._last = program, layout, basis_of_slacks(layout)
        self._room = blank_point(layout), room_for(layout), blank_step(layout)

    def run(
        self,
        starts: Sequence[WarmStart],
        columns: tuple[Array, Array],
        rows: tuple[Array, Array],
        settings: Settings,
        costs: Array | None = None,
        errors: Array | None = None,
    ) -> list[tuple[float, _GubSolution] | None]:
        if settings.seconds_left < _TIME_TO_COMPILE and not is_ready(advance):
            return self._general.run(starts, columns, rows, settings, costs)
        found: list[tuple[float, _GubSolution] | None] = []
        cost = np.append(self._program.cost, np.zeros(len(self._program.rows)))
        # In one order and type, since any other would be compiled anew.
        lowers, uppers = (
            np.ascontiguousarray(np.hstack([columns[end], -rows[1 - end]]), float) for end in (0, 1)
        )
        for k, start in enumerate(starts):
            if costs is not None:
                cost[: costs.shape[1]] = costs[k]
            try:
                found.append(self._solve(start, lowers[k], uppers[k], cost, settings))
            except _UnsettledError:
                bounds, limits = ((low[[k]], high[[k]]) for low, high in (columns, rows))
                own = cost[None, : self._size]
                found += self._general.run([start], bounds, limits, settings, own)
        return found

    def on_curves(self, x: Array) -> Array:
        return x

    @property
    def _size(self) -> int:
        return self._program.size

    @cached_property
    def _general(self) -> WarmStartedLP:
        return WarmStartedLP(self._program)

    def _solve(
        self, start: WarmStart, lower: Array, upper: Array, cost: Array, settings: Settings
    ) -> tuple[float, _GubSolution] | None:
        # Twins share a basis, so none is changed in place.
        basis = Basis(*(each.copy() for each in start.grouped or self._last))
        x, duals = np.empty(len(cost)), np.empty(len(cost) - self._size)
        for _ in range(_MOST_ROUNDS):
            if not settings.seconds_left:
                raise TimeoutError
            status, pivots = advance(self._layout, basis, *self._room, lower, upper, cost, x, duals)
            if status == SOLVED:
                start.grouped = self._last = basis
                return float(cost @ x + self._program.offset), _GubSolution(x[: self._size], duals)
            if status == BLOCKED and self._is_ray(duals, lower, upper):
                return None
            if status in (BLOCKED, FAILED) and pivots <= 1:
                break
        start.grouped = None
        raise _UnsettledError

    def _is_ray(self, duals: Array, lower: Array, upper: Array) -> bool:
        """Whether this sum of the rows cannot reach zero within the bounds (Farkas)."""
        duals = duals / np.abs(duals).max()
        entries = np.append(duals @ self._program.rows.matrix, duals)
        ends = np.where(entries > 0, upper, lower)
        counts = (np.abs(entries) > _NOISE) | np.isfinite(ends)
        return entries[counts] @ ends[counts] < -_PROOF

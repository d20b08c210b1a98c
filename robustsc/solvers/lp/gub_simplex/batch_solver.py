"""One program solved for many bounds and costs by the GUB simplex, with HiGHS as the fallback."""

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
from robustsc.solvers.lp.gub_simplex.jit import compile_in_background, is_ready
from robustsc.solvers.lp.gub_simplex.layout import Layout
from robustsc.solvers.lp.gub_simplex.product_form import room_for
from robustsc.solvers.lp.warm_started import WarmStart, WarmStartedLP

# The most calls of `advance` for one case before HiGHS takes over. Each call refactorises the basis
# and has room for a hundred pivots or more. A cold start takes about five calls.
_MOST_ROUNDS = 40
# Tolerances for a Farkas ray, scaled to a largest entry of one. A coefficient up to `_NOISE` on an
# unbounded column is ignored as rounding. The ray proves infeasibility only if the combined row is
# violated by more than `_PROOF`.
_NOISE, _PROOF = 1e-11, 1e-7


class _GubSolution(NamedTuple):
    """The primal values and row duals, under the names that a HiGHS solution gives them."""

    col_value: Array
    row_dual: Array


class _UnsettledError(Exception):
    """The GUB simplex found neither a verified optimum nor a verified proof of infeasibility."""


class GubSimplex:
    """A `BatchSolver` that uses the GUB dual simplex, for a program without curves."""

    def __init__(self, program: Program, layout: Layout) -> None:
        self._program, self._layout, self._last_basis = program, layout, basis_of_slacks(layout)
        self._workspace = blank_point(layout), room_for(layout), blank_step(layout)

    def run(
        self,
        starts: Sequence[WarmStart],
        columns: tuple[Array, Array],
        rows: tuple[Array, Array],
        settings: Settings,
        costs: Array | None = None,
        errors: Array | None = None,
    ) -> list[tuple[float, _GubSolution] | None]:
        if is_ready(advance):
            return self.pivot_through(starts, columns, rows, settings, costs)
        compile_in_background(advance, __package__)
        return self._fallback.run(starts, columns, rows, settings, costs)

    def pivot_through(
        self,
        starts: Sequence[WarmStart],
        columns: tuple[Array, Array],
        rows: tuple[Array, Array],
        settings: Settings,
        costs: Array | None = None,
    ) -> list[tuple[float, _GubSolution] | None]:
        """As `run`, but by the GUB simplex even if that means waiting for the compiler."""
        results: list[tuple[float, _GubSolution] | None] = []
        cost = np.append(self._program.cost, np.zeros(len(self._program.rows)))
        # The bounds of the columns and then the slacks, where a slack is minus its row's activity.
        # They are made contiguous floats, because Numba compiles anew for each layout and type.
        lowers, uppers = (
            np.ascontiguousarray(np.hstack([columns[end], -rows[1 - end]]), float) for end in (0, 1)
        )
        for k, start in enumerate(starts):
            if costs is not None:
                cost[: costs.shape[1]] = costs[k]
            try:
                results.append(self._solve(start, lowers[k], uppers[k], cost, settings))
            except _UnsettledError:
                bounds, limits = ((low[[k]], high[[k]]) for low, high in (columns, rows))
                case_cost = cost[None, : self._size]
                results += self._fallback.run([start], bounds, limits, settings, case_cost)
        return results

    def on_curves(self, x: Array) -> Array:
        return x

    @property
    def _size(self) -> int:
        return self._program.size

    @cached_property
    def _fallback(self) -> WarmStartedLP:
        return WarmStartedLP(self._program)

    def _solve(
        self, start: WarmStart, lower: Array, upper: Array, cost: Array, settings: Settings
    ) -> tuple[float, _GubSolution] | None:
        """The objective and solution of one case, or None if it is proven infeasible.

        The arrays cover the columns and then the slacks. Raises `_UnsettledError` if the method
        fails.
        """
        # Several cases may share one basis object, as duplicate scenarios do, so it is copied
        # before pivots change it.
        basis = Basis(*(each.copy() for each in start.gub_basis or self._last_basis))
        x, duals = np.empty(len(cost)), np.empty(len(cost) - self._size)
        for _ in range(_MOST_ROUNDS):
            if not settings.seconds_left:
                raise TimeoutError
            status, pivots = advance(
                self._layout, basis, *self._workspace, lower, upper, cost, x, duals
            )
            if status == SOLVED:
                start.gub_basis = self._last_basis = basis
                return float(cost @ x + self._program.offset), _GubSolution(x[: self._size], duals)
            if status == BLOCKED and self._is_farkas_ray(duals, lower, upper):
                return None
            if status in (BLOCKED, FAILED) and pivots <= 1:
                break
        start.gub_basis = None
        raise _UnsettledError

    def _is_farkas_ray(self, duals: Array, lower: Array, upper: Array) -> bool:
        """Whether `duals` are a Farkas certificate of infeasibility.

        With its slack, each row sums to zero. So there is no feasible point if the rows, weighted
        by `duals`, have a negative sum everywhere within the bounds.
        """
        duals = duals / np.abs(duals).max()
        entries = np.append(duals @ self._program.rows.matrix, duals)
        ends = np.where(entries > 0, upper, lower)
        is_counted = (np.abs(entries) > _NOISE) | np.isfinite(ends)
        return entries[is_counted] @ ends[is_counted] < -_PROOF

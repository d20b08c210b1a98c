"""The follower's problem in ordinary units, from which its optimality conditions are written."""

import math
from collections.abc import Iterator, Mapping
from typing import Any

import cvxpy as cp
import numpy as np
import scipy.sparse as sp

from robustsc._checks import Array
from robustsc.bilevel.reading import FollowerMatrices
from robustsc.bilevel.scaling import (
    HORIZON,
    BilevelScaling,
    column_units,
    cost_range,
    is_plain,
    largest,
    rounded,
)
from robustsc.solvers.core.certificate import Certificate
from robustsc.solvers.core.settings import Settings
from robustsc.solvers.cvxpy_bridge.expressions import flat
from robustsc.solvers.cvxpy_bridge.parametric import varying
from robustsc.solvers.dispatch import solve_problem

_NOISE = 1e-10


class Follower:
    """`FollowerMatrices` with the objective, each row and each variable scaled to an ordinary size.

    A limit beyond the horizon, such as 999999999, would swamp the other terms of its slack. Such a
    row is `far`: its `limit` is cut to the horizon, and its `slack` may be negative. Its multiplier
    is still zero short of the horizon, so the optimality conditions are a relaxation, and one that
    is exact for a reply that stays within it.

    Attributes
    ----------
    given
        [x, 1], in units.
    least_value
        What a unit is worth at the smallest coefficient of the user's objective.
    scale
        What the user's objective was divided by.
    largest_cost
        The scaled objective's largest coefficient: one, unless they span many magnitudes.
    prices
        For each variable that stands for a multiplier, the map to it from the scaled `multipliers`.
    """

    def __init__(
        self, data: FollowerMatrices, widening: float, known: Mapping[cp.Variable, float]
    ) -> None:
        self.own, self.linking, self.equalities = list(data.columns), data.linking, data.equalities
        self.columns = np.concatenate(list(data.columns.values()))
        of_z, of_x = column_units(data, widening, known)
        starts = np.cumsum([0, *(variable.size for variable in self.linking)])[:-1]
        sizes = {variable: of_z[columns[0]] for variable, columns in data.columns.items()}
        sizes |= dict(zip(self.linking, of_x[starts], strict=True))

        by_z, by_x = sp.diags_array(of_z), sp.diags_array(of_x)
        matrix, limit = sp.csr_array(data.matrix @ by_z), sp.csr_array(data.limit @ by_x)
        heights = np.where(largest(matrix) > 0, largest(matrix), largest(limit))
        by_row = sp.diags_array(1 / np.where(heights > 0, heights, 1))
        self.matrix, self._true_limit = sp.csr_array(by_row @ matrix), sp.csr_array(by_row @ limit)
        # Such as the intercept of a chord through the origin, which is zero but for rounding.
        self._true_limit.data[np.abs(self._true_limit.data) < _NOISE] = 0
        self._true_limit.eliminate_zeros()
        self.limit = self._cut(self._true_limit, HORIZON if widening < math.inf else math.inf)
        self.far = largest(self._true_limit - self.limit) > 0

        cost, curvature = by_z @ data.cost @ by_x, by_z @ data.curvature @ by_z
        self.least_value, most = cost_range(np.append(cost.data, curvature.diagonal()))
        # Beside a prohibitive cost of one, the others would be lost in a solver's tolerance.
        self.scale = scale = min(most, 1024 * self.least_value)
        self.largest_cost = most / scale
        self.cost, self.curvature = sp.csr_array(cost / scale), sp.csr_array(curvature / scale)

        self.prices = {v: sp.csr_array(scale * by_row @ rows) for v, rows in data.prices.items()}
        for price in filter(is_plain, self.prices):
            sizes[price] = float(rounded(largest(self.prices[price]).max(initial=0)))
        self.units = BilevelScaling(sizes, self.own)

        is_free = np.arange(max(matrix.shape[0], 1)) < self.equalities
        self.multipliers = cp.Variable(len(is_free), bounds=[np.where(is_free, -np.inf, 0), np.inf])
        self.z = cp.Variable(matrix.shape[1])
        self.given = flat([*map(self.units.twin, self.linking), cp.Constant([1.0])])
        self.slack = self.limit @ self.given - self.matrix @ self.z
        self.gradient = self.curvature @ self.z + self.cost @ self.given

    @property
    def inequalities(self) -> int:
        return self.matrix.shape[0] - self.equalities

    def feasibility(self) -> list[cp.Constraint]:
        """The rows, less those that are far whatever the leader does."""
        return self._rows(self._true_limit @ self.given, ~self.far | varying(self._true_limit))

    def solve_at(
        self,
        given: Array,
        objective: cp.Minimize | cp.Maximize,
        others: list[cp.Constraint],
        settings: Settings,
    ) -> Certificate:
        """Optimise over the feasible replies to `given`, with far rows only if they matter."""
        limits = self._true_limit @ given
        is_near = limits < HORIZON
        found = solve_problem(
            cp.Problem(objective, others + self._rows(limits, is_near)), None, settings
        )
        if is_near.all() or (
            found.has_plan and (self.matrix @ self.z.value <= limits)[~is_near].all()
        ):
            return found
        return solve_problem(
            cp.Problem(objective, others + self._rows(limits, np.True_)), None, settings
        )

    def stationarity(self) -> tuple[cp.Variable, list[cp.Constraint]]:
        """A multiplier for each row, and the constraints that make the gradient vanish."""
        multipliers = self.multipliers
        rows = [self.gradient + (self.matrix.T @ multipliers if self.matrix.shape[0] else 0) == 0]
        for price, weights in self.prices.items():
            in_units = weights.T / self.units.sizes.get(price, 1.0)
            rows.append(flat([self.units.twin(price)]) == in_units @ multipliers)
        return multipliers, rows

    def is_settled(self, status: str) -> bool:
        """Whether a solve that ended so owes nothing to the cutting of far limits."""
        if not self.far.any() or status in ("infeasible", "unbounded"):
            return True
        if status not in ("optimal", "feasible"):
            return False
        # A far row can be tight short of the horizon, where the leader has switched it off.
        is_cut = (self._true_limit - self.limit) @ self.given.value > 1
        return bool((self.slack.value[is_cut] > 1).all())

    def _rows(self, limits: Any, is_kept: Any) -> list[cp.Constraint]:
        is_equal = np.arange(len(self.far)) < self.equalities
        others = np.flatnonzero(is_kept & ~is_equal)
        rows = [self.z[self.columns] == flat(list(map(self.units.twin, self.own)))]
        rows += [self.matrix[is_equal] @ self.z == limits[is_equal]] if self.equalities else []
        return rows + ([self.matrix[others] @ self.z <= limits[others]] if others.size else [])

    def _cut(self, limit: sp.csr_array, horizon: float) -> sp.csr_array:
        """Cut the constants and the factors of binaries, which lowers the limit at every x."""
        is_switch = [np.full(v.size, v.attributes["boolean"] is True) for v in self.linking]
        # Where a large term is taken away again, as in M (1 − x), the constant must stay.
        is_room = (largest(limit.minimum(0)) < horizon / 2) & (
            np.arange(limit.shape[0]) >= self.equalities
        )
        entries = sp.coo_array(limit, copy=True)
        can_cut = np.concatenate([*is_switch, [True]])[entries.col] & is_room[entries.row]
        entries.data[can_cut] = entries.data[can_cut].clip(max=horizon)
        return sp.csr_array(entries)


def in_wider_units(data: FollowerMatrices) -> Iterator[Follower]:
    """The same follower with the horizon further and further out. The last has no far row."""
    return (Follower(data, widening, {}) for widening in (1, 2.0**12, 2.0**24, math.inf))

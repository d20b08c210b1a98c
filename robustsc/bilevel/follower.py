"""The follower's problem after scaling, from which its optimality conditions are written."""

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

# A coefficient of a scaled right-hand side below this is rounding error, and is set to zero.
_NOISE = 1e-10


class Follower:
    """`FollowerMatrices` with the objective, each row and each variable scaled to about one.

    A limit (right-hand side) above `HORIZON` after scaling, such as 999999999, would swamp the
    other terms of its slack. Such a row is marked `far`: its `limit` is clipped to the horizon, and
    its `slack` may be negative. Its multiplier must still be zero while that slack is positive. So
    the optimality conditions are a relaxation, which is exact for a reply that stays within the
    horizon.

    Parameters
    ----------
    widening, known
        `widening` is the most by which the variables' scaling factors may be multiplied to bring
        large right-hand sides below `HORIZON`. If it is infinite, none is clipped. `known` gives
        scaling factors already chosen for some of the follower's variables.

    Attributes
    ----------
    own, z
        The follower's variables as the user wrote them, and the vector of all its scaled columns.
    given, given_ranges
        The vector [x, 1], where x holds the leader's scaled linking variables, and two rows with
        its lower and upper bounds.
    least_value
        The smallest coefficient of the objective, after the variables are scaled but before the
        objective is.
    scale
        What the user's objective was divided by.
    largest_cost
        The scaled objective's largest coefficient: one, unless the costs span many magnitudes.
    prices
        For each variable that stands for a multiplier, the map to it from the scaled `multipliers`.
    """

    def __init__(
        self, data: FollowerMatrices, widening: float, known: Mapping[cp.Variable, float]
    ) -> None:
        self.own, self.linking, self.equalities = list(data.columns), data.linking, data.equalities
        self.columns = np.concatenate(list(data.columns.values()))
        z_units, x_units = column_units(data, widening, known)
        starts = np.cumsum([0, *(variable.size for variable in self.linking)])[:-1]
        sizes = {variable: z_units[columns[0]] for variable, columns in data.columns.items()}
        sizes |= dict(zip(self.linking, x_units[starts], strict=True))

        by_z, by_x = sp.diags_array(z_units), sp.diags_array(x_units)
        matrix, limit = sp.csr_array(data.matrix @ by_z), sp.csr_array(data.limit @ by_x)
        row_sizes = np.where(largest(matrix) > 0, largest(matrix), largest(limit))
        by_row = sp.diags_array(1 / np.where(row_sizes > 0, row_sizes, 1))
        self.matrix, self._true_limit = sp.csr_array(by_row @ matrix), sp.csr_array(by_row @ limit)
        # Rounding residues are dropped, such as the computed intercept of a chord through the
        # origin.
        self._true_limit.data[np.abs(self._true_limit.data) < _NOISE] = 0
        self._true_limit.eliminate_zeros()
        self.limit = self._clipped(self._true_limit, HORIZON if widening < math.inf else math.inf)
        self.far = largest(self._true_limit - self.limit) > 0

        cost, curvature = by_z @ data.cost @ by_x, by_z @ data.curvature @ by_z
        self.least_value, most = cost_range(np.append(cost.data, curvature.diagonal()))
        # The divisor is capped, because scaling a prohibitive cost down to one would push the
        # ordinary costs below a solver's tolerance.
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
        self.given = flat([*map(self.units.scaled_copy, self.linking), cp.Constant([1.0])])
        self.given_ranges = np.column_stack([data.ranges, np.ones(2)]) / x_units
        self.slack = self.limit @ self.given - self.matrix @ self.z
        self.gradient = self.curvature @ self.z + self.cost @ self.given

    @property
    def inequalities(self) -> int:
        return self.matrix.shape[0] - self.equalities

    def feasibility(self) -> list[cp.Constraint]:
        """The follower's primal constraints, with their true right-hand sides.

        A `far` row, whose right-hand side exceeds `HORIZON`, is left out if that side is a
        constant. `is_settled` checks afterwards that leaving it out made no difference.
        """
        return self._rows(self._true_limit @ self.given, ~self.far | varying(self._true_limit))

    def solve_at(
        self,
        given: Array,
        objective: cp.Minimize | cp.Maximize,
        others: list[cp.Constraint],
        settings: Settings,
    ) -> Certificate:
        """Optimise `objective` over the feasible replies to `given` that also meet `others`.

        `given` is the leader's scaled decision followed by a one. Inequalities with a huge
        right-hand side, of `HORIZON` or more, are left out at first for the sake of the solver's
        accuracy. They are added for a second solve unless the first finds a point that meets them.
        """
        limits = self._true_limit @ given
        is_near = limits < HORIZON
        result = solve_problem(
            cp.Problem(objective, others + self._rows(limits, is_near)), None, settings
        )
        if is_near.all() or (
            result.has_plan and (self.matrix @ self.z.value <= limits)[~is_near].all()
        ):
            return result
        return solve_problem(
            cp.Problem(objective, others + self._rows(limits, np.True_)), None, settings
        )

    def stationarity(self) -> tuple[cp.Variable, list[cp.Constraint]]:
        """The rows' multipliers, and the constraints that make the Lagrangian's gradient zero.

        The constraints also tie each variable in `prices` to the multipliers.
        """
        multipliers = self.multipliers
        rows = [self.gradient + (self.matrix.T @ multipliers if self.matrix.shape[0] else 0) == 0]
        for price, weights in self.prices.items():
            in_units = weights.T / self.units.sizes.get(price, 1.0)
            rows.append(flat([self.units.scaled_copy(price)]) == in_units @ multipliers)
        return multipliers, rows

    def is_settled(self, status: str) -> bool:
        """Whether the last solve's result also holds for the follower's true right-hand sides.

        Huge right-hand sides were lowered to `HORIZON` for that solve. This is harmless if their
        rows are slack, or if `status` is infeasible or unbounded.
        """
        if not self.far.any() or status in ("infeasible", "unbounded"):
            return True
        if status not in ("optimal", "feasible"):
            return False
        # Only rows whose right-hand side is really lowered at this decision need to be slack. A row
        # such as y ≤ M x, with a huge M, keeps its true right-hand side where x = 0, and may then
        # be tight.
        is_cut = (self._true_limit - self.limit) @ self.given.value > 1
        return bool((self.slack.value[is_cut] > 1).all())

    def _rows(self, limits: Any, is_kept: Any) -> list[cp.Constraint]:
        """The follower's equalities and `is_kept` inequalities, with right-hand sides `limits`.

        The first constraint ties `z` to the scaled copies of the follower's variables.
        """
        is_equal = np.arange(len(self.far)) < self.equalities
        others = np.flatnonzero(is_kept & ~is_equal)
        rows = [self.z[self.columns] == flat(list(map(self.units.scaled_copy, self.own)))]
        rows += [self.matrix[is_equal] @ self.z == limits[is_equal]] if self.equalities else []
        return rows + ([self.matrix[others] @ self.z <= limits[others]] if others.size else [])

    def _clipped(self, limit: sp.csr_array, horizon: float) -> sp.csr_array:
        """`limit` with its constants and its coefficients of binaries capped at `horizon`.

        `limit` maps the leader's [x, 1] to the right-hand sides. The capped entries multiply only
        nonnegative numbers, so capping never raises a right-hand side, whatever x is. Equalities
        are left alone.
        """
        is_binary = [np.full(v.size, v.attributes["boolean"] is True) for v in self.linking]
        # A row with a large negative entry, as in M (1 − x), is left alone, because its constant
        # must still cancel that entry.
        is_clippable_row = (largest(limit.minimum(0)) < horizon / 2) & (
            np.arange(limit.shape[0]) >= self.equalities
        )
        entries = sp.coo_array(limit, copy=True)
        can_clip = np.concatenate([*is_binary, [True]])[entries.col] & is_clippable_row[entries.row]
        entries.data[can_clip] = entries.data[can_clip].clip(max=horizon)
        return sp.csr_array(entries)


def in_wider_units(data: FollowerMatrices) -> Iterator[Follower]:
    """The follower under ever larger scaling factors, which shrink its scaled right-hand sides.

    Fewer of those then exceed `HORIZON` and have to be clipped to it. In the last, none is clipped.
    """
    return (Follower(data, widening, {}) for widening in (1, 2.0**12, 2.0**24, math.inf))

"""Primal-dual inequalities, which bound a linear follower's cost before any branching.

The relaxation of the KKT conditions lets the follower pay any amount. For a leader who gains from
that, it has no useful bound until nearly every pair has been branched on. But an optimal reply to
min c·z subject to Az ≤ b has multipliers λ with

    c·z + Σᵢ bᵢ λᵢ = 0,

in each block of rows that share variables. Where the leader moves bᵢ, the product is replaced by
its McCormick underestimators, after Kleinert, Labbé, Plein and Schmidt (2021).
"""

import math

import cvxpy as cp
import numpy as np
import scipy.sparse as sp
from scipy.sparse.csgraph import connected_components

from robustsc._checks import Array
from robustsc.bilevel.follower import Follower
from robustsc.bilevel.scaling import HORIZON, is_network
from robustsc.solvers.core.certificate import Certificate
from robustsc.solvers.core.presolve import implied_bounds
from robustsc.solvers.core.program import Program
from robustsc.solvers.core.rows import Rows, scaled, singleton_rows
from robustsc.solvers.core.settings import Settings
from robustsc.solvers.cvxpy_bridge.parametric import varying
from robustsc.solvers.dispatch import solve_problem

# The inequalities are tight at every plan. With a scaled cost above this, they would rest on small
# differences between large terms, and a solver could lose plans to rounding.
_LARGEST_COST = 2.0**7
# A scaled right-hand side that falls no further below zero than this does so by rounding.
_NOISE = 1e-10


def primal_dual_inequalities(follower: Follower) -> list[cp.Constraint]:
    """An inequality for each block, which some optimal multipliers of every optimal reply meet.

    There are none unless the follower is linear and well scaled, and the leader moves only its
    right-hand sides and does not use its multipliers.
    """
    is_moved = varying(follower.limit)
    is_linear = not follower.curvature.nnz and not varying(follower.cost).any()
    is_well_scaled = follower.largest_cost <= _LARGEST_COST and not follower.far.any()
    if follower.prices or not (is_moved.any() and is_linear and is_well_scaled):
        return []
    cost, constants = (m[:, [-1]].toarray().ravel() for m in (follower.cost, follower.limit))
    of_rows, of_columns = _blocks(follower.matrix)
    sides = _right_hand_side_ranges(follower)
    bounds = _multiplier_ranges(follower, cost, sides, (of_columns @ np.abs(cost)) @ of_rows)

    moved = np.flatnonzero(is_moved)
    products, multipliers = cp.Variable(len(moved)), follower.multipliers
    fixed_terms = scaled(of_rows, 1.0, constants * ~is_moved) @ multipliers
    paid = scaled(of_columns, 1.0, cost) @ follower.z
    rows: list[cp.Constraint] = [paid + fixed_terms + of_rows[:, moved] @ products <= 0]
    for side, bound in zip(sides[:, moved], bounds[:, moved], strict=True):
        if (known := np.flatnonzero(np.maximum(np.abs(side), np.abs(bound)) <= HORIZON)).size:
            shift = follower.limit[moved[known]] @ follower.given - side[known]
            at_side = cp.multiply(side[known], multipliers[moved[known]])
            rows.append(products[known] >= at_side + cp.multiply(bound[known], shift))
    return rows


def plan_from_relaxation(
    objective: cp.Minimize | cp.Maximize,
    shared: list[cp.Constraint],
    follower: Follower,
    settings: Settings,
) -> Certificate:
    """The best plan with the decision of the relaxation that has no pairs. Its bound means nothing.

    `shared` holds both players' constraints and the inequalities. Once the decision is fixed, a
    duality gap of zero is a linear constraint.
    """
    multipliers, dual_rows = follower.stationarity()
    relaxed = solve_problem(cp.Problem(objective, shared + dual_rows), None, settings)
    if not relaxed.has_plan:
        return relaxed
    given = follower.given.value
    gap = (follower.cost @ given) @ follower.z + (follower.limit @ given) @ multipliers
    exact = [*shared, *dual_rows, follower.given == given, gap <= 0]
    return solve_problem(cp.Problem(objective, exact), None, settings)


def _blocks(matrix: sp.csr_array) -> tuple[sp.csr_array, sp.csr_array]:
    """Two 0/1 matrices with a row for each block, which mark its rows and its columns."""
    graph = sp.block_array([[None, matrix], [matrix.T, None]]) != 0
    count, block = connected_components(graph, directed=False)
    members = sp.eye_array(count, format="csr")[:, block]
    return members[:, : matrix.shape[0]], members[:, matrix.shape[0] :]


def _right_hand_side_ranges(follower: Follower) -> Array:
    """The least and the greatest right-hand side of each row, as the two rows of an array."""
    rising, falling = follower.limit.maximum(0), follower.limit.minimum(0)
    for part in (rising, falling):
        # A stored zero times an infinite bound would be NaN.
        part.eliminate_zeros()
    ends = follower.given_ranges
    sides = np.array([rising @ ends[k] + falling @ ends[1 - k] for k in (0, 1)])
    return np.where(np.abs(sides) < _NOISE, 0, sides)


def _multiplier_ranges(follower: Follower, cost: Array, sides: Array, totals: Array) -> Array:
    """Lower and upper bounds that some optimal multipliers meet, whatever the leader decides.

    They come from propagation through the dual program. The multiplier of a right-hand side that is
    never negative, such as a capacity, need be no larger than dual feasibility requires. In a flow
    network, no basic multiplier exceeds the sum of the costs in its block, which `totals` holds.
    """
    matrix, height = follower.matrix, follower.matrix.shape[0]
    is_equal = np.arange(height) < follower.equalities
    # The multiplier of a sign constraint is only the slack of its column's dual row. It is left
    # out, and that row becomes an inequality.
    signs, columns, entries = singleton_rows(matrix, ~is_equal & ~sides.any(axis=0))
    columns, first = np.unique(columns, return_index=True)
    is_kept, sense = ~np.isin(np.arange(height), signs[first]), np.ones(len(cost))
    sense[columns] = np.sign(entries[first])
    is_free = ~np.isin(np.arange(len(cost)), columns)
    rows = Rows(scaled(matrix.T, sense, 1.0 * is_kept), -sense * cost, is_free)
    most = totals if is_network(matrix) else np.full(height, math.inf)
    dual = Program.linear(np.sign(sides[0]), rows, np.where(is_equal, -most, 0), most)
    return np.array(implied_bounds(dual, math.inf, keeps_zeros=True))

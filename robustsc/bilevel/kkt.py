"""The follower's KKT conditions, with complementarity as SOS1 constraints or by big-M.

SOS1 constraints need no bounds, since SCIP branches on them directly. The big-M form uses a binary
for each inequality, and needs a bound on each slack and multiplier. A bound that is too small gives
a wrong answer that looks right, so each is proven here unless the user supplies one.
"""

import itertools
import math

import cvxpy as cp
import numpy as np
import scipy.sparse as sp
from scipy.linalg import orth
from scipy.sparse.csgraph import connected_components

from robustsc._checks import Array
from robustsc.bilevel.follower import Follower
from robustsc.bilevel.ranges import maxima
from robustsc.bilevel.scaling import is_network
from robustsc.solvers.core.settings import Settings
from robustsc.solvers.cvxpy_bridge.leaves import Products, Sos1Pairs
from robustsc.solvers.cvxpy_bridge.parametric import varying
from robustsc.solvers.dispatch import solve_problem

# The most candidate bases that `_worst_basis` enumerates. With more, it gives no bound.
_MOST_BASES = 200_000
_ADVICE = "Bound the variables, or use the method sos1, which needs no bound"


def sos1_conditions(follower: Follower, has_products: bool = False) -> list[cp.Constraint]:
    """Stationarity, and complementarity as an SOS1 pair of multiplier and slack per inequality.

    A `far` row is one whose huge right-hand side was lowered to `HORIZON`. Its slack may then be
    negative, so its pair holds a nonnegative upper bound on the slack instead. If the leader's
    problem `has_products` of variables, a strong-duality cut is added to tighten the relaxation.
    """
    multipliers, rows = follower.stationarity()
    rows += _strong_duality_cut(follower, multipliers) if has_products else []
    if follower.inequalities:
        pairs, first = Sos1Pairs(follower.inequalities, nonneg=True), follower.equalities
        slack, far = follower.slack[first:], follower.far[first:]
        rows += [pairs[0] == multipliers[first:]]
        rows += [pairs[1][~far] == slack[~far]] if not far.all() else []
        rows += [pairs[1][far] >= slack[far]] if far.any() else []
    return rows


def _strong_duality_cut(follower: Follower, multipliers: cp.Variable) -> list[cp.Constraint]:
    """A strong-duality inequality, for a leader that affects only the follower's costs.

    Complementarity implies it, but it bounds price × quantity in the relaxation, before any
    branching.
    """
    prices = np.flatnonzero(np.diff(follower.cost.tocsc().indptr)[:-1])
    if not prices.size or varying(follower.limit).any() or not follower.matrix.shape[0]:
        return []
    amounts, paid = follower.cost.T @ follower.z, Products(prices.size)
    worth = (follower.limit.T @ multipliers)[-1]
    return [
        paid[0] == follower.given[prices],
        paid[1] == amounts[prices],
        cp.sum(paid[2]) + amounts[-1] + worth <= 0,
    ]


class NoBoundError(ValueError):
    """A slack or a multiplier has no bound that can be proven."""


def big_m_conditions(
    follower: Follower, leader: cp.Problem, bound: float | None, settings: Settings
) -> list[cp.Constraint]:
    """Stationarity, and complementarity through a binary and big-M rows for each inequality.

    `bound` is the user's big-M for the slacks and multipliers of the scaled problem. If it is None,
    valid bounds are computed. Raises `NoBoundError` if that is impossible, and TimeoutError if the
    time runs out or the solve is interrupted first.
    """
    multipliers, rows = follower.stationarity()
    if not follower.inequalities:
        return rows
    duals, slacks = multipliers[follower.equalities :], follower.slack[follower.equalities :]
    if bound is None:
        known = [*leader.constraints, *follower.feasibility(), *rows]
        known += _cost_cap(follower, known, settings)
        most_dual, most_slack = _proven_bounds(follower, known, duals, slacks, settings)
    else:
        most_slack = np.full(follower.inequalities, float(bound))
        most_dual = follower.largest_cost * most_slack
    binds = cp.Variable(follower.inequalities, boolean=True)
    return [
        *rows,
        duals <= cp.multiply(most_dual, binds),
        slacks <= cp.multiply(most_slack, 1 - binds),
    ]


def _cost_cap(
    follower: Follower, known: list[cp.Constraint], settings: Settings
) -> list[cp.Constraint]:
    """A cap on the follower's cost, as a list of one constraint, or of none if none is found.

    A reply that is feasible whatever the leader does costs at least as much as any optimal reply.
    The cap can bound slacks that the follower's rows leave unbounded.
    """
    if follower.equalities or follower.curvature.nnz or varying(follower.cost).any():
        return []
    tightest = -maxima([-follower.limit @ follower.given], known, settings)[0]
    if np.isinf(tightest).any():
        return []
    cost, safe = follower.cost[:, [-1]].toarray().ravel(), cp.Variable(follower.z.size)
    cheapest = cp.Problem(cp.Minimize(cost @ safe), [follower.matrix @ safe <= tightest])
    most = solve_problem(cheapest, None, settings).objective
    return [] if most is None else [cost @ follower.z <= most]


def _proven_bounds(
    follower: Follower,
    known: list[cp.Constraint],
    duals: cp.Expression,
    slacks: cp.Expression,
    settings: Settings,
) -> tuple[Array, Array]:
    """Valid big-M values for the inequalities: those of the multipliers, and those of the slacks.

    Each is maximised over the linear relaxation of the `known` constraints. The multipliers' bounds
    are then tightened to the largest values that they take in any basic dual solution.
    """
    gradient = follower.gradient
    most_dual, most_slack, high, low = maxima([duals, slacks, gradient, -gradient], known, settings)
    _raise_if_out_of_time(settings)
    if np.isinf(most_slack).any():
        raise NoBoundError(f"a slack of the follower has no bound. {_ADVICE}")
    most_dual = np.minimum(
        most_dual, _basic_multipliers(follower.matrix, -low, high, settings)[follower.equalities :]
    )
    if np.isinf(most_dual).any():
        raise NoBoundError(f"no bound on a multiplier of the follower can be proven. {_ADVICE}")
    # A margin keeps rounding from cutting off the point that attains a bound. It is well above the
    # feasibility tolerance, because with a margin near that tolerance HiGHS's presolve can lose the
    # optimum.
    return 1.01 * most_dual.clip(min=0) + 1e-3, 1.01 * most_slack.clip(min=0) + 1e-3


def _raise_if_out_of_time(settings: Settings) -> None:
    if not settings.seconds_left:
        raise TimeoutError


def _basic_multipliers(matrix: sp.csr_array, low: Array, high: Array, settings: Settings) -> Array:
    """Bounds that some optimal multipliers meet, wherever the gradient lies from `low` to `high`.

    The gradient is that of the follower's objective. Optimal multipliers can always be chosen to be
    nonzero only on linearly independent rows (Carathéodory's theorem). So each is bounded by its
    largest value over all bases, which is found separately for each block of rows that share
    variables.
    """
    pattern = (matrix != 0).astype(float)
    _, block = connected_components(pattern @ pattern.T, directed=False)
    most = np.zeros(matrix.shape[0])
    for rows in (np.flatnonzero(block == k) for k in np.unique(block)):
        used = np.flatnonzero(pattern[rows].sum(axis=0))
        if not used.size:
            continue
        most[rows], size = np.inf, np.maximum(-low[used], high[used])
        if np.isfinite(size).all() and is_network(matrix[rows][:, used]):
            most[rows] = size.sum()
        if np.isfinite(size).all() and len(rows) <= 200:
            most[rows] = np.minimum(
                most[rows],
                _worst_basis(matrix[rows][:, used].toarray(), low[used], high[used], settings),
            )
    return most


def _worst_basis(matrix: Array, low: Array, high: Array, settings: Settings) -> Array:
    """The largest multiplier of each row, over all bases and all gradients from `low` to `high`.

    A basis is a largest set of linearly independent rows. The bounds are infinite if there are too
    many to enumerate.
    """
    space = orth(matrix.T)
    count, rank = len(matrix), space.shape[1]
    if math.comb(count, rank) > _MOST_BASES:
        return np.full(count, np.inf)
    most, subsets = np.zeros(count), itertools.combinations(range(count), rank)
    while (bases := np.array(list(itertools.islice(subsets, 5000)))).size:
        _raise_if_out_of_time(settings)
        squares = (matrix @ space)[bases]
        regular = np.linalg.matrix_rank(squares) == rank
        # Each matrix in `maps` takes the objective's gradient to the multipliers of one basis.
        maps = -np.linalg.inv(squares[regular]).transpose(0, 2, 1) @ space.T
        np.maximum.at(most, bases[regular], np.maximum(maps * low, maps * high).sum(axis=2))
    return most

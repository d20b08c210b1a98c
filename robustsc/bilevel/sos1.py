"""Complementarity as special ordered sets, on which SCIP branches. It needs no bound."""

import cvxpy as cp
import numpy as np

from robustsc.bilevel.follower import Follower
from robustsc.solvers.cvxpy_bridge.leaves import Exclusive, Products
from robustsc.solvers.cvxpy_bridge.parametric import varying


def conditions(follower: Follower, has_products: bool = False) -> list[cp.Constraint]:
    multipliers, rows = follower.stationarity()
    rows += _payment_limit(follower, multipliers) if has_products else []
    if follower.inequalities:
        pairs, first = Exclusive(follower.inequalities, nonneg=True), follower.equalities
        slack, far = follower.slack[first:], follower.far[first:]
        rows += [pairs[0] == multipliers[first:]]
        rows += [pairs[1][~far] == slack[~far]] if not far.all() else []
        rows += [pairs[1][far] >= slack[far]] if far.any() else []
    return rows


def _payment_limit(follower: Follower, multipliers: cp.Variable) -> list[cp.Constraint]:
    """Strong duality, which the pairs imply, but which bounds price × quantity before branching."""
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

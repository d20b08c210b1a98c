"""Complementarity as special ordered sets, on which SCIP branches. It needs no bound."""

import cvxpy as cp

from robustsc.bilevel.follower import Follower
from robustsc.solvers.expressions import Exclusive


def conditions(follower: Follower) -> list[cp.Constraint]:
    multipliers, rows = follower.stationarity()
    if follower.inequalities:
        pairs, first = Exclusive(follower.inequalities, nonneg=True), follower.equalities
        slack, far = follower.slack[first:], follower.far[first:]
        rows += [pairs[0] == multipliers[first:]]
        rows += [pairs[1][~far] == slack[~far]] if not far.all() else []
        rows += [pairs[1][far] >= slack[far]] if far.any() else []
    return rows

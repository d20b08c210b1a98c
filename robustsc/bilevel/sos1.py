"""Complementarity as special ordered sets, on which SCIP branches. It needs no bound."""

import cvxpy as cp

from robustsc.bilevel.follower import Follower
from robustsc.solvers.expressions import Exclusive


def conditions(follower: Follower) -> list[cp.Constraint]:
    multipliers, rows = follower.stationarity()
    if follower.inequalities:
        pairs, first = Exclusive(follower.inequalities, nonneg=True), follower.equalities
        rows += [pairs[0] == multipliers[first:], pairs[1] == follower.slack[first:]]
    return rows

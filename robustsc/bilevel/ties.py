"""What the leader gets if the follower breaks its ties the other way."""

import math

import cvxpy as cp
import numpy as np

from robustsc.bilevel.follower import Follower
from robustsc.solvers.dispatch import solve_problem
from robustsc.solvers.program import Settings


def worst_tie(
    objective: cp.Minimize | cp.Maximize, follower: Follower, settings: Settings
) -> float | None:
    """`objective` is the leader's, with its own decisions as numbers. Values are overwritten.

    The leader's own constraints are left out, as the follower need not heed them.
    """
    optimistic, given, reply = float(objective.value), follower.given.value, follower.z.value
    if not objective.variables():
        return optimistic
    ties = follower.feasibility(follower.limit @ given - follower.matrix @ follower.z)
    # All optimal replies share the curvature term and the value of the linear one.
    linear = follower.cost @ given
    ties += [linear @ follower.z <= linear @ reply]
    ties += [follower.curvature @ (follower.z - reply) == 0] if follower.curvature.nnz else []

    payoff, minimizes = follower.in_units(objective.expr), isinstance(objective, cp.Minimize)
    worst = cp.Maximize(payoff) if minimizes else cp.Minimize(payoff)
    if worst.is_dcp():
        found = solve_problem(cp.Problem(worst, ties), None, settings)
        if found.status == "unbounded":
            return math.inf if minimizes else -math.inf
        return found.objective if found.status == "optimal" else None
    # The worst tie is then a problem that is not convex, unless there is only one reply.
    direction = np.random.default_rng(0).normal(size=len(follower.columns))
    along, middle = direction @ follower.z[follower.columns], direction @ reply[follower.columns]
    ends = [
        solve_problem(cp.Problem(sense(along), ties), None, settings).bound
        for sense in (cp.Minimize, cp.Maximize)
    ]
    is_unique = all(
        end is not None and abs(end - middle) <= 1e-6 * (1 + abs(middle)) for end in ends
    )
    return optimistic if is_unique else None

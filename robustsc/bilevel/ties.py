"""What the leader gets if the follower breaks its ties the other way."""

import math

import cvxpy as cp
import numpy as np

from robustsc.bilevel.follower import Follower
from robustsc.solvers.cvxpy_bridge.evaluation import value_of
from robustsc.solvers.program import Settings


def worst_tie(
    objective: cp.Minimize | cp.Maximize, follower: Follower, settings: Settings
) -> float | None:
    """`objective` is the leader's, with its own decisions as numbers.

    The leader's own constraints are left out, as the follower need not heed them.
    """
    optimistic, given, reply = (
        float(value_of(objective.expr).item()),
        follower.given.value,
        follower.z.value,
    )
    if not objective.variables():
        return optimistic
    # All optimal replies share the curvature term and the value of the linear one.
    linear = follower.cost @ given
    ties = [linear @ follower.z <= linear @ reply]
    ties += [follower.curvature @ (follower.z - reply) == 0] if follower.curvature.nnz else []

    payoff, minimizes = follower.units.applied(objective.expr), isinstance(objective, cp.Minimize)
    worst = cp.Maximize(payoff) if minimizes else cp.Minimize(payoff)
    if worst.is_dcp():
        found = follower.solve_at(given, worst, ties, settings)
        if found.status == "unbounded":
            return math.inf if minimizes else -math.inf
        return found.objective if found.status == "optimal" else None
    # The worst tie is then a problem that is not convex, unless there is only one reply.
    direction = np.random.default_rng(0).normal(size=len(follower.columns))
    along, middle = direction @ follower.z[follower.columns], direction @ reply[follower.columns]
    ends = [
        follower.solve_at(given, sense(along), ties, settings).bound
        for sense in (cp.Minimize, cp.Maximize)
    ]
    is_unique = all(
        end is not None and abs(end - middle) <= 1e-6 * (1 + abs(middle)) for end in ends
    )
    return optimistic if is_unique else None

"""The follower re-solved on its own, at the leader's decision."""

import math
from typing import Any

import cvxpy as cp
import numpy as np

from robustsc._checks import Array
from robustsc.bilevel.follower import Follower
from robustsc.solvers import solve
from robustsc.solvers.certificate import relative_gap
from robustsc.solvers.expressions import rewritten


def check_reply(leader: cp.Problem, follower: Follower) -> dict[str, float | None]:
    """The fields of a `BilevelCertificate`. Every variable keeps its value."""
    found = {variable: variable.value for variable in (follower.z, *follower.own)}
    given, reply = follower.given.value, found[follower.z]
    feasible = follower.feasibility(follower.limit @ given - follower.matrix @ follower.z)
    value = follower.value(follower.z, given)
    claimed = float(value.value)
    facts: dict[str, float | None] = {}
    best = solve(cp.Problem(cp.Minimize(value), feasible), gap=0)
    if best.objective is not None:
        facts["follower_gap"] = relative_gap(min(best.objective, claimed), claimed, unit=1e3)
        # All optimal replies share the curvature term and the value of the linear one.
        linear = follower.cost @ given
        ties = [*feasible, linear @ follower.z <= linear @ reply]
        ties += [follower.curvature @ (follower.z - reply) == 0] if follower.curvature.nnz else []
        _restore(found)
        facts["follower_objective"] = float(follower.problem.objective.value)
        facts["pessimistic_objective"] = _worst_tie(leader, follower, ties, found)
    _restore(found)
    return facts


def _worst_tie(
    leader: cp.Problem, follower: Follower, ties: list[cp.Constraint], found: dict[Any, Array]
) -> float | None:
    """The leader's own constraints are left out, as the follower need not heed them."""
    own, optimistic = {variable.id for variable in follower.own}, float(leader.objective.value)

    def decided(node: Any) -> Any:
        return (
            cp.Constant(node.value)
            if isinstance(node, cp.Variable) and node.id not in own
            else node
        )

    payoff = follower.in_units(rewritten(leader.objective.expr, decided))
    minimizes = isinstance(leader.objective, cp.Minimize)
    worst = cp.Maximize(payoff) if minimizes else cp.Minimize(payoff)
    if worst.is_dcp():
        certificate = solve(cp.Problem(worst, ties))
        if certificate.status == "unbounded":
            return math.inf if minimizes else -math.inf
        return certificate.objective
    # The worst tie is then a problem that is not convex, unless there is only one reply.
    direction = np.random.default_rng(0).normal(size=len(follower.columns))
    along, middle = (
        direction @ follower.z[follower.columns],
        direction @ found[follower.z][follower.columns],
    )
    ends = [solve(cp.Problem(sense(along), ties)).objective for sense in (cp.Minimize, cp.Maximize)]
    is_unique = all(
        end is not None and abs(end - middle) <= 1e-6 * (1 + abs(middle)) for end in ends
    )
    return optimistic if is_unique else None


def _restore(values: dict[Any, Array]) -> None:
    for variable, value in values.items():
        variable.save_value(value)

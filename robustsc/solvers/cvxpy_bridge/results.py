"""What a solve leaves on the user's problem: its status, its value and its constraints' duals."""

import math
from collections.abc import Iterable

import cvxpy as cp

from robustsc.solvers.core.certificate import Certificate
from robustsc.solvers.cvxpy_bridge.leaves import assign, values_of


def publish(problem: cp.Problem, certificate: Certificate | None) -> None:
    """Set its status and value. Without a proof, the status is cvxpy's `user_limit`."""
    status = value = None
    if certificate is not None:
        worst = -math.inf if isinstance(problem.objective, cp.Maximize) else math.inf
        status, value = {
            "optimal": (cp.OPTIMAL, certificate.objective),
            "infeasible": (cp.INFEASIBLE, worst),
            "unbounded": (cp.UNBOUNDED, -worst),
        }.get(certificate.status, (cp.USER_LIMIT, certificate.objective))
    # The public `unpack` values the objective at the parameters' own values, which is not its
    # worst case or its mean, and it cannot say that a search stopped without a plan.
    problem._status, problem._value, problem._solution = status, value, None


def clear_duals(constraints: Iterable[cp.Constraint]) -> None:
    assign({dual: None for each in constraints for dual in each.dual_variables})


def copy_duals(source: cp.Constraint, target: cp.Constraint) -> None:
    values = values_of(source.dual_variables).values()
    assign(dict(zip(target.dual_variables, values, strict=True)))


def clear(*problems: cp.Problem) -> None:
    """Take away all that an earlier solve left on them."""
    for problem in problems:
        publish(problem, None)
        clear_duals(problem.constraints)
        assign(dict.fromkeys(problem.variables()))

"""A search that ends early without a bound: prove the leader unbounded, or say what to bound."""

import math
import warnings
from dataclasses import replace

import cvxpy as cp
import numpy as np

from robustsc.bilevel.follower import Follower
from robustsc.solvers.certificate import Certificate
from robustsc.solvers.dispatch import solve_problem
from robustsc.solvers.expressions import Products, rewritten
from robustsc.solvers.parametric import bounds_of
from robustsc.solvers.program import FEASIBILITY_TOLERANCE, Settings


def explained(
    found: Certificate,
    problem: cp.Problem,
    decisions: list[cp.Variable],
    follower: Follower,
    settings: Settings,
) -> Certificate:
    """`found` is what came of the single-level `problem`, and `decisions` are the leader's."""
    if found.status not in ("no_solution", "feasible") or found.bound is not None:
        return found
    loose = [variable for variable in decisions if not np.isfinite(bounds_of(variable)).all()]
    if not settings.seconds_left or (found.has_plan and not loose):
        return found
    values = {variable: variable._value for variable in problem.variables()}
    if _has_ray(problem, loose, settings.scaled(math.nan)):
        return replace(found, status="unbounded", objective=None)
    for variable, value in values.items():
        variable.save_value(value)
    suspects = loose or [v for v in follower.own if not np.isfinite(bounds_of(v)).all()]
    names = ", ".join(variable.name() for variable in suspects)
    warnings.warn(
        f"the leader's problem may be unbounded. Give bounds to {names}"
        if suspects
        else "the solver could not settle the leader's problem. Try another method",
        stacklevel=4,
    )
    return found


def _has_ray(problem: cp.Problem, loose: list[cp.Variable], settings: Settings) -> bool:
    """With one factor of each product held, the problem is linear, and a ray can be trusted.

    The factors are held where a good plan far from the origin has them.
    """
    products = [variable for variable in problem.variables() if isinstance(variable, Products)]
    if not products:
        return False
    if not solve_problem(cp.Problem(cp.Minimize(0), problem.constraints), None, settings).has_plan:
        return False
    far = 1e3 * (1 + max(np.abs(named.value[:2]).max() for named in products))
    box = [cp.abs(part) <= far for part in (*loose, *(named[:2] for named in products))]
    boxed = cp.Problem(problem.objective, problem.constraints + box)
    if not solve_problem(boxed, None, replace(settings, gap=0.1)).has_plan:
        return False
    noise = 10 * FEASIBILITY_TOLERANCE
    factors = {named: named.value * (np.abs(named.value) > noise) for named in products}
    return any(
        solve_problem(_held(problem, factors, side), None, settings).status == "unbounded"
        for side in (1, 0)
    )


def _held(problem: cp.Problem, factors: dict[Products, np.ndarray], side: int) -> cp.Problem:
    plain, rows = {}, []
    for named, values in factors.items():
        plain[id(named)] = free = cp.Variable(named.shape)
        rows += [free[side] == values[side], free[2] == cp.multiply(values[side], free[1 - side])]
    objective, *constraints = (
        rewritten(part, lambda node: plain.get(id(node), node))
        for part in (problem.objective, *problem.constraints)
    )
    return cp.Problem(objective, constraints + rows)

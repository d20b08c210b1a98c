"""A leader whose products have factors without bounds, where SCIP's word cannot be taken.

On an unbounded price × quantity it may search for ever, give up, or call a large value optimal.
"""

import math
import time
import warnings
from collections.abc import Callable
from dataclasses import replace

import cvxpy as cp
import numpy as np

from robustsc._checks import Array
from robustsc.bilevel.follower import Follower
from robustsc.bilevel.ranges import maxima
from robustsc.solvers.certificate import PRECISION, Certificate
from robustsc.solvers.cvxpy_bridge.expressions import flat, rewritten
from robustsc.solvers.cvxpy_bridge.leaves import Products, bounds_of
from robustsc.solvers.dispatch import solve_problem
from robustsc.solvers.program import FEASIBILITY_TOLERANCE, Settings


def guarded(
    search: Callable[[], Certificate], problem: cp.Problem, follower: Follower, settings: Settings
) -> Certificate:
    """Look for a ray of the single-level `problem` first, and `search` only if there is none."""

    def searched() -> Certificate:
        found = search()
        # A ray of the relaxation may run into a far limit.
        is_doubtful = found.status == "unbounded" and follower.far.any()
        return replace(found, status="no_solution") if is_doubtful else found

    products = [variable for variable in problem.variables() if isinstance(variable, Products)]
    if not products:
        return searched()
    factors = flat([named[:2] for named in products])
    brief = replace(settings.scaled(math.nan), deadline=time.time() + settings.seconds_left / 3)
    if np.isfinite(maxima([factors, -factors], problem.constraints, brief)).all():
        return searched()

    # What is found must be a true plan, so far rows are kept slack.
    rows = problem.constraints + ([follower.slack[follower.far] >= 1] if follower.far.any() else [])
    inner = cp.Problem(problem.objective, rows)
    reached = _best_in_a_box(inner, products, brief)
    if reached is not None and (ray := _ray(inner, products, brief)):
        return ray
    found = searched()
    if reached is None or not _is_beaten(found, reached, problem):
        return found
    return replace(
        found, status="feasible" if found.has_plan else "no_solution", bound=None, gap=None
    )


def warn_of_missing_bounds(variables: list[cp.Variable], own: list[cp.Variable]) -> None:
    """For a search that ended early without a bound."""
    loose = [variable for variable in variables if not np.isfinite(bounds_of(variable)).all()]
    ids = {variable.id for variable in own}
    suspects = [variable for variable in loose if variable.id not in ids] or loose
    warnings.warn(
        f"the leader's problem may be unbounded. Give bounds to {', '.join(map(str, suspects))}"
        if suspects
        else "the solver could not settle the leader's problem. Try another method",
        stacklevel=4,
    )


def _is_beaten(found: Certificate, reached: float, problem: cp.Problem) -> bool:
    """Whether a plan of the value `reached` disproves what was `found`."""
    if found.bound is None:
        return found.status == "infeasible"
    excess = (
        reached - found.bound
        if isinstance(problem.objective, cp.Maximize)
        else found.bound - reached
    )
    return excess > 10 * PRECISION * max(abs(reached), abs(found.bound))


def _best_in_a_box(
    problem: cp.Problem, products: list[Products], settings: Settings
) -> float | None:
    """The value of a good plan whose factors may be far from the origin. `products` hold it."""
    plain, linear = _with_plain_products(cp.Problem(cp.Minimize(0), problem.constraints), products)
    if not solve_problem(linear, None, settings).has_plan:
        return None
    far = 1e3 * (1 + max(np.abs(free.value[:2]).max() for free in plain))
    box = [cp.abs(named[:2]) <= far for named in products]
    boxed = cp.Problem(problem.objective, problem.constraints + box)
    return solve_problem(boxed, None, replace(settings, gap=0.1)).objective


def _ray(problem: cp.Problem, products: list[Products], settings: Settings) -> Certificate | None:
    """With one factor of each product held at its value, a ray is linear and can be trusted."""
    noise = 10 * FEASIBILITY_TOLERANCE
    held: list[Array] = [named.value * (np.abs(named.value) > noise) for named in products]
    plain, linear = _with_plain_products(problem, products)
    for side in (1, 0):
        rows = list(linear.constraints)
        for free, values in zip(plain, held, strict=True):
            rows += [
                free[side] == values[side],
                free[2] == cp.multiply(values[side], free[1 - side]),
            ]
        found = solve_problem(cp.Problem(linear.objective, rows), None, settings)
        if found.status == "unbounded":
            return found
    return None


def _with_plain_products(
    problem: cp.Problem, products: list[Products]
) -> tuple[list[cp.Variable], cp.Problem]:
    plain = {id(named): cp.Variable(named.shape) for named in products}
    objective, *constraints = (
        rewritten(part, lambda node: plain.get(id(node), node))
        for part in (problem.objective, *problem.constraints)
    )
    return list(plain.values()), cp.Problem(objective, constraints)

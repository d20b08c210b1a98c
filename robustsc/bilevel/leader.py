"""The leader's problem, with products of variables such as price × quantity given to SCIP.

A leader whose products have factors without bounds, where SCIP's word cannot be taken.

On an unbounded price × quantity it may search for ever, give up, or call a large value optimal.
"""

import time
import warnings
from collections.abc import Callable
from dataclasses import replace
from typing import Any

import cvxpy as cp
import numpy as np

from robustsc._checks import Array
from robustsc.bilevel.follower import Follower
from robustsc.bilevel.ranges import maxima
from robustsc.bilevel.scaling import BilevelScaling, rounded
from robustsc.solvers.core.certificate import Certificate
from robustsc.solvers.core.settings import Settings
from robustsc.solvers.core.thresholds import FEASIBILITY_TOLERANCE, PRECISION
from robustsc.solvers.cvxpy_bridge.atoms import Role, role_of
from robustsc.solvers.cvxpy_bridge.expressions import flat, rewritten
from robustsc.solvers.cvxpy_bridge.leaves import Products, bounds_of
from robustsc.solvers.cvxpy_bridge.terms import size
from robustsc.solvers.dispatch import solve_problem


def without_products(
    leader: cp.Problem, replies: list[cp.Variable], units: BilevelScaling
) -> cp.Problem:
    """Name each product of two affine expressions, and put all in `units`."""
    own = {variable.id for variable in replies}
    definitions: list[cp.Constraint] = []

    def unit_of(factor: cp.Expression) -> Array:
        def of_other(node: Any) -> Array:
            return np.full(node.shape, units.of(node) if isinstance(node, cp.Variable) else 1.0)

        return rounded(size(factor, of_other))

    def replace(node: Any) -> Any:
        is_product = role_of(node) in (Role.ENTRYWISE_PRODUCT, Role.MATRIX_PRODUCT)
        if not is_product or not all(a.is_affine() and not a.is_constant() for a in node.args):
            return node
        if (places := _pairs_of_entries(node)) is None:
            return node
        factors = [
            cp.vec(a, order="C")[at.ravel()] for a, at in zip(node.args, places, strict=True)
        ]
        # The first factor is the one that is held when a plan is polished, so it is the leader's.
        factors.sort(key=lambda a: bool(own & {v.id for v in a.variables()}))
        named = Products(places[0].size)
        first, second = sizes = list(map(unit_of, factors))
        definitions.extend(named[k] == factors[k] / sizes[k] for k in (0, 1))
        products = cp.reshape(cp.multiply(first * second, named[2]), (node.size, -1), order="C")
        return cp.reshape(cp.sum(products, axis=1), node.shape, order="C")

    objective, *constraints = (
        rewritten(part, replace) for part in (leader.objective, *leader.constraints)
    )
    for written, part in zip(
        (leader.objective, *leader.constraints), (objective, *constraints), strict=True
    ):
        if not part.is_dcp():
            raise ValueError(
                "the leader's problem must follow cvxpy's rules, apart from products of two affine "
                f"expressions, and {written} does not"
            )
    return cp.Problem(units.applied(objective), list(map(units.applied, constraints + definitions)))


def _pairs_of_entries(node: Any) -> tuple[Array, ...] | None:
    """The positions in each factor, whose products along the last axis add up to an entry."""
    left, right = (np.arange(each.size).reshape(each.shape) for each in node.args)
    if role_of(node) is Role.ENTRYWISE_PRODUCT:
        return tuple(np.broadcast_arrays(left[..., None], right[..., None]))
    if max(left.ndim, right.ndim) > 2:
        return None
    left = np.atleast_2d(left)
    return tuple(np.broadcast_arrays(left[:, None], right.reshape(left.shape[1], -1).T[None]))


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
    brief = replace(settings.quiet(), deadline=time.time() + settings.seconds_left / 3)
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

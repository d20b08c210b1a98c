"""The leader's problem, with products of variables such as price × quantity given to SCIP.

If a factor has no bound, SCIP's answer cannot be trusted: it may search for ever, give up, or call
a large value optimal. `guarded` therefore tests such a problem for unboundedness first.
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
    """The leader's problem, scaled by `units`, with `Products` variables for its bilinear terms.

    Each product of two affine expressions is replaced. `replies` are the follower's variables.
    """
    follower_ids = {variable.id for variable in replies}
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
        # A solution is polished by solving again with the first factor of each product fixed
        # (`Program.fixed_at`). A factor without the follower's variables goes first, so that the
        # reply stays free to adjust.
        factors.sort(key=lambda a: bool(follower_ids & {v.id for v in a.variables()}))
        triples = Products(places[0].size)
        first, second = sizes = list(map(unit_of, factors))
        definitions.extend(triples[k] == factors[k] / sizes[k] for k in (0, 1))
        products = cp.reshape(cp.multiply(first * second, triples[2]), (node.size, -1), order="C")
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
    """For a product atom, two arrays of row-major positions, one into each factor.

    Multiplying the entries at these positions and summing over the last axis gives the atom's
    value. Returns None for a matrix product in more than two dimensions.
    """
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
    """Run `search` on the single-level `problem`, with safeguards for unbounded products.

    If a factor has no bound, a good solution within a large box is found first, and an improving
    ray is sought from it. A ray proves the problem unbounded. Otherwise `search` runs, and its dual
    bound or claim of infeasibility is dropped if that solution contradicts it.
    """

    def searched() -> Certificate:
        result = search()
        # The `far` rows, those with huge right-hand sides, are relaxed in this model. They may
        # block the improving ray, so unboundedness is not proven.
        is_doubtful = result.status == "unbounded" and follower.far.any()
        return replace(result, status="no_solution") if is_doubtful else result

    products = [variable for variable in problem.variables() if isinstance(variable, Products)]
    if not products:
        return searched()
    factors = flat([triples[:2] for triples in products])
    brief = replace(settings.quiet(), deadline=time.time() + settings.seconds_left / 3)
    if np.isfinite(maxima([factors, -factors], problem.constraints, brief)).all():
        return searched()

    # The solution and the ray must be feasible for the true bilevel problem. The `far` rows, whose
    # huge right-hand sides were lowered to `HORIZON`, are therefore kept slack, since the lowering
    # then has no effect.
    rows = problem.constraints + ([follower.slack[follower.far] >= 1] if follower.far.any() else [])
    inner = cp.Problem(problem.objective, rows)
    boxed_value = _best_in_a_box(inner, products, brief)
    if boxed_value is not None and (ray := _ray(inner, products, brief)):
        return ray
    result = searched()
    if boxed_value is None or not _is_beaten(result, boxed_value, problem):
        return result
    return replace(
        result, status="feasible" if result.has_plan else "no_solution", bound=None, gap=None
    )


def warn_of_missing_bounds(variables: list[cp.Variable], own: list[cp.Variable]) -> None:
    """Warn that a search gave up without a dual bound, and name the variables to bound.

    The leader's unbounded variables are named if it has any, and otherwise the follower's `own`.
    """
    loose = [variable for variable in variables if not np.isfinite(bounds_of(variable)).all()]
    ids = {variable.id for variable in own}
    suspects = [variable for variable in loose if variable.id not in ids] or loose
    warnings.warn(
        f"the leader's problem may be unbounded. Give bounds to {', '.join(map(str, suspects))}"
        if suspects
        else "the solver could not settle the leader's problem. Try another method",
        stacklevel=4,
    )


def _is_beaten(result: Certificate, reached: float, problem: cp.Problem) -> bool:
    """Whether a feasible point of value `reached` refutes the bound or status in `result`."""
    if result.bound is None:
        return result.status == "infeasible"
    excess = (
        reached - result.bound
        if isinstance(problem.objective, cp.Maximize)
        else result.bound - reached
    )
    return excess > 10 * PRECISION * max(abs(reached), abs(result.bound))


def _best_in_a_box(
    problem: cp.Problem, products: list[Products], settings: Settings
) -> float | None:
    """The objective of a good solution whose factors lie in a large box, or None if none is found.

    The box is a thousand times the size of the factors at a point that is feasible with the
    products relaxed. The solution is left in the variables, for `_ray` to start from.
    """
    plain, linear = _with_plain_products(cp.Problem(cp.Minimize(0), problem.constraints), products)
    if not solve_problem(linear, None, settings).has_plan:
        return None
    half_width = 1e3 * (1 + max(np.abs(free.value[:2]).max() for free in plain))
    box = [cp.abs(triples[:2]) <= half_width for triples in products]
    boxed = cp.Problem(problem.objective, problem.constraints + box)
    return solve_problem(boxed, None, replace(settings, gap=0.1)).objective


def _ray(problem: cp.Problem, products: list[Products], settings: Settings) -> Certificate | None:
    """A certificate that `problem` is unbounded, or None if no ray is found.

    One factor of each product is fixed at its current value: first all second factors, then all
    first ones. The products are then linear, so the solver's verdict can be trusted.
    """
    noise = 10 * FEASIBILITY_TOLERANCE
    held: list[Array] = [triples.value * (np.abs(triples.value) > noise) for triples in products]
    plain, linear = _with_plain_products(problem, products)
    for side in (1, 0):
        rows = list(linear.constraints)
        for free, values in zip(plain, held, strict=True):
            rows += [
                free[side] == values[side],
                free[2] == cp.multiply(values[side], free[1 - side]),
            ]
        result = solve_problem(cp.Problem(linear.objective, rows), None, settings)
        if result.status == "unbounded":
            return result
    return None


def _with_plain_products(
    problem: cp.Problem, products: list[Products]
) -> tuple[list[cp.Variable], cp.Problem]:
    """An ordinary variable for each of `products`, and `problem` relaxed by using those instead."""
    plain = {id(triples): cp.Variable(triples.shape) for triples in products}
    objective, *constraints = (
        rewritten(part, lambda node: plain.get(id(node), node))
        for part in (problem.objective, *problem.constraints)
    )
    return list(plain.values()), cp.Problem(objective, constraints)

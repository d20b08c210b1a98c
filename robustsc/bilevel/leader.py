"""The leader's problem, with products of variables such as price × quantity given to SCIP."""

from typing import Any

import cvxpy as cp
import numpy as np

from robustsc._checks import Array
from robustsc.bilevel.units import Units, rounded
from robustsc.solvers.cvxpy_bridge.atoms import Role, role_of
from robustsc.solvers.cvxpy_bridge.expressions import rewritten
from robustsc.solvers.cvxpy_bridge.leaves import Products
from robustsc.solvers.cvxpy_bridge.terms import size


def without_products(leader: cp.Problem, replies: list[cp.Variable], units: Units) -> cp.Problem:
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

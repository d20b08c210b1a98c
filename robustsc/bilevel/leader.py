"""The leader's problem, with products of variables such as price × quantity given to SCIP."""

from typing import Any

import cvxpy as cp
import numpy as np
from cvxpy.atoms.affine.binary_operators import MulExpression, multiply

from robustsc._checks import Array
from robustsc.bilevel.terms import size
from robustsc.bilevel.units import Units, rounded
from robustsc.solvers.expressions import Products, rewritten


def without_products(leader: cp.Problem, replies: list[cp.Variable], units: Units) -> cp.Problem:
    """Name each product of two affine expressions, and put all in `units`."""
    own = {variable.id for variable in replies}
    definitions: list[cp.Constraint] = []

    def unit_of(factor: cp.Expression) -> Array:
        def of_other(node: Any) -> Array:
            return np.full(node.shape, units.of(node) if isinstance(node, cp.Variable) else 1.0)

        return rounded(size(factor, of_other))

    def replace(node: Any) -> Any:
        if not isinstance(node, MulExpression) or any(a.is_constant() for a in node.args):
            return node
        inner = not isinstance(node, multiply)
        if not all(a.is_affine() for a in node.args) or (
            inner and node.args[0].ndim + node.args[1].ndim > 2
        ):
            return node
        # The first factor is the one that is held when a plan is polished, so it is the leader's.
        factors = sorted(node.args, key=lambda a: bool(own & {v.id for v in a.variables()}))
        shape = np.broadcast_shapes(*(factor.shape for factor in factors))
        named = Products(int(np.prod(shape)))
        factors = [cp.vec(factor + np.zeros(shape), order="F") for factor in factors]
        first, second = sizes = list(map(unit_of, factors))
        definitions.extend(named[k] == factors[k] / sizes[k] for k in (0, 1))
        product = cp.multiply(first * second, named[2])
        return cp.sum(product) if inner else cp.reshape(product, shape, order="F")

    objective, *constraints = (
        rewritten(part, replace) for part in (leader.objective, *leader.constraints)
    )
    for written, part in zip(
        (leader.objective, *leader.constraints), (objective, *constraints), strict=True
    ):
        if not part.is_dcp():
            raise ValueError(
                "the leader's problem must follow cvxpy's rules, apart from products of two affine "
                f"vectors, and {written} does not"
            )
    return cp.Problem(units.applied(objective), list(map(units.applied, constraints + definitions)))

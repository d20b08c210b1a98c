"""The leader's problem, with products of variables such as price × quantity given to SCIP."""

from typing import Any

import cvxpy as cp
import numpy as np
from cvxpy.atoms.affine.binary_operators import MulExpression, multiply

from robustsc.solvers.expressions import Products, rewritten


def without_products(leader: cp.Problem, own: set[int]) -> cp.Problem:
    """Name each product of two affine expressions. `own` has the follower's variables' ids."""
    definitions: list[cp.Constraint] = []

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
        definitions.extend(
            named[k] == cp.vec(f + np.zeros(shape), order="F") for k, f in enumerate(factors)
        )
        return cp.sum(named[2]) if inner else cp.reshape(named[2], shape, order="F")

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
    return cp.Problem(objective, constraints + definitions)

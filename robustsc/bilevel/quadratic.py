"""A follower's objective as textbooks write it, such as y × (10 − x − y), in cvxpy's terms."""

from collections.abc import Sequence
from typing import Any

import cvxpy as cp
import numpy as np
import scipy.sparse as sp
from cvxpy.atoms.affine.binary_operators import MulExpression

from robustsc._checks import Array
from robustsc.solvers.expressions import flat, rewritten


def expanded(objective: cp.Expression, own: Sequence[cp.Variable]) -> cp.Expression:
    """An objective that multiplies the follower's variables by each other, as ½ y'Hy + g(x)·y.

    Its gradient is affine, so it is read off at the origin and at each unit vector. Any other
    objective is returned as it is.
    """
    ids = {variable.id for variable in own}
    if (
        not _has_product(objective, ids)
        or not objective.is_quadratic()
        or cp.huber in objective.atoms()
    ):
        return objective
    others = [variable for variable in objective.variables() if variable.id not in ids]
    sizes, count = [variable.size for variable in (*own, *others)], sum(v.size for v in own)
    point, ends = cp.Variable(sum(sizes)), np.cumsum(sizes)
    parts = {
        variable.id: cp.reshape(point[end - variable.size : end], variable.shape, order="F")
        for variable, end in zip((*own, *others), ends, strict=True)
    }
    whole = rewritten(
        objective, lambda node: parts[node.id] if isinstance(node, cp.Variable) else node
    )

    def gradient(at: Array) -> Array:
        point.value = at
        found = whole.grad[point]
        return np.ravel(found.toarray() if sp.issparse(found) else found)[:count]

    linear = gradient(np.zeros(point.size))
    hessian = np.array([gradient(unit) - linear for unit in np.eye(point.size)]).T
    slope = linear + (hessian[:, count:] @ flat(others) if others else 0)
    curvature = (hessian[:, :count] + hessian[:, :count].T) / 4
    return cp.quad_form(flat(own), curvature) + slope @ flat(own)


def _has_product(node: Any, ids: set[int]) -> bool:
    is_product = isinstance(node, MulExpression) and all(
        ids & {v.id for v in a.variables()} for a in node.args
    )
    return is_product or any(_has_product(argument, ids) for argument in node.args)

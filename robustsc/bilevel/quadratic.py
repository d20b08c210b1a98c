"""A follower's objective as textbooks write it, such as y × (10 − x − y), in cvxpy's terms."""

from collections.abc import Sequence

import cvxpy as cp
import numpy as np
import scipy.sparse as sp

from robustsc.solvers.cvxpy_bridge.expressions import flat, rewritten
from robustsc.solvers.cvxpy_bridge.parametric import stand_in
from robustsc.solvers.cvxpy_bridge.terms import degree, expansion, only


def regular(cost: cp.Expression, own: Sequence[cp.Variable]) -> cp.Expression:
    """`cost`, with its terms of degree up to two gathered where cvxpy's rules fail on them.

    Whether they are convex together is left to `is_semidefinite`.
    """
    polynomial = only(cost, lambda term: degree(term) <= 2)
    ids = {variable.id for variable in own}
    others = [variable for variable in polynomial.variables() if variable.id not in ids]
    given = {id(variable): stand_in(variable) for variable in others}
    if rewritten(polynomial, lambda node: given.get(id(node), node)).is_convex():
        return cost
    return _expanded(polynomial, own, others) + only(cost, lambda term: degree(term) > 2)


def is_semidefinite(matrix: sp.csr_array) -> bool:
    """Judged with a diagonal of ones, as cvxpy's test passes any matrix that is small enough."""
    diagonal, entries = matrix.diagonal(), np.asarray((matrix != 0).sum(axis=1)).ravel()
    if (diagonal[entries > 0] <= 0).any():
        return False
    coupled = np.flatnonzero(entries > 1)
    root = np.sqrt(diagonal[coupled])
    block = matrix[coupled][:, coupled].toarray() / np.outer(root, root)
    return bool(np.linalg.eigvalsh(block).min(initial=0) > -1e-9)


def _expanded(
    polynomial: cp.Expression, own: Sequence[cp.Variable], others: Sequence[cp.Variable]
) -> cp.Expression:
    """½ y'Hy + g(x)·y + c."""
    constant, linear, hessian = expansion(polynomial, [*own, *others])
    count = sum(variable.size for variable in own)
    slope = linear[:count] + (hessian[:count, count:] @ flat(others) if others else 0)
    curvature = cp.psd_wrap(cp.Constant(hessian[:count, :count] / 2))
    return cp.quad_form(flat(own), curvature) + slope @ flat(own) + constant

"""A follower's objective as textbooks write it, such as y × (10 − x − y), in cvxpy's terms."""

from collections.abc import Sequence

import cvxpy as cp
import numpy as np
import scipy.sparse as sp

from robustsc._checks import Array
from robustsc.bilevel.terms import degree, only
from robustsc.solvers.expressions import flat, rewritten
from robustsc.solvers.parametric import stand_in

# So far out, the gradient's constant part is lost to rounding, and not its slope.
_STEP = 2.0**200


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


def expansion(
    polynomial: cp.Expression, variables: Sequence[cp.Variable]
) -> tuple[float, Array, Array]:
    """c, g and H of c + g·v + ½ v'Hv. The gradient is read at the origin and along each axis."""
    sizes = [variable.size for variable in variables]
    point, ends = cp.Variable(sum(sizes)), np.cumsum(sizes)
    parts = {
        id(variable): cp.reshape(point[end - variable.size : end], variable.shape, order="F")
        for variable, end in zip(variables, ends, strict=True)
    }
    whole = rewritten(polynomial, lambda node: parts.get(id(node), node))

    def gradient(at: Array) -> Array:
        point.value = at
        found = whole.grad[point]
        return np.ravel(found.toarray() if sp.issparse(found) else found)

    def value(at: Array) -> float:
        point.value = at
        return float(np.sum(whole.value))

    linear = gradient(np.zeros(point.size))
    hessian = np.array([gradient(_STEP * axis) - linear for axis in np.eye(point.size)]) / _STEP
    hessian[np.abs(hessian) < _STEP**-0.5] = 0
    hessian = (hessian + hessian.T) / 2

    # The expansion rests on cvxpy's gradients, so it is held against the expression's own values.
    probe = np.random.default_rng(0).uniform(1, 2, point.size)
    origin = value(0 * probe)
    for at in (probe, _STEP * probe):
        miss = origin + linear @ at + at @ hessian @ at / 2 - value(at)
        if abs(miss) > 1e-9 * (abs(origin) + abs(linear) @ at + at @ abs(hessian) @ at):
            raise ValueError(f"{polynomial} could not be expanded; write it with cp.quad_form")
    return origin, linear, hessian


def _expanded(
    polynomial: cp.Expression, own: Sequence[cp.Variable], others: Sequence[cp.Variable]
) -> cp.Expression:
    """½ y'Hy + g(x)·y."""
    _, linear, hessian = expansion(polynomial, [*own, *others])
    count = sum(variable.size for variable in own)
    slope = linear[:count] + (hessian[:count, count:] @ flat(others) if others else 0)
    curvature = cp.psd_wrap(cp.Constant(hessian[:count, :count] / 2))
    return cp.quad_form(flat(own), curvature) + slope @ flat(own)

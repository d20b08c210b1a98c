"""The value of an expression as the user wrote it, from each atom's own `numeric`.

cvxpy's `.value` is not reliable enough. It leaves `upper_tri` flat, keeps a product with a sparse
mask sparse, which makes most atoms fail, and rounds the exponents of norms and geometric means.
"""

from typing import Any

import cvxpy as cp
import numpy as np
from cvxpy.atoms.perspective import PerspectiveAtom
from cvxpy.atoms.suppfunc import SuppFuncAtom
from cvxpy.transforms.indicator import indicator
from cvxpy.transforms.partial_optimize import PartialProblem

from robustsc._checks import Array
from robustsc.solvers.cvxpy_bridge.expressions import CounterpartAtom, NotUnderstoodError
from robustsc.solvers.cvxpy_bridge.leaves import assigned, dense, held_by

# A perspective s·f(x/s) divides by its scale s. Below this value its recession function is used
# instead, or, if it has none, s is raised to this value.
_LEAST_SCALE = 1e-9


class Evaluator:
    """A callable that evaluates expressions at the values of their variables and parameters.

    Each node's value is cached, so a new evaluator is needed once any of those values changes.
    """

    def __init__(self) -> None:
        self._cache: dict[int, tuple[Any, Array]] = {}

    def __call__(self, node: Any) -> Array:
        if id(node) not in self._cache:
            with np.errstate(all="ignore"):
                value = dense(self._value(node))
            if value.size == node.size:
                self._cache[id(node)] = node, value.reshape(node.shape, order="F")
            else:
                self._cache[id(node)] = node, np.broadcast_to(value, node.shape)
        return self._cache[id(node)][1]

    def _value(self, node: Any) -> Any:
        if isinstance(node, cp.Variable | cp.Parameter):
            return np.nan if (value := held_by(node)) is None else value
        if isinstance(node, cp.Constant | PartialProblem | SuppFuncAtom):
            return node.value
        if isinstance(node, indicator) or not node.size:
            # An indicator counts as zero, since `last_check.conditions_of` lists its constraints
            # for checking along with the problem's.
            return 0.0
        if type(node) is cp.MulExpression and max(each.ndim for each in node.args) <= 2:
            # A constant factor stays sparse, because a dense copy may be far too large.
            return node.numeric([a.value if type(a) is cp.Constant else self(a) for a in node.args])
        if isinstance(node, CounterpartAtom):
            inputs = list(map(self, node.inputs))
            return node.exact(*inputs) if all(np.isfinite(v).all() for v in inputs) else np.nan
        values = list(map(self, node.args))
        if isinstance(node, PerspectiveAtom):
            return _perspective(node, values)
        if isinstance(node, cp.PnormApprox):
            node = cp.Pnorm(*node.args, *node.get_data())
        elif isinstance(node, cp.GeoMeanApprox):
            node = cp.GeoMean(*node.args, *node.get_data())
        try:
            return node.numeric(values)
        except ValueError as error:
            raise NotUnderstoodError(f"cvxpy cannot value a term ({error})", node) from error


def value_of(expression: cp.Expression) -> Array:
    """The value as a dense array of the expression's shape; NaN where a leaf has no value."""
    return Evaluator()(expression)


def objective_of(problem: cp.Problem) -> float:
    return float(np.real(value_of(problem.objective.expr)).item())


def _perspective(node: PerspectiveAtom, values: list[Array]) -> Array:
    """The value of s·f(x/s), where `values` holds s and then the variables of f."""
    scale, function = values[0].item(), node.f
    if scale < _LEAST_SCALE:
        has_limit = node.f_recession is not None
        scale, function = (1.0, node.f_recession) if has_limit else (_LEAST_SCALE, function)
    inputs = zip(node.f.variables(), values[1:], strict=True)
    with assigned({variable: value / scale for variable, value in inputs}):
        return scale * value_of(function)

"""The value of an expression as the user wrote it, from each atom's own `numeric`.

`.value` will not do. It leaves `upper_tri` flat, keeps a product with a sparse mask sparse, where
most atoms fail on it, and takes norms and means with their exponents rounded.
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

# A perspective's scale counts as zero below this.
_LEAST_SCALE = 1e-9


class Evaluator:
    """For the values that the leaves hold now. Each node is valued once."""

    def __init__(self) -> None:
        self._known: dict[int, tuple[Any, Array]] = {}

    def __call__(self, node: Any) -> Array:
        if id(node) not in self._known:
            with np.errstate(all="ignore"):
                value = dense(self._value(node))
            if value.size == node.size:
                self._known[id(node)] = node, value.reshape(node.shape, order="F")
            else:
                self._known[id(node)] = node, np.broadcast_to(value, node.shape)
        return self._known[id(node)][1]

    def _value(self, node: Any) -> Any:
        if isinstance(node, cp.Variable | cp.Parameter):
            return np.nan if (value := held_by(node)) is None else value
        if isinstance(node, cp.Constant | PartialProblem | SuppFuncAtom):
            return node.value
        if isinstance(node, indicator) or not node.size:
            # An indicator's constraints are checked with the problem's own.
            return 0.0
        if type(node) is cp.MulExpression and max(each.ndim for each in node.args) <= 2:
            # A sparse matrix may be far too large to fill in.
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
    """Dense and in the expression's own shape; NaN where a leaf has no value."""
    return Evaluator()(expression)


def objective_of(problem: cp.Problem) -> float:
    return float(np.real(value_of(problem.objective.expr)).item())


def _perspective(node: PerspectiveAtom, values: list[Array]) -> Array:
    scale, function = values[0].item(), node.f
    if scale < _LEAST_SCALE:
        has_limit = node.f_recession is not None
        scale, function = (1.0, node.f_recession) if has_limit else (_LEAST_SCALE, function)
    inputs = zip(node.f.variables(), values[1:], strict=True)
    with assigned({variable: value / scale for variable, value in inputs}):
        return scale * value_of(function)

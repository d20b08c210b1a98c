"""An expression seen as a sum of terms: their polynomial degrees, magnitudes and coefficients."""

import math
from collections.abc import Callable, Sequence
from typing import Any

import cvxpy as cp
import numpy as np
import scipy.sparse as sp

from robustsc._checks import Array
from robustsc.solvers.cvxpy_bridge.atoms import LINEAR, PRODUCTS, Role, excess_of, role_of
from robustsc.solvers.cvxpy_bridge.biaffine_reader import BiaffineReader
from robustsc.solvers.cvxpy_bridge.evaluation import value_of
from robustsc.solvers.cvxpy_bridge.expressions import is_number, rewriter, rewritten, written_nodes
from robustsc.solvers.cvxpy_bridge.leaves import dense
from robustsc.solvers.cvxpy_bridge.reader import read

# The atoms that are quadratic in their first argument.
_SQUARES = {Role.QUADRATIC_FORM, Role.SUM_OF_SQUARES}
# The roles of the atoms that may fail to be piecewise linear. `curved_terms` tests only these.
_MAY_BE_CURVED = {Role.OTHER, Role.POWER, Role.PERSPECTIVE, *_SQUARES}


def degree(node: Any) -> float:
    """The degree as a polynomial in the variables; infinite if it is not recognised as one."""
    if not node.variables():
        return 0
    if isinstance(node, cp.Variable):
        return 1
    if places := _linear_places(node):
        return max(degree(node.args[place]) for place in places)
    if role_of(node) in PRODUCTS:
        return sum(map(degree, node.args))
    if role_of(node) in _SQUARES and not node.args[1].variables():
        return 2 * degree(node.args[0])
    if role_of(node) is Role.POWER and node.p.value in (1, 2):
        return float(node.p.value) * degree(node.args[0])
    return math.inf


def terms(node: Any) -> list[cp.Expression]:
    """The subexpressions of which `node` is a linear combination."""
    places = _linear_places(node)
    return [term for place in places for term in terms(node.args[place])] if places else [node]


def only(node: Any, keep: Callable[[cp.Expression], bool]) -> cp.Expression:
    """`node` with zero in place of each of its `terms` for which `keep` is false."""
    if not (places := _linear_places(node)):
        return node if keep(node) else cp.Constant(np.zeros(node.shape))
    arguments = [only(a, keep) if k in places else a for k, a in enumerate(node.args)]
    unchanged = all(new is old for new, old in zip(arguments, node.args, strict=True))
    return node if unchanged else node.copy(arguments)


def size(node: Any, of_other: Callable[[Any], Array]) -> Array:
    """The magnitude that `node` would have if none of its terms cancelled.

    Sums and products are evaluated on the magnitudes of their arguments. `of_other` gives the
    magnitude of a variable, or of any other atom.
    """
    if role_of(node) is Role.NEGATION:
        return size(node.args[0], of_other)
    if not node.variables():
        is_sparse = isinstance(node, cp.Constant) and sp.issparse(node.value)
        return abs(node.value) if is_sparse else np.abs(value_of(node))
    if _linear_places(node) or role_of(node) in PRODUCTS:
        sizes = [size(argument, of_other) for argument in node.args]
        total = dense(node.numeric(sizes if role_of(node) in PRODUCTS else list(map(dense, sizes))))
        return total.reshape(node.shape, order="F")
    return of_other(node)


def expansion(
    polynomial: cp.Expression, variables: Sequence[cp.Variable]
) -> tuple[float, Array, Array]:
    """The coefficients (c, g, H) of a `polynomial` of degree up to two, c + g·v + ½ v'Hv.

    v holds the `variables`, each in cvxpy's column-major order. In the second factor of each
    product, the variables are replaced by parameters. That makes the expression biaffine, so
    `BiaffineReader` can read its coefficients exactly.
    """
    starts = np.cumsum([1, *(variable.size for variable in variables)])
    stand_ins = {v.id: cp.Parameter(v.shape) for v in variables}
    places = {
        v.id: (start + np.arange(v.size)).reshape(v.shape, order="F")
        for v, start in zip(variables, starts, strict=False)
    }
    as_data = rewriter(lambda n: stand_ins[n.id] if isinstance(n, cp.Variable) else n)

    def polarized(node: Any) -> Any:
        role = role_of(node)
        if role in PRODUCTS and all(each.variables() for each in node.args):
            return node.copy([node.args[0], as_data(node.args[1])])
        if (role not in _SQUARES and role is not Role.POWER) or degree(node) != 2:
            return node
        first, second = node.args[0], as_data(node.args[0])
        if role is Role.QUADRATIC_FORM:
            form = cp.vec(first, order="F") @ node.args[1] @ cp.vec(second, order="F")
            return cp.reshape(form, node.shape, order="F")
        if role is Role.POWER:
            return cp.multiply(first, second) if node.p.value == 2 else first
        return cp.sum(cp.multiply(first, second), node.axis, node.keepdims) / node.args[1]

    reader = BiaffineReader({stand_ins[key].id: place for key, place in places.items()})
    coefficients = reader(
        rewritten(read(cp.Problem(cp.Minimize(polynomial))).objective.expr, polarized)
    )
    place_of = np.zeros(len(reader.columns), dtype=int)
    for variable, _ in reader.columns.blocks.values():
        place_of[reader.columns.of(variable)] = places[variable.id].ravel()
    half = np.zeros((starts[-1], starts[-1]))
    np.add.at(half, (place_of[coefficients.column], coefficients.datum), coefficients.value)
    return half[0, 0], half[0, 1:] + half[1:, 0], half[1:, 1:] + half[1:, 1:].T


def curved_terms(problem: cp.Problem) -> list[Any]:
    """The first term or cone that is not piecewise linear, as a list of at most one item.

    An error message can name it as the reason why a method refuses the problem.
    """

    def is_curved(node: Any) -> bool:
        if isinstance(node, cp.Constraint):
            return excess_of(node) is None
        if role_of(node) not in _MAY_BE_CURVED or not isinstance(node, cp.Expression):
            return False
        return bool(node.args) and (not node.is_pwl() if node.variables() else not is_number(node))

    return [node for node in written_nodes(problem) if is_curved(node)][:1]


def _linear_places(node: Any) -> list[int]:
    """The positions of the arguments in which `node` is linear, if all others are constant.

    The list is empty for a leaf or a nonlinear node.
    """
    role = role_of(node)
    if role in LINEAR:
        return list(range(len(node.args)))
    if (role in PRODUCTS or role is Role.QUOTIENT) and not node.args[1].variables():
        return [0]
    return [1] if role in PRODUCTS and not node.args[0].variables() else []

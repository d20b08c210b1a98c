"""An expression as a sum of terms, each with a degree and a size.

Only the atoms listed here are looked into. cvxpy's `is_quadratic` also holds for x × y × y.
"""

import math
from collections.abc import Callable
from typing import Any

import cvxpy as cp
import numpy as np
import scipy.sparse as sp
from cvxpy.atoms.affine.add_expr import AddExpression
from cvxpy.atoms.affine.binary_operators import DivExpression, MulExpression
from cvxpy.atoms.affine.broadcast_to import broadcast_to
from cvxpy.atoms.affine.concatenate import Concatenate
from cvxpy.atoms.affine.cumsum import cumsum
from cvxpy.atoms.affine.diag import diag_mat, diag_vec
from cvxpy.atoms.affine.hstack import Hstack
from cvxpy.atoms.affine.index import index, special_index
from cvxpy.atoms.affine.promote import Promote
from cvxpy.atoms.affine.reshape import reshape
from cvxpy.atoms.affine.sum import Sum
from cvxpy.atoms.affine.trace import Trace
from cvxpy.atoms.affine.transpose import transpose
from cvxpy.atoms.affine.unary_operators import NegExpression
from cvxpy.atoms.affine.vstack import Vstack
from cvxpy.atoms.affine.wraps import Wrap
from cvxpy.atoms.elementwise.power import Power
from cvxpy.atoms.quad_form import QuadForm
from cvxpy.atoms.quad_over_lin import quad_over_lin

from robustsc._checks import Array

# Linear in all their arguments together.
_LINEAR = (
    *(AddExpression, NegExpression, Sum, cumsum, Trace),
    *(index, special_index, reshape, transpose, diag_mat, diag_vec, Wrap),
    *(Promote, broadcast_to, Hstack, Vstack, Concatenate),
)


def degree(node: Any) -> float:
    """The degree as a polynomial in the variables; infinite for whatever is not known as one."""
    if not node.variables():
        return 0
    if isinstance(node, cp.Variable):
        return 1
    if places := _linear_places(node):
        return max(degree(node.args[place]) for place in places)
    if isinstance(node, MulExpression):
        return sum(map(degree, node.args))
    if isinstance(node, QuadForm | quad_over_lin) and not node.args[1].variables():
        return 2 * degree(node.args[0])
    if isinstance(node, Power) and node.p.value in (1, 2):
        return float(node.p.value) * degree(node.args[0])
    return math.inf


def terms(node: Any) -> list[cp.Expression]:
    """What `node` is a linear combination of."""
    places = _linear_places(node)
    return [term for place in places for term in terms(node.args[place])] if places else [node]


def only(node: Any, keep: Callable[[cp.Expression], bool]) -> cp.Expression:
    """`node`, with a zero for each of its `terms` that is not kept."""
    if not (places := _linear_places(node)):
        return node if keep(node) else cp.Constant(np.zeros(node.shape))
    arguments = [only(a, keep) if k in places else a for k, a in enumerate(node.args)]
    unchanged = all(new is old for new, old in zip(arguments, node.args, strict=True))
    return node if unchanged else node.copy(arguments)


def size(node: Any, of_other: Callable[[Any], Array]) -> Array:
    """The value if nothing cancelled. `of_other` sizes what is neither a sum nor a product."""
    if isinstance(node, NegExpression):
        return size(node.args[0], of_other)
    if not node.variables():
        return abs(node.value) if sp.issparse(node.value) else np.abs(node.value)
    if _linear_places(node) or isinstance(node, MulExpression):
        total = node.numeric([size(argument, of_other) for argument in node.args])
        return total.toarray() if sp.issparse(total) else total
    return of_other(node)


def _linear_places(node: Any) -> list[int]:
    """The arguments in which `node` is linear, where any others are numbers."""
    if isinstance(node, _LINEAR):
        return list(range(len(node.args)))
    if isinstance(node, MulExpression | DivExpression) and not node.args[1].variables():
        return [0]
    return [1] if isinstance(node, MulExpression) and not node.args[0].variables() else []

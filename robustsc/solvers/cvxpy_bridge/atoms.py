"""The table that classifies cvxpy's atoms. An atom that is not listed is treated as opaque.

cvxpy's own classes are no guide: `cumprod` is an affine atom there, and `is_quadratic` holds for
x × y × y. Types are matched exactly, since a subclass may compute something else.
"""

from enum import Enum, auto
from typing import Any

import cvxpy as cp
from cvxpy.atoms.affine.binary_operators import DivExpression
from cvxpy.atoms.affine.concatenate import Concatenate
from cvxpy.atoms.affine.diag import diag_mat, diag_vec
from cvxpy.atoms.affine.hstack import Hstack
from cvxpy.atoms.affine.index import index, special_index
from cvxpy.atoms.affine.promote import Promote
from cvxpy.atoms.affine.unary_operators import NegExpression
from cvxpy.atoms.affine.vstack import Vstack
from cvxpy.atoms.affine.wraps import nonneg_wrap, nonpos_wrap, nsd_wrap
from cvxpy.atoms.perspective import PerspectiveAtom
from cvxpy.constraints import Equality, Inequality


class Role(Enum):
    """What an atom does with real arguments."""

    IDENTITY = auto()
    NEGATION = auto()
    ADDITION = auto()
    SUM = auto()
    # An atom that only picks, rearranges or repeats entries, such as indexing or stacking.
    SELECTION = auto()
    # Any other linear map of one argument.
    LINEAR_MAP = auto()
    ENTRYWISE_PRODUCT = auto()
    MATRIX_PRODUCT = auto()
    # Any other map that is linear in each of two arguments.
    BILINEAR_MAP = auto()
    QUOTIENT = auto()
    POWER = auto()
    QUADRATIC_FORM = auto()
    SUM_OF_SQUARES = auto()
    ENTRYWISE_MAXIMUM = auto()
    ENTRYWISE_MINIMUM = auto()
    MAXIMUM = auto()
    MINIMUM = auto()
    ABSOLUTE_VALUE = auto()
    ONE_NORM = auto()
    INFINITY_NORM = auto()
    PERSPECTIVE = auto()
    OTHER = auto()


_ATOMS: dict[Role, tuple[type, ...]] = {
    Role.IDENTITY: (
        *(cp.real, cp.conj, nonneg_wrap, nonpos_wrap, cp.psd_wrap, nsd_wrap),
        *(cp.symmetric_wrap, cp.hermitian_wrap, cp.skew_symmetric_wrap),
    ),
    Role.NEGATION: (NegExpression,),
    Role.ADDITION: (cp.AddExpression,),
    Role.SUM: (cp.Sum,),
    Role.SELECTION: (
        *(index, special_index, cp.reshape, cp.transpose, Promote, cp.broadcast_to),
        *(Hstack, Vstack, Concatenate, diag_vec, diag_mat, cp.upper_tri),
    ),
    Role.LINEAR_MAP: (cp.cumsum, cp.Trace, cp.imag),
    Role.ENTRYWISE_PRODUCT: (cp.multiply,),
    Role.MATRIX_PRODUCT: (cp.MulExpression,),
    Role.BILINEAR_MAP: (cp.kron, cp.convolve),
    Role.QUOTIENT: (DivExpression,),
    Role.POWER: (cp.Power, cp.PowerApprox),
    Role.QUADRATIC_FORM: (cp.QuadForm,),
    Role.SUM_OF_SQUARES: (cp.quad_over_lin,),
    Role.ENTRYWISE_MAXIMUM: (cp.maximum,),
    Role.ENTRYWISE_MINIMUM: (cp.minimum,),
    Role.MAXIMUM: (cp.max,),
    Role.MINIMUM: (cp.min,),
    Role.ABSOLUTE_VALUE: (cp.abs,),
    Role.ONE_NORM: (cp.norm1,),
    Role.INFINITY_NORM: (cp.norm_inf,),
    Role.PERSPECTIVE: (PerspectiveAtom,),
}
ROLES = {atom: role for role, atoms in _ATOMS.items() for atom in atoms}

# The roles of the atoms that are jointly linear in all their arguments.
LINEAR = {Role.IDENTITY, Role.NEGATION, Role.ADDITION, Role.SUM, Role.SELECTION, Role.LINEAR_MAP}
# The roles of the atoms that are linear in each of two arguments while the other is fixed.
PRODUCTS = {Role.ENTRYWISE_PRODUCT, Role.MATRIX_PRODUCT, Role.BILINEAR_MAP}


def role_of(node: Any) -> Role:
    return ROLES.get(type(node), Role.OTHER)


def is_equality(constraint: cp.Constraint) -> bool:
    return isinstance(constraint, Equality | cp.Zero)


def is_comparison(constraint: cp.Constraint) -> bool:
    """Whether the constraint was written with ==, <= or >=."""
    return isinstance(constraint, Equality | Inequality)


def excess_of(constraint: cp.Constraint) -> cp.Expression | None:
    """The expression e for which the constraint reads e ≤ 0 or e = 0; None for a cone."""
    if isinstance(constraint, cp.NonNeg):
        return -constraint.expr
    return constraint.expr if isinstance(constraint, Equality | Inequality | cp.Zero) else None

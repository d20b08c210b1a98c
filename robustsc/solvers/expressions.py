"""cvxpy expressions that stand for an inner optimisation, yet know their exact value."""

from collections.abc import Callable, Sequence
from typing import Any

import cvxpy as cp
import numpy as np
from cvxpy.atoms.affine.affine_atom import AffAtom
from cvxpy.transforms.indicator import indicator

from robustsc._checks import Array

# An expression, and the constraints on its auxiliary variables.
Formula = tuple[cp.Expression, list[cp.Constraint]]
# (entries, points) -> (slopes, intercepts) of each entry's convex function at its point.
Tangent = Callable[[Array, Array], tuple[Array, Array]]


class Counterpart(AffAtom):
    """The best value of `formula` over its auxiliary variables, subject to `constraints`.

    A solver sees the formula. `.value` is `exact(*inputs)`, which is right even where the solver
    had no reason to push the auxiliary variables to their best, as in a slack constraint.
    """

    def __init__(
        self,
        formula: cp.Expression,
        constraints: Sequence[cp.Constraint] = (),
        *,
        concave: bool,
        inputs: Sequence[cp.Expression],
        exact: Callable[..., Any],
        label: str,
    ) -> None:
        self._concave, self._inputs, self._exact, self._label = concave, inputs, exact, label
        self._parts = [formula, *constraints]
        if constraints:
            barrier = indicator(list(constraints))
            formula = formula - barrier if concave else formula + barrier
        super().__init__(formula)

    def is_atom_concave(self) -> bool:
        return self._concave

    def is_atom_convex(self) -> bool:
        return not self._concave

    def is_dpp(self, context: str = "dcp") -> bool:
        # cvxpy calls every indicator non-DPP, whatever it holds.
        return all(part.is_dpp() for part in self._parts)

    def shape_from_args(self) -> tuple[int, ...]:
        return self.args[0].shape

    def sign_from_args(self) -> tuple[bool, bool]:
        return False, False

    def name(self) -> str:
        return f"{self._label}({', '.join(each.name() for each in self._inputs)})"

    def numeric(self, values: list[Array]) -> Array:
        return values[0]

    def _value_impl(self) -> Any:
        values = [each.value for each in self._inputs]
        if any(value is None for value in values):
            return None
        return np.asarray(self._exact(*map(np.asarray, values)), dtype=float)[()]

    def copy(self, args: list[cp.Expression] | None = None, id_objects: Any = None) -> Any:
        # cvxpy rewrites a problem by copying each node onto new arguments, and from then on only
        # the formula matters.
        return self if args is None else args[0]


class CurvePoints(cp.Variable):
    """Triples that `solve` holds to height ≥ weight · f(argument / weight), by adding tangents.

    Each entry has its own convex f, known only through `tangent`.
    """

    def __init__(self, count: int, tangent: Tangent) -> None:
        super().__init__(3 * count)
        self.tangent = tangent

    def split(self) -> tuple[cp.Expression, cp.Expression, cp.Expression]:
        """Return the arguments, weights and heights."""
        count = self.size // 3
        return self[:count], self[count : 2 * count], self[2 * count :]


class Exclusive(cp.Variable):
    """Two rows. `solve` lets at most one entry of each column be other than zero."""

    def __init__(self, count: int, nonneg: bool = False) -> None:
        super().__init__((2, count), nonneg=nonneg)


class Products(cp.Variable):
    """Three rows. `solve` holds the last to the product of the first two."""

    def __init__(self, count: int) -> None:
        super().__init__((3, count))


def rewritten(node: Any, replace: Callable[[Any], Any]) -> Any:
    """An expression, constraint or objective, with `replace` applied from its leaves upwards."""
    arguments = [rewritten(argument, replace) for argument in node.args]
    unchanged = all(new is old for new, old in zip(arguments, node.args, strict=True))
    return replace(node if unchanged else node.copy(arguments))


def flat(expressions: Sequence[cp.Expression]) -> cp.Expression:
    """All entries in one vector, in cvxpy's own order."""
    return cp.hstack([cp.vec(each, order="F") for each in expressions])


def as_expression(value: Any) -> cp.Expression:
    """Accept a cvxpy expression, numbers, or a list that mixes the two."""
    if isinstance(value, cp.Expression):
        return value
    if isinstance(value, list | tuple) and any(isinstance(v, cp.Expression) for v in value):
        return cp.hstack(value)
    return cp.Constant(np.asarray(value, dtype=float))


def is_number(expression: cp.Expression) -> bool:
    return not expression.variables() and not expression.parameters()

"""cvxpy expressions that stand for an inner optimisation, yet know their exact value."""

from collections.abc import Callable, Iterator, Sequence
from typing import Any

import cvxpy as cp
import numpy as np
import scipy.sparse as sp
from cvxpy.atoms.affine.affine_atom import AffAtom
from cvxpy.atoms.suppfunc import SuppFuncAtom
from cvxpy.expressions.leaf import Leaf
from cvxpy.transforms.indicator import indicator
from cvxpy.transforms.partial_optimize import PartialProblem

from robustsc._checks import Array

# An expression, and the constraints on its auxiliary variables.
Formula = tuple[cp.Expression, list[cp.Constraint]]
# (entries, points) -> (slopes, intercepts) of each entry's convex function at its point. The
# entries run along the last axis of the points.
Tangent = Callable[[Array, Array], tuple[Array, Array]]


class Counterpart(AffAtom):
    """The best value of `formula` over its auxiliary variables, subject to `constraints`.

    A solver sees the formula. `.value` is `exact(*inputs)`, which is right even where the solver
    had no reason to push the auxiliary variables to their best, as in a slack constraint.

    Where the formula only approaches a piecewise linear function, `piecewise(*inputs)` states that
    function outright.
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
        piecewise: Callable[..., cp.Expression] | None = None,
    ) -> None:
        # cvxpy keeps `label` and `_label` for itself.
        self.title, self.inputs, self.piecewise = label, inputs, piecewise
        self._concave, self._exact, self._parts = concave, exact, [formula, *constraints]
        if constraints:
            barrier = indicator(list(constraints))
            formula = formula - barrier if concave else formula + barrier
        super().__init__(formula)

    def is_atom_concave(self) -> bool:
        return self._concave

    def is_atom_convex(self) -> bool:
        return not self._concave

    def is_incr(self, idx: int) -> bool:
        return True

    def is_decr(self, idx: int) -> bool:
        return False

    def is_dpp(self, context: str = "dcp") -> bool:
        # cvxpy 1.9 calls every indicator non-DPP, whatever it holds.
        return all(part.is_dpp() for part in self._parts)

    def shape_from_args(self) -> tuple[int, ...]:
        return self.args[0].shape

    def sign_from_args(self) -> tuple[bool, bool]:
        return False, False

    def name(self) -> str:
        return f"{self.title}({', '.join(each.name() for each in self.inputs)})"

    def numeric(self, values: list[Array]) -> Array:
        return values[0]

    def _value_impl(self) -> Any:
        values = [each.value for each in self.inputs]
        if any(value is None for value in values):
            return None
        return np.asarray(self._exact(*map(np.asarray, values)), dtype=float)[()]

    def copy(self, args: list[cp.Expression] | None = None, id_objects: Any = None) -> Any:
        # cvxpy rewrites a problem by copying each node onto new arguments, and from then on only
        # the formula matters.
        return self if args is None else args[0]

    def tree_copy(self, id_objects: Any = None) -> Any:
        # cvxpy 1.9 cannot copy an indicator.
        return self.mapped(lambda part: part.tree_copy(id_objects))

    def mapped(self, change: Callable[[Any], Any]) -> "Counterpart":
        """The same function, with `change` applied to its inputs, formula and constraints."""
        inputs, parts = list(map(change, self.inputs)), list(map(change, self._parts))
        if _same(inputs, self.inputs) and _same(parts, self._parts):
            return self
        return Counterpart(
            parts[0],
            parts[1:],
            concave=self._concave,
            inputs=inputs,
            exact=self._exact,
            label=self.title,
            piecewise=self.piecewise,
        )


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


def rewritten(root: Any, replace: Callable[[Any], Any]) -> Any:
    """An expression, constraint or objective, with `replace` applied from its leaves upwards.

    A node that occurs twice is replaced once. A `Counterpart` keeps its exact value, and becomes a
    number if its inputs do.
    """
    done: dict[int, Any] = {}

    def visit(node: Any) -> Any:
        if id(node) not in done:
            done[id(node)] = replace(rebuilt(node))
        return done[id(node)]

    def rebuilt(node: Any) -> Any:
        if isinstance(node, Counterpart):
            new = node.mapped(visit)
            return cp.Constant(new.value) if all(map(is_number, new.inputs)) else new
        if isinstance(node, PartialProblem | SuppFuncAtom):
            raise ValueError(f"{node} holds a problem of its own; write out its constraints")
        arguments = [visit(argument) for argument in node.args]
        if _same(arguments, node.args):
            return node
        return indicator(arguments) if isinstance(node, indicator) else node.copy(arguments)

    return visit(root)


def _same(new: Sequence[Any], old: Sequence[Any]) -> bool:
    return all(a is b for a, b in zip(new, old, strict=True))


def operands(node: Any) -> Sequence[Any]:
    """What the user applied `node` to, which leaves out the insides of a `Counterpart`."""
    if isinstance(node, PartialProblem):
        return node.variables()
    return node.inputs if isinstance(node, Counterpart) else node.args


def written_nodes(*roots: Any) -> Iterator[Any]:
    """Each node that the user wrote, once, from left to right."""
    seen, waiting = set(), list(reversed(roots))
    while waiting:
        if id(node := waiting.pop()) not in seen:
            seen.add(id(node))
            yield node
            waiting += reversed(operands(node))


def written_variables(*roots: Any) -> list[cp.Variable]:
    """The user's variables, without the auxiliary ones of sets, measures and demand."""
    return [node for node in written_nodes(*roots) if isinstance(node, cp.Variable)]


def in_true_shapes(root: Any) -> Any:
    """With a right `.value`. That of cvxpy's `upper_tri` is flat, and so broadcasts wrongly."""

    def in_shape(node: Any) -> Any:
        return cp.reshape(node, node.shape, order="F") if isinstance(node, cp.upper_tri) else node

    is_affected = any(isinstance(node, cp.upper_tri) for node in written_nodes(root))
    return rewritten(root, in_shape) if is_affected else root


def at_value(leaf: Leaf) -> cp.Constant:
    """A variable or parameter as the dense numbers that it holds."""
    value = leaf.value if leaf.sparse_idx is None else leaf.value_sparse
    if value is None:
        raise ValueError(f"{leaf.name()} has no value")
    return cp.Constant(value.toarray() if sp.issparse(value) else value)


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

"""Walking and rewriting cvxpy's expressions, and the atom that hides an inner optimisation."""

from collections.abc import Callable, Iterator, Sequence
from typing import Any

import cvxpy as cp
import numpy as np
from cvxpy.atoms.affine.affine_atom import AffAtom
from cvxpy.atoms.suppfunc import SuppFuncAtom
from cvxpy.transforms.indicator import indicator
from cvxpy.transforms.partial_optimize import PartialProblem

from robustsc._checks import Array

# An expression, and the constraints on its auxiliary variables.
Formula = tuple[cp.Expression, list[cp.Constraint]]


class NotUnderstoodError(ValueError):
    """A problem is refused for `reason`, because of the terms or constraints in `parts`."""

    def __init__(self, reason: str, *parts: Any) -> None:
        cause = f". The cause is {' and '.join(map(str, parts))}" if parts else ""
        super().__init__(reason + cause)
        self.reason = reason


class CounterpartAtom(AffAtom):
    """An atom for the optimum of `formula` over its auxiliary variables, within `constraints`.

    A solver sees the formula. `.value` is `exact(*inputs)`, which is right even where the solver
    had no reason to push the auxiliary variables to their optimum, as in a slack constraint.

    Parameters
    ----------
    concave
        Whether the atom is concave, a maximum over the auxiliary variables, rather than convex.
    inputs, label
        The expressions that the atom is a function of, and the name that it is printed with.
    piecewise
        A function that gives the formula as a piecewise linear expression in the inputs, without
        its constraints.
    error
        The most by which the formula exceeds the exact value.
    needs_tangents
        Whether the formula is only an outer approximation of a convex function, which
        `robustsc.solve` must refine with tangent cuts.
    is_optimistic
        Whether the formula may be better than the exact value, so that its optimum is only a bound.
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
        error: float = 0.0,
        needs_tangents: bool = False,
        is_optimistic: bool = False,
    ) -> None:
        # The label is stored as `title`, because cvxpy uses the attributes `label` and `_label`.
        self.title, self.inputs, self.exact, self.piecewise = label, inputs, exact, piecewise
        self.error, self.needs_tangents, self.is_optimistic = error, needs_tangents, is_optimistic
        self._concave, self.parts = concave, [formula, *constraints]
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
        return np.asarray(self.exact(*map(np.asarray, values)), dtype=float)[()]

    def copy(self, args: list[cp.Expression] | None = None, id_objects: Any = None) -> Any:
        # cvxpy compiles a problem by copying each node onto new arguments, and from then on only
        # the formula matters.
        if args is not None and self.needs_tangents:
            raise ValueError(
                f"cvxpy alone would solve for a rough outline of {self.title}. Use robustsc.solve, "
                "or give it linearization=Chords(error)"
            )
        return self if args is None else args[0]

    def tree_copy(self, id_objects: Any = None) -> Any:
        return self.mapped(lambda part: part.tree_copy(id_objects))

    def with_tangents_to_come(self) -> "CounterpartAtom":
        """A copy with `needs_tangents` off, which cvxpy can therefore compile without an error.

        The caller must add the tangent cuts that make the formula exact.
        """
        return self._over(self.inputs, self.parts, needs_tangents=False)

    def mapped(self, change: Callable[[Any], Any]) -> "CounterpartAtom":
        """The same function, with `change` applied to its inputs, formula and constraints."""
        inputs, parts = list(map(change, self.inputs)), list(map(change, self.parts))
        if _same(inputs, self.inputs) and _same(parts, self.parts):
            return self
        return self._over(inputs, parts, self.needs_tangents)

    def _over(
        self, inputs: Sequence[Any], parts: list[Any], needs_tangents: bool
    ) -> "CounterpartAtom":
        """A copy of this atom with other inputs, and other `parts` (formula, then constraints)."""
        return CounterpartAtom(
            parts[0],
            parts[1:],
            concave=self._concave,
            inputs=inputs,
            exact=self.exact,
            label=self.title,
            piecewise=self.piecewise,
            error=self.error,
            needs_tangents=needs_tangents,
            is_optimistic=self.is_optimistic,
        )


def rewriter(replace: Callable[[Any], Any]) -> Callable[[Any], Any]:
    """A function that applies `replace` to each node of an expression, constraint or objective.

    Leaves are replaced first. A node that occurs twice is replaced once, even in separate calls.
    Parameters in an atom's settings, such as the threshold of `huber`, are replaced too. A
    `CounterpartAtom` keeps its exact function, and becomes a constant if all its inputs do.
    """
    # The cache is keyed by `id(node)`. Each entry keeps its node alive, so that Python cannot reuse
    # the id for another.
    done: dict[int, tuple[Any, Any]] = {}

    def visit(node: Any) -> Any:
        if id(node) not in done:
            done[id(node)] = node, replace(rebuilt(node))
        return done[id(node)][1]

    def in_setting(setting: Any) -> Any:
        if not isinstance(setting, cp.Expression):
            return setting
        return rewritten(setting, lambda n: visit(n) if isinstance(n, cp.Parameter) else n)

    def is_kept(leaf: Any) -> bool:
        new = visit(leaf)
        is_frozen = isinstance(leaf, cp.Parameter) and isinstance(new, cp.Constant)
        return new is leaf or (is_frozen and np.array_equal(new.value, leaf.value))

    def rebuilt(node: Any) -> Any:
        if isinstance(node, CounterpartAtom):
            new = node.mapped(visit)
            return cp.Constant(new.value) if all(map(is_number, new.inputs)) else new
        if isinstance(node, PartialProblem | SuppFuncAtom):
            if not all(map(is_kept, node.variables() + parameters_in(node))):
                raise ValueError(f"{node} holds a problem of its own; write out its constraints")
            return node
        if not node.args:
            return node
        arguments, before = [visit(argument) for argument in node.args], _data_of(node)
        data = list(map(in_setting, before))
        if _same(arguments, node.args) and _same(data, before):
            return node
        if isinstance(node, indicator):
            return indicator(arguments, *data)
        # A constraint is made anew, because `copy` would keep its id, by which cvxpy tells
        # constraints apart.
        is_copied = _same(data, before) and not isinstance(node, cp.Constraint)
        try:
            return node.copy(arguments) if is_copied else type(node)(*arguments, *data)
        except (AssertionError, ValueError) as error:
            raise NotUnderstoodError(
                f"this method cannot restate a term ({error})", node
            ) from error

    return visit


def rewritten(root: Any, replace: Callable[[Any], Any]) -> Any:
    return rewriter(replace)(root)


def rewritten_problem(problem: cp.Problem, replace: Callable[[Any], Any]) -> cp.Problem:
    rewrite = rewriter(replace)
    return cp.Problem(rewrite(problem.objective), list(map(rewrite, problem.constraints)))


def renewed(constraint: cp.Constraint) -> cp.Constraint:
    """The same constraint, with an id and duals of its own."""
    return type(constraint)(*constraint.args, *_data_of(constraint))


def _data_of(node: Any) -> list[Any]:
    """What the node's constructor takes after its arguments, such as an axis or an exponent.

    A constraint's id is left out, so that a constraint rebuilt from the result gets a new one.
    """
    data = list(node.get_data() or ())
    return data[:-1] if isinstance(node, cp.Constraint) else data


def _same(new: Sequence[Any], old: Sequence[Any]) -> bool:
    return all(a is b for a, b in zip(new, old, strict=True))


def operands(node: Any) -> Sequence[Any]:
    """The arguments that the user gave `node`, without the internals of a `CounterpartAtom`."""
    if isinstance(node, PartialProblem):
        return node.variables()
    return node.inputs if isinstance(node, CounterpartAtom) else node.args


def hidden_parameters(node: Any) -> list[cp.Parameter]:
    """The parameters that a node holds outside its `args`, where a walk of the tree misses them.

    They may be in an atom's settings (such as the threshold of `huber`), in a variable's bounds, or
    in an inner problem.
    """
    if isinstance(node, PartialProblem):
        return parameters_in(node.args[0])
    if isinstance(node, cp.Variable):
        return node.parameters()
    settings = _data_of(node) if node.args else []
    if isinstance(node, SuppFuncAtom):
        settings = settings[0].constraints
    held = [each for each in settings if isinstance(each, cp.Expression | cp.Constraint)]
    return parameters_in(*held) if held else []


def _walk(roots: Sequence[Any], below: Callable[[Any], Sequence[Any]]) -> Iterator[Any]:
    """Each distinct node under `roots`, depth first, where `below` gives a node's children."""
    seen, waiting = set(), list(reversed(roots))
    while waiting:
        if isinstance(node := waiting.pop(), cp.Problem):
            waiting += reversed([node.objective, *node.constraints])
        elif id(node) not in seen:
            seen.add(id(node))
            yield node
            waiting += reversed(below(node))


def written_nodes(*roots: Any) -> Iterator[Any]:
    """Each node that the user wrote, once, from left to right. A root may be a whole problem."""
    return _walk(roots, operands)


def written_variables(*roots: Any) -> list[cp.Variable]:
    """The variables that the user wrote, without the auxiliary ones of any `CounterpartAtom`.

    Uncertainty sets, risk measures and expected leftovers add such auxiliary variables.
    """
    return [node for node in written_nodes(*roots) if isinstance(node, cp.Variable)]


def parameters_in(*roots: Any) -> list[cp.Parameter]:
    """Every parameter under `roots`, including those that an atom holds outside its arguments.

    cvxpy's own `parameters()` misses some of the latter.
    """
    nodes = _walk(roots, lambda node: [*node.args, *hidden_parameters(node)])
    return [node for node in nodes if isinstance(node, cp.Parameter)]


def counterparts_in(*roots: Any) -> list[CounterpartAtom]:
    return [node for node in written_nodes(*roots) if isinstance(node, CounterpartAtom)]


def flat(expressions: Sequence[cp.Expression]) -> cp.Expression:
    """The entries of all the expressions in one vector, each in cvxpy's column-major order."""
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

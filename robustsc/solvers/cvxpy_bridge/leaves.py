"""The leaves of cvxpy expressions, variables and parameters: their values, bounds and ids.

This module also defines the special kinds of leaf that robustsc adds, and sets or clears what a
solve leaves on the user's problem: its status, its value and its constraints' duals.
"""

import math
from collections.abc import Iterable, Iterator, Mapping
from contextlib import contextmanager
from typing import Any, TypeAlias

import cvxpy as cp
import numpy as np
import scipy.sparse as sp
from cvxpy.lin_ops.lin_utils import ID_COUNTER

from robustsc._checks import Array
from robustsc.solvers.core.certificate import Certificate
from robustsc.solvers.core.rows import Tangent

Leaf: TypeAlias = cp.Variable | cp.Parameter

# The attributes of a leaf that make it complex, or that tie its entries together or to zero.
_STRUCTURES = ("complex", "imag", "hermitian", "symmetric", "PSD", "NSD", "diag", "sparsity")


class Auxiliary(cp.Variable):
    """A variable added by a reformulation. It belongs to the follower or scenario it occurs in."""


class CurvePoints(cp.Variable):
    """Triples (argument, weight, height) that must meet height ≥ weight · f(argument / weight).

    Each triple has its own convex f, known only through the tangent lines that `tangent` computes.
    `robustsc.solve` enforces the inequality by adding those lines as cuts.
    """

    def __init__(self, count: int, tangent: Tangent, name: str | None = None) -> None:
        super().__init__(3 * count, name)
        self.tangent = tangent

    def split(self) -> tuple[cp.Expression, cp.Expression, cp.Expression]:
        """Return the arguments, weights and heights."""
        count = self.size // 3
        return self[:count], self[count : 2 * count], self[2 * count :]


class Sos1Pairs(cp.Variable):
    """A 2 × `count` variable of SOS1 pairs: `solve` allows one nonzero at most in each column."""

    def __init__(self, count: int, nonneg: bool = False) -> None:
        super().__init__((2, count), nonneg=nonneg)


class Products(cp.Variable):
    """A 3 × `count` variable whose last row `solve` constrains to the product of the first two."""

    def __init__(self, count: int) -> None:
        super().__init__((3, count))


class Rebounded(cp.Variable):
    """The variable `written`, with other bounds. The two share their id and their value."""

    def __init__(self, written: cp.Variable, bounds: list[Any]) -> None:
        self.written = written
        attributes = written.attributes | {"bounds": bounds}
        super().__init__(written.shape, written.name(), written.id, **attributes)

    @property
    def value(self) -> Any:
        return self.written.value

    def save_value(self, value: Any) -> None:
        self.written.save_value(value)


class Snapshot(cp.CallbackParam):
    """A parameter equal to zero that guards an expression against stale parameter values.

    The function named `maker` built the expression from the values that `parameters` had at the
    time. Evaluating the snapshot raises ValueError if any of them has changed since.
    """

    def __init__(self, parameters: Iterable[cp.Parameter], maker: str) -> None:
        super().__init__(self._checked, name=f"the values that {maker} took")
        self.taken, self.maker = values_of(parameters), maker

    def _checked(self) -> float:
        for parameter, value in self.taken.items():
            if not np.array_equal(dense(held_by(parameter)), dense(value)):
                raise ValueError(
                    f"{parameter.name()} has changed since {self.maker} took it at its value; call "
                    f"{self.maker} again"
                )
        return 0.0


def as_written(variable: cp.Variable) -> cp.Variable:
    """The user's variable behind a `Rebounded` one; any other variable is returned as it is."""
    return variable.written if isinstance(variable, Rebounded) else variable


def dense(value: Any) -> Array:
    return value.toarray() if sp.issparse(value) else np.asarray(value)


def held_by(leaf: Leaf) -> Any:
    """The leaf's value or None, without the warning that cvxpy gives for a sparse leaf."""
    if leaf.sparse_idx is None:
        return leaf.value
    return None if leaf.value_sparse is None else leaf.value_sparse.toarray()


def values_of(leaves: Iterable[Leaf]) -> dict[Any, Any]:
    return {leaf: held_by(leaf) for leaf in leaves}


def assign(values: Mapping[Any, Any]) -> None:
    """Give each leaf its value. cvxpy's `.value =` would refuse one slightly out of bounds."""
    for leaf, value in values.items():
        leaf.save_value(value)


@contextmanager
def assigned(values: Mapping[Any, Any]) -> Iterator[None]:
    """Give the leaves these values within a `with` block, and restore the old ones afterwards."""
    before = values_of(values)
    try:
        assign(values)
        yield
    finally:
        assign(before)


def at_value(leaf: Leaf) -> cp.Constant:
    """The current value of a variable or parameter, as a dense constant."""
    if (value := held_by(leaf)) is None:
        raise ValueError(f"{leaf.name()} has no value")
    return cp.Constant(dense(value))


def bounds_of(leaf: Leaf) -> tuple[Array, Array]:
    """The least and the greatest value of each entry, with any parameters at their values."""
    low, high = np.full(leaf.shape, -np.inf), np.full(leaf.shape, np.inf)
    for side, bound in zip((low, high), leaf.bounds or (), strict=False):
        if (value := bound.value if isinstance(bound, cp.Expression) else bound) is None:
            raise ValueError(f"{bound}, which bounds {leaf.name()}, has no value")
        side[...] = dense(value)
    if leaf.is_nonneg():
        low = np.maximum(low, 0)
    if leaf.is_nonpos() or leaf.attributes["boolean"] is True:
        high = np.minimum(high, 0 if leaf.is_nonpos() else 1)
    return low, high


def value_or_nearest_zero(variable: cp.Variable) -> Any:
    """The variable's value or, if it has none, the value nearest zero within its bounds.

    A solve leaves a variable without a value if it occurs nowhere in the compiled program.
    """
    value = held_by(variable)
    return np.clip(0, *bounds_of(variable)) if value is None else value


def is_all_integer(leaf: Leaf) -> bool:
    return leaf.attributes["boolean"] is True or leaf.attributes["integer"] is True


def signs_within(low: Array, high: Array) -> dict[str, bool]:
    """The `nonneg` or `nonpos` keyword, if either holds, for a leaf within these bounds."""
    if (low >= 0).all():
        return {"nonneg": True}
    return {"nonpos": True} if (high <= 0).all() else {}


def signs_of(leaf: Leaf) -> dict[str, bool]:
    """The sign that a leaf was declared with, or that its bounds give it."""
    return signs_within(*bounds_of(leaf))


def require_columns(variable: cp.Variable) -> None:
    """Refuse a variable whose entries are not each a column of the compiled program."""
    for attribute in ("complex", "imag", "hermitian", "diag", "sparsity"):
        if variable.attributes[attribute]:
            raise ValueError(
                f"the variable {variable.name()} has the attribute {attribute}, which this "
                "method does not take; use a plain variable and constraints"
            )


def refuse_structure(parameter: cp.Parameter) -> None:
    """Refuse an uncertain parameter that is complex or structured, such as a symmetric one.

    An uncertainty set varies each entry separately, so it would leave such a parameter's domain.
    """
    for attribute in _STRUCTURES:
        if parameter.attributes[attribute]:
            raise ValueError(
                f"the parameter {parameter.name()} has the attribute {attribute}; for a worst "
                "case, build it from a plain parameter of its free entries"
            )


def next_id() -> int:
    """The id that cvxpy will give to the next variable or constraint made in this process."""
    return ID_COUNTER.count


def reserve_ids(below: int) -> None:
    """Keep cvxpy from giving out ids that objects from another process already have.

    cvxpy tells variables apart by id alone, and counts from one in every process.
    """
    ID_COUNTER.count = max(ID_COUNTER.count, below)


def publish(problem: cp.Problem, certificate: Certificate | None) -> None:
    """Set the problem's `status` and `value` from `certificate`, or clear them if it is None.

    A result that is not proven optimal, infeasible or unbounded gets cvxpy's status `user_limit`.
    """
    status = value = None
    if certificate is not None:
        worst = -math.inf if isinstance(problem.objective, cp.Maximize) else math.inf
        status, value = {
            "optimal": (cp.OPTIMAL, certificate.objective),
            "infeasible": (cp.INFEASIBLE, worst),
            "unbounded": (cp.UNBOUNDED, -worst),
        }.get(certificate.status, (cp.USER_LIMIT, certificate.objective))
    # Private attributes are set, because cvxpy's public `unpack` evaluates the objective at the
    # parameters' current values, whereas a robust or stochastic solve reports its worst case or its
    # mean. Nor can it say that a search stopped without a solution.
    problem._status, problem._value, problem._solution = status, value, None


def clear_duals(constraints: Iterable[cp.Constraint]) -> None:
    assign({dual: None for each in constraints for dual in each.dual_variables})


def copy_duals(source: cp.Constraint, target: cp.Constraint) -> None:
    values = values_of(source.dual_variables).values()
    assign(dict(zip(target.dual_variables, values, strict=True)))


def clear(*problems: cp.Problem) -> None:
    """Remove the status, objective value, duals and variable values of an earlier solve."""
    for problem in problems:
        publish(problem, None)
        clear_duals(problem.constraints)
        assign(dict.fromkeys(problem.variables()))

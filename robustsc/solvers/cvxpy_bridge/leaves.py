"""Variables and parameters: their values, bounds and ids, and the kinds that we add.

What a solve leaves on the user's problem: its status, its value and its constraints' duals.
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

_STRUCTURES = ("complex", "imag", "hermitian", "symmetric", "PSD", "NSD", "diag", "sparsity")


class Auxiliary(cp.Variable):
    """One that a reformulation added. It belongs to the follower or scenario that holds it."""


class CurvePoints(cp.Variable):
    """Triples that `solve` holds to height ≥ weight · f(argument / weight), by adding tangents.

    Each entry has its own convex f, known only through `tangent`.
    """

    def __init__(self, count: int, tangent: Tangent, name: str | None = None) -> None:
        super().__init__(3 * count, name)
        self.tangent = tangent

    def split(self) -> tuple[cp.Expression, cp.Expression, cp.Expression]:
        """Return the arguments, weights and heights."""
        count = self.size // 3
        return self[:count], self[count : 2 * count], self[2 * count :]


class Sos1Pairs(cp.Variable):
    """Two rows. `solve` lets at most one entry of each column be other than zero."""

    def __init__(self, count: int, nonneg: bool = False) -> None:
        super().__init__((2, count), nonneg=nonneg)


class Products(cp.Variable):
    """Three rows. `solve` holds the last to the product of the first two."""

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
    """Zero, in an expression that took `parameters` at their values. It raises if one changes."""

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
    return variable.written if isinstance(variable, Rebounded) else variable


def dense(value: Any) -> Array:
    return value.toarray() if sp.issparse(value) else np.asarray(value)


def held_by(leaf: Leaf) -> Any:
    """Its value or None, without the warning that cvxpy gives for a sparse one."""
    if leaf.sparse_idx is None:
        return leaf.value
    return None if leaf.value_sparse is None else leaf.value_sparse.toarray()


def values_of(leaves: Iterable[Leaf]) -> dict[Any, Any]:
    return {leaf: held_by(leaf) for leaf in leaves}


def assign(values: Mapping[Any, Any]) -> None:
    """Give each leaf its value. `.value =` would refuse one that is a hair outside its bounds."""
    for leaf, value in values.items():
        leaf.save_value(value)


@contextmanager
def assigned(values: Mapping[Any, Any]) -> Iterator[None]:
    """The leaves hold these values within the block, and then what they held before."""
    before = values_of(values)
    try:
        assign(values)
        yield
    finally:
        assign(before)


def at_value(leaf: Leaf) -> cp.Constant:
    """A variable or parameter as the dense numbers that it holds."""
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
    """One that no row needed takes the value nearest zero that its bounds allow."""
    value = held_by(variable)
    return np.clip(0, *bounds_of(variable)) if value is None else value


def is_all_integer(leaf: Leaf) -> bool:
    return leaf.attributes["boolean"] is True or leaf.attributes["integer"] is True


def signs_within(low: Array, high: Array) -> dict[str, bool]:
    """The sign of what lies between these bounds, as attributes of a leaf."""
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
    """A set moves each entry on its own, so it would leave such a parameter's domain."""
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

    It tells variables apart by id alone, and counts from one in every process.
    """
    ID_COUNTER.count = max(ID_COUNTER.count, below)


def publish(problem: cp.Problem, certificate: Certificate | None) -> None:
    """Set its status and value. Without a proof, the status is cvxpy's `user_limit`."""
    status = value = None
    if certificate is not None:
        worst = -math.inf if isinstance(problem.objective, cp.Maximize) else math.inf
        status, value = {
            "optimal": (cp.OPTIMAL, certificate.objective),
            "infeasible": (cp.INFEASIBLE, worst),
            "unbounded": (cp.UNBOUNDED, -worst),
        }.get(certificate.status, (cp.USER_LIMIT, certificate.objective))
    # The public `unpack` values the objective at the parameters' own values, which is not its
    # worst case or its mean, and it cannot say that a search stopped without a plan.
    problem._status, problem._value, problem._solution = status, value, None


def clear_duals(constraints: Iterable[cp.Constraint]) -> None:
    assign({dual: None for each in constraints for dual in each.dual_variables})


def copy_duals(source: cp.Constraint, target: cp.Constraint) -> None:
    values = values_of(source.dual_variables).values()
    assign(dict(zip(target.dual_variables, values, strict=True)))


def clear(*problems: cp.Problem) -> None:
    """Take away all that an earlier solve left on them."""
    for problem in problems:
        publish(problem, None)
        clear_duals(problem.constraints)
        assign(dict.fromkeys(problem.variables()))

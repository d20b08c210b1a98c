"""A problem compiled once for all values of its parameters."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

import cvxpy as cp
import numpy as np
import scipy.sparse as sp
from cvxpy.expressions.leaf import Leaf

from robustsc._checks import Array
from robustsc.solvers.compiler import Compiled
from robustsc.solvers.expressions import at_value, rewritten

_STRUCTURES = ("complex", "imag", "hermitian", "symmetric", "PSD", "NSD", "diag", "sparsity")


class NotUnderstoodError(ValueError):
    """A problem is refused for `reason`, because of the terms or constraints in `parts`."""

    def __init__(self, reason: str, *parts: Any) -> None:
        cause = f". The cause is {' and '.join(map(str, parts))}" if parts else ""
        super().__init__(reason + cause)
        self.reason = reason


@dataclass(frozen=True)
class Entries:
    """Entry k of the matrix is at (rows[k], columns[k]), and is values[k] @ [parameters, 1]."""

    rows: Array
    columns: Array
    values: sp.csr_array


class Parametric:
    """The data of `compiled.program`, each a linear map of [parameters, 1].

    Parameters are flattened in cvxpy's column-major order. Any other parameter of the problem is
    taken at its value.

    Attributes
    ----------
    entries, limit
        The rows' matrix and right-hand side.
    cost, offset
        The linear objective to be minimised, in the problem's own units.
    """

    def __init__(self, problem: cp.Problem, parameters: Sequence[Leaf], what: str) -> None:
        """`parameters` may also be variables, which are then held as parameters."""
        stand_ins = {id(p): stand_in(p) for p in parameters}

        def replace(node: Any) -> Any:
            if id(node) in stand_ins:
                return stand_ins[id(node)]
            return at_value(node) if isinstance(node, cp.Parameter) else node

        for parameter in problem.parameters():
            if id(parameter) not in stand_ins and not _has_value(parameter):
                raise ValueError(f"the parameter {parameter.name()} of {what} has no value")
        written = [problem.objective, *problem.constraints]
        objective, *constraints = parts = [rewritten(part, replace) for part in written]
        problem = cp.Problem(objective, constraints)
        _refuse_unreadable(problem, parameters, what)
        if not problem.is_dcp() or not problem.is_dpp(quad_form_dpp="qp"):
            _refuse_irregular(written, parts, what)
        self.compiled = Compiled(problem)
        stuffed, program = self.compiled.stuffed, self.compiled.program

        # From cvxpy's order of parameters, which leaves out unused ones, to the order given. One
        # that is left in a bound or among an atom's settings joins the constant, at its value.
        *starts, last_column = np.cumsum([0, *(p.size for p in parameters)])
        start_of = {own.id: start for own, start in zip(stand_ins.values(), starts, strict=True)}
        width = int(last_column) + 1
        order = np.full(stuffed.total_param_size + 1, width - 1)
        weight = np.ones(len(order))
        for parameter in stuffed.parameters:
            columns = stuffed.param_id_to_col[parameter.id] + np.arange(parameter.size)
            if parameter.id in start_of:
                order[columns] = start_of[parameter.id] + np.arange(parameter.size)
            else:
                weight[columns] = np.ravel(at_value(parameter).value, order="F")

        def reordered(tensor: Any) -> sp.coo_array:
            tensor = sp.coo_array(tensor)
            tensor.eliminate_zeros()
            return sp.coo_array(
                (weight[tensor.col] * tensor.data, (tensor.row, order[tensor.col])),
                (tensor.shape[0], width),
            )

        objective = reordered(stuffed.q).tocsr()
        self.cost, self.offset = objective[:-1], objective[[-1]]
        places, values = _filled_rows(reordered(stuffed.A))
        column, row = np.divmod(places, max(stuffed.constr_size, 1))
        linear = row < len(program.rows)
        inside, last = linear & (column < program.size), linear & (column == program.size)
        self.entries = Entries(row[inside], column[inside], -values[inside])
        gather = sp.csr_array(
            (np.ones(last.sum()), (row[last], np.flatnonzero(last))),
            (len(program.rows), len(places)),
        )
        self.limit = gather @ values
        self.varies_curvature = stuffed.P is not None and bool(
            (reordered(stuffed.P).col < width - 1).any()
        )


def _filled_rows(tensor: sp.coo_array) -> tuple[Array, sp.csr_array]:
    """Their numbers and entries. The tensor has a row for every place of a matrix."""
    places = np.sort(tensor.row)
    places = places[np.diff(places, prepend=-1) > 0]
    rows = np.searchsorted(places, tensor.row)
    return places, sp.csr_array((tensor.data, (rows, tensor.col)), (len(places), tensor.shape[1]))


def varying(values: sp.csr_array) -> Array:
    """Which rows of a map of [parameters, 1] depend on the parameters."""
    return np.diff(values[:, :-1].indptr) > 0


def stand_in(leaf: Leaf) -> cp.Parameter:
    """A plain parameter with an entry for each of the leaf's, whatever structure that has."""
    if leaf.is_complex():
        raise ValueError(f"{leaf.name()} is complex; write its real and imaginary parts apart")
    return cp.Parameter(leaf.shape, leaf.name(), **signs_of(leaf), value=np.zeros(leaf.shape))


def signs_of(leaf: Leaf) -> dict[str, bool]:
    """The sign that a leaf was declared with, or that its bounds give it."""
    low, high = bounds_of(leaf)
    if leaf.is_nonneg() or (low >= 0).all():
        return {"nonneg": True}
    return {"nonpos": True} if leaf.is_nonpos() or (high <= 0).all() else {}


def bounds_of(leaf: Leaf) -> tuple[Array, Array]:
    """The bounds of each entry, as far as they are declared as dense numbers."""
    low, high = np.full(leaf.shape, -np.inf), np.full(leaf.shape, np.inf)
    for side, bound in zip((low, high), leaf.bounds or (), strict=False):
        if not isinstance(bound, cp.Expression) and not sp.issparse(bound):
            side[...] = bound
    if leaf.is_nonneg():
        low = np.maximum(low, 0)
    if leaf.is_nonpos() or leaf.attributes["boolean"] is True:
        high = np.minimum(high, 0 if leaf.is_nonpos() else 1)
    return low, high


def refuse_structure(parameter: cp.Parameter) -> None:
    """A set moves each entry on its own, so it would leave such a parameter's domain."""
    for attribute in _STRUCTURES:
        if parameter.attributes[attribute]:
            raise ValueError(
                f"the parameter {parameter.name()} has the attribute {attribute}; for a worst "
                "case, build it from a plain parameter of its free entries"
            )


def _has_value(parameter: cp.Parameter) -> bool:
    return (parameter.value if parameter.sparse_idx is None else parameter.value_sparse) is not None


def _refuse_unreadable(problem: cp.Problem, given: Sequence[Leaf], what: str) -> None:
    """Refuse what no column or linear map stands for, once the stand-ins are in place."""
    for leaf in (*problem.variables(), *problem.constants()):
        if leaf.is_complex():
            raise ValueError(f"{leaf.name()} in {what} is complex")
    left = {id(parameter) for parameter in problem.parameters()}
    for leaf in given:
        if id(leaf) in left:
            raise ValueError(
                f"in {what}, {leaf.name()} is a variable's bound or an atom's setting; write a "
                "bound that is a parameter as a constraint"
            )


def _refuse_irregular(written: Sequence[Any], parts: Sequence[Any], what: str) -> None:
    """Name the objective or constraint that breaks cvxpy's rules."""
    for original, part in zip(written, parts, strict=True):
        if not part.is_dcp():
            raise NotUnderstoodError(f"{what} is not convex in its own variables", original)
    broken = [o for o, part in zip(written, parts, strict=True) if not part.is_dcp(dpp=True)]
    raise NotUnderstoodError(
        f"{what} must be affine in what it takes as given, by cvxpy's DPP rules", *broken[:1]
    )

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
from robustsc.solvers.expressions import rewritten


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
        stand_ins = {
            id(p): cp.Parameter(p.shape, **signs_of(p), value=np.zeros(p.shape)) for p in parameters
        }

        def replace(node: Any) -> Any:
            if id(node) in stand_ins or not isinstance(node, cp.Parameter):
                return stand_ins.get(id(node), node)
            if node.value is None:
                raise ValueError(f"the parameter {node.name()} of {what} has no value")
            return cp.Constant(node.value)

        objective, *constraints = (
            rewritten(part, replace) for part in (problem.objective, *problem.constraints)
        )
        problem = cp.Problem(objective, constraints)
        if not problem.is_dcp():
            raise ValueError(f"{what} is not convex in its own variables")
        if not problem.is_dpp(quad_form_dpp="qp"):
            raise ValueError(
                f"{what} must be affine in what it takes as given, by cvxpy's DPP rules"
            )
        self.compiled = Compiled(problem)
        stuffed, program = self.compiled.stuffed, self.compiled.program
        if stuffed.lb_tensor is not None and any(v.parameters() for v in problem.variables()):
            raise ValueError(f"in {what}, write a bound that is a parameter as a constraint")

        # From cvxpy's order of parameters, which leaves out unused ones, to the order given.
        width = sum(p.size for p in parameters) + 1
        order, start = np.full(stuffed.total_param_size + 1, width - 1), 0
        for own in stand_ins.values():
            if (first := stuffed.param_id_to_col.get(own.id)) is not None:
                order[first : first + own.size] = start + np.arange(own.size)
            start += own.size

        def reordered(tensor: Any) -> sp.coo_array:
            tensor = sp.coo_array(tensor)
            tensor.eliminate_zeros()
            return sp.coo_array(
                (tensor.data, (tensor.row, order[tensor.col])), (tensor.shape[0], width)
            )

        objective = reordered(stuffed.q).tocsr()
        self.cost, self.offset = objective[:-1], objective[[-1]]
        tensor, height = reordered(stuffed.A), stuffed.constr_size
        places, entry = np.unique(tensor.row, return_inverse=True)
        values = sp.csr_array((tensor.data, (entry, tensor.col)), (len(places), width))
        column, row = np.divmod(places, max(height, 1))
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


def varying(values: sp.csr_array) -> Array:
    """Which rows of a map of [parameters, 1] depend on the parameters."""
    return np.diff(values[:, :-1].indptr) > 0


def signs_of(leaf: Leaf) -> dict[str, bool]:
    return {"nonneg": True} if leaf.is_nonneg() else {"nonpos": True} if leaf.is_nonpos() else {}

"""A problem compiled once for all values of its parameters."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from typing import Any

import cvxpy as cp
import numpy as np
import scipy.sparse as sp

from robustsc._checks import Array
from robustsc.solvers.core.program import Program
from robustsc.solvers.cvxpy_bridge.atoms import PRODUCTS, Role, role_of
from robustsc.solvers.cvxpy_bridge.compiler import Compiled
from robustsc.solvers.cvxpy_bridge.expressions import NotUnderstoodError, rewriter
from robustsc.solvers.cvxpy_bridge.leaves import Leaf, bounds_of, signs_within
from robustsc.solvers.cvxpy_bridge.reader import read

# The least and the greatest value of each entry of a parameter.
Range = tuple[Array, Array]


@dataclass(frozen=True)
class Entries:
    """A sparse matrix whose entries are affine in the parameters.

    Entry k is at (rows[k], columns[k]), and its value is values[k] @ [parameters, 1].
    """

    rows: Array
    columns: Array
    values: sp.csr_array

    def __getitem__(self, which: Array) -> "Entries":
        return Entries(self.rows[which], self.columns[which], self.values[which])


@dataclass(frozen=True)
class ParametricProgram:
    """A program whose numbers are linear maps of the vector [parameters, 1].

    Attributes
    ----------
    program
        Holds what no parameter changes: bounds, integrality, curves, and the kinds of the rows and
        cones.
    entries, limit
        The matrix and the right-hand side of the linear rows, and then of the rows whose slack lies
        in the cones.
    cost, offset, curvature
        The objective to be minimised, in the problem's own units. `curvature` is its Hessian.
    """

    program: Program
    entries: Entries
    limit: sp.csr_array
    cost: sp.csr_array
    offset: sp.csr_array
    curvature: Entries


class Parametric:
    """A compiled problem whose matrix, right-hand side and costs are affine in its parameters.

    Each is stored as a linear map of the vector [parameters, 1]. Parameters are flattened in
    cvxpy's column-major order. Any other parameter of the problem is taken at its value.

    Attributes
    ----------
    entries, limit
        The rows' matrix and right-hand side.
    cost, offset
        The linear objective to be minimised, in the problem's own units.
    model
        The same, with the cones and the quadratic part of the objective too.
    varies_curvature
        Whether the quadratic part of the objective depends on the parameters.
    """

    def __init__(
        self,
        problem: cp.Problem,
        parameters: Sequence[Leaf],
        what: str,
        ranges: Mapping[Any, Range] | None = None,
    ) -> None:
        """Compile `problem`, which error messages refer to as `what`.

        `parameters` may include variables, which are then treated as parameters. The sign of each,
        which cvxpy's convexity rules use, comes from `ranges` or else from its declaration.
        """
        stand_ins = {p.id: stand_in(p, (ranges or {}).get(p)) for p in parameters}
        self.compiled = Compiled(
            _disciplined(read(problem, parameters), stand_ins, what), list(stand_ins.values())
        )
        stuffed, program = self.compiled.stuffed, self.compiled.program

        # `order` maps cvxpy's numbering of the parameters' entries, which leaves out unused
        # parameters, to their positions in the order given. The constant comes last.
        *starts, last_column = np.cumsum([0, *(p.size for p in parameters)])
        width = int(last_column) + 1
        order = np.full(stuffed.total_param_size + 1, width - 1)
        for parameter, start in zip(stand_ins.values(), starts, strict=True):
            if (column := stuffed.param_id_to_col.get(parameter.id)) is not None:
                order[column : column + parameter.size] = start + np.arange(parameter.size)

        def reordered(tensor: Any) -> sp.coo_array:
            tensor = sp.coo_array(tensor)
            tensor.eliminate_zeros()
            return sp.coo_array(
                (tensor.data, (tensor.row, order[tensor.col])), (tensor.shape[0], width)
            )

        objective = reordered(stuffed.q).tocsr()
        self.cost, self.offset = objective[:-1], objective[[-1]]
        places, values = _filled_rows(reordered(stuffed.A))
        column, row = np.divmod(places, max(stuffed.constr_size, 1))
        program_row = np.full(stuffed.constr_size, -1)
        program_row[self.compiled.places] = np.arange(len(self.compiled.places))
        is_row = (row := program_row[row]) >= 0
        inside, last = is_row & (column < program.size), is_row & (column == program.size)
        entries = Entries(row[inside], column[inside], -values[inside])
        gather = sp.csr_array(
            (np.ones(last.sum()), (row[last], np.flatnonzero(last))),
            (len(self.compiled.places), len(places)),
        )
        limit, height = gather @ values, len(program.rows)
        self.entries, self.limit = entries[entries.rows < height], limit[:height]
        hessian = sp.coo_array((0, width)) if stuffed.P is None else reordered(stuffed.P)
        places, values = _filled_rows(hessian)
        curvature = Entries(*np.divmod(places, program.size), values)
        self.varies_curvature = bool(varying(values).any())
        self.model = ParametricProgram(program, entries, limit, self.cost, self.offset, curvature)


def _filled_rows(tensor: sp.coo_array) -> tuple[Array, sp.csr_array]:
    """The indices of the tensor's nonempty rows, and a matrix of just those rows.

    The tensor has a row for every position in the constraint matrix, so nearly all are empty.
    """
    places = np.sort(tensor.row)
    places = places[np.diff(places, prepend=-1) > 0]
    rows = np.searchsorted(places, tensor.row)
    return places, sp.csr_array((tensor.data, (rows, tensor.col)), (len(places), tensor.shape[1]))


def varying(values: sp.csr_array) -> Array:
    """Which rows of a map of [parameters, 1] depend on the parameters."""
    return np.diff(values[:, :-1].indptr) > 0


def stand_in(leaf: Leaf, within: Range | None = None) -> cp.Parameter:
    """A new parameter with the shape and sign of `leaf`, but no structure such as symmetry.

    The sign comes from the range `within` if it is given, and otherwise from the leaf's bounds.
    """
    if leaf.is_complex():
        raise ValueError(f"{leaf.name()} is complex; write its real and imaginary parts apart")
    signs = signs_within(*(within or bounds_of(leaf)))
    return cp.Parameter(leaf.shape, leaf.name(), **signs, value=np.zeros(leaf.shape))


def _disciplined(
    problem: cp.Problem, stand_ins: Mapping[int, cp.Parameter], what: str
) -> cp.Problem:
    """`problem` rewritten in the `stand_ins`, so that it obeys cvxpy's rules for parameters (DPP).

    Those rules let a parameter multiply only an expression without parameters. So in
    `penalty * pos(demand - x)` a new variable replaces the second factor. It is constrained to
    equal an affine factor, to lie above a convex one, and to lie below a concave one.
    """
    for leaf in (*problem.variables(), *problem.constants()):
        if leaf.is_complex():
            raise ValueError(f"{leaf.name()} in {what} is complex")
    definitions: list[cp.Constraint] = []

    def named(factor: cp.Expression) -> cp.Expression:
        if not factor.variables():
            return factor
        new = cp.Variable(factor.shape, nonneg=factor.is_nonneg())
        if factor.is_affine():
            definitions.append(new == factor)
        else:
            definitions.append(new >= factor if factor.is_convex() else new <= factor)
        return new

    def lifted(node: Any) -> Any:
        if role_of(node) is Role.BILINEAR_MAP and node.parameters():
            # cvxpy's backends compile `kron` and `convolve` with a parameter in only some
            # positions, so both atoms are refused whenever they hold one.
            raise NotUnderstoodError(f"in {what}, this product may hold nothing that varies", node)
        is_joint = role_of(node) in PRODUCTS and all(each.parameters() for each in node.args)
        return node.copy(list(map(named, node.args))) if is_joint else node

    written = [problem.objective, *problem.constraints]
    standing = rewriter(lambda n: stand_ins.get(n.id, n) if isinstance(n, Leaf) else n)
    parts = list(map(standing, written))
    for original, part in zip(written, parts, strict=True):
        if not part.is_dcp():
            raise NotUnderstoodError(f"{what} is not convex in its own variables", original)
    objective, *constraints = parts = list(map(rewriter(lifted), parts))
    problem = cp.Problem(objective, constraints + definitions)
    if not problem.is_dpp(quad_form_dpp="qp"):
        broken = [o for o, part in zip(written, parts, strict=True) if not part.is_dcp(dpp=True)]
        raise NotUnderstoodError(
            f"{what} must be affine in what it takes as given, by cvxpy's DPP rules", *broken[:1]
        )
    return problem

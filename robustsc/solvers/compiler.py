"""From a cvxpy problem to a `Program`, and from a point back to the problem's variables."""

import inspect
import math
import re
import warnings
from collections.abc import Iterator
from contextlib import contextmanager
from typing import Any, ClassVar

import cvxpy as cp
import numpy as np
import scipy.sparse as sp
from cvxpy import settings as keys
from cvxpy.constraints import PSD, SOC, ExpCone, PowCone3D
from cvxpy.lin_ops.lin_utils import ID_COUNTER
from cvxpy.reductions.solution import Solution
from cvxpy.reductions.solvers.conic_solvers.conic_solver import ConicSolver

from robustsc._arrays import whole_below
from robustsc._checks import Array
from robustsc.solvers.cones import Cones
from robustsc.solvers.curves import Affine, Curves, Rows
from robustsc.solvers.expressions import (
    CurvePoints,
    Exclusive,
    Products,
    in_true_shapes,
    written_nodes,
)
from robustsc.solvers.program import Outcome, Program


class _Matrices(ConicSolver):
    """A stand-in solver that accepts everything, so that cvxpy hands over its matrices whole.

    cvxpy's own SCIP interface drops rows without coefficients and the bounds of booleans, and its
    HiGHS interface reports a point where there is none. So it is used to compile only.
    """

    MIP_CAPABLE = True
    BOUNDED_VARIABLES = True
    SUPPORTED_CONSTRAINTS: ClassVar = [
        *ConicSolver.SUPPORTED_CONSTRAINTS,
        *(SOC, PSD, ExpCone, PowCone3D),
    ]
    MI_SUPPORTED_CONSTRAINTS = SUPPORTED_CONSTRAINTS
    EXP_CONE_ORDER: ClassVar = [0, 1, 2]

    def name(self) -> str:
        return "ROBUSTSC"

    def import_solver(self) -> None:
        """There is nothing to import."""

    def supports_quad_obj(self) -> bool:
        return True

    def cite(self, data: Any) -> str:
        return ""

    def solve_via_data(self, *arguments: Any, **keywords: Any) -> None:
        raise TypeError("this solver only compiles")

    def invert(self, solution: dict[str, Any], inverse_data: Any) -> Solution:
        if "primal" in solution and "eq_dual" not in solution:
            point = {inverse_data[self.VAR_ID]: solution["primal"]}
            return Solution(solution["status"], solution["value"], point, {}, {})
        return super().invert(solution, inverse_data)


_MATRICES = _Matrices()
_MOST_DENSE = 1_000_000
# Names that a reader of LP or MPS files takes for a keyword, or for the start of a number.
_RESERVED_NAME = re.compile(
    r"$|\d|inf|nan|e(\d|$)|(m(in|ax)(imi[sz]e|imum)?|subject|such|that|to|st|bounds?|free|end|int"
    r"|integers?|gen|generals?|bin|binary|binaries|semis?|sos[12]?|s[12]|name|obj(sense|name)?"
    r"|rows|columns|rhs|ranges|endata|marker|[qc]section|q(c?matrix|uadobj)|indicators)$",
    re.IGNORECASE,
)
_LONGEST_STEM = 200


def next_id() -> int:
    """The id that cvxpy will give to the next variable or constraint made in this process."""
    return ID_COUNTER.count


def reserve_ids(below: int) -> None:
    """Keep cvxpy from giving out ids that objects from another process already have.

    It tells variables apart by id alone, and counts from one in every process.
    """
    ID_COUNTER.count = max(ID_COUNTER.count, below)


def require_columns(variable: cp.Variable) -> None:
    """Refuse a variable whose entries are not each a column of the compiled program."""
    for attribute in ("complex", "imag", "hermitian", "diag", "sparsity"):
        if variable.attributes[attribute]:
            raise ValueError(
                f"the variable {variable.name()} has the attribute {attribute}, which this "
                "method does not take; use a plain variable and constraints"
            )


def _backend(problem: cp.Problem) -> str | None:
    """The one in C++ is twice as quick on small models, but makes the A of x @ A dense."""
    sizes = [c.size for c in problem.constants() if sp.issparse(c.value)]
    if max(sizes, default=0) > _MOST_DENSE:
        return keys.COO_CANON_BACKEND
    if not problem.parameters():
        suits_cpp = problem._supports_cpp() and problem._max_ndim() <= 2
        return keys.CPP_CANON_BACKEND if suits_cpp else keys.SCIPY_CANON_BACKEND
    written = written_nodes(problem.objective, *problem.constraints)
    if any(isinstance(node, cp.conv | cp.convolve) and node.parameters() for node in written):
        # No other backend convolves a parameter.
        return keys.CPP_CANON_BACKEND
    # Parameters that are not DPP are then taken at their values, in every release of cvxpy.
    return None if problem.is_dpp(quad_form_dpp="qp") else keys.SCIPY_CANON_BACKEND


def _without_derived_bounds(problem: cp.Problem) -> None:
    """Have cvxpy pass on the bounds of variables, but derive none for those that it adds.

    Its interval arithmetic takes 2 * (A @ x) to lie in [0, 0] where x has no bound and A has a
    zero, which fixes the variable of abs or max at zero. No option separates the two.
    """
    cache = problem._cache
    # The options after the first three are unset, and their number differs between releases.
    unset = [None] * (len(inspect.signature(cache.make_key).parameters) - 3)
    key = cache.make_key(_MATRICES, False, False, *unset)
    if cache.key != key:
        chain = problem._construct_chain(solver=_MATRICES, canon_backend=_backend(problem))
        chain.solver_context.solver_supports_bounds = False
        cache.invalidate()
        cache.key, cache.solving_chain = key, chain


@contextmanager
def _without_values(problem: cp.Problem) -> Iterator[None]:
    """cvxpy makes starts of the values left by an earlier solve, and fails at that for `cvar`."""
    held = [(variable, variable._value) for variable in problem.variables()]
    for variable, _ in held:
        variable._value = None
    try:
        yield
    finally:
        for variable, value in held:
            variable._value = value


class Compiled:
    """A cvxpy problem and its `program`, whose objective is the problem's divided by `scale`."""

    def __init__(self, problem: cp.Problem) -> None:
        self.problem = problem
        parts = (*problem.variables(), *problem.parameters(), *problem.constraints)
        duals = (dual for each in problem.constraints for dual in each.dual_variables)
        reserve_ids(1 + max((each.id for each in (*parts, *duals)), default=0))
        # cvxpy multiplies infinite bounds by zero, and remarks on its choice of backend.
        with np.errstate(invalid="ignore"), warnings.catch_warnings(), _without_values(problem):
            warnings.filterwarnings("ignore", ".*(Defaulting to the|The CPP) .* backend")
            _without_derived_bounds(problem)
            data, self._chain, self._inverse = problem.get_problem_data(_MATRICES)
        self.stuffed = data[keys.PARAM_PROB]
        self._dims = dims = data[ConicSolver.DIMS]

        cost, size = data[keys.C], len(data[keys.C])
        quadratic = data.get(keys.P)
        if quadratic is not None:
            quadratic = sp.csc_array(quadratic) if quadratic.count_nonzero() else None
        self._refuse_nan(data)
        self.unit = _objective_unit(cost, quadratic)
        self.scale = -self.unit if isinstance(problem.objective, cp.Maximize) else self.unit

        matrix, limit = sp.csr_array(data[keys.A]), data[keys.B]
        linear = dims.zero + dims.nonneg
        self.program = Program(
            cost / self.unit,
            float(self._inverse[-1][keys.OFFSET]) / self.unit,
            Rows(matrix[:linear], limit[:linear], np.arange(linear) < dims.zero),
            *self._bounds(data, size),
            Cones(
                Affine(-matrix[linear:], limit[linear:]),
                *(tuple(dims.soc), tuple(dims.psd), dims.exp, tuple(dims.p3d)),
            ),
            None if quadratic is None else quadratic / self.unit,
            tuple(
                self._curves(variable, size)
                for variable in problem.variables()
                if isinstance(variable, CurvePoints)
            ),
            self._columns_of(Exclusive, 2),
            self._columns_of(Products, 3),
        )

    def columns(self, variable: cp.Variable) -> Array:
        """The columns of `variable`, in the variable's own shape.

        The mirrored entries of a symmetric variable share a column.
        """
        require_columns(variable)
        start = self.stuffed.var_id_to_col[variable.id]
        if any(variable.attributes[each] for each in ("symmetric", "PSD", "NSD")):
            # cvxpy keeps the upper triangle of each matrix, row by row.
            row, column = np.triu_indices(variable.shape[-1])
            kept = (*variable.shape[:-2], len(row))
            columns = np.zeros(variable.shape, dtype=int)
            columns[..., row, column] = columns[..., column, row] = start + np.arange(
                math.prod(kept)
            ).reshape(kept, order="F")
            return columns
        return (start + np.arange(variable.size)).reshape(variable.shape, order="F")

    def column_names(self) -> list[str]:
        """A name for each column. cvxpy's own export names the entries of a matrix out of order."""
        names = [f"x{column}" for column in range(self.program.size)]
        # A symmetric variable is compiled to a nameless one with the same id.
        own = {variable.id: variable for variable in self.problem.variables()}
        for variable in (own.get(each.id, each) for each in self.stuffed.variables):
            stem = "".join(c if c.isascii() and c.isalnum() else "_" for c in variable.name())
            stem = ("_" * bool(_RESERVED_NAME.match(stem)) + stem)[:_LONGEST_STEM]
            for index, column in np.ndenumerate(self.columns(variable)):
                names[column] = f"{stem}({','.join(map(str, index))})" if index else stem
        unique = len(set(names)) == len(names)
        return names if unique else [f"{name}#{column}" for column, name in enumerate(names)]

    def assign(self, x: Array) -> None:
        """Give the problem's variables the values of `x`, and change nothing else."""
        raw = {"status": cp.OPTIMAL, "primal": x, "value": 0.0}
        values = self._chain.invert(raw, self._inverse).primal_vars
        for variable in self.problem.variables():
            variable.save_value(values[variable.id])

    def write_back(self, outcome: Outcome, proven: bool = True) -> None:
        """Give the problem's variables, duals, value and status what `outcome` holds."""
        for constraint in self.problem.constraints:
            for dual in constraint.dual_variables:
                dual.save_value(None)
        raw: dict[str, Any]
        if outcome.x is not None:
            raw = {"status": cp.OPTIMAL, "primal": outcome.x, "value": 0.0}
            if outcome.row_duals is not None:
                own = outcome.row_duals[: len(self.program.rows)]
                conic = np.zeros(0) if outcome.cone_duals is None else outcome.cone_duals
                duals = self.unit * np.concatenate([own, conic])
                raw["eq_dual"], raw["ineq_dual"] = np.split(duals, [self._dims.zero])
        else:
            raw = {"status": cp.UNBOUNDED if outcome.status == "unbounded" else cp.INFEASIBLE}
        self.problem.unpack(self._chain.invert(raw, self._inverse))
        objective = in_true_shapes(self.problem.objective)
        if outcome.x is not None and objective is not self.problem.objective:
            self.problem._value = objective.value
        # cvxpy has no public way to say that a solver stopped early.
        if outcome.x is None and outcome.status not in ("infeasible", "unbounded"):
            self.problem._status, self.problem._value = cp.USER_LIMIT, None
        elif outcome.x is not None and not proven:
            self.problem._status = cp.USER_LIMIT

    def _bounds(self, data: dict[str, Any], size: int) -> tuple[Array, Array, Array]:
        lower, upper = (
            np.full(size, default) if data[key] is None else data[key].astype(float)
            for key, default in ((keys.LOWER_BOUNDS, -np.inf), (keys.UPPER_BOUNDS, np.inf))
        )
        boolean, integer = np.zeros((2, size), dtype=bool)
        boolean[[int(index[0]) for index in self.stuffed.x.boolean_idx]] = True
        integer[[int(index[0]) for index in self.stuffed.x.integer_idx]] = True
        integer |= boolean
        lower[boolean], upper[boolean] = lower[boolean].clip(min=0), upper[boolean].clip(max=1)
        lower[integer] = -whole_below(-lower[integer])
        upper[integer] = whole_below(upper[integer])
        return lower, upper, integer

    def _columns_of(self, kind: type, rows: int) -> Array:
        found = [self.columns(v) for v in self.problem.variables() if isinstance(v, kind)]
        return np.hstack([np.zeros((rows, 0), dtype=int), *found])

    def _curves(self, points: CurvePoints, width: int) -> Curves:
        start, count = int(self.columns(points)[0]), points.size // 3
        argument, weight, height = (
            Affine.columns(start + part * count, count, width) for part in range(3)
        )
        return Curves(argument, weight, height, points.tangent)

    @staticmethod
    def _refuse_nan(data: dict[str, Any]) -> None:
        coefficients = np.concatenate([data[keys.C], data[keys.A].data])
        if not np.isfinite(coefficients).all() or np.isnan(data[keys.B]).any():
            raise ValueError("the problem's data hold NaN or an infinite coefficient")


def _objective_unit(cost: Array, quadratic: sp.csc_array | None) -> float:
    """A power of two that lifts tiny coefficients to about one. Huge ones may be prohibitive."""
    largest = max(np.abs(cost).max(initial=0), 0 if quadratic is None else abs(quadratic).max())
    return 2.0 ** round(math.log2(largest)) if 0 < largest < 1 else 1.0

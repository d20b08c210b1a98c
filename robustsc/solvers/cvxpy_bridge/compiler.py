"""From a cvxpy problem to a `Program`, and from a point back to the problem's variables."""

import itertools
import math
import re
import threading
import warnings
from collections.abc import Sequence
from contextlib import suppress
from typing import Any, ClassVar

import cvxpy as cp
import numpy as np
import scipy.sparse as sp
from cvxpy import settings as keys
from cvxpy.reductions.cvx_attr2constr import CvxAttr2Constr
from cvxpy.reductions.solution import Solution
from cvxpy.reductions.solvers.conic_solvers.conic_solver import ConicSolver

from robustsc._arrays import integer_below, power_of_two
from robustsc._checks import Array
from robustsc.solvers.core.cones import Cones
from robustsc.solvers.core.program import Outcome, Program
from robustsc.solvers.core.rows import Affine, Curves, Rows
from robustsc.solvers.cvxpy_bridge.expressions import (
    CounterpartAtom,
    NotUnderstoodError,
    rewritten_problem,
    written_nodes,
)
from robustsc.solvers.cvxpy_bridge.leaves import (
    CurvePoints,
    Products,
    Sos1Pairs,
    assign,
    clear_duals,
    require_columns,
)
from robustsc.solvers.cvxpy_bridge.reader import distinct, read


class _CompilingSolver(ConicSolver):
    """A custom solver that accepts everything, so that cvxpy hands over its matrices intact.

    cvxpy's own SCIP interface drops rows without coefficients and the bounds of booleans, and its
    HiGHS interface reports a point where there is none. So cvxpy is used only to compile.
    """

    MIP_CAPABLE = True
    # For a solver that takes bounds, cvxpy also derives some, and wrongly: it takes 2 * (A @ x) to
    # lie in [0, 0] where x is free and A has a zero. So bounds arrive as rows.
    BOUNDED_VARIABLES = False
    SUPPORTED_CONSTRAINTS: ClassVar = [
        *ConicSolver.SUPPORTED_CONSTRAINTS,
        *(cp.SOC, cp.PSD, cp.ExpCone, cp.PowCone3D),
    ]
    MI_SUPPORTED_CONSTRAINTS = SUPPORTED_CONSTRAINTS
    EXP_CONE_ORDER: ClassVar = [0, 1, 2]

    def name(self) -> str:
        # cvxpy compiles a perspective's function for the installed solver of this name, in any
        # case, but refuses a custom solver whose name is exactly that of one of its own.
        return "clarabel"

    def import_solver(self) -> None:
        """There is nothing to import."""

    def supports_quad_obj(self) -> bool:
        return True

    def cite(self, data: Any) -> str:
        return ""

    def solve_via_data(self, *arguments: Any, **keywords: Any) -> None:
        raise TypeError("this solver only compiles")

    def invert(self, solution: dict[str, Any], inverse_data: Any) -> Solution:
        if "eq_dual" not in solution:
            point = {inverse_data[self.VAR_ID]: solution["primal"]}
            return Solution(solution["status"], solution["value"], point, {}, {})
        return super().invert(solution, inverse_data)


# Names that a reader of LP or MPS files takes for a keyword, or for the start of a number.
_RESERVED_NAME = re.compile(
    r"$|\d|inf|nan|e(\d|e|$)|(m(in|ax)(imi[sz]e|imum)?|subject|such|that|to|st|bounds?|free|end|int"
    r"|integers?|gen|generals?|bin|binary|binaries|semis?|sos[12]?|s[12]|name|obj(sense|name)?"
    r"|rows|columns|rhs|ranges|endata|marker|[qc]section|q(c?matrix|uadobj)|indicators"
    r"|pwl(obj)?|scenario|gencons)$",
    re.IGNORECASE,
)
# A variable's name is cut to this many characters in the column names of an exported file.
_LONGEST_STEM = 200
# cvxpy's default backend is used if the variables together, and each single subexpression, have at
# most this many entries. That backend is faster than SciPy's on small models, but far slower on
# large ones.
_MOST_FOR_DEFAULT = 3000
# The exceptions that cvxpy raises when it accepts an atom in a model, but cannot compile it in that
# shape or position.
_FAILURES = (AssertionError, IndexError, NotImplementedError, ValueError)
# The filters of warnings belong to the whole process, so threads take turns at changing them.
_FILTERING = threading.RLock()


class Compiled:
    """A cvxpy problem and its `program`, whose objective is the problem's divided by `scale`.

    Attributes
    ----------
    unit, scale
        `unit` is the objective's positive scaling factor. `scale` is the same, but negative if the
        problem maximises.
    stuffed
        cvxpy's own matrices for the problem.
    places
        The index among cvxpy's rows of each of the program's rows: first the linear ones, then
        those of the cones.
    """

    def __init__(self, problem: cp.Problem, varying: Sequence[cp.Parameter] | None = None) -> None:
        """Compile `problem` into `program`.

        cvxpy's matrices in `stuffed` stay affine functions of the `varying` parameters. All other
        parameters are replaced by their values.
        """
        self.problem, self._read = problem, _ready_for_tangents(read(problem, varying or ()))
        try:
            data, self._chain, self._inverse = _problem_data(self._read, varying)
        except _FAILURES as error:
            reason = f"cvxpy cannot compile the model ({error!r})"
            raise NotUnderstoodError(reason, *_uncompilable(self._read, varying)) from error
        self.stuffed, dims = data[keys.PARAM_PROB], data[ConicSolver.DIMS]
        renamed, starts = self._chain.compose_var_id_map(), self.stuffed.var_id_to_col
        self._starts = {
            v.id: starts.get(renamed.get(v.id, [v.id])[0]) for v in self._read.variables()
        }

        cost, size = data[keys.C], len(data[keys.C])
        quadratic = data.get(keys.P)
        if quadratic is not None:
            quadratic = sp.csc_array(quadratic) if quadratic.count_nonzero() else None
        self._refuse_nan(data)
        self.unit = objective_unit(cost, quadratic)
        self.scale = -self.unit if isinstance(problem.objective, cp.Maximize) else self.unit

        matrix, limit = sp.csr_array(data[keys.A]), data[keys.B]
        self._equalities, self._height = dims.zero, len(limit)
        of_bounds = dims.zero + np.arange(self._count_of_bounds())
        of_bounds = of_bounds[np.diff(matrix.indptr)[of_bounds] == 1]
        linear = np.delete(np.arange(dims.zero + dims.nonneg), of_bounds)
        conic = dims.zero + dims.nonneg + self._order_of_cones()
        self.places = np.append(linear, conic)
        self.program = Program(
            cost / self.unit,
            float(self._inverse[-1][keys.OFFSET]) / self.unit,
            Rows(matrix[linear], limit[linear], linear < dims.zero),
            *self._bounds(matrix[of_bounds], limit[of_bounds]),
            Cones(
                Affine(-matrix[conic], limit[conic]),
                *(tuple(dims.soc), tuple(dims.psd), dims.exp, tuple(dims.p3d)),
            ),
            None if quadratic is None else quadratic / self.unit,
            tuple(
                self._curves(variable, size)
                for variable in problem.variables()
                if isinstance(variable, CurvePoints)
            ),
            self._columns_of(Sos1Pairs, 2),
            self._columns_of(Products, 3),
        )

    def columns(self, variable: cp.Variable) -> Array:
        """The columns of `variable`, in the variable's own shape.

        The mirrored entries of a symmetric variable share a column.
        """
        require_columns(variable)
        start = self._starts[variable.id]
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
        for variable in self.problem.variables():
            stem = "".join(c if c.isascii() and c.isalnum() else "_" for c in variable.name())
            stem = ("_" * bool(_RESERVED_NAME.match(stem)) + stem)[:_LONGEST_STEM]
            for index, column in np.ndenumerate(self.columns(variable)):
                names[column] = f"{stem}({','.join(map(str, index))})" if index else stem
        unique = len(set(names)) == len(names)
        return names if unique else [f"{name}#{column}" for column, name in enumerate(names)]

    def values(self, x: Array) -> dict[int, Array]:
        """The value of each variable at the program's point `x`, by the variable's id."""
        return self._inverted(x).primal_vars

    def assign(self, x: Array | None) -> None:
        """Give the problem's variables the values of `x`, and change nothing else."""
        values = {} if x is None else self.values(x)
        assign({variable: values.get(variable.id) for variable in self.problem.variables()})

    def write_back(self, outcome: Outcome) -> None:
        """Store the solution and duals of `outcome` in the user's variables and constraints."""
        self.assign(outcome.x)
        clear_duals(self.problem.constraints)
        if outcome.x is None or outcome.row_duals is None:
            return
        conic = np.zeros(0) if outcome.cone_duals is None else outcome.cone_duals
        known = self.unit * np.append(outcome.row_duals[: len(self.program.rows)], conic)
        duals = np.zeros(self._height)
        duals[self.places[: len(known)]] = known
        equal, unequal = np.split(duals, [self._equalities])
        dual_values = self._inverted(outcome.x, eq_dual=equal, ineq_dual=unequal).dual_vars
        for written, copied in zip(
            distinct(self.problem.constraints), self._read.constraints, strict=False
        ):
            if copied.id in dual_values:
                written.save_dual_value(dual_values[copied.id])

    def _inverted(self, x: Array, **duals: Array) -> Solution:
        """Map a solution back through cvxpy's reductions, to the variables and constraints."""
        raw = {"status": cp.OPTIMAL, "primal": x, "value": 0.0, **duals}
        return self._chain.invert(raw, self._inverse)

    def _count_of_bounds(self) -> int:
        """The number of inequality rows that state the variables' signs and bounds.

        cvxpy puts these rows before all other inequalities.
        """
        step = self._chain.get(CvxAttr2Constr)
        if not self._inverse[self._chain.reductions.index(step)]:
            return 0
        others, rows = set(step.cons_id_map.values()), self.stuffed.constr_map[cp.NonNeg]
        return sum(row.size for row in itertools.takewhile(lambda c: c.id not in others, rows))

    def _order_of_cones(self) -> Array:
        """A permutation of cvxpy's conic rows that makes each cone's rows consecutive.

        cvxpy interleaves the entries of a stack of semidefinite matrices.
        """
        orders, start = [np.zeros(0, dtype=int)], 0
        for kind in (cp.SOC, cp.PSD, cp.ExpCone, cp.PowCone3D):
            for cone in self.stuffed.constr_map.get(kind, ()):
                stacked = math.prod(cone.args[0].shape[:-2]) if kind is cp.PSD else 1
                orders.append(start + np.arange(cone.size).reshape(-1, stacked).T.ravel())
                start += cone.size
        return np.concatenate(orders)

    def _bounds(self, rows: sp.csr_array, limit: Array) -> tuple[Array, Array, Array]:
        """The columns' lower bounds, upper bounds and integrality mask.

        The bounds come from `rows` ≤ `limit`, where each row has one entry. They are rounded
        inwards for integer columns.
        """
        size, is_upper = rows.shape[1], rows.data > 0
        lower, upper, ends = np.full(size, -np.inf), np.full(size, np.inf), limit / rows.data + 0.0
        np.maximum.at(lower, rows.indices[~is_upper], ends[~is_upper])
        np.minimum.at(upper, rows.indices[is_upper], ends[is_upper])
        boolean, integer = np.zeros((2, size), dtype=bool)
        boolean[[int(index[0]) for index in self.stuffed.x.boolean_idx]] = True
        integer[[int(index[0]) for index in self.stuffed.x.integer_idx]] = True
        integer |= boolean
        lower[boolean], upper[boolean] = lower[boolean].clip(min=0), upper[boolean].clip(max=1)
        lower[integer] = -integer_below(-lower[integer])
        upper[integer] = integer_below(upper[integer])
        return lower, upper, integer

    def _columns_of(self, kind: type, rows: int) -> Array:
        """The columns of all variables of the class `kind`, side by side in `rows` rows."""
        blocks = [self.columns(v) for v in self.problem.variables() if isinstance(v, kind)]
        return np.hstack([np.zeros((rows, 0), dtype=int), *blocks])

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


def _problem_data(problem: cp.Problem, varying: Sequence[cp.Parameter] | None) -> Any:
    """The result of cvxpy's `get_problem_data`, from the backend that suits the problem."""
    with _FILTERING, np.errstate(invalid="ignore"), warnings.catch_warnings():
        # cvxpy warns when it approximates an exponent by a fraction. The warning is needless,
        # because `reader` has already refined each fraction until its error is negligible.
        warnings.filterwarnings("ignore", ".* is being approximated")
        warnings.filterwarnings("ignore", ".*Defaulting to the SCIPY backend")
        if varying is None and _is_small(problem):
            return problem.get_problem_data(_CompilingSolver(), ignore_dpp=True)
        if sum(each.size for each in varying or ()) >= keys.DPP_PARAM_THRESHOLD:
            # The COO backend is far faster on large parameters, but fails on a factor such as
            # 0 * parameter. SciPy's backend then takes over.
            with suppress(ValueError):
                return problem.get_problem_data(
                    _CompilingSolver(), canon_backend=cp.COO_CANON_BACKEND
                )
        return problem.get_problem_data(
            _CompilingSolver(), ignore_dpp=varying is None, canon_backend=cp.SCIPY_CANON_BACKEND
        )


def _is_small(problem: cp.Problem) -> bool:
    """Whether the problem is small enough for cvxpy's default backend.

    That backend is twice as fast as SciPy's on small models. But it does not give the matrices as
    functions of the parameters, and on 15,000 columns it takes ten times as long and 300 MB more.
    """
    if sum(variable.size for variable in problem.variables()) > _MOST_FOR_DEFAULT:
        return False
    terms = (
        node for node in written_nodes(problem) if node.args and isinstance(node, cp.Expression)
    )
    return all(term.size <= _MOST_FOR_DEFAULT for term in terms)


def _uncompilable(problem: cp.Problem, varying: Sequence[cp.Parameter] | None) -> list[Any]:
    """The objective or the first constraint that fails to compile alone, as a list of one.

    The list is empty if each part compiles.
    """
    anchor = cp.Variable() >= 0
    for part in (problem.objective, *problem.constraints):
        is_row = isinstance(part, cp.Constraint)
        alone = cp.Problem(cp.Minimize(0), [part, anchor]) if is_row else cp.Problem(part, [anchor])
        try:
            _problem_data(alone, varying)
        except _FAILURES:
            return [part]
    return []


def objective_unit(cost: Array, quadratic: sp.csc_array | None) -> float:
    """The power of two to divide the objective by, so that tiny coefficients become about one.

    Large coefficients are not scaled down, since they may be prohibitive penalties beside which the
    ordinary costs would vanish.
    """
    largest = max(np.abs(cost).max(initial=0), 0 if quadratic is None else abs(quadratic).max())
    return float(power_of_two(largest)) if 0 < largest < 1 else 1.0


def _ready_for_tangents(problem: cp.Problem) -> cp.Problem:
    """`problem` with each atom that needs tangents marked as safe for cvxpy to compile.

    Such an atom is only an outer approximation of a convex function, so it otherwise refuses to be
    compiled. Here the function goes into the `Program` as `Curves`, and the solver refines the
    approximation with tangent cuts.
    """

    def replace(node: Any) -> Any:
        is_curve = isinstance(node, CounterpartAtom) and node.needs_tangents
        return node.with_tangents_to_come() if is_curve else node

    has_curves = any(isinstance(variable, CurvePoints) for variable in problem.variables())
    return rewritten_problem(problem, replace) if has_curves else problem

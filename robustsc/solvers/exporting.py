"""Export of a linear or mixed-integer linear problem as an LP or MPS file for other solvers."""

import warnings
from dataclasses import replace
from pathlib import Path

import cvxpy as cp
import numpy as np
import scipy.sparse as sp

from robustsc._checks import Array
from robustsc._files import SIGNATURE, PathLike, replacing
from robustsc.solvers.backends.highs import Highs
from robustsc.solvers.core.program import Program
from robustsc.solvers.core.rows import Curves, Rows, scaled
from robustsc.solvers.cvxpy_bridge.compiler import Compiled

# The range of numbers that survives being read from a file.
# _LEAST_ENTRY is the smallest safe coefficient, since HiGHS and SCIP drop one of 1e-9.
# _MOST_ENTRY is the largest safe coefficient, since HiGHS refuses one of 1e15.
# _INFINITE is the size from which all solvers take a number for infinite.
_LEAST_ENTRY, _MOST_ENTRY, _INFINITE = 1e-8, 1e14, 1e20
# The solvers' default tolerance, both on a row's violation and on a reduced cost. A cost below it
# is as good as zero to them.
_TOLERANCE = 1e-6
# _CURVE_ERROR is how far the exported tangents may lie below a curve of expected leftover, as a
# share of its demand's size.
# _ROUNDING is the error up to which the tangents count as exact, so that no warning is given.
_CURVE_ERROR, _ROUNDING = 1e-5, 1e-10
_CAVEAT = (
    f"The file has tangents for expected leftover, within {_CURVE_ERROR:g} of each demand's size.",
    "Its optimum is thus a bound, which may be slightly better than the true one.",
)
# The name of the column that carries the objective's constant. It cannot clash with a variable's
# name, because those have no full stop in the file.
_CONSTANT = "objective.constant"


def export(problem: cp.Problem, path: PathLike) -> None:
    """Write a linear or mixed-integer linear problem as an `.lp` or `.mps` file.

    Entry [i, j] of a variable `flow` is the column `flow(i,j)`. The objective's constant is the
    cost of a column that is fixed at one. A row that a reader would misread is multiplied by a
    power of two, and a number that this cannot mend is refused.

    A curve of expected leftover gets as many tangents as bring it within 1e-5 of its demand's size
    at every quantity. Unless they are exact, a warning and a comment in the file say so.
    """
    if Path(path).suffix not in (".lp", ".mps"):
        raise ValueError(f"{path}: the name must end in .lp or .mps")
    compiled = Compiled(problem)
    program, scale, names = compiled.program, compiled.scale, compiled.column_names()
    if not program.is_linear or program.needs_scip:
        raise ValueError("only linear and mixed-integer linear problems can be exported")
    tangents = [_missing_tangents(curves, program.rows) for curves in program.curves]
    rows = Rows.stack([program.rows, *(added for added, _ in tangents)], program.size)
    is_approximate = any(error > _ROUNDING for _, error in tangents)
    program = replace(program, cost=program.cost * scale, offset=program.offset * scale, rows=rows)
    # GLPK refuses an .lp file whose objective has no term.
    if program.offset or not program.cost.any():
        program, names = _with_constant_column(program), [*names, _CONSTANT]
    program = replace(program, rows=_readable_rows(program, names))
    _refuse_extremes(program, names)
    with replacing(path) as scratch:
        Highs(program).write(scratch, names, maximize=scale < 0)
        mark = "\\" if scratch.suffix == ".lp" else "*"
        head = "".join(f"{mark} {line}\n" for line in [SIGNATURE, *_CAVEAT * is_approximate])
        scratch.write_bytes(head.encode() + scratch.read_bytes())
    if is_approximate:
        warnings.warn(" ".join(_CAVEAT), stacklevel=2)


def _missing_tangents(curves: Curves, rows: Rows) -> tuple[Rows, float]:
    """The tangent rows to add to `rows`, and the most by which `curves` then exceed the tangents.

    This is the sandwich algorithm: a convex curve is furthest above its tangents where two
    neighbouring ones meet, so a tangent is added at each such point until the error is small.
    """
    stated = (rows.matrix @ curves.height.matrix.T).tocoo()
    # Recover the tangents that `rows` already holds. The problem is convex, so they are the only
    # rows that bound a curve's height from below, that is, with a negative coefficient on it.
    row, entry = stated.row[stated.data < 0], stated.col[stated.data < 0]
    slope, intercept = (
        rows.matrix[row].multiply(side.matrix[entry]).sum(axis=1)
        for side in (curves.argument, curves.weight)
    )
    added: list[Rows] = []
    while True:
        order = np.lexsort((intercept, slope, entry))
        entry, slope, intercept = entry[order], slope[order], intercept[order]
        left = np.flatnonzero((np.diff(entry) == 0) & (np.diff(slope) > 0))
        points = -np.diff(intercept)[left] / np.diff(slope)[left]
        new_slope, new_intercept = curves.tangent(entry[left], points)
        error = (new_slope - slope[left]) * points + new_intercept - intercept[left]
        # A new tangent's slope must lie strictly between those of its neighbours. One that repeats
        # a slope would be generated again in every round, and the loop would never end.
        is_far = (error > _CURVE_ERROR) & (slope[left] < new_slope) & (new_slope < slope[left + 1])
        if not is_far.any():
            return Rows.stack(added, rows.matrix.shape[1]), error.max(initial=0)
        added.append(curves.cuts(entry[left[is_far]], points[is_far]))
        entry = np.append(entry, entry[left[is_far]])
        slope = np.append(slope, new_slope[is_far])
        intercept = np.append(intercept, new_intercept[is_far])


def _with_constant_column(program: Program) -> Program:
    """The program with its objective's constant as the cost of a new column that is fixed at one.

    A bare constant is not portable: Gurobi reads it as a name in an .lp file, and GLPK negates it
    in an .mps file. If the constant is zero, the column has cost one and is fixed at zero.
    """
    return replace(
        program,
        cost=np.append(program.cost, program.offset or 1.0),
        offset=0.0,
        rows=Rows.stack([program.rows], program.size + 1),
        lower=np.append(program.lower, float(bool(program.offset))),
        upper=np.append(program.upper, float(bool(program.offset))),
        integer=np.append(program.integer, False),
    )


def _readable_rows(program: Program, names: list[str]) -> Rows:
    """The program's rows, in a form that other solvers read without changing their meaning.

    A row whose coefficients a reader would drop or refuse, or are so small that its tolerance would
    hardly enforce the row, is scaled by a power of two so that the geometric mean of its largest
    and smallest coefficients is near one. Coefficients that are rounding noise, and rows that
    constrain nothing, are removed. Raises `ValueError` if a row's coefficients are too far apart
    for any scaling factor.
    """
    rows = program.rows[np.flatnonzero(program.rows.limit < np.inf)]
    entries, height = rows.matrix.tocoo(), len(rows)
    sizes, (largest, _) = np.abs(entries.data), _extremes(rows.matrix)
    extent = np.maximum(np.abs(program.lower), np.abs(program.upper))[entries.col]
    # No scaling factor can save an entry below 1e-16 of its row's largest. To judge whether it may
    # be dropped, its column is assumed to stay within the program's largest finite bound or limit.
    is_lost = sizes < _LEAST_ENTRY**2 * largest[entries.row]
    extent[is_lost] = extent[is_lost].clip(max=_limits(program)[2].max(initial=1))
    # A tiny entry is dropped as rounding noise if it cannot move its row noticeably, even with its
    # column at the largest value that the bounds allow.
    limit = _LEAST_ENTRY * np.minimum(largest[entries.row], 1)
    kept = (sizes >= _LEAST_ENTRY) | (sizes > limit / np.maximum(extent, 1))
    places = entries.row[kept], entries.col[kept]
    matrix = sp.csr_array((entries.data[kept], places), rows.matrix.shape)
    largest, least = _extremes(matrix)
    is_extreme = (least < _LEAST_ENTRY) | (largest < 1e-3) | (largest > _MOST_ENTRY) | (least > 1e9)
    factor = np.ones(height)
    factor[is_extreme] = 2 ** -np.round(np.log2([largest, least]).mean(axis=0)[is_extreme])
    for row in np.flatnonzero(least * factor < _LEAST_ENTRY)[:1]:
        bad = matrix[[row]]
        raise ValueError(
            f"{names[bad.indices[np.abs(bad.data).argmin()]]} has the coefficient {least[row]:g} "
            f"in a row with {largest[row]:g}, so other solvers would drop it; measure that "
            "variable in other units, or set the coefficient to 0 if it is rounding noise"
        )
    # GLPK refuses a row without entries.
    is_empty = (np.diff(matrix.indptr) == 0) & (rows.floor <= 0) & (rows.limit >= 0)
    readable = Rows(scaled(matrix, factor, 1.0), rows.limit * factor, rows.equal)
    return readable[np.flatnonzero(~is_empty)]


def _extremes(matrix: sp.csr_array) -> tuple[Array, Array]:
    """The largest and the smallest nonzero magnitude in each row, or 1 for both in an empty row."""
    entries, height = matrix.tocoo(), matrix.shape[0]
    row, sizes = entries.row[entries.data != 0], np.abs(entries.data[entries.data != 0])
    largest, least = np.zeros(height), np.full(height, np.inf)
    np.maximum.at(largest, row, sizes)
    np.minimum.at(least, row, sizes)
    return np.where(largest > 0, largest, 1), np.where(largest > 0, least, 1)


def _limits(program: Program) -> tuple[Array, Array, Array]:
    """The magnitudes of the numbers that limit columns: their bounds, and their rows' limits.

    Returns three arrays, with an item for each lower bound, upper bound and matrix entry: the
    column, the magnitude of the limit as stated (zero if it is infinite), and that magnitude
    divided by the row's largest entry (by one for a bound).
    """
    entries, size = program.rows.matrix.tocoo(), program.size
    column = np.concatenate([np.arange(size), np.arange(size), entries.col])
    stated = np.abs(np.concatenate([program.lower, program.upper, program.rows.limit[entries.row]]))
    stated[np.isinf(stated)] = 0
    unit = np.append(np.ones(2 * size), _extremes(program.rows.matrix)[0][entries.row])
    return column, stated, stated / unit


def _refuse_extremes(program: Program, names: list[str]) -> None:
    """Raise `ValueError` for a cost, bound or limit that readers would take for zero or infinite.

    Scaling a row cannot mend these. Only another unit for the variable or the objective can, and
    that would change the meaning of the file's columns or its optimal value.
    """
    column, stated, limit = _limits(program)
    cost, reach = np.abs(program.cost), np.ones(program.size)
    np.maximum.at(reach, column, limit)
    is_tiny = (cost < _TOLERANCE) & (program.lower < program.upper)
    ordinary = cost[~is_tiny & (program.lower < program.upper)].sum()
    is_huge_limit = stated >= _INFINITE
    is_tiny_limit = (limit < _LEAST_ENTRY) & (limit * cost[column] > 1e3 * _TOLERANCE)
    is_tiny_cost = is_tiny & (cost * reach > 10 * _TOLERANCE * ordinary)
    for columns, fault, reading in (
        (column[is_huge_limit], "a bound or a row's limit of 1e20 or more", "infinite"),
        (np.flatnonzero(cost >= _INFINITE), "a cost of 1e20 or more", "infinite"),
        (np.flatnonzero(is_tiny_cost), "a cost below 1e-6 that matters", "0"),
        (column[is_tiny_limit], "a bound or a row's limit below 1e-8 that matters", "0"),
    ):
        if len(columns):
            raise ValueError(
                f"{names[columns[0]]} has {fault}, which other solvers take for {reading}; "
                "measure that variable, or the objective, in other units"
            )

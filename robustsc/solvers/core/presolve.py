"""Presolve: singleton rows as bounds, redundant rows, bound propagation and big-M tightening.

Propagation finds the bounds that a program's rows imply. With them, a big-M that stands for
"unlimited" can be replaced by what its row really needs. `RowBounds` turns the singleton rows of a
recourse problem into bounds, for many right-hand sides at once.
"""

import math
from dataclasses import replace

import numpy as np
import scipy.sparse as sp

from robustsc._arrays import integer_below
from robustsc._checks import Array
from robustsc.solvers.core.program import Program
from robustsc.solvers.core.rows import Rows, singleton_rows

# The most passes of bound propagation. It stops sooner once a pass halves no column's range.
_MOST_PASSES = 12
# A bound that is derived from a row is loosened by this share of the row's terms, so that rounding
# never cuts off a feasible point.
_ROUNDING = 1e-13


class _Inequalities:
    """Rows as flat arrays of their nonzero entries, with each equality as two inequalities."""

    def __init__(self, rows: Rows) -> None:
        entries = sp.coo_array(sp.vstack([rows.matrix, -rows.matrix[rows.equal]], format="csr"))
        self.limit = np.append(rows.limit, -rows.limit[rows.equal])
        kept = (entries.data != 0) & (self.limit[entries.row] < math.inf)
        self.row, self.column, self.value = entries.row[kept], entries.col[kept], entries.data[kept]

    def others(self, positive: Array, negative: Array) -> tuple[Array, Array, Array]:
        """For each entry, the activity of the other terms in its row.

        A column takes its value from `positive` where its coefficient is positive, and else from
        `negative`. Returns the sum of the finite other terms, an allowance for the rounding error
        in that sum, and whether any other term is infinite.
        """
        terms = self.value * np.where(self.value > 0, positive[self.column], negative[self.column])
        is_infinite = np.isinf(terms)
        terms[is_infinite] = 0
        total, size, count = (
            np.bincount(self.row, each, len(self.limit))[self.row]
            for each in (terms, np.abs(terms), is_infinite)
        )
        # An entry that is its row's only nonzero term has no sum to round. It gets no allowance for
        # one, so that a bound of zero stays exactly zero.
        size[size == np.abs(terms)] = 0
        return total - terms, _ROUNDING * (size + np.abs(self.limit[self.row])), count > is_infinite


def implied_bounds(
    program: Program, cutoff: float | None = None, keeps_zeros: bool = False
) -> tuple[Array, Array]:
    """The lower and upper bounds that propagation through the rows finds for each column.

    By default every feasible point meets them. If a `cutoff` is given, which may be infinite, they
    may also use the objective: they need only keep one optimum that costs at most the cutoff. If
    `keeps_zeros` is set, a bound that is zero but for rounding is made exactly zero, and is not
    widened.
    """
    rows, lower, upper = program.rows, program.lower.copy(), program.upper.copy()
    if cutoff is not None and cutoff < math.inf:
        most = cutoff - program.offset + 1e-6 * (abs(cutoff) + abs(program.offset))
        rows = Rows.stack([rows, Rows.at_most(program.cost[None, :], np.array([most]))])
    entries = _Inequalities(rows)
    column, value, limit = entries.column, entries.value, entries.limit[entries.row]
    is_positive = value > 0
    for _ in range(_MOST_PASSES):
        before = upper - lower
        rest, rounding, is_infinite = entries.others(lower, upper)
        is_zero = keeps_zeros & (np.abs(limit - rest) <= rounding / 10)
        ends = (
            np.where(is_infinite, math.inf, np.where(is_zero, 0, limit - rest + rounding)) / value
        )
        np.minimum.at(upper, column[is_positive], ends[is_positive])
        np.maximum.at(lower, column[~is_positive], ends[~is_positive])
        if cutoff is not None:
            upper = np.minimum(upper, _dominance_bounds(program, entries, lower, upper))
        if (lower > upper).any():
            # The program is infeasible, which is for a solver to prove.
            return program.lower, program.upper
        if not (upper - lower < 0.5 * before).any():
            break
    return lower, upper


def _dominance_bounds(
    program: Program, entries: _Inequalities, lower: Array, upper: Array
) -> Array:
    """Upper bounds by a dominance argument, which keep at least one optimum.

    Raising a column with a nonnegative cost helps only in the rows where its coefficient is
    negative. It need go no higher than satisfies each of these alone, with the other columns at
    their worst. Columns with a negative cost or in a nonlinear term get no bound.
    """
    rest, rounding, is_infinite = entries.others(upper, lower)
    helps = entries.value < 0
    shortfall = np.where(is_infinite, math.inf, rest - entries.limit[entries.row] + rounding)
    most = np.where(np.isfinite(lower), lower, math.inf)
    np.maximum.at(most, entries.column[helps], (shortfall / -entries.value)[helps])
    most = np.where(program.integer, np.ceil(most), most)
    return np.where((program.cost >= 0) & ~program.is_nonlinear, most, math.inf)


def with_tight_big_ms(program: Program, cutoff: float = math.inf) -> Program:
    """The program with each big-M reduced to what its row needs (coefficient tightening).

    If a row can be violated by at most d within the implied bounds, the integer column that
    switches it off needs a coefficient of only d. Coefficients within 16 times that are left alone,
    and `program` itself is returned if none changes. An optimum that costs at most `cutoff` is
    kept.
    """
    if not program.integer.any():
        return program
    lower, upper = implied_bounds(program, cutoff)
    rows, is_integer = program.rows, program.integer
    lower, upper = (
        np.where(is_integer, program.lower, lower),
        np.where(is_integer, program.upper, upper),
    )
    entries = sp.coo_array(rows.matrix, copy=True)
    entries.eliminate_zeros()
    row, column, value = entries.row, entries.col, entries.data
    terms = value * np.where(value > 0, upper[column], lower[column])
    greatest, size = (np.bincount(row, each, len(rows)) for each in (terms, np.abs(terms)))
    with np.errstate(invalid="ignore"):
        excess = greatest - rows.limit + _ROUNDING * (size + np.abs(rows.limit))
    needed = np.where(rows.equal | np.isnan(excess), math.inf, 1.001 * excess.clip(min=0))[row]
    switches = is_integer[column] & (lower[column] == 0) & ((value < 0) | (upper[column] == 1))
    is_reduced = switches & (np.abs(value) > 16 * needed)
    if not is_reduced.any():
        return program
    entries.data = np.where(is_reduced, np.sign(value) * needed, value)
    # A positive big-M is also part of its row's limit. It is subtracted before its replacement is
    # added, or rounding could swallow the replacement and leave the limit too low.
    old, new = (
        np.bincount(row, v * (is_reduced & (value > 0)), len(rows)) for v in (value, entries.data)
    )
    limit = (rows.limit - old) + new
    return replace(program, rows=Rows(sp.csr_array(entries), limit, rows.equal))


class RowBounds:
    """The rows of a recourse problem that hold a single variable, treated as its bounds.

    The simplex method handles bounds far faster than rows, and linking rows such as flow ≤ demand ×
    open are usually most of a model. `general` holds the indices of the other rows.
    """

    def __init__(self, program: Program) -> None:
        rows, matrix = program.rows, program.rows.matrix
        single, column, coefficient = singleton_rows(matrix)
        self.general = np.flatnonzero(np.diff(matrix.indptr) != 1)
        self._stated_bounds, self._sides = (program.lower, program.upper), []
        for sign in (-1, 1):
            remaining, layers = np.flatnonzero((sign * coefficient > 0) | rows.equal[single]), []
            # A column may have several singleton rows on one side. They are split into layers with
            # at most one row for each column, so that a layer can be applied in one vectorised
            # step.
            while remaining.size:
                layer = remaining[np.unique(column[remaining], return_index=True)[1]]
                layers.append((column[layer], single[layer], coefficient[layer]))
                remaining = np.setdiff1d(remaining, layer)
            self._sides.append(layers)

    def of(self, limit: Array) -> list[Array]:
        """The columns' lower and upper bounds, for each right-hand side (each row of `limit`)."""
        bounds = [np.tile(stated, (len(limit), 1)) for stated in self._stated_bounds]
        for bound, tighter, layers in zip(
            bounds, (np.maximum, np.minimum), self._sides, strict=True
        ):
            for columns, rows, coefficients in layers:
                bound[:, columns] = tighter(bound[:, columns], limit[:, rows] / coefficients)
        return bounds

    def multipliers(self, limit: Array, bounds: list[Array], reduced: Array, duals: Array) -> None:
        """Fill in the duals of the singleton rows in `duals`, from the reduced costs `reduced`.

        Each reduced cost goes to the first row that sets the bound at which its column stands.
        """
        for bound, unassigned, layers in zip(
            bounds, (reduced.clip(min=0), reduced.clip(max=0)), self._sides, strict=True
        ):
            for columns, rows, coefficients in layers:
                taken = unassigned[:, columns] * (
                    bound[:, columns] == limit[:, rows] / coefficients
                )
                duals[:, rows] -= taken / coefficients
                unassigned[:, columns] -= taken


def without_redundant_rows(program: Program) -> Program:
    """The program without the rows that its column bounds already imply.

    A network model has rows for each site, and many are redundant because most sites are fixed.
    """
    rows, entries = program.rows, program.rows.matrix.tocoo()
    ends = np.array([program.lower, program.upper])[:, entries.col]
    terms = entries.data * np.where(entries.data == 0, 0, ends)
    least, most = (np.bincount(entries.row, f(terms, axis=0), len(rows)) for f in (np.min, np.max))
    return replace(program, rows=rows[(most > rows.limit) | (rows.equal & (least < rows.limit))])


def with_rows_as_bounds(
    program: Program, parametric: sp.csr_array | None = None
) -> tuple[Program, Array]:
    """Turn singleton rows into bounds. Returns the new program and the indices of the rows kept.

    `parametric` holds each row's terms in columns outside the program, such as first-stage
    decisions or a scenario's data. A row with any such term is not a constant bound, and is kept.
    """
    rows, matrix = program.rows, sp.csr_array(program.rows.matrix, copy=True)
    matrix.eliminate_zeros()
    outside_terms = sp.csr_array((len(rows), 0)) if parametric is None else parametric
    single, column, value = singleton_rows(matrix, abs(outside_terms).sum(axis=1) == 0)
    end, lower, upper = rows.limit[single] / value, program.lower.copy(), program.upper.copy()
    absolute = _absolute_values(replace(rows, matrix=matrix), outside_terms)
    lower[absolute] = lower[absolute].clip(min=0)
    floors, caps = (value < 0) | rows.equal[single], (value > 0) | rows.equal[single]
    np.maximum.at(lower, column[floors], end[floors])
    np.minimum.at(upper, column[caps], end[caps])
    lower = np.where(program.integer, -integer_below(-lower), lower)
    upper = np.where(program.integer, integer_below(upper), upper)
    # Where the new bounds cross, the rows are kept instead. The solver can then tell a rounding
    # error from true infeasibility.
    crossed = lower > upper
    lower[crossed], upper[crossed] = program.lower[crossed], program.upper[crossed]
    kept = np.setdiff1d(np.arange(len(rows)), single[~crossed[column]])
    return replace(program, rows=rows[kept], lower=lower + 0.0, upper=upper + 0.0), kept


def _absolute_values(rows: Rows, outside_terms: sp.csr_array) -> Array:
    """The columns t whose only rows are t ≥ e and t ≥ −e, which is how cvxpy states |e|."""
    by_column = sp.csc_array(rows.matrix)
    twice = np.flatnonzero(np.diff(by_column.indptr) == 2)
    pairs = sp.csr_array(by_column[:, twice].T)
    is_floor = (pairs.data < 0).reshape(-1, 2).all(axis=1)
    pairs.data = -1 / pairs.data
    sums = pairs @ sp.hstack([rows.matrix, outside_terms, sp.csr_array(rows.limit[:, None])])
    return twice[is_floor & ((sums != 0).sum(axis=1) == 1)]

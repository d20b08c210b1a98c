"""Presolve: singleton rows as bounds, redundant rows, bound propagation and big-M tightening.

Bounds that a program's rows imply, and the "unlimited" coefficients that they replace.

A recourse's rows of one column, as that column's bounds.
"""

import math
from dataclasses import replace

import numpy as np
import scipy.sparse as sp

from robustsc._arrays import integer_below
from robustsc._checks import Array
from robustsc.solvers.core.program import Program
from robustsc.solvers.core.rows import Rows, singleton_rows

_MOST_PASSES = 12
# A sum is widened by this share of its terms, so that rounding never cuts a point off.
_ROUNDING = 1e-13


class _Inequalities:
    """Rows as their entries, with each equality as two inequalities."""

    def __init__(self, rows: Rows) -> None:
        entries = sp.coo_array(sp.vstack([rows.matrix, -rows.matrix[rows.equal]], format="csr"))
        self.limit = np.append(rows.limit, -rows.limit[rows.equal])
        kept = (entries.data != 0) & (self.limit[entries.row] < math.inf)
        self.row, self.column, self.value = entries.row[kept], entries.col[kept], entries.data[kept]

    def others(self, positive: Array, negative: Array) -> tuple[Array, Array, Array]:
        """For each entry: the sum of its row's other terms, its rounding, and if it is infinite.

        Each column stands at `positive` or `negative`, by its entry's sign.
        """
        terms = self.value * np.where(self.value > 0, positive[self.column], negative[self.column])
        endless = np.isinf(terms)
        terms[endless] = 0
        total, size, count = (
            np.bincount(self.row, each, len(self.limit))[self.row]
            for each in (terms, np.abs(terms), endless)
        )
        # With no other terms nothing is rounded, and a bound of zero comes out as zero.
        size[size == np.abs(terms)] = 0
        return total - terms, _ROUNDING * (size + np.abs(self.limit[self.row])), count > endless


def implied_bounds(
    program: Program, cutoff: float | None = None, keeps_zeros: bool = False
) -> tuple[Array, Array]:
    """Bounds that every feasible point meets.

    With a `cutoff`, which may be infinite, they need only keep one optimum that costs at most that.
    With `keeps_zeros`, a bound that is zero but for rounding is zero, and is not widened.
    """
    rows, lower, upper = program.rows, program.lower.copy(), program.upper.copy()
    if cutoff is not None and cutoff < math.inf:
        most = cutoff - program.offset + 1e-6 * (abs(cutoff) + abs(program.offset))
        rows = Rows.stack([rows, Rows.at_most(program.cost[None, :], np.array([most]))])
    entries = _Inequalities(rows)
    column, value, limit = entries.column, entries.value, entries.limit[entries.row]
    rises = value > 0
    for _ in range(_MOST_PASSES):
        before = upper - lower
        rest, rounding, endless = entries.others(lower, upper)
        is_zero = keeps_zeros & (np.abs(limit - rest) <= rounding / 10)
        ends = np.where(endless, math.inf, np.where(is_zero, 0, limit - rest + rounding)) / value
        np.minimum.at(upper, column[rises], ends[rises])
        np.maximum.at(lower, column[~rises], ends[~rises])
        if cutoff is not None:
            upper = np.minimum(upper, _most_useful(program, entries, lower, upper))
        if (lower > upper).any():
            # The program is infeasible, which is for a solver to prove.
            return program.lower, program.upper
        if not (upper - lower < 0.5 * before).any():
            break
    return lower, upper


def _most_useful(program: Program, entries: _Inequalities, lower: Array, upper: Array) -> Array:
    """A column that costs something need go no higher than meets, alone, each row that it helps."""
    rest, rounding, endless = entries.others(upper, lower)
    helps = entries.value < 0
    lacking = np.where(endless, math.inf, rest - entries.limit[entries.row] + rounding)
    most = np.where(np.isfinite(lower), lower, math.inf)
    np.maximum.at(most, entries.column[helps], (lacking / -entries.value)[helps])
    most = np.where(program.integer, np.ceil(most), most)
    return np.where((program.cost >= 0) & ~program.is_nonlinear, most, math.inf)


def with_tight_big_ms(program: Program, cutoff: float = math.inf) -> Program:
    """With each big-M cut to what its row can need. An optimum within `cutoff` is kept.

    A row that is exceeded by at most d needs no more than d from an integer that switches it off.
    """
    if not program.integer.any():
        return program
    lower, upper = implied_bounds(program, cutoff)
    rows, whole = program.rows, program.integer
    lower, upper = np.where(whole, program.lower, lower), np.where(whole, program.upper, upper)
    entries = sp.coo_array(rows.matrix, copy=True)
    entries.eliminate_zeros()
    row, column, value = entries.row, entries.col, entries.data
    terms = value * np.where(value > 0, upper[column], lower[column])
    greatest, size = (np.bincount(row, each, len(rows)) for each in (terms, np.abs(terms)))
    with np.errstate(invalid="ignore"):
        excess = greatest - rows.limit + _ROUNDING * (size + np.abs(rows.limit))
    needed = np.where(rows.equal | np.isnan(excess), math.inf, 1.001 * excess.clip(min=0))[row]
    switches = whole[column] & (lower[column] == 0) & ((value < 0) | (upper[column] == 1))
    cut = switches & (np.abs(value) > 16 * needed)
    if not cut.any():
        return program
    entries.data = np.where(cut, np.sign(value) * needed, value)
    # The big-Ms go first, or rounding could leave the limit below what replaces them.
    old, new = (np.bincount(row, v * (cut & (value > 0)), len(rows)) for v in (value, entries.data))
    limit = (rows.limit - old) + new
    return replace(program, rows=Rows(sp.csr_array(entries), limit, rows.equal))


class RowBounds:
    """Rows with one recourse variable are its bounds, which the simplex method handles far faster.

    Linking rows such as flow ≤ demand × open are usually most of a model.
    """

    def __init__(self, program: Program) -> None:
        rows, matrix = program.rows, program.rows.matrix
        single, column, coefficient = singleton_rows(matrix)
        self.general = np.flatnonzero(np.diff(matrix.indptr) != 1)
        self._own, self._sides = (program.lower, program.upper), []
        for sign in (-1, 1):
            left, layers = np.flatnonzero((sign * coefficient > 0) | rows.equal[single]), []
            # A column may have several such rows. In each layer it has one.
            while left.size:
                layer = left[np.unique(column[left], return_index=True)[1]]
                layers.append((column[layer], single[layer], coefficient[layer]))
                left = np.setdiff1d(left, layer)
            self._sides.append(layers)

    def of(self, limit: Array) -> list[Array]:
        """The lower and upper bounds, with a row for each row of `limit`."""
        bounds = [np.tile(own, (len(limit), 1)) for own in self._own]
        for bound, tighter, layers in zip(
            bounds, (np.maximum, np.minimum), self._sides, strict=True
        ):
            for columns, rows, coefficients in layers:
                bound[:, columns] = tighter(bound[:, columns], limit[:, rows] / coefficients)
        return bounds

    def multipliers(self, limit: Array, bounds: list[Array], reduced: Array, duals: Array) -> None:
        """Give each reduced cost to the first row that set the bound at which its column stands."""
        for bound, owed, layers in zip(
            bounds, (reduced.clip(min=0), reduced.clip(max=0)), self._sides, strict=True
        ):
            for columns, rows, coefficients in layers:
                taken = owed[:, columns] * (bound[:, columns] == limit[:, rows] / coefficients)
                duals[:, rows] -= taken / coefficients
                owed[:, columns] -= taken


def without_redundant_rows(program: Program) -> Program:
    """Those that the bounds imply. A network has rows for each site, and most have no choice."""
    rows, entries = program.rows, program.rows.matrix.tocoo()
    ends = np.array([program.lower, program.upper])[:, entries.col]
    terms = entries.data * np.where(entries.data == 0, 0, ends)
    least, most = (np.bincount(entries.row, f(terms, axis=0), len(rows)) for f in (np.min, np.max))
    return replace(program, rows=rows[(most > rows.limit) | (rows.equal & (least < rows.limit))])


def with_rows_as_bounds(
    program: Program, parametric: sp.csr_array | None = None
) -> tuple[Program, Array]:
    """Singleton rows become their columns' bounds. Also returns the rows that are kept.

    `parametric` holds each row's terms in other columns than the program's, such as a first
    stage's or a scenario's data. A row with any such term is no fixed bound.
    """
    rows, matrix = program.rows, sp.csr_array(program.rows.matrix, copy=True)
    matrix.eliminate_zeros()
    unknown = sp.csr_array((len(rows), 0)) if parametric is None else parametric
    single, column, value = singleton_rows(matrix, abs(unknown).sum(axis=1) == 0)
    end, lower, upper = rows.limit[single] / value, program.lower.copy(), program.upper.copy()
    absolute = _absolute_values(replace(rows, matrix=matrix), unknown)
    lower[absolute] = lower[absolute].clip(min=0)
    floors, caps = (value < 0) | rows.equal[single], (value > 0) | rows.equal[single]
    np.maximum.at(lower, column[floors], end[floors])
    np.minimum.at(upper, column[caps], end[caps])
    lower = np.where(program.integer, -integer_below(-lower), lower)
    upper = np.where(program.integer, integer_below(upper), upper)
    # Bounds that cross are left to the solver, which knows rounding from infeasibility.
    crossed = lower > upper
    lower[crossed], upper[crossed] = program.lower[crossed], program.upper[crossed]
    kept = np.setdiff1d(np.arange(len(rows)), single[~crossed[column]])
    return replace(program, rows=rows[kept], lower=lower + 0.0, upper=upper + 0.0), kept


def _absolute_values(rows: Rows, unknown: sp.csr_array) -> Array:
    """The columns t whose only rows are t ≥ e and t ≥ −e, which is how cvxpy states |e|."""
    by_column = sp.csc_array(rows.matrix)
    twice = np.flatnonzero(np.diff(by_column.indptr) == 2)
    pairs = sp.csr_array(by_column[:, twice].T)
    is_floor = (pairs.data < 0).reshape(-1, 2).all(axis=1)
    pairs.data = -1 / pairs.data
    sums = pairs @ sp.hstack([rows.matrix, unknown, sp.csr_array(rows.limit[:, None])])
    return twice[is_floor & ((sums != 0).sum(axis=1) == 1)]

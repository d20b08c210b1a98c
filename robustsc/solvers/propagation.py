"""Bounds that a program's rows imply, and the "unlimited" coefficients that they replace."""

import math
from dataclasses import replace

import numpy as np
import scipy.sparse as sp

from robustsc._checks import Array
from robustsc.solvers.curves import Rows
from robustsc.solvers.program import Program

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
    return np.where((program.cost >= 0) & ~program.is_entangled, most, math.inf)


def tightened(program: Program, cutoff: float = math.inf) -> Program:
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

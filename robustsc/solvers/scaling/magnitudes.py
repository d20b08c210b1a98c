"""How large a program's columns, rows and objective are near a point.

Coefficients alone cannot say. A cost of 1e9 is a price in rupiah or a lane that is never to be
used, and a capacity of 1e9 is grams or "unlimited". The amounts at a good point tell them apart.
"""

import math
from dataclasses import dataclass

import numpy as np
import scipy.sparse as sp

from robustsc._checks import Array
from robustsc.solvers.core.presolve import implied_bounds
from robustsc.solvers.core.program import Program

# A term that could be this many times its row's size is steep.
STEEP = 256.0
_PASSES, _MOST_SHRINKING, _SPECK = 4, 1024.0, 1e-11


def without_roundoff(matrix: sp.sparray) -> sp.coo_array:
    """Less what is left of a zero after rounding, such as cos(π/2), which says nothing of sizes."""
    entries = sp.coo_array(matrix)
    sizes, largest = np.abs(entries.data), np.zeros(entries.shape[0])
    np.maximum.at(largest, entries.row, sizes)
    kept = sizes > np.minimum(_SPECK, 1e-9 * largest[entries.row])
    return sp.coo_array((entries.data[kept], (entries.row[kept], entries.col[kept])), entries.shape)


def _telling_costs(program: Program) -> Array:
    """Where most costs are tiny, they are in a large unit, and the few others are prohibitive."""
    kept = without_roundoff(sp.coo_array(program.cost[None, :]))
    return kept.toarray()[0] if 2 * kept.nnz >= np.count_nonzero(program.cost) else program.cost


def is_well_scaled(program: Program) -> bool:
    """Whether a solver's absolute tolerances suit the numbers as they stand."""

    def within(values: Array, least: float, most: float) -> bool:
        sizes = np.abs(values[np.isfinite(values) & (values != 0)])
        return bool(sizes.min(initial=least) >= least and sizes.max(initial=0) <= most)

    rows, cones = program.rows, program.cones.rotated
    squares = np.zeros(0) if program.quadratic is None else program.quadratic.diagonal()
    tangent = np.zeros(program.size, dtype=bool)
    for curves in program.curves:
        for side in (curves.argument, curves.weight):
            tangent[side.matrix.indices] = True
    entries = without_roundoff(rows.matrix)
    return (
        within(entries.data[~tangent[entries.col]], 1e-5, 1e5)
        and within(cones.matrix.data, 1e-5, 1e4)
        and within(np.concatenate([rows.limit, program.lower, program.upper]), 1e-5, 1e6)
        and within(cones.offset, 1e-4, 1e4)
        and within(np.append(_telling_costs(program), squares), 1e-6, 1e6)
    )


@dataclass(frozen=True)
class Magnitudes:
    """
    Attributes
    ----------
    columns
        An amount of each that would matter, and at least the amount at the point.
    rows, cones
        The size of the terms in each linear row, and in each rotated row of the cones.
    turnover, objective
        The size of the objective's terms, and the amount that must be resolved to many digits.
    zero
        What an objective that is about zero is measured against.
    idle
        Columns at zero that cannot go below it. Making such a column cheaper loses no point.
    grain
        The least amount of each column that matters to any of its rows.
    grounds
        What a miss in each linear row is measured against. For a row in use, that rests on what it
        carries, so that no guess of a size can excuse a wrong point.
    """

    columns: Array
    rows: Array
    cones: Array
    turnover: float
    objective: float
    zero: float
    idle: Array
    grain: Array
    grounds: Array


class MagnitudeEstimator:
    """A program's linear rows, rotated cone rows and objective, as one list of entries."""

    def __init__(self, program: Program) -> None:
        self.program, rows, cones = program, program.rows, program.cones.rotated
        self._binds = rows.limit < math.inf
        self._cost = _telling_costs(program)
        parts = [without_roundoff(rows.matrix), without_roundoff(cones.matrix), self._cost[None, :]]
        matrix = sp.vstack(parts, format="coo")
        counts = np.append(self._binds, np.ones(len(cones) + 1, dtype=bool))
        kept = (np.abs(matrix.data) > 1e-100) & counts[matrix.row]
        self._row, self._column, self._value = matrix.row[kept], matrix.col[kept], matrix.data[kept]
        self._entry, self._height = np.abs(self._value), matrix.shape[0]
        self._limit = np.concatenate([np.where(self._binds, rows.limit, 0), -cones.offset, [0]])
        self._two_sided = np.append(rows.equal, np.ones(len(cones) + 1, dtype=bool))

        lower, upper = implied_bounds(program, keeps_zeros=True)
        self._nonnegative, reach = lower >= 0, np.maximum(np.abs(lower), np.abs(upper))
        self._is_free = np.isinf(lower)
        self._reach = np.where(reach > 0, reach, math.inf)
        rises, falls, positive = upper[self._column] > 0, lower[self._column] < 0, self._value > 0
        # Whether a term can add to its row, and whether it can take from it.
        self._adds = np.where(positive, rises, falls)
        self._takes = np.where(positive, falls, rises)
        self._is_bound = np.bincount(self._row, minlength=self._height)[self._row] == 1
        self._is_bound &= self._row < len(rows)
        self._rigid = program.is_unscalable
        self._nearest_zero = program.relaxed().snapped(np.zeros(program.size))

    def around(
        self, x: Array, steep: float = STEEP, ceiling: Array | float = math.inf
    ) -> Magnitudes:
        """The sizes at `x`, whose noise has been set to zero. No column's exceeds `ceiling`."""
        row, column, entry = self._row, self._column, self._entry
        # A small floor under a column is lost in too large a unit, and is what shows the right one.
        x = np.where(x == 0, self._nearest_zero, x)
        least = np.where(self._rigid, np.maximum(np.abs(x), 1), np.abs(x))
        load = self._loads(x)
        useful = self._useful(load, least, ceiling)
        usual = self._usual_term(useful)
        value, zero = self._objective(x, usual, load[-1])
        if load[-1] < value:
            load[-1] = value
            useful = self._useful(load, least, ceiling)
        # Columns take their sizes from the rows in use, and pass them on through the idle ones.
        size = np.where(load > 0, load, math.inf)
        for daring in (0, 0, 1, 1, 2, 2) if self.program.cones else (0,) * _PASSES:
            size = self._row_sizes(load, size, useful, least, daring)
            passed = self._by_column(np.maximum, _known(size)[row] / entry, 0)
            useful = np.where(np.isinf(useful) & (passed > 0), np.maximum(passed, least), useful)
        useful[np.isinf(useful)] = 1.0
        size = self._row_sizes(load, size, useful, least)
        size[np.isinf(size)] = 1.0
        if not usual:
            size[-1] = value = self._usual_term(useful) or 1.0
            zero = min(value, 1.0)

        # A steep term that cannot simply be made cheaper shrinks its column.
        idle = self._nonnegative & (x == 0) & (steep == STEEP)
        is_cheapened = idle[column] & (self._value > 0)
        is_cheapened &= ~self._two_sided[row] | (row == self._height - 1)
        fits = self._fits(size, steep)
        most = self._by_column(np.minimum, fits, math.inf, ~is_cheapened & ~self._is_bound)
        columns = np.minimum(useful, steep * most)
        if (squares := self.program.quadratic) is not None:
            with np.errstate(divide="ignore"):
                columns = np.minimum(columns, np.sqrt(steep * size[-1] / abs(squares.diagonal())))
        columns = np.maximum(columns, least)
        bounds = self._is_bound & (self._limit[row] == 0)
        size[row[bounds]] = (entry * columns[column])[bounds]
        grounds = np.where(load > 0, np.minimum(size, 100 * load), size)
        fits = np.where(load[row] > 0, np.minimum(fits, grounds[row] / entry), fits)
        grain = np.minimum(columns, self._by_column(np.minimum, fits, math.inf, ~self._is_bound))
        count = len(self.program.rows)
        rows, cones = size[:count], size[count:-1]
        return Magnitudes(columns, rows, cones, size[-1], value, zero, idle, grain, grounds[:count])

    def _fits(self, size: Array, steep: float) -> Array:
        """For each entry, the amount of its column that fills its row.

        A column that loosens a tiny row may be wanted in far greater amounts by another. A unit to
        suit the first would hide it from the second, and the solver would prove a false bound.
        """
        fits = size[self._row] / self._entry
        wanted = self._by_column(np.maximum, fits, 0, self._takes & ~self._is_bound)
        loosens = self._takes & ~self._two_sided[self._row]
        return np.maximum(fits, loosens * wanted[self._column] / (steep * _MOST_SHRINKING))

    def _useful(self, load: Array, least: Array, ceiling: Array | float) -> Array:
        """As much as would fill any row in use. Infinite where nothing says."""
        filling = self._by_column(np.maximum, load[self._row] / self._entry, 0, ~self._is_bound)
        useful = np.where(filling > 0, np.minimum(filling, self._reach), self._reach)
        return np.maximum(np.minimum(useful, ceiling), least)

    def _loads(self, x: Array) -> Array:
        """What each row carries, less the room that a constant or a big-M leaves to spare."""
        terms, whole = self._value * x[self._column], self.program.integer[self._column]
        carried, settled, of_integers, others = (
            np.bincount(self._row, each, self._height)
            for each in (np.abs(terms) * ~whole, terms * whole, np.abs(terms) * whole, ~whole)
        )
        rest = self._limit - settled
        # Integers that fill a row exactly may leave its rounding, which is no amount.
        rest[np.abs(rest) <= 2e-15 * of_integers] = 0
        load = carried + np.where(self._two_sided, np.abs(rest), (-rest).clip(min=0))
        load = np.where(others > 0, load, np.maximum(load, of_integers))
        load[-1] = self.program.turnover(x)
        return load

    def _row_sizes(
        self, load: Array, size: Array, useful: Array, least: Array, daring: int = 0
    ) -> Array:
        """The most that both sides of a row could come to, if that is more than its load."""
        row, column, entry = self._row, self._column, self._entry
        positive, two_sided, fits = self._value > 0, self._two_sided[row], size[row] / entry
        # How far each column can rise, and fall, before it fills a row.
        up, down = (
            np.minimum(self._by_column(np.minimum, fits, math.inf, among & ~self._is_bound), useful)
            for among in (positive | two_sided, ~positive | two_sided)
        )
        up, down = (_known(entry * np.maximum(each, least)[column]) for each in (up, down))
        added, taken = np.where(positive, up, down), np.where(positive, down, up)
        wanted = np.where(two_sided, added, _known(entry * useful[column]))
        adding = self._by_row(wanted, self._adds)
        taking = np.maximum(self._by_row(taken, self._takes), self._limit.clip(min=0))
        both = np.minimum(adding, taking)
        either = np.where(both > 0, both, np.maximum(self._middling(added), taking))
        grown = np.where(self._two_sided, load, np.maximum(load, both))
        cones = slice(len(self.program.rows), -1)
        either[cones] = np.maximum(adding, taking)[cones]
        size = np.where(load > 0, grown, np.where(either > 0, either, math.inf))
        if self.program.cones:
            tied = self.program.cones.tied(size[cones], daring)
            size[cones] = np.where(np.isfinite(tied), np.maximum(tied, load[cones]), size[cones])
        return size

    def _usual_term(self, useful: Array) -> float:
        """Of the objective, and low enough not to be a prohibitive one. Zero if none is known."""
        program, amounts = self.program, _known(useful)
        squares = 0 if program.quadratic is None else program.quadratic.diagonal()
        terms = np.abs(self._cost) * amounts + squares * amounts**2
        if not terms.any():
            return 0.0
        # A column that can fall without end has no prohibitive cost.
        free = terms[self._is_free & (terms > 0)]
        return max(
            np.quantile(terms[terms > 0], 0.25, method="lower"), np.median(free) if len(free) else 0
        )

    def _objective(self, x: Array, usual: float, turnover: float) -> tuple[float, float]:
        zero = min(usual, max(1.0, 1e-8 * turnover))
        value = min(abs(self.program.value(x)), turnover)
        if value <= 1e-3 * zero:
            value = usual if turnover <= 1e-3 * zero else 1e-3 * zero
        return max(value, 1e-6 * turnover), zero

    def _middling(self, terms: Array) -> Array:
        """For each row, the geometric mean of the known `terms` that add to it."""
        among = self._adds & (terms > 0)
        count, total = (
            np.bincount(self._row[among], each, self._height)
            for each in (None, np.log(terms[among]))
        )
        return np.exp(total / count.clip(min=1)) * (count > 0)

    def _by_column(
        self, fold: np.ufunc, values: Array, start: float, among: Array | slice = slice(None)
    ) -> Array:
        found = np.full(self.program.size, float(start))
        fold.at(found, self._column[among], values[among])
        return found

    def _by_row(self, values: Array, among: Array) -> Array:
        found = np.zeros(self._height)
        np.maximum.at(found, self._row[among], values[among])
        return found


def _known(sizes: Array) -> Array:
    return np.where(np.isinf(sizes), 0, sizes)

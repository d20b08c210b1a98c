"""Estimates of how large a program's columns, rows and objective are near a point.

The coefficients alone do not show this. A cost of 1e9 may be a price in rupiah or a lane that is
never to be used, and a capacity of 1e9 may be in grams or mean "unlimited". The amounts at a good
point tell these cases apart.
"""

import math
from dataclasses import dataclass

import numpy as np
import scipy.sparse as sp

from robustsc._checks import Array
from robustsc.solvers.core.presolve import implied_bounds
from robustsc.solvers.core.program import Program

# A term is called steep if it could be this many times its row's magnitude. Scaling either caps the
# coefficient of such a term or gives its column a smaller unit.
STEEP = 256.0
# _PASSES is how often magnitudes are passed between rows and columns, in a program without cones.
# _MOST_SHRINKING is the largest factor by which a column's magnitude may fall below the amount that
# one row needs of it, when the column also relaxes a much smaller row.
# _ROUNDOFF is the size up to which a coefficient can be taken for a rounding error.
_PASSES, _MOST_SHRINKING, _ROUNDOFF = 4, 1024.0, 1e-11


def without_roundoff(matrix: sp.sparray) -> sp.coo_array:
    """The matrix without entries that are zero but for rounding, such as cos(π/2).

    These are tiny both absolutely and beside their row's largest, and say nothing about magnitudes.
    """
    entries = sp.coo_array(matrix)
    sizes, largest = np.abs(entries.data), np.zeros(entries.shape[0])
    np.maximum.at(largest, entries.row, sizes)
    kept = sizes > np.minimum(_ROUNDOFF, 1e-9 * largest[entries.row])
    return sp.coo_array((entries.data[kept], (entries.row[kept], entries.col[kept])), entries.shape)


def _significant_costs(program: Program) -> Array:
    """The costs that indicate the objective's magnitude, with rounding errors set to zero.

    If most costs look like rounding errors, all are kept. The tiny ones are then real costs in a
    large unit, and the few others are prohibitive.
    """
    kept = without_roundoff(sp.coo_array(program.cost[None, :]))
    return kept.toarray()[0] if 2 * kept.nnz >= np.count_nonzero(program.cost) else program.cost


def is_well_scaled(program: Program) -> bool:
    """Whether a solver's absolute tolerances suit the numbers as they stand."""

    def within(values: Array, least: float, most: float) -> bool:
        sizes = np.abs(values[np.isfinite(values) & (values != 0)])
        return bool(sizes.min(initial=least) >= least and sizes.max(initial=0) <= most)

    rows, cones = program.rows, program.cones.rotated
    squares = np.zeros(0) if program.quadratic is None else program.quadratic.diagonal()
    is_in_tangents = np.zeros(program.size, dtype=bool)
    for curves in program.curves:
        for side in (curves.argument, curves.weight):
            is_in_tangents[side.matrix.indices] = True
    entries = without_roundoff(rows.matrix)
    return (
        within(entries.data[~is_in_tangents[entries.col]], 1e-5, 1e5)
        and within(cones.matrix.data, 1e-5, 1e4)
        and within(np.concatenate([rows.limit, program.lower, program.upper]), 1e-5, 1e6)
        and within(cones.offset, 1e-4, 1e4)
        and within(np.append(_significant_costs(program), squares), 1e-6, 1e6)
    )


@dataclass(frozen=True)
class Magnitudes:
    """The magnitudes of a program's parts near a point, which set its scaling and tolerances.

    Attributes
    ----------
    columns
        For each column, an amount that would matter, and at least its amount at the point.
    rows, cones
        The magnitude of the terms in each linear row, and in each rotated row of the cones.
    turnover
        The magnitude of the objective's terms, before they cancel.
    objective
        The magnitude of the objective's value, which the solver must resolve to many digits.
    zero
        A typical magnitude of an objective term. It sets the least divisor of the relative gap, for
        an objective near zero.
    idle
        A mask of the nonnegative columns that are zero at the point. Lowering such a column's cost
        or its coefficient in an inequality cuts off no point.
    column_resolution
        For each column, the least amount that matters to any of its rows.
    row_reference
        For each linear row, the magnitude that its violation is measured against. For a row in use
        this is at most 100 times the size of its terms at the point, so that an overestimated
        magnitude cannot let an infeasible point pass.
    """

    columns: Array
    rows: Array
    cones: Array
    turnover: float
    objective: float
    zero: float
    idle: Array
    column_resolution: Array
    row_reference: Array


class MagnitudeEstimator:
    """The estimator of one program's `Magnitudes` near any point.

    The linear rows, the rotated rows of the cones and the objective are stacked in that order, and
    held as one list of entries. The last row is thus the objective. A row's *load* is the amount
    that it carries at the point, and a column *fills* a row when its term alone is as large as the
    row. An infinite magnitude means that it is not known yet.
    """

    def __init__(self, program: Program) -> None:
        self.program, rows, cones = program, program.rows, program.cones.rotated
        self._has_limit = rows.limit < math.inf
        self._cost = _significant_costs(program)
        parts = [without_roundoff(rows.matrix), without_roundoff(cones.matrix), self._cost[None, :]]
        matrix = sp.vstack(parts, format="coo")
        counts = np.append(self._has_limit, np.ones(len(cones) + 1, dtype=bool))
        kept = (np.abs(matrix.data) > 1e-100) & counts[matrix.row]
        self._row, self._column, self._value = matrix.row[kept], matrix.col[kept], matrix.data[kept]
        self._entry, self._height = np.abs(self._value), matrix.shape[0]
        self._limit = np.concatenate([np.where(self._has_limit, rows.limit, 0), -cones.offset, [0]])
        self._two_sided = np.append(rows.equal, np.ones(len(cones) + 1, dtype=bool))

        lower, upper = implied_bounds(program, keeps_zeros=True)
        self._nonnegative, reach = lower >= 0, np.maximum(np.abs(lower), np.abs(upper))
        self._is_free = np.isinf(lower)
        self._reach = np.where(reach > 0, reach, math.inf)
        rises, falls, positive = upper[self._column] > 0, lower[self._column] < 0, self._value > 0
        # For each entry: whether its term can be positive, and whether it can be negative.
        self._adds = np.where(positive, rises, falls)
        self._takes = np.where(positive, falls, rises)
        # For each entry: whether it is alone in a linear row, which is then only a bound.
        self._is_bound = np.bincount(self._row, minlength=self._height)[self._row] == 1
        self._is_bound &= self._row < len(rows)
        self._is_unscalable = program.is_unscalable
        self._nearest_zero = program.relaxed().snapped(np.zeros(program.size))

    def around(
        self, x: Array, steep: float = STEEP, ceiling: Array | float = math.inf
    ) -> Magnitudes:
        """The magnitudes near `x`, a point whose noise has been set to zero.

        `ceiling` limits the estimate for each column, and `steep` is the ratio to its row's
        magnitude from which a term counts as too large. Unless that is `STEEP`, no column is marked
        in `Magnitudes.idle`, so no coefficient gets capped.
        """
        row, column, entry = self._row, self._column, self._entry
        # A column at zero may have a small positive lower bound that the solver lost in too large a
        # unit. The column is moved to that bound, which shows the right unit.
        x = np.where(x == 0, self._nearest_zero, x)
        least = np.where(self._is_unscalable, np.maximum(np.abs(x), 1), np.abs(x))
        load = self._loads(x)
        amounts = self._useful_amounts(load, least, ceiling)
        usual_term = self._usual_term(amounts)
        value, zero = self._objective(x, usual_term, load[-1])
        if load[-1] < value:
            load[-1] = value
            amounts = self._useful_amounts(load, least, ceiling)
        # Columns take their magnitudes from the rows with a load (those that carry something at
        # `x`). Each pass then estimates the rows without a load from their columns, and any columns
        # still unknown from those rows. For cones, later passes infer more (see
        # `Cones.consistent_sizes`).
        size = np.where(load > 0, load, math.inf)
        for inference_level in (0, 0, 1, 1, 2, 2) if self.program.cones else (0,) * _PASSES:
            size = self._row_sizes(load, size, amounts, least, inference_level)
            inherited = self._by_column(np.maximum, _known(size)[row] / entry, 0)
            amounts = np.where(
                np.isinf(amounts) & (inherited > 0), np.maximum(inherited, least), amounts
            )
        amounts[np.isinf(amounts)] = 1.0
        size = self._row_sizes(load, size, amounts, least)
        size[np.isinf(size)] = 1.0
        if not usual_term:
            size[-1] = value = self._usual_term(amounts) or 1.0
            zero = min(value, 1.0)

        # A term above `steep` times its row's magnitude reduces its column's magnitude, unless its
        # coefficient can be capped instead. Capping is a valid relaxation if the coefficient is
        # positive, is in an inequality or the objective, and its column is idle (nonnegative, and
        # zero at `x`).
        idle = self._nonnegative & (x == 0) & (steep == STEEP)
        can_be_capped = idle[column] & (self._value > 0)
        can_be_capped &= ~self._two_sided[row] | (row == self._height - 1)
        fits = self._filling_amounts(size, steep)
        most = self._by_column(np.minimum, fits, math.inf, ~can_be_capped & ~self._is_bound)
        columns = np.minimum(amounts, steep * most)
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

    def _filling_amounts(self, size: Array, steep: float) -> Array:
        """For each entry, the amount of its column at which its term equals its row's `size`.

        A column that relaxes a tiny row may be needed in far greater amounts by another row. A unit
        that suits the first row would make the column negligible in the second, and the solver
        would prove a false bound. The amount for such an entry is therefore kept from falling too
        far below the greatest that is needed.
        """
        fits = size[self._row] / self._entry
        wanted = self._by_column(np.maximum, fits, 0, self._takes & ~self._is_bound)
        loosens = self._takes & ~self._two_sided[self._row]
        return np.maximum(fits, loosens * wanted[self._column] / (steep * _MOST_SHRINKING))

    def _useful_amounts(self, load: Array, least: Array, ceiling: Array | float) -> Array:
        """For each column, the largest amount at which its term equals the `load` of a row.

        A row's load is the size of its terms at the point. The amount is limited by the column's
        implied bounds and by `ceiling`, but is at least `least`. It is infinite if none of these
        gives any information.
        """
        filling = self._by_column(np.maximum, load[self._row] / self._entry, 0, ~self._is_bound)
        amounts = np.where(filling > 0, np.minimum(filling, self._reach), self._reach)
        return np.maximum(np.minimum(amounts, ceiling), least)

    def _loads(self, x: Array) -> Array:
        """Each row's load at `x`: the size of its continuous terms, plus the demand on them.

        The right-hand side and the integer terms count only where they demand something of the
        continuous terms. Capacity that they offer is left out, since it may be a big-M. A row of
        integers alone counts all its terms.
        """
        terms, is_integer = self._value * x[self._column], self.program.integer[self._column]
        continuous_load, integer_activity, integer_load, continuous_count = (
            np.bincount(self._row, each, self._height)
            for each in (
                np.abs(terms) * ~is_integer,
                terms * is_integer,
                np.abs(terms) * is_integer,
                ~is_integer,
            )
        )
        rest = self._limit - integer_activity
        # Where the integer terms use up a row's limit exactly, a rounding error may be left. It is
        # set to zero, so that it is not taken for a demand on the continuous terms.
        rest[np.abs(rest) <= 2e-15 * integer_load] = 0
        load = continuous_load + np.where(self._two_sided, np.abs(rest), (-rest).clip(min=0))
        load = np.where(continuous_count > 0, load, np.maximum(load, integer_load))
        load[-1] = self.program.turnover(x)
        return load

    def _row_sizes(
        self, load: Array, size: Array, amounts: Array, least: Array, inference_level: int = 0
    ) -> Array:
        """A new estimate of each row's magnitude, from the last one (`size`) and the columns'.

        A row's `load` is the size of its terms at the point. `amounts` are the columns' magnitudes,
        and `least` their lower limits. An inequality gets the most that both its positive and its
        negative side could reach, if that is more than its load. A loaded equality keeps its load.
        A row without a load where only one side is known takes its magnitude from that side. The
        higher `inference_level` (0 to 2), the more is guessed for a cone's rows of unknown
        magnitude.
        """
        row, column, entry = self._row, self._column, self._entry
        positive, two_sided, fits = self._value > 0, self._two_sided[row], size[row] / entry
        # How far each column can rise, and fall, before its term alone is as large as one of its
        # rows.
        up, down = (
            np.minimum(
                self._by_column(np.minimum, fits, math.inf, among & ~self._is_bound), amounts
            )
            for among in (positive | two_sided, ~positive | two_sided)
        )
        up, down = (_known(entry * np.maximum(each, least)[column]) for each in (up, down))
        added, taken = np.where(positive, up, down), np.where(positive, down, up)
        wanted = np.where(two_sided, added, _known(entry * amounts[column]))
        adding = self._by_row(wanted, self._adds)
        taking = np.maximum(self._by_row(taken, self._takes), self._limit.clip(min=0))
        both = np.minimum(adding, taking)
        if_unloaded = np.where(both > 0, both, np.maximum(self._geometric_means(added), taking))
        if_loaded = np.where(self._two_sided, load, np.maximum(load, both))
        cones = slice(len(self.program.rows), -1)
        if_unloaded[cones] = np.maximum(adding, taking)[cones]
        size = np.where(load > 0, if_loaded, np.where(if_unloaded > 0, if_unloaded, math.inf))
        if self.program.cones:
            tied = self.program.cones.consistent_sizes(size[cones], inference_level)
            size[cones] = np.where(np.isfinite(tied), np.maximum(tied, load[cones]), size[cones])
        return size

    def _usual_term(self, column_sizes: Array) -> float:
        """The magnitude of a typical term of the objective, or zero if none is known.

        The lower quartile is taken, so that prohibitive costs do not set it.
        """
        program, amounts = self.program, _known(column_sizes)
        squares = 0 if program.quadratic is None else program.quadratic.diagonal()
        terms = np.abs(self._cost) * amounts + squares * amounts**2
        if not terms.any():
            return 0.0
        # A prohibitive cost keeps a column at its lower bound. The cost of a column without one
        # cannot be prohibitive, so the median of those terms counts as typical too.
        free = terms[self._is_free & (terms > 0)]
        return max(
            np.quantile(terms[terms > 0], 0.25, method="lower"), np.median(free) if len(free) else 0
        )

    def _objective(self, x: Array, usual: float, turnover: float) -> tuple[float, float]:
        """The objective's magnitude at `x`, and the size that stands in for a value near zero.

        `usual` is the magnitude of a typical term, and `turnover` the sum of the terms' absolute
        values at `x`.
        """
        zero = min(usual, max(1.0, 1e-8 * turnover))
        value = min(abs(self.program.value(x)), turnover)
        if value <= 1e-3 * zero:
            value = usual if turnover <= 1e-3 * zero else 1e-3 * zero
        return max(value, 1e-6 * turnover), zero

    def _geometric_means(self, terms: Array) -> Array:
        """For each row, the geometric mean of the nonzero `terms` whose entries can raise it."""
        among = self._adds & (terms > 0)
        count, total = (
            np.bincount(self._row[among], each, self._height)
            for each in (None, np.log(terms[among]))
        )
        return np.exp(total / count.clip(min=1)) * (count > 0)

    def _by_column(
        self, fold: np.ufunc, values: Array, start: float, among: Array | slice = slice(None)
    ) -> Array:
        """For each column, `fold` from `start` over the `values` of its entries within `among`."""
        folded = np.full(self.program.size, float(start))
        fold.at(folded, self._column[among], values[among])
        return folded

    def _by_row(self, values: Array, among: Array) -> Array:
        """For each row, the largest of the `values` of its entries within `among`, or zero."""
        largest = np.zeros(self._height)
        np.maximum.at(largest, self._row[among], values[among])
        return largest


def _known(sizes: Array) -> Array:
    """`sizes` with zero for each unknown (infinite) one, so that a maximum ignores it."""
    return np.where(np.isinf(sizes), 0, sizes)

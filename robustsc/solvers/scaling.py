"""A program as a solver should see it: in units that suit its tolerances, and without extremes.

Every change is exact or only adds points and lowers costs, so a bound on the scaled program holds
for the original. A point of it has still to be checked.
"""

import math
from dataclasses import replace

import numpy as np
import scipy.sparse as sp

from robustsc._checks import Array
from robustsc.solvers.curves import Affine, Rows, scaled
from robustsc.solvers.program import Outcome, Program
from robustsc.solvers.sizes import STEEP, Sizes

# What a column or row, and the objective, come to. Solvers' tolerances are near 1e-7.
AMOUNT, VALUE = 32.0, 8192.0
# A limit this many times the size of what it limits is left out.
_FAR = 1e7
_BIGGEST_M = 1e6


class Scaled:
    """`program` is `original` with x = `columns` · x' and the objective divided by `money`.

    Attributes
    ----------
    cheapened
        The columns whose prohibitive entries were lowered.
    has_big_m
        Whether an integer's entry dwarfs the rest of its row. Presolve can then lose the optimum.
    """

    def __init__(self, original: Program, sizes: Sizes | None = None, steep: float = STEEP) -> None:
        self.original, self.program, self.sizes = original, original, sizes
        self.columns, self.money = np.ones(original.size), 1.0
        self.cheapened = np.zeros(original.size, dtype=bool)
        self.has_big_m = False
        if sizes is None:
            return
        self.columns = np.where(original.is_rigid, 1.0, _power_of_two(sizes.columns / AMOUNT))
        largest = max((sizes.columns / self.columns).max(), VALUE)
        self.money = float(_power_of_two(sizes.objective / largest))
        cones = original.cones
        self._cone_map = cones.rescaling(cones.tied(sizes.cones) / AMOUNT if cones else np.zeros(0))
        # The most that an idle column may add to a row of size one.
        self._most = np.where(sizes.idle, 4 * steep / sizes.columns, math.inf)
        cost = np.minimum(original.cost, self._most * sizes.turnover)
        self.cheapened = cost < original.cost
        rows = self._rows(sizes)
        slack, squares = original.cones.rotated.in_units(self.columns), original.quadratic
        far = np.where(original.integer, math.inf, _FAR * sizes.columns)
        self.program = replace(
            original,
            cost=cost * self.columns / self.money,
            offset=original.offset / self.money,
            rows=rows,
            lower=np.where(original.lower < -far, -math.inf, original.lower) / self.columns,
            upper=np.where(original.upper > far, math.inf, original.upper) / self.columns,
            cones=replace(
                original.cones,
                slack=Affine(self._cone_map @ slack.matrix, self._cone_map @ slack.offset),
            ),
            quadratic=None
            if squares is None
            else sp.csc_array(scaled(squares, self.columns / self.money, self.columns)),
        )

    def _rows(self, sizes: Sizes) -> Rows:
        rows, entries = self.original.rows, sp.coo_array(self.original.rows.matrix)
        row, column = entries.row, entries.col
        most = np.where(rows.equal[row], math.inf, self._most[column] * sizes.rows[row])
        self.cheapened[column[entries.data > most]] = True
        data, size = np.minimum(entries.data, most), sizes.rows.copy()
        # A big-M that its column's unit does not absorb makes the other terms small.
        np.maximum.at(size, row, np.abs(data) * self.columns[column] / _BIGGEST_M)
        steep = self.original.integer[column] & (np.abs(data) > _BIGGEST_M * sizes.rows[row])
        self.has_big_m = bool((steep & (rows.limit < math.inf)[row]).any())
        self._row_units = units = _power_of_two(size / AMOUNT)
        matrix = scaled(sp.csr_array((data, (row, column)), entries.shape), 1 / units, self.columns)
        is_far = ~rows.equal & (rows.limit > _FAR * size)
        return Rows(matrix, np.where(is_far, math.inf, rows.limit / units), rows.equal)

    def denoised(self, x: Array) -> Array:
        """A point of `program` in the original's units, with zero for what is nearly so."""
        blur = 1e-9 if self.program.is_linear else 1e-7 if self.sizes is None else 1e-3
        return np.where(self.cheapened | (np.abs(x) > blur), self.point(x), 0)

    def point(self, x: Array) -> Array:
        """The same, but with zero only where noise would meet a prohibitive cost."""
        noise = 1e-9 if self.program.is_linear else 1e-6
        return np.where(self.cheapened & (x < noise), 0, x) * self.columns

    def restored(self, outcome: Outcome) -> Outcome:
        """An outcome of `program` as one of the original."""
        if self.sizes is None:
            return outcome
        x = None if outcome.x is None else self.point(outcome.x)
        found = Outcome(outcome.status, x, outcome.bound * self.money, at_limit=outcome.at_limit)
        if outcome.row_duals is None or x is None:
            return found
        rows, cones = outcome.row_duals[: len(self._row_units)], outcome.cone_duals
        if cones is not None:
            cones = self.money * (self.original.cones.rotation.T @ (self._cone_map.T @ cones))
        found = replace(found, row_duals=self.money * rows / self._row_units, cone_duals=cones)
        return self._with_true_prices(found) if self.cheapened.any() else found

    def _with_true_prices(self, outcome: Outcome) -> Outcome:
        """A row x ≥ 0 on a cheapened column takes up the cost that was left out."""
        assert outcome.row_duals is not None
        matrix, duals = self.original.rows.matrix, outcome.row_duals.copy()
        single = np.flatnonzero((np.diff(matrix.indptr) == 1) & (self.original.rows.limit == 0))
        column, entry = matrix.indices[matrix.indptr[single]], matrix.data[matrix.indptr[single]]
        floors = np.flatnonzero(self.cheapened[column] & (entry < 0))
        floors = floors[np.unique(column[floors], return_index=True)[1]]
        duals[single[floors]] -= self.original.slopes(outcome)[0][column[floors]] / entry[floors]
        return replace(outcome, row_duals=duals)


def _power_of_two(values: Array | float) -> Array:
    return np.exp2(np.round(np.log2(values)))

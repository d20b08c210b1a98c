"""Adaptive scaling: the search for units in which a program suits a solver's tolerances.

A solver's tolerances are absolute, so its answer is reliable only if the magnitudes at the solution
suit them. Those are not known in advance, so each scaling is fitted to the last point.

Besides scaling, prohibitive coefficients are capped, and limits far too large to bind are dropped.
Every change is either exact or a relaxation (it adds points or lowers costs), so a bound on the
scaled program holds for the original. A point of the scaled program has still to be checked.
"""

import math
from collections.abc import Callable, Iterator
from dataclasses import replace

import numpy as np
import scipy.sparse as sp

from robustsc._arrays import power_of_two
from robustsc._checks import Array
from robustsc.solvers.core.presolve import with_tight_big_ms
from robustsc.solvers.core.program import Outcome, Program
from robustsc.solvers.core.rows import Affine, Rows, scaled, singleton_rows
from robustsc.solvers.mip.start_heuristic import aggregated
from robustsc.solvers.scaling.magnitudes import (
    STEEP,
    MagnitudeEstimator,
    Magnitudes,
    is_well_scaled,
)

# AMOUNT is the magnitude to which each column and row is scaled, and VALUE the one to which the
# objective is. Both are far above the solvers' absolute tolerances, which are near 1e-7.
AMOUNT, VALUE = 32.0, 8192.0
# A bound or right-hand side that is this many times the magnitude of its column or row is dropped,
# since it is unlikely to bind and would harm the solver's accuracy.
_FAR = 1e7
# An integer column's coefficient that exceeds this many times its row's magnitude is a big-M that
# solvers cannot be trusted with. Rows are also scaled down until no term exceeds this ratio.
_BIGGEST_M = 1e6

# _MOST_PILOTS limits the relaxations that are solved to find a discrete program's first scaling.
# _MOST_ZOOMS limits how often the columns at zero are retried in units a thousand times smaller.
# _MOST_STALLS is the number of rounds in a row, with no progress and much the same scaling, after
# which only the fallback scalings are tried.
_MOST_PILOTS, _MOST_ZOOMS, _MOST_STALLS = 5, 4, 2
# In a fallback scaling, a term counts as too large for its row (steep) at this many times the row's
# magnitude, in place of STEEP. No coefficient is then capped. Columns with steep terms get smaller
# units instead.
_FALLBACK_STEEP = 8.0


class ScaledProgram:
    """A program in scaled units, with the means to take its solutions back to the original.

    Parameters
    ----------
    sizes
        The magnitudes to scale to. If None, the program is left as it is.
    steep
        The ratio of a term to its row's magnitude from which the term counts as steep. For a
        nonnegative column that is zero at the last point (an idle one), coefficients are capped so
        that no term exceeds four times this ratio.

    Attributes
    ----------
    program
        The scaled program, in the variables x' with x = `columns` · x', and with the original
        objective divided by `objective_unit`.
    is_capped
        A mask of the columns whose prohibitive costs or coefficients were lowered.
    has_big_m
        Whether an integer column's coefficient dwarfs the rest of its row. A solver's presolve can
        then lose the optimum.
    """

    def __init__(
        self, original: Program, sizes: Magnitudes | None = None, steep: float = STEEP
    ) -> None:
        self.original, self.program, self.sizes = original, original, sizes
        self.columns, self.objective_unit = np.ones(original.size), 1.0
        self.is_capped = np.zeros(original.size, dtype=bool)
        self.has_big_m = False
        if sizes is None:
            return
        self.columns = np.where(original.is_unscalable, 1.0, power_of_two(sizes.columns / AMOUNT))
        largest = max((sizes.columns / self.columns).max(), VALUE)
        self.objective_unit = float(power_of_two(sizes.objective / largest))
        cones = original.cones
        self._cone_map = cones.rescaling(
            cones.consistent_sizes(sizes.cones) / AMOUNT if cones else np.zeros(0)
        )
        # The cap on the coefficients of each idle column (one that is nonnegative, and zero at the
        # last point), per unit of the magnitude of the row or the objective. Lowering such a
        # column's cost or its coefficient in an inequality only relaxes the program.
        self._coefficient_caps = np.where(sizes.idle, 4 * steep / sizes.columns, math.inf)
        cost = np.minimum(original.cost, self._coefficient_caps * sizes.turnover)
        self.is_capped = cost < original.cost
        rows = self._rows(sizes)
        slack, squares = original.cones.rotated.in_units(self.columns), original.quadratic
        far = np.where(original.integer, math.inf, _FAR * sizes.columns)
        self.program = replace(
            original,
            cost=cost * self.columns / self.objective_unit,
            offset=original.offset / self.objective_unit,
            rows=rows,
            lower=np.where(original.lower < -far, -math.inf, original.lower) / self.columns,
            upper=np.where(original.upper > far, math.inf, original.upper) / self.columns,
            cones=replace(
                original.cones,
                slack=Affine(self._cone_map @ slack.matrix, self._cone_map @ slack.offset),
            ),
            quadratic=None
            if squares is None
            else sp.csc_array(scaled(squares, self.columns / self.objective_unit, self.columns)),
        )

    def _rows(self, sizes: Magnitudes) -> Rows:
        """The scaled rows, with prohibitive coefficients capped and huge limits dropped.

        This also sets `has_big_m` and the rows' units, and adds to `is_capped`.
        """
        rows, entries = self.original.rows, sp.coo_array(self.original.rows.matrix)
        row, column = entries.row, entries.col
        cap = np.where(rows.equal[row], math.inf, self._coefficient_caps[column] * sizes.rows[row])
        self.is_capped[column[entries.data > cap]] = True
        data, size = np.minimum(entries.data, cap), sizes.rows.copy()
        # A big-M may stay huge after its column is scaled, as an integer column's does. Its row
        # then gets a larger unit, at the price of making the row's other terms small.
        np.maximum.at(size, row, np.abs(data) * self.columns[column] / _BIGGEST_M)
        is_big_m = self.original.integer[column] & (np.abs(data) > _BIGGEST_M * sizes.rows[row])
        self.has_big_m = bool((is_big_m & (rows.limit < math.inf)[row]).any())
        self._row_units = units = power_of_two(size / AMOUNT)
        matrix = scaled(sp.csr_array((data, (row, column)), entries.shape), 1 / units, self.columns)
        is_far = ~rows.equal & (rows.limit > _FAR * size)
        return Rows(matrix, np.where(is_far, math.inf, rows.limit / units), rows.equal)

    def denoised(self, x: Array) -> Array:
        """The scaled point `x` in the original units, with zero for values that are only noise."""
        noise = 1e-9 if self.program.is_linear else 1e-7 if self.sizes is None else 1e-3
        return np.where(self.is_capped | (np.abs(x) > noise), self.point(x), 0)

    def point(self, x: Array) -> Array:
        """The scaled point `x` in the original units, with noise removed only in capped columns.

        Capped columns are those whose prohibitive coefficients were lowered for the solver. In the
        original program, even noise in them would be multiplied by such a coefficient.
        """
        noise = 1e-9 if self.program.is_linear else 1e-6
        return np.where(self.is_capped & (x < noise), 0, x) * self.columns

    def restored(self, outcome: Outcome) -> Outcome:
        """The scaled program's `outcome`, with its point, bound and duals in the original units."""
        if self.sizes is None:
            return outcome
        x = None if outcome.x is None else self.point(outcome.x)
        unscaled = Outcome(
            outcome.status, x, outcome.bound * self.objective_unit, at_limit=outcome.at_limit
        )
        if outcome.row_duals is None or x is None:
            return unscaled
        rows, cones = outcome.row_duals[: len(self._row_units)], outcome.cone_duals
        if cones is not None:
            cones = self.objective_unit * (
                self.original.cones.rotation.T @ (self._cone_map.T @ cones)
            )
        unscaled = replace(
            unscaled, row_duals=self.objective_unit * rows / self._row_units, cone_duals=cones
        )
        return self._with_uncapped_duals(unscaled) if self.is_capped.any() else unscaled

    def _with_uncapped_duals(self, outcome: Outcome) -> Outcome:
        """The outcome with its duals corrected for the capped coefficients.

        A capped column had its prohibitive coefficients lowered for the solver. Under the true
        ones, it has a reduced cost that the solver did not see. That is added to the dual of the
        column's row x ≥ 0, if there is one, so that the Lagrangian is stationary again.
        """
        assert outcome.row_duals is not None
        matrix, duals = self.original.rows.matrix, outcome.row_duals.copy()
        single, column, entry = singleton_rows(matrix, self.original.rows.limit == 0)
        floors = np.flatnonzero(self.is_capped[column] & (entry < 0))
        floors = floors[np.unique(column[floors], return_index=True)[1]]
        duals[single[floors]] -= self.original.slopes(outcome)[0][column[floors]] / entry[floors]
        return replace(outcome, row_duals=duals)


class AdaptiveScaling:
    """The sequence of scalings that are tried on one program, each fitted to the last point.

    Attributes
    ----------
    centre
        The point that the units are fitted to.
    tightened
        The program, with its big-Ms reduced as far as its rows and the best value so far allow.
    is_settled
        Whether the first scaling is known to suit the program.
    """

    def __init__(self, program: Program) -> None:
        self.program, self.tightened = program, program
        self.centre, self.is_settled = np.zeros(program.size), False
        self._largest_sizes, self._steep = np.full(program.size, math.inf), STEEP
        self._estimator: MagnitudeEstimator | None = None
        self._seen, self._zooms, self._stalls = set[tuple[bytes, ...]](), 0, 0

    def sizes(self, x: Array) -> Magnitudes:
        """The magnitudes of the tightened program's columns, rows and objective near `x`."""
        if self._estimator is None:
            self._estimator = MagnitudeEstimator(self.tightened)
        return self._estimator.around(x, self._steep, self._largest_sizes)

    def first(self, pilot: Callable[[Program], Outcome]) -> ScaledProgram:
        """The first scaling to try, which is none at all if the program is well scaled.

        For a discrete program, `pilot` solves continuous relaxations, each scaled to the last one's
        solution, until the scaling hardly changes. These solves are cheap, and save repeating a
        long search in better units.
        """
        if is_well_scaled(self.program):
            self.is_settled = True
            return ScaledProgram(self.program)
        current = self._fitted()
        for _ in range(_MOST_PILOTS * self.program.is_discrete):
            # No tangents are added for the convex curves here. Their initial tangents, which are
            # among the rows, are accurate enough to show the magnitudes.
            raw = pilot(replace(aggregated(current.program).relaxed(), curves=()))
            if raw.x is None or raw.at_limit:
                break
            self.recentre(current, raw.x)
            before, current = current, self._fitted()
            if _are_similar(before, current):
                self.is_settled = True
                break
        return current

    def after(
        self, view: ScaledProgram, best: float, has_gained: bool, is_needed: bool, may_repeat: bool
    ) -> ScaledProgram | None:
        """The scaling to try after `view`, or None if no other is worth trying.

        Parameters
        ----------
        best
            The incumbent's value, which is used to tighten the big-Ms.
        has_gained
            Whether the last solve improved the incumbent or the bound.
        is_needed
            Whether the requested gap is still open. Only then are the fallback scalings tried.
        may_repeat
            Whether a scaling that was tried already may be returned, for another solver to solve.
        """
        self._seen.add(_fingerprint(view))
        if (tightened := with_tight_big_ms(self.program, best)) is not self.program:
            self.tightened, self._estimator = tightened, None
        fitted = self._fitted()
        self._stalls = self._stalls + 1 if not has_gained and _are_similar(view, fitted) else 0
        if may_repeat or (_fingerprint(fitted) not in self._seen and self._stalls < _MOST_STALLS):
            return fitted
        fallbacks = self._fallbacks(fitted) if is_needed else ()
        return next((each for each in fallbacks if _fingerprint(each) not in self._seen), None)

    def from_data_alone(self, view: ScaledProgram) -> ScaledProgram | None:
        """The scaling estimated from the program's data alone, or None if it equals `view`."""
        self.centre = np.zeros(self.program.size)
        fitted = self._fitted()
        return None if _fingerprint(fitted) == _fingerprint(view) else fitted

    def recentre(self, view: ScaledProgram, x: Array) -> None:
        """Fit the next scaling to `x`, which is a point of the scaled program `view`."""
        x = view.denoised(x)
        used = view.is_capped & (x > 0)
        if view.sizes is not None and used.any() and (x < 0.1 * view.sizes.columns)[used].all():
            # The solver used small amounts of columns whose prohibitive coefficients were capped,
            # which may pay only because of the cap. A cap is inversely proportional to its column's
            # magnitude, so limiting the magnitudes to those amounts raises the caps. The columns
            # are recorded as zero, since only columns at zero may be capped again.
            self._largest_sizes[used] = x[used]
            x = np.where(used, 0, x)
        self.centre = x

    def _fitted(self) -> ScaledProgram:
        return ScaledProgram(self.tightened, self.sizes(self.centre), self._steep)

    def _fallbacks(self, stuck: ScaledProgram) -> Iterator[ScaledProgram]:
        """The fallback scalings, for when fitting to the last point has stopped making progress.

        In order: smaller units for the columns at zero (only with cones or squares), a scaling
        without capped coefficients, and the program's own units.
        """
        assert stuck.sizes is not None
        if not self.program.is_linear and self._zooms < _MOST_ZOOMS and self._stalls < _MOST_STALLS:
            # An interior-point method cannot tell small amounts from zero, so a column that seems
            # to be zero may only be small. Such columns get a unit a thousand times smaller.
            self._zooms += 1
            seems_zero = (self.centre == 0) & ~self.program.is_unscalable
            self._largest_sizes[seems_zero] = 1e-3 * stuck.sizes.columns[seems_zero]
            yield self._fitted()
        self._steep = _FALLBACK_STEEP
        yield self._fitted()
        yield ScaledProgram(self.program)


def _are_similar(before: ScaledProgram, after: ScaledProgram) -> bool:
    """Whether two scalings are alike: within 2⁶ in the objective unit, and 2¹² in each column's."""
    ratios = np.append(after.columns / before.columns, after.objective_unit / before.objective_unit)
    return bool(np.abs(np.log2(ratios[-1])) <= 6 and np.abs(np.log2(ratios)).max() <= 12)


def _fingerprint(view: ScaledProgram) -> tuple[bytes, ...]:
    """A hashable key by which a scaling that has been tried is recognised."""
    program = view.program
    return tuple(each.tobytes() for each in (program.cost, program.rows.matrix.data, view.columns))

"""A program as a solver should see it: in units that suit its tolerances, and without extremes.

Every change is exact or only adds points and lowers costs, so a bound on the scaled program holds
for the original. A point of it has still to be checked.

The search for units in which a solver sees a program rightly.

A solver's tolerances are absolute, so its word holds only where the numbers suit them, and that
shows only at the answer. Each view is therefore fitted to the last point.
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

# What a column or row, and the objective, come to. Solvers' tolerances are near 1e-7.
AMOUNT, VALUE = 32.0, 8192.0
# A limit this many times the size of what it limits is left out.
_FAR = 1e7
_BIGGEST_M = 1e6

_MOST_PILOTS, _MOST_ZOOMS, _MOST_STALLS = 5, 4, 2
_GENTLE = 8.0


class ScaledProgram:
    """`program` is `original`, with x = `columns` · x' and the objective over `objective_unit`.

    Attributes
    ----------
    is_capped
        The columns whose prohibitive entries were lowered.
    has_big_m
        Whether an integer's entry dwarfs the rest of its row. Presolve can then lose the optimum.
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
        self._cone_map = cones.rescaling(cones.tied(sizes.cones) / AMOUNT if cones else np.zeros(0))
        # The most that an idle column may add to a row of size one.
        self._most = np.where(sizes.idle, 4 * steep / sizes.columns, math.inf)
        cost = np.minimum(original.cost, self._most * sizes.turnover)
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
        rows, entries = self.original.rows, sp.coo_array(self.original.rows.matrix)
        row, column = entries.row, entries.col
        most = np.where(rows.equal[row], math.inf, self._most[column] * sizes.rows[row])
        self.is_capped[column[entries.data > most]] = True
        data, size = np.minimum(entries.data, most), sizes.rows.copy()
        # A big-M that its column's unit does not absorb makes the other terms small.
        np.maximum.at(size, row, np.abs(data) * self.columns[column] / _BIGGEST_M)
        steep = self.original.integer[column] & (np.abs(data) > _BIGGEST_M * sizes.rows[row])
        self.has_big_m = bool((steep & (rows.limit < math.inf)[row]).any())
        self._row_units = units = power_of_two(size / AMOUNT)
        matrix = scaled(sp.csr_array((data, (row, column)), entries.shape), 1 / units, self.columns)
        is_far = ~rows.equal & (rows.limit > _FAR * size)
        return Rows(matrix, np.where(is_far, math.inf, rows.limit / units), rows.equal)

    def denoised(self, x: Array) -> Array:
        """A point of `program` in the original's units, with zero for what is nearly so."""
        blur = 1e-9 if self.program.is_linear else 1e-7 if self.sizes is None else 1e-3
        return np.where(self.is_capped | (np.abs(x) > blur), self.point(x), 0)

    def point(self, x: Array) -> Array:
        """The same, but with zero only where noise would meet a prohibitive cost."""
        noise = 1e-9 if self.program.is_linear else 1e-6
        return np.where(self.is_capped & (x < noise), 0, x) * self.columns

    def restored(self, outcome: Outcome) -> Outcome:
        """An outcome of `program` as one of the original."""
        if self.sizes is None:
            return outcome
        x = None if outcome.x is None else self.point(outcome.x)
        found = Outcome(
            outcome.status, x, outcome.bound * self.objective_unit, at_limit=outcome.at_limit
        )
        if outcome.row_duals is None or x is None:
            return found
        rows, cones = outcome.row_duals[: len(self._row_units)], outcome.cone_duals
        if cones is not None:
            cones = self.objective_unit * (
                self.original.cones.rotation.T @ (self._cone_map.T @ cones)
            )
        found = replace(
            found, row_duals=self.objective_unit * rows / self._row_units, cone_duals=cones
        )
        return self._with_true_prices(found) if self.is_capped.any() else found

    def _with_true_prices(self, outcome: Outcome) -> Outcome:
        """A row x ≥ 0 on a cheapened column takes up the cost that was left out."""
        assert outcome.row_duals is not None
        matrix, duals = self.original.rows.matrix, outcome.row_duals.copy()
        single, column, entry = singleton_rows(matrix, self.original.rows.limit == 0)
        floors = np.flatnonzero(self.is_capped[column] & (entry < 0))
        floors = floors[np.unique(column[floors], return_index=True)[1]]
        duals[single[floors]] -= self.original.slopes(outcome)[0][column[floors]] / entry[floors]
        return replace(outcome, row_duals=duals)


class AdaptiveScaling:
    """
    Attributes
    ----------
    centre
        The point that the units are fitted to.
    tightened
        The program, with the limits that its other rows and the best value so far allow.
    is_settled
        Whether the first view is known to suit the program.
    """

    def __init__(self, program: Program) -> None:
        self.program, self.tightened = program, program
        self.centre, self.is_settled = np.zeros(program.size), False
        self._ceiling, self._steep = np.full(program.size, math.inf), STEEP
        self._gauge: MagnitudeEstimator | None = None
        self._seen, self._zooms, self._stalls = set[tuple[bytes, ...]](), 0, 0

    def sizes(self, x: Array) -> Magnitudes:
        if self._gauge is None:
            self._gauge = MagnitudeEstimator(self.tightened)
        return self._gauge.around(x, self._steep, self._ceiling)

    def first(self, pilot: Callable[[Program], Outcome]) -> ScaledProgram:
        """Relaxations find the units cheaply, so that a long search need not be repeated."""
        if is_well_scaled(self.program):
            self.is_settled = True
            return ScaledProgram(self.program)
        view = self._fitted()
        for _ in range(_MOST_PILOTS * self.program.is_discrete):
            # The first tangents of the curves are close enough to show sizes.
            raw = pilot(replace(aggregated(view.program).relaxed(), curves=()))
            if raw.x is None or raw.at_limit:
                break
            self.recentre(view, raw.x)
            before, view = view, self._fitted()
            if _is_like(before, view):
                self.is_settled = True
                break
        return view

    def after(
        self, view: ScaledProgram, best: float, has_gained: bool, is_needed: bool, may_repeat: bool
    ) -> ScaledProgram | None:
        """The next view to try, if any. Only where one `is_needed` may it be a long shot."""
        self._seen.add(_fingerprint(view))
        if (eased := with_tight_big_ms(self.program, best)) is not self.program:
            self.tightened, self._gauge = eased, None
        fitted = self._fitted()
        self._stalls = self._stalls + 1 if not has_gained and _is_like(view, fitted) else 0
        if may_repeat or (_fingerprint(fitted) not in self._seen and self._stalls < _MOST_STALLS):
            return fitted
        others = self._long_shots(fitted) if is_needed else ()
        return next((each for each in others if _fingerprint(each) not in self._seen), None)

    def from_data_alone(self, view: ScaledProgram) -> ScaledProgram | None:
        """The view that owes nothing to any point, unless that is `view`."""
        self.centre = np.zeros(self.program.size)
        fitted = self._fitted()
        return None if _fingerprint(fitted) == _fingerprint(view) else fitted

    def recentre(self, view: ScaledProgram, x: Array) -> None:
        x = view.denoised(x)
        used = view.is_capped & (x > 0)
        if view.sizes is not None and used.any() and (x < 0.1 * view.sizes.columns)[used].all():
            # A little of a column was worth its cheapened cost, so a little must cost that much.
            self._ceiling[used] = x[used]
            x = np.where(used, 0, x)
        self.centre = x

    def _fitted(self) -> ScaledProgram:
        return ScaledProgram(self.tightened, self.sizes(self.centre), self._steep)

    def _long_shots(self, stuck: ScaledProgram) -> Iterator[ScaledProgram]:
        assert stuck.sizes is not None
        if not self.program.is_linear and self._zooms < _MOST_ZOOMS and self._stalls < _MOST_STALLS:
            # An interior-point method blurs small amounts, so those at zero may only be small.
            self._zooms += 1
            blurred = (self.centre == 0) & ~self.program.is_unscalable
            self._ceiling[blurred] = 1e-3 * stuck.sizes.columns[blurred]
            yield self._fitted()
        self._steep = _GENTLE
        yield self._fitted()
        yield ScaledProgram(self.program)


def _is_like(before: ScaledProgram, after: ScaledProgram) -> bool:
    ratios = np.append(after.columns / before.columns, after.objective_unit / before.objective_unit)
    return bool(np.abs(np.log2(ratios[-1])) <= 6 and np.abs(np.log2(ratios)).max() <= 12)


def _fingerprint(view: ScaledProgram) -> tuple[bytes, ...]:
    program = view.program
    return tuple(each.tobytes() for each in (program.cost, program.rows.matrix.data, view.columns))

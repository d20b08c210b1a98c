"""The search for units in which a solver sees a program rightly.

A solver's tolerances are absolute, so its word holds only where the numbers suit them, and that
shows only at the answer. Each view is therefore fitted to the last point.
"""

import math
from collections.abc import Callable, Iterator
from dataclasses import replace

import numpy as np

from robustsc._checks import Array
from robustsc.solvers.program import Outcome, Program
from robustsc.solvers.propagation import tightened
from robustsc.solvers.scaling import Scaled
from robustsc.solvers.sizes import STEEP, Gauge, Sizes, is_ordinary
from robustsc.solvers.starts import aggregated

_MOST_PILOTS, _MOST_ZOOMS, _MOST_STALLS = 5, 4, 2
_GENTLE = 8.0


class Fitting:
    """
    Attributes
    ----------
    centre
        The point that the units are fitted to.
    eased
        The program, with the limits that its other rows and the best value so far allow.
    is_settled
        Whether the first view is known to suit the program.
    """

    def __init__(self, program: Program) -> None:
        self.program, self.eased = program, program
        self.centre, self.is_settled = np.zeros(program.size), False
        self._ceiling, self._steep = np.full(program.size, math.inf), STEEP
        self._gauge: Gauge | None = None
        self._seen, self._zooms, self._stalls = set[tuple[bytes, ...]](), 0, 0

    def sizes(self, x: Array) -> Sizes:
        if self._gauge is None:
            self._gauge = Gauge(self.eased)
        return self._gauge.around(x, self._steep, self._ceiling)

    def first(self, pilot: Callable[[Program], Outcome]) -> Scaled:
        """Relaxations find the units cheaply, so that a long search need not be repeated."""
        if is_ordinary(self.program):
            self.is_settled = True
            return Scaled(self.program)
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
        self, view: Scaled, best: float, has_gained: bool, is_needed: bool, may_repeat: bool
    ) -> Scaled | None:
        """The next view to try, if any. Only where one `is_needed` may it be a long shot."""
        self._seen.add(_fingerprint(view))
        if (eased := tightened(self.program, best)) is not self.program:
            self.eased, self._gauge = eased, None
        fitted = self._fitted()
        self._stalls = self._stalls + 1 if not has_gained and _is_like(view, fitted) else 0
        if may_repeat or (_fingerprint(fitted) not in self._seen and self._stalls < _MOST_STALLS):
            return fitted
        others = self._long_shots(fitted) if is_needed else ()
        return next((each for each in others if _fingerprint(each) not in self._seen), None)

    def from_data_alone(self, view: Scaled) -> Scaled | None:
        """The view that owes nothing to any point, unless that is `view`."""
        self.centre = np.zeros(self.program.size)
        fitted = self._fitted()
        return None if _fingerprint(fitted) == _fingerprint(view) else fitted

    def recentre(self, view: Scaled, x: Array) -> None:
        x = view.denoised(x)
        used = view.cheapened & (x > 0)
        if view.sizes is not None and used.any() and (x < 0.1 * view.sizes.columns)[used].all():
            # A little of a column was worth its cheapened cost, so a little must cost that much.
            self._ceiling[used] = x[used]
            x = np.where(used, 0, x)
        self.centre = x

    def _fitted(self) -> Scaled:
        return Scaled(self.eased, self.sizes(self.centre), self._steep)

    def _long_shots(self, stuck: Scaled) -> Iterator[Scaled]:
        assert stuck.sizes is not None
        if not self.program.is_linear and self._zooms < _MOST_ZOOMS and self._stalls < _MOST_STALLS:
            # An interior-point method blurs small amounts, so those at zero may only be small.
            self._zooms += 1
            blurred = (self.centre == 0) & ~self.program.is_rigid
            self._ceiling[blurred] = 1e-3 * stuck.sizes.columns[blurred]
            yield self._fitted()
        self._steep = _GENTLE
        yield self._fitted()
        yield Scaled(self.program)


def _is_like(before: Scaled, after: Scaled) -> bool:
    ratios = np.append(after.columns / before.columns, after.money / before.money)
    return bool(np.abs(np.log2(ratios[-1])) <= 6 and np.abs(np.log2(ratios)).max() <= 12)


def _fingerprint(view: Scaled) -> tuple[bytes, ...]:
    program = view.program
    return tuple(each.tobytes() for each in (program.cost, program.rows.matrix.data, view.columns))

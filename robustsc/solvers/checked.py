"""Solve, check the answer on the program as it was given, and mend what the solver saw.

A solver's tolerances are absolute, so its word holds only where the numbers suit them, and that
shows only at the answer. A program is therefore solved in units fitted to the last point, until
the point that comes back fits the units that it was found in.
"""

import math
from collections.abc import Callable
from dataclasses import dataclass, replace

import numpy as np

from robustsc._checks import Array
from robustsc.solvers.certificate import PRECISION, relative_gap
from robustsc.solvers.evidence import directions, dual_bound
from robustsc.solvers.program import Outcome, Program, Settings
from robustsc.solvers.propagation import tightened
from robustsc.solvers.scaling import Scaled
from robustsc.solvers.sizes import STEEP, Gauge, is_ordinary
from robustsc.solvers.starts import aggregated

Attempt = Callable[[Program, Settings], Outcome]

_MOST_ROUNDS, _MOST_PILOTS = 8, 5
# The objective must be at least this in the solver's units, for each unit of the largest column.
_RESOLUTION = 0.01
_GENTLE = 8.0
_CAUSE = "the solver's answers failed their checks, in each of the units that were tried"


@dataclass(frozen=True)
class Solvers:
    """`first` solves a program, `second` confirms its claims, and `pilot` solves relaxations."""

    first: Attempt
    second: Attempt
    pilot: Attempt


def solve_checked(program: Program, solvers: Solvers, settings: Settings) -> Outcome:
    """Any point, bound or claim in the outcome has been checked."""
    if (program.lower > program.upper).any() or (program.rows.limit == -math.inf).any():
        return Outcome("infeasible")
    return _Inquiry(program, solvers, settings).run()


class _Inquiry:
    """The best checked point and bound so far, and the point that the units are fitted to."""

    def __init__(self, program: Program, solvers: Solvers, settings: Settings) -> None:
        self.program, self.solvers, self.settings = program, solvers, settings
        self.best, self.value, self.bound = Outcome("stopped"), math.inf, -math.inf
        self._quiet = settings.scaled(math.nan)
        self._eased = program
        self._gauge: Gauge | None = None
        self.centre, self._ceiling = np.zeros(program.size), np.full(program.size, math.inf)
        self._steep = STEEP

    def run(self, is_confirming: bool = False) -> Outcome:
        """With `is_confirming`, another solve has called the program infeasible."""
        solve = self.solvers.second if is_confirming else self.solvers.first
        view = Scaled(self.program) if is_ordinary(self.program) else self._after_pilots()
        seen = set()
        for _ in range(_MOST_ROUNDS):
            raw = solve(view.program, self.settings.scaled(view.money))
            is_over = raw.at_limit or not self.settings.seconds_left
            if raw.x is not None:
                self._learn(view, raw)
            elif raw.status == "stopped":
                self._trust(raw.bound * view.money if is_over else -math.inf)
            elif is_confirming and raw.status == "infeasible":
                return Outcome("infeasible")
            elif not is_confirming and (verdict := self._judge_claim(raw.status)):
                return verdict
            if self._is_within(self._target) or is_over:
                return self._outcome(None)
            seen.add(_fingerprint(view))
            if _fingerprint(view := self._view()) in seen:
                if self._is_within(self.settings.gap) or self._steep == _GENTLE:
                    break
                # The same units would give the same answer.
                self._steep = _GENTLE
                view = self._view()
        if not self._is_within(self.settings.gap):
            self._branch()
        return self._outcome(_CAUSE if self.settings.seconds_left else None)

    def _outcome(self, cause: str | None) -> Outcome:
        if self.bound == math.inf:
            return Outcome("infeasible")
        if self._is_within(self.settings.gap):
            return replace(self.best, status="solved", bound=self.bound)
        return replace(self.best, status="stopped", bound=self.bound, cause=cause)

    @property
    def gauge(self) -> Gauge:
        if self._gauge is None:
            self._gauge = Gauge(self._eased)
        return self._gauge

    @property
    def _target(self) -> float:
        return self.settings.gap if self.program.is_discrete else 0.0

    def _is_within(self, gap: float) -> bool:
        if self.best.x is None or self.bound == -math.inf:
            return False
        return relative_gap(self.value, min(self.bound, self.value), self.best.unit) <= max(
            gap, PRECISION
        )

    def _view(self) -> Scaled:
        if (eased := tightened(self.program, self.value)) is not self.program:
            self._eased, self._gauge = eased, None
        sizes = self.gauge.around(self.centre, self._steep, self._ceiling)
        return Scaled(self._eased, sizes, self._steep)

    def _after_pilots(self) -> Scaled:
        """Relaxations find the units cheaply, so that a long search need not be repeated."""
        view, limits = self._view(), self._quiet.within(self._quiet.seconds_left / 4)
        for _ in range(_MOST_PILOTS * self.program.is_discrete):
            raw = self.solvers.pilot(aggregated(view.program).relaxed(), limits)
            if raw.x is None:
                break
            self._recentre(view, raw.x)
            before, view = view, self._view()
            if _is_like(before, view):
                break
        return view

    def _recentre(self, view: Scaled, x: Array) -> None:
        x = view.denoised(x)
        used = view.cheapened & (x > 0)
        if view.sizes is not None and used.any() and (x < 0.1 * view.sizes.columns)[used].all():
            # A little of a column was worth its cheapened cost, so a little must cost that much.
            self._ceiling[used] = x[used]
            x = np.where(used, 0, x)
        self.centre = x

    def _learn(self, view: Scaled, raw: Outcome) -> None:
        """Keep the point if it is feasible, and the bound if it can be trusted."""
        assert raw.x is not None
        program, found = self.program, view.restored(raw)
        assert found.x is not None
        x = program.snapped(found.x)
        if view.sizes is None and self._passes_unmeasured(view, raw, x):
            return
        sizes = self.gauge.around(view.denoised(raw.x), self._steep, self._ceiling)
        for point in (x, found.x):
            if program.admits(point, 1e-3 * sizes.grain, 1e-8 * sizes.rows, 1e-8 * sizes.cones):
                self._keep(replace(found, x=point, unit=sizes.zero, noise=1e-8 * sizes.columns))
                break
        own = view.program.value(raw.x) * view.money
        if view.cheapened.any() and self.program.value(x) > 100 * abs(own) and view.sizes:
            sizes = view.sizes
        self._trust(self._bound(view, raw, sizes.columns, sizes.objective))
        self._recentre(view, raw.x)

    def _passes_unmeasured(self, view: Scaled, raw: Outcome, x: Array) -> bool:
        """Most programs need no gauge: their answer is proven with the crudest of sizes."""
        program = self.program
        largest, value = max(np.abs(x).max(), 1.0), abs(program.value(x))
        if value < _RESOLUTION * largest / 100 or not program.admits(x, 2e-3):
            return False
        self._keep(replace(raw, x=x, unit=1e-3 * min(1.0, program.turnover(x))))
        self._trust(self._bound(view, raw, np.full(program.size, largest), value))
        return self._is_within(self._target)

    def _bound(self, view: Scaled, raw: Outcome, columns: Array, objective: float) -> float:
        if raw.row_duals is not None:
            return dual_bound(view.program, raw, columns / view.columns) * view.money
        is_resolved = objective / view.money >= _RESOLUTION * (columns / view.columns).max()
        assert raw.x is not None
        # A point under the bound shows how much the solver's tolerances are worth.
        is_resolved &= (raw.bound - view.program.value(raw.x)) * view.money <= PRECISION * objective
        return raw.bound * view.money if is_resolved else -math.inf

    def _keep(self, found: Outcome) -> None:
        assert found.x is not None
        value = self.program.value(found.x)
        # Of two points that are as good, the later was found in better units.
        if value <= self.value + 1e-9 * abs(value):
            self.best, self.value = found, value

    def _trust(self, bound: float) -> None:
        """A bound that a checked point beats is wrong."""
        most = self.value + PRECISION * max(abs(self.value), 1e-3 * self.best.unit)
        self.bound = max((b for b in (self.bound, bound) if b <= most), default=-math.inf)

    def _judge_claim(self, claim: str) -> Outcome | None:
        """The verdict on `infeasible` or `unbounded`, or None if the claim does not stand."""
        if self.best.x is None:
            # Solvers say `unbounded` on finding a ray, before they have any feasible point.
            inquiry = _Inquiry(self.program.without_objective(), self.solvers, self._quiet)
            found = inquiry.run(claim == "infeasible" or not self.program.has_objective)
            if found.x is None:
                return found if found.status == "infeasible" else None
            self._keep(Outcome("stopped", found.x, noise=found.noise))
            self.centre = inquiry.centre
        return Outcome("unbounded") if claim == "unbounded" and self._has_ray() else None

    def _has_ray(self) -> bool:
        sizes = self.gauge.around(self.centre)
        rays = directions(self.program, sizes.columns)
        found = _Inquiry(rays, replace(self.solvers, first=self.solvers.pilot), self._quiet).run()
        if found.x is None or found.status != "solved" or (abs(found.x) < sizes.columns / 2).all():
            return False
        return rays.value(found.x) < -10 * PRECISION * max(rays.turnover(found.x), sizes.objective)

    def _branch(self) -> None:
        """Settle by hand the integer with the greatest big-M, which lets flow leak past it."""
        program = self.program
        if not program.integer.any() or not self.settings.seconds_left:
            return
        entries, sizes = self._eased.rows.matrix.tocoo(), self.gauge.around(self.centre)
        is_open = (program.integer & (program.lower < program.upper))[entries.col]
        steepness = np.abs(entries.data) * is_open / sizes.rows[entries.row]
        steepness[(entries.data > 0) & sizes.idle[entries.col]] = 0
        if steepness.max(initial=0) < 16 * STEEP:
            return
        column = entries.col[steepness.argmax()]
        split = min(np.floor(self.centre[column]), program.upper[column] - 1)
        split = max(split, program.lower[column])
        below, above = program.upper.copy(), program.lower.copy()
        below[column], above[column] = split, split + 1
        bounds = []
        for part in (replace(program, upper=below), replace(program, lower=above)):
            found = solve_checked(part.with_integers_settled(), self.solvers, self._quiet)
            bounds.append(math.inf if found.status == "infeasible" else found.bound)
            if found.x is not None:
                self._keep(replace(found, row_duals=None, cone_duals=None))
        self._trust(min(bounds))


def _is_like(before: Scaled, after: Scaled) -> bool:
    ratios = np.append(after.columns / before.columns, after.money / before.money)
    return bool(np.abs(np.log2(ratios[-1])) <= 6 and np.abs(np.log2(ratios)).max() <= 12)


def _fingerprint(view: Scaled) -> tuple[bytes, ...]:
    program = view.program
    return tuple(each.tobytes() for each in (program.cost, program.rows.matrix.data, view.columns))

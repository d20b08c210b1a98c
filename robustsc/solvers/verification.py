"""Solve, check the answer on the program as it was given, and solve again where a check fails.

What a solver's answer proves, worked out again from the problem's own numbers.
"""

import math
from collections.abc import Callable
from dataclasses import dataclass, replace

import numpy as np

from robustsc._checks import Array
from robustsc.solvers.core.certificate import is_within_gap
from robustsc.solvers.core.program import Outcome, Program
from robustsc.solvers.core.settings import Settings
from robustsc.solvers.core.thresholds import PRECISION
from robustsc.solvers.lp.dual_bounds import dual_bound
from robustsc.solvers.scaling.adaptive import AdaptiveScaling, ScaledProgram
from robustsc.solvers.scaling.magnitudes import STEEP, Magnitudes

Attempt = Callable[[Program, Settings], Outcome]

_MOST_ROUNDS = 13
# The objective must be at least this in the solver's units, for each unit of the largest column.
_RESOLUTION = 0.01
_CAUSE = "the solver's answers failed their checks, in each of the units that were tried"


@dataclass(frozen=True)
class Solvers:
    """`first` solves a program, `second` confirms its claims, and `pilot` solves relaxations."""

    first: Attempt
    second: Attempt
    pilot: Attempt


def solve_and_verify(program: Program, solvers: Solvers, settings: Settings) -> Outcome:
    """Any point, bound or claim in the outcome has been checked."""
    if (program.lower > program.upper).any() or (program.rows.limit == -math.inf).any():
        return Outcome("infeasible")
    return _Verifier(_without_rounding_in_limits(program), solvers, settings).run()


def _without_rounding_in_limits(program: Program) -> Program:
    """0.3 − 0.1 − 0.2 is a little below zero, and would make a limit on an amount infeasible."""
    rows = program.rows
    sizes = np.abs(rows.limit[np.isfinite(rows.limit) & (rows.limit != 0)])
    is_rounding = np.abs(rows.limit) < min(1e-14, 1e-14 * np.median(sizes) if len(sizes) else 0)
    return replace(program, rows=replace(rows, limit=np.where(is_rounding, 0, rows.limit)))


class _Verifier:
    """The best checked point and bound so far."""

    def __init__(self, program: Program, solvers: Solvers, settings: Settings) -> None:
        self.program, self.solvers, self.settings = program, solvers, settings
        self.best, self.value, self.bound = Outcome("stopped"), math.inf, -math.inf
        self.fitting, self._quiet = AdaptiveScaling(program), settings.quiet()

    def run(self, is_confirming: bool = False) -> Outcome:
        """With `is_confirming`, another solve has called the program infeasible."""
        solve = self.solvers.second if is_confirming else self.solvers.first
        briefly = self._quiet.within(self._quiet.seconds_left / 4)
        view: ScaledProgram | None = self.fitting.first(
            lambda each: self.solvers.pilot(each, briefly)
        )
        has_first_word = False
        for turn in range(1, _MOST_ROUNDS + 1):
            if view is None:
                break
            if turn == _MOST_ROUNDS:
                # Fitted units can wander for ever, where those that were given would have done.
                view = ScaledProgram(self.program)
            before = self.value, self.bound
            # With a big-M that the first plan could not cut down, another solver must agree.
            is_first_word = view.has_big_m and not has_first_word
            attempt = self.solvers.second if view.has_big_m and has_first_word else solve
            raw = attempt(view.program, self.settings.scaled(view.objective_unit))
            if is_first_word:
                raw, has_first_word = replace(raw, bound=-math.inf), True
            is_over = raw.at_limit or not self.settings.seconds_left
            if raw.x is not None:
                self._learn(view, raw)
            elif raw.status == "stopped":
                is_safe = is_over and self.fitting.is_settled
                self._trust(raw.bound * view.objective_unit if is_safe else -math.inf)
            elif is_confirming and raw.status == "infeasible":
                # The points of a cone may lie further out than these units let a solver see.
                if not self.program.cones or not (view := self.fitting.from_data_alone(view)):
                    return Outcome("infeasible")
                continue
            elif not is_confirming and (verdict := self._judge_claim(raw.status)):
                return verdict
            if self._is_within(self._target) or is_over:
                return self._outcome(None)
            has_gained = not np.allclose(before, (self.value, self.bound), PRECISION, 0)
            is_needed = not self._is_within(self.settings.gap)
            view = self.fitting.after(view, self.value, has_gained, is_needed, is_first_word)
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
    def _target(self) -> float:
        return self.settings.gap if self.program.is_discrete else 0.0

    def _is_within(self, gap: float) -> bool:
        if self.best.x is None or self.bound == -math.inf:
            return False
        return is_within_gap(self.value, min(self.bound, self.value), gap, self.best.unit)

    def _learn(self, view: ScaledProgram, raw: Outcome) -> None:
        """Keep the point if it is feasible, and the bound if it can be trusted."""
        assert raw.x is not None
        program, found = self.program, view.restored(raw)
        assert found.x is not None
        x = program.snapped(found.x)
        if view.sizes is None and self._passes_unmeasured(view, raw, x):
            return
        sizes = self.fitting.sizes(view.denoised(raw.x))

        def admits(point: Array) -> bool:
            rooms = 1e-8 * sizes.grounds, 1e-8 * sizes.cones
            return program.admits(point, 1e-3 * sizes.grain, *rooms)

        if (point := next(filter(admits, (x, found.x)), None)) is not None:
            is_exact = raw.row_duals is not None and self.fitting.tightened is program
            if is_exact and self.best.x is not None and not admits(self.best.x):
                # It passed in coarser units. With duals, no bound needs it as a witness.
                self.value = math.inf
            self._keep(replace(found, x=point, unit=sizes.zero, noise=1e-8 * sizes.columns))
        own = view.program.value(raw.x) * view.objective_unit
        if view.is_capped.any() and self.program.value(x) > 100 * abs(own) and view.sizes:
            sizes = view.sizes
        if raw.row_duals is not None or _is_searched_well(view, raw.x, sizes):
            self._trust(self._bound(view, raw, sizes.columns, sizes.objective))
        self.fitting.recentre(view, raw.x)

    def _passes_unmeasured(self, view: ScaledProgram, raw: Outcome, x: Array) -> bool:
        """Most programs need no gauge: their answer is proven with the crudest of sizes."""
        program = self.program
        largest, value = max(np.abs(x).max(), 1.0), abs(program.value(x))
        if value < _RESOLUTION * largest / 100 or not program.admits(x, 2e-3):
            return False
        self._keep(replace(raw, x=x, unit=1e-3 * min(1.0, program.turnover(x))))
        self._trust(self._bound(view, raw, np.full(program.size, largest), value))
        return self._is_within(self._target)

    def _bound(self, view: ScaledProgram, raw: Outcome, columns: Array, objective: float) -> float:
        if raw.row_duals is not None:
            return dual_bound(view.program, raw, columns / view.columns) * view.objective_unit
        is_resolved = (
            objective / view.objective_unit >= _RESOLUTION * (columns / view.columns).max()
        )
        assert raw.x is not None
        # A point under the bound shows how much the solver's tolerances are worth.
        is_resolved &= (
            raw.bound - view.program.value(raw.x)
        ) * view.objective_unit <= PRECISION * objective
        return raw.bound * view.objective_unit if is_resolved else -math.inf

    def _keep(self, found: Outcome) -> None:
        assert found.x is not None
        value = self.program.value(found.x)
        # Of two points that are as good, the later was found in better units.
        if value <= self.value + 1e-9 * abs(value):
            self.best, self.value = found, value

    def _trust(self, bound: float) -> None:
        """A bound that a checked point beats is wrong."""
        most = self.value + PRECISION * max(abs(self.value), 1e-3 * self.best.unit)
        if self.best.x is not None:
            # Large terms that cancel leave their rounding in the value.
            most += 1e-12 * self.program.turnover(self.best.x)
        self.bound = max((b for b in (self.bound, bound) if b <= most), default=-math.inf)

    def _judge_claim(self, claim: str) -> Outcome | None:
        """The verdict on `infeasible` or `unbounded`, or None if the claim does not stand."""
        if self.best.x is None:
            # Solvers say `unbounded` on finding a ray, before they have any feasible point.
            inquiry = _Verifier(self.program.without_objective(), self.solvers, self._quiet)
            found = inquiry.run(claim == "infeasible" or not self.program.has_objective)
            if found.x is None:
                return found if found.status == "infeasible" else None
            self._keep(Outcome("stopped", found.x, noise=found.noise))
            self.fitting.centre = inquiry.fitting.centre
        return Outcome("unbounded") if claim == "unbounded" and self._has_ray() else None

    def _has_ray(self) -> bool:
        sizes = self.fitting.sizes(self.fitting.centre)
        rays = self.program.recession_cone(sizes.columns)
        found = _Verifier(rays, replace(self.solvers, first=self.solvers.pilot), self._quiet).run()
        if found.x is None or found.status != "solved" or (abs(found.x) < sizes.columns / 2).all():
            return False
        # Along the edge of a cone, a miss within the tolerance can gain its square root.
        least = math.sqrt(PRECISION) if self.program.cones else 10 * PRECISION
        return rays.value(found.x) < -least * max(rays.turnover(found.x), sizes.objective)

    def _branch(self) -> None:
        """Settle by hand the integer with the greatest big-M, which lets flow leak past it."""
        program = self.program
        if not program.integer.any() or not self.settings.seconds_left:
            return
        centre = self.fitting.centre
        entries, sizes = self.fitting.tightened.rows.matrix.tocoo(), self.fitting.sizes(centre)
        is_open = (program.integer & (program.lower < program.upper))[entries.col]
        steepness = np.abs(entries.data) * is_open / sizes.rows[entries.row]
        steepness[(entries.data > 0) & sizes.idle[entries.col]] = 0
        if steepness.max(initial=0) < 16 * STEEP:
            return
        column = entries.col[steepness.argmax()]
        split = min(np.floor(centre[column]), program.upper[column] - 1)
        split = max(split, program.lower[column])
        below, above = program.upper.copy(), program.lower.copy()
        below[column], above[column] = split, split + 1
        bounds = []
        for part in (replace(program, upper=below), replace(program, lower=above)):
            found = solve_and_verify(
                part.with_fixed_as_constants(part.integer), self.solvers, self._quiet
            )
            bounds.append(math.inf if found.status == "infeasible" else found.bound)
            if found.x is not None:
                self._keep(replace(found, row_duals=None, cone_duals=None))
        self._trust(min(bounds))


def _is_searched_well(view: ScaledProgram, x: Array, sizes: Magnitudes) -> bool:
    """Whether the search met its own rows, in units that are not far too large for its answer."""
    if view.sizes is not None and (view.sizes.rows > 2.0**24 * sizes.rows).any():
        return False
    return view.program.admits(view.program.snapped(x), 1.0, 1e-5, 1e-5)

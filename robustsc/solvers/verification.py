"""Verification of a solver's answers, with new solves in other scalings where a check fails.

A solver sees only a scaled copy of the program. What its answer proves is worked out again from the
original numbers: a point is checked against every constraint, a bound is recomputed from the duals
where there are any, and a claim of infeasibility or unboundedness is confirmed by further solves.
"""

import math
from collections.abc import Callable
from dataclasses import dataclass, replace

import numpy as np

from robustsc._checks import Array
from robustsc.solvers.core.certificate import is_within_gap
from robustsc.solvers.core.program import Outcome, Program
from robustsc.solvers.core.settings import Settings
from robustsc.solvers.core.thresholds import LEAST_SIZE, PRECISION
from robustsc.solvers.lp.dual_bounds import dual_bound
from robustsc.solvers.scaling.adaptive import AdaptiveScaling, ScaledProgram
from robustsc.solvers.scaling.magnitudes import STEEP, Magnitudes

Attempt = Callable[[Program, Settings], Outcome]

# The most scalings in which one program is solved. The last round uses the program's own units.
_MOST_ROUNDS = 13
# A bound that comes without duals is trusted only if the scaled objective is at least this share of
# the largest scaled column. A smaller objective is lost in the solver's absolute tolerances.
_RESOLUTION = 0.01
_CAUSE = "the solver's answers failed their checks, in each of the units that were tried"


@dataclass(frozen=True)
class Solvers:
    """The three ways in which the verification can have a program solved.

    Attributes
    ----------
    first
        Solves the program itself.
    second
        Solves it independently, to confirm a claim of infeasibility, or to give the bound of a
        program with a huge big-M, on which the first solver's is not trusted.
    pilot
        Solves auxiliary continuous programs: the relaxations that find the scaling, and the search
        for an unbounded ray.
    """

    first: Attempt
    second: Attempt
    pilot: Attempt


def solve_and_verify(program: Program, solvers: Solvers, settings: Settings) -> Outcome:
    """Solve `program`, and return only a point, bound or claim that has passed its checks."""
    if (program.lower > program.upper).any() or (program.rows.limit == -math.inf).any():
        return Outcome("infeasible")
    return _Verifier(_without_rounding_in_limits(program), solvers, settings).run()


def _without_rounding_in_limits(program: Program) -> Program:
    """The program with zero for each right-hand side that is only a rounding error.

    For example, 0.3 − 0.1 − 0.2 is slightly below zero. As an upper limit on a nonnegative amount,
    it would make the program infeasible.
    """
    rows = program.rows
    sizes = np.abs(rows.limit[np.isfinite(rows.limit) & (rows.limit != 0)])
    is_rounding = np.abs(rows.limit) < min(1e-14, 1e-14 * np.median(sizes) if len(sizes) else 0)
    return replace(program, rows=replace(rows, limit=np.where(is_rounding, 0, rows.limit)))


class _Verifier:
    """The loop that solves one program in successive scalings until its answer is proven.

    Attributes
    ----------
    best, value
        The incumbent, which is the best outcome whose point has passed the checks, and its
        objective.
    bound
        The best dual bound that is trusted.
    fitting
        The adaptive scaling, which proposes the scaled program for each round.
    """

    def __init__(self, program: Program, solvers: Solvers, settings: Settings) -> None:
        self.program, self.solvers, self.settings = program, solvers, settings
        self.best, self.value, self.bound = Outcome("stopped"), math.inf, -math.inf
        self.fitting, self._quiet = AdaptiveScaling(program), settings.quiet()

    def run(self, is_confirming: bool = False) -> Outcome:
        """Solve and check until the gap closes, the time is up or no scaling is left to try.

        `is_confirming` says that another solve has called the program infeasible. The second solver
        is then used, and a claim of infeasibility from it is accepted.
        """
        solve = self.solvers.second if is_confirming else self.solvers.first
        pilot_settings = self._quiet.within(self._quiet.seconds_left / 4)
        scaled: ScaledProgram | None = self.fitting.first(
            lambda each: self.solvers.pilot(each, pilot_settings)
        )
        has_tried_big_m = False
        for round_number in range(1, _MOST_ROUNDS + 1):
            if scaled is None:
                break
            if round_number == _MOST_ROUNDS:
                # Adaptive scaling may never converge on a program that its original units would
                # have suited, so the last round tries those.
                scaled = ScaledProgram(self.program)
            before = self.value, self.bound
            # A huge big-M can make a solver's presolve lose the optimum. The first solve with one
            # therefore gives only a point, whose value may allow the big-M to be tightened. If the
            # big-M remains, the bound must come from the second solver.
            is_first_big_m = scaled.has_big_m and not has_tried_big_m
            attempt = self.solvers.second if scaled.has_big_m and has_tried_big_m else solve
            raw = attempt(scaled.program, self.settings.scaled(scaled.objective_unit))
            if is_first_big_m:
                raw, has_tried_big_m = replace(raw, bound=-math.inf), True
            is_over = raw.at_limit or not self.settings.seconds_left
            if raw.x is not None:
                self._check_answer(scaled, raw)
            elif raw.status == "stopped":
                is_safe = is_over and self.fitting.is_settled
                self._offer_bound(raw.bound * scaled.objective_unit if is_safe else -math.inf)
            elif is_confirming and raw.status == "infeasible":
                # The feasible points of a conic program may be too large for the solver to find in
                # this scaling. Before the claim is accepted, a scaling from the data alone is
                # tried.
                if not self.program.cones or not (scaled := self.fitting.from_data_alone(scaled)):
                    return Outcome("infeasible")
                continue
            elif not is_confirming and (verdict := self._judge_claim(raw.status)):
                return verdict
            if self._is_within(self._target) or is_over:
                return self._outcome(None)
            has_improved = not np.allclose(before, (self.value, self.bound), PRECISION, 0)
            is_gap_open = not self._is_within(self.settings.gap)
            scaled = self.fitting.after(
                scaled, self.value, has_improved, is_gap_open, is_first_big_m
            )
        if not self._is_within(self.settings.gap):
            self._branch()
        return self._outcome(_CAUSE if self.settings.seconds_left else None)

    def _outcome(self, cause: str | None) -> Outcome:
        """The final outcome. `cause` explains the missing proof if the gap is still open."""
        if self.bound == math.inf:
            return Outcome("infeasible")
        if self._is_within(self.settings.gap):
            return replace(self.best, status="solved", bound=self.bound)
        return replace(self.best, status="stopped", bound=self.bound, cause=cause)

    @property
    def _target(self) -> float:
        """The gap at which the rounds stop. A continuous program is solved to full precision."""
        return self.settings.gap if self.program.is_discrete else 0.0

    def _is_within(self, gap: float) -> bool:
        if self.best.x is None or self.bound == -math.inf:
            return False
        return is_within_gap(self.value, min(self.bound, self.value), gap, self.best.unit)

    def _check_answer(self, scaled: ScaledProgram, raw: Outcome) -> None:
        """Check the solver's answer `raw` to the `scaled` program, and keep what passes.

        The point is kept if it is feasible in the original program, and the bound if it can be
        trusted. The next scaling is then centred on the point.
        """
        assert raw.x is not None
        program, restored = self.program, scaled.restored(raw)
        assert restored.x is not None
        x = program.snapped(restored.x)
        if scaled.sizes is None and self._passes_quick_check(scaled, raw, x):
            return
        sizes = self.fitting.sizes(scaled.denoised(raw.x))

        def admits(point: Array) -> bool:
            tolerances = 1e-8 * sizes.row_reference, 1e-8 * sizes.cones
            return program.admits(point, 1e-3 * sizes.column_resolution, *tolerances)

        if (point := next(filter(admits, (x, restored.x)), None)) is not None:
            has_dual_proof = raw.row_duals is not None and self.fitting.tightened is program
            if has_dual_proof and self.best.x is not None and not admits(self.best.x):
                # The incumbent passed only under the looser tolerances of an earlier scaling, so
                # the new point replaces it. A bound from duals proves itself, so the incumbent is
                # not needed to refute a wrong one.
                self.value = math.inf
            self._offer_point(
                replace(restored, x=point, unit=sizes.zero, noise=1e-8 * sizes.columns)
            )
        solver_value = scaled.program.value(raw.x) * scaled.objective_unit
        # The scaling may have lowered (capped) prohibitive costs, so a point that uses such a
        # column can cost far more than the solver saw. The magnitudes at that point then say
        # nothing about the solve's accuracy, so the bound is judged by the magnitudes that the
        # program was scaled to.
        if (
            scaled.is_capped.any()
            and self.program.value(x) > 100 * abs(solver_value)
            and scaled.sizes
        ):
            sizes = scaled.sizes
        if raw.row_duals is not None or _is_search_reliable(scaled, raw.x, sizes):
            self._offer_bound(self._bound(scaled, raw, sizes.columns, sizes.objective))
        self.fitting.recentre(scaled, raw.x)

    def _passes_quick_check(self, scaled: ScaledProgram, raw: Outcome, x: Array) -> bool:
        """Whether the answer to an unscaled program is proven without estimating magnitudes.

        This shortcut suffices for most programs. `raw` is the solver's answer, and `x` its point
        with the integers rounded. Every column is taken to be as large as the largest entry of `x`,
        and the point and the bound are kept if they pass their checks.
        """
        program = self.program
        largest, value = max(np.abs(x).max(), 1.0), abs(program.value(x))
        if value < _RESOLUTION * largest / 100 or not program.admits(x, 2e-3):
            return False
        self._offer_point(replace(raw, x=x, unit=1e-3 * min(1.0, program.turnover(x))))
        self._offer_bound(self._bound(scaled, raw, np.full(program.size, largest), value))
        return self._is_within(self._target)

    def _bound(
        self, scaled: ScaledProgram, raw: Outcome, columns: Array, objective: float
    ) -> float:
        """The bound that `raw` proves, in the original units, or −∞ if it proves none.

        A bound is recomputed from the duals if there are any. Otherwise the solver's own bound is
        taken, provided that the objective is large enough for its tolerances. `columns` and
        `objective` are the magnitudes of the columns and the objective, in the original units.
        """
        if raw.row_duals is not None:
            return dual_bound(scaled.program, raw, columns / scaled.columns) * scaled.objective_unit
        is_resolved = (
            objective / scaled.objective_unit >= _RESOLUTION * (columns / scaled.columns).max()
        )
        assert raw.x is not None
        # If the solver's own point is better than its bound, the difference measures the error that
        # its tolerances cause. That error must be negligible beside the objective.
        is_resolved &= (
            raw.bound - scaled.program.value(raw.x)
        ) * scaled.objective_unit <= PRECISION * objective
        return raw.bound * scaled.objective_unit if is_resolved else -math.inf

    def _offer_point(self, outcome: Outcome) -> None:
        """Make an outcome with a checked point the incumbent, unless it is worse."""
        assert outcome.x is not None
        value = self.program.value(outcome.x)
        # A tie goes to the later point, because that was found in a better scaling.
        if value <= self.value + 1e-9 * abs(value):
            self.best, self.value = outcome, value

    def _offer_bound(self, bound: float) -> None:
        """Raise the dual bound to `bound`, but discard any bound that the incumbent refutes."""
        highest_valid = self.value + PRECISION * max(abs(self.value), LEAST_SIZE * self.best.unit)
        if self.best.x is not None:
            # Allow for the rounding error that large terms leave in the objective when they cancel.
            highest_valid += 1e-12 * self.program.turnover(self.best.x)
        self.bound = max((b for b in (self.bound, bound) if b <= highest_valid), default=-math.inf)

    def _judge_claim(self, claim: str) -> Outcome | None:
        """Check by further solves a solver's `claim` that the program is infeasible or unbounded.

        Returns the confirmed outcome, or None if neither can be confirmed.
        """
        if self.best.x is None:
            # Solvers say `unbounded` on finding a ray, before they have any feasible point.
            feasibility = _Verifier(self.program.without_objective(), self.solvers, self._quiet)
            outcome = feasibility.run(claim == "infeasible" or not self.program.has_objective)
            if outcome.x is None:
                return outcome if outcome.status == "infeasible" else None
            self._offer_point(Outcome("stopped", outcome.x, noise=outcome.noise))
            self.fitting.centre = feasibility.fitting.centre
        return Outcome("unbounded") if claim == "unbounded" and self._has_ray() else None

    def _has_ray(self) -> bool:
        """Whether the relaxation has a ray along which the objective clearly falls without end."""
        sizes = self.fitting.sizes(self.fitting.centre)
        rays = self.program.recession_cone(sizes.columns)
        ray = _Verifier(rays, replace(self.solvers, first=self.solvers.pilot), self._quiet).run()
        if ray.x is None or ray.status != "solved" or (abs(ray.x) < sizes.columns / 2).all():
            return False
        # The point's magnitudes may be mere noise, within whose tolerance any direction passes. A
        # ray has no scale of its own, so its rows are checked against its largest entry.
        play = 10 * PRECISION * np.abs(ray.x) + PRECISION * np.abs(ray.x).max()
        if not self.program.cones and not rays.rows.hold(ray.x, play):
            return False
        # Near the boundary of a cone, a violation of ε can improve the objective by √ε. A conic ray
        # must therefore improve it by more before it is believed.
        least_gain = math.sqrt(PRECISION) if self.program.cones else 10 * PRECISION
        return rays.value(ray.x) < -least_gain * max(rays.turnover(ray.x), sizes.objective)

    def _branch(self) -> None:
        """As a last resort, branch on the integer column with the greatest big-M.

        Within the integrality tolerance, such a column lets flow leak through a row that it should
        close. Each branch is solved and verified on its own, with its fixed integers moved into the
        right-hand sides, which removes their big-Ms.
        """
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
        for branch in (replace(program, upper=below), replace(program, lower=above)):
            outcome = solve_and_verify(
                branch.with_fixed_as_constants(branch.integer), self.solvers, self._quiet
            )
            bounds.append(math.inf if outcome.status == "infeasible" else outcome.bound)
            if outcome.x is not None:
                self._offer_point(replace(outcome, row_duals=None, cone_duals=None))
        self._offer_bound(min(bounds))


def _is_search_reliable(scaled: ScaledProgram, x: Array, sizes: Magnitudes) -> bool:
    """Whether the bound of a solve that gave no duals deserves trust.

    The solver's point `x` must meet the scaled program's own constraints, and no row may have been
    scaled for a magnitude far above the one that it has at that point (`sizes`).
    """
    if scaled.sizes is not None and (scaled.sizes.rows > 2.0**24 * sizes.rows).any():
        return False
    return scaled.program.admits(scaled.program.snapped(x), 1.0, 1e-5, 1e-5)

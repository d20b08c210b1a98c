"""The root node of Benders' tree: the master's LP relaxation, and plans rounded from it.

The relaxation is converged before any branching. Cuts are taken between the master's solution and
the best point so far (in-out stabilisation). Without that, the solution swings between corners, and
most cuts say nothing near the optimum.
"""

import math
from collections.abc import Callable
from contextlib import suppress
from copy import copy
from dataclasses import replace
from typing import Self

import numpy as np
import scipy.sparse as sp

from robustsc._checks import Array
from robustsc.decomposition.benders.master_scaling import MasterScaling
from robustsc.decomposition.benders.oracle import Oracle
from robustsc.solvers.backends.highs import Highs
from robustsc.solvers.core.program import Outcome, Program
from robustsc.solvers.core.rows import Rows
from robustsc.solvers.core.settings import Settings
from robustsc.solvers.core.thresholds import INTEGRALITY_TOLERANCE
from robustsc.solvers.lp.dual_bounds import SafeLP

# The most passes over the scenarios that are spent on converging the root relaxation.
_MOST_PASSES = 300
# `_STEP` places the separation point, as a share of the way from the stability centre to the
# master's solution.
# `_SHORT_STEP` replaces it where the master is wide (has many free columns) or the scenarios are
# solved in batches.
# `_ROUNDS_A_PASS` is the most solves of the master against the cut pool between scenario solves.
_STEP, _SHORT_STEP, _ROUNDS_A_PASS = 0.5, 0.25, 10
# The relaxation is solved only to this multiple of the requested gap, since the tree does the rest.
_SLACK = 3
# Where branching follows, the relaxation may stop sooner: once its own gap is `_SHARE` of the
# distance from its bound to the incumbent.
# `_LOOSEST` is the largest relative gap that this rule may leave.
_SHARE, _LOOSEST = 0.15, 2e-3
# Slack optimality cuts are dropped once the master has more than `_FEW_CUTS` cuts.
# A cut counts as tight if its slack is at most the share `_TIGHT` of its right-hand side.
_FEW_CUTS, _TIGHT = 100, 1e-5

# The root dives for a better plan while the incumbent's relative gap exceeds `_POOR` plus twice
# the relaxation's own gap.
# The first dive comes after `_PASSES_A_DIVE` passes over the scenarios or `_BATCHES_A_DIVE` batches
# (parts of a pass), whichever is sooner, and later ones whenever the number of batches has doubled.
_POOR, _PASSES_A_DIVE, _BATCHES_A_DIVE = 0.01, 4, 20
# Each step of a dive rounds about one in this many of the fractional integer columns.
_DIVE_STEPS = 4
# If a dive leaves a relative gap above `_VERY_POOR`, a slower dive follows that solves scenarios
# after each rounding step (`_descend`).
# That dive waits until the relaxation's own relative gap is at most `_NEAR`, or a quarter of the
# incumbent's. It makes at most `_MOST_STEPS` rounding steps.
_VERY_POOR, _NEAR, _MOST_STEPS = 0.05, 0.02, 30
# A plan from the caller's heuristic is evaluated repeatedly, with errors of these shares of the gap
# between the incumbent and the dual bound, so that a rough value is available early and a poor
# guess is dropped cheaply.
_GUESS_ERRORS = (0.3, 0.1, 0.04)
# A heuristic supplied by the caller, which returns a first-stage plan or None.
Guess = Callable[[Settings], Array | None]


class RootRelaxation:
    """The LP relaxation of the master, converged by cutting planes with in-out stabilisation.

    Attributes
    ----------
    centre
        The stability centre: the best first-stage point of the relaxation so far.
    """

    # True in a copy in which a dive fixes columns. The bounds of such a copy do not hold for the
    # whole problem, and must not be used to estimate the optimum's magnitude.
    _is_restricted = False

    def __init__(self, oracle: Oracle, settings: Settings, start: Array, rows: Rows) -> None:
        """Start from the point `start`, where the scenarios gave the feasibility cuts `rows`."""
        self.oracle, self.settings, self.centre = oracle, settings, start
        self._program, self._cuts, self._reach = oracle.master(), [rows], 1.0
        self._outcome, self._cutoff = Outcome("stopped"), math.inf
        self._gap = max(_SLACK * settings.gap, oracle.workers.root_gap)
        self._rounds = 1 if oracle.is_wide else _ROUNDS_A_PASS
        self._load(MasterScaling(1.0, oracle.first.size))

    def converge(self, note: Callable[[float], None]) -> str:
        """Converge the relaxation, and return the status of the last solve of the master.

        `note` is called with each proven dual bound.
        """
        with suppress(TimeoutError):
            self._converge(note, self._cuts[0], _MOST_PASSES)
        return self._outcome.status

    def master(self) -> Program:
        return self._program.with_rows(Rows.stack(self._cuts, self.oracle.width))

    def binding(self) -> Program:
        """The master with the cuts that are nearly tight at its last solution."""
        if self._outcome.status != "solved":
            return self.master()
        cuts = Rows.stack(self._cuts, self.oracle.width)
        return self._program.with_rows(cuts[self._are_tight(cuts)])

    def _converge(self, note: Callable[[float], None], rows: Rows, passes: int) -> None:
        """Alternate between the master and the scenarios, for at most `passes` full passes.

        `note` is called with each proven dual bound. `rows` are the feasibility cuts that the
        scenarios gave at the stability centre.
        """
        oracle, size = self.oracle, self.oracle.first.size
        usual_step = step = _SHORT_STEP if oracle.is_wide or oracle.batches.count > 1 else _STEP
        x, centre_value, bound = self.centre, math.inf, -math.inf
        value = oracle.estimate(x)
        for _ in range(passes * max(oracle.batches.count, 1)):
            if not len(rows):
                is_feasible = oracle.first.rows.hold(x, 1e-9 * (1 + np.abs(x)))
                if not is_feasible or value < centre_value:
                    self.centre, centre_value = x, value if is_feasible else math.inf
                self._add(oracle.from_pool(np.append(x, np.full(oracle.width - size, -np.inf)), 0))
            self._rescale_for(centre_value if centre_value < math.inf else bound)
            self._outcome = outcome = self._solve_against_pool(note, self._rounds)
            if outcome.x is None:
                break
            before, bound = bound, outcome.bound
            if bound > before + 1e-6 * abs(bound):
                self._forget_slack_cuts()
            if not self._is_restricted:
                oracle.size = min(abs(centre_value), abs(bound)) if centre_value < math.inf else 0
            if centre_value - bound <= self._room(bound) < math.inf or bound >= self._cutoff:
                break
            self._seek_plans(bound, centre_value - bound, note)
            # If the bound stalls, the separation point is too near the centre to cut off the
            # master's solution, so the step grows.
            stalled = bound <= before + 1e-6 * abs(bound)
            step = min(1.0, 1.5 * step) if stalled else usual_step
            share = step if centre_value < math.inf or not len(rows) else 1
            last, x = x, self.centre + share * (outcome.x[:size] - self.centre)
            if share == 1 and np.allclose(x, last, rtol=1e-12, atol=1e-12):
                break
            # Far from the optimum a rough cut does as well as an exact one.
            rows = oracle.generate_cuts(
                x, self.settings, 0.05 * (centre_value - bound), enough=-math.inf
            )
            value = oracle.extrapolated_value
            if centre_value < math.inf:
                centre_value = max(centre_value, oracle.estimate(self.centre))
            self._add(rows)

    def _room(self, bound: float) -> float:
        """How far the relaxation's optimum may be above `bound` once it counts as solved."""
        program = self._program
        is_branched = (program.integer & (program.lower < program.upper)).any()
        is_branched &= self.oracle.workers.pass_cost != "negligible"
        loose = min(_SHARE * (self.oracle.state.value - bound), _LOOSEST * abs(bound))
        return max(self._gap * abs(bound), loose if is_branched else 0)

    def _seek_plans(self, bound: float, root_gap: float, note: Callable[[float], None]) -> None:
        """A hook for primal heuristics, called before each round of scenario solves.

        The relaxation's optimum is at most `root_gap` above `bound`.
        """

    def _are_tight(self, cuts: Rows) -> Array:
        # The solver's absolute tolerance applies in the scaled objective unit, so that unit is
        # added to the size of the right-hand side.
        slack = cuts.limit - cuts.matrix @ self._outcome.x
        return slack <= _TIGHT * (self._scale.unit + np.abs(cuts.limit))

    def _forget_slack_cuts(self) -> None:
        """Drop the slack optimality cuts, which are dense and slow down every solve.

        The pool can supply them again. Feasibility cuts are not pooled, so they all stay.
        """
        cuts, size = Rows.stack(self._cuts, self.oracle.width), self.oracle.first.size
        if len(cuts) > _FEW_CUTS and self._outcome.status == "solved":
            is_kept = self._are_tight(cuts) | (np.diff(cuts.matrix[:, size:].indptr) == 0)
            self._model.keep_rows(np.append(np.ones(len(self._program.rows), bool), is_kept))
            self._cuts = [cuts[is_kept]]

    def _rescale_for(self, value: float) -> None:
        """Reload the master if an objective of about `value` calls for another objective unit."""
        if (scale := MasterScaling.suiting(abs(value), self.oracle.first.size)) != self._scale:
            self._load(scale)

    def _load(self, scale: MasterScaling) -> None:
        self._scale, self._model = scale, SafeLP(scale.program(self.master()))

    def _add(self, rows: Rows) -> None:
        if len(rows):
            self._model.add_rows(self._scale.rows(rows))
            self._cuts.append(rows)

    def _solve_against_pool(self, note: Callable[[float], None] | None, rounds: int) -> Outcome:
        """Solve the master up to `rounds` times, adding violated cuts from the pool after each.

        No scenario is solved. The outcome's point and bound are in the model's units.
        """
        scale = self._scale
        for rounds_left in reversed(range(rounds)):
            outcome = self._model.solve(self.settings.with_overtime())
            if outcome.status == "unbounded":
                return self._solve_in_box()
            if outcome.x is None:
                return outcome
            rows = self.oracle.from_pool(point := scale.point(outcome.x), 0.1)
            is_last = not (len(rows) and rounds_left and self.settings.seconds_left)
            if is_last and note:
                note(scale.unit * self._model.bound_of(outcome))
            self._add(rows)
            if is_last:
                break
        return Outcome("solved", point, scale.unit * outcome.bound)

    def _solve_in_box(self) -> Outcome:
        """A point at which to cut an unbounded master, found by solving it within a box.

        The box grows from call to call, until the cuts bound the master. The outcome is "unbounded"
        once the box is huge and the master has optimality cuts.
        """
        master, size = self._model.program, self.oracle.first.size
        is_cost, has_cuts = np.arange(master.size) >= size, master.rows.matrix[:, size:].nnz > 0
        while self._reach < 1e12:
            if not self.settings.seconds_left:
                raise TimeoutError
            self._reach *= 4
            reach = np.where(is_cost, np.inf if has_cuts else 0, self._reach)
            lower = np.where(
                np.isinf(master.lower), np.minimum(master.upper, 0) - reach, master.lower
            )
            upper = np.where(
                np.isinf(master.upper), np.maximum(master.lower, 0) + reach, master.upper
            )
            outcome = Highs(replace(master, lower=lower, upper=upper)).solve(self.settings)
            if outcome.x is not None:
                self._reach /= 1 if has_cuts else 4
                return Outcome("stopped", self._scale.point(outcome.x))
        return Outcome("unbounded" if has_cuts else "stopped")


class RootNode(RootRelaxation):
    """The root relaxation with primal heuristics: dives, and a plan guessed by the caller."""

    def __init__(
        self, oracle: Oracle, settings: Settings, start: Array, rows: Rows, guess: Guess | None
    ) -> None:
        super().__init__(oracle, settings, start, rows)
        self._guess = guess
        self._next_dive: float = min(_PASSES_A_DIVE * oracle.batches.count, _BATCHES_A_DIVE)
        self._batches, self._gap_to_descend = -1, math.inf

    def try_a_plan(self) -> bool:
        """Dive, and evaluate the plan at the end of the dive.

        Returns whether that plan improves on the incumbent and uses no column whose prohibitive
        cost is capped.
        """
        oracle, first = self.oracle, self.oracle.first
        if (point := self._dive()) is None:
            return False
        # The cuts understate the cost of a tight capacity, whereas the scenarios have been solved
        # at the stability centre, the relaxation's best point. So continuous columns are raised to
        # the centre's values if that is feasible.
        ample = np.where(first.integer, point, np.maximum(point, self.centre))
        if (x := next(filter(first.admits, map(first.snapped, (ample, point))), None)) is None:
            return False
        if x.tobytes() in oracle.evaluated or oracle.estimate(x) >= (before := oracle.state.value):
            return False
        self._add(oracle.evaluate(x, self.settings, oracle.roughness(x)))
        return oracle.state.value < before and not oracle.uses_capped_costs(x)

    def try_near(self, x: Array, cutoff: float) -> None:
        """Seek a plan near the node solution `x`, fixing the integer columns that are integral.

        A dive rounds the other integer columns. If the result may beat `cutoff`, its continuous
        columns are optimised by further cuts before the plan is evaluated.
        """
        oracle, is_integer = self.oracle, self.oracle.first.integer
        restricted = self._copy_for_dive(self.settings.gap)
        restricted._fix(
            np.flatnonzero(is_integer & (np.abs(x - x.round()) <= INTEGRALITY_TOLERANCE)), x
        )
        if (point := restricted._dive()) is None or oracle.estimate(point) >= cutoff:
            return
        restricted._fix(np.flatnonzero(is_integer), point)
        restricted._converge_from(point, cutoff)
        restricted.try_a_plan()

    def _seek_plans(self, bound: float, root_gap: float, note: Callable[[float], None]) -> None:
        """If a heuristic is due, try the caller's guessed plan, or failing that a dive.

        The slower dive, `_descend`, follows if the incumbent is still far above `bound`.
        """
        oracle, size = self.oracle, abs(bound)
        self._batches += 1
        is_poor = oracle.state.value - bound > _POOR * size + 2 * root_gap
        if not is_poor or self._batches < self._next_dive:
            return
        if self._try_the_guess(oracle.state.value - bound, note):
            # After a successful guess, the remaining gap is mostly due to the weak dual bound, so
            # the slower dive is switched off.
            self._gap_to_descend = -math.inf
        else:
            self.try_a_plan()
        note(-math.inf)
        self._next_dive = 2 * self._batches + 2
        is_very_poor = _VERY_POOR * size < oracle.state.value - bound < math.inf
        is_near = root_gap <= max(_NEAR * size, (oracle.state.value - bound) / 4)
        if root_gap <= self._gap_to_descend and is_very_poor and is_near:
            # Branching seldom finds a plan if the master is wide (has many free columns). This dive
            # is then repeated, from a better stability centre, once the relaxation's gap has
            # halved.
            self._gap_to_descend = root_gap / 2 if oracle.is_wide else -math.inf
            self._descend()
            note(-math.inf)
            self._next_dive *= 2

    def _try_the_guess(self, gap: float, note: Callable[[float], None]) -> bool:
        """Evaluate the caller's guess, once only. Returns whether it improves on the incumbent."""
        oracle, guess, self._guess = self.oracle, self._guess, None
        if guess is None or (x := guess(self.settings)) is None or not oracle.first.admits(x):
            return False
        before = oracle.state.value
        for share in _GUESS_ERRORS:
            self._add(rows := oracle.evaluate(x, self.settings, share * gap))
            note(-math.inf)
            if len(rows) or oracle.estimate(x) >= oracle.state.value:
                break
        return oracle.state.value < before

    def _dive(self) -> Array | None:
        """A first-stage point from a fractional dive against the cut pool, or None if it fails.

        Each step fixes a few integer columns that are nearest to integral, and solves the master
        again.
        """
        program = restricted = self._model.program
        size, is_integer, fallback = self.oracle.first.size, self._program.integer, None
        try:
            while True:
                if (x := self._solve_against_pool(None, min(3, self._rounds)).x) is not None:
                    distance = np.abs(x - x.round())
                    fractional = np.flatnonzero(is_integer & (distance > INTEGRALITY_TOLERANCE))
                    if not fractional.size or not self.settings.seconds_left:
                        return x[:size]
                    chosen = fractional[
                        np.argsort(distance[fractional])[: 1 + len(fractional) // _DIVE_STEPS]
                    ]
                    # If the rounding turns out infeasible, the dive backtracks and rounds one
                    # column up instead, because more capacity is seldom infeasible.
                    fallback = replace(restricted, lower=restricted.lower.copy())
                    highest = fractional[(x[fractional] % 1).argmax()]
                    fallback.lower[highest] = np.ceil(x[highest])
                    restricted = _fixed(restricted, chosen, x)
                elif fallback is None:
                    return None
                else:
                    restricted, fallback = fallback, None
                self._model.restrict(restricted.lower, restricted.upper)
        finally:
            self._model.restrict(program.lower, program.upper)

    def _descend(self) -> None:
        """A slower dive, which rounds the expensive integer columns first.

        After each step it solves scenarios to converge the restricted relaxation roughly, so it
        does not rely on the pooled cuts alone.
        """
        restricted, first = self._copy_for_dive(_NEAR / 4), self.oracle.first
        for _ in range(_MOST_STEPS):
            x = restricted.centre
            distance = np.abs(x - x.round())
            if not (fractional := np.flatnonzero(first.integer & (distance > 0.05))).size:
                break
            expensive = fractional[
                np.abs(first.cost[fractional]) >= np.abs(first.cost[fractional]).max() / 4
            ]
            chosen = expensive[np.argsort(distance[expensive])[: 1 + len(expensive) // 3]]
            first = _fixed(first, chosen, x)
            if (point := _nearest(first, x, self.settings)) is None:
                break
            restricted._fix(chosen, x)
            restricted._converge_from(point)
        restricted.try_a_plan()

    def _copy_for_dive(self, gap: float) -> Self:
        """A copy of this node in which a dive can fix columns, converged only to `gap`."""
        restricted = copy(self)
        restricted._next_dive, restricted._gap, restricted._cuts = math.inf, gap, list(self._cuts)
        restricted._is_restricted = True
        restricted._load(restricted._scale)
        return restricted

    def _fix(self, columns: Array, x: Array) -> None:
        self._program = _fixed(self._program, columns, x)
        loaded = _fixed(self._model.program, columns, x)
        self._model.restrict(loaded.lower, loaded.upper)

    def _converge_from(self, x: Array, cutoff: float = math.inf) -> None:
        """Converge the relaxation from `x` for a few passes, or until its bound hits `cutoff`."""
        self.centre, self._cutoff = x, cutoff
        self._add(rows := self.oracle.generate_cuts(x, self.settings, math.inf))
        self._converge(lambda bound: None, rows, _PASSES_A_DIVE)


def _fixed(program: Program, columns: Array, x: Array) -> Program:
    """`program` with the `columns` fixed at the integers nearest to their values in `x`."""
    lower, upper = program.lower.copy(), program.upper.copy()
    lower[columns] = upper[columns] = x[columns].round()
    return replace(program, lower=lower, upper=upper)


def _nearest(program: Program, x: Array, settings: Settings) -> Array | None:
    """The point of the LP relaxation nearest to `x` in the 1-norm, or None if none is found."""
    x, rows, size = x.clip(program.lower, program.upper), program.rows, 2 * program.size
    matrix = sp.hstack([rows.matrix, -rows.matrix], format="csr")
    moves = Program.linear(
        np.ones(size),
        Rows(matrix, rows.limit - rows.matrix @ x, rows.equal),
        np.zeros(size),
        np.append(program.upper - x, x - program.lower),
    )
    steps = Highs(moves).solve(settings).x
    return None if steps is None else x + np.subtract(*np.split(steps, 2))

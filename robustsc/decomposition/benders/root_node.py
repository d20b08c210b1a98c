"""The relaxed master, converged before any branching.

Cuts are taken between the master's solution and the best point so far (in-out stabilisation).
Without that, the solution swings between corners, and most cuts say nothing near the optimum.

The root of Benders' tree: the relaxed master, and plans that are rounded from it.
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

_MOST_PASSES = 300
_STEP, _SHORT_STEP, _ROUNDS_A_PASS = 0.5, 0.25, 10
# The relaxation is solved to this multiple of the gap; the tree does the rest.
_SLACK = 3
# Or to this share of its distance from the best plan, though never more loosely than this gap.
_SHARE, _LOOSEST = 0.15, 2e-3
# Beyond so many cuts, those are dropped that are slack by this share.
_FEW_CUTS, _TIGHT = 100, 1e-5

# While the best plan is this far from the bound, another is sought: first after so many passes or
# batches, and then whenever their number has doubled.
_POOR, _PASSES_A_DIVE, _BATCHES_A_DIVE = 0.01, 4, 20
# One in so many of the fractional integers is rounded at a time.
_DIVE_STEPS = 4
# Where such a plan is still this far off, once the relaxation is this near or four times nearer,
# the dive is made again with passes on the way.
_VERY_POOR, _NEAR, _MOST_STEPS = 0.05, 0.02, 30
# A guess is judged ever more finely, to these shares of the gap, so that its worth shows early.
_GUESS_ERRORS = (0.3, 0.1, 0.04)
# Gives a plan from elsewhere, if it finds one.
Guess = Callable[[Settings], Array | None]


class RootRelaxation:
    """
    Attributes
    ----------
    centre
        The best point of the relaxation so far.
    """

    # Then its bounds prove nothing, and tell nothing of the optimum's size.
    _is_narrowed = False

    def __init__(self, oracle: Oracle, settings: Settings, start: Array, rows: Rows) -> None:
        """The scenarios have been solved at `start`, and gave the feasibility cuts `rows`."""
        self.oracle, self.settings, self.centre = oracle, settings, start
        self._program, self._cuts, self._reach = oracle.master(), [rows], 1.0
        self._outcome, self._cutoff = Outcome("stopped"), math.inf
        self._gap = max(_SLACK * settings.gap, oracle.workers.root_gap)
        self._rounds = 1 if oracle.is_wide else _ROUNDS_A_PASS
        self._load(MasterScaling(1.0, oracle.first.size))

    def converge(self, note: Callable[[float], None]) -> str:
        """The status of the last relaxed master. `note` is told each proven bound."""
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
        """`rows` are the feasibility cuts that the centre gave."""
        oracle, size = self.oracle, self.oracle.first.size
        usual = step = _SHORT_STEP if oracle.is_wide or oracle.batches.count > 1 else _STEP
        x, at_centre, bound = self.centre, math.inf, -math.inf
        value = oracle.estimate(x)
        for _ in range(passes * max(oracle.batches.count, 1)):
            if not len(rows):
                is_feasible = oracle.first.rows.hold(x, 1e-9 * (1 + np.abs(x)))
                if not is_feasible or value < at_centre:
                    self.centre, at_centre = x, value if is_feasible else math.inf
                self._add(oracle.from_pool(np.append(x, np.full(oracle.width - size, -np.inf)), 0))
            self._suit(at_centre if at_centre < math.inf else bound)
            self._outcome = outcome = self._solve_against_pool(note, self._rounds)
            if outcome.x is None:
                break
            before, bound = bound, outcome.bound
            if bound > before + 1e-6 * abs(bound):
                self._forget_slack_cuts()
            if not self._is_narrowed:
                oracle.size = min(abs(at_centre), abs(bound)) if at_centre < math.inf else 0
            if at_centre - bound <= self._room(bound) < math.inf or bound >= self._cutoff:
                break
            self._seek_plans(bound, at_centre - bound, note)
            # Where the bound stalls, the centre is holding the search back.
            stalled = bound <= before + 1e-6 * abs(bound)
            step = min(1.0, 1.5 * step) if stalled else usual
            share = step if at_centre < math.inf or not len(rows) else 1
            last, x = x, self.centre + share * (outcome.x[:size] - self.centre)
            if share == 1 and np.allclose(x, last, rtol=1e-12, atol=1e-12):
                break
            # Far from the optimum a rough cut does as well as an exact one.
            rows = oracle.generate_cuts(
                x, self.settings, 0.05 * (at_centre - bound), enough=-math.inf
            )
            value = oracle.guess
            if at_centre < math.inf:
                at_centre = max(at_centre, oracle.estimate(self.centre))
            self._add(rows)

    def _room(self, bound: float) -> float:
        """How far the relaxation's optimum may be above `bound` once it counts as solved."""
        program = self._program
        is_branched = (program.integer & (program.lower < program.upper)).any()
        is_branched &= self.oracle.workers.pass_cost != "negligible"
        loose = min(_SHARE * (self.oracle.state.value - bound), _LOOSEST * abs(bound))
        return max(self._gap * abs(bound), loose if is_branched else 0)

    def _seek_plans(self, bound: float, doubt: float, note: Callable[[float], None]) -> None:
        """Called after each batch. The relaxation's optimum is at most `doubt` above `bound`."""

    def _are_tight(self, cuts: Rows) -> Array:
        # The solver's tolerance is in its own unit of money.
        slack = cuts.limit - cuts.matrix @ self._outcome.x
        return slack <= _TIGHT * (self._scale.unit + np.abs(cuts.limit))

    def _forget_slack_cuts(self) -> None:
        """Those on costs, which the pool gives again. Cuts are dense, and slow every solve."""
        cuts, size = Rows.stack(self._cuts, self.oracle.width), self.oracle.first.size
        if len(cuts) > _FEW_CUTS and self._outcome.status == "solved":
            is_kept = self._are_tight(cuts) | (np.diff(cuts.matrix[:, size:].indptr) == 0)
            self._model.keep_rows(np.append(np.ones(len(self._program.rows), bool), is_kept))
            self._cuts = [cuts[is_kept]]

    def _suit(self, value: float) -> None:
        if (scale := MasterScaling.suiting(abs(value), self.oracle.first.size)) != self._scale:
            self._load(scale)

    def _load(self, scale: MasterScaling) -> None:
        self._scale, self._model = scale, SafeLP(scale.program(self.master()))

    def _add(self, rows: Rows) -> None:
        if len(rows):
            self._model.add_rows(self._scale.rows(rows))
            self._cuts.append(rows)

    def _solve_against_pool(self, note: Callable[[float], None] | None, rounds: int) -> Outcome:
        scale = self._scale
        for rounds_left in reversed(range(rounds)):
            outcome = self._model.solve(self.settings.with_overtime())
            if outcome.status == "unbounded":
                return self._within_reach()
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

    def _within_reach(self) -> Outcome:
        """Until the cuts bound the master, look ever further along the way that it runs off."""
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
    def __init__(
        self, oracle: Oracle, settings: Settings, start: Array, rows: Rows, guess: Guess | None
    ) -> None:
        super().__init__(oracle, settings, start, rows)
        self._guess = guess
        self._next_dive: float = min(_PASSES_A_DIVE * oracle.batches.count, _BATCHES_A_DIVE)
        self._batches, self._doubt_to_descend = -1, math.inf

    def try_a_plan(self) -> bool:
        """Judge the plan at the end of a dive. False if there is none, or it is no better."""
        oracle, first = self.oracle, self.oracle.first
        if (point := self._dive()) is None:
            return False
        # Cuts understate what a tight capacity costs, but the centre's amounts have been tried.
        ample = np.where(first.integer, point, np.maximum(point, self.centre))
        if (x := next(filter(first.admits, map(first.snapped, (ample, point))), None)) is None:
            return False
        if x.tobytes() in oracle.evaluated or oracle.estimate(x) >= (before := oracle.state.value):
            return False
        self._add(oracle.evaluate(x, self.settings, oracle.roughness(x)))
        return oracle.state.value < before and not oracle.uses_capped_costs(x)

    def try_near(self, x: Array, cutoff: float) -> None:
        """Dive from the integers that are whole at `x`. If that may beat the `cutoff`, find the
        amounts that suit it best."""
        oracle, is_whole = self.oracle, self.oracle.first.integer
        part = self._part(self.settings.gap)
        part._fix(np.flatnonzero(is_whole & (np.abs(x - x.round()) <= INTEGRALITY_TOLERANCE)), x)
        if (point := part._dive()) is None or oracle.estimate(point) >= cutoff:
            return
        part._fix(np.flatnonzero(is_whole), point)
        part._settle_from(point, cutoff)
        part.try_a_plan()

    def _seek_plans(self, bound: float, doubt: float, note: Callable[[float], None]) -> None:
        oracle, size = self.oracle, abs(bound)
        self._batches += 1
        is_poor = oracle.state.value - bound > _POOR * size + 2 * doubt
        if not is_poor or self._batches < self._next_dive:
            return
        if self._try_the_guess(oracle.state.value - bound, note):
            # What is left of the gap is then mostly the bound's.
            self._doubt_to_descend = -math.inf
        else:
            self.try_a_plan()
        note(-math.inf)
        self._next_dive = 2 * self._batches + 2
        is_dismal = _VERY_POOR * size < oracle.state.value - bound < math.inf
        is_near = doubt <= max(_NEAR * size, (oracle.state.value - bound) / 4)
        if doubt <= self._doubt_to_descend and is_dismal and is_near:
            # A wide master's tree seldom finds a plan, so it is worth another from a better centre.
            self._doubt_to_descend = doubt / 2 if oracle.is_wide else -math.inf
            self._descend()
            note(-math.inf)
            self._next_dive *= 2

    def _try_the_guess(self, gap: float, note: Callable[[float], None]) -> bool:
        """False if there is none left, or it is no better than the best plan."""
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
        """Round the integers that are nearest to whole, a few at a time, and adjust the others."""
        program = part = self._model.program
        size, is_whole, fallback = self.oracle.first.size, self._program.integer, None
        try:
            while True:
                if (x := self._solve_against_pool(None, min(3, self._rounds)).x) is not None:
                    distance = np.abs(x - x.round())
                    left = np.flatnonzero(is_whole & (distance > INTEGRALITY_TOLERANCE))
                    if not left.size or not self.settings.seconds_left:
                        return x[:size]
                    chosen = left[np.argsort(distance[left])[: 1 + len(left) // _DIVE_STEPS]]
                    # More of everything is seldom infeasible.
                    fallback = replace(part, lower=part.lower.copy())
                    highest = left[(x[left] % 1).argmax()]
                    fallback.lower[highest] = np.ceil(x[highest])
                    part = _fixed(part, chosen, x)
                elif fallback is None:
                    return None
                else:
                    part, fallback = fallback, None
                self._model.restrict(part.lower, part.upper)
        finally:
            self._model.restrict(program.lower, program.upper)

    def _descend(self) -> None:
        """Round the dearest integers first, and solve the relaxation roughly after each step."""
        part, first = self._part(_NEAR / 4), self.oracle.first
        for _ in range(_MOST_STEPS):
            x = part.centre
            distance = np.abs(x - x.round())
            if not (left := np.flatnonzero(first.integer & (distance > 0.05))).size:
                break
            dear = left[np.abs(first.cost[left]) >= np.abs(first.cost[left]).max() / 4]
            chosen = dear[np.argsort(distance[dear])[: 1 + len(dear) // 3]]
            first = _fixed(first, chosen, x)
            if (point := _nearest(first, x, self.settings)) is None:
                break
            part._fix(chosen, x)
            part._settle_from(point)
        part.try_a_plan()

    def _part(self, gap: float) -> Self:
        """A copy that can be narrowed."""
        part = copy(self)
        part._next_dive, part._gap, part._cuts = math.inf, gap, list(self._cuts)
        part._is_narrowed = True
        part._load(part._scale)
        return part

    def _fix(self, columns: Array, x: Array) -> None:
        self._program = _fixed(self._program, columns, x)
        own = _fixed(self._model.program, columns, x)
        self._model.restrict(own.lower, own.upper)

    def _settle_from(self, x: Array, cutoff: float = math.inf) -> None:
        self.centre, self._cutoff = x, cutoff
        self._add(rows := self.oracle.generate_cuts(x, self.settings, math.inf))
        self._converge(lambda bound: None, rows, _PASSES_A_DIVE)


def _fixed(program: Program, columns: Array, x: Array) -> Program:
    """At the whole numbers nearest to `x`."""
    lower, upper = program.lower.copy(), program.upper.copy()
    lower[columns] = upper[columns] = x[columns].round()
    return replace(program, lower=lower, upper=upper)


def _nearest(program: Program, x: Array, settings: Settings) -> Array | None:
    """The point of the relaxation with the least sum of distances from `x`."""
    x, rows, size = x.clip(program.lower, program.upper), program.rows, 2 * program.size
    matrix = sp.hstack([rows.matrix, -rows.matrix], format="csr")
    moves = Program.linear(
        np.ones(size),
        Rows(matrix, rows.limit - rows.matrix @ x, rows.equal),
        np.zeros(size),
        np.append(program.upper - x, x - program.lower),
    )
    found = Highs(moves).solve(settings).x
    return None if found is None else x + np.subtract(*np.split(found, 2))

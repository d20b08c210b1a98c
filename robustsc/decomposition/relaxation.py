"""The relaxed master, converged before any branching.

Cuts are taken between the master's solution and the best point so far (in-out stabilisation).
Without that, the solution swings between corners, and most cuts say nothing near the optimum.
"""

import math
from collections.abc import Callable
from contextlib import suppress
from dataclasses import replace

import numpy as np

from robustsc._checks import Array
from robustsc.decomposition.oracle import Oracle
from robustsc.decomposition.scale import Scale
from robustsc.solvers.curves import Rows
from robustsc.solvers.highs import Highs
from robustsc.solvers.program import Outcome, Program, Settings
from robustsc.solvers.proving import Proving

_MOST_PASSES = 300
_STEP, _SHORT_STEP, _ROUNDS_A_PASS = 0.5, 0.25, 10
# The relaxation is solved to this multiple of the gap; the tree does the rest.
_SLACK = 3
# Or to this share of its distance from the best plan, though never more loosely than this gap.
_SHARE, _LOOSEST = 0.15, 2e-3
# Beyond so many cuts, those are dropped that are slack by this share.
_FEW_CUTS, _TIGHT = 100, 1e-5


class Relaxation:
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
        self._load(Scale(1.0, oracle.first.size))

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
            rows = oracle.learn(x, self.settings, 0.05 * (at_centre - bound), enough=-math.inf)
            value = oracle.guess
            if at_centre < math.inf:
                at_centre = max(at_centre, oracle.estimate(self.centre))
            self._add(rows)

    def _room(self, bound: float) -> float:
        """How far the relaxation's optimum may be above `bound` once it counts as solved."""
        program = self._program
        is_branched = (program.integer & (program.lower < program.upper)).any()
        is_branched &= not self.oracle.workers.is_quick
        loose = min(_SHARE * (self.oracle.value - bound), _LOOSEST * abs(bound))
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
        if (scale := Scale.suiting(abs(value), self.oracle.first.size)) != self._scale:
            self._load(scale)

    def _load(self, scale: Scale) -> None:
        self._scale, self._model = scale, Proving(scale.program(self.master()))

    def _add(self, rows: Rows) -> None:
        if len(rows):
            self._model.add_rows(self._scale.rows(rows))
            self._cuts.append(rows)

    def _solve_against_pool(self, note: Callable[[float], None] | None, rounds: int) -> Outcome:
        scale = self._scale
        for rounds_left in reversed(range(rounds)):
            outcome = self._model.solve(self.settings.unhurried())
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

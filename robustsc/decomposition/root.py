"""The relaxed master, converged before any branching.

Cuts are taken between the master's solution and the best point so far (in-out stabilisation).
Without that, the solution swings between corners, and most cuts say nothing near the optimum.
"""

import math
from collections.abc import Callable
from dataclasses import replace

import numpy as np

from robustsc._checks import Array
from robustsc.decomposition.oracle import Oracle
from robustsc.solvers.curves import Rows
from robustsc.solvers.highs import Highs
from robustsc.solvers.program import Outcome, Program, Settings

_MOST_PASSES = 300
_STEP, _ROUNDS_A_PASS = 0.5, 10
# The relaxation is solved to this multiple of the gap; the tree does the rest.
_SLACK = 3


class Root:
    """
    Attributes
    ----------
    centre
        The best point of the relaxation so far.
    """

    def __init__(self, oracle: Oracle, settings: Settings) -> None:
        self.oracle, self.settings, self.program = oracle, settings, oracle.master()
        self._model, self._reach = Highs(self.program.relaxed()), 1.0
        self._cuts: list[Rows] = []
        first = oracle.first
        # With everything open, every scenario is as feasible as it can be.
        self.centre = np.where(np.isfinite(first.upper), first.upper, first.lower.clip(min=0))

    def converge(self, note: Callable[[float], None]) -> Outcome:
        """The last solution of the relaxed master. `note` is told each bound."""
        oracle, size = self.oracle, self.oracle.first.size
        outcome, x, at_centre, step = Outcome("stopped"), self.centre, math.inf, _STEP
        for _ in range(_MOST_PASSES):
            if not self.settings.seconds_left:
                break
            # Far from the optimum a rough cut does as well as an exact one.
            rows, costs = oracle.learn(x, 0.05 * (at_centre - outcome.bound))
            self._add(rows)
            if costs is not None:
                value = oracle.estimate(x)
                self._add(oracle.from_pool(np.append(x, np.full(oracle.width - size, -np.inf)), 0))
                is_feasible = oracle.first.rows.hold(x, 1e-9 * (1 + np.abs(x)))
                if not is_feasible or value < at_centre:
                    self.centre, at_centre = x, value if is_feasible else math.inf
            before, outcome = outcome.bound, self._solve_against_pool()
            if outcome.x is None:
                break
            note(outcome.bound)
            oracle.size = min(abs(at_centre), abs(outcome.bound)) if at_centre < math.inf else 0
            if (
                at_centre - outcome.bound
                <= _SLACK * max(self.settings.gap, 1e-5) * abs(outcome.bound)
                < math.inf
            ):
                break
            # Where the bound stalls, the centre is holding the search back.
            stalled = outcome.bound <= before + 1e-6 * abs(outcome.bound)
            step = min(1.0, 1.5 * step) if stalled else _STEP
            x = self.centre + (step if at_centre < math.inf or costs is not None else 1) * (
                outcome.x[:size] - self.centre
            )
        return outcome

    def binding(self, point: Array) -> Program:
        """The master with the cuts that are nearly tight at `point`."""
        cuts = Rows.stack(self._cuts, self.oracle.width)
        return self.program.with_rows(
            cuts[cuts.limit - cuts.matrix @ point <= 1e-4 * (1 + np.abs(cuts.limit))]
        )

    def _add(self, rows: Rows) -> None:
        self._model.add_rows(rows)
        self._cuts.append(rows)

    def _solve_against_pool(self) -> Outcome:
        for _ in range(_ROUNDS_A_PASS):
            outcome = self._model.solve(self.settings.unhurried())
            if outcome.status == "unbounded":
                return self._within_reach()
            if outcome.x is None or not len(rows := self.oracle.from_pool(outcome.x, 0.1)):
                break
            self._add(rows)
        return outcome

    def _within_reach(self) -> Outcome:
        """Until the cuts bound the master, look ever further along the way that it runs off."""
        master, size = (
            self.program.relaxed().with_rows(Rows.stack(self._cuts)),
            self.oracle.first.size,
        )
        is_cost, has_cuts = np.arange(master.size) >= size, master.rows.matrix[:, size:].nnz > 0
        while self._reach < 1e12:
            self._reach *= 4
            reach = np.where(is_cost, np.inf if has_cuts else 0, self._reach)
            lower = np.where(
                np.isinf(master.lower), np.minimum(master.upper, 0) - reach, master.lower
            )
            upper = np.where(
                np.isinf(master.upper), np.maximum(master.lower, 0) + reach, master.upper
            )
            outcome = Highs(replace(master, lower=lower, upper=upper)).solve(Settings())
            if outcome.x is not None:
                self._reach /= 1 if has_cuts else 4
                return Outcome("stopped", outcome.x)
        return Outcome("unbounded" if has_cuts else "infeasible")

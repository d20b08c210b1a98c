"""Outer approximation: the one cutting loop, which every mixed-integer program goes through.

A master with tangents in place of curves gives a bound and a choice of integers. The continuous
program with those integers fixed gives a true plan, and the tangents that make the master exact
for that choice (Duran and Grossmann, 1986). A program without curves takes one round, whose second
half is the guard against flow that leaks through a nearly-zero binary.
"""

import math
import time
from collections import Counter
from dataclasses import replace
from typing import Literal

import numpy as np

from robustsc._checks import Array
from robustsc.solvers.backend import Backend
from robustsc.solvers.certificate import PRECISION, relative_gap
from robustsc.solvers.curves import Rows
from robustsc.solvers.polyhedral import Polyhedral
from robustsc.solvers.program import Outcome, Program, Settings
from robustsc.solvers.starts import may_outlast, starts

# Each refinement quarters a curve's error, so this many are only reached by a solver that stalls.
_MOST_REFINEMENTS = 60
_MOST_REPEATS = 10

Claim = Literal["infeasible", "unbounded"]


def refine(
    program: Program, backend: Backend, settings: Settings, tolerance: float = 1e-8
) -> tuple[Outcome, Rows]:
    """Solve a continuous program, adding tangents wherever it lands below a curve.

    Also returns those of the added tangents on which the answer rests.
    """
    model, added = backend(program), Rows.stack([], program.size)
    outcome = model.solve(settings)
    for _ in range(_MOST_REFINEMENTS):
        if outcome.status != "solved" or outcome.x is None:
            break
        cuts = program.separate(outcome.x, tolerance)
        if not len(cuts):
            break
        model.add_rows(cuts)
        previous, added = outcome, Rows.stack([added, cuts])
        outcome = replace(model.solve(settings), tangents=added)
        if outcome.status == "stopped" and previous.x is not None and program.admits(previous.x):
            return previous, added
    if outcome.row_duals is not None:
        added = added[outcome.row_duals[len(program.rows) :] > 1e-9]
    return outcome, added


def search(
    program: Program, master: Backend, continuous: Backend, settings: Settings, keep_squares: bool
) -> Outcome:
    """Solve a mixed-integer program to `settings.gap`."""
    return _Search(program, master, continuous, settings, keep_squares).run()


class _Search:
    def __init__(
        self,
        program: Program,
        master: Backend,
        continuous: Backend,
        settings: Settings,
        keep_squares: bool,
    ) -> None:
        self.program, self.continuous, self.settings = program, continuous, settings
        self.outer = None if program.is_linear else Polyhedral(program, keep_squares)
        self.relaxation = self.outer.program if self.outer else program
        self.master = master(self.relaxation)
        self.best: Array | None = None
        self.value, self.bound = math.inf, -math.inf
        self._last = self._polished = Outcome("stopped")
        self._visits: Counter[bytes] = Counter()
        self._settled: set[bytes] = set()

    def run(self) -> Outcome:
        program, settings = self.program, self.settings
        is_ahead = may_outlast(program, settings)
        if is_ahead:
            self._start()
        claim = self._root() or self._rounds()
        if self.best is None and claim:
            return Outcome(claim)
        if self.best is None and not settings.seconds_left and not is_ahead:
            self._start()
        if self._is_closed:
            # Only a program without integers has duals.
            found = Outcome("solved") if program.is_discrete else self._polished
            return replace(found, status="solved", x=self.best, bound=self.bound)
        # A point that fails the checks still shows what the units should have been.
        x = self._last.x if self.best is None else self.best
        return Outcome("stopped", x, self.bound, at_limit=self._last.at_limit)

    @property
    def _is_closed(self) -> bool:
        target = max(0.95 * self.settings.gap - PRECISION / 2, PRECISION / 4)
        return self.best is not None and (
            self.bound >= self.value or relative_gap(self.value, self.bound) <= target
        )

    def _start(self) -> None:
        if self.settings.wants_plan and self.program.integer.any() and not self.program.needs_scip:
            linear = self.relaxation
            if not linear.is_linear:
                return
            for found in starts(linear, self.settings.unhurried()):
                self._consider(found)
                if self.best is not None:
                    self.settings.show(self.value, self.bound)
                    return

    def _root(self) -> Claim | None:
        """The first tangents keep the master bounded, and often save it a second round."""
        if not self.relaxation.curves:
            return None
        root = self._learn(self.program.relaxed(), self.settings, 2e-6)
        self.bound = max(self.bound, root.bound)
        if self.outer and root.x is not None:
            self.master.add_rows(self.outer.fan(root.x))
        return _claim(root)

    def _rounds(self) -> Claim | None:
        settings, has_curves, started = self.settings, bool(self.relaxation.curves), time.time()
        # The master gets most of the gap; the rest is for what its tangents and tolerances miss.
        limits = replace(settings, gap=settings.gap * (0.7 if has_curves else 0.9))
        while not self._is_closed:
            answer = self._ask_master(limits)
            if _claim(answer):
                return _claim(answer)
            visits = self._consider(answer)
            if answer.x is None or answer.status == "stopped" or not settings.seconds_left:
                break
            if self.bound == -math.inf or self._is_closed:
                break
            cuts = self.relaxation.separate(answer.x, 1e-8)
            self.master.add_rows(cuts)
            if has_curves and visits == 1:
                continue
            if not limits.strict and (not len(cuts) or visits > 2):
                # A solver may never meet its strictest tolerances, so this try has a deadline.
                limits = limits.within(5 + 10 * (time.time() - started))
                limits = replace(limits, strict=True, gap=max(limits.gap / 10, PRECISION / 5))
            elif not len(cuts) or visits > _MOST_REPEATS + 30 * (self.best is None):
                break
        return None

    def _ask_master(self, limits: Settings) -> Outcome:
        start = self.outer.lift(self.best) if self.outer and self.best is not None else self.best
        answer = self.master.solve(limits, start)
        if answer.status == "unbounded" and self.bound > -math.inf:
            # The tangents have left a way out that the curves do not have.
            cost, least = self.relaxation.cost, self.bound - self.relaxation.offset
            self.master.add_rows(Rows.at_most(-cost[None, :], np.array([-least])))
            answer = self.master.solve(limits, start)
        return answer

    def _consider(self, answer: Outcome) -> int:
        """Make a plan of a choice of integers. Returns how often it has been made."""
        program, self.bound = self.program, max(self.bound, answer.bound)
        if answer.x is None:
            self._last = replace(self._last, at_limit=answer.at_limit)
            return 0
        guess = program.tidy(answer.x[: program.size])
        choice = program.choice(guess)
        self._visits[choice] += 1
        is_first = self._visits[choice] == 1
        if is_first and not program.integer.all():
            self._polished = self._learn(program.fixed_at(guess), self.settings.unhurried(), 1e-8)
            if self._polished.x is not None and program.admits(x := program.tidy(self._polished.x)):
                guess = x
                self._settled.add(choice)
        # The master's own point can beat a polished one only by using up its tolerances.
        is_new = is_first or choice not in self._settled
        if is_new and program.value(guess) < self.value and program.admits(guess):
            self.best, self.value = guess, program.value(guess)
        self._last = replace(answer, x=guess)
        return self._visits[choice]

    def _learn(self, subproblem: Program, limits: Settings, tolerance: float) -> Outcome:
        outcome, cuts = refine(subproblem, self.continuous, limits, tolerance)
        if self.relaxation.curves:
            supports = [self.outer.supports(outcome)] if self.outer else []
            self.master.add_rows(Rows.stack([cuts, *supports]))
        return outcome


def _claim(outcome: Outcome) -> Claim | None:
    return outcome.status if outcome.status in ("infeasible", "unbounded") else None

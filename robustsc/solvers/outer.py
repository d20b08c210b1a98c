"""Outer approximation: the one cutting loop, which every mixed-integer program goes through.

A master with tangents in place of curves gives a bound and a choice of integers. The continuous
program with those integers fixed gives a true plan, and the tangents that make the master exact
for that choice (Duran and Grossmann, 1986). A program without curves takes one round, whose second
half is the guard against flow that leaks through a nearly-zero binary.
"""

import math
import time
from dataclasses import replace

import numpy as np

from robustsc._checks import Array
from robustsc.solvers.backend import Backend
from robustsc.solvers.certificate import PRECISION, relative_gap
from robustsc.solvers.curves import Rows
from robustsc.solvers.polyhedral import Polyhedral
from robustsc.solvers.program import Outcome, Program, Settings

# Each refinement quarters a curve's error, so this many are only reached by a solver that stalls.
_MOST_REFINEMENTS = 60
_MOST_REPEATS = 10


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
        cuts = _separate(program, outcome.x, tolerance)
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
    """Solve a mixed-integer program to `settings.gap`. A returned point has been checked."""
    started = time.time()
    outer = Polyhedral(program, keep_squares) if not program.is_linear else None
    relaxation = outer.program if outer else program
    model = master(relaxation)
    best: Array | None = None
    guess: Array | None = None
    bound, value = -math.inf, math.inf
    polish = Outcome("stopped")

    def learn(subproblem: Program, limits: Settings, tolerance: float) -> Outcome:
        outcome, cuts = refine(subproblem, continuous, limits, tolerance)
        if relaxation.curves:
            model.add_rows(Rows.stack([cuts, outer.supports(outcome)] if outer else [cuts]))
        return outcome

    if relaxation.curves:
        # These first tangents keep the master bounded, and often save it a second round.
        root = learn(program.relaxed(), settings, 2e-6)
        if root.status in ("infeasible", "unbounded"):
            return Outcome(root.status)
        bound = root.bound
        if outer and root.x is not None:
            model.add_rows(outer.fan(root.x))

    # The master gets most of the gap; the rest is for what its tangents and tolerances miss.
    limits = replace(settings, gap=settings.gap * (0.7 if relaxation.curves else 0.9))
    target = max(0.95 * settings.gap - PRECISION / 2, PRECISION / 4)
    visits: dict[bytes, int] = {}
    settled: set[bytes] = set()
    while True:
        start = outer.lift(best) if outer and best is not None else best
        answer = model.solve(limits, start)
        if answer.status == "unbounded" and bound > -math.inf:
            # The tangents have left a way out that the curves do not have.
            least = bound - relaxation.offset
            model.add_rows(Rows.at_most(-relaxation.cost[None, :], np.array([-least])))
            answer = model.solve(limits, start)
        if answer.status in ("infeasible", "unbounded"):
            # A master that loses a checked plan has failed numerically.
            return Outcome(answer.status) if best is None else Outcome("stopped", best, bound)
        bound = max(bound, answer.bound)
        if answer.x is None:
            break
        guess = program.tidy(answer.x[: program.size])
        choice = program.choice(guess)
        visits[choice] = visits.get(choice, 0) + 1
        if visits[choice] == 1 and not program.integer.all():
            polish = learn(program.fixed_at(guess), settings.unhurried(), 1e-8)
            if polish.x is not None and program.admits(program.tidy(polish.x)):
                guess = program.tidy(polish.x)
                settled.add(choice)
        # The master's own point can beat a polished one only by using up its tolerances.
        is_new = visits[choice] == 1 or choice not in settled
        if is_new and program.value(guess) < value and program.admits(guess):
            best, value = guess, program.value(guess)

        if best is not None and (bound >= value or relative_gap(value, bound) <= target):
            # Only a program without integers has duals.
            found = Outcome("solved") if program.is_discrete else polish
            return replace(found, status="solved", x=best, bound=bound)
        if answer.status == "stopped" or bound == -math.inf or not settings.seconds_left:
            break
        cuts = _separate(relaxation, answer.x, 1e-8)
        model.add_rows(cuts)
        stalled = visits[choice] > 1 or not relaxation.curves
        if stalled and not limits.strict and (not len(cuts) or visits[choice] > 2):
            # A solver may never meet its strictest tolerances, so this last try gets a deadline.
            now = time.time()
            deadline = min(limits.deadline, now + 5 + 10 * (now - started))
            limits = replace(
                limits, strict=True, gap=max(limits.gap / 10, PRECISION / 5), deadline=deadline
            )
        elif stalled and (not len(cuts) or visits[choice] > _MOST_REPEATS + 30 * (best is None)):
            break
    # A point that fails the checks still shows what the units should have been.
    return Outcome("stopped", guess if best is None else best, bound, at_limit=answer.at_limit)


def _separate(program: Program, x: Array, tolerance: float) -> Rows:
    return Rows.stack([curves.separate(x, tolerance) for curves in program.curves], program.size)

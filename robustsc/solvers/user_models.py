"""A bound in the true model, for one whose leftover is on chords.

Chords overstate the leftover, so the optimum over them proves nothing. Lowered by their error they
understate it, and a bound over those holds.
"""

from collections.abc import Callable
from dataclasses import replace
from typing import Any

import cvxpy as cp

from robustsc.solvers.core.certificate import Certificate, certify
from robustsc.solvers.core.settings import Settings
from robustsc.solvers.cvxpy_bridge.expressions import (
    CounterpartAtom,
    counterparts_in,
    rewritten_problem,
)

# The most of the time limit that the bound may take.
_SHARE = 0.4


def has_chords(*problems: cp.Problem) -> bool:
    return any(each.error for each in counterparts_in(*problems))


def solve_lowered(
    solve: Callable[..., Certificate], settings: Settings, *problems: cp.Problem
) -> Certificate | None:
    """`solve(*problems, settings)` with the chords lowered; None if there are none."""

    def lowered(node: Any) -> Any:
        if isinstance(node, CounterpartAtom) and node.error and node.piecewise:
            return node.piecewise(*node.inputs) - node.error
        return node

    if not has_chords(*problems):
        return None
    quiet = settings.within(_SHARE * settings.seconds_left).quiet()
    relaxations = [rewritten_problem(each, lowered) for each in problems]
    return solve(*relaxations, replace(quiet, gap=settings.gap / 2))


def with_true_bound(
    found: Certificate, lowered: Certificate | None, problem: cp.Problem, settings: Settings
) -> Certificate:
    """`found` is over the chords, and its objective is its plan's true value."""
    if lowered is None or found.status == "unbounded":
        return found
    if found.has_plan and found.bound is None:
        # A proof that a check has withdrawn is not restored by the same reading of the model.
        return found
    seconds = found.seconds + lowered.seconds
    if found.objective is None:
        status: Any = "infeasible" if lowered.status == "infeasible" else "no_solution"
        return replace(found, status=status, bound=lowered.bound, seconds=seconds)
    return certify(
        found.objective,
        lowered.bound,
        maximize=isinstance(problem.objective, cp.Maximize),
        target=settings.gap,
        seconds=seconds,
        method=found.method,
        solver=found.solver,
    )

"""Branching on SOS1 pairs in a program whose relaxation is unbounded.

In such a program, SCIP may take a ray that violates a pair for proof of unboundedness. The pairs
that a ray uses are therefore branched on here, and SCIP gets only subproblems that are bounded.
"""

from collections.abc import Callable
from dataclasses import replace

import numpy as np

from robustsc._checks import Array
from robustsc.solvers.backends.highs import Highs
from robustsc.solvers.core.program import Outcome, Program
from robustsc.solvers.core.settings import Settings


def branch_on_rays(
    program: Program, run: Callable[[Program], Outcome], settings: Settings
) -> Outcome:
    """Solve `program` by calling `run` on subproblems whose relaxations have no improving ray.

    Rays are sought only in linear programs. Any other goes to `run` directly, and a claim that it
    is unbounded is not believed if it has a linear cost.
    """
    if not program.is_linear or program.products.size or program.curves:
        outcome = run(program)
        return (
            Outcome("stopped") if outcome.status == "unbounded" and program.cost.any() else outcome
        )
    parts, outcomes = [program], []
    while parts:
        part = parts.pop()
        if (ray := _improving_ray(part, settings)) is None:
            outcomes.append(run(part))
            continue
        usage = np.abs(ray[part.sos1]).sum(axis=0)
        if usage.max(initial=0) > 1e-9:
            parts += [_with_zero(part, int(usage.argmax()), side) for side in (0, 1)]
        else:
            # The ray changes no column of any pair, so it can be followed from any feasible point.
            # The program is thus unbounded if this subproblem is feasible.
            feasibility = run(part.without_objective())
            if feasibility.x is not None:
                return Outcome("unbounded")
            outcomes.append(Outcome(feasibility.status))
        if not settings.seconds_left:
            outcomes.append(Outcome("stopped"))
            break
    if not (not_infeasible := [outcome for outcome in outcomes if outcome.status != "infeasible"]):
        return Outcome("infeasible")
    best = min((o.x for o in not_infeasible if o.x is not None), key=program.value, default=None)
    solved = all(outcome.status == "solved" for outcome in not_infeasible)
    return Outcome("solved" if solved else "stopped", best, min(o.bound for o in not_infeasible))


def _improving_ray(program: Program, settings: Settings) -> Array | None:
    outcome = Highs(program.recession_cone(1)).solve(settings)
    return outcome.x if outcome.status == "solved" and outcome.bound < -1e-9 else None


def _with_zero(program: Program, pair: int, side: int) -> Program:
    """The branch in which column `side` (0 or 1) of `pair` is zero, and the pair is dropped."""
    column, lower, upper = program.sos1[side, pair], program.lower.copy(), program.upper.copy()
    lower[column] = upper[column] = 0
    return replace(program, lower=lower, upper=upper, sos1=np.delete(program.sos1, pair, axis=1))

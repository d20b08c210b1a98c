"""Exclusive pairs in a program whose relaxation is unbounded.

There SCIP may take a ray that breaks a pair for proof that the program is unbounded. So the pairs
that a ray uses are branched on here, and SCIP gets only bounded parts.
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
            # The ray keeps every pair as it is, so it leads away from any feasible point.
            found = run(part.without_objective())
            if found.x is not None:
                return Outcome("unbounded")
            outcomes.append(Outcome(found.status))
        if not settings.seconds_left:
            outcomes.append(Outcome("stopped"))
            break
    if not (open_ := [outcome for outcome in outcomes if outcome.status != "infeasible"]):
        return Outcome("infeasible")
    best = min((o.x for o in open_ if o.x is not None), key=program.value, default=None)
    solved = all(outcome.status == "solved" for outcome in open_)
    return Outcome("solved" if solved else "stopped", best, min(o.bound for o in open_))


def _improving_ray(program: Program, settings: Settings) -> Array | None:
    outcome = Highs(program.recession_cone(1)).solve(settings)
    return outcome.x if outcome.status == "solved" and outcome.bound < -1e-9 else None


def _with_zero(program: Program, pair: int, side: int) -> Program:
    column, lower, upper = program.sos1[side, pair], program.lower.copy(), program.upper.copy()
    lower[column] = upper[column] = 0
    return replace(program, lower=lower, upper=upper, sos1=np.delete(program.sos1, pair, axis=1))

"""Branching on SOS1 pairs in a program whose relaxation is unbounded.

In such a program, SCIP may take a ray that violates a pair for proof of unboundedness. The pairs
that a ray uses are therefore branched on here, and SCIP gets only subproblems that are bounded.
A branch is pruned if its relaxation is infeasible or cannot beat the incumbent.
"""

import math
from collections.abc import Callable
from dataclasses import replace
from functools import partial

import numpy as np

from robustsc._checks import Array
from robustsc.solvers.backends.highs import Highs
from robustsc.solvers.core.program import Outcome, Program
from robustsc.solvers.core.settings import Settings
from robustsc.solvers.lp.dual_bounds import SafeLP

# SCIP 10 can lose the optimum, or call a feasible program infeasible, once its presolve has
# aggregated a column of a pair with another column. A program with products is left alone, since
# SCIP needs aggregation to bound their factors.
_NO_AGGREGATION = {"presolving/donotaggr": True}


def branch_on_rays(program: Program, solve: Callable[..., Outcome], settings: Settings) -> Outcome:
    """Solve `program` by calling `solve(part, settings=...)` on parts that have no improving ray.

    Rays are sought only in linear programs. Any other goes to `solve` directly, and a claim that
    it is unbounded is not believed if it has a linear cost.
    """
    if not program.products.size:
        native = {**_NO_AGGREGATION, **settings.options.get("SCIP", {})}
        settings = replace(settings, options={**settings.options, "SCIP": native})
    run: Callable[[Program], Outcome] = partial(solve, settings=settings)
    if not program.is_linear or program.products.size or program.curves:
        outcome = run(program)
        return (
            Outcome("stopped") if outcome.status == "unbounded" and program.cost.any() else outcome
        )
    parts, outcomes, incumbent = [program], [], math.inf
    while parts:
        part = parts.pop()
        if part is not program and (pruned := _pruned(part, incumbent, settings)):
            outcomes.append(pruned)
        elif (ray := _improving_ray(part, settings)) is None:
            outcomes.append(outcome := run(part))
            if outcome.x is not None:
                incumbent = min(incumbent, program.value(outcome.x))
        elif (usage := np.abs(ray[part.sos1])).max(initial=0) > 1e-9:
            # The branch that keeps more of the ray is searched first, since it leads soonest to a
            # proof of unboundedness.
            pair = int(usage.sum(axis=0).argmax())
            parts += [_with_zero(part, pair, side) for side in np.argsort(-usage[:, pair])]
        else:
            # The ray changes no column of any pair, so it can be followed from any feasible point.
            # The program is thus unbounded if this subproblem is feasible.
            feasibility = run(part.without_objective())
            if feasibility.x is not None:
                return Outcome("unbounded")
            outcomes.append(Outcome(feasibility.status))
        if parts and not settings.seconds_left:
            outcomes.append(Outcome("stopped"))
            break
    if not (not_infeasible := [outcome for outcome in outcomes if outcome.status != "infeasible"]):
        return Outcome("infeasible")
    best = min((o.x for o in not_infeasible if o.x is not None), key=program.value, default=None)
    solved = all(outcome.status == "solved" for outcome in not_infeasible)
    return Outcome("solved" if solved else "stopped", best, min(o.bound for o in not_infeasible))


def _pruned(part: Program, incumbent: float, settings: Settings) -> Outcome | None:
    """The outcome of a branch whose relaxation shows that it need not be searched; else None."""
    relaxation = SafeLP(part)
    if (outcome := relaxation.solve(settings)).status == "infeasible":
        return outcome
    bound = relaxation.bound_of(outcome) if outcome.status == "solved" else -math.inf
    return Outcome("solved", bound=bound) if bound >= incumbent else None


def _improving_ray(program: Program, settings: Settings) -> Array | None:
    outcome = Highs(program.recession_cone(1)).solve(settings)
    return outcome.x if outcome.status == "solved" and outcome.bound < -1e-9 else None


def _with_zero(program: Program, pair: int, side: int) -> Program:
    """The branch in which column `side` (0 or 1) of `pair` is zero, and the pair is dropped."""
    column, lower, upper = program.sos1[side, pair], program.lower.copy(), program.upper.copy()
    lower[column] = upper[column] = 0
    return replace(program, lower=lower, upper=upper, sos1=np.delete(program.sos1, pair, axis=1))

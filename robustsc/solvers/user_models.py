"""What every method for a user's own cvxpy model shares: how it is run, and what it returns.

Chords overstate the expected leftover, so an optimum over them proves nothing about the true model.
Lowered by their error they understate it, so a second solve over those gives the bound.
"""

from collections.abc import Callable
from dataclasses import dataclass, field, replace
from typing import Any, TypeVar

import cvxpy as cp
import numpy as np
import pandas as pd

from robustsc._checks import Array
from robustsc.solvers.core.certificate import Certificate, certify
from robustsc.solvers.core.search_state import history_table
from robustsc.solvers.core.settings import Settings
from robustsc.solvers.cvxpy_bridge.expressions import (
    CounterpartAtom,
    counterparts_in,
    rewritten_problem,
)
from robustsc.solvers.cvxpy_bridge.leaves import publish

# The most of the time limit that the bound may take.
_SHARE = 0.4


@dataclass(frozen=True, eq=False)
class ModelResult:
    """What a method found for your own model, whose variables hold the plan.

    Attributes
    ----------
    certificate
        The plan's value, and how far from the best it can be.
    history
        The best objective and the bound over time, for a method that searches in rounds of its
        own. It is empty where one solve of a counterpart or an extensive form gave the answer.
    scenario_values
        Each scenario's objective, if the model has scenarios and there is a plan.
    """

    certificate: Certificate
    history: pd.DataFrame = field(default_factory=history_table, repr=False, kw_only=True)
    scenario_values: Array | None = field(default=None, repr=False, kw_only=True)


_Result = TypeVar("_Result", bound=ModelResult)


def solve_model(
    run: Callable[..., _Result], settings: Settings, progress: bool | None, *problems: cp.Problem
) -> _Result:
    """`run(*problems, settings)` under a progress line, and with a bound in the true model.

    The first of `problems` gets the status and the objective.
    """
    with settings.monitored(progress) as settings:
        lowered = _solve_lowered(run, settings, problems) if has_chords(*problems) else None
        result = run(*problems, settings)
    certificate, history = result.certificate, result.history
    if lowered is not None:
        certificate = _with_true_bound(certificate, lowered, problems[0], settings)
        history = history.assign(bound=np.nan)
    certificate = replace(certificate, seconds=settings.elapsed)
    publish(problems[0], certificate)
    return replace(result, certificate=certificate, history=history)


def has_chords(*problems: cp.Problem) -> bool:
    return any(each.error for each in counterparts_in(*problems))


def _solve_lowered(
    run: Callable[..., ModelResult], settings: Settings, problems: tuple[cp.Problem, ...]
) -> Certificate:
    def lowered(node: Any) -> Any:
        if isinstance(node, CounterpartAtom) and node.error and node.piecewise:
            return node.piecewise(*node.inputs) - node.error
        return node

    brief = settings.within(_SHARE * settings.seconds_left).quiet(gap=settings.gap / 2)
    return run(*(rewritten_problem(each, lowered) for each in problems), brief).certificate


def _with_true_bound(
    found: Certificate, lowered: Certificate, problem: cp.Problem, settings: Settings
) -> Certificate:
    """`found` is over the chords, and its objective is its plan's true value."""
    # A proof that a check has withdrawn is not restored by the same reading of the model.
    if found.status == "unbounded" or (found.has_plan and found.bound is None):
        return found
    if found.objective is None:
        status: Any = "infeasible" if lowered.status == "infeasible" else "no_solution"
        return replace(found, status=status, bound=lowered.bound)
    judged = certify(
        found.objective,
        lowered.bound,
        maximize=isinstance(problem.objective, cp.Maximize),
        target=settings.gap,
        seconds=found.seconds,
        method=found.method,
        solver=found.solver,
    )
    return replace(found, status=judged.status, bound=judged.bound, gap=judged.gap)

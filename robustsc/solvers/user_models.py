"""The driver and the result that all methods for a user's own cvxpy model share.

A model may approximate the expected leftover by chords (a piecewise linear interpolation). Chords
overstate that convex function, so an optimum over them is no bound for the true model. Lowered by
their greatest error they understate it, so a second solve over the lowered chords gives the bound.
"""

from collections.abc import Callable
from dataclasses import dataclass, field, replace
from typing import Any, TypeVar

import cvxpy as cp
import numpy as np
import pandas as pd

from robustsc._checks import Array
from robustsc.solvers.core.certificate import Certificate, revalued
from robustsc.solvers.core.search_state import history_table
from robustsc.solvers.core.settings import Settings
from robustsc.solvers.cvxpy_bridge.expressions import (
    CounterpartAtom,
    counterparts_in,
    rewritten_problem,
)
from robustsc.solvers.cvxpy_bridge.leaves import publish

# The largest share of the remaining time for the solve that proves the bound, in which the chords
# are lowered to lie below the true function. The rest is kept for the solve that finds the plan.
_BOUND_TIME_SHARE = 0.4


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
    """Call `run(*problems, settings)` with a progress line and Ctrl-C handling.

    If the problems approximate the expected leftover by chords, which overstate it, the result's
    bound is not valid for the true model. It is replaced by that of a solve with the chords
    lowered. The status and the objective's value are written to the first of `problems`.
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
    """Solve the relaxation in which all chords are lowered by their greatest error.

    Chords overstate the expected leftover. Lowered, they understate it, so this solve's bound holds
    for the true model.
    """

    def lowered(node: Any) -> Any:
        if isinstance(node, CounterpartAtom) and node.error and node.piecewise:
            return node.piecewise(*node.inputs) - node.error
        return node

    bound_settings = settings.within(_BOUND_TIME_SHARE * settings.seconds_left).quiet(
        gap=settings.gap / 2
    )
    return run(*(rewritten_problem(each, lowered) for each in problems), bound_settings).certificate


def _with_true_bound(
    on_chords: Certificate, lowered: Certificate, problem: cp.Problem, settings: Settings
) -> Certificate:
    """The certificate `on_chords`, with its bound, gap and status judged by the `lowered` solve.

    `on_chords` comes from the solve over the chords. Its objective is already the true value of its
    plan, and so is kept. `lowered` comes from the relaxation whose chords are shifted below the
    true function, so its bound holds for the true model.
    """
    # A plan without a bound may mean that a check found the compiled model unreliable. The lowered
    # solve compiles the model in the same way, so its bound is not used either.
    if on_chords.status == "unbounded" or (on_chords.has_plan and on_chords.bound is None):
        return on_chords
    if on_chords.objective is None:
        status: Any = "infeasible" if lowered.status == "infeasible" else "no_solution"
        return replace(on_chords, status=status, bound=lowered.bound)
    maximize = isinstance(problem.objective, cp.Maximize)
    judged = revalued(on_chords, on_chords.objective, lowered.bound, maximize, settings.gap)
    return replace(on_chords, status=judged.status, bound=judged.bound, gap=judged.gap)

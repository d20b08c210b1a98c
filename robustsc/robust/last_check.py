"""A robust plan held against the user's own model, at a few outcomes."""

import math
from contextlib import suppress
from dataclasses import replace
from typing import Any

import numpy as np

from robustsc._checks import Array
from robustsc.risk import Expectation, RiskMeasure
from robustsc.robust.model import RobustModel
from robustsc.robust.result import RobustPlan
from robustsc.solvers.core.certificate import Certificate
from robustsc.solvers.core.settings import Settings
from robustsc.solvers.cvxpy_bridge.evaluation import objective_of
from robustsc.solvers.cvxpy_bridge.last_check import (
    conditions_of,
    first_broken,
    is_worth,
    without_plan,
    without_value,
)
from robustsc.solvers.cvxpy_bridge.leaves import assigned
from robustsc.solvers.user_models import has_chords

# The plan is checked at so many of a ball's samples, and at so many extreme points of the sets.
_SAMPLES, _EXTREMES = 4, 4


def checked(
    certificate: Certificate,
    model: RobustModel,
    plan: RobustPlan,
    risk: RiskMeasure | None,
    settings: Settings,
) -> Certificate:
    """In each outcome the constraints must hold, and the objective must be as the method has it."""
    assert certificate.objective is not None
    uncertainty, problem, promised = model.uncertainty, model.written, certificate.objective
    count, others = len(uncertainty.nominal), _bad_outcomes(model, plan, settings)
    outcomes = np.vstack([uncertainty.nominal, others])
    x = plan.follow(outcomes, np.pad(np.arange(count), (0, len(others))), settings)
    believed = model.sign * model.cost.at(x, np.vstack([np.ones(len(outcomes)), outcomes.T]))[0]

    def given(k: int) -> dict[Any, Array]:
        decided = {v: x[model.columns.of(v), k].reshape(v.shape) for v in model.adapting}
        return decided | uncertainty.by_parameter(outcomes[k])

    # The method's own values stand for the samples that are not checked.
    conditions, values, agrees = conditions_of(problem), believed.copy(), True
    for k in (*range(min(count, _SAMPLES)), *range(count, len(outcomes))):
        # There is no second stage to check where the time ran out before it was solved.
        if not np.isfinite(x[model.adaptive, k]).all():
            continue
        with assigned(given(k)):
            values[k] = objective_of(problem)
        if (broken := first_broken(conditions, given(k))) is not None:
            return without_plan(certificate, broken)
        agrees &= not np.isfinite(believed[k]) or is_worth(problem.objective, believed[k], given(k))

    # Outcomes without a value are left out.
    costs = np.where(np.isfinite(values), model.sign * values, -math.inf)
    worst, most = int(costs.argmax()), costs.max()
    if uncertainty.is_ambiguous:
        # The nominal distribution is in the set, so the worst one costs at least as much.
        worst, most = int(costs[:count].argmax()), -math.inf
        if np.isfinite(costs[:count]).all():
            most = -(risk or Expectation()).evaluate(-costs[:count], uncertainty.weights)
    if (excess := most - model.sign * promised) > settings.gap * abs(promised):
        # An excess is rounding if the objective in that outcome is not known more exactly.
        kept = values[worst] - model.sign * excess
        agrees &= is_worth(problem.objective, kept, given(worst), or_better=True)
    if not agrees:
        return without_value(certificate)
    is_worst_case = not (uncertainty.is_ambiguous or model.stages) and settings.seconds_left
    if is_worst_case and has_chords(problem):
        return replace(certificate, objective=float(values[worst]))
    return certificate


def _bad_outcomes(model: RobustModel, plan: RobustPlan, settings: Settings) -> Array:
    """Extreme points of the sets, and the objective's worst case."""
    uncertainty, found = model.uncertainty, [np.zeros((0, model.uncertainty.size))]
    if not uncertainty.support.width or not settings.seconds_left:
        return found[0]
    slopes = np.random.default_rng(0).uniform(0.5, 1, (_EXTREMES, uncertainty.size))
    slopes[2:] -= 0.75
    slopes[1] *= -1
    with suppress(ArithmeticError):
        found.append(uncertainty.support.towards(slopes, uncertainty.reference))
        if model.rows.size > model.constraint_rows and not uncertainty.is_ambiguous:
            found.append(plan.worst_cases(np.arange(model.constraint_rows, model.rows.size))[1])
    return np.vstack(found)

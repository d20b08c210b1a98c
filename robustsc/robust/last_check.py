"""Verification of a robust plan against the model as the user wrote it, at a few outcomes."""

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
    has_objective_value,
    without_plan,
    without_value,
)
from robustsc.solvers.cvxpy_bridge.leaves import assigned
from robustsc.solvers.user_models import has_chords

# The plan is verified at up to `_CHECKED_SAMPLES` samples of a Wasserstein ball. It is also
# verified at `_CHECKED_EXTREMES` extreme points of the sets, found in random directions.
_CHECKED_SAMPLES, _CHECKED_EXTREMES = 4, 4


def checked(
    certificate: Certificate,
    model: RobustModel,
    plan: RobustPlan,
    risk: RiskMeasure | None,
    settings: Settings,
) -> Certificate:
    """The certificate after verification, without its plan or its objective if those fail.

    In each outcome checked, the user's constraints must hold and the user's objective must equal
    the reformulated one. The worst case or risk that these outcomes show must not exceed the
    certificate's objective.
    """
    assert certificate.objective is not None
    uncertainty, problem, promised = model.uncertainty, model.written, certificate.objective
    count, others = len(uncertainty.nominal), _bad_outcomes(model, plan, settings)
    outcomes = np.vstack([uncertainty.nominal, others])
    x = plan.follow(outcomes, np.pad(np.arange(count), (0, len(others))), settings)
    reformulated = model.sign * model.cost.at(x, np.vstack([np.ones(len(outcomes)), outcomes.T]))[0]

    def given(k: int) -> dict[Any, Array]:
        decided = {v: x[model.columns.of(v), k].reshape(v.shape) for v in model.adapting}
        return decided | uncertainty.by_parameter(outcomes[k])

    # For the samples that are not checked, the reformulated objective's values are taken on trust.
    conditions, values, agrees = conditions_of(problem), reformulated.copy(), True
    for k in (*range(min(count, _CHECKED_SAMPLES)), *range(count, len(outcomes))):
        # There is no second stage to check where the time ran out before it was solved.
        if not np.isfinite(x[model.adaptive, k]).all():
            continue
        with assigned(given(k)):
            values[k] = objective_of(problem)
        if (broken := first_broken(conditions, given(k))) is not None:
            return without_plan(certificate, broken)
        agrees &= not np.isfinite(reformulated[k]) or has_objective_value(
            problem.objective, reformulated[k], given(k)
        )

    # An outcome whose objective is not finite gets a cost of −inf, so it is never the worst.
    costs = np.where(np.isfinite(values), model.sign * values, -math.inf)
    worst, highest = int(costs.argmax()), costs.max()
    if uncertainty.is_ambiguous:
        # The nominal distribution is in the ambiguity set, so its risk is a lower bound on the
        # worst-case risk that the certificate reports.
        worst, highest = int(costs[:count].argmax()), -math.inf
        if np.isfinite(costs[:count]).all():
            highest = -(risk or Expectation()).evaluate(-costs[:count], uncertainty.weights)
    if (excess := highest - model.sign * promised) > settings.gap * abs(promised):
        # The excess over the certificate's objective is accepted as rounding if it lies within the
        # tolerance to which the objective can be evaluated in the worst outcome.
        without_excess = values[worst] - model.sign * excess
        agrees &= has_objective_value(
            problem.objective, without_excess, given(worst), or_better=True
        )
    if not agrees:
        return without_value(certificate)
    is_worst_case = not (uncertainty.is_ambiguous or model.stages) and settings.seconds_left
    if is_worst_case and has_chords(problem):
        return replace(certificate, objective=float(values[worst]))
    return certificate


def _bad_outcomes(model: RobustModel, plan: RobustPlan, settings: Settings) -> Array:
    """Outcomes at which to verify: extreme points of the sets, and the objective's worst case."""
    uncertainty, outcomes = model.uncertainty, [np.zeros((0, model.uncertainty.size))]
    if not uncertainty.support.width or not settings.seconds_left:
        return outcomes[0]
    slopes = np.random.default_rng(0).uniform(0.5, 1, (_CHECKED_EXTREMES, uncertainty.size))
    slopes[2:] -= 0.75
    slopes[1] *= -1
    with suppress(ArithmeticError):
        outcomes.append(uncertainty.support.towards(slopes, uncertainty.reference))
        if model.rows.size > model.constraint_rows and not uncertainty.is_ambiguous:
            outcomes.append(plan.worst_cases(np.arange(model.constraint_rows, model.rows.size))[1])
    return np.vstack(outcomes)

"""The method `exact`: whatever waits is chosen freely, once the data are known."""

import math
from contextlib import suppress
from dataclasses import replace

import numpy as np

from robustsc._checks import Array
from robustsc.risk import CVaR, Expectation, MeanCVaR, RiskMeasure
from robustsc.robust.affine import solve_with_rules
from robustsc.robust.counterpart import Copies, Counterpart
from robustsc.robust.generation import Generation
from robustsc.robust.model import Model
from robustsc.robust.policy import ExactPlan
from robustsc.robust.recourse import SecondStage, require_two_stages, waiting_rows
from robustsc.robust.result import Plan
from robustsc.solvers.certificate import Certificate, Status, certify
from robustsc.solvers.cvxpy_bridge.expressions import NotUnderstoodError
from robustsc.solvers.program import Settings

_METHOD, _STATIC = "exact two stages, by generation", "exact two stages, by the static counterpart"


def solve_exactly(
    model: Model, risk: RiskMeasure | None, solver: str | None, settings: Settings
) -> tuple[Certificate, Plan | None]:
    """min over x of the worst case, or worst expectation, of min over y."""
    if not model.stages:
        with suppress(NotUnderstoodError):
            certificate, static = solve_with_rules(model, False, solver, settings)
            return replace(certificate, method=_STATIC), static
    waiting = np.flatnonzero(waiting_rows(model, model.adaptive))
    stage = SecondStage.of(model, waiting, model.varying_cost)
    require_two_stages(model, stage)
    if model.stages and not model.levels and not stage.rows.datum.any():
        with suppress(NotUnderstoodError):
            return _with_constant_recourse(model, stage, waiting, solver, settings)
    if model.levels and len(stage.prices):
        raise NotUnderstoodError(
            'with method="exact" and an ambiguity set, the costs of variables that adapt must be '
            "certain"
        )
    if risk and type(risk).formula not in (m.formula for m in (Expectation, CVaR, MeanCVaR)):
        raise NotUnderstoodError(
            f'method="exact" takes the expectation, CVaR and MeanCVaR. {risk} takes method="affine"'
        )
    first, waiting = _first_stage(model, waiting)
    search = Generation(first, waiting, solver)
    if (rules := _start_from_rules(search, solver, settings)) and rules.status == "unbounded":
        return replace(rules, method=_METHOD), None
    certificate = _certificate(search, search.run(settings) or rules, settings)
    if (best := search.best) is None:
        model.assign(None)
        return certificate, None
    best.restore()
    bound = None if certificate.bound is None else model.sign * certificate.bound
    plan = ExactPlan(model, stage, waiting, best.x, bound, best.worst, best.slack, ~search.is_used)
    _assign_nominal(plan, settings)
    return certificate, plan


def _with_constant_recourse(
    model: Model, stage: SecondStage, waiting: Array, solver: str | None, settings: Settings
) -> tuple[Certificate, Plan | None]:
    """Where only costs vary, max and min can be exchanged (Sion, 1958), over any convex set."""
    certificate, static = solve_with_rules(model, False, solver, settings)
    certificate, region = replace(certificate, method=_STATIC), model.uncertainty.region
    if static is None:
        return certificate, None
    bound = None if certificate.bound is None else model.sign * certificate.bound
    x, is_open = static.x[: len(model.columns)], np.ones(region.width, dtype=bool)
    plan = ExactPlan(model, stage, waiting, x, bound, region.center[0], 0.0, is_open)
    _assign_nominal(plan, settings)
    return certificate, plan


def _first_stage(model: Model, waiting: Array) -> tuple[Counterpart, Array]:
    """The counterpart of the other constraints. Those with too many pieces wait as well."""

    def without(waiting: Array) -> tuple[Counterpart, Array]:
        first, support = Counterpart(model), model.uncertainty.support
        if (at := np.setdiff1d(np.arange(model.constraint_rows), waiting)).size:
            first.require(model.rows[at], model.maxima, support, Copies(), model.is_equal[at], at)
        return first, waiting

    try:
        return without(waiting)
    except NotUnderstoodError:
        has_maxima = model.rows.has(np.isin(model.rows.column, model.maxima.owner))
        return without(np.union1d(waiting, np.flatnonzero(has_maxima[: model.constraint_rows])))


def _start_from_rules(
    search: Generation, solver: str | None, settings: Settings
) -> Certificate | None:
    """They may take all the time, so that no limit leaves a worse plan than `affine` finds."""
    model, early = search.model, replace(settings, gap=settings.gap / 3, scale=math.nan)
    try:
        found, plan = solve_with_rules(
            model, True, solver, early, is_strict=False, breaks_ties=False
        )
    except NotUnderstoodError:
        return None
    if plan is not None and found.objective is not None:
        search.start_from(plan.x, model.sign * found.objective, early.unhurried())
    # That no rule is feasible says nothing of exact recourse.
    return None if found.status == "infeasible" else found


def _certificate(search: Generation, last: Certificate | None, settings: Settings) -> Certificate:
    model, solver = search.model, last.solver if last else ""
    bound = model.sign * search.bound if math.isfinite(search.bound) else None
    if search.best is not None:
        return certify(
            model.sign * search.best.value,
            bound,
            maximize=model.sign < 0,
            target=settings.gap,
            seconds=model.seconds,
            method=_METHOD,
            solver=solver,
            unit=search.unit,
        )
    if last and last.status == "unbounded" and settings.seconds_left:
        raise ValueError("the model is unbounded in the outcomes found so far; bound its variables")
    status: Status = "infeasible" if last and last.status == "infeasible" else "no_solution"
    bound = None if status == "infeasible" else bound
    return Certificate(status, None, bound, None, model.seconds, _METHOD, solver)


def _assign_nominal(plan: ExactPlan, settings: Settings) -> None:
    uncertainty, x = plan.model.uncertainty, plan.x.copy()
    decided = plan.follow(
        uncertainty.nominal, np.arange(len(uncertainty.nominal)), settings.unhurried()
    )
    x[plan.model.adaptive] = decided[plan.model.adaptive] @ uncertainty.weights
    plan.model.assign(x)

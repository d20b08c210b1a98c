"""The entry points: `solve` solves a robust model, and `counterpart` only reformulates it."""

from collections.abc import Mapping
from dataclasses import replace
from typing import Any

import cvxpy as cp

from robustsc._checks import one_of
from robustsc.risk import RiskMeasure
from robustsc.robust.decision_rules import RulePlan, counterpart_of, solve_with_rules
from robustsc.robust.exact_two_stage import solve_exactly
from robustsc.robust.last_check import checked
from robustsc.robust.model import Adapt, RobustModel
from robustsc.robust.result import RobustResult
from robustsc.solvers.core.settings import Settings
from robustsc.solvers.core.thresholds import DEFAULT_GAP
from robustsc.solvers.cvxpy_bridge.expressions import (
    parameters_in,
    rewritten_problem,
    written_variables,
)
from robustsc.solvers.cvxpy_bridge.leaves import Auxiliary, Snapshot, clear
from robustsc.solvers.user_models import solve_model


def solve(
    problem: cp.Problem,
    uncertainty: Mapping[Any, Any],
    *,
    adapt: Adapt | None = None,
    method: str | None = None,
    risk: RiskMeasure | None = None,
    solver: str | None = None,
    gap: float = DEFAULT_GAP,
    time_limit: float | None = None,
    progress: bool | None = None,
) -> RobustResult:
    """Solve a nominal problem for all values of its uncertain parameters.

    Constraints hold on the whole set or support. The objective is its worst case over a set, and
    its worst expectation or `risk` over an ambiguity set.

    Parameters
    ----------
    problem
        Linear or mixed-integer, and affine in the uncertain parameters. Maxima, minima, absolute
        values and `pos` may hold them. Its other convex terms must be certain, and pass through.
    uncertainty
        For each parameter, or tuple of them: a set from `robustsc.sets`, or an
        `ambiguity.WassersteinBall` or `ambiguity.Moments`.
    adapt
        For each variable or slice that is decided after some data are known: the parameters, or
        slices or sums of them, that it observes.
    method
        `static` decides everything now. `affine`, the default with `adapt`, makes each adaptive
        variable affine in what it observes. `exact` chooses them freely once all is known.
    risk
        A piecewise linear measure, such as `CVaR` or `MeanCVaR`. Where costs are minimised, it is
        of their negatives.
    solver, gap, time_limit, progress
        As for `robustsc.solve`.
    """
    settings = Settings.starting_now(time_limit, gap)
    one_of("method", method or "affine", ("static", "affine", "exact"))
    model = RobustModel(problem, uncertainty, adapt, risk)
    if model.has_uncertain_weight_on_maximum and not model.stages:
        # Without adaptive variables all methods solve the same problem, and only `exact` can handle
        # an uncertain number times a maximum of uncertain terms.
        method = "exact"

    def run(stated: cp.Problem, settings: Settings) -> RobustResult:
        if stated is not problem:
            # `solve_model` passes a relaxed problem, in which the chords that approximate a convex
            # curve are lowered to lie below it. Only its dual bound is used, so its plan needs no
            # check.
            return solved(RobustModel(stated, uncertainty, adapt, risk), settings)
        clear(problem)
        result = solved(model, settings)
        certificate, plan = result.certificate, result._found
        if plan is not None:
            certificate = checked(certificate, model, plan, risk, settings.with_overtime())
        if not certificate.has_plan:
            clear(problem)
            return replace(result, certificate=certificate, _found=None)
        if isinstance(plan, RulePlan):
            plan.counterpart.publish_duals()
        return replace(result, certificate=certificate)

    def solved(model: RobustModel, settings: Settings) -> RobustResult:
        if method == "exact":
            return solve_exactly(model, risk, solver, settings)
        certificate, plan = solve_with_rules(model, method != "static", solver, settings)
        return RobustResult(certificate, model, plan)

    has_search = problem.is_mixed_integer() or method == "exact"
    return solve_model(run, settings, progress if has_search else False, problem)


def counterpart(
    problem: cp.Problem,
    uncertainty: Mapping[Any, Any],
    *,
    adapt: Adapt | None = None,
    risk: RiskMeasure | None = None,
) -> cp.Problem:
    """The robust counterpart: `problem` in the same variables, without its uncertain parameters.

    Any other parameter is taken at its current value, and the counterpart refuses to be solved once
    that value has changed. With `adapt` the counterpart has affine decision rules, whose
    coefficients only `solve` reports.
    """
    model = RobustModel(problem, uncertainty, adapt, risk)
    reformulated, user_ids = (
        counterpart_of(model, adapts=True)[0].problem,
        {v.id for v in model.variables},
    )
    added = {v.id for v in written_variables(reformulated) if v.id not in user_ids}

    def marked(node: Any) -> Any:
        is_added = isinstance(node, cp.Variable) and node.id in added
        return Auxiliary(node.shape, **node.attributes) if is_added else node

    # Constraints without uncertainty are returned as the user's own objects, not as copies, so that
    # solving the counterpart sets their dual values.
    originals = {id(copy): written for written, copy in model.passed if not written.parameters()}
    constraints = [originals.get(id(each), each) for each in reformulated.constraints]
    if others := [p for p in parameters_in(problem) if p.id not in model.uncertainty.data]:
        constraints.append(Snapshot(others, "counterpart") == 0)
    return rewritten_problem(cp.Problem(reformulated.objective, constraints), marked)

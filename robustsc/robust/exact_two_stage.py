"""The method `exact`: two stages, with the recourse chosen freely once the data are known.

The static counterpart is exact where nothing adapts or only costs are uncertain. Other models are
solved by column-and-constraint generation. The resulting plan has no decision rule, and instead
solves its second stage in each outcome.
"""

from contextlib import suppress
from dataclasses import dataclass, replace

import numpy as np
import scipy.sparse as sp

from robustsc._checks import Array
from robustsc.risk import CVaR, Expectation, MeanCVaR, RiskMeasure
from robustsc.robust.counterpart import Counterpart, DecisionRules, RowCopies
from robustsc.robust.decision_rules import solve_with_rules
from robustsc.robust.exact_master import EventMaster
from robustsc.robust.model import RobustModel
from robustsc.robust.regions import ZERO
from robustsc.robust.result import RobustResult, fixed, with_maxima
from robustsc.robust.second_stage import SecondStage, require_two_stages, second_stage_rows
from robustsc.robust.worst_outcomes import worst_cases
from robustsc.solvers.core.certificate import Certificate
from robustsc.solvers.core.settings import Settings
from robustsc.solvers.cvxpy_bridge.biaffine import looked_up
from robustsc.solvers.cvxpy_bridge.expressions import NotUnderstoodError

_METHOD, _STATIC = "exact two stages, by generation", "exact two stages, by the static counterpart"


@dataclass(frozen=True)
class ExactPlan:
    """A solution of the method `exact`, as a `RobustPlan`.

    Attributes
    ----------
    waiting
        The model's rows that belong to the second stage.
    bound
        The dual bound on the cost, if there is one.
    worst, slack
        The objective's worst known outcome, and how far its cost lies below the guaranteed one.
    is_open
        Whether each coordinate z of the uncertainty region was left out of the search, and so is
        zero in `worst`. If such coordinates change the second stage's unit costs, their worst
        values are computed when a worst case is asked for.
    """

    model: RobustModel
    stage: SecondStage
    waiting: Array
    x: Array
    bound: float | None
    worst: Array
    slack: float
    is_open: Array

    def decide(self, outcomes: Array) -> Array:
        return self.follow(outcomes, np.zeros(len(outcomes), dtype=int), Settings(is_quiet=True))

    def follow(self, outcomes: Array, events: Array, settings: Settings) -> Array:
        x = np.tile(self.x[:, None], len(outcomes))
        if len(self.model.adaptive):
            x[self.stage.columns] = self.stage.solved(x, outcomes, settings)
        return with_maxima(self.model, x, outcomes)

    def rules(self) -> Array:
        raise ValueError(
            'method="exact" has no rule, since it solves the second stage in each outcome; use '
            "at or simulate"
        )

    def worst_cases(self, rows: Array) -> tuple[Array, Array]:
        if (rows >= self.model.constraint_rows).all():
            return np.array([-self.slack]), self._with_worst_prices()[None]
        if np.isin(rows, self.waiting).any():
            raise ValueError(
                'with method="exact", a constraint that the second stage meets has no worst case '
                "of its own; use simulate"
            )
        greatest, data = worst_cases(Counterpart(self.model), DecisionRules(), self.x, rows)
        events = np.arange(len(rows)), greatest.argmax(axis=1)
        return greatest[events], data[events]

    def policy_bound(self) -> float | None:
        return self.bound

    def _with_worst_prices(self) -> Array:
        """The outcome `worst`, completed with the worst values of the uncertain costs.

        By duality, the recourse cost min {c(z)·y : W y ≤ h} is max {−h·λ : W'λ + c(z) = 0, λ ≥ 0}.
        One convex program over z and λ together therefore finds the worst z.
        """
        if not self.is_open.any():
            return self.worst
        region, stage = self.model.uncertainty.region, self.stage
        directions = sp.csr_array(region.directions @ sp.diags_array(1.0 * self.is_open))
        program, cost = stage.program(self.x, self.worst), fixed(stage.cost, self.x, stage.columns)
        cost, rows, count = cost.where(cost.datum > 0), program.rows, len(program.rows)
        places = looked_up(cost.column, stage.columns) + 1, cost.datum - 1
        slopes = sp.csr_array((cost.value, places), (program.size + 1, len(self.worst)))
        slopes = sp.csr_array(slopes @ directions)
        joint = replace(
            region,
            directions=sp.hstack([directions, sp.csr_array((len(self.worst), count))], "csr"),
            lower=np.append(region.lower[0], np.where(rows.equal, -np.inf, 0))[None],
            upper=np.append(region.upper[0], np.full(count, np.inf))[None],
            matrix=sp.block_array(
                [[region.matrix, None], [slopes[1:], rows.matrix.T]], format="csr"
            ),
            limit=np.append(region.limit[0], -program.cost)[None],
            kind=np.append(region.kind, np.full(program.size, ZERO)),
            is_head=np.append(region.is_head, np.ones(program.size, dtype=bool)),
            power=np.append(region.power, np.zeros(program.size)),
        )
        gains = np.append(slopes[[0]].toarray(), -rows.limit)
        return self.worst + joint.directions @ joint.maximizers(gains[None], np.zeros(1, int))[0]


def solve_exactly(
    model: RobustModel, risk: RiskMeasure | None, solver: str | None, settings: Settings
) -> RobustResult:
    """Minimise, over the first stage, the worst case or worst expectation of the best recourse."""
    if not model.stages:
        with suppress(NotUnderstoodError):
            certificate, static = solve_with_rules(model, False, solver, settings)
            return RobustResult(replace(certificate, method=_STATIC), model, static)
    waiting = np.flatnonzero(second_stage_rows(model, model.adaptive))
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
    search = EventMaster(first, waiting, solver, settings.scaled(model.sign))
    if (rules := _start_from_rules(search, solver, settings)) and rules.status == "unbounded":
        return RobustResult(replace(rules, method=_METHOD), model)
    search.run()
    certificate = _certificate(search, search.last or rules, settings)
    history = search.state.history_table(model.sign)
    if (best := search.state.incumbent) is None:
        model.assign(None)
        return RobustResult(certificate, model, history=history)
    best.restore()
    bound = None if certificate.bound is None else model.sign * certificate.bound
    plan = ExactPlan(model, stage, waiting, best.x, bound, best.worst, best.slack, ~search.is_used)
    _assign_nominal(plan, settings)
    return RobustResult(certificate, model, plan, history=history)


def _with_constant_recourse(
    model: RobustModel, stage: SecondStage, waiting: Array, solver: str | None, settings: Settings
) -> RobustResult:
    """Solve a model whose second stage has uncertain costs only, by its static counterpart.

    Over any convex set, the maximum over the costs and the minimum over the recourse can be
    exchanged (Sion, 1958), so a recourse that does not adapt has the same worst case.
    """
    certificate, static = solve_with_rules(model, False, solver, settings)
    certificate, region = replace(certificate, method=_STATIC), model.uncertainty.region
    if static is None:
        return RobustResult(certificate, model)
    bound = None if certificate.bound is None else model.sign * certificate.bound
    x, is_open = static.x[: len(model.columns)], np.ones(region.width, dtype=bool)
    plan = ExactPlan(model, stage, waiting, x, bound, region.center[0], 0.0, is_open)
    _assign_nominal(plan, settings)
    return RobustResult(certificate, model, plan)


def _first_stage(model: RobustModel, waiting: Array) -> tuple[Counterpart, Array]:
    """The counterpart of the constraints outside `waiting`, and the rows left to the second stage.

    `waiting` lists the rows that contain adaptive variables. If the counterpart of the others
    cannot be stated, as when maxima combine into too many pieces, all rows with maxima are left to
    the second stage as well.
    """

    def without(waiting: Array) -> tuple[Counterpart, Array]:
        first, support = Counterpart(model), model.uncertainty.support
        if (at := np.setdiff1d(np.arange(model.constraint_rows), waiting)).size:
            first.require(
                model.rows[at], model.maxima, support, RowCopies(), model.is_equal[at], at
            )
        return first, waiting

    try:
        return without(waiting)
    except NotUnderstoodError:
        has_maxima = model.rows.has(np.isin(model.rows.column, model.maxima.owner))
        return without(np.union1d(waiting, np.flatnonzero(has_maxima[: model.constraint_rows])))


def _start_from_rules(
    search: EventMaster, solver: str | None, settings: Settings
) -> Certificate | None:
    """Give `search` a first incumbent from affine rules, and return the certificate of that solve.

    The solve may use the entire time limit, so that `exact` never returns a worse plan than
    `affine` would in the same time. Returns None if the rules cannot be stated or are infeasible.
    """
    model, rule_settings = search.model, settings.quiet(gap=settings.gap / 3)
    try:
        certificate, plan = solve_with_rules(
            model, True, solver, rule_settings, is_strict=False, breaks_ties=False
        )
    except NotUnderstoodError:
        return None
    if plan is not None and certificate.objective is not None:
        search.start_from(plan.x, model.sign * certificate.objective, rule_settings.with_overtime())
    # A model can be infeasible under affine rules and still feasible with exact recourse.
    return None if certificate.status == "infeasible" else certificate


def _certificate(search: EventMaster, last: Certificate | None, settings: Settings) -> Certificate:
    is_unbounded = last is not None and last.status == "unbounded"
    if is_unbounded and search.state.incumbent is None and settings.seconds_left:
        raise ValueError("the model is unbounded in the outcomes found so far; bound its variables")
    return search.state.certificate(_METHOD, last.solver if last else "", search.model.sign)


def _assign_nominal(plan: ExactPlan, settings: Settings) -> None:
    """Give the adaptive variables their values at the nominal outcome, or their sample mean."""
    uncertainty, x = plan.model.uncertainty, plan.x.copy()
    decided = plan.follow(
        uncertainty.nominal, np.arange(len(uncertainty.nominal)), settings.with_overtime()
    )
    x[plan.model.adaptive] = decided[plan.model.adaptive] @ uncertainty.weights
    plan.model.assign(x)

"""The public methods for a user's own model of two stages or more."""

from collections.abc import Mapping, Sequence
from contextlib import suppress
from dataclasses import dataclass, field, replace
from functools import partial
from itertools import combinations
from typing import Any

import cvxpy as cp
import numpy as np
from numpy.typing import ArrayLike

from robustsc._checks import Array
from robustsc._matching import labels_of
from robustsc.ambiguity import Ambiguity
from robustsc.decomposition.benders.entry_points import run_benders
from robustsc.decomposition.benders.integer_l_shaped import is_binary_where
from robustsc.decomposition.ccg.master import run_generation
from robustsc.decomposition.ccg.uncertain_costs import UncertainCosts
from robustsc.decomposition.ccg.vertices import Failures, Vertices, center_of, directions_of
from robustsc.decomposition.equilibration import Equilibration
from robustsc.decomposition.last_check import (
    checked_in_outcomes,
    checked_in_scenarios,
    extreme_outcomes,
)
from robustsc.decomposition.multistage.extensive_form import TreeResult, solve_tree
from robustsc.decomposition.scenarios import ScenarioData, parameters_of
from robustsc.decomposition.two_stage import (
    Block,
    FirstStage,
    Recourse,
    are_alike,
    blocks_of,
    has_integers,
    linked_columns,
    require_stages,
)
from robustsc.risk import RiskMeasure
from robustsc.solvers.core.settings import Settings
from robustsc.solvers.core.thresholds import DEFAULT_GAP
from robustsc.solvers.cvxpy_bridge.expressions import written_variables
from robustsc.solvers.cvxpy_bridge.leaves import Auxiliary, assign, clear, publish, refuse_structure
from robustsc.solvers.lp.warm_started import UnboundedError
from robustsc.solvers.user_models import ModelResult, solve_model


@dataclass(frozen=True, eq=False)
class TwoStageResult(ModelResult):
    """The result of `benders` or `worst_case`. The first stage's variables hold the plan.

    Attributes
    ----------
    recourse
        For `benders`: by variable, its best value in each scenario, along the first axis.
    """

    recourse: Mapping[cp.Variable, Array] = field(default_factory=dict, repr=False)


def benders(
    first_stage: cp.Problem,
    recourse: cp.Problem,
    scenarios: Mapping[cp.Parameter, ArrayLike],
    probabilities: ArrayLike | None = None,
    risk: RiskMeasure | None = None,
    ambiguity: Ambiguity | None = None,
    *,
    first_stage_variables: Sequence[cp.Variable] = (),
    gap: float = DEFAULT_GAP,
    time_limit: float | None = None,
    jobs: int = 1,
    scheduler: Any = None,
    progress: bool | None = None,
) -> TwoStageResult:
    """Optimise the first stage's objective plus a risk measure of the recourse's, by Benders.

    Parameters
    ----------
    first_stage
        Linear, with continuous or integer variables. Its variables, and `first_stage_variables`,
        are decided before the scenario is known, so it may hold none of the scenarios' parameters.
    recourse
        One scenario's linear program, with cvxpy parameters for its data. It minimises or maximises
        as the first stage does, and may be infeasible for some plans. It may have integers; unless
        the first stage's variables in it are then binary, the extensive form is solved.
    scenarios
        Each parameter's value in each scenario, along the first axis.
    risk, ambiguity
        A coherent risk measure (one whose `decomposes` is true), and any ambiguity set of
        probabilities. The measure is applied to profits, or to negated costs.
    jobs, scheduler
        Threads for the scenarios, with -1 for every core; or a Dask scheduler's address or client.
    """
    settings = Settings.starting_now(time_limit, gap)
    parameters = parameters_of(scenarios, [first_stage, recourse], "recourse problem")
    require_stages(first_stage, recourse, first_stage_variables, parameters)
    given = ScenarioData.of(scenarios, probabilities, risk, ambiguity)

    def run(first_stage: cp.Problem, recourse: cp.Problem, settings: Settings) -> TwoStageResult:
        first = FirstStage(first_stage, first_stage_variables)
        blocks = blocks_of(recourse, given.values, np.arange(len(given)), first)
        shared, both_stages = {v.id for v in first.variables}, first_stage + recourse
        recourse_variables = [v for v in written_variables(recourse) if v.id not in shared]
        clear(both_stages)
        # The integer L-shaped method needs binaries wherever the first stage enters the recourse.
        needs_extensive_form = has_integers(blocks) and not is_binary_where(
            first.program, linked_columns(blocks)
        )
        if are_alike(blocks) and not needs_extensive_form:
            # Benders has no cut for a scenario whose recourse is unbounded. The model may still
            # have an optimum if the risk measure gives that scenario no weight, so the extensive
            # form takes over.
            with suppress(UnboundedError):
                return _by_benders(
                    both_stages, first, blocks, recourse_variables, given, settings, jobs, scheduler
                )
        tree = solve_tree(
            both_stages, given, dict.fromkeys(recourse_variables, parameters), None, settings
        )
        best = {v: each for v, each in tree.decisions.items() if v.id not in shared}
        assign(dict.fromkeys(recourse_variables))
        return TwoStageResult(tree.certificate, best, scenario_values=tree.scenario_values)

    publish(recourse, None)
    return solve_model(run, settings, progress, first_stage, recourse)


def _by_benders(
    both_stages: cp.Problem,
    first: FirstStage,
    blocks: list[Block],
    recourse_variables: list[cp.Variable],
    scenarios: ScenarioData,
    settings: Settings,
    jobs: int,
    scheduler: Any,
) -> TwoStageResult:
    """Equilibrate the model, solve it by Benders, and check the plan in the user's own model."""
    model = blocks[0].recourse
    units = Equilibration.over_scenarios(first, model, blocks[0].data)
    solution = run_benders(
        units.first_stage(first),
        [replace(block, recourse=units.recourse(block.recourse)) for block in blocks],
        recourse_variables,
        scenarios.risk.in_units(units.objective_unit),
        scenarios.probabilities,
        scenarios.ambiguity,
        settings.scaled(units.objective_unit),
        jobs,
        scheduler,
    )
    solution = solution.times(units.objective_unit)
    if solution.values is None or solution.points is None:
        return TwoStageResult(solution.certificate, history=solution.history)
    parts = np.split(
        solution.points.toarray(), np.cumsum([v.size for v in recourse_variables])[:-1], axis=1
    )
    best = {
        v: part.reshape(-1, *v.shape) * units.columns[model.columns[v.id]].reshape(v.shape)
        for v, part in zip(recourse_variables, parts, strict=False)
    }
    measured = partial(scenarios.measured, sign=-first.sign)
    certificate, values = checked_in_scenarios(
        solution.certificate,
        both_stages,
        scenarios.values | best,
        solution.values,
        measured,
        settings.gap,
    )
    if not certificate.has_plan:
        first.set_values(None)
        return TwoStageResult(certificate, history=solution.history)
    best = {v: each for v, each in best.items() if not isinstance(v, Auxiliary)}
    return TwoStageResult(certificate, best, history=solution.history, scenario_values=values)


def scenario_tree(
    problem: cp.Problem,
    scenarios: Mapping[cp.Parameter, ArrayLike],
    probabilities: ArrayLike | None = None,
    risk: RiskMeasure | None = None,
    ambiguity: Ambiguity | None = None,
    *,
    adapt: Mapping[cp.Expression, cp.Expression | Sequence[cp.Expression]],
    solver: str | None = None,
    gap: float = DEFAULT_GAP,
    time_limit: float | None = None,
    progress: bool | None = None,
) -> TreeResult:
    """Optimise a risk measure of the objective, with no decision made on data that come later.

    Scenarios that agree on all that a decision sees take the same decision. That is the tree, so
    it need not be drawn. Paths that share no history, as independent draws do, are refused.

    Parameters
    ----------
    problem
        One scenario's model of all stages: convex for given parameters, and perhaps with integers.
    scenarios
        Each parameter's value in each scenario, along the first axis.
    risk, ambiguity
        Any risk measure, and any ambiguity set of probabilities. The measure is applied to the
        total profit, or to the negated cost.
    adapt
        For each variable or slice that is decided later: the parameters, or expressions of them,
        that are known by then. All other variables are decided before any data are known.
    """
    settings = Settings.starting_now(time_limit, gap)
    if not isinstance(adapt, Mapping):
        raise TypeError("adapt must map variables to the parameters that each may depend on")
    seen = [
        e for each in adapt.values() for e in (each if isinstance(each, list | tuple) else [each])
    ]
    users = [problem, *(each for each in seen if isinstance(each, cp.Expression))]
    parameters_of(scenarios, users, "problem")
    given = ScenarioData.of(scenarios, probabilities, risk, ambiguity)

    def run(problem: cp.Problem, settings: Settings) -> TreeResult:
        return solve_tree(problem, given, adapt, solver, settings)

    return solve_model(run, settings, progress if problem.is_mixed_integer() else False, problem)


def worst_case(
    first_stage: cp.Problem,
    recourse: cp.Problem,
    uncertainty: Mapping[cp.Parameter, Any],
    *,
    first_stage_variables: Sequence[cp.Variable] = (),
    gap: float = DEFAULT_GAP,
    time_limit: float | None = None,
    solver: str | None = None,
    progress: bool | None = None,
) -> TwoStageResult:
    """Optimise the worst case over sets of parameters, by column-and-constraint generation.

    The stages are as for `benders`. Each parameter lies in its own `Failures`, `Box`, `Budget` or
    bounded `Polyhedron`. It may multiply the recourse's own variables only in the objective, and
    then may be neither `Failures` nor in a constraint. Afterwards the parameters hold the worst
    case for the plan, and the recourse's variables their values there. If the search is stopped, or
    if `Chords` approximate nonlinear terms, the reported objective may be only a guarantee that the
    plan does no worse; the parameters then hold the worst case that was found. `gap`, `time_limit`,
    `solver` and `progress` are as for `robustsc.solve`, and `solver` is used for the master
    problem.
    """
    settings = Settings.starting_now(time_limit, gap)
    parameters = parameters_of(uncertainty, [first_stage, recourse], "recourse problem")
    require_stages(first_stage, recourse, first_stage_variables, parameters)
    for parameter in parameters:
        refuse_structure(parameter)
    for one, other in combinations(map(labels_of, uncertainty.values()), 2):
        one.refuse_reordering(other)

    def run(first_stage: cp.Problem, recourse: cp.Problem, settings: Settings) -> TwoStageResult:
        first = FirstStage(first_stage, first_stage_variables)
        return _by_generation(
            first_stage + recourse, first, recourse, uncertainty, solver, settings
        )

    publish(recourse, None)
    return solve_model(run, settings, progress, first_stage, recourse)


def _by_generation(
    both_stages: cp.Problem,
    first: FirstStage,
    recourse: cp.Problem,
    uncertainty: Mapping[cp.Parameter, Any],
    solver: str | None,
    settings: Settings,
) -> TwoStageResult:
    """Equilibrate the model, solve it by C&CG, and check the plan in the user's model."""
    parameters = list(uncertainty)
    regions = [Vertices.of(uncertainty[parameter], parameter.shape) for parameter in parameters]
    ranges = {p: region.range_of(p.shape) for p, region in zip(parameters, regions, strict=True)}
    if (compiled := Recourse.of(recourse, parameters, first, ranges)) is None:
        raise ValueError(
            "for a worst case, no parameter may multiply the recourse's own variables in its "
            "constraints"
        )
    if compiled.program.integer.any():
        raise ValueError("for a worst case, the recourse must have continuous variables")
    uncertain_costs = UncertainCosts(compiled, regions)
    for parameter, is_priced in zip(parameters, uncertain_costs.is_priced, strict=True):
        # The optimal recourse cost is concave in the cost coefficients, so its maximum over the
        # convex hull of the set need not be at a vertex, and `Failures` has only the vertices.
        if is_priced and isinstance(uncertainty[parameter], Failures):
            raise ValueError("for a worst case, Failures may not move the recourse's own costs")
    clear(both_stages)
    regions = uncertain_costs.regions
    units = Equilibration.over_set(
        first, uncertain_costs.recourse, center_of(regions), directions_of(regions)
    )
    stages = units.first_stage(first), units.recourse(uncertain_costs.recourse)
    solution, cases = run_generation(*stages, regions, settings, solver=solver)
    certificate, with_overtime = solution.certificate, settings.with_overtime()
    if certificate.has_plan:
        case = uncertain_costs.completed(cases[0], first.values(), with_overtime)
        parts = np.split(case, np.cumsum([parameter.size for parameter in parameters])[:-1])
        worst = {
            p: each.reshape(p.shape, order="F") for p, each in zip(parameters, parts, strict=True)
        }
        outcomes = [*extreme_outcomes(uncertainty), worst]
        certificate = checked_in_outcomes(
            certificate, both_stages, first, compiled, outcomes, with_overtime
        )
    if not certificate.has_plan:
        clear(both_stages)
        assign(dict.fromkeys(parameters))
    return TwoStageResult(certificate, history=solution.history)

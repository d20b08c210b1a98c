"""The public methods for a user's own model of two stages or more."""

from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, field
from functools import partial
from itertools import combinations
from typing import Any

import cvxpy as cp
import numpy as np
from numpy.typing import ArrayLike

from robustsc._checks import Array, one_of
from robustsc._matching import labels_of
from robustsc.ambiguity import Ambiguity
from robustsc.decomposition.ccg.master import run_generation
from robustsc.decomposition.ccg.uncertain_costs import UncertainCosts
from robustsc.decomposition.ccg.vertices import Failures, Vertices, center_of, directions_of
from robustsc.decomposition.equilibration import Equilibration
from robustsc.decomposition.last_check import (
    checked_in_outcomes,
    checked_in_scenarios,
    extreme_outcomes,
)
from robustsc.decomposition.multistage.compiled_tree import CompiledTree
from robustsc.decomposition.multistage.nonanticipativity import nodes_of
from robustsc.decomposition.multistage.selection import METHODS, is_small, solve_tree
from robustsc.decomposition.scenarios import ScenarioData, ScenarioSolution, parameters_of
from robustsc.decomposition.two_stage import FirstStage, Recourse, require_stages
from robustsc.risk import RiskMeasure
from robustsc.solvers.core.certificate import Certificate
from robustsc.solvers.core.settings import Settings
from robustsc.solvers.core.thresholds import DEFAULT_GAP
from robustsc.solvers.cvxpy_bridge.expressions import written_variables
from robustsc.solvers.cvxpy_bridge.leaves import Auxiliary, assign, clear, publish, refuse_structure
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


@dataclass(frozen=True, eq=False)
class TreeResult(ModelResult):
    """The result of `scenario_tree`. The variables hold the decisions of the likeliest scenario.

    Attributes
    ----------
    decisions
        By variable, its value in each scenario, along the first axis.
    """

    decisions: Mapping[cp.Variable, Array] = field(default_factory=dict, repr=False)


def benders(
    first_stage: cp.Problem,
    recourse: cp.Problem,
    scenarios: Mapping[cp.Parameter, ArrayLike],
    probabilities: ArrayLike | None = None,
    risk: RiskMeasure | None = None,
    ambiguity: Ambiguity | None = None,
    *,
    first_stage_variables: Sequence[cp.Variable] = (),
    method: str = "auto",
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
        Convex, with continuous or integer variables. Its variables, and `first_stage_variables`,
        are decided before the scenario is known, so it may hold none of the scenarios' parameters.
    recourse
        One scenario's problem, with cvxpy parameters for its data. It minimises or maximises as the
        first stage does, may have integers, and may be infeasible for some plans.
    scenarios
        Each parameter's value in each scenario, along the first axis.
    risk, ambiguity
        Any risk measure, and any ambiguity set of probabilities. The measure is applied to the
        total profit, or to the negated cost.
    method
        `benders` needs linear stages and a coherent measure (one whose `decomposes` is true). If
        the recourse has integers, the first stage's variables in it must be binary. `extensive`
        solves all the scenarios as one program. `auto` starts with Benders where it applies, and
        solves the extensive form beside it, on a second core, once Benders stalls.
    jobs, scheduler
        Threads for the scenarios, with -1 for every core; or a Dask scheduler's address or client.
    """
    settings = Settings.starting_now(time_limit, gap)
    parameters = parameters_of(scenarios, [first_stage, recourse], "recourse problem")
    require_stages(first_stage, recourse, first_stage_variables, parameters)
    given = ScenarioData.of(scenarios, probabilities, risk, ambiguity)

    one_of("method", method, METHODS)

    def run(first_stage: cp.Problem, recourse: cp.Problem, settings: Settings) -> TwoStageResult:
        both_stages, early = (
            first_stage + recourse,
            [*first_stage.variables(), *first_stage_variables],
        )
        shared = {v.id for v in early}
        late = [v for v in written_variables(recourse) if v.id not in shared]
        if not early:
            raise ValueError("the first stage has no variables; name them in first_stage_variables")
        sides = [recourse.objective.expr, *(a for row in recourse.constraints for a in row.args)]
        if not late and all(side.is_affine() for side in sides):
            raise ValueError("the recourse problem has no variables of its own")
        paths = given.paths[:, None]
        nodes = {
            v.id: np.broadcast_to(paths * (v.id not in shared), (len(paths), v.size))
            for v in (*early, *late)
        }
        solve = partial(
            solve_tree, method=method, settings=settings, jobs=jobs, scheduler=scheduler
        )
        solution = _solved(both_stages, given, nodes, solve, settings, first_stage_variables)
        decisions = solution.decisions.items()
        assign(dict.fromkeys(early) | {v: each[0] for v, each in decisions if v.id in shared})
        best = {v: x for v, x in decisions if v.id not in shared and not isinstance(v, Auxiliary)}
        return TwoStageResult(
            solution.certificate, best, history=solution.history, scenario_values=solution.values
        )

    publish(recourse, None)
    return solve_model(run, settings, progress, first_stage, recourse)


def _solved(
    problem: cp.Problem,
    scenarios: ScenarioData,
    nodes: Mapping[int, Array],
    solve: Callable[[CompiledTree], ScenarioSolution],
    settings: Settings,
    unused: Sequence[cp.Variable] = (),
) -> ScenarioSolution:
    """Compile the tree, solve it, and check the plan in the user's own model."""
    clear(problem)
    try:
        tree = CompiledTree(problem, scenarios, nodes, settings, unused)
    except TimeoutError:
        return ScenarioSolution(Certificate("no_solution", None, None, None, 0.0, "none", "none"))
    return checked_in_scenarios(solve(tree), problem, scenarios, settings.gap)


def scenario_tree(
    problem: cp.Problem,
    scenarios: Mapping[cp.Parameter, ArrayLike],
    probabilities: ArrayLike | None = None,
    risk: RiskMeasure | None = None,
    ambiguity: Ambiguity | None = None,
    *,
    adapt: Mapping[cp.Expression, cp.Expression | Sequence[cp.Expression]],
    method: str = "auto",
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
    method
        As for `benders`, which a tree of two stages may use. `auto` does so if the tree is large.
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

    one_of("method", method, METHODS)

    def run(problem: cp.Problem, settings: Settings) -> TreeResult:
        def solve(tree: CompiledTree) -> ScenarioSolution:
            chosen = "extensive" if method == "auto" and is_small(tree) else method
            return solve_tree(tree, chosen, settings, solver)

        solution = _solved(problem, given, nodes_of(problem, given, adapt), solve, settings)
        decisions, likeliest = solution.decisions.items(), given.probabilities.argmax()
        assign({variable: each[likeliest] for variable, each in decisions})
        written = {v: each for v, each in decisions if not isinstance(v, Auxiliary)}
        return TreeResult(
            solution.certificate, written, history=solution.history, scenario_values=solution.values
        )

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

    The stages are as for `benders`, but linear. Each parameter lies in its own `Failures`, `Box`,
    `Budget` or bounded `Polyhedron`. It may multiply the recourse's own variables only in the
    objective, and then may be neither `Failures` nor in a constraint.

    Afterwards the parameters hold the worst case for the plan, and the recourse's variables their
    values there. If the search is stopped, or if `Chords` approximate nonlinear terms, the reported
    objective may be only a guarantee that the plan does no worse; the parameters then hold the
    worst case that was found. `gap`, `time_limit`, `solver` and `progress` are as for
    `robustsc.solve`, and `solver` is used for the master problem.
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

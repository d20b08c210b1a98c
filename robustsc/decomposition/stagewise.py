"""A model of any number of stages over a tree of scenarios, in its extensive form."""

import time
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field, replace
from functools import partial
from typing import Any

import cvxpy as cp
from numpy.typing import ArrayLike

from robustsc._checks import Array
from robustsc.ambiguity import Ambiguity
from robustsc.decomposition.copies import Copies
from robustsc.decomposition.last_check import checked
from robustsc.decomposition.scenarios import Scenarios, parameters_of
from robustsc.risk import RiskMeasure
from robustsc.solvers.certificate import DEFAULT_GAP, PRECISION, Certificate
from robustsc.solvers.chords import solve_lowered, with_true_bound
from robustsc.solvers.cvxpy_bridge.evaluation import value_of
from robustsc.solvers.cvxpy_bridge.leaves import Auxiliary, assign, values_of
from robustsc.solvers.cvxpy_bridge.results import clear, publish
from robustsc.solvers.dispatch import solve_problem
from robustsc.solvers.program import Settings
from robustsc.solvers.watch import watching


@dataclass(frozen=True, eq=False)
class TreeResult:
    """The variables hold the decisions of the likeliest scenario.

    Attributes
    ----------
    scenario_values
        Each scenario's objective.
    decisions
        By variable, its value in each scenario, along the first axis.
    """

    certificate: Certificate
    scenario_values: Array | None = field(default=None, repr=False)
    decisions: Mapping[cp.Variable, Array] = field(default_factory=dict, repr=False)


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
        Any measure, under any set. It is of the total profit, or of the negated cost.
    adapt
        For each variable or slice that may wait: the parameters, or expressions of them, that it
        sees. Any other is decided now.
    """
    settings = Settings.starting_now(time_limit, gap)
    if not isinstance(adapt, Mapping):
        raise TypeError("adapt must map variables to the parameters that each may depend on")
    seen = [
        e for each in adapt.values() for e in (each if isinstance(each, list | tuple) else [each])
    ]
    users = [problem, *(each for each in seen if isinstance(each, cp.Expression))]
    parameters_of(scenarios, users, "problem")
    given = Scenarios.of(scenarios, probabilities, risk, ambiguity)

    def run(problem: cp.Problem, settings: Settings) -> TreeResult:
        return solve_tree(problem, given, adapt, solver, settings)

    with watching(progress if problem.is_mixed_integer() else False) as watch:
        settings = replace(settings, watch=watch)
        lowered = solve_lowered(lambda p, s: run(p, s).certificate, settings, problem)
        result = run(problem, settings)
    certificate = with_true_bound(result.certificate, lowered, problem, settings)
    publish(problem, certificate)
    return replace(result, certificate=certificate)


def solve_tree(
    problem: cp.Problem,
    scenarios: Scenarios,
    adapt: Mapping[Any, Any],
    solver: str | None,
    settings: Settings,
) -> TreeResult:
    started, copies = time.perf_counter(), Copies(problem, scenarios.values, adapt)
    risk, nominal, ambiguity = scenarios.risk, scenarios.probabilities, scenarios.ambiguity
    measure = risk.of(copies.profits, nominal, ambiguity)
    goal = cp.Maximize(measure) if copies.sign > 0 else cp.Minimize(-measure)
    clear(problem)
    found = solve_problem(cp.Problem(goal, copies.constraints), solver, settings)
    is_weighed = risk.is_linear and ambiguity.is_point and nominal.min() > 1e-3
    if found.has_plan and risk.is_monotone and not is_weighed:
        _improve_every_scenario(copies, measure, solver, settings)
    seconds = time.perf_counter() - started
    found = replace(found, method=f"extensive form, {found.method}", seconds=seconds)
    if not found.has_plan:
        return TreeResult(found)
    decisions, values = copies.decisions(), copies.sign * value_of(copies.profits)
    measured = partial(scenarios.measured, sign=copies.sign)
    found, values = checked(
        found, problem, scenarios.values | decisions, values, measured, settings.gap
    )
    if not found.has_plan:
        return TreeResult(found)
    assign({variable: each[nominal.argmax()] for variable, each in decisions.items()})
    decisions = {v: each for v, each in decisions.items() if not isinstance(v, Auxiliary)}
    return TreeResult(found, values, decisions)


def _improve_every_scenario(
    copies: Copies, measure: cp.Expression, solver: str | None, settings: Settings
) -> None:
    """A measure leaves later decisions arbitrary in the scenarios that it gives no weight."""
    worth, noise = float(value_of(measure)), 1e-9 * float(abs(value_of(copies.profits)).max())
    rows = [*copies.constraints, *copies.first_stage_fixed(), measure >= worth]
    better = cp.Problem(cp.Maximize(cp.sum(copies.profits)), rows)
    held = values_of(better.variables())
    found = solve_problem(better, solver, settings.unhurried())
    # Within a solver's tolerance on the measure, a prohibitive cost can take much off it.
    if not found.has_plan or value_of(measure) < worth - PRECISION * abs(worth) - noise:
        assign(held)

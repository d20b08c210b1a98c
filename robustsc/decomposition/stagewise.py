"""A model of any number of stages over a tree of scenarios, in its extensive form."""

import time
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field, replace

import cvxpy as cp
from numpy.typing import ArrayLike

from robustsc._checks import Array, distribution
from robustsc.ambiguity import Ambiguity, as_ambiguity
from robustsc.decomposition.copies import Copies, scenario_values
from robustsc.risk import Expectation, RiskMeasure
from robustsc.solvers.certificate import DEFAULT_GAP, PRECISION, Certificate
from robustsc.solvers.dispatch import solve_problem
from robustsc.solvers.program import Settings
from robustsc.solvers.watch import watching


@dataclass(frozen=True, eq=False)
class TreeResult:
    """A variable holds its value where all scenarios share it, and NaN where they do not.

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
    it need not be drawn.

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
    with watching(progress if problem.is_mixed_integer() else False) as watch:
        copies = Copies(problem, scenario_values(scenarios, problem, "problem"), adapt)
        nominal = distribution("probabilities", probabilities, copies.count)
        measure = risk or Expectation(), nominal, as_ambiguity(ambiguity)
        return solve_tree(copies, *measure, solver, replace(settings, watch=watch))


def solve_tree(
    copies: Copies,
    risk: RiskMeasure,
    nominal: Array,
    ambiguity: Ambiguity,
    solver: str | None,
    settings: Settings,
) -> TreeResult:
    started, profits = time.perf_counter(), copies.profits
    measure = risk.of(profits, nominal, ambiguity)
    goal = cp.Maximize(measure) if copies.sign > 0 else cp.Minimize(-measure)
    found = solve_problem(cp.Problem(goal, copies.constraints), solver, settings)
    is_weighed = risk.is_linear and ambiguity.is_point and nominal.min() > 1e-3
    if found.has_plan and risk.is_monotone and not is_weighed:
        _improve_every_scenario(copies, measure, solver, settings)
    seconds = time.perf_counter() - started
    found = replace(found, method=f"extensive form, {found.method}", seconds=seconds)
    if not found.has_plan:
        copies.assign({})
        return TreeResult(found)
    decisions = copies.decisions()
    copies.assign(decisions)
    return TreeResult(found, copies.sign * profits.value, decisions)


def _improve_every_scenario(
    copies: Copies, measure: cp.Expression, solver: str | None, settings: Settings
) -> None:
    """A measure leaves later decisions arbitrary in the scenarios that it gives no weight."""
    worth, noise = float(measure.value), 1e-9 * float(abs(copies.profits.value).max())
    rows = [*copies.constraints, *copies.first_stage_fixed(), measure >= worth]
    better = cp.Problem(cp.Maximize(cp.sum(copies.profits)), rows)
    held = [(each, each.value) for each in better.variables()]
    found = solve_problem(better, solver, settings.unhurried())
    # Within a solver's tolerance on the measure, a prohibitive cost can take much off it.
    if not found.has_plan or measure.value < worth - PRECISION * abs(worth) - noise:
        for variable, value in held:
            variable.save_value(value)

"""The extensive form of a scenario tree under a risk measure, solved as one program."""

import time
from dataclasses import replace

import cvxpy as cp
import numpy as np

from robustsc._arrays import incidence
from robustsc._checks import Array
from robustsc.decomposition.deterministic_equivalent import Copies, DeterministicEquivalent, hashed
from robustsc.decomposition.multistage.compiled_tree import (
    CompiledTree,
    has_squares,
    with_linear_objective,
)
from robustsc.decomposition.scenario_models import scenario_models
from robustsc.decomposition.scenarios import ScenarioData, ScenarioSolution
from robustsc.solvers.core.certificate import Certificate, certify
from robustsc.solvers.core.program import Outcome, Program
from robustsc.solvers.core.rows import Rows
from robustsc.solvers.core.settings import Settings
from robustsc.solvers.core.thresholds import PRECISION
from robustsc.solvers.cvxpy_bridge.compiler import objective_unit
from robustsc.solvers.dispatch import choose_solvers


def solve_extensive(tree: CompiledTree, solver: str | None, settings: Settings) -> ScenarioSolution:
    """Build and solve the extensive form. No cvxpy leaf of the user's is given a value."""
    started, scenarios = time.perf_counter(), tree.scenarios
    form, program = _stated(tree)
    choice = choose_solvers(program, solver)
    outcome, unit = _solved(program, solver, settings.scaled(tree.sign))
    if outcome.cause and not settings.is_quiet:
        settings.warn_of_no_proof(outcome.cause)
    bound = tree.sign * unit * outcome.bound if np.isfinite(outcome.bound) else None
    method, unit = f"extensive form, {choice.method}", unit * (outcome.unit or 1.0)
    if (x := outcome.x) is None:
        status, seconds = outcome.status_without_plan, time.perf_counter() - started
        return ScenarioSolution(
            Certificate(status, None, bound, None, seconds, method, choice.label)
        )
    is_solved = outcome.status == "solved" and scenarios.risk.is_monotone
    if scenarios.risk.is_monotone and not tree.weighs_all:
        better = _best_in_every_scenario(tree, form, program, x, solver, settings)
        x, is_solved = (x, False) if better is None else (better, is_solved)
    values = tree.sign * form.costs_at(x)[: len(scenarios)]
    certificate = certify(
        scenarios.measured(values, -tree.sign),
        bound,
        maximize=tree.sign < 0,
        target=settings.gap,
        seconds=time.perf_counter() - started,
        method=method,
        solver=choice.label,
        unit=unit,
    )
    # The epigraph variables of a nonlinear objective are tight only at a vertex that is optimal.
    is_tight = is_solved and program.is_linear and not program.curves and not tree.is_optimistic
    decisions = tree.decisions([x[each] for each in form.columns[: len(tree.parts)]])
    return ScenarioSolution(
        certificate, decisions, values if tree.is_affine or is_tight else None, unit=unit
    )


def _stated(tree: CompiledTree) -> tuple[DeterministicEquivalent, Program]:
    """The scenarios side by side, and the program that minimises the risk measure of their costs.

    A measure other than the expectation is compiled on its own, and joins as one more scenario.
    """
    count = len(tree.scenarios)
    if tree.weights is not None:
        form = DeterministicEquivalent(tree.parts, count)
        return form, form.weighted(tree.weights)
    measure, profits = _measure(tree.scenarios)
    form = DeterministicEquivalent([*tree.parts, measure], count + 1)
    program, costs = form.weighted(1.0 * (np.arange(count + 1) == count)), form.costs[:count]
    sums = costs.matrix + incidence(form.columns[-1][0, profits], program.size)
    return form, program.with_rows(Rows(sums, -costs.offset, np.ones(count, dtype=bool)))


def _measure(scenarios: ScenarioData) -> tuple[Copies, Array]:
    """The model that maximises the risk measure, and its columns for the scenarios' profits."""
    profits = cp.Variable(count := len(scenarios))
    measure = scenarios.risk.of(profits, scenarios.probabilities, scenarios.ambiguity)
    problem = cp.Problem(cp.Maximize(measure + 0 * cp.sum(profits)))
    (model,) = scenario_models(problem, {}, 1, "the risk measure")
    if scenarios.risk.is_monotone and has_squares(model):
        # The second solve keeps the measure's value by a linear row.
        (model,) = scenario_models(with_linear_objective(problem), {}, 1, "the risk measure")
    compiled = model.parametric.compiled
    labels = hashed(np.arange(compiled.program.size)[None])
    copies = Copies(model.parametric.model, np.array([count]), model.data, labels)
    return copies, compiled.columns(profits)


def _solved(program: Program, solver: str | None, settings: Settings) -> tuple[Outcome, float]:
    """Solve with the objective divided by a unit, as probabilities make it small. Returns both."""
    unit, quadratic = objective_unit(program.cost, program.quadratic), program.quadratic
    program = replace(
        program,
        cost=program.cost / unit,
        offset=program.offset / unit,
        quadratic=None if quadratic is None else quadratic / unit,
    )
    return choose_solvers(program, solver).run(program, settings.scaled(unit)), unit


def _best_in_every_scenario(
    tree: CompiledTree,
    form: DeterministicEquivalent,
    program: Program,
    x: Array,
    solver: str | None,
    settings: Settings,
) -> Array | None:
    """The point of least total cost with the first stage and the measure's value of `x`, if found.

    The first solve leaves later decisions arbitrary in scenarios to which the risk measure gives no
    weight.
    """
    count, lower, upper = len(tree.scenarios), program.lower.copy(), program.upper.copy()
    now = form.columns[0][0, tree.is_decided_now()]
    lower[now] = upper[now] = x[now]
    kept = Rows.at_most(program.cost[None], np.array([program.cost @ x]))
    total = form.weighted(1.0 * (np.arange(len(form.costs)) < count))
    second = replace(
        program.with_rows(kept), cost=total.cost, lower=lower, upper=upper, offset=total.offset
    )
    if (better := _solved(second, solver, settings.with_overtime())[0].x) is None:
        return None
    # The measure is checked again, because a violation within the solver's tolerance can raise it
    # by much when it is multiplied by a prohibitive cost.
    costs = [form.costs_at(each)[:count] for each in (x, better)]
    before, after = (tree.scenarios.measured(each, -1) for each in costs)
    allowed = PRECISION * abs(before) + 1e-9 * np.abs(costs[0]).max()
    return better if after <= before + allowed else None

"""Benders decomposition where scenarios share decisions, and so cannot be solved one by one.

The whole tree of scenarios, under its risk measure, is then one linear subproblem.
"""

from dataclasses import replace
from typing import Any

import cvxpy as cp
import numpy as np

from robustsc._checks import Array
from robustsc.ambiguity import KNOWN
from robustsc.decomposition.running import StagedSolution, run_benders
from robustsc.decomposition.stages import blocks_of
from robustsc.network.formulation.problem import DesignProblem
from robustsc.network.methods.decomposed import first_stage
from robustsc.network.methods.extensive import ExtensiveForm
from robustsc.network.result.solution import Solution
from robustsc.risk import Expectation
from robustsc.solvers.certificate import relative_gap
from robustsc.solvers.compiler import Compiled
from robustsc.solvers.program import Settings

_MOST_WEIGHTS = 200


def solve_tree_by_benders(problem: DesignProblem, settings: Settings) -> Solution:
    form, nominal = ExtensiveForm(problem), problem.structure.scenarios.probability
    risk = problem.risk.in_units(problem.structure.money_unit)
    value, rows = risk.counterpart(cp.Variable(len(nominal)), nominal, problem.ambiguity)
    if Compiled(cp.Problem(cp.Maximize(value), rows)).program.is_linear:
        value, rows = risk.counterpart(form.operations.profit, nominal, problem.ambiguity)
        found = _maximize(form, value, rows, settings)
    else:
        found = _by_worst_weights(form, settings)
    plan = form.plan(settings) if found.certificate.has_plan else None
    return Solution(found.certificate, plan, found.history)


def _maximize(
    form: ExtensiveForm, value: cp.Expression, rows: list[cp.Constraint], settings: Settings
) -> StagedSolution:
    """`value` less the first stage's cost. The variables get their values."""
    first, tree = first_stage(form.first), cp.Problem(cp.Maximize(value), form.second_stage + rows)
    blocks = blocks_of(tree, {}, np.array([0]), first)
    own = [each for each in tree.variables() if each.id in blocks[0].recourse.columns]
    found = run_benders(first, blocks, own, Expectation(), np.ones(1), KNOWN, settings, 1, None)
    if found.points is not None:
        parts = np.split(found.points.toarray()[0], np.cumsum([each.size for each in own])[:-1])
        for variable, part in zip(own, parts, strict=True):
            variable.save_value(part.reshape(variable.shape))
    return found


def _by_worst_weights(form: ExtensiveForm, settings: Settings) -> StagedSolution:
    """A measure that needs cones is the least of many expectations, which are met one by one."""
    problem, profit = form.problem, form.operations.profit
    risk, nominal = (
        problem.risk.in_units(problem.structure.money_unit),
        problem.structure.scenarios.probability,
    )
    weights, least = (
        [risk.slopes(np.arange(len(nominal)) + 1.0, nominal, problem.ambiguity)],
        cp.Variable(),
    )
    best, bound, kept = -np.inf, np.inf, dict[cp.Variable, Array]()
    for _ in range(_MOST_WEIGHTS):
        rows = [least <= np.array(weights) @ profit]
        found = _maximize(form, least, rows, replace(settings, gap=settings.gap / 4, scale=np.nan))
        proven: Any = found.certificate.bound
        bound = bound if proven is None else min(bound, proven)
        if not found.certificate.has_plan:
            break
        weights.append(risk.slopes(profit.value, nominal, problem.ambiguity))
        if (value := weights[-1] @ profit.value - form.first.cost.value) > best:
            best, last = value, found
            kept = {each: each.value for each in (*profit.variables(), *form.first.variables)}
        if relative_gap(best, bound) <= 0.9 * settings.gap or not settings.seconds_left:
            break
    if not kept:
        return found
    for variable, values in kept.items():
        variable.save_value(values)
    proven = bound if bound < np.inf else None
    certificate = replace(last.certificate, objective=best, bound=proven)
    return replace(last, certificate=certificate, history=last.history[:0])

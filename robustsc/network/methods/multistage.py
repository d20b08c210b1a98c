"""Benders decomposition where scenarios share decisions, and so cannot be solved one by one.

The whole tree of scenarios, under its risk measure, is then one linear subproblem. A large one is
decomposed in turn.
"""

import gc
import math
from dataclasses import replace
from functools import partial
from typing import Any

import cvxpy as cp
import numpy as np
import scipy.sparse as sp

from robustsc._arrays import incidence
from robustsc._checks import Array
from robustsc.ambiguity.probabilities import KNOWN
from robustsc.decomposition.benders.cut_pool import RiskWeights
from robustsc.decomposition.benders.driver import (
    rough_plan,
    run_benders,
    search_by_benders,
    weights_of,
)
from robustsc.decomposition.benders.workers import start_workers
from robustsc.decomposition.multistage.nested_benders import BranchWeighting, NestedBenders
from robustsc.decomposition.multistage.tree_split import TreeSplit
from robustsc.decomposition.two_stage import FirstStage, Recourse, StagedSolution, blocks_of
from robustsc.network.formulation.conditions import Conditions
from robustsc.network.formulation.operations import leaders_of
from robustsc.network.formulation.problem import DesignProblem
from robustsc.network.methods.benders import ScenarioBenders, first_stage, obstacle_to_benders
from robustsc.network.methods.extensive_form import ExtensiveForm
from robustsc.network.methods.interface import SolveOptions
from robustsc.network.methods.memory import require_memory
from robustsc.network.result.solution import Solution
from robustsc.risk import Expectation
from robustsc.solvers.core.search_state import SearchState
from robustsc.solvers.core.settings import Settings
from robustsc.solvers.core.thresholds import PRECISION, PROHIBITIVE
from robustsc.solvers.cvxpy_bridge.compiler import Compiled
from robustsc.solvers.cvxpy_bridge.leaves import assign, values_of

_MOST_WEIGHTS = 200
# About how often the branches of a tree are solved.
_PASSES = 100
# A tree with fewer flows is solved sooner as a whole.
FEWEST_FOR_NESTING = 20_000
# Pivots in the trunk are dear, so it keeps only what more than this share of the scenarios share.
_FEW = 0.1


class MultistageBenders(ScenarioBenders):
    """The whole tree of scenarios as one subproblem."""

    def refusal(self, problem: DesignProblem, options: SolveOptions) -> str | None:
        if problem.structure.histories is None:
            return "scenarios that share no history"
        return obstacle_to_benders(problem, options)

    def solve(self, problem: DesignProblem, options: SolveOptions) -> Solution:
        require_memory(problem, self.name, None)
        return _solve(problem, options.settings_for(problem), options.jobs, options.scheduler)


def _solve(problem: DesignProblem, settings: Settings, jobs: int, scheduler: Any) -> Solution:
    form, nominal = ExtensiveForm(problem), problem.structure.scenarios.probability
    risk, costs = problem.risk.in_units(problem.structure.money_unit), cp.Variable(len(nominal))
    value, rows = risk.counterpart(-costs, nominal, problem.ambiguity)
    compiled = Compiled(cp.Problem(cp.Maximize(value), rows))
    if not compiled.program.is_linear or compiled.program.curves:
        found = _by_worst_weights(form, settings)
    elif nested := _nested(form, compiled, costs, settings, jobs, scheduler):
        found = nested
    else:
        value, rows = risk.counterpart(form.operations.weighed, nominal, problem.ambiguity)
        found = _maximize(form, value, rows, settings)
    plan = form.plan(settings) if found.certificate.has_plan else None
    return Solution(found.certificate, plan, found.history)


def _nested(
    form: ExtensiveForm,
    risk: Compiled,
    costs: cp.Variable,
    settings: Settings,
    jobs: int,
    scheduler: Any,
) -> StagedSolution | None:
    """None unless most of a large tree is branches, with no curves and no prohibitive cost."""
    operations, first = form.operations, first_stage(form.first)
    levels = operations.levels
    if levels.size < FEWEST_FOR_NESTING or (operations.users > 1).mean() > 0.5:
        return None
    profit, measure, few = _branches(form, risk, costs)
    shares = cp.Parameter(profit.size, nonneg=True)
    weighed = cp.Problem(cp.Maximize(shares @ profit), form.second_stage)
    tree = Recourse.of(weighed, [shares], first)
    if tree is None or tree.program.curves or abs(tree.cost).max() > PROHIBITIVE:
        return None
    trunk = tree.columns[levels.id][operations.users > few]
    split = TreeSplit.of(first.program, tree, np.isin(np.arange(tree.program.size), trunk))
    places = tree.columns
    # The split has its own copy of the tree, which can take a gigabyte.
    del tree
    gc.collect()
    with start_workers(split.branches, jobs, scheduler, None, _PASSES) as branches:
        nested = NestedBenders(split, branches, measure, max(settings.gap, PRECISION))
        guess = partial(_for_likeliest, form, first)
        found = search_by_benders(first, nested, RiskWeights.ones(), settings, guess=guess)
    if found.points is not None:
        point = found.points.toarray()[0]
        assign({v: point[places[v.id]] for v in weighed.variables() if v.id in places})
    return found


def _for_likeliest(form: ExtensiveForm, first: FirstStage, settings: Settings) -> Array | None:
    """A design for that scenario alone. It costs less than one pass over the branches."""
    structure = form.problem.structure
    likeliest = np.array([structure.scenarios.probability.argmax()])
    operations, rows = form.first.operations(Conditions(structure, likeliest))
    alone = cp.Problem(cp.Maximize(operations.weighed[0]), rows)
    return rough_plan(first, blocks_of(alone, {}, np.array([0]), first)[0], settings)


def _branches(
    form: ExtensiveForm, risk: Compiled, costs: cp.Variable
) -> tuple[cp.Expression, BranchWeighting, int]:
    """Each branch's profit, how those are weighed, and the most scenarios that share a branch.

    Under fixed weights, what only a few scenarios share is moved out of the trunk.
    """
    problem, operations, structure = form.problem, form.operations, form.problem.structure
    nominal = structure.scenarios.probability
    weights = weights_of(problem.risk.in_units(structure.money_unit), nominal, problem.ambiguity)
    if not weights.is_fixed:
        own = risk.program
        own = replace(own, cost=risk.unit * own.cost, offset=risk.unit * own.offset)
        return operations.weighed, BranchWeighting(weights.exact, own, risk.columns(costs)), 1
    few = math.ceil(_FEW * len(nominal))
    together, chances = _subtrees(structure.histories, few), weights.exact(np.zeros(len(nominal)))
    # A branch that has no weight still needs an objective.
    shares = sp.diags_array(chances + 1e-15) @ together
    means = sp.csr_array((shares @ sp.diags_array(1 / shares.sum(axis=0))).T)
    totals = chances @ together
    return means @ operations.weighed, BranchWeighting(lambda costs: totals), few


def _subtrees(histories: Any, few: int) -> sp.csr_array:
    """Scenarios by groups: those that have looked the same when no more than a `few` are left."""
    leader = np.full(len(histories), -1)
    for period, first in enumerate(leaders_of(histories).T, 1):
        parts = (np.bincount(first)[first] <= few) | (period == histories.shape[1])
        leader = np.where(parts & (leader < 0), first, leader)
    leaders, group = np.unique(leader, return_inverse=True)
    return incidence(group, len(leaders))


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
            assign({variable: part.reshape(variable.shape)})
    return found


def _by_worst_weights(form: ExtensiveForm, settings: Settings) -> StagedSolution:
    """A measure that needs cones is the least of many expectations, which are met one by one."""
    problem, profit = form.problem, form.operations.weighed
    risk, nominal = (
        problem.risk.in_units(problem.structure.money_unit),
        problem.structure.scenarios.probability,
    )
    weights, least = (
        [risk.slopes(np.arange(len(nominal)) + 1.0, nominal, problem.ambiguity)],
        cp.Variable(),
    )
    # The search minimises, so its values are negated profits.
    state = SearchState[tuple[StagedSolution, dict[cp.Variable, Array]]](settings.scaled(-1))
    for _ in range(_MOST_WEIGHTS):
        rows = [least <= np.array(weights) @ profit]
        found = _maximize(form, least, rows, settings.quiet(gap=settings.gap / 4))
        if found.certificate.bound is not None:
            state.raise_bound(-found.certificate.bound)
        if not found.certificate.has_plan:
            break
        weights.append(risk.slopes(profit.value, nominal, problem.ambiguity))
        values = values_of([*profit.variables(), *form.first.variables])
        state.offer((found, values), float(form.first.cost.value - weights[-1] @ profit.value))
        state.record()
        if state.is_closed or not settings.seconds_left:
            break
    if state.incumbent is None:
        return found
    best, values = state.incumbent
    assign(values)
    certificate = state.certificate(best.certificate.method, best.certificate.solver, -1)
    return replace(best, certificate=certificate, history=state.history_table(-1))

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
from robustsc.decomposition.benders.entry_points import (
    rough_plan,
    run_benders,
    search_by_benders,
    weights_of,
)
from robustsc.decomposition.benders.workers import start_workers
from robustsc.decomposition.multistage.nested_benders import BranchWeighting, NestedBenders
from robustsc.decomposition.multistage.tree_split import TreeSplit
from robustsc.decomposition.two_stage import FirstStage, Recourse, StagedSolution, blocks_of
from robustsc.network.formulation.operations import leaders_of
from robustsc.network.formulation.problem import DesignProblem
from robustsc.network.formulation.scenario_conditions import Conditions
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

# The most rounds of `_by_worst_weights`, each of which adds one vector of scenario weights.
_MOST_WEIGHTS = 200
# The expected number of passes over a tree's branches, from which the workers choose an LP solver.
_PASSES = 100
# A tree with fewer flows than this is solved faster as one linear program than by nested Benders.
FEWEST_FOR_NESTING = 20_000
# Nested Benders splits the tree into a master LP of shared decisions, the trunk, and subproblems,
# the branches. Pivots in the trunk are expensive, so it keeps only the decisions that are common to
# more than this share of the scenarios.
_FEW = 0.1


class MultistageBenders(ScenarioBenders):
    """Benders decomposition with the whole scenario tree as one subproblem."""

    def refusal(self, problem: DesignProblem, options: SolveOptions) -> str | None:
        if problem.structure.histories is None:
            return "scenarios that share no history"
        return obstacle_to_benders(problem, options)

    def solve(self, problem: DesignProblem, options: SolveOptions) -> Solution:
        require_memory(problem, self.name, None)
        return _solve(problem, options.settings_for(problem), options.jobs, options.scheduler)


def _solve(problem: DesignProblem, settings: Settings, jobs: int, scheduler: Any) -> Solution:
    """Solve by the variant that suits the risk measure and the size of the tree."""
    form, nominal = ExtensiveForm(problem), problem.structure.scenarios.probability
    risk, costs = problem.risk.in_units(problem.structure.money_unit), cp.Variable(len(nominal))
    value, rows = risk.counterpart(-costs, nominal, problem.ambiguity)
    compiled = Compiled(cp.Problem(cp.Maximize(value), rows))
    if not compiled.program.is_linear or compiled.program.curves:
        result = _by_worst_weights(form, settings)
    elif nested := _nested(form, compiled, costs, settings, jobs, scheduler):
        result = nested
    else:
        value, rows = risk.counterpart(form.operations.weighed, nominal, problem.ambiguity)
        result = _maximize(form, value, rows, settings)
    plan = form.plan(settings) if result.certificate.has_plan else None
    return Solution(result.certificate, plan, result.history)


def _nested(
    form: ExtensiveForm,
    risk: Compiled,
    costs: cp.Variable,
    settings: Settings,
    jobs: int,
    scheduler: Any,
) -> StagedSolution | None:
    """Solve by nested Benders, or return None if the tree does not suit it.

    The tree must be large, at least half of its flows must belong to single scenarios, and it must
    have no nonlinear terms for expected unsold goods and no prohibitive cost. `risk` is the
    compiled risk measure of the scenarios' `costs`.
    """
    operations, first = form.operations, first_stage(form.first)
    levels = operations.levels
    if levels.size < FEWEST_FOR_NESTING or (operations.users > 1).mean() > 0.5:
        return None
    profit, measure, most_per_branch = _branches(form, risk, costs)
    shares = cp.Parameter(profit.size, nonneg=True)
    weighed = cp.Problem(cp.Maximize(shares @ profit), form.second_stage)
    tree = Recourse.of(weighed, [shares], first)
    if tree is None or tree.program.curves or abs(tree.cost).max() > PROHIBITIVE:
        return None
    trunk = tree.columns[levels.id][operations.users > most_per_branch]
    split = TreeSplit.of(first.program, tree, np.isin(np.arange(tree.program.size), trunk))
    columns = tree.columns
    # The split has its own copy of the tree, which can take a gigabyte.
    del tree
    gc.collect()
    with start_workers(split.branches, jobs, scheduler, None, _PASSES) as branches:
        nested = NestedBenders(split, branches, measure, max(settings.gap, PRECISION))
        guess = partial(_for_likeliest, form, first)
        result = search_by_benders(first, nested, RiskWeights.ones(), settings, guess=guess)
    if result.points is not None:
        point = result.points.toarray()[0]
        assign({v: point[columns[v.id]] for v in weighed.variables() if v.id in columns})
    return result


def _for_likeliest(form: ExtensiveForm, first: FirstStage, settings: Settings) -> Array | None:
    """A rough design for the likeliest scenario alone, as an early candidate.

    Finding it takes less time than one pass over the branches.
    """
    structure = form.problem.structure
    likeliest = np.array([structure.scenarios.probability.argmax()])
    operations, rows = form.first.operations(Conditions(structure, likeliest))
    alone = cp.Problem(cp.Maximize(operations.weighed[0]), rows)
    return rough_plan(first, blocks_of(alone, {}, np.array([0]), first)[0], settings)


def _branches(
    form: ExtensiveForm, risk: Compiled, costs: cp.Variable
) -> tuple[cp.Expression, BranchWeighting, int]:
    """Group the scenarios into the branches, or subproblems, of nested Benders.

    Returns each branch's profit, the weighting of the branches, and the most scenarios in a branch.
    Under fixed weights, a few scenarios with a common history form one branch, which moves their
    shared decisions out of the trunk, which is the master LP. Otherwise each scenario is a branch.
    """
    problem, operations, structure = form.problem, form.operations, form.problem.structure
    nominal = structure.scenarios.probability
    weights = weights_of(problem.risk.in_units(structure.money_unit), nominal, problem.ambiguity)
    if not weights.is_fixed:
        risk_program = risk.program
        risk_program = replace(
            risk_program, cost=risk.unit * risk_program.cost, offset=risk.unit * risk_program.offset
        )
        return (
            operations.weighed,
            BranchWeighting(weights.exact, risk_program, risk.columns(costs)),
            1,
        )
    most_per_branch = math.ceil(_FEW * len(nominal))
    membership, chances = (
        _subtrees(structure.histories, most_per_branch),
        weights.exact(np.zeros(len(nominal))),
    )
    # The tiny addition gives an objective even to a branch whose scenarios all have zero weight.
    shares = sp.diags_array(chances + 1e-15) @ membership
    means = sp.csr_array((shares @ sp.diags_array(1 / shares.sum(axis=0))).T)
    totals = chances @ membership
    return means @ operations.weighed, BranchWeighting(lambda costs: totals), most_per_branch


def _subtrees(histories: Any, most_scenarios: int) -> sp.csr_array:
    """The incidence matrix of scenarios by subtrees.

    A scenario's subtree consists of the scenarios that share its history, in the first period in
    which at most `most_scenarios` do, or else in the last period.
    """
    leader = np.full(len(histories), -1)
    for period, first in enumerate(leaders_of(histories).T, 1):
        splits_off = (np.bincount(first)[first] <= most_scenarios) | (period == histories.shape[1])
        leader = np.where(splits_off & (leader < 0), first, leader)
    leaders, group = np.unique(leader, return_inverse=True)
    return incidence(group, len(leaders))


def _maximize(
    form: ExtensiveForm, value: cp.Expression, rows: list[cp.Constraint], settings: Settings
) -> StagedSolution:
    """Maximise `value` less the first-stage cost, by Benders with the tree as one subproblem.

    The cvxpy variables are left at the solution.
    """
    first, tree = first_stage(form.first), cp.Problem(cp.Maximize(value), form.second_stage + rows)
    blocks = blocks_of(tree, {}, np.array([0]), first)
    recourse_variables = [
        each for each in tree.variables() if each.id in blocks[0].recourse.columns
    ]
    result = run_benders(
        first, blocks, recourse_variables, Expectation(), np.ones(1), KNOWN, settings, 1, None
    )
    if result.points is not None:
        parts = np.split(
            result.points.toarray()[0], np.cumsum([each.size for each in recourse_variables])[:-1]
        )
        for variable, part in zip(recourse_variables, parts, strict=True):
            assign({variable: part.reshape(variable.shape)})
    return result


def _by_worst_weights(form: ExtensiveForm, settings: Settings) -> StagedSolution:
    """Solve under a risk measure that needs cones, by cutting planes on the scenario weights.

    The measure is the least of many expectations. Each round maximises the least of those found so
    far, which gives a dual bound, and adds the weights that are worst for the resulting plan.
    """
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
        result = _maximize(form, least, rows, settings.quiet(gap=settings.gap / 4))
        if result.certificate.bound is not None:
            state.raise_bound(-result.certificate.bound)
        if not result.certificate.has_plan:
            break
        weights.append(risk.slopes(profit.value, nominal, problem.ambiguity))
        values = values_of([*profit.variables(), *form.first.variables])
        state.offer((result, values), float(form.first.cost.value - weights[-1] @ profit.value))
        state.record()
        if state.is_closed or not settings.seconds_left:
            break
    if state.incumbent is None:
        return result
    best, values = state.incumbent
    assign(values)
    certificate = state.certificate(best.certificate.method, best.certificate.solver, -1)
    return replace(best, certificate=certificate, history=state.history_table(-1))

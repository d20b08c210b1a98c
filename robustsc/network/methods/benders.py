"""Benders decomposition of a network, with a subproblem for each scenario.

The model of one scenario is compiled with cvxpy parameters for the data that vary, and then serves
all the scenarios that differ from it only in those data.
"""

from collections.abc import Callable, Sequence
from typing import Any

import cvxpy as cp
import numpy as np
import pandas as pd

from robustsc._checks import Array
from robustsc.decomposition.benders.entry_points import run_benders
from robustsc.decomposition.two_stage import Block, FirstStage, blocks_of
from robustsc.network.data.graph.structure import Structure
from robustsc.network.formulation.operations import Operations
from robustsc.network.formulation.problem import DesignProblem, Formulation
from robustsc.network.formulation.realised_risk import ListedDemand, Shortfalls
from robustsc.network.formulation.scenario_conditions import Conditions
from robustsc.network.methods.interface import FEWEST_FLOWS, Method, SolveOptions, flow_count
from robustsc.network.methods.memory import require_memory
from robustsc.network.result.solution import Solution

# A function that replaces a subproblem's objective. Given a scenario's operations, it returns the
# expression to maximise, and the parameters that it introduces with their initial values.
Objective = Callable[[Operations], tuple[cp.Expression, dict[cp.Parameter, float]]]


class _ParametricConditions(Conditions):
    """Conditions that state one scenario, with a parameter wherever the scenarios' data differ.

    Attributes
    ----------
    values
        Each parameter's value in each of the scenarios.
    """

    def __init__(self, structure: Structure, rows: Array) -> None:
        super().__init__(structure, rows)
        self.values: dict[cp.Parameter, Array] = {}

    @property
    def stated(self) -> Array:
        return self.rows[:1]

    def data(self, values: Array) -> Any:
        if (values == values[0]).all():
            return values[:1]
        parameter = cp.Parameter((1, *values.shape[1:]))
        self.values[parameter] = values[:, None]
        return parameter


def first_stage(
    formulation: Formulation, with_running_cost: bool = False, more: Sequence[cp.Variable] = ()
) -> FirstStage:
    """The first stage of a formulation, with the variables `more` added to it.

    `with_running_cost` adds the decisions' `running_cost` to the first-stage cost. Each scenario's
    `Operations` normally charge it, so only a method that builds no `Operations` needs this.
    """
    cost = formulation.cost + (formulation.decisions.running_cost if with_running_cost else 0)
    problem = cp.Problem(cp.Maximize(-cost), formulation.constraints)
    return FirstStage(problem, [*formulation.variables, *more])


def scenario_blocks(
    formulation: Formulation, first: FirstStage, objective: Objective | None = None
) -> tuple[list[Block], list[cp.Variable]]:
    """The Benders subproblems, as blocks of scenarios that share one compiled model.

    Returns the blocks, and the flow variable of each model. The parameters that `objective`
    introduces come after those of the scenarios in each block's data.
    """
    structure, scenarios = formulation.structure, formulation.structure.scenarios
    # A demand distribution cannot be a cvxpy parameter, so scenarios with different distributions
    # get different models.
    shapes = np.where(structure.is_curved, structure.markets.demand.index, -1)
    kinds = {"demand": np.unique(shapes, axis=0, return_inverse=True)[1].ravel()[scenarios.pattern]}
    if structure.ambiguous is not None or objective is not None:
        # Prices multiply the variables of the robust counterpart of demand, or the parameters of
        # `objective`. They must then be constants, so each pattern of demand gets its own model.
        kinds["prices"] = scenarios.pattern
    kinds |= {str(k): terms.kind_of_scenario for k, terms in enumerate(formulation.terms)}
    blocks, flows = [], []
    for rows in pd.DataFrame(kinds).groupby(list(kinds)).indices.values():
        conditions = _ParametricConditions(structure, rows)
        operations, constraints = formulation.operations(conditions)
        value, initial_values = (
            (operations.weighed[0], {}) if objective is None else objective(operations)
        )
        values = {
            each: np.full((len(rows), *each.shape), start) for each, start in initial_values.items()
        }
        model = cp.Problem(cp.Maximize(value), constraints)
        blocks += blocks_of(model, conditions.values | values, rows, first)
        flows.append(operations.levels)
    return blocks, flows


def obstacle_to_benders(problem: DesignProblem, options: SolveOptions) -> str | None:
    """The feature of the problem that rules out every kind of Benders decomposition, or None."""
    if any(
        isinstance(each, Shortfalls | ListedDemand) and each.needs.extensive_form
        for each in problem.require
    ):
        return "a measure of realised profit other than CVaR, its mixtures and the worst case"
    if not problem.risk_decomposes:
        return "a risk measure that is not monotone or not coherent, such as regret"
    if problem.needs.extensive_form or problem.implied_needs.extensive_form:
        return "constraints of your own that may name scenarios or hold several at once"
    if (ambiguous := problem.network.ambiguous) is not None and not ambiguous.is_linear:
        return "demand in a ball of the 2-norm, or with a variance"
    if options.solver is not None and options.solver.upper() not in ("HIGHS", "SCIP"):
        return f"the solver {options.solver}"
    return None


class ScenarioBenders(Method):
    """Benders decomposition with one subproblem for each scenario."""

    name = "benders"

    def refusal(self, problem: DesignProblem, options: SolveOptions) -> str | None:
        if problem.structure.histories is not None:
            return "scenarios that share a history"
        return obstacle_to_benders(problem, options)

    def pays(self, problem: DesignProblem, options: SolveOptions) -> bool:
        """Whether the problem has enough scenarios and flows for Benders to be the faster.

        The threshold is `FEWEST_FLOWS`. It rises with the number of continuous first-stage
        decisions, which slow the master.
        """
        needs, flows = problem.needs, flow_count(problem)
        continuous = sum(d.is_free.sum() for d in problem.form.decisions if not d.is_binary)
        least_flows = FEWEST_FLOWS + continuous * (5 * continuous if needs.branching else 100)
        has_scenarios = len(problem.structure.scenarios) >= 3
        return not needs.slow_benders and has_scenarios and flows >= least_flows

    def solve(self, problem: DesignProblem, options: SolveOptions) -> Solution | None:
        require_memory(problem, self.name, None)
        scenarios, formulation = problem.structure.scenarios, Formulation(problem)
        first = first_stage(formulation)
        blocks, flows = scenario_blocks(formulation, first)
        result = run_benders(
            first,
            blocks,
            flows,
            problem.risk,
            scenarios.probability,
            problem.ambiguity,
            options.settings_for(problem),
            options.jobs,
            options.scheduler,
        )
        plan = None if result.points is None else formulation.plan(result.points)
        return Solution(result.certificate, plan, result.history)

"""A network by Benders decomposition: one scenario's model, with parameters for what varies."""

from collections.abc import Callable, Sequence
from typing import Any

import cvxpy as cp
import numpy as np
import pandas as pd

from robustsc._checks import Array
from robustsc.decomposition.benders.driver import run_benders
from robustsc.decomposition.two_stage import Block, FirstStage, blocks_of
from robustsc.network.data.graph.structure import Structure
from robustsc.network.formulation.conditions import Conditions
from robustsc.network.formulation.operations import Operations
from robustsc.network.formulation.problem import DesignProblem, Formulation
from robustsc.network.formulation.realised_risk import ListedDemand, Shortfalls
from robustsc.network.methods.interface import FEWEST_FLOWS, Method, SolveOptions, flow_count
from robustsc.network.methods.memory import require_memory
from robustsc.network.result.solution import Solution

# The seconds to the extensive form's first plan are the square of its flows divided by this.
_FLOWS_IN_A_SECOND = 3000
# A scenario's operations -> what is maximised, and its own parameters with their first values.
Objective = Callable[[Operations], tuple[cp.Expression, dict[cp.Parameter, float]]]


class _ParametricConditions(Conditions):
    """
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
    """`Operations` pay the running cost, so only a method that has none asks for it here."""
    cost = formulation.cost + (formulation.decisions.running_cost if with_running_cost else 0)
    problem = cp.Problem(cp.Maximize(-cost), formulation.constraints)
    return FirstStage(problem, [*formulation.variables, *more])


def scenario_blocks(
    formulation: Formulation, first: FirstStage, objective: Objective | None = None
) -> tuple[list[Block], list[cp.Variable]]:
    """The blocks, and their variables of flows. The parameters of `objective` end their data."""
    structure, scenarios = formulation.structure, formulation.structure.scenarios
    # A distribution is no parameter, so scenarios with different ones get different models.
    shapes = np.where(structure.is_curved, structure.markets.demand.index, -1)
    kinds = {"demand": np.unique(shapes, axis=0, return_inverse=True)[1].ravel()[scenarios.pattern]}
    if structure.ambiguous is not None or objective is not None:
        # Prices multiply the variables of its counterpart, or the objective's own parameters.
        kinds["prices"] = scenarios.pattern
    kinds |= {str(k): terms.kind_of_scenario for k, terms in enumerate(formulation.terms)}
    blocks, flows = [], []
    for rows in pd.DataFrame(kinds).groupby(list(kinds)).indices.values():
        conditions = _ParametricConditions(structure, rows)
        operations, constraints = formulation.operations(conditions)
        value, own = (operations.weighed[0], {}) if objective is None else objective(operations)
        values = {each: np.full((len(rows), *each.shape), start) for each, start in own.items()}
        model = cp.Problem(cp.Maximize(value), constraints)
        blocks += blocks_of(model, conditions.values | values, rows, first)
        flows.append(operations.levels)
    return blocks, flows


def obstacle_to_benders(problem: DesignProblem, options: SolveOptions) -> str | None:
    """What keeps every kind of Benders decomposition from this problem, if anything does."""
    if any(
        isinstance(each, Shortfalls | ListedDemand) and each.needs.extensive_form
        for each in problem.require
    ):
        return "a measure of realised profit other than CVaR, its mixtures and the worst case"
    if not (problem.risk.is_monotone and problem.risk.decomposes):
        return "a risk measure that is not monotone or not coherent, such as regret"
    if problem.needs.extensive_form or problem.implied_needs.extensive_form:
        return "constraints of your own that may name scenarios or hold several at once"
    if (ambiguous := problem.network.ambiguous) is not None and not ambiguous.is_linear:
        return "demand in a ball of the 2-norm, or with a variance"
    if options.solver is not None and options.solver.upper() not in ("HIGHS", "SCIP"):
        return f"the solver {options.solver}"
    return None


class ScenarioBenders(Method):
    """One subproblem for each scenario."""

    name = "benders"

    def refusal(self, problem: DesignProblem, options: SolveOptions) -> str | None:
        if problem.structure.histories is not None:
            return "scenarios that share a history"
        return obstacle_to_benders(problem, options)

    def pays(self, problem: DesignProblem, options: SolveOptions) -> bool:
        """Benders wins from `FEWEST_FLOWS` on, and later for each continuous decision."""
        needs, flows = problem.needs, flow_count(problem)
        # Where lanes are chosen, Benders finds fair plans soon but seldom a proof. So it is taken
        # only if the extensive form would have no plan in time.
        first_plan = (flows / _FLOWS_IN_A_SECOND) ** 2
        if problem.chooses_lanes and options.settings.seconds_left > first_plan:
            return False
        continuous = sum(d.is_free.sum() for d in problem.form.decisions if not d.is_binary)
        least_flows = FEWEST_FLOWS + continuous * (5 * continuous if needs.branching else 100)
        has_scenarios = len(problem.structure.scenarios) >= 3
        return not needs.slow_benders and has_scenarios and flows >= least_flows

    def solve(self, problem: DesignProblem, options: SolveOptions) -> Solution | None:
        require_memory(problem, self.name, None)
        scenarios, formulation = problem.structure.scenarios, Formulation(problem)
        first = first_stage(formulation)
        blocks, flows = scenario_blocks(formulation, first)
        found = run_benders(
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
        plan = None if found.points is None else formulation.plan(found.points)
        return Solution(found.certificate, plan, found.history)

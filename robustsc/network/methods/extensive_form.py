"""The extensive form: one cvxpy problem with the flows of every scenario."""

from dataclasses import replace
from functools import cached_property

import cvxpy as cp
import numpy as np

from robustsc._checks import Array
from robustsc.network.data.plan import Plan
from robustsc.network.formulation.problem import DesignProblem, Formulation
from robustsc.network.formulation.realised_risk import OverCases
from robustsc.network.formulation.scenario_conditions import Conditions
from robustsc.network.methods.benders import obstacle_to_benders
from robustsc.network.methods.interface import FEWEST_FLOWS, Method, SolveOptions, flow_count
from robustsc.network.methods.memory import require_memory
from robustsc.network.result.solution import Solution
from robustsc.solvers.backends.highs import LEAN_SEARCH
from robustsc.solvers.core.settings import Settings
from robustsc.solvers.cvxpy_bridge.leaves import assign, values_of
from robustsc.solvers.dispatch import solve_problem


class ExtensiveForm:
    """The cvxpy model of the first stage together with the second stage of every scenario."""

    def __init__(self, problem: DesignProblem) -> None:
        self.problem, self.first = problem, Formulation(problem)
        structure = problem.structure
        self.operations, rows = self.first.operations(
            Conditions(structure, np.arange(len(structure.scenarios)))
        )
        self._rows = self.first.constraints + rows
        self.second_stage = rows

    @cached_property
    def model(self) -> cp.Problem:
        problem, spending = self.problem, self.first.decisions.spending
        value, auxiliary = problem.risk.in_units(problem.structure.money_unit).counterpart(
            self.operations.weighed - spending,
            problem.structure.scenarios.probability,
            problem.ambiguity,
        )
        objective = cp.Maximize(value - (self.first.cost - spending))
        return cp.Problem(objective, self._rows + auxiliary)

    def solve(self, solver: str | None, settings: Settings, defers_links: bool = False) -> Solution:
        """Solve the extensive form.

        With `defers_links`, the linking rows, which allow a flow only if its binary is one, are
        added lazily by branch and cut.
        """
        if not self.problem.chooses_lanes:
            settings = replace(settings, options={"HIGHS": LEAN_SEARCH} | dict(settings.options))
        certificate = solve_problem(self.model, solver, settings, defers_links)
        return Solution(certificate, self.plan(settings) if certificate.has_plan else None)

    def plan(self, settings: Settings) -> Plan:
        """The plan at the variables' values.

        A scenario with little or no weight in the objective may have been left with poor flows. If
        there can be such a scenario, the flows are first optimised again.
        """
        has_best_flows = self._weighs_every_scenario()
        return self.first.plan(
            self.operations.flow.value if has_best_flows else self._best_flows(settings)
        )

    def _weighs_every_scenario(self) -> bool:
        """Whether every scenario weighs enough in the objective for its flows to be optimal."""
        problem = self.problem
        if isinstance(problem.risk, OverCases):
            return True
        is_expectation = problem.risk.is_linear and problem.ambiguity.is_point
        return is_expectation and problem.structure.scenarios.probability.min() > 1e-3

    def _best_flows(self, settings: Settings) -> Array:
        """The best flows of every scenario, with the first stage fixed at its current values.

        This second solve is needed because a risk measure leaves the flows arbitrary in the
        scenarios to which it gives no weight. If it fails, the current flows are returned.
        """
        problem, profit, flow = self.problem, self.operations.weighed, self.operations.flow
        current_flows, first_stage_values = flow.value, values_of(self.first.variables)
        rows = [
            variable == value for variable, value in first_stage_values.items() if value is not None
        ]
        shares_history = problem.structure.histories is not None
        if shares_history or (problem.needs | problem.implied_needs).extensive_form:
            # Where scenarios are coupled, one could gain at another's expense and so worsen the
            # risk measure. Each must therefore keep its current profit.
            rows.append(profit >= profit.value - 1e-8 * (1 + np.abs(profit.value)))
        chances = problem.structure.scenarios.probability
        weights = (
            np.maximum(chances / chances.max(), 1e-3) if shares_history else np.ones(len(chances))
        )
        model = cp.Problem(cp.Maximize(weights @ profit), self._rows + rows)
        certificate = solve_problem(model, None, replace(settings.with_overtime(), gap=1e-7))
        best = flow.value if certificate.has_plan else current_flows
        assign(first_stage_values)
        return best


class ExtensiveFormMethod(Method):
    """The method that solves the extensive form directly. It accepts every problem."""

    name = "extensive"

    def solve(self, problem: DesignProblem, options: SolveOptions) -> Solution:
        require_memory(problem, self.name, obstacle_to_benders(problem, options))
        is_automatic = options.method == "auto" and options.solver is None
        settings, defers_links = (
            options.settings_for(problem),
            is_automatic and _has_many_links(problem),
        )
        return ExtensiveForm(problem).solve(options.solver, settings, defers_links)


def _has_many_links(problem: DesignProblem) -> bool:
    """Whether the model is large and has binaries for the lanes to sign.

    Many rows then link a flow to its lane's binary, and adding them lazily saves time.
    """
    is_large = len(problem.structure.scenarios) >= 3 and flow_count(problem) >= FEWEST_FLOWS
    return is_large and problem.chooses_lanes

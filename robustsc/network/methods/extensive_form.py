"""The extensive form: one cvxpy problem with the flows of every scenario."""

from dataclasses import replace
from functools import cached_property

import cvxpy as cp
import numpy as np

from robustsc._checks import Array
from robustsc.network.data.plan import Plan
from robustsc.network.formulation.conditions import Conditions
from robustsc.network.formulation.problem import DesignProblem, Formulation
from robustsc.network.formulation.realised_risk import OverCases
from robustsc.network.methods.benders import obstacle_to_benders
from robustsc.network.methods.interface import FEWEST_FLOWS, Method, SolveOptions, flow_count
from robustsc.network.methods.memory import require_memory
from robustsc.network.result.solution import Solution
from robustsc.solvers.backends.highs import LEAN_SEARCH
from robustsc.solvers.core.settings import Settings
from robustsc.solvers.cvxpy_bridge.leaves import assign, values_of
from robustsc.solvers.dispatch import solve_problem


class ExtensiveForm:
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
        if not self.problem.chooses_lanes:
            settings = replace(settings, options={"HIGHS": LEAN_SEARCH} | dict(settings.options))
        certificate = solve_problem(self.model, solver, settings, defers_links)
        return Solution(certificate, self.plan(settings) if certificate.has_plan else None)

    def plan(self, settings: Settings) -> Plan:
        """From the variables' values."""
        is_best = self._weighs_every_scenario()
        return self.first.plan(
            self.operations.flow.value if is_best else self._best_flows(settings)
        )

    def _weighs_every_scenario(self) -> bool:
        problem = self.problem
        if isinstance(problem.risk, OverCases):
            return True
        is_plain = problem.risk.is_linear and problem.ambiguity.is_point
        return is_plain and problem.structure.scenarios.probability.min() > 1e-3

    def _best_flows(self, settings: Settings) -> Array:
        """A risk measure leaves the flows arbitrary in the scenarios that it gives no weight."""
        problem, profit, flow = self.problem, self.operations.weighed, self.operations.flow
        first, found = flow.value, values_of(self.first.variables)
        rows = [variable == value for variable, value in found.items() if value is not None]
        is_tied = problem.structure.histories is not None
        if is_tied or (problem.needs | problem.implied_needs).extensive_form:
            # Where scenarios are bound together, none may gain at another's expense.
            rows.append(profit >= profit.value - 1e-8 * (1 + np.abs(profit.value)))
        chances = problem.structure.scenarios.probability
        weights = np.maximum(chances / chances.max(), 1e-3) if is_tied else np.ones(len(chances))
        model = cp.Problem(cp.Maximize(weights @ profit), self._rows + rows)
        certificate = solve_problem(model, None, replace(settings.with_overtime(), gap=1e-7))
        best = flow.value if certificate.has_plan else first
        assign(found)
        return best


class ExtensiveFormMethod(Method):
    """It accepts every problem."""

    name = "extensive"

    def solve(self, problem: DesignProblem, options: SolveOptions) -> Solution:
        require_memory(problem, self.name, obstacle_to_benders(problem, options))
        is_free = options.method == "auto" and options.solver is None
        settings, defers_links = options.settings_for(problem), is_free and _has_many_links(problem)
        return ExtensiveForm(problem).solve(options.solver, settings, defers_links)


def _has_many_links(problem: DesignProblem) -> bool:
    is_large = len(problem.structure.scenarios) >= 3 and flow_count(problem) >= FEWEST_FLOWS
    return is_large and problem.chooses_lanes

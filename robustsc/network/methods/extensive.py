"""The extensive form: one cvxpy problem with the flows of every scenario."""

from dataclasses import replace

import cvxpy as cp
import numpy as np

from robustsc._checks import Array
from robustsc.network.formulation.conditions import Conditions
from robustsc.network.formulation.problem import DesignProblem, Formulation
from robustsc.network.result.solution import Solution
from robustsc.solvers.dispatch import solve_problem
from robustsc.solvers.highs import LEAN_SEARCH
from robustsc.solvers.program import Settings


class ExtensiveForm:
    def __init__(self, problem: DesignProblem) -> None:
        self.problem, self.first = problem, Formulation(problem)
        structure = problem.structure
        self.operations, rows = self.first.operations(
            Conditions(structure, np.arange(len(structure.scenarios)))
        )
        risk = problem.risk.in_units(structure.money_unit)
        spending = self.first.decisions.spending
        value, auxiliary = risk.counterpart(
            self.operations.profit - spending, structure.scenarios.probability, problem.ambiguity
        )
        self.objective = value - (self.first.cost - spending)
        self._rows = self.first.constraints + rows
        self.constraints = self._rows + auxiliary

    def solve(self, solver: str | None, settings: Settings) -> Solution:
        settings = replace(settings, options={"HIGHS": LEAN_SEARCH} | dict(settings.options))
        model = cp.Problem(cp.Maximize(self.objective), self.constraints)
        certificate = solve_problem(model, solver, settings)
        if not certificate.has_plan:
            return Solution(certificate)
        flows = self.operations.flow.value
        if not self._weighs_every_scenario():
            flows = self._best_flows(settings)
        return Solution(certificate, self.first.plan(flows))

    def _weighs_every_scenario(self) -> bool:
        problem = self.problem
        is_plain = problem.risk.is_linear and problem.ambiguity.is_point
        return is_plain and problem.structure.scenarios.probability.min() > 1e-3

    def _best_flows(self, settings: Settings) -> Array:
        """A risk measure leaves the flows arbitrary in the scenarios that it gives no weight."""
        profit, flow = self.operations.profit, self.operations.flow
        found = {variable: variable.value for variable in (flow, *self.first.variables)}
        rows = [v == value for v, value in found.items() if v is not flow and value is not None]
        if (self.problem.needs | self.problem.implied_needs).extensive_form:
            # These may tie the scenarios together, and none may gain at another's expense.
            rows.append(profit >= profit.value - 1e-7 * (1 + np.abs(profit.value)))
        model = cp.Problem(cp.Maximize(cp.sum(profit)), self._rows + rows)
        certificate = solve_problem(model, None, replace(settings.unhurried(), gap=1e-7))
        best = flow.value if certificate.has_plan else found[flow]
        for variable, value in found.items():
            variable.save_value(value)
        return best

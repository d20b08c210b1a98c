"""Networks in which every activity goes straight to a market, as in facility location.

That is read from the general form. Without capacities, Benders' cuts then have a closed form. With
them, a Lagrangian search needs no linear program at its nodes.
"""

import time
from dataclasses import dataclass
from typing import Self

import numpy as np

from robustsc.decomposition.benders.cut_pool import RiskWeights
from robustsc.decomposition.benders.driver import (
    certificate_of,
    history_table,
    search_by_benders,
    weights_of,
)
from robustsc.decomposition.benders.warm_start import last_plan, remember_plan
from robustsc.decomposition.two_stage import FirstStage
from robustsc.network.data.graph.structure import Structure
from robustsc.network.facility_location.assignment import Assignment, AssignmentReader
from robustsc.network.facility_location.closed_form_cuts import ClosedFormCuts
from robustsc.network.facility_location.lagrangian import Knapsacks, LagrangianSearch
from robustsc.network.formulation.problem import DesignProblem, Formulation
from robustsc.network.formulation.requirements import Terms
from robustsc.network.methods.benders import first_stage
from robustsc.network.result.solution import Solution
from robustsc.solvers.core.program import Outcome
from robustsc.solvers.core.settings import Settings
from robustsc.solvers.core.thresholds import PROHIBITIVE
from robustsc.solvers.lp.warm_started import StalledError

# Scenarios by points by the most lanes to a point, at a byte each.
_MOST_ENTRIES = 400_000_000
# Wider ranges of demand are left to the methods that check every magnitude.
_WIDEST_DEMAND = 1e5


@dataclass(frozen=True)
class FacilityLocation:
    formulation: Formulation
    first: FirstStage
    assignment: Assignment

    @classmethod
    def of(cls, problem: DesignProblem) -> Self | None:
        if not _is_plain(problem.structure):
            return None
        formulation = Formulation(problem)
        if any(
            t.on_operations is not Terms.on_operations or t.variables for t in formulation.terms
        ):
            return None
        first = first_stage(formulation, with_running_cost=True)
        assignment = AssignmentReader(formulation, first).assignment()
        return None if assignment is None else cls(formulation, first, assignment)

    @property
    def suits_lagrangian(self) -> bool:
        """It takes binaries that no row ties together, under the expectation."""
        problem, program = self.formulation.problem, self.first.program
        is_free = program.lower < program.upper
        is_mean = problem.risk.is_linear and problem.ambiguity.is_point
        is_mean |= len(problem.structure.scenarios) == 1
        is_untied = not program.rows.matrix[:, is_free].count_nonzero()
        return bool(
            is_mean
            and is_untied
            and is_free.any()
            and program.integer[is_free].all()
            and program.admits(program.upper)
        )

    def by_closed_form(self, settings: Settings) -> Solution:
        problem, first = self.formulation.problem, self.first
        chances = problem.structure.scenarios.probability
        weights = weights_of(problem.risk, chances, problem.ambiguity)
        cuts = ClosedFormCuts(
            self.assignment, first.program.size, chances if weights.is_fixed else None
        )
        if weights.is_fixed:
            weights = RiskWeights.ones()
        found = search_by_benders(first, cuts, weights, settings)
        plan = (
            self.formulation.plan(cuts.flows(first.values()))
            if found.certificate.has_plan
            else None
        )
        return Solution(found.certificate, plan, found.history)

    def by_lagrangian(self, settings: Settings) -> Solution | None:
        """None if it finds no plan to start from, or cannot value one."""
        started, first, program = time.perf_counter(), self.first, self.first.program
        chances = self.formulation.structure.scenarios.probability
        knapsacks = Knapsacks(self.assignment, chances, np.append(program.cost, program.offset))
        search = LagrangianSearch(
            knapsacks, program.lower, program.upper, settings.scaled(first.sign)
        )
        try:
            search.run(last_plan(program))
        except StalledError:
            return None
        if search.flows is None:
            return None
        first.set_values(search.best[:-1])
        remember_plan(program, search.best[:-1])
        outcome = Outcome("solved", search.best[:-1], search.bound)
        certificate = certificate_of(
            first, outcome, search.value, settings, started, "lagrangian", "HIGHS"
        )
        history = history_table(search.history, first.sign)
        return Solution(certificate, self.formulation.plan(search.flows), history)


def _is_plain(structure: Structure) -> bool:
    """Known demand, served in one step, and numbers of an ordinary range."""
    point, most = structure.point, structure.most[structure.most > 0]
    if structure.balance.shape[1] or (point < 0).any() or not most.size:
        return False
    if structure.weighs_demand or structure.gives_way:
        return False
    if structure.scenarios.past is not None or structure.scenarios.span is not None:
        return False
    entries = len(structure.scenarios) * len(structure.markets) * np.bincount(point).max()
    dearest = PROHIBITIVE * structure.money_unit / structure.quantity_unit
    return bool(
        structure.ambiguous is None
        and not structure.is_curved.any()
        and max(structure.markets.unit_value.max(), structure.net_cost.max()) <= dearest
        and most.max() <= _WIDEST_DEMAND * most.min()
        and entries <= _MOST_ENTRIES
    )

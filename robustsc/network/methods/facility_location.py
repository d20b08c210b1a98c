"""Methods for networks in which goods take one lane to a market, as in facility location.

This structure is detected in the general form. Without capacities, the Benders cuts have a closed
form. With capacities, branch and bound on a Lagrangian relaxation needs no linear program at its
nodes.
"""

from dataclasses import dataclass
from typing import Self

import numpy as np

from robustsc.decomposition.benders.cut_pool import RiskWeights
from robustsc.decomposition.benders.entry_points import search_by_benders, weights_of
from robustsc.decomposition.benders.warm_start import last_plan, remember_plan
from robustsc.decomposition.two_stage import FirstStage
from robustsc.network.data.graph.structure import Structure
from robustsc.network.facility_location.assignment import Assignment, AssignmentReader
from robustsc.network.facility_location.closed_form_cuts import ClosedFormCuts
from robustsc.network.facility_location.lagrangian import Knapsacks, LagrangianSearch
from robustsc.network.facility_location.paths import Paths
from robustsc.network.formulation.problem import DesignProblem, Formulation
from robustsc.network.formulation.requirement_base import Terms
from robustsc.network.methods.benders import first_stage, obstacle_to_benders
from robustsc.network.methods.interface import FEWEST_FLOWS, Method, SolveOptions, flow_count
from robustsc.network.result.solution import Solution
from robustsc.solvers.core.settings import Settings
from robustsc.solvers.core.thresholds import PROHIBITIVE
from robustsc.solvers.lp.warm_started import StalledError

# The size limit of these methods, in entries of one byte: scenarios × demand points × the most
# lanes into any one point.
_MOST_ENTRIES = 400_000_000
# The greatest ratio of the largest demand to the smallest. These methods do no scaling, so a wider
# range is left to the methods that do.
_WIDEST_DEMAND = 1e5


class FacilityLocationMethod(Method):
    """Benders with cuts in closed form, or a Lagrangian search where capacities bind."""

    name = "benders"

    def refusal(self, problem: DesignProblem, options: SolveOptions) -> str | None:
        if _paths_of(problem.structure) is None:
            return "a network that does not serve known demand in one step"
        return obstacle_to_benders(problem, options)

    def pays(self, problem: DesignProblem, options: SolveOptions) -> bool:
        return flow_count(problem) >= FEWEST_FLOWS

    def solve(self, problem: DesignProblem, options: SolveOptions) -> Solution | None:
        if (model := FacilityLocation.of(problem)) is None:
            return None
        settings = options.settings_for(problem)
        if not model.assignment.is_capacitated:
            return model.by_closed_form(settings)
        # The Lagrangian relaxation has multipliers for every scenario, so from three scenarios on
        # ordinary Benders is faster.
        is_small = len(problem.structure.scenarios) < 3
        return model.by_lagrangian(settings) if is_small and model.suits_lagrangian else None


@dataclass(frozen=True)
class FacilityLocation:
    """A design problem read as a first stage and an assignment of demand to facilities."""

    formulation: Formulation
    first: FirstStage
    assignment: Assignment
    paths: Paths

    @classmethod
    def of(cls, problem: DesignProblem) -> Self | None:
        """The problem in this form, or None if its network or its requirements do not fit it."""
        if (paths := _paths_of(problem.structure)) is None:
            return None
        formulation = Formulation(problem)
        if any(
            t.on_operations is not Terms.on_operations or t.variables for t in formulation.terms
        ):
            return None
        first = first_stage(formulation, with_running_cost=True)
        assignment = AssignmentReader(formulation, first, paths).assignment()
        return None if assignment is None else cls(formulation, first, assignment, paths)

    @property
    def suits_lagrangian(self) -> bool:
        """Whether the Lagrangian search applies to this problem.

        The measure must be the expectation, the free decisions must be binaries that appear in no
        first-stage row, and setting them all to one must be feasible.
        """
        problem, program = self.formulation.problem, self.first.program
        is_free = program.lower < program.upper
        is_expectation = problem.risk.is_linear and problem.ambiguity.is_point
        is_expectation |= len(problem.structure.scenarios) == 1
        is_unconstrained = not program.rows.matrix[:, is_free].count_nonzero()
        return bool(
            is_expectation
            and is_unconstrained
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
        result = search_by_benders(first, cuts, weights, settings)
        plan = (
            self.formulation.plan(cuts.flows(first.values()) @ self.paths.activities)
            if result.certificate.has_plan
            else None
        )
        return Solution(result.certificate, plan, result.history)

    def by_lagrangian(self, settings: Settings) -> Solution | None:
        """Solve by Lagrangian branch and bound. None if it finds no incumbent, or an LP stalls."""
        first, program = self.first, self.first.program
        chances = self.formulation.structure.scenarios.probability
        knapsacks = Knapsacks(self.assignment, chances, np.append(program.cost, program.offset))
        search = LagrangianSearch(
            knapsacks, program.lower, program.upper, settings.scaled(first.sign)
        )
        try:
            search.run(last_plan(program))
        except StalledError:
            return None
        if (state := search.state).incumbent is None:
            return None
        binaries, flows = state.incumbent
        first.set_values(binaries[:-1])
        remember_plan(program, binaries[:-1])
        certificate = state.certificate("lagrangian", "HIGHS", first.sign)
        plan = self.formulation.plan(flows @ self.paths.activities)
        return Solution(certificate, plan, state.history_table(first.sign))


def _paths_of(structure: Structure) -> Paths | None:
    """The network's lanes to its markets, or None if it cannot be plain facility location.

    Demand must be known. The special methods do no scaling, so costs and demands must have a
    moderate range. Their arrays of scenarios by markets by lanes must fit in `_MOST_ENTRIES`.
    """
    # Measures of realised profit and soft floors add terms that an assignment has no place for.
    if structure.weighs_demand or structure.has_soft_floors:
        return None
    # So do flows that are fixed by a plan's past, and outages with a length of their own.
    if structure.scenarios.past is not None or structure.scenarios.span is not None:
        return None
    most = structure.most[structure.most > 0]
    if structure.ambiguous is not None or structure.is_curved.any() or not most.size:
        return None
    if (paths := Paths.of(structure)) is None:
        return None
    entries = len(structure.scenarios) * len(structure.markets) * np.bincount(paths.point).max()
    prohibitive_cost = PROHIBITIVE * structure.money_unit / structure.quantity_unit
    is_moderate = (
        max(structure.markets.unit_value.max(), structure.net_cost.max()) <= prohibitive_cost
        and most.max() <= _WIDEST_DEMAND * most.min()
        and entries <= _MOST_ENTRIES
    )
    return paths if is_moderate else None

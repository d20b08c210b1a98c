"""A design problem, and its model, which every method shares."""

import operator
from dataclasses import dataclass, field, replace
from functools import cached_property, reduce

import cvxpy as cp
import numpy as np
import scipy.sparse as sp

from robustsc._checks import Array
from robustsc.ambiguity import Ambiguity
from robustsc.ambiguity.probabilities import KNOWN
from robustsc.demand import Chords, Tangents
from robustsc.network.data.graph.general_form import Choice, Form
from robustsc.network.data.graph.structure import Structure
from robustsc.network.data.plan import Plan
from robustsc.network.data.resources import form_of
from robustsc.network.formulation.decisions import Decisions, HardLimits
from robustsc.network.formulation.operations import Operations
from robustsc.network.formulation.realised_risk import Utility
from robustsc.network.formulation.requirement_base import Needs, Requirement, probe
from robustsc.network.formulation.scenario_conditions import Conditions
from robustsc.risk import Expectation, RiskMeasure

# The default linearisation of the expected unsold quantity at each demand point, by ten tangents.
FIRST_TANGENTS = Tangents(10)


@dataclass(frozen=True)
class DesignProblem:
    """A network to design, with its risk measure, requirements and `given` decisions.

    Attributes
    ----------
    is_realised
        Whether `risk` measures the profit at each realised demand, and not its expectation over
        demand.
    thresholds
        Fixed values for the profit thresholds in `utility`, such as CVaR's value at risk, or None
        if they are optimised.
    seed
        The seed for the draws of demand over which a measure without a `utility` is taken.
    terms
        The budget for those draws. A model has a term for each scenario, draw and demand point, and
        the number of draws is chosen to give about this many terms.
    made_under
        The problem with the measure that a given design was optimised for, if that is not `risk`.
        The design's flows are chosen by that measure, and `risk` only values them.
    """

    network: Structure
    risk: RiskMeasure = field(default_factory=Expectation)
    ambiguity: Ambiguity = KNOWN
    require: tuple[Requirement, ...] = ()
    given: Choice = field(default_factory=dict)
    linearization: Tangents | Chords = FIRST_TANGENTS
    is_realised: bool = False
    thresholds: Array | None = None
    seed: int = 0
    terms: int = 4000
    made_under: "DesignProblem | None" = None

    def as_planned(self) -> "DesignProblem":
        """This problem under the risk measure by which its flows are chosen.

        That is the measure for which a given design was optimised (`made_under`), if there is one,
        and otherwise `risk`.
        """
        planner = self.made_under or self
        return replace(
            self,
            risk=planner.risk,
            ambiguity=planner.ambiguity,
            is_realised=planner.is_realised,
            made_under=None,
        )

    @property
    def utility(self) -> Utility | None:
        """The risk measure as the expectation of a piecewise linear utility of realised profit.

        The result is None if the measure has no such form, or is not one of realised profit.
        """
        utility = Utility.of(self.risk) if self.is_realised else None
        return utility and replace(utility, thresholds=self.thresholds)

    @property
    def needs(self) -> Needs:
        return reduce(operator.or_, (each.needs for each in self.require), Needs.only())

    @cached_property
    def implied_needs(self) -> Needs:
        """What the requirements need of a method beyond what they declare.

        `probe` builds the constraints of those with `Needs.probing` on a small model, to see
        whether they tell scenarios apart or couple them.
        """
        if not (probed := [each for each in self.require if each.needs.probing]):
            return Needs.only()
        return probe(Decisions(self.structure, self.form, HardLimits()), probed)

    @cached_property
    def structure(self) -> Structure:
        """The network, with the arcs that this problem needs."""
        structure = self.network.usable(self.needs.unprofitable_deliveries, self.needs.whole_paths)
        for each in self.require:
            structure = each.restrict(structure)
        return structure.with_some_arc()

    @cached_property
    def risk_decomposes(self) -> bool:
        """Whether Benders takes the measure. For a user's own, finding that out takes solves."""
        return self.risk.is_monotone and self.risk.decomposes

    @cached_property
    def form(self) -> Form:
        return form_of(self.structure, self.given)

    @property
    def chooses_lanes(self) -> bool:
        """Whether any lane's contract is still to be decided.

        The linear relaxation is then weak, and it takes a solver's own cuts to close the gap.
        """
        return any(each.kind == "lane" and each.is_free.any() for each in self.form.decisions)


class Formulation:
    """The first stage, with its `cost`, and the second for any scenarios on request."""

    def __init__(self, problem: DesignProblem, limits: HardLimits | None = None) -> None:
        self.problem, self.structure = problem, problem.structure
        form = form_of(self.structure, problem.given, is_elastic=True) if limits else problem.form
        self.decisions = decisions = Decisions(self.structure, form, limits or HardLimits())
        self.terms = [requirement.terms(decisions) for requirement in problem.require]
        self.constraints = [*decisions.constraints, *(c for t in self.terms for c in t.constraints)]
        self.cost = decisions.spending + sum(terms.penalty for terms in self.terms)
        self.variables = [
            *decisions.variables.values(),
            *(v for t in self.terms for v in t.variables),
        ]

    def operations(self, conditions: Conditions) -> tuple[Operations, list[cp.Constraint]]:
        """The second stage for some scenarios, and all its constraints with the requirements'."""
        operations = Operations(self.decisions, conditions, self.problem.linearization)
        required = [row for terms in self.terms for row in terms.on_operations(operations)]
        return operations, operations.constraints + required

    def plan(self, flows: Array | sp.csr_array) -> Plan:
        """The `Plan` of the solved decisions and the scaled `flows`, with solver noise set to 0."""
        flows = sp.csr_array(flows)
        flows.data = np.where(flows.data > 1e-12, flows.data * self.structure.quantity_unit, 0)
        flows.eliminate_zeros()
        return Plan(self.structure, self.decisions.form, self.decisions.choice(), flows)

"""How a design behaves in scenarios that it was not planned for.

The design follows its plan until something happens that the plan did not foresee. The rest of the
horizon is then optimised again, with the past held fixed.
"""

from collections.abc import Callable
from contextlib import nullcontext
from dataclasses import dataclass, replace
from typing import Any, Self

import cvxpy as cp
import numpy as np

from robustsc._checks import Array
from robustsc.ambiguity.probabilities import KNOWN
from robustsc.network.data.arrays.scenarios import Scenarios
from robustsc.network.data.graph.structure import Structure
from robustsc.network.data.tables import NetworkTables
from robustsc.network.formulation.decisions import Decisions
from robustsc.network.formulation.operations import Operations
from robustsc.network.formulation.problem import DesignProblem
from robustsc.network.formulation.requirement_base import Needs, Requirement, Terms
from robustsc.network.methods import interface, selection
from robustsc.network.result.accounts import Accounts, Outcomes
from robustsc.network.result.design import Design
from robustsc.network.result.given_design import (
    binding_plan,
    following,
    measure_of,
    require_own_measure,
)
from robustsc.network.result.realised_risk import Valuer
from robustsc.network.result.solution import Solution, settings_of_measure
from robustsc.parallel import series, spread
from robustsc.risk import Expectation, WorstCase
from robustsc.solvers.core.certificate import NoPlanError
from robustsc.solvers.core.interrupts import monitoring
from robustsc.solvers.core.settings import Settings
from robustsc.solvers.core.thresholds import DEFAULT_GAP

Change = Callable[[Structure], Structure]

# Scenarios are solved in batches of about this many flows, so that progress can be shown and memory
# stays bounded.
_FLOWS_IN_BATCH = 2_000_000


@dataclass(frozen=True)
class Policy:
    """A design with its plan, which can be asked for its outcomes in any scenarios.

    Attributes
    ----------
    problem
        The design problem with every decision given, under a measure that lets each scenario be
        solved alone.
    planned
        The design's outcomes in the scenarios that it listed, or None if they have no bearing on
        other scenarios.
    settings
        The settings of each solve. Passing their deadline raises `TimeoutError`.
    """

    problem: DesignProblem
    planned: Outcomes | None
    jobs: int = 1
    settings: Settings | None = None

    @classmethod
    def of(
        cls,
        problem: DesignProblem,
        planned: Outcomes | None,
        jobs: int = 1,
        settings: Settings | None = None,
    ) -> Self:
        """The policy of a given design, with its measure replaced by one for single scenarios.

        A measure of realised profit keeps the thresholds that it has under the plan: the profits
        below which a shortfall counts, such as CVaR's value at risk. The design is then as averse
        to demand risk in a new scenario as in one that it listed.
        """
        separable = replace(problem, risk=Expectation(), ambiguity=KNOWN, is_realised=False)
        if planned is not None and (utility := problem.utility) is not None:
            valuation = Valuer(utility, problem.ambiguity).within(planned, 1e-3)
            separable = replace(problem, ambiguity=KNOWN, thresholds=valuation.thresholds)
        elif problem.is_realised and isinstance(problem.risk, WorstCase):
            separable = replace(problem, ambiguity=KNOWN)
        return cls(separable, planned, jobs, settings)

    @property
    def network(self) -> Structure:
        return self.problem.network

    def outcomes(self, scenarios: Scenarios, progress: str | None = None) -> Outcomes:
        """The design's outcomes in these scenarios, without foresight.

        The design plans anew at each outage that it had not foreseen, knowing nothing of later
        ones.
        """
        policy, count = self, len(self.network.periods)
        while True:
            row, until = np.zeros((2, len(scenarios)), dtype=int)
            if (known := policy.planned) is not None:
                row, until = known.closest(replace(self.network, scenarios=scenarios))
            if known is not None and (until == count).all():
                return known.taken(row, scenarios)
            new = np.flatnonzero(until < count)
            seen = scenarios[new].as_known(until[new]).merged_alike()
            batches = [seen[batch] for batch in self.batches(len(seen))]
            replanned = spread(policy.replanned, batches, jobs=self.jobs, progress=progress)
            policy = replace(
                self, planned=Outcomes.stack(replanned if known is None else [known, *replanned])
            )

    def replanned(
        self, scenarios: Scenarios, latest: Any = np.inf, change: Change | None = None
    ) -> Outcomes:
        """The result of `accounts` as `Outcomes`, for callers that need no itemised costs."""
        network = self.network if change is None else change(self.network)
        return Outcomes.of(self.accounts(scenarios, latest, change), network)

    def accounts(
        self, scenarios: Scenarios, latest: Any = np.inf, change: Change | None = None
    ) -> Accounts:
        """The design's best flows in these scenarios, after following its plan as far as it fits.

        The design leaves its plan no later than the period `latest`, and from then on knows all of
        each scenario's future. `change` alters the network to give it another objective than
        profit.
        """
        equal = np.full(len(scenarios), 1 / len(scenarios))
        network = replace(
            self.network, scenarios=replace(scenarios, probability=equal), foresight=True
        )
        if self.planned is not None:
            network = self.planned.followed_in(network, latest)
        problem, past = replace(self.problem, network=network), network.scenarios.past
        if change is not None:
            problem = DesignProblem(change(network), given=problem.given)
        elif past is not None and (past.until == len(network.periods)).all():
            # The plan already fixes every delivery, so the risk measure cannot affect the flows,
            # and the simpler expectation is used.
            problem = replace(problem, risk=Expectation(), is_realised=False)
        return best_effort(problem, self.settings)

    def batches(self, count: int) -> list[Array]:
        """The positions of `count` scenarios, split to bound memory and give each job a batch."""
        wanted = max(-(-count * len(self.network.arcs) // _FLOWS_IN_BATCH), self.jobs)
        return np.array_split(np.arange(count), max(min(wanted, count), 1))


def with_own_plan(
    problem: DesignProblem, design: Design, network: NetworkTables, settings: Settings
) -> tuple[DesignProblem, Outcomes | None]:
    """The problem of valuing a design, and the flows that the design has planned to use in it.

    Where the design's plan does not fit the network or does not cover a scenario, the design is
    planned again under the measure that it was made with, and not that of `problem`.
    """
    planned, measure = binding_plan(design, network, problem), measure_of(design, problem.network)
    if not {"risk", "ambiguity"} <= set(measure):
        asked = settings_of_measure(problem)
        if all(asked[name] == design.settings.get(name) for name in ("risk", "ambiguity")):
            return problem, planned
        if planned is None:
            require_own_measure(design, problem.network)
        if "risk" not in measure:
            return problem, planned
    design_problem = selection.problem_of(problem.network, **measure)
    if (
        len(
            {
                repr((each.risk, each.ambiguity, each.is_realised))
                for each in (design_problem, problem)
            }
        )
        == 1
    ):
        return problem, planned
    problem = replace(problem, made_under=design_problem)
    if planned is not None and planned.lists_all(problem.network):
        return problem, planned
    options = interface.SolveOptions(settings.within(settings.seconds_left / 2))
    accounts = selection.attempt(following(problem.as_planned(), planned), options)[1].accounts
    if accounts is None:
        return replace(problem, made_under=None), planned
    return replace(problem, given=accounts.choice), Outcomes.of(accounts, problem.network)


def best_effort(problem: DesignProblem, settings: Settings | None = None) -> Accounts:
    """The accounts of the best flows for a given design.

    Required demand, closing stock and minimum volumes are relaxed only if no flows satisfy them.
    """
    with series(), nullcontext() if settings else monitoring(progress=False) as monitor:
        gap = DEFAULT_GAP if problem.is_realised else 1e-7
        quiet_settings = replace(settings or Settings(monitor=monitor), gap=gap, is_quiet=True)
        solution = selection.solve(problem, interface.SolveOptions(quiet_settings))
        if solution.certificate.status == "infeasible":
            solution = _with_least_violation(problem, interface.SolveOptions(quiet_settings))
    if not quiet_settings.seconds_left:
        raise TimeoutError
    if solution.accounts is None:
        cause = "the design does not fit this network; evaluate it to see why"
        raise NoPlanError(cause, solution.certificate)
    return solution.accounts


def _with_least_violation(problem: DesignProblem, options: interface.SolveOptions) -> Solution:
    """Minimise the violation of lower limits, then maximise profit at that minimum.

    The limits are required demand, closing stock and minimum volumes. Two solves are used because a
    penalty that was high enough would swamp the ordinary costs.
    """
    lenient = replace(problem, network=replace(problem.network, has_soft_floors=True))
    first = DesignProblem(
        lenient.network, require=(*problem.require, _Violation()), given=problem.given
    )
    if (solution := selection.solve(first, options)).plan is None:
        return solution
    least = _Violation(solution.plan.given_way() * (1 + 1e-9) + 1e-11)
    return selection.solve(replace(lenient, require=(*problem.require, least)), options)


@dataclass(frozen=True, eq=False)
class _Violation(Requirement):
    """A cap of `most` on each scenario's total violation of its lower limits.

    The limits are required demand, closing stock and minimum volumes. If `most` is None, the
    violation is minimised instead, in place of the usual objective.
    """

    most: Array | None = None

    needs = Needs.only()

    def terms(self, decisions: Decisions) -> Terms:
        def on_operations(operations: Operations) -> list[cp.Constraint]:
            given_way = operations.given_way + 0 * operations.cost
            if self.most is not None:
                return [
                    given_way <= operations.conditions.data(self.most[operations.conditions.rows])
                ]
            operations.weighed = decisions.spending - given_way
            return []

        return Terms(on_operations=on_operations)

"""A design in what it did not list: it follows its plan until that happens, then does its best."""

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
from robustsc.network.formulation.requirements import Needs, Requirement, Terms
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

# Scenarios are solved in batches of about so many flows, which shows progress and bounds memory.
_FLOWS_IN_BATCH = 2_000_000


@dataclass(frozen=True)
class Policy:
    """
    Attributes
    ----------
    problem
        With every decision given, and a measure under which each scenario can be solved alone.
    planned
        What the design does in the scenarios that it listed, if that matters for others.
    settings
        Its deadline raises `TimeoutError`.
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
        """A measure of realised profit keeps the thresholds that it has under the plan.

        So the design is as wary of demand in a scenario that it meets as in one that it listed.
        """
        alone = replace(problem, risk=Expectation(), ambiguity=KNOWN, is_realised=False)
        if planned is not None and (utility := problem.utility) is not None:
            found = Valuer(utility, problem.ambiguity).within(planned, 1e-3)
            alone = replace(problem, ambiguity=KNOWN, thresholds=found.thresholds)
        elif problem.is_realised and isinstance(problem.risk, WorstCase):
            alone = replace(problem, ambiguity=KNOWN)
        return cls(alone, planned, jobs, settings)

    @property
    def network(self) -> Structure:
        return self.problem.network

    def outcomes(self, scenarios: Scenarios, progress: str | None = None) -> Outcomes:
        """It plans anew at each outage that it had not foreseen, and does not foresee the next."""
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
            found = spread(policy.replanned, batches, jobs=self.jobs, progress=progress)
            policy = replace(
                self, planned=Outcomes.stack(found if known is None else [known, *found])
            )

    def replanned(
        self, scenarios: Scenarios, latest: Any = np.inf, change: Change | None = None
    ) -> Outcomes:
        """As `accounts`, for whoever needs no more than deliveries and costs."""
        network = self.network if change is None else change(self.network)
        return Outcomes.of(self.accounts(scenarios, latest, change), network)

    def accounts(
        self, scenarios: Scenarios, latest: Any = np.inf, change: Change | None = None
    ) -> Accounts:
        """It leaves its plan by the period `latest`, and from then on knows each scenario's course.

        `change` makes the network ask for something else than the most profit.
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
            # With every delivery settled, no measure has anything left to choose.
            problem = replace(problem, risk=Expectation(), is_realised=False)
        return best_effort(problem, self.settings)

    def batches(self, count: int) -> list[Array]:
        wanted = max(-(-count * len(self.network.arcs) // _FLOWS_IN_BATCH), self.jobs)
        return np.array_split(np.arange(count), max(min(wanted, count), 1))


def with_own_plan(
    problem: DesignProblem, design: Design, network: NetworkTables, settings: Settings
) -> tuple[DesignProblem, Outcomes | None]:
    """The problem of valuing a design, and the plan that the design follows in it.

    Where its plan does not fit or does not reach, the design plans by its own measure.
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
    own = selection.problem_of(problem.network, **measure)
    if len({repr((each.risk, each.ambiguity, each.is_realised)) for each in (own, problem)}) == 1:
        return problem, planned
    problem = replace(problem, made_under=own)
    if planned is not None and planned.lists_all(problem.network):
        return problem, planned
    options = interface.SolveOptions(settings.within(settings.seconds_left / 2))
    found = selection.attempt(following(problem.as_planned(), planned), options)[1].accounts
    if found is None:
        return replace(problem, made_under=None), planned
    return replace(problem, given=found.choice), Outcomes.of(found, problem.network)


def best_effort(problem: DesignProblem, settings: Settings | None = None) -> Accounts:
    """The best flows. Only where there are none do required demand, stock and volumes give way."""
    with series(), nullcontext() if settings else monitoring(progress=False) as monitor:
        gap = DEFAULT_GAP if problem.is_realised else 1e-7
        own = replace(settings or Settings(monitor=monitor), gap=gap, is_quiet=True)
        found = selection.solve(problem, interface.SolveOptions(own))
        if found.certificate.status == "infeasible":
            found = _with_least_given_way(problem, interface.SolveOptions(own))
    if not own.seconds_left:
        raise TimeoutError
    if found.accounts is None:
        cause = "the design does not fit this network; evaluate it to see why"
        raise NoPlanError(cause, found.certificate)
    return found.accounts


def _with_least_given_way(problem: DesignProblem, options: interface.SolveOptions) -> Solution:
    """In two steps, since a penalty that was high enough would drown the ordinary costs."""
    lenient = replace(problem, network=replace(problem.network, gives_way=True))
    first = DesignProblem(
        lenient.network, require=(*problem.require, _GivingWay()), given=problem.given
    )
    if (found := selection.solve(first, options)).plan is None:
        return found
    least = _GivingWay(found.plan.given_way() * (1 + 1e-9) + 1e-11)
    return selection.solve(replace(lenient, require=(*problem.require, least)), options)


@dataclass(frozen=True, eq=False)
class _GivingWay(Requirement):
    """Each scenario gives way by at `most` so much or, without that, by as little as it can."""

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

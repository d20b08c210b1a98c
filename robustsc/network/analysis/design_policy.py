"""The policy that the analyses of failures test: a design with the plan that it follows."""

from dataclasses import replace

import numpy as np
import pandas as pd

from robustsc.ambiguity.probabilities import KNOWN
from robustsc.network.data.graph.general_form import Choice
from robustsc.network.data.graph.structure import Structure
from robustsc.network.data.tables import structure_of
from robustsc.network.formulation.problem import DesignProblem
from robustsc.network.methods import interface, selection
from robustsc.network.methods.policy import Policy, best_effort
from robustsc.network.model import Network
from robustsc.network.result.accounts import Outcomes
from robustsc.network.result.design import Design
from robustsc.network.result.given_design import (
    Given,
    choice_of,
    following,
    is_bound_by,
    loaded,
    measure_of,
    plan_of,
    require_own_measure,
)
from robustsc.parallel import worker_count
from robustsc.solvers.core.settings import Settings

_EVERYTHING = (
    "no design was given, so every candidate is open at its greatest capacity and every lane is "
    "signed, with no fortification and no emergency stock"
)


def completed_policy(
    network: Network, design: Given | None, jobs: int = 1, settings: Settings | None = None
) -> Policy:
    """The policy of a design, completed by optimising whatever the design leaves out.

    The design may lack some decisions, its whole plan, or its plan in scenarios that are new to it.
    These are optimised under its own measure, as by `Network.evaluate`. Without a design,
    everything is open, and the plan is the best one for a horizon in which nothing fails.

    A solve that passes the deadline of `settings` raises `TimeoutError`, here and in the policy.
    """
    structure, design = structure_of(network), None if design is None else loaded(design)
    problem, planned, jobs = measured_problem(structure, design), None, worker_count(jobs)
    if design is None:
        structure = _unrestricted(structure)
    elif isinstance(design, Design):
        planned = plan_of(design, network)
    choice = _everything(structure) if design is None else choice_of(design, structure)
    problem = replace(problem, network=structure, given=choice)
    is_complete = not any(np.isnan(part).any() for part in choice.values())
    if is_complete and planned is not None and _covers(planned, structure):
        assert isinstance(design, Design)
        # The thresholds of the design's risk measure, such as CVaR's value at risk, were optimal
        # under its worst-case probabilities. Using those probabilities without ambiguity recovers
        # the same thresholds.
        worst_weighted = replace(
            planned.network.scenarios, probability=design.scenarios.worst_probability.to_numpy()
        )
        planned = planned.taken(np.arange(len(worst_weighted)), worst_weighted)
        return Policy.of(replace(problem, ambiguity=KNOWN), planned, jobs, settings)
    if is_complete and len(structure.periods) == 1 and not problem.is_realised:
        return Policy.of(problem, None, jobs, settings)
    if design is None:
        calm = replace(structure, scenarios=structure.scenarios.usual())
        problem = replace(problem, network=calm)
    elif isinstance(design, Design) and planned is None and is_bound_by(design, problem):
        require_own_measure(design, structure)
    problem = selection.with_derived_inputs(problem, interface.SolveOptions(settings or Settings()))
    accounts = best_effort(following(problem, planned), settings)
    outcomes = Outcomes.of(accounts, structure)
    return Policy.of(
        replace(problem, network=structure, given=accounts.choice), outcomes, jobs, settings
    )


def measured_problem(structure: Structure, design: Given | None) -> DesignProblem:
    """A problem under the design's measure, or else the expectation, with no requirements."""
    measure = measure_of(design, structure) if isinstance(design, Design) else {}
    return replace(selection.problem_of(structure, **measure), require=())


def assumptions(structure: Structure, design: Given | None) -> list[str]:
    """The notes that tell the user what was assumed for lack of a design."""
    return [_EVERYTHING] if design is None and has_choices(structure) else []


def has_choices(structure: Structure) -> bool:
    """Whether the network leaves any first-stage decision to be made."""
    sites = structure.sites
    is_chosen = (sites.status == "candidate") | sites.has_sizes | sites.buys_capacity
    is_chosen |= sites.can_be_fortified
    return bool(is_chosen.any() or len(structure.contracts) or len(structure.stocks))


def _covers(planned: Outcomes, structure: Structure) -> bool:
    """Whether the plan can be used in `structure` as it stands, without another solve.

    It must be for the same markets. It must also list every scenario, unless there is only one
    pattern of demand and the scenarios are sampled or share no history.
    """
    if planned.network.markets is not structure.markets:
        return False
    if structure.is_sampled or structure.histories is None:
        return not structure.markets.pattern or planned.lists_all(structure)
    return planned.lists_all(structure)


def _unrestricted(structure: Structure) -> Structure:
    """The network with all the capacity that could be bought, and no limit on its lanes."""
    table = structure.frames["sites"].assign(max_sources=np.nan, max_lanes=np.nan)
    sites = replace(structure.sites, capacity_cost=np.zeros(len(table)))
    return replace(structure, sites=sites, frames={**structure.frames, "sites": table})


def _everything(structure: Structure) -> Choice:
    """The design that opens every site it may at its largest sizes, and signs every lane."""
    sites = structure.sites
    is_open = 1.0 * (sites.status != "closed")
    rank = pd.Series(sites.size_capacity).groupby(sites.size_site).rank("first", ascending=False)
    return {
        "open": is_open,
        "size": (rank.to_numpy() <= sites.max_sizes[sites.size_site]) * is_open[sites.size_site],
        "capacity": 0 * is_open,
        "stock": np.zeros(len(structure.stocks)),
        "lane": is_open[structure.contracts.origin],
        "fortified": 0 * is_open,
    }

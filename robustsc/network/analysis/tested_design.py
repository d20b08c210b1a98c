"""The design that a question about failures is asked of, with the plan that it follows."""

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


def standing_policy(network: Network, design: Given | None, jobs: int = 1) -> Policy:
    """What a design leaves out is optimised, as by `Network.evaluate` under its own measure.

    That may be some of its decisions, its whole plan, or its plan in scenarios that are new to it.
    Without a design, the plan is the best one for a horizon in which nothing fails.
    """
    structure, design = structure_of(network), None if design is None else loaded(design)
    problem, planned = measured_problem(structure, design), None
    if design is None:
        structure = _unrestricted(structure)
    elif isinstance(design, Design):
        planned = plan_of(design, network)
    choice = _everything(structure) if design is None else choice_of(design, structure)
    problem = replace(problem, network=structure, given=choice)
    is_whole = not any(np.isnan(part).any() for part in choice.values())
    if is_whole and planned is not None and _covers(planned, structure):
        assert isinstance(design, Design)
        # The thresholds of its measure are those under the probabilities that it feared.
        feared = replace(
            planned.network.scenarios, probability=design.scenarios.worst_probability.to_numpy()
        )
        planned = planned.taken(np.arange(len(feared)), feared)
        return Policy.of(replace(problem, ambiguity=KNOWN), planned, worker_count(jobs))
    if is_whole and len(structure.periods) == 1 and not problem.is_realised:
        return Policy.of(problem, None, worker_count(jobs))
    if design is None:
        calm = replace(structure, scenarios=structure.scenarios.usual())
        problem = replace(problem, network=calm)
    elif isinstance(design, Design) and planned is None and is_bound_by(design, problem):
        require_own_measure(design, structure)
    problem = selection.with_derived_inputs(problem, interface.SolveOptions(Settings()))
    accounts = best_effort(following(problem, planned))
    found = Outcomes.of(accounts, structure)
    return Policy.of(
        replace(problem, network=structure, given=accounts.choice), found, worker_count(jobs)
    )


def measured_problem(structure: Structure, design: Given | None) -> DesignProblem:
    """Under the design's measure if it carries one, and else the expectation."""
    measure = measure_of(design, structure) if isinstance(design, Design) else {}
    return replace(selection.problem_of(structure, **measure), require=())


def assumptions(structure: Structure, design: Given | None) -> list[str]:
    return [_EVERYTHING] if design is None and has_choices(structure) else []


def has_choices(structure: Structure) -> bool:
    sites = structure.sites
    is_chosen = (sites.status == "candidate") | sites.has_sizes | sites.buys_capacity
    is_chosen |= sites.can_be_fortified
    return bool(is_chosen.any() or len(structure.contracts) or len(structure.stocks))


def _covers(planned: Outcomes, structure: Structure) -> bool:
    """Whether the plan is for this demand, and needs no choice among scenarios that look alike."""
    if planned.network.markets is not structure.markets:
        return False
    if structure.is_sampled or structure.histories is None:
        return not structure.markets.pattern or planned.lists_all(structure)
    return planned.lists_all(structure)


def _unrestricted(structure: Structure) -> Structure:
    """With all the capacity that could be bought, and no limit on the number of lanes."""
    table = structure.frames["sites"].assign(max_sources=np.nan, max_lanes=np.nan)
    sites = replace(structure.sites, capacity_cost=np.zeros(len(table)))
    return replace(structure, sites=sites, frames={**structure.frames, "sites": table})


def _everything(structure: Structure) -> Choice:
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

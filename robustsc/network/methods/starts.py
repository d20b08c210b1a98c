"""The design that is best against any few outages, each of which may start in any period.

Nobody knows beforehand when one starts, so the cases form a tree. It is grown: the best plan for
the cases so far is tried in all the others, and those that it does worst in join the tree.
"""

import itertools
import math
from collections.abc import Sequence
from dataclasses import replace
from typing import Any

import numpy as np

from robustsc._checks import Array
from robustsc.network.data.failures import NEVER
from robustsc.network.data.structure import Structure
from robustsc.network.formulation.problem import DesignProblem, Formulation
from robustsc.network.formulation.terms import Terms
from robustsc.network.methods import solving
from robustsc.network.methods.adversary import can_fail
from robustsc.network.methods.policy import Policy
from robustsc.network.result.measured import least_profits
from robustsc.network.result.outcomes import Outcomes
from robustsc.network.result.planned import following
from robustsc.network.result.solution import Solution
from robustsc.solvers.certificate import LEAST_SIZE, PRECISION
from robustsc.solvers.program import Settings

MOST_CASES = 100_000
# Cases of no more flows than this in all are listed from the outset.
_FEW_FLOWS = 5000
_CASES_AT_ONCE, _FEWEST_JOINING = 2000, 8


def is_first_start_worst(network: Structure) -> bool:
    """It is where every outage lasts to the end and no period can help another."""
    lasts = (network.events.length >= len(network.periods)).all()
    return len(network.periods) == 1 or bool(lasts and not network.carries_over)


def solve_over_starts(
    problem: DesignProblem, failures: int, planned: Outcomes | None, settings: Settings
) -> tuple[DesignProblem, Solution, str | None]:
    """The problem for the cases that were needed, its solution, and the name of the worst."""
    network, options = problem.network, solving.SolveOptions(settings)
    cases = _every_case(network, failures)

    def listing(rows: Array) -> DesignProblem:
        own = replace(network, scenarios=network.events.scenarios(cases[rows], np.ones(len(rows))))
        return following(replace(problem, network=own), planned)

    listed = np.zeros(1, dtype=int)
    # A plan that is made anew for one case need not meet a requirement on flows.
    is_bound = any(
        t.on_operations is not Terms.on_operations for t in Formulation(listing(listed)).terms
    )
    if is_bound or len(cases) * len(network.arcs) <= _FEW_FLOWS:
        listed = np.arange(len(cases))
    while True:
        found = solving.solve(tree := listing(listed), options)
        if found.accounts is None:
            return tree, found, None
        own = Outcomes.of(found.accounts, network)
        values = _values(tree, own)
        policy = Policy.of(
            replace(problem, given=found.accounts.choice, require=()), own, settings=settings
        )
        rest = np.setdiff1d(np.arange(len(cases)), listed)
        try:
            others = _tried(policy, cases[rest])
        except TimeoutError:
            unproven = replace(found.certificate, status="no_solution", objective=None, gap=None)
            return tree, Solution(unproven), None
        size = max(abs(values.min()), LEAST_SIZE * tree.structure.money_unit)
        worse = np.flatnonzero(others < values.min() - PRECISION * size)
        if not len(worse):
            return tree, found, tree.network.scenarios.name[values.argmin()]
        worse = rest[worse[np.argsort(others[worse], kind="stable")]]
        # The worst start of each set of failures goes first, as the others are often much like it.
        leading = np.sort(np.unique(cases[worse] != NEVER, axis=0, return_index=True)[1])
        order = np.append(leading, np.setdiff1d(np.arange(len(worse)), leading))
        listed = np.append(listed, worse[order[: max(len(listed), _FEWEST_JOINING)]])


def _every_case(network: Structure, failures: int) -> Array:
    """Cases by events: when each starts. Nothing fails in the first case."""
    sites, events, periods = network.sites, network.events, len(network.periods)
    possible = np.flatnonzero(can_fail(network) & events.any_site(sites.status != "closed"))
    sizes = range(min(failures, len(possible)) + 1)
    if (count := sum(math.comb(len(possible), k) * periods**k for k in sizes)) > MOST_CASES:
        raise ValueError(
            f"{failures} failures among {len(possible):,} sites, each starting in any of "
            f"{periods:,} periods, make {count:,} cases, and the most is {MOST_CASES:,}. Take "
            "fewer failures or longer periods, or list the outages that matter as scenarios"
        )
    return np.vstack(
        [cases_of(network, own) for k in sizes for own in itertools.combinations(possible, k)]
    )


def cases_of(network: Structure, events: Sequence[Any]) -> Array:
    """Cases by all events, in which these fail at every choice of starts."""
    periods = len(network.periods)
    starts = np.full((periods ** len(events), len(network.events)), NEVER, dtype=np.int16)
    starts[:, list(events)] = list(itertools.product(range(periods), repeat=len(events)))
    return starts


def _tried(policy: Policy, cases: Array) -> Array:
    values = [np.zeros(0)]
    for first in range(0, len(cases), _CASES_AT_ONCE):
        own = cases[first : first + _CASES_AT_ONCE]
        scenarios = policy.network.events.scenarios(own, np.ones(len(own)))
        values.append(_values(policy.problem, policy.outcomes(scenarios)))
    return np.concatenate(values)


def _values(problem: DesignProblem, outcomes: Outcomes) -> Array:
    profit = least_profits(outcomes) if problem.is_realised else outcomes.profit
    return np.where(outcomes.is_broken, -np.inf, profit)

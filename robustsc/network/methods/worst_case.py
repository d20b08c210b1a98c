"""The design whose worst case is best, over any few failures or any demand in a set.

Where outages are worst if they start at once, `WorstCaseDesign` finds the design by
column-and-constraint generation.

Otherwise each outage may start in any period. Nobody knows that period in advance, so the cases
form a scenario tree, which `solve_over_starts` grows. The best plan for the cases so far is tried
in all the others, and those in which it does worst join the tree.
"""

import itertools
import math
from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import Any

import cvxpy as cp
import numpy as np
import scipy.sparse as sp

from robustsc._arrays import incidence
from robustsc._checks import Array, listed
from robustsc.decomposition.ccg.master import run_generation
from robustsc.decomposition.ccg.vertices import Failures, Vertices
from robustsc.decomposition.two_stage import Recourse
from robustsc.demand import Chords, Known
from robustsc.demand.batch import Demands
from robustsc.network.data.arrays.markets import Markets
from robustsc.network.data.arrays.outages import NEVER
from robustsc.network.data.arrays.scenarios import Scenarios, described
from robustsc.network.data.graph.general_form import Exposure, chosen
from robustsc.network.data.graph.structure import Structure
from robustsc.network.formulation.problem import DesignProblem, Formulation
from robustsc.network.formulation.realised_risk import WorstDemand
from robustsc.network.formulation.requirement_base import Terms
from robustsc.network.formulation.scenario_conditions import Conditions
from robustsc.network.methods import interface, selection
from robustsc.network.methods.benders import first_stage
from robustsc.network.methods.policy import Policy
from robustsc.network.methods.realised_risk import weighing
from robustsc.network.result.accounts import Outcomes
from robustsc.network.result.given_design import following
from robustsc.network.result.realised_risk import least_profits
from robustsc.network.result.solution import Solution
from robustsc.results import readable
from robustsc.sets import UncertaintySet
from robustsc.solvers.core.settings import Settings
from robustsc.solvers.core.thresholds import LEAST_SIZE, PRECISION

# The most combinations of failures and starts that are enumerated. A problem with more is refused.
MOST_CASES = 100_000
# A case is a choice of failures and their starts. If all the cases together have at most this many
# flows, the scenario tree of `solve_over_starts` holds them all from the outset.
_FEW_FLOWS = 5000
# `_CASES_AT_ONCE` is the batch size in which a plan is tried in the cases outside the tree. A round
# adds at most as many cases as the tree already has, or `_FEWEST_JOINING` if that is more.
_CASES_AT_ONCE, _FEWEST_JOINING = 2000, 8


class UncertainConditions(Conditions):
    """One scenario, in which the outages that happen and the demand are parameters.

    `hits` is a 0-1 matrix that says which sites each outage takes down. It has a row for each
    period and site, or just for each site, and a column for each outage. Demand is a parameter only
    if `demand` is true.
    """

    def __init__(self, structure: Structure, hits: sp.csr_array | None, demand: bool) -> None:
        super().__init__(structure, np.array([0]))
        self.hits, self.failed = hits, None if hits is None else cp.Parameter(hits.shape[1])
        self.quantity = cp.Parameter(len(structure.markets)) if demand else None

    def demand(self, values: Array) -> Any:
        if self.quantity is None:
            return super().demand(values)
        greatest = self.structure.markets.demand.mean[0]
        return cp.multiply(values[0] / np.where(greatest > 0, greatest, 1), self.quantity)[None, :]

    def available(self, exposure: Exposure, factor: Array | float = 1.0) -> Any:
        if self.hits is None or self.failed is None:
            return super().available(exposure, factor)
        count = len(self.structure.sites)
        if (
            exposure.rule in ("share", "works")
            and (exposure.parts[:, :count].sum(axis=1) > 1).any()
        ):
            raise ValueError(
                "a resource that depends on several sites does not go with any_failures"
            )
        hit = (exposed_to(exposure, self.hits, count) @ self.failed)[None, :]
        return 1 - hit if exposure.rule in ("share", "works") else hit


def exposed_to(exposure: Exposure, hits: sp.csr_array, sites: int) -> sp.csr_array:
    """A 0-1 matrix that says which outages hit each of the exposure's groups of constraints.

    `hits` says which sites each outage takes down. It has a row for each period and site, or just
    for each site, and a column for each outage.
    """
    periods, site_parts = hits.shape[0] // sites, exposure.parts[:, :sites].tocoo()
    if exposure.rule == "struck":
        hits = sp.kron(np.tri(periods), sp.eye_array(sites)) @ hits
    period = 0 if exposure.period is None else exposure.period.clip(max=periods - 1)[site_parts.row]
    places = site_parts.row, period * sites + site_parts.col
    return (
        sp.csr_array((site_parts.data, places), (site_parts.shape[0], hits.shape[0])) @ hits
    ).sign()


@dataclass(frozen=True)
class WorstCaseDesign:
    """The search for the design with the best worst case, by column-and-constraint generation.

    Up to `failures` sources, plants, hubs or failure groups are down for the whole horizon, and
    demand lies anywhere in the set `demand`.
    """

    failures: int
    demand: UncertaintySet | None

    def __post_init__(self) -> None:
        Failures(self.failures)

    def solve(
        self, problem: DesignProblem, settings: Settings, solver: str | None
    ) -> tuple[DesignProblem, Solution, str | None]:
        """Return the problem over the generated cases, its solution, and the worst case's name."""
        asked = replace(problem, network=self.at_its_greatest(problem.network))
        asked = asked if asked.is_realised else on_chords(asked, settings.gap)
        problem = weighing(asked, WorstDemand()) if asked.is_realised else asked
        structure, formulation = problem.structure, Formulation(problem)
        first, events = first_stage(formulation), structure.events
        hits = incidence(events.of_site, len(events)) if self.failures else None
        conditions = UncertainConditions(structure, hits, self.demand is not None)
        operations, rows = formulation.operations(conditions)
        regions: dict[Any, Any] = {
            conditions.failed: Failures(self.failures, can_fail(structure)),
            conditions.quantity: self.demand,
        }
        regions.pop(None, None)
        recourse = Recourse.of(
            cp.Problem(cp.Maximize(operations.weighed[0]), rows), list(regions), first
        )
        assert recourse is not None
        vertices = [Vertices.of(region, parameter.shape) for parameter, region in regions.items()]
        scaled = settings.scaled(structure.sign * structure.money_unit)
        # The design is later valued on the returned cases alone, so `lists_cases` is needed to
        # ensure that the true worst case is among them.
        result, cases = run_generation(
            first,
            recourse,
            vertices,
            scaled,
            self._cost_slopes(problem),
            lists_cases=True,
            solver=solver,
        )
        listing = replace(asked, network=self._with_cases(asked.network, cases))
        # The problem over the generated cases has other demands, and so may have another money
        # unit.
        result = result.times(structure.money_unit / listing.structure.money_unit)
        if result.points is None:
            return listing, Solution(result.certificate), None
        plan = formulation.plan(result.points[:, recourse.columns[operations.levels.id][0]])
        plan = replace(plan, structure=replace(listing.structure, arcs=structure.arcs))
        solution = Solution(result.certificate, plan, result.history)
        return listing, solution, self._in_words(listing.network)

    def check(self, problem: DesignProblem) -> None:
        """Raise `ValueError` if the requirements or the demand do not go with a worst case."""
        for each in problem.require:
            implied = replace(problem, require=(each,)).implied_needs
            if each.needs.listed_scenarios or implied.listed_scenarios:
                raise ValueError(
                    f"{each} refers to listed scenarios, so it does not go with a worst case"
                )
        self.at_its_greatest(problem.network)

    def at_its_greatest(self, network: Structure) -> Structure:
        """The network at its greatest demand, with two scenarios: no failure, and all of them."""
        markets = network.markets
        if markets.pattern:
            raise ValueError(
                "a worst case takes the place of scenarios, so demand may not differ by scenario"
            )
        if self.demand is not None and len(network.periods) > 1:
            raise ValueError(
                "a set of demands does not go with several periods, as the plan would foresee it"
            )
        if self.demand is not None:
            if (varies := markets.is_uncertain).any():
                raise ValueError(
                    "a set of demands takes the place of distributions, but "
                    f"{network.point_names[varies.argmax()]} has one; give each market a mean only"
                )
            Vertices.of(self.demand, (len(markets),))
            directions = np.eye(len(markets))
            least, most = (
                self.demand.minimizer(directions).diagonal(),
                self.demand.maximizer(directions).diagonal(),
            )
            if least.min() < -1e-9:
                raise ValueError(
                    f"the set lets demand at {network.point_names[least.argmin()]!r} fall to "
                    f"{least.min():g}"
                )
            markets = with_demand(markets, most[None, :])
        scenarios = Scenarios.extremes(
            can_fail(network)[network.events.of_site] & (self.failures > 0)
        )
        return replace(network, markets=markets, scenarios=scenarios)

    def _cost_slopes(self, problem: DesignProblem) -> Array | None:
        """Bounds on how fast the cost changes with each uncertain parameter, or None if unknown.

        Where nothing must be delivered, losing a unit of flow costs at most the best margin. The
        bounds speed up the adversary's search.
        """
        structure, markets = problem.structure, problem.structure.markets
        is_plain = len(structure.periods) == 1 and (structure.goods.weight == 1).all()
        if markets.least.any() or structure.allows_unprofitable_deliveries or not is_plain:
            return None
        if len(structure.frames["resources"]) or structure.sites.has_tiers.any():
            return None
        if structure.weighs_demand:
            return None
        limits = []
        if self.failures:
            margin = max((markets.unit_value[0] - structure.least_cost).max(), 0)
            held = np.maximum(structure.most_stock, chosen(problem.given, "stock", 0)).sum()
            through = np.minimum(structure.sites.capacity, structure.most_throughput)
            limits.append(np.bincount(structure.events.of_site, margin * (through + held)))
        if self.demand is not None:
            limits.append(
                markets.unit_value[0]
                + markets.shortage_cost[0]
                + structure.stocks.holding_cost.max(initial=0)
            )
        return np.concatenate(limits) / structure.money_unit

    def _with_cases(self, network: Structure, cases: Array) -> Structure:
        """The network with the generated `cases` as its equally likely scenarios."""
        markets, share = network.markets, np.ones((len(cases), len(network.sites)))
        if self.failures:
            share -= cases[:, network.events.of_site].round()
        names = described(share, network.sites.name)
        pattern = np.zeros(len(cases), dtype=int)
        if self.demand is not None:
            markets = with_demand(markets, cases[:, -len(markets) :].clip(min=0))
            pattern = np.arange(len(cases))
            failures = [described(row[None], network.sites.name)[0] for row in share]
            names = np.array([f"{name}, demand {k + 1}" for k, name in enumerate(failures)], object)
        scenarios = Scenarios(
            names, np.full(len(cases), 1 / len(cases)), share, network.scenarios.links, pattern
        )
        return replace(network, markets=markets, scenarios=scenarios)

    def _in_words(self, listing: Structure) -> str:
        """A description of the first scenario, which is the worst case."""
        words = listing.scenarios.name[0]
        if self.demand is None:
            return words
        demands = [
            f"{name} {readable(d)}"
            for name, d in zip(listing.point_names, listing.markets.demand.mean[0], strict=True)
        ]
        return f"{words}: {listed(demands)}"


def can_fail(network: Structure) -> Array:
    """Whether each event (a site or failure group) can take down a source, plant or hub.

    A worst case chooses its failures among these events.
    """
    return network.events.any_site((network.sites.role != "market") & (network.events.length > 0))


def with_demand(markets: Markets, demand: Array) -> Markets:
    """The markets with a pattern of known demand for each row of `demand`.

    Prices, shortage costs and the other terms are copied from the first pattern.
    """
    known = Demands([Known(float(each)) for each in demand.ravel()])[
        np.arange(demand.size).reshape(demand.shape)
    ]
    first = np.zeros(len(demand), dtype=int)
    terms = {
        name: getattr(markets, name)[first]
        for name in ("price", "shortage_cost", "salvage", "fill_rate", "is_sampled")
    }
    return replace(markets, demand=known, least=terms["fill_rate"] * demand, **terms)


def on_chords(problem: DesignProblem, gap: float) -> DesignProblem:
    """The problem with expected leftover approximated by chords, accurate to a share of `gap`.

    Chords understate profit, so a worst-case profit that the adversary proves under them also holds
    in the true model.
    """
    structure, markets = problem.structure, problem.structure.markets
    if not (curved := structure.is_curved).any():
        return problem
    cost = np.minimum(structure.least_cost, markets.unit_value)
    margin = np.where(structure.is_shortage_prohibitive, markets.price, markets.unit_value) - cost
    loss = ((markets.unit_value - markets.salvage) * curved).sum()
    error = 0.05 * gap * (np.abs(margin) * markets.demand.mean).sum() / loss
    return replace(problem, linearization=Chords(max(error, 1e-7 * structure.quantity_unit)))


def is_first_start_worst(network: Structure) -> bool:
    """Whether every outage is sure to be worst if it starts in the first period.

    This holds with one period, or if every outage lasts to the end and no goods carry over.
    """
    lasts = (network.events.length >= len(network.periods)).all()
    return len(network.periods) == 1 or bool(lasts and not network.carries_over)


def solve_over_starts(
    problem: DesignProblem,
    failures: int,
    planned: Outcomes | None,
    settings: Settings,
    solver: str | None,
) -> tuple[DesignProblem, Solution, str | None]:
    """Find the design that is best against `failures` outages that may start in any period.

    Returns the problem over the cases that were needed, its solution, and the name of the worst.
    """
    network, options = problem.network, interface.SolveOptions(settings, solver=solver)
    cases = _every_case(network, failures)

    def listing(rows: Array) -> DesignProblem:
        selected = replace(
            network, scenarios=network.events.scenarios(cases[rows], np.ones(len(rows)))
        )
        return following(replace(problem, network=selected), planned)

    listed = np.zeros(1, dtype=int)
    # Cases outside the tree are replanned without the requirements. So if a requirement constrains
    # flows, every case must be in the tree.
    constrains_flows = any(
        t.on_operations is not Terms.on_operations for t in Formulation(listing(listed)).terms
    )
    if constrains_flows or len(cases) * len(network.arcs) <= _FEW_FLOWS:
        listed = np.arange(len(cases))
    while True:
        solution = selection.solve(tree := listing(listed), options)
        if solution.accounts is None:
            return tree, solution, None
        selected = Outcomes.of(solution.accounts, network)
        values = _values(tree, selected)
        policy = Policy.of(
            replace(problem, given=solution.accounts.choice, require=()),
            selected,
            settings=settings,
        )
        rest = np.setdiff1d(np.arange(len(cases)), listed)
        try:
            others = _values_in_cases(policy, cases[rest])
        except TimeoutError:
            unproven = replace(solution.certificate, status="no_solution", objective=None, gap=None)
            return tree, Solution(unproven), None
        size = max(abs(values.min()), LEAST_SIZE * tree.structure.money_unit)
        worse = np.flatnonzero(others < values.min() - PRECISION * size)
        if not len(worse):
            return tree, solution, tree.network.scenarios.name[values.argmin()]
        worse = rest[worse[np.argsort(others[worse], kind="stable")]]
        # The worst start of each set of failures joins first, because the other starts of the same
        # set are often much like it.
        leading = np.sort(np.unique(cases[worse] != NEVER, axis=0, return_index=True)[1])
        order = np.append(leading, np.setdiff1d(np.arange(len(worse)), leading))
        listed = np.append(listed, worse[order[: max(len(listed), _FEWEST_JOINING)]])


def _every_case(network: Structure, failures: int) -> Array:
    """Every case of up to `failures` outages, as starting periods in a matrix of cases by events.

    An event is a site or a failure group. One that does not fail has the start `NEVER`. Nothing
    fails in the first case.
    """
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
        [
            cases_of(network, failing)
            for k in sizes
            for failing in itertools.combinations(possible, k)
        ]
    )


def cases_of(network: Structure, events: Sequence[Any]) -> Array:
    """The cases in which exactly these `events` fail, one for each choice of their starts.

    The result has a row for each case, and a column for each of the network's events (sites or
    failure groups). An entry is the period in which the event starts, or `NEVER`.
    """
    periods = len(network.periods)
    starts = np.full((periods ** len(events), len(network.events)), NEVER, dtype=np.int16)
    starts[:, list(events)] = list(itertools.product(range(periods), repeat=len(events)))
    return starts


def _values_in_cases(policy: Policy, cases: Array) -> Array:
    values = [np.zeros(0)]
    for first in range(0, len(cases), _CASES_AT_ONCE):
        batch = cases[first : first + _CASES_AT_ONCE]
        scenarios = policy.network.events.scenarios(batch, np.ones(len(batch)))
        values.append(_values(policy.problem, policy.outcomes(scenarios)))
    return np.concatenate(values)


def _values(problem: DesignProblem, outcomes: Outcomes) -> Array:
    """Each scenario's profit, at its worst demand if the measure is of realised profit.

    It is minus infinity where required demand, closing stock or a minimum volume is violated.
    """
    profit = least_profits(outcomes) if problem.is_realised else outcomes.profit
    return np.where(outcomes.is_broken, -np.inf, profit)

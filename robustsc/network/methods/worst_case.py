"""The design that is best against any few failures, or any demand in a set.

The design that is best against any few outages, each of which may start in any period.

Nobody knows beforehand when one starts, so the cases form a tree. It is grown: the best plan for
the cases so far is tried in all the others, and those that it does worst in join the tree.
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
from robustsc.network.formulation.conditions import Conditions
from robustsc.network.formulation.problem import DesignProblem, Formulation
from robustsc.network.formulation.realised_risk import WorstDemand
from robustsc.network.formulation.requirements import Terms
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

MOST_CASES = 100_000
# Cases of no more flows than this in all are listed from the outset.
_FEW_FLOWS = 5000
_CASES_AT_ONCE, _FEWEST_JOINING = 2000, 8


class Uncertain(Conditions):
    """One scenario, in which the outages that happen and the demand are parameters.

    `hits` has a row for each period and site, or just for each site, and a column for each outage.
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
    """The exposure's groups by the outages that hit them, with `hits` as for `Uncertain`."""
    periods, own = hits.shape[0] // sites, exposure.parts[:, :sites].tocoo()
    if exposure.rule == "struck":
        hits = sp.kron(np.tri(periods), sp.eye_array(sites)) @ hits
    period = 0 if exposure.period is None else exposure.period.clip(max=periods - 1)[own.row]
    places = own.row, period * sites + own.col
    return (sp.csr_array((own.data, places), (own.shape[0], hits.shape[0])) @ hits).sign()


@dataclass(frozen=True)
class WorstCaseDesign:
    """Up to `failures` sources, hubs or groups fail throughout, and demand lies in `demand`."""

    failures: int
    demand: UncertaintySet | None

    def __post_init__(self) -> None:
        Failures(self.failures)

    def solve(
        self, problem: DesignProblem, settings: Settings, solver: str | None
    ) -> tuple[DesignProblem, Solution, str | None]:
        """Returns the problem for the cases that were generated, its solution, and the worst."""
        asked = replace(problem, network=self.at_its_greatest(problem.network))
        asked = asked if asked.is_realised else on_chords(asked, settings.gap)
        problem = weighing(asked, WorstDemand()) if asked.is_realised else asked
        structure, formulation = problem.structure, Formulation(problem)
        first, events = first_stage(formulation), structure.events
        hits = incidence(events.of_site, len(events)) if self.failures else None
        conditions = Uncertain(structure, hits, self.demand is not None)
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
        # A design is valued from the cases that are listed, so the worst must be among them.
        found, cases = run_generation(
            first,
            recourse,
            vertices,
            scaled,
            self._steepest(problem),
            lists_cases=True,
            solver=solver,
        )
        listing = replace(asked, network=self._listing(asked.network, cases))
        # The listing has other demands, and so may count in other units.
        found = found.times(structure.money_unit / listing.structure.money_unit)
        if found.points is None:
            return listing, Solution(found.certificate), None
        plan = formulation.plan(found.points[:, recourse.columns[operations.levels.id][0]])
        plan = replace(plan, structure=replace(listing.structure, arcs=structure.arcs))
        solution = Solution(found.certificate, plan, found.history)
        return listing, solution, self._in_words(listing.network)

    def check(self, problem: DesignProblem) -> None:
        for each in problem.require:
            implied = replace(problem, require=(each,)).implied_needs
            if each.needs.listed_scenarios or implied.listed_scenarios:
                raise ValueError(
                    f"{each} refers to listed scenarios, so it does not go with a worst case"
                )
        self.at_its_greatest(problem.network)

    def at_its_greatest(self, network: Structure) -> Structure:
        """The network at its greatest demand, with a calm scenario and one in which all fail."""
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
            each = np.eye(len(markets))
            least, most = (
                self.demand.minimizer(each).diagonal(),
                self.demand.maximizer(each).diagonal(),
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

    def _steepest(self, problem: DesignProblem) -> Array | None:
        """Where nothing must be delivered, losing a unit of flow costs at most the best margin."""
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

    def _listing(self, network: Structure, cases: Array) -> Structure:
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
        words = listing.scenarios.name[0]
        if self.demand is None:
            return words
        demands = [
            f"{name} {readable(d)}"
            for name, d in zip(listing.point_names, listing.markets.demand.mean[0], strict=True)
        ]
        return f"{words}: {listed(demands)}"


def can_fail(network: Structure) -> Array:
    """The events that a worst case chooses among: those that take down a source, plant or hub."""
    return network.events.any_site((network.sites.role != "market") & (network.events.length > 0))


def with_demand(markets: Markets, demand: Array) -> Markets:
    """A pattern of known demand for each row, on the first pattern's terms."""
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
    """Chords understate profit, so the adversary's bound on it holds. They get part of the gap."""
    structure, markets = problem.structure, problem.structure.markets
    if not (curved := structure.is_curved).any():
        return problem
    cost = np.minimum(structure.least_cost, markets.unit_value)
    margin = np.where(structure.is_shortage_prohibitive, markets.price, markets.unit_value) - cost
    loss = ((markets.unit_value - markets.salvage) * curved).sum()
    error = 0.05 * gap * (np.abs(margin) * markets.demand.mean).sum() / loss
    return replace(problem, linearization=Chords(max(error, 1e-7 * structure.quantity_unit)))


def is_first_start_worst(network: Structure) -> bool:
    """It is where every outage lasts to the end and no period can help another."""
    lasts = (network.events.length >= len(network.periods)).all()
    return len(network.periods) == 1 or bool(lasts and not network.carries_over)


def solve_over_starts(
    problem: DesignProblem,
    failures: int,
    planned: Outcomes | None,
    settings: Settings,
    solver: str | None,
) -> tuple[DesignProblem, Solution, str | None]:
    """The problem for the cases that were needed, its solution, and the name of the worst."""
    network, options = problem.network, interface.SolveOptions(settings, solver=solver)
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
        found = selection.solve(tree := listing(listed), options)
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

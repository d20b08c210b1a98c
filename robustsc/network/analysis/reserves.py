"""The places where stock may be added, and the cheapest reserves for a network with periods.

`StockPlaces` says where stock may be added, at what cost, and how much fits. `Reserves` finds the
cheapest reserves with which the network survives outages at every start.
"""

import math
import warnings
from contextlib import suppress
from dataclasses import dataclass, replace
from typing import Any, Self

import cvxpy as cp
import numpy as np
import pandas as pd
import scipy.sparse as sp

from robustsc._arrays import filled, incidence, positions, typical
from robustsc._checks import Array
from robustsc.network.analysis.single_outages import Outages, Trials, for_deliveries
from robustsc.network.data.arrays.goods import product_indices
from robustsc.network.data.arrays.outages import NEVER
from robustsc.network.data.arrays.scenarios import Scenarios
from robustsc.network.data.capacities.families import by_key
from robustsc.network.data.graph.arcs import DRAW, OPEN_WITH, weighted
from robustsc.network.data.graph.structure import Structure
from robustsc.network.formulation.decisions import Decisions
from robustsc.network.formulation.operations import Operations
from robustsc.network.formulation.problem import DesignProblem
from robustsc.network.formulation.requirement_base import Needs, Requirement, Terms
from robustsc.network.methods import interface, selection
from robustsc.network.methods.policy import Policy
from robustsc.network.model import Network
from robustsc.solvers.core.certificate import Status
from robustsc.solvers.core.settings import Settings
from robustsc.solvers.core.thresholds import PRECISION
from robustsc.tables import Column, InputWarning, Table
from robustsc.tables.dataset import read_table
from robustsc.tables.faults import Faults

# Marginal costs are finite differences, over this share of the stock that is added.
_STEP = 1e-2
# Under a time limit, outages are tried in batches that grow by this factor, so that some are done.
_GROWTH = 4

COSTS = Table(
    "costs",
    "The places where stock may be added.",
    (
        Column("site", "Where it is kept.", "text", True),
        Column("product", "It may be empty if there is only one.", "text"),
        Column("cost", "Of one more unit.", required=True, synonyms=("unit cost", "holding cost")),
        Column("most", "The most that may be added.", unlimited=True, synonyms=("limit",)),
    ),
    required=True,
    key=("site", "product"),
)


@dataclass(frozen=True)
class StockPlaces:
    """The places where stock may be added. A place is a product at a site.

    Attributes
    ----------
    room, site_room
        The storage that is left: in units at each place, and in weight at each site.
    note
        What was assumed about costs, if anything.
    column
        The column of `inventory` that the stock is added to. With several periods it is `reserve`,
        because a plan would use up opening stock before any outage.
    """

    site: Array
    product: Array
    cost: Array
    on_hand: Array
    room: Array
    site_room: Array
    note: str | None
    column: str

    @classmethod
    def of(cls, structure: Structure, is_open: Array, costs: Any) -> Self:
        sites, goods, inventory = structure.sites, structure.goods, structure.goods.inventory
        width, arcs, note = len(goods), structure.arcs, None
        listed = inventory.site * width + inventory.product
        ends = [end * width + arcs.product for end in (arcs.origin, arcs.destination)]
        possible = np.unique(np.concatenate([*ends, listed]))
        if costs is None:
            keys, most = possible, np.full(len(possible), np.inf)
            site, product = np.divmod(keys, width)
            by_weight = filled(
                sites.by_period["holding_cost"][0], structure.frames["sites"].holding_cost
            )
            listed_cost = np.append(inventory.holding_cost, np.nan)[positions(keys, listed)]
            cost = filled(listed_cost, by_weight[site] * goods.weight[product])
            if np.isnan(cost).any():
                note = "stock is added only where there is a holding_cost"
            if np.isnan(cost).all():
                cost = np.where(sites.role[site] == "market", np.nan, goods.weight[product])
                note = "with no holding_cost, a unit of weight costs 1 at any source, plant or hub"
        else:
            keys, cost, most = _read(costs, structure, possible)
        (site, product), row = np.divmod(keys, width), positions(keys, listed)
        on_hand = np.append(inventory.opening, 0)[row]
        column = "quantity" if len(structure.periods) == 1 else "reserve"
        room = np.minimum(most, np.append(inventory.storage, np.inf)[row] - on_hand)
        weights = inventory.opening * goods.weight[inventory.product]
        spare = sites.by_period["storage"][0] - np.bincount(inventory.site, weights, len(sites))
        room = np.minimum(room, spare[site] / goods.weight[product]).clip(min=0)
        if column == "reserve":
            on_hand = np.append(inventory.reserve, 0)[row]
            room = (room - on_hand).clip(min=0)
        kept = ~np.isnan(cost) & (is_open[site] > 0)
        columns = site[kept], product[kept], cost[kept], on_hand[kept], room[kept]
        return cls(*columns, spare.clip(min=0), note, column)

    def inventory(self, structure: Structure, added: Array, refill: Array) -> pd.DataFrame:
        """The network's table `inventory`, with the amounts `added` at each place.

        `refill` is the `reserve_cost` of each place, where the table has none.
        """
        table, width = structure.frames["inventory"].reset_index(drop=True), len(structure.goods)
        listed = positions(table.site, structure.sites.name) * width
        listed += product_indices(table, structure.products)
        keys = self.site * width + self.product
        more = np.append(added, 0)[positions(listed, keys)]
        is_new = (added > 0) & ~np.isin(keys, listed)
        new = {
            "site": structure.sites.name[self.site[is_new]],
            "product": structure.products[self.product[is_new]],
            self.column: added[is_new],
        }
        table[self.column] = np.where(
            more > 0, filled(table[self.column]) + more, table[self.column]
        )
        if self.column == "reserve":
            refill_by_row = np.append(np.where(added > 0, refill, np.nan), np.nan)[
                positions(listed, keys)
            ]
            table["reserve_cost"], new["reserve_cost"] = (
                filled(table.reserve_cost, refill_by_row),
                refill[is_new],
            )
        parts = [table, pd.DataFrame(new)]
        both = pd.concat([part for part in parts if len(part)] or parts[:1], ignore_index=True)
        both.attrs = {}
        return both

    def weights(self, structure: Structure) -> sp.csr_array:
        """The weight of a unit at each place, as a matrix of sites by places."""
        site_of_place = incidence(self.site, len(self.site_room))
        return sp.csr_array(weighted(site_of_place, structure.goods.weight[self.product]).T)

    def fit(self, structure: Structure, added: Array) -> bool:
        """Whether the sites have the storage for the amounts `added`, up to rounding."""
        return bool((self.weights(structure) @ added <= self.site_room * (1 + PRECISION)).all())

    def stocked(self, network: Network, structure: Structure) -> Network:
        """The network with some stock at every place, so that its model has a row for each."""
        with warnings.catch_warnings():
            warnings.simplefilter("ignore", InputWarning)
            some = np.where(self.on_hand > 0, 0, structure.quantity_unit)
            return network.replace(inventory=self.inventory(structure, some, 0 * some))


class Reserves:
    """The search for the cheapest reserves, and their times to survive, in a network with periods.

    A reserve is stock that may be drawn only once an outage starts, and a place is a product at a
    site. The network of `policy` must hold some reserve at each of `places`, so that its model has
    the activities that draw on them.
    """

    def __init__(self, policy: Policy, places: StockPlaces, starts: Array) -> None:
        self._policy, self._places, self._starts = Trials.of(policy).policy, places, starts
        network = policy.network
        goods, inventory, markets = network.goods, network.goods.inventory, network.markets
        listed, place_keys = (each.site * len(goods) + each.product for each in (inventory, places))
        self._rows = by_key(place_keys, listed)
        # No outage can use more of a product than goes into all the horizon's sales, directly or as
        # a component. That bounds what is worth adding.
        sold = np.bincount(markets.product, markets.demand.mean.max(axis=0), len(goods))
        self._most = np.minimum(places.room, goods.with_components(sold)[places.product])
        self._calm = self._trials(0 * self._most, self._policy.settings)
        self._backstop: Array | None = None

    def suspects(self, events: Array, settings: Settings) -> Array:
        """The outages that have to be tried, which are all.

        Under a time limit some stock for them all is found first, as the overtime may be too short.
        """
        if settings.deadline < math.inf:
            self._backstop = self._joint_stock(events, settings, settings.seconds_left / 4)
        return events

    def times(self, events: Array, added: Array, settings: Settings) -> Array:
        """The time to survive each of `events`, or NaN for those that there is no time to try."""
        trials, times = self._trials(added, settings), np.full(len(events), np.nan)
        done, size = 0, _GROWTH if settings.deadline < math.inf else len(events)
        with suppress(TimeoutError):
            while done < len(events) and settings.seconds_left:
                times[done : done + size] = trials.times_to_survive(events[done : done + size])
                done, size = done + size, size * _GROWTH
        return times

    def longest(self, events: Array, settings: Settings) -> Array:
        return self.times(events, self._most, settings)

    def cheapest(
        self, events: Array, untried: Array, settings: Settings
    ) -> tuple[Status, Array | None, float]:
        """Find the cheapest reserves, by one model of all the outages and starts that need any.

        The outages of `events` are known to need stock, and those of `untried` may need some.
        Returns the status, the stock to add at each place or None, and a lower bound on its cost.
        """
        every = np.union1d(events, untried)
        if len(untried) and self._backstop is None:
            self._backstop = self._joint_stock(every, settings)
        status, added, bound = self._cheapest_for(events, settings)
        if status == "infeasible" or (status == "optimal" and not len(untried)):
            return status, added, bound
        if added is not None and len(untried):
            more = self._joint_stock(untried, settings)
            added = None if more is None else np.maximum(added, more)
        if added is None and self._backstop is None:
            self._backstop = self._joint_stock(every, settings)
        plans, network = [added, self._backstop], self._policy.network
        fitting = [each for each in plans if each is not None and self._places.fit(network, each)]
        added = min(fitting, key=lambda each: self._places.cost @ each, default=None)
        return "no_solution" if added is None else "feasible", added, bound

    def _cheapest_for(
        self, events: Array, settings: Settings
    ) -> tuple[Status, Array | None, float]:
        trials, outages = self._trials(0 * self._most, settings), Outages(events).at(self._starts)
        try:
            if len(outages):
                outages = outages[np.flatnonzero(trials.shortage(outages, trials.counts_value) > 0)]
            if not len(outages):
                return "optimal", 0 * self._most, 0.0
            return self._surviving(outages.scenarios(self._policy.network), outages.start, settings)
        except TimeoutError:
            return "no_solution", None, 0.0

    def _joint_stock(self, events: Array, settings: Settings, seconds: float = 0) -> Array | None:
        """Some stock for all these outages, from a far smaller model than the cheapest needs.

        What survives several outages at once survives each alone, so the outages are merged into a
        few groups. More groups are tried for `seconds`, and after that until there is a plan.
        """
        network, plans, groups = self._policy.network, list[Array](), 1
        improving = settings.within(seconds)
        with suppress(TimeoutError):
            while groups <= len(events):
                if not (allowed := improving if plans else settings.with_overtime()).seconds_left:
                    break
                start = np.repeat(self._starts, groups)
                is_member = (
                    np.arange(len(start))[:, None] % groups == np.arange(len(events)) % groups
                )
                starts = np.full((len(start), len(network.events)), NEVER)
                starts[:, events] = np.where(is_member, start[:, None], NEVER)
                scenarios = Scenarios.of_course(
                    np.arange(len(start)).astype(str),
                    np.ones(len(start)),
                    network.events.course(starts),
                    pattern=network.scenarios.usual_pattern,
                )
                if (added := self._surviving(scenarios, start, allowed)[1]) is not None:
                    plans.append(added)
                groups *= _GROWTH
        return min(plans, key=lambda each: self._places.cost @ each, default=None)

    def _surviving(
        self, scenarios: Scenarios, start: Array, settings: Settings
    ) -> tuple[Status, Array | None, float]:
        """The cheapest reserves for these scenarios, whose outages begin in the periods `start`."""
        if not self._most.any():
            return "infeasible", None, 0.0
        policy, by_value = self._trials(self._most, settings).policy, self._calm.counts_value
        assert policy.planned is not None
        network = replace(policy.network, scenarios=scenarios, foresight=True)
        network = for_deliveries(policy.planned.followed_in(network, start), by_value)
        wanted = self._calm.calm_deliveries[by_value].delivered.to_numpy()
        survival = _Survival(self._places, self._most, wanted[self._starts.searchsorted(start)])
        problem = DesignProblem(network, require=(survival,), given=policy.problem.given)
        solution = selection.solve(
            problem, interface.SolveOptions(replace(settings, gap=PRECISION / 10))
        )
        certificate = solution.certificate
        if solution.plan is None:
            return certificate.status, None, 0.0
        drawn = (
            (solution.plan.flows @ _draws(solution.plan.structure, self._places))
            .toarray()
            .max(axis=0)
        )
        added = np.where(
            drawn > self._places.on_hand + 1e-9 * self._most, drawn - self._places.on_hand, 0
        )
        bound = -(certificate.bound or 0) * survival.money_unit(problem.structure)
        return certificate.status, added, max(bound, 0.0)

    def refill_costs(self, added: Array, settings: Settings) -> Array:
        """The `reserve_cost` of each place where stock is `added`.

        It is the most that one more unit there is worth when nothing fails. At this cost, a plan
        gains nothing by drawing on the reserve except to make up for an outage. Raises
        `TimeoutError` at the deadline.
        """
        # The outage of a link that no route uses does no harm, but releases every reserve. It
        # therefore shows what the reserves are worth in normal operation.
        harmless = Outages(np.array([-1]), origin=0, destination=0).at(self._starts)
        if not (step := _STEP * added * (self._places.on_hand == 0)).any():
            return step
        # Each place is valued by removing its stock while the others keep theirs, since components
        # may be useful only together.
        with_all, costs = self._trials(step, settings).profits(harmless), self.cheapest_supply()
        for place in np.flatnonzero(step):
            without = self._trials(step * (np.arange(len(step)) != place), settings).profits(
                harmless
            )
            costs[place] = max(costs[place], (with_all - without).max() / step[place])
        return np.array([float(f"{each:.6g}") for each in costs])

    def cheapest_supply(self) -> Array:
        """The least cost of supplying a unit to each place, or 0 if nothing supplies it.

        This is a floor on the refill cost, as a minimum volume can make the marginal cost lower.
        """
        network, places = self._policy.network, self._places
        arcs, nodes, width = network.arcs, network.balances, len(network.goods)
        costs = nodes.unit_costs(np.where(np.isin(arcs.kind, (OPEN_WITH, DRAW)), np.inf, arcs.cost))
        least = np.full(len(network.sites) * width, np.inf)
        gives = nodes.gives >= 0
        np.minimum.at(least, (arcs.destination * width + arcs.product)[gives], costs[gives])
        return np.nan_to_num(least[places.site * width + places.product], posinf=0).clip(min=0)

    def _trials(self, added: Array, settings: Settings | None) -> Trials:
        """A tester of single outages, with the amounts `added` to the reserves on hand."""
        problem = self._policy.problem
        goods, is_place = problem.network.goods, self._rows.sum(axis=0) > 0
        held = np.where(
            is_place, (self._places.on_hand + added) @ self._rows, goods.inventory.reserve
        )
        goods = replace(goods, inventory=replace(goods.inventory, reserve=held))
        problem = replace(problem, network=replace(problem.network, goods=goods))
        return Trials(replace(self._policy, problem=problem, settings=settings), self._starts)


@dataclass(frozen=True, eq=False)
class _Survival(Requirement):
    """Require each scenario to deliver `wanted`, and minimise the cost of added stock alone."""

    places: StockPlaces
    most: Array
    wanted: Array

    needs = Needs.only()

    def money_unit(self, structure: Structure) -> float:
        return structure.quantity_unit * typical(self.places.cost)

    def terms(self, decisions: Decisions) -> Terms:
        structure, places, unit = (
            decisions.structure,
            self.places,
            decisions.structure.quantity_unit,
        )
        added, is_limited = (
            cp.Variable(len(self.most), bounds=[0, self.most / unit]),
            np.isfinite(places.site_room),
        )
        fits = places.weights(structure)[is_limited] @ added <= places.site_room[is_limited] / unit

        def on_operations(operations: Operations) -> list[cp.Constraint]:
            served = operations.sales.income
            wanted = operations.conditions.data(
                self.wanted[operations.conditions.rows] / structure.money_unit
            )
            drawn = operations.flow @ _draws(structure, places)
            operations.weighed = 0 * operations.cost + decisions.spending
            return [served >= wanted, drawn <= (added + places.on_hand / unit)[None, :]]

        cost = places.cost * unit / self.money_unit(structure)
        return Terms([fits] if is_limited.any() else [], on_operations, [added], cost @ added)


def _draws(structure: Structure, places: StockPlaces) -> sp.csr_array:
    """A 0-1 matrix of activities by the reserves, of a product at a site, that they draw on."""
    arcs, width = structure.arcs, len(structure.goods)
    keys = np.where(arcs.kind == DRAW, arcs.origin * width + arcs.product, -1)
    return by_key(keys, places.site * width + places.product)


def _read(costs: Any, structure: Structure, possible: Array) -> tuple[Array, Array, Array]:
    """The key of each row of the table `costs`, its unit cost, and the most to add.

    A key is the site's index times the number of products, plus the product's index.
    """
    faults, products = Faults(), structure.products
    table = read_table(COSTS, costs, faults)
    faults.look_up(table, "site", structure.sites.name, "a site of the network")
    faults.look_up(table[table["product"] != ""], "product", products, "a product of the network")
    is_unsaid = (table["product"] == "") & (len(products) > 1)
    faults.flag(table, is_unsaid, "product", "it is empty, but there are several products")
    faults.raise_any()
    keys = positions(table.site, structure.sites.name) * len(products)
    keys += product_indices(table, products)
    faults.flag(
        table, ~np.isin(keys, possible), "product", "{site!r} neither makes nor receives it"
    )
    faults.flag(table, pd.Series(keys).duplicated().to_numpy(), "site", "an earlier row has it too")
    faults.raise_any()
    return keys, filled(table.cost), filled(table.most, np.inf)

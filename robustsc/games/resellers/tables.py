"""The tables of the resellers' game: their schema, their checks, and their form as arrays."""

from dataclasses import dataclass
from functools import cached_property
from typing import Self

import numpy as np
import pandas as pd

from robustsc._arrays import filled, positions, typical
from robustsc._checks import Array
from robustsc.games.inputs import (
    DESTINATION,
    ORIGIN,
    PERIOD,
    SITE,
    UNIT_COST,
    Frames,
    ScenarioTree,
    SiteArrays,
    check_sites,
    grid,
    periods_of,
    roles,
    route_kinds,
    scenarios_of,
)
from robustsc.tables.faults import Faults
from robustsc.tables.schema import Column, Table, scenarios_table, text

_PRODUCT = text("product", "Empty means every product.", of="products")
_SCENARIO = text("scenario", "Empty means every scenario.", of="scenarios")
_RESELLER = text("reseller", "The reseller.", "site", required=True, of="sites")

SCHEMA = (
    Table(
        "sites",
        "The one producer, its distribution centres, the resellers and the outside suppliers.",
        (
            SITE,
            roles("producer", "centre", "reseller", "supplier", centre=("center", "dc", "hub")),
            Column(
                "fixed_cost",
                "A centre that has one, even of 0, is a candidate; one without exists.",
            ),
            Column(
                "capacity",
                "The most that a centre or reseller takes from the producer in a period. Empty "
                "means unlimited.",
                unlimited=True,
            ),
            Column("holding_cost", "For each unit at a centre at the end of a period."),
            Column("min_order", "The least that a reseller takes from the producer in a period."),
        ),
        required=True,
        key=("site",),
    ),
    Table(
        "products",
        "What is sold.",
        (
            text("product", "A name of its own.", "name", required=True),
            Column(
                "max_price",
                "The retail price, unless `prices` gives a lower one.",
                required=True,
                synonyms=("price",),
            ),
            Column("min_price", "The lowest price that may be set."),
        ),
        required=True,
        key=("product",),
    ),
    Table(
        "routes",
        "From the producer to centres, from centres to resellers, and from suppliers to resellers. "
        "The first includes the cost of production, and the last is what a reseller pays.",
        (
            ORIGIN,
            DESTINATION,
            UNIT_COST,
            text("route", "Tells apart the routes of one link."),
            _PRODUCT,
        ),
        required=True,
        key=("origin", "destination", "route", "product"),
        synonyms=("lanes",),
        wide=True,
    ),
    Table(
        "demand",
        "All of it must be met, by the producer or from outside.",
        (
            _RESELLER,
            Column("quantity", "In one period.", required=True, synonyms=("demand",)),
            _PRODUCT,
            PERIOD,
            _SCENARIO,
        ),
        required=True,
        key=("reseller", "product", "period", "scenario"),
    ),
    Table(
        "supply",
        "Limits on the producer and the suppliers. Without a row there is none.",
        (
            text("site", "The producer or a supplier.", required=True, of="sites"),
            Column("capacity", "For each product and period.", required=True),
            _PRODUCT,
        ),
        key=("site", "product"),
    ),
    Table(
        "prices",
        "Retail prices that the producer has fixed.",
        (_RESELLER, Column("price", "Within the product's range.", required=True), _PRODUCT),
        key=("reseller", "product"),
    ),
    scenarios_table("Without it, nothing fails."),
    Table(
        "disruptions",
        "Damage to centres, and routes that are cut.",
        (
            text("scenario", "The scenario.", required=True, of="scenarios"),
            text("site", "The centre that is damaged. Leave it empty for a route.", of="sites"),
            Column("loss", "The share of the centre's capacity lost; 1 if empty.", most=1),
            text("origin", "The start of the route that is cut.", "from", of="sites"),
            text("destination", "Its end.", "to", of="sites"),
            text("route", "Empty means all the routes of the link."),
            PERIOD,
        ),
        key=("scenario", "site", "origin", "destination", "route", "period"),
    ),
    Table(
        "parameters",
        "One row.",
        (
            Column(
                "commission",
                "The resellers' share of the price of the producer's goods.",
                required=True,
                most=1,
            ),
            Column(
                "budget",
                "The most that new centres may cost. Empty means no limit.",
                unlimited=True,
            ),
        ),
        required=True,
    ),
)

# The kinds of link, and the roles that each joins.
INBOUND, OUTBOUND, OUTSIDE = range(3)
_KINDS = (("producer", "centre"), ("centre", "reseller"), ("supplier", "reseller"))
# For each optional column of `sites`, the roles that may have a value in it.
_COLUMNS = {
    "fixed_cost": ["centre"],
    "capacity": ["centre", "reseller"],
    "holding_cost": ["centre"],
    "min_order": ["reseller"],
}


@dataclass(frozen=True)
class ResellersArrays(SiteArrays):
    """The checked tables of the resellers' game, as arrays.

    A link joins two sites, and may have several routes. Only the cheapest route that survives in a
    scenario and period matters, so that one is kept.

    Attributes
    ----------
    kind
        For each link: `INBOUND` to a centre, `OUTBOUND` from one, or `OUTSIDE` from a supplier.
    cost, route
        By scenario, period, product and link: the unit cost and name of the route that is kept. The
        cost is infinite where every route is cut.
    is_cut
        By scenario, period and route: whether a disruption cuts the route.
    demand
        By scenario, period, product and site: the quantity demanded, which is 0 except at
        resellers.
    capacity, intact
        By scenario, period and site: the capacity left after damage, and the share that is left.
    supply, prices
        By product and site: the most that it can supply in a period, and the retail price there.
    """

    products: pd.DataFrame
    kind: Array
    cost: Array
    route: Array
    is_cut: Array
    demand: Array
    capacity: Array
    intact: Array
    supply: Array
    prices: Array
    commission: float
    budget: float

    @classmethod
    def of(cls, frames: Frames, faults: Faults) -> Self:
        sites, routes, disruptions = frames["sites"], frames["routes"], frames["disruptions"]
        kind, periods = route_kinds(frames, _KINDS, faults), periods_of(frames, faults)
        _check(frames, faults)
        (scenarios, probability), products = scenarios_of(frames), frames["products"]
        time_axes = {"scenario": scenarios, "period": periods}
        ends = np.column_stack(
            [positions(routes[c], sites.site) for c in ("origin", "destination")]
        )
        links, first, link = np.unique(ends, axis=0, return_index=True, return_inverse=True)
        # The routes of each link are numbered from 0 (their `rank`), so that their costs fit in one
        # array by link and rank, from which the cheapest surviving route is taken.
        numbered = routes.assign(link=link.ravel())
        numbered["rank"] = numbered.groupby("link").route.transform(
            lambda names: pd.factorize(names)[0]
        )
        route_axes = {"link": range(len(links)), "rank": range(numbered["rank"].max() + 1)}
        cost = grid(
            numbered, routes.unit_cost, {"product": products["product"], **route_axes}, np.inf
        )
        cuts = disruptions.merge(numbered, on=["origin", "destination"], suffixes=("_cut", ""))
        cuts = cuts[(cuts.route_cut == "") | (cuts.route_cut == cuts.route)]
        blocked = grid(cuts, np.inf, time_axes | route_axes, 0)
        cost = cost + blocked[:, :, None]
        label = np.full(cost.shape[-2:], "", dtype=object)
        label[numbered.link, numbered["rank"]] = numbered.route
        damage, product_axis = disruptions[disruptions.site != ""], {"product": products["product"]}
        intact = 1 - grid(damage, filled(damage.loss, 1), time_axes | {"site": sites.site}, 0)
        prices, demand, supply = frames["prices"], frames["demand"], frames["supply"]
        fixed_prices = grid(prices, prices.price, product_axis | {"reseller": sites.site})
        lowest, highest = (products[end].to_numpy()[:, None] for end in ("min_price", "max_price"))
        for p, site in np.argwhere((fixed_prices > highest) | (fixed_prices < lowest)):
            named = (prices.reseller == sites.site.iloc[site]) & (
                prices.price == fixed_prices[p, site]
            )
            faults.flag(prices, named, "price", "{price:g} is outside the product's range")
        parameters = frames["parameters"].iloc[0]
        return cls(
            sites=sites,
            scenarios=scenarios,
            probability=probability,
            origin=links[:, 0],
            destination=links[:, 1],
            products=products,
            kind=kind[first],
            cost=cost.min(axis=-1),
            route=label[np.arange(len(links)), cost.argmin(axis=-1)],
            is_cut=np.isinf(blocked).reshape(*blocked.shape[:2], -1),
            demand=grid(
                demand, demand.quantity, time_axes | product_axis | {"reseller": sites.site}, 0
            ),
            capacity=np.where(intact > 0, filled(sites.capacity, np.inf), 0) * intact,
            intact=intact,
            supply=grid(supply, supply.capacity, product_axis | {"site": sites.site}, np.inf),
            prices=filled(fixed_prices, highest),
            commission=parameters.commission,
            budget=float(filled(parameters.budget, np.inf)),
        )

    @cached_property
    def quantity_unit(self) -> float:
        """The unit in which the models count quantities.

        It is a typical demand, but at most about 1,024 times the smallest, so that even a small
        reseller's demand stays well above the solver's tolerances.
        """
        largest = self.demand.max()
        smallest = self.demand.min(where=self.demand > 1e-9 * largest, initial=largest)
        return min(typical(self.demand), 1024 * typical(smallest))

    @property
    def money_unit(self) -> float:
        return self.quantity_unit * typical(self.products.max_price)

    @property
    def is_candidate(self) -> Array:
        return ((self.sites.role == "centre") & self.sites.fixed_cost.notna()).to_numpy()

    @property
    def candidates(self) -> Array:
        return np.flatnonzero(self.is_candidate)

    @property
    def fixed_cost(self) -> Array:
        return self.sites.fixed_cost.to_numpy()[self.candidates]

    def tree(self, foresight: bool) -> ScenarioTree:
        """The scenario tree, in which a period's flows may depend on all that is seen up to then.

        What is seen is the routes that are cut, the damage and the demand, including that period's.
        With `foresight`, each scenario is known from the start.
        """
        demand = self.demand.reshape(*self.demand.shape[:2], -1)
        return ScenarioTree.of(np.dstack([self.is_cut, self.intact, demand]), foresight)

    def affords(self, designs: Array) -> Array:
        return designs @ self.fixed_cost <= self.budget * (1 + 1e-12)


def _check(frames: Frames, faults: Faults) -> None:
    """Raise the faults in the tables that the schema alone cannot detect."""
    sites, routes, disruptions, products = (
        frames[n] for n in ("sites", "routes", "disruptions", "products")
    )
    check_sites(frames, ("producer", "centre", "reseller"), _COLUMNS, faults)
    is_second_producer = (sites.role == "producer") & sites.role.duplicated()
    faults.flag(sites, is_second_producer, "role", "there is one producer only")
    for table, column, allowed in (
        ("demand", "reseller", ["reseller"]),
        ("prices", "reseller", ["reseller"]),
        ("supply", "site", ["producer", "supplier"]),
        ("disruptions", "site", ["centre"]),
    ):
        faults.require_role(frames[table], column, sites, allowed)
    faults.flag(
        products, products.min_price > products.max_price, "min_price", "it is above max_price"
    )
    on_route = (disruptions.origin != "") | (disruptions.destination != "")
    faults.flag(
        disruptions,
        (disruptions.site != "") == on_route,
        "site",
        "give either a centre, or a route's origin and destination",
    )
    faults.flag(
        disruptions,
        on_route & (disruptions.loss < 1),
        "loss",
        "a route is cut wholly; leave it empty",
    )
    known = {
        (a, b, name)
        for a, b, route in routes[["origin", "destination", "route"]].values
        for name in (route, "")
    }
    unknown = [
        tuple(row) not in known for row in disruptions[["origin", "destination", "route"]].values
    ]
    faults.flag(
        disruptions,
        on_route & np.array(unknown, dtype=bool),
        "destination",
        "no such route goes from {origin!r} to {destination!r}",
    )
    faults.raise_any()

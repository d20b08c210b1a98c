"""The resellers' game as arrays."""

from dataclasses import dataclass
from functools import cached_property
from typing import Self

import numpy as np
import pandas as pd

from robustsc._arrays import filled, positions, typical
from robustsc._checks import Array
from robustsc.games.common import Frames, check_sites, grid, periods_of, route_kinds, scenarios_of
from robustsc.tables.faults import Faults

_KINDS = (("producer", "centre"), ("centre", "reseller"), ("supplier", "reseller"))
_COLUMNS = {
    "fixed_cost": ["centre"],
    "capacity": ["centre", "reseller"],
    "holding_cost": ["centre"],
    "min_order": ["reseller"],
}


@dataclass(frozen=True)
class Trade:
    """A link joins two sites. Only its cheapest surviving route matters, so that one is kept.

    Attributes
    ----------
    kind
        For each link: 0 into a centre, 1 out of one, and 2 from a supplier.
    cost, route
        By scenario, period, product and link; the cost is infinite where every route is cut.
    demand
        By scenario, period, product and site.
    capacity, intact
        By scenario, period and site: what is left after damage, and that as a share.
    supply, prices
        By product and site.
    """

    sites: pd.DataFrame
    products: pd.DataFrame
    scenarios: Array
    probability: Array
    origin: Array
    destination: Array
    kind: Array
    cost: Array
    route: Array
    demand: Array
    capacity: Array
    intact: Array
    supply: Array
    prices: Array
    commission: float
    budget: float

    @classmethod
    def of(cls, frames: Frames, faults: Faults) -> Self:
        sites, routes, hits = frames["sites"], frames["routes"], frames["disruptions"]
        kind, periods = route_kinds(frames, _KINDS, faults), periods_of(frames, faults)
        _check(frames, faults)
        (scenarios, probability), products = scenarios_of(frames), frames["products"]
        when = {"scenario": scenarios, "period": periods}
        ends = np.column_stack(
            [positions(routes[c], sites.site) for c in ("origin", "destination")]
        )
        links, first, link = np.unique(ends, axis=0, return_index=True, return_inverse=True)
        # Each route gets a rank within its link, so that all fit in one array.
        numbered = routes.assign(link=link.ravel())
        numbered["rank"] = numbered.groupby("link").route.transform(
            lambda names: pd.factorize(names)[0]
        )
        ways = {"link": range(len(links)), "rank": range(numbered["rank"].max() + 1)}
        cost = grid(numbered, routes.unit_cost, {"product": products["product"], **ways}, np.inf)
        cuts = hits.merge(numbered, on=["origin", "destination"], suffixes=("_cut", ""))
        cuts = cuts[(cuts.route_cut == "") | (cuts.route_cut == cuts.route)]
        cost = cost + grid(cuts, np.inf, when | ways, 0)[:, :, None]
        label = np.full(cost.shape[-2:], "", dtype=object)
        label[numbered.link, numbered["rank"]] = numbered.route
        damage, each = hits[hits.site != ""], {"product": products["product"]}
        left = 1 - grid(damage, filled(damage.loss, 1), when | {"site": sites.site}, 0)
        fixed = grid(frames["prices"], frames["prices"].price, each | {"reseller": sites.site})
        for p, site in np.argwhere(
            (fixed > products.max_price.values[:, None])
            | (fixed < products.min_price.values[:, None])
        ):
            rows = frames["prices"]
            named = (rows.reseller == sites.site.iloc[site]) & (rows.price == fixed[p, site])
            faults.flag(rows, named, "price", "{price:g} is outside the product's range")
        parameters = frames["parameters"].iloc[0]
        return cls(
            sites,
            products,
            scenarios,
            probability,
            links[:, 0],
            links[:, 1],
            kind[first],
            cost.min(axis=-1),
            label[np.arange(len(links)), cost.argmin(axis=-1)],
            grid(
                frames["demand"],
                frames["demand"].quantity,
                when | each | {"reseller": sites.site},
                0,
            ),
            np.where(left > 0, filled(sites.capacity, np.inf), 0) * np.where(left > 0, left, 1),
            left,
            grid(frames["supply"], frames["supply"].capacity, each | {"site": sites.site}, np.inf),
            filled(fixed, products.max_price.to_numpy()[:, None]),
            parameters.commission,
            float(filled(parameters.budget, np.inf)),
        )

    @property
    def names(self) -> Array:
        return self.sites.site.to_numpy(object)

    @cached_property
    def quantity_unit(self) -> float:
        """Models count in this, so that even a small reseller's demand is above any tolerance."""
        largest = self.demand.max()
        smallest = self.demand.min(where=self.demand > 1e-9 * largest, initial=largest)
        return min(typical(self.demand), 1024 * typical(smallest))

    @property
    def money_unit(self) -> float:
        return self.quantity_unit * typical(self.products.max_price)

    def having(self, role: str) -> Array:
        return np.flatnonzero(self.sites.role == role)

    @property
    def candidates(self) -> Array:
        return np.flatnonzero((self.sites.role == "centre") & self.sites.fixed_cost.notna())

    @property
    def fixed_cost(self) -> Array:
        return self.sites.fixed_cost.to_numpy()[self.candidates]

    def affords(self, designs: Array) -> Array:
        return designs @ self.fixed_cost <= self.budget * (1 + 1e-12)


def _check(frames: Frames, faults: Faults) -> None:
    sites, routes, hits, products = (
        frames[n] for n in ("sites", "routes", "disruptions", "products")
    )
    check_sites(frames, _COLUMNS, faults)
    for role in ("producer", "centre", "reseller"):
        if not (sites.role == role).any():
            faults.add("sites", None, "role", f"there is no {role}")
    faults.flag(
        sites,
        (sites.role == "producer") & sites.role.duplicated(),
        "role",
        "there is one producer only",
    )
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
    on_route = (hits.origin != "") | (hits.destination != "")
    faults.flag(
        hits,
        (hits.site != "") == on_route,
        "site",
        "give either a centre, or a route's origin and destination",
    )
    faults.flag(hits, on_route & (hits.loss < 1), "loss", "a route is cut wholly; leave it empty")
    known = {
        (a, b, name)
        for a, b, route in routes[["origin", "destination", "route"]].values
        for name in (route, "")
    }
    unknown = [tuple(row) not in known for row in hits[["origin", "destination", "route"]].values]
    faults.flag(
        hits,
        on_route & np.array(unknown, dtype=bool),
        "destination",
        "no such route goes from {origin!r} to {destination!r}",
    )
    faults.raise_any()

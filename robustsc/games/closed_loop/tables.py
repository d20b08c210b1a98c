"""The tables of the closed-loop game: their schema, their checks, and their form as arrays."""

from dataclasses import dataclass, fields
from typing import Self

import numpy as np
import pandas as pd

from robustsc._arrays import filled, positions
from robustsc._checks import Array
from robustsc.games.closed_loop.competition import Competition
from robustsc.games.inputs import (
    DESTINATION,
    ORIGIN,
    PERIOD,
    SITE,
    UNIT_COST,
    Frames,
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

SCHEMA = (
    Table(
        "sites",
        "Every place in the loop.",
        (
            SITE,
            roles(
                *("supplier", "plant", "centre", "market", "inspection", "recycler", "dump"),
                centre=("center", "dc", "hub"),
                market=("customer",),
                dump=("disposal",),
            ),
            Column(
                "fixed_cost",
                "With one, even of 0, a supplier needs a contract, and a centre or inspection "
                "site is new. Only new centres lend, and only the others borrow.",
            ),
            Column(
                "capacity",
                "In one period: a supplier's for each material, a plant's output, and the intake "
                "of a centre or inspection site. It also limits a centre's stock and net "
                "outflow. Empty means unlimited.",
                unlimited=True,
            ),
            Column("unit_cost", "For each unit that a plant makes."),
            Column(
                "material_capacity",
                "The most material that a plant takes in, and the most that it holds.",
                unlimited=True,
            ),
            Column(
                "holding_cost",
                "For each unit of material at a plant, or of product at a centre, at the end of "
                "a period.",
            ),
            Column(
                "loss_mean",
                "The mean of the normal share of capacity that an existing centre loses.",
                most=1,
            ),
            Column("loss_sd", "Its standard deviation.", most=1),
        ),
        required=True,
        key=("site",),
    ),
    Table(
        "materials",
        "What the product is made of.",
        (
            text("material", "A name of its own.", "name", required=True),
            Column("per_product", "Units in one product.", required=True),
            Column(
                "reuse_fraction", "Units that one return gives straight back to a plant.", most=1
            ),
            Column(
                "recycle_fraction",
                "Units that it gives through a recycler. What is left of all materials' "
                "fractions is dumped.",
                most=1,
            ),
        ),
        required=True,
        key=("material",),
    ),
    Table(
        "routes",
        "Supplier to plant to centre to market; new centre to existing one; market to inspection; "
        "inspection to plant, recycler or dump; and recycler to plant. Costs include purchase, "
        "buying back and inspection.",
        (
            ORIGIN,
            DESTINATION,
            UNIT_COST,
            text("material", "Empty means every material, or the product.", of="materials"),
        ),
        required=True,
        key=("origin", "destination", "material"),
        synonyms=("lanes",),
        wide=True,
    ),
    Table(
        "demand",
        "At prices p and r, the leader sells base − slope × p + cross_slope × r, and its rival "
        "rival_base − rival_slope × r + cross_slope × p.",
        (
            text("market", "The market.", "site", required=True, of="sites"),
            Column("base", "The leader's demand at prices of zero.", required=True),
            Column("rival_base", "The rival's.", required=True),
            Column(
                "slope",
                "Sales lost to a unit rise in the leader's own price.",
                required=True,
                least=1e-30,
            ),
            Column("rival_slope", "The same for the rival.", required=True, least=1e-30),
            Column(
                "cross_slope", "Sales gained from a unit rise in the other's price.", required=True
            ),
            Column("rival_cost", "The rival's cost for each unit.", required=True),
            Column("min_price", "The lowest price that the leader may set."),
            PERIOD,
        ),
        required=True,
        key=("market", "period"),
    ),
    scenarios_table("Without it, nothing fails."),
    Table(
        "disruptions",
        "Suppliers that deliver nothing.",
        (
            text("scenario", "The scenario.", required=True, of="scenarios"),
            text("site", "The supplier.", "supplier", required=True, of="sites"),
            PERIOD,
        ),
        key=("scenario", "site", "period"),
    ),
    Table(
        "parameters",
        "One row.",
        (
            Column(
                "return_fraction",
                "The share of sales that comes back in the same period.",
                required=True,
                most=1,
            ),
            Column(
                "rival_capacity",
                "The most that the rival sells in a period. Empty means unlimited.",
                unlimited=True,
            ),
            Column(
                "loss_correlation",
                "Between the losses of any two existing centres.",
                least=-1,
                most=1,
            ),
        ),
        required=True,
    ),
)


PRICES = Table(
    "prices",
    "The leader's prices. An empty label stands for all.",
    (Column("price", "", required=True), text("market", ""), PERIOD, text("scenario", "")),
    required=True,
    key=("market", "period", "scenario"),
)

# For each kind of route: the role of its origin, the role of its destination, and whether it
# carries materials rather than the product or waste.
KINDS = {
    "purchase": ("supplier", "plant", True),
    "output": ("plant", "centre", False),
    "loan": ("centre", "centre", False),
    "delivery": ("centre", "market", False),
    "return": ("market", "inspection", False),
    "reuse": ("inspection", "plant", True),
    "recycling": ("inspection", "recycler", True),
    "recycled": ("recycler", "plant", True),
    "waste": ("inspection", "dump", False),
}
# For each optional column of `sites`, the roles that may have a value in it.
_COLUMNS = {
    "fixed_cost": ["supplier", "centre", "inspection"],
    "capacity": ["supplier", "plant", "centre", "inspection"],
    "unit_cost": ["plant"],
    "material_capacity": ["plant"],
    "holding_cost": ["plant", "centre"],
    "loss_mean": ["centre"],
    "loss_sd": ["centre"],
}


@dataclass(frozen=True)
class ClosedLoopArrays(SiteArrays):
    """The checked tables of the closed-loop game, as arrays.

    A route that carries materials has an arc for each material, and any other route has one arc.

    Attributes
    ----------
    works
        By scenario, period and site: 0 where a supplier is down, and otherwise 1.
    material
        By arc: the position of its material, or -1 for the product and for waste.
    kind, cost
        By arc: its key in `KINDS`, and its unit cost, which includes making at a plant.
    competition
        The demand curves, with a row for each period.
    """

    materials: pd.DataFrame
    works: Array
    material: Array
    kind: Array
    cost: Array
    competition: Competition
    return_fraction: float
    loss_correlation: float

    @classmethod
    def of(cls, frames: Frames, faults: Faults) -> Self:
        sites, routes, materials, demand = (
            frames[n] for n in ("sites", "routes", "materials", "demand")
        )
        kind = route_kinds(frames, [k[:2] for k in KINDS.values()], faults)
        periods = periods_of(frames, faults)
        carries = np.array([k[2] for k in KINDS.values()])[kind]
        _check(frames, kind, carries, faults)
        where = {"period": periods, "market": sites.site[sites.role == "market"]}
        parameters = frames["parameters"].iloc[0]
        columns = {
            f.name: grid(demand, filled(demand[f.name]), where) for f in fields(Competition)[:-1]
        }
        competition = Competition(
            **columns, rival_capacity=float(filled(parameters.rival_capacity, np.inf))
        )
        for period, market in np.argwhere(np.isnan(competition.base)):
            cause = f"{where['market'].iloc[market]!r} has no row for period {period + 1}"
            faults.add("demand", None, "market", cause)

        ends = routes.assign(link=routes.groupby(["origin", "destination"], sort=False).ngroup())
        first = np.flatnonzero(~ends.link.duplicated())
        cost = grid(
            ends, routes.unit_cost, {"link": range(len(first)), "material": materials.material}
        )
        # `cost` has a column for each material. A route that carries the product or waste gets a
        # single arc, for which the first column is used.
        has_arc = carries[first, None] | (np.arange(len(materials)) == 0)
        link, material = np.nonzero(~np.isnan(cost) & has_arc)
        origin, destination = (
            positions(routes[c], sites.site)[first[link]] for c in ("origin", "destination")
        )
        scenarios, probability = scenarios_of(frames)
        outage_axes = {"scenario": scenarios, "period": periods, "site": sites.site}
        return cls(
            sites=sites,
            scenarios=scenarios,
            probability=probability,
            origin=origin,
            destination=destination,
            materials=materials,
            works=grid(frames["disruptions"], 0, outage_axes, 1),
            material=np.where(carries[first[link]], material, -1),
            kind=np.array(list(KINDS))[kind[first[link]]],
            cost=cost[link, material] + filled(sites.unit_cost)[origin],
            competition=competition,
            return_fraction=parameters.return_fraction,
            loss_correlation=float(filled(parameters.loss_correlation)),
        )

    @property
    def is_candidate(self) -> Array:
        may_be_new = self.sites.role.isin(_COLUMNS["fixed_cost"])
        return (may_be_new & self.sites.fixed_cost.notna()).to_numpy()


def _check(frames: Frames, kind: Array, carries: Array, faults: Faults) -> None:
    """Raise the faults in the tables that the schema alone cannot detect.

    For each route, `kind` is its position in `KINDS` or -1, and `carries` is whether it carries
    materials.
    """
    sites, routes, materials, demand = (
        frames[n] for n in ("sites", "routes", "materials", "demand")
    )
    check_sites(frames, ("supplier", "plant", "centre", "market"), _COLUMNS, faults)
    faults.require_role(demand, "market", sites, ["market"])
    faults.require_role(frames["disruptions"], "site", sites, ["supplier"])
    is_new = sites.fixed_cost.notna()
    for column in ("loss_mean", "loss_sd"):
        at_risk = (sites.role == "centre") & (sites[column] > 0)
        faults.flag(
            sites, at_risk & is_new, column, "a new centre loses no capacity; leave it empty"
        )
        faults.flag(
            sites,
            at_risk & sites.capacity.isna(),
            "capacity",
            "it is empty, but a share of it can be lost",
        )
    lends = routes.origin.isin(sites.site[is_new]) & ~routes.destination.isin(sites.site[is_new])
    faults.flag(
        routes,
        (kind == list(KINDS).index("loan")) & ~lends,
        "destination",
        "only a new centre lends, and only to an existing one",
    )
    faults.flag(
        routes,
        (kind >= 0) & ~carries & (routes.material != ""),
        "material",
        "this route carries no material; leave it empty",
    )
    recovered = filled(materials.reuse_fraction) + filled(materials.recycle_fraction)
    if recovered.sum() > 1 + 1e-9:
        cause = f"all fractions sum to {recovered.sum():g}, which is above 1"
        faults.add("materials", None, "recycle_fraction", cause)
    determinant = demand.slope * demand.rival_slope - demand.cross_slope**2
    faults.flag(
        demand, determinant <= 0, "cross_slope", "its square must be below slope × rival_slope"
    )
    choke_price = (
        demand.rival_slope * demand.base + demand.cross_slope * demand.rival_base
    ) / determinant
    faults.flag(
        demand,
        (determinant > 0) & (demand.min_price > choke_price),
        "min_price",
        "nothing sells at this price or above",
    )
    parameters, existing = frames["parameters"], ((sites.role == "centre") & ~is_new).sum()
    faults.flag(
        parameters,
        parameters.loss_correlation * (existing - 1) < -1,
        "loss_correlation",
        f"{existing} centres cannot all have this correlation",
    )
    if (parameters.return_fraction > 0).any() and not (kind == list(KINDS).index("return")).any():
        cause = "there are returns, but no route from a market to an inspection site"
        faults.add("routes", None, None, cause)
    faults.raise_any()

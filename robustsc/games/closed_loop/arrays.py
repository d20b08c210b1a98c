"""The closed loop as arrays, and the tree of periods and scenarios over which it is planned."""

from dataclasses import dataclass, fields
from typing import Self

import numpy as np
import pandas as pd

from robustsc._arrays import filled, positions
from robustsc._checks import Array
from robustsc.games.arrays import (
    Frames,
    SiteArrays,
    check_sites,
    grid,
    periods_of,
    route_kinds,
    scenarios_of,
)
from robustsc.games.closed_loop.competition import Competition
from robustsc.tables.faults import Faults

# The roles that each kind of route joins, and whether it carries materials.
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
class Arrays(SiteArrays):
    """An arc is a route and a material, or -1 for the product and for waste.

    `works` is by scenario, period and site; `competition` has a row for each period.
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
        # A route without materials has one arc, which stands in the first material's place.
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
    choke = (
        demand.rival_slope * demand.base + demand.cross_slope * demand.rival_base
    ) / determinant
    faults.flag(
        demand,
        (determinant > 0) & (demand.min_price > choke),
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

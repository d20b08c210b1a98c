"""Random instances of the games, at the papers' sizes by default. The papers publish no data."""

from itertools import pairwise
from typing import Any

import numpy as np
import pandas as pd

from robustsc._checks import Array
from robustsc.cases.random_networks import distances, names
from robustsc.games import ClosedLoop, Opportunistic, Resellers
from robustsc.games.inputs import rows_of


def random_opportunistic(
    echelons: int = 4, partners: int = 12, samples: int = 100, *, seed: int = 0
) -> Opportunistic:
    """A random opportunistic game, drawn from the ranges of Golpîra's Table 1.

    The delivery costs, the sample size and the fill rate are not from the paper.
    """
    rng = np.random.default_rng(seed)
    tiers = [names(f"{echelon + 1}-", partners) for echelon in range(echelons)]
    shape, square = (echelons, partners), (partners, partners)
    sites = rows_of(
        {"echelon": np.arange(echelons) + 1, "partner": range(partners)},
        site=np.array(tiers),
        unit_cost=rng.uniform(20, 60, shape),
        capacity=rng.uniform(500, 700, shape),
    )
    routes = [
        rows_of(
            {"origin": a, "destination": b},
            fixed_cost=rng.uniform(1000, 5000, square),
            unit_cost=rng.uniform(10, 30, square),
        )
        for a, b in pairwise(tiers)
    ]
    delivery, backorder = rng.uniform(10, 30, (2, partners, samples))
    return Opportunistic(
        sites=sites.drop(columns="partner"),
        routes=pd.concat(routes) if routes else None,
        demand={"quantity": rng.uniform(50, 600, samples)},
        cost_samples={
            "retailer": np.repeat(tiers[-1], samples),
            "delivery_cost": delivery.ravel(),
            "backorder_cost": backorder.ravel(),
        },
        parameters=[{"min_fill_rate": 0.8}],
    )


def _sites(role: str, labels: Array, **columns: Any) -> pd.DataFrame:
    return pd.DataFrame({"site": labels, "role": role, **columns})


def random_resellers(
    existing: int = 6,
    candidates: int = 5,
    resellers: int = 18,
    *,
    suppliers: int = 3,
    routes: int = 4,
    products: int = 5,
    periods: int = 4,
    scenarios: int = 4,
    seed: int = 0,
) -> Resellers:
    """A random resellers' game in which every design is feasible.

    One route to each reseller, through its nearest existing centre, never fails, and the outside
    suppliers can cover all demand. Later scenarios are more severe and less likely.
    """
    rng = np.random.default_rng(seed)
    uniform, count = rng.uniform, existing + candidates
    centres = np.append(names("DC", existing), names("New", candidates))
    reseller_names = names("R", resellers)
    supplier_names = names("Supplier", suppliers)
    product_names = names("P", products)
    route_names = names("route", routes)
    plant = rng.random((1, 2))
    at_centre = rng.random((count, 2))
    at_reseller = rng.random((resellers, 2))
    severity, max_price = np.linspace(0, 1, scenarios), uniform(40, 80, products)
    when = {"scenario": names("s", scenarios), "period": np.arange(periods) + 1}
    demand = (
        uniform(20, 60, (resellers, products))
        * uniform(0.9, 1.2, (scenarios, 1, 1, 1))
        * uniform(0.8, 1.2, (scenarios, periods, resellers, products))
    )
    mean_demand = demand.sum(axis=(2, 3)).mean()
    # The existing centres' capacities add up to about half of a period's mean demand, and so do the
    # candidates'.
    group_size = np.repeat([existing, candidates], [existing, candidates])
    capacity = uniform(0.8, 1.2, count) * 0.5 * mean_demand / group_size
    fixed_cost = (
        capacity[existing:] * periods * 0.8 * max_price.mean() * uniform(0.2, 0.5, candidates)
    )

    def route_costs(distance: Array) -> Array:
        markup = (1 + 0.15 * np.arange(routes))[:, None]
        noise = uniform(0.8, 1.2, (*distance.shape, 1, products))
        return distance[..., None, None] * markup * max_price / 60 * noise

    route_axes = {"route": route_names, "product": product_names}
    offers = (
        0.8
        * max_price
        * uniform(0.9, 1.2, (resellers, products))
        * uniform(0.95, 1.05, (suppliers, 1, 1))
    )
    lanes = [
        rows_of(
            {"origin": ["Producer"], "destination": centres} | route_axes,
            unit_cost=route_costs(2 + 6 * distances(plant, at_centre)),
        ),
        rows_of(
            {"origin": centres, "destination": reseller_names} | route_axes,
            unit_cost=route_costs(1 + 12 * distances(at_centre, at_reseller)),
        ),
        rows_of(
            {"origin": supplier_names, "destination": reseller_names, "product": product_names},
            unit_cost=offers,
        ),
    ]
    damaged = rng.random((scenarios, periods, existing)) < 0.6 * severity[:, None, None]
    loss = damaged * uniform(0.3, 0.8, damaged.shape)
    nearest = distances(at_centre[:existing], at_reseller).argmin(axis=0)

    def cuts(starts: int, ends: int, link_chance: float) -> Array:
        chance = severity[:, None, None, None, None]
        shape = scenarios, periods, starts, ends
        route_is_cut = rng.random((*shape, routes)) < 0.3 * chance
        link_is_cut = rng.random((*shape, 1)) < link_chance * chance
        return route_is_cut | link_is_cut

    inbound, outbound = cuts(1, count, 0.15), cuts(count, resellers, 0.3)
    inbound[:, :, 0, nearest, 0] = outbound[:, :, nearest, np.arange(resellers), 0] = False
    disruptions = [
        rows_of(when | {"site": centres[:existing]}, damaged, loss=loss),
        rows_of(
            when | {"origin": ["Producer"], "destination": centres, "route": route_names}, inbound
        ),
        rows_of(
            when | {"origin": centres, "destination": reseller_names, "route": route_names},
            outbound,
        ),
    ]
    least_capacity = capacity[:existing] * (1 - loss.max(axis=(0, 1)))
    by_reseller, by_product = demand.sum(axis=3), demand.sum(axis=2)
    min_order = np.minimum(
        uniform(0.1, 0.2, resellers) * by_reseller.min(axis=(0, 1)),
        (least_capacity / np.bincount(nearest, minlength=existing).clip(min=1))[nearest],
    )
    supply = np.vstack(
        [
            uniform(0.8, 1.1, products) * by_product.mean(axis=(0, 1)),
            np.tile(np.ceil(by_product.max(axis=(0, 1)) / suppliers), (suppliers, 1)),
        ]
    )
    sites = [
        _sites("producer", np.array(["Producer"])),
        _sites(
            "centre",
            centres,
            capacity=capacity,
            holding_cost=uniform(0.5, 1.5, count),
            fixed_cost=np.append(np.full(existing, np.nan), fixed_cost),
        ),
        _sites(
            "reseller",
            reseller_names,
            capacity=uniform(0.9, 1.1, resellers) * by_reseller.max(axis=(0, 1)),
            min_order=min_order,
        ),
        _sites("supplier", supplier_names),
    ]
    return Resellers(
        sites=pd.concat(sites),
        products={"product": product_names, "max_price": max_price, "min_price": 0.6 * max_price},
        routes=pd.concat(lanes),
        demand=rows_of(
            when | {"reseller": reseller_names, "product": product_names}, quantity=demand
        ),
        supply=rows_of(
            {"site": ["Producer", *supplier_names], "product": product_names}, capacity=supply
        ),
        scenarios={
            "scenario": when["scenario"],
            "probability": (1 - 0.7 * severity) / (1 - 0.7 * severity).sum(),
        },
        disruptions=pd.concat(disruptions),
        parameters=[{"commission": 0.2, "budget": 0.8 * fixed_cost.sum()}],
    )


def random_closed_loop(
    markets: int = 5,
    periods: int = 3,
    scenarios: int = 4,
    *,
    materials: int = 2,
    candidates: int = 3,
    seed: int = 0,
) -> ClosedLoop:
    """A random closed-loop game, with `candidates` new centres and as many inspection sites.

    There are two each of unreliable suppliers, contract suppliers, plants, existing centres,
    recyclers and dumps.

    Demand rises over the periods. In every scenario but the first, an unreliable supplier fails
    from some period on.
    """
    rng = np.random.default_rng(seed)
    uniform, volume = rng.uniform, 70 * markets
    counts = {
        "Spot": 2,
        "Contract": 2,
        "Plant": 2,
        "DC": 2,
        "New": candidates,
        "M": markets,
        "Inspect": candidates,
        "Recycler": 2,
        "Dump": 2,
    }
    label = {kind: names(kind, count) for kind, count in counts.items()}
    place = {kind: rng.random((count, 2)) for kind, count in counts.items()}
    per_product, parts = uniform(0.8, 1.2, materials), names("material", materials)

    def share_of_volume(kind: str, low: float, high: float, times: float = 1) -> Array:
        return uniform(low, high, counts[kind]) * volume * times / counts[kind]

    sites = [
        _sites("supplier", label["Spot"], capacity=share_of_volume("Spot", 1.1, 1.4)),
        _sites(
            "supplier",
            label["Contract"],
            capacity=share_of_volume("Contract", 0.6, 0.9),
            fixed_cost=share_of_volume("Contract", 2, 6, periods),
        ),
        _sites(
            "plant",
            label["Plant"],
            capacity=share_of_volume("Plant", 0.95, 1.15),
            unit_cost=uniform(8, 12, 2),
            material_capacity=share_of_volume("Plant", 1.3, 1.6, per_product.sum()),
            holding_cost=uniform(1.5, 3, 2),
        ),
        _sites(
            "centre",
            label["DC"],
            capacity=share_of_volume("DC", 0.9, 1.1),
            holding_cost=uniform(2, 4, 2),
            loss_mean=uniform(0.1, 0.25, 2),
            loss_sd=uniform(0.05, 0.12, 2),
        ),
        _sites(
            "centre",
            label["New"],
            capacity=share_of_volume("New", 0.6, 0.9),
            holding_cost=uniform(2, 4, candidates),
            fixed_cost=share_of_volume("New", 6, 12, periods),
        ),
        _sites("market", label["M"]),
        _sites(
            "inspection",
            label["Inspect"],
            capacity=share_of_volume("Inspect", 0.45, 0.75),
            fixed_cost=share_of_volume("Inspect", 1, 3, periods),
        ),
        _sites("recycler", label["Recycler"]),
        _sites("dump", label["Dump"]),
    ]

    def lanes(start: str, end: str, base: Any, rate: float) -> pd.DataFrame:
        return rows_of(
            {"origin": label[start], "destination": label[end]},
            unit_cost=base + rate * distances(place[start], place[end]),
        )

    routes = [
        lanes(kind, "Plant", uniform(*price, (2, 1)), 4).assign(material=part)
        for kind, price in (("Spot", (7, 10)), ("Contract", (12, 15)))
        for part in parts
    ]
    routes += [lanes("Plant", kind, 1, 5) for kind in ("DC", "New")] + [
        lanes(kind, "M", 1, 20) for kind in ("DC", "New")
    ]
    routes += [
        lanes("New", "DC", 0.5, 3),
        lanes("M", "Inspect", uniform(3, 5, candidates), 8),
        lanes("Inspect", "Recycler", 2, 3),
    ]
    routes += [
        lanes(*ends, 1, 3)
        for ends in (("Inspect", "Plant"), ("Recycler", "Plant"), ("Inspect", "Dump"))
    ]
    season, when = np.linspace(0.8, 1.25, periods)[:, None], np.arange(periods) + 1
    demand = rows_of(
        {"period": when, "market": label["M"]},
        base=season * uniform(120, 180, markets),
        rival_base=season * uniform(100, 150, markets),
        rival_cost=uniform(40, 50),
    ).assign(slope=1, rival_slope=1, cross_slope=0.4, min_price=40)
    fails = rng.random((scenarios, 2)) < 0.3
    fails[np.arange(scenarios), rng.integers(2, size=scenarios)] = True
    fails[0] = False
    down = fails[:, :, None] & (when > rng.integers(periods, size=(scenarios, 2, 1)))
    chances = [0.55, *(0.45 * rng.dirichlet(np.full(scenarios - 1, 5)))] if scenarios > 1 else [1]
    return ClosedLoop(
        sites=pd.concat(sites),
        materials={
            "material": parts,
            "per_product": per_product,
            "reuse_fraction": uniform(0.3, 0.4, materials) / materials,
            "recycle_fraction": uniform(0.3, 0.4, materials) / materials,
        },
        routes=pd.concat(routes),
        demand=demand,
        scenarios={"scenario": names("s", scenarios), "probability": chances},
        disruptions=rows_of(
            {"scenario": names("s", scenarios), "site": label["Spot"], "period": when}, down
        ),
        parameters=[
            {
                "return_fraction": 0.3,
                "rival_capacity": uniform(1, 1.15) * volume,
                "loss_correlation": 0.3,
            }
        ],
    )

"""Networks of the shapes that people design. Each takes a seed, and `size` scales its sites."""

import itertools
from typing import Any

import numpy as np
import pandas as pd
from scipy.spatial.distance import cdist

import robustsc as rs

PERIODS = 12


class Land:
    """A unit square on which sites are placed, around so many towns or else evenly."""

    def __init__(self, seed: int, towns: int = 0) -> None:
        self.rng = np.random.default_rng(seed)
        self.towns = self.rng.random((towns, 2))
        self.located: dict[str, np.ndarray] = {}

    def sites(self, stem: str, role: str, count: float, **columns: Any) -> pd.DataFrame:
        """A column that is a pair is drawn evenly between its ends."""
        names = [f"{stem} {k + 1}" for k in range(max(round(count), 2))]
        self.located |= {name: self.point() for name in names}
        for name, value in columns.items():
            if isinstance(value, tuple):
                columns[name] = self.rng.uniform(value[0], value[1], len(names)).round(2)
        return pd.DataFrame({"site": names, "role": role, **columns})

    def point(self) -> np.ndarray:
        if not len(self.towns):
            return self.rng.random(2)
        return np.asarray(self.rng.normal(self.rng.choice(self.towns), 0.07))

    def places(self, sites: pd.DataFrame) -> np.ndarray:
        return np.array([self.located[name] for name in sites.site])

    def lanes(
        self, starts: pd.DataFrame, ends: pd.DataFrame, rate: float, nearest: int | None = None
    ) -> pd.DataFrame:
        cost = rate * cdist(self.places(starts), self.places(ends))
        start, end = np.nonzero(cost.argsort(axis=0).argsort(axis=0) < (nearest or len(starts)))
        pairs = {"origin": starts.site.to_numpy()[start], "destination": ends.site.to_numpy()[end]}
        return pd.DataFrame(pairs).assign(unit_cost=cost[start, end].round(3))

    def failures(self, sites: pd.DataFrame, chance: float, draws: float) -> dict[str, Any]:
        return sampled(sites, 1.0 * (self.rng.random((round(draws), len(sites))) < chance))


def sampled(sites: pd.DataFrame, losses: np.ndarray) -> dict[str, Any]:
    """The scenarios of equally likely draws, which are the rows of `losses`."""
    distinct, counts = np.unique(losses, axis=0, return_counts=True)
    names, (row, site) = np.char.add("s", np.arange(len(counts)).astype(str)), distinct.nonzero()
    hits = {
        "scenario": names[row],
        "site": sites.site.to_numpy()[site],
        "loss": distinct[row, site],
    }
    return {
        "scenarios": pd.DataFrame({"scenario": names, "probability": counts / counts.sum()}),
        "disruptions": pd.DataFrame(hits),
    }


def warehouses(seed: int, size: float = 1) -> rs.Network:
    """Capacitated location, with the distributions of Cornuéjols, Sridharan and Thizy (1991)."""
    land = Land(seed)
    stores = land.sites("Warehouse", "source", 50 * size, capacity=(10, 160), fixed_cost=(0, 90))
    shops = land.sites("Shop", "market", 250 * size)
    demand = pd.DataFrame({"market": shops.site, "mean": land.rng.integers(5, 36, len(shops))})
    stores["fixed_cost"] += land.rng.uniform(100, 110, len(stores)) * stores.capacity**0.5
    stores["capacity"] *= 5 * demand["mean"].sum() / stores.capacity.sum()
    return rs.Network(pd.concat([stores, shops]).round(), land.lanes(stores, shops, 10), demand)


def reliable(seed: int, size: float = 1) -> rs.Network:
    """Location without capacities, where sites fail independently (Snyder and Daskin, 2005)."""
    land = Land(seed, towns=12)
    stores = land.sites("Warehouse", "source", 50 * size, fixed_cost=(40_000, 120_000))
    cities = land.sites("City", "market", 50 * size)
    mean = land.rng.lognormal(3.5, 0.9, len(cities)).round(1)
    return rs.Network(
        pd.concat([stores, cities]),
        land.lanes(stores, cities, 2000),
        pd.DataFrame({"market": cities.site, "mean": mean, "shortage_cost": 10_000}),
        **land.failures(stores, 0.05, 150 * size),
    )


def uncertain(seed: int, size: float = 1) -> rs.Network:
    """The papers' setting: normal demand, prices, and markets to enter."""
    sources, hubs, markets, scenarios = (round(count * size) for count in (5, 15, 50, 100))
    return rs.cases.random_network(sources, hubs, markets, scenarios, seed=seed, demand_spread=0.2)


def national(seed: int, size: float = 1) -> rs.Network:
    """Four products, capacity to buy, and storms that hit every site within some distance."""
    land, products = Land(seed, towns=14), pd.DataFrame({"product": list("ABCD")})
    towns = land.sites("Town", "market", 200 * size)
    demand = pd.DataFrame({"market": towns.site, "mean": land.rng.lognormal(4, 1, len(towns))})
    demand = demand.merge(products, how="cross").assign(shortage_cost=40)
    demand["mean"] = np.ceil(demand["mean"] * land.rng.uniform(0.3, 1.7, len(demand)))
    made, passed = demand["mean"].sum() / size / np.array([6, 30])
    plants = land.sites("Plant", "source", 6 * size, capacity=(1.2 * made, 1.8 * made))
    costs = {"fixed_cost": (2 * passed, 4 * passed), "capacity_cost": (0.5, 1)}
    depots = land.sites("Depot", "hub", 30 * size, capacity=8 * passed, unit_cost=0.4, **costs)
    supply = pd.DataFrame({"source": plants.site}).merge(products, how="cross")
    supply["unit_cost"] = land.rng.uniform(2, 4, len(supply)).round(2)
    exposed, storms = pd.concat([plants, depots]), round(50 * size)
    away = cdist([land.point() for _ in range(storms)], land.places(exposed))
    away /= land.rng.uniform(0.08, 0.25, (storms, 1))
    losses = np.select([away < 0.6, away < 1], [1, 0.5])
    return rs.Network(
        pd.concat([exposed, towns]),
        pd.concat([land.lanes(plants, depots, 4), land.lanes(depots, towns, 14, nearest=10)]),
        demand,
        supply=supply[supply.index % 3 > 0],
        **sampled(exposed, np.vstack([losses, 0 * losses])),
    )


def contracts(seed: int, size: float = 1) -> rs.Network:
    """Single and dual sourcing, rail lines to sign, and depots to fortify."""
    land = Land(seed, towns=10)
    shops = land.sites("Shop", "market", 80 * size)
    shops["max_sources"] = 1 + (land.rng.random(len(shops)) < 2 / 3)
    mean = np.ceil(land.rng.lognormal(4, 0.7, len(shops)))
    share = mean.sum() / (16 * size)
    plants = land.sites("Plant", "source", 3, capacity=0.55 * mean.sum())
    costs = {"fixed_cost": (2 * share, 4 * share), "fortify_cost": (2 * share, 6 * share)}
    depots = land.sites("Depot", "hub", 16 * size, capacity=(3 * share, 5 * share), **costs)
    road = land.lanes(plants, depots, 6).assign(mode="road")
    rail = land.lanes(plants, depots, 3).assign(mode="rail", fixed_cost=1.5 * share)
    local = land.lanes(depots, shops, 14, nearest=6).assign(fixed_cost=20)
    return rs.Network(
        pd.concat([plants, depots, shops]),
        pd.concat([road, rail.assign(capacity=3 * share), local]),
        pd.DataFrame({"market": shops.site, "mean": mean, "shortage_cost": 30}),
        **land.failures(pd.concat([plants, depots]), 0.04, 60 * size),
    )


def factory(seed: int, size: float = 1) -> rs.Network:
    """Three goods of two parts each, over a season, with outages that start and end."""
    land, goods, parts = Land(seed), list("XYZ"), [f"part {k}" for k in range(6)]
    shops = land.sites("Shop", "market", 24 * size)
    rows = itertools.product(shops.site, goods, range(1, PERIODS + 1))
    demand = pd.DataFrame(rows, columns=["market", "product", "period"])
    season = 1 + 0.35 * np.sin(0.45 * demand.period - 2)
    demand["mean"] = (land.rng.uniform(10, 60, len(shops) * 3).repeat(PERIODS) * season).round()
    load = demand["mean"].sum() / PERIODS
    far = land.sites("Far", "source", len(parts), capacity=0.45 * load)
    near = land.sites("Near", "source", len(parts), capacity=0.45 * load, fixed_cost=(0, load))
    store = {"holding_cost": 0.8, "storage": 3 * load}
    plants = land.sites("Plant", "plant", 2, capacity=0.65 * load, **store)
    share = load / (8 * size)
    store = {"holding_cost": 1, "storage": 4 * share, "capacity": 4 * share}
    depots = land.sites("Depot", "hub", 8 * size, fixed_cost=(15 * share, 30 * share), **store)
    supply = [
        {"source": site, "product": part, "unit_cost": cost}
        for sites, cost in ((far, 2), (near, 3))
        for site, part in zip(sites.site, parts, strict=True)
    ] + [{"source": s, "product": g, "unit_cost": 5} for s in plants.site for g in goods]
    inbound = [land.lanes(far, plants, 2).assign(transit=2), land.lanes(near, plants, 1)]
    outbound = [land.lanes(plants, depots, 3), land.lanes(depots, shops, 8, nearest=4)]
    count = round(40 * size)
    outages = pd.DataFrame(
        {
            "scenario": [f"outage {k + 1}" for k in range(count)],
            "site": land.rng.choice([*far.site, *plants.site, *depots.site], count),
            "start": land.rng.integers(2, PERIODS, count),
            "duration": land.rng.integers(2, 6, count),
        }
    )
    chances = [0.5, *[0.5 / count] * count]
    return rs.Network(
        pd.concat([far, near, plants, depots, shops]),
        pd.concat(inbound + outbound),
        demand.assign(price=60, shortage_cost=20),
        supply=supply,
        recipes={"product": goods * 2, "component": parts, "quantity": 1},
        scenarios={"scenario": ["calm", *outages.scenario], "probability": chances},
        disruptions=outages,
    )

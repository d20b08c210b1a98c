"""Random networks of any size, including a supply base of many tiers for `exposure`.

The same arguments give the same network.
"""

import itertools
from collections import defaultdict
from typing import Any

import numpy as np
import pandas as pd
from numpy.typing import ArrayLike

from robustsc._checks import Array, number
from robustsc.network import Network


def names(stem: str, count: int) -> Array:
    return np.array([f"{stem}{k + 1}" for k in range(count)], dtype=object)


def distances(starts: Array, ends: Array) -> Array:
    return np.linalg.norm(starts[:, None] - ends, axis=2)


def random_network(
    sources: int = 5,
    hubs: int = 15,
    markets: int = 50,
    scenarios: int | None = 100,
    *,
    seed: int = 0,
    failure_probability: float = 0.08,
    demand_spread: float = 0.0,
) -> Network:
    """A network of random sites in a square, with every source-hub and hub-market lane.

    Parameters
    ----------
    scenarios
        How many distinct, equally likely patterns of failed sources and hubs to draw. With None,
        the sites carry their `failure_probability` instead.
    demand_spread
        The standard deviation of normal demand, as a share of its mean.
    """
    rng = np.random.default_rng(seed)
    places = [rng.random((count, 2)) for count in (sources, hubs, markets)]
    source_names, hub_names, market_names = (
        names("S", sources),
        names("H", hubs),
        names("M", markets),
    )
    fallible, mean = np.append(source_names, hub_names), rng.uniform(100, 900, markets).round()
    tables = {}
    if scenarios is not None:
        tables = _failures(fallible, scenarios, failure_probability, rng)
    total = mean.sum()
    capacity = [
        rng.uniform(1, 2, sources) * total / sources,
        rng.uniform(2, 5, hubs) * total / hubs,
    ]
    fixed_cost = [rng.uniform(0.6, 1.4, hubs) * 6 * total / hubs, rng.uniform(4000, 9000, markets)]
    east, north = np.vstack(places).T
    sites = pd.DataFrame(
        {
            "site": [*fallible, *market_names],
            "role": np.repeat(["source", "hub", "market"], [sources, hubs, markets]),
            "fixed_cost": np.concatenate([np.zeros(sources), *fixed_cost]).round(),
            "capacity": np.concatenate([*capacity, np.full(markets, np.inf)]).round(),
            "latitude": (45 + 7 * north).round(3),
            "longitude": (3 + 14 * east).round(3),
        }
    )
    if scenarios is None:
        sites["failure_probability"] = np.where(sites.role == "market", np.nan, failure_probability)
    routes = pd.concat(
        [
            _lanes(source_names, hub_names, 50 + 10 * distances(*places[:2])),
            _lanes(hub_names, market_names, 25 * distances(*places[1:])),
        ]
    )
    demand = pd.DataFrame({"market": market_names, "mean": mean, "price": 85, "shortage_cost": 10})
    if demand_spread:
        demand["sd"] = demand_spread * mean
    return Network(sites, routes, demand, **tables)


def _lanes(starts: Array, ends: Array, cost: Array) -> pd.DataFrame:
    origin, destination = np.repeat(starts, len(ends)), np.tile(ends, len(starts))
    return pd.DataFrame(
        {"origin": origin, "destination": destination, "unit_cost": cost.ravel().round(2)}
    )


def _failures(
    sites: Array, count: int, chance: float, rng: np.random.Generator
) -> dict[str, pd.DataFrame]:
    """The scenario tables of `count` distinct, equally likely patterns of failed `sites`."""
    patterns: set[tuple[bool, ...]] = set()
    for _ in range(1000 * count):
        patterns.add(tuple(rng.random(len(sites)) > chance))
        if len(patterns) == count:
            return _scenario_tables(sites, ~np.array(sorted(patterns)), np.full(count, 1 / count))
    raise ValueError(f"{len(sites)} sites are too few for {count:,} distinct scenarios")


def _scenario_tables(sites: Array, failed: Array, probability: Array) -> dict[str, pd.DataFrame]:
    labels, (row, site) = names("s", len(failed)), np.nonzero(failed)
    return {
        "scenarios": pd.DataFrame({"scenario": labels, "probability": probability}),
        "disruptions": pd.DataFrame({"scenario": labels[row], "site": sites[site]}),
    }


def random_path_network(
    suppliers: int = 2, hubs: int = 4, markets: int = 12, paths: int = 46, *, seed: int = 0
) -> Network:
    """A random network like `gear_pin`, with emergency stocks and lead times.

    It has `paths` ordinary routes, each from a supplier through a hub to a market. Each supplier
    may keep stock at each hub that it serves. An emergency route costs 0.5 more than an ordinary
    one from its own hub's stock, and 0.8 more from stock pooled with another hub. Every combination
    of failed suppliers is a scenario.
    """
    if not markets <= paths <= suppliers * hubs * markets:
        raise ValueError(f"paths must be between {markets} and {suppliers * hubs * markets}")
    rng = np.random.default_rng(seed)
    source_names, hub_names, market_names = (
        names("S", suppliers),
        names("H", hubs),
        names("M", markets),
    )
    priority = rng.random((suppliers * hubs, markets))
    # The `paths` paths with the lowest `priority` are kept. Giving one path to each market the
    # value -1 ensures that every market is served.
    priority[priority.argmin(axis=0), np.arange(markets)] = -1
    chosen = np.sort(priority.argsort(axis=None)[:paths])
    i, j, m = np.unravel_index(chosen, (suppliers, hubs, markets))
    cost = rng.uniform(7.7, 8.3, paths).round(2)
    routes = pd.DataFrame(
        {
            "origin": source_names[i],
            "via": hub_names[j],
            "destination": market_names[m],
            "unit_cost": cost,
        }
    )

    held = routes[["origin", "via"]].drop_duplicates().set_axis(["source", "hub"], axis=1)
    stocks = held.assign(stock=held.source + " at " + held.hub, holding_cost=0.62)
    unpooled = routes.assign(
        stock=routes.origin + " at " + routes.via, via="", unit_cost=cost + 0.5
    )
    # Each hub lends to the next in a ring.
    lender = pd.Series(hub_names[(j - 1) % hubs])
    pooled = routes.assign(stock=routes.origin + " at " + lender, unit_cost=cost + 0.8)
    pooled = pooled[pooled.stock.isin(stocks.stock) & (lender != routes.via)]
    stock_routes = pd.concat([unpooled, pooled]).drop(columns="origin")

    def by_role(*values: ArrayLike) -> Array:
        counts = suppliers, hubs, markets
        return np.concatenate([np.broadcast_to(v, n) for v, n in zip(values, counts, strict=True)])

    sites = pd.DataFrame(
        {
            "site": [*source_names, *hub_names, *market_names],
            "role": by_role("source", "hub", "market"),
            "fixed_cost": by_role(
                100, rng.uniform(800, 1200, hubs), rng.uniform(450, 550, markets)
            ).round(),
            "capacity_cost": by_role(rng.uniform(0.1, 0.2, suppliers), 0.03, np.nan).round(3),
            "unit_time": by_role(rng.uniform(0.025, 0.04, suppliers), 0.002, np.nan).round(4),
            "time_tolerance": by_role(0.01, 0.001, np.nan),
        }
    )
    legs = [
        (routes.origin, routes.via, (0.2, 0.4), (0.05, 0.1)),
        (routes.via, routes.destination, (0.2, 0.3), (0.04, 0.06)),
    ]
    legs.append((lender[pooled.index], pooled.via, (0.6, 0.6), (0.15, 0.15)))
    links = pd.concat([_timed(*leg, rng) for leg in legs])
    high = rng.uniform(3000, 8000, markets).round()
    demand = pd.DataFrame(
        {
            "market": market_names,
            "low": (0.9 * high).round(),
            "high": high,
            "price": 10,
            "shortage_cost": 2,
        }
    )
    late = np.array(list(itertools.product([False, True], repeat=suppliers)))
    chance = rng.uniform(0.05, 0.25, suppliers).round(2)
    tables = _scenario_tables(source_names, late, np.where(late, chance, 1 - chance).prod(axis=1))
    return Network(
        sites, routes, demand, stocks=stocks, stock_routes=stock_routes, links=links, **tables
    )


def _timed(
    origin: pd.Series,
    destination: pd.Series,
    fixed: tuple[float, float],
    per_unit: tuple[float, float],
    rng: np.random.Generator,
) -> pd.DataFrame:
    """Rows for the table `links`, one for each distinct pair of `origin` and `destination`.

    The fixed time and the time per unit are drawn uniformly from the ranges `fixed` and `per_unit`.
    """
    legs = pd.DataFrame({"origin": origin, "destination": destination}).drop_duplicates()
    mean = rng.uniform(*per_unit, len(legs)).round(3)
    return legs.assign(
        fixed_time=rng.uniform(*fixed, len(legs)).round(1),
        unit_time=mean,
        time_tolerance=0.4 * mean,
    )


def random_supply_base(products: int = 30, tiers: int = 4, *, seed: int = 0) -> Network:
    """Assembly plants with `tiers` of suppliers behind them, each with stock and a recovery time.

    An item takes two to four parts of the next tier, which others may take too. A part has one
    to three makers, which share its volume and have some capacity to spare. Stock covers about two
    periods, and costs a fiftieth of its value to hold. The defaults give about 1,500 sites.
    """
    number("products", products, least=1)
    number("tiers", tiers, least=1)
    rng, tables = np.random.default_rng(seed), defaultdict[str, Any](list)
    volume = {f"product {k + 1}": float(rng.integers(50, 500)) for k in range(products)}
    value = {item: float(rng.integers(200, 2000)) for item in volume}
    buyers = {item: [f"Market {k + 1}"] for k, item in enumerate(volume)}
    for item, (market,) in buyers.items():
        tables["sites"].append({"site": market, "role": "market"})
        tables["demand"].append(
            {"market": market, "product": item, "mean": volume[item], "price": value[item]}
        )
    for tier in range(tiers + 1):
        choices = 3 * len(volume) + 4
        needed, part_buyers = defaultdict[str, float](float), defaultdict[str, list[str]](list)
        count = 0
        for item, total in volume.items():
            shares = rng.dirichlet(np.full(rng.choice(3, p=[0.5, 0.35, 0.15]) + 1, 4.0))
            stem = f"Tier {tier} supplier" if tier else "Assembly"
            makers = [f"{stem} {count + k + 1}" for k in range(len(shares))]
            count += len(makers)
            for site, load in zip(makers, total * shares, strict=True):
                role = "plant" if tier < tiers else "source"
                capacity = np.ceil(load * (1 + rng.exponential(0.5)))
                attributes = {"capacity": capacity, "recovery_time": rng.poisson(3) + 1}
                tables["sites"].append({"site": site, "role": role, **attributes})
                tables["supply"].append({"source": site, "product": item})
                inventory = {
                    "quantity": round(load * rng.gamma(2)),
                    "holding_cost": value[item] / 50,
                }
                tables["inventory"].append({"site": site, "product": item, **inventory})
                tables["routes"] += [
                    {"origin": site, "destination": buyer, "unit_cost": 0} for buyer in buyers[item]
                ]
            for k in rng.choice(choices, rng.integers(2, 5) * (tier < tiers), replace=False):
                part, quantity = f"part {tier + 1}.{k + 1}", float(rng.choice([0.5, 1, 1, 2, 4]))
                tables["recipes"].append({"product": item, "component": part, "quantity": quantity})
                needed[part] += quantity * total
                part_buyers[part] += makers
                value.setdefault(part, round(value[item] / quantity * rng.uniform(0.1, 0.25), 4))
        volume, buyers = needed, part_buyers
    return Network(**tables)

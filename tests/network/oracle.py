"""Small random networks, and their optimum by listing every design, without robustsc."""

import itertools
from itertools import pairwise

import numpy as np
from scipy.optimize import linprog


def random_tables(seed, priced=True, must_meet=False):
    """Two products, lanes between hubs, whole routes, and every kind of capacity and disruption."""
    rng = np.random.default_rng(seed)
    sources, hubs, markets = ["S1", "S2"], ["H1", "H2"], ["M1", "M2"]

    def maybe(value, chance=0.5):
        return value if rng.random() < chance else None

    sites = [
        {
            "site": name,
            "role": role,
            "fixed_cost": maybe(rng.integers(20, 250), 0.7),
            "capacity": maybe(rng.integers(40, 160)),
            "unit_cost": maybe(rng.integers(1, 3)),
        }
        for role, names in (("source", sources), ("hub", hubs), ("market", markets))
        for name in names
    ]
    lanes = [*itertools.product(sources, hubs), *itertools.product(hubs, markets), ("H1", "H2")]
    ways = [(a, "", b) for a, b in lanes] + [
        ("S1", "H2>H1", "M1"),
        ("S2", "H2", "M2"),
        ("S2", "", "M1"),
    ]
    routes = [
        {
            "origin": a,
            "via": via,
            "destination": b,
            "unit_cost": rng.integers(1, 9),
            "capacity": maybe(rng.integers(10, 60), 0.3),
        }
        for a, via, b in ways
    ]
    demand = [
        {
            "market": market,
            "product": product,
            "mean": rng.integers(5, 30),
            "price": rng.integers(12, 30) if priced else None,
            "shortage_cost": None
            if must_meet and rng.random() < 0.6
            else rng.integers(0, 5 if priced else 40),
        }
        for market, product in itertools.product(markets, "AB")
    ]
    demand.append(demand[0] | {"scenario": "s2", "mean": rng.integers(5, 50)})
    hit = rng.choice(sources + hubs + markets[: not must_meet], 2, replace=False)
    start, end = lanes[rng.integers(len(lanes))]
    tables = {
        "sites": sites,
        "routes": routes,
        "demand": demand,
        "supply": [
            {"source": "S1", "product": "A", "capacity": rng.integers(10, 50), "unit_cost": 1},
            {"source": "S1", "product": "B"},
        ][: rng.integers(1, 3)],
        "scenarios": [
            {"scenario": f"s{k}", "probability": p}
            for k, p in enumerate(rng.dirichlet([4, 2, 2, 1]))
        ],
        "disruptions": [
            {"scenario": "s1", "site": hit[0]},
            {"scenario": "s2", "site": hit[1], "loss": 0.6},
            {"scenario": "s3", "origin": start, "destination": end, "loss": rng.choice([0.5, 1])},
        ],
    }
    lose_wholly_what_is_unlimited(tables)
    return tables


def lose_wholly_what_is_unlimited(tables):
    """A share can be lost only of a capacity."""
    unlimited = {row["site"] for row in tables["sites"] if row.get("capacity") is None}
    unlimited -= {row["site"] for row in tables.get("sizes", [])}
    for row in tables["routes"]:
        stops = filter(None, [row["origin"], *row.get("via", "").split(">"), row["destination"]])
        unlimited.update(itertools.pairwise(stops) if row.get("capacity") is None else ())
    for row in tables["disruptions"]:
        if (row.get("site") or (row["origin"], row["destination"])) in unlimited:
            row["loss"] = 1


def designs(tables):
    candidates = [site["site"] for site in tables["sites"] if site["fixed_cost"]]
    always = {site["site"] for site in tables["sites"]} - set(candidates)
    for count in range(len(candidates) + 1):
        for chosen in itertools.combinations(candidates, count):
            yield always | set(chosen)


def profits(tables, opened):
    """Each scenario's best profit, with minus infinity where its demand cannot be met."""
    return np.array([_profit(tables, opened, row["scenario"]) for row in tables["scenarios"]])


def _profit(tables, opened, scenario):
    sites = {site["site"]: site for site in tables["sites"]}
    left = {
        row.get("site") or (row["origin"], row["destination"]): 1 - row.get("loss", 1)
        for row in tables["disruptions"]
        if row["scenario"] == scenario
    }
    demand = {
        (r["market"], r["product"]): r
        for r in tables["demand"]
        if r.get("scenario", scenario) == scenario
    }
    supply = {(row["source"], row["product"]): row for row in tables["supply"]}
    arcs = [(route, product) for route in tables["routes"] for product in "AB"]
    stops = [[r["origin"], *filter(None, r["via"].split(">")), r["destination"]] for r, _ in arcs]
    passes = [path[sites[path[0]]["role"] == "hub" :] for path in stops]
    gain, bounds, at_most, equal = [], [], [], []
    for (route, product), path, counted in zip(arcs, stops, passes, strict=True):
        made, sold = supply.get((path[0], product), {}), demand.get((path[-1], product), {})
        cost = (
            route["unit_cost"]
            + made.get("unit_cost", 0)
            + sum(sites[s]["unit_cost"] or 0 for s in counted)
        )
        gain.append((sold.get("price") or 0) + (sold.get("shortage_cost") or 0) - cost)
        works = all(left.get(part, 1) for part in [*path, *pairwise(path)]) and set(path) <= opened
        bounds.append((0, None if works and (made or path[0] != "S1") else 0))
        if route["capacity"]:
            share = min(left.get(leg, 1) for leg in pairwise(path))
            at_most.append(([other is route for other, _ in arcs], share * route["capacity"]))

    def touching(position, name, product):
        return np.array(
            [
                path[position] == name and p == product
                for path, (_, p) in zip(stops, arcs, strict=True)
            ],
            float,
        )

    constant = -sum(sites[name]["fixed_cost"] or 0 for name in opened)
    for name, site in sites.items():
        if site["capacity"]:
            at_most.append(
                ([name in counted for counted in passes], left.get(name, 1) * site["capacity"])
            )
        if site["role"] == "hub":
            equal += [(touching(0, name, p) - touching(-1, name, p), 0) for p in "AB"]
    for (name, product), row in supply.items():
        if "capacity" in row:
            at_most.append((touching(0, name, product), left.get(name, 1) * row["capacity"]))
    for (name, product), row in demand.items():
        (equal if row["shortage_cost"] is None else at_most).append(
            (touching(-1, name, product), row["mean"])
        )
        if name in opened or row["price"] is None:
            constant -= (row["shortage_cost"] or 0) * row["mean"]
    result = linprog(
        -np.array(gain), *zip(*at_most, strict=True), *zip(*equal, strict=True), bounds
    )
    return constant - result.fun if result.status == 0 else -np.inf

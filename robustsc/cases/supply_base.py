"""A random supply base of many tiers, for `exposure`. The same arguments give the same network."""

from collections import defaultdict
from typing import Any

import numpy as np

from robustsc._checks import number
from robustsc.network import Network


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
        needed, takers = defaultdict[str, float](float), defaultdict[str, list[str]](list)
        count = 0
        for item, total in volume.items():
            shares = rng.dirichlet(np.full(rng.choice(3, p=[0.5, 0.35, 0.15]) + 1, 4.0))
            stem = f"Tier {tier} supplier" if tier else "Assembly"
            makers = [f"{stem} {count + k + 1}" for k in range(len(shares))]
            count += len(makers)
            for site, load in zip(makers, total * shares, strict=True):
                role = "plant" if tier < tiers else "source"
                capacity = np.ceil(load * (1 + rng.exponential(0.5)))
                own = {"capacity": capacity, "recovery_time": rng.poisson(3) + 1}
                tables["sites"].append({"site": site, "role": role, **own})
                tables["supply"].append({"source": site, "product": item})
                held = {"quantity": round(load * rng.gamma(2)), "holding_cost": value[item] / 50}
                tables["inventory"].append({"site": site, "product": item, **held})
                tables["routes"] += [
                    {"origin": site, "destination": buyer, "unit_cost": 0} for buyer in buyers[item]
                ]
            for k in rng.choice(choices, rng.integers(2, 5) * (tier < tiers), replace=False):
                part, quantity = f"part {tier + 1}.{k + 1}", float(rng.choice([0.5, 1, 1, 2, 4]))
                tables["recipes"].append({"product": item, "component": part, "quantity": quantity})
                needed[part] += quantity * total
                takers[part] += makers
                value.setdefault(part, round(value[item] / quantity * rng.uniform(0.1, 0.25), 4))
        volume, buyers = needed, takers
    return Network(**tables)

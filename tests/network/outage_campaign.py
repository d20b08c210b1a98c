"""Outages of those `tiny_plans` that have no periods, set against the model of `plan_oracle`.

    python -m tests.network.outage_campaign exposure,stock,reverse 0 300

runs those checks on the seeds 0 to 299, and prints the ones that fail.
"""

import copy
import itertools
import random

import highspy
import numpy as np
import pytest

import robustsc as rs
from tests.network.plan_campaign import run
from tests.network.plan_oracle import _Moment, _Oracle, get, in_period
from tests.network.tiny_plans import (
    PRODUCTS,
    in_other_units,
    listed_by_hand,
    network_of,
    random_plan,
)

STOCK = ("quantity", "reserve", "closing", "storage")
KEYS = {
    "routes": ("origin", "destination", "via", "mode", "product"),
    "supply": ("source", "product"),
    "resources": ("site",),
    "usage": ("product", "site"),
    "site_periods": ("site",),
}


class Plain(_Oracle):
    """With a design's decisions as numbers. Without one, it has all that there is to have."""

    def __init__(self, tables, design):
        super().__init__(tables)
        self.model.clearModel()
        self.one, self.fixed = self.model.addVariable(1, 1), 0
        for name, site in self.sites.items():
            own = [row for row, _ in self.sizes[name]]
            is_open, is_fortified = site.get("status") != "closed", False
            taken = sorted(own, key=lambda row: -row["capacity"])[: get(site, "max_sizes", 1)]
            bought = get(site, "capacity", 1e5)
            if design is not None:
                chosen = design.sites.loc[name]
                is_open, is_fortified = chosen.open, chosen.get("fortified", False)
                taken = [row for row in own if row["size"] in chosen["size"].split(" + ")]
                bought = chosen.capacity
            self.open[name], self.fortified[name] = float(is_open), float(is_fortified)
            self.sizes[name] = [(row, float(is_open and row in taken)) for row in own]
            if name in self.bought:
                self.bought[name] = float(bought)
        self.signed = {lane: self.open[lane[0]] * self.one for lane in self.signed}
        self.paired = dict.fromkeys(self.paired, self.one)
        if design is None:
            return
        self.fixed = design.scenarios.fixed_cost.iloc[0] + design.scenarios.capacity_cost.iloc[0]
        for row in design.lanes.to_dict("records"):
            lane = tuple(row[column] or None for column in KEYS["routes"])
            for each in self.signed:
                is_covered = each[:2] == lane[:2] if row["scope"] == "pair" else each == lane
                is_covered |= each[:4] == lane[:4] and lane[4] is None
                if is_covered and not row["signed"]:
                    self.signed[each] = 0 * self.one

    def least(self, costs):
        self.model.minimize(self.total(costs))
        if self.model.getModelStatus() == highspy.HighsModelStatus.kInfeasible:
            return np.inf
        assert self.model.getModelStatus() == highspy.HighsModelStatus.kOptimal
        return self.model.getObjectiveValue()

    def cost_without(self, failed):
        """Over all periods."""
        moment, costs = None, []
        for period in range(1, self.periods + 1):
            demand = self.seen(None, period)[1]
            moment = _Moment(self, period, dict.fromkeys(failed, 0), demand, moment)
            costs += moment.costs
        return self.least(costs)

    def add_outage(self, site, duration, added=None, must_meet=False):
        """One period stands for all, with its share of the stock. Returns its costs."""
        on_hand = {
            (row["site"], row["product"]): row["quantity"] for row in self.tables["inventory"]
        }
        self.inventory = {
            place: {
                "quantity": (on_hand.get(place, 0) + (added or {}).get(place, 0)) * (1 / duration)
            }
            for place in {*on_hand, *(added or {})}
        }
        for row in self.tables["inventory"]:
            self.inventory[row["site"], row["product"]] |= {
                "reserve": get(row, "reserve") / duration,
                "reserve_cost": get(row, "reserve_cost"),
            }
        moment = _Moment(self, 1, {site: 0}, self.seen(None, 1)[1], None)
        if must_meet:
            for (market, product), row in self.seen(None, 1)[1].items():
                sold = dict(moment.handled[market, "market"])[product]
                self.require(sold >= row["mean"] * self.counts(market))
        return moment.costs

    def counts(self, market):
        return (
            self.open[market] if self.has_prices and self.sites[market]["role"] == "market" else 1
        )


def without_costs(tables):
    """Or floors."""
    tables = copy.deepcopy(tables)
    for name, rows in tables.items():
        for row in rows if name != "demand" else []:
            row |= {column: 0 for column in ("min_volume", "closing") if column in row}
            row |= {
                c: 0
                for c in ("unit_cost", "holding_cost", "reserve_cost")
                if row.get(c) is not None
            }
    return tables


def as_rates(tables, period=1):
    """One period's tables, with expected demand whose only cost is to go unmet."""
    tables, oracle, mean, terms = without_costs(tables), _Oracle(tables), {}, {}
    for scenario in tables["scenarios"]:
        for point, row in oracle.seen(scenario["scenario"], period)[1].items():
            mean[point] = mean.get(point, 0) + scenario["probability"] * row["mean"]
            terms[point] = {column: row.get(column) for column in ("price", "shortage_cost")}
    tables["demand"] = [
        {"market": market, "product": product, "mean": mean[market, product], **own}
        for (market, product), own in terms.items()
    ]
    for name, key in KEYS.items():
        rows = in_period(tables[name], period, *key).values()
        tables[name] = [{"mode": None, **row, "period": None, "transit": 0} for row in rows]
    for row in tables["sites"] + tables["site_periods"]:
        row["holding_cost"] = None
    return tables


def drawn(seed):
    """Tables with recovery times and more stock; their network, and perhaps a design."""
    (tables, _), rng = random_plan(seed, periods=[1]), random.Random(seed)
    listed = {(row["site"], row["product"]) for row in tables["inventory"]}
    for row in tables["sites"]:
        row["recovery_time"] = rng.choice([0.5, 1, 2, 5])
    for site, product in itertools.product(tables["sites"], _Oracle(tables).products):
        if (site["site"], product) not in listed and rng.random() < seed % 3 * 0.2:
            own = {"site": site["site"], "product": product, "quantity": rng.randint(1, 60)}
            tables["inventory"].append(own)
    network = network_of(tables)
    design = network.optimize(gap=0.01) if seed % 2 else None
    return tables, network, design if design and design.certificate.has_plan else None


def unsold(tables):
    return sorted(set(PRODUCTS) - {row["product"] for row in tables["demand"]})


def in_extreme_units(tables, rng):
    size = rng.choice([-6, 0, 9])
    units = {product: 10.0 ** (size + rng.randint(-2, 2)) for product in PRODUCTS}
    for product in unsold(tables):
        units[product] = 10.0 ** rng.choice({-6: [-6, 0, 5], 0: [-6, 9], 9: [-2, 3, 9]}[size])
    money = 10.0 ** rng.choice([-3, 0, 3])
    return network_of(in_other_units(tables, units, 10.0**size, money)), money


def check_exposure(seed):
    tables, network, design = drawn(seed)
    found, rates = (
        rs.network.exposure(network, design),
        as_rates(tables),
    )

    def lasts(site, duration):
        plain = Plain(rates, design)
        return plain.least(plain.add_outage(site, duration, must_meet=True)) < np.inf

    plain = Plain(rates, design)
    fallible = {name for name, row in plain.sites.items() if row["role"] != "market"}
    assert set(found.index) == {name for name in fallible if plain.open[name]}
    sales = sum(get(r, "price") * r["mean"] * plain.counts(r["market"]) for r in rates["demand"])
    for site, row in found.iterrows():
        time = row.time_to_survive
        assert time == 0 or lasts(site, min(time * (1 - 1e-5), 1e7)), (site, time)
        assert time == np.inf or not lasts(site, time * (1 + 1e-5) or 1e-4), (site, time)
        plain = Plain(rates, design)
        lost = row.recovery_time * (sales + plain.least(plain.add_outage(site, row.recovery_time)))
        assert row.lost_sales == pytest.approx(lost, rel=1e-6, abs=1e-4), site


def check_lost_profit(seed):
    """An outage of T periods is one period with a T-th of all stock, T times over."""
    tables, network, design = drawn(2 * seed + 1)
    if design is None:
        return
    usual = [row for row in tables["demand"] if not row.get("scenario")]
    for site, row in rs.network.exposure(network, design).iterrows():
        stock = [
            own | {c: own[c] / row.recovery_time for c in STOCK if own.get(c)}
            for own in tables["inventory"]
        ]
        changed = {"demand": usual, "inventory": stock} | listed_by_hand([[], [{"site": site}]])
        found = network_of(tables | changed).evaluate(design)
        if found.certificate.has_plan:
            lost = row.recovery_time * abs(found.scenarios.value.diff().iloc[1])
            assert abs(row.lost_profit) == pytest.approx(lost, rel=1e-4, abs=0.02), site


def check_exposure_in_other_units(seed):
    tables, network, _ = drawn(seed)
    other, money = in_extreme_units(tables, random.Random(seed))
    right = rs.network.exposure(network)
    found = rs.network.exposure(other).loc[right.index]
    assert found.time_to_survive.values == pytest.approx(right.time_to_survive.values, rel=1e-6)
    for column in ["lost_sales", "lost_profit"][: 1 + found.lost_profit.notna().all()]:
        assert found[column].values / money == pytest.approx(
            right[column].values, rel=1e-4, abs=0.01
        )


def check_stock(seed):
    (tables, network, design), rng = drawn(seed), random.Random(seed)
    rates = as_rates(tables)
    plain, added = Plain(rates, design), {}
    stored = {(row["site"], row["product"]): row for row in tables["inventory"]}
    places = {(row["market"], row["product"]) for row in tables["demand"]}
    places |= {place for place in stored if place[1] in plain.products}
    costs = [
        {"site": site, "product": product, "cost": rng.randint(0, 9), "most": rng.choice([40, 1e9])}
        for site, product in sorted(places)
    ]
    for row in costs:
        own = stored.get(place := (row["site"], row["product"]), {})
        room = max(get(own, "storage", 1e9) - get(own, "quantity"), 0)
        added[place] = plain.model.addVariable(0, min(row["most"], room) * plain.open[place[0]])
    for name, site in plain.sites.items():
        site = site | in_period(tables["site_periods"], 1, "site").get((name,), {})
        own = [(p, get(stored.get((s, p), {}), "quantity")) for s, p in places if s == name]
        room = get(site, "storage", 1e9) - sum(plain.weight[p] * amount for p, amount in own)
        plain.require(plain.total(plain.weight[p] * added[name, p] for p, _ in own) <= max(room, 0))
        if site["role"] != "market" and plain.open[name]:
            plain.add_outage(name, site["recovery_time"], added, must_meet=True)
    right = plain.least(row["cost"] * added[row["site"], row["product"]] for row in costs)
    found = rs.network.cheapest_stock(network, design, costs=costs)
    assert found.certificate.status == ("optimal" if right < np.inf else "infeasible"), right
    if right < np.inf:
        assert found.certificate.objective == pytest.approx(right, rel=1e-6, abs=1e-6)
        stocked = network_of(tables | {"inventory": found.inventory.to_dict("records")})
        assert not rs.network.exposure(stocked, design).lost_sales.any()


def check_stock_in_other_units(seed):
    tables, _, _ = drawn(seed)
    for row in tables["sites"]:
        row["holding_cost"] = get(row, "holding_cost", 1)
    other, money = in_extreme_units(tables, random.Random(seed))
    right, found = (
        rs.network.cheapest_stock(each).certificate for each in (network_of(tables), other)
    )
    assert found.status == right.status != "no_solution"
    assert (found.objective or 0) / money == pytest.approx(right.objective or 0, rel=1e-6)


def check_reverse(seed, is_extreme=False):
    tables, rng = drawn(seed)[0], random.Random(seed)
    tables["demand"] = [row | {"sd": None} for row in tables["demand"] if not row.get("scenario")]
    for row in tables["sites"] + tables["routes"] + tables["sizes"]:
        row["min_volume"] = None
    network = network_of(tables)
    design = network.optimize(gap=0.01) if seed % 4 and not is_extreme else None
    design = design if design and design.certificate.has_plan else None
    measure = "service" if design is None or seed % 4 == 1 else design.sense
    if is_extreme:
        units = dict.fromkeys(PRODUCTS, 10.0 ** rng.choice([-6, 9]))
        for product in unsold(tables):
            units[product] = units["bike"] * 10.0 ** rng.choice([-3, 0, 3])
        network = network_of(in_other_units(tables, units, units["bike"], 1))
    plain = Plain(tables, design)
    sites = [s for s, row in plain.sites.items() if row["role"] != "market" and plain.open[s]]
    demand = sum(
        row["mean"] * plain.counts(market)
        for period in range(1, plain.periods + 1)
        for (market, _), row in plain.seen(None, period)[1].items()
    )
    if measure == "service":
        if not demand:
            return
        terms = {"price": 1, "shortage_cost": 0} if plain.has_prices else {"shortage_cost": 1}
        tables = without_costs(tables)
        tables["demand"] = [row | terms | {"salvage": 0} for row in tables["demand"]]
        # Opening stock that is not sold may be left.
        for row in tables["inventory"]:
            row["may_be_left"] = True

    def value(failed):
        plain = Plain(tables, design)
        cost = plain.cost_without(failed)
        return (
            (not plain.has_prices) - cost / demand if measure == "service" else -cost - plain.fixed
        )

    subsets = [each for k in range(len(sites) + 1) for each in itertools.combinations(sites, k)]
    values = {frozenset(each): value(each) for each in subsets}
    finite = sorted({round(each, 9) for each in values.values() if each > -np.inf}) or [0]
    between = [(a + b) / 2 for a, b in itertools.pairwise(finite) if b - a > 1e-4 * abs(b)]
    sign, rounding = -1 if measure == "cost" else 1, 1e-6 * max(map(abs, finite)) + 1e-8
    for level in [finite[0], finite[-1], *rng.sample(between, min(len(between), 2))]:
        found = rs.network.reverse_stress(network, design, **{measure: sign * level})
        right = min((len(k) for k, v in values.items() if v < level - rounding), default=None)
        assert found.certificate.status == ("infeasible" if right is None else "optimal"), found
        assert found.certificate.objective == right, f"{found}, not {right}"
        assert sign * found.usual == pytest.approx(values[frozenset()], abs=rounding)
        if right is not None:
            assert sign * found.value == pytest.approx(
                values[frozenset(found.failures)], abs=rounding
            )


def check_reverse_in_other_units(seed):
    check_reverse(seed, is_extreme=True)


CHECKS = {name[6:]: check for name, check in dict(globals()).items() if name.startswith("check_")}

if __name__ == "__main__":
    run(CHECKS)

"""Outages at every start, in those `tiny_plans` that have periods.

    python -m tests.network.start_campaign losses,survival,reverse,reserve 0 200

sets each figure against `optimize` on the outages listed by hand, and against `plan_oracle`.
"""

import random
from functools import cache

import numpy as np
import pytest

import robustsc as rs
from tests.network.outage_campaign import Plain, without_costs
from tests.network.plan_campaign import run
from tests.network.plan_oracle import _Moment, get, has_least_volumes
from tests.network.tiny_plans import (
    give_outages,
    listed_by_hand,
    network_of,
    outage,
    periods_of,
    random_plan,
    timings,
)


@cache
def drawn(seed):
    """Tables with outages and known demand, their network, and a design, which may be cautious."""
    rng = random.Random(seed)
    while True:
        tables = random_plan(rng.getrandbits(32), periods=[2, 3, 4])[0]
        tables["demand"] = [r | {"sd": None} for r in tables["demand"] if not r.get("scenario")]
        give_outages(tables, rng)
        network = network_of(tables)
        design = network.optimize(rng.choice([None, rs.risk.CVaR(0.8)]), gap=1e-6)
        if design.certificate.has_plan and len(design.flows):
            return tables, network, design


def by_hand(tables, design, rows):
    """The design's profit after these disruptions, or minus infinity if it then has no plan."""
    found = network_of(tables | listed_by_hand([[], rows])).optimize(given=design, gap=1e-7)
    if not found.certificate.has_plan:
        return -np.inf
    return found.scenarios.value["c1"] * (1 if design.sense == "profit" else -1)


def plain_cost(tables, design, rows, first):
    """The least running cost, where all before the period `first` is as in the design's tables."""
    plain = Plain(tables | listed_by_hand([rows]), design)
    plain.model.setOptionValue("presolve", "off")
    moment, costs = None, []
    done = {
        (
            int(r.period),
            r.origin,
            r.destination,
            r.via or None,
            getattr(r, "mode", "") or None,
            r.product,
        ): r.quantity
        for r in design.flows.query("scenario == 's0'").itertuples()
    }
    for kind, table in (("made", design.production), ("held", design.inventory)):
        for row in table.query("scenario == 's0'").itertuples() if len(table) else ():
            done[int(row.period), kind, row.site, row.product] = row.quantity
    for period in periods_of(tables):
        moment = _Moment(plain, period, *plain.seen("c0", period), moment)
        costs += moment.costs
        for key, level in moment.levels.items() if period < first else ():
            plain.model.changeColBounds(level.index, *[done.get((period, *key), 0)] * 2)
    return plain.least(costs)


def begins_as_listed(tables, hit):
    """The design then follows the plan for that scenario, which `plain_cost` does not."""
    key = "site", "origin", "destination", "start"
    return any(all(row.get(k) == hit.get(k) for k in key) for row in tables["disruptions"])


def for_deliveries(tables, by_value):
    """Without costs or floors, so that the cost is what goes undelivered, less a constant."""
    tables = without_costs(tables)
    for row in tables["demand"]:
        value = get(row, "price") + get(row, "shortage_cost") if by_value else 1
        row |= {"price": row["price"] and 0, "shortage_cost": value or None, "salvage": 0}
    for row in tables["inventory"]:
        row["may_be_left"] = True
    return tables


def for_survival(tables, design, starts):
    """Units are counted, or else their value if some are not delivered even when nothing fails."""
    units, plain = for_deliveries(tables, False), Plain(tables, design)
    rows = [item for t in periods_of(tables) for item in plain.seen(None, t)[1].items()]
    idle = sum(row["mean"] * (1 - plain.counts(market)) for (market, _), row in rows)
    is_short = any(plain_cost(units, design, [], start) > idle + 1e-5 for start in starts)
    return for_deliveries(tables, is_short)


def check_losses(seed):
    tables, network, design = drawn(seed)
    failures = rs.network.stress(network, design, draws=20).failures
    exposed, sign = rs.network.exposure(network, design), 1 if design.sense == "profit" else -1
    calm, fixed = sign * design.scenarios.value["s0"], Plain(tables, design).fixed
    for name, row in failures.iterrows():
        values = {}
        for start in periods_of(tables):
            ends = dict(zip(("origin", "destination"), name.split(" → "), strict=False))
            is_link = row.kind == "link"
            rows = [ends | {"loss": 1, "start": start}] if is_link else outage(tables, name, start)
            values[str(start)] = by_hand(tables, design, rows)
            if not (has_least_volumes(tables) or begins_as_listed(tables, rows[0])):
                plain = -plain_cost(tables, design, rows, start) - fixed
                assert values[str(start)] == pytest.approx(plain, abs=1e-3), (name, start)
        if (worst := min(values.values())) > -np.inf:
            assert row.loss == pytest.approx(calm - worst, abs=1e-3), name
            assert values[row.start] == pytest.approx(worst, abs=1e-2), name
        elif not any(each.get("closing") for each in tables["inventory"]):
            assert row.get("unmet", 0) > 0 or has_least_volumes(tables) or tables["inventory"], name
        if name in exposed.index:
            assert exposed.lost_profit[name] == pytest.approx(row.loss, abs=1e-3), name


def check_survival(seed):
    tables, network, design = drawn(seed)
    periods = periods_of(tables)
    starts = [random.Random(seed).choice(periods)] if seed % 3 == 0 else periods
    found = rs.network.exposure(network, design, period=starts[0] if seed % 3 == 0 else None)
    units, values = for_survival(tables, design, starts), for_deliveries(tables, True)

    def lost(own, name, start, length):
        hit, calm = (
            plain_cost(own, design, r, start) for r in (outage(own, name, start, length), [])
        )
        return hit - calm

    for name, row in found.iterrows():
        survived = [k for k in periods if all(lost(units, name, t, k) < 1e-5 for t in starts)]
        right = np.inf if len(survived) == len(periods) else len(survived)
        assert row.time_to_survive == right, name
        right = max(lost(values, name, start, None) for start in starts)
        assert row.lost_sales == pytest.approx(max(right, 0), abs=1e-3), name


def check_reverse(seed):
    (tables, network, design), rng = drawn(seed), random.Random(seed)
    sign, plain = 1 if design.sense == "profit" else -1, Plain(tables, design)
    own, is_service = for_deliveries(tables, False), seed % 2 or has_least_volumes(tables)
    wanted = [
        (row["mean"], plain.counts(market))
        for period in periods_of(tables)
        for (market, _), row in plain.seen(None, period)[1].items()
    ]
    every, demand = sum(mean for mean, _ in wanted), sum(mean * counts for mean, counts in wanted)

    def value(rows):
        first = min((row["start"] for row in rows), default=len(periods_of(tables)) + 1)
        if is_service:
            return (every - plain_cost(own, design, rows, first)) / demand
        return -plain_cost(tables, design, rows, first) - plain.fixed

    def is_exposed(rows):
        """The failure of a closed or fortified site would only release a reserve."""
        hit = {
            row["site"] for row in rows if plain.open[row["site"]] > plain.fortified[row["site"]]
        }
        return all(hit & {r["site"] for r in outage(tables, row["site"], 1)} for row in rows)

    if not demand:
        return
    worst = [
        min(map(value, filter(is_exposed, timings(tables, k))), default=np.inf) for k in range(3)
    ]
    finite = [each for each in worst if np.isfinite(each)]
    level = rng.choice(finite) - rng.choice([-1, 1]) * (1e-3 if is_service else 0.1)
    level = min(max(level, 0), 1) if is_service else level
    asked = {"service": level} if is_service else {design.sense: sign * level}
    found = rs.network.reverse_stress(network, design, **asked)
    right = next((k for k in range(3) if worst[k] < level - 1e-7), None)
    if right is None:
        assert found.certificate.status == "infeasible" or found.certificate.objective > 2, found
        return
    assert (found.certificate.status, found.certificate.objective) == ("optimal", right), found
    if right:
        rows = [
            r
            for each in zip(found.failures, map(int, found.starts), strict=True)
            for r in outage(tables, *each)
        ]
        assert found.value * (1 if is_service else sign) == pytest.approx(value(rows), abs=1e-4)


def check_reserve(seed):
    """With the reserve every outage is survived, and with a little less of any part one is not."""
    tables, network, design = drawn(seed)
    names = [r["site"] for r in tables["sites"] if r["role"] != "market" and r["recovery_time"]]
    places = sorted({(row["market"], row["product"]) for row in tables["demand"]})
    costs = [{"site": s, "product": p, "cost": k + 1} for k, (s, p) in enumerate(places)]
    if not names:
        return
    found = rs.network.cheapest_stock(network, design, costs=costs, sites=names)
    assert found.certificate.status in ("optimal", "infeasible"), found

    def survives(inventory):
        own = for_survival(tables | {"inventory": inventory}, design, periods_of(tables))
        return all(
            plain_cost(own, design, outage(own, name, start), start)
            < plain_cost(own, design, [], start) + 1e-4
            for name in set(names) & set(design.open)
            for start in periods_of(tables)
        )

    if found.certificate.has_plan and len(found.added):
        rows = (
            found.inventory.astype(object).where(found.inventory.notna(), None).to_dict("records")
        )
        rows = [row | {"quantity": row.get("quantity") or 0} for row in rows]
        assert survives(rows)
        for place in zip(found.added.site, found.added["product"], strict=True):
            less = [
                r | {"reserve": r["reserve"] - 0.01} if (r["site"], r["product"]) == place else r
                for r in rows
            ]
            assert not survives(less), place
        stocked = network_of(tables | {"inventory": rows})
        exposed = rs.network.exposure(stocked, design)
        assert not exposed.lost_sales.filter(names).any()
        # Only a reserve with a cost of its own, or a least volume that lapses, may bring a gain.
        if not has_least_volumes(tables) and not any(r.get("reserve") for r in tables["inventory"]):
            before = rs.network.exposure(network, design).lost_profit
            assert (exposed.lost_profit >= before.clip(upper=0).reindex(exposed.index) - 1e-2).all()
    elif found.certificate.has_plan:
        assert survives(tables["inventory"])


CHECKS = {name[6:]: check for name, check in dict(globals()).items() if name.startswith("check_")}

if __name__ == "__main__":
    run(CHECKS)

"""Each faster path against the extensive form, on networks that are made to take it.

    python -m tests.network.shortcut_campaign closed_form,lagrangian 0 500

runs two of the checks on the seeds 0 to 499, and prints those that fail.
"""

from unittest import mock

import numpy as np
import pandas as pd
import pytest

import robustsc as rs
from robustsc.decomposition.benders import oracle
from robustsc.decomposition.benders.warm_start import warm_starting
from robustsc.network.methods import multistage
from tests.network.plan_campaign import assert_adds_up, assert_is, run, solved
from tests.network.plan_oracle import optimum
from tests.network.tiny_plans import random_plan
from tests.paths import taking

MEASURES = (None, rs.risk.CVaR(0.7), rs.risk.WorstCase())
SETS = (None, None, rs.ambiguity.Box(0.05), rs.ambiguity.Ellipsoid(0.05))


def location(seed, scenarios, has_capacities):
    """Sources that serve markets directly, in units from 1e-3 to 1e6."""
    rng = np.random.default_rng(seed)
    sources, markets = (
        [f"{stem}{k}" for k in range(rng.integers(low, 3 * low))]
        for stem, low in (("S", 3), ("M", 5))
    )
    quantity, money = 10.0 ** rng.integers(-3, 7, 2)
    mean = rng.lognormal(2, 1, len(markets)).round(1) * quantity
    each, terms = mean.sum() / len(sources), rng.choice(["required", "penalised", "priced"])
    sites = pd.DataFrame({"site": sources, "role": "source"}).assign(
        fixed_cost=rng.uniform(1, 8, len(sources)) * each * money,
        status=rng.choice(["candidate", "open", "closed"], len(sources), p=[0.85, 0.1, 0.05]),
    )
    if has_capacities:
        sites["capacity"] = rng.uniform(1, 5, len(sources)) * each
    shops = pd.DataFrame({"site": markets, "role": "market"})
    demand = pd.DataFrame({"market": markets, "mean": mean})
    if terms != "required":
        demand["shortage_cost"] = rng.choice([4, 30, 1000]) * money
    if terms == "priced":
        demand["price"] = rng.uniform(2, 15, len(markets)) * money
        if not has_capacities:
            shops["fixed_cost"] = rng.uniform(0, 6, len(markets)) * mean * money
    routes = [
        # Whole costs make ties.
        {"origin": s, "destination": m, "unit_cost": rng.integers(0, 10) * money}
        for k, s in enumerate(sources)
        for j, m in enumerate(markets)
        if rng.random() < 0.8 or k == j % len(sources) or j == k % len(markets)
    ]
    tables, chances = {}, rng.dirichlet(np.ones(scenarios))
    if scenarios > 1:
        tables["scenarios"] = [
            {"scenario": f"s{k}", "probability": p} for k, p in enumerate(chances)
        ]
        tables["disruptions"] = [
            {"scenario": f"s{k}", "site": site}
            for k in range(1, scenarios)
            for site in rng.choice(sources, rng.integers(1, 3), replace=False)
        ]
    return rs.Network(pd.concat([sites, shops]), routes, demand, **tables)


def assert_as_extensive(network, *arguments, gap=1e-6, **options):
    ours, whole = (
        network.optimize(*arguments, method=method, gap=gap, risk_over="disruptions", **options)
        for method in ("benders", "extensive")
    )
    found, right = ours.certificate, whole.certificate
    assert found.status == right.status, f"{found}, not {right}"
    if right.has_plan:
        assert found.objective == pytest.approx(right.objective, rel=3 * gap), f"{found}, {right}"
    return ours


def check_closed_form(seed):
    rng = np.random.default_rng(seed)
    network = location(seed, rng.choice([1, 4, 12]), has_capacities=False)
    return assert_as_extensive(network, rng.choice(MEASURES), rng.choice(SETS))


def check_lagrangian(seed):
    return assert_as_extensive(location(seed, 1 + seed % 2, has_capacities=True))


def check_batches(seed):
    """With enough scenarios for several batches, and in every other case with normal demand."""
    rng = np.random.default_rng(seed)
    network = rs.cases.random_network(
        3, 5, 8, 20, seed=seed, failure_probability=0.2, demand_spread=seed % 2 * 0.3
    )
    return assert_as_extensive(network, rng.choice(MEASURES), rng.choice(SETS), gap=1e-4)


def check_nested(seed):
    (tables, network), confidence = random_plan(seed), seed % 2 * 0.7
    with mock.patch.object(multistage, "FEWEST_FOR_NESTING", 0):
        measure = rs.risk.CVaR(confidence) if confidence else None
        design = solved(network, measure, method="benders", risk_over="disruptions")
    assert_is(design, optimum(tables, confidence, False), tables)
    if design.certificate.has_plan:
        assert_adds_up(design)


def check_subtrees(seed):
    """With a trunk of only what more than half of the scenarios share."""
    with mock.patch.object(multistage, "_FEW", 0.5):
        check_nested(2 * seed)


def check_stale_pool(seed):
    """With scenarios solved at every fractional point of the tree."""
    with mock.patch.object(oracle, "_NODE", 1e9):
        return check_batches(seed)


def check_links(seed, path="links"):
    """Networks with contracts, against the optimum that a list of every design gives."""
    (tables, network), confidence = random_plan(seed), seed % 2 * 0.7
    with taking(path) as method:
        design = solved(
            network,
            rs.risk.CVaR(confidence) if confidence else None,
            method=method,
            risk_over="disruptions",
        )
    assert_is(design, optimum(tables, confidence, False), tables)


def check_descent(seed):
    check_links(seed, "large benders")


def check_own_simplex(seed):
    """Normal and known demand, must-serve markets, contracts, and the branches of a tree."""
    with taking("own simplex"):
        check_batches(seed)
        check_lagrangian(seed)
        check_nested(seed)
    check_links(seed, "own simplex")


def check_neighbours(seed):
    """Cuts and plans that are handed on change no optimum, whatever differs in the next solve."""
    spread = seed % 2 * 0.2
    network = rs.cases.random_network(2, 4, 6, 8, seed=seed, demand_spread=spread)
    dearer = network.replace(routes=network.routes.assign(unit_cost=1.1 * network.routes.unit_cost))
    wider = network.replace(demand=network.demand.assign(sd=1.5 * spread * network.demand["mean"]))
    with warm_starting():
        for each, measure in zip((network, network, wider, dearer), MEASURES * 2, strict=False):
            assert_as_extensive(each, measure, gap=1e-4)


CHECKS = {name[6:]: check for name, check in dict(globals()).items() if name.startswith("check_")}

if __name__ == "__main__":
    run(CHECKS)

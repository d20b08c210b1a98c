"""Checks on the tiny networks of `tiny_plans`, each of which asserts what must hold for a seed.

    python -m tests.network.plan_campaign optimum,units 0 500

runs two of them on the seeds 0 to 499, and prints those that fail.
"""

import random
import sys
import tempfile
import traceback
import warnings
from pathlib import Path

import highspy
import numpy as np
import pytest

import robustsc as rs
from robustsc import ambiguity, require, risk
from tests.network.plan_oracle import has_least_volumes, optimum
from tests.network.tiny_plans import (
    PRODUCTS,
    give_outages,
    in_other_units,
    listed_by_hand,
    network_of,
    random_plan,
    timings,
)

METHODS = ("extensive", "benders")
GAP = 1e-6


def is_normal(tables):
    return any(row.get("sd") for row in tables["demand"])


def close_to(value, tables):
    """Normal demand is cut into chords or tangents, and so is a little off."""
    if is_normal(tables):
        return pytest.approx(value, rel=3e-4, abs=1)
    return pytest.approx(value, rel=5e-6, abs=1e-3)


def solved(network, *arguments, **options):
    return network.optimize(
        *arguments, **{"gap": 1e-4 if network.demand.sd.any() else GAP} | options
    )


def assert_is(design, right, tables, money=1):
    """`right` is one value, or the two that `optimum` gives."""
    found = design.certificate
    if isinstance(right, tuple):
        (lenient, strict), sign = right, 1 if design.sense == "profit" else -1
        right = strict
        if found.has_plan and lenient is not None:
            least = -np.inf if strict is None else sign * strict
            right = sign * np.clip(sign * found.objective / money, least, sign * lenient)
    assert found.status == ("infeasible" if right is None else "optimal"), f"{found}, not {right}"
    if right is not None:
        assert found.objective / money == close_to(right, tables), f"{found}, not {right}"


def check_excuses(seed):
    """Least volumes that a design meets when nothing fails never leave it without a plan."""
    rng = random.Random(seed)
    while True:
        tables = random_plan(rng.getrandbits(32))[0]
        if has_least_volumes(tables) and tables["disruptions"]:
            break
    tables["demand"] = [
        row | {"shortage_cost": row.get("shortage_cost") or 30}
        for row in tables["demand"]
        if not row.get("scenario")
    ]
    tables["inventory"] = [row | {"closing": None} for row in tables["inventory"]]
    calm = network_of(tables | {"disruptions": []}).optimize()
    unbound = network_of(without_least_volumes(tables))
    if calm.certificate.has_plan and unbound.optimize(given=calm.sites).certificate.has_plan:
        assert network_of(tables).optimize(given=calm).certificate.has_plan


def without_least_volumes(tables):
    return {
        name: [row | {"min_volume": None} if "min_volume" in row else row for row in rows]
        for name, rows in tables.items()
    }


def check_optimum(seed):
    (tables, network), rng = random_plan(seed), random.Random(seed)
    confidence, foresight = rng.choice([0, 0, 0.7]), seed % 5 == 0
    right, measure = optimum(tables, confidence, foresight), risk.CVaR(confidence)
    for method in METHODS:
        options = {"method": method, "foresight": foresight, "risk_over": "disruptions"}
        design = solved(network, measure if confidence else None, **options)
        assert_is(design, right, tables)
    if design.certificate.has_plan:
        assert_adds_up(design)


def assert_adds_up(design):
    """The tables by period give each scenario's value, and agree on where the goods are."""
    scenarios, demand = design.scenarios, design.model.demand

    def total(table, column):
        if not len(table):
            return 0 * scenarios.value.to_numpy()
        return table.groupby("scenario")[column].sum().reindex(scenarios.index, fill_value=0).values

    fixed = design.sites.fixed_cost.sum() + design.lanes.get("fixed_cost", np.zeros(1)).sum()
    assert scenarios.fixed_cost.values == pytest.approx(fixed)
    held = total(design.inventory, "cost") + total(design.written_off, "cost")
    assert scenarios.holding_cost.values == pytest.approx(held, abs=1e-6)
    paying = design.flows, design.production, design.handling, design.drawn
    paid = sum(total(each, "cost") for each in paying)
    assert scenarios.flow_cost.values == pytest.approx(paid, abs=1e-6)
    prices = demand.groupby(["market", "product"]).price.max().fillna(0)
    markets = design.markets.join(prices, on=["market", "product"])
    earned = total(markets.assign(earned=markets.price * markets.expected_sales), "earned")
    assert scenarios.revenue.values == pytest.approx(earned, abs=1e-3)
    for item in design.periods.columns[2:]:
        assert scenarios[item].values == pytest.approx(total(design.periods, item), abs=1e-6)
    costs = scenarios.filter(like="_cost").sum(axis=1)
    profit = (scenarios.revenue + scenarios.salvage - costs).values
    assert scenarios.value.values == pytest.approx(profit if design.sense == "profit" else -profit)


def check_units(seed):
    (tables, network), rng = random_plan(seed), random.Random(seed)
    units = {product: 10.0 ** rng.randint(-2, 3) for product in PRODUCTS}
    weight, money = 10.0 ** rng.randint(-1, 2), 10.0 ** rng.choice([-3, 0, 4, 7])
    network, right = network_of(in_other_units(tables, units, weight, money)), optimum(tables)
    for method in METHODS:
        assert_is(solved(network, method=method), right, tables, money)


def check_measures(seed):
    (_, network), rng = random_plan(seed), random.Random(seed)
    measures = [risk.Expectation(), risk.WorstCase(), risk.MeanDeviation(0.4), risk.CVaR(0.6)]
    measures += [risk.MeanCVaR(0.8), risk.Spectral([0.5, 0.9], [0.5, 0.5])]
    sets = [None, ambiguity.Box(0.05), ambiguity.Ellipsoid(0.05), ambiguity.TotalVariation(0.1)]
    sets += [ambiguity.ChiSquared(0.1), ambiguity.KullbackLeibler(0.1), ambiguity.Wasserstein(0.2)]
    measure, within = rng.choice(measures), rng.choice(sets)
    over = "disruptions" if measure in measures[1:3] or seed % 2 else "all"
    one, other = (network.optimize(measure, within, method=m, risk_over=over) for m in METHODS)
    assert_alike(one, other)


def assert_alike(one, other):
    one, other = one.certificate, other.certificate
    assert one.status == other.status, f"{one}, but {other}"
    assert one.status in ("optimal", "infeasible"), one
    if one.has_plan:
        assert one.objective == pytest.approx(other.objective, rel=3e-4, abs=1e-3)


def check_requirements(seed):
    (_, network), rng = random_plan(seed), random.Random(seed)
    rules = [require.Without("reserve"), require.Without("substitution"), require.Spending(120)]
    maker = "plant" if len(network.recipes) else "source"
    rules += [require.OpenSites("source", 1, 2), require.OpenSites(maker, most=1)]
    rules += [require.PRobust(0.7), require.Shortfall(20), require.Responsiveness(shortfall=20)]
    rule = rng.choice(rules)
    one, other = (network.optimize(require=[rule], method=method) for method in METHODS)
    assert_alike(one, other)
    if one.certificate.has_plan and isinstance(rule, require.Spending):
        assert (one.scenarios.fixed_cost + one.scenarios.capacity_cost).max() <= 120 + 1e-6
    if one.certificate.has_plan and isinstance(rule, require.Shortfall):
        assert one.shortfall <= 20 + 1e-6
    idle = require.Custom(lambda model: [model.throughput["S1"] >= 0, model.spending >= 0])
    assert_alike(network.optimize(require=[idle]), network.optimize())


def check_given(seed):
    """A design is worth as much when it is given back, saved or exported."""
    tables, network = random_plan(seed)
    design = solved(network)
    if (right := design.certificate.objective) is None:
        return
    table = design.sites.filter(["open", "size", "capacity", "fortified"]).reset_index()
    with tempfile.TemporaryDirectory() as folder:
        design.save(saved := Path(folder) / "design.json")
        loaded = rs.network.Design.load(saved)
        assert str(loaded) == str(design)
        for given, method in zip((design, saved, table), (*METHODS, "auto"), strict=True):
            assert_is(solved(loaded.model, given=given, method=method), right, tables)
        network.export(exported := Path(folder) / "model.mps")
        highs = highspy.Highs()
        highs.setOptionValue("output_flag", False)
        highs.readModel(str(exported))
    highs.run()
    assert highs.getObjectiveValue() == pytest.approx(right, rel=3e-4, abs=1)


def check_problem(seed):
    """cvxpy alone finds the optimum of `problem`, in any units and with either solver."""
    (tables, _), rng = random_plan(seed), random.Random(seed)
    units = {product: 10.0 ** rng.randint(-2, 3) for product in PRODUCTS}
    weight, money = 10.0 ** rng.randint(-1, 2), 10.0 ** rng.choice([-3, 0, 4, 7])
    network = network_of(in_other_units(tables, units, weight, money))
    measure = rng.choice([None, risk.CVaR(0.6), risk.MeanCVaR(0.8), risk.MeanDeviation(0.4)])
    within = rng.choice([None, ambiguity.Box(0.05), ambiguity.Ellipsoid(0.05)])
    if network._structure.money_unit < 1e-3:
        with pytest.raises(ValueError, match="another unit"):
            network.problem()
        return
    right, (problem, _) = network.optimize(measure, within), network.problem(measure, within)
    for solver in ("HIGHS", "SCIP"):
        problem.solve(solver=solver)
        assert problem.status == ("optimal" if right.certificate.has_plan else "infeasible"), solver
        if right.certificate.has_plan:
            expected = pytest.approx(right.certificate.objective / money, rel=3e-4, abs=1e-3)
            assert problem.value / money == expected, (solver, problem.value / money, expected)


def check_worst_case(seed):
    tables, count = random_plan(seed)[0], 1 + seed % 2
    tables["demand"] = [row for row in tables["demand"] if not row.get("scenario")]
    give_outages(tables, random.Random(seed))
    # The model of all cases listed by hand is slow beyond that.
    count = count if len(list(timings(tables, count))) <= 60 else 1
    options = {"gap": 1e-4 if is_normal(tables) else GAP, "risk_over": "disruptions"}
    design = network_of(tables).optimize_worst_case(count, **options)
    cases = [case for k in range(count + 1) for case in timings(tables, k)]
    tables |= listed_by_hand(cases)
    by_hand = network_of(tables).optimize(risk.WorstCase(), method="extensive", **options)
    assert_is(design, by_hand.certificate.objective, tables)
    if len(cases) < 40:
        assert_is(design, optimum(tables, confidence=1), tables)


def check_analyses(seed):
    tables, network = random_plan(seed)
    design = solved(network)
    if (right := design.certificate.objective) is None:
        assert len(design.conflicts)
        return
    sign, slack = (1 if design.sense == "profit" else -1), 3e-4 * abs(right) + 1e-3
    compared = rs.network.compare(network, designs={"ours": design})
    assert compared.table["mean"]["ours"] == pytest.approx(right, abs=slack)
    assert (compared.measures.value >= -slack).all()
    stress = rs.network.stress(network, design, draws=50)
    if not is_normal(tables) and len(design.scenarios) == 1:
        assert stress.draws.iloc[:, 1].values == pytest.approx(right, abs=slack)
    regret = rs.network.least_regret(network)
    assert regret.certificate.status == "optimal"
    assert regret.scenarios.regret.min() >= -slack
    points = rs.network.frontier(network, "shortfall", limits=3)
    assert (sign * points[design.sense]).max() == pytest.approx(sign * right, abs=2 * slack)
    swept = rs.network.sweep(network, "routes.unit_cost", [1], scale=True)
    assert swept.objective[0] == pytest.approx(right, abs=slack)


CHECKS = {name[6:]: check for name, check in dict(globals()).items() if name.startswith("check_")}


def run(checks):
    warnings.simplefilter("ignore", rs.tables.InputWarning)
    failed = 0
    for name in sys.argv[1].split(","):
        seeds, before = range(*map(int, sys.argv[2:4])), failed
        for seed in seeds:
            try:
                checks[name](seed)
            except Exception as error:
                failed, place = failed + 1, traceback.extract_tb(error.__traceback__)[-1]
                print(name, seed, f"{place.name}:{place.lineno}", repr(error)[:400], flush=True)
        print(f"{name}: {len(seeds) - failed + before} of {len(seeds)} seeds pass", flush=True)
    sys.exit(bool(failed))


if __name__ == "__main__":
    run(CHECKS)

"""Outages that have a start and a length, and designs that follow their plans into them."""

import numpy as np
import pandas as pd
import pytest

import robustsc as rs
from tests.marks import every_other
from tests.network.start_campaign import CHECKS


def site(name, role="source", **more):
    return {"site": name, "role": role, **more}


def lane(origin, destination, unit_cost=0, **more):
    return {"origin": origin, "destination": destination, "unit_cost": unit_cost, **more}


def weekly(periods, **terms):
    return [{"market": "Shop", "period": t, "mean": 10, "price": 10} | terms for t in periods]


def risking(chance, **hit):
    return {
        "scenarios": {"scenario": ["calm", "bad"], "probability": [1 - chance, chance]},
        "disruptions": [{"scenario": "bad", **hit}],
    }


SHOP = site("Shop", "market")


def test_an_outage_starts_in_any_period_and_lasts_its_recovery_time():
    def expected(recovery_time):
        mill = site("Mill", failure_probability=0.2, recovery_time=recovery_time)
        return rs.Network([mill, SHOP], [lane("Mill", "Shop", 1)], weekly([1, 2, 3, 4])).optimize()

    lost = {1: 1, 1.5: 7 / 4, None: 10 / 4}
    for recovery_time, periods in lost.items():
        design = expected(recovery_time)
        assert design.certificate.objective == pytest.approx(90 * (4 - 0.2 * periods))
    assert design.scenarios.probability["Mill down from 3"] == pytest.approx(0.05)


def test_a_group_fails_as_one_in_every_analysis():
    pair = [site(x, failure_probability=0.1, failure_group="delta", recovery_time=2) for x in "AB"]
    demand = [{"market": "Shop", "mean": 10, "price": 10}]
    network = rs.Network([*pair, SHOP], [lane(x, "Shop", 1) for x in "AB"], demand)
    assert rs.network.exposure(network).lost_profit.tolist() == pytest.approx([180, 180])
    assert rs.network.stress(network, [], draws=20).failures.loss["A"] == pytest.approx(90)
    assert network.optimize_worst_case(1).certificate.objective == pytest.approx(0)
    found = rs.network.reverse_stress(network, service=0.5)
    assert (found.certificate.objective, found.failures) == (1, ["A", "B"])
    assert rs.network.cheapest_stock(network).added.added.sum() == pytest.approx(20)


def test_exposure_waits_for_goods_on_their_way_and_a_reserve_covers_the_wait():
    sites = [site("Near", recovery_time=2), site("Far"), SHOP]
    lanes = [lane("Near", "Shop", 1), lane("Far", "Shop", 2, transit=2)]
    network = rs.Network(sites, lanes, weekly(range(1, 6)))
    near = rs.network.exposure(network).loc["Near"]
    assert near[["time_to_survive", "lost_profit", "lost_sales"]].tolist() == pytest.approx(
        [0, 180, 200]
    )
    remedy = rs.network.cheapest_stock(network)
    assert remedy.inventory.reserve.sum() == pytest.approx(20)
    assert rs.network.exposure(network.replace(inventory=remedy.inventory)).lost_sales.sum() == 0


@pytest.mark.parametrize(
    ("capacity", "transit", "refill"),
    every_other([(None, 0, 5), (6, 0, 7), (None, 1, 5), (3, 0, 20)], 3),
)
def test_no_outage_gains_by_a_reserve(capacity, transit, refill):
    """Second is dearer than First, and Idle supplies nothing."""
    sites = [site("First", capacity=capacity, recovery_time=1), site("Second", capacity=4)]
    lanes = [lane("First", "Shop", 5), lane("Second", "Shop", 7)]
    lanes = [each | {"transit": transit} for each in [*lanes, lane("Idle", "Shop", 25)]]
    sites += [site("Idle", capacity=0), SHOP]
    network = rs.Network(sites, lanes, weekly([1, 2, 3], price=20))
    inventory = rs.network.cheapest_stock(network, costs=[{"site": "Shop", "cost": 1}]).inventory
    assert inventory.reserve_cost.tolist() == pytest.approx([refill])
    safer = network.replace(inventory=inventory)
    exposed = rs.network.exposure(safer)
    assert (exposed.lost_profit["Idle"], exposed.lost_sales["First"]) == (0, 0)
    assert (exposed.lost_profit >= 0).all()
    calm, idle_down = safer.replace(**risking(0.5, site="Idle")).optimize().scenarios.value
    assert idle_down == pytest.approx(calm)


def test_reserves_of_components_that_are_short_together_are_valued_together():
    sites = [*(site(x, capacity=10, recovery_time=1) for x in "AB"), site("Works", "plant"), SHOP]
    network = rs.Network(
        [*sites, site("Idle", capacity=0)],
        [lane("A", "Works", 2), lane("B", "Works", 3), lane("Works", "Shop"), lane("Idle", "Shop")],
        weekly([1, 2], mean=20, price=30, product="kit"),
        supply={"source": ["A", "B", "Works", "Idle"], "product": ["a", "b", "kit", "kit"]},
        recipes=[{"product": "kit", "component": x, "quantity": 1} for x in "ab"],
    )
    costs = [{"site": "Works", "product": x, "cost": 1} for x in "ab"]
    safer = network.replace(inventory=rs.network.cheapest_stock(network, costs=costs).inventory)
    assert rs.network.exposure(safer).lost_profit["Idle"] == 0


def test_a_design_draws_on_a_new_reserve_also_in_the_outages_that_it_listed():
    mill = site("Mill", recovery_time=1, failure_probability=0.1)
    network = rs.Network([mill, SHOP], [lane("Mill", "Shop", 2)], weekly([1, 2, 3]))
    design, costs = network.optimize(), [{"site": "Shop", "cost": 1}]
    remedy = rs.network.cheapest_stock(network, design, costs=costs)
    safer = network.replace(inventory=remedy.inventory)
    assert rs.network.exposure(safer, design).lost_profit["Mill"] == 0
    assert safer.evaluate(design).certificate.objective == pytest.approx(240)


def test_a_reserve_needs_the_cost_of_replacing_it():
    tables = [site("Mill"), SHOP], [lane("Mill", "Shop", 5)], weekly([1, 2], price=20)
    network = rs.Network(*tables, inventory=[{"site": "Shop", "reserve": 10}])
    with pytest.raises(rs.InputError, match=r"reserve_cost: it is empty.*one more unit at 'Shop'"):
        rs.network.exposure(network)
    priced = network.replace(inventory=[{"site": "Shop", "reserve": 10, "reserve_cost": 6}])
    assert rs.network.exposure(priced).lost_profit["Mill"] == pytest.approx(10 * 1 + 10 * 15)


def test_a_design_carries_its_stock_into_every_analysis_also_when_saved(tmp_path):
    mill = site("Mill", holding_cost=1, recovery_time=1)
    tables = [mill, SHOP], [lane("Mill", "Shop")], weekly([2], price=50)
    network = rs.Network(*tables, **risking(0.01, site="Mill", start=2))
    naive, cautious = network.optimize(), network.optimize(rs.risk.WorstCase())
    cautious.save(tmp_path / "design.json")
    assert rs.network.exposure(network, naive).lost_profit["Mill"] == pytest.approx(500)
    assert rs.network.exposure(network, tmp_path, period=2).lost_profit["Mill"] == 0
    assert rs.network.stress(network, tmp_path).draws.profit.to_numpy() == pytest.approx(490)
    # It keeps to its plan under other probabilities, and to its measure under other costs.
    likely = network.with_probabilities([0.7, 0.3])
    assert likely.evaluate(naive).certificate.objective == pytest.approx(350)
    dearer = network.replace(sites=[mill | {"holding_cost": 2}, SHOP])
    assert rs.network.stress(dearer, tmp_path).draws.profit.to_numpy() == pytest.approx(480)
    gain = rs.network.compare(likely).measures.value["value of the stochastic solution"]
    assert gain == pytest.approx(140)


def test_the_worst_case_strikes_once_the_goods_are_on_their_way():
    hubs = [site(name, "hub", holding_cost=0) for name in ("East", "West")]
    lanes = [
        each for x in ("East", "West") for each in (lane("Mill", x, 3, transit=1), lane(x, "Shop"))
    ]
    network = rs.Network([site("Mill", fortify_cost=0), *hubs, SHOP], lanes, weekly([2]))
    design = network.optimize_worst_case(1)
    assert design.certificate.objective == pytest.approx(100 - 2 * 30)
    assert "given" not in design.settings


def test_a_tree_of_outages_that_is_grown_equals_the_whole_one(monkeypatch):
    tables = [
        site("Mill", holding_cost=1, recovery_time=1),
        site("Spare", capacity=6, recovery_time=2),
        SHOP,
    ]
    network = rs.Network(
        tables, [lane("Mill", "Shop", 1), lane("Spare", "Shop", 3)], weekly(range(1, 5))
    )
    whole = network.optimize_worst_case(2)
    monkeypatch.setattr(rs.network.methods.worst_case, "_FEW_FLOWS", 0)
    grown = network.optimize_worst_case(2)
    assert grown.certificate.objective == pytest.approx(whole.certificate.objective)
    monkeypatch.setattr(rs.network.methods.worst_case, "MOST_CASES", 20)
    with pytest.raises(ValueError, match="make 25 cases"):
        network.optimize_worst_case(2)


def test_goods_that_can_be_neither_used_nor_kept_are_written_off():
    lanes = [lane("Mill", "DC", 1, transit=1), lane("DC", "Shop", 1)]
    cut = risking(0.1, origin="DC", destination="Shop", start=2)
    design = rs.Network(
        [site("Mill"), site("DC", "hub"), SHOP], lanes, weekly([2]), **cut
    ).optimize()
    assert design.certificate.objective == pytest.approx(0.9 * 80 - 0.1 * 10)
    assert design.written_off[["scenario", "site", "quantity"]].values.tolist() == [
        ["bad", "DC", 10]
    ]
    keeps = site("DC", "hub", holding_cost=2)
    kept = rs.Network([site("Mill"), keeps, SHOP], lanes, weekly([2]), **cut).optimize()
    assert kept.certificate.objective == pytest.approx(0.9 * 80 - 0.1 * 30)
    for storage, overflow in ((4, 6), (10, 0), (400, 0)):
        sites = [site("Mill"), keeps | {"storage": storage}, SHOP]
        found = rs.Network(sites, lanes, weekly([2]), **cut).optimize()
        assert sum(found.written_off.get("quantity", [])) == pytest.approx(overflow)
        assert found.certificate.objective == pytest.approx(kept.certificate.objective, rel=1e-5)


def test_stock_that_outlasts_its_store_is_written_off():
    rows = [{"site": "Mill", "period": 2, "capacity": 0, "storage": 0}]
    sites = [site("Mill", unit_cost=1, holding_cost=1), SHOP]
    network = rs.Network(sites, [lane("Mill", "Shop")], weekly([2]), site_periods=rows)
    failures = rs.network.stress(network, network.optimize(), draws=20).failures
    assert failures.loc["Shop", ["start", "loss"]].tolist() == ["2", pytest.approx(100)]


@pytest.mark.parametrize(
    ("failing", "is_lifted"),
    [("Mill", True), ("Shop", True), ("Spot", False), ("Unopened", False), ("Fortified", False)],
)
def test_a_least_volume_is_lifted_only_by_a_failure_that_can_keep_goods_from_it(failing, is_lifted):
    """The cheap lane needs 10 a period, and so can be signed only if the slump excuses it."""
    sites = [site("Mill"), site("Spot"), site("Unopened", fixed_cost=1e4), site("DC", "hub"), SHOP]
    sites.append(site("Fortified", fortify_cost=0))
    lanes = [lane(x, "DC") for x in ("Mill", "Unopened", "Fortified")]
    lanes += [lane("DC", "Shop", 1, fixed_cost=0, min_volume=10), lane("Spot", "Shop", 3)]
    demand = [
        {"market": "Shop", "mean": 10, "price": 10},
        {"market": "Shop", "scenario": "bad", "mean": 1},
    ]
    network = rs.Network(sites, lanes, demand, **risking(0.5, site=failing))
    design = network.evaluate(pd.DataFrame([{"site": "Fortified", "fortified": "yes"}]))
    assert design.lanes.signed.any() == is_lifted


@pytest.mark.parametrize("hit", [{"site": "DC"}, {"origin": "DC", "destination": "Shop"}])
@pytest.mark.parametrize(
    ("loss", "cost"), [(0.01, 60), (0.85, 50 + 5 + 5 * 48), (0.95, 5 * 5 + 15 * 48)]
)
def test_a_loss_that_leaves_room_for_a_least_volume_does_not_lift_it(hit, loss, cost):
    sites = [site("Dear", min_volume=10, unit_cost=5), site("Cheap", unit_cost=1), SHOP]
    sites.append(site("DC", "hub", capacity=100))
    lanes = [lane("Dear", "DC"), lane("Cheap", "DC"), lane("DC", "Shop", capacity=100)]
    demand = [{"market": "Shop", "mean": 20, "shortage_cost": 48}]
    design = rs.Network(sites, lanes, demand, **risking(0.5, loss=loss, **hit)).optimize()
    assert design.scenarios.value.tolist() == pytest.approx([60, cost])


HOURS = {
    "resources": [{"site": "Dear", "resource": "hours", "capacity": 5000}],
    "usage": [{"resource": "hours", "quantity": 2}],
}
SUPPLY = [{"source": x, "product": "bike", "capacity": 1000} for x in ("Dear", "Cheap")]
SIZES = [{"site": "Dear", "size": "only", "capacity": 1000, "fixed_cost": 0}]


@pytest.mark.parametrize(
    ("dear", "tables"),
    every_other(
        [
            ({}, HOURS),
            ({"capacity": None}, {"sizes": SIZES}),
            ({"capacity": None, "min_volume": None}, {"sizes": [SIZES[0] | {"min_volume": 10}]}),
            ({"capacity": None}, {"supply": SUPPLY}),
            ({"holding_cost": 9}, {}),
            ({}, {"inventory": [{"site": "Cheap", "quantity": 0, "holding_cost": 1}]}),
        ],
        2,
    ),
)
@pytest.mark.parametrize(("loss", "sent"), [(0.01, 10), (0.99, 10), (0.996, 4), (1, 0)])
def test_a_partial_loss_lowers_a_least_volume_alike_whatever_else_a_site_has(
    dear, tables, loss, sent
):
    dear = site("Dear", capacity=1000, min_volume=10, status="open") | dear
    lanes = [lane("Cheap", "Shop", 1), lane("Dear", "Shop", 5)]
    demand = [{"market": "Shop", "product": "bike", "period": t, "mean": 10} for t in (1, 2)]
    hit = risking(0.5, site="Dear", loss=loss, duration=1)
    design = rs.Network([dear, site("Cheap"), SHOP], lanes, demand, **tables, **hit).optimize()
    assert design.scenarios.value.tolist() == pytest.approx([100, 50 + 5 * sent + (10 - sent)])


@pytest.mark.parametrize(("loss", "made"), [(0.5, 10), (0.8, 10), (0.9, 5)])
def test_a_partial_loss_of_a_component_lowers_a_least_volume_by_its_recipe(loss, made):
    sites = [
        site("Spokes", capacity=200),
        site("Dear", "plant", min_volume=10),
        site("Cheap"),
        SHOP,
    ]
    supply = [("Spokes", "spoke"), ("Dear", "wheel"), ("Cheap", "wheel")]
    network = rs.Network(
        sites,
        [lane("Spokes", "Dear"), lane("Dear", "Shop", 5), lane("Cheap", "Shop", 1)],
        [{"market": "Shop", "product": "wheel", "mean": 10}],
        supply=pd.DataFrame(supply, columns=["source", "product"]),
        recipes=[{"product": "wheel", "component": "spoke", "quantity": 4}],
        **risking(0.5, site="Spokes", loss=loss),
    )
    assert network.optimize().scenarios.value["bad"] == pytest.approx(5 * made + 10 - made)


@pytest.mark.parametrize(("loss", "each"), [(0.2, 40), (0.3, 35), (0.8, 10)])
def test_least_volumes_that_compete_share_what_is_left_and_those_in_series_do_not(loss, each):
    hubs = [site(x, "hub", min_volume=40) for x in "AB"]
    sites = [site("Mill", capacity=100, unit_cost=5, min_volume=50), *hubs, site("Spot"), SHOP]
    lanes = [*(lane("Mill", x) for x in "AB"), *(lane(x, "Shop") for x in ("A", "B", "Spot"))]
    demand = [{"market": "Shop", "mean": 200}]
    design = rs.Network(sites, lanes, demand, **risking(0.5, site="Mill", loss=loss)).optimize()
    assert design.scenarios.value.tolist() == pytest.approx([400, 5 * 2 * each])


@pytest.mark.parametrize("cross", [{"capacity": 0}, {"capacity": 5}, {"fixed_cost": 5000}])
def test_a_lane_between_two_hubs_leaves_their_least_volumes_rivals(cross):
    sites = [site("Mill", capacity=100), *(site(x, "hub", min_volume=40) for x in "AB"), SHOP]
    lanes = [*(lane("Mill", x) for x in "AB"), *(lane(x, "Shop") for x in "AB")]
    tables = sites, [*lanes, lane("A", "B", 1, **cross)], weekly([1], mean=100)
    design = rs.Network(*tables, **risking(0.5, site="Mill", loss=0.5)).optimize()
    assert design.scenarios.value.tolist() == pytest.approx([1000, 500])


def test_least_volumes_that_build_stock_are_rivals_beyond_a_period_s_demand():
    sites = [site("A"), site("B"), site("DC", "hub", capacity=100), SHOP]
    sites.append(site("Store", "hub", holding_cost=0))
    lanes = [lane("A", "DC", 1), lane("B", "DC", 1), lane("DC", "Store"), lane("Store", "Shop")]
    harvest = [{"site": x, "period": 1, "min_volume": 40} for x in "AB"]
    hit = risking(0.5, site="DC", loss=0.5)
    design = rs.Network(sites, lanes, weekly([1, 2]), site_periods=harvest, **hit).optimize()
    assert design.scenarios.value.tolist() == pytest.approx([200 - 80, 200 - 50])


def test_a_size_that_would_leave_room_for_a_least_volume_is_not_forced():
    sites = [site("Mill", min_volume=40), site("DC", "hub", status="open"), SHOP]
    sizes = {
        "site": "DC",
        "size": ["small", "large"],
        "capacity": [50, 200],
        "fixed_cost": [0, 5e3],
    }
    tables = sites, [lane("Mill", "DC"), lane("DC", "Shop")], weekly([1], mean=50)
    hit = risking(0.5, site="DC", loss=0.5)
    design = rs.Network(*tables, sizes=pd.DataFrame(sizes), **hit).optimize()
    assert design.scenarios.value.tolist() == pytest.approx([500, 250])


@pytest.mark.parametrize("hit", [{"site": "Backup"}, {"origin": "Backup", "destination": "Port"}])
@pytest.mark.parametrize(
    ("port", "terms"), [({"fixed_cost": 1e4}, {}), ({}, {"fixed_cost": 1e4}), ({}, {"capacity": 0})]
)
def test_a_backup_that_the_design_cannot_use_lifts_no_least_volume(hit, port, terms):
    sites = [site("Mill", unit_cost=12), site("Backup"), site("Port", "hub", **port), SHOP]
    sites.append(site("DC", "hub", min_volume=10))
    lanes = [lane("Mill", "DC"), lane("Backup", "Port", **terms), lane("Port", "DC")]
    network = rs.Network(sites, [*lanes, lane("DC", "Shop")], weekly([1]), **risking(0.5, **hit))
    assert network.optimize().scenarios.value.tolist() == pytest.approx([-20, -20])


def test_a_failure_lifts_a_least_volume_only_in_the_periods_that_its_goods_miss():
    sites = [site("Dear", holding_cost=9), site("Cheap"), site("DC", "hub"), SHOP]
    lanes = [lane("Dear", "DC", 5, transit=2), lane("DC", "Shop"), lane("Cheap", "Shop", 1)]
    floors = [{"site": "DC", "period": t, "min_volume": 10} for t in range(3, 7)]
    demand = [{"market": "Shop", "period": t, "mean": 10} for t in range(1, 7)]
    hit = risking(0.5, site="Dear", start=2, duration=1)
    flows = rs.Network(sites, lanes, demand, site_periods=floors, **hit).optimize().flows
    assert flows.query("scenario == 'bad' and origin == 'DC'").period.tolist() == ["3", "5", "6"]


def test_a_lost_harvest_lifts_the_least_volumes_that_live_on_its_stock():
    sites = [site("Farm", capacity=0, holding_cost=0), site("DC", "hub", min_volume=10), SHOP]
    harvest = [{"site": "Farm", "period": 1, "capacity": 30}]
    lanes, demand = [lane("Farm", "DC", 1), lane("DC", "Shop")], weekly([1, 2, 3])
    hit = risking(0.5, site="Farm", duration=1)
    design = rs.Network(sites, lanes, demand, site_periods=harvest, **hit).optimize()
    assert design.scenarios.value.tolist() == pytest.approx([270, 0])


def test_a_plan_that_falls_short_by_itself_needs_no_failure():
    sites = [site("Mill", unit_cost=20, holding_cost=1), SHOP]
    demand = [*weekly([1], price=30), *weekly([2])]
    found = rs.network.reverse_stress(
        rs.Network(sites, [lane("Mill", "Shop")], demand), service=0.9
    )
    assert (found.failures, found.usual) == ([], pytest.approx(0.5))


def test_a_stress_tests_mean_allows_for_a_scenario_that_no_draw_showed():
    demand = [{"market": "Shop", "mean": 100, "shortage_cost": 1e5}]
    network = rs.Network(
        [site("Mill", failure_probability=1e-6), SHOP], [lane("Mill", "Shop", 1)], demand
    )
    found = rs.network.stress(network, [], draws=20).simulation
    assert found.loc["mean cost"].tolist() == pytest.approx([100, 100, 100 + 1e-6 * (1e7 - 100)])
    assert found.low["mean fill rate"] == pytest.approx(1 - 1e-6, abs=1e-12)


def test_stock_that_is_short_by_a_solvers_rounding_still_covers_its_outage():
    sites = [site("Mill", capacity=30, recovery_time=1), site("DC", "hub", holding_cost=1), SHOP]
    lanes, fire = (
        [lane("Mill", "DC", 1), lane("DC", "Shop", 1)],
        risking(0.03, site="Mill", start=3),
    )
    network = rs.Network(sites, lanes, weekly([1, 2, 3]), **fire)
    design = network.optimize(rs.risk.CVaR(0.99))
    assert rs.network.exposure(network, design, period=3).time_to_survive["Mill"] == np.inf


def test_a_group_needs_no_probability_and_an_outage_no_length():
    pair = [site(x, failure_group="delta", recovery_time=0) for x in "AB"]
    demand = [{"market": "Shop", "mean": 10, "price": 10}]
    network = rs.Network([*pair, SHOP], [lane(x, "Shop", 1) for x in "AB"], demand)
    assert rs.network.exposure(network).lost_profit.tolist() == [0, 0]


def test_a_least_volume_does_not_make_a_site_a_candidate():
    sites = [site("Dear", min_volume=5), site("Cheap"), SHOP]
    lanes = [lane("Dear", "Shop", 5), lane("Cheap", "Shop", 1)]
    assert rs.Network(sites, lanes, weekly([1])).optimize().certificate.objective == pytest.approx(
        70
    )


def test_what_is_not_modelled_is_refused_by_its_row():
    lanes = [lane("A", "Shop", 1), lane("B", "Shop", 2, capacity=5)]
    sites = [site("A"), site("B"), SHOP]
    for hit in ({"site": "B"}, {"origin": "A", "destination": "Shop"}):
        network = rs.Network(sites, lanes, weekly([1]), **risking(0.5, **hit, loss=0.5))
        with pytest.raises(rs.InputError, match=r"disruptions, row 0, column loss.*no capacity"):
            network.optimize()
    sites[-1] = SHOP | {"holding_cost": 0}
    with pytest.raises(rs.InputError, match="sites, row 2, column holding_cost: 'Shop'"):
        rs.network.exposure(rs.Network(sites, lanes, weekly([1, 2], sd=2)))


def test_required_demand_that_goes_unmet_is_no_saving():
    sites = [site("A", failure_probability=0.2), SHOP]
    network = rs.Network(sites, [lane("A", "Shop", 5)], [{"market": "Shop", "mean": 10}])
    tested = rs.network.stress(network, [])
    assert tested.failures.loss["A"] == tested.simulation.estimate["mean cost"] == np.inf
    assert tested.simulation.estimate["median cost"] == pytest.approx(50)
    chance = tested.simulation.loc["chance of unmet demand"]
    assert chance.low < 0.2 < chance.high


def test_capacity_is_valued_in_every_scenario():
    names = [f"week {k}" for k in range(400)]
    network = rs.Network(
        [site("A"), site("B", capacity=5), SHOP],
        [lane("A", "Shop", 1), lane("B", "Shop", 2)],
        [{"market": "Shop", "mean": 10, "price": 10}],
        scenarios={"scenario": names, "probability": [1 / 400] * 400},
        disruptions=[{"scenario": name, "site": "A"} for name in names[320:]],
    )
    row = rs.network.stress(network, [], draws=20).capacity.loc["B"]
    assert [row.chance_full, row.marginal_value] == pytest.approx([0.2, 1.6])


def test_a_remedy_is_checked_in_the_scenarios_that_it_was_not_found_for(monkeypatch):
    monkeypatch.setattr(rs.network.methods.diagnosis, "_MOST_FLOWS", 1)
    hits = [{"scenario": "storm", "site": x, "loss": y} for x, y in (("X", 1), ("A", 0.5))]
    network = rs.Network(
        [site("A", capacity=10), site("B", capacity=1), site("X", capacity=1), SHOP],
        [lane(x, "Shop", 1) for x in "ABX"],
        [{"market": "Shop", "mean": 10}],
        scenarios={"scenario": ["storm", "fire"], "probability": [0.5, 0.5]},
        disruptions=[*hits, {"scenario": "fire", "site": "A"}],
    )
    rows = network.optimize().conflicts.query("limit == 'site capacity'").set_index("where")
    mended = network.sites.set_index("site")
    mended.loc[rows.index, "capacity"] = rows.needed * (1 + 1e-6)
    assert network.replace(sites=mended.reset_index()).optimize().certificate.has_plan


@pytest.mark.parametrize("check", every_other(CHECKS))
def test_tiny_plans_equal_their_outages_listed_by_hand(check):
    CHECKS[check](3)

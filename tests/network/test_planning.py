"""Periods, recipes and contracts: against independent models, and cases worked out by hand."""

import tracemalloc

import pandas as pd
import pytest

import robustsc as rs
from robustsc.network.data.tables import structure_of
from robustsc.network.methods.extensive_form import ExtensiveForm
from robustsc.network.methods.selection import problem_of
from robustsc.solvers.cvxpy_bridge.compiler import Compiled
from tests.marks import every_other
from tests.network import shapes
from tests.network.plan_campaign import CHECKS, METHODS
from tests.network.tiny_plans import in_other_units, network_of, random_plan

pytestmark = pytest.mark.filterwarnings("ignore::robustsc.tables.InputWarning")


def rows(columns, *values):
    return [dict(zip(columns.split(), row, strict=True)) for row in values]


def assert_optimum(network, value, **options):
    for method in METHODS:
        found = network.optimize(method=method, gap=1e-7, **options).certificate
        assert (found.status, found.objective) == ("optimal", pytest.approx(value))


def fire(*disruptions):
    """Ten units are wanted in period 3. Each costs 1 to ship, 2 a period to hold and 10 to lack."""
    names = ["calm", *(scenario for scenario, *_ in disruptions)]
    return rs.Network(
        rows("site role holding_cost", ("Mill", "source", None), ("Shop", "market", 2)),
        rows("origin destination unit_cost", ("Mill", "Shop", 1)),
        rows("market period mean shortage_cost", ("Shop", 3, 10, 10)),
        scenarios={
            "scenario": names,
            "probability": [1.1 - 0.1 * len(names)] + [0.1] * len(names[1:]),
        },
        disruptions=rows("scenario site start duration", *disruptions),
    )


def test_nobody_stocks_up_the_week_before_a_fire():
    network = fire(("fire", "Mill", 3, 1))
    assert_optimum(network, 0.9 * 10 + 0.1 * 100)
    assert_optimum(network, 0.9 * 10 + 0.1 * 30, foresight=True)
    for method in METHODS:
        assert not len(network.optimize(method=method).inventory)
        held = network.optimize(method=method, foresight=True).inventory
        assert held[["scenario", "period"]].values.tolist() == [["fire", "2"]]


def test_nobody_knows_how_long_an_outage_will_last():
    """Air freight, sent when the outage starts, pays only if it will be long."""
    network = fire(("short", "Mill", 2, 1), ("long", "Mill", 2, 2)).replace(
        sites=rows("site role", ("Mill", "source"), ("Far", "source"), ("Shop", "market")),
        routes=rows(
            "origin destination unit_cost transit", ("Mill", "Shop", 1, 0), ("Far", "Shop", 5, 1)
        ),
    )
    assert_optimum(network, 0.8 * 10 + 0.2 * 50)
    assert_optimum(network, 0.9 * 10 + 0.1 * 50, foresight=True)


def test_a_tier_keeps_its_share_of_an_ample_capacity():
    network = rs.Network(
        rows("site role", ("Mill", "source"), ("Shop", "market")),
        rows("origin destination unit_cost", ("Mill", "Shop", 1)),
        rows("market mean shortage_cost", ("Shop", 10, 50)),
        sizes=rows("site size capacity unit_cost", ("Mill", "vast", 1e6, 2)),
        scenarios=rows("scenario probability", ("calm", 0.5), ("flood", 0.5)),
        disruptions=rows("scenario site loss", ("flood", "Mill", 0.99)),
    )
    assert_optimum(network, 30)


def test_parts_sent_for_another_future_may_be_made_into_anything():
    """The works cannot hold steel, so what no car needs becomes a hundred pins a unit."""
    network = rs.Network(
        rows(
            "site role holding_cost fixed_cost",
            *(("Mine", "source", None, 0), ("Works", "plant", None, 1)),
            *(("Yard", "hub", 0, 0), ("Shop", "market", None, 0)),
        ),
        rows(
            "origin destination unit_cost transit product",
            *(("Mine", "Works", 1, 1, "steel"), ("Works", "Shop", 0, 0, "car")),
            ("Works", "Yard", 0, 0, "pin"),
        ),
        rows("market product period mean price", ("Shop", "car", 2, 10, 100)),
        supply=rows("source product", ("Mine", "steel"), ("Works", "car"), ("Works", "pin")),
        recipes=rows("product component quantity", ("car", "steel", 1), ("pin", "steel", 0.01)),
        scenarios=rows("scenario probability", ("calm", 0.5), ("shut", 0.5)),
        disruptions=rows("scenario site start", ("shut", "Shop", 2)),
    )
    assert_optimum(network, 0.5 * 1000 - 10 - 1)


def test_foresight_never_does_worse():
    """The lane's least volume is above demand in one scenario, and the shop must take it."""
    network = rs.Network(
        rows("site role", ("Mill", "source"), ("Shop", "market")),
        rows("origin destination unit_cost transit min_volume", ("Mill", "Shop", 1, 1, 8)),
        rows(
            "market period scenario mean price", ("Shop", 2, "", 10, 9), ("Shop", 2, "slow", 5, 9)
        ),
        scenarios=rows("scenario probability", ("brisk", 0.5), ("slow", 0.5)),
    )
    assert_optimum(network, 0.5 * 90 + 0.5 * 45 - 10)
    assert_optimum(network, 0.5 * 80 + 0.5 * 37, foresight=True)


def test_a_source_that_is_a_hub_too_ships_nothing_while_it_is_down():
    """Whether or not any lane leads to it."""
    for inbound in ([], [("Far", "Port", 99)]):
        network = rs.Network(
            rows("site role", ("Far", "source"), ("Port", "source+hub"), ("Shop", "market")),
            rows("origin destination unit_cost", ("Port", "Shop", 1), *inbound),
            rows("market mean shortage_cost", ("Shop", 10, 50)),
            inventory=rows("site quantity", ("Port", 10)),
            scenarios=rows("scenario probability", ("calm", 0.5), ("strike", 0.5)),
            disruptions=rows("scenario site", ("strike", "Port")),
        )
        assert_optimum(network, 0.5 * 10 + 0.5 * 500)


def test_without_reserve_calm_times_may_store_what_every_backup_makes():
    """Any one of three mills may be the last, so each makes the whole demand in calm times."""
    mills = ["A", "B", "C"]
    network = rs.Network(
        rows(
            "site role fixed_cost holding_cost",
            *((mill, "source", 0, None) for mill in mills),
            *(("Yard", "hub", 1, 0), ("Shop", "market", 0, None)),
        ),
        rows("origin destination unit_cost", *((m, "Yard", 1) for m in mills), ("Yard", "Shop", 0)),
        rows("market period mean shortage_cost", ("Shop", 1, 10, 100)),
        scenarios={"scenario": ["calm", *mills], "probability": 0.25},
        disruptions=[{"scenario": last, "site": m} for last in mills for m in mills if m != last],
    )
    assert_optimum(network, 1 + 0.25 * 30 + 0.75 * 10, require=[rs.require.Without("reserve")])


def mill(**tables):
    """Ten units must reach the shop."""
    usual = {
        "sites": rows("site role", ("Mill", "source"), ("Shop", "market")),
        "routes": rows("origin destination unit_cost", ("Mill", "Shop", 1)),
        "demand": rows("market product mean", ("Shop", "flour", 10)),
    }
    return rs.Network(**(usual | tables))


def flood(loss):
    return {
        "scenarios": rows("scenario probability", ("calm", 0.5), ("flood", 0.5)),
        "disruptions": rows("scenario site loss", ("flood", "Mill", loss)),
    }


def remedies(network, limit):
    table = network.optimize().conflicts.round(6)
    return table[table.limit == limit][["where", "now", "needed"]].to_numpy().tolist()


@pytest.mark.parametrize("loss", [0.5, 1])
def test_capacity_that_a_diagnosis_adds_is_fortified_too(loss):
    sites = rows("site role fortify_cost", ("Mill", "source", 1), ("Shop", "market", None))
    sized = mill(sites=sites, sizes=rows("site size capacity", ("Mill", "A", 6)), **flood(loss))
    plain = mill(sites=[sites[0] | {"capacity": 6}, sites[1]], **flood(loss))
    assert remedies(sized, "site capacity") == remedies(plain, "site capacity") == [["Mill", 6, 10]]


def test_a_diagnosis_names_the_size_whose_least_volume_is_too_much():
    sizes = rows("site size capacity min_volume", ("Mill", "A", 60, 20), ("Mill", "B", 40, 15))
    assert remedies(mill(sizes=sizes), "min_volume") == [["Mill, B", 15, 10]]


def test_emergency_stock_goes_by_road_where_rail_is_not_signed():
    network = mill(
        sites=rows("site role", ("Mill", "source"), ("Hub", "hub"), ("Shop", "market")),
        routes=rows(
            "origin destination mode unit_cost fixed_cost",
            *(("Mill", "Hub", "", 1, 0), ("Hub", "Shop", "rail", 1, 500)),
            ("Hub", "Shop", "road", 2, 0),
        ),
        stocks=rows("stock hub holding_cost", ("spare", "Hub", 1)),
        **flood(1),
    )
    assert_optimum(network, 30 + 0.5 * 10)


def test_stress_leaves_opening_stock_where_it_cannot_be_shipped():
    sites = rows(
        "site role holding_cost storage", ("Mill", "source", 1, 5), ("Shop", "market", 1, 0)
    )
    network = mill(sites=sites, inventory=rows("site quantity", ("Mill", 12)))
    failures = rs.network.stress(network, network.optimize(), draws=20).failures
    assert failures.unmet.to_dict() == {"Mill → Shop": 10, "Mill": 0, "Shop": 10}


def test_stress_meets_what_demand_it_can_however_dear_the_tiers():
    network = mill(
        sites=rows("site role", ("Mill", "source"), ("Far", "source"), ("Shop", "market")),
        routes=rows("origin destination unit_cost", ("Mill", "Shop", 1), ("Far", "Shop", 1)),
        products=rows("product weight", ("flour", 1000)),
        sizes=rows("site size capacity unit_cost", ("Mill", "A", 6e3, 1), ("Far", "A", 6e3, 2)),
    )
    failures = rs.network.stress(network, network.optimize(), draws=20).failures
    assert failures.unmet.drop("Shop").to_numpy() == pytest.approx(4)


def test_stress_takes_the_likeliest_demand_where_every_scenario_has_its_own():
    network = mill(
        demand=rows("market scenario mean price", ("Shop", "slow", 4, 3), ("Shop", "brisk", 10, 3)),
        scenarios=rows("scenario probability", ("slow", 0.3), ("brisk", 0.7)),
    )
    failures = rs.network.stress(network, network.optimize(), draws=20).failures
    assert failures.loss["Mill"] == pytest.approx(10 * (3 - 1))


def test_a_limit_on_plants_holds_or_is_refused():
    tables = {
        "sites": rows(
            "site role fixed_cost capacity",
            *(("Farm", "source", 0, None), ("Shop", "market", 0, None)),
            *(("A", "plant", 1, 6), ("B", "plant", 1, 7)),
        ),
        "routes": rows("origin destination unit_cost", ("A", "Shop", 1), ("B", "Shop", 1)),
        "demand": rows("market product mean shortage_cost", ("Shop", "flour", 10, 9)),
    }
    limits = rows("limit most", ("open_plants", 1))
    with pytest.raises(rs.InputError, match="without recipes a plant is a source"):
        mill(**tables, limits=limits)
    with pytest.raises(ValueError, match="without recipes a plant is a source"):
        mill(**tables).optimize(require=[rs.require.OpenSites("plant", most=1)])
    tables["routes"] += rows("origin destination unit_cost", ("Farm", "A", 0), ("Farm", "B", 0))
    tables["supply"] = rows("source product", ("Farm", "wheat"), ("A", "flour"), ("B", "flour"))
    recipes = rows("product component quantity", ("flour", "wheat", 2))
    assert_optimum(mill(**tables, recipes=recipes, limits=limits), 1 + 7 + 3 * 9)


def test_least_regret_is_proven_where_nothing_pays():
    network = mill(demand=rows("market mean price", ("Shop", 10, 0.5)))
    found = rs.network.least_regret(network).certificate
    assert (found.status, found.objective) == ("optimal", 0)


def test_recipes_without_demand_are_a_fault():
    with pytest.raises(rs.InputError, match="the table is missing"):
        mill(demand=None, recipes=rows("product component quantity", ("flour", "wheat", 2)))


@pytest.mark.parametrize(
    ("check", "seed"),
    every_other(
        [
            ("optimum", 0),
            ("optimum", 4),
            ("optimum", 6),
            *((name, 108) for name in CHECKS if name != "analyses"),
        ],
        2,
    ),
)
def test_tiny_networks_that_mix_everything(check, seed):
    CHECKS[check](seed)


def test_bounds_do_not_depend_on_the_units():
    tables, network = random_plan(1000)
    units = {"bike": 1e3, "cart": 1e-3, "wheel": 1e3, "spoke": 1, "steel": 1e-3}
    usual, other = map(structure_of, (network, network_of(in_other_units(tables, units, 1e6, 1))))
    factors = [units[product] for product in usual.products]
    assert usual.least_volumes
    assert other.most_of_product == pytest.approx(usual.most_of_product * factors)


def memory_to_build(periods, products):
    goods = [f"good {k}" for k in range(products)]
    hubs, shops = ([f"{kind} {k}" for k in range(4)] for kind in ("Hub", "Shop"))
    lanes = [
        ("Mine", "Works"),
        *(("Works", h) for h in hubs),
        *((h, s) for h in hubs for s in shops),
    ]
    tables = {
        "sites": rows(
            "site role fixed_cost capacity holding_cost",
            *(("Mine", "source", 9, 900, None), ("Works", "plant", 9, 900, 1)),
            *((hub, "hub", 9, 500, 1) for hub in hubs),
            *((shop, "market", 0, None, None) for shop in shops),
        ),
        "routes": rows("origin destination unit_cost fixed_cost", *((*e, 1, 5) for e in lanes)),
        "demand": [
            {"market": shop, "product": good, "period": period + 1, "mean": 5, "price": 20}
            for shop in shops
            for good in goods
            for period in range(periods)
        ],
        "supply": rows(
            "source product", *(("Works", g) for g in goods), *(("Mine", f"raw {g}") for g in goods)
        ),
        "recipes": rows("product component quantity", *((g, f"raw {g}", 2) for g in goods)),
        "scenarios": rows("scenario probability", ("calm", 0.9), ("fire", 0.1)),
        "disruptions": rows("scenario site start duration", ("fire", "Works", 2, 2)),
    }
    tracemalloc.start()
    try:
        model = ExtensiveForm(problem_of(structure_of(rs.Network(**tables)))).model
        Compiled(model)
        return tracemalloc.get_traced_memory()[1]
    finally:
        tracemalloc.stop()


@pytest.mark.long
def test_memory_grows_in_proportion():
    memory_to_build(2, 1)
    small = memory_to_build(4, 4)
    for larger in ((40, 4), (4, 40)):
        assert 3 < memory_to_build(*larger) / small < 12


@pytest.mark.parametrize(("shape", "seed"), [("contracts", 0), ("factory", 0)])
def test_real_shapes_have_the_optimum_of_a_plain_model(reference, shape, seed):
    assert shapes.disagreements(reference, shape, seed, scale=0.1) == []


@pytest.mark.long
def test_a_cautious_design_keeps_its_stock_in_a_comparison():
    bikes, caution = rs.cases.bikes(), rs.risk.CVaR(0.9)
    table = rs.network.compare(bikes, caution, designs={"mine": bikes.optimize(caution)}).table
    own, averse, neutral = table.risk_adjusted[["mine", "risk-averse", "risk-neutral"]]
    assert own == pytest.approx(averse, rel=2e-4)
    assert own > 1.01 * neutral


def test_a_comparison_says_what_each_design_signs_and_fortifies():
    bikes = rs.cases.bikes()
    given = {"walls": pd.DataFrame({"site": ["Brno motors"], "fortified": ["yes"]})}
    table = rs.network.compare(bikes, designs=given).table
    assert table.fortified[["walls", "risk-neutral"]].tolist() == ["Brno motors", ""]
    assert table.lanes_signed[["walls", "risk-neutral"]].tolist() == [0, 1]

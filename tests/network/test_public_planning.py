"""Public planning cases, stated in tables alone, against their known optima."""

import pandas as pd
import pytest

import robustsc as rs


@pytest.fixture
def case(reference):
    folder = reference / "reference/public/planning"
    return lambda name, *files: [pd.read_csv(folder / name / f"{file}.csv") for file in files]


def sites(role, names, **columns):
    return pd.DataFrame({"site": pd.unique(pd.Series(names)), "role": role, **columns})


def optimum(network):
    certificate = network.optimize(gap=1e-8).certificate
    assert certificate.status == "optimal"
    return certificate.objective


@pytest.mark.parametrize(
    ("terms", "value"), [(0, 199_500), (1, 229_850), (2, 233_150), (3, 235_625)]
)
def test_steel_lanes(case, terms, value):
    demand, lanes, routes, supply = case("steel_lanes", "demand", "lanes", "routes", "supply")
    lanes = lanes.assign(min_volume=375).iloc[:, : 3 + terms]
    mills = sites("source", supply.source, max_lanes=5 if terms == 3 else None)
    places = pd.concat([mills, sites("market", demand.market)])
    network = rs.Network(places, pd.concat([lanes, routes]), demand, supply=supply)
    assert optimum(network) == pytest.approx(value)


def test_factory_planning(case):
    demand, hours, products, usage = case(
        "factory_planning", "demand", "hours", "products", "usage"
    )
    demand = demand.merge(products[["product", "margin"]])
    network = rs.Network(
        pd.concat([sites("source", ["works"]), sites("market", ["sales"])]),
        {"origin": "works", "destination": "sales", "unit_cost": 0},
        demand.assign(market="sales"),
        resources=hours.assign(site="works"),
        usage=usage,
        inventory=products.drop(columns="margin").assign(site="works"),
        columns={"max_sales": "mean", "margin": "price", "max_stock": "storage"},
    )
    assert optimum(network) == pytest.approx(93_715.18, abs=0.005)


@pytest.mark.parametrize(("budget", "value"), [(5000, 21_152.655), (2000, 25_908.129)])
def test_raw_materials(case, budget, value):
    bom, demand, prices, stock = case("raw_materials", "bom", "demand", "prices", "stock")
    made = pd.DataFrame({"source": "works", "material": demand["product"]})
    network = rs.Network(
        {
            "site": ["seller", "works", "buyer"],
            "role": ["source", "plant", "market"],
            "storage": [None, 9000, None],
        },
        {"origin": ["seller", "works"], "destination": ["works", "buyer"], "unit_cost": 0},
        demand.assign(market="buyer"),
        recipes=bom,
        supply=pd.concat(
            [prices.assign(source="seller"), made.assign(**dict.fromkeys(prices.columns[1:], 0))]
        ),
        inventory=stock.assign(site="works"),
        resources={"site": "seller", "resource": "budget", "capacity": budget},
        usage=prices.rename(columns={"material": "product"}).assign(resource="budget"),
        columns={"supply.*": "unit_cost", "closing_at_least": "closing"},
    )
    assert optimum(network) == pytest.approx(value, abs=0.001)


@pytest.mark.parametrize(
    ("file", "value"), [("demand", 65_118_000), ("demand_scenarios", 76_050_659.07)]
)
def test_both_sizes(case, file, value):
    demand, routes, sizes = case("both_sizes", file, "routes", "sizes")
    places = pd.concat([sites("source", sizes.site, max_sizes=2), sites("market", demand.market)])
    assert optimum(rs.Network(places, routes, demand, sizes=sizes)) == pytest.approx(value, abs=0.5)


def test_transshipment(case):
    demand, rates, lanes, supply = case("transshipment", "demand", "products", "shipping", "supply")
    lanes = lanes.merge(rates).eval("unit_cost = distance_km * cost_per_km")
    lanes = lanes.drop(columns=["distance_km", "cost_per_km"])
    shared = lanes[["origin", "destination"]].drop_duplicates().assign(capacity=30)
    towns = sites("hub+market", [*lanes.origin, *lanes.destination])
    towns.loc[towns.site.isin(supply.origin), "role"] = "source+hub+market"
    network = rs.Network(
        towns, pd.concat([shared, lanes]), demand, supply=supply, columns={"cost": "unit_cost"}
    )
    assert optimum(network) == pytest.approx(143.228, abs=0.0005)


@pytest.mark.long
def test_volume_tiers(case):
    customers, centres, costs, tiers = case(
        "volume_tiers", "customers", "dcs", "outbound_costs", "tiers"
    )
    handling = (centres.unit_cost + centres.inbound_cost).to_numpy()
    places = [sites("source", centres["DC ID"], unit_cost=handling)]
    # A tier's line meets the axis at its fixed cost.
    sizes = {
        "site": tiers.dc,
        "size": tiers.index,
        "min_volume": tiers.from_volume,
        "capacity": tiers.to_volume,
        "fixed_cost": tiers.cost_at_from_volume - tiers.unit_cost * tiers.from_volume,
        "unit_cost": tiers.unit_cost,
    }
    network = rs.Network(
        pd.concat([*places, sites("market", customers["Customer ID"])]),
        costs,
        customers[["Customer ID", "Demand"]],
        sizes=sizes,
    )
    assert optimum(network) + 900_000 == pytest.approx(104_015_731.69, abs=1)


@pytest.mark.parametrize(
    ("folder", "value"), [("lane-fixed-cost-dropped", 320), ("parallel-lanes", 230)]
)
def test_lanes_to_sign_and_parallel_lanes(reference, folder, value):
    assert optimum(rs.Network.read(reference / "faults/files" / folder)) == pytest.approx(value)

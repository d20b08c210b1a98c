"""Planners' layouts and headings, and the account of how each was read."""

import json

import pandas as pd
import pytest

import robustsc as rs
from robustsc.tables import InputWarning
from robustsc.tables.dataset import restored
from tests.tables.plans import PLAIN, optimum, pasted, read

pytestmark = pytest.mark.filterwarnings("ignore::robustsc.tables.InputWarning")

NAMED = "id,name,role,capacity|1,Alder,source,100|2,Birch,source,100|3,Cove,market|4,Dale,market"
HUBS = {
    "sites": "site,role|Alder,source|Holt,hub|Ivel,hub|Cove,market",
    "routes": "from,to,cost|Alder,Holt,0|Ivel,Cove,0",
    "demand": "market,demand|Cove,10",
}
BY_PRODUCT = "origin,product,Cove,Dale|Alder,pegs,1,2|Alder,hooks,3,4"
THREE = "market,scenario,demand|Cove,a,50|Cove,b,60|Cove,c,70|Dale,,70"
PLACES = "site,role,x,y|Alder,source,0,0|Cove,market,30,40|Dale,market,-300,400"


@pytest.mark.parametrize(
    ("changes", "value"),
    [
        ({"routes": "Destination,Alder,Birch|Cove,1,3|Dale,2,5"}, 260),
        ({"routes": ",Alder,Birch|Cove,1,3|Dale,2,5"}, 260),
        ({"routes": "Destination,Cove,Dale|Alder,1,2|Birch,3,5"}, 260),
        ({"routes": ",Cove,Dale,Total|Alder,1,2,3|Birch,3,5,8|Total,4,7,11"}, 260),
        (HUBS | {"route_costs": "Destination,Holt,Ivel|Holt,,9|Ivel,1,"}, 10),
        (HUBS | {"route_costs": "To \\ From,Holt,Ivel|Holt,,9|Ivel,1,"}, 10),
        (HUBS | {"route_costs": "From \\ To,Holt,Ivel|Holt,,9|Ivel,1,"}, 90),
        (HUBS | {"routes": "plant,warehouse,store,cost|Alder,Holt,Cove,2|Alder,Ivel,Cove,3"}, 20),
        ({"routes": PLAIN["routes"].replace("from,to", "plant,customer")}, 260),
        ({"routes": "Store ID,Plant ID,cost|Cove,Alder,1|Dale,Birch,5"}, 410),
        ({"routes": BY_PRODUCT, "demand": "market,product,demand|Cove,pegs,10|Dale,hooks,10"}, 50),
        ({"routes": BY_PRODUCT, "demand": "market,pegs,hooks,Total|Cove,10,,10|Dale,,10,10"}, 50),
        ({"routes": BY_PRODUCT, "demand": "market,Demand (pegs),hooks (000)|Cove,1,0.01"}, 31),
        (
            {
                "routes": "from,to,pegs,hooks|Alder,Cove,1,3",
                "demand": "market,product,demand|Cove,pegs,1|Cove,hooks,10",
            },
            31,
        ),
        (
            {
                "scenarios": "scenario,probability|Low,0.25|Base,0.5|High,0.25",
                "demand": "market,Low,Base,High,penalty|Cove,50,60,70,99|Dale,70,70,70,99",
            },
            260,
        ),
        ({"demand": THREE, "scenarios": "scenario,probability|a,33.33%|b,33.33%|c,33.33%"}, 260),
        ({"demand": THREE, "scenarios": "scenario,probability|a,0.17|b,0.67|c,0.17"}, 260),
        ({"demand": THREE, "scenarios": "scenario,probability|a,.25|b,.5|c,.25|Total,1"}, 260),
        ({"demand": THREE, "scenarios": "scenario|a|b|c"}, 260),
        ({"demand": THREE}, 260),
        ({"demand": PLAIN["demand"] + "|Grand Total,130"}, 260),
        ({"demand": PLAIN["demand"] + "|,130", "sites": PLAIN["sites"] + "|TOTAL,,200"}, 260),
        ({"demand": "market,sku,demand|Cove,a,10|Cove,b,50|Cove,Total,60|Dale,a,70"}, 260),
        ({"demand": "market,sku,demand|Cove,a,10|Cove,Total,50|Dale,a,70"}, 260),
        ({name: text.replace("Cove", "Total") for name, text in PLAIN.items()}, 260),
        (
            {
                "demand": "market,penalty|Cove,99",
                "samples": "market,period,quantity|Cove,Jan,30|Cove,Feb,30|Cove,Total,60",
            },
            30,
        ),
        (
            {"demand": "market,sku,demand|Cove,a,60|Cove,All,60|Dale,a,30|Dale,b,40|Dale,All,70"},
            260,
        ),
        ({"demand": "product,Cove,Dale|pegs,10,70|hooks,50,"}, 260),
        ({"routes": "Country,Cove,Plant,Dale,Notes|PT,1,Alder,2,new|PL,3,Birch,5,"}, 260),
        ({"sites": NAMED}, 260),
        ({"sites": NAMED, "routes": ",3,4|1,1,2|2,3,5"}, 260),
        ({"sites": NAMED, "demand": "Customer ID,Customer name,demand|3,Cove,60|4,Dale,70"}, 260),
        ({"sites": PLAIN["sites"] + "|Eyam,market", "demand": PLAIN["demand"] + "|Eyam,0"}, 260),
        ({"sites": PLACES, "routes": None, "rates": "from,to,rate|source,market,0.1"}, 3800),
        (
            {
                "sites": PLACES,
                "routes": None,
                "rates": "from,to,rate,max distance,unit cost|"
                "source,market,0,,19|source,market,0,99,4",
            },
            1570,
        ),
        (
            {
                "demand": "market,product,demand|Cove,pegs,10",
                "supply": "source,product,capacity|Alder,hooks,1|Birch,pegs,|Birch,nails,1",
            },
            30,
        ),
        (
            {
                "demand": "market,product,demand|Cove,pegs,10|Cove,hooks,10",
                "routes": "from,to,product,cost,capacity|Alder,Cove,,1,15|Alder,Cove,pegs,1,|"
                "Alder,Cove,hooks,2,|Birch,Cove,,5,",
            },
            45,
        ),
    ],
)
def test_each_layout_gives_its_optimum_and_is_written_back(tmp_path, changes, value):
    network = read(tmp_path, **changes)
    assert optimum(network) == pytest.approx(value)
    network.write(tmp_path / "again.xlsx")
    assert rs.Network.read(tmp_path / "again.xlsx").fingerprint == network.fingerprint


@pytest.mark.parametrize(
    ("changes", "words"),
    [
        ({"demand": THREE, "scenarios": "scenario,probability|a,0.9|b,0.05|c,0.04"}, "sum to 0.99"),
        ({"demand": THREE, "scenarios": "scenario,probability|a,0.3|b,0.3|c,0.3"}, "sum to 0.9"),
        ({"demand": THREE, "scenarios": "scenario,probability|a,0.5|b,0.5|c,"}, "it is empty"),
        ({"demand": THREE, "scenarios": "scenario,weight|a,1|b,8|c,1"}, "weight: it is not known"),
        ({"demand": "market,Nuts,Bolts|Cove,1,2|Dale,3,4"}, "one for each product"),
        ({"demand": "market,site,demand|Cove,Alder,60|Dale,Birch,70"}, "both 'market' and 'site'"),
        ({"routes": "from,to,cost,duty|Alder,Cove,1,5|Alder,Dale,1,0"}, "may change the answer"),
        (
            {"routes": "from,to,cost,active|Alder,Cove,1,no|Alder,Dale,1,yes"},
            "active: it is not known",
        ),
        ({"routes": "a,b,c|Alder,Cove,1|Alder,Dale,1"}, "origin: the column is missing"),
        ({"routes": "from,to,cost,Last mile cost|Alder,Cove,1,5"}, "may change the answer"),
        (
            {"routes": "from,to,cost,Blocked|Alder,Cove,1,X|Alder,Dale,1,"},
            "Blocked: it is not known",
        ),
        ({"demand": "market,Volume,Average order|Cove,60,5"}, "Volume: it is not known"),
        ({"Sheet2": "site,capacity|Alder,5"}, "not one of the tables"),
        ({"capacities": "site,value|Alder,5"}, "not one of the tables"),
        (
            {"demand": "market,sku,demand|Cove,pegs,1", "supply": "source,product|Alder,Pegs"},
            "did you mean 'pegs'",
        ),
    ],
)
def test_what_cannot_be_settled_is_a_fault(tmp_path, changes, words):
    with pytest.raises(rs.InputError, match=words):
        read(tmp_path, **changes)


@pytest.mark.parametrize("heading", ["Throughput", "supply", "Population", "State", "it's"])
def test_a_column_that_may_be_an_input_stops_the_run_until_it_is_explained(tmp_path, heading):
    sites = PLAIN["sites"].replace("capacity", heading)
    with pytest.raises(rs.InputError, match=f"sites, column {heading}") as caught:
        read(tmp_path, sites=sites)
    assert optimum(rs.Network.read(tmp_path, columns=pasted(caught.value)[-1])) == 200
    for columns in ({heading: "capacity"}, {"sites": {heading.upper(): "sites.capacity"}}):
        assert optimum(rs.Network.read(tmp_path, columns=columns)) == 260


@pytest.mark.parametrize("heading", ["ZIP", "Postcode", "Notes"])
def test_a_column_that_plainly_is_no_input_is_skipped(tmp_path, heading):
    with pytest.warns(InputWarning, match="it is not used"):
        network = read(tmp_path, sites=PLAIN["sites"].replace("capacity", heading))
    assert heading in set(network.reading.place)


@pytest.mark.parametrize("heading", ["Throughput (000)", "Throughput in thousands"])
def test_an_explained_heading_keeps_its_multiple(tmp_path, heading):
    sites = PLAIN["sites"].replace("capacity", heading).replace("100", "0.1")
    assert optimum(read(tmp_path, {heading: "capacity"}, sites=sites)) == 260


def test_sheets_are_explained_without_editing_them(tmp_path):
    sheets = {"sites": None, "demand": None, "routes": None}
    sheets |= {
        "Plants": "Plant,Output|Alder,100|Birch,100",
        "Customers": "Name,Orders|Cove,60|Dale,70",
    }
    sheets |= {
        "North": ",Cove,Dale|Alder,1,2",
        "South": "to,Birch|Cove,3|Dale,5",
        "Old lanes": "a|1",
    }
    columns = {"Plants": "sites", "Customers": ["sites", "demand"], "North": "routes"}
    columns |= {"South": "lanes", "Output": "capacity", "Orders": "mean", "Customers.Name": "site"}
    columns |= {"Old lanes": None}
    assert optimum(read(tmp_path, columns, **sheets)) == 260
    with pytest.raises(rs.InputError, match=r"no sheet or heading is called 'Plants\.Outpt'"):
        rs.Network.read(tmp_path, columns=columns | {"Plants.Outpt": "capacity"})
    with pytest.raises(rs.InputError, match="routes, row 3 of South, column Birch: -5"):
        read(tmp_path, columns, **sheets | {"South": "to,Birch|Cove,3|Dale,-5"})


def test_dataframes_take_the_same_layouts():
    freight = pd.DataFrame([[1, 3], [2, 5]], ["Cove", "Dale"], ["Alder", "Birch"])
    demand = pd.DataFrame([[10, 50], [70, 0]], pd.Index(freight.index, name="market"), ["a", "b"])
    sites = {"site": [*freight, *freight.index], "role": ["source"] * 2 + ["market"] * 2}
    sites["Limit"] = [100, 100, None, None]
    network = rs.Network(
        sites, freight, demand.rename_axis(columns="product"), columns={"Limit": "capacity"}
    )
    assert optimum(network) == 260


def test_a_source_that_makes_everything_for_want_of_a_row_is_named(tmp_path):
    with pytest.warns(InputWarning, match="no row for 'Birch', and such a source makes every"):
        read(tmp_path, demand="market,sku,demand|Cove,pegs,1", supply="source,product|Alder,pegs")


def test_many_faults_of_one_cause_are_one_message(tmp_path):
    routes = "from,to,cost|" + "|".join(f"P{k},Cove,1" for k in range(3000))
    with pytest.raises(rs.InputError, match="3,000 faults of one kind") as caught:
        read(tmp_path, routes=routes + "|Alder,Cove,1|Alder,Dale,x")
    assert len(str(caught.value).splitlines()) < 10
    assert "'x' is not a number" in str(caught.value)
    assert len(caught.value.faults) == 3001
    with pytest.raises(rs.InputError, match="10,000 or more faults"):
        read(tmp_path, routes="from,to,cost" + "|Alder,Cove,1" * 20_000)


def test_the_reading_travels_with_the_result(tmp_path):
    routes = "To <b> ($000),Alder,Birch|Cove,1,3|Dale,2,5"
    design = read(
        tmp_path, routes=routes, demand="market,demand,<i> notes|Cove,60,a|Dale,70,b"
    ).optimize()
    notes = " ".join(design.reading.note)
    for said in (
        "read from 'routes'",
        "multiplied by 1,000",
        "transposed",
        "not given",
        "not used",
    ):
        assert said in notes
    rs.report.write_folder(design, tmp_path / "out")
    assert rs.Design.load(tmp_path / "out").reading.equals(design.reading)
    stored = json.loads((tmp_path / "out/design.json").read_text(encoding="utf-8"))
    assert stored["reading"] == design.reading.to_dict("records")
    page = (tmp_path / "out/report.html").read_text(encoding="utf-8")
    assert "multiplied by 1,000" in page
    assert "&lt;i&gt;" in page
    assert "transposed" in " ".join(design.model.replace(scenarios=None).reading.note)


def test_a_saved_input_is_not_read_anew(tmp_path):
    """The first release took a total for an observation, and its results must still open."""
    samples = {"market": "Cove", "quantity": [30.0, 30, 60], "period": ["Jan", "Feb", "Total"]}
    tables = read(tmp_path).tables | {"samples": pd.DataFrame(samples)}
    tables["demand"] = pd.DataFrame({"market": ["Cove"], "shortage_cost": [9.0]})
    restored(rs.Network, tables, ()).optimize().save(tmp_path / "design.json")
    assert len(rs.Design.load(tmp_path).model.samples) == 3

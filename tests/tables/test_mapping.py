"""Roles, joins, sums and added costs, as a mapping gives them. Each optimum is worked by hand."""

import pytest

import robustsc as rs
from tests.tables.plans import PLAIN, optimum, pasted, read, written

pytestmark = pytest.mark.filterwarnings("ignore::robustsc.tables.InputWarning")

NONE = dict.fromkeys(PLAIN)
MILLS = "site,capacity|Alder,100|Birch,100"
NUMBERED = NONE | {
    "makers": "site,capacity|1,10|2,50",
    "sheds": "site,fixed cost|1,5|2,7",
    "buyers": "site,demand|1,10|2,20",
    "trunk": "from,to,cost|1,1,1|2,1,3|2,2,1",
    "local": "to,1,2|1,1,9|2,4,2",
}
ROLES = {"makers": "sources", "sheds": "hubs", "buyers": "markets"}
ENDS = {"trunk": "routes (sources to hubs)", "local": "routes (hubs to markets)"}
TOWNS = {
    "sites": "site,role,capacity|Norvik,source+market,100|Sudland,source+market,100",
    "demand": "market,demand|Norvik,40|Sudland,30",
}
DEPOTS = {
    "sites": "site,role,fixed_cost|Works,source|Ashby,hub+market,500|Colne,hub+market,500",
    "demand": "market,demand|Ashby,40|Colne,20",
    "routes": None,
    "trunk": "DC,Works|Ashby,2|Colne,2",
}
MIXED = {
    "sites": "site,role,fixed_cost|Works,source|Ashby,hub+market,5|Cove,market",
    "routes": "from,Ashby,Cove|Works,1,9|Ashby,0,3",
    "demand": "market,demand|Ashby,10|Cove,10",
}
LEGS = {"trunk": "routes (to hubs)", "local": "routes (to markets)"}
TWO = "market,sku,demand|Cove,a,60|Dale,b,70"
ORDERS = "customer,sku,qty|Cove,pegs,25|Cove,pegs,40|Cove,pegs,-5|Dale,hooks,70"


def lines(text):
    return dict(line.split(" = ") for line in text.split("; ") if line)


@pytest.mark.parametrize(
    ("sheets", "mapping", "value"),
    [
        # Roles by sheet, or by the lanes and the demand.
        ({"sites": None}, "", 200),
        ({"sites": MILLS}, "", 260),
        ({"sites": None, "Plants": MILLS + "|Total,200"}, "", 260),
        (
            {"sites": None, "demand": None, "x": MILLS, "y": PLAIN["demand"] + "|Total,130"},
            "x = sources; y = markets",
            260,
        ),
        ({"sites": None, "routes": ",Alder,Birch|Cove,1,3|Dale,2,5"}, "", 200),
        ({"sites": None, "routes": "from,to,cost|Alder,Holt,1|Holt,Cove,1|Holt,Dale,2"}, "", 330),
        (
            {
                "sites": None,
                "routes": "from,to,cost|1,1,1|1,2,4|2,2,2",
                "demand": "market,demand|1,10|2,20",
            },
            "routes = routes (sources to markets)",
            50,
        ),
        (
            {
                "sites": None,
                "x": "plant,sku,cost per unit|Alder,a,9|Alder,b,9|Birch,a,0",
                "demand": "market,sku,demand|Cove,a,1|Cove,b,1|Dale,a,0",
            },
            "x = sources, supply",
            13,
        ),
        (
            NONE
            | {
                "x": "Plant,Cove,Dale,Capacity|Alder,1,2,100|Birch,3,5,100",
                "demand": PLAIN["demand"],
            },
            "x = sources, routes",
            260,
        ),
        # Joins.
        (
            {"sites": None, "x": MILLS, "y": "site,unit cost|Birch,1|Alder,2"},
            "x = sources; y = sources",
            490,
        ),
        (
            {
                "sites": None,
                "x": "id,name,capacity|7,Alder,100|8,Birch,100",
                "y": "id,unit cost|8,1|7,2",
            },
            "x = sources; y = sources",
            490,
        ),
        ({"x": "from,to,capacity|Alder,Dale,50"}, "x = routes", 280),
        (
            {"demand": "market,sku,demand|Cove,a,60|Dale,b,70", "x": "sku,price|a,10|b,20|c,1"},
            "x = demand",
            1740,
        ),
        (
            {"demand": "market,Jan,Feb|Cove,1,2|Dale,3,4", "x": "market,price|Cove,10|Dale,20"},
            "x = demand",
            153,
        ),
        ({"demand": TWO, "x": "sku,penalty|a,0.5|b,0.5"}, "x = demand", 65),
        ({"demand": TWO, "x": "market,a,b|Cove,10,99|Dale,99,20"}, "x = demand; x.* = price", 1740),
        (
            {"demand": TWO, "x": "plant,a,b|Alder,0,70|Birch,60,0"},
            "x = supply; x.* = capacity",
            320,
        ),
        (
            {
                "demand": TWO,
                "products": "sku,name|a,Apple|b,Bean",
                "routes": "from,to,item,cost|Alder,Cove,Apple,1|Birch,Dale,Bean,5",
            },
            "",
            410,
        ),
        # Sums and added costs.
        (
            {"demand": "market,period,qty|Cove,1,4|Cove,1,6|Cove,2,5|Total,,15"},
            "qty = mean (sum)",
            15,
        ),
        ({"routes": "Plant,Cove,Dale,Loading|Alder,1,2,1|Birch,3,5,0"}, "Loading = unit_cost", 360),
        (
            {"routes": "from,to,Freight $/ton-mile,Miles|Alder,Cove,1,3|Birch,Dale,2,4"},
            "Freight $/ton-mile = unit_cost",
            740,
        ),
        ({"demand": "market,Volume ktpa|Cove,0.06|Dale,0.07"}, "Volume ktpa = mean", 260),
        ({"demand": "market,sku,demand,price|Cove,Oats,9,5|Cove,All-Bran,1,5"}, "", 40),
        (
            {
                "sites": None,
                "demand": "market,qty|Cove,20|Cove,40|Cove Total,60|Dale,70|Dale Total,70",
            },
            "qty = mean (sum)",
            200,
        ),
        ({"demand": ORDERS}, "qty = mean (sum)", 260),
        ({"sites": None, "demand": None, "x": ORDERS}, "x = markets; qty = mean (sum)", 200),
        ({"demand": "market,Shops,Web|Cove,50,10|Dale,70,"}, "Shops = mean; Web = mean", 260),
        (
            {"routes": "from,to,Haul,Toll (cents)|Alder,Cove,1,50|Birch,Dale,5,"},
            "Haul = unit_cost; Toll = unit_cost",
            440,
        ),
        (
            {"x": "from,to,Toll|Alder,Dale,0.5"},
            "x = routes; cost = unit_cost; Toll = unit_cost",
            295,
        ),
        (
            {
                "demand": "market,penalty|Cove,9",
                "samples": "month,customer,quantity|Jan,Cove,10|Jan,Cove,20|Feb,Cove,30",
            },
            "quantity = quantity (sum)",
            30,
        ),
        # Columns that the headings do not tell.
        (
            {"demand": "No.,market,pegs,hooks,Zip|1,Cove,10,50,9|2,Dale,70,,8"},
            "demand.* = product",
            260,
        ),
        ({"demand": "market,101,102|Cove,10,50|Dale,70,"}, "demand.* = product", 260),
        ({"sites": PLAIN["sites"].replace("capacity", "")}, "sites.column 3 = capacity", 260),
        ({"routes": ",from,Cove,Dale|0,Alder,1,2|1,Birch,3,5"}, "", 260),
        ({"routes": "FROM,COVE,DALE|Alder,1,2|Birch,3,5"}, "", 260),
        ({"sites": None, "routes": "Customer,Kansas City,Leeds|Cove,1,3|Dale,1,4"}, "", 130),
        ({"demand": "market,Road,City,Phone,Total demand|Cove,1,2,3,6"}, "demand.* = product", 6),
        ({"demand": "market,sku,mean|Cove,a,1|Cove,b,2|Cove,All products,3"}, "", 3),
        ({"demand": "market,sku,mean|Cove,a,1|Cove,All purpose,1"}, "", 2),
        ({"sites": PLAIN["sites"] + "|Total sites,"}, "", 260),
        # A town's own market.
        (
            TOWNS | {"routes": ",Norvik,Sudland|Norvik,,14|Sudland,11,5"},
            "routes = routes (to markets)",
            590,
        ),
        (MIXED, "routes = routes (to hubs)", 5 + 20 + 30),
        (
            {
                "sites": "site,role,fixed_cost,x,y|Works,source,,0,0|Ashby,hub+market,1000,10,0",
                "routes": None,
                "rates": "from,to,rate|source,hub,1|hub,market,5",
                "demand": "market,demand|Ashby,10",
            },
            "",
            1100,
        ),
        (TOWNS | {"routes": "From,Norvik,Sudland|Norvik,9,14|Sudland,11,5"}, "", 510),
        (TOWNS | {"routes": "from,to,cost|Norvik,Norvik,12|Sudland,Norvik,11"}, "", 440),
        (TOWNS | {"routes": "From,Norvik,Sudland|Norvik,0,14|Sudland,11,0"}, "", 0),
    ],
    ids=lambda each: each if isinstance(each, str) else "",
)
def test_each_shape_gives_its_optimum_and_is_written_back(tmp_path, sheets, mapping, value):
    network = read(tmp_path, lines(mapping), **sheets)
    assert optimum(network) == pytest.approx(value)
    network.write(tmp_path / "again")
    assert rs.Network.read(tmp_path / "again").fingerprint == network.fingerprint


def test_a_name_in_the_sheets_of_three_roles_is_three_places(tmp_path):
    network = read(tmp_path, ROLES | ENDS, **NUMBERED)
    assert {"1 (source)", "1 (hub)", "1 (market)"} < set(network.sites.site)
    assert optimum(network) == 12 + 10 * 2 + 20 * 3
    assert optimum(network.replace(demand={"market": ["2"], "mean": [1]})) == 7 + 3
    with pytest.raises(rs.InputError, match="may be the") as caught:
        read(tmp_path, ROLES | dict.fromkeys(ENDS, "routes"), **NUMBERED)
    assert all({sheet: meaning} in pasted(caught.value) for sheet, meaning in ENDS.items())


@pytest.mark.parametrize("corner", ["Customer no", "Store ID", "Destination ID", "To DC", ""])
def test_only_its_corner_turns_a_matrix_whose_ends_share_their_numbers(tmp_path, corner):
    sheets = NUMBERED | {"local": f"{corner},1,2|1,1,9|2,4,2"}
    if not corner:
        with pytest.raises(rs.InputError, match="either way round"):
            read(tmp_path, ROLES | ENDS, **sheets)
    said = {} if corner else {"local.*": "origin"}
    assert optimum(read(tmp_path, ROLES | ENDS | said, **sheets)) == 12 + 10 * 2 + 20 * 3


def test_a_misspelt_hub_is_found_among_many_sites(tmp_path):
    lanes = [f"Mill {k},Holton {k},1|Holton {k},Cove,1" for k in range(500)]
    routes = "|".join(["from,to,cost", *lanes, "Holtonn 7,Dale,1"])
    with pytest.raises(rs.InputError, match="did you mean 'Holton 7'"):
        read(tmp_path, sites=None, routes=routes)


def test_another_table_says_which_of_the_places_it_means(tmp_path):
    sheets = NUMBERED | {"scenarios": "scenario|fire", "disruptions": "scenario,site|fire,1"}
    with pytest.raises(rs.InputError, match="disruptions, column site") as caught:
        read(tmp_path, ROLES | ENDS, **sheets)
    assert (line := {"disruptions.site": "site (hubs)"}) in pasted(caught.value)
    assert optimum(read(tmp_path, ROLES | ENDS | line, **sheets)) == 7 + 10 * 10 + 20 * 3


@pytest.mark.parametrize("own", ["0", ""])
def test_a_closed_depot_s_town_does_not_take_the_trunk_rate(tmp_path, own):
    sheets = DEPOTS | {"local": f"DC,Ashby,Colne|Ashby,{own},10|Colne,10,{own}"}
    with pytest.raises(rs.InputError, match="may be the hub or the market"):
        read(tmp_path, dict.fromkeys(LEGS, "routes"), **sheets)
    assert optimum(read(tmp_path, LEGS, **sheets)) == 500 + 60 * 2 + 20 * 10


@pytest.mark.parametrize(
    ("sheets", "mapping", "words"),
    [
        (
            {"sites": None, "x": MILLS, "y": "site,capacity,lat|Alder,90,1"},
            "x = sources; y = sources",
            "row 2 of y, column capacity: it differs",
        ),
        (
            {"sites": None, "x": MILLS, "y": "site,unit cost|Birch,1|Aldr,2"},
            "x = sources; y = sources",
            "no other sheet names it, and this one lacks 'Alder'",
        ),
        ({"x": PLAIN["demand"]}, "x = demand", "already in row 2 of demand"),
        (
            {"demand": "market,sku,demand|Cove,pegs,60", "x": "sku,penalty|pgs,9"},
            "x = demand",
            "no row of the other sheets matches",
        ),
        (
            {"routes": "from,to,cost,Toll|Alder,Cove,1,1|Alder,Dale,1,1"},
            "Toll = unit_cost",
            "To add them",
        ),
        (
            {"demand": "market,Date,qty|Cove,2027-01-01,1|Cove,2027-01-02,1"},
            "qty = mean (sum)",
            "may or may not be the period",
        ),
        ({"demand": "market,qty,price|Cove,1,5|Cove,1,6"}, "qty = mean (sum)", "price: it differs"),
        ({"demand": "market,mean,sd|Cove,9,1|Cove,9,1"}, "sd = sd (sum)", "cannot be summed"),
        (
            {
                "demand": "market,penalty|Cove,9",
                "samples": "month,customer,quantity|Jan,Cove,1|Jan,Cove,2",
            },
            "",
            r"quantity \(sum\)",
        ),
        (
            {"sites": None, "routes": "from,to,cost|Alder,Holton,1|Holton,Cove,1|Holtonn,Dale,2"},
            "",
            "did you mean 'Holton'",
        ),
        (
            {"sites": None, "routes": PLAIN["routes"] + "|Alder,Dael,1"},
            "",
            "'Dael' is not in the table sites",
        ),
        ({"sites": "site,role"}, "", "'sites' has no rows"),
        (
            {"x": "from,to,sku,Duty|Alder,Cove,a,1", "demand": TWO},
            "x = routes; Duty = unit_cost",
            "cannot be added",
        ),
        (
            {
                "x": "from,to,Toll|Alder,Cove,1|Birch,Cove,1",
                "routes": "from,to,Haul|Alder,Cove,5|Alder,Dale,5",
            },
            "x = routes; Toll = unit_cost; Haul = unit_cost",
            "no such row",
        ),
        (
            {"sites": None, "x": MILLS, "y": "site,fixed cost|alder,9"},
            "x = sources; y = sources",
            "no other sheet names it",
        ),
        (
            {"sites": None, "Plants": "site,fixed cost|Alder,1|Birch,1|All costs in $000"},
            "",
            "may or may not state its unit",
        ),
        (
            {"demand": "market,sku,qty|Cove,a,1|Cove,Total,1"},
            "sku = ignore; qty = mean (sum)",
            "'Total' would be summed too",
        ),
        (
            {"sites": None, "routes": ",Cove,Dale|Alder,1,2|Demand,60,70"},
            "",
            "'Demand' seems to be no site",
        ),
        (
            {"demand": TWO, "Prices": "market,a,b|Cove,,1|Dale,1,"},
            "Prices = demand",
            "headed 'Prices'",
        ),
        (
            TOWNS | {"sites": None, "routes": ",Norvik,Sudland|Norvik,9,14|Sudland,11,5"},
            "",
            "may be a source or a hub",
        ),
        (
            {
                "demand": "Demand in tonnes|market,Annual demand|Cove,1|Dale,1",
                "routes": "from,to,Cost per kg|Alder,Cove,1",
            },
            "",
            "another unit",
        ),
        (MIXED, "routes = routes (to markets)", "no lane reaches the hub 'Ashby'"),
        (TOWNS | {"routes": ",Norvik,Sudland|Norvik,,14|Sudland,11,5"}, "", "to itself is empty"),
        ({"demand": "market,Product 1,Product 2|Cove,1,2"}, "", r"demand.\*=product"),
        ({"demand": "Demand in ktons|market,demand|Cove,1"}, "", r"mean \(thousands\)"),
        ({"demand": "Units: 1000|market,demand|Cove,1"}, "", r"mean \(1000\)"),
        ({"demand": "market,Demand (MTPA)|Cove,1"}, "", r"mean \(millions\)"),
        ({"demand": "market,notes,qty|Cove,a,1|Cove,Subtotal,1"}, "qty = mean (sum)", "summed too"),
        (
            {"x": "market,period,demand|Cove,2,5"},
            "x = demand; demand.demand = mean (sum)",
            "cannot be added",
        ),
        (
            {"routes": "from,to,period,Haul,Toll|Alder,Cove,,4,1|Alder,Cove,2,,3"},
            "Haul = unit_cost; Toll = unit_cost",
            "open what is added",
        ),
        ({"Tolls": "from,to,cost"}, "Tolls = routes", "'Tolls' has no rows"),
        (
            {"routes": "x,y,z|Alder,Cove,1||from,to,cost|Birch,Cove,3|Birch,Dale,5"},
            "",
            "row 2: it seems to be data",
        ),
        ({}, "routes = routes (hubs to markets)", "'Alder' has the role source, not hub"),
        (
            {"routes": None, "rates": "Origin,Destination,Rate|Alder,Cove,1"},
            "",
            "for a unit and a km",
        ),
        ({"demand": "market,min,max,price|Cove,20,100,5"}, "", "min: it has several meanings"),
        ({"demand": "market,mean,sd,Service level|Cove,100,20,95%"}, "", "several meanings"),
        (
            {"sites": PLAIN["sites"].replace("capacity", "Single Source").replace("100", "Yes")},
            "",
            "Single Source: it is not known",
        ),
        (
            {"routes": "from,to,cost,|Alder,Cove,1,closed|Alder,Dale,1,"},
            "",
            "column 4: it is not known",
        ),
    ],
    ids=lambda each: each if isinstance(each, str) else "",
)
def test_what_is_open_stops_the_run(tmp_path, sheets, mapping, words):
    with pytest.raises(rs.InputError, match=words):
        read(tmp_path, lines(mapping), **sheets)


@pytest.mark.parametrize("heading", ["Setup cost", "Truck capacity", "Max volume", "Bin capacity"])
def test_no_meaning_is_proposed_where_the_heading_leaves_doubt(tmp_path, heading):
    with pytest.raises(rs.InputError) as caught:
        read(tmp_path, sites=PLAIN["sites"].replace("capacity", heading))
    assert pasted(caught.value) == [{f"sites.{heading}": "ignore"}]


@pytest.mark.parametrize("encoding", ["utf-8-sig", "utf-16", "cp1252"])
def test_a_file_of_lines_as_an_editor_saves_it(tmp_path, encoding):
    written(tmp_path, sites=None, **{"#Mühlen": MILLS.replace("capacity", "t = 0")})
    text = '# Ours\r\n\r\n"#Mühlen" = Suppliers  # a = b\r\n'
    text += "  t = 0=Capacity (as typed)\r\nOpen = ?\r\n"
    (path := tmp_path / "mapping.txt").write_bytes(text.encode(encoding))
    assert optimum(rs.Network.read(tmp_path, columns=path)) == 260


@pytest.mark.parametrize(
    ("text", "words"),
    [
        ("sites = hubs\nsites = markets", "map.txt, row 2: an earlier line says"),
        ("\nsites: hubs", "map.txt, row 2: 'sites: hubs' is not of the form"),
        ("routes = routes (hubs to moon)", "is not a table or a role"),
        ('{"sites":', "it is not JSON"),
    ],
)
def test_a_faulty_mapping_names_its_line(tmp_path, text, words):
    (written(tmp_path) / "map.txt").write_text(text)
    with pytest.raises(rs.InputError, match=words):
        rs.Network.read(tmp_path, columns=str(tmp_path / "map.txt"))


PUBLISHED = {
    "nerd/NERD_case_data.xlsx": (
        "DC_Capacity = hubs; DC Cap = capacity; DC_Costs = hubs; Plant_Var_Costs = plants; "
        "RDC_Demand = markets; RDC = site; Demand_bl_per_week = mean; "
        "IB_Costs = routes (plants to hubs); OB_Costs = routes (hubs to markets)",
        68_264.5,
    ),
    "depots": (
        "ex2_customers = markets; min_demand = ignore; ex2_dcs = sources; supply = capacity; "
        "ex2_lanes = routes; distance = ignore",
        7_909_173.7,
    ),
    "watson": (
        "customer_demand = demand; Demand Value = mean; distance = ignore; warehouses = sources; "
        "Warehouse ID = site; Production Capacity = ignore; rates = routes; Rate = unit_cost",
        613_807.68,
    ),
}


@pytest.mark.parametrize("name", PUBLISHED)
def test_other_people_s_workbooks(reference, name):
    mapping, value = PUBLISHED[name]
    path = reference / "reference/public/workbooks" / name
    network = rs.Network.read(path, columns=lines(mapping))
    if name == "watson":
        sites = network.sites
        sites.loc[sites.role == "source", "status"] = "candidate"
        network = network.replace(sites=sites, limits={"limit": "open_sources", "most": 5})
    assert optimum(network) == pytest.approx(value, abs=0.05)

"""Each fault in periods, recipes, inventory, resources and contracts names its place and cause."""

import pytest

from robustsc.tables import InputError, InputWarning
from tests.marks import every_other
from tests.tables.plans import WORKS, optimum, pasted, read

RECIPE = "product,component,quantity|bike,wheel,2|"
STOCK = "site,product,closing,storage,holding_cost|"
LANES = "from,to,cost,period,fixed_cost,transit,min_volume,capacity|Mill,Works,0|"
FIRE = {"scenarios": "scenario,probability|fire,1"}
HIT = "scenario,site,start,duration|fire,Mill,"
ENDS = "scenario,site,start,end,duration|fire,Mill,"
LATE = {"routes": LANES + "Works,Cove,1,,,1"}


def demand(*periods):
    rows = "".join(f"|Cove,bike,{period},1" for period in periods)
    return {"demand": f"market,product,period,demand{rows}"}


def site(column, value):
    return {"sites": f"site,role,{column}|Mill,source|Works,plant,{value}|Cove,market"}


FAULTS = [
    ({"recipes": RECIPE + "bike,bike,1"}, "recipes, row 3, column component: 'bike' needs itself"),
    (
        {"recipes": RECIPE + "wheel,rim,1|rim,bike,1"},
        "recipes, row 4, column component: .* in turn",
    ),
    (
        {"recipes": RECIPE + "bike,bell,1"},
        "recipes, row 3, column component: no .* supplies 'bell'",
    ),
    (
        {"recipes": RECIPE + "\uff42\uff49\uff4b\uff45,wheel,1"},  # In full-width letters.
        "recipes, row 3, column product: .* did you mean 'bike'",
    ),
    ({"recipes": RECIPE + "bike,,1"}, "recipes, row 3, column component: it is empty"),
    ({"recipes": "product,component,quantity|wheel,bike,2"}, "recipes, row 2, .* swapped"),
    ({"supply": "source,product|Mill,wheel"}, "sites, row 3, column role: .* what it makes"),
    ({"products": "product,weight|bike,0"}, "products, row 2, column weight: it must be above 0"),
    ({"inventory": STOCK + "Mill,wheel,1"}, "inventory, row 2, column closing: .* holding_cost"),
    ({"inventory": STOCK + "Mill,bike,1,,1"}, "inventory, row 2, column closing: .* neither makes"),
    ({"inventory": STOCK + "Works,bike,2,1"}, "inventory, row 2, column closing: 2 is more than"),
    ({"usage": "resource,product,quantity|lien,bike,1"}, "usage, row 2, column resource: .*'line'"),
    ({"usage": "resource,product,quantity,site|line,bike,1,Mill"}, "usage, row 2, column site: "),
    (
        {"routes": LANES + "Works,Cove,1,Jan,5|Works,Cove,1,Feb,6"},
        "routes, row 4, column fixed_cost: a lane is signed once",
    ),
    ({"routes": LANES + "Works,Cove,1,,,0.5"}, "routes, row 3, column transit: 0.5 is not a whole"),
    ({"routes": LANES + "Works,Cove,1,,,,9,8"}, "routes, row 3, column min_volume: 9 is more than"),
    (site("capacity_cost", 1), "site_periods, row 2, column capacity: .* chosen in advance"),
    (site("max_sizes", 0), "sites, row 3, column max_sizes: .* at least one"),
    (site("max_sources", 1.5), "sites, row 3, column max_sources: 1.5 is not a whole number"),
    (
        {"stocks": "stock,hub,product,holding_cost|spare,Cove,bike,1"},
        "stocks, row 2, column stock: .* does not go with periods",
    ),
    (demand("Jan", "soon"), "demand, row 3, column period: 'soon' is not a number from 1"),
    (demand("Jan", "{0}"), "demand, row 3, column period: '{0}' is not a number from 1"),
    (demand("Jan", "2027-02-30"), "demand, row 3, column period: '2027-02-30' is not a number"),
    (
        demand("Jan", "2027-02"),
        "demand, row 3, column period: .* not written like the period 'Jan'",
    ),
    (demand("Jan", "Feb", "January"), "demand, row 4, column period: .* the same period"),
    (demand(1, 0), "demand, row 3, column period: periods are counted from 1"),
    (demand(1, 46388), "demand, row 3, column period: it makes 46,388 periods"),
    (demand("2027-01-04", "2027-01-11", "2027-01-20"), "demand, row 4, column period: .* evenly"),
    (demand("01/02/2027", "02/01/2027"), "demand, row 2, column period: .* day or its month first"),
    (demand("W51", "W52", "W1"), "demand, row 4, column period: .* start again"),
    (demand("Jan 11", "Jan 18"), "demand, row 3, column period: .* over a year apart"),
    (
        {"demand": "market,product,Jan,Feb|Cove,bike,1,n/a"},
        "demand, row 2, column Feb: 'n/a' is not",
    ),
    (
        FIRE | {"disruptions": HIT + "0"},
        "disruptions, row 2, column start: '0' is before the first",
    ),
    (
        FIRE | {"disruptions": HIT + "1,1.5"},
        "disruptions, row 2, column duration: 1.5 is not a whole",
    ),
    ({"recipes": RECIPE + "Bike,wheel,1"}, "recipes, row 3, column product: .* mean 'bike'"),
    (FIRE | {"disruptions": HIT + "46397"}, "disruptions, row 2, column start: .* for a date"),
    (FIRE | {"disruptions": ENDS + "Feb,Jan"}, "disruptions, row 2, column end: 'Jan' is before"),
    (FIRE | {"disruptions": ENDS + "Jan,Feb,1"}, "disruptions, row 2, column duration: 1 does not"),
    (FIRE | {"disruptions": ENDS + "Jan,soon"}, "disruptions, row 2, column end: 'soon' is not a"),
    (
        {
            "sites": "site,role,max_lanes|Mill,source|Works,plant|Dock,hub,1|Cove,market",
            "routes": "from,via,to,cost|Mill,,Works,0|Works,Dock,Cove,1",
        },
        "sites, row 4, column max_lanes: 'Dock' is in a via",
    ),
]


@pytest.mark.filterwarnings("ignore::robustsc.tables.InputWarning")
@pytest.mark.parametrize(
    ("changes", "message"), every_other(FAULTS, 2), ids=[text for _, text in FAULTS]
)
def test_a_fault_names_table_row_column_and_cause(tmp_path, changes, message):
    with pytest.raises(InputError, match=message.replace("{0}", r"\{0\}")):
        read(tmp_path, **WORKS | changes)


@pytest.mark.parametrize(
    ("changes", "message"),
    [
        ({"site_periods": "site,period,capacity|Works,May,5"}, "outside the horizon"),
        (FIRE | {"disruptions": HIT + "May"}, "after the horizon"),
        (
            {"resources": "site,resource,period,hours|Works,line,Jan,9"},
            "in those it limits nothing",
        ),
        (demand("Jan", "Feb", "Apr"), "1 of the periods from Jan to Apr have no row"),
        ({"recipes": RECIPE + "wheel,rim,1"}, "no plant makes this product"),
    ],
)
def test_a_row_that_changes_nothing_or_is_missing_gives_a_warning(tmp_path, changes, message):
    with pytest.warns(InputWarning) as caught:
        read(tmp_path, **WORKS | changes)
    assert any(message in str(warning.message) for warning in caught)


@pytest.mark.filterwarnings("ignore::robustsc.tables.InputWarning")
@pytest.mark.parametrize(
    ("table", "text"),
    [
        ("recipes", "product,component,quantity,Scrap rate|bike,wheel,2,0.1"),
        ("supply", "source,product,Lead time|Mill,wheel,1|Works,bike"),
        ("disruptions", "scenario,site,Month|fire,Mill,Feb"),
        ("disruptions", "scenario,from,to,Mode|fire,Works,Cove,rail"),
    ],
)
def test_a_column_that_has_no_place_but_would_matter_stops_the_reading(tmp_path, table, text):
    tables = WORKS | FIRE | {table: text}
    with pytest.raises(InputError, match=f"{table}, column .* may change the answer") as caught:
        read(tmp_path, **tables)
    read(tmp_path, *pasted(caught.value), **tables)


@pytest.mark.parametrize(
    ("hit", "value"),
    [
        ("site,start,end|fire,Mill,Feb,Feb", 1 + 5 + 1),
        ("site,start,end,duration|fire,Mill,Feb,Mar,2", 1 + 5 + 5),
        ("site,until|fire,Mill,Feb", 5 + 5 + 1),
        ("from,to,start,end|fire,Mill,Cove,2,2", 1 + 5 + 1),
        ("start,end|fire,Mill,Cove", 5 + 5 + 5),
    ],
)
def test_an_end_is_the_last_period_that_is_hit_unless_it_is_a_site(tmp_path, hit, value):
    network = read(
        tmp_path,
        sites="site,role|Mill,source|Cove,market",
        routes="from,to,cost|Mill,Cove,1",
        demand="market,period,demand,penalty|Cove,Jan,1,5|Cove,Feb,1,5|Cove,Mar,1,5",
        **FIRE,
        disruptions=f"scenario,{hit}",
    )
    assert optimum(network) == pytest.approx(value)

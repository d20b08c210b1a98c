"""Periods, recipes and resources as planners write them, and files that have none."""

import datetime

import pandas as pd
import pytest

import robustsc as rs
from robustsc.tables import InputError
from tests.marks import every_other
from tests.tables.plans import PLAIN, WORKS, optimum, pasted, read

pytestmark = pytest.mark.filterwarnings("ignore::robustsc.tables.InputWarning")

# Ten can be made in a period. In the order 5, 10, 15, five are held twice: 30 + 10.
SEASON = {
    "sites": "site,role,capacity,holding_cost|Alder,source,10,1|Cove,market",
    "routes": "from,to,cost|Alder,Cove,1",
}
LABELS = [
    ("1", "2", "3"),
    ("1.0", "2.0", "3.0"),
    ("Nov", "Dec", "Jan"),
    ("August", "Sept.", "OCTOBER"),
    ("Nov-26", "Dec-26", "Jan-27"),
    ("2026-11", "2026-12", "2027-01"),
    ("11/2026", "12/2026", "1/2027"),
    ("2026-12-31", "2027-01-31", "2027-02-28"),
    ("2026-12-28 00:00:00", "2027-01-04 00:00:00", "2027-01-11 00:00:00"),
    ("31/12/2026", "31/01/2027", "28/02/2027"),
    ("1/4/27", "1/11/27", "1/18/27"),
    ("01.01.2027", "01.02.2027", "01.03.2027"),
    ("28-Dec-2026", "4-Jan-2027", "11-Jan-2027"),
    ("Dec 28 2026", "Jan 4 2027", "Jan 11 2027"),
    ("2026-W52", "2026-W53", "2027-W01"),
    ("Week 9", "Week 10", "Week 11"),
    ("Q4 2026", "Q1 2027", "Q2 2027"),
    ("2027", "2028", "2029"),
]


@pytest.mark.parametrize("labels", every_other(LABELS), ids=lambda labels: labels[0])
def test_periods_are_put_in_order_down_the_side_or_along_the_top(tmp_path, labels):
    a, b, c = labels
    long = read(
        tmp_path, **SEASON, demand=f"market,period,demand|Cove,{c},15|Cove,{a},5|Cove,{b},10"
    )
    wide = read(tmp_path, **SEASON, demand=f"market,{c},{a},{b},Total|Cove,15,5,10,30")
    assert wide.fingerprint == long.fingerprint
    assert optimum(long) == pytest.approx(40)


@pytest.mark.parametrize(
    "demand",
    [
        "market,Month,demand|Cove,Mar,15|Cove,Jan,5|Cove,Feb,10|Cove,Total,30",
        "market,Date,demand|Cove,2027-01-03,15|Cove,2027-01-01,5|Cove,2027-01-02,10",
        "market,Year,Month,demand|Cove,2027,1,15|Cove,2026,11,5|Cove,2026,12,10",
        "market,Year,Nov,Dec,Jan|Cove,2026,5,10,|Cove,2027,,,15",
        "market,Demand Jan,Demand Feb,Demand Mar|Cove,5,10,15",
    ],
)
def test_other_headings_for_the_period(tmp_path, demand):
    assert optimum(read(tmp_path, **SEASON, demand=demand)) == pytest.approx(40)


@pytest.mark.parametrize("suffix", ["xlsx", "ods"])
@pytest.mark.parametrize("is_wide", [False, True])
def test_cells_that_are_dates(tmp_path, suffix, is_wide):
    if suffix == "ods":
        pytest.importorskip("odf", reason="odfpy writes the file")
    days = [datetime.date(2027, month, 1) for month in (3, 1, 2)]
    rows = [["market", "date", "demand"], *zip(["Cove"] * 3, days, (15, 5, 10), strict=True)]
    rows = [["market", *days], ["Cove", 15, 5, 10]] if is_wide else rows
    with pd.ExcelWriter(path := tmp_path / f"plan.{suffix}") as book:
        pd.DataFrame(rows).to_excel(book, sheet_name="Demand", header=False, index=False)
        for name, text in SEASON.items():
            cells = pd.DataFrame(dict(enumerate(row.split(","))) for row in text.split("|"))
            cells.to_excel(book, sheet_name=name, header=False, index=False)
    assert optimum(rs.Network.read(path)) == pytest.approx(40)


def test_the_works(tmp_path):
    assert optimum(read(tmp_path, **WORKS)) == pytest.approx(131)


@pytest.mark.parametrize(
    "changes",
    every_other(
        [
            {"recipes": None, "BOM": "Parent,Item,Qty per|bike,wheel,2"},
            {
                "recipes": None,
                "Bill of materials": "Item,Material,Qty (per 100 units)|bike,wheel,200",
            },
            {"recipes": "material,bike|wheel,2"},
            {"recipes": "product,wheel|bike,2"},
            {"usage": "machine,bike|line,1"},
            {"usage": "product,line|bike,1"},
            {"usage": "machine,product,hours (per 100 units)|line,bike,100"},
            {"resources": "site,machine,Jan,Feb|Works,line,20,6"},
            {
                "resources": "Plant,machine,Month,Hours (per month)|Works,line,Jan,20|"
                "Works,line,Feb,6"
            },
            {"supply": "source,material,Cost Jan,Cost Feb|Mill,wheel,1,2|Works,bike,0,0"},
            {"supply": "source,product,Jan,Feb|Mill,wheel,$1,$2|Works,bike,$0,$0"},
            {"sites": WORKS["sites"].replace("hub+market", "Customer & Warehouse")},
            {"sites": WORKS["sites"].replace("max_sources", "Max sources (count)")},
        ]
    ),
    ids=str,
)
def test_other_layouts_of_the_works(tmp_path, changes):
    assert optimum(read(tmp_path, **WORKS | changes)) == pytest.approx(131)


@pytest.mark.parametrize(
    ("changes", "cause"),
    [
        ({"supply": "source,product,Jan,Feb|Mill,wheel,1,2|Works,bike,0,0"}, "what they hold"),
        ({"usage": "machine,product,rate|line,bike,1"}, "several meanings"),
        ({"usage": "machine,product,usage (per hour)|line,bike,1"}, "for each hour"),
        ({"usage": "machine,product,minutes|line,bike,1"}, "another unit"),
        ({"routes": WORKS["routes"].replace("transit", "Transit (days)")}, "period is a month"),
        ({"routes": WORKS["routes"].replace("transit", "Lead time")}, "several meanings"),
        ({"sites": WORKS["sites"].replace("holding_cost", "holding_cost (per year)")}, "a month"),
        (
            {
                "products": "product,weight (kg)|bike,2",
                "sites": WORKS["sites"].replace("storage", "storage (tonnes)"),
            },
            "another unit",
        ),
    ],
    ids=str,
)
def test_what_is_in_doubt_stops_with_a_remedy_that_works(tmp_path, changes, cause):
    with pytest.raises(InputError, match=cause) as error:
        read(tmp_path, **WORKS | changes)
    remedy = pasted(error.value)[0]
    assert optimum(read(tmp_path, remedy, **WORKS | changes)) == pytest.approx(131)


@pytest.mark.parametrize(
    "changes",
    [
        {"demand": "market,demand,Month|Cove,60,Jan|Dale,70,Feb"},
        {"demand": "market,demand,Date|Cove,60,last spring|Dale,70,"},
        {"routes": PLAIN["routes"].replace("cost", "cost,Model").replace(",1", ",1,van")},
        {"routes": PLAIN["routes"].replace("cost", "cost,Month").replace(",1", ",1,May")},
    ],
    ids=str,
)
def test_what_may_be_a_period_or_a_remark_is_a_question(tmp_path, changes):
    plain = read(tmp_path).fingerprint
    with pytest.raises(InputError) as caught:
        read(tmp_path, **changes)
    assert read(tmp_path, pasted(caught.value)[-1], **changes).fingerprint == plain


@pytest.mark.parametrize(("labels", "value"), [("2027 2028 2029", None), ("Q1 Q2 Q3 Q4", 140)])
def test_a_yearly_fixed_cost_needs_a_horizon_of_a_year(tmp_path, labels, value):
    tables = {
        "sites": "site,role,Annual fixed cost|Alder,source,100|Cove,market",
        "routes": SEASON["routes"],
        "demand": "market,period,demand" + "".join(f"|Cove,{k},10" for k in labels.split()),
    }
    if value:
        assert optimum(read(tmp_path, **tables)) == value
        return
    with pytest.raises(InputError, match="paid once for all 3 periods"):
        read(tmp_path, **tables)


def test_a_listed_lane_with_a_mode_still_takes_precedence(tmp_path):
    listed = "from,to,cost,Mode|Alder,Dale,3,road"
    assert optimum(read(tmp_path, route_costs=PLAIN["routes"], routes=listed)) == 330


def test_a_start_that_is_a_site_is_that_of_a_link(tmp_path):
    tables = {"scenarios": "scenario|storm", "disruptions": "scenario,Start,End|storm,Alder,Dale"}
    assert optimum(read(tmp_path, **tables)) == 60 + 5 * 70


@pytest.mark.parametrize("name", ["folder", "book.xlsx"])
def test_round_trips_keep_every_table(tmp_path, name):
    network = read(tmp_path, **WORKS)
    for write, path in ((network.write, "plain"), (network.write_template, "template")):
        (tmp_path / path).mkdir()
        write(tmp_path / path / name)
        assert rs.Network.read(tmp_path / path / name).fingerprint == network.fingerprint
    design = network.optimize()
    design.save(tmp_path / "design.json")
    saved = rs.Design.load(tmp_path / "design.json")
    assert saved.model.fingerprint == network.fingerprint
    for table in ("lanes", "production", "inventory"):
        assert len(design.tables[table])
        pd.testing.assert_frame_equal(saved.tables[table], design.tables[table], check_dtype=False)

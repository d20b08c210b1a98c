"""A multiple with one meaning is applied. Whatever may hide one is a fault with a remedy."""

import openpyxl
import pytest
import xlwt

import robustsc as rs
from robustsc.tables.units import Unit, read_unit, stated_in
from robustsc.tables.values import read_number
from robustsc.tables.vocabulary import CURRENCY_CODES
from tests.marks import every_other
from tests.tables.plans import PLAIN, optimum, pasted, read, written

pytestmark = pytest.mark.filterwarnings("error")


def fixed_cost(folder, heading, cell="2"):
    sites = f'site,role,"{heading}"|Alder,source,"{cell}"|Birch,source|Cove,market|Dale,market'
    return read(folder, sites=sites).sites.fixed_cost[0]


MULTIPLES = {
    1e3: "$000; $'000; 000s; in thousands; k€; kEUR; USD k; x1000; × 1,000; 10^3; 10³; 1e3; "
    "£k per year; thousands (000); 1000s; USD000; $ per year, 000s",
    1e4: "万元",
    1e5: "lakh; Rs. lakhs",
    1e6: "millions; $MM; mn; USD mn; 000,000; MMK mn",
    1e7: "Rs. crore",
    1e9: "bn; $ billion",
    0.01: "cents; pence; ¢; US cents",
    1: "annual; EUR; $/yr; 2024; FY25; per annum; p.a.; Rs.; 元; CAD $; as typed; FY24/25",
}


@pytest.mark.parametrize(
    ("unit", "factor"),
    every_other([(unit, k) for k, units in MULTIPLES.items() for unit in units.split("; ")], 2),
)
def test_a_unit_with_one_meaning(tmp_path, unit, factor):
    assert fixed_cost(tmp_path, f"Fixed cost [{unit}]") == 2 * factor


DOUBTFUL = (
    "M; $m; €M; MUSD; mil; B; L; dozens; x12; milion; thousnds; tuhat; %; c; per km; per tonne; "
    "ألف; bin TL; Billionen; per 1000; $T; not in thousands; nearest thousand; Mill. €; TEUR; t€; "
    "Tsd. €; 百万円; miles de euros; tens of thousands; thousands, millions; estimated; per truck"
)


@pytest.mark.parametrize("unit", DOUBTFUL.split("; "))
def test_a_unit_that_may_hide_a_multiple_is_a_fault_with_a_remedy(tmp_path, unit):
    with pytest.raises(rs.InputError, match="sites, column fixed_cost: the unit") as caught:
        fixed_cost(tmp_path, f"Fixed cost ({unit})")
    as_typed = pasted(caught.value)[-1]
    assert rs.Network.read(tmp_path, columns=as_typed).sites.fixed_cost[0] == 2


@pytest.mark.parametrize(
    ("unit", "value"), [("Tsd. €", 2e3), ("TEUR", 2e3), ("Mio. €", 2e6), ("Mrd.", 2e9), ("est.", 2)]
)
def test_the_first_line_that_the_fault_prints_is_the_right_one(tmp_path, unit, value):
    with pytest.raises(rs.InputError) as caught:
        fixed_cost(tmp_path, f"Fixed cost ({unit})")
    assert rs.Network.read(tmp_path, columns=pasted(caught.value)[0]).sites.fixed_cost[0] == value


def test_no_currency_is_a_multiple():
    for code in sorted(CURRENCY_CODES):
        assert read_unit(code, is_money=True) == Unit(currencies={code})
        assert read_unit(stated_in(f"Costs in {code}"), is_money=True).factor == 1
        assert read_number(f"2.5 {code}").values in ({".": 2.5}, {})


@pytest.mark.parametrize(
    ("heading", "cell", "value"),
    [
        ("Fixed cost $000", "1.1", 1100),
        ("fixed_cost_k", "2", 2000),
        ("Fixed cost in lakh", "2", 2e5),
        ("Annual fixed cost", "2", 2),
        ("Fixed cost ($) (000)", "2", 2000),
        ("Fixed cost", "1.2k", 1200),
        ("Fixed cost", "$3 million", 3e6),
        ("Fixed cost", "Rs. 5 lakh", 5e5),
        ("Fixed cost", "2万", 2e4),
        ("Fixed cost", "50¢", 0.5),
        ("Fixed cost ($000)", "2k", 2000),
    ],
)
def test_a_multiple_outside_brackets_or_in_a_cell(tmp_path, heading, cell, value):
    assert fixed_cost(tmp_path, heading, cell) == value


@pytest.mark.parametrize(
    ("changes", "value"),
    [
        ({"routes": "Freight ($000),Cove,Dale|Alder,1,2|Birch,3,5"}, 260e3),
        ({"routes": "Freight in cents,Cove,Dale|Alder,1,2|Birch,3,5"}, 2.6),
        ({"routes": ",Cove (cents),Dale|Alder,100,2|Birch,300,5"}, 260),
        ({"routes": ",Cove,Dale|,$000,$000|Alder,1,2|Birch,3,5"}, 260e3),
        ({"routes": "from,to,Cost ($ per 100 units)|Alder,Cove,100|Birch,Dale,500"}, 410),
        ({"routes": "from,to,km,cost_per_km|Alder,Cove,10,1|Birch,Dale,20,5"}, 7600),
        ({"routes": "from,to,Distance (mi),Cost (¢/ton-mile)|Alder,Cove,9,1|Birch,Dale,2,5"}, 12.4),
        ({"demand": "market,demand|,thousands|Cove,0.06|Dale,0.07"}, 260),
        ({"demand": "market,demand|unit,'000|Cove,0.06|Dale,0.07"}, 260),
        ({"demand": "Top 1000 customers|market,demand (kt)|Cove,0.06|Dale,0.07"}, 260),
        ({"demand": "market,demand,shortage cost,fill rate (%)|Cove,60,0,50|Dale,70,0,100"}, 170),
    ],
)
def test_wherever_a_unit_is_stated(tmp_path, changes, value):
    assert optimum(read(tmp_path, **changes)) == pytest.approx(value)


@pytest.mark.parametrize(
    ("changes", "value"),
    [
        ({"routes": "All figures in thousands|,Cove,Dale|Alder,1,2|Birch,3,5"}, 260e3),
        ({"routes": ",Cove,Dale|Alder,1,2|Birch,3,5|Costs in $000"}, 260e3),
        ({"demand": "Demand (000s)|market,demand|Cove,0.06|Dale,0.07"}, 260),
        ({"demand": "Demand is in thousands|market,demand|Cove,0.06|Dale,0.07"}, 260),
        ({"demand": "market,demand|Cove,0.06|Dale,0.07||Figures in thousands"}, 260),
        ({"demand": "Market (000 units),demand|Cove,0.06|Dale,0.07"}, 260),
        ({"demand": None, "demand (000)": "market,demand|Cove,0.06|Dale,0.07"}, 260),
        ({"routes": ",Cove,Dale,,in cents|Alder,100,200|Birch,300,500"}, 260),
        ({"routes": "Kosten in Tsd. €|,Cove,Dale|Alder,1,2|Birch,3,5"}, 260e3),
    ],
)
def test_a_multiple_in_a_title_stops_with_the_line_that_applies_it(tmp_path, changes, value):
    with pytest.raises(rs.InputError, match="may or may not state its unit") as caught:
        read(tmp_path, **changes)
    assert optimum(read(tmp_path, pasted(caught.value)[0], **changes)) == pytest.approx(value)


@pytest.mark.parametrize(
    "word",
    ["milhares", "nghìn", "trn", "cts", "Bio.", "тис.", "लाख", "करोड़", "兆", "grand", "scaled"],
)
def test_a_rare_multiple_in_a_title_is_not_passed_over(tmp_path, word):
    with pytest.raises(rs.InputError, match="may or may not state its unit"):
        read(tmp_path, routes=f"Freight {word} EUR|,Cove,Dale|Alder,1,2")


PROSE = (
    "Acme Paper Mill; Plant 1000; Company code: 1000; Prepared by J.K.; Sites (K. Smith); "
    "Page 1 of 10; Sites (top 100); Lanes to Milan; Monthly report; Printed 01/10/2026 10:00"
)


@pytest.mark.parametrize("title", PROSE.split("; "))
def test_a_title_without_a_multiple_is_skipped(tmp_path, title):
    assert read(tmp_path, routes=f"{title}|,Cove,Dale|Alder,1,2").routes.unit_cost[0] == 1


@pytest.mark.parametrize(
    ("changes", "words"),
    [
        ({"routes": "from,to,Cost ($/km)|Alder,Cove,1|Alder,Dale,1"}, "no distance is given"),
        ({"routes": "Freight per km,Cove,Dale|Alder,1,2"}, "headed 'Freight per km"),
        ({"routes": "from,to,miles,Cost ($/km)|Alder,Cove,1,1|Alder,Dale,1,1"}, "another unit"),
        (
            {"routes": "from,to,km,Cost ($/km)|Alder,Cove,,1|Alder,Dale,1,1"},
            "distance: it is empty",
        ),
        ({"routes": "Distance,Cove,Dale|Alder,1,2"}, "map what its cells are"),
        (
            {"routes": "from,to,cost,currency|Alder,Cove,1,USD|Alder,Dale,1,EUR"},
            "currency: it is not known",
        ),
        ({"routes": "from,to,cost|Alder,Cove,¥1|Alder,Dale,Rs 1"}, "another currency"),
        ({"demand": "market,demand|Cove,60%|Dale,40%"}, "is a share"),
        ({"demand": "market,demand (%)|Cove,60|Dale,40"}, "is a share"),
        ({"demand": "market,demand ($)|Cove,60|Dale,40"}, "is money"),
        ({"demand": "market,demand,unit|Cove,6,thousands|Dale,40,each"}, "unit: it is not known"),
        (
            {"routes": "from,to,cost,Rate basis|Alder,Cove,1,per 100 units"},
            "basis: it is not known",
        ),
        ({"routes": "from,to,cost,Notes|Alder,Cove,1,per 100 units"}, "row by row"),
        ({"routes": "from,to,Cost (per truck)|Alder,Cove,1|Alder,Dale,1"}, "demand is in trucks"),
        ({"routes": "from,to,cost,Capacity (per truck)|Alder,Cove,1,9"}, "for each unit or load"),
        ({"demand": "market,low (tonnes),high (pallets)|Cove,6,6|Dale,7,7"}, "another unit"),
        ({"demand": "Weekly plan|market,low,high|Cove,6,6|Dale,7,7"}, "may or may not"),
        (
            {
                "demand": "Weekly demand|market,demand|Cove,60|Dale,70",
                "sites": PLAIN["sites"].replace("capacity", "Annual capacity"),
            },
            "another unit",
        ),
        ({"Notes": "All costs are in $000"}, "not beside the numbers"),
        ({"demand": "market,demand (millions)|Cove,6k|Dale,4"}, "another multiple"),
        ({"demand": "In thousands|market,demand,price|Cove,6,9|Dale,4,9"}, "may or may not"),
        ({"demand": "market,mean (kg),sd (t),penalty|Cove,9,1,9|Dale,9,1,9"}, "another unit"),
        ({"demand": "market,low (daily),high (annual)|Cove,1,9|Dale,1,9"}, "another unit"),
        (
            {
                "demand": "market,demand (units)|Cove,60|Dale,70",
                "routes": "Freight ($/container),Cove,Dale|Alder,1,2",
            },
            "another unit",
        ),
    ],
)
@pytest.mark.filterwarnings("ignore::robustsc.tables.InputWarning")
def test_what_would_be_misread_is_a_fault(tmp_path, changes, words):
    with pytest.raises(rs.InputError, match=words):
        read(tmp_path, **changes)


def formatted(folder, suffix, heading, cells):
    """Fixed costs as values and formats."""
    (written(folder) / "sites.csv").unlink()
    rows = [["site", "role", heading], ["Alder", "source"], ["Birch", "source"]]
    rows += [["Cove", "market"], ["Dale", "market"]]
    if suffix == "xls":
        sheet = (book := xlwt.Workbook()).add_sheet("sites")
        for r, row in enumerate(rows):
            for c, cell in enumerate(row):
                sheet.write(r, c, cell)
        for r, (value, code) in enumerate(cells, start=1):
            sheet.write(r, 2, value, xlwt.easyxf(num_format_str=code))
    else:
        sheet = (book := openpyxl.Workbook()).active
        for row in rows:
            sheet.append(row)
        for r, (value, code) in enumerate(cells, start=2):
            sheet.cell(r, 3, value).number_format = code
    book.save(str(folder / f"sites.{suffix}"))
    return rs.Network.read(folder).sites.fixed_cost[0]


@pytest.mark.parametrize("suffix", ["xlsx", "xls"])
@pytest.mark.parametrize(
    ("heading", "value", "code", "meant"),
    [
        ("Fixed cost", 5000, '#,##0,"k"', 5000),
        ("Fixed cost", 5e6, '0.0,,"M"', 5e6),
        ("Fixed cost", 5e4, '0\\.0,"万"', 5e4),
        ("Fixed cost", 5, '_-* #,##0\\ _€_-;\\-* #,##0\\ _€_-;_-* "-"??\\ _€_-;_-@_-', 5),
        ("Fixed cost", 5, "0.00E+00", 5),
        ("Fixed cost", 2.5, "[$K-455]#,##0.00", 2.5),
        ("Fixed cost", 2.3, "# ?/10", 2.3),
        ("Fixed cost ($000)", 5, '"$"0"k"', 5000),
        ("Fixed cost ($000)", 5, "#,##0.00", 5000),
    ],
)
def test_a_cell_is_the_number_that_it_stores(tmp_path, suffix, heading, value, code, meant):
    assert formatted(tmp_path, suffix, heading, [(value, code)]) == meant


@pytest.mark.parametrize("suffix", ["xlsx", "xls"])
@pytest.mark.parametrize(
    ("heading", "cells", "words"),
    [
        ("Fixed cost", [(5, "[$¥-411]0"), (2, "[$€-407]0")], "another currency"),
        ("Fixed cost", [(5, '0"M"')], "may hide a multiple"),
        ("Fixed cost", [(5, '0"k"')], r"fixed_cost \(k\)"),
        ("Fixed cost", [(5, '[$₹-4009] 0.00" lakh"')], "may hide a multiple"),
        ("Fixed cost", [(0.5, "0%")], "is a share"),
        ("Fixed cost ($000)", [(5000, "#,##0,")], "shows the numbers divided"),
    ],
)
def test_a_format_may_be_a_fault(tmp_path, suffix, heading, cells, words):
    with pytest.raises(rs.InputError, match=words):
        formatted(tmp_path, suffix, heading, cells)

"""A multiple with one meaning is applied. Whatever may hide one is a fault with a remedy."""

import openpyxl
import pytest
import xlwt

import robustsc as rs
from robustsc.tables import InputWarning
from tests.tables.plans import optimum, pasted, read, written

pytestmark = pytest.mark.filterwarnings("error")


def fixed_cost(folder, heading, cell="2"):
    sites = f'site,role,"{heading}"|Alder,source,"{cell}"|Birch,source|Cove,market|Dale,market'
    return read(folder, sites=sites).sites.fixed_cost[0]


MULTIPLES = {
    1e3: "$000; $'000; 000s; in thousands; k€; kEUR; TEUR; Tsd. €; USD k; x1000; × 1,000; "
    "10^3; 10³; 1e3; £k per year; thousands (000); тыс. руб.; "
    "TSEK; t€; miles de euros; 千円; 1000s; USD000; $ per year, 000s",
    1e4: "万元; 萬; tens of thousands",
    1e5: "lakh; Rs. lakhs; ₹ lacs",
    1e6: "millions; $MM; Mio. €; mn; USD mn; 百万円; Rp juta; 000,000",
    1e7: "Rs. crore; INR Cr; ₹cr",
    1e8: "亿元",
    1e9: "bn; $ billion; Mrd. EUR",
    0.01: "cents; pence; ¢; US cents",
    1: "annual; EUR; $/yr; 2024; FY25; 2024/25 budget; incl. 20% VAT; estimated; ex works; MXN; "
    "per annum; p.a.; see note 3; Rs.; 元; CAD $; Stück; net of tax; as typed; real terms; "
    "10 year lease; cost centre 100; steel mill; option C; O&M; FY24/25; 12 months; Plan B; 2; "
    "DHL; w/o VAT; last mile; 3PL quote; rounded to nearest 100; Special K",
}


@pytest.mark.parametrize(
    ("unit", "factor"), [(unit, k) for k, units in MULTIPLES.items() for unit in units.split("; ")]
)
def test_a_unit_with_one_meaning(tmp_path, unit, factor):
    assert fixed_cost(tmp_path, f"Fixed cost [{unit}]") == 2 * factor


DOUBTFUL = (
    "M; $m; €M; MUSD; mil; B; L; dozens; x12; milion; thousnds; tuhat; %; c; per km; per tonne; "
    "ألف; bin TL; Billionen; per 1000; $T; $ zq; tk; not in thousands; nearest thousand; Mill. €"
)


@pytest.mark.parametrize("unit", DOUBTFUL.split("; "))
def test_a_unit_that_may_hide_a_multiple_is_a_fault_with_a_remedy(tmp_path, unit):
    with pytest.raises(rs.InputError, match="sites, column fixed_cost: the unit") as caught:
        fixed_cost(tmp_path, f"Fixed cost ({unit})")
    as_typed = pasted(caught.value)[-1]
    assert rs.Network.read(tmp_path, columns=as_typed).sites.fixed_cost[0] == 2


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
        ({"routes": "All figures in thousands|,Cove,Dale|Alder,1,2|Birch,3,5"}, 260e3),
        ({"routes": ",Cove,Dale|Alder,1,2|Birch,3,5|Costs in $000"}, 260e3),
        ({"routes": "Thousand Oaks 2024,,|,Cove,Dale|Alder,1,2|Birch,3,5"}, 260),
        ({"routes": ",Cove (cents),Dale|Alder,100,2|Birch,300,5"}, 260),
        ({"routes": ",Cove,Dale|,$000,$000|Alder,1,2|Birch,3,5"}, 260e3),
        ({"routes": "from,to,Cost ($ per 100 units)|Alder,Cove,100|Birch,Dale,500"}, 410),
        ({"routes": "from,to,km,cost_per_km|Alder,Cove,10,1|Birch,Dale,20,5"}, 7600),
        ({"routes": "from,to,Distance (mi),Cost (¢/ton-mile)|Alder,Cove,9,1|Birch,Dale,2,5"}, 12.4),
        ({"demand": "market,demand|,thousands|Cove,0.06|Dale,0.07"}, 260),
        ({"demand": "market,demand|unit,'000|Cove,0.06|Dale,0.07"}, 260),
        ({"demand": "Demand (000s)|market,demand|Cove,0.06|Dale,0.07"}, 260),
        ({"demand": "Demand is in thousands|market,demand,penalty|Cove,0.06,9|Dale,0.07,9"}, 260),
        ({"demand": "market,demand|Cove,0.06|Dale,0.07||Figures in thousands"}, 260),
        ({"demand": "market,demand (10 kg bags)|Cove,60|Dale,70"}, 260),
        ({"demand": "Market (000 units),demand|Cove,0.06|Dale,0.07"}, 260),
        ({"demand": None, "demand (000)": "market,demand|Cove,0.06|Dale,0.07"}, 260),
        ({"demand": "Top 1000 customers|market,demand (kt)|Cove,0.06|Dale,0.07"}, 260),
        ({"demand": "market,demand,shortage cost,fill rate (%)|Cove,60,0,50|Dale,70,0,100"}, 170),
    ],
)
def test_wherever_a_unit_is_stated(tmp_path, changes, value):
    assert optimum(read(tmp_path, **changes)) == pytest.approx(value)


TITLES = {
    1: "Acme Paper Mill; Plant 1000; Company code: 1000; Prepared by J.K.; Sites (K. Smith); "
    "Sites - Thousand Oaks region; Page 1 of 10; Sites (top 100); Budget: $10 million; Budget $5k",
    1e3: "USD thousands unless otherwise stated; k€ per unit; Shown as thousands of euros; x1000",
    0.01: "Cents per unit shipped",
}


@pytest.mark.parametrize(
    ("title", "factor"), [(title, k) for k, each in TITLES.items() for title in each.split("; ")]
)
def test_a_title_states_a_multiple_only_in_so_many_words(tmp_path, title, factor):
    network = read(tmp_path, routes=f"{title}|,Cove,Dale|Alder,1,2")
    assert network.routes.unit_cost[0] == factor


@pytest.mark.parametrize(
    ("changes", "words"),
    [
        ({"routes": "from,to,Cost ($/km)|Alder,Cove,1|Alder,Dale,1"}, "no distance is given"),
        ({"routes": "Freight per km,Cove,Dale|Alder,1,2"}, "no distance is given"),
        ({"routes": "from,to,miles,Cost ($/km)|Alder,Cove,1,1|Alder,Dale,1,1"}, "another unit"),
        (
            {"routes": "from,to,km,Cost ($/km)|Alder,Cove,,1|Alder,Dale,1,1"},
            "distance: it is empty",
        ),
        ({"routes": "Distance,Cove,Dale|Alder,1,2"}, "must hold costs"),
        ({"routes": "from,to,cost,currency|Alder,Cove,1,USD|Alder,Dale,1,EUR"}, "in both"),
        ({"routes": "from,to,cost|Alder,Cove,¥1|Alder,Dale,Rs 1"}, "another currency"),
        ({"demand": "market,demand|Cove,60%|Dale,40%"}, "is a share"),
        ({"demand": "market,demand (%)|Cove,60|Dale,40"}, "is a share"),
        ({"demand": "market,demand ($)|Cove,60|Dale,40"}, "is money"),
        ({"demand": "market,demand,unit|Cove,6,thousands|Dale,40,each"}, "row by row"),
        ({"routes": "from,to,cost,Rate basis|Alder,Cove,1,per 100 units"}, "row by row"),
        ({"Notes": "All costs are in $000"}, "not beside the numbers"),
        ({"demand": "market,demand (millions)|Cove,6k|Dale,4"}, "another multiple"),
        ({"demand": "In thousands|market,demand,price|Cove,6,9|Dale,4,9"}, "may or may not"),
        ({"demand": "market,mean (kg),sd (t),penalty|Cove,9,1,9|Dale,9,1,9"}, "another unit"),
        ({"demand": "market,low (daily),high (annual)|Cove,1,9|Dale,1,9"}, "another period"),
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


def test_plain_units_that_differ_are_read_with_a_warning(tmp_path):
    with pytest.warns(InputWarning, match="is taken to agree with"):
        network = read(tmp_path, demand="market,low (tonnes),high (pallets)|Cove,60,60|Dale,70,70")
    assert optimum(network) == pytest.approx(260)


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
        ("Fixed cost", 5, '0"k"', 5000),
        ("Fixed cost", 5, '[$₹-4009] 0.00" lakh"', 5e5),
        ("Fixed cost", 5000, '#,##0,"k"', 5000),
        ("Fixed cost", 5e6, '0.0,,"M"', 5e6),
        ("Fixed cost", 5e4, '0\\.0,"万"', 5e4),
        ("Fixed cost", 5, '_-* #,##0\\ _€_-;\\-* #,##0\\ _€_-;_-* "-"??\\ _€_-;_-@_-', 5),
        ("Fixed cost", 5, "0.00E+00", 5),
        ("Fixed cost ($000)", 5000, "#,##0,", 5000),
        ("Fixed cost ($000)", 5, '"$"0"k"', 5000),
        ("Fixed cost ($000)", 5, "#,##0.00", 5000),
    ],
)
def test_a_cell_is_read_as_it_shows(tmp_path, suffix, heading, value, code, meant):
    assert formatted(tmp_path, suffix, heading, [(value, code)]) == meant


@pytest.mark.parametrize("suffix", ["xlsx", "xls"])
@pytest.mark.parametrize(
    ("cells", "words"),
    [
        ([(5, "[$¥-411]0"), (2, "[$€-407]0")], "another currency"),
        ([(5, '0"M"')], "may hide a multiple"),
        ([(0.5, "0%")], "is a share"),
    ],
)
def test_a_format_may_be_a_fault(tmp_path, suffix, cells, words):
    with pytest.raises(rs.InputError, match=words):
        formatted(tmp_path, suffix, "Fixed cost", cells)

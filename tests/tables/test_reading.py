"""The tea tables as people save them. Each gives the same input, or names the cause."""

import zipfile

import numpy as np
import openpyxl
import pandas as pd
import pytest
import xlwt
from hypothesis import given, settings
from hypothesis import strategies as st
from odf import table as odf
from odf.opendocument import OpenDocumentSpreadsheet

import robustsc as rs
from robustsc.tables import InputWarning
from robustsc.tables.values import read_number

TEA = rs.cases.tea()
MONEY = ("fixed_cost", "unit_cost", "price")


def saved(folder, change=lambda frame: frame, name=str, wrap=str, encoding="utf-8", **options):
    for table, frame in TEA.tables.items():
        text = wrap(change(frame).to_csv(index=False, **options))
        (folder / name(f"{table}.csv")).write_bytes(text.encode(encoding))
    return folder


def spelled(pattern, columns=MONEY, marks=",."):
    def change(frame):
        for column in set(columns) & set(frame):
            texts = frame[column].map(pattern.format, na_action="ignore")
            frame[column] = texts.map(
                lambda text: text.translate(str.maketrans(",.", marks)), na_action="ignore"
            )
        return frame

    return change


FORMS = {
    "a mark": {"encoding": "utf-8-sig"},
    "UTF-16 with tabs": {"encoding": "utf-16", "sep": "\t"},
    "UTF-16 without a mark": {"encoding": "utf-16-be"},
    "semicolons and decimal commas": {"sep": ";", "decimal": ","},
    "quoted decimal commas": {"decimal": ","},
    "Windows line ends": {"lineterminator": "\r\n"},
    "old Mac line ends": {"lineterminator": "\r"},
    "dollars and thousands": {"change": spelled("${:,.2f}")},
    "euros and thousands": {"change": spelled("{:,.2f} €", marks=".,"), "sep": ";", "decimal": ","},
    "spaces for thousands": {"change": spelled("{:,.2f}", marks="\u202f.")},
    "percentages": {"change": spelled("{:.2%}", ["probability"])},
    "upper case": {
        "change": lambda f: f.rename(columns=lambda c: f" {c.upper().replace('_', ' ')} "),
        "name": str.upper,
    },
    "synonyms": {
        "change": lambda f: f.rename(columns={"origin": "From", "destination": "To"}).replace(
            {"source": " PLANT", "hub": "Warehouse"}
        )
    },
    "units in headings": {"change": lambda f: f.rename(columns={"fixed_cost": "Fixed cost (CNY)"})},
    "titles and empty rows": {"wrap": lambda text: "Tea, 2016\n\n" + text.replace("\n", "\n,,\n")},
    "an empty first column": {
        "wrap": lambda text: "".join(f",{line}\n" for line in text.splitlines())
    },
    "spaces after commas": {"wrap": lambda text: text.replace(",", " , ")},
}


@pytest.mark.filterwarnings("error")
@pytest.mark.parametrize("form", FORMS)
def test_each_form_of_text_gives_the_same_input(tmp_path, form):
    assert rs.Network.read(saved(tmp_path, **FORMS[form])).fingerprint == TEA.fingerprint


@pytest.mark.parametrize("suffix", ["xlsx", "ods", "xls"])
def test_each_kind_of_workbook_gives_the_same_input(tmp_path, suffix):
    path = tmp_path / f"tea.{suffix}"
    if suffix == "xls":
        book = xlwt.Workbook()
        for name, frame in TEA.tables.items():
            sheet = book.add_sheet(name)
            for r, row in enumerate([frame.columns, *frame.itertuples(index=False)]):
                for c, cell in enumerate(row):
                    sheet.write(r, c, None if pd.isna(cell) else cell)
        book.save(path)
    else:
        with pd.ExcelWriter(path, engine="odf" if suffix == "ods" else "openpyxl") as writer:
            for name, frame in TEA.tables.items():
                frame.to_excel(
                    writer, sheet_name=f"{name.title()} ", index=False, startrow=2, startcol=1
                )
    assert rs.Network.read(path).fingerprint == TEA.fingerprint


@pytest.mark.parametrize("name", ["copy", "copy.xlsx"])
@pytest.mark.parametrize(
    "make",
    [
        rs.cases.gear_pin,
        rs.cases.random_closed_loop,
        rs.cases.random_opportunistic,
        lambda: rs.cases.random_resellers(2, 1, 2),
    ],
)
def test_every_model_reads_back_what_it_writes(tmp_path, make, name):
    model = make()
    model.write(tmp_path / name)
    again = type(model).read(tmp_path / name)
    for table, frame in model.tables.items():
        pd.testing.assert_frame_equal(again.tables[table], frame, rtol=1e-14)
    with pytest.raises(FileExistsError):
        model.write(tmp_path / name)


def test_a_legacy_code_page_is_reported_and_can_be_named(tmp_path):
    saved(
        tmp_path,
        lambda frame: frame.replace({"Ningbo": "Łódź", "Lishui": "NA", "Quzhou": "007"}),
        encoding="cp1250",
    )
    with pytest.warns(InputWarning, match="read as Windows-1252, giving '£ód"):
        rs.Network.read(tmp_path)
    assert {"Łódź", "NA", "007"} <= set(rs.Network.read(tmp_path, encoding="cp1250").sites.site)


def test_an_ambiguous_number_is_refused_until_the_mark_is_named(tmp_path):
    (tmp_path / "sites.csv").write_text("site;role;capacity\nA;source;2.500\nB;market;\n")
    (tmp_path / "routes.csv").write_text("from;to;cost\nA;B;3\n")
    (tmp_path / "demand.csv").write_text("market;demand\nB;2\n")
    with pytest.raises(
        rs.InputError, match=r"sites, row 2, column capacity: '2.500' may be 2.5 or 2500"
    ):
        rs.Network.read(tmp_path)
    assert [rs.Network.read(tmp_path, decimal=mark).sites.capacity[0] for mark in ".,"] == [
        2.5,
        2500,
    ]


def test_a_matrix_of_costs_is_read_as_lanes(tmp_path):
    (tmp_path / "sites.csv").write_text("site,role\nA,source\nB,source\nX,market\nY,market\n")
    (tmp_path / "demand.csv").write_text("market,mean\nX,1\nY,10\n")
    (tmp_path / "routes.csv").write_text("Freight\n,X,Y\nA,1,\nB,3,4\n")
    assert rs.Network.read(tmp_path).optimize().certificate.objective == pytest.approx(41)
    (tmp_path / "routes.csv").write_text("from,X,Y\nA,1,\nB,3,n/a\n")
    with pytest.raises(rs.InputError, match="routes, row 3, column Y: 'n/a' is not a number"):
        rs.Network.read(tmp_path)


@pytest.mark.parametrize(
    ("file", "old", "new", "words"),
    [
        (
            "sites",
            "capacity",
            "capacty",
            "column capacty: it is not known; did you mean 'capacity'",
        ),
        ("sites", "2500.0", "2,500.0", "sites, row 2: it has 5 cells under 4 headings"),
        ("sites", "2500.0", "#REF!", "row 2, column capacity: it holds the spreadsheet error"),
        ("sites", "Plant 2", '"Plant 2', "quotation mark in row 3"),
        ("demand", "965.0,101.0", "$965,€101", "in another currency"),
        ("routes", "origin", "start of route", "routes, column origin: the column is missing"),
    ],
)
@pytest.mark.filterwarnings("ignore:.*not used")
def test_damage_is_named(tmp_path, file, old, new, words):
    path = saved(tmp_path) / f"{file}.csv"
    path.write_text(path.read_text().replace(old, new, 1), encoding="utf-8")
    with pytest.raises(rs.InputError, match=words):
        rs.Network.read(tmp_path)


def test_what_is_not_used_is_reported(tmp_path):
    saved(tmp_path, lambda frame: frame.assign(notes="ask Li") if "role" in frame else frame)
    with pytest.warns(InputWarning, match="sites, column notes: it is not used"):
        rs.Network.read(tmp_path)
    (saved(tmp_path) / "disruptions.csv").rename(tmp_path / "disruptons.csv")
    with pytest.raises(rs.InputError, match="did you mean 'disruptions'"):
        rs.Network.read(tmp_path)


def test_a_formula_without_a_value_is_not_an_empty_cell(tmp_path):
    TEA.write(tmp_path / "tea.xlsx")
    book = openpyxl.load_workbook(tmp_path / "tea.xlsx")
    book["sites"]["D2"] = "=2000+500"
    book.save(tmp_path / "tea.xlsx")
    with pytest.raises(
        rs.InputError, match="row 2, column capacity: its formula was never calculated"
    ):
        rs.Network.read(tmp_path / "tea.xlsx")


def test_errors_in_older_kinds_of_workbook_are_not_empty_cells(tmp_path):
    (saved(tmp_path) / "limits.csv").unlink()
    book = xlwt.Workbook()
    sheet = book.add_sheet("limits")
    for column, (heading, cell) in enumerate([("limit", "open_hubs"), ("least", 1)]):
        sheet.write(0, column, heading)
        sheet.write(1, column, cell)
    sheet.write(0, 2, "most")
    sheet.row(1).set_cell_error(2, "#REF!")
    book.save(tmp_path / "limits.xls")
    with pytest.raises(rs.InputError, match="column most: it holds the spreadsheet error #REF!"):
        rs.Network.read(tmp_path)

    (tmp_path / "limits.xls").unlink()
    pd.DataFrame([{"limit": "open_hubs", "least": 1, "most": "#REF!"}]).to_excel(
        tmp_path / "limits.ods", index=False, engine="odf"
    )
    with zipfile.ZipFile(tmp_path / "limits.ods") as archive:
        parts = {name: archive.read(name) for name in archive.namelist()}
    assert b'string-value="#REF!"' in parts["content.xml"]
    with zipfile.ZipFile(tmp_path / "limits.ods", "w") as archive:
        for name, part in parts.items():
            archive.writestr(name, part.replace(b'string-value="#REF!"', b'string-value=""'))
    with pytest.raises(rs.InputError, match="column most: it holds the spreadsheet error #REF!"):
        rs.Network.read(tmp_path)


@pytest.mark.parametrize(
    ("limit", "words"),
    [
        ("grid.MOST_BYTES", "larger than"),
        ("workbooks.MOST_UNPACKED_BYTES", "unpacks to"),
        ("grid.MOST_ROWS", "more than 5 rows"),
        ("grid.MOST_COLUMNS", "5 columns"),
    ],
)
def test_files_past_the_limits_are_refused(tmp_path, monkeypatch, limit, words):
    TEA.write(tmp_path / "tea.xlsx")
    monkeypatch.setattr(f"robustsc.tables.files.{limit}", 5)
    with pytest.raises(rs.InputError, match=words):
        rs.Network.read(tmp_path / "tea.xlsx")


def test_a_file_that_is_no_workbook_is_refused(tmp_path):
    with zipfile.ZipFile(tmp_path / "other.xlsx", "w") as archive:
        archive.writestr("hello.txt", "hello")
    with pytest.raises(rs.InputError, match="not a workbook"):
        rs.Network.read(tmp_path / "other.xlsx")


@given(cents=st.integers(-(10**12), 10**12), marks=st.sampled_from([",.", ".,", " ,", "'."]))
@settings(max_examples=200)
def test_money_with_two_decimals_is_never_ambiguous(cents, marks):
    text = f"{cents / 100:,.2f}".translate(str.maketrans(",.", marks))
    assert read_number(text).values == {marks[1]: cents / 100}


@pytest.mark.parametrize(
    "text", ["1,2,3", "12,34.5", "1 2", "5$5", "nan", "1_000", "1-2", "%", "3 pallets"]
)
def test_other_text_is_not_a_number(text):
    assert not read_number(text).values


def two_plants(folder, sites, routes="from,to,cost\nA,M,3\nB,M,4\n"):
    for name, text in (("sites", sites), ("routes", routes), ("demand", "market,mean\nM,2\n")):
        (folder / f"{name}.csv").write_text(text, encoding="utf-8")
    return folder


@pytest.mark.parametrize(
    ("heading", "cell", "words"),
    [
        ("Failure probability (%)", "0.5", "the unit '%' is not converted"),
        ("Fixed cost (EUR)", "$5", "another currency"),
        ("fixed_cost", "1.500 €", "may be 1.5 or 1500"),
        ("fixed_cost,capacity", "1,500,", "sites, row 2: it has 5 cells under 4 headings"),
        ("Failure probability (%)", "5%", None),
        ("Capacity (kg/month)", "5", None),
        ("Fixed cost (MXN)", "5", None),
    ],
)
def test_a_number_that_may_not_be_what_it_seems_is_refused(tmp_path, heading, cell, words):
    two_plants(tmp_path, f"site,role,{heading}\nA,source,{cell}\nB,source\nM,market\n")
    if words is None:
        assert rs.Network.read(tmp_path).tables["sites"].iloc[0, 2] in (5, 0.05)
        return
    with pytest.raises(rs.InputError, match=words):
        rs.Network.read(tmp_path)


def test_a_delimiter_after_every_row_is_padding(tmp_path):
    two_plants(
        tmp_path, "site,role,fixed_cost,capacity\nA,source,1,500,\nB,source,,,\nM,market,,,\n"
    )
    assert rs.Network.read(tmp_path).sites.capacity[0] == 500


def test_pasted_coordinates_do_not_settle_the_decimal_mark(tmp_path):
    sites = "site;role;fixed_cost;latitude;longitude\nA;source;1.500;52.52;13.4\nB;source\nM;market"
    with pytest.raises(rs.InputError, match=r"column fixed_cost: '1\.500' may be"):
        rs.Network.read(two_plants(tmp_path, sites, "from;to;cost\nA;M;3,00\nB;M;4,50\n"))


def test_files_with_commas_do_not_settle_the_mark_of_one_with_semicolons(tmp_path):
    sites = "site;role;fixed_cost\nA;source;14.000\nB;source\nM;market"
    two_plants(tmp_path, sites, "from,to,cost\nA,M,3.5\nB,M,4.25\n")
    with pytest.raises(rs.InputError, match=r"column fixed_cost: '14\.000' may be 14 or 14000"):
        rs.Network.read(tmp_path)
    network = rs.Network.read(two_plants(tmp_path, sites, "from;to;cost\nA;M;3,5\nB;M;4,25\n"))
    assert network.sites.fixed_cost[0] == 14_000


def test_a_title_as_wide_as_a_matrix_is_skipped(tmp_path):
    routes = "Freight,,EUR/t\n,M,N\nA,3,\nB,4,5\n"
    two_plants(tmp_path, "site,role\nA,source\nB,source\nM,market\nN,market\n", routes)
    (tmp_path / "demand.csv").write_text("market,mean\nM,2\nN,1\n")
    assert rs.Network.read(tmp_path).routes.unit_cost.tolist() == [3, 4, 5]


def with_merged_cells(path, rows, ranges):
    """Each range is a row, a column, and how many of each it spans."""
    if path.suffix == ".ods":
        book, sheet = OpenDocumentSpreadsheet(), odf.Table(name="sites")
        spans = {(r, c): (down, across) for r, c, down, across in ranges}
        covered = {(r + i, c + j) for r, c, *span in ranges for i, j in np.ndindex(*span) if i or j}
        for r, row in enumerate(rows):
            sheet.addElement(line := odf.TableRow())
            for c, value in enumerate(row):
                down, across = spans.get((r, c), (1, 1))
                own = {"valuetype": "string", "stringvalue": value} if value else {}
                own = {"formula": f"of:{value}"} if value.startswith("=") else own
                cell = odf.TableCell(numberrowsspanned=down, numbercolumnsspanned=across, **own)
                line.addElement(odf.CoveredTableCell() if (r, c) in covered else cell)
        book.spreadsheet.addElement(sheet)
    elif path.suffix == ".xls":
        sheet = (book := xlwt.Workbook()).add_sheet("sites", cell_overwrite_ok=True)
        for (r, c), value in np.ndenumerate(rows):
            sheet.write(r, c, str(value))
        for r, c, down, across in ranges:
            sheet.merge(r, r + down - 1, c, c + across - 1)
    else:
        sheet = (book := openpyxl.Workbook()).active
        for row in rows:
            sheet.append(row)
        for r, c, down, across in ranges:
            sheet.merge_cells(None, r + 1, c + 1, r + down, c + across)
    book.save(str(path))


@pytest.mark.parametrize("suffix", ["xlsx", "ods", "xls"])
def test_a_merged_title_is_skipped_but_a_merged_value_is_a_fault(tmp_path, suffix):
    (two_plants(tmp_path, "") / "sites.csv").unlink()
    rows = [["Our sites", "", ""], ["site", "role", "capacity"], ["A", "source", "9"]]
    rows += [["B", "source", ""], ["M", "market", ""]]
    with_merged_cells(tmp_path / f"sites.{suffix}", rows, [(0, 0, 1, 3)])
    assert rs.Network.read(tmp_path).sites.capacity[0] == 9
    with_merged_cells(tmp_path / f"sites.{suffix}", rows, [(0, 0, 1, 3), (2, 2, 2, 1)])
    with pytest.raises(rs.InputError, match=r"^sites, row 4, column capacity: it is merged"):
        rs.Network.read(tmp_path)
    if suffix == "ods":
        rows[2][2] = "=3*3"
        with_merged_cells(tmp_path / "sites.ods", rows, [])
        with pytest.raises(rs.InputError, match="row 3, column capacity: its formula was never"):
            rs.Network.read(tmp_path)

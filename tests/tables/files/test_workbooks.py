"""Cells that hold something other than what a spreadsheet shows."""

import re
import zipfile

import openpyxl
import pytest
from odf.opendocument import OpenDocumentSpreadsheet
from odf.table import CoveredTableCell, Table, TableCell, TableRow
from odf.text import P

import robustsc as rs
from robustsc.tables import InputWarning
from tests.tables.plans import read, written


def demand_in_ods(folder, first, second=None):
    def text(value):
        cell = TableCell(valuetype="string")
        cell.addElement(P(text=value))
        return cell

    (written(folder) / "demand.csv").unlink()
    book = OpenDocumentSpreadsheet()
    book.spreadsheet.addElement(table := Table(name="demand"))
    for name, cell in (("market", text("demand")), ("Cove", first), ("Dale", second or text("7"))):
        table.addElement(row := TableRow())
        row.addElement(text(name))
        row.addElement(cell)
    book.save(folder / "demand.ods")
    return rs.Network.read(folder).demand["mean"].tolist()


def showing(text, kind=TableCell, **attributes):
    cell = kind(**attributes)
    cell.addElement(P(text=text))
    return cell


@pytest.mark.parametrize(
    "cell",
    [
        lambda: showing("", formula="of:=1+5"),
        lambda: TableCell(formula="of:=1+5", valuetype="float"),
        lambda: TableCell(formula='of:=IF(1>0;"6";2)'),
    ],
)
def test_an_ods_formula_without_a_value(tmp_path, cell):
    with pytest.raises(rs.InputError, match="row 2, column mean: its formula was never"):
        demand_in_ods(tmp_path, cell())


def demand_as_libreoffice_saves_it(folder, cell, number_style=""):
    """`cell` is the markup of Cove's demand, and `number_style` that inside its style."""
    spaces = {name: name for name in ("office", "table", "text", "style")} | {"number": "datastyle"}
    declared = " ".join(
        f'xmlns:{k}="urn:oasis:names:tc:opendocument:xmlns:{v}:1.0"' for k, v in spaces.items()
    )
    text = '<table:table-cell office:value-type="string"><text:p>{}</text:p></table:table-cell>'
    rows = [
        map(text.format, ("market", "demand", "sd")),
        [text.format("Cove"), text.format(6), cell],
    ]
    rows = "".join(f"<table:table-row>{''.join(row)}</table:table-row>" for row in rows)
    content = (
        f'<office:document-content {declared} xmlns:calcext="urn:org:documentfoundation:names:'
        'experimental:calc:xmlns:calcext:1.0"><office:automatic-styles>'
        f'<number:number-style style:name="N">{number_style}</number:number-style>'
        '<style:style style:name="ce1" style:data-style-name="N"/></office:automatic-styles>'
        '<table:table table:name="demand"><table:table-column table:number-columns-repeated="9999" '
        f'table:default-cell-style-name="ce1"/>{rows}<table:table-row table:number-rows-repeated='
        '"1048574"><table:table-cell table:number-columns-repeated="16384"/></table:table-row>'
        "</table:table></office:document-content>"
    )
    (written(folder) / "demand.csv").unlink()
    with zipfile.ZipFile(folder / "demand.ods", "w") as archive:
        archive.writestr("content.xml", content)
    columns = {"sd": "shortage_cost"}
    return rs.Network.read(folder, columns=columns).demand.shortage_cost.fillna(-1).item()


NUMBER = '<table:table-cell office:value-type="float" office:value="400"/>'
LABEL = "<number:text>k</number:text>"


@pytest.mark.filterwarnings("ignore:.*has no demand")
@pytest.mark.parametrize(
    ("cell", "style", "outcome"),
    [
        (NUMBER, '<number:number number:display-factor="1000"/>' + LABEL, 400),
        (NUMBER, "<number:currency-symbol>K</number:currency-symbol><number:number/>", 400),
        (NUMBER, "<number:fraction/>", 400),
        (NUMBER, "<number:number/>" + LABEL, "may hide a multiple"),
        ('<table:table-cell office:value-type="percentage" office:value="0.6"/>', "", "is a share"),
        ("<table:table-cell table:formula='of:=\"\"'><text:p/></table:table-cell>", "", -1),
        (
            '<table:table-cell office:value-type="string" office:string-value="" '
            'calcext:value-type="error"><text:p>Err:502</text:p></table:table-cell>',
            "",
            "row 2, column shortage_cost: it holds the spreadsheet error Err:502",
        ),
    ],
)
def test_an_ods_cell_as_libreoffice_saves_it(tmp_path, cell, style, outcome):
    if not isinstance(outcome, str):
        assert demand_as_libreoffice_saves_it(tmp_path, cell, style) == outcome
        return
    with pytest.raises(rs.InputError, match=outcome):
        demand_as_libreoffice_saves_it(tmp_path, cell, style)


def test_a_value_under_a_merged_ods_cell(tmp_path):
    def merged(hidden):
        top = showing("6", valuetype="float", value=6, numberrowsspanned=2)
        under = showing(str(hidden), CoveredTableCell, valuetype="float", value=hidden)
        return demand_in_ods(tmp_path, top, under)

    assert merged(6) == [6, 6]
    with pytest.raises(rs.InputError, match="row 3, column mean: it is merged"):
        merged(7)


def demand_in_xlsx(folder, first, old, new):
    """With the sheet's XML changed as other programs write it."""
    (written(folder) / "demand.csv").unlink()
    book, path = openpyxl.Workbook(), folder / "demand.xlsx"
    for row in (["market", "demand"], ["Cove", first], ["Dale", 7]):
        book.active.append(row)
    book.save(path)
    with zipfile.ZipFile(path) as archive:
        parts = {name: archive.read(name) for name in archive.namelist()}
    with zipfile.ZipFile(path, "w") as archive:
        for name, part in parts.items():
            archive.writestr(re.sub(old, new, name.encode()).decode(), re.sub(old, new, part))
    return rs.Network.read(folder).demand["mean"].tolist()


def test_a_zero_that_stands_in_for_a_formula_s_value(tmp_path):
    empty = rb"<v ?/>|<v></v>"
    assert demand_in_xlsx(tmp_path, "=2*3", empty, b"<v>6</v>") == [6, 7]
    with pytest.raises(rs.InputError, match="row 2, column mean: its formula was never"):
        demand_in_xlsx(tmp_path, "=2*3", empty, b"<v>0</v>")


def test_a_value_under_a_merged_xlsx_cell(tmp_path):
    merging = b"</sheetData>", b'</sheetData><mergeCells><mergeCell ref="B2:B3"/></mergeCells>'
    assert demand_in_xlsx(tmp_path, 7, *merging) == [7, 7]
    with pytest.raises(rs.InputError, match="row 3, column mean: it is merged"):
        demand_in_xlsx(tmp_path, 6, *merging)


@pytest.mark.parametrize(
    ("old", "new"),
    [
        (rb"/workbook\.xml", b"/workbook2.xml"),
        (
            rb"schemas.openxmlformats.org/(spreadsheetml|officeDocument)/2006",
            rb"purl.oclc.org/ooxml/\1",
        ),
        (rb">Cove<", b">Cove_x000D_<"),
    ],
    ids=["another part", "strict", "an escape"],
)
def test_other_valid_forms_of_xlsx(tmp_path, old, new):
    assert demand_in_xlsx(tmp_path, 6, old, new) == [6, 7]


def test_any_cell_whose_type_is_an_error(tmp_path):
    with pytest.raises(rs.InputError, match="row 2, column mean: it holds the spreadsheet error"):
        demand_in_xlsx(tmp_path, "#REF!", b"#REF!", b"#busy")


def test_a_date_in_a_built_in_format_of_chinese_excel(tmp_path):
    (written(tmp_path) / "demand.csv").unlink()
    sheet = (book := openpyxl.Workbook()).active
    sheet.append(["market", "period", "demand"])
    for row, serial in ((2, 46388), (3, 46419)):
        sheet.append(["Cove", serial, 1])
        sheet.cell(row, 2).number_format = "General"
        sheet.cell(row, 2)._style.numFmtId = 57
    sheet.row_dimensions[3].hidden = True
    book.save(tmp_path / "demand.xlsx")
    with pytest.warns(InputWarning) as caught:
        assert rs.Network.read(tmp_path).demand.period.tolist() == ["2027-01-01", "2027-02-01"]
    assert any("hidden is read too: 1 of its rows" in str(each.message) for each in caught)


ODD = [
    "A\rB",
    "A\nB",
    'say "x" , y',
    "=1+1",
    "'=x",
    "a_x0041_",
    "a\x01b",
    "5 €",
    "Total",
    "Unit",
    "1,5",
]


@pytest.mark.parametrize("name", ["folder", "book.xlsx"])
@pytest.mark.parametrize("copies", [1, 20])
def test_what_is_written_reads_back(tmp_path, monkeypatch, name, copies):
    monkeypatch.setattr("robustsc.tables.files.writing.SHEET_ROWS", 4 if copies == 1 else 210)
    markets = [each + "'" * k for k in range(copies) for each in ODD]
    network = rs.Network(
        {"site": ["S", *markets], "role": ["source"] + ["market"] * len(markets)},
        {"origin": "S", "destination": markets, "unit_cost": 1.234},
        {"market": markets, "mean": 1},
    )
    network.write(tmp_path / name)
    assert rs.Network.read(tmp_path / name).fingerprint == network.fingerprint


def test_every_digit_survives_a_workbook(tmp_path):
    network = read(tmp_path)
    network = network.replace(routes=network.routes.assign(unit_cost=0.1 * 3))
    network.write(tmp_path / "copy.xlsx")
    assert rs.Network.read(tmp_path / "copy.xlsx").fingerprint == network.fingerprint

"""Cells that hold something other than what a spreadsheet shows."""

import re
import zipfile

import openpyxl
import pytest
from odf.opendocument import OpenDocumentSpreadsheet
from odf.table import CoveredTableCell, Table, TableCell, TableRow
from odf.text import P

import robustsc as rs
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


def test_an_ods_cell_is_read_as_it_shows(tmp_path):
    cell = showing("0.06 k", valuetype="float", value=0.06, formula="of:=IF(1>0;0.06;2)")
    assert demand_in_ods(tmp_path, cell) == [60, 7]
    with pytest.raises(rs.InputError, match="is a share"):
        demand_in_ods(tmp_path, showing("60%", valuetype="percentage", value=0.6))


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
            archive.writestr(name, re.sub(old, new, part))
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


def test_every_digit_survives_a_workbook(tmp_path):
    network = read(tmp_path)
    network = network.replace(routes=network.routes.assign(unit_cost=0.1 * 3))
    network.write(tmp_path / "copy.xlsx")
    assert rs.Network.read(tmp_path / "copy.xlsx").fingerprint == network.fingerprint

"""The sheets of xlsx, xls and ods files."""

import io
import re
import warnings
import zipfile
from pathlib import Path
from typing import Any

import openpyxl
import xlrd
from openpyxl.utils import range_boundaries
from python_calamine import CalamineWorkbook

from robustsc.tables.faults import InputError, refusal
from robustsc.tables.grid import MERGED, UNCALCULATED, Grid, contents, limited

MOST_UNPACKED_BYTES = 1_000_000_000

_ODS_ATTRIBUTES = rb'((?:\s+table:[\w-]+="[^"]*")*)\s*/>'
_ODS_VALUELESS = {
    MERGED: re.compile(rb"<table:covered-table-cell" + _ODS_ATTRIBUTES),
    UNCALCULATED: re.compile(rb"<table:table-cell(?=[^<>]*table:formula=)" + _ODS_ATTRIBUTES),
}


def read_workbook(path: Path) -> dict[str, Grid]:
    data = io.BytesIO(contents(path))
    try:
        if zipfile.is_zipfile(data):
            with zipfile.ZipFile(data) as archive:
                if sum(part.file_size for part in archive.infolist()) > MOST_UNPACKED_BYTES:
                    limit = MOST_UNPACKED_BYTES // 10**6
                    raise refusal(path.name, f"it unpacks to more than {limit:,} MB")
                if "xl/workbook.xml" in archive.namelist():
                    return _read_xlsx(data)
                return _read_ods(archive)
        return _read_xls(data.getvalue())
    except InputError:
        raise
    except Exception as error:  # A damaged file fails in as many ways as the parsers have parts.
        cause = f"it is damaged, protected by a password or not a workbook ({error})"
        raise refusal(path.name, cause) from None


def _read_ods(archive: zipfile.ZipFile) -> dict[str, Grid]:
    # A cell with an error is stored as empty text. Without that, it is read as what it shows.
    content = archive.read("content.xml").replace(b' office:string-value=""', b"")
    for mark, pattern in _ODS_VALUELESS.items():
        cell = rf'<table:table-cell\1 office:value-type="string" office:string-value="{mark}"/>'
        content = pattern.sub(cell.encode(), content)
    mended = io.BytesIO()
    with zipfile.ZipFile(mended, "w") as copy:
        copy.writestr("content.xml", content)
        for name in ("mimetype", "META-INF/manifest.xml"):
            copy.writestr(name, archive.read(name))
    mended.seek(0)
    book, grids = CalamineWorkbook.from_filelike(mended), {}
    for name in book.sheet_names:
        rows = limited(book.get_sheet_by_name(name).to_python(False), name)
        covered = [(r, c) for r, row in enumerate(rows) for c, v in enumerate(row) if v == MERGED]
        for r, c in covered:
            rows[r][c] = None
        grids[name] = Grid(rows, merged=[(r, r + 1, c, c + 1) for r, c in covered])
    return grids


def _read_xls(data: bytes) -> dict[str, Grid]:
    def value(cell: Any) -> Any:
        if cell.ctype == xlrd.XL_CELL_ERROR:
            return xlrd.error_text_from_code[cell.value]
        if cell.ctype == xlrd.XL_CELL_DATE:
            return xlrd.xldate_as_datetime(cell.value, book.datemode)
        return bool(cell.value) if cell.ctype == xlrd.XL_CELL_BOOLEAN else cell.value

    book = xlrd.open_workbook(file_contents=data, logfile=io.StringIO(), formatting_info=True)
    return {
        s.name: Grid(limited((list(map(value, row)) for row in s), s.name), merged=s.merged_cells)
        for s in book.sheets()
    }


def _read_xlsx(data: io.BytesIO) -> dict[str, Grid]:
    """openpyxl shows errors and formulas never calculated, which must not pass for empty cells."""

    def sheets(data_only: bool) -> dict[str, Grid]:
        with warnings.catch_warnings():
            warnings.simplefilter("ignore", UserWarning)
            book = openpyxl.load_workbook(data, read_only=True, data_only=data_only)
            return {sheet.title: _xlsx_grid(sheet) for sheet in book.worksheets}

    typed = sheets(data_only=False)
    if any(cell is UNCALCULATED for grid in typed.values() for row in grid.rows for cell in row):
        for name, grid in sheets(data_only=True).items():
            for formulas, values in zip(typed[name].rows, grid.rows, strict=True):
                formulas[:] = [f if v is None else v for f, v in zip(formulas, values, strict=True)]
    return typed


def _xlsx_grid(sheet: Any) -> Grid:
    sheet.reset_dimensions()
    rows = limited((list(map(_cell, row)) for row in sheet.rows), sheet.title)
    # A sheet that is read as a stream does not list its merged cells.
    with sheet._get_source() as source:
        names = re.findall(rb'mergeCell ref="([A-Z]+\d+:[A-Z]+\d+)"', source.read())
    corners = [range_boundaries(name.decode()) for name in names]
    return Grid(rows, merged=[(top - 1, end, left - 1, right) for left, top, right, end in corners])


def _cell(cell: Any) -> Any:
    if cell.data_type == "f":
        return UNCALCULATED
    if cell.data_type == "str" and cell.value is None:
        return ""
    if type(cell.value) is int and re.fullmatch("00+", cell.number_format or ""):
        return str(cell.value).zfill(len(cell.number_format))
    return cell.value

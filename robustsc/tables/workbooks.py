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

from robustsc.tables.faults import InputError, refusal
from robustsc.tables.formats import shown
from robustsc.tables.grid import UNCALCULATED, Grid, Shown, contents, limited
from robustsc.tables.ods import read_ods

MOST_UNPACKED_BYTES = 1_000_000_000
# A program that cannot calculate stores zero for each formula, and asks the next one to do it.
_RECALCULATES = re.compile(rb'fullCalcOnLoad="(1|true)"')


def read_workbook(path: Path) -> dict[str, Grid]:
    data = io.BytesIO(contents(path))
    try:
        if zipfile.is_zipfile(data):
            with zipfile.ZipFile(data) as archive:
                if sum(part.file_size for part in archive.infolist()) > MOST_UNPACKED_BYTES:
                    limit = MOST_UNPACKED_BYTES // 10**6
                    raise refusal(path.name, f"it unpacks to more than {limit:,} MB")
                if "xl/workbook.xml" in archive.namelist():
                    settings = archive.read("xl/workbook.xml")
                    return _read_xlsx(data, bool(_RECALCULATES.search(settings)))
                return read_ods(archive)
        return _read_xls(data.getvalue())
    except InputError:
        raise
    except Exception as error:  # A damaged file fails in as many ways as the parsers have parts.
        cause = f"it is damaged, protected by a password or not a workbook ({error})"
        raise refusal(path.name, cause) from None


def _read_xls(data: bytes) -> dict[str, Grid]:
    def value(cell: Any) -> Any:
        if cell.ctype == xlrd.XL_CELL_ERROR:
            return xlrd.error_text_from_code[cell.value]
        if cell.ctype == xlrd.XL_CELL_DATE:
            return xlrd.xldate_as_datetime(cell.value, book.datemode)
        if cell.ctype == xlrd.XL_CELL_NUMBER:
            code = book.format_map.get(book.xf_list[cell.xf_index].format_key)
            return shown(cell.value, code and code.format_str)
        return bool(cell.value) if cell.ctype == xlrd.XL_CELL_BOOLEAN else cell.value

    book = xlrd.open_workbook(file_contents=data, logfile=io.StringIO(), formatting_info=True)
    return {
        s.name: Grid(limited((list(map(value, row)) for row in s), s.name), merged=s.merged_cells)
        for s in book.sheets()
    }


def _read_xlsx(data: io.BytesIO, zero_is_uncalculated: bool) -> dict[str, Grid]:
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
                for k, value in enumerate(values):
                    is_zero = (value.value if isinstance(value, Shown) else value) == 0
                    if value is not None and not (is_zero and zero_is_uncalculated):
                        formulas[k] = value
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
    is_number = cell.data_type == "n" and cell.value is not None
    return shown(cell.value, cell.number_format) if is_number else cell.value

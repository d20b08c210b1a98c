"""The sheets of xlsx, xls and ods files."""

import io
import re
import warnings
import zipfile
from collections.abc import Iterable
from pathlib import Path
from typing import Any

import openpyxl
import xlrd
from openpyxl.utils import range_boundaries
from openpyxl.utils.datetime import from_excel
from openpyxl.utils.escape import unescape

from robustsc.tables.faults import InputError, refusal
from robustsc.tables.files import grid
from robustsc.tables.files.grid import (
    UNCALCULATED,
    Grid,
    Shown,
    as_error,
    contents,
    shown,
    what_is_hidden,
)
from robustsc.tables.files.ods import read_ods

# A zipped workbook that unpacks to more than this is refused, as a small file can expand hugely.
MOST_UNPACKED_BYTES = 1_000_000_000
# A program that cannot calculate formulas stores zero for each, and sets this flag so that a
# spreadsheet recalculates them on opening. In such a file, a formula's zero is not its value.
_RECALCULATES = re.compile(rb'fullCalcOnLoad="(1|true)"')
# The namespaces of Strict Open XML. openpyxl reads such a file once they are rewritten to the usual
# ones.
_STRICT = re.compile(rb"http://purl\.oclc\.org/ooxml/(\w+)/")
# The ids of Excel's built-in date formats for Chinese, Japanese and Korean. openpyxl reads such
# dates as plain numbers.
_ASIAN_DATES = frozenset([*range(27, 32), 34, 35, 36, *range(50, 59)])


def read_workbook(path: Path) -> dict[str, Grid]:
    data = io.BytesIO(contents(path))
    try:
        if zipfile.is_zipfile(data):
            with zipfile.ZipFile(data) as archive:
                if sum(part.file_size for part in archive.infolist()) > MOST_UNPACKED_BYTES:
                    limit = MOST_UNPACKED_BYTES // 10**6
                    raise refusal(path.name, f"it unpacks to more than {limit:,} MB")
                is_ods = "content.xml" in archive.namelist()
                return read_ods(archive) if is_ods else _read_xlsx(data, archive)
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
        sheet.name: Grid(
            _limited((list(map(value, row)) for row in sheet), sheet.name),
            merged=sheet.merged_cells,
            hidden=what_is_hidden(
                sheet.visibility, sum(row.hidden for row in sheet.rowinfo_map.values())
            ),
        )
        for sheet in book.sheets()
    }


def _read_xlsx(data: io.BytesIO, archive: zipfile.ZipFile) -> dict[str, Grid]:
    """The sheets of an xlsx file, with errors and uncalculated formulas marked.

    openpyxl is used because it exposes such cells, which must not pass for empty ones. The first
    pass marks every formula as `UNCALCULATED`. If there are any, a second pass fills in the values
    that the file stores for them.
    """
    names = [name for name in archive.namelist() if re.search(r"workbook\w*\.xml$", name)]
    settings = b"".join(map(archive.read, names))
    zero_is_uncalculated = _RECALCULATES.search(settings)
    if _STRICT.search(settings):
        with zipfile.ZipFile(data := io.BytesIO(), "w") as copy:
            for name in archive.namelist():
                usual = rb"http://schemas.openxmlformats.org/\1/2006/"
                copy.writestr(name, _STRICT.sub(usual, archive.read(name)))

    def sheets(data_only: bool) -> dict[str, Grid]:
        with warnings.catch_warnings():
            warnings.simplefilter("ignore", UserWarning)
            book = openpyxl.load_workbook(data, read_only=True, data_only=data_only)
            return {sheet.title: _xlsx_grid(sheet) for sheet in book.worksheets}

    typed = sheets(data_only=False)
    if any(cell is UNCALCULATED for each in typed.values() for row in each.rows for cell in row):
        for name, cached in sheets(data_only=True).items():
            for formulas, values in zip(typed[name].rows, cached.rows, strict=True):
                for k, value in enumerate(values):
                    is_zero = (value.value if isinstance(value, Shown) else value) == 0
                    if value is not None and not (is_zero and zero_is_uncalculated):
                        formulas[k] = value
    return typed


def _xlsx_grid(sheet: Any) -> Grid:
    sheet.reset_dimensions()
    rows = _limited((list(map(_cell, row)) for row in sheet.rows), sheet.title)
    # In read-only mode openpyxl gives neither merged cells nor hidden rows, so they are taken from
    # the sheet's XML.
    with sheet._get_source() as source:
        markup = source.read()
    names = re.findall(rb'mergeCell ref="([A-Z]+\d+:[A-Z]+\d+)"', markup)
    corners = [range_boundaries(name.decode()) for name in names]
    merged = [(top - 1, end, left - 1, right) for left, top, right, end in corners]
    hidden = re.findall(rb' hidden="(?:1|true)"[^<>/]*>(?=\s*<(?:\w+:)?c )', markup)
    return Grid(rows, "", merged, what_is_hidden(sheet.sheet_state != "visible", len(hidden)))


def _cell(cell: Any) -> Any:
    """An openpyxl cell's value as a `Grid` holds it."""
    value, kind = cell.value, cell.data_type
    if kind in ("f", "e"):
        return UNCALCULATED if kind == "f" else as_error(value)
    if kind == "n" and value is not None:
        if (code := cell.style_array.numFmtId) in _ASIAN_DATES and cell.number_format == "General":
            return from_excel(value, cell.parent.parent.epoch)
        return shown(value, cell.number_format) if code else value
    if isinstance(value, str):
        return unescape(value) if "_x" in value else value
    return "" if kind == "str" else value


def _limited(rows: Iterable[list[Any]], name: str) -> list[list[Any]]:
    """Collect the rows, and refuse the sheet as soon as it exceeds the limits on size."""
    kept, cells = [], 0
    for row in rows:
        kept.append(row)
        cells += len(row)
        grid.require_within_limits(name, len(kept), cells)
    return kept

"""Writing CSV files and workbooks atomically, so that text is never taken for a formula.

openpyxl writes only a workbook's skeleton and headings. The XML of the rows is built here, a column
at a time, because openpyxl takes ten times as long.
"""

import datetime
import io
import re
import zipfile
from collections.abc import Iterator, Mapping
from decimal import Decimal
from numbers import Real
from pathlib import Path
from typing import IO, Any
from xml.sax.saxutils import escape

import numpy as np
import openpyxl
import pandas as pd
from openpyxl.cell import WriteOnlyCell
from openpyxl.comments import Comment
from openpyxl.styles import Font
from openpyxl.utils import get_column_letter
from openpyxl.utils.datetime import to_excel

from robustsc._files import PathLike, replacing, write_text
from robustsc.tables.files.grid import distinct, is_blank

# The rows of data that fit on a sheet: Excel's limit, less one for the headings.
SHEET_ROWS = 1_048_575
# The start of a text that a spreadsheet would run as a formula. Writing guards it with an
# apostrophe, which reading drops. Text such as `'=1` that already has apostrophes gets one more, so
# that it too is read back unchanged.
_FORMULA = re.compile(r"'*[=+\-@]")

# XML is built for `_ROWS_AT_ONCE` rows at a time, which bounds the memory used. Text is cut to
# `_MOST_LETTERS` characters, the most that Excel allows in a cell.
_ROWS_AT_ONCE, _MOST_LETTERS = 20_000, 32_767
# The tag in a sheet's XML before which the rows are inserted.
_END = b"</sheetData>"
# Characters that XML cannot hold, and an underscore that Excel would take for the start of an
# escape.
_NEEDS_ESCAPE = re.compile("[\0-\x08\x0b-\x1f\ufffe\uffff]|_(?=x[0-9A-Fa-f]{4})")


def write_csv(frame: pd.DataFrame, path: PathLike) -> None:
    """Write UTF-8. Text that a spreadsheet would run gets an apostrophe, which reading drops."""

    def guarded(cell: Any) -> Any:
        return f"'{cell}" if isinstance(cell, str) and _FORMULA.match(cell) else cell

    frame = _with_labels(frame)
    text = [name for name in frame if frame[name].dtype.kind not in "fiub"]
    for name in text:
        frame[name] = frame[name].map(guarded)
    frame = frame.rename(columns=guarded)
    if "\r" in (written := frame.to_csv(index=False, lineterminator="\n")):
        # Some cell holds a carriage return, which would split its row unless it is quoted. The csv
        # module quotes it only if the line terminator has one too.
        written = frame.to_csv(index=False, lineterminator="\r\n")
    write_text(path, written)


def write_workbook(
    sheets: Mapping[str, pd.DataFrame],
    path: PathLike,
    notes: Mapping[str, Mapping[str, str]] | None = None,
) -> None:
    """Write a sheet for each table, continued on further sheets if the table is too long.

    `notes` has, by table and column, a comment to attach to the heading.
    """
    book, bodies, date_style = openpyxl.Workbook(write_only=True), {}, 0
    for name, frame in sheets.items():
        frame = _with_labels(frame)
        if frame.columns.nlevels > 1:
            frame.columns = [" ".join(map(str, levels)).strip() for levels in frame.columns]
        for part, start in enumerate(range(0, max(len(frame), 1), SHEET_ROWS), start=1):
            sheet = book.create_sheet(name if part == 1 else f"{name} {part}")
            rows = frame.iloc[start : start + SHEET_ROWS]
            _write_headings(sheet, rows, (notes or {}).get(name, {}))
            bodies[f"xl/worksheets/sheet{len(book.worksheets)}.xml"] = rows
            date_style = WriteOnlyCell(sheet, datetime.datetime.min).style_id
    book.save(skeleton := io.BytesIO())
    with replacing(path) as scratch:
        copy_with_rows(skeleton, bodies, date_style, scratch)


def _write_headings(sheet: Any, frame: pd.DataFrame, notes: Mapping[str, str]) -> None:
    """Write a sheet's row of headings with their comments, and set the widths of its columns."""
    sheet.freeze_panes = "A2"
    headings = [WriteOnlyCell(sheet, escaped(str(name))) for name in frame]
    for position, (name, heading) in enumerate(zip(frame, headings, strict=True), start=1):
        longest = max((len(v) for v in frame[name].head(200) if isinstance(v, str)), default=9)
        width = min(max(len(str(name)), longest) + 3, 110)
        sheet.column_dimensions[get_column_letter(position)].width = width
        heading.font, heading.data_type = Font(bold=True), "s"
        if name in notes:
            heading.comment = Comment(notes[name], "robustsc", height=130, width=340)
    sheet.append(headings)


def _with_labels(frame: pd.DataFrame) -> pd.DataFrame:
    """A copy of `frame` with its index as a column, unless the index is unnamed row numbers."""
    has_labels = any(frame.index.names) or (len(frame) and frame.index.dtype.kind not in "iu")
    return frame.reset_index(drop=not has_labels)


def escaped(text: str) -> str:
    """`text` with Excel's escapes for what XML cannot hold, as `_x000D_` for a carriage return."""
    return _NEEDS_ESCAPE.sub(lambda letter: f"_x{ord(letter[0]):04X}_", text)


def copy_with_rows(
    book: IO[bytes], rows: Mapping[str, pd.DataFrame], dates: int, path: Path
) -> None:
    """Copy the workbook `book` to `path`, inserting rows below the headings of its sheets.

    `rows` has a frame for each sheet, by the sheet's path in the zip archive. `dates` is the id of
    the cell style for dates.
    """
    with (
        zipfile.ZipFile(book) as source,
        zipfile.ZipFile(path, "w", zipfile.ZIP_DEFLATED, compresslevel=3) as target,
    ):
        for name in source.namelist():
            head, end, tail = source.read(name).partition(_END)
            with target.open(name, "w") as part:
                part.write(head)
                part.writelines(_rows(rows[name], dates) if name in rows else ())
                part.write(end + tail)


def _rows(frame: pd.DataFrame, date_style: int) -> Iterator[bytes]:
    """Yield the XML of the rows of `frame`, in chunks. The first is row 2, below the headings."""
    for start in range(0, len(frame), _ROWS_AT_ONCE):
        part = frame.iloc[start : start + _ROWS_AT_ONCE]
        numbers = np.arange(start + 2, start + 2 + len(part)).astype(str).astype(object)
        pieces = ['<row r="' + numbers + '">']
        for position, (_, column) in enumerate(part.items(), start=1):
            codes, values = distinct(column)
            contents = np.array([_cell_xml(value, date_style) for value in values], dtype=object)
            pieces.append(f'<c r="{get_column_letter(position)}' + numbers + contents[codes])
        pieces.append(np.full(len(part), "</row>", object))
        yield "".join(np.column_stack(pieces).flat).encode()


def _cell_xml(value: Any, date_style: int) -> str:
    """The rest of a cell's XML after its opening `<c r="A1`, from the closing quotation mark on."""
    if value is None or (not isinstance(value, str) and is_blank(value)):
        return '"/>'
    if isinstance(value, datetime.date):
        return f'" s="{date_style}"><v>{to_excel(value)}</v></c>'
    if isinstance(value, bool | np.bool_):
        return f'" t="b"><v>{int(value)}</v></c>'
    if isinstance(value, Real | Decimal) and np.isfinite(float(value)):
        return f'"><v>{value}</v></c>'
    text = escape(escaped(str(value)[:_MOST_LETTERS]))
    return f'" t="inlineStr"><is><t xml:space="preserve">{text}</t></is></c>' if text else '"/>'

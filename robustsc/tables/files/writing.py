"""CSV files and workbooks, written atomically, in which text stays text.

The rows of sheets, written a column at a time. openpyxl takes ten times as long.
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

SHEET_ROWS = 1_048_575
_FORMULA = re.compile(r"'*[=+\-@]")

_ROWS_AT_ONCE, _MOST_LETTERS = 20_000, 32_767
_END = b"</sheetData>"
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
        # The csv module quotes a carriage return only if its lines end in one.
        written = frame.to_csv(index=False, lineterminator="\r\n")
    write_text(path, written)


def write_workbook(
    sheets: Mapping[str, pd.DataFrame],
    path: PathLike,
    notes: Mapping[str, Mapping[str, str]] | None = None,
) -> None:
    """Write one sheet a table, and more for a table too long for one. `notes` explain headings."""
    book, bodies, date_style = openpyxl.Workbook(write_only=True), {}, 0
    for name, frame in sheets.items():
        frame = _with_labels(frame)
        if frame.columns.nlevels > 1:
            frame.columns = [" ".join(map(str, levels)).strip() for levels in frame.columns]
        for part, start in enumerate(range(0, max(len(frame), 1), SHEET_ROWS), start=1):
            sheet = book.create_sheet(name if part == 1 else f"{name} {part}")
            rows = frame.iloc[start : start + SHEET_ROWS]
            _head(sheet, rows, (notes or {}).get(name, {}))
            bodies[f"xl/worksheets/sheet{len(book.worksheets)}.xml"] = rows
            date_style = WriteOnlyCell(sheet, datetime.datetime.min).style_id
    book.save(short := io.BytesIO())
    with replacing(path) as scratch:
        copy_with_rows(short, bodies, date_style, scratch)


def _head(sheet: Any, frame: pd.DataFrame, notes: Mapping[str, str]) -> None:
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
    """A copy, in which the index is a column unless it is unnamed and holds row numbers."""
    has_labels = any(frame.index.names) or (len(frame) and frame.index.dtype.kind not in "iu")
    return frame.reset_index(drop=not has_labels)


def escaped(text: str) -> str:
    """With what XML cannot hold in Excel's own form, such as `_x000D_` for a carriage return."""
    return _NEEDS_ESCAPE.sub(lambda letter: f"_x{ord(letter[0]):04X}_", text)


def copy_with_rows(
    book: IO[bytes], rows: Mapping[str, pd.DataFrame], dates: int, path: Path
) -> None:
    """`rows` go below the headings of sheets, which are named by path. `dates` is their style."""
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


def _rows(frame: pd.DataFrame, dates: int) -> Iterator[bytes]:
    for start in range(0, len(frame), _ROWS_AT_ONCE):
        part = frame.iloc[start : start + _ROWS_AT_ONCE]
        numbers = np.arange(start + 2, start + 2 + len(part)).astype(str).astype(object)
        pieces = ['<row r="' + numbers + '">']
        for position, (_, column) in enumerate(part.items(), start=1):
            codes, values = distinct(column)
            contents = np.array([_content(value, dates) for value in values], dtype=object)
            pieces.append(f'<c r="{get_column_letter(position)}' + numbers + contents[codes])
        pieces.append(np.full(len(part), "</row>", object))
        yield "".join(np.column_stack(pieces).flat).encode()


def _content(value: Any, dates: int) -> str:
    """A cell from the end of its place on."""
    if value is None or (not isinstance(value, str) and is_blank(value)):
        return '"/>'
    if isinstance(value, datetime.date):
        return f'" s="{dates}"><v>{to_excel(value)}</v></c>'
    if isinstance(value, bool | np.bool_):
        return f'" t="b"><v>{int(value)}</v></c>'
    if isinstance(value, Real | Decimal) and np.isfinite(float(value)):
        return f'"><v>{value}</v></c>'
    text = escape(escaped(str(value)[:_MOST_LETTERS]))
    return f'" t="inlineStr"><is><t xml:space="preserve">{text}</t></is></c>' if text else '"/>'

"""CSV files and workbooks, written atomically, in which text stays text."""

import datetime
import io
import re
from collections.abc import Mapping
from typing import Any

import openpyxl
import pandas as pd
from openpyxl.cell import WriteOnlyCell
from openpyxl.comments import Comment
from openpyxl.styles import Font
from openpyxl.utils import get_column_letter

from robustsc._files import PathLike, replacing, write_text
from robustsc.tables.long_sheets import copy_with_rows, escaped

SHEET_ROWS = 1_048_575
_FORMULA = re.compile(r"'*[=+\-@]")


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

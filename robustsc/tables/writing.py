"""CSV files and workbooks, written atomically, in which text stays text."""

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
from robustsc.tables.long_sheets import copy_with_rows, escaped, is_long_and_plain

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
    book, long = openpyxl.Workbook(write_only=True), {}
    for name, frame in sheets.items():
        frame = _with_labels(frame)
        if frame.columns.nlevels > 1:
            frame.columns = [" ".join(map(str, levels)).strip() for levels in frame.columns]
        for part, start in enumerate(range(0, max(len(frame), 1), SHEET_ROWS), start=1):
            sheet = book.create_sheet(name if part == 1 else f"{name} {part}")
            rows = frame.iloc[start : start + SHEET_ROWS]
            _head(sheet, rows, (notes or {}).get(name, {}))
            if is_long_and_plain(rows):
                long[f"xl/worksheets/sheet{len(book.worksheets)}.xml"] = rows
            else:
                _fill(sheet, rows)
    book.save(short := io.BytesIO())
    with replacing(path) as scratch:
        copy_with_rows(short, long, scratch)


def _text(sheet: Any, value: str) -> Any:
    cell = WriteOnlyCell(sheet, escaped(value))
    cell.data_type = "s"
    return cell


def _fill(sheet: Any, frame: pd.DataFrame) -> None:
    def stored(value: Any) -> Any:
        if isinstance(value, str):
            return _text(sheet, value) if value else None
        if pd.isna(value):
            return None
        if value in (float("inf"), float("-inf")):
            return _text(sheet, str(value))
        if not isinstance(value, float) or float(f"{value:.16g}") == value:
            return value
        # openpyxl would drop the seventeenth digit.
        cell = WriteOnlyCell(sheet, repr(float(value)))
        cell.data_type = "n"
        return cell

    for row in frame.itertuples(index=False):
        sheet.append(list(map(stored, row)))


def _head(sheet: Any, frame: pd.DataFrame, notes: Mapping[str, str]) -> None:
    sheet.freeze_panes = "A2"
    headings = [_text(sheet, str(name)) for name in frame]
    for position, (name, heading) in enumerate(zip(frame, headings, strict=True), start=1):
        longest = max((len(v) for v in frame[name].head(200) if isinstance(v, str)), default=9)
        width = min(max(len(str(name)), longest) + 3, 110)
        sheet.column_dimensions[get_column_letter(position)].width = width
        heading.font = Font(bold=True)
        if name in notes:
            heading.comment = Comment(notes[name], "robustsc", height=130, width=340)
    sheet.append(headings)


def _with_labels(frame: pd.DataFrame) -> pd.DataFrame:
    """A copy, in which the index is a column unless it is unnamed and holds row numbers."""
    has_labels = any(frame.index.names) or (len(frame) and frame.index.dtype.kind not in "iu")
    return frame.reset_index(drop=not has_labels)

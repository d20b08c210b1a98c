"""The rows of sheets, written a column at a time. openpyxl takes ten times as long."""

import datetime
import re
import zipfile
from collections.abc import Iterator, Mapping
from decimal import Decimal
from numbers import Real
from pathlib import Path
from typing import IO, Any
from xml.sax.saxutils import escape

import numpy as np
import pandas as pd
from openpyxl.utils import get_column_letter
from openpyxl.utils.datetime import to_excel

from robustsc.tables.cells import distinct, is_blank

_ROWS_AT_ONCE, _MOST_LETTERS = 20_000, 32_767
_END = b"</sheetData>"
_NEEDS_ESCAPE = re.compile("[\0-\x08\x0b-\x1f\ufffe\uffff]|_(?=x[0-9A-Fa-f]{4})")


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

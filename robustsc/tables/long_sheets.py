"""The rows of long sheets, written a column at a time. openpyxl takes ten times as long."""

import re
import zipfile
from collections.abc import Iterator, Mapping
from pathlib import Path
from typing import IO
from xml.sax.saxutils import escape

import numpy as np
import pandas as pd
from openpyxl.utils import get_column_letter

_FEWEST_ROWS, _ROWS_AT_ONCE = 200, 20_000
_MOST_LETTERS = 32_767
_END = b"</sheetData>"
_NEEDS_ESCAPE = re.compile("[\0-\x08\x0b-\x1f\ufffe\uffff]|_(?=x[0-9A-Fa-f]{4})")


def escaped(text: str) -> str:
    """With what XML cannot hold in Excel's own form, such as `_x000D_` for a carriage return."""
    return _NEEDS_ESCAPE.sub(lambda letter: f"_x{ord(letter[0]):04X}_", text)


def is_long_and_plain(frame: pd.DataFrame) -> bool:
    """Whether each column is all text, all numbers or all truth values, but for empty cells."""
    plain = ("string", "floating", "integer", "boolean", "empty")
    kinds = (pd.api.types.infer_dtype(column) for _, column in frame.items())
    return len(frame) >= _FEWEST_ROWS and all(kind in plain for kind in kinds)


def copy_with_rows(book: IO[bytes], rows: Mapping[str, pd.DataFrame], path: Path) -> None:
    """`rows` go below the headings of sheets, which are named by their paths in the archive."""
    with (
        zipfile.ZipFile(book) as source,
        zipfile.ZipFile(path, "w", zipfile.ZIP_DEFLATED, compresslevel=3) as target,
    ):
        for name in source.namelist():
            head, end, tail = source.read(name).partition(_END)
            with target.open(name, "w") as part:
                part.write(head)
                part.writelines(_rows(rows[name]) if name in rows else ())
                part.write(end + tail)


def _rows(frame: pd.DataFrame) -> Iterator[bytes]:
    for start in range(0, len(frame), _ROWS_AT_ONCE):
        part = frame.iloc[start : start + _ROWS_AT_ONCE]
        numbers = np.arange(start + 2, start + 2 + len(part)).astype(str).astype(object)
        pieces = ['<row r="' + numbers + '">']
        for position, (_, column) in enumerate(part.items(), start=1):
            codes, values = pd.factorize(column)
            # An empty cell has the code -1.
            contents = np.array([*map(_content, values.tolist()), '"/>'], dtype=object)
            pieces.append(f'<c r="{get_column_letter(position)}' + numbers + contents[codes])
        yield "".join(
            np.column_stack([*pieces, np.full(len(part), "</row>", object)]).flat
        ).encode()


def _content(value: str | float) -> str:
    """A cell from the end of its place on."""
    if isinstance(value, bool | np.bool_):
        return f'" t="b"><v>{int(value)}</v></c>'
    if not isinstance(value, str) and abs(value) < np.inf:
        return f'"><v>{value}</v></c>'
    text = escape(escaped(str(value)[:_MOST_LETTERS]))
    return f'" t="inlineStr"><is><t xml:space="preserve">{text}</t></is></c>' if text else '"/>'

"""The sheets of an ods file, with what its parser would pass over."""

import html
import io
import re
import zipfile
from typing import Any

from python_calamine import CalamineWorkbook

from robustsc.tables.grid import QUOTED_PERCENT, UNCALCULATED, Grid, Shown, limited
from robustsc.tables.numbers import read_number

_CELL = re.compile(
    rb'<table:(covered-)?table-cell((?:\s+[\w:.-]+=(?:"[^"]*"|\'[^\']*\'))*)\s*'
    rb"(?:/>|>(.*?)</table:(?:covered-)?table-cell>)",
    re.DOTALL,
)
_VALUE = re.compile(rb'office:(?:string-|date-|time-|boolean-)?value="([^"]*)"')
_KEPT = re.compile(rb'\s+table:number-columns-repeated="\d+"')
_PLAIN = re.compile(r"[\d\s.,'’()+−-]*([eE][+-]?\d+)?")
# A cell that the parser must not see as it is becomes text: this, and its place in a list.
_MARK = "\ue000"


class _Covered:
    """A cell under a merged one, and the value that it may still hold."""

    def __init__(self, value: Any) -> None:
        self.value = value


def read_ods(archive: zipfile.ZipFile) -> dict[str, Grid]:
    content, special = archive.read("content.xml"), list[Any]()
    styles = archive.read("styles.xml") if "styles.xml" in archive.namelist() else b""
    may_be_scaled = b"display-factor" in content or b"display-factor" in styles

    def mended(cell: re.Match[bytes]) -> bytes:
        if (found := _special(cell, may_be_scaled)) is None:
            # A cell with an error is stored as empty text. Without that, it is read as it shows.
            return cell[0].replace(b' office:string-value=""', b"")
        special.append(found)
        text = f'office:value-type="string" office:string-value="{_MARK}{len(special) - 1}"'
        return b"<table:table-cell%s %s/>" % (b"".join(_KEPT.findall(cell[2])), text.encode())

    copy = io.BytesIO()
    with zipfile.ZipFile(copy, "w") as files:
        files.writestr("content.xml", _CELL.sub(mended, content.replace(_MARK.encode(), b"")))
        for name in ("mimetype", "META-INF/manifest.xml"):
            files.writestr(name, archive.read(name))
    copy.seek(0)
    book = CalamineWorkbook.from_filelike(copy)
    sheets = {n: book.get_sheet_by_name(n, load_merged_cells=False) for n in book.sheet_names}
    return {
        name: _restored(limited(sheet.to_python(False), name), special)
        for name, sheet in sheets.items()
    }


def _special(cell: re.Match[bytes], may_be_scaled: bool) -> Any:
    covered, attributes, body = cell.groups(b"")
    value = _VALUE.search(attributes)
    paragraphs = re.sub(rb"<office:annotation.*?</office:annotation>", b"", body, flags=re.DOTALL)
    text = html.unescape(re.sub(rb"<[^>]*>", b"", paragraphs).decode()).strip()
    number = float(value[1]) if value and value[0].startswith(b"office:value=") else None
    if covered:
        return _Covered(text or None if number is None else number)
    if value is None and b"table:formula=" in attributes:
        return None if text and b'value-type="string"' in attributes else UNCALCULATED
    if number is None or (_PLAIN.fullmatch(text) and not may_be_scaled):
        return None
    digits = re.search(r"\d([\d\s.,'’]*\d)?", text)
    unit = (text.replace(digits[0], " ", 1) if digits else "").strip("()−-+ \xa0")
    readings = read_number(digits[0]).values.values() if digits and may_be_scaled else ()
    scales = [
        s
        for s in (1e3, 1e6, 1e9)
        for each in readings
        if abs(abs(number) / s - each) <= 0.5 and each
    ]
    is_whole = any(abs(abs(number) - each) <= 0.5 for each in readings) and not unit
    scale = scales[0] if scales and not is_whole else 1.0
    if "%" in unit and b'value-type="percentage"' not in attributes:
        unit = QUOTED_PERCENT
    return Shown(number, unit, scale) if unit or scale != 1 else None


def _restored(rows: list[list[Any]], special: list[Any]) -> Grid:
    merged = []
    for r, row in enumerate(rows if special else ()):
        for c, cell in enumerate(row):
            if isinstance(cell, str) and cell.startswith(_MARK):
                row[c] = special[int(cell[1:])]
            if isinstance(row[c], _Covered):
                # The parser does not say what covers it, so a value counts if a neighbour shows it.
                near = [row[c - 1]] * (c > 0) + [rows[r - 1][c]] * (r > 0)
                near = [each.value if isinstance(each, Shown) else each for each in near]
                row[c] = row[c].value if row[c].value in near else None
                merged += [(r, r + 1, c, c + 1)] * (row[c] is None)
    return Grid(rows, merged=merged)

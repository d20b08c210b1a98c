"""A parser for the sheets of an ods file.

Existing libraries read errors and uncalculated formulas as empty cells, which would hide faults.
"""

import datetime
import zipfile
from collections.abc import Iterator
from typing import Any
from xml.etree import ElementTree
from xml.etree.ElementTree import Element

from robustsc.tables.files import grid
from robustsc.tables.files.grid import (
    UNCALCULATED,
    Grid,
    Shown,
    currency_label,
    require_within_limits,
    shown,
)

_OFFICE, _TABLE, _TEXT, _STYLE, _NUMBER = (
    f"{{urn:oasis:names:tc:opendocument:xmlns:{name}:1.0}}"
    for name in ("office", "table", "text", "style", "datastyle")
)
_CALC = "{urn:org:documentfoundation:names:experimental:calc:xmlns:calcext:1.0}"
_KIND, _VALUE, _CALC_KIND = f"{_OFFICE}value-type", f"{_OFFICE}value", f"{_CALC}value-type"
_CELL_STYLE, _STRING = f"{_TABLE}style-name", f"{_OFFICE}string-value"
_SPACES = {f"{_TEXT}s": " ", f"{_TEXT}tab": "\t", f"{_TEXT}line-break": "\n"}
_KINDS_OF_EXTENT = ("columns-repeated", "rows-spanned", "columns-spanned")
# The attributes by which one cell element stands for several cells, repeated or merged.
_EXTENTS = {f"{_TABLE}number-{what}" for what in _KINDS_OF_EXTENT}
# A file may ask for any number of repeats, so these limits bound the memory used. `_MOST_COLUMNS`
# limits the columns whose default style is kept. `_MOST_SPACES` limits a run of spaces, and the
# width of a format that pads with zeros.
_MOST_COLUMNS, _MOST_SPACES = 16_384, 1000


def read_ods(archive: zipfile.ZipFile) -> dict[str, Grid]:
    styles, sheets = _Styles(), {}
    if "styles.xml" in archive.namelist():
        styles.learn(ElementTree.fromstring(archive.read("styles.xml")))
    with archive.open("content.xml") as content:
        # LibreOffice, known by its namespace, calculates every formula before it saves. In its
        # files, a formula without a stored value has the empty text as its result, and must not be
        # reported as uncalculated.
        is_calculated = _CALC[1:-1].encode() in content.read(10_000)
        content.seek(0)
        sheet = _OdsSheet(styles, is_calculated)
        tags = {f"{_TABLE}table{part}" for part in ("", "-row", "-column")}
        tags.add(f"{_OFFICE}automatic-styles")
        for element in (each for _, each in ElementTree.iterparse(content) if each.tag in tags):
            if element.tag == f"{_TABLE}table-row":
                sheet.add_row(element)
                element.clear()
            elif element.tag == f"{_TABLE}table-column":
                count = min(_count(element, "columns-repeated"), _MOST_COLUMNS - len(sheet.columns))
                sheet.columns += [element.get(f"{_TABLE}default-cell-style-name")] * count
            elif element.tag == f"{_TABLE}table":
                is_hidden = element.get(_CELL_STYLE) in styles.hidden
                hidden = grid.what_is_hidden(is_hidden, sheet.hidden_rows)
                sheets[element.get(f"{_TABLE}name", "")] = Grid(
                    sheet.rows, "", sheet.merged, hidden
                )
                sheet = _OdsSheet(styles, is_calculated)
            else:
                styles.learn(element)
    return sheets


class _Styles:
    """The styles of an ods file that matter for reading.

    `formats` has, for each cell style with a number format, the text that it shows beside the
    number, such as a currency, and whether it scales the number. `hidden` has the names of the
    styles that hide a sheet.
    """

    def __init__(self) -> None:
        self.formats: dict[str | None, tuple[str, bool]] = {}
        self.hidden: set[str | None] = set()
        self._numbers: dict[str | None, Element] = {}

    def learn(self, root: Element) -> None:
        self._numbers |= {e.get(f"{_STYLE}name"): e for e in root.iter() if _NUMBER in e.tag}
        self._numbers.pop(None, None)
        for style in root.iter(f"{_STYLE}style"):
            name, number = style.get(f"{_STYLE}name"), style.get(f"{_STYLE}data-style-name")
            if any(part.get(f"{_TABLE}display") == "false" for part in style):
                self.hidden.add(name)
            if number in self._numbers:
                self.formats[name] = self._format(self._numbers[number])
            elif (parent := style.get(f"{_STYLE}parent-style-name")) in self.formats:
                self.formats[name] = self.formats[parent]

    def _format(self, number: Element) -> tuple[str, bool]:
        """The label that a number format shows beside a number, and whether it scales the number.

        For a format that only pads with zeros, the label is those zeros, as in `000`.
        """
        # A format with variants by sign lists them in `map` elements, of which the first is for
        # positive numbers.
        if (positive := number.find(f"{_STYLE}map")) is not None:
            number = self._numbers.get(positive.get(f"{_STYLE}apply-style-name"), number)
        label = [part.text or "" for part in number.iter(f"{_NUMBER}text")]
        label += [currency_label(p.text or "") for p in number.iter(f"{_NUMBER}currency-symbol")]
        digits = max(
            (int(part.get(f"{_NUMBER}min-integer-digits", 1)) for part in number), default=1
        )
        if 1 < digits < _MOST_SPACES and not label:
            return "0" * digits, False
        is_scaled = number.tag == f"{_NUMBER}percentage-style" or any(
            part.get(f"{_NUMBER}display-factor", "1") != "1"
            or (part.tag == f"{_NUMBER}embedded-text" and part.text == ".")
            for part in number.iter()
        )
        return " ".join(" ".join(label).split()).strip("()-+. "), is_scaled


class _OdsSheet:
    """The rows of one sheet, gathered as its XML is parsed.

    An ods file repeats empty cells and rows up to the edge of the sheet, so they are expanded only
    where a filled one follows.
    """

    def __init__(self, styles: _Styles, is_calculated: bool) -> None:
        self.rows: list[Any] = []
        self.merged: list[tuple[int, int, int, int]] = []
        self.columns: list[str | None] = []
        self.hidden_rows = self._height = self._cells = 0
        self._styles, self._is_calculated = styles, is_calculated

    def add_row(self, element: Element) -> None:
        row, left, top = list[Any](), 0, self._height
        for cell in element:
            count = 1
            if not _EXTENTS.isdisjoint(cell.keys()):
                count, down, across = (_count(cell, what) for what in _KINDS_OF_EXTENT)
                self.merged += [(top, top + down, left, left + across)] * (down * across > 1)
            style = cell.get(_CELL_STYLE, self.columns[left] if left < len(self.columns) else None)
            if (value := self._value(cell, style)) is not None:
                if left + count > len(row) + 1:
                    require_within_limits("a sheet", 1, 0, left + count)
                    row += [None] * (left - len(row)) + [value] * (count - 1)
                row.append(value)
            left += count
        self._height += (count := _count(element, "rows-repeated"))
        if row:
            self._cells += count * len(row)
            require_within_limits("a sheet", self._height, self._cells)
            self.rows += [[]] * (top - len(self.rows)) + [tuple(row)] * count
            self.hidden_rows += count * (element.get(f"{_TABLE}visibility", "visible") != "visible")

    def _value(self, cell: Element, style: str | None) -> Any:
        """A cell's value as a `Grid` holds it, or None if the cell is empty."""
        kind, number = cell.get(_KIND), cell.get(_VALUE)
        if cell.get(_CALC_KIND) == "error":
            return grid.as_error(_text(cell))
        if kind in ("float", "currency", "percentage") and number is not None:
            styled = self._styles.formats.get(style, ("", False))
            label, is_scaled = ("%", True) if kind == "percentage" else styled
            if label.isdigit():
                return shown(float(number), label)
            return Shown(float(number), label, is_scaled) if label or is_scaled else float(number)
        if kind == "date":
            return datetime.datetime.fromisoformat(cell.get(f"{_OFFICE}date-value", ""))
        if kind == "boolean":
            return cell.get(f"{_OFFICE}boolean-value") == "true"
        text = cell.get(_STRING) or _text(cell)
        lacks_result = not (text or self._is_calculated or kind == "string")
        return text or (
            UNCALCULATED if lacks_result and f"{_TABLE}formula" in cell.attrib else None
        )


def _count(element: Element, what: str) -> int:
    """The value of the attribute `number-<what>`, such as a count of repeats, and at least 1."""
    return max(int(element.get(f"{_TABLE}number-{what}", 1)), 1)


def _text(cell: Element) -> str:
    """A cell's text, without its comment, whose paragraphs are nested deeper in the XML."""
    if len(cell) == 1 and not len(cell[0]):
        return cell[0].text or ""
    return "\n".join("".join(_pieces(part)) for part in cell if part.tag == f"{_TEXT}p")


def _pieces(element: Element) -> Iterator[str]:
    """Yield the text within an element, with the tags for spaces, tabs and line breaks expanded."""
    yield _SPACES.get(element.tag, "") * min(int(element.get(f"{_TEXT}c", 1)), _MOST_SPACES)
    yield element.text or ""
    for child in element:
        yield from _pieces(child)
        yield child.tail or ""

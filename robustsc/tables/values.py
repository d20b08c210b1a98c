"""Parsing one column's cells as text or numbers, with a cause for each cell that is unreadable.

Numbers are accepted as people type them: `1,234.5`, `1.234,5`, `1 234`, `5%` and `€12`.
"""

import re
import unicodedata
from dataclasses import dataclass
from numbers import Real
from typing import Any

import numpy as np
import pandas as pd

from robustsc._checks import Array
from robustsc.tables.faults import suggestion
from robustsc.tables.files.grid import (
    ERROR,
    MERGED,
    UNCALCULATED,
    Shown,
    as_text,
    distinct,
    is_blank,
)
from robustsc.tables.schema import Column
from robustsc.tables.units import Unit, read_unit

# A number of greater magnitude is a fault in any column.
LARGEST_NUMBER = 1e15
# The texts that are read as infinity.
_UNLIMITED = ("inf", "infinity", "unlimited", "∞")

# A text with more characters is not tried as a formatted number, which bounds the time that the
# pattern `_AROUND` can spend backtracking.
_LONGEST_NUMBER = 80

# A number that float() can parse without ambiguity. 1.234 is left out, as it may mean 1234.
PLAIN = re.compile(r"(?![+-]?[1-9]\d{0,2}\.\d{3}$)[+-]?(\d+\.?\d*|\.\d+)([eE][+-]?\d+)?", re.ASCII)

# A number with its sign or brackets, and with the text before and after its digits, which may be a
# currency, a multiple or a percent sign.
_AROUND = re.compile(
    r"([^\d(+-]*?)\s*([(+-]?)\s*([^\d(+-]*?)\s*"
    r"((?:(?<![^\W\d])[.,])?\d[\d.,'’ eE+-]*?)"
    r"\s*([^\d)]*?)\s*(\)?)\s*([^\d)]*)"
)


def read_texts(column: Column, values: pd.Series, is_stored: bool) -> tuple[Array, Array]:
    """Parse a column of text. Returns each cell's text, and the cause of its fault or ""."""

    def read(text: str) -> tuple[str, str]:
        if not is_stored and ERROR.fullmatch(text):
            return "", _error_cause(text)
        if not text or not column.choices:
            return text, ""
        if choice := column.choice_of(text):
            return choice, ""
        listed = ", ".join(column.choices)
        return "", f"{text!r} is not one of {listed}{suggestion(text, column.choices)}"

    codes, cells = distinct(values)
    results = np.array([read(as_text(cell)) for cell in cells], dtype=object).reshape(-1, 2)
    return results[codes, 0], results[codes, 1]


@dataclass(frozen=True)
class Numbers:
    """A column's parsed numbers, with an entry for each cell in every array.

    `own` is the multiple that a cell states for itself, such as 1000 for `1.2k` and 0.01 for `5%`.
    `values` have it applied already. `causes` say why a cell is unreadable, and are otherwise "".
    """

    values: Array
    own: Array
    causes: Array


class Typed:
    """A column of numbers as the user typed them, scanned before the decimal mark is decided.

    `marks` are the decimal marks that some cell proves, as 1,5 does and 1,500 does not, and `units`
    are the units written in the cells. Each of `formats` is the label that a spreadsheet's number
    format puts beside the numbers, and whether that format scales them.
    """

    def __init__(self, column: Column, values: pd.Series) -> None:
        self.column, self._values = column, values
        self.marks, self.units = set[str](), set[str]()
        self.formats: set[tuple[str, bool]] = set()
        self._readings: dict[str, Reading] = {}
        if values.dtype.kind in "fiu":
            return
        self._codes, self._cells = distinct(values)
        for cell in self._cells:
            if isinstance(cell, Shown):
                self.formats.add((cell.label, cell.is_scaled))
            elif not isinstance(cell, str):
                continue
            elif not PLAIN.fullmatch(cell):
                self._readings[cell] = reading = read_number(cell)
                self.marks.update(reading.values if len(reading.values) == 1 else ())
                self.units.add(reading.unit)
            elif "." in cell:
                self.marks.add(".")

    @property
    def is_bare(self) -> bool:
        """Whether the numbers are unformatted: no cell has a comma, a currency or a multiple."""
        return not any("," in text or each.unit.strip("%") for text, each in self._readings.items())

    def read(self, marks: set[str]) -> Numbers:
        """Parse the cells, given the possible decimal `marks`.

        An ambiguous number, such as 1,500, is a fault unless exactly one mark is possible.
        """
        if self._values.dtype.kind in "fiu":
            floats = self._values.to_numpy(dtype=float, na_value=np.nan, copy=True)
            return Numbers(floats, np.ones(len(floats)), np.full(len(floats), "", dtype=object))
        results = [self._read(cell, marks) for cell in self._cells]
        values, multiples, causes = (
            np.array([result[k] for result in results], dtype=kind)[self._codes]
            for k, kind in enumerate((float, float, object))
        )
        return Numbers(values, multiples, causes)

    def _read(self, cell: Any, marks: set[str]) -> tuple[float, float, str]:
        """One cell's value, the multiple that it states, and the cause of its fault or ""."""
        if isinstance(cell, str) and cell not in self._readings:
            return float(cell), 1, ""
        if is_blank(cell):
            return np.nan, 1, ""
        if isinstance(cell, Shown):
            is_percentage = cell.is_scaled and "%" in cell.label
            return self._with_unit(cell.value, "%" * is_percentage, f"{cell.value:.2%}")
        if not isinstance(cell, str):
            is_number = isinstance(cell, Real) or type(cell).__name__ == "Decimal"
            if is_number and not isinstance(cell, bool):
                return float(min(cell, 1e300)), 1, ""
            return np.nan, 1, f"{cell} is not a number"
        reading = self._readings[cell]
        if cell.strip().casefold() in _UNLIMITED:
            return np.inf, 1, ""
        if not reading.values:
            error = ERROR.fullmatch(cell)
            return np.nan, 1, _error_cause(cell) if error else f"{cell!r} is not a number"
        if reading.is_ambiguous and len(marks) != 1:
            one, other = sorted(reading.values.values())
            cause = f"{cell!r} may be {one:g} or {other:g}; remove the separator of thousands, or "
            return np.nan, 1, f"{cause}say which mark is the decimal one"
        mark = next(iter(marks if reading.is_ambiguous else reading.values))
        return self._with_unit(reading.values[mark], reading.unit, repr(cell))

    def _with_unit(self, value: float, text: str, shown: str) -> tuple[float, float, str]:
        """Apply the unit `text` found in a cell, such as the k of `1.2k`.

        Returns the scaled value, the multiple that the cell states, and the cause of its fault or
        "". `shown` is the cell as a message quotes it. A percentage is already divided by 100.
        """
        unit = read_unit(text, self.column.is_money)
        if unit.is_percent and not self.column.is_share:
            return np.nan, 1, f"{shown} is a share, where an amount belongs; give the amount"
        if unit.is_percent:
            return value, 0.01, ""
        if unit.doubt:
            return np.nan, 1, f"{shown} may hide a multiple; write the number plainly and in full"
        return float(f"{value * unit.factor:.15g}") if unit.factor != 1 else value, unit.factor, ""


def out_of_range(column: Column, values: Array, causes: Array) -> None:
    """Set each number that the column does not allow to NaN, and record its cause, in place."""
    if column.unlimited:
        values[values == np.inf] = np.nan
    least, most = max(column.least, -LARGEST_NUMBER), min(column.most, LARGEST_NUMBER)
    for wrong, rule in (
        (values < least, "is negative" if least == 0 else f"is below {least:g}"),
        (values > most, f"is above {most:g}"),
        ((column.kind == "whole") & (np.floor(values) < values), "is not a whole number"),
    ):
        causes[wrong] = [f"{value:.10g} {rule}" for value in values[wrong]]
        values[wrong] = np.nan


def _error_cause(text: str) -> str:
    if text == UNCALCULATED:
        return "its formula was never calculated; open the workbook, recalculate it and save it"
    if text == MERGED:
        return "it is merged with another cell; unmerge them and give each its own value"
    return f"it holds the spreadsheet error {text}"


def _pattern(decimal: str, group: str) -> re.Pattern[str]:
    """The pattern of a number with these marks. Its groups are integer part, fraction, exponent."""
    separator = f"[{group} '’]"
    # Digits are grouped in threes or, as in India's 12,34,567, in twos before the last three.
    grouped = (
        rf"[1-9]\d{{0,2}}(?:{separator}\d{{3}})+|[1-9]\d?(?:{separator}\d\d)+{separator}\d{{3}}"
    )
    return re.compile(rf"({grouped}|\d*)(?:[{decimal}](\d*))?([eE][+-]?\d+)?", re.ASCII)


_PATTERNS = {".": _pattern(".", ","), ",": _pattern(",", ".")}


@dataclass(frozen=True)
class Reading:
    """A text's value for each decimal mark under which it is a number, and the unit beside it."""

    values: dict[str, float]
    unit: str = ""

    @property
    def is_ambiguous(self) -> bool:
        return len(set(self.values.values())) > 1


def read_number(text: str) -> Reading:
    """Parse a formatted number under both decimal marks. Other text gives no values.

    A percentage is divided by 100. Any other multiple is left in `unit` for the caller to apply.
    """
    text = unicodedata.normalize("NFKC", text).replace("−", "-").strip()
    if len(text) > _LONGEST_NUMBER or not (around := _AROUND.fullmatch(text)):
        return Reading({})
    first, sign, second, digits, third, closing, last = around.groups()
    if third in (".", ","):
        digits, third = digits + third, ""
    unit = " ".join(filter(None, [first, second, third, last]))
    if (sign == "(") != bool(closing) or (unit and not _may_accompany_number(unit)):
        return Reading({})
    factor, divisor = -1.0 if sign in ("(", "-") else 1.0, 100 if "%" in unit else 1
    values = {}
    for mark, pattern in _PATTERNS.items():
        parts = pattern.fullmatch(digits)
        if parts and (parts[1] or parts[2]):
            integer_part = re.sub(r"\D", "", parts[1])
            values[mark] = (
                factor * float(f"0{integer_part}.{parts[2] or 0}{parts[3] or ''}") / divisor
            )
    return Reading(values, unit if values else "")


def _may_accompany_number(text: str) -> bool:
    """Whether the text beside a number is only a currency, a multiple or a percent sign."""
    unit = read_unit(text, is_money=True)
    bare = Unit(unit.multiple, currencies=unit.currencies, is_percent="%" in text)
    is_sign = unicodedata.category(text[0]) == "Sc"
    return unit == bare and (is_sign or bare != Unit()) and not re.search(r"[/,;*×]", text)

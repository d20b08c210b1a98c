"""From cells as they were typed to typed columns, with a fault for each cell that cannot be."""

import datetime
import re
import unicodedata
from collections.abc import Mapping
from numbers import Real
from typing import Any

import numpy as np
import pandas as pd

from robustsc._checks import PROBABILITY_TOLERANCE, Array
from robustsc.tables.faults import Faults, suggestion
from robustsc.tables.grid import MERGED, UNCALCULATED
from robustsc.tables.layout import Cells, is_blank
from robustsc.tables.numbers import PLAIN, Reading, currency_in, is_multiple, read_number
from robustsc.tables.schema import Column, Table, simplified

LARGEST_NUMBER = 1e15
_UNLIMITED = ("inf", "infinity", "unlimited", "∞")
_SPREADSHEET_ERROR = re.compile(r"#(REF!|N/A|VALUE!|DIV/0!|NAME\?|NUM!|NULL!|FORMULA!|MERGED!)")
# Names that look alike on the screen should be alike.
_INVISIBLE = str.maketrans("\xa0\u202f", "  ", "\u200b\ufeff\u200e\u200f")


def clean(
    schema: tuple[Table, ...], given: Mapping[str, Cells], faults: Faults, decimal: str | None
) -> dict[str, pd.DataFrame]:
    """Every table of `schema` with every column, whether it was given or not."""
    cells = {table.name: given.get(table.name, Cells(pd.DataFrame())) for table in schema}
    _require_structure(schema, cells, faults)
    numbers = {table.name: _Numbers(table, cells[table.name]) for table in schema}
    everywhere = {mark for each in numbers.values() for own in each.marks.values() for mark in own}
    _require_one_currency(numbers, faults)
    frames = {}
    for table in schema:
        typed, found = cells[table.name], numbers[table.name]
        # Where the files use both marks, as with pasted coordinates, a column must settle itself.
        elsewhere = everywhere | ({"."} if typed.point_is_decimal and found.is_bare else set())
        marks = {
            c.name: {decimal} if decimal else found.marks.get(c.name) or elsewhere
            for c in table.columns
        }
        _refuse_multiples(table, typed, faults)
        frames[table.name] = _clean_table(table, typed, found, marks, faults)
    for table in schema:
        for column in table.columns:
            if column.refers_to:
                known = frames[column.refers_to].iloc[:, 0].unique()
                what = f"in the table {column.refers_to}"
                faults.look_up(frames[table.name], column.name, known, what)
    return frames


def _require_structure(schema: tuple[Table, ...], cells: dict[str, Cells], faults: Faults) -> None:
    """Without these tables and columns, any further fault would be an echo."""
    before = len(faults)
    for table in schema:
        frame = cells[table.name].frame
        if table.required and not len(frame):
            faults.add(table.name, None, None, "the table is missing or has no rows")
        for column in table.columns:
            if column.required and len(frame) and column.name not in frame:
                faults.add(table.name, None, column.name, "the column is missing")
    if len(faults) > before:
        faults.raise_any()


class _Numbers:
    """The readings of a table's numbers that are text, and the decimal marks that they prove."""

    def __init__(self, table: Table, cells: Cells) -> None:
        self.readings: dict[str, Reading] = {}
        self.marks: dict[str, set[str]] = {}
        self.units = {
            c.name: cells.units.get(c.name, "") for c in table.columns if c.kind != "text"
        }
        for column in table.columns:
            values = cells.frame.get(column.name)
            if column.kind == "text" or values is None or values.dtype.kind in "fiu":
                continue
            marks = self.marks[column.name] = set()
            for text in {cell for cell in values if isinstance(cell, str)}:
                if not PLAIN.fullmatch(text):
                    self.readings[text] = reading = read_number(text)
                    marks.update(reading.values if len(reading.values) == 1 else ())
                elif "." in text:
                    marks.add(".")
        self.is_bare = not any("," in t or r.currency for t, r in self.readings.items())


def _require_one_currency(numbers: dict[str, _Numbers], faults: Faults) -> None:
    examples = {
        reading.currency: (name, text)
        for name, found in numbers.items()
        for text, reading in sorted(found.readings.items())
        if reading.currency and reading.values
    }
    for name, found in numbers.items():
        examples |= {
            currency_in(unit): (name, f"{column} ({unit})")
            for column, unit in found.units.items()
            if currency_in(unit)
        }
    if len(examples) > 1:
        (first, one), (second, other) = list(examples.values())[:2]
        cause = f"{other!r} is in another currency than {one!r} in {first}; convert them to one"
        faults.add(second, None, None, cause)


def _refuse_multiples(table: Table, cells: Cells, faults: Faults) -> None:
    """Under "(%)", 0.5 may be half a percent, or a half that a spreadsheet shows as 50%."""
    for column in table.columns:
        unit = cells.units.get(column.name, "")
        if column.kind == "text" or not is_multiple(unit):
            continue
        if not all(is_blank(c) or str(c).rstrip().endswith("%") for c in cells.frame[column.name]):
            cause = f"the unit {unit!r} is not converted; write each number in full, such as 2000 "
            faults.add(
                table.name, None, column.name, f"{cause}or 5%, and take it out of the heading"
            )


def _clean_table(
    table: Table, cells: Cells, numbers: _Numbers, marks: dict[str, set[str]], faults: Faults
) -> pd.DataFrame:
    columns, causes, filled = {}, {}, np.zeros(len(cells.frame), dtype=bool)
    for column in table.columns:
        values = cells.frame.get(column.name)
        if values is None:
            empty = "" if column.kind == "text" else np.nan
            columns[column.name] = np.full(
                len(filled), empty, dtype=object if empty == "" else float
            )
            continue
        if column.kind == "text":
            columns[column.name], causes[column.name] = _texts(column, values)
            blank = columns[column.name] == ""
        else:
            columns[column.name], causes[column.name] = _numbers(
                column, values, numbers, marks[column.name]
            )
            blank = np.isnan(columns[column.name])
        blank &= causes[column.name] == ""
        filled |= ~blank
        if column.required:
            causes[column.name][blank] = "it is empty"
    frame = pd.DataFrame(columns, index=cells.frame.index)
    frame = frame.astype({c.name: str for c in table.columns if c.kind == "text"})[filled]
    frame.attrs.update(table=table.name, wide=cells.wide, units=cells.units)
    for name, found in causes.items():
        wrong = found[filled] != ""
        faults.flag(frame, wrong, name, list(found[filled][wrong]))
    total = frame.probability.sum(skipna=False) if "probability" in frame and len(frame) else 1
    if abs(total - 1) > PROBABILITY_TOLERANCE:
        faults.add(table.name, None, "probability", f"they sum to {total:.8g}, not 1")
    if table.key:
        _flag_duplicates(frame, list(table.key), faults)
    return frame


def _flag_duplicates(frame: pd.DataFrame, key: list[str], faults: Faults) -> None:
    repeated = frame.duplicated(key).to_numpy()
    if repeated.any():
        groups = frame.groupby(key, dropna=False, sort=False).ngroup().to_numpy()
        originals = frame.index[~repeated][groups[repeated]]
        causes = [
            f"{', '.join(repr(v) for v in values if not is_blank(v))} is already in row {original}"
            for values, original in zip(frame[key][repeated].values, originals, strict=True)
        ]
        faults.flag(frame, repeated, key[0], causes)


def _texts(column: Column, values: pd.Series) -> tuple[Array, Array]:
    words = {
        simplified(spelling): choice
        for choice, synonyms in column.choices.items()
        for spelling in (choice, *synonyms)
    }

    def read(cell: Any) -> tuple[str, str]:
        text = _as_text(cell)
        if _SPREADSHEET_ERROR.fullmatch(text):
            return "", _error_cause(text)
        if not text or not words:
            return text, ""
        if simplified(text) in words:
            return words[simplified(text)], ""
        listed = ", ".join(column.choices)
        return "", f"{text!r} is not one of {listed}{suggestion(text, column.choices)}"

    return _each_distinct(values, read, object)


def _as_text(cell: Any) -> str:
    if is_blank(cell):
        return ""
    if isinstance(cell, float) and cell.is_integer():
        return str(int(cell))
    if isinstance(cell, datetime.datetime) and cell.time() == datetime.time():
        return cell.date().isoformat()
    return unicodedata.normalize("NFC", str(cell)).translate(_INVISIBLE).strip()


def _numbers(
    column: Column, values: pd.Series, numbers: _Numbers, marks: set[str]
) -> tuple[Array, Array]:
    def read(cell: Any) -> tuple[float, str]:
        if is_blank(cell):
            return np.nan, ""
        if not isinstance(cell, str):
            is_number = isinstance(cell, Real) or type(cell).__name__ == "Decimal"
            if is_number and not isinstance(cell, bool):
                return float(cell), ""
            return np.nan, f"{cell} is not a number"
        reading = numbers.readings.get(cell)
        if reading is None:
            return float(cell), ""
        if cell.strip().casefold() in _UNLIMITED:
            return np.inf, ""
        if not reading.values:
            error = _SPREADSHEET_ERROR.fullmatch(cell)
            return np.nan, _error_cause(cell) if error else f"{cell!r} is not a number"
        if not reading.is_ambiguous:
            return next(iter(reading.values.values())), ""
        if len(marks) == 1:
            return reading.values[next(iter(marks))], ""
        one, other = sorted(reading.values.values())
        return np.nan, (
            f"{cell!r} may be {one:g} or {other:g}; remove the separator of thousands, or say "
            "which mark is the decimal one"
        )

    if values.dtype.kind in "fiu":
        found = values.to_numpy(dtype=float, na_value=np.nan, copy=True)
        causes = np.full(len(found), "", dtype=object)
    else:
        found, causes = _each_distinct(values, read, float)
    if column.unlimited:
        found[found == np.inf] = np.nan
    least, most = max(column.least, -LARGEST_NUMBER), min(column.most, LARGEST_NUMBER)
    for wrong, rule in (
        (found < least, "is negative" if least == 0 else f"is below {least:g}"),
        (found > most, f"is above {most:g}"),
        ((column.kind == "whole") & (np.floor(found) < found), "is not a whole number"),
    ):
        causes[wrong] = [f"{value:.10g} {rule}" for value in found[wrong]]
        found[wrong] = np.nan
    return found, causes


def _each_distinct(values: pd.Series, read: Any, dtype: type) -> tuple[Array, Array]:
    # The type is part of the key, since True equals 1.
    seen: dict[Any, int] = {}
    try:
        codes = [seen.setdefault((cell, type(cell)), len(seen)) for cell in values.tolist()]
    except TypeError:
        return _each_distinct(values.map(str), read, dtype)
    results = [read(cell) for cell, _ in seen]
    cleaned: Array = np.array([value for value, _ in results], dtype=dtype)
    return cleaned[codes], np.array([cause for _, cause in results], dtype=object)[codes]


def _error_cause(text: str) -> str:
    if text == UNCALCULATED:
        return "its formula was never calculated; open the workbook and save it again"
    if text == MERGED:
        return "it is merged with another cell; unmerge them and give each its own value"
    return f"it holds the spreadsheet error {text}"

"""Units applied to numbers, and held against each other across the tables.

Units that stand outside a column's heading: in a row of units, a title or a footnote.
"""

import itertools
import re
from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace

import numpy as np

from robustsc._checks import Array
from robustsc.tables import vocabulary
from robustsc.tables.cells import Cells, Context, Sheet
from robustsc.tables.faults import Faults
from robustsc.tables.files.grid import as_text, is_blank
from robustsc.tables.mapping import AS_TYPED
from robustsc.tables.schema import DISTANCE, Column, Table
from robustsc.tables.units import Unit, bracketed, read_unit, stated_in
from robustsc.tables.unused import unit_in_prose
from robustsc.tables.values import read_number

_FOR_A_TIME = ("holding_cost", "capacity_cost")
_SHORT_TIMES = ("day", "shift", "hour", "minute", "second")

_MOST_FOOTNOTES = 20
_THOUSANDS = re.compile(r"\D*000([,.]?000)?\D*")
_LABELS_OF_UNITS = ("", "unit", "units", "uom", "name", "text", "id")
_FOR_A_PERIOD = ("money", "quantity", "resource")
_SCALED = (*_FOR_A_PERIOD, "price", "rate", "usage", "content", "periods", "")


@dataclass(frozen=True)
class Stated:
    """A unit that was found in a column, as `text`. `key` names the column in the mapping."""

    table: str
    column: Column
    key: str
    text: str

    @property
    def unit(self) -> Unit:
        return read_unit(self.text, self.column.is_money)

    @property
    def period(self) -> str:
        """What a quantity or a fixed cost is for. `Demand (month)` is for a month too."""
        return self.unit.period or self.unit.time * (self.column.measure != "resource")

    def __str__(self) -> str:
        return f"{self.text!r} in {self.table}, column {self.column.name}"

    def ask(self, cause: str, faults: Faults, units: Sequence[str] = ()) -> None:
        """It proposes `units`, those that a word which is in doubt may mean, and none."""
        doubt = self.unit.doubt
        likely = [
            name for name, like in vocabulary.LIKE_MULTIPLES.items() if re.fullmatch(like, doubt)
        ]
        conditions = {unit: f"If its unit is {unit!r}" for unit in (*units, *likely)}
        conditions[AS_TYPED] = "If its numbers are right as they stand"
        answers = {f"{self.column.name} ({unit})": text for unit, text in conditions.items()}
        faults.ask(self.table, self.column.name, cause, self.key, answers)


def objection(stated: Stated, has_distance: bool) -> str:
    """Why a heading's unit cannot be applied. Empty if it can."""
    unit, column, measure = stated.unit, stated.column, stated.column.measure
    is_quantity = measure in ("quantity", "count", "periods")
    if unit.doubt == "m" and measure == "distance":
        return "is neither km nor miles; convert the numbers"
    if unit.doubt:
        return f"has the word {unit.doubt!r}, which may hide a multiple; map the unit in our words"
    if (unit.per_multiple != 1 and measure not in ("price", "rate", "content", "usage")) or (
        unit.factor != 1 and measure in ("share", "degrees", "mixed", "count", "periods")
    ):
        return "has a multiple that does not fit this column"
    if unit.is_percent and not column.is_share:
        return "is a share, where an amount belongs; give each amount"
    if unit.per_distance and measure != "rate" and not (has_distance and column.is_money):
        return f"is for each {unit.per_distance}, but no distance is given; add a column distance"
    if unit.distance and (column.is_money or is_quantity):
        return "is a distance, which this column is not"
    if unit.currencies and (is_quantity or measure == "content"):
        return "is money, where a quantity belongs; give quantities"
    if unit.per_amount and measure in ("money", "quantity"):
        return "is for each unit or load, but this column is for all together"
    if unit.period and (
        measure == "usage" or (measure == "price" and column.name not in _FOR_A_TIME)
    ):
        return f"is for each {unit.period}, but this is for each unit; convert the numbers"
    if unit.time in _SHORT_TIMES and (column.is_money or measure == "quantity"):
        return "is a time, which this column is not; hours belong in the table resources"
    return ""


def times(values: Array, factor: Array | float) -> Array:
    """As if the product had been typed: 1.1 thousand is 1100, and not 1100.0000000000002."""
    each, which = np.unique(values * factor, return_inverse=True)
    exact = np.array([float(f"{value:.15g}") for value in each])[which]
    return np.where(factor == 1, values, exact)


def require_agreement(found: list[Stated], faults: Faults) -> None:
    """Only multiples are converted, so currencies, weights and periods must be the same."""
    priced = [each for each in found if each.unit.currencies]
    for first, other in itertools.combinations(priced, 2):
        if first.unit.currencies.isdisjoint(other.unit.currencies):
            cause = f"{other.text!r} is in another currency than {first}; convert them to one"
            faults.add(other.table, None, other.column.name, cause)
            break

    def read(part: Callable[[Stated], str], *measures: str) -> list[tuple[Stated, str]]:
        return [(e, part(e)) for e in found if e.column.measure in measures and part(e)]

    counted = read(lambda each: each.unit.amount, "quantity")
    amounts = counted + read(lambda each: each.unit.per_amount, "price", "rate")
    contents = amounts + read(lambda each: each.unit.amount, "content")
    loads = [(each, name) for each, name in amounts if name in vocabulary.LOADS.values()]
    for group in (
        # `units` goes with any word but a load, since a product's weight may tie the two.
        [(each, name) for each, name in amounts if name != "units" or loads],
        [(each, name) for each, name in contents if name in vocabulary.MASSES.values()],
        [(each, name) for each, name in contents if name in vocabulary.VOLUMES.values()],
        read(lambda e: e.unit.time or e.unit.amount.replace("units", ""), "resource", "usage"),
        read(lambda each: each.period, "quantity", "money", "resource"),
        read(lambda each: each.period, "time"),
        read(lambda each: each.unit.per_distance, "price")
        + read(lambda each: each.unit.distance * (each.column is DISTANCE), "distance"),
    ):
        if misfit := next((each for each, name in group if name != group[0][1]), None):
            cause = f"{misfit.text!r} is in another unit than {group[0][0]}; convert one of them"
            misfit.ask(cause, faults)
    for each, name in loads[: not counted]:
        each.ask(f"the unit {each.text!r} fits only if demand is in {name}; convert it", faults)


def without_row_of_units(table: Table, sheet: Sheet, side: int | None, context: Context) -> Sheet:
    """A first row that names nothing and holds no number gives the units, by position."""
    if len(sheet.frame) < 2 or context.is_stored:
        return sheet
    row = [as_text(cell) for cell in sheet.frame.iloc[0]]
    labels = {h.position for h in sheet.headings if h.column and h.column.kind == "text"}
    labels |= set() if side is None else {side}
    units = {k: text for k, text in enumerate(row) if k not in labels and text.strip("-–")}
    names = [re.sub(r"^[(\[].*[)\]]$", "", row[k]) for k in labels]
    has_value = any(
        text[0] == "#" or (read_number(text).values and not _THOUSANDS.fullmatch(text))
        for text in units.values()
    )
    has_name = any(
        name.casefold() not in _LABELS_OF_UNITS or name in context.names["sites"] for name in names
    )
    if not (labels and any(row)) or has_value or has_name:
        return sheet
    context.faults.note(table.name, f"row {sheet.frame.index[0]}", "it is read as the units")
    return replace(sheet, frame=sheet.frame.iloc[1:], below=units)


def with_margins_as_titles(table: Table, sheet: Sheet, context: Context) -> Sheet:
    """Text beside the headings, and lines of text set apart under a list, may state a unit too."""
    frame, known = sheet.frame, {heading.position for heading in sheet.headings}
    notes = [
        typed
        for position, typed in enumerate(frame.columns)
        if isinstance(typed, str) and position not in known
        if all(map(is_blank, frame.iloc[:, position]))
    ]
    is_list_in_a_file = context.is_from_files and not sheet.is_matrix and frame.shape[1] > 1
    lines, end = list[str](), len(frame)
    for row in range(end - 1, max(end - _MOST_FOOTNOTES, 0), -1) if is_list_in_a_file else ():
        line, *more = [as_text(cell) for cell in frame.iloc[row] if not is_blank(cell)]
        if more or line in context.names["sites"]:
            break
        lines.append(line)
        if unit_in_prose([line]) or (" " in line and frame.index[row] > frame.index[row - 1] + 1):
            end = row
    if end < len(frame):
        context.faults.note(table.name, f"row {frame.index[end]}", "from there on, text is skipped")
        frame, notes = frame.iloc[:end], notes + lines[: len(frame) - end]
    return replace(sheet, frame=frame, titles=(*sheet.titles, *notes))


def with_units_of_titles(table: Table, sheet: Sheet, cells: Cells, context: Context) -> Cells:
    """A title does not say which numbers it is about, so its multiple or period is a question."""
    columns = {k: h.column for k, h in cells.headings.items() if h.column and k in cells.frame}
    numbers = {k: c for k, c in columns.items() if c.measure in _SCALED and c.kind != "text"}
    # The heading of the names is a list's corner, and often states the unit of the rest.
    names = [cells.headings[k] for k, column in columns.items() if column.kind == "text"]
    corners = [f"({bracketed(h.typed)})" for h in names]
    for title in dict.fromkeys((sheet.source, *sheet.titles, *corners)):
        stated = stated_in(title)
        for label, column in numbers.items() if stated else ():
            if cells.heading(label).is_unit_mapped or all(map(is_blank, cells.frame[label])):
                continue
            own = read_unit(min(np.ravel(cells.units.get(label, "")), default=""), column.is_money)
            unit = (titled := Stated(table.name, column, cells.key(label), stated)).unit
            is_timed = unit.period and not own.period and column.measure in _FOR_A_PERIOD
            if unit.may_scale > own.may_scale or (is_timed and len(numbers) > 1):
                cause = f"the title {title!r} may or may not state its unit"
                titled.ask(cause, context.faults, [] if unit.doubt else [stated])
            elif not unit.may_scale and not objection(titled, has_distance=False):
                # A plain unit is held against those of the other columns.
                cells = cells.with_unit(label, stated)
    return cells

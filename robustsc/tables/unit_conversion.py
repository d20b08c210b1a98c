"""Applying units to numbers, and checking that the units of all tables agree.

This module also finds the units that stand outside a column's heading: in a row of units, a title
or a footnote.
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

# The only prices that are paid per period as well as per unit, so that their unit may name a
# period.
_PRICES_PER_PERIOD = ("holding_cost", "capacity_cost")
# A column of money or of a quantity whose unit is one of these, as in `Capacity (hours)`, probably
# holds working time, which belongs in the table of resources. It is a fault.
_SHORT_TIMES = ("day", "shift", "hour", "minute", "second")

# The search for footnotes stays within this many rows of the end of a sheet.
_MOST_FOOTNOTES = 20
# Text such as `$000`, which parses as the number 0 but is a unit.
_THOUSANDS = re.compile(r"\D*000([,.]?000)?\D*")
# What a row of units may have in a column of names. Any other text there makes it a row of data.
_LABELS_OF_UNITS = ("", "unit", "units", "uom", "name", "text", "id")
# The values of `Column.measure` whose numbers depend on the length of the period, such as demand
# per month.
_MEASURES_PER_PERIOD = ("money", "quantity", "resource")
# The values of `Column.measure` to which a unit in a sheet's title, such as "in $000", may apply.
_SCALABLE_MEASURES = (*_MEASURES_PER_PERIOD, "price", "rate", "usage", "content", "periods", "")


@dataclass(frozen=True)
class StatedUnit:
    """A unit that the input states for a column, as `text`.

    `key` is the sheet and heading by which the user's mapping names the column, such as
    `Depots.Throughput`.
    """

    table: str
    column: Column
    key: str
    text: str

    @property
    def unit(self) -> Unit:
        return read_unit(self.text, self.column.is_money)

    @property
    def period(self) -> str:
        """The period that a quantity or a fixed cost covers, or "".

        A time without "per" counts too, as in `Demand (month)`. A resource is the exception, since
        in `Capacity (hours)` the time is the amount itself.
        """
        return self.unit.period or self.unit.time * (self.column.measure != "resource")

    def __str__(self) -> str:
        return f"{self.text!r} in {self.table}, column {self.column.name}"

    def ask(self, cause: str, faults: Faults, units: Sequence[str] = ()) -> None:
        """Add a fault that asks the user to give this column's unit in the mapping.

        The message proposes each of `units`, any multiple that an unknown word in the unit may
        mean, and `as typed`, which takes the numbers as they stand.
        """
        doubt = self.unit.doubt
        likely = [
            name for name, like in vocabulary.LIKE_MULTIPLES.items() if re.fullmatch(like, doubt)
        ]
        conditions = {unit: f"If its unit is {unit!r}" for unit in (*units, *likely)}
        conditions[AS_TYPED] = "If its numbers are right as they stand"
        answers = {f"{self.column.name} ({unit})": text for unit, text in conditions.items()}
        faults.ask(self.table, self.column.name, cause, self.key, answers)


def objection(stated: StatedUnit, has_distance: bool) -> str:
    """The reason why a unit cannot be applied to its column, or "" if it can."""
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
        measure == "usage" or (measure == "price" and column.name not in _PRICES_PER_PERIOD)
    ):
        return f"is for each {unit.period}, but this is for each unit; convert the numbers"
    if unit.time in _SHORT_TIMES and (column.is_money or measure == "quantity"):
        return "is a time, which this column is not; hours belong in the table resources"
    return ""


def times(values: Array, factor: Array | float) -> Array:
    """`values` × `factor`, rounded to 15 digits so as to equal the number typed in full.

    For example, 1.1 thousand is 1100, and not 1100.0000000000002.
    """
    products, inverse = np.unique(values * factor, return_inverse=True)
    exact = np.array([float(f"{value:.15g}") for value in products])[inverse]
    return np.where(factor == 1, values, exact)


def require_agreement(stated: list[StatedUnit], faults: Faults) -> None:
    """Add a fault where columns differ in currency, amount, time, period or distance.

    Only multiples such as "thousands" are converted, never kilograms to tonnes or one currency to
    another, so all other parts of the units must be the same throughout.
    """
    priced = [each for each in stated if each.unit.currencies]
    for first, other in itertools.combinations(priced, 2):
        if first.unit.currencies.isdisjoint(other.unit.currencies):
            cause = f"{other.text!r} is in another currency than {first}; convert them to one"
            faults.add(other.table, None, other.column.name, cause)
            break

    def read(part: Callable[[StatedUnit], str], *measures: str) -> list[tuple[StatedUnit, str]]:
        return [(e, part(e)) for e in stated if e.column.measure in measures and part(e)]

    counted = read(lambda each: each.unit.amount, "quantity")
    amounts = counted + read(lambda each: each.unit.per_amount, "price", "rate")
    contents = amounts + read(lambda each: each.unit.amount, "content")
    loads = [(each, name) for each, name in amounts if name in vocabulary.LOADS.values()]
    for group in (
        # The generic word `units` agrees with any other amount, since a product's weight may relate
        # the two. It does not agree with a load, such as a truck.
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
    # A price per load, such as per truck, is a fault if no column of quantities states its unit
    # (`counted` is empty), as demand is unlikely to be counted in loads.
    for each, name in loads[: not counted]:
        each.ask(f"the unit {each.text!r} fits only if demand is in {name}; convert it", faults)


def without_row_of_units(table: Table, sheet: Sheet, side: int | None, context: Context) -> Sheet:
    """The sheet without its first row, if that row gives units, which are kept in `Sheet.below`.

    A row of units names no site or product and holds no number. `side` is the position of a
    matrix's row labels, if the sheet is a matrix.
    """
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
    """The sheet with its marginal notes and footnotes among its titles, as they may state a unit.

    A marginal note is an unknown heading over an empty column. Footnotes are lone cells of text at
    the end of a list, and are removed from its rows.
    """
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
    """`cells` with the units that the sheet's name and titles state.

    A title does not say which columns it is about. The user is therefore asked about a multiple
    that a column's heading lacks, and about a period if there are several columns of numbers.
    """
    columns = {k: h.column for k, h in cells.headings.items() if h.column and k in cells.frame}
    numbers = {
        k: c for k, c in columns.items() if c.measure in _SCALABLE_MEASURES and c.kind != "text"
    }
    # Brackets in the heading of a column of names, as in `Site ($000)`, often give the unit of the
    # other columns, so they are treated as a title.
    names = [cells.headings[k] for k, column in columns.items() if column.kind == "text"]
    corners = [f"({bracketed(h.typed)})" for h in names]
    for title in dict.fromkeys((sheet.source, *sheet.titles, *corners)):
        stated = stated_in(title)
        for label, column in numbers.items() if stated else ():
            if cells.heading(label).is_unit_mapped or all(map(is_blank, cells.frame[label])):
                continue
            heading_unit = read_unit(
                min(np.ravel(cells.units.get(label, "")), default=""), column.is_money
            )
            unit = (titled := StatedUnit(table.name, column, cells.key(label), stated)).unit
            adds_period = (
                unit.period and not heading_unit.period and column.measure in _MEASURES_PER_PERIOD
            )
            if unit.may_scale > heading_unit.may_scale or (adds_period and len(numbers) > 1):
                cause = f"the title {title!r} may or may not state its unit"
                titled.ask(cause, context.faults, [] if unit.doubt else [stated])
            elif not unit.may_scale and not objection(titled, has_distance=False):
                # A unit that scales nothing is recorded, to be checked against the other columns.
                cells = cells.with_unit(label, stated)
    return cells

"""Parsing the cells of every sheet into rows of text and numbers, with their units applied.

Each cell that cannot be parsed gives a fault.
"""

from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd

from robustsc._checks import Array
from robustsc.tables.cells import Cells, Context, Part, Parts
from robustsc.tables.schema import DISTANCE, Table
from robustsc.tables.unit_conversion import StatedUnit, objection, require_agreement, times
from robustsc.tables.units import stated_in
from robustsc.tables.unused import totals_in
from robustsc.tables.values import Numbers, Typed, out_of_range, read_texts


def clean(
    schema: tuple[Table, ...], sheets: dict[str, list[Cells]], context: Context, decimal: str | None
) -> tuple[Parts, list[StatedUnit]]:
    """Parse all sheets. Returns each table's parts, and the units that their columns state."""
    pending = [_Cleaner(table, cells, context) for table in schema for cells in sheets[table.name]]
    parts: Parts = {table.name: [] for table in schema}
    for each in pending:
        frame = each.frame(decimal, pending, names_rows=len(sheets[each.table.name]) > 1)
        parts[each.table.name].append(Part(frame, each.cells))
    stated = [unit for each in pending for unit in each.stated]
    require_agreement(stated, context.faults)
    return parts, stated


def with_every_column(table: Table, columns: dict[str, Any], rows: Any) -> pd.DataFrame:
    """A frame with all the columns of `table`, of which those not in `columns` are empty."""
    frame = pd.DataFrame(
        {c.name: columns.get(c.name, "" if c.kind == "text" else np.nan) for c in table.columns},
        index=rows,
    ).astype({c.name: str if c.kind == "text" else float for c in table.columns})
    frame.attrs = {"table": table.name, "across": None}
    return frame


class _Cleaner:
    """The parser of one sheet's rows of a table. `stated` gathers the units of its columns."""

    def __init__(self, table: Table, cells: Cells, context: Context) -> None:
        self.table, self.cells, self.context, self.faults = table, cells, context, context.faults
        self.typed = {
            label: Typed(heading.column, cells.frame[label])
            for label, heading in cells.headings.items()
            if heading.column and heading.column.kind != "text" and label in cells.frame
        }
        self.stated: list[StatedUnit] = []

    @property
    def marks(self) -> set[str]:
        """The decimal marks that some cell of this sheet proves, as 1,5 does and 1,500 does not."""
        return {mark for typed in self.typed.values() for mark in typed.marks}

    def _possible_marks(self, cleaners: list["_Cleaner"]) -> set[str]:
        """The candidate decimal marks for a column whose own cells do not settle the mark."""
        point_is_decimal = self.cells.point_is_decimal
        is_bare = point_is_decimal and all(typed.is_bare for typed in self.typed.values())
        # A file with semicolons among comma-separated files was probably saved in another locale.
        # The marks in other sheets therefore count only if some sheet with the same
        # `point_is_decimal` as this one proves a mark, or if this one has only plain numbers with a
        # default decimal point (`is_bare`).
        if not is_bare and not any(
            p.marks for p in cleaners if p.cells.point_is_decimal == point_is_decimal
        ):
            return set()
        # If the files use both marks, as with pasted coordinates, both are returned. An ambiguous
        # number is then a fault, unless its own column settles the mark.
        return {mark for part in cleaners for mark in part.marks} | ({"."} if is_bare else set())

    def frame(
        self, decimal: str | None, cleaners: list["_Cleaner"], names_rows: bool
    ) -> pd.DataFrame:
        """The sheet's parsed rows, without empty rows and totals. Unreadable cells are flagged.

        `cleaners` are those of all sheets, which may settle the decimal mark. With `names_rows`,
        each row's label names its sheet too, as is needed where several sheets give one table.
        """
        table, cells, count = self.table, self.cells, len(self.cells.frame)
        fallback_marks = self._possible_marks(cleaners)
        columns, causes = dict[str, Array](), dict[str, Array]()
        # The distance is parsed first, since a cost per kilometre is multiplied by it.
        for label, typed in sorted(self.typed.items(), key=lambda item: item[0] != DISTANCE.name):
            name = typed.column.name
            numbers = typed.read({decimal} if decimal else typed.marks or fallback_marks)
            values = self._converted(label, numbers, columns.get(DISTANCE.name))
            # Several of the sheet's columns may add up to one of ours, as haulage and toll do to
            # `unit_cost`. An empty cell then counts as 0, and the sum is empty only if all are.
            if name in columns:
                values = pd.Series(values).add(columns[name], fill_value=0).to_numpy(copy=True)
            columns[name] = values
            causes[name] = np.where(numbers.causes == "", causes.get(name, ""), numbers.causes)
        for name, values in columns.items():
            # Where rows are to be summed, as order lines are, one may be a return and so negative.
            # The lower limit is then checked later, on the sum.
            least = -np.inf if cells.heading(name).is_summed else self.typed[name].column.least
            out_of_range(replace(self.typed[name].column, least=least), values, causes[name])
        for column in table.columns:
            if column.kind == "text" and column.name in cells.frame:
                columns[column.name], causes[column.name] = read_texts(
                    column, cells.frame[column.name], self.context.is_stored
                )
        is_filled = np.zeros(count, dtype=bool)
        for name in causes:
            is_empty = np.isnan(columns[name]) if name in self.typed else columns[name] == ""
            is_empty &= causes[name] == ""
            is_filled |= ~is_empty
            column = DISTANCE if name == DISTANCE.name else table.column(name)
            if column is DISTANCE or (column.required and not column.may_be_empty):
                causes[name][is_empty] = "it is empty"

        rows = cells.frame.index
        rows = pd.Index([f"{row} of {cells.source}" for row in rows]) if names_rows else rows
        frame = with_every_column(table, columns, rows)
        kept = np.flatnonzero(is_filled)
        if not self.context.is_stored:
            kept = kept[~totals_in(table, frame.iloc[kept], cells, self.context)]
        frame = frame if len(kept) == count else frame.iloc[kept]
        frame.attrs = {"table": table.name, "across": cells.across}
        for name in (column.name for column in (*table.columns, DISTANCE) if column.name in causes):
            kept_causes = causes[name][kept]
            self.faults.flag(frame, kept_causes != "", name, list(kept_causes[kept_causes != ""]))
        return frame

    def _converted(self, label: str, numbers: Numbers, distance: Array | None) -> Array:
        """The numbers of the column `label` with their unit applied, or a fault if it cannot be."""
        typed, table, key = self.typed[label], self.table.name, self.cells.key(label)
        column, units = typed.column, self.cells.units.get(label, "")
        values, is_given = numbers.values, ~np.isnan(numbers.values)
        is_mapped = self.cells.heading(label).is_unit_mapped
        texts = [units] if isinstance(units, str) else list(pd.unique(units))
        for text in texts:
            rows, stated = is_given & (units == text), StatedUnit(table, column, key, text)
            if not text or not rows.any():
                continue
            if cause := objection(stated, has_distance=distance is not None):
                stated.ask(f"the unit {text!r} {cause}", self.faults)
                continue
            self.stated.append(stated)
            values[rows] = times(values[rows], self._factor(stated, numbers, rows, is_mapped))
            if stated.unit.per_distance and column.measure != "rate" and distance is not None:
                values[rows] = times(values[rows], np.nan_to_num(distance[rows]))
                self.faults.note(
                    table, column.name, f"it is in {text!r}, so it is multiplied by the distance"
                )
        if not is_mapped:
            for stated in (StatedUnit(table, column, key, text) for text in sorted(typed.units)):
                self.stated += [stated] * bool(stated.unit.currencies)
                if stated.unit.currencies and column.measure == "quantity":
                    stated.ask("its cells are money, where a quantity belongs", self.faults)
            for shown in sorted(typed.formats):
                self._judge_format(StatedUnit(table, column, key, texts[0]), *shown)
        if count := (is_given & ~np.isin(numbers.own, (1, 0.01 if column.is_share else 1))).sum():
            note = f"{count:,} of its cells state a multiple, and are read in full"
            self.faults.note(table, column.name, note)
        return values

    def _judge_format(self, heading: StatedUnit, label: str, is_scaled: bool) -> None:
        """Add a fault if a column's number format casts doubt on the scale of its numbers.

        A cell's value is the number that it stores. The user is asked what is meant in two cases:
        the format adds a multiple without dividing, so that 5 shows as `5k`; or it divides the
        numbers, and the heading states a multiple such as "thousands" too. `label` is the format's
        text, and `is_scaled` says whether the format divides the numbers.
        """
        column = heading.column
        shown = replace(heading, text=stated_in(f"({label})", is_heading=True))
        unit, heading_unit = shown.unit, heading.unit
        is_repeated = (
            not unit.doubt and heading_unit.may_scale and unit.factor == heading_unit.factor
        )
        if is_scaled and not unit.is_percent and heading_unit.multiple != 1:
            cause = f"its format shows the numbers divided, and its unit is {heading.text!r} too"
            heading.ask(cause, self.faults, [heading.text])
        elif not is_scaled and (
            unit.may_scale > is_repeated or unit.is_percent > heading_unit.is_percent
        ):
            cause = f"its format puts {label!r} beside the numbers, which may hide a multiple"
            shown.ask(cause, self.faults, [] if unit.doubt else [shown.text])
        elif column.is_money or not unit.currencies:
            # People put currency formats on quantities too, so a format's currency is compared with
            # the other units only in a column of money.
            self.stated += [shown] * bool(shown.text and not unit.doubt)

    def _factor(self, stated: StatedUnit, numbers: Numbers, rows: Array, is_mapped: bool) -> Array:
        """The factor by which the heading's unit multiplies each of `rows`.

        A multiple that a cell states for itself is not applied a second time: `5k` under the
        heading "thousands" is 5,000.
        """
        unit, cell_multiples, place = (
            stated.unit,
            numbers.own[rows],
            (stated.table, stated.column.name),
        )
        multiple = 0.01 if unit.is_percent else unit.multiple
        largest = numbers.values[rows][cell_multiples == 1].max(initial=0)
        if unit.is_percent and not is_mapped and 0 < largest <= 1:
            # 0.5 may be half a percent, or a half that a spreadsheet shows as 50%.
            cause = f"the unit {stated.text!r} is not converted, as no number is above 1"
            stated.ask(cause, self.faults, ["%"])
        elif multiple != 1 and not np.isin(cell_multiples, (1, multiple)).all():
            cause = f"its cells state another multiple than {stated.text!r}; keep one of the two"
            self.faults.add(stated.table, None, stated.column.name, cause)
        factor = np.where(cell_multiples == multiple, 1, multiple) / unit.per_multiple
        if (factor != 1).any():
            amount = f"{factor[factor != 1][0]:,.12g}"
            self.faults.note(*place, f"it is in {stated.text!r}, so it is multiplied by {amount}")
        elif not unit.per_distance:
            self.faults.note(*place, f"it is in {stated.text!r}, and is read as it stands")
        return factor

"""From cells as they were typed to typed tables, with a fault for each cell that cannot be."""

from functools import cache

import numpy as np
import pandas as pd

from robustsc._checks import Array
from robustsc.tables.cells import Cells, Context, is_blank
from robustsc.tables.conversion import Stated, objection, require_agreement, times
from robustsc.tables.faults import Faults
from robustsc.tables.headings import DISTANCE
from robustsc.tables.meanings import AS_TYPED, remedy
from robustsc.tables.probabilities import summing_to_one
from robustsc.tables.schema import Column, Table
from robustsc.tables.totals import totals_in
from robustsc.tables.values import Numbers, Typed, out_of_range, read_texts


def clean(
    schema: tuple[Table, ...], parts: dict[str, list[Cells]], context: Context, decimal: str | None
) -> dict[str, pd.DataFrame]:
    """Every table of `schema` with every column, whether it was given or not."""
    faults = context.faults
    _require_structure(schema, parts, context)
    pending = {
        table.name: [
            _Part(table, cells, context) for cells in parts[table.name] or [Cells(pd.DataFrame())]
        ]
        for table in schema
    }
    every = [part for each in pending.values() for part in each]
    frames = {
        table.name: _joined(table, pending[table.name], decimal, every, faults) for table in schema
    }
    require_agreement([each for part in every for each in part.stated], faults)
    for table in schema:
        for column in table.columns:
            if column.refers_to:
                known = frames[column.refers_to].iloc[:, 0].unique()
                what = f"in the table {column.refers_to}"
                faults.look_up(frames[table.name], column.name, known, what)
    return frames


def _require_structure(
    schema: tuple[Table, ...], parts: dict[str, list[Cells]], context: Context
) -> None:
    """Without these tables and columns, any further fault would be an echo."""
    faults, before = context.faults, len(context.faults)
    for table in schema:
        if table.required and not any(len(cells.frame) for cells in parts[table.name]):
            needed = " and ".join(column.name for column in table.columns if column.required)
            cause = f"the table is missing or has no rows; give one with the columns {needed}"
            if context.meanings and not parts[table.name]:
                cause += f", or say which it is, as in {remedy('Sheet1', table.name)}"
            faults.add(table.name, None, None, cause)
        for cells in parts[table.name]:
            for column in table.columns:
                if not column.required or not len(cells.frame) or column.name in cells.frame:
                    continue
                cause = f"the column is missing; {_how_to_give(column, cells, context)}"
                faults.add(table.name, None, column.name, cause)
    if len(faults) > before:
        faults.raise_any()


def _how_to_give(column: Column, cells: Cells, context: Context) -> str:
    if column.choices:
        return f"add it, with one of {', '.join(column.choices)} in each row"
    if not context.meanings or column.kind != "text":
        return "add it"
    key = f"{cells.source}.{cells.spare[0] if cells.spare else 'HEADING'}"
    return f"add it, or say which heading it is, as in {remedy(key, column.name)}"


def _joined(
    table: Table, parts: list["_Part"], decimal: str | None, every: list["_Part"], faults: Faults
) -> pd.DataFrame:
    frames = [part.frame(decimal, every, names_rows=len(parts) > 1) for part in parts]
    frame = frames[0] if len(frames) == 1 else pd.concat(frames)
    units = {each.column.name: each.text for part in parts for each in part.stated}
    frame.attrs = {"table": table.name, "units": units, "across": frames[0].attrs["across"]}
    frame.attrs["keys"] = {name: p.cells.key(name) for p in parts for name in p.cells.frame}
    frame.attrs |= {"across": None} if len(frames) > 1 else {}
    if "probability" in frame and len(frame):
        frame["probability"] = summing_to_one(frame, table.name, faults)
    if table.key:
        _flag_duplicates(frame, list(table.key), faults)
    for column in table.columns if len(frame) and parts[0].context.is_from_files else ():
        if column.default and not any(column.name in part.cells.frame for part in parts):
            faults.note(table.name, column.name, f"it is not given, so {column.default}")
    return frame


@cache
def _without_rows(kinds: tuple[tuple[str, str], ...]) -> pd.DataFrame:
    """Most tables are absent, and pandas is slow to type their columns."""
    return pd.DataFrame(
        {name: pd.Series(dtype=str if kind == "text" else float) for name, kind in kinds}
    )


class _Part:
    """One sheet's rows of a table. `stated` gathers the units that it is found to be in."""

    def __init__(self, table: Table, cells: Cells, context: Context) -> None:
        self.table, self.cells, self.context, self.faults = table, cells, context, context.faults
        self.typed = {
            column.name: Typed(column, cells.frame[column.name])
            for column in (*table.columns, DISTANCE)
            if column.kind != "text" and column.name in cells.frame
        }
        self.stated: list[Stated] = []

    @property
    def marks(self) -> set[str]:
        """The decimal marks that its cells prove."""
        return {mark for typed in self.typed.values() for mark in typed.marks}

    def _possible_marks(self, every: list["_Part"]) -> set[str]:
        """The decimal marks of a column that proves none itself."""
        kind = self.cells.point_is_decimal
        is_bare = kind and all(typed.is_bare for typed in self.typed.values())
        # A file with semicolons among files with commas was saved elsewhere: they cannot settle it.
        if not is_bare and not any(p.marks for p in every if p.cells.point_is_decimal == kind):
            return set()
        # Where the files use both marks, as with pasted coordinates, a column must settle itself.
        return {mark for part in every for mark in part.marks} | ({"."} if is_bare else set())

    def frame(self, decimal: str | None, every: list["_Part"], names_rows: bool) -> pd.DataFrame:
        """`every` are the parts of all tables."""
        table, cells, count = self.table, self.cells, len(self.cells.frame)
        if cells.frame.shape == (0, 0):
            frame = _without_rows(tuple((c.name, c.kind) for c in table.columns)).copy()
            frame.attrs = {"table": table.name, "across": None}
            return frame
        elsewhere = self._possible_marks(every)
        columns, causes = dict[str, Array](), {}
        for name, typed in sorted(self.typed.items(), key=lambda item: item[0] != DISTANCE.name):
            numbers = typed.read({decimal} if decimal else typed.marks or elsewhere)
            columns[name] = self._converted(typed, numbers, columns.get(DISTANCE.name))
            out_of_range(typed.column, columns[name], numbers.causes)
            causes[name] = numbers.causes
        for column in table.columns:
            if column.kind == "text" and column.name in cells.frame:
                columns[column.name], causes[column.name] = read_texts(
                    column, cells.frame[column.name]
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
        frame = pd.DataFrame(
            {
                c.name: columns.get(c.name, "" if c.kind == "text" else np.nan)
                for c in table.columns
            },
            index=rows,
        ).astype({c.name: str if c.kind == "text" else float for c in table.columns})
        kept = np.flatnonzero(is_filled)
        if not self.context.is_stored:
            kept = kept[~totals_in(table, frame.iloc[kept], self.context)]
        frame = frame if len(kept) == count else frame.iloc[kept]
        frame.attrs = {"table": table.name, "across": cells.across}
        for name in (column.name for column in (*table.columns, DISTANCE) if column.name in causes):
            found = causes[name][kept]
            self.faults.flag(frame, found != "", name, list(found[found != ""]))
        return frame

    def _converted(self, typed: Typed, numbers: Numbers, distance: Array | None) -> Array:
        column, table, key = typed.column, self.table.name, self.cells.key(typed.column.name)
        units = self.cells.units.get(column.name, "")
        values, is_given = numbers.values, ~np.isnan(numbers.values)
        for text in [units] if isinstance(units, str) else pd.unique(units):
            rows, stated = is_given & (units == text), Stated(table, column, key, text)
            if not text or not rows.any():
                continue
            if cause := objection(stated, has_distance=distance is not None):
                self.faults.add(table, None, column.name, cause)
                continue
            self.stated.append(stated)
            values[rows] = times(values[rows], self._factor(stated, numbers, rows))
            if stated.unit.per_distance and column.measure != "rate" and distance is not None:
                values[rows] = times(values[rows], np.nan_to_num(distance[rows]))
                self.faults.note(
                    table, column.name, f"it is in {text!r}, so it is multiplied by the distance"
                )
        for text in sorted(typed.units - {""}) if AS_TYPED not in str(units) else ():
            # Spreadsheets put money's formats on quantities too, so only money's own count.
            counts = column.is_money or column.measure == "periods"
            self.stated += [Stated(table, column, key, text)] * counts
        if (
            is_scaled := is_given & ~np.isin(numbers.own, (1, 0.01 if column.is_share else 1))
        ).any():
            note = f"{is_scaled.sum():,} of its cells state a multiple, and are read in full"
            self.faults.note(table, column.name, note)
        return values

    def _factor(self, stated: Stated, numbers: Numbers, rows: Array) -> Array:
        """For each of `rows`, what the heading's unit adds to the cell's own."""
        unit, own, place = stated.unit, numbers.own[rows], (stated.table, stated.column.name)
        multiple = 0.01 if unit.is_percent else unit.multiple
        if unit.is_percent and 0 < numbers.values[rows][own == 1].max(initial=0) <= 1:
            # 0.5 may be half a percent, or a half that a spreadsheet shows as 50%.
            cause = (
                f"the unit {stated.text!r} is not converted, as no number is above 1. Write each "
                f"with its sign, such as 0.5%. If 0.5 is a half, give {stated.remedy(AS_TYPED)}"
            )
            self.faults.add(stated.table, None, stated.column.name, cause)
        elif multiple != 1 and not np.isin(own, (1, multiple)).all():
            cause = f"its cells state another multiple than {stated.text!r}; keep one of the two"
            self.faults.add(stated.table, None, stated.column.name, cause)
        factor = np.where(own == multiple, 1, multiple) / unit.per_multiple
        if (factor != 1).any():
            amount = f"{factor[factor != 1][0]:,.12g}"
            self.faults.note(*place, f"it is in {stated.text!r}, so it is multiplied by {amount}")
        elif not unit.per_distance:
            self.faults.note(*place, f"it is in {stated.text!r}, and is read as it stands")
        return factor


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

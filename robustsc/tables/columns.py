"""From a sheet to a table's own columns, whether it is a list or has a matrix in it."""

from dataclasses import replace
from typing import Any

import pandas as pd

from robustsc.tables import periods, unit_conversion, wide_tables
from robustsc.tables.cells import Cells, Context, Heading, Sheet
from robustsc.tables.files.grid import as_text, names_in, texts
from robustsc.tables.headings import distance_among, match
from robustsc.tables.mapping import IGNORE, unheaded
from robustsc.tables.schema import DISTANCE, Table, simplified
from robustsc.tables.units import read_unit, together
from robustsc.tables.unused import is_total

Aliases = dict[str, list[Heading]]


def cells_of(table: Table, sheet: Sheet, context: Context) -> Cells:
    if not sheet.frame.shape[1]:
        return Cells(pd.DataFrame(), sheet.source)
    headings = match(table, list(sheet.frame.columns), sheet.source, context)
    for heading in (each for each in headings if each.column is None):
        context.faults.note(table.name, heading.typed, "it is ignored, as asked")
    for other in (each for each in sheet.use.tables if each is not table):
        headings = _shared_with(other, table, sheet, headings, context)
    sheet = replace(sheet, headings=headings)
    side = wide_tables.side_of(table, sheet, context)
    if (body := unit_conversion.without_row_of_units(table, sheet, side, context)) is not sheet:
        # A column that held nothing but a unit is now empty, and so cannot be the side.
        side = wide_tables.side_of(table, body, context)
    sheet = unit_conversion.with_margins_as_titles(table, body, context)
    top = wide_tables.find(table, sheet, side, context)
    listed = [h for h in headings if top is None or h.position not in top.positions]
    chosen, aliases = _chosen(table, sheet, listed, bool(top and top.across.spans), context)
    read = {heading.position for heading in listed} | (top.positions if top else set())
    others = {k: as_text(typed) for k, typed in enumerate(sheet.frame.columns) if k not in read}
    # A unit that the mapping gives takes the place of those in the file.
    below = {k: "" if h.is_unit_mapped else sheet.below.get(h.position) for k, h in chosen.items()}
    units: dict[str, Any] = {k: together(chosen[k].unit, below[k]) for k in chosen}
    is_by_distance = any(read_unit(units[k]).per_distance for k in units if k != "rate")
    if (
        is_by_distance
        and DISTANCE.name not in chosen
        and len(lengths := distance_among(others)) == 1
    ):
        chosen[DISTANCE.name] = length = lengths[0]
        units[DISTANCE.name] = together(length.unit, sheet.below.get(length.position))
        del others[length.position]

    frame = sheet.frame
    own = frame.iloc[:, [h.position for h in chosen.values()]].set_axis([*chosen], axis=1)
    cells = Cells(own, sheet.source, sheet.point_is_decimal, sheet.use, chosen, units)
    for name, each in aliases.items():
        cells.aliases[name] = [(heading, frame.iloc[:, heading.position]) for heading in each]
    cells.unread.update({position: frame.iloc[:, position] for position in others})
    if top:
        cells = wide_tables.melted(table, sheet, cells, top, context)
    if "year" in cells.frame:
        periods.join_years(cells)
    periods.require_period_is_meant(table, cells, context)
    _note_headings(table, sheet, cells, context)
    cells = _with_role_of_sheet(table, cells, context)
    return unit_conversion.with_units_of_titles(table, sheet, cells, context)


def _note_headings(table: Table, sheet: Sheet, cells: Cells, context: Context) -> None:
    for heading in sheet.headings:
        if heading.column and heading.column.name in cells.frame:
            context.understood[sheet.source].setdefault(heading.typed, name := heading.column.name)
            is_read = heading in cells.headings.values() and name not in cells.aliases
            if is_read and simplified(heading.typed) != simplified(name):
                verb = "read as" if cells.heading(name) is heading else "part of"
                context.faults.note(table.name, heading.typed, f"it is {verb} {name}")
    # Rows that are summed, or have no keys, are not told apart by a label that is not read.
    unread = [*cells.unread, *(h.position for h in sheet.headings if h.column is None)]
    for position in unread if cells.is_summed or not table.key else ():
        labels = names_in(values := sheet.frame.iloc[:, position])
        if totals := [k for k in labels if is_total(k, labels) or is_total(k.split()[0])]:
            cause = f"its rows {min(totals)!r} would be summed too; read it, or delete them"
            context.faults.add(table.name, None, as_text(values.name), cause)


def _shared_with(
    other: Table, table: Table, sheet: Sheet, headings: list[Heading], context: Context
) -> list[Heading]:
    """Where a sheet gives two tables, both read its sites, and only one reads each number."""
    own = {heading.position: heading for heading in headings}
    others = match(other, list(sheet.frame.columns), sheet.source, context)
    # The numbers go to the later table, unless that is a matrix, which has only its cells.
    is_list = not other.wide or any(heading.column is other.columns[1] for heading in others)
    is_later = sheet.is_matrix or (is_list and sheet.use.tables[-1] is other)
    places, theirs = (
        [c for c in each.columns if c.refers_to == "sites"]
        or [*each.columns[: each.name == "sites"]]
        for each in (table, other)
    )
    for heading in others:
        mine, column = own.get(heading.position), heading.column
        if len(places) == 1 and theirs == [column]:
            if mine is None or heading.certainty < mine.certainty:
                own[heading.position] = replace(heading, column=places[0])
        elif column and (mine or column.kind != "text"):
            wins = (heading.is_mapped, is_later and column.kind != "text")
            if mine is None or wins > (mine.is_mapped, False):
                own[heading.position] = replace(heading, column=None)
    return sorted(own.values(), key=lambda heading: heading.certainty)


def _chosen(
    table: Table, sheet: Sheet, headings: list[Heading], periods_are_across: bool, context: Context
) -> tuple[dict[str, Heading], Aliases]:
    """The headings of each column, and any others that may name the same things."""
    chosen, aliases = {}, Aliases()
    for column in (*table.columns, DISTANCE):
        own = [heading for heading in headings if heading.column is column]
        years = [h for h in own if column.name == "period" and simplified(h.typed) == "year"]
        if years and (len(own) > 1 or periods_are_across):
            chosen["year"], own = years[0], [heading for heading in own if heading is not years[0]]
        if not own:
            continue
        chosen[column.name], *rest = own
        if rest and column.kind == "text" and not column.choices and column.name != "period":
            aliases[column.name] = rest
            continue
        if not column._is_additive and any(heading.is_summed for heading in own):
            context.faults.add(table.name, None, column.name, "it cannot be summed")
        for k, other in enumerate(rest, start=1):
            if other.is_mapped and column._is_additive:
                chosen[f"{column.name}+{k}"] = other
                continue
            may_add = own[0].is_mapped and column._is_additive
            answers = {column.name: "To add them"} if may_add else {}
            answers[IGNORE] = f"To leave out {other.typed!r}"
            cause = f"both {own[0].typed!r} and {other.typed!r} give it"
            name = unheaded(other.position) if other.typed == own[0].typed else other.typed
            context.faults.ask(table.name, column.name, cause, f"{sheet.source}.{name}", answers)
    return chosen, aliases


def _with_role_of_sheet(table: Table, cells: Cells, context: Context) -> Cells:
    """All the rows of a sheet of plants are plants, but for a row of totals."""
    role = cells.use.role
    if table.name != "sites" or not role or "role" in cells.frame or "site" not in cells.frame:
        return cells
    context.faults.note(table.name, "role", f"it is {role} in {cells.source!r}")
    names = texts(cells.frame.site)
    named = set(names) - {""}
    roles = {name: role for name in named if not is_total(name, named)}
    return replace(cells, frame=cells.frame.assign(role=[roles.get(name, "") for name in names]))

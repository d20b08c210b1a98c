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
    """Extract a table's columns, still unparsed, from a sheet that is a list or holds a matrix."""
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
        # `side` is the position of a matrix's row labels. It is sought again, since without the row
        # of units the column first chosen may be empty.
        side = wide_tables.side_of(table, body, context)
    sheet = unit_conversion.with_margins_as_titles(table, body, context)
    top = wide_tables.find(table, sheet, side, context)
    listed = [h for h in headings if top is None or h.position not in top.positions]
    chosen, aliases = _choose_headings(
        table, sheet, listed, bool(top and top.across.spans), context
    )
    read = {heading.position for heading in listed} | (top.positions if top else set())
    unread = {k: as_text(typed) for k, typed in enumerate(sheet.frame.columns) if k not in read}
    # A unit that the user's mapping gives overrides the one in the row of units (`sheet.below`).
    below = {k: "" if h.is_unit_mapped else sheet.below.get(h.position) for k, h in chosen.items()}
    units: dict[str, Any] = {k: together(chosen[k].unit, below[k]) for k in chosen}
    is_by_distance = any(read_unit(units[k]).per_distance for k in units if k != "rate")
    if (
        is_by_distance
        and DISTANCE.name not in chosen
        and len(lengths := distance_among(unread)) == 1
    ):
        chosen[DISTANCE.name] = length = lengths[0]
        units[DISTANCE.name] = together(length.unit, sheet.below.get(length.position))
        del unread[length.position]

    frame = sheet.frame
    selected = frame.iloc[:, [h.position for h in chosen.values()]].set_axis([*chosen], axis=1)
    cells = Cells(selected, sheet.source, sheet.point_is_decimal, sheet.use, chosen, units)
    for name, each in aliases.items():
        cells.aliases[name] = [(heading, frame.iloc[:, heading.position]) for heading in each]
    cells.unread.update({position: frame.iloc[:, position] for position in unread})
    if top:
        cells = wide_tables.melted(table, sheet, cells, top, context)
    if "year" in cells.frame:
        periods.join_years(cells)
    periods.require_period_is_meant(table, cells, context)
    _note_headings(table, sheet, cells, context)
    cells = _with_role_of_sheet(table, cells, context)
    return unit_conversion.with_units_of_titles(table, sheet, cells, context)


def _note_headings(table: Table, sheet: Sheet, cells: Cells, context: Context) -> None:
    """Note how each heading was read, and flag totals that hide in a column that is not read."""
    for heading in sheet.headings:
        if heading.column and heading.column.name in cells.frame:
            context.understood[sheet.source].setdefault(heading.typed, name := heading.column.name)
            is_read = heading in cells.headings.values() and name not in cells.aliases
            if is_read and simplified(heading.typed) != simplified(name):
                verb = "read as" if cells.heading(name) is heading else "part of"
                context.faults.note(table.name, heading.typed, f"it is {verb} {name}")
    # If rows are summed or the table has no key, a row of totals raises no fault for a repeated
    # key. With its label in an unread column, it would silently be counted as data.
    unread = [*cells.unread, *(h.position for h in sheet.headings if h.column is None)]
    for position in unread if cells.is_summed or not table.key else ():
        labels = names_in(values := sheet.frame.iloc[:, position])
        if totals := [k for k in labels if is_total(k, labels) or is_total(k.split()[0])]:
            cause = f"its rows {min(totals)!r} would be summed too; read it, or delete them"
            context.faults.add(table.name, None, as_text(values.name), cause)


def _shared_with(
    other: Table, table: Table, sheet: Sheet, headings: list[Heading], context: Context
) -> list[Heading]:
    """The `headings` of `table`, adjusted for a sheet that also gives the table `other`.

    Both tables read the sheet's column of sites, but only one reads each column of numbers. A
    heading that goes to `other` gets the column None.
    """
    by_position = {heading.position: heading for heading in headings}
    other_headings = match(other, list(sheet.frame.columns), sheet.source, context)
    # A column of numbers goes to whichever of the two tables comes later in the schema. The
    # exception is a matrix, which takes only its own cells and leaves the columns beside it to the
    # other table.
    is_list = not other.wide or any(
        heading.column is other.columns[1] for heading in other_headings
    )
    other_takes_numbers = sheet.is_matrix or (is_list and sheet.use.tables[-1] is other)
    site_columns, other_site_columns = (
        [c for c in each.columns if c.refers_to == "sites"]
        or [*each.columns[: each.name == "sites"]]
        for each in (table, other)
    )
    for heading in other_headings:
        current, column = by_position.get(heading.position), heading.column
        if len(site_columns) == 1 and other_site_columns == [column]:
            if current is None or heading.certainty < current.certainty:
                by_position[heading.position] = replace(heading, column=site_columns[0])
        elif column and (current or column.kind != "text"):
            claim = (heading.is_mapped, other_takes_numbers and column.kind != "text")
            if current is None or claim > (current.is_mapped, False):
                by_position[heading.position] = replace(heading, column=None)
    return sorted(by_position.values(), key=lambda heading: heading.certainty)


def _choose_headings(
    table: Table, sheet: Sheet, headings: list[Heading], periods_are_across: bool, context: Context
) -> tuple[dict[str, Heading], Aliases]:
    """Choose the heading to read for each column, and add a fault where two compete.

    Returns the chosen heading by column, and by column the further headings that may be aliases,
    such as an id beside a name. Mapped headings that are to be added are chosen as `unit_cost+1`
    and so on. A year beside a finer period is chosen as `year`.
    """
    chosen, aliases = {}, Aliases()
    for column in (*table.columns, DISTANCE):
        candidates = [heading for heading in headings if heading.column is column]
        years = [h for h in candidates if column.name == "period" and simplified(h.typed) == "year"]
        if years and (len(candidates) > 1 or periods_are_across):
            chosen["year"], candidates = (
                years[0],
                [heading for heading in candidates if heading is not years[0]],
            )
        if not candidates:
            continue
        chosen[column.name], *rest = candidates
        if rest and column.kind == "text" and not column.choices and column.name != "period":
            aliases[column.name] = rest
            continue
        if not column._is_additive and any(heading.is_summed for heading in candidates):
            context.faults.add(table.name, None, column.name, "it cannot be summed")
        for k, other in enumerate(rest, start=1):
            if other.is_mapped and column._is_additive:
                chosen[f"{column.name}+{k}"] = other
                continue
            may_add = candidates[0].is_mapped and column._is_additive
            answers = {column.name: "To add them"} if may_add else {}
            answers[IGNORE] = f"To leave out {other.typed!r}"
            cause = f"both {candidates[0].typed!r} and {other.typed!r} give it"
            name = unheaded(other.position) if other.typed == candidates[0].typed else other.typed
            context.faults.ask(table.name, column.name, cause, f"{sheet.source}.{name}", answers)
    return chosen, aliases


def _with_role_of_sheet(table: Table, cells: Cells, context: Context) -> Cells:
    """`cells` with a column `role`, for a sheet such as Plants that lists sites of one role.

    A row of totals is left without a role, which is how `totals_in` later tells it from a site.
    """
    role = cells.use.role
    if table.name != "sites" or not role or "role" in cells.frame or "site" not in cells.frame:
        return cells
    context.faults.note(table.name, "role", f"it is {role} in {cells.source!r}")
    names = texts(cells.frame.site)
    named = set(names) - {""}
    roles = {name: role for name in named if not is_total(name, named)}
    return replace(cells, frame=cells.frame.assign(role=[roles.get(name, "") for name in names]))

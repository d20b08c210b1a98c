"""From a sheet to a table's own columns, whether it is a list or has a matrix in it."""

from dataclasses import replace

import pandas as pd

from robustsc.tables import margins, matrices, timelines
from robustsc.tables.cells import Cells, Certainty, Context, Heading, Sheet, as_text, texts
from robustsc.tables.headings import distance_among, match
from robustsc.tables.mapping import IGNORE, unheaded
from robustsc.tables.schema import DISTANCE, Table, simplified
from robustsc.tables.totals import is_total
from robustsc.tables.units import read_unit, together

Aliases = dict[str, list[Heading]]


def cells_of(table: Table, sheet: Sheet, context: Context) -> Cells:
    if not sheet.frame.shape[1]:
        return Cells(pd.DataFrame(), sheet.source)
    headings = match(table, list(sheet.frame.columns), sheet.source, context)
    for heading in (each for each in headings if each.column is None):
        context.faults.note(table.name, heading.typed, "it is ignored, as asked")
    for other in (each for each in sheet.use.tables if each is not table):
        headings = _shared_with(other, table, sheet, headings, context)
    side = matrices.side_of(table, sheet, headings, context)
    body, below = margins.without_row_of_units(table, sheet, headings, side, context)
    if body is not sheet:
        # A column that held nothing but a unit is now empty, and so cannot be the side.
        side = matrices.side_of(table, body, headings, context)
    sheet = margins.with_margins_as_titles(table, body, headings, context)
    top = matrices.find(table, sheet, headings, side, context)
    listed = [h for h in headings if top is None or h.position not in top.positions]
    chosen, aliases = _chosen(table, sheet, listed, top is not None and top.is_of_periods, context)
    read = {heading.position for heading in listed} | (top.positions if top else set())
    others = {k: as_text(typed) for k, typed in enumerate(sheet.frame.columns) if k not in read}
    if _needs_distance(chosen, below) and len(lengths := distance_among(others)) == 1:
        chosen[DISTANCE.name] = lengths[0]
        del others[lengths[0].position]

    frame = sheet.frame
    cells = Cells(
        frame.iloc[:, [heading.position for heading in chosen.values()]].set_axis(
            [*chosen], axis=1
        ),
        sheet.source,
        sheet.point_is_decimal,
        sheet.use,
        chosen,
        {name: _unit(heading, below) for name, heading in chosen.items()},
        {name: [(h, frame.iloc[:, h.position]) for h in each] for name, each in aliases.items()},
        unread={position: frame.iloc[:, position] for position in others},
    )
    if top:
        cells = matrices.melted(table, sheet, cells, top, headings, below, context)
    if "year" in cells.frame:
        timelines.join_years(cells)
    timelines.require_period_is_meant(table, cells, context)
    for label, heading in cells.headings.items():
        name = heading.column.name if heading.column else label
        if label in cells.frame or label == "year":
            context.understood[sheet.source].setdefault(heading.typed, name)
        is_renamed = label in chosen and simplified(heading.typed) != simplified(name)
        if is_renamed and label in cells.frame and label not in aliases:
            verb = "added to" if "+" in label else "read as"
            context.faults.note(table.name, heading.typed, f"it is {verb} {name}")
    context.understood[sheet.source] |= {h.typed: k for k, each in aliases.items() for h in each}
    cells = _with_role_of_sheet(table, cells, context)
    return margins.with_units_of_titles(table, sheet, cells, context)


def _shared_with(
    other: Table, table: Table, sheet: Sheet, headings: list[Heading], context: Context
) -> list[Heading]:
    """Where a sheet gives two tables, both read its sites, and only one reads each number."""
    own = {heading.position: heading for heading in headings}
    others = match(other, list(sheet.frame.columns), sheet.source, context)
    # The numbers go to the later table, unless that is a matrix, which has only its cells.
    is_list = not other.wide or any(heading.column is other.columns[1] for heading in others)
    is_later = sheet.is_matrix or (is_list and sheet.use.tables[-1] is other)
    places = [
        [
            c
            for c in each.columns
            if c.refers_to == "sites" or (each.name, c.name) == ("sites", "site")
        ]
        for each in (table, other)
    ]
    for theirs in others:
        mine, column = own.get(theirs.position), theirs.column
        if column is None:
            continue
        if len(places[0]) == 1 and places[1] == [column]:
            if mine is None or theirs.certainty < mine.certainty:
                own[theirs.position] = replace(theirs, column=places[0][0])
        elif mine is None or theirs.is_mapped > mine.is_mapped:
            own |= (
                {} if column.kind == "text" and not mine else {theirs.position: _not_ours(theirs)}
            )
        elif column.kind != "text" and is_later and theirs.is_mapped == mine.is_mapped:
            own[theirs.position] = _not_ours(theirs)
    return sorted(own.values(), key=lambda heading: heading.certainty)


def _not_ours(heading: Heading) -> Heading:
    return replace(heading, column=None, certainty=Certainty.MAPPED)


def _unit(heading: Heading, below: dict[int, str]) -> str:
    """A unit that the mapping gives takes the place of those in the file."""
    return together(heading.unit, "" if heading.is_unit_mapped else below.get(heading.position))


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
            answers = (
                {column.name: "To add them"} if own[0].is_mapped and column._is_additive else {}
            )
            answers[IGNORE] = f"To leave out {other.typed!r}"
            cause = f"both {own[0].typed!r} and {other.typed!r} give it"
            name = unheaded(other.position) if other.typed == own[0].typed else other.typed
            context.faults.ask(table.name, column.name, cause, f"{sheet.source}.{name}", answers)
    return chosen, aliases


def _needs_distance(chosen: dict[str, Heading], below: dict[int, str]) -> bool:
    return DISTANCE.name not in chosen and any(
        h.column and h.column.measure != "rate" and read_unit(_unit(h, below)).per_distance
        for h in chosen.values()
    )


def _with_role_of_sheet(table: Table, cells: Cells, context: Context) -> Cells:
    """All the rows of a sheet of plants are plants, but for a row of totals."""
    role = cells.use.role
    if table.name != "sites" or not role or "role" in cells.frame or "site" not in cells.frame:
        return cells
    context.faults.note(table.name, "role", f"it is {role} in {cells.source!r}")
    names = texts(cells.frame.site)
    roles = {name: "" if not name or is_total(name) else role for name in set(names)}
    return replace(cells, frame=cells.frame.assign(role=[roles[name] for name in names]))

"""From a sheet to a table's own columns, whether it is a list or has a matrix in it."""

import re
from dataclasses import replace

import numpy as np
import pandas as pd

from robustsc.tables import matrices, tentative
from robustsc.tables.cells import Cells, Context, Sheet, Twin, as_text, is_blank
from robustsc.tables.headings import DISTANCE, Certainty, Heading, distance_among, match
from robustsc.tables.meanings import AS_TYPED, IGNORE, remedy
from robustsc.tables.numbers import read_number
from robustsc.tables.schema import Table, simplified
from robustsc.tables.units import bracketed, read_unit, stated_in
from robustsc.tables.unused import is_numeric, judge_column
from robustsc.tables.words import PERIODS, words_of

_MOST_FOOTNOTES = 20
_THOUSANDS = re.compile(r"\D*000([,.]?000)?\D*")
_LABELS_OF_UNITS = ("", "unit", "units", "uom", "name", "text", "id")


def cells_of(table: Table, sheet: Sheet, context: Context) -> Cells:
    if not sheet.frame.shape[1]:
        return Cells(pd.DataFrame(), sheet.source)
    headings = match(table, list(sheet.frame.columns), sheet.source, context)
    side = matrices.side_of(sheet, headings, context.names["sites"])
    body, below = _without_row_of_units(table, sheet, headings, side, context)
    if body is not sheet:
        # A column that held nothing but a unit is now empty, and so cannot be the side.
        side = matrices.side_of(body, headings, context.names["sites"])
    sheet = _with_margins_as_titles(table, body, context)
    for heading in headings:
        if heading.column is None:
            context.faults.note(table.name, heading.typed, "it is ignored, as asked")
    top = matrices.find(table, sheet, headings, side, context)
    headings = [h for h in headings if top is None or top.leaves(h)]
    chosen, twins = _chosen(table, sheet, headings, context)
    used = {h.position for h in headings if h.column is None or h.certainty <= Certainty.LISTED}
    used |= {h.position for h in (*chosen.values(), *(t for each in twins.values() for t in each))}
    used |= top.positions if top else set()
    others = {k: as_text(typed) for k, typed in enumerate(sheet.frame.columns) if k not in used}
    if _needs_distance(chosen, below) and len(lengths := distance_among(others)) == 1:
        chosen[DISTANCE.name] = lengths[0]
        del others[lengths[0].position]

    frame = sheet.frame.iloc[:, [h.position for h in chosen.values()]].set_axis([*chosen], axis=1)
    if "period" in chosen:
        own = [heading for heading in headings if heading.column is chosen["period"].column]
        frame["period"] = tentative.with_years(frame.period, chosen["period"], own, sheet)
    cells = Cells(
        frame,
        sheet.source,
        sheet.point_is_decimal,
        {name: heading.typed for name, heading in chosen.items()},
        {name: _unit(heading, below) for name, heading in chosen.items()},
        {
            name: [
                Twin(h.typed, sheet.frame.iloc[:, h.position], h.certainty <= Certainty.LISTED)
                for h in each
            ]
            for name, each in twins.items()
        },
        spare=tuple(h for k, h in others.items() if h and not is_numeric(sheet.frame.iloc[:, k])),
        tentative=tuple(name for name, h in chosen.items() if tentative.is_tentative(h)),
    )
    for name, heading in chosen.items():
        if simplified(heading.typed) != simplified(name):
            context.faults.note(table.name, heading.typed, f"it is read as {name}")
    cells = matrices.melted(table, sheet, cells, top, below, context) if top else cells
    cells = _with_role_of_sheet(table, cells, context)
    for position in others:
        judge_column(table, sheet, position, cells, context)
    return _with_unit_of_title(table, sheet, cells, context)


def _with_margins_as_titles(table: Table, sheet: Sheet, context: Context) -> Sheet:
    """Text beside the headings, and lines of text set apart under a list, may state a unit too."""
    frame, notes = sheet.frame, list[str]()
    for position, heading in enumerate(frame.columns):
        is_remark = isinstance(heading, str) and not match(table, [heading], sheet.source, context)
        if is_remark and all(map(is_blank, frame.iloc[:, position])):
            notes.append(heading)
    gaps = (
        np.flatnonzero(np.diff(frame.index) > 1) + 1 if context.is_from_files else np.zeros(0, int)
    )
    start = int(gaps.max(initial=0))
    if (
        start
        and len(frame) - start < _MOST_FOOTNOTES
        and not sheet.is_matrix
        and frame.shape[1] > 1
    ):
        rows = [[cell for cell in row if not is_blank(cell)] for row in frame.iloc[start:].values]
        lines = [as_text(row[0]) for row in rows if len(row) == 1 and " " in as_text(row[0])]
        if len(lines) == len(rows) and not context.names["sites"].intersection(lines):
            note = "the text from there on is skipped"
            context.faults.note(table.name, f"row {frame.index[start]}", note)
            frame, notes = frame.iloc[:start], notes + lines
    return replace(sheet, frame=frame, titles=(*sheet.titles, *notes))


def _unit(heading: Heading, below: dict[int, str]) -> str:
    """A unit that the user gives in `columns` takes the place of those in the file."""
    parts = [heading.unit, "" if heading.states_unit else below.get(heading.position, "")]
    return ", ".join(filter(None, parts))


def _without_row_of_units(
    table: Table, sheet: Sheet, headings: list[Heading], side: int | None, context: Context
) -> tuple[Sheet, dict[int, str]]:
    """A first row that names nothing and holds no number gives the units, by position."""
    if len(sheet.frame) < 2:
        return sheet, {}
    row = [as_text(cell) for cell in sheet.frame.iloc[0]]
    labels = {h.position for h in headings if h.column and h.column.kind == "text"}
    if side is not None:
        labels.add(side)
    units = {k: text for k, text in enumerate(row) if k not in labels and text.strip("-–")}
    names = [re.sub(r"^[(\[].*[)\]]$", "", row[k]) for k in labels]
    is_number = [read_number(t).values and not _THOUSANDS.fullmatch(t) for t in units.values()]
    if (
        not (labels and any(row))
        or any(is_number)
        or any(text[0] == "#" for text in units.values())
    ):
        return sheet, {}
    if any(simplified(n) not in _LABELS_OF_UNITS or n in context.names["sites"] for n in names):
        return sheet, {}
    context.faults.note(table.name, f"row {sheet.frame.index[0]}", "it is read as the units")
    return replace(sheet, frame=sheet.frame.iloc[1:]), units


def _chosen(
    table: Table, sheet: Sheet, headings: list[Heading], context: Context
) -> tuple[dict[str, Heading], dict[str, list[Heading]]]:
    """The heading of each column, and any others that may name the same things."""
    chosen, twins = {}, dict[str, list[Heading]]()
    for column in (*table.columns, DISTANCE):
        if not (own := [heading for heading in headings if heading.column is column]):
            continue
        if any(map(tentative.is_tentative, own)):
            chosen[column.name] = first = tentative.finest(own, sheet)
            for other in (heading for heading in own if heading is not first):
                context.faults.note(table.name, other.typed, f"it gives way to {first.typed!r}")
            continue
        first, *rest = own
        equals = [heading for heading in rest if heading.certainty == first.certainty]
        if column.kind == "text" and not column.choices and first.certainty > Certainty.SAID:
            twins |= {column.name: rest} if rest else {}
        elif equals and first.certainty > Certainty.LISTED:
            continue
        elif equals:
            cause = f"both {first.typed!r} and {equals[0].typed!r} give it; remove one, or give "
            mapping = remedy(f"{sheet.source}.{equals[0].typed}", IGNORE)
            context.faults.add(table.name, None, column.name, cause + mapping)
        for other in rest if first.certainty == Certainty.SAID else ():
            context.faults.note(table.name, other.typed, f"it gives way to {first.typed!r}")
        chosen[column.name] = first
    return chosen, twins


def _needs_distance(chosen: dict[str, Heading], below: dict[int, str]) -> bool:
    return DISTANCE.name not in chosen and any(
        h.column and h.column.measure != "rate" and read_unit(_unit(h, below)).per_distance
        for h in chosen.values()
    )


def _with_role_of_sheet(table: Table, cells: Cells, context: Context) -> Cells:
    """All the rows of a sheet called Plants are plants."""
    for column in table.columns:
        choice = column.choice_named(cells.source)
        if column.required and column.name not in cells.frame and choice:
            context.faults.note(table.name, column.name, f"it is {choice} in {cells.source!r}")
            cells = replace(cells, frame=cells.frame.assign(**{column.name: choice}))
    return cells


def _with_unit_of_title(table: Table, sheet: Sheet, cells: Cells, context: Context) -> Cells:
    """A multiple in a title is applied where it can be meant for only one column."""
    # The heading of the names is a list's corner, and often states the unit of the rest.
    labels = [c.name for c in table.columns if c.kind == "text" and c.name in cells.headings]
    # Year over a column of periods is no unit.
    corners = [
        cells.headings[n]
        for n in labels
        if simplified(cells.headings[n]) not in PERIODS or bracketed(cells.headings[n])
    ]
    numbers = [c for c in table.columns if c.kind != "text" and c.name in cells.frame]
    for title in dict.fromkeys((sheet.source, *sheet.titles, *corners)):
        stated = stated_in(title)
        unit = read_unit(stated, is_money=True)
        if unit.factor == 1 and not unit.hints_at_multiple:
            # Brackets in a title hold all sorts of things, so only what fits is passed on.
            is_unit = not (unit.doubt or unit.is_percent or unit.remarks) and len(numbers) == 1
            if stated and is_unit and (numbers[0].is_money or not unit.currencies):
                cells = _with_unit(cells, numbers[0].name, stated)
            continue
        open_ = [
            column.name
            for column in numbers
            if (
                column.is_money
                or (column.measure in ("quantity", "") and not unit.currencies)
                or column.measure == "resource"
            )
            and not all(map(is_blank, cells.frame[column.name]))
            and not _settles_multiple(cells.units.get(column.name, ""), column.is_money)
        ]
        said = {word.removesuffix("s") for word in words_of(title)}
        named = [name for name in open_ if said >= set(words_of(cells.headings.get(name, name)))]
        open_ = named if len(named) == 1 and not said & {"and", "all"} else open_
        if len(open_) == 1:
            cells = _with_unit(cells, open_[0], stated)
            continue
        for name in open_:
            choices = [remedy(cells.key(name), f"{name} ({each})") for each in (stated, AS_TYPED)]
            cause = f"the title {title!r} may or may not be its unit. If it is, give {choices[0]}"
            context.faults.add(table.name, None, name, f"{cause}. If not, {choices[1]}")
    return cells


def _settles_multiple(unit: object, is_money: bool) -> bool:
    texts = [unit] if isinstance(unit, str) else set(unit)  # type: ignore[call-overload]
    return all(AS_TYPED in text or read_unit(text, is_money).factor != 1 for text in texts)


def _with_unit(cells: Cells, column: str, stated: str) -> Cells:
    is_settled = _settles_multiple(cells.units.get(column, ""), is_money=True)
    return cells if is_settled else cells.with_unit(column, stated)

"""Tables in which sites, products or scenarios run along the top."""

import re
from dataclasses import dataclass, replace

import numpy as np
import pandas as pd

from robustsc.tables import words
from robustsc.tables.cells import (
    Cells,
    Context,
    Sheet,
    as_text,
    distinct,
    is_blank,
    names_in,
    texts,
)
from robustsc.tables.dates import in_year
from robustsc.tables.headings import Certainty, Heading, is_unit, splits
from robustsc.tables.meanings import AS_TYPED, OTHERS, remedy
from robustsc.tables.schema import Column, Table, simplified
from robustsc.tables.timelines import periods_across
from robustsc.tables.totals import is_total
from robustsc.tables.units import bracketed, stated_in, unbracketed
from robustsc.tables.unused import is_numeric

_SAMPLE = 200
# A matrix with one of these in its corner holds something other than costs.
_NOT_COSTS = words.listing("distance distances mileage miles km time times days hours capacity")


@dataclass(frozen=True)
class Top:
    """Headings that are values of the column `across`, over cells that are values of `inside`.

    Attributes
    ----------
    labels
        By position, the value and the unit in each heading.
    side
        In a matrix of lanes, the position of the other ends.
    """

    across: Column
    inside: Column
    labels: dict[int, tuple[str, str]]
    side: int | None = None

    @property
    def positions(self) -> set[int]:
        return {*self.labels, *([] if self.side is None else [self.side])}

    def leaves(self, heading: Heading) -> bool:
        return heading.position not in self.positions


def find(
    table: Table, sheet: Sheet, headings: list[Heading], side: int | None, context: Context
) -> Top | None:
    """`side` is what `side_of` gave."""
    if side is not None:
        return _sites_across(table, sheet, headings, side, context)
    named = {heading.column.name for heading in headings if heading.column}
    for column in table.columns:
        if column.heads and column.name not in named:
            inside = table.column(column.heads)
            if labels := _labels(table, sheet, headings, column, inside, context):
                return Top(column, inside, labels)
    for column in (each for each in table.columns if each.spans):
        is_given = any(h.column is column and simplified(h.typed) != "year" for h in headings)
        if not is_given and (found := periods_across(table, sheet, headings, column, context)):
            return Top(column, *found)
    return None


def side_of(sheet: Sheet, headings: list[Heading], sites: set[str]) -> int | None:
    """The position of the column down the side of a matrix; None for any other sheet.

    It is the first that names sites, or else the first that is no product's and not empty.
    """
    if not sheet.is_matrix:
        return None
    labels = {h.position for h in headings if h.column is None or _is_label(h)}
    held = {
        k: names_in(sheet.frame.iloc[:_SAMPLE, k])
        for k in range(min(sheet.frame.shape[1], _SAMPLE))
        if k not in labels
    }
    filled = [k for k, names in held.items() if names]
    fitting = [
        k for k in filled if held[k] & sites and as_text(sheet.frame.columns[k]) not in sites
    ]
    return [*fitting, *filled, 0][0]


def _is_label(heading: Heading) -> bool:
    return bool(heading.column and heading.column.kind == "text" and not heading.column.required)


def _sites_across(
    table: Table, sheet: Sheet, headings: list[Heading], side: int, context: Context
) -> Top:
    sites = context.known(table.columns[1])
    labels = {}
    taken = {h.position: h for h in headings if h.column is None or _is_label(h)}
    for position, typed in enumerate(map(as_text, sheet.frame.columns)):
        if position == side or (position in taken and typed not in sites):
            continue
        has_unit = typed not in sites and unbracketed(typed) in sites
        if not (typed in sites or has_unit or is_numeric(sheet.frame.iloc[:, position])):
            continue
        labels[position] = (unbracketed(typed), bracketed(typed)) if has_unit else (typed, "")
    return Top(table.columns[1], table.columns[2], labels, side)


def _labels(
    table: Table,
    sheet: Sheet,
    headings: list[Heading],
    across: Column,
    inside: Column,
    context: Context,
) -> dict[int, tuple[str, str]]:
    """The headings that are products or scenarios, by another table's word or by the user's."""
    meant = {heading.position: heading for heading in headings}
    typed = {
        position: as_text(heading)
        for position, heading in enumerate(sheet.frame.columns)
        if not is_blank(heading)
        and (position not in meant or _may_be_label(meant[position]))
        and is_numeric(sheet.frame.iloc[:, position])
    }
    strangers = {position: text for position, text in typed.items() if position not in meant}
    found = {k: _label(text, inside, context.known(across)) for k, text in typed.items()}
    labels = {position: label for position, label in found.items() if label}
    if strangers and _is_declared(table, sheet, across, list(strangers.values()), context):
        is_mixed = not all(text.isdigit() for text in strangers.values() if not _is_no_name(text))
        rest = {
            k: text
            for k, text in strangers.items()
            if k not in labels and not _is_no_name(text) and not (is_mixed and text.isdigit())
        }
        labels |= {k: (unbracketed(text), bracketed(text)) for k, text in rest.items()}
    if any(h.column is inside and h.position not in labels for h in headings):
        return {}
    if labels and all(position in meant for position in labels):
        if len(labels) == 1:
            return {}
        if all(label == typed[position] for position, (label, _) in labels.items()):
            position = next(iter(labels))
            key, column = f"{sheet.source}.{typed[position]}", meant[position].column
            assert column is not None
            cause = f"it is both a column and a {across.name}. For the column, give "
            cause += f"{remedy(key, column.name)}; for the {across.name}, rename it"
            context.faults.add(table.name, None, typed[position], cause)
    return labels


def _is_no_name(heading: str) -> bool:
    said = set(words.words_of(unbracketed(heading)))
    is_about_others = said & {"all", "count", "share"} or is_total(heading)
    return bool(is_about_others) or said <= words.NEVER_INPUT | words.SELDOM_INPUT


def _may_be_label(heading: Heading) -> bool:
    column = heading.column
    return bool(column and column.kind != "text" and heading.certainty > Certainty.SAID)


def _label(typed: str, inside: Column, known: set[str]) -> tuple[str, str] | None:
    """The name and unit in `pegs`, `pegs (000)`, `Demand pegs` or `Demand (pegs)`."""
    own = "|".join(re.escape(name).replace("_", "[ _]") for name in (inside.name, *inside.synonyms))
    rest = re.sub(rf"^({own})[\W_]+|[\W_]+({own})$", "", unbracketed(typed), flags=re.IGNORECASE)
    options = [(typed, ""), (unbracketed(typed), bracketed(typed)), (rest, bracketed(typed))]
    if re.fullmatch(own, unbracketed(typed), re.IGNORECASE):
        options.append((bracketed(typed), ""))
    options += [(name, unit) for name, unit in splits(typed) if is_unit(unit, inside)]
    return next((option for option in options if option[0] in known), None)


def _is_declared(
    table: Table, sheet: Sheet, across: Column, strangers: list[str], context: Context
) -> bool:
    """Whether the user, a title or the headings themselves say what runs along the top."""
    if said := context.meanings and context.meanings.of_heading(table, sheet.source, OTHERS):
        return table._spellings.get(simplified(said)) is across
    kinds = "|".join((across.name, *across.synonyms))
    if any(re.search(rf"\b(by|per) ({kinds})\b", title, re.IGNORECASE) for title in sheet.titles):
        return True
    named = [re.match(rf"({kinds})[ _-]?\w", text, re.IGNORECASE) for text in strangers]
    return sum(map(bool, named)) > 1 and all(
        n or _is_no_name(t) for n, t in zip(named, strangers, strict=True)
    )


def melted(
    table: Table, sheet: Sheet, cells: Cells, top: Top, below: dict[int, str], context: Context
) -> Cells:
    """One row for each filled cell under `top`, with the rest of its row in `cells`."""
    block = sheet.frame.iloc[:, list(top.labels)].to_numpy(dtype=object)
    codes, each = distinct(pd.Series(block.ravel()))
    filled = ~np.array([is_blank(cell) for cell in each], dtype=bool)[codes].reshape(block.shape)
    rows, columns = np.nonzero(filled)
    labels = np.array([label for label, _ in top.labels.values()], dtype=object)
    units = [", ".join(filter(None, [own, below.get(k)])) for k, (_, own) in top.labels.items()]
    frame = cells.frame.iloc[rows].astype(object)
    named = labels[columns]
    if top.across.name in cells.tentative and len(names_in(frame[top.across.name])) > 1:
        # There is a row for each year, and a column for each of its months.
        years = texts(frame[top.across.name])
        named = np.array([in_year(*pair, "") for pair in zip(named, years, strict=True)], object)
    frame[top.across.name], frame[top.inside.name] = named, block[rows, columns]
    unit = np.array(units, dtype=object)[columns] if len(set(units)) > 1 else "".join(units[:1])
    cells = replace(
        cells,
        frame=frame,
        headings=cells.headings | {top.inside.name: OTHERS},
        units=cells.units | {top.inside.name: unit},
        twins={
            name: [replace(twin, cells=twin.cells.iloc[rows]) for twin in twins]
            for name, twins in cells.twins.items()
        },
        across=(top.across.name, top.inside.name),
        tentative=tuple(name for name in cells.tentative if name != top.across.name),
    )
    if top.side is None:
        note = f"it has a column of {top.inside.name} for each {top.across.name}"
        context.faults.note(table.name, "", note)
        return _with_unit_as_said(table, sheet, cells, top, context)
    if len(sheet.frame) and not len(rows):
        names = ", ".join(column.name for column in table.columns[:3])
        context.faults.add(table.name, None, None, f"it needs the columns {names}, or a matrix")
    side = sheet.frame.iloc[:, top.side]
    frame[table.columns[0].name] = side.to_numpy(dtype=object)[rows]
    corner = as_text(sheet.frame.columns[top.side])
    # A line of text under a matrix has no cells, and may state their unit.
    remarks = [corner, *map(as_text, side[~filled.any(axis=1)])]
    remarks = [text for text in remarks if text not in context.known(top.across)]
    cells = _with_unit_of_corner(table, sheet, cells, remarks, context)
    cells = _with_unit_as_said(table, sheet, cells, top, context)
    return _turned_if_backwards(table, cells, corner, context)


def _with_unit_as_said(
    table: Table, sheet: Sheet, cells: Cells, top: Top, context: Context
) -> Cells:
    said = context.meanings and context.meanings.of_heading(table, sheet.source, OTHERS)
    if not said or not bracketed(said):
        return cells
    return replace(cells, units=cells.units | {top.inside.name: bracketed(said)})


def _with_unit_of_corner(
    table: Table, sheet: Sheet, cells: Cells, remarks: list[str], context: Context
) -> Cells:
    name = table.columns[2].name
    is_said = context.meanings and context.meanings.of_heading(table, sheet.source, OTHERS)
    prose = set(words.words_of(unbracketed(" ".join([*remarks[:1], *sheet.titles]))))
    stated = ", ".join(filter(None, map(stated_in, remarks)))
    says_money = prose & words.MONEY or re.search(r"rate|[$£¥€₹]", " ".join(prose) + stated)
    if (other := prose & _NOT_COSTS) and not says_money and not is_said:
        cause = f"the matrix is headed {min(other)!r}, and must hold costs. If it does, give "
        cause += remedy(cells.key(name), f"{name} ({AS_TYPED})")
        context.faults.add(table.name, None, None, cause)
    return cells.with_unit(name, stated)


def _turned_if_backwards(table: Table, cells: Cells, corner: str, context: Context) -> Cells:
    """The sites' roles say which way round it is. Between hubs, only the corner can."""
    origin, destination, inside = table.columns[:3]
    side, top = (names_in(cells.frame[end.name]) for end in (origin, destination))

    def misfits(names: set[str], end: Column) -> int:
        # Recipes aside, a plant is a source.
        roles = (context.roles.get(name, end.roles[0]).replace("plant", "source") for name in names)
        return sum(set(end.roles).isdisjoint(own.split("+")) for own in roles)

    forwards = backwards = 0
    if origin.roles:
        forwards = misfits(side, origin) + misfits(top, destination)
        backwards = misfits(side, destination) + misfits(top, origin)
    if forwards == backwards:
        # In "To \\ From", the first half is the side's. An arrow to the right points at the top.
        half = re.split(r"[\\/|,]", unbracketed(corner))[0]
        ends = (destination.name, *destination.synonyms, *sum(destination.fallbacks[:1], ()))
        says_to = simplified(half).removesuffix("s") in map(simplified, ends)
        backwards -= says_to and not re.search("[→>▶►]", half)
    if backwards >= forwards:
        context.faults.note(table.name, "", "it is a matrix with origins down the side")
        return cells
    context.faults.note(
        table.name, "", "it is a matrix with destinations down the side, so it is transposed"
    )
    turned = cells.frame.rename(
        columns={origin.name: destination.name, destination.name: origin.name}
    )
    return replace(cells, frame=turned, across=(origin.name, inside.name))

"""Tables in which sites, products, scenarios or periods run along the top."""

import re
from dataclasses import dataclass, replace

import numpy as np
import pandas as pd

from robustsc.tables import words
from robustsc.tables.cells import (
    Cells,
    Context,
    Heading,
    Sheet,
    as_text,
    distinct,
    is_blank,
    names_in,
)
from robustsc.tables.headings import is_unit, mapped, splits
from robustsc.tables.mapping import AS_TYPED, OTHERS
from robustsc.tables.margins import with_units_of_titles
from robustsc.tables.schema import Column, Table, simplified
from robustsc.tables.timelines import Labels, periods_across
from robustsc.tables.totals import is_total
from robustsc.tables.units import bracketed, stated_in, together, unbracketed
from robustsc.tables.unknown import is_numeric, is_remark

_SAMPLE = 200
# A matrix with one of these in its corner, title or name may hold something other than costs.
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
    labels: Labels
    side: int | None = None

    @property
    def positions(self) -> set[int]:
        return {*self.labels, *([] if self.side is None else [self.side])}

    @property
    def is_of_periods(self) -> bool:
        return self.across.name == "period"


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


def side_of(table: Table, sheet: Sheet, headings: list[Heading], context: Context) -> int | None:
    """The position of the column down the side of a matrix; None for any other sheet.

    It is the one that is headed as an end of a lane, or else the first that names sites.
    """
    if not sheet.is_matrix:
        return None
    sites, ends = context.names["sites"], table.columns[:2]
    taken = {h.position for h in headings if h.column is None or _is_label(h)}
    held = {
        k: names
        for k in range(min(sheet.frame.shape[1], _SAMPLE))
        if k not in taken and (names := names_in(sheet.frame.iloc[:_SAMPLE, k]))
    }
    headed = [h.position for h in headings if h.column in ends and h.position in held]
    corners = [k for k in held if as_text(sheet.frame.columns[k]) not in sites]
    fitting = [k for k in corners if held[k] & sites]
    of_text = [k for k in corners if not is_numeric(sheet.frame.iloc[:, k])]
    # Row numbers may pass for numbered sites, so a column of text is taken before them.
    return [*headed, *(k for k in fitting if k in of_text), *fitting, *of_text, *held, 0][0]


def _is_label(heading: Heading) -> bool:
    return bool(heading.column and heading.column.kind == "text" and not heading.column.required)


def _sites_across(
    table: Table, sheet: Sheet, headings: list[Heading], side: int, context: Context
) -> Top:
    sites, labels = context.known(table.columns[1]), {}
    left_out = {h.position for h in headings if h.column is None or h.is_mapped}
    taken = {h.position for h in headings if _is_label(h)}
    for position, typed in enumerate(map(as_text, sheet.frame.columns)):
        values = sheet.frame.iloc[:, position]
        if position == side or position in left_out or not typed:
            continue
        if typed not in sites and unbracketed(typed) in sites:
            labels[position] = unbracketed(typed), bracketed(typed)
        elif typed in sites or (
            position not in taken and is_numeric(values) and not is_remark(values, position)
        ):
            labels[position] = typed, ""
    return Top(table.columns[1], table.columns[2], labels, side)


def _labels(
    table: Table,
    sheet: Sheet,
    headings: list[Heading],
    across: Column,
    inside: Column,
    context: Context,
) -> Labels:
    """The headings that are products or scenarios, by another table's word or by the mapping's."""
    meant = {heading.position: heading for heading in headings}
    typed = {
        position: as_text(heading)
        for position, heading in enumerate(sheet.frame.columns)
        if not is_blank(heading)
        and (position not in meant or _may_be_label(meant[position]))
        and is_numeric(sheet.frame.iloc[:, position])
    }
    found = {k: _label(text, inside, context.known(across)) for k, text in typed.items()}
    labels = {position: label for position, label in found.items() if label}
    others = mapped(table, sheet.source, OTHERS, context)
    said = others.column if others else table.column_called(sheet.top)
    if said is across:
        labels |= {
            k: (unbracketed(text), bracketed(text))
            for k, text in typed.items()
            if k not in {*labels, *meant}
            and not (is_total(text) or is_remark(sheet.frame.iloc[:, k], k))
        }
    elif said and said is not inside:
        return {}
    if any(h.column is inside and h.position not in labels for h in headings):
        return {}
    if labels and said is not across and all(position in meant for position in labels):
        if len(labels) == 1:
            return {}
        if all(label == typed[position] for position, (label, _) in labels.items()):
            heading = meant[next(iter(labels))]
            assert heading.column is not None
            cause = f"it is both a column and a {across.name}. For the {across.name}, map "
            cause += f"{sheet.source}.{OTHERS} to {across.name}"
            key, answers = (
                f"{sheet.source}.{heading.typed}",
                {heading.column.name: "For the column"},
            )
            context.faults.ask(table.name, heading.typed, cause, key, answers)
    return labels


def _may_be_label(heading: Heading) -> bool:
    return bool(heading.column and heading.column.kind != "text" and not heading.is_mapped)


def _label(typed: str, inside: Column, known: set[str]) -> tuple[str, str] | None:
    """The name and unit in `pegs`, `pegs (000)`, `Demand pegs` or `Demand (pegs)`."""
    own = "|".join(re.escape(name).replace("_", "[ _]") for name in (inside.name, *inside.synonyms))
    rest = re.sub(rf"^({own})[\W_]+|[\W_]+({own})$", "", unbracketed(typed), flags=re.IGNORECASE)
    options = [(typed, ""), (unbracketed(typed), bracketed(typed)), (rest, bracketed(typed))]
    if re.fullmatch(own, unbracketed(typed), re.IGNORECASE):
        options.append((bracketed(typed), ""))
    options += [(name, unit) for name, unit in splits(typed) if is_unit(unit, inside)]
    return next((option for option in options if option[0] in known), None)


def melted(
    table: Table,
    sheet: Sheet,
    cells: Cells,
    top: Top,
    headings: list[Heading],
    below: dict[int, str],
    context: Context,
) -> Cells:
    """One row for each filled cell under `top`, with the rest of its row in `cells`."""
    block = sheet.frame.iloc[:, list(top.labels)].to_numpy(dtype=object)
    codes, each = distinct(pd.Series(block.ravel(), dtype=object))
    filled = ~np.array([is_blank(cell) for cell in each], dtype=bool)[codes].reshape(block.shape)
    rows, columns = np.nonzero(filled)
    labels = np.array([label for label, _ in top.labels.values()], dtype=object)
    frame = cells.frame.iloc[rows].astype(object)
    frame[top.across.name], frame[top.inside.name] = labels[columns], block[rows, columns]
    others = mapped(table, sheet.source, OTHERS, context)
    inside = replace(others or Heading(-1, OTHERS, None), column=top.inside)
    units = [
        inside.unit if inside.is_unit_mapped else together(own, below.get(position))
        for position, (_, own) in top.labels.items()
    ]
    unit = np.array(units, dtype=object)[columns] if len(set(units)) > 1 else "".join(units[:1])
    cells = replace(
        cells,
        frame=frame,
        headings=cells.headings | {top.inside.name: inside},
        units=cells.units | {top.inside.name: unit},
        aliases={
            name: [(heading, values.iloc[rows]) for heading, values in aliases]
            for name, aliases in cells.aliases.items()
        },
        across=(top.across.name, top.inside.name),
    )
    if top.side is None:
        note = f"it has a column of {top.inside.name} for each {top.across.name}"
        context.faults.note(table.name, "", note)
        context.understood[sheet.source][OTHERS] = top.across.name
        return cells
    if len(sheet.frame) and not len(rows):
        names = ", ".join(column.name for column in table.columns[:3])
        context.faults.add(table.name, None, None, f"it needs the columns {names}, or a matrix")
    side = sheet.frame.iloc[:, top.side]
    frame[table.columns[0].name] = side.to_numpy(dtype=object)[rows]
    corner = as_text(sheet.frame.columns[top.side])
    for texts in ([corner, *sheet.titles], [corner, sheet.source]):
        _require_costs(table, cells, texts, context)
    cells = cells.with_unit(
        top.inside.name, together(stated_in(unbracketed(corner)), bracketed(corner))
    )
    # A line of text under a matrix has no cells, and may state their unit.
    lines = names_in(side[~filled.any(axis=1)]) - context.known(top.across)
    cells = with_units_of_titles(table, replace(sheet, titles=tuple(lines)), cells, context)
    said = [h.column for h in headings if h.position == top.side and h.is_mapped]
    if others and others.column in table.columns[:2]:
        said = [table.columns[others.column is table.columns[0]]]
    is_turned = (
        said[0] is table.columns[1] if said else _is_backwards(table, cells, corner, context)
    )
    way = (
        "destinations down the side, so it is transposed" if is_turned else "origins down the side"
    )
    context.faults.note(table.name, "", f"{sheet.source!r} is a matrix with {way}")
    if not is_turned:
        return cells
    origin, destination = (column.name for column in table.columns[:2])
    turned = frame.rename(columns={origin: destination, destination: origin})
    return replace(cells, frame=turned, across=(origin, top.inside.name))


def _require_costs(table: Table, cells: Cells, texts: list[str], context: Context) -> None:
    name, text = table.columns[2].name, " ".join(texts)
    other = _NOT_COSTS.intersection(words.words_of(unbracketed(text)))
    says_money = re.search(r"(?i)cost|rate|freight|[$£¥€₹]", text)
    if other and not says_money and not cells.heading(name).is_mapped:
        cause = f"the matrix is headed {min(other)!r}, and must hold costs"
        answers = {f"{name} ({AS_TYPED})": "If it does"}
        context.faults.ask(table.name, None, cause, cells.key(name), answers)


def _is_backwards(table: Table, cells: Cells, corner: str, context: Context) -> bool:
    """The sites' roles say which way round it is. Where both ways fit, only the corner can."""
    ends = table.columns[:2]
    side, top = (names_in(cells.frame[end.name]) for end in ends)
    said = (*cells.use.ends, "", "")
    # Recipes aside, a plant is a source.
    starts, stops = (
        {*(role or "+".join(end.roles)).replace("plant", "source" * bool(role)).split("+")} - {""}
        for end, role in zip(ends, said, strict=False)
    )

    def misfits(names: set[str], allowed: set[str]) -> int:
        known = (context.roles[name] for name in names if allowed and context.roles.get(name))
        return sum(allowed.isdisjoint(r.replace("plant", "source") for r in own) for own in known)

    forwards = misfits(side, starts) + misfits(top, stops)
    backwards = misfits(side, stops) + misfits(top, starts)
    if forwards != backwards:
        return backwards < forwards
    # In "To \\ From", the first half is the side's. An arrow to the right points at the top.
    half = re.split(r"[\\/|,]", unbracketed(corner))[0]
    groups = ends[1].fallbacks[: 2 if said[1] == "hub" != said[0] else 1]
    names = map(simplified, (ends[1].name, *ends[1].synonyms, *sum(groups, ())))
    return simplified(half).removesuffix("s") in names and not re.search("[→>▶►]", half)

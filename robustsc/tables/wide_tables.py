"""Tables in which sites, products, scenarios or periods run along the top."""

import re
from dataclasses import dataclass, replace

import numpy as np
import pandas as pd

from robustsc.tables import vocabulary
from robustsc.tables.cells import Cells, Context, Heading, Sheet
from robustsc.tables.files.grid import as_text, distinct, is_blank, names_in
from robustsc.tables.headings import is_unit, mapped, splits
from robustsc.tables.mapping import OTHERS, role_called
from robustsc.tables.periods import Labels, periods_across
from robustsc.tables.schema import Column, Table, simplified
from robustsc.tables.unit_conversion import with_units_of_titles
from robustsc.tables.units import bracketed, stated_in, together, unbracketed
from robustsc.tables.unused import is_numeric, is_remark, is_total

_SAMPLE = 200
# A matrix with one of these in its corner, title or name may hold something other than costs.
_NOT_COSTS = vocabulary.listing("distance mileage mile km time day hour capacity")


@dataclass(frozen=True)
class Top:
    """Headings that are values of the column `across`, over cells that are values of `inside`.

    `labels` has the value and the unit in each. In a matrix of lanes, `side` has the other ends.
    """

    across: Column
    inside: Column
    labels: Labels
    side: int | None = None

    @property
    def positions(self) -> set[int]:
        return {*self.labels, *([] if self.side is None else [self.side])}


def find(table: Table, sheet: Sheet, side: int | None, context: Context) -> Top | None:
    """`side` is what `side_of` gave."""
    if side is not None:
        return _sites_across(table, sheet, side, context)
    named = {heading.column.name for heading in sheet.headings if heading.column}
    said = mapped(table, sheet.source, OTHERS, context)
    cells = said.column if said and said.column and said.column.kind != "text" else None
    for column in (each for each in table.columns if each.name not in named):
        if column.heads or (cells and column.name == "product"):
            inside = cells or table.column(column.heads)
            is_said = column is (said.column if said else table.column_called(sheet.top))
            if said and not (is_said or cells):
                continue
            if labels := _labels(table, sheet, column, inside, is_said, context):
                return Top(column, inside, labels)
    for column in (each for each in table.columns if each.spans):
        is_given = any(h.column is column and simplified(h.typed) != "year" for h in sheet.headings)
        if not is_given and (found := periods_across(table, sheet, column, context)):
            return Top(column, *found)
    return None


def side_of(table: Table, sheet: Sheet, context: Context) -> int | None:
    """The position of the column down the side of a matrix; None for any other sheet.

    It is the one that is headed as an end of a lane, or else the first that names sites.
    """
    if not sheet.is_matrix:
        return None
    sites, ends = context.names["sites"], table.columns[:2]
    taken = {h.position for h in sheet.headings if h.column is None or _is_label(h)}
    held = {
        k: names
        for k in range(min(sheet.frame.shape[1], _SAMPLE))
        if k not in taken and (names := names_in(sheet.frame.iloc[:_SAMPLE, k]))
    }
    headed = [h.position for h in sheet.headings if h.column in ends and h.position in held]
    corners = [k for k in held if as_text(sheet.frame.columns[k]) not in sites]
    fitting = [k for k in corners if held[k] & sites]
    of_text = [k for k in corners if not is_numeric(sheet.frame.iloc[:, k])]
    # Row numbers may pass for numbered sites, so a column of text is taken before them.
    return [*headed, *(k for k in fitting if k in of_text), *fitting, *of_text, *held, 0][0]


def _is_label(heading: Heading) -> bool:
    return bool(heading.column and heading.column.kind == "text" and not heading.column.required)


def _sites_across(table: Table, sheet: Sheet, side: int, context: Context) -> Top:
    sites, labels = context.known(table.columns[1]), {}
    left_out = {h.position for h in sheet.headings if h.column is None or h.is_mapped}
    taken = {h.position for h in sheet.headings if _is_label(h)}
    # Headings are often set in capitals.
    folded = {name.casefold(): name for name in sites}
    for position, typed in enumerate(map(as_text, sheet.frame.columns)):
        values = sheet.frame.iloc[:, position]
        if typed not in sites and len(folded) == len(sites):
            typed = folded.get(typed.casefold(), typed)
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
    table: Table, sheet: Sheet, across: Column, inside: Column, is_said: bool, context: Context
) -> Labels:
    """The headings that are products or scenarios, by another table's word or by the mapping's."""
    meant = {heading.position: heading for heading in sheet.headings}
    typed = {
        position: as_text(heading)
        for position, heading in enumerate(sheet.frame.columns)
        if not is_blank(heading)
        and (position not in meant or _may_be_label(meant[position]))
        and is_numeric(sheet.frame.iloc[:, position])
    }
    found = {k: _label(text, inside, context.known(across)) for k, text in typed.items()}
    labels = {position: label for position, label in found.items() if label}
    if is_said:
        labels |= {
            k: (unbracketed(text), bracketed(text))
            for k, text in typed.items()
            if k not in {*labels, *meant}
            and not (is_total(text) or is_remark(sheet.frame.iloc[:, k], k))
        }
    if any(h.column is inside and h.position not in labels for h in sheet.headings):
        return {}
    # Scenarios may be called Low and High, which are columns too.
    is_doubtful = not is_said and all(position in meant for position in labels)
    if is_doubtful and len(labels) > 1 and all(typed[k] == labels[k][0] for k in labels):
        cause = f"each of {', '.join(typed[k] for k in labels)} is a column and a {across.name}"
        answers = {across.name: f"For the {across.name}s"}
        cause += "; for the columns, map each to itself"
        context.faults.ask(table.name, None, cause, f"{sheet.source}.{OTHERS}", answers)
    return {} if is_doubtful and len(labels) == 1 else labels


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


def melted(table: Table, sheet: Sheet, cells: Cells, top: Top, context: Context) -> Cells:
    """One row for each filled cell under `top`, with the rest of its row in `cells`."""
    block = sheet.frame.iloc[:, list(top.labels)].to_numpy(dtype=object)
    codes, each = distinct(pd.Series(block.ravel(), dtype=object))
    filled = ~np.array([is_blank(cell) for cell in each], dtype=bool)[codes].reshape(block.shape)
    rows, columns = np.nonzero(filled)
    labels = np.array([label for label, _ in top.labels.values()], dtype=object)
    frame = cells.frame.iloc[rows].astype(object)
    if (name := top.inside.name) in frame:
        # A column beside the matrix, such as a cost of loading, is added to each cell of its row.
        frame[f"{name}+0"], cells.headings[f"{name}+0"] = frame[name], cells.headings[name]
        cells.units[f"{name}+0"] = cells.units[name]
    frame[top.across.name], frame[top.inside.name] = labels[columns], block[rows, columns]
    others = mapped(table, sheet.source, OTHERS, context)
    inside = replace(others or Heading(-1, OTHERS, None), column=top.inside)
    units = [
        inside.unit if inside.is_unit_mapped else together(own, sheet.below.get(position))
        for position, (_, own) in top.labels.items()
    ]
    unit = np.array(units, dtype=object)[columns] if len(set(units)) > 1 else "".join(units[:1])
    aliases = {k: [(h, values.iloc[rows]) for h, values in v] for k, v in cells.aliases.items()}
    cells.headings[name], cells.units[name] = inside, unit
    cells = replace(cells, frame=frame, aliases=aliases, across=(top.across.name, name))
    if top.side is None:
        _require_as_headed(table, cells, [sheet.source, *sheet.titles], context)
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
    _require_as_headed(table, cells, [corner, sheet.source, *sheet.titles], context)
    cells = cells.with_unit(name, together(stated_in(unbracketed(corner)), bracketed(corner)))
    # A line of text under a matrix has no cells, and may state their unit.
    lines = names_in(side[~filled.any(axis=1)]) - context.known(top.across)
    cells = with_units_of_titles(table, replace(sheet, titles=tuple(lines)), cells, context)
    origin, destination = table.columns[:2]
    said = [h.column for h in sheet.headings if h.position == top.side and h.is_mapped]
    if others and others.column in (origin, destination):
        said = [destination if others.column is origin else origin]
    is_turned = said[0] is destination if said else _is_backwards(table, cells, corner, context)
    way = (
        "destinations down the side, so it is transposed" if is_turned else "origins down the side"
    )
    context.faults.note(table.name, "", f"{sheet.source!r} is a matrix with {way}")
    if not is_turned:
        return cells
    turned = frame.rename(columns={origin.name: destination.name, destination.name: origin.name})
    return replace(cells, frame=turned, across=(origin.name, name))


def _require_as_headed(table: Table, cells: Cells, texts: list[str], context: Context) -> None:
    """Only its name, corner or title says that a matrix holds distances, or prices."""
    assert cells.across is not None
    inside = table.column(cells.across[1])
    others = {c.name for c in table.columns if c.kind != "text" and c is not inside} - {
        "low",
        "high",
    }
    others |= _NOT_COSTS if table.wide else {"cost", "penalty"} - {"cost" * inside.is_money}
    for text in texts if not cells.heading(inside.name).is_mapped else ():
        said = {
            re.sub("ies$", "y", word).removesuffix("s")
            for word in vocabulary.words_of(unbracketed(text))
        }
        if said & others and not (inside.is_money and re.search(r"(?i)cost|rate|[$£¥€₹]", text)):
            cause = f"it is headed {text!r}, so map what its cells are"
            likely = [*filter(table.column_called, sorted(said & others)), inside.name]
            answers = {name: f"If they are the {name}" for name in likely if name != "distance"}
            context.faults.ask(table.name, None, cause, cells.key(inside.name), answers)


def _is_backwards(table: Table, cells: Cells, corner: str, context: Context) -> bool:
    """The sites' roles say which way round it is. Where both ways fit, only the corner can."""
    ends, said = table.columns[:2], (*cells.use.ends, "", "")[:2]
    side, top = (names_in(cells.frame[end.name]) for end in ends)
    # Recipes aside, a plant is a source.
    starts, stops = (
        set(role.replace("plant", "source").split("+")) if role else set(end.roles) - {"plant"}
        for end, role in zip(ends, said, strict=True)
    )

    def misfits(names: set[str], allowed: set[str]) -> int:
        known = (context.roles[name] for name in names if allowed and context.roles.get(name))
        return sum(allowed.isdisjoint(r.replace("plant", "source") for r in own) for own in known)

    forwards = misfits(side, starts) + misfits(top, stops)
    if forwards != (backwards := misfits(side, stops) + misfits(top, starts)):
        return backwards < forwards
    # In "To \\ From", the first word is the side's. An arrow to the right points at the top.
    word = [*vocabulary.words_of(re.sub(r"(?i)^ship", "", unbracketed(corner))), ""][0]
    role = role_called(word, context.schema).replace("plant", "source")
    end = table.column_called(word.removesuffix("s"))
    if end in ends or (role in starts) != (role in stops):
        return (end is ends[1] or role in stops) and not re.search("[→>▶►]", corner)
    is_shared = not context.lists_all_sites and any(len(context.roles[n]) > 1 for n in side & top)
    if is_shared or (all(said) and starts != stops):
        cause = f"its names fit either way round, and its corner {corner!r} does not say which"
        answers = {end.name: f"If the {end.name}s are along the top" for end in ends}
        context.faults.ask(table.name, None, cause, f"{cells.source}.{OTHERS}", answers)
    return False

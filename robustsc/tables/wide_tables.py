"""Tables in which sites, products, scenarios or periods run along the top."""

import re
from dataclasses import dataclass, replace

import numpy as np
import pandas as pd

from robustsc.tables import vocabulary
from robustsc.tables.cells import Cells, Context, Heading, Sheet
from robustsc.tables.files.grid import as_text, distinct, is_blank, names_in
from robustsc.tables.headings import is_unit, mapped, splits
from robustsc.tables.mapping import WILDCARD, role_called
from robustsc.tables.periods import Labels, periods_across
from robustsc.tables.schema import Column, Table, simplified
from robustsc.tables.unit_conversion import with_units_of_titles
from robustsc.tables.units import bracketed, stated_in, together, unbracketed
from robustsc.tables.unused import is_numeric, is_remark, is_total

# How many columns, and how many rows of each, are searched for a matrix's row labels.
_SAMPLE = 200
# A matrix of lanes with one of these words in its top left cell, title or name may hold something
# other than costs.
_NOT_COSTS = vocabulary.listing("distance mileage mile km time day hour capacity")


@dataclass(frozen=True)
class Top:
    """The headings along the top of a wide table, which are values of the column `across`.

    The cells under them are values of the column `inside`. `labels` has each heading's value and
    unit, by position. In a matrix of lanes, `side` is the position of the row labels, which are the
    lanes' other ends.
    """

    across: Column
    inside: Column
    labels: Labels
    side: int | None = None

    @property
    def positions(self) -> set[int]:
        return {*self.labels, *([] if self.side is None else [self.side])}


def find(table: Table, sheet: Sheet, side: int | None, context: Context) -> Top | None:
    """The sites, products, scenarios or periods along the top of a sheet, or None for a plain list.

    `side` is the position of the row labels if the sheet is a matrix of lanes, and otherwise None.
    """
    if side is not None:
        return _sites_across(table, sheet, side, context)
    named = {heading.column.name for heading in sheet.headings if heading.column}
    wildcard = mapped(table, sheet.source, WILDCARD, context)
    mapped_inside = (
        wildcard.column if wildcard and wildcard.column and wildcard.column.kind != "text" else None
    )
    for column in (each for each in table.columns if each.name not in named):
        if column.heads or (mapped_inside and column.name == "product"):
            inside = mapped_inside or table.column(column.heads)
            is_declared = column is (
                wildcard.column if wildcard else table.column_called(sheet.top)
            )
            if wildcard and not (is_declared or mapped_inside):
                continue
            if labels := _labels(table, sheet, column, inside, is_declared, context):
                return Top(column, inside, labels)
    for column in (each for each in table.columns if each.spans):
        is_given = any(h.column is column and simplified(h.typed) != "year" for h in sheet.headings)
        if not is_given and (periods := periods_across(table, sheet, column, context)):
            return Top(column, *periods)
    return None


def side_of(table: Table, sheet: Sheet, context: Context) -> int | None:
    """The position of the column of row labels in a matrix, or None for any other sheet.

    This is the column that is headed as an end of a lane, or else the first that names sites.
    """
    if not sheet.is_matrix:
        return None
    sites, ends = context.names["sites"], table.columns[:2]
    taken = {h.position for h in sheet.headings if h.column is None or _is_label(h)}
    names_by_column = {
        k: names
        for k in range(min(sheet.frame.shape[1], _SAMPLE))
        if k not in taken and (names := names_in(sheet.frame.iloc[:_SAMPLE, k]))
    }
    headed = [
        h.position for h in sheet.headings if h.column in ends and h.position in names_by_column
    ]
    corners = [k for k in names_by_column if as_text(sheet.frame.columns[k]) not in sites]
    fitting = [k for k in corners if names_by_column[k] & sites]
    of_text = [k for k in corners if not is_numeric(sheet.frame.iloc[:, k])]
    # The candidates are in order of preference. `fitting` columns hold known sites, but row numbers
    # may pass for numbered sites, so those that hold text come first.
    return [
        *headed,
        *(k for k in fitting if k in of_text),
        *fitting,
        *of_text,
        *names_by_column,
        0,
    ][0]


def _is_label(heading: Heading) -> bool:
    """Whether a heading gives an optional column of text, such as `product` beside a matrix."""
    return bool(heading.column and heading.column.kind == "text" and not heading.column.required)


def _sites_across(table: Table, sheet: Sheet, side: int, context: Context) -> Top:
    """The sites along the top of a matrix of lanes: known sites, and any heading over numbers."""
    sites, labels = context.known(table.columns[1]), {}
    left_out = {h.position for h in sheet.headings if h.column is None or h.is_mapped}
    taken = {h.position for h in sheet.headings if _is_label(h)}
    # Headings are often typed in capitals, so case is ignored unless two sites differ only in case.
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
    table: Table, sheet: Sheet, across: Column, inside: Column, is_declared: bool, context: Context
) -> Labels:
    """The headings that are values of `across`, such as products or scenarios, with their units.

    A heading counts if another table has that name. If the mapping or a DataFrame's axis declares
    what the headings are (`is_declared`), any other heading over numbers counts too, except for
    totals and remarks.
    """
    recognised = {heading.position: heading for heading in sheet.headings}
    typed = {
        position: as_text(heading)
        for position, heading in enumerate(sheet.frame.columns)
        if not is_blank(heading)
        and (position not in recognised or _may_be_label(recognised[position]))
        and is_numeric(sheet.frame.iloc[:, position])
    }
    parsed = {k: _name_and_unit(text, inside, context.known(across)) for k, text in typed.items()}
    labels = {position: label for position, label in parsed.items() if label}
    if is_declared:
        labels |= {
            k: (unbracketed(text), bracketed(text))
            for k, text in typed.items()
            if k not in {*labels, *recognised}
            and not (is_total(text) or is_remark(sheet.frame.iloc[:, k], k))
        }
    if any(h.column is inside and h.position not in labels for h in sheet.headings):
        return {}
    # Scenarios may be called Low and High, which are also names of columns. One such heading is
    # read as the column, and for several the user is asked.
    is_doubtful = not is_declared and all(position in recognised for position in labels)
    if is_doubtful and len(labels) > 1 and all(typed[k] == labels[k][0] for k in labels):
        cause = f"each of {', '.join(typed[k] for k in labels)} is a column and a {across.name}"
        answers = {across.name: f"For the {across.name}s"}
        cause += "; for the columns, map each to itself"
        context.faults.ask(table.name, None, cause, f"{sheet.source}.{WILDCARD}", answers)
    return {} if is_doubtful and len(labels) == 1 else labels


def _may_be_label(heading: Heading) -> bool:
    """Whether a heading that matches a column of numbers could be a product or scenario instead."""
    return bool(heading.column and heading.column.kind != "text" and not heading.is_mapped)


def _name_and_unit(typed: str, inside: Column, known: set[str]) -> tuple[str, str] | None:
    """The known name and the unit in a heading, or None if it holds no known name.

    For the product "pegs", the heading may be `pegs`, `pegs (000)`, `Demand pegs` or `Demand
    (pegs)`.
    """
    column_names = "|".join(
        re.escape(name).replace("_", "[ _]") for name in (inside.name, *inside.synonyms)
    )
    rest = re.sub(
        rf"^({column_names})[\W_]+|[\W_]+({column_names})$",
        "",
        unbracketed(typed),
        flags=re.IGNORECASE,
    )
    options = [(typed, ""), (unbracketed(typed), bracketed(typed)), (rest, bracketed(typed))]
    if re.fullmatch(column_names, unbracketed(typed), re.IGNORECASE):
        options.append((bracketed(typed), ""))
    options += [(name, unit) for name, unit in splits(typed) if is_unit(unit, inside)]
    return next((option for option in options if option[0] in known), None)


def melted(table: Table, sheet: Sheet, cells: Cells, top: Top, context: Context) -> Cells:
    """Unpivot a wide table: one row for each filled cell under `top`.

    `cells` has the sheet's other columns, which are repeated in each new row. A matrix of lanes
    with destinations down the side is transposed.
    """
    block = sheet.frame.iloc[:, list(top.labels)].to_numpy(dtype=object)
    codes, distinct_cells = distinct(pd.Series(block.ravel(), dtype=object))
    filled = ~np.array([is_blank(cell) for cell in distinct_cells], dtype=bool)[codes].reshape(
        block.shape
    )
    rows, columns = np.nonzero(filled)
    labels = np.array([label for label, _ in top.labels.values()], dtype=object)
    frame = cells.frame.iloc[rows].astype(object)
    if (name := top.inside.name) in frame:
        # A column beside the matrix, such as a cost of loading, is added to each cell of its row.
        frame[f"{name}+0"], cells.headings[f"{name}+0"] = frame[name], cells.headings[name]
        cells.units[f"{name}+0"] = cells.units[name]
    frame[top.across.name], frame[top.inside.name] = labels[columns], block[rows, columns]
    wildcard = mapped(table, sheet.source, WILDCARD, context)
    inside = replace(wildcard or Heading(-1, WILDCARD, None), column=top.inside)
    units = [
        inside.unit if inside.is_unit_mapped else together(heading_unit, sheet.below.get(position))
        for position, (_, heading_unit) in top.labels.items()
    ]
    unit = np.array(units, dtype=object)[columns] if len(set(units)) > 1 else "".join(units[:1])
    aliases = {k: [(h, values.iloc[rows]) for h, values in v] for k, v in cells.aliases.items()}
    cells.headings[name], cells.units[name] = inside, unit
    cells = replace(cells, frame=frame, aliases=aliases, across=(top.across.name, name))
    if top.side is None:
        _require_as_headed(table, cells, [sheet.source, *sheet.titles], context)
        note = f"it has a column of {top.inside.name} for each {top.across.name}"
        context.faults.note(table.name, "", note)
        context.understood[sheet.source][WILDCARD] = top.across.name
        return cells
    if len(sheet.frame) and not len(rows):
        names = ", ".join(column.name for column in table.columns[:3])
        context.faults.add(table.name, None, None, f"it needs the columns {names}, or a matrix")
    side = sheet.frame.iloc[:, top.side]
    frame[table.columns[0].name] = side.to_numpy(dtype=object)[rows]
    corner = as_text(sheet.frame.columns[top.side])
    _require_as_headed(table, cells, [corner, sheet.source, *sheet.titles], context)
    cells = cells.with_unit(name, together(stated_in(unbracketed(corner)), bracketed(corner)))
    # A row label with no filled cells that is not a site is a footnote, which may state the unit.
    lines = names_in(side[~filled.any(axis=1)]) - context.known(top.across)
    cells = with_units_of_titles(table, replace(sheet, titles=tuple(lines)), cells, context)
    origin, destination = table.columns[:2]
    declared_side = [h.column for h in sheet.headings if h.position == top.side and h.is_mapped]
    if wildcard and wildcard.column in (origin, destination):
        declared_side = [destination if wildcard.column is origin else origin]
    is_transposed = (
        declared_side[0] is destination
        if declared_side
        else _is_transposed(table, cells, corner, context)
    )
    way = (
        "destinations down the side, so it is transposed"
        if is_transposed
        else "origins down the side"
    )
    context.faults.note(table.name, "", f"{sheet.source!r} is a matrix with {way}")
    if not is_transposed:
        return cells
    transposed = frame.rename(
        columns={origin.name: destination.name, destination.name: origin.name}
    )
    return replace(cells, frame=transposed, across=(origin.name, name))


def _require_as_headed(table: Table, cells: Cells, texts: list[str], context: Context) -> None:
    """Ask what a wide table's cells are, if its name, corner or titles suggest another column.

    `texts` are the sheet's name, its titles and its top left cell. The cells have no heading of
    their own, so nothing else can show that they are, say, distances instead of costs.
    """
    assert cells.across is not None
    inside = table.column(cells.across[1])
    other_meanings = {c.name for c in table.columns if c.kind != "text" and c is not inside} - {
        "low",
        "high",
    }
    other_meanings |= _NOT_COSTS if table.wide else {"cost", "penalty"} - {"cost" * inside.is_money}
    for text in texts if not cells.heading(inside.name).is_mapped else ():
        words = {
            re.sub("ies$", "y", word).removesuffix("s")
            for word in vocabulary.words_of(unbracketed(text))
        }
        if words & other_meanings and not (
            inside.is_money and re.search(r"(?i)cost|rate|[$£¥€₹]", text)
        ):
            cause = f"it is headed {text!r}, so map what its cells are"
            likely = [*filter(table.column_called, sorted(words & other_meanings)), inside.name]
            answers = {name: f"If they are the {name}" for name in likely if name != "distance"}
            context.faults.ask(table.name, None, cause, cells.key(inside.name), answers)


def _is_transposed(table: Table, cells: Cells, corner: str, context: Context) -> bool:
    """Whether a matrix of lanes has its destinations down the side and its origins along the top.

    The orientation with fewer sites in the wrong role is taken. In a tie the text in the top left
    cell (`corner`) decides. Failing that, origins are down the side, and the user is asked if that
    is in doubt.
    """
    ends, mapped_roles = table.columns[:2], (*cells.use.ends, "", "")[:2]
    side, top = (names_in(cells.frame[end.name]) for end in ends)
    # A plant could be either end of a lane, but it receives goods only if it has a recipe. To tell
    # the orientation, plants therefore count as sources, which only send.
    origin_roles, destination_roles = (
        set(role.replace("plant", "source").split("+")) if role else set(end.roles) - {"plant"}
        for end, role in zip(ends, mapped_roles, strict=True)
    )

    def misfits(names: set[str], allowed: set[str]) -> int:
        known = (context.roles[name] for name in names if allowed and context.roles.get(name))
        return sum(
            allowed.isdisjoint(r.replace("plant", "source") for r in roles) for roles in known
        )

    forwards = misfits(side, origin_roles) + misfits(top, destination_roles)
    if forwards != (backwards := misfits(side, destination_roles) + misfits(top, origin_roles)):
        return backwards < forwards
    # In a corner such as "To \\ From", the first word describes the side. An arrow to the right
    # means that the word describes the top instead.
    word = [*vocabulary.words_of(re.sub(r"(?i)^ship", "", unbracketed(corner))), ""][0]
    role = role_called(word, context.schema).replace("plant", "source")
    end = table.column_called(word.removesuffix("s"))
    if end in ends or (role in origin_roles) != (role in destination_roles):
        return (end is ends[1] or role in destination_roles) and not re.search("[→>▶►]", corner)
    is_shared = not context.lists_all_sites and any(len(context.roles[n]) > 1 for n in side & top)
    if is_shared or (all(mapped_roles) and origin_roles != destination_roles):
        cause = f"its names fit either way round, and its corner {corner!r} does not say which"
        answers = {end.name: f"If the {end.name}s are along the top" for end in ends}
        context.faults.ask(table.name, None, cause, f"{cells.source}.{WILDCARD}", answers)
    return False

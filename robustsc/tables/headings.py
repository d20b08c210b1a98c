"""Matching a sheet's headings to a table's columns.

Two headings may give the same column, as when an id stands beside a name. The one that the other
tables use is then read, and the other becomes an alias for it.
"""

import re
from collections.abc import Iterator, Sequence
from typing import Any

import pandas as pd

from robustsc.tables import vocabulary
from robustsc.tables.cells import Cells, Certainty, Context, Heading, Parts
from robustsc.tables.files.grid import as_text, names_in, texts
from robustsc.tables.mapping import IGNORE, unheaded
from robustsc.tables.schema import DISTANCE, Column, Table, simplified
from robustsc.tables.units import Unit, bracketed, read_unit, stated_in, together, unbracketed

# A table with only the column of distances, so that its headings are matched like any others.
_DISTANCE_TABLE = Table("", "", (DISTANCE,))
# A heading such as `customerid`: what is named, followed by a word for an identifier.
_IDENTIFIER_HEADING = re.compile(r"(.*?)(id|code|name|no|nr|number|key)")


def match(table: Table, row: Sequence[Any], source: str, context: Context) -> list[Heading]:
    """The headings in `row` that `table` recognises, the most certain first.

    A heading that the user has mapped is the most certain, then a name or synonym in the schema,
    then such a name with extra words, and last a loose word such as "plant". Several headings may
    stand for one column.
    """
    matched, unmatched = [], {}
    sites = context.names["sites"] if table.wide else ()
    for position, typed in enumerate(map(as_text, row)):
        if heading := mapped(table, source, typed, context, position):
            matched.append(heading)
        elif column := table._spellings.get(simplified(typed)):
            # A heading such as Hours names the column and also states its unit.
            is_unit_too = column.kind != "text" and simplified(typed) in vocabulary.TIMES
            unit = together(unbracketed(typed) * is_unit_too, bracketed(typed))
            matched.append(Heading(position, typed, column, unit))
        elif typed and typed not in sites:
            if decorated := _decorated(table, typed):
                matched.append(Heading(position, typed, *decorated, Certainty.DECORATED))
            else:
                unmatched[position] = typed
    matched += _fallbacks(
        table, unmatched, {heading.column.name for heading in matched if heading.column}
    )
    return sorted(matched, key=lambda heading: heading.certainty)


def mapped(
    table: Table, source: str, typed: str, context: Context, position: int = -1
) -> Heading | None:
    """The heading `typed` as the user's mapping explains it, or None if the mapping is silent."""
    if not (meaning := context.mapping.of_heading(table, source, typed, position)):
        return None
    column = None if meaning == IGNORE else table.column_called(meaning)
    unit, sums = re.subn(r"(?i)\bsum\b", "", bracketed(meaning))
    unit_in_file = together(stated_in(unbracketed(typed), is_heading=True), bracketed(typed))
    unit, typed = unit.strip(", "), typed or unheaded(position)
    return Heading(
        position, typed, column, unit or unit_in_file, Certainty.MAPPED, bool(unit), bool(sums)
    )


def distance_among(headings: dict[int, str]) -> list[Heading]:
    """The headings that may be a lane's length, such as `distance_km` and `Miles`."""
    lengths = []
    for position, typed in headings.items():
        is_bare = simplified(typed) in (*_DISTANCE_TABLE._spellings, *vocabulary.DISTANCES)
        unit = typed if simplified(typed) in vocabulary.DISTANCES else bracketed(typed)
        if meaning := (DISTANCE, unit) if is_bare else _decorated(_DISTANCE_TABLE, typed):
            lengths.append(Heading(position, typed, *meaning))
    return lengths


def _decorated(table: Table, typed: str) -> tuple[Column, str] | None:
    """The column and unit of a heading that adds words to a column's name, or None.

    Examples are `Customer ID`, `cost_per_km` and `Annual demand`.
    """
    if naming := _IDENTIFIER_HEADING.fullmatch(simplified(typed)):
        sole_key = table.columns[0] if table.key == (table.columns[0].name,) else None
        column = table._spellings.get(naming[1]) if naming[1] else sole_key
        if column and column.kind == "text" and not column.choices:
            return column, ""
    has_name = any(spelling in simplified(typed) for spelling in table._spellings)
    for name, rest in splits(typed) if has_name else ():
        column = table._spellings.get(simplified(name))
        if column and column.kind != "text" and is_unit(rest, column):
            return column, together(rest, bracketed(typed))
    return None


def splits(typed: str) -> Iterator[tuple[str, str]]:
    """Yield each way to split a heading into a name and the words before or after it.

    The pairs are (name, rest), with the longest name first.
    """
    spaced = re.sub(r"_|(?<=[a-z])(?=[A-Z\d][^A-Z]|[A-Z]{3}|[A-Z]$)", " ", unbracketed(typed))
    cuts = [gap.start() for gap in re.finditer(r"(?<=\w)\W", spaced)]
    pairs = [(spaced[:cut], spaced[cut:]) for cut in cuts]
    pairs += [(rest, name) for name, rest in pairs]
    for name, rest in sorted(pairs, key=lambda pair: -len(simplified(pair[0]))):
        yield name, rest.strip(" ,-:")


def is_unit(text: str, column: Column) -> bool:
    """Whether the words beside a column's name are only a unit or a year, and keep its meaning."""
    unit = read_unit(text, column.is_money)
    # "Truck" and "min" parse as units, but "Truck capacity" and "min capacity" are not the
    # capacity.
    changes_meaning = unit.amount in vocabulary.LOADS.values() or unit.time in (
        "minute",
        "second",
        "shift",
    )
    is_stated = unit != Unit() or bool(re.fullmatch(r"(19|20)\d\d", text))
    return is_stated and not unit.doubt and not changes_meaning


def _fallbacks(table: Table, unmatched: dict[int, str], taken: set[str]) -> list[Heading]:
    """Match headings such as `plant` and `customer` to the columns that nothing better gives.

    `unmatched` has the remaining headings by position, and `taken` the columns that have a heading.
    """
    spellings = {}
    for position, typed in unmatched.items():
        naming = _IDENTIFIER_HEADING.fullmatch(simplified(typed))
        spellings[position] = {simplified(typed), naming[1] if naming else ""}
    matched: list[Heading] = []
    for column in table.columns:
        # A loose heading (a fallback) is weak evidence, so an optional column takes one only if the
        # sheet has already needed one for an earlier, required column.
        if column.name in taken or not (column.required or matched):
            continue
        for rank, group in enumerate(column.fallbacks if spellings else ()):
            names = set(map(simplified, group))
            if not (fitting := [position for position in spellings if spellings[position] & names]):
                continue
            # Take every heading for the same thing as the first, such as `Plant ID` and `Plant
            # name`.
            first = spellings[fitting[0]] & names
            for position in [each for each in fitting if spellings[each] & first]:
                typed = unmatched[position]
                certainty = Certainty.FALLBACK + rank
                matched.append(Heading(position, typed, column, "", certainty))
                del spellings[position]
            break
    return matched


def choose_names(
    schema: tuple[Table, ...], parts: dict[str, list[Cells]], context: Context
) -> None:
    """Where a sheet has several columns for the same names, such as an id and a name, pick one.

    The choice is guided by the names that the other tables use, and is made in place.
    """
    for table in schema:
        for cells in parts[table.name]:
            for column in (each for each in table.columns if each.name in cells.aliases):
                used = {
                    name
                    for other in schema
                    for each in other.columns
                    if other is not table and _holds_the_same(table, column, other, each)
                    for part in parts[other.name]
                    if each.name in part.frame and (column.refers_to or part.source != cells.source)
                    for name in names_in(part.frame[each.name])
                }
                _choose(table, column, cells, used, context)


def aliases_of(cells: Cells, column: str) -> dict[str, str]:
    """A dict from each alias in a sheet to the name that it stands for, if that is unambiguous."""
    name_of_alias: dict[str, str] = {}
    for _, values in cells.aliases.get(column, ()):
        pairs = pd.DataFrame({"alias": texts(values), "own": texts(cells.frame[column])})
        pairs = pairs.drop_duplicates().drop_duplicates("alias", keep=False)
        name_of_alias |= dict(
            pairs[(pairs.alias != "") & ~pairs.alias.isin(pairs.own)].values.tolist()
        )
    return name_of_alias


def rename_aliases(schema: tuple[Table, ...], parts: Parts, name: str) -> None:
    """Replace the aliases of the column `name`, such as sites' ids, by their names in all tables.

    Where one sheet has both an id and a name, the other sheets may thus use either.
    """
    all_parts = [(table, part) for table in schema for part in parts[table.name]]
    for names in filter(None, (aliases_of(part.cells, name) for _, part in all_parts)):
        for table, part in all_parts:
            for column in table.columns:
                if f"{name}s" in (column.refers_to, column.holds, f"{column.name}s"):
                    part.frame[column.name] = part.frame[column.name].replace(names)


def _holds_the_same(table: Table, column: Column, other: Table, other_column: Column) -> bool:
    """Whether `other_column` of the table `other` holds the same kind of names as `column`."""
    if column.refers_to:
        return other.name == column.refers_to and other_column is other.columns[0]
    return other_column.name == column.name or (
        column is table.columns[0] and other_column.refers_to == table.name
    )


def _choose(table: Table, column: Column, cells: Cells, used: set[str], context: Context) -> None:
    """Pick which of a sheet's headings gives `column`, and keep the others as its aliases.

    A heading that the user has mapped wins. Otherwise the table that defines the names prefers the
    heading with the most distinct ones, and any other table prefers that with the most names in
    `used`, which are those of the other tables. A heading that cannot be an alias is a fault.
    """
    name, defines = column.name, table.key == (column.name,)
    options = [(cells.headings[name], cells.frame[name]), *cells.aliases[name]]
    names = [pd.Series(texts(values)) for _, values in options]

    def rank(k: int) -> tuple[int, ...]:
        count, known = names[k].nunique(), len(used.intersection(names[k]))
        return options[k][0].is_mapped, *((count, known) if defines else (known, count))

    best = max(range(len(options)), key=rank)
    cells.headings[name], cells.frame[name] = options[best][0], options[best][1].to_numpy()
    cells.aliases[name] = [option for k, option in enumerate(options) if k != best]
    for (heading, _), other in zip(options, names, strict=True):
        if other is names[best]:
            continue
        pairs = pd.DataFrame({"own": names[best], "other": other}).drop_duplicates()
        pairs = pairs[(pairs.other != "") & (pairs.own != "")]
        # If the other column holds different names that are known too, it is no alias but a second
        # fact, such as the site that serves a customer.
        is_rival = (column.refers_to and len(cells.use.tables) < 2) and (
            pairs.other.isin(used) & (pairs.other != pairs.own)
        ).any()
        chosen, key = options[best][0].typed, f"{cells.source}.{heading.typed}"
        if is_rival or not pairs.own.is_unique:
            cause = f"both {chosen!r} and {heading.typed!r} give it"
            answers = {IGNORE: f"To leave out {heading.typed!r}"}
            context.faults.ask(table.name, name, cause, key, answers)
        else:
            note = f"it is another name for {name}, which is read from {chosen!r}"
            context.faults.note(table.name, heading.typed, note)

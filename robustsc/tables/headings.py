"""Which column each heading stands for.

An id beside a name: the one that the other tables use is read, and the other stands for it.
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

_DISTANCES = Table("", "", (DISTANCE,))
_NAMING = re.compile(r"(.*?)(id|code|name|no|nr|number|key)")


def match(table: Table, row: Sequence[Any], source: str, context: Context) -> list[Heading]:
    """Each heading's meaning, the most certain first. Several may stand for one column."""
    found, others = [], {}
    sites = context.names["sites"] if table.wide else ()
    for position, typed in enumerate(map(as_text, row)):
        if heading := mapped(table, source, typed, context, position):
            found.append(heading)
        elif column := table._spellings.get(simplified(typed)):
            # A heading such as Hours is its own unit.
            is_unit_too = column.kind != "text" and simplified(typed) in vocabulary.TIMES
            unit = together(unbracketed(typed) * is_unit_too, bracketed(typed))
            found.append(Heading(position, typed, column, unit))
        elif typed and typed not in sites:
            if decorated := _decorated(table, typed):
                found.append(Heading(position, typed, *decorated, Certainty.DECORATED))
            else:
                others[position] = typed
    found += _fallbacks(table, others, {heading.column.name for heading in found if heading.column})
    return sorted(found, key=lambda heading: heading.certainty)


def mapped(
    table: Table, source: str, typed: str, context: Context, position: int = -1
) -> Heading | None:
    """What the mapping says of a heading, if anything."""
    if not (meaning := context.mapping.of_heading(table, source, typed, position)):
        return None
    column = None if meaning == IGNORE else table.column_called(meaning)
    unit, sums = re.subn(r"(?i)\bsum\b", "", bracketed(meaning))
    own = together(stated_in(unbracketed(typed), is_heading=True), bracketed(typed))
    unit, typed = unit.strip(", "), typed or unheaded(position)
    return Heading(position, typed, column, unit or own, Certainty.MAPPED, bool(unit), bool(sums))


def distance_among(headings: dict[int, str]) -> list[Heading]:
    """The headings that may be a lane's length, such as `distance_km` and `Miles`."""
    found = []
    for position, typed in headings.items():
        is_bare = simplified(typed) in (*_DISTANCES._spellings, *vocabulary.DISTANCES)
        unit = typed if simplified(typed) in vocabulary.DISTANCES else bracketed(typed)
        if meaning := (DISTANCE, unit) if is_bare else _decorated(_DISTANCES, typed):
            found.append(Heading(position, typed, *meaning))
    return found


def _decorated(table: Table, typed: str) -> tuple[Column, str] | None:
    """A column's name with more to it, as in `Customer ID`, `cost_per_km` and `Annual demand`."""
    if naming := _NAMING.fullmatch(simplified(typed)):
        own_key = table.columns[0] if table.key == (table.columns[0].name,) else None
        column = table._spellings.get(naming[1]) if naming[1] else own_key
        if column and column.kind == "text" and not column.choices:
            return column, ""
    has_name = any(spelling in simplified(typed) for spelling in table._spellings)
    for name, rest in splits(typed) if has_name else ():
        column = table._spellings.get(simplified(name))
        if column and column.kind != "text" and is_unit(rest, column):
            return column, together(rest, bracketed(typed))
    return None


def splits(typed: str) -> Iterator[tuple[str, str]]:
    """Each way to take words off one end, with the longest name first."""
    spaced = re.sub(r"_|(?<=[a-z])(?=[A-Z\d][^A-Z]|[A-Z]{3}|[A-Z]$)", " ", unbracketed(typed))
    cuts = [gap.start() for gap in re.finditer(r"(?<=\w)\W", spaced)]
    pairs = [(spaced[:cut], spaced[cut:]) for cut in cuts]
    pairs += [(rest, name) for name, rest in pairs]
    for name, rest in sorted(pairs, key=lambda pair: -len(simplified(pair[0]))):
        yield name, rest.strip(" ,-:")


def is_unit(text: str, column: Column) -> bool:
    """Whether words beside a column's name are a unit or a year, and so leave it the column."""
    unit = read_unit(text, column.is_money)
    # "Truck capacity" and "min capacity" are other things than the capacity.
    is_other = unit.amount in vocabulary.LOADS.values() or unit.time in (
        "minute",
        "second",
        "shift",
    )
    is_stated = unit != Unit() or bool(re.fullmatch(r"(19|20)\d\d", text))
    return is_stated and not unit.doubt and not is_other


def _fallbacks(table: Table, others: dict[int, str], taken: set[str]) -> list[Heading]:
    """Headings such as `plant` and `customer`, for the columns that nothing better gives."""
    bare = {}
    for position, typed in others.items():
        naming = _NAMING.fullmatch(simplified(typed))
        bare[position] = {simplified(typed), naming[1] if naming else ""}
    found: list[Heading] = []
    for column in table.columns:
        # An optional column follows only where the required ones were headed in that way too.
        if column.name in taken or not (column.required or found):
            continue
        for rank, group in enumerate(column.fallbacks if bare else ()):
            names = set(map(simplified, group))
            if not (fitting := [position for position in bare if bare[position] & names]):
                continue
            # An id and a name of the same thing go together.
            first = bare[fitting[0]] & names
            for position in [each for each in fitting if bare[each] & first]:
                typed = others[position]
                certainty = Certainty.FALLBACK + rank
                found.append(Heading(position, typed, column, "", certainty))
                del bare[position]
            break
    return found


def choose_names(
    schema: tuple[Table, ...], parts: dict[str, list[Cells]], context: Context
) -> None:
    """Where a sheet has several columns for the same names, put the right one in its frame."""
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
    """The name that each id or second name stands for, where that is only one."""
    found: dict[str, str] = {}
    for _, values in cells.aliases.get(column, ()):
        pairs = pd.DataFrame({"alias": texts(values), "own": texts(cells.frame[column])})
        pairs = pairs.drop_duplicates().drop_duplicates("alias", keep=False)
        found |= dict(pairs[(pairs.alias != "") & ~pairs.alias.isin(pairs.own)].values.tolist())
    return found


def rename_aliases(schema: tuple[Table, ...], parts: Parts, name: str) -> None:
    """Where a sheet has two columns for each `name`, other sheets may use either."""
    every = [(table, part) for table in schema for part in parts[table.name]]
    for names in filter(None, (aliases_of(part.cells, name) for _, part in every)):
        for table, part in every:
            for column in table.columns:
                if f"{name}s" in (column.refers_to, column.holds, f"{column.name}s"):
                    part.frame[column.name] = part.frame[column.name].replace(names)


def _holds_the_same(table: Table, column: Column, other: Table, each: Column) -> bool:
    if column.refers_to:
        return other.name == column.refers_to and each is other.columns[0]
    return each.name == column.name or (column is table.columns[0] and each.refers_to == table.name)


def _choose(table: Table, column: Column, cells: Cells, used: set[str], context: Context) -> None:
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
        # Two columns of sites that differ are two facts, such as a customer and who serves it.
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

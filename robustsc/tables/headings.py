"""Which column each heading stands for."""

import re
from collections.abc import Iterator, Sequence
from typing import Any

from robustsc.tables import words
from robustsc.tables.cells import Certainty, Context, Heading, as_text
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
            is_unit_too = column.kind != "text" and simplified(typed) in words.TIMES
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
        is_bare = simplified(typed) in (*_DISTANCES._spellings, *words.DISTANCES)
        unit = typed if simplified(typed) in words.DISTANCES else bracketed(typed)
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
    is_other = unit.amount in words.LOADS.values() or unit.time in ("minute", "second", "shift")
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

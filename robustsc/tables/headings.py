"""Which column each heading stands for."""

import re
from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from enum import IntEnum
from typing import Any

from robustsc.tables import words
from robustsc.tables.cells import Context, as_text
from robustsc.tables.meanings import IGNORE
from robustsc.tables.schema import Column, Table, simplified
from robustsc.tables.units import Unit, bracketed, read_unit, unbracketed

# It is read only to turn a cost for each kilometre into the lane's.
DISTANCE = Column("distance", "", measure="distance", synonyms=("dist", "length", "mileage"))
_DISTANCES = Table("", "", (DISTANCE,))
# "Min order" is not a kind of `min`.
_ADJECTIVES = words.listing("min max minimum maximum low high average")
_NAMING = re.compile(r"(.*?)(id|code|name|no|nr|number|key)")


class Certainty(IntEnum):
    """Of two headings for one column, the more certain is taken."""

    SAID = 0
    LISTED = 1
    DECORATED = 2
    # And one more for each later group of a column's fallbacks.
    FALLBACK = 3


@dataclass(frozen=True)
class Heading:
    """A heading that stands for `column`, or that the user says to ignore if that is None."""

    position: int
    typed: str
    column: Column | None
    unit: str
    certainty: int
    # Whether the user gave the unit, in place of any in the file.
    states_unit: bool = False


def match(table: Table, row: Sequence[Any], source: str, context: Context) -> list[Heading]:
    """Each heading's meaning, the most certain first. Several may stand for one column."""
    found, others = [], {}
    sites = context.names["sites"] if table.wide else ()
    for position, typed in enumerate(map(as_text, row)):
        said = context.meanings and typed and context.meanings.of_heading(table, source, typed)
        if said:
            column = None if said == IGNORE else table._spellings.get(simplified(said), DISTANCE)
            unit = bracketed(said) or bracketed(typed) or _unit_after_name(typed, column)
            found.append(
                Heading(position, typed, column, unit, Certainty.SAID, bool(bracketed(said)))
            )
        elif column := table._spellings.get(simplified(typed)):
            # A heading such as Hours is its own unit.
            is_unit_too = column.kind != "text" and simplified(typed) in words.PERIODS
            unit = ", ".join(filter(None, [unbracketed(typed) * is_unit_too, bracketed(typed)]))
            found.append(Heading(position, typed, column, unit, Certainty.LISTED))
        elif typed and typed not in sites:
            if decorated := _decorated(table, typed):
                found.append(Heading(position, typed, *decorated, Certainty.DECORATED))
            else:
                others[position] = typed
    found += _fallbacks(table, others, {heading.column.name for heading in found if heading.column})
    return sorted(found, key=lambda heading: heading.certainty)


def distance_among(headings: dict[int, str]) -> list[Heading]:
    """The headings that may be a lane's length, such as `distance_km` and `Miles`."""
    found = []
    for position, typed in headings.items():
        if simplified(typed) in _DISTANCES._spellings:
            found.append(Heading(position, typed, DISTANCE, bracketed(typed), Certainty.LISTED))
        elif decorated := _decorated(_DISTANCES, typed):
            found.append(Heading(position, typed, *decorated, Certainty.DECORATED))
        elif simplified(typed) in words.DISTANCES:
            found.append(Heading(position, typed, DISTANCE, typed, Certainty.DECORATED))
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
        if (
            column
            and column.kind != "text"
            and is_unit(rest, column)
            and simplified(name) not in _ADJECTIVES
        ):
            return column, ", ".join(filter(None, [rest, bracketed(typed)]))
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
    unit = read_unit(text, column.is_money)
    is_understood = not unit.remarks and unit.doubt in ("", *words.AMBIGUOUS)
    is_understood &= unit.amount not in words.LOADS.values()
    return is_understood and (unit != Unit() or bool(re.fullmatch(r"(19|20)\d\d", text)))


def _unit_after_name(typed: str, column: Column | None) -> str:
    """The unit in a heading such as `Throughput in thousands`, whose name the user explained."""
    if column is None or column.kind == "text":
        return ""
    units = [rest for _, rest in splits(typed) if is_unit(rest, column)]
    return max(units, key=len, default="")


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
                found.append(Heading(position, typed, column, bracketed(typed), certainty))
                del bare[position]
            break
    return found

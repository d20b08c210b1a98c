"""What a user says that their sheets and headings mean, and how a fault asks them to say it."""

import json
import shlex
from collections.abc import Iterator, Mapping
from typing import Any

from robustsc.tables.faults import Faults, suggestion
from robustsc.tables.schema import Table, simplified
from robustsc.tables.units import unbracketed

IGNORE = "ignore"
# The heading that stands for all those that name no column.
OTHERS = "*"
# The unit that says that numbers hide no multiple.
AS_TYPED = "as typed"


def remedy(key: str, meaning: str) -> str:
    """The mapping to paste, for Python and for the command line."""
    mapping = json.dumps({key: meaning}, ensure_ascii=False)
    return f"columns={mapping} or --columns {shlex.quote(f'{key}={meaning}')}"


class Meanings:
    """The argument `columns` of `Dataset.read`."""

    def __init__(self, columns: Mapping[str, Any] | None = None) -> None:
        if not isinstance(columns, Mapping | None):
            raise TypeError(f"columns must map your names to ours, as a dict, not {columns!r}")
        self._given = {_key(key): (key, value) for key, value in _flattened(columns or {})}
        self._used: set[str] = set()
        self._seen: set[str] = set()

    def of_sheet(self, name: str, schema: tuple[Table, ...]) -> list[Table] | None:
        """The tables that it gives, which are none if it is ignored. None if nothing is said."""
        self._seen.add(name)
        if (key := _key(name)) not in self._given:
            return None
        meaning = self._given[key][1]
        spellings = {simplified(each): t for t in schema for each in (t.name, *t.synonyms)}
        names = [] if meaning == IGNORE else [simplified(part) for part in meaning.split(",")]
        if not spellings.keys() >= set(names):
            return None
        self._used.add(key)
        return [spellings[each] for each in names]

    def of_heading(self, table: Table, source: str, heading: str) -> str | None:
        """A heading that `table` knows, or `IGNORE`. None if nothing is said."""
        if not self._given:
            return None
        for text in dict.fromkeys([heading, unbracketed(heading)]):
            self._seen.add(f"{source}.{text}")
            for key in map(_key, (f"{source}.{text}", f"{table.name}.{text}", text)):
                if key not in self._given:
                    continue
                meaning = self._given[key][1].removeprefix(f"{table.name}.")
                if meaning == IGNORE or simplified(meaning) in (*table._spellings, "distance"):
                    self._used.add(key)
                    return meaning
        return None

    def require_used(self, faults: Faults) -> None:
        for key, (typed, meaning) in self._given.items():
            if key in self._used:
                continue
            is_seen = any(key in (_key(s), _key(s.partition(".")[2])) for s in self._seen)
            cause = (
                f"{meaning!r} is not a table, nor a column that {typed!r} can be"
                if is_seen
                else f"no sheet or heading is called {typed!r}{suggestion(typed, self._seen)}"
            )
            faults.add("columns", None, None, cause)


def _key(text: str) -> str:
    return " ".join(text.casefold().split())


def _flattened(columns: Mapping[str, Any], prefix: str = "") -> Iterator[tuple[str, str]]:
    for key, value in columns.items():
        if isinstance(value, Mapping):
            yield from _flattened(value, f"{key}.")
        elif isinstance(value, list | tuple):
            yield f"{prefix}{key}", ",".join(value)
        else:
            is_ignored = not value or str(value).strip().casefold() == IGNORE
            yield f"{prefix}{key}", IGNORE if is_ignored else str(value).strip()

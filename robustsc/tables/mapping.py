"""The mapping: what a user says that their sheets and headings mean."""

import json
import os
import re
import unicodedata
from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass
from pathlib import Path
from typing import Any, TypeAlias

from robustsc._files import PathLike
from robustsc.tables.faults import Faults, refusal, suggestion
from robustsc.tables.files.grid import text_of
from robustsc.tables.schema import Table, simplified
from robustsc.tables.units import bracketed, unbracketed

# Two special meanings in a line `THEIRS = OURS` of the mapping: `IGNORE` leaves a sheet or column
# out, and `OPEN` is not yet answered.
IGNORE, OPEN = "ignore", "?"
# The wildcard heading, as in `Forecast.*`, which stands for all headings that name no column.
WILDCARD = "*"
# The unit with which a user confirms that numbers are to be read as they stand, with no multiple.
AS_TYPED = "as typed"

Columns: TypeAlias = "Mapping[str, Any] | PathLike | Sequence[Columns] | None"
# A line `THEIRS = OURS`, with optional quotation marks around each side and an optional comment.
_LINE = re.compile(r"""(["']?)(.+?)\1\s*=\s*(["']?)([^=#]*?)\3\s*(#.*)?""")


@dataclass(frozen=True)
class Use:
    """How a sheet is used: the `tables` that it gives, and the `role` of the sites that it lists.

    `ends` are the roles of the sites that its columns name, such as a lane's origin and
    destination. An end is "" if its role is not given.
    """

    tables: tuple[Table, ...] = ()
    role: str = ""
    ends: tuple[str, ...] = ()


def use_of(meaning: str, schema: tuple[Table, ...]) -> Use | None:
    """Parse a sheet's meaning, such as `hubs`, `sites, demand` or `routes (hubs to markets)`.

    Returns None if the text is not such a meaning. `ignore` gives a use with no tables.
    """
    spellings = {simplified(name): t for t in schema for name in (t.name, *t.synonyms)}
    tables, role, ends = list[Table](), "", tuple[str, ...]()
    for part in re.split(r",(?![^(]*\))", meaning) if meaning != IGNORE else ():
        table = spellings.get(simplified(part))
        named = [end.strip() for end in re.split(r"\bto\b|-?>|→", bracketed(part))]
        roles = tuple(role_called(end, schema) if end else "" for end in named)
        if len(roles) > 2 or list(map(bool, roles)) != list(map(bool, named)):
            return None
        if table is None or (table.name == "sites" and any(roles)):
            # A second role would leave open whether a name is one place or two.
            if role or not (role := roles[0] or role_called(unbracketed(part), schema)):
                return None
            tables += [t for t in schema if t.name == "sites" or t.role in role.split("+")]
        else:
            tables, ends = [*tables, table], roles if any(roles) else ends
    return Use(tuple(table for table in schema if table in tables), role, ends)


def role_called(name: str, schema: tuple[Table, ...]) -> str:
    """The role that a word such as `Warehouses` names, or "" if it names none."""
    columns = [c for t in schema if t.name == "sites" for c in t.columns if c.name == "role"]
    return columns[0].choice_named(name) if columns else ""


class SheetMapping:
    """The user's mapping, from the argument `columns`: a dict, a file, or a list of those.

    `lines` has each line's two sides as they were typed, by `key_of` its left side. Look-ups are
    recorded, so that `require_used` can report the lines that matched nothing.
    """

    def __init__(self, columns: Columns = None) -> None:
        self.lines: dict[str, tuple[str, str]] = {}
        self.files: list[Path] = []
        for each in columns if isinstance(columns, list | tuple) else [columns or {}]:
            if isinstance(each, str | os.PathLike):
                self.files.append(Path(each).resolve())
                each = _read(Path(each))
            if not isinstance(each, Mapping):
                raise TypeError(f"columns must be a dict or the path of a mapping, not {each!r}")
            lines = (line for line in _flattened(each) if line[1] != OPEN)
            self.lines |= {key_of(theirs): (theirs, ours) for theirs, ours in lines}
        self._used, self._sheets, self._seen = set[str](), set[str](), set[str]()

    def of_sheet(self, name: str, schema: tuple[Table, ...]) -> Use | None:
        """The tables and roles that the mapping assigns to a sheet, or None if it is silent.

        A line about a workbook holds for each of its sheets.
        """
        self._seen.add(name)
        for key in map(key_of, (name, name.partition("/")[0])):
            if key in self.lines and (use := use_of(self.lines[key][1], schema)):
                self._sheets.add(key)
                if not use.tables:
                    self._used.update(k for k in self.lines if k.startswith(f"{key}."))
                return use
        return None

    def of_heading(self, table: Table, source: str, heading: str, position: int = -1) -> str:
        """The meaning that the mapping gives a heading in `table`.

        This is a column's name with any unit in brackets, or `IGNORE`, or "" if no line applies.
        """
        texts = (unheaded(position), heading, unbracketed(heading)) if self.lines else ()
        first_meaning = ""
        for text in filter(None, texts):
            self._seen.add(f"{source}.{text}")
            for key in map(key_of, (f"{source}.{text}", f"{table.name}.{text}", text)):
                if key not in self.lines or key in self._sheets:
                    continue
                meaning = self.lines[key][1].removeprefix(f"{table.name}.")
                if meaning == IGNORE or table.column_called(meaning):
                    self._used.add(key)
                    first_meaning = first_meaning or meaning
        return first_meaning

    def require_used(self, faults: Faults) -> None:
        """Add a fault for each line of the mapping that applied to no sheet or heading."""
        # A sheet whose table the user has yet to name has not been read, so lines about its
        # headings cannot have matched, and are not reported as unused.
        waiting = tuple(f"{key_of(key)}." for key in faults.questions)
        for key, (theirs, ours) in self.lines.items():
            if key in self._used | self._sheets or key.startswith(waiting):
                continue
            if any(key in (key_of(s), key_of(s.partition(".")[2])) for s in self._seen):
                cause = f"{ours!r} is not a table or a role, nor a column that {theirs!r} can be"
                faults.add("columns", None, None, cause)
            elif "." in key or not waiting:
                hint = suggestion(theirs, self._seen)
                faults.add("columns", None, None, f"no sheet or heading is called {theirs!r}{hint}")


def unheaded(position: int) -> str:
    """The mapping's name for a column whose heading is empty or repeated, such as `column 4`."""
    return f"column {position + 1}"


def key_of(text: str) -> str:
    """A user's name of a sheet or heading without case or spaces, as the mapping compares them."""
    return "".join(unicodedata.normalize("NFKC", text).casefold().split())


def _read(path: Path) -> Any:
    """Read a mapping file, which holds lines of `THEIRS = OURS` or JSON, as a dict."""
    text, lines = text_of(path), dict[str, tuple[str, str]]()
    if text.lstrip().startswith("{"):
        try:
            return json.loads(text)
        except (ValueError, RecursionError) as error:
            raise refusal(path.name, f"it is not JSON, or is cut short ({error})") from None
    faults = Faults()
    for number, line in enumerate(map(str.strip, text.splitlines()), start=1):
        if not line or line.startswith("#"):
            continue
        if not (parts := _LINE.fullmatch(line)):
            faults.add(path.name, number, None, f"{line!r} is not of the form THEIRS = OURS")
        elif parts[4] not in ("", OPEN):
            earlier = lines.setdefault(key_of(parts[2]), (parts[2], parts[4]))[1]
            if earlier != parts[4]:
                cause = f"an earlier line says that {parts[2]!r} is {earlier!r}; keep one"
                faults.add(path.name, number, None, cause)
    faults.raise_any()
    return dict(lines.values())


def _flattened(columns: Mapping[str, Any], prefix: str = "") -> Iterator[tuple[str, str]]:
    """Yield each (user's name, meaning) of a dict. Nested keys are joined as `sheet.heading`."""
    for key, value in columns.items():
        if isinstance(value, Mapping):
            yield from _flattened(value, f"{prefix}{key}.")
        elif isinstance(value, list | tuple):
            yield f"{prefix}{key}", ",".join(map(str, value))
        else:
            is_ignored = not value or str(value).strip().casefold() == IGNORE
            yield f"{prefix}{key}", IGNORE if is_ignored else str(value).strip()

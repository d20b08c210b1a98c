"""Which tables each file or sheet gives."""

import warnings
from dataclasses import dataclass, replace
from functools import partial
from typing import Any

from robustsc.tables import vocabulary
from robustsc.tables.cells import Context, Sheet
from robustsc.tables.faults import InputError, InputWarning, misspelt
from robustsc.tables.files.grid import is_blank
from robustsc.tables.files.loading import Loader
from robustsc.tables.layout import from_grid, heading_score
from robustsc.tables.mapping import IGNORE, Use, role_called, use_of
from robustsc.tables.schema import Table, simplified
from robustsc.tables.units import unbracketed
from robustsc.tables.unused import unit_in_prose

# The sheet or file in which a template explains its columns.
GUIDE = "guide"
# How many rows and how many columns of a sheet `first_rows` looks at.
_HEAD_ROWS, _HEAD_COLUMNS = 100, 200


@dataclass(frozen=True)
class Source:
    """A file or sheet that is yet to be loaded."""

    name: str
    loader: Loader
    use: Use

    def sheet(self, table: Table, context: Context) -> Sheet:
        grid = self.loader(partial(heading_score, self.use.tables, self.name, context))
        context.faults.note(table.name, "", f"it is read from {self.name!r}")
        if grid.hidden:
            context.faults.warn(self.name, None, None, f"what is hidden is read too: {grid.hidden}")
        return from_grid(table, self.name, self.use, grid, context)


def assign(
    schema: tuple[Table, ...], grids: list[tuple[str, Loader]], context: Context
) -> list[Source]:
    """Decide which tables each sheet gives, by the mapping or else by the sheet's name.

    A sheet that is identified in neither way is a fault, since it may hold input that would be
    missed, unless it is empty, prose or one of our outputs.
    """
    faults, sources, by_name = context.faults, [], dict[str, str]()
    mapped = {name: context.mapping.of_sheet(name, schema) for name, _ in grids}
    uses = {name: use or use_by_name(name, schema) for name, use in mapped.items()}
    has_sites = any(use and not use.role and schema[0] in use.tables for use in uses.values())
    for name, loader in grids:
        use = uses[name]
        if use is None or (use.role and has_sites and not mapped[name]):
            _judge_unknown_sheet(name, loader, schema, context)
            continue
        meaning = _as_meaning(use)
        if not use.tables:
            faults.note(name, "", "it is ignored, as asked")
        elif not mapped[name] and meaning in by_name:
            cause = f"both {by_name[meaning]!r} and {name!r} give it"
            answers = {meaning: "To read both", IGNORE: "To leave the second out"}
            faults.ask(use.tables[0].name, None, cause, name, answers)
            continue
        elif not mapped[name]:
            by_name[meaning] = name
        if schema[0] in use.tables and not use.role:
            use = replace(use, role=role_called(name, schema))
        context.understood[name][""] = meaning
        sources.append(Source(name, loader, use))
    return sources


def use_by_name(name: str, schema: tuple[Table, ...]) -> Use | None:
    """The tables that a sheet gives if it is named for a table or a role, and otherwise None."""
    file, _, sheet = name.rpartition("/")
    if simplified(file) in vocabulary.OUTPUTS or "," in sheet:
        return None
    use = use_of(unbracketed(sheet), schema)
    # Warehouses and depots are hubs in one network and sources in another, so only a sheet that is
    # called Hubs is taken for hubs without the mapping.
    is_vague = use and use.role == "hub" and simplified(sheet) not in ("hub", "hubs")
    return use if use and use.tables and not is_vague else None


def first_rows(loader: Loader) -> list[list[Any]] | None:
    """The first rows of a sheet, without the empty ones, or None if the file cannot be read."""
    try:
        with warnings.catch_warnings():
            warnings.simplefilter("ignore", InputWarning)
            rows = loader(len).rows[:_HEAD_ROWS]
    except InputError:
        return None
    return [row[:_HEAD_COLUMNS] for row in rows if not all(map(is_blank, row))]


def _as_meaning(use: Use) -> str:
    """What a sheet holds, in the words of the user's mapping, such as `hubs` or `sites, demand`."""
    return f"{use.role}s" if use.role else ", ".join(t.name for t in use.tables) or IGNORE


def _judge_unknown_sheet(
    name: str, loader: Loader, schema: tuple[Table, ...], context: Context
) -> None:
    """Skip a sheet that gives no table if it is harmless, and otherwise ask the user what it is."""
    faults, spelled = context.faults, simplified(name.rpartition("/")[2])
    if spelled == GUIDE:
        return
    if spelled in vocabulary.OUTPUTS or spelled in vocabulary.PROSE_SHEETS:
        rows = first_rows(loader) or [] if spelled in vocabulary.PROSE_SHEETS else []
        if unit := unit_in_prose(cell for row in rows for cell in row):
            cause = f"it states the unit {unit!r}, but not beside the numbers"
            faults.ask(name, None, cause, name, {IGNORE: "Once their headings have it"})
        else:
            faults.warn(name, None, None, "it is not one of the tables, and is not used")
        return
    if first_rows(loader) == []:
        return
    spellings = {simplified(each): t.name for t in schema for each in (t.name, *t.synonyms)}
    answers = {}
    if close := misspelt(spelled, spellings):
        cause = f"there is no such table; did you mean {spellings[close]!r}? Rename it, or map it"
        answers[spellings[close]] = "If so"
    elif role := role_called(name, schema):
        cause = "it seems to list sites, and the mapping must give their role"
        answers[f"{role}s"] = f"If they are {role}s"
        answers |= {"sources": "If goods start there"} if role == "hub" else {}
    else:
        cause = "it is not one of the tables, and may change the answer. Say in the mapping what "
        cause += "it is; robustsc check --write-columns FILE drafts one"
    faults.ask(name, None, cause, name, answers | {IGNORE: "If it plays no part"})

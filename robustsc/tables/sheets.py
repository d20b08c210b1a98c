"""Which table each file or sheet gives."""

import warnings
from dataclasses import dataclass, replace
from functools import partial

from robustsc.tables.cells import Context, Sheet
from robustsc.tables.faults import InputError, InputWarning, nearest
from robustsc.tables.files import Loader
from robustsc.tables.headings import Certainty, match
from robustsc.tables.layout import from_grid, heading_score
from robustsc.tables.meanings import IGNORE, remedy
from robustsc.tables.schema import Table, simplified
from robustsc.tables.unused import table_hinted_by
from robustsc.tables.words import NEVER_INPUT, words_of

# The sheet or file in which a template explains its columns.
GUIDE = "guide"


@dataclass(frozen=True)
class Source:
    """A file or sheet that is yet to be loaded, and all the tables that it gives."""

    name: str
    loader: Loader
    tables: tuple[Table, ...]

    def sheet(self, table: Table, context: Context) -> Sheet:
        grid = self.loader(partial(heading_score, table, self.name, context))
        context.faults.note(table.name, "", f"it is read from {self.name!r}")
        siblings = tuple(each for each in self.tables if each is not table)
        return replace(from_grid(table, self.name, grid, context), siblings=siblings)


def assign(
    schema: tuple[Table, ...], grids: list[tuple[str, Loader]], context: Context
) -> list[Source]:
    """Several may give one table, but only where the user says so."""
    assert context.meanings is not None
    spellings = {simplified(name): t for t in schema for name in (t.name, *t.synonyms)}
    sources, strangers, by_name = [], [], dict[str, str]()
    for name, loader in grids:
        if (tables := context.meanings.of_sheet(name, schema)) is not None:
            sources.append(Source(name, loader, tuple(tables)))
            if not tables:
                context.faults.note(name, "", "it is ignored, as asked")
        elif table := spellings.get(simplified(name)):
            if table.name in by_name:
                cause = f"both {by_name[table.name]!r} and {name!r} give it. To read both, give "
                context.faults.add(table.name, None, None, cause + remedy(name, table.name))
                continue
            by_name[table.name] = name
            sources.append(Source(name, loader, (table,)))
        elif simplified(name) != GUIDE:
            strangers.append((name, loader))
    given = {table.name for source in sources for table in source.tables}
    absent = tuple(table for table in schema if table.name not in given)
    for name, loader in strangers:
        _judge(name, loader, schema, absent, context)
    return sources


def _judge(
    name: str,
    loader: Loader,
    schema: tuple[Table, ...],
    absent: tuple[Table, ...],
    context: Context,
) -> None:
    spellings = {simplified(each): t.name for t in absent for each in (t.name, *t.synonyms)}
    if close := nearest(simplified(name), spellings, cutoff=0.8):
        cause = f"there is no such table; did you mean {spellings[close]!r}? Rename it, or give "
        context.faults.add(name, None, None, cause + remedy(name, spellings[close]))
    elif table := _likely_table(name, loader, schema, absent, context):
        cause = (
            f"it is not one of the tables, but may belong in {table.name}. If it has that table's "
            f"columns, give {remedy(name, table.name)}; if not, move its numbers there. To leave "
            f"it out, give {remedy(name, IGNORE)}"
        )
        context.faults.add(name, None, None, cause)
    else:
        context.faults.warn(name, None, None, "it is not one of the tables, and is not used")


def _likely_table(
    name: str,
    loader: Loader,
    schema: tuple[Table, ...],
    absent: tuple[Table, ...],
    context: Context,
) -> Table | None:
    """By its name, or by holding all that a missing table needs."""
    if NEVER_INPUT.intersection(words_of(name)):
        return None
    try:
        with warnings.catch_warnings():
            warnings.simplefilter("ignore", InputWarning)
            rows = loader(len).rows
    except InputError:
        return table_hinted_by(name, schema)
    if sum(any(cell not in (None, "") for cell in row) for row in rows[:100]) < 2:
        return None
    if hinted := table_hinted_by(name, schema):
        return hinted
    for table in absent:
        needed = {column.name for column in table.columns if column.required}
        for row in rows[:10]:
            headings = match(table, row[:200], name, Context(context.faults))
            named = {
                h.column.name for h in headings if h.column and h.certainty == Certainty.LISTED
            }
            if len(named) > 1 and named >= needed:
                return table
    return None

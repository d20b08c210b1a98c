"""Which table each file or sheet gives."""

import warnings
from dataclasses import dataclass, replace
from functools import partial
from typing import Any

import pandas as pd

from robustsc.tables.cells import Context, Sheet, as_text, is_blank
from robustsc.tables.faults import InputError, InputWarning, nearest
from robustsc.tables.files import Loader
from robustsc.tables.headings import Certainty, match
from robustsc.tables.layout import from_grid, heading_score
from robustsc.tables.meanings import IGNORE, remedy
from robustsc.tables.schema import Table, simplified
from robustsc.tables.units import read_unit, stated_in
from robustsc.tables.unused import is_never_input, is_numeric, table_hinted_by, table_of_role
from robustsc.tables.words import listing, words_of

# The sheet or file in which a template explains its columns.
GUIDE = "guide"
# What else of ours is often kept beside the tables.
_OUR_OWN = listing("design sweep frontier stress comparison")
_LEGENDS = listing("unit units legend notes readme assumptions about cover")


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
        elif _is_namesake(name, loader, spellings):
            context.faults.warn(name, None, None, "it holds no number, and is not used")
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


def _is_namesake(name: str, loader: Loader, spellings: dict[str, Table]) -> bool:
    """A sheet Products may be a catalogue, and a sheet Resources a list of links."""
    close = nearest(simplified(name), spellings, cutoff=0.8)
    if (
        close is None
        or not spellings[close].has_namesakes
        or table_of_role(name, spellings.values())
    ):
        return False
    rows, table = _first_rows(loader) or [], spellings[close]
    headed = [table._spellings.get(simplified(as_text(cell))) for row in rows[:10] for cell in row]
    if len(rows) < 2 or any(column and column.kind != "text" for column in headed):
        return False
    return not any(is_numeric(pd.Series([cell])) for row in rows for cell in row)


def _judge(
    name: str,
    loader: Loader,
    schema: tuple[Table, ...],
    absent: tuple[Table, ...],
    context: Context,
) -> None:
    spellings = {simplified(each): t.name for t in absent for each in (t.name, *t.synonyms)}
    close = nearest(simplified(name), spellings, cutoff=0.8)
    if close and not table_of_role(name, schema):
        cause = f"there is no such table; did you mean {spellings[close]!r}? Rename it, or give "
        context.faults.add(name, None, None, cause + remedy(name, spellings[close]))
    elif (rows := _first_rows(loader)) and (unit := _unit_for_others(name, rows)):
        cause = (
            f"it states the unit {unit!r}, but not beside the numbers. Put that in their headings, "
            f"and then give {remedy(name, IGNORE)}"
        )
        context.faults.add(name, None, None, cause)
    elif table := _likely_table(name, rows, schema, context):
        cause = (
            f"it is not one of the tables, but may belong in {table.name}. If it has that table's "
            f"columns, give {remedy(name, table.name)}; if not, copy its numbers there. To leave "
            f"it out, give {remedy(name, IGNORE)}"
        )
        context.faults.add(name, None, None, cause)
    else:
        context.faults.warn(name, None, None, "it is not one of the tables, and is not used")


def _first_rows(loader: Loader) -> list[list[Any]] | None:
    """Those that are not empty. None if the file cannot be read."""
    try:
        with warnings.catch_warnings():
            warnings.simplefilter("ignore", InputWarning)
            rows = loader(len).rows[:100]
    except InputError:
        return None
    return [row[:200] for row in rows if not all(map(is_blank, row))]


def _unit_for_others(name: str, rows: list[list[Any]]) -> str:
    """A multiple on a sheet that explains the others."""
    cells = (
        [c for row in rows for c in row if isinstance(c, str)]
        if _LEGENDS.intersection(words_of(name))
        else []
    )
    return next((c for c in cells if read_unit(stated_in(c), is_money=True).factor != 1), "")


def _likely_table(
    name: str, rows: list[list[Any]] | None, schema: tuple[Table, ...], context: Context
) -> Table | None:
    """By its headings, or else by its name."""
    if is_never_input(name) or simplified(name) in _OUR_OWN or (rows is not None and len(rows) < 2):
        return None
    hinted, scores = table_hinted_by(name, schema), {}
    for k, table in enumerate(schema):
        for row in (rows or [])[:10]:
            headings = match(table, row, name, Context(context.faults))
            named = [h.column for h in headings if h.column and h.certainty == Certainty.LISTED]
            lacking = sum(column.required and column not in named for column in table.columns)
            is_keyed = table.columns[0] in named and (
                not lacking or any(c.kind != "text" for c in named)
            )
            if len(named) > 1 and is_keyed:
                scores[k] = (len(named), table is hinted, -lacking)
    best = max(scores, key=scores.__getitem__, default=None)
    return hinted if best is None or (hinted and scores[best][0] < 3) else schema[best]

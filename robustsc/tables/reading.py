"""The steps from a user's sheets to typed tables, in order.

Probabilities that were rounded, or left out because they are equal.
"""

from collections import defaultdict
from collections.abc import Callable, Mapping, Sequence

import numpy as np
import pandas as pd

from robustsc._checks import PROBABILITY_TOLERANCE, Array
from robustsc.tables.cells import Cells, Context, Parts, Sheet
from robustsc.tables.cleaning import clean
from robustsc.tables.columns import cells_of
from robustsc.tables.faults import Faults, InputError
from robustsc.tables.files.grid import as_text, names_in, texts
from robustsc.tables.headings import choose_names, match
from robustsc.tables.joins import is_lookup, joined
from robustsc.tables.mapping import OTHERS, unheaded
from robustsc.tables.schema import Column, Table
from robustsc.tables.unused import is_numeric, is_total, judge_columns

# A sheet is found only once the names that it may use are known.
Finder = Callable[[Table, Context], Sheet]

# Beyond this, a sum that rounding could explain may as well be a scenario that was left out.
_MOST_MISSING = 2e-3
_COMMON_DENOMINATOR = 12


def read_tables(
    schema: tuple[Table, ...],
    finders: Mapping[str, Sequence[Finder]],
    context: Context,
    decimal: str | None = None,
    arrange: Callable[[Parts, Context], None] | None = None,
) -> dict[str, pd.DataFrame]:
    """Every table of `schema` with every column, whether it was given or not."""
    context.schema = schema
    faults, sheets = context.faults, _find_cells(schema, finders, context)
    context.mapping.require_used(faults)
    _add_implied_scenarios(sheets, context)
    choose_names(schema, sheets, context)
    _require_structure(schema, sheets, context)
    parts, stated = clean(schema, sheets, context, decimal)
    if arrange and not context.is_stored:
        arrange(parts, context)
    frames = {table.name: joined(table, parts[table.name], context) for table in schema}
    for table in schema:
        frame, own = frames[table.name], [part.cells for part in parts[table.name]]
        frame.attrs["units"] = {u.column.name: u.text for u in stated if u.table == table.name}
        frame.attrs["keys"] = {name: cells.key(name) for cells in own for name in cells.frame}
        if "probability" in frame and len(frame):
            frame["probability"] = summing_to_one(frame, table.name, faults)
        for column in table.columns if len(frame) else ():
            if column.default and context.is_from_files and column.name not in frame.attrs["keys"]:
                faults.note(table.name, column.name, f"it is not given, so {column.default}")
            if column.refers_to:
                known = frames[column.refers_to].iloc[:, 0].unique()
                faults.look_up(frame, column.name, known, f"in the table {column.refers_to}")
    return frames


def _find_cells(
    schema: tuple[Table, ...], finders: Mapping[str, Sequence[Finder]], context: Context
) -> dict[str, list[Cells]]:
    """Names tell a matrix from a list, so the tables that define them are read first."""
    defining = {column.refers_to for table in schema for column in table.columns}
    parts: dict[str, list[Cells]] = {}
    is_unreadable = False
    for is_defining in (True, False):
        tables = [table for table in schema if (table.name in defining) == is_defining]
        sheets: dict[str, list[Sheet]] = {table.name: [] for table in tables}
        for table in tables:
            for find in finders.get(table.name, ()):
                try:
                    sheets[table.name].append(find(table, context))
                except InputError as error:
                    is_unreadable = True
                    context.faults.add(table.name, None, None, str(error))
            for sheet in sheets[table.name]:
                _learn_labels(table, sheet, context)
        # Demand may be the only table to name the products that head another's columns.
        for table in sorted(tables, key=lambda table: table.name != "demand"):
            parts[table.name] = [cells_of(table, sheet, context) for sheet in sheets[table.name]]
            for cells in parts[table.name]:
                _learn(table, cells, is_defining, context)
    if is_unreadable:
        context.faults.raise_any()
    readers = defaultdict(list)
    for table in schema:
        for cells in parts[table.name]:
            readers[cells.source, id(cells.use)].append((table, cells))
    for each in readers.values():
        judge_columns(each, context)
    return parts


def _require_structure(
    schema: tuple[Table, ...], sheets: dict[str, list[Cells]], context: Context
) -> None:
    """Without these tables and columns, any further fault would be an echo."""
    faults, before = context.faults, len(context.faults)
    sources = tuple(f"{cells.source}." for each in sheets.values() for cells in each)
    if any(not key.startswith(sources) for key in faults.questions):
        # A sheet that is not explained may be the table that is missing.
        faults.raise_any()
    for table in schema:
        own = [cells for cells in sheets[table.name] if len(cells.frame)]
        if table.required and not own:
            needed = " and ".join(column.name for column in table.columns if column.required)
            cause = f"the table is missing or has no rows; give one with the columns {needed}"
            faults.add(table.name, None, None, cause)
        for column in (each for each in table.columns if each.required and not each.is_implied):
            lacking = [cells for cells in own if column.name not in cells.frame]
            # Sheets that are joined need their keys, and one of them the rest.
            if len(lacking) < len(own):
                is_key = column.name in table.key
                lacking = [each for each in lacking if is_key and not is_lookup(table, each, own)]
            for cells in lacking:
                _ask_for(table, column, cells, context)
    # So would those of a table whose headings along the top are not understood.
    if len(faults) > before or any(key.endswith(OTHERS) for key in faults.questions):
        faults.raise_any()


def _ask_for(table: Table, column: Column, cells: Cells, context: Context) -> None:
    cause = f"the column is missing{f' in {cells.source!r}' * (cells.source != table.name)}; add it"
    if column.choices:
        cause += f", with one of {', '.join(column.choices)} in each row"
    spare = [
        as_text(values.name) or unheaded(position)
        for position, values in cells.unread.items()
        if names_in(values) and (column.kind == "text" or is_numeric(values))
    ]
    if not spare or column.choices or not context.faults.has_mapping:
        context.faults.add(table.name, None, column.name, cause)
        return
    # Only a table that lacks one column, and has one to spare, leaves no doubt which it is.
    answers = {column.name: f"If it is {spare[0]!r}"} if len(spare) == 1 else {}
    cause += f", or map one of the headings to it: {', '.join(map(repr, spare[:10]))}"
    context.faults.ask(table.name, column.name, cause, f"{cells.source}.{spare[0]}", answers)


def _learn_labels(table: Table, sheet: Sheet, context: Context) -> None:
    """The names that no table defines, and that may head another's columns."""
    for heading in match(table, list(sheet.frame.columns), sheet.source, context):
        if heading.column and heading.column.name in ("product", "component", "resource"):
            context.known(heading.column).update(names_in(sheet.frame.iloc[:, heading.position]))


def _learn(table: Table, cells: Cells, is_defining: bool, context: Context) -> None:
    if cells.across and cells.across[0] == "product":
        context.names["products"] |= names_in(cells.frame["product"])
    key = table.columns[0].name
    if is_defining and key in cells.frame:
        has_roles = "role" in cells.frame
        context.lists_all_sites |= has_roles and not cells.use.role
        roles = texts(cells.frame.role) if has_roles else np.full(len(cells.frame), "")
        meant = {text: table.column("role").choice_of(text) for text in set(roles) - {""}}
        for names in (cells.frame[key], *(values for _, values in cells.aliases.get(key, ()))):
            for name, role in zip(texts(names), roles, strict=True):
                # A row of totals has no role.
                if name and (role or table.name != "sites" or not (has_roles or is_total(name))):
                    context.names[table.name].add(name)
                    context.roles[name].update(filter(None, meant.get(role, "").split("+")))
    elif not is_defining and not context.lists_all_sites:
        # Sites may be known only from the tables that use them.
        for column in (c.name for c in table.columns if c.refers_to == "sites"):
            named = names_in(cells.frame.get(column, pd.Series()))
            names = {name for name in named if not is_total(name, named)}
            context.names["sites"] |= names
            for name in names if table.role else ():
                context.roles[name].add(table.role)


def _add_implied_scenarios(parts: dict[str, list[Cells]], context: Context) -> None:
    """Scenarios of demand need no table of their own where nothing else is uncertain."""
    named = [cells.frame.scenario for cells in parts.get("demand", ()) if "scenario" in cells.frame]
    others = [cells for t in ("scenarios", "disruptions", "outages") for cells in parts.get(t, ())]
    chances = [
        each.frame.get("failure_probability", pd.Series()) for each in parts.get("sites", ())
    ]
    is_uncertain = any(len(cells.frame) for cells in others) or any(map(names_in, chances))
    if not named or "scenarios" not in parts or is_uncertain:
        return
    names = [name for name in pd.unique(texts(pd.concat(named))) if name and not is_total(name)]
    if len(names) > 1:
        context.faults.note("scenarios", "", "there is no such table, so they are those of demand")
        parts["scenarios"] = [Cells(pd.DataFrame({"scenario": names}), "demand")]
        context.names["scenarios"].update(names)


def summing_to_one(frame: pd.DataFrame, table: str, faults: Faults) -> Array:
    chances = frame.probability.to_numpy()
    if np.isnan(chances).all() and not any(faults.touch(table, row) for row in frame.index):
        cause = f"none is given, so each is 1/{len(chances)}"
        faults.warn(table, None, "probability", cause)
        return np.full(len(chances), 1 / len(chances))
    faults.flag(frame, np.isnan(chances), "probability", "it is empty")
    total = chances.sum()
    if not abs(total - 1) > PROBABILITY_TOLERANCE:
        return chances
    if (exact := _before_rounding(chances)) is None:
        faults.add(table, None, "probability", f"they sum to {total:.8g}, not 1")
        return chances
    faults.note(
        table,
        "probability",
        f"they were rounded and sum to {total:.8g}, so they are made to sum to 1",
    )
    return exact


def _before_rounding(chances: Array) -> Array | None:
    places = next((d for d in range(12) if np.allclose(chances.round(d), chances, 0, 1e-13)), 12)
    step, missing = 10.0**-places, abs(chances.sum() - 1)
    if places < 2:
        return None
    for parts in sorted({len(chances), *range(2, _COMMON_DENOMINATOR + 1)}):
        exact = (chances * parts).round() / parts
        is_rounded = (np.abs(exact - chances) <= step / 2 + 1e-13) | (
            np.abs(exact - chances - step / 2) < step / 2 - 1e-13
        )
        if np.isclose(exact.sum(), 1) and is_rounded.all() and (exact > 0).all():
            return exact
    most = min(len(chances) * step / 2, _MOST_MISSING, chances[chances > 0].min(initial=1) / 10)
    return chances / chances.sum() if missing <= most + 1e-13 else None

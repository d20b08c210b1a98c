"""The steps from a user's sheets to parsed tables, in order.

`read_tables` finds each table's cells, checks that the required tables and columns exist, parses
the values, joins the sheets and checks references between tables. It also completes probabilities
that were rounded, or left out because they are equal.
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
from robustsc.tables.mapping import WILDCARD, unheaded
from robustsc.tables.schema import Column, Table
from robustsc.tables.unused import is_numeric, is_total, judge_columns

# A function that locates a table's sheet. It is called late, because recognising a layout needs the
# names that other tables define.
Finder = Callable[[Table, Context], Sheet]

# The most by which the sum of rounded probabilities may miss 1 and still be rescaled. A larger gap
# may as well be a scenario that was left out.
_MOST_ROUNDING_GAP = 2e-3
# Rounded probabilities are tried as fractions with each denominator up to this one, and with the
# number of scenarios.
_LARGEST_DENOMINATOR = 12


def read_tables(
    schema: tuple[Table, ...],
    finders: Mapping[str, Sequence[Finder]],
    context: Context,
    decimal: str | None = None,
    arrange: Callable[[Parts, Context], None] | None = None,
) -> dict[str, pd.DataFrame]:
    """Read every table of `schema`, with all its columns. A table that is not given has no rows.

    `arrange` may change the parsed parts before the sheets of each table are joined.
    """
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
        frame, table_cells = frames[table.name], [part.cells for part in parts[table.name]]
        frame.attrs["units"] = {u.column.name: u.text for u in stated if u.table == table.name}
        frame.attrs["keys"] = {
            name: cells.key(name) for cells in table_cells for name in cells.frame
        }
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
    """The unparsed cells of each table, with one entry for each of its sheets.

    The tables that define names, such as sites, are read first, because those names are needed to
    tell a matrix from a list.
    """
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
        # Demand goes first, as it may be the only table to name the products that another table
        # uses as headings.
        for table in sorted(tables, key=lambda table: table.name != "demand"):
            parts[table.name] = [cells_of(table, sheet, context) for sheet in sheets[table.name]]
            for cells in parts[table.name]:
                _learn_names(table, cells, is_defining, context)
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
    """Stop if a required table or column is missing, since further faults would only follow."""
    faults, before = context.faults, len(context.faults)
    sources = tuple(f"{cells.source}." for each in sheets.values() for cells in each)
    if any(not key.startswith(sources) for key in faults.questions):
        # Some sheet was not recognised as any table. It may be the one that is missing, so report
        # that sheet first, and not the missing table.
        faults.raise_any()
    for table in schema:
        with_rows = [cells for cells in sheets[table.name] if len(cells.frame)]
        if table.required and not with_rows:
            needed = " and ".join(column.name for column in table.columns if column.required)
            cause = f"the table is missing or has no rows; give one with the columns {needed}"
            faults.add(table.name, None, None, cause)
        for column in (each for each in table.columns if each.required and not each.is_implied):
            lacking = [cells for cells in with_rows if column.name not in cells.frame]
            # Where sheets are joined, each needs the key columns, unless it only adds columns to
            # another sheet's rows, as a price list by product does. Any other required column need
            # only be in one of them.
            if len(lacking) < len(with_rows):
                is_key = column.name in table.key
                lacking = [
                    each for each in lacking if is_key and not is_lookup(table, each, with_rows)
                ]
            for cells in lacking:
                _ask_for(table, column, cells, context)
    # Also stop if the user has yet to say what the headings along the top of a wide table are, such
    # as products or periods (a question whose key is `Sheet.*`), since any further faults in that
    # table would only follow from this one.
    if len(faults) > before or any(key.endswith(WILDCARD) for key in faults.questions):
        faults.raise_any()


def _ask_for(table: Table, column: Column, cells: Cells, context: Context) -> None:
    """Add the fault for a missing required column, listing unread headings that may give it."""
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
    # Suggest mapping a particular heading to the missing column only if there is just one
    # candidate, since any other suggestion would be a guess.
    answers = {column.name: f"If it is {spare[0]!r}"} if len(spare) == 1 else {}
    cause += f", or map one of the headings to it: {', '.join(map(repr, spare[:10]))}"
    context.faults.ask(table.name, column.name, cause, f"{cells.source}.{spare[0]}", answers)


def _learn_labels(table: Table, sheet: Sheet, context: Context) -> None:
    """Record the products, components and resources that a sheet names.

    No table need define these names, but another sheet may use them as headings.
    """
    for heading in match(table, list(sheet.frame.columns), sheet.source, context):
        if heading.column and heading.column.name in ("product", "component", "resource"):
            context.known(heading.column).update(names_in(sheet.frame.iloc[:, heading.position]))


def _learn_names(table: Table, cells: Cells, is_defining: bool, context: Context) -> None:
    """Record in `context` the names and roles that a sheet gives, for the sheets read after it."""
    if cells.across and cells.across[0] == "product":
        context.names["products"] |= names_in(cells.frame["product"])
    key = table.columns[0].name
    if is_defining and key in cells.frame:
        has_roles = "role" in cells.frame
        context.lists_all_sites |= has_roles and not cells.use.role
        roles = texts(cells.frame.role) if has_roles else np.full(len(cells.frame), "")
        role_of_text = {text: table.column("role").choice_of(text) for text in set(roles) - {""}}
        for names in (cells.frame[key], *(values for _, values in cells.aliases.get(key, ()))):
            for name, role in zip(texts(names), roles, strict=True):
                # Skip totals among the sites: a row without a role, or one named Total if no row
                # has a role.
                if name and (role or table.name != "sites" or not (has_roles or is_total(name))):
                    context.names[table.name].add(name)
                    context.roles[name].update(filter(None, role_of_text.get(role, "").split("+")))
    elif not is_defining and not context.lists_all_sites:
        # Sites may be known only from the tables that use them.
        for column in (c.name for c in table.columns if c.refers_to == "sites"):
            named = names_in(cells.frame.get(column, pd.Series()))
            names = {name for name in named if not is_total(name, named)}
            context.names["sites"] |= names
            for name in names if table.role else ():
                context.roles[name].add(table.role)


def _add_implied_scenarios(parts: dict[str, list[Cells]], context: Context) -> None:
    """Make the table of scenarios from those that demand names, if nothing else is uncertain."""
    named = [cells.frame.scenario for cells in parts.get("demand", ()) if "scenario" in cells.frame]
    others = [cells for t in ("scenarios", "disruptions", "outages") for cells in parts.get(t, ())]
    failure_probabilities = [
        each.frame.get("failure_probability", pd.Series()) for each in parts.get("sites", ())
    ]
    is_uncertain = any(len(cells.frame) for cells in others) or any(
        map(names_in, failure_probabilities)
    )
    if not named or "scenarios" not in parts or is_uncertain:
        return
    names = [name for name in pd.unique(texts(pd.concat(named))) if name and not is_total(name)]
    if len(names) > 1:
        context.faults.note("scenarios", "", "there is no such table, so they are those of demand")
        parts["scenarios"] = [Cells(pd.DataFrame({"scenario": names}), "demand")]
        context.names["scenarios"].update(names)


def summing_to_one(frame: pd.DataFrame, table: str, faults: Faults) -> Array:
    """The table's probabilities, made equal if none is given and made exact if they were rounded.

    Any other sum than 1 is a fault.
    """
    probabilities = frame.probability.to_numpy()
    if np.isnan(probabilities).all() and not any(faults.touch(table, row) for row in frame.index):
        cause = f"none is given, so each is 1/{len(probabilities)}"
        faults.warn(table, None, "probability", cause)
        return np.full(len(probabilities), 1 / len(probabilities))
    faults.flag(frame, np.isnan(probabilities), "probability", "it is empty")
    total = probabilities.sum()
    if not abs(total - 1) > PROBABILITY_TOLERANCE:
        return probabilities
    if (exact := _before_rounding(probabilities)) is None:
        faults.add(table, None, "probability", f"they sum to {total:.8g}, not 1")
        return probabilities
    faults.note(
        table,
        "probability",
        f"they were rounded and sum to {total:.8g}, so they are made to sum to 1",
    )
    return exact


def _before_rounding(probabilities: Array) -> Array | None:
    """The probabilities of which these are a rounding, or None if rounding cannot explain the sum.

    Simple fractions are tried first, so that 0.33 three times gives thirds. Failing that, the
    numbers are rescaled if their sum misses 1 by little. Numbers with one decimal place are taken
    as exact.
    """
    places = next(
        (d for d in range(12) if np.allclose(probabilities.round(d), probabilities, 0, 1e-13)), 12
    )
    step, gap = 10.0**-places, abs(probabilities.sum() - 1)
    if places < 2:
        return None
    for denominator in sorted({len(probabilities), *range(2, _LARGEST_DENOMINATOR + 1)}):
        exact = (probabilities * denominator).round() / denominator
        # A fraction may have been rounded to the nearest step, or truncated.
        is_rounded = (np.abs(exact - probabilities) <= step / 2 + 1e-13) | (
            np.abs(exact - probabilities - step / 2) < step / 2 - 1e-13
        )
        if np.isclose(exact.sum(), 1) and is_rounded.all() and (exact > 0).all():
            return exact
    allowed_gap = min(
        len(probabilities) * step / 2,
        _MOST_ROUNDING_GAP,
        probabilities[probabilities > 0].min(initial=1) / 10,
    )
    return probabilities / probabilities.sum() if gap <= allowed_gap + 1e-13 else None

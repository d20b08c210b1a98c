"""The steps from a user's sheets to typed tables, in order."""

from collections.abc import Callable, Mapping, Sequence

import pandas as pd

from robustsc.tables import tentative, twins
from robustsc.tables.cells import Cells, Context, Sheet, names_in, texts
from robustsc.tables.cleaning import clean
from robustsc.tables.columns import cells_of
from robustsc.tables.faults import InputError
from robustsc.tables.headings import match
from robustsc.tables.schema import Table
from robustsc.tables.totals import is_total

# A sheet is found only once the names that it may use are known.
Finder = Callable[[Table, Context], Sheet]


def read_tables(
    schema: tuple[Table, ...],
    finders: Mapping[str, Sequence[Finder]],
    context: Context,
    decimal: str | None = None,
) -> dict[str, pd.DataFrame]:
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
    if context.meanings:
        context.meanings.require_used(context.faults)
    tentative.settle(schema, parts, context)
    _add_implied_scenarios(parts, context)
    twins.settle(schema, parts, context)
    return clean(schema, parts, context, decimal)


def _learn_labels(table: Table, sheet: Sheet, context: Context) -> None:
    """The names that no table defines, and that may head another's columns."""
    for heading in match(table, list(sheet.frame.columns), sheet.source, context):
        if heading.column and heading.column.name in ("product", "component", "resource"):
            context.known(heading.column).update(names_in(sheet.frame.iloc[:, heading.position]))


def _learn(table: Table, cells: Cells, is_defining: bool, context: Context) -> None:
    if cells.across and cells.across[0] == "product":
        context.names["products"] |= names_in(cells.frame["product"])
    key = table.columns[0].name
    if not is_defining or key not in cells.frame:
        return
    for names in (cells.frame[key], *(twin.cells for twin in cells.twins.get(key, ()))):
        if "role" not in cells.frame:
            context.names[table.name] |= names_in(names)
            continue
        roles = {text: table.column("role").choice_of(text) for text in names_in(cells.frame.role)}
        pairs = zip(texts(names), texts(cells.frame.role), strict=True)
        # A row of totals has no role.
        found = {name: roles[role] for name, role in pairs if name and role}
        context.names[table.name].update(found)
        context.roles |= {name: role for name, role in found.items() if role}


def _add_implied_scenarios(parts: dict[str, list[Cells]], context: Context) -> None:
    """Scenarios of demand need no table of their own where nothing else is uncertain."""
    named = [cells.frame.scenario for cells in parts.get("demand", ()) if "scenario" in cells.frame]
    others = (
        cells for name in ("scenarios", "disruptions", "outages") for cells in parts.get(name, ())
    )
    if not named or "scenarios" not in parts or any(len(cells.frame) for cells in others):
        return
    if any(
        names_in(cells.frame.get("failure_probability", pd.Series())) for cells in parts["sites"]
    ):
        return
    names = [name for name in pd.unique(texts(pd.concat(named))) if name and not is_total(name)]
    if len(names) > 1:
        context.faults.note("scenarios", "", "there is no such table, so they are those of demand")
        parts["scenarios"] = [Cells(pd.DataFrame({"scenario": names}), "demand")]
        context.names["scenarios"].update(names)

"""An id beside a name: the one that the other tables use is read, and the other stands for it."""

import pandas as pd

from robustsc.tables.cells import Cells, Context, Parts, names_in, texts
from robustsc.tables.mapping import IGNORE
from robustsc.tables.schema import Column, Table


def choose_names(
    schema: tuple[Table, ...], parts: dict[str, list[Cells]], context: Context
) -> None:
    """Where a sheet has several columns for the same names, put the right one in its frame."""
    for table in schema:
        for cells in parts[table.name]:
            for column in (each for each in table.columns if each.name in cells.aliases):
                used = {
                    name
                    for other in schema
                    for each in other.columns
                    if other is not table and _holds_the_same(table, column, other, each)
                    for part in parts[other.name]
                    if each.name in part.frame and (column.refers_to or part.source != cells.source)
                    for name in names_in(part.frame[each.name])
                }
                _choose(table, column, cells, used, context)


def aliases_of(cells: Cells, column: str) -> dict[str, str]:
    """The name that each id or second name stands for, where that is only one."""
    found: dict[str, str] = {}
    for _, values in cells.aliases.get(column, ()):
        pairs = pd.DataFrame({"alias": texts(values), "own": texts(cells.frame[column])})
        pairs = pairs.drop_duplicates().drop_duplicates("alias", keep=False)
        found |= dict(pairs[(pairs.alias != "") & ~pairs.alias.isin(pairs.own)].values.tolist())
    return found


def rename_aliases(schema: tuple[Table, ...], parts: Parts, name: str) -> None:
    """Where a sheet has two columns for each `name`, other sheets may use either."""
    every = [(table, part) for table in schema for part in parts[table.name]]
    for names in filter(None, (aliases_of(part.cells, name) for _, part in every)):
        for table, part in every:
            for column in table.columns:
                if f"{name}s" in (column.refers_to, column.holds, f"{column.name}s"):
                    part.frame[column.name] = part.frame[column.name].replace(names)


def _holds_the_same(table: Table, column: Column, other: Table, each: Column) -> bool:
    if column.refers_to:
        return other.name == column.refers_to and each is other.columns[0]
    return each.name == column.name or (column is table.columns[0] and each.refers_to == table.name)


def _choose(table: Table, column: Column, cells: Cells, used: set[str], context: Context) -> None:
    name, defines = column.name, table.key == (column.name,)
    options = [(cells.headings[name], cells.frame[name]), *cells.aliases[name]]
    names = [pd.Series(texts(values)) for _, values in options]

    def rank(k: int) -> tuple[int, ...]:
        count, known = names[k].nunique(), len(used.intersection(names[k]))
        return options[k][0].is_mapped, *((count, known) if defines else (known, count))

    best = max(range(len(options)), key=rank)
    cells.headings[name], cells.frame[name] = options[best][0], options[best][1].to_numpy()
    cells.aliases[name] = [option for k, option in enumerate(options) if k != best]
    for (heading, _), other in zip(options, names, strict=True):
        if other is names[best]:
            continue
        pairs = pd.DataFrame({"own": names[best], "other": other}).drop_duplicates()
        pairs = pairs[(pairs.other != "") & (pairs.own != "")]
        # Two columns of sites that differ are two facts, such as a customer and who serves it.
        is_rival = (column.refers_to and len(cells.use.tables) < 2) and (
            pairs.other.isin(used) & (pairs.other != pairs.own)
        ).any()
        chosen, key = options[best][0].typed, f"{cells.source}.{heading.typed}"
        if is_rival or not pairs.own.is_unique:
            cause = f"both {chosen!r} and {heading.typed!r} give it"
            answers = {IGNORE: f"To leave out {heading.typed!r}"}
            context.faults.ask(table.name, name, cause, key, answers)
        else:
            note = f"it is another name for {name}, which is read from {chosen!r}"
            context.faults.note(table.name, heading.typed, note)

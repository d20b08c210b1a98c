"""An id beside a name: the one that the other tables use is read, and the other stands for it."""

from dataclasses import replace

import pandas as pd

from robustsc.tables.cells import Cells, Context, Twin, names_in, texts
from robustsc.tables.meanings import IGNORE, remedy
from robustsc.tables.schema import Column, Table

Parts = dict[str, list[Cells]]


def settle(schema: tuple[Table, ...], parts: Parts, context: Context) -> None:
    """Leave one column of names where a table has several."""
    for table in schema:
        for k, cells in enumerate(parts[table.name]):
            for column in table.columns:
                if column.name in cells.twins:
                    _choose(schema, parts, table, k, column, context)


def _choose(
    schema: tuple[Table, ...], parts: Parts, table: Table, k: int, column: Column, context: Context
) -> None:
    cells = parts[table.name][k]
    first = Twin(cells.headings[column.name], cells.frame[column.name], is_exact=True)
    is_own_key = column is table.columns[0] and not column.refers_to
    users = [
        (other, each.name)
        for other in schema
        for each in other.columns
        if other is not table
        and (each.refers_to == table.name if is_own_key else _is_same(each, column, other))
    ]
    used = {
        name
        for other, each in users
        for part in parts[other.name]
        if each in part.frame
        for name in names_in(part.frame[each])
    }
    options = [first, *cells.twins[column.name]]
    names = [pd.Series(texts(option.cells)) for option in options]
    scores = [
        (own[own != ""].is_unique or not is_own_key, int(own.drop_duplicates().isin(used).sum()))
        for own in names
    ]
    best = scores.index(max(scores))
    for j, option in enumerate(options):
        if j == best:
            continue
        pairs = pd.DataFrame({"other": names[j], "own": names[best]}).drop_duplicates()
        pairs = pairs[(pairs.other != "") & (pairs.own != "")]
        is_alias = pairs.other.is_unique and pairs.own.is_unique
        # Two columns of sites that differ are two facts, such as a customer and who serves it.
        rivals = not is_own_key and scores[j][1] and (pairs.other != pairs.own).any()
        if (
            option.is_exact
            and options[best].is_exact
            and (rivals or not (is_alias or scores[best] > scores[j]))
        ):
            cause = f"both {options[best].heading!r} and {option.heading!r} give it; "
            cause += "remove one, or give "
            key = f"{cells.source}.{option.heading}"
            context.faults.add(table.name, None, column.name, cause + remedy(key, IGNORE))
            continue
        note = f"it is another name for {column.name}, which is read from {options[best].heading!r}"
        context.faults.note(table.name, option.heading, note)
        if is_own_key:
            pairs = pairs[~pairs.other.duplicated(keep=False) & ~pairs.other.isin(names[best])]
            _rename(parts, users, dict(pairs[pairs.other.isin(used)].to_numpy().tolist()))
    parts[table.name][k] = replace(
        cells,
        frame=cells.frame.assign(**{column.name: options[best].cells.to_numpy()}),
        headings=cells.headings | {column.name: options[best].heading},
    )


def _is_same(each: Column, column: Column, owner: Table) -> bool:
    """Whether `each`, of the table `owner`, holds the names that `column` should."""
    if column.refers_to:
        return owner.name == column.refers_to and each is owner.columns[0]
    return each.name == column.name


def _rename(parts: Parts, users: list[tuple[Table, str]], aliases: dict[str, str]) -> None:
    for table, name in users if aliases else ():
        for k, part in enumerate(parts[table.name]):
            if name in part.frame:
                renamed = [aliases.get(text, text) for text in texts(part.frame[name])]
                parts[table.name][k] = replace(part, frame=part.frame.assign(**{name: renamed}))

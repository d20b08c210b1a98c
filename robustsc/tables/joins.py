"""One table from several sheets, which are stacked or joined, and from rows that are summed."""

import itertools
from collections import defaultdict
from collections.abc import Sequence

import numpy as np
import pandas as pd

from robustsc._checks import Array
from robustsc.tables.cells import Cells, Context, Part
from robustsc.tables.faults import Faults, remedy
from robustsc.tables.files.grid import is_blank
from robustsc.tables.schema import Column, Table


def joined(table: Table, parts: Sequence[Part], context: Context) -> pd.DataFrame:
    """Combine the parts of a table, one from each sheet, into one frame.

    Rows with the same keys become one row if their sheets have different columns, or if the mapping
    sums them. Look-up sheets, which have fewer key columns, such as a price for each product beside
    demand by market and product, then fill in their columns in the rows that match.
    """
    faults, parts = context.faults, [part for part in parts if len(part.frame)]
    if not parts:
        return _named(table._without_rows.copy(), table)
    sheets = [part.cells for part in parts]
    lookups = defaultdict(list)
    for part in (each for each in parts if is_lookup(table, each.cells, sheets)):
        lookups[_given_columns(table, part.cells)].append(part)
    stacked = [part for part in parts if _given_columns(table, part.cells) not in lookups]
    frame = _merged(table, stacked, faults)
    for given, alike in lookups.items():
        _look_up(table, frame, _merged(table, alike, faults), given, faults)
    for column in table.columns if len(parts) > 1 else ():
        if column.required and not column.may_be_empty and not column.is_implied:
            faults.flag(frame, _is_empty(frame[column.name]), column.name, "it is empty")
    return frame


def is_lookup(table: Table, cells: Cells, sheets: Sequence[Cells]) -> bool:
    """Whether a sheet is a look-up: it has fewer keys than another sheet, and adds columns to it.

    An example is a price for each product beside demand by market and product.
    """
    given = _given_columns(table, cells)
    keys, values = given.intersection(table.key), given.difference(table.key)
    others = [_given_columns(table, each) for each in sheets]
    finer = [columns for columns in others if keys < columns.intersection(table.key)]
    if table.role and not any(table.column(name).measure == "quantity" for name in given):
        # A sheet without quantities, such as a price list, is a look-up for demand even if it has
        # the same keys. Its rows for what nobody orders must not become rows of demand.
        finer += [columns for columns in others if "mean" in columns and keys <= columns]
    if not (keys and values and finer) or any(values & columns for columns in finer):
        return False
    lacking = frozenset.union(*finer).intersection(table.key) - keys
    if table.wide and not any(table.column(name).required for name in lacking):
        # A lane's row is valid without a product or a period, so a sheet of lanes that lacks only
        # such optional keys is no look-up: its rows are stacked with the others.
        return False
    # A capacity or a fixed cost may be copied to each period or scenario. Copying it to each
    # product would multiply an amount that the products share.
    has_totals = any(table.column(v).measure in ("quantity", "money", "resource") for v in values)
    return not has_totals or lacking <= {"period", "scenario"}


def _given_columns(table: Table, cells: Cells) -> frozenset[str]:
    """The names of the table's columns that a sheet has."""
    return frozenset(column.name for column in table.columns if column.name in cells.frame)


def _is_empty(values: pd.Series) -> Array:
    return (values.isna() | (values == "")).to_numpy()


def _named(frame: pd.DataFrame, table: Table) -> pd.DataFrame:
    """`frame`, labelled with its table's name, which `Faults.flag` reports."""
    frame.attrs = {"table": table.name, "across": None}
    return frame


def _merged(table: Table, parts: Sequence[Part], faults: Faults) -> pd.DataFrame:
    """Stack the parts, and merge the rows that have the same keys.

    A column is totalled if the user has mapped it with `(sum)`, or if it is a cost that sheets give
    under different mapped headings, such as Haul and Toll. Any other column must agree. A key that
    is repeated among sheets with the same columns is a fault, unless its rows are summed.
    """
    summed = {c.name for c in table.columns for p in parts if p.cells.heading(c.name).is_summed}
    added = {column.name for column in table.columns if _is_added(column, parts)}
    frames = [p.frame.drop_duplicates() if _may_repeat_sites(table, p) else p.frame for p in parts]
    frame = frames[0] if len(frames) == 1 else _named(pd.concat(frames), table)
    key = list(table.key) or [c.name for c in table.columns if c.kind == "text" and summed]
    for one, other in itertools.permutations(parts, 2):
        _require_alike_to_add(table, one, other, faults)
    if not key or not (frame.duplicated(key).any() or summed):
        return frame
    group = frame.groupby(key, dropna=False, sort=False).ngroup().to_numpy()
    sheet = np.repeat(np.arange(len(parts)), list(map(len, frames)))
    given = [_given_columns(table, part.cells) for part in parts]
    layouts = [
        (names, *(part.cells.heading(name).typed.casefold() for name in added))
        for names, part in zip(given, parts, strict=True)
    ]
    # Sheets with the same columns are stacked, so their rows must differ unless they are summed.
    stack = np.array([layouts.index(layout) for layout in layouts])[sheet]
    may_repeat = np.array([_may_repeat_sites(table, p) or p.cells.is_summed for p in parts])[sheet]
    repeated = pd.DataFrame({"group": group, "stack": stack}).duplicated().to_numpy() & ~may_repeat
    first = np.unique(group, return_index=True)[1]
    if repeated.any():
        cells = parts[sheet[repeated][0]].cells
        _flag_repeated(table, frame, repeated, first[group], cells, faults)
        return frame

    merged, is_alone = frame.iloc[first].copy(), np.bincount(group)[group] == 1
    overlapping = set(stack[~is_alone]) & set(stack[is_alone])
    if added and len(overlapping) > 1:
        # Where costs from two sheets are added, a row in only one of them is a fault: a lane with a
        # toll but no haulage cost would pass for a cheap lane.
        is_lacking = is_alone & np.isin(stack, list(overlapping))
        faults.flag(frame, is_lacking, min(added), "the sheet that it is added to has no such row")
    for name in sorted(frozenset.union(*given).difference(key)):
        column, values = table.column(name), frame[name].mask(_is_empty(frame[name]))
        rows = values.groupby(group)
        if name in summed | added:
            merged[name] = rows.sum(min_count=1).to_numpy()
            faults.note(table.name, name, "its rows with the same keys are added")
            is_given = np.array([name in names for names in given])[sheet]
            is_unlimited = (
                values.isna() & is_given & (rows.transform("count") > 0) & column.unlimited
            )
            cause = "it is empty, and so unlimited, which cannot be added"
            faults.flag(frame, is_unlimited, name, cause)
            faults.flag(merged, merged[name] < column.least, name, "its sum is negative")
            continue
        merged[name] = rows.first().fillna("" if column.kind == "text" else np.nan).array
        differs = (values.notna() & (values != rows.transform("first"))).to_numpy()
        keys = " and ".join(each for each in key if each in given[0])
        cause = f"it differs from an earlier row with the same {keys}; keep one value"
        cause += f", or map it to '{name} (sum)' to add them" * column.is_money
        faults.flag(frame, differs, name, cause)
    return merged


def _require_alike_to_add(table: Table, one: Part, other: Part, faults: Faults) -> None:
    """Add a fault if two sheets give a cost that is to be added, but have different key columns.

    Their rows would not be merged, so a duty for each product would replace the lane's haulage cost
    instead of adding to it.
    """
    keys = [_given_columns(table, part.cells).intersection(table.key) for part in (one, other)]
    for column in table.columns if keys[0] - keys[1] else ():
        pair = [h for part in (one, other) if (h := part.cells.headings.get(column.name))]
        is_further = column.is_money and len({h.typed for h in pair}) > 1
        if len(pair) > 1 and any(h.is_summed or (h.is_mapped and is_further) for h in pair):
            shared = sorted(keys[0] & keys[1])
            if shared and len(one.frame[shared].merge(other.frame[shared].drop_duplicates())):
                cause = f"{one.cells.source!r} and {other.cells.source!r} both give it, and cannot "
                cause += f"be added unless both have the column {min(keys[0] - keys[1])}"
                faults.add(table.name, None, column.name, cause)


def _is_added(column: Column, parts: Sequence[Part]) -> bool:
    """Whether sheets give a cost under different mapped headings, such as Haul and Toll, to add."""
    headings = [p.cells.heading(column.name) for p in parts if column.name in p.cells.frame]
    names = {heading.typed.casefold() for heading in headings}
    return column.is_money and len(names) > 1 and all(heading.is_mapped for heading in headings)


def _may_repeat_sites(table: Table, part: Part) -> bool:
    """Whether a sheet may list a site more than once.

    A sheet that gives both sites and their demand names a site once for each of its products.
    """
    return table.name == "sites" and len(part.cells.use.tables) > 1


def _flag_repeated(
    table: Table, frame: pd.DataFrame, repeated: Array, first: Array, cells: Cells, faults: Faults
) -> None:
    """Add a fault for each row whose keys an earlier row has.

    `first` gives, for each row, the position of the first row with its keys. `cells` are those of
    the sheet with the first repeated row.
    """
    causes = [
        f"{', '.join(repr(v) for v in values if not is_blank(v))} is already in row {row}"
        for values, row in zip(
            frame[list(table.key)][repeated].values, frame.index[first[repeated]], strict=True
        )
    ]
    orders = [name for name in ("mean", "quantity") if name in cells.frame and table.role]
    if orders and not cells.across and faults.has_mapping:
        key, meaning = cells.key(orders[0]), f"{orders[0]} (sum)"
        causes[0] += f". To add such rows, as order lines, give {remedy(key, meaning)}"
        faults.questions[key] = "rows have the same keys", {meaning: "To add them"}
    faults.flag(frame, repeated, table.key[0], causes)


def _look_up(
    table: Table, frame: pd.DataFrame, extra: pd.DataFrame, given: frozenset[str], faults: Faults
) -> None:
    """Fill columns of `frame` from the look-up `extra`, matching on the keys that `extra` has."""
    keys = [name for name in table.key if name in given]
    extra = extra.drop_duplicates(keys)
    row = pd.MultiIndex.from_frame(extra[keys]).get_indexer(pd.MultiIndex.from_frame(frame[keys]))
    for name in given.difference(keys):
        looked_up = extra[name].iloc[row].to_numpy()
        is_found = (row >= 0) & ~_is_empty(pd.Series(looked_up))
        differs = is_found & ~_is_empty(frame[name]) & (frame[name].to_numpy() != looked_up)
        faults.flag(frame, differs, name, "two sheets give it different values; keep one")
        frame[name] = frame[name].mask(is_found, looked_up)
    is_unmatched = ~np.isin(np.arange(len(extra)), row)
    faults.warn_once(extra, is_unmatched, keys[0], "it matches no row")
    # An unused row of the look-up is harmless only if every row of `frame` has found a match.
    # Unmatched rows on both sides suggest a misspelt name.
    cause = "no row of the other sheets matches it, and some of theirs have no match here"
    faults.flag(extra, is_unmatched & (row < 0).any(), keys[0], cause)

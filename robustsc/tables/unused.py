"""Rows and columns that no table reads.

A column that is plainly a remark is skipped with a warning. Any other unknown column is a fault,
since it may change the answer. Rows of totals are skipped, as they are not sites, products or
observations.
"""

import re
from collections.abc import Collection, Iterable, Sequence
from numbers import Real
from typing import Any

import numpy as np
import pandas as pd

from robustsc._checks import Array, listed
from robustsc.tables import vocabulary
from robustsc.tables.cells import Cells, Context
from robustsc.tables.faults import misspelt
from robustsc.tables.files.grid import UNCALCULATED, Shown, as_text, is_blank, names_in
from robustsc.tables.mapping import IGNORE, WILDCARD, unheaded
from robustsc.tables.schema import Column, Table, simplified
from robustsc.tables.units import read_unit, stated_in, unbracketed
from robustsc.tables.values import read_number

# How many cells at the top of a column are examined to judge what it holds.
_SAMPLE = 200

# A label that may be a total or a real name, such as `All regions` or `All Purpose`.
_LIKE_A_TOTAL = re.compile(r"(?i)^all( |$)|\b(sub)?totals?\b")


def is_numeric(values: pd.Series) -> bool:
    """Whether most of the filled cells are numbers."""
    filled = (cell for cell in values if not is_blank(cell))
    kinds = [_is_number(cell) for cell, _ in zip(filled, range(_SAMPLE), strict=False)]
    return 2 * sum(kinds) >= len(kinds) > 0


def _is_number(cell: object) -> bool:
    if isinstance(cell, str):
        return bool(read_number(cell).values) or cell == UNCALCULATED
    return isinstance(cell, Real | Shown) and not isinstance(cell, bool)


def is_remark(values: pd.Series, position: int, others: Iterable[Any] = ()) -> bool:
    """Whether a column holds only names, addresses, notes or row numbers, and so may be skipped.

    `others` are the headings of the neighbouring columns.
    """
    spelled, words = simplified(as_text(values.name)), vocabulary.words_of(as_text(values.name))
    # A heading that ends in a word such as "city" or "phone" is a remark only over text: Kansas
    # City may head a column of costs, and Phone a column of demand.
    is_prose = spelled == "country" or (
        words and words[-1] in vocabulary.NOTES | vocabulary.ADDRESSES
    )
    if (is_prose and not is_numeric(values)) or spelled in vocabulary.LABELS | vocabulary.NOTES:
        return True
    if spelled == "state":
        # "State" may be a site's status, so it is a remark only beside other parts of an address.
        return any(simplified(as_text(other)) in ("address", "city", "zip") for other in others)
    if spelled and spelled not in vocabulary.ROW_NUMBERS:
        return False
    numbers = [text for text in map(as_text, values.head(_SAMPLE)) if text]
    are_distinct_integers = len(set(numbers)) == len(numbers) and all(map(str.isdecimal, numbers))
    looks_like_row_numbers = position == 0 or numbers[:2] in (["0", "1"], ["1", "2"])
    return are_distinct_integers and looks_like_row_numbers


def unit_in_prose(cells: Iterable[Any]) -> str:
    """The first of the cells whose text may state a multiple, or "" if there is none."""
    for cell in (each for each in cells if isinstance(each, str) and len(each) > 1):
        unit = read_unit(stated_in(cell), is_money=True)
        if unit.factor != 1 or vocabulary.LIKE_A_MULTIPLE.fullmatch(unit.doubt):
            return cell
    return ""


def judge_columns(readers: Sequence[tuple[Table, Cells]], context: Context) -> None:
    """Skip with a warning, or ask the user about, each column of a sheet that no table reads.

    Columns of notes, addresses and the like are skipped. Any other may change the answer, and so is
    a fault. `readers` has each table that the sheet gives, with its cells.
    """
    table, cells = readers[-1]
    others = [values.name for values in cells.unread.values()]
    for position, values in cells.unread.items():
        if not all(position in each.unread for _, each in readers) or not names_in(values):
            continue
        heading = as_text(values.name) or unheaded(position)
        key, spelled = f"{cells.source}.{heading}", simplified(heading)
        is_skipped = is_remark(values, position, others) or (cells.across and is_total(heading))
        if not (is_skipped or spelled in map(simplified, table.remarks)):
            _ask_about_column(readers, heading, values, context)
        elif spelled.endswith(tuple(vocabulary.NOTES)) and (
            unit := unit_in_prose(names_in(values.head(_SAMPLE)))
        ):
            cause = f"{unit!r} may state a unit, which is not applied row by row"
            context.faults.ask(table.name, heading, cause, key, {IGNORE: "If it states none"})
        else:
            context.faults.warn(table.name, None, heading, "it is not used")
            context.understood[cells.source][heading] = IGNORE


def _ask_about_column(
    readers: Sequence[tuple[Table, Cells]], heading: str, values: pd.Series, context: Context
) -> None:
    """Add the fault for an unknown column, with the lines of the mapping that would mend it.

    A meaning is proposed only for a misspelt heading, or for an ambiguous one. For the latter the
    message quotes our column's description, so that the user can tell whether it is theirs.
    """
    (table, cells), spelled = readers[-1], simplified(heading)
    absent = [(t, c) for t, each in readers for c in t.columns if c.name not in each.frame]
    spellings = {
        key: c.name
        for t, c in absent
        for key, spelled_column in t._spellings.items()
        if spelled_column is c
    }
    meant = [c for _, c in absent if spelled in map(simplified, c.ambiguous)]
    key, answers = f"{cells.source}.{heading}", dict[str, str]()
    if meant:
        cause = f"it has several meanings. Ours is {meant[0].name}: {meant[0].help.rstrip('.')}"
        answers[meant[0].name] = "If that is yours"
    elif len(spelled) > 5 and spelled.isalpha() and (close := misspelt(spelled, spellings)):
        cause = f"it is not known; did you mean {spellings[close]!r}? Rename it, or map it"
        answers[spellings[close]] = "If so"
    else:
        cause = "it is not known, and may change the answer"
        cause += f". If it is a column of ours, map it: {key} = COLUMN" * context.faults.has_mapping
    context.faults.ask(table.name, heading, cause, key, answers | {IGNORE: "If it plays no part"})
    # Several unknown columns of numbers may be a wide table, with a column for each product or
    # scenario. Propose the line of the mapping that says so, such as `Sheet.* = product`.
    across_names = [
        c.name for t, c in absent if c.heads and c.heads not in cells.frame and t is table
    ]
    across_names += [cells.across[0]] if cells.across and not table.wide else []
    if (
        across_names
        and not answers
        and is_numeric(values)
        and len(cells.unread) + bool(cells.across) > 1
    ):
        answers = {name: f"If there is one for each {name}" for name in dict.fromkeys(across_names)}
        cause = "its columns of numbers are not known"
        context.faults.ask(table.name, None, cause, f"{cells.source}.{WILDCARD}", answers)


def is_total(name: str, others: Collection[str] = ()) -> bool:
    """Whether `name` labels a total: `Total`, or `Leeds Total` if Leeds is among `others`."""
    rest, _, last = name.rpartition(" ")
    word = last if rest in others else unbracketed(name)
    return bool(vocabulary.TOTALS.fullmatch(vocabulary.folded(word).strip(" :*")))


def totals_in(table: Table, frame: pd.DataFrame, cells: Cells, context: Context) -> Array:
    """A mask of the rows of the parsed `frame` that are totals, which are noted as skipped.

    The label alone does not decide, since Total is also a firm and a toothpaste. Where a label may
    be a real name, its row must also be the sum of other rows.
    """
    is_total_row = np.zeros(len(frame), dtype=bool)
    labels = [c for c in table.columns if c.kind == "text" and c.name in cells.frame]
    for column in (each for each in labels if len(frame) > 1 and not each.choices):
        names = frame[column.name]
        undeclared = set(names.unique()) - (context.known(column) if column.refers_to else {""})
        clear_totals = {name for name in undeclared if is_total(name, context.known(column))}
        possible_totals = {name for name in undeclared if _LIKE_A_TOTAL.search(name)} - clear_totals
        if column.refers_to or column.name == "period":
            # A row labelled Average is a summary if the label stands for a period, or is not among
            # the names that another table defines. Elsewhere it may be a real name, as of a
            # scenario.
            clear_totals |= {name for name in undeclared if name.casefold() in vocabulary.AVERAGES}
            is_total_row |= names.isin(
                clear_totals if column.refers_to else clear_totals | possible_totals
            ).to_numpy()
        elif table.key == (column.name,) and "role" in cells.frame:
            is_total_row |= (
                names.isin(clear_totals | possible_totals) & (frame.role == "")
            ).to_numpy()
            clear_totals, possible_totals = set(), set()
        is_suspect = names.isin(clear_totals | possible_totals).to_numpy(copy=True)
        is_suspect[-1] |= column.required and not names.iloc[-1]
        adds_up = np.zeros(len(frame), dtype=bool)
        for row in np.flatnonzero(is_suspect & ~is_total_row).tolist():
            adds_up[row] = _adds_up(table, column, frame, row, ~is_suspect & ~is_total_row)
        # If one row labelled Total adds up, all rows with that label are totals. A label that only
        # resembles a total, such as All Purpose, must add up in every one of its rows.
        proven = (
            possible_totals - set(names[is_suspect & ~adds_up]) if len(set(names)) > 2 else set()
        )
        is_total_row |= (
            names.isin(proven | (set(names[adds_up]) - possible_totals)).to_numpy() & is_suspect
        )
    if is_total_row.any():
        place = f"row {listed(map(str, frame.index[is_total_row].unique()), 8, counts_rest=False)}"
        context.faults.note(table.name, place, "a total there is skipped")
    return is_total_row


def _adds_up(
    table: Table, column: Column, frame: pd.DataFrame, row: int, is_ordinary: Array
) -> bool:
    """Whether some amount in `row` is, within 0.2%, the sum of a group of ordinary rows.

    `is_ordinary` marks the rows that are not suspected of being totals. Two groups are tried: the
    rows that agree with `row` in every label but `column`, and the run of rows just above it.
    """
    alike, position = is_ordinary.copy(), np.arange(len(frame))
    for each in (c.name for c in table.columns if c.kind == "text" and c is not column):
        if (label := frame[each].iloc[row]) and not is_total(label):
            alike &= (frame[each] == label).to_numpy()
    above = (position > np.flatnonzero(~is_ordinary[:row]).max(initial=-1)) & (position < row)
    # A price may equal a sum of other prices by chance, so prices are compared only if the row has
    # no other numbers.
    filled = [c for c in table.columns if c.kind != "text" and frame[c.name].iloc[row] > 0]
    numbers = frame[[c.name for c in [c for c in filled if c.measure != "price"] or filled]].values
    sums = [np.nansum(numbers[rows], axis=0) for rows in (alike, above) if rows.any()]
    return any(np.isclose(each, numbers[row], rtol=2e-3, atol=0).any() for each in sums)

"""Columns that no table reads. A plain remark is skipped, and anything else stops the run."""

from collections.abc import Iterable, Sequence
from numbers import Real
from typing import Any

import pandas as pd

from robustsc.tables import words
from robustsc.tables.cells import Cells, Context, as_text, is_blank, names_in
from robustsc.tables.faults import misspelt
from robustsc.tables.grid import UNCALCULATED, Shown
from robustsc.tables.mapping import IGNORE, OTHERS, unheaded
from robustsc.tables.numbers import read_number
from robustsc.tables.schema import Table, simplified
from robustsc.tables.totals import is_total
from robustsc.tables.units import read_unit, stated_in

_SAMPLE = 200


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
    """Whether a column is names, addresses, notes or row numbers. `others` head its neighbours."""
    spelled, said = simplified(as_text(values.name)), words.words_of(as_text(values.name))
    # Kansas City may head a column of costs, and Phone one of demand.
    is_prose = spelled == "country" or (said and said[-1] in words.NOTES | words.ADDRESSES)
    if (is_prose and not is_numeric(values)) or spelled in words.LABELS | words.NOTES:
        return True
    if spelled == "state":
        # On its own it may be a site's status.
        return any(simplified(as_text(other)) in ("address", "city", "zip") for other in others)
    if spelled and spelled not in words.ROW_NUMBERS:
        return False
    numbers = [text for text in map(as_text, values.head(_SAMPLE)) if text]
    is_counted = len(set(numbers)) == len(numbers) and all(map(str.isdecimal, numbers))
    is_first = position == 0 or numbers[:2] in (["0", "1"], ["1", "2"])
    return is_counted and is_first


def unit_in_prose(cells: Iterable[Any]) -> str:
    """The first text that may state a multiple."""
    for cell in (each for each in cells if isinstance(each, str) and len(each) > 1):
        unit = read_unit(stated_in(cell), is_money=True)
        if unit.factor != 1 or words.LIKE_A_MULTIPLE.fullmatch(unit.doubt):
            return cell
    return ""


def judge_columns(readers: Sequence[tuple[Table, Cells]], context: Context) -> None:
    """`readers` are all the tables that one sheet gives."""
    table, cells = readers[-1]
    others = [values.name for values in cells.unread.values()]
    for position, values in cells.unread.items():
        if not all(position in each.unread for _, each in readers) or not names_in(values):
            continue
        heading = as_text(values.name) or unheaded(position)
        key, spelled = f"{cells.source}.{heading}", simplified(heading)
        is_skipped = is_remark(values, position, others) or (cells.across and is_total(heading))
        if not (is_skipped or spelled in map(simplified, table.remarks)):
            _ask(readers, heading, values, context)
        elif spelled.endswith(tuple(words.NOTES)) and (
            unit := unit_in_prose(names_in(values.head(_SAMPLE)))
        ):
            cause = f"{unit!r} may state a unit, which is not applied row by row"
            context.faults.ask(table.name, heading, cause, key, {IGNORE: "If it states none"})
        else:
            context.faults.warn(table.name, None, heading, "it is not used")
            context.understood[cells.source][heading] = IGNORE


def _ask(
    readers: Sequence[tuple[Table, Cells]], heading: str, values: pd.Series, context: Context
) -> None:
    """A meaning is proposed only for a slip in spelling, or with the column's own description."""
    (table, cells), spelled = readers[-1], simplified(heading)
    absent = [(t, c) for t, each in readers for c in t.columns if c.name not in each.frame]
    spellings = {key: c.name for t, c in absent for key, own in t._spellings.items() if own is c}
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
    tops = [c.name for t, c in absent if c.heads and c.heads not in cells.frame and t is table]
    tops += [cells.across[0]] if cells.across and not table.wide else []
    if tops and not answers and is_numeric(values) and len(cells.unread) + bool(cells.across) > 1:
        answers = {name: f"If there is one for each {name}" for name in dict.fromkeys(tops)}
        cause = "its columns of numbers are not known"
        context.faults.ask(table.name, None, cause, f"{cells.source}.{OTHERS}", answers)

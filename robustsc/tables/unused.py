"""Columns and sheets that the schema does not know: skipped if plainly no input, else a fault."""

import re
from collections.abc import Iterable
from numbers import Real

import numpy as np
import pandas as pd

from robustsc.tables import words
from robustsc.tables.cells import Cells, Context, Sheet, as_text, is_blank, names_in
from robustsc.tables.faults import nearest
from robustsc.tables.grid import UNCALCULATED, Shown
from robustsc.tables.headings import match
from robustsc.tables.meanings import IGNORE, OTHERS, remedy
from robustsc.tables.numbers import read_number
from robustsc.tables.schema import Column, Table, simplified
from robustsc.tables.units import Unit, read_unit, unbracketed
from robustsc.tables.words import words_of

_SAMPLE = 200
_HOLDS_UNITS = words.listing("unit units uom measure basis per currency ccy curr scale multiplier")
_SWITCHES = words.listing(
    "active enabled allowed available include included use open status scope valid"
)
_BARS = words.listing("closed blocked exclude excluded inactive disabled forbidden")
_PAID_ONCE = words.listing("fixed setup opening total")
_OFF = words.listing("no n false 0 inactive disabled closed blocked forbidden excluded")
_ON = words.listing("yes y true 1 x")


def is_numeric(values: pd.Series) -> bool:
    """Whether most of the filled cells are numbers, or start as one, as `100 t` does."""
    filled = (cell for cell in values if not is_blank(cell))
    kinds = [_is_number(cell) for cell, _ in zip(filled, range(_SAMPLE), strict=False)]
    return 2 * sum(kinds) >= len(kinds) > 0


def _is_number(cell: object) -> bool:
    if not isinstance(cell, str):
        return isinstance(cell, Real | Shown) and not isinstance(cell, bool)
    is_amount = re.fullmatch(r"[\d.,]+ ?[^\W\d]{1,8}|unlimited|inf", cell.strip(), re.IGNORECASE)
    return bool(is_amount or read_number(cell).values or cell == UNCALCULATED)


def judge_column(table: Table, sheet: Sheet, position: int, cells: Cells, context: Context) -> None:
    faults, values = context.faults, sheet.frame.iloc[:, position]
    heading = as_text(sheet.frame.columns[position])
    if context.meanings and (unit := _multiple_in_cells(values)):
        cause = f"the unit {unit!r} is not applied row by row; convert the numbers to one unit, "
        cause += "put that in their heading, and delete this column"
        faults.add(table.name, None, heading or str(position + 1), cause)
        return
    if not heading:
        if not all(map(is_blank, values)):
            faults.warn(table.name, None, str(position + 1), "it has no heading and is not used")
        return
    if any(match(other, [heading], sheet.source, context) for other in sheet.siblings):
        return
    absent = [column for column in table.columns if column.name not in cells.frame]
    # Model is no misspelling of mode, nor Rate of date.
    spellings = {
        key: c.name
        for key, c in table._spellings.items()
        if c in absent and not (c.if_needed and (key != c.name or len(key) < 5))
    }
    key = f"{sheet.source}.{heading}"
    if close := nearest(simplified(heading), spellings, cutoff=0.8):
        cause = f"it is not known; did you mean {spellings[close]!r}?"
        if context.meanings:
            cause += f" Rename it, or give {remedy(key, spellings[close])}"
        faults.add(table.name, None, heading, cause)
    elif context.meanings and (doubt := _doubt(table, sheet, heading, values, absent)):
        cause = f"{doubt}. To leave it out, give {remedy(key, IGNORE)}"
        faults.add(table.name, None, heading, cause)
    else:
        faults.warn(table.name, None, heading, "it is not used")
        if names_in(values) - {"0"} and not is_never_input(heading):
            faults.skipped[table.name, heading] = key


def _doubt(
    table: Table, sheet: Sheet, heading: str, values: pd.Series, absent: list[Column]
) -> str:
    """Why the column may change the answer, with the remedy. Empty if it plainly does not."""
    said, key = set(words_of(unbracketed(heading))), f"{sheet.source}.{heading}"
    is_of_units = simplified(heading) in _HOLDS_UNITS or (
        said & _HOLDS_UNITS and not is_numeric(values)
    )
    if is_of_units and (doubt := _doubt_of_units(values)):
        return f"{doubt}; first convert the numbers to one unit, and put that in their heading"
    if said & (_SWITCHES | _BARS):
        answers = {name.casefold() for name in names_in(values)}
        is_switch = not is_numeric(values) or answers <= {"0", "1"}
        if is_switch and answers & (_ON if said & _BARS else _OFF):
            return "it seems to switch some rows off; delete those rows"
    if is_never_input(heading) or not is_numeric(values):
        return ""
    numbers = [column for column in absent if column.kind != "text"]
    fitting = [c for c in numbers if c.measure != "price" or not said & _PAID_ONCE]
    fitting = [c for c in fitting if c.is_money or not said & words.MONEY]
    likely = max(fitting, key=lambda column: column.hinted_by(said), default=None)
    if likely and likely.hinted_by(said):
        return f"it may be the {likely.name}. If so, give {remedy(key, likely.name)}"
    is_further = (
        said & words.MONEY and not (len(said) == 2 and "total" in said)
    ) or said & words.LEAST
    if is_further and names_in(values) != {"0"}:
        return "it may change the answer, but the table has no place for it"
    is_explained = said & words.SELDOM_INPUT or any(c.hinted_by(said) for c in table.columns)
    if is_further or is_explained or not numbers or _counts_rows(values):
        return ""
    return _guesses(sheet, key, absent, numbers)


def _multiple_in_cells(values: pd.Series) -> str:
    """A cell of text that says nothing but a multiple, such as `per 100 units`."""
    for text in sorted(names_in(values.head(_SAMPLE))):
        is_worded = len(text) > 3 and not read_number(text).values and not text[0].isdigit()
        unit = read_unit(text, is_money=True) if is_worded else Unit()
        if unit.factor != 1 and not unit.remarks:
            return text
    return ""


def is_never_input(name: str) -> bool:
    said = words_of(unbracketed(name))
    return bool(words.NEVER_INPUT.intersection(said) or words.NEVER_PHRASES.search(" ".join(said)))


def _guesses(sheet: Sheet, key: str, absent: list[Column], numbers: list[Column]) -> str:
    names = [column.name for column in numbers]
    if not (tops := [column for column in absent if column.heads in names]):
        return (
            f"it is not known, and holds numbers. If it is one of {', '.join(names)}, say which, "
            f"as in {remedy(key, names[0])}"
        )
    guesses = [f"If it is the {tops[0].heads}, give {remedy(key, tops[0].heads)}"]
    guesses += [
        f"If there is one for each {top.name}, give {remedy(f'{sheet.source}.{OTHERS}', top.name)}"
        for top in tops
    ]
    return ". ".join(["it is not known", *guesses])


def _doubt_of_units(values: pd.Series) -> str:
    units = {text: read_unit(text, is_money=True) for text in sorted(names_in(values))}
    for text, unit in units.items():
        is_for_more = unit.per_distance or unit.per_amount in words.LOADS.values()
        if unit.factor != 1 or unit.hints_at_multiple or is_for_more:
            return f"the unit {text!r} is not applied row by row"
    masses = set(words.MASSES.values())
    for kinds in (
        {unit.currencies: text for text, unit in units.items() if unit.currencies},
        {unit.period: text for text, unit in units.items() if unit.period},
        {name: text for text, u in units.items() if (name := u.amount or u.per_amount) in masses},
    ):
        if len(kinds) > 1:
            return "its rows are in both {!r} and {!r}".format(*kinds.values())
    return ""


def _counts_rows(values: pd.Series) -> bool:
    numbers = pd.to_numeric(values, errors="coerce").to_numpy(dtype=float)
    return len(numbers) > 2 and numbers[0] in (0, 1) and bool((np.diff(numbers) == 1).all())


def table_of_role(name: str, tables: Iterable[Table]) -> Table | None:
    """That of a sheet such as Plants, which is named for what its rows are."""
    return next((t for t in tables for c in t.columns if c.required and c.choice_named(name)), None)


def table_hinted_by(name: str, schema: tuple[Table, ...]) -> Table | None:
    """The table that a sheet called `name` probably belongs to."""
    said = {form for word in words_of(unbracketed(name)) for form in (word, word.removesuffix("s"))}
    if own := table_of_role(name, schema):
        return own
    for table in sorted(schema, key=lambda table: table.name != "demand"):
        names = {word.removesuffix("s") for word in (table.name, *table.synonyms, *table.hints)}
        if said & names:
            return table
    return None

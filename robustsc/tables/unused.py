"""Columns and sheets that the schema does not know: skipped if plainly no input, else a fault."""

import re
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
from robustsc.tables.units import read_unit, unbracketed
from robustsc.tables.words import words_of

_SAMPLE = 200
_HOLDS_UNITS = words.listing("unit units uom unitofmeasure currency ccy curr scale multiplier")
_SWITCHES = words.listing("active enabled allowed available include included use open status")
_PAID_ONCE = words.listing("fixed setup opening total")
_OFF = words.listing("no n false 0 inactive disabled closed blocked forbidden excluded")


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
    if not heading:
        if not all(map(is_blank, values)):
            faults.warn(table.name, None, str(position + 1), "it has no heading and is not used")
        return
    if any(match(other, [heading], sheet.source, context) for other in sheet.siblings):
        return
    absent = [column for column in table.columns if column.name not in cells.frame]
    spellings = {key: c.name for key, c in table._spellings.items() if c in absent}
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


def _doubt(
    table: Table, sheet: Sheet, heading: str, values: pd.Series, absent: list[Column]
) -> str:
    """Why the column may change the answer, with the remedy. Empty if it plainly does not."""
    said, key = set(words_of(unbracketed(heading))), f"{sheet.source}.{heading}"
    if simplified(heading) in _HOLDS_UNITS and (doubt := _doubt_of_units(values)):
        return f"{doubt}; convert the numbers to one unit, and put that in their heading"
    if said and said <= _SWITCHES | {"is"} and {n.casefold() for n in names_in(values)} & _OFF:
        return "it seems to switch some rows off; delete those rows"
    if said & words.NEVER_INPUT or not is_numeric(values):
        return ""
    numbers = [column for column in absent if column.kind != "text"]
    fitting = [c for c in numbers if c.measure != "price" or not said & _PAID_ONCE]
    likely = max(fitting, key=lambda column: column.hinted_by(said), default=None)
    if likely and likely.hinted_by(said):
        return f"it may be the {likely.name}. If so, give {remedy(key, likely.name)}"
    is_further = (said & words.MONEY and "total" not in said) or said & words.LEAST
    if is_further and names_in(values) != {"0"}:
        return "it may change the answer, but the table has no place for it"
    is_explained = said & words.SELDOM_INPUT or any(c.hinted_by(said) for c in table.columns)
    if is_further or is_explained or not numbers or _counts_rows(values):
        return ""
    return _guesses(sheet, key, absent, numbers)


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
    if scaled := [t for t, u in units.items() if u.factor != 1 or u.hints_at_multiple]:
        return f"the unit {scaled[0]!r} is not applied row by row"
    for kind in ("currencies", "amount"):
        examples = {
            getattr(unit, kind): text for text, unit in units.items() if getattr(unit, kind)
        }
        if len(examples) > 1 and (
            kind == "currencies" or set(examples) <= {*words.MASSES.values()}
        ):
            return "its rows are in both {!r} and {!r}".format(*examples.values())
    return ""


def _counts_rows(values: pd.Series) -> bool:
    numbers = pd.to_numeric(values, errors="coerce").to_numpy(dtype=float)
    return len(numbers) > 2 and numbers[0] in (0, 1) and bool((np.diff(numbers) == 1).all())


def table_hinted_by(name: str, schema: tuple[Table, ...]) -> Table | None:
    """The table that a sheet called `name` probably belongs to."""
    said = {form for word in words_of(unbracketed(name)) for form in (word, word.removesuffix("s"))}
    if said & words.NEVER_INPUT:
        return None
    for table in schema:
        if any(column.required and column.choice_named(name) for column in table.columns):
            return table
    for table in sorted(schema, key=lambda table: table.name != "demand"):
        names = {word.removesuffix("s") for word in (table.name, *table.synonyms, *table.hints)}
        if said & names:
            return table
    return None

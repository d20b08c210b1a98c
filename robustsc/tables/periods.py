"""Periods in a sheet: a column for each period, or one column of months, dates or years.

Labels are parsed as people write them: numbers, dates, weeks, months, quarters and years.
"""

import datetime
import re
from typing import NamedTuple

import pandas as pd

from robustsc.tables import vocabulary
from robustsc.tables.cells import Cells, Certainty, Context, Sheet
from robustsc.tables.files.grid import Shown, as_text, names_in, texts
from robustsc.tables.headings import mapped, splits
from robustsc.tables.mapping import IGNORE, WILDCARD
from robustsc.tables.schema import Column, Table, simplified
from robustsc.tables.units import bracketed, read_unit, unbracketed

# For the headings along the top of a wide table: by position, the label and the unit in each.
Labels = dict[int, tuple[str, str]]

_MONTHS = "january february march april may june july august september october november december"
_YEAR = r"(?P<year>(?:19|20|21)\d\d)"
_ANY_YEAR = r"(?P<year>\d\d|\d{4})"
_DAY, _MONTH = r"(?P<day>\d\d?)(?:st|nd|rd|th|\.)?", r"(?P<month>[a-z]{3,9})\.?"
# A time of day after a date, which is dropped, as is a `_WEEKDAY` before it.
_CLOCK = re.compile(r"[ t]\d\d?:\d\d(:\d\d(\.\d+)?)?( ?[ap]m|z|[+-]\d\d:\d\d)?$")
_WEEKDAY = re.compile(r"^(mon|tues?|wed(nes)?|thu(rs)?|fri|sat(ur)?|sun)(day)?,? ")
# The words that may precede a period's number, as in `Week 3` or `Q1`, each with the length of
# period that it implies, or "" if it implies none.
_PERIOD_WORDS = vocabulary.TIMES | {"w": "week", "cw": "week", "kw": "week", "q": "quarter"}
_PERIOD_WORDS |= {"m": "month", "fy": "year", "period": "", "s": "", "p": "", "t": "", "": ""}


def periods_across(
    table: Table, sheet: Sheet, across: Column, context: Context
) -> tuple[Column, Labels] | None:
    """Recognise a sheet with a column for each period, or return None.

    Returns the table's column that the cells hold, and by position each heading's period and unit.
    """
    known = {
        heading.position for heading in sheet.headings if heading.certainty <= Certainty.LISTED
    }
    typed = {k: as_text(h) for k, h in enumerate(sheet.frame.columns) if k not in known}
    options = [table.column(name) for name in across.spans]
    wildcard = mapped(table, sheet.source, WILDCARD, context)
    options = (
        [wildcard.column]
        if wildcard and wildcard.column and wildcard.column.kind != "text"
        else options
    )
    parsed = {k: each for k, text in typed.items() if (each := _split_period(text, options))}
    is_lone_month = any(each[0].isalpha() for each in parsed.values())
    # Headings such as 101 and 102 look like periods, but the user's line `Sheet.* = product` in the
    # mapping (`wildcard`) may say that they are products.
    if wildcard and wildcard.column not in (across, *options):
        return None
    if not parsed or (len(parsed) < 2 and not wildcard and not is_lone_month):
        return None
    # A year beside months may head their total, so years count only if there is no finer period.
    finer = {k: each for k, each in parsed.items() if not re.fullmatch(r"\d{4}", each[0])}
    parsed = finer or parsed
    named_column = next(iter(parsed.values()))[1]
    labels = {
        k: (each[0], bracketed(typed[k])) for k, each in parsed.items() if each[1] is named_column
    }
    inside = named_column or _inferred_column(sheet, labels, options)
    given = [heading.column for heading in sheet.headings if heading.position not in labels]
    if (inside or options[0]) in given and (inside or all(each in given for each in options)):
        return None
    if inside is None:
        answers = {c.name: f"For the {c.name}" for c in options if c not in given}
        cause = "it has a column for each period, but does not say what they hold"
        context.faults.ask(table.name, None, cause, f"{sheet.source}.{WILDCARD}", answers)
    return inside or next(each for each in options if each not in given), labels


def join_years(cells: Cells) -> None:
    """Make one period of a month and its year, so that December comes before the next January."""
    years = cells.frame.pop("year")
    if len(names_in(years)) > 1:
        length = vocabulary.TIMES.get(simplified(cells.heading("period").typed), "")
        pairs = list(zip(texts(cells.frame.period), texts(years), strict=True))
        joined = {pair: in_year(*pair, length) for pair in set(pairs)}
        cells.frame["period"] = [joined[pair] for pair in pairs]


def require_period_is_meant(table: Table, cells: Cells, context: Context) -> None:
    """Ask the user whether a column such as Date or Month is the period, unless that is evident.

    Such a column may only date an order or a quotation. It is taken as the period if some rows
    differ in no other key, in this sheet or under the same heading in an earlier one.
    """
    heading, proven = cells.heading("period"), context.names["headings of periods"]
    spelled = simplified(heading.typed)
    if heading.is_mapped or not heading.column or spelled not in heading.column.if_needed:
        return
    key = pd.DataFrame(
        {name: texts(cells.frame[name]) for name in table.key if name in cells.frame}
    )
    others = [name for name in key if name != "period"]
    if not cells.is_summed and others and (key.duplicated(others) & ~key.duplicated()).any():
        proven.add(spelled)
    if spelled not in proven and key.period.any():
        answers = {"period": "If each is a period of the plan", IGNORE: "To leave it out"}
        cause = "it may or may not be the period"
        context.faults.ask(table.name, heading.typed, cause, cells.key("period"), answers)
        del cells.frame["period"]


def _split_period(typed: str, options: list[Column]) -> tuple[str, Column | None] | None:
    """The period in a heading such as `Jan` or `Cost Jan`, and the column that the rest names.

    The column is None for a bare period. The result is None if the heading holds no period.
    """
    if _is_period(unbracketed(typed)):
        return unbracketed(typed), None
    names = {simplified(name): c for c in options for name in (c.name, *c.synonyms)}
    names |= {name: c for c in options if c.is_money for name in ("cost", "price")}
    candidates = ((rest, names.get(simplified(name))) for name, rest in splits(typed))
    return next(
        ((rest, column) for rest, column in candidates if column and _is_period(rest)), None
    )


def _is_period(label: str) -> bool:
    time = time_of(label) or time_of(label, day_first=False)
    return time is not None and time.is_plainly_a_period


def _inferred_column(sheet: Sheet, labels: Labels, options: list[Column]) -> Column | None:
    """Which of the columns `options` the cells hold, where headings name only a period, as `Jan`.

    The column is inferred if there is only one option, or if a currency marks the cells as money.
    Otherwise the result is None.
    """
    if len(options) == 1:
        return options[0]
    cells = sheet.frame.iloc[:20, list(labels)].to_numpy(dtype=object).ravel()
    units = [unit for _, unit in labels.values()]
    units += [cell.label if isinstance(cell, Shown) else as_text(cell) for cell in cells]
    is_money = any(read_unit(unit, is_money=True).currencies for unit in units)
    return next((column for column in options if column.is_money and is_money), None)


class Time(NamedTuple):
    """A parsed label of a period.

    `scale` is "date", "week", "month", "quarter", "year", "name of month" or "number". `place`
    orders the labels of one scale: it counts days for a date or a week, counts months for a month,
    a quarter or a month's name, and is otherwise the number typed. `word` is what a number counts,
    as in `Week 3`.
    """

    scale: str
    place: int
    word: str = ""

    @property
    def length(self) -> str:
        """The period's length, such as "week" or "month", or "" if the label does not say."""
        if self.scale == "number":
            return _PERIOD_WORDS.get(self.word, "")
        return "" if self.scale == "date" else self.scale.removeprefix("name of ")

    @property
    def is_plainly_a_period(self) -> bool:
        """Whether the label's word, if it has one, suits a period: `Week 3`, but not `Plant 3`."""
        return self.word in _PERIOD_WORDS


def time_of(label: str, day_first: bool = True) -> Time | None:
    """Parse a period's label, or return None. `day_first` says how to read 01/02/2027."""
    text = _WEEKDAY.sub("", _CLOCK.sub("", label.casefold().strip()))
    one, other = ("day", "month") if day_first else ("month", "day")
    for pattern in (
        rf"{_YEAR}[-/.](?P<month>\d\d?)[-/.](?P<day>\d\d?)(/\d{{4}}-\d\d-\d\d)?",
        rf"{_YEAR}(?P<month>\d\d)(?P<day>\d\d)",
        rf"(?P<{one}>\d\d?)[-/.](?P<{other}>\d\d?)[-/.]{_ANY_YEAR}",
        rf"{_DAY}[- /]?{_MONTH}[- /,]*{_ANY_YEAR}",
        rf"{_MONTH} {_DAY},? {_YEAR}",
    ):
        if match := re.fullmatch(pattern, text):
            try:
                date = datetime.date(_year(match), _month(match), int(match["day"]))
            except ValueError:
                return None
            return Time("date", date.toordinal())
    if match := _with_year(r"(?:w|wk|cw|week) ?(?P<week>\d\d?)", text):
        try:
            monday = datetime.date.fromisocalendar(_year(match), int(match["week"]), 1)
        except ValueError:
            return None
        return Time("week", monday.toordinal())
    if match := _with_year(r"q(?P<quarter>[1-4])", text):
        return Time("quarter", 12 * _year(match) + 3 * (int(match["quarter"]) - 1))
    for pattern in (
        rf"{_YEAR}(?:[-/m]|(?=\d\d))(?P<month>\d\d?)",
        rf"(?P<month>\d\d?)[-/.]{_YEAR}",
        rf"{_MONTH}[- /'_]*{_ANY_YEAR}",
        rf"{_YEAR}[- /_]*{_MONTH}",
    ):
        if (match := re.fullmatch(pattern, text)) and 1 <= _month(match) <= 12:
            return Time("month", 12 * _year(match) + _month(match) - 1)
    if (match := re.fullmatch(_MONTH, text)) and _month(match):
        return Time("name of month", _month(match) - 1)
    if match := re.fullmatch(rf"{_YEAR}([.,]0+)?", text):
        return Time("year", _year(match))
    if match := re.fullmatch(r"([^\W\d_]+)[ _-]?(\d{1,9})|(\d{1,9})(?:[.,]0{1,2})?", text):
        return Time("number", int(match[2] or match[3]), match[1] or "")
    return None


def in_year(label: str, year: str, length: str) -> str:
    """Join a period's label and its year into one label, such as `2027-03` or `2027-W09`.

    `length` is what a bare number counts, such as "month".
    """
    time, parsed_year = time_of(label), time_of(year)
    if time is None or parsed_year is None or time.scale not in ("number", "name of month"):
        return label
    mark = {"month": "", "week": "W", "quarter": "Q"}.get(time.length or length, "period ")
    number = time.place + (time.scale == "name of month")
    return f"{parsed_year.place}-{mark}{number:0{1 if mark == 'Q' else 2}}"


def _with_year(part: str, text: str) -> re.Match[str] | None:
    """Match the pattern `part` with a year before or after it."""
    before, after = rf"{_YEAR}[- /]?{part}", rf"{part}[- /']{_YEAR}"
    return re.fullmatch(before, text) or re.fullmatch(after, text)


def _year(match: re.Match[str]) -> int:
    return int(match["year"]) + 2000 * (len(match["year"]) == 2)


def _month(match: re.Match[str]) -> int:
    """The number of the matched month, from 1, or 0 for a word that is not a month."""
    if (typed := match["month"]).isdigit():
        return int(typed)
    return next((k for k, name in enumerate(_MONTHS.split(), 1) if name.startswith(typed)), 0)

"""Periods in a sheet: a column for each, or a column of months, dates or years.

Periods as people write them: numbers, dates, weeks, months, quarters and years.
"""

import datetime
import re
from typing import NamedTuple

import pandas as pd

from robustsc.tables import vocabulary
from robustsc.tables.cells import Cells, Certainty, Context, Sheet
from robustsc.tables.files.grid import Shown, as_text, names_in, texts
from robustsc.tables.headings import mapped, splits
from robustsc.tables.mapping import IGNORE, OTHERS
from robustsc.tables.schema import Column, Table, simplified
from robustsc.tables.units import bracketed, read_unit, unbracketed

Labels = dict[int, tuple[str, str]]

_MONTHS = "january february march april may june july august september october november december"
_YEAR = r"(?P<year>(?:19|20|21)\d\d)"
_ANY_YEAR = r"(?P<year>\d\d|\d{4})"
_DAY, _MONTH = r"(?P<day>\d\d?)(?:st|nd|rd|th|\.)?", r"(?P<month>[a-z]{3,9})\.?"
_CLOCK = re.compile(r"[ t]\d\d?:\d\d(:\d\d(\.\d+)?)?( ?[ap]m|z|[+-]\d\d:\d\d)?$")
_WEEKDAY = re.compile(r"^(mon|tues?|wed(nes)?|thu(rs)?|fri|sat(ur)?|sun)(day)?,? ")
_COUNTERS = vocabulary.TIMES | {"w": "week", "cw": "week", "kw": "week", "q": "quarter"}
_COUNTERS |= {"m": "month", "fy": "year", "period": "", "s": "", "p": "", "t": "", "": ""}


def periods_across(
    table: Table, sheet: Sheet, across: Column, context: Context
) -> tuple[Column, Labels] | None:
    """The column that the cells belong to, and by position each heading's period and unit."""
    known = {
        heading.position for heading in sheet.headings if heading.certainty <= Certainty.LISTED
    }
    typed = {k: as_text(h) for k, h in enumerate(sheet.frame.columns) if k not in known}
    options = [table.column(name) for name in across.spans]
    said = mapped(table, sheet.source, OTHERS, context)
    options = [said.column] if said and said.column and said.column.kind != "text" else options
    found = {k: each for k, text in typed.items() if (each := _split(text, options))}
    is_lone_month = any(each[0].isalpha() for each in found.values())
    # Headings such as 101 and 102 may be products, as the mapping then says.
    if said and said.column not in (across, *options):
        return None
    if not found or (len(found) < 2 and not said and not is_lone_month):
        return None
    # A year may be a total beside its months.
    finer = {k: each for k, each in found.items() if not re.fullmatch(r"\d{4}", each[0])}
    found = finer or found
    own = next(iter(found.values()))[1]
    labels = {k: (each[0], bracketed(typed[k])) for k, each in found.items() if each[1] is own}
    inside = own or _told(sheet, labels, options)
    given = [heading.column for heading in sheet.headings if heading.position not in labels]
    if (inside or options[0]) in given and (inside or all(each in given for each in options)):
        return None
    if inside is None:
        answers = {c.name: f"For the {c.name}" for c in options if c not in given}
        cause = "it has a column for each period, but does not say what they hold"
        context.faults.ask(table.name, None, cause, f"{sheet.source}.{OTHERS}", answers)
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
    """A Date or a Month may be that of an order or a quotation, unless rows differ in it alone."""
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


def _split(typed: str, options: list[Column]) -> tuple[str, Column | None] | None:
    """The period in `Jan` or `Cost Jan`, and the column that the rest of it names."""
    if _is_period(unbracketed(typed)):
        return unbracketed(typed), None
    names = {simplified(name): c for c in options for name in (c.name, *c.synonyms)}
    names |= {name: c for c in options if c.is_money for name in ("cost", "price")}
    found = ((rest, names.get(simplified(name))) for name, rest in splits(typed))
    return next(((rest, column) for rest, column in found if column and _is_period(rest)), None)


def _is_period(label: str) -> bool:
    time = time_of(label) or time_of(label, day_first=False)
    return time is not None and time.is_plainly_a_period


def _told(sheet: Sheet, labels: Labels, options: list[Column]) -> Column | None:
    """What the cells are, where the table leaves one choice or a currency marks them as money."""
    if len(options) == 1:
        return options[0]
    cells = sheet.frame.iloc[:20, list(labels)].to_numpy(dtype=object).ravel()
    units = [unit for _, unit in labels.values()]
    units += [cell.label if isinstance(cell, Shown) else as_text(cell) for cell in cells]
    is_money = any(read_unit(unit, is_money=True).currencies for unit in units)
    return next((column for column in options if column.is_money and is_money), None)


class Time(NamedTuple):
    """A label's `scale` is date, week, month, quarter, year, name of month, or number.

    Its `place` is in days for a date or week, in months for a month or quarter, and else as typed.
    `word` is what a number counts, as in `Week 3`.
    """

    scale: str
    place: int
    word: str = ""

    @property
    def length(self) -> str:
        """Of the period, as in `words.TIMES`. Empty if the label does not say."""
        if self.scale == "number":
            return _COUNTERS.get(self.word, "")
        return "" if self.scale == "date" else self.scale.removeprefix("name of ")

    @property
    def is_plainly_a_period(self) -> bool:
        """`Plant 3` is not."""
        return self.word in _COUNTERS


def time_of(label: str, day_first: bool = True) -> Time | None:
    """`day_first` says how to read a date such as 01/02/2027."""
    text = _WEEKDAY.sub("", _CLOCK.sub("", label.casefold().strip()))
    one, other = ("day", "month") if day_first else ("month", "day")
    for pattern in (
        rf"{_YEAR}[-/.](?P<month>\d\d?)[-/.](?P<day>\d\d?)(/\d{{4}}-\d\d-\d\d)?",
        rf"{_YEAR}(?P<month>\d\d)(?P<day>\d\d)",
        rf"(?P<{one}>\d\d?)[-/.](?P<{other}>\d\d?)[-/.]{_ANY_YEAR}",
        rf"{_DAY}[- /]?{_MONTH}[- /,]*{_ANY_YEAR}",
        rf"{_MONTH} {_DAY},? {_YEAR}",
    ):
        if found := re.fullmatch(pattern, text):
            try:
                date = datetime.date(_year(found), _month(found), int(found["day"]))
            except ValueError:
                return None
            return Time("date", date.toordinal())
    if found := _with_year(r"(?:w|wk|cw|week) ?(?P<week>\d\d?)", text):
        try:
            monday = datetime.date.fromisocalendar(_year(found), int(found["week"]), 1)
        except ValueError:
            return None
        return Time("week", monday.toordinal())
    if found := _with_year(r"q(?P<quarter>[1-4])", text):
        return Time("quarter", 12 * _year(found) + 3 * (int(found["quarter"]) - 1))
    for pattern in (
        rf"{_YEAR}(?:[-/m]|(?=\d\d))(?P<month>\d\d?)",
        rf"(?P<month>\d\d?)[-/.]{_YEAR}",
        rf"{_MONTH}[- /'_]*{_ANY_YEAR}",
        rf"{_YEAR}[- /_]*{_MONTH}",
    ):
        if (found := re.fullmatch(pattern, text)) and 1 <= _month(found) <= 12:
            return Time("month", 12 * _year(found) + _month(found) - 1)
    if (found := re.fullmatch(_MONTH, text)) and _month(found):
        return Time("name of month", _month(found) - 1)
    if found := re.fullmatch(rf"{_YEAR}([.,]0+)?", text):
        return Time("year", _year(found))
    if found := re.fullmatch(r"([^\W\d_]+)[ _-]?(\d{1,9})|(\d{1,9})(?:[.,]0{1,2})?", text):
        return Time("number", int(found[2] or found[3]), found[1] or "")
    return None


def in_year(label: str, year: str, length: str) -> str:
    """One label from two cells. `length` is what a bare number counts."""
    time, whole = time_of(label), time_of(year)
    if time is None or whole is None or time.scale not in ("number", "name of month"):
        return label
    mark = {"month": "", "week": "W", "quarter": "Q"}.get(time.length or length, "period ")
    number = time.place + (time.scale == "name of month")
    return f"{whole.place}-{mark}{number:0{1 if mark == 'Q' else 2}}"


def _with_year(part: str, text: str) -> re.Match[str] | None:
    before, after = rf"{_YEAR}[- /]?{part}", rf"{part}[- /']{_YEAR}"
    return re.fullmatch(before, text) or re.fullmatch(after, text)


def _year(found: re.Match[str]) -> int:
    return int(found["year"]) + 2000 * (len(found["year"]) == 2)


def _month(found: re.Match[str]) -> int:
    """From 1, and 0 for a word that is none."""
    if (typed := found["month"]).isdigit():
        return int(typed)
    return next((k for k, name in enumerate(_MONTHS.split(), 1) if name.startswith(typed)), 0)

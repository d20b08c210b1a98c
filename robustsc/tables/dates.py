"""Periods as people write them: numbers, dates, weeks, months, quarters and years."""

import datetime
import re
from typing import NamedTuple

from robustsc.tables import words

_MONTHS = "january february march april may june july august september october november december"
_YEAR = r"(?P<year>(?:19|20|21)\d\d)"
_ANY_YEAR = r"(?P<year>\d\d|\d{4})"
_DAY, _MONTH = r"(?P<day>\d\d?)(?:st|nd|rd|th|\.)?", r"(?P<month>[a-z]{3,9})\.?"
_CLOCK = re.compile(r"[ t]\d\d?:\d\d(:\d\d(\.\d+)?)?( ?[ap]m|z|[+-]\d\d:\d\d)?$")
_WEEKDAY = re.compile(r"^(mon|tues?|wed(nes)?|thu(rs)?|fri|sat(ur)?|sun)(day)?,? ")
_COUNTERS = words.TIMES | {"w": "week", "cw": "week", "kw": "week", "q": "quarter"}
_COUNTERS |= {"m": "month", "fy": "year", "period": "", "s": "", "p": "", "t": "", "": ""}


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

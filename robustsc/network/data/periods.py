"""The horizon: the labels of its periods in order, and tables spread over them."""

import calendar
import datetime
import re
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from typing import Self

import numpy as np
import pandas as pd

from robustsc._arrays import positions
from robustsc._checks import Array
from robustsc.network.data.schema import SCHEMA
from robustsc.tables.faults import Faults

Frames = Mapping[str, pd.DataFrame]

MOST_PERIODS = 5000
_BY_PERIOD = ("demand", "routes", "supply", "resources", "usage", "site_periods")
_MONTHS = "january february march april may june july august september october november december"
_YEAR = r"(?P<year>(?:19|20|21)\d\d)"
_EXAMPLES = "a number from 1, a date such as 2027-01-31, or a month's name"


@dataclass(frozen=True)
class Periods:
    """
    Attributes
    ----------
    name
        In order. A network that names no period has one, without a name.
    position
        Of each label in the tables, counted from 0. It may lie outside the horizon.
    """

    name: Array
    position: Mapping[str, int]

    @classmethod
    def of(cls, frames: Frames, faults: Faults) -> Self:
        """The horizon is that of demand or, where demand names no period, that of the rest."""
        dated = [frames[name] for name in _BY_PERIOD if (frames[name].period != "").any()]
        none = cls(np.array([""], dtype=object), {})
        if not dated:
            return none
        columns = [*((frame, "period") for frame in dated), (frames["disruptions"], "start")]
        labels = pd.concat([frame[column] for frame, column in columns]).unique()
        times = {label: time for label in labels if (time := _time(label))}
        defining = dated[:1] if dated[0] is frames["demand"] else dated
        own = [k for k in pd.concat([frame.period for frame in defining]).unique() if k in times]
        try:
            position, name = _in_order(own, times) if own else ({}, none.name)
        except ValueError as error:
            faults.add(dated[0].attrs["table"], None, "period", str(error))
            return none
        for frame, column in columns:
            is_read = frame[column].isin([*times, ""])
            faults.flag(frame, ~is_read, column, f"{{{column}!r}} is not {_EXAMPLES}")
            if own:
                cause = f"{{{column}!r}} is not written like the period {_literal(own[0])}"
                faults.flag(frame, ~frame[column].isin([*position, ""]), column, cause)
        periods = cls(name, position)
        periods._check(dated, frames["disruptions"], faults)
        return periods

    def __len__(self) -> int:
        return len(self.name)

    @property
    def are_named(self) -> bool:
        return bool(self.position)

    def positions(self, labels: pd.Series) -> Array:
        """NaN for an empty one."""
        return labels.map(self.position).to_numpy(float)

    def labelled(self, names: Array, period: Array) -> Array:
        """Names, each with its period where there are several."""
        names = np.asarray(names, dtype=object)
        return names + ", period " + self.name[period] if len(self) > 1 else names

    def spread(
        self, frame: pd.DataFrame, key: list[str], together: Sequence[str] = ()
    ) -> pd.DataFrame:
        """A row for each period in which one of `frame` holds, with its position as `when`.

        A row with a period takes the place of the row without, and what it leaves empty from it.
        """
        when, count = self.positions(frame.period), len(self)
        general = np.flatnonzero(np.isnan(when))
        if count == 1 and len(general) == len(frame):
            return frame.assign(when=0)
        group = frame.groupby(key, sort=False).ngroup().to_numpy()
        parent = np.append(general, -1)[positions(group, group[general])]
        own = np.flatnonzero((when >= 0) & (when < count))
        rows = np.append(own, np.repeat(general, count))
        period = np.append(when[own].astype(int), np.tile(np.arange(count), len(general)))
        first = np.unique(group[rows] * count + period, return_index=True)[1]
        return inheriting(frame, parent, together).iloc[rows[first]].assign(when=period[first])

    def _check(self, dated: list[pd.DataFrame], disruptions: pd.DataFrame, faults: Faults) -> None:
        span = f"{self.name[0]} to {self.name[-1]}"
        faults.note(dated[0].attrs["table"], "period", f"there are {len(self):,}, from {span}")
        keys = {table.name: table.key for table in SCHEMA}
        for frame in dated:
            when = self.positions(frame.period)
            cause = f"it is outside the horizon, {span}, so the row is not used"
            faults.warn_once(frame, (when < 0) | (when >= len(self)), "period", cause)
            key = list(keys[frame.attrs["table"]])
            again = frame.assign(period=when).duplicated(key) & ~frame.duplicated(key)
            cause = "{period!r} is the same period as that of an earlier row"
            faults.flag(frame, again & ~np.isnan(when), "period", cause)
        cause = f"it is after the horizon, {span}, so it changes nothing"
        faults.warn_once(
            disruptions, self.positions(disruptions.start) >= len(self), "start", cause
        )


def inheriting(frame: pd.DataFrame, parent: Array, together: Sequence[str] = ()) -> pd.DataFrame:
    """With each empty number taken from the row at `parent`, unless that is -1.

    The columns `together` are taken only where all of them are empty.
    """
    is_empty = (frame.isna() | (frame == "")) & (parent >= 0)[:, None]
    all_empty = is_empty[list(together)].all(axis=1).to_numpy()
    taken = {
        name: np.where(all_empty if name in together else is_empty[name], own[parent], own)
        for name in dict.fromkeys([*frame.select_dtypes(float), *together])
        for own in [frame[name].to_numpy()]
    }
    return frame.assign(**taken)


def _literal(label: str) -> str:
    """As it must stand in a fault's template."""
    return repr(label).replace("{", "{{").replace("}", "}}")


def _time(label: str) -> tuple[str, int] | None:
    """A label's scale, and its place on that scale."""
    text = label.casefold().strip()
    if found := re.fullmatch(rf"{_YEAR}[-/](\d\d?)[-/](\d\d?)", text):
        try:
            return "day", datetime.date(*map(int, found.groups())).toordinal()
        except ValueError:
            return None
    if found := re.fullmatch(rf"{_YEAR}[- ]?w(0?[1-9]|[1-4]\d|5[0-3])", text):
        monday = datetime.date.fromisocalendar(int(found[1]), 1, 1)
        return "day", monday.toordinal() + 7 * (int(found[2]) - 1)
    if found := re.fullmatch(rf"{_YEAR}[-/m]?(0[1-9]|1[0-2]|(?<=[-/m])[1-9])", text):
        return "month", 12 * int(found[1]) + int(found[2]) - 1
    for pattern in (rf"{_YEAR}[- ]?q(?P<q>[1-4])", rf"q(?P<q>[1-4])[- ]?{_YEAR}"):
        if found := re.fullmatch(pattern, text):
            return "month", 12 * int(found["year"]) + 3 * (int(found["q"]) - 1)
    if found := re.fullmatch(r"([a-z]{3,})\.?(?:[- ']*(\d\d|\d{4}))?", text):
        months = [k for k, name in enumerate(_MONTHS.split()) if name.startswith(found[1])]
        if months and found[2]:
            return "month", 12 * (int(found[2]) + 2000 * (len(found[2]) == 2)) + months[0]
        if months:
            return "name of month", months[0]
    if re.fullmatch(_YEAR, text):
        return "year", int(text)
    if found := re.fullmatch(r"([^\W\d_]*)[ _-]?(\d{1,9})", text):
        return (f"numbered {found[1]}", int(found[2])) if found[1] or text.isdigit() else None
    return None


def _in_order(own: list[str], times: Mapping[str, tuple[str, int]]) -> tuple[dict[str, int], Array]:
    """The position of each label that fits those of the horizon, and the horizon's names."""
    scale = times[own[0]][0]
    own = [label for label in own if times[label][0] == scale]
    place = {label: at for label, (its, at) in times.items() if its == scale}
    if scale == "day" and _are_monthly([place[label] for label in own]):
        dates = {label: datetime.date.fromordinal(day) for label, day in place.items()}
        place = {label: 12 * date.year + date.month for label, date in dates.items()}
    if scale == "name of month":
        first = _first_month([place[label] for label in own])
        place = {label: (month - first) % 12 for label, month in place.items()}
    places = np.unique([place[label] for label in own])
    is_counted = scale == "numbered "
    if is_counted and places[0] < 1:
        raise ValueError("periods are counted from 1, but there is a period 0")
    start, gaps = 1 if is_counted else places[0], np.diff(places)
    step = gaps.min() if len(gaps) and not scale.startswith(("numbered", "name")) else 1
    if (gaps % step).any():
        raise ValueError("the dates are not evenly spaced; number the periods instead")
    if (count := (places[-1] - start) // step + 1) > MOST_PERIODS:
        raise ValueError(f"it makes {count:,} periods, and the most is {MOST_PERIODS:,}")
    # A bare number counts from the first period, however they are named.
    position = {label: at - 1 for label, (its, at) in times.items() if its == "numbered "}
    position |= {label: int((at - start) // step) for label, at in place.items()}
    name = np.arange(1, count + 1).astype(str).astype(object)
    for label in reversed(own):
        name[position[label]] = label
    return position, name


def _are_monthly(days: list[int]) -> bool:
    dates = [datetime.date.fromordinal(day) for day in days]
    are_last = all(date.day == calendar.monthrange(date.year, date.month)[1] for date in dates)
    return are_last or len({date.day for date in dates}) == 1


def _first_month(months: list[int]) -> int:
    """The first that is listed if they follow in turn, and else that after the longest gap."""
    listed = np.array(list(dict.fromkeys(months)))
    ordered = np.sort(listed)
    gaps = (ordered - np.roll(ordered, 1)) % 12
    is_in_turn = (np.diff((listed - listed[0]) % 12) > 0).all() and len(listed) == 12
    return int(listed[0] if is_in_turn else ordered[gaps.argmax()])

"""The horizon: the labels of its periods in order, and tables spread over them."""

import calendar
import contextlib
import datetime
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from typing import Self

import numpy as np
import pandas as pd

from robustsc._arrays import filled, positions
from robustsc._checks import Array
from robustsc.network.data.schema import SCHEMA
from robustsc.tables.faults import Faults
from robustsc.tables.periods import Time, time_of
from robustsc.tables.schema import simplified
from robustsc.tables.vocabulary import TIMES

Frames = Mapping[str, pd.DataFrame]

# The longest horizon that is accepted. A period with a larger number is flagged as a likely
# spreadsheet serial number for a date.
MOST_PERIODS = 5000
# The tables whose rows may hold for one period only.
_BY_PERIOD = ("demand", "routes", "supply", "resources", "usage", "site_periods")
# The name of a period's length, by the calendar unit and the number of units in a step.
_LENGTHS = {("day", 1): "day", ("day", 7): "week"}
_LENGTHS |= {("month", 1): "month", ("month", 3): "quarter", ("month", 12): "year"}
_EXAMPLES = "a number from 1, a date such as 2027-01-31, or a month's name"


class _HorizonError(Exception):
    """The labels make no horizon. Its arguments are the cause, and the label that shows it."""


@dataclass(frozen=True)
class Periods:
    """The periods of the planning horizon.

    Attributes
    ----------
    name
        The periods' names, in order. A network that names no period has one, without a name.
    position
        For each label in the tables, the index of its period, counted from 0. The index may lie
        outside the horizon.
    length
        The length of a period, such as `week`, where the labels or their heading tell it.
    """

    name: Array
    position: Mapping[str, int]
    length: str = ""

    @classmethod
    def of(cls, frames: Frames, faults: Faults) -> Self:
        """The horizon that the demand table spans or, if it names no period, the other tables."""
        dated = [frames[name] for name in _BY_PERIOD if (frames[name].period != "").any()]
        single_period = cls(np.array([""], dtype=object), {})
        if not dated:
            return single_period
        columns = [(frame, "period") for frame in dated]
        columns += [(frames["disruptions"], "start"), (frames["disruptions"], "end")]
        labels = pd.concat([frame[column] for frame, column in columns]).unique()
        defining = dated[:1] if dated[0] is frames["demand"] else dated
        horizon_labels = list(pd.concat([frame.period for frame in defining]).unique())
        try:
            position, name, length = _read(list(labels), horizon_labels)
        except _HorizonError as error:
            cause, label = error.args
            for frame, column in columns:
                is_first = (frame[column] == label) & ~frame[column].duplicated()
                faults.flag(frame, is_first, column, [cause])
            faults.raise_any()
        readable = [k for k in labels if time_of(k) or time_of(k, day_first=False)]
        for frame, column in columns:
            is_read = frame[column].isin([*readable, ""])
            faults.flag(frame, ~is_read, column, f"{{{column}!r}} is not {_EXAMPLES}")
            serials = [k for k, at in position.items() if k.isdigit() and at >= MOST_PERIODS]
            cause = f"{{{column}!r}} may be a spreadsheet's number for a date; format it as one"
            faults.flag(frame, frame[column].isin(serials), column, cause)
            if position:
                cause = f"{{{column}!r}} is not written like the period {_literal(name[0])}"
                faults.flag(frame, ~frame[column].isin([*position, ""]), column, cause)
        # Stop if a label has no position relative to the horizon, since later faults would only
        # follow from it.
        if not all(label in position for label in labels if label):
            faults.raise_any()
        heading = dated[0].attrs["keys"].get("period", "").rpartition(".")[2]
        periods = cls(name, position, length or TIMES.get(simplified(heading), ""))
        periods._check(dated, frames["disruptions"], faults)
        return periods

    def __len__(self) -> int:
        return len(self.name)

    @property
    def are_named(self) -> bool:
        return bool(self.position)

    def positions(self, labels: pd.Series) -> Array:
        """The index of each label's period, and NaN for an empty label."""
        return labels.map(self.position).to_numpy(float)

    def during(self, disruptions: pd.DataFrame) -> Array:
        """A boolean matrix of disruptions by periods: whether each lasts through each period."""
        first, last = filled(self.positions(disruptions.start)), self.positions(disruptions.end)
        last = filled(last, first + filled(disruptions.duration, np.inf) - 1)
        when = np.arange(len(self))
        return (first[:, None] <= when) & (when <= last[:, None])

    def labelled(self, names: Array, period: Array) -> Array:
        """Names, each with its period where there are several."""
        names = np.asarray(names, dtype=object)
        return names + ", period " + self.name[period] if len(self) > 1 else names

    def spread(
        self, frame: pd.DataFrame, key: list[str], together: Sequence[str] = ()
    ) -> pd.DataFrame:
        """`frame` with a row for each period in which a row holds, whose index is in `when`.

        A row without a period holds in all periods. A row with a period replaces the undated row
        with the same `key`, and inherits from it the numbers that it leaves empty. The columns
        `together` are inherited only where all of them are empty.
        """
        when, count = self.positions(frame.period), len(self)
        general = np.flatnonzero(np.isnan(when))
        if count == 1 and len(general) == len(frame):
            return frame.assign(when=0)
        group = frame.groupby(key, sort=False).ngroup().to_numpy()
        parent = np.append(general, -1)[positions(group, group[general])]
        dated = np.flatnonzero((when >= 0) & (when < count))
        rows = np.append(dated, np.repeat(general, count))
        period = np.append(when[dated].astype(int), np.tile(np.arange(count), len(general)))
        first = np.unique(group[rows] * count + period, return_index=True)[1]
        return inheriting(frame, parent, together).iloc[rows[first]].assign(when=period[first])

    def _check(self, dated: list[pd.DataFrame], disruptions: pd.DataFrame, faults: Faults) -> None:
        """Flag rows and disruptions that lie outside the horizon, or whose periods conflict."""
        span = f"{self.name[0]} to {self.name[-1]}"
        faults.note(dated[0].attrs["table"], "period", f"there are {len(self):,}, from {span}")
        keys = {table.name: table.key for table in SCHEMA}
        for frame in dated:
            when = self.positions(frame.period)
            cause = f"it is outside the horizon, {span}, so the row is not used"
            faults.warn_once(frame, (when < 0) | (when >= len(self)), "period", cause)
            key = list(keys[frame.attrs["table"]])
            is_repeated = frame.assign(period=when).duplicated(key) & ~frame.duplicated(key)
            cause = "{period!r} is the same period as that of an earlier row"
            faults.flag(frame, is_repeated & ~np.isnan(when), "period", cause)
        named = np.unique(self.positions(dated[0].period))
        if (
            dated[0].attrs["table"] == "demand"
            and len(named) < len(self)
            and not np.isnan(named).any()
        ):
            cause = f"{len(self) - len(named):,} of the periods from {span} have no row"
            faults.warn("demand", None, "period", f"{cause}, and so no demand")
        is_early = self.positions(disruptions.start) < 0
        cause = f"{{start!r}} is before the first period, {_literal(self.name[0])}"
        faults.flag(disruptions, is_early, "start", cause)
        length = self.positions(disruptions.end) - filled(self.positions(disruptions.start)) + 1
        faults.flag(disruptions, length < 1, "end", "{end!r} is before the start")
        differs = (length > 0) & disruptions.duration.notna() & (disruptions.duration != length)
        cause = "{duration:g} does not fit the end, {end!r}, which is the last period that is hit"
        faults.flag(disruptions, differs, "duration", cause)
        cause = f"it is after the horizon, {span}, so it changes nothing"
        faults.warn_once(
            disruptions, self.positions(disruptions.start) >= len(self), "start", cause
        )


def inheriting(frame: pd.DataFrame, parent: Array, together: Sequence[str] = ()) -> pd.DataFrame:
    """`frame` with each empty number taken from the row at `parent`, unless that is -1.

    The columns `together` are inherited only where all of them are empty.
    """
    is_empty = (frame.isna() | (frame == "")) & (parent >= 0)[:, None]
    all_empty = is_empty[list(together)].all(axis=1).to_numpy()
    taken = {
        name: np.where(all_empty if name in together else is_empty[name], values[parent], values)
        for name in dict.fromkeys([*frame.select_dtypes(float), *together])
        for values in [frame[name].to_numpy()]
    }
    return frame.assign(**taken)


def _literal(label: str) -> str:
    """`label` quoted and with its braces doubled, for use in a fault's format string."""
    return repr(label).replace("{", "{{").replace("}", "}}")


def _read(labels: list[str], horizon_labels: list[str]) -> tuple[dict[str, int], Array, str]:
    """Arrange the horizon, after deciding whether dates have the day or the month first.

    The reading under which more labels parse wins. If both parse equally many, they must give the
    same positions, or the labels are refused as ambiguous.

    Returns the index of each label's period, the names of the periods in order, and the length of a
    period in words.
    """
    readings = [
        {label: time for label in labels if (time := time_of(label, day_first))}
        for day_first in (True, False)
    ]
    most = max(map(len, readings))
    first, *rest = (times for times in readings if len(times) == most)
    if not rest or rest[0] == first:
        return _in_order(horizon_labels, first)
    with contextlib.suppress(_HorizonError):
        one, other = _in_order(horizon_labels, first), _in_order(horizon_labels, rest[0])
        if one[0] == other[0]:
            return one[0], one[1], ""
    label = next(label for label in first if first[label] != rest[0].get(label))
    raise _HorizonError(f"{label!r} may have its day or its month first; write 2027-01-31", label)


def _in_order(
    horizon_labels: list[str], times: Mapping[str, Time]
) -> tuple[dict[str, int], Array, str]:
    """Arrange the horizon that `horizon_labels` span. `times` has every label's parsed time.

    Returns the position of each label that is comparable with those of the horizon, the names of
    the periods in order, and the length of a period in words.
    """
    if not (horizon_labels := [label for label in horizon_labels if label in times]):
        return {}, np.array([""], dtype=object), ""
    first = times[horizon_labels[0]]
    horizon_labels = [label for label in horizon_labels if _kind(times[label]) == _kind(first)]
    place, unit = _places(horizon_labels, times)
    listed = np.array(list(dict.fromkeys(place[label] for label in horizon_labels)))
    places, is_counted = np.sort(listed), first.scale == "number" and not first.word
    start, gaps = 1 if is_counted else places[0], np.diff(places)
    ordered = sorted(
        {place[label]: label for label in horizon_labels}.values(), key=place.__getitem__
    )
    if is_counted and places[0] < 1:
        raise _HorizonError("periods are counted from 1, but there is a period 0", ordered[0])
    if first.scale == "month" and gaps.max(initial=0) > 12:
        cause = "the months are over a year apart; if they are days, add the year"
        raise _HorizonError(cause, ordered[gaps.argmax() + 1])
    step = _step(first, gaps)
    if (gaps % step).any():
        cause = "the dates are not evenly spaced; number the periods instead"
        raise _HorizonError(cause, ordered[(gaps % step).argmax() + 1])
    if (count := (places[-1] - start) // step + 1) > MOST_PERIODS:
        raise _HorizonError(
            f"it makes {count:,} periods, and the most is {MOST_PERIODS:,}", ordered[-1]
        )
    if first.word and listed[0] != start and gaps.max() > len(listed):
        cause = "the numbers seem to start again in a new year; add it, as in 2027-W01"
        raise _HorizonError(cause, ordered[0])
    # A bare number n means the nth period, unless n is also the number in a period's label: in a
    # horizon of `Week 3` to `Week 8`, a bare 4 is ambiguous and gets no position.
    period_numbers = range(start, start + count) if first.word and start != 1 else ()
    bare = {label: time.place for label, time in times.items() if _kind(time) == ("number", "")}
    position = {label: at - 1 for label, at in bare.items() if at not in period_numbers}
    position |= {label: int((at - start) // step) for label, at in place.items()}
    name = np.arange(1, count + 1).astype(str).astype(object)
    for label in reversed(horizon_labels):
        name[position[label]] = str(times[label].place) if is_counted else label
    return position, name, _LENGTHS.get((unit, step), f"{step} {unit}s") if unit else first.length


def _kind(time: Time) -> tuple[str, str]:
    """A key that is equal for labels of the same style, such as `Week 3` and `W3`."""
    return time.scale, (time.length or time.word) if time.word else ""


def _places(horizon_labels: list[str], times: Mapping[str, Time]) -> tuple[dict[str, int], str]:
    """Integer coordinates on one axis for the labels that are comparable with the horizon's.

    Returns the coordinates by label, and their unit: `month`, `day`, or empty if the axis is not a
    calendar.
    """
    first = times[horizon_labels[0]]
    days = {label: t.place for label, t in times.items() if t.scale in ("date", "week")}
    if first.scale in ("month", "quarter") or (
        first.scale == "date" and _are_monthly([days[label] for label in horizon_labels])
    ):
        dates = {label: datetime.date.fromordinal(day) for label, day in days.items()}
        place = {k: 12 * d.year + d.month - 1 for k, d in dates.items() if times[k].scale == "date"}
        return place | {
            k: t.place
            for k, t in times.items()
            if t.scale in ("month", first.scale) and k not in days
        }, "month"
    if horizon_labels[0] in days:
        return days, "day"
    place = {label: time.place for label, time in times.items() if _kind(time) == _kind(first)}
    if first.scale == "name of month":
        start = _first_month([place[label] for label in horizon_labels])
        place = {label: (month - start) % 12 for label, month in place.items()}
    return place, ""


def _step(first: Time, gaps: Array) -> int:
    """The length of one period, in the unit of the `gaps` between successive labels.

    That unit is the day or the month for a calendar, and otherwise 1. `first` is the first label,
    parsed. Months, weeks and quarters have a fixed step, so one that is left out is still a period.
    Dates, and months that are all a year apart, take the smallest gap.
    """
    if first.scale == "date" or (first.scale == "month" and (gaps == 12).all()):
        return int(gaps.min()) if len(gaps) else 1
    return {"week": 7, "quarter": 3}.get(first.scale, 1)


def _are_monthly(days: list[int]) -> bool:
    """Whether these ordinal dates are all month ends, or all on the same day of the month."""
    dates = [datetime.date.fromordinal(day) for day in days]
    are_last = all(date.day == calendar.monthrange(date.year, date.month)[1] for date in dates)
    return are_last or len({date.day for date in dates}) == 1


def _first_month(months: list[int]) -> int:
    """The month that starts a horizon of months without years.

    It is the first one listed if all twelve follow in turn, and otherwise the one after the longest
    gap.
    """
    listed = np.array(list(dict.fromkeys(months)))
    ordered = np.sort(listed)
    gaps = (ordered - np.roll(ordered, 1)) % 12
    is_in_turn = (np.diff((listed - listed[0]) % 12) > 0).all() and len(listed) == 12
    return int(listed[0] if is_in_turn else ordered[gaps.argmax()])

"""The time axis: how times are written, decided once and then applied to all that comes later."""

from bisect import bisect_left
from collections.abc import Hashable, Sequence
from dataclasses import dataclass, replace
from itertools import chain
from typing import Any, NamedTuple, TypeAlias

import numpy as np
import pandas as pd

from .._core.types import Array
from .columns import is_numeric, is_temporal, native
from .time_spellings import (
    FRACTIONS,
    MONTHS,
    QUARTERS,
    SERIAL,
    STEPS,
    WEEKS,
    TextTimes,
    TimeError,
    is_unix_time,
    is_whole_date,
    may_be_serial_days,
    read_numbers,
    spellings_of,
    where_is,
)

#: An axis keeps this many of its latest numbers: a year of weeks.
_KEPT = 53
#: A few numbers can have one of these spellings by chance.
_DOUBTFUL = (STEPS, QUARTERS, MONTHS, *FRACTIONS)
#: In the microseconds that `moments` counts.
HOUR = 3600 * 10**6
DAY = 24 * HOUR

#: A column with its rows' labels, labels alone, or the text of a file's column.
Cells: TypeAlias = pd.Series | pd.Index | TextTimes


@dataclass(frozen=True)
class TimeAxis:
    """What kind of times an estimator has met, and how they were written.

    Attributes
    ----------
    kind, detail, unit, name
        Steps, dates, periods or durations; their zone or frequency; and how to hand them back.
    spelling
        How numbers are read, if any have come.
    landmarks, latest
        The latest of those numbers, and the time of the last as `numbers` gives it. Weeks and
        decimal years have no date by themselves, so later ones are counted on from these.
    provisional
        Whether the numbers are so few that later ones may show another spelling: 202401 is a
        month until 202413 comes. The landmarks are then all of them.
    weekly
        Whether the times are weeks apart, so that six digits are weeks.
    day_first, date_format, in_utc
        What text has shown or the user has said; None until then. Times that are written with
        an offset are kept in UTC, without a zone.
    parts
        What each of several columns or levels holds, such as ("year", "month").
    """

    kind: str = "steps"
    detail: str | None = None
    unit: str = "us"
    name: str | None = None
    spelling: str | None = None
    landmarks: tuple[float, ...] = ()
    latest: float = 0.0
    provisional: bool = False
    weekly: bool = False
    day_first: bool | None = None
    date_format: str | None = None
    in_utc: bool | None = None
    parts: tuple[str, ...] = ()

    @classmethod
    def of(cls, times: pd.Index) -> "TimeAxis":
        """Return the axis of times that have been read."""
        name = None if times.name is None else str(times.name)
        if isinstance(times, pd.PeriodIndex):
            axis = cls("periods", times.freqstr, name=name)
        elif isinstance(times, pd.DatetimeIndex):
            axis = cls("dates", _zone_name(times), times.unit, name)
        elif isinstance(times, pd.TimedeltaIndex):
            axis = cls("durations", None, times.unit, name)
        else:
            axis = cls("steps", name=name)
        return axis.after(times)

    def after(self, times: pd.Index) -> "TimeAxis":
        """Add what such times tell of how to read numbers, if the axis has met none."""
        if self.spelling or not len(times):
            return self
        if self.kind == "steps":
            ends = tuple(np.unique([times.min(), times.max()]).tolist())
            return replace(self, spelling=STEPS, landmarks=ends)
        if self.kind != "dates" or self.weekly:
            return self
        gaps = np.diff(np.unique(moments(times[:_KEPT])))
        return replace(self, weekly=bool(len(gaps) and gaps.min() == 7 * DAY))

    def settled(self) -> "TimeAxis":
        """Return the axis for an owner that cannot read its earlier times again."""
        return replace(self, provisional=False)

    def __str__(self) -> str:
        if self.kind == "dates":
            return "dates with a zone" if self.detail else "dates without a zone"
        return f"periods of {self.detail}" if self.detail else self.kind

    def conformed(self, times: pd.Index, *, in_utc: bool | None = None) -> pd.Index:
        """Return later times as this kind, or refuse them. ``in_utc`` is that of their text."""
        if self.kind == "dates" and isinstance(times, pd.PeriodIndex):
            times = times.to_timestamp()
        if self.kind == "periods" and isinstance(times, pd.DatetimeIndex):
            times = times.tz_localize(None).to_period(self.detail)
        if self.kind == "dates" and isinstance(times, pd.DatetimeIndex):
            if in_utc and times.tz is None and (self.detail or self.in_utc is False):
                times = times.tz_localize("UTC")
            if times.tz is not None and (self.detail or self.in_utc):
                times = times.tz_convert(self.detail)
        given = TimeAxis.of(times[:0])
        if str(given) != str(self):
            raise TimeError(f"the earlier times are {self}, but the new ones are {given}")
        return times

    def numbers(self, times: pd.Index) -> Array:
        """Return times as floats, which hold whole microseconds exactly."""
        return moments(self.conformed(times)).astype(float)

    def labels(self, numbers: Array) -> pd.Index:
        """Return the times of numbers; NaN gives a missing one."""
        known = np.isfinite(numbers)
        if self.kind == "steps":
            whole = known.all() and not (numbers % 1).any()
            return pd.Index(numbers.astype(np.int64) if whole else numbers, name=self.name)
        ticks = np.full(len(numbers), pd.NaT.value)
        ticks[known] = numbers[known]
        if self.kind == "periods":
            return pd.PeriodIndex.from_ordinals(ticks, freq=self.detail, name=self.name)
        times = pd.Index(ticks.view("M8[us]" if self.kind == "dates" else "m8[us]"), name=self.name)
        if not (ticks[known] % 10**6).any():
            times = times.as_unit(self.unit)
        return times.tz_localize("UTC").tz_convert(self.detail) if self.detail else times

    def reread(self, times: pd.Index, earlier: "TimeAxis") -> pd.Index:
        """Return what has become of times that the ``earlier`` state of this axis had read."""
        if not earlier.provisional or not len(times):
            return self.conformed(times)
        written = np.array(earlier.landmarks)
        before, after = (_counted_on(axis, written) for axis in (earlier, self))
        assert before is not None
        assert after is not None
        return after[before.get_indexer(times)].rename(times.name)


def moments(times: pd.Index) -> Array:
    """Return times as numbers that grow with them."""
    if isinstance(times, pd.DatetimeIndex | pd.TimedeltaIndex):
        return (times if times.unit == "us" else times.as_unit("us")).asi8  # which would copy
    return times.asi8 if isinstance(times, pd.PeriodIndex) else times.to_numpy()


def _zone_name(times: pd.DatetimeIndex) -> str | None:
    if times.tz is None:
        return None
    return getattr(times.tz, "key", None) or getattr(times.tz, "zone", None) or "UTC"


class Reading(NamedTuple):
    """The times of each column, and the axis that reads whatever follows them."""

    columns: list[pd.Index]
    axis: TimeAxis

    @property
    def times(self) -> pd.Index:
        return self.columns[0]


def read_times(
    columns: Sequence[Cells],
    axis: TimeAxis | None = None,
    *,
    date_format: str | None = None,
    is_time: bool = True,
) -> Reading:
    """Read columns of time in one way: that of ``axis``, or else the one that fits them all.

    Gives dates, periods or durations, or numbers where they only count steps. Raises `TimeError`
    if a cell is missing, unreadable or ambiguous, or does not fit the axis.
    """
    parsed = [_parsed(cells, date_format, axis) for cells in columns]
    texts = [each for each in parsed if isinstance(each, TextTimes)]
    day_first = _day_first(texts, axis)
    read = [each.result(day_first) if isinstance(each, TextTimes) else each for each in parsed]
    in_utc = [each.in_utc if isinstance(each, TextTimes) else None for each in parsed]

    is_first = axis is None
    if axis is not None and not all(map(is_numeric, read)):
        axis = axis.settled()  # its landmarks will no longer be all the times
    if numeric := [i for i, cells in enumerate(read) if is_numeric(cells)]:
        spelled = _read_numbers([read[i] for i in numeric], axis, is_time=is_time or bool(texts))
        for i, times in zip(numeric, spelled.columns, strict=True):
            read[i] = times.rename(read[i].name)
            in_utc[i] = is_unix_time(spelled.axis.spelling) or None
        if not is_first or numeric[0] == 0:
            axis = spelled.axis
    if is_first or axis is None:
        read = _in_one_zone(read, in_utc)
        axis = axis or TimeAxis.of(read[0])
    else:
        read = [axis.conformed(each, in_utc=utc) for each, utc in zip(read, in_utc, strict=True)]
    return Reading(
        read,
        replace(
            axis.after(read[0]),
            day_first=day_first,
            date_format=date_format or axis.date_format,
            in_utc=in_utc[0] if axis.in_utc is None else axis.in_utc,
        ),
    )


def as_serial_days(reading: Reading) -> Reading | None:
    """Read a file's steps again as a spreadsheet's day numbers, if they look like those."""
    if reading.axis.spelling != STEPS or not may_be_serial_days(reading.times):
        return None
    columns = []
    for numbers in reading.columns:
        dates = read_numbers(numbers.to_numpy(), SERIAL) if is_numeric(numbers) else None
        if dates is None:
            return None
        columns.append(dates.rename(numbers.name))
    axis = replace(TimeAxis.of(columns[0]), spelling=SERIAL)
    values = reading.times.to_numpy()
    return Reading(columns, _with_landmarks(axis, values, columns[0], provisional=False))


def _in_one_zone(columns: list[pd.Index], in_utc: list[bool | None]) -> list[pd.Index]:
    """Give text with an offset the zone of a column that has one."""
    zone = next(filter(None, (getattr(each, "tz", None) for each in columns)), None)
    return [
        each.tz_localize("UTC").tz_convert(zone) if zone and utc else each
        for each, utc in zip(columns, in_utc, strict=True)
    ]


def times(column: pd.Series, date_format: str | None = None) -> pd.Index:
    """Read a column of time that nothing will follow."""
    return read_times([column], date_format=date_format).times


def _parsed(cells: Cells, date_format: str | None, axis: TimeAxis | None) -> pd.Index | TextTimes:
    """Return times, numbers, or text whose order of day and month may be open."""
    if isinstance(cells, TextTimes):
        return cells
    if cells.hasnans:
        row = pd.Series(cells).isna().idxmax()
        raise TimeError(f"{where_is(cells.name)} has no time in row {row}", row)
    labels = native(cells if isinstance(cells, pd.Index) else pd.Index(cells))
    earlier_format = axis.date_format if axis else None
    if is_temporal(labels) or (is_numeric(labels) and not (date_format or earlier_format)):
        return labels
    reader = TextTimes(cells.name, date_format, earlier_format)
    reader.feed(pd.Series(cells))
    return reader


def _day_first(texts: list[TextTimes], axis: TimeAxis | None) -> bool | None:
    """Return the order of day and month that the axis, or any of the columns, has shown."""
    known = axis.day_first if axis else None
    others = "the earlier dates"
    for column in texts:
        if known is None:
            known, others = column.day_first, f"those of {column.name!r}"
        elif column.day_first is not None and column.day_first != known:
            first, second = ("month", "day") if known else ("day", "month")
            raise TimeError(
                f"the dates in {where_is(column.name)} have the {first} first, but {others} have "
                f"the {second} first"
            )
    return known


# Numbers


def _read_numbers(columns: list[pd.Index], axis: TimeAxis | None, *, is_time: bool) -> Reading:
    if len(columns) > 1 and not (axis and axis.spelling):
        alone = [_read_numbers([each], axis, is_time=is_time) for each in columns]
        spellings = {reading.axis.spelling for reading in alone}
        if len(spellings) > 1 and all(map(is_whole_date, spellings)):  # dates beside hours, say
            times = [reading.times for reading in alone]
            return Reading(times, axis or TimeAxis.of(times[0]))
    numbers = columns[0].append(columns[1:]).rename(columns[0].name) if columns[1:] else columns[0]
    if axis is None or axis.spelling is None:
        times, axis = _first_numbers(numbers, axis, is_time=is_time)
    else:
        times, axis = _later_numbers(numbers, axis, is_time=is_time)
    ends = np.cumsum([len(each) for each in columns])
    return Reading(
        [times[end - len(each) : end] for each, end in zip(columns, ends, strict=True)], axis
    )


def _first_numbers(
    numbers: pd.Index, axis: TimeAxis | None, *, is_time: bool
) -> tuple[pd.Index, TimeAxis]:
    """Decide on a spelling. If there is an axis, it has met only times of other types."""
    values = numbers.to_numpy()
    weekly = bool(axis and axis.weekly)
    readings = (
        (spelling, read_numbers(values, spelling))
        for spelling in chain(
            spellings_of(numbers, is_time=is_time or bool(axis), weekly=weekly), [STEPS]
        )
    )
    spelling, times = first = next(readings)
    if axis is not None:  # 2024.1 is a quarter after quarters, and October after dates
        alike = (
            each for each in chain([first], readings) if TimeAxis.of(each[1]).kind == axis.kind
        )
        spelling, times = next(alike, first)
    assert times is not None
    new = replace(axis or TimeAxis.of(times.rename(numbers.name)), spelling=spelling, landmarks=())
    return times, _with_landmarks(new, values, times, provisional=axis is None)


def _later_numbers(
    numbers: pd.Index, axis: TimeAxis, *, is_time: bool
) -> tuple[pd.Index, TimeAxis]:
    values = numbers.to_numpy()
    if _are_of_another_size(numbers, axis):
        raise _misfit(numbers.name, values[0], axis)
    if axis.provisional:
        together = pd.Index(np.r_[axis.landmarks, values], name=numbers.name or axis.name)
        times, decided = _first_numbers(together, None, is_time=is_time)
        if (axis.spelling, decided.spelling) != (MONTHS, STEPS):  # that is a slip, not a count
            return times[len(axis.landmarks) :], decided
    later = _counted_on(axis, values)
    if later is None:
        distinct = pd.unique(values)
        first = bisect_left(
            range(len(distinct)), True, key=lambda n: _counted_on(axis, distinct[: n + 1]) is None
        )
        raise _misfit(numbers.name, distinct[first], axis)
    return later, _with_landmarks(axis, values, later, provisional=False)


def _are_of_another_size(numbers: pd.Index, axis: TimeAxis) -> bool:
    """Any number is a step or a Unix time, so a change to or from those shows only in size."""
    last = axis.landmarks[-1]
    reach = max(abs(last) / 2, 10 * (last - axis.landmarks[0]))
    if np.abs(numbers.to_numpy(float) - last).min() <= reach:
        return False
    return axis.spelling not in (list(spellings_of(numbers, is_time=False)) or [STEPS])


def _counted_on(axis: TimeAxis, values: Array) -> pd.Index | None:
    """Read numbers beside the landmarks, which must keep their times; None if they do not fit."""
    assert axis.spelling is not None
    if axis.spelling == STEPS:
        return read_numbers(values, STEPS)
    known = np.array(axis.landmarks)
    alone = read_numbers(known, axis.spelling)
    together = read_numbers(np.r_[known, values], axis.spelling)
    if alone is None or together is None:
        return None
    before, later = together[: len(known)], together[len(known) :]
    if not np.array_equal(np.diff(moments(before)), np.diff(moments(alone))):
        return None
    if not isinstance(later, pd.DatetimeIndex):
        return later
    return later + pd.Timedelta(seconds=round((axis.latest - moments(before)[-1]) / 1e6)).as_unit(
        "s"
    )


def _with_landmarks(
    axis: TimeAxis, values: Array, times: pd.Index, *, provisional: bool
) -> TimeAxis:
    distinct = np.unique(np.r_[axis.landmarks, values] if axis.landmarks else values)
    latest = axis.latest
    if values.max() == distinct[-1]:
        latest = float(moments(times)[values.argmax()])
    kept = np.arange(len(distinct)) >= len(distinct) - _KEPT
    if axis.spelling == WEEKS:  # calendars differ in which years have these
        kept |= np.isin(distinct % 100, (0, 53))
    in_one_year = axis.spelling == STEPS or len(distinct) < 3 or times.year.nunique() == 1
    provisional &= axis.spelling in _DOUBTFUL and bool(kept.all()) and in_one_year
    landmarks = tuple(distinct[kept].tolist())
    return replace(axis, landmarks=landmarks, latest=latest, provisional=provisional)


def _misfit(name: Hashable, value: Any, axis: TimeAxis) -> TimeError:
    text = (
        f"{where_is(name)} has {value}, which does not fit the earlier times: those up to "
        f"{axis.landmarks[-1]} were read as {axis.spelling}"
    )
    if axis.spelling == MONTHS:
        text += ". If they are weeks, put the word 'week' in their name and fit again"
    return TimeError(text)

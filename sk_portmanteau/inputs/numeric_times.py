"""Numbers that spell times: YYYYMM and its kin, epochs, decimal years, a spreadsheet's days."""

from dataclasses import dataclass

import numpy as np
import pandas as pd

from .._types import Array
from .names import names_time, words

#: Years that a number is believed to start with.
FIRST_YEAR = 1000
LAST_YEAR = 2200
_DIGIT_FORMATS = {8: "%Y%m%d", 10: "%Y%m%d%H", 12: "%Y%m%d%H%M", 14: "%Y%m%d%H%M%S"}
_PER_SECOND = {"s": 1, "ms": 10**3, "us": 10**6, "ns": 10**9}
#: An epoch's farthest time lies 3 to 300 years from 1970; this range tells its unit.
_EPOCH_SECONDS = (10**8, 10**10)
#: A spreadsheet's day numbers from 1927 to 2119, and its day zero.
_SERIAL_DAYS = (10_000, 80_000)
_SERIAL_ORIGIN = "1899-12-30"
_DAYS_A_YEAR = 365.25


@dataclass(frozen=True)
class Calendar:
    """Times, and how they were written, to complete "the labels were read as ..."."""

    times: pd.Index
    spelling: str


def calendar_of(numbers: pd.Index, *, is_time: bool) -> Calendar | None:
    """Read numbers as calendar times, or return None if they spell none.

    Unless they are known to be time, they must also show a pattern that row numbers and
    identifiers do not have.
    """
    if not len(numbers) or isinstance(numbers, pd.RangeIndex):
        return None
    is_time = is_time or names_time(numbers.name)
    values = numbers.to_numpy()
    if not np.isfinite(values).all():
        return None
    dated = any(word.startswith("date") for word in words(numbers.name))
    if dated and _within(values, *_SERIAL_DAYS):
        days = pd.to_datetime(values, unit="D", origin=_SERIAL_ORIGIN).round("s")
        return Calendar(days.rename(numbers.name), "a spreadsheet's day numbers")
    if values.dtype.kind == "f" and (values % 1).any():
        calendar = _fractional_years(values) or (_epoch(values, is_time=True) if is_time else None)
    else:
        values = values.astype(np.int64)
        weekly = "week" in words(numbers.name)
        calendar = _digits(values, is_time=is_time, weekly=weekly)
        calendar = calendar or _epoch(values, is_time=is_time)
    return calendar and Calendar(calendar.times.rename(numbers.name), calendar.spelling)


def _within(values: Array, low: float, high: float) -> bool:
    return bool(low <= values.min() and values.max() <= high)


def months(years: Array, numbers: Array) -> pd.DatetimeIndex:
    """Return the first day of each month, numbered from 1."""
    since_1970 = np.asarray(12 * (years - 1970) + numbers - 1, np.int64)
    return pd.DatetimeIndex(since_1970.astype("M8[M]").astype("M8[s]"))


def quarters(years: Array, numbers: Array) -> pd.PeriodIndex:
    """Return each quarter, numbered from 1."""
    since_1970 = np.asarray(4 * (years - 1970) + numbers - 1, np.int64)
    return pd.PeriodIndex.from_ordinals(since_1970, freq="Q")


def iso_mondays(years: Array, numbers: Array) -> pd.DatetimeIndex:
    """Return the Monday of each ISO week: week 1 is the one with 4 January."""
    fourth = np.asarray(years - 1970, np.int64).astype("M8[Y]").astype("M8[D]") + 3
    first_monday = np.busday_offset(fourth, 0, roll="backward", weekmask="Mon")
    return pd.DatetimeIndex((first_monday + 7 * (numbers - 1)).astype("M8[s]"))


def weeks(years: Array, numbers: Array) -> pd.DatetimeIndex:
    """Date the weeks of a calendar that may be ISO's, a retailer's or one that starts at week 0.

    These differ in which years have a week 53 or 0, so an absent one is never a gap.
    """
    distinct, where = np.unique(100 * years + numbers, return_inverse=True)
    year, week = np.divmod(distinct, 100)
    to_year_end = np.maximum(52 - week[:-1], 0)
    from_year_start = week[1:] + np.isin(year[1:], year[week == 0])
    across_years = to_year_end + 52 * (np.diff(year) - 1) + from_year_start
    steps = np.where(np.diff(year) == 0, np.diff(week), across_years)
    elapsed = pd.to_timedelta(7 * np.r_[0, steps.cumsum()], unit="D")
    return (iso_mondays(year[:1], week[:1])[0] + elapsed)[where]


def _digits(values: Array, *, is_time: bool, weekly: bool = False) -> Calendar | None:
    """Read a year followed by a quarter, a month, a week or a date."""
    length = len(str(values[0]))
    if length != 5 and length != 6 and length not in _DIGIT_FORMATS:
        return None
    years, rest = np.divmod(values, 10 ** (length - 4))
    if not _within(years, FIRST_YEAR, LAST_YEAR):
        return None
    if length in _DIGIT_FORMATS:
        return _full_dates(values, length)
    # Within one year, these are a short run of numbers like any other.
    if years.min() == years.max() and not is_time:
        return None
    if length == 5:
        return Calendar(quarters(years, rest), "YYYYQ") if _within(rest, 1, 4) else None
    if _within(rest, 1, 12) and not weekly:
        return Calendar(months(years, rest), "YYYYMM")
    return Calendar(weeks(years, rest), "YYYYWW") if _within(rest, 0, 53) else None


def _full_dates(values: Array, length: int) -> Calendar | None:
    where, distinct = pd.factorize(values)
    form = _DIGIT_FORMATS[length]
    try:
        dates = pd.to_datetime(distinct.astype(str), format=form)
    except ValueError:
        return None
    return Calendar(dates[where], "YYYYMMDDhhmmss"[:length])


def _epoch(values: Array, *, is_time: bool) -> Calendar | None:
    farthest = float(np.abs(values).max())
    for unit, per_second in _PER_SECOND.items():
        if not _EPOCH_SECONDS[0] <= farthest / per_second < _EPOCH_SECONDS[1]:
            continue
        if is_time or not ((values - values[0]) % (60 * per_second)).any():
            dates = pd.to_datetime(values, unit=unit)
            return Calendar(dates.round("us"), f"Unix time ({unit}, UTC)")
    return None


def _fractional_years(values: Array) -> Calendar | None:
    if not _within(values, FIRST_YEAR, LAST_YEAR):
        return None
    distinct, where = np.unique(values, return_inverse=True)
    calendar = _dotted(distinct) or _decimal_years(distinct)
    if calendar is None or not calendar.times.is_unique:
        return None
    return Calendar(calendar.times[where], calendar.spelling)


def _dotted(values: Array) -> Calendar | None:
    """Read 2010.4 as a quarter and 2010.12 as a month, if every value fits."""
    years = np.floor(values).astype(np.int64)
    for scale, last, build, spelling in ((10, 4, quarters, "YYYY.Q"), (100, 12, months, "YYYY.MM")):
        parts = (values - years) * scale
        if np.allclose(parts, parts.round(), atol=0.02) and _within(parts.round(), 1, last):
            return Calendar(build(years, parts.round().astype(np.int64)), spelling)
    return None


def _decimal_years(values: Array) -> Calendar | None:
    """Read sorted fractions of years that are a month or more, a week or a day apart."""
    if len(values) < 3:
        return None
    spacing = np.diff(values)
    days_apart = _DAYS_A_YEAR * spacing[spacing < 1.5 * spacing.min()].mean()
    if days_apart > 26:
        # A quarter of a month absorbs rounding, and leaves mid-month labels in their month.
        years, month = np.divmod(np.floor(12 * values + 0.25).astype(np.int64), 12)
        return Calendar(months(years, month + 1), "decimal years")
    for step in (1, 7):
        if abs(days_apart / step - 1) < 0.05:
            steps = np.r_[0, np.round(_DAYS_A_YEAR * spacing / days_apart).cumsum()]
            first_day = round(_DAYS_A_YEAR * (values[0] % 1))
            new_year = months(values[:1].astype(np.int64), np.array([1]))[0]
            elapsed = pd.to_timedelta(first_day + step * steps.astype(np.int64), unit="D")
            return Calendar(new_year + elapsed.as_unit("s"), "decimal years")
    return None

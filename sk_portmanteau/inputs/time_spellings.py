"""Numbers and text that spell times. Exactly one reading may fit every cell."""

import re
import warnings
from collections.abc import Callable, Hashable
from dataclasses import dataclass
from functools import partial
from itertools import combinations

import numpy as np
import pandas as pd
from pandas.tseries.api import guess_datetime_format

from .._core.types import Array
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

#: Reads upper-case texts, with a missing value for each one that is spelled otherwise.
_Parser = Callable[[pd.Index], pd.Index]

MISSING = frozenset({"", ".", "NA", "N/A", "NAN", "NULL", "NONE", "#N/A", "<NA>", "NAT"})
_QUARTER = re.compile(r"^(?:(\d{4})[-:/ ]?Q([1-4])|Q([1-4])[- /]?(\d{4})|([1-4])Q[- ]?(\d{4}))$")
_WEEK = re.compile(r"^(?:(\d{4})[- ]?W(\d\d?)(?:-?([1-7]))?|W(\d\d?)[- /](\d{4}))$")
_SPAN = re.compile(r"^(\d{4}-\d\d-\d\d)/\d{4}-\d\d-\d\d$")  # how pandas writes a week
_ISO = re.compile(r"\d{4}-\d\d-\d\d|\d{8}T")
_NUMBER = re.compile(r"[-+]?\d+([.,]\d*)?(E[-+]?\d+)?")
_DATE = re.compile(
    r"\d{1,4}[-/. ]\w{1,9}[-/., ]+\d{1,4}|\d{4}[-/M ](\d\d?|[A-Z]{3,9})$|\d\d?/\d{4}$|\d{8}T"
    r"|\d{4}(-M\d\d$|年)"
    r"|(\w+,? )?(JAN|FEB|MAR|APR|MAY|JUN|JUL|AUG|SEP|OCT|NOV|DEC)\w*[-. ]+\d|\w+, \d+ \w+ \d{4}"
)
_MONTHS = (
    *("%b %Y", "%B %Y", "%b-%Y", "%b-%y", "%Y %b", "%Y-%b", "%Y %B"),
    *("%m/%Y", "%m.%Y", "%m-%Y", "%Y/%m", "%Y-%m", "%YM%m", "%Y-M%m", "%Y年%m月"),
)
_SHORT_YEARS = ("%m/%d/%y", "%d/%m/%y", "%d.%m.%y", "%d-%b-%y", "%d %b %y")
_OTHERS = ("%a, %d %b %Y %H:%M:%S GMT", "%Y年%m月%d日")
_CLOCKS = (" %H:%M", " %H:%M:%S", " %I:%M %p", " %I:%M:%S %p")
_ISO_8601 = "ISO 8601"
_DATE_LENGTH = len("2000-01-01")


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


class TimeError(ValueError):
    """A cell is not a time, or could be either of two. ``row`` is its label, if known."""

    def __init__(self, message: str, row: Hashable = None) -> None:
        super().__init__(message)
        self.row = row


def looks_like_date(cell: str) -> bool:
    """Whether a cell starts as dates, quarters or weeks do."""
    text = cell.strip().upper()
    return any(pattern.match(text) for pattern in (_DATE, _QUARTER, _WEEK))


class TextTimes:
    """Reads a column of times that may arrive in pieces, so that its text is never all held."""

    def __init__(self, name: Hashable, date_format: str | None = None) -> None:
        self._name = name
        self._date_format = date_format
        self._parsers: dict[str, _Parser] = {}
        self._pieces: dict[str, list[pd.Index]] = {}
        #: For two readings that differ, the first cell at which they do.
        self._conflicts: dict[tuple[str, str], str] = {}

    def feed(self, cells: pd.Series) -> None:
        """Read the next cells, which are indexed by their row."""
        if not len(cells):
            return
        if cells.dtype.kind == "M" and set(self._pieces) <= {_ISO_8601}:  # a library parsed them
            self._parsers = {_ISO_8601: _iso}
            parsed = pd.to_datetime(pd.Index(cells), utc=True).tz_localize(None)
            self._pieces.setdefault(_ISO_8601, []).append(parsed)
            return
        if list(self._pieces) == [_ISO_8601]:  # parsing these is quicker than finding repeats
            where = np.arange(len(cells))
            distinct = cells.to_numpy()
        else:
            where, distinct = pd.factorize(cells, use_na_sentinel=False)
        texts = pd.Index(np.asarray(distinct, object), dtype=object)
        if texts.inferred_type != "string":
            texts = texts.map(str).astype(object)
        if not self._parsers:
            self._parsers = _parsers(texts[0].strip().upper(), self._date_format)
            self._pieces = {spelling: [] for spelling in self._parsers}

        readings = {spelling: self._read(spelling, texts) for spelling in self._pieces}
        fitting = {spelling: times for spelling, times in readings.items() if not times.hasnans}
        if not fitting:
            closest = min(readings.values(), key=lambda times: times.isna().sum())
            raise self._misfit(cells, int(closest.isna()[where].argmax()))
        self._pieces = {spelling: self._pieces[spelling] for spelling in fitting}
        for spelling, times in fitting.items():
            self._pieces[spelling].append(times[where])
        for pair in combinations(fitting, 2):
            differ = (fitting[pair[0]] != fitting[pair[1]])[where]
            if differ.any():
                self._conflicts.setdefault(pair, self._cell(cells, int(differ.argmax())))

    def _read(self, spelling: str, texts: pd.Index) -> pd.Index:
        times = self._parsers[spelling](texts)
        if times.hasnans:  # tidying is slow, and seldom needed
            times = self._parsers[spelling](texts.str.strip().str.upper())
        return times

    def _cell(self, cells: pd.Series, position: int) -> str:
        text = str(cells.iloc[position])
        return f"column {self._name!r} has {text!r} in row {cells.index[position]}"

    def _misfit(self, cells: pd.Series, position: int) -> TimeError:
        row = cells.index[position]
        if str(cells.iloc[position]).strip().upper() in MISSING:
            return TimeError(f"column {self._name!r} has no time in row {row}", row)
        return TimeError(f"{self._cell(cells, position)}, which is not a date like the others", row)

    def result(self) -> pd.Index:
        """Return the times of all cells so far, or raise if two readings still fit."""
        spelling, *others = self._pieces
        for other in others:
            if (spelling, other) in self._conflicts:
                cell = self._conflicts[spelling, other]
                raise TimeError(f"{cell}, which may be {spelling} or {other}")
        first, *rest = self._pieces[spelling]
        times = first.append(rest).rename(self._name)
        if spelling == "numbers":
            calendar = calendar_of(times, is_time=True)
            if calendar is not None:
                return calendar.times
            return times if (times % 1).any() else times.astype("int64")
        # Two-digit years run from 1969 to 2068, so a series that has both ends went round.
        if "%y" in spelling and times.min().year < 1975 and times.max().year > 2060:
            raise TimeError(f"the two-digit years in column {self._name!r} cross a century")
        return times


def _parsers(first: str, date_format: str | None) -> dict[str, _Parser]:
    """Return a parser for each spelling that the first cell may have."""
    if date_format:
        return {date_format: partial(_with_given_format, date_format)}
    if _QUARTER.match(first):
        return {"quarters": _quarters}
    if _WEEK.match(first):
        return {"weeks": _weeks}
    if _SPAN.match(first):
        return {"spans": lambda texts: _with_format("%Y-%m-%d", texts.str[:_DATE_LENGTH])}
    if _NUMBER.fullmatch(first) and not re.fullmatch(r"\d\d?\.\d{4}", first):
        return {"numbers": _numbers}
    if _ISO.match(first) and not first.endswith(("AM", "PM")):
        return {_ISO_8601: _iso}
    parsers: dict[str, _Parser] = {form: partial(_with_format, form) for form in _formats(first)}
    if _NUMBER.fullmatch(first) and not parsers:
        return {"numbers": _numbers}
    return parsers or {_ISO_8601: _iso}


def _formats(first: str) -> list[str]:
    # Nobody writes the day between year and month, nor the month first with dots.
    if re.match(r"\d{4}", first):
        day_first = [False]
    elif re.match(r"\d\d?\.\d\d?\.", first):
        day_first = [True]
    else:
        day_first = [False, True]
    with warnings.catch_warnings():
        warnings.simplefilter("ignore")  # pandas warns when a guess goes against `dayfirst`
        guesses = [guess_datetime_format(t, d) for t in (first, first.title()) for d in day_first]
    # pandas cannot guess two-digit years, nor a 12-hour clock at midnight.
    days = (*_SHORT_YEARS, "%m/%d/%Y", "%d/%m/%Y", "%Y-%m-%d")
    with_clock = [day + clock for day in days for clock in _CLOCKS] if ":" in first else []
    forms = [*filter(None, guesses), *_MONTHS, *_SHORT_YEARS, *_OTHERS, *with_clock]
    # May is its own abbreviation.
    forms += [form.replace("%B", "%b") for form in forms]
    return [f for f in dict.fromkeys(forms) if not _with_format(f, pd.Index([first])).hasnans]


def _with_format(form: str, texts: pd.Index) -> pd.Index:
    """Return times without a zone; those that had one are in UTC."""
    times = pd.to_datetime(texts, format=form, errors="coerce", utc=True, cache=False)
    return times.tz_localize(None)


def _with_given_format(form: str, texts: pd.Index) -> pd.Index:
    names_week = any(code in form for code in ("%V", "%U", "%W"))
    if names_week and not any(code in form for code in ("%u", "%w", "%a", "%A")):
        return _with_format(f"{form} %u", texts + " 1")  # a week alone is not a date to strptime
    return _with_format(form, texts)


def _iso(texts: pd.Index) -> pd.Index:
    if texts[0].endswith(("UTC", "GMT")):
        texts = texts.str.replace(r"\s*(UTC|GMT)$", "", regex=True)
    return _with_format("ISO8601", texts)


def _numbers(texts: pd.Index) -> pd.Index:
    numbers = pd.to_numeric(texts.str.replace(",", ".").astype(object), errors="coerce")
    return numbers.where(np.isfinite(numbers))


def _groups(pattern: re.Pattern[str], texts: pd.Index) -> pd.DataFrame:
    return texts.str.extract(pattern.pattern).astype(float)


def _quarters(texts: pd.Index) -> pd.Index:
    groups = _groups(_QUARTER, texts)
    years = groups[[0, 3, 5]].max(axis=1)
    numbers = groups[[1, 2, 4]].max(axis=1)
    periods = quarters(years.fillna(1970).to_numpy(), numbers.fillna(1).to_numpy())
    return periods.where(years.notna().to_numpy())


def _weeks(texts: pd.Index) -> pd.Index:
    groups = _groups(_WEEK, texts)
    years = groups[[0, 4]].max(axis=1).fillna(0).to_numpy(np.int64)
    numbers = groups[[1, 3]].max(axis=1).fillna(0).to_numpy(np.int64)
    mondays = iso_mondays(np.where(years > 0, years, 1970), numbers)
    exists = (mondays + pd.Timedelta(days=3)).year == years  # a week is in its Thursday's year
    weekdays = pd.to_timedelta(groups[2].fillna(1).to_numpy() - 1, unit="D")
    return (mondays + weekdays).where(exists)

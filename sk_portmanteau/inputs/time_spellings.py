"""Numbers and text that spell times. Exactly one reading may fit every cell."""

import re
import warnings
from collections.abc import Callable, Hashable, Iterator
from functools import lru_cache, partial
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
#: Under these names, a count of steps seldom starts among the day numbers of 1980 to 2049.
_CALENDAR_WORDS = frozenset({"ds", "dt", "timestamp", "day", "week", "month", "quarter"})
_LIKELY_SERIAL_DAYS = (29_221, 54_788)
_DAYS_A_YEAR = 365.25
#: Days between the first working days of two months, at the least.
SHORTEST_MONTH = 26
_WEEK_WORD = re.compile(r"(iso|year|yr|fiscal)?(weeks?|wk)|(yyyy)?ww")

#: Reads upper-case texts, with a missing value for each one that is spelled otherwise.
_Parser = Callable[[pd.Index], pd.Index]

MISSING = frozenset({"", ".", "NA", "N/A", "NAN", "NULL", "NONE", "#N/A", "<NA>", "NAT"})
_QUARTER = re.compile(r"^(?:(\d{4})[-:/ ]?Q([1-4])|Q([1-4])[- /]?(\d{4})|([1-4])Q[- ]?(\d{4}))$")
_WEEK = re.compile(r"^(?:(\d{4})[- ]?W(\d\d?)(?:-?([1-7]))?|W(\d\d?)[- /](\d{4}))$")
#: What stands between the two ends of a span, as in ISO 8601, pandas' weeks and load files.
_UNTIL = re.compile(r"\s+(?:[-\u2013]|to)\s+|/(?=\d{4}-\d\d-\d\d|%Y-)", re.IGNORECASE)
#: A time of day with its offset or zone.
_ZONED = re.compile(r"[:T]\d+(\.\d+)?\s*([-+]\d\d|Z|UTC|GMT)")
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

# Spellings in numbers. Those of whole dates and of Unix time are made in `_READERS`.
STEPS = "steps"
QUARTERS = "YYYYQ"
MONTHS = "YYYYMM"
WEEKS = "YYYYWW"
FRACTIONS = ("YYYY.Q", "YYYY.MM", "decimal years")
SERIAL = "a spreadsheet's day numbers"


def spellings_of(numbers: pd.Index, *, is_time: bool, weekly: bool = False) -> Iterator[str]:
    """Yield the calendar spellings that fit every number, the likeliest first.

    Unless they are known to be time, the numbers must also show a pattern that row numbers and
    identifiers do not have. ``weekly`` says that six digits are weeks, whatever their name.
    """
    named = names_time(numbers.name)
    if not len(numbers) or (isinstance(numbers, pd.RangeIndex) and not named):
        return
    values = _widened(numbers.to_numpy())
    if not np.isfinite(values).all():
        return
    is_time = is_time or named
    name = words(numbers.name)
    likely = [SERIAL] if any(word.startswith("date") for word in name) else []
    if (values % 1).any():
        likely += [*FRACTIONS, *(_UNIX if is_time else ())]
    else:
        weekly = weekly or any(_WEEK_WORD.fullmatch(word) for word in name)
        # Within one year, these are a short run of numbers like any other.
        if is_time or len({str(end)[:4] for end in (values.min(), values.max())}) > 1:
            likely += [QUARTERS, WEEKS] if weekly else [QUARTERS, MONTHS, WEEKS]
        likely += _DATES
        for spelling, unit in _UNIX.items():
            if is_time or not ((values - values[0]) % (60 * _PER_SECOND[unit])).any():
                likely.append(spelling)
    for spelling in likely:
        if _is_plausible(values, spelling) and read_numbers(values, spelling) is not None:
            yield spelling


def may_be_serial_days(numbers: pd.Index) -> bool:
    """Whether numbers that no name calls dates are likelier a spreadsheet's days than steps."""
    first, last = _LIKELY_SERIAL_DAYS
    return (
        bool(_CALENDAR_WORDS.intersection(words(numbers.name))) and first <= numbers.min() <= last
    )


def _is_plausible(values: Array, spelling: str) -> bool:
    """Any number is some Unix time, so only its size can tell."""
    if spelling not in _UNIX:
        return True
    farthest = float(np.abs(values).max()) / _PER_SECOND[_UNIX[spelling]]
    return _EPOCH_SECONDS[0] <= farthest < _EPOCH_SECONDS[1]


def read_numbers(values: Array, spelling: str) -> pd.Index | None:
    """Read numbers in one spelling; None if any of them does not fit it."""
    return _READERS[spelling](_widened(values))


def _widened(values: Array) -> Array:
    return values.astype(float if values.dtype.kind == "f" else np.int64, copy=False)


def is_unix_time(spelling: str | None) -> bool:
    """Whether a spelling in numbers counts from 1970 in UTC."""
    return spelling in _UNIX


def is_whole_date(spelling: str | None) -> bool:
    """Whether numbers in this spelling cannot be mistaken for any other."""
    return spelling in (*_DATES, *_UNIX)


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


def _steps(values: Array) -> pd.Index:
    return pd.Index(values if (values % 1).any() else values.astype(np.int64))


def _serial_days(values: Array) -> pd.Index | None:
    if not _within(values, *_SERIAL_DAYS):
        return None
    return pd.to_datetime(values, unit="D", origin=_SERIAL_ORIGIN).round("s")


def _starts_with_year(values: Array, n_digits: int) -> bool:
    """Whether all are whole numbers in which a year is followed by so many digits."""
    return not (values % 1).any() and _within(values // 10**n_digits, FIRST_YEAR, LAST_YEAR)


def _year_and_digits(
    build: Callable[[Array, Array], pd.Index], first: int, last: int, values: Array
) -> pd.Index | None:
    n_digits = len(str(last))
    if not _starts_with_year(values, n_digits):
        return None
    years, rest = np.divmod(values.astype(np.int64), 10**n_digits)
    return build(years, rest) if _within(rest, first, last) else None


def _full_dates(length: int, values: Array) -> pd.Index | None:
    if not _starts_with_year(values, length - 4):
        return None
    where, distinct = pd.factorize(values.astype(np.int64))
    try:
        return pd.to_datetime(distinct.astype(str), format=_DIGIT_FORMATS[length])[where]
    except ValueError:
        return None


def _unix_time(unit: str, values: Array) -> pd.Index | None:
    if np.abs(values).max() / _PER_SECOND[unit] >= _EPOCH_SECONDS[1]:
        return None
    return pd.to_datetime(_steps(values), unit=unit).round("us")


def _year_and_decimals(
    build: Callable[[Array, Array], pd.Index], last: int, values: Array
) -> pd.Index | None:
    """Read 2010.4 as a quarter, or 2010.12 as a month."""
    years = np.floor(values)
    parts = (values - years) * 10 ** len(str(last))
    fits = _within(years, FIRST_YEAR, LAST_YEAR) and _within(parts.round(), 1, last)
    if not fits or not np.allclose(parts, parts.round(), atol=0.02):
        return None
    times = build(years.astype(np.int64), parts.round().astype(np.int64))
    return times if times.nunique() == len(np.unique(values)) else None


def _decimal_years(values: Array) -> pd.Index | None:
    """Read fractions of years that are a month or more, a week or a day apart."""
    distinct, where = np.unique(values, return_inverse=True)
    if len(distinct) < 3 or not _within(distinct, FIRST_YEAR, LAST_YEAR):
        return None
    spacing = np.diff(distinct)
    days_apart = _DAYS_A_YEAR * spacing[spacing < 1.5 * spacing.min()].mean()
    if days_apart > SHORTEST_MONTH:
        # A quarter of a month absorbs rounding, and leaves mid-month labels in their month.
        years, month = np.divmod(np.floor(12 * distinct + 0.25).astype(np.int64), 12)
        times = months(years, month + 1)
        return times[where] if times.is_unique else None
    for step in (1, 7):
        if abs(days_apart / step - 1) < 0.05:
            steps = np.r_[0, np.round(_DAYS_A_YEAR * spacing / days_apart).cumsum()]
            first_day = round(_DAYS_A_YEAR * (distinct[0] % 1))
            new_year = months(distinct[:1].astype(np.int64), np.array([1]))[0]
            elapsed = pd.to_timedelta(first_day + step * steps.astype(np.int64), unit="D")
            return (new_year + elapsed.as_unit("s"))[where]
    return None


_DATES = {"YYYYMMDDhhmmss"[:length]: length for length in _DIGIT_FORMATS}
_UNIX = {f"Unix time ({unit}, UTC)": unit for unit in _PER_SECOND}
#: A monitor's state holds these names, so they never change.
_READERS: dict[str, Callable[[Array], pd.Index | None]] = {
    STEPS: _steps,
    SERIAL: _serial_days,
    QUARTERS: partial(_year_and_digits, quarters, 1, 4),
    MONTHS: partial(_year_and_digits, months, 1, 12),
    WEEKS: partial(_year_and_digits, weeks, 0, 53),
    FRACTIONS[0]: partial(_year_and_decimals, quarters, 4),
    FRACTIONS[1]: partial(_year_and_decimals, months, 12),
    FRACTIONS[2]: _decimal_years,
    **{spelling: partial(_full_dates, length) for spelling, length in _DATES.items()},
    **{spelling: partial(_unix_time, unit) for spelling, unit in _UNIX.items()},
}


class TimeError(ValueError):
    """A cell is not a time, or could be either of two. ``row`` is its label, if known."""

    def __init__(self, message: str, row: Hashable = None) -> None:
        super().__init__(message)
        self.row = row


def where_is(name: Hashable) -> str:
    """Name a column of times in a message."""
    return "the index" if name is None else f"column {name!r}"


def looks_like_date(cell: str) -> bool:
    """Whether a cell starts as dates, quarters or weeks do."""
    text = cell.strip().upper()
    return any(pattern.match(text) for pattern in (_DATE, _QUARTER, _WEEK))


class TextTimes:
    """Reads a column of times that may arrive in pieces, so that its text is never all held.

    ``date_format`` must fit, while ``earlier_format`` is used if it does. Times with an offset
    are returned in UTC, and ``in_utc`` then says so.
    """

    def __init__(
        self, name: Hashable, date_format: str | None = None, earlier_format: str | None = None
    ) -> None:
        self.name = name
        self.in_utc = False
        self._date_format = date_format
        self._earlier_format = earlier_format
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
            self.in_utc |= pd.Index(cells).tz is not None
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
            self._start(texts[0].strip().upper())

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

    def _start(self, first: str) -> None:
        self._parsers = _parsers(first, self._date_format)
        if self._earlier_format and not self._date_format:
            (earlier,) = _parsers(first, self._earlier_format).values()
            if not earlier(pd.Index([first], dtype=object)).hasnans:
                self._parsers = {self._earlier_format: earlier}
        self._pieces = {spelling: [] for spelling in self._parsers}
        self.in_utc = bool(_ZONED.search(first))

    def _read(self, spelling: str, texts: pd.Index) -> pd.Index:
        times = self._parsers[spelling](texts)
        if times.hasnans:  # tidying is slow, and seldom needed
            times = self._parsers[spelling](texts.str.strip().str.upper())
        return times

    def _cell(self, cells: pd.Series, position: int) -> str:
        text = str(cells.iloc[position])
        return f"{where_is(self.name)} has {text!r} in row {cells.index[position]}"

    def _misfit(self, cells: pd.Series, position: int) -> TimeError:
        row = cells.index[position]
        if str(cells.iloc[position]).strip().upper() in MISSING:
            return TimeError(f"{where_is(self.name)} has no time in row {row}", row)
        return TimeError(f"{self._cell(cells, position)}, which is not a date like the others", row)

    @property
    def day_first(self) -> bool | None:
        """Whether the day stands before the month; None if the cells do not tell."""
        orders = set(map(_is_day_first, self._pieces))
        return orders.pop() if len(orders) == 1 and not self._date_format else None

    def result(self, day_first: bool | None = None) -> pd.Index:
        """Return the times, or plain numbers, of all cells so far; raise if two readings fit.

        ``day_first`` is the order that other cells have shown.
        """
        agreeing = [each for each in self._pieces if _is_day_first(each) in (None, day_first)]
        spelling, *others = agreeing if agreeing and day_first is not None else self._pieces
        for other in others:
            if (spelling, other) in self._conflicts:
                cell = self._conflicts[spelling, other]
                raise TimeError(f"{cell}, which may be {spelling} or {other}")
        first, *rest = self._pieces[spelling]
        times = first.append(rest).rename(self.name)
        # Two-digit years run from 1969 to 2068, so a series that has both ends went round.
        if "%y" in spelling and times.min().year < 1975 and times.max().year > 2060:
            raise TimeError(f"the two-digit years in {where_is(self.name)} cross a century")
        return times


def _is_day_first(spelling: str) -> bool | None:
    """Only a slash, a dash or a space between two leading numbers leaves their order open."""
    leading = re.match(r"%([dm])[-/ ]%[dm]", spelling)
    return None if leading is None else leading[1] == "d"


def _parsers(first: str, date_format: str | None) -> dict[str, _Parser]:
    """Return a parser for each spelling that the first cell may have. A span is its start."""
    start, *end = _UNTIL.split(first, maxsplit=1)
    # A dash can stand between a date and its time of day too, or inside a date.
    is_span = bool(end) and looks_like_date(start) and (looks_like_date(end[0]) or ":" in start)
    if not is_span:
        return _parsers_of_one_time(first, date_format)
    parsers = _parsers_of_one_time(start, date_format and _UNTIL.split(date_format)[0])
    return {spelling: partial(_of_starts, parser) for spelling, parser in parsers.items()}


def _of_starts(parser: _Parser, spans: pd.Index) -> pd.Index:
    return parser(pd.Index([_UNTIL.split(span, maxsplit=1)[0] for span in spans], dtype=object))


def _parsers_of_one_time(first: str, date_format: str | None) -> dict[str, _Parser]:
    if date_format:
        return {date_format: partial(_with_given_format, date_format)}
    if _QUARTER.match(first):
        return {"quarters": _quarters}
    if _WEEK.match(first):
        return {"weeks": _weeks}
    if _NUMBER.fullmatch(first) and not re.fullmatch(r"\d\d?\.\d{4}", first):
        return {"numbers": _numbers}
    if _ISO.match(first) and not first.endswith(("AM", "PM")):
        return {_ISO_8601: _iso}
    parsers: dict[str, _Parser] = {form: partial(_with_format, form) for form in _formats(first)}
    if _NUMBER.fullmatch(first) and not parsers:
        return {"numbers": _numbers}
    return parsers or {_ISO_8601: _iso}


@lru_cache(256)  # it tries some fifty formats, and every update asks again
def _formats(first: str) -> tuple[str, ...]:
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
    guesses = [form for form in guesses if form and not form.upper().endswith(("AM", "PM"))]
    forms = [*guesses, *_MONTHS, *_SHORT_YEARS, *_OTHERS, *with_clock]
    # May is its own abbreviation.
    forms += [form.replace("%B", "%b") for form in forms]
    return tuple(f for f in dict.fromkeys(forms) if not _with_format(f, pd.Index([first])).hasnans)


def _with_format(form: str, texts: pd.Index) -> pd.Index:
    """Return times without a zone; those that had one are in UTC."""
    times = pd.to_datetime(texts, format=form, errors="coerce", utc=True, cache=False)
    return times.tz_localize(None)


def _with_given_format(form: str, texts: pd.Index) -> pd.Index:
    names_week = any(code in form for code in ("%V", "%U", "%W"))
    if names_week and not any(code in form for code in ("%u", "%w", "%a", "%A")):
        return _with_given_format(f"{form} %u", texts + " 1")  # strptime needs a day
    try:
        return _with_format(form, texts)
    except re.error:
        raise ValueError(f"the date format {form!r} names a part of the time twice") from None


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

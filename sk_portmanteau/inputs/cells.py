"""Text cells to numbers and times. What could be read in two ways is refused."""

import re
from contextlib import suppress
from typing import Any

import numpy as np
import pandas as pd
from pandas.tseries.api import guess_datetime_format

_MISSING = {"", "na", "n/a", "nan", "null", "none", "#n/a", "<na>", "nat"}
_SPACES = " '\u00a0\u202f\u2009\u2019"
_DATE = re.compile(r"\d{1,4}[-/. ]\w{1,9}[-/., ]+\d{1,4}|\d{4}[-/]\d\d?$|\w+ \d+, \d{4}")
_QUARTER = r"(?i)^(?:(\d{4})[- ]?Q([1-4])|Q([1-4])[- /]?(\d{4}))$"
_MONTHS = ("%b %Y", "%B %Y", "%b-%Y", "%b-%y", "%Y %b", "%m/%Y", "%m.%Y", "%Y/%m", "%YM%m")
_SHORT_YEARS = ("%m/%d/%y", "%d/%m/%y", "%d.%m.%y", "%d-%b-%y", "%d %b %y")


def _pattern(decimal: str) -> re.Pattern[str]:
    group = f"[{'.' if decimal == ',' else ','}{_SPACES}]"
    whole = rf"(\d+|[1-9]\d{{0,2}}({group}\d{{3}})+)"
    return re.compile(rf"[-+\u2212]?({whole}([{decimal}]\d*)?|[{decimal}]\d+)([eE][-+]?\d+)?")


_NUMBER = {mark: _pattern(mark) for mark in ".,"}


def looks_like_number(cell: str) -> bool:
    """Whether a cell is a number with either decimal mark."""
    return any(pattern.fullmatch(cell) for pattern in _NUMBER.values())


def looks_like_date(cell: str) -> bool:
    """Whether a cell starts as dates do."""
    return bool(_DATE.match(cell)) and not looks_like_number(cell)


def _decimal_mark(cells: pd.Series, given: str | None, semicolons: bool) -> str:
    """Find the one mark that reads every cell; ``cells`` is indexed by row and column."""
    texts = cells.tolist()

    def where(i: Any) -> str:
        return f"column {cells.index[i][1]!r} has {texts[i]!r} in row {cells.index[i][0]}"

    misfits = {}
    for mark in given or ".,":
        misfits[mark] = [i for i, text in enumerate(texts) if not _NUMBER[mark].fullmatch(text)]
        if not misfits[mark] and not semicolons and not any("," in text for text in texts):
            return mark
    marks = [mark for mark, bad in misfits.items() if not bad]
    if not marks:
        raise ValueError(f"{where(min(misfits.values(), key=len)[0])}, which is not a number")
    marked = next((i for i, text in enumerate(texts) if "," in text or "." in text), None)
    if len(marks) > 1 and marked is not None:
        raise ValueError(f"{where(marked)}, which may be thousands or decimals; give --decimal")
    return marks[0]


def numbers(table: pd.DataFrame, decimal: str | None, semicolons: bool) -> pd.DataFrame:
    """Read columns as floats, with one decimal mark for all of them."""
    if all(dtype.kind in "biuf" for dtype in table.dtypes):
        return table
    texts = [str(cell) for cell in table.to_numpy(object).ravel()]
    cells = pd.Series(texts, pd.MultiIndex.from_product([table.index, table.columns]), object)
    known = np.array([text.lower() not in _MISSING for text in texts])
    mark = _decimal_mark(cells[known], decimal, semicolons)
    plain = str.maketrans(f"{mark}\u2212", ".-", _SPACES + ("." if mark == "," else ","))
    values = np.full(len(texts), np.nan)
    values[known] = [float(text.translate(plain)) for text in cells[known]]
    return pd.DataFrame(values.reshape(table.shape), table.index, table.columns)


def _parsed(texts: pd.Series, form: str) -> pd.Series:
    """Return times without a zone: in UTC, unless all are at one local time of day."""
    found = pd.to_datetime(texts, format=form, errors="coerce", utc=True).dt.tz_localize(None)
    local = texts.str.replace(r"(?<=:\d\d)\s*(Z|[-+]\d\d:?\d\d)$", "", regex=True)
    if form == "ISO8601" and not local.equals(texts) and local.str[10:].nunique() == 1:
        return _parsed(local, form)
    return found


def _formats(first: str) -> list[str]:
    if re.match(r"\d{4}-?\d\d", first) and not re.fullmatch(r"\d{4}[-/]?\d\d?", first):
        return ["ISO8601"]
    # Nobody writes the day between year and month, nor the month first with dots.
    year_first, dotted = re.match(r"\d{4}", first), re.match(r"\d\d?\.\d\d?\.", first)
    orders = [False] if year_first else [True] if dotted else [False, True]
    guesses = [guess_datetime_format(t, order) for t in (first, first.title()) for order in orders]
    if first.upper().endswith(("AM", "PM")):  # pandas cannot guess these at midnight
        guesses += [f"{d}/%Y %I:%M{s} %p" for d in ("%m/%d", "%d/%m") for s in ("", ":%S")]
    return list(dict.fromkeys([*filter(None, guesses), *_MONTHS, *_SHORT_YEARS]))


def _dates(texts: pd.Series, given: str | None, name: Any) -> pd.Series:
    readings = {
        form: _parsed(texts, form) for form in ([given] if given else _formats(texts.iloc[0]))
    }
    whole = {form: found for form, found in readings.items() if found.notna().all()}
    if not whole:
        row = max(readings.values(), key=lambda found: found.count()).isna().idxmax()
        raise ValueError(
            f"column {name!r} has {texts[row]!r} in row {row}, which is not a date like the "
            "others; see --date-format"
        )
    (form, dates), *others = whole.items()
    for other, found in others:
        if (differ := found != dates).any():
            row = differ.idxmax()
            raise ValueError(
                f"column {name!r} has {texts[row]!r} in row {row}, which may be {form} or "
                f"{other}; give --date-format"
            )
    if "%y" in form and dates.min().year < 1975 < 2060 < dates.max().year:
        raise ValueError(f"the two-digit years in column {name!r} cross a century; use four")
    return dates


def _steps(texts: pd.Series) -> pd.Series:
    """Read times that are numbers: dates without separators, a spreadsheet's days, or steps."""
    steps = numbers(texts.to_frame(), None, False).iloc[:, 0]
    for digits, form in ((8, "%Y%m%d"), (6, "%Y%m")):
        if texts.str.fullmatch(rf"(19|20)\d{{{digits - 2}}}").all():
            with suppress(ValueError):
                return pd.to_datetime(texts, format=form)
    if "date" in str(texts.name).lower() and steps.between(10_000, 80_000).all():
        return pd.to_datetime(steps, unit="D", origin="1899-12-30").dt.round("s")
    return steps.astype("int64") if (steps % 1 == 0).all() else steps


def times(cells: pd.Series, date_format: str | None) -> pd.Index:
    """Read a column of dates, quarters or steps."""
    if (empty := cells.isna() | cells.astype(str).str.lower().isin(_MISSING)).any():
        raise ValueError(f"column {cells.name!r} has no time in row {empty.idxmax()}")
    if cells.dtype.kind in "iufmM" or isinstance(cells.dtype, pd.PeriodDtype):
        return pd.Index(cells)
    distinct = cells.drop_duplicates()  # a panel repeats its dates
    texts = distinct.astype(str).str.upper()
    quarters, first = texts.str.extract(_QUARTER).fillna(""), texts.iloc[0]
    if not date_format and (quarters != "").any(axis=1).all():
        found = pd.PeriodIndex(
            quarters[0] + quarters[3] + "Q" + quarters[1] + quarters[2], freq="Q"
        )
    elif not date_format and looks_like_number(first) and not re.fullmatch(r"0\d\.\d{4}", first):
        found = _steps(texts)
    else:
        found = _dates(texts, date_format, cells.name)
    return pd.Index(found, name=cells.name)[pd.Index(distinct).get_indexer(cells)]

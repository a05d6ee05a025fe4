"""Time that is spread over several columns or levels, such as a year and a month."""

import calendar
from collections.abc import Sequence
from dataclasses import replace

import numpy as np
import pandas as pd

from .._core.types import Array
from .columns import is_numeric, native
from .names import words
from .time_axis import Reading, TimeAxis, read_times
from .time_spellings import FIRST_YEAR, LAST_YEAR, months, quarters

_PARTS = {
    **dict.fromkeys(("year", "yr", "yyyy"), "year"),
    **dict.fromkeys(("quarter", "qtr", "q"), "quarter"),
    **dict.fromkeys(("month", "mon", "mo", "mm"), "month"),
    **dict.fromkeys(("week", "wk"), "week"),
    **dict.fromkeys(("day", "dd"), "day"),
    **dict.fromkeys(("hour", "hr"), "hour"),
    "date": "date",
    "time": "clock",
}
_MONTH_NUMBERS = {name[:3].lower(): n for n, name in enumerate(calendar.month_name) if name}
_RANGES = {
    "year": (FIRST_YEAR, LAST_YEAR),
    "quarter": (1, 4),
    "month": (1, 12),
    "week": (0, 53),
    "day": (1, 31),
    "hour": (0, 24),
}
#: Longest first, so that (year, month, day) is not taken for (year, month).
COMBINATIONS = (
    ("year", "month", "day", "hour"),
    ("year", "month", "day"),
    ("year", "month"),
    ("year", "quarter"),
    ("year", "week"),
    ("date", "hour"),
    ("date", "clock"),
)


def part_named(name: object) -> str | None:
    """Return the part of a time, such as "year", that a name stands for."""
    return next((_PARTS[word] for word in words(name) if word in _PARTS), None)


def in_order_of_parts(names: Sequence[object]) -> list[object] | None:
    """Put the names of columns from the year down; None if they are no parts of one time."""
    by_part = {part_named(name): name for name in names}
    for parts in COMBINATIONS:
        if len(parts) == len(names) and set(parts) == set(by_part):
            return [by_part[part] for part in parts]
    return None


def read_parts(
    columns: Sequence[pd.Series], axis: TimeAxis | None = None, date_format: str | None = None
) -> Reading:
    """Read the columns that a user named as the time: one, or several parts in any order."""
    if len(columns) == 1:
        return read_times(columns, axis, date_format=date_format)
    by_name = {column.name: column for column in columns}
    names = in_order_of_parts(list(by_name)) or list(by_name)
    levels = [_as_numbers(pd.Index(by_name[name])) for name in names]
    if part_named(names[0]) == "date":
        axis = (dates := read_times([by_name[names[0]]], axis, date_format=date_format)).axis
        levels[0] = dates.times
    reading = combined(levels, axis)
    if reading is None:
        known = "; ".join(", ".join(parts) for parts in COMBINATIONS).replace("clock", "time")
        raise ValueError(f"the columns {list(by_name)} spell no time; these do: {known}")
    return reading


def _as_numbers(level: pd.Index) -> pd.Index:
    """Convert digits that came as text, as they do from a file."""
    if is_numeric(level):
        return level
    numbers = pd.to_numeric(level.astype(object), errors="coerce")
    return level if numbers.hasnans else numbers


def combined(levels: Sequence[pd.Index], axis: TimeAxis | None = None) -> Reading | None:
    """Return the times that the levels spell together, or None if they spell none."""
    levels = [native(level) for level in levels]
    if any(level.hasnans or not len(level) for level in levels):
        return None
    kinds = axis.parts if axis and len(axis.parts) == len(levels) else _kinds(levels)
    cells = _joined(dict(zip(kinds, levels, strict=True))) if kinds in COMBINATIONS else None
    if cells is None:
        return None
    reading = read_times([cells], axis)
    return Reading([reading.times.rename(None)], replace(reading.axis, name=None, parts=kinds))


def _joined(levels: dict[str, pd.Index]) -> pd.Index | None:
    """Return times or, for weeks, whose calendar the axis keeps, their digits."""
    if "date" in levels:
        dates, clock = levels.values()
        elapsed = _time_of_day(clock)
        if elapsed is None or not isinstance(dates, pd.DatetimeIndex):
            return None
        return dates + elapsed
    parts = {kind: _whole(level, kind) for kind, level in levels.items()}
    numbers = [each for each in parts.values() if each is not None]
    if len(numbers) < len(parts):
        return None
    if "day" in parts:
        dates = pd.DatetimeIndex(pd.to_datetime(pd.DataFrame(parts), errors="coerce"))
        return None if dates.hasnans else dates
    if "week" in parts:
        return pd.Index(100 * numbers[0] + numbers[1], name="week")
    return months(*numbers) if "month" in parts else quarters(*numbers)


def _time_of_day(level: pd.Index) -> pd.TimedeltaIndex | None:
    """Read whole hours, or clock times such as 05:30."""
    if is_numeric(level):
        hours = _whole(level, "hour")
        return None if hours is None else pd.to_timedelta(hours, unit="h")
    texts = level.astype(str).str.strip()
    if not texts.str.fullmatch(r"\d\d?:\d\d(:\d\d)?").all():
        return None
    return pd.to_timedelta(texts.where(texts.str.count(":") == 2, texts + ":00"))


def _kinds(levels: Sequence[pd.Index]) -> tuple[str, ...]:
    kinds = tuple(part_named(level.name) or "" for level in levels)
    if kinds in COMBINATIONS or len(levels) != 2:
        return kinds
    # Without telling names, only years beside all twelve months or all four quarters will do.
    # `groupby([dates.year, dates.month])` gives both levels the name of the dates.
    year, within = levels
    if year.name == within.name or (kinds[0] == "year" and within.name is None):
        return ("year", {12: "month", 4: "quarter"}.get(within.nunique(), ""))
    return kinds


def _whole(level: pd.Index, kind: str) -> Array | None:
    """Return a level as whole numbers, if all are possible for that part of a time."""
    if kind in ("month", "quarter") and not is_numeric(level):
        texts = level.astype(str).str.strip().str.lower()
        digits = pd.to_numeric(texts.str.lstrip("qm").astype(object), errors="coerce")
        level = digits.where(digits.notna(), texts.str[:3].map(_MONTH_NUMBERS)).astype(float)
    if not is_numeric(level) or level.hasnans or (level % 1).any():
        return None
    low, high = _RANGES[kind]
    if level.min() < low or level.max() > high:
        return None
    return level.to_numpy(np.int64)

"""Time that is spread over several levels or columns, such as (year, month)."""

import calendar
from collections.abc import Sequence

import numpy as np
import pandas as pd

from .._types import Array
from .columns import is_numeric, native
from .names import words
from .numeric_times import FIRST_YEAR, LAST_YEAR, months, quarters, weeks

_PARTS = {
    **dict.fromkeys(("year", "yr", "yyyy"), "year"),
    **dict.fromkeys(("quarter", "qtr", "q"), "quarter"),
    **dict.fromkeys(("month", "mon", "mo", "mm"), "month"),
    **dict.fromkeys(("week", "wk"), "week"),
    **dict.fromkeys(("day", "dd"), "day"),
    **dict.fromkeys(("hour", "hr"), "hour"),
    "date": "date",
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
)


def part_named(name: object) -> str | None:
    """Return the part of a time, such as "year", that a name stands for."""
    return next((_PARTS[word] for word in words(name) if word in _PARTS), None)


def combined(levels: Sequence[pd.Index]) -> pd.Index | None:
    """Return the times that the levels spell together, or None if they spell none."""
    levels = [native(level) for level in levels]
    if any(level.hasnans or not len(level) for level in levels):
        return None
    kinds = _kinds(levels)
    if kinds not in COMBINATIONS:
        return None
    if kinds == ("date", "hour"):
        hours = _whole(levels[1], "hour")
        if hours is None or not isinstance(levels[0], pd.DatetimeIndex):
            return None
        return (levels[0] + pd.to_timedelta(hours, unit="h")).rename(None)
    parts = {kind: _whole(level, kind) for kind, level in zip(kinds, levels, strict=True)}
    if any(numbers is None for numbers in parts.values()):
        return None
    if "day" in parts:
        dates = pd.DatetimeIndex(pd.to_datetime(pd.DataFrame(parts), errors="coerce"))
        return None if dates.hasnans else dates
    build = {"month": months, "quarter": quarters, "week": weeks}[kinds[1]]
    return build(*parts.values())  # type: ignore[arg-type]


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

"""What times in order say about gaps and seasons."""

from collections.abc import Iterator
from typing import NamedTuple

import numpy as np
import pandas as pd

from .._types import Array

# Durations are counted in microseconds.
_HOUR = 3600 * 10**6
_DAY = 24 * _HOUR
_PERIODS_A_YEAR = {"ME": 12, "QE": 4, "W": 52}
_PERIOD_LENGTHS = {"D": _DAY, "h": _HOUR, "min": _HOUR // 60, "s": 10**6}
#: Days between the first working days of two months, at the least.
_SHORTEST_MONTH = 26
_DAYS_IN_52_WEEKS = 364


class Grid(NamedTuple):
    """Where times lie on a regular grid.

    ``positions`` gives each time's step, and is None if they are consecutive. ``season`` and,
    for hourly and finer data, ``week`` are in steps. ``note`` says what was assumed.
    """

    positions: Array | None = None
    season: int = 1
    week: int | None = None
    note: str | None = None


class _Scale(NamedTuple):
    """Times as whole numbers, and how many of those make a season."""

    ticks: Array
    season: int
    note: str | None = None


_IRREGULAR = Grid(note="The times fit no regular grid, so the points count as consecutive.")


def grid(times: pd.Index) -> Grid:
    """Place increasing times on a grid. If none fits, or most of it stays empty, there is none."""
    if len(times) < 3 or isinstance(times, pd.RangeIndex):
        return Grid()
    irregular = False
    for scale in _scales(times):
        steps = np.diff(scale.ticks)
        step = steps.min()
        span = scale.ticks[-1] - scale.ticks[0]
        if step < 1 or (steps % step).any() or span / step > 2 * len(times):
            irregular = True
            continue
        positions = None if (steps == step).all() else (scale.ticks - scale.ticks[0]) // step
        if scale.season % step:
            return Grid(positions)
        season = int(scale.season // step)
        week = 7 * season if scale.season == _DAY and step <= _HOUR else None
        return Grid(positions, season, week, scale.note)
    return _IRREGULAR if irregular else Grid()


def _scales(times: pd.Index) -> Iterator[_Scale]:
    """Yield the ways to count the times, likeliest first."""
    if isinstance(times, pd.PeriodIndex):
        unit = times.freq.rule_code.split("-")[0]
        if unit in _PERIOD_LENGTHS:
            moments = times.asi8 * _PERIOD_LENGTHS[unit]
            yield from _clock_scales(moments, moments)
        else:
            yield _Scale(times.asi8, 5 if unit == "B" else _PERIODS_A_YEAR.get(unit, 1))
    elif isinstance(times, pd.DatetimeIndex | pd.TimedeltaIndex):
        elapsed = times.as_unit("us").asi8
        zoned = getattr(times, "tz", None) is not None
        local = times.tz_localize(None).as_unit("us").asi8 if zoned else elapsed
        yield from _clock_scales(elapsed, local)
    elif times.dtype.kind in "iu" or (times.dtype.kind == "f" and not (times % 1).any()):
        yield _Scale(times.to_numpy(np.int64), 1)


def _clock_scales(elapsed: Array, local: Array) -> Iterator[_Scale]:
    shortest = np.diff(local).min()
    if shortest >= 0.9 * _DAY:  # a day with a clock change has 23 hours
        yield _day_scale(local)
        return
    yield _Scale(elapsed, _DAY)
    # Steps of several hours by the local clock: a clock change makes one an hour off.
    yield _Scale(local, _DAY)
    usual = int(np.median(np.diff(elapsed)))
    if usual >= 3 * _HOUR:
        ticks = usual * np.round((elapsed - elapsed[0]) / usual).astype(np.int64)
        if np.isin(np.abs(elapsed - elapsed[0] - ticks), (0, _HOUR)).all():
            yield _Scale(ticks, _DAY)


def _day_scale(local: Array) -> _Scale:
    """Count times that are at least a day apart in months, days or working days."""
    days = np.round((local - local[0]) / _DAY).astype(np.int64)
    steps = np.diff(days)
    whole_weeks = steps.min() == 28 and not (steps % 28).any()
    if steps.min() >= _SHORTEST_MONTH and steps.min() < steps.max() and not whole_weeks:
        # Local midnight, written in UTC, can fall in the month before for part of the year.
        one_time_of_day = np.abs(local - local[0] - days * _DAY).max() <= 2 * _HOUR
        dates = local[0] // _DAY + days if one_time_of_day else local // _DAY
        return _Scale(dates.astype("M8[D]").astype("M8[M]").astype(np.int64), 12)
    if steps.max() > 3 and np.median(steps) > 3:
        return _Scale(days, _DAYS_IN_52_WEEKS)
    weekdays = int(np.count_nonzero(np.bincount(days % 7)))
    if days[-1] >= 7 and weekdays < 7 and steps.min() == 1:
        note = f"The week has {weekdays} working days; days off and holidays are not gaps."
        return _Scale(np.arange(len(days)), weekdays, note)
    return _Scale(days, 7)


def filled_index(times: pd.Index, positions: Array) -> pd.Index:
    """Return the times with a label for each grid point that they skip."""
    points = np.arange(positions[-1] + 1)
    before = np.searchsorted(positions, points, side="right") - 1
    skipped = points - positions[before]
    closest = int(np.diff(positions).argmin())
    first, second = times[closest : closest + 2]
    if isinstance(times, pd.PeriodIndex):
        ordinals = times.asi8[before] + skipped * (second.ordinal - first.ordinal)
        return pd.PeriodIndex.from_ordinals(ordinals, freq=times.freq, name=times.name)
    if isinstance(times, pd.DatetimeIndex) and next(_scales(times)).season == 12:
        months = round((second - first).days / 30.44)
        at_end = times.is_month_end.all()
        step = pd.offsets.MonthEnd(months) if at_end else pd.DateOffset(months=months)
        labels = times[before].to_list()
        for point in np.flatnonzero(skipped):
            labels[point] += int(skipped[point]) * step
        return pd.Index(labels, name=times.name)
    return (times[before] + pd.Index(skipped) * (second - first)).rename(times.name)

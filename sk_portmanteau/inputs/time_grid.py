"""What a time index says about gaps and seasons."""

from typing import Any

import numpy as np
import pandas as pd

from .._types import Array

_DAY = 86_400 * 10**6
_PERIODS = {"ME": 12, "QE": 4, "W": 52, "D": 7, "B": 5, "h": 24, "min": 1440}


def _ticks(index: pd.Index) -> tuple[Array | None, int]:
    """Return the labels as whole numbers, and how many of those make a season."""
    if isinstance(index, pd.PeriodIndex):
        return index.asi8, _PERIODS.get(index.freq.rule_code.split("-")[0], 1)
    if isinstance(index, pd.TimedeltaIndex):
        index = pd.Timestamp(0) + index
    if not isinstance(index, pd.DatetimeIndex):
        return (index.to_numpy(np.int64) if index.dtype.kind in "iu" else None), 1
    local = index.tz_localize(None).as_unit("us").asi8
    shortest = np.diff(local).min()
    if shortest >= 26 * _DAY and not (np.diff(local) == shortest).all():
        return (12 * index.year + index.month).to_numpy(np.int64), 12
    if shortest < 0.9 * _DAY:  # elapsed time, which clock changes do not disturb
        return index.as_unit("us").asi8, _DAY
    days = np.round((local - local[0]) / _DAY).astype(np.int64)
    if np.median(np.diff(days)) > 3:
        return days, 364
    if days[-1] >= 7 and index.day_of_week.nunique() < 7 and np.diff(days).min() == 1:
        # Business days: weekends and holidays are not gaps.
        return np.arange(len(index)), int(index.day_of_week.nunique())
    return days, 7


def grid(index: pd.Index) -> tuple[Array | None, int]:
    """Return each label's step on a regular grid, or None if they are consecutive, and the season.

    Labels that fit no grid, or would leave most of one empty, count as consecutive.
    """
    if len(index) < 3 or isinstance(index, pd.RangeIndex):
        return None, 1
    ticks, season = _ticks(index)
    if ticks is None:
        return None, 1
    steps = np.diff(ticks)
    step = steps.min()
    if step < 1 or (steps % step).any() or ticks[-1] - ticks[0] > 2 * step * len(index):
        return None, 1
    positions = None if (steps == step).all() else (ticks - ticks[0]) // step
    return positions, max(int(season // step), 1) if season % step == 0 else 1


def filled_index(index: pd.Index, positions: Array) -> pd.Index:
    """Label the grid points that the index skips."""
    grid = np.arange(positions[-1] + 1)
    before = np.searchsorted(positions, grid, side="right") - 1
    skipped, shortest = grid - positions[before], int(np.diff(positions).argmin())
    first, second = index[shortest], index[shortest + 1]
    step: Any = second - first
    if isinstance(index, pd.DatetimeIndex) and step.days >= 26 and _ticks(index)[1] == 12:
        months = 12 * (second.year - first.year) + second.month - first.month
        step = (
            pd.offsets.MonthEnd(months)
            if index.is_month_end.all()
            else pd.DateOffset(months=months)
        )
    labels = index[before].to_list()
    for i in np.flatnonzero(skipped):
        labels[i] += int(skipped[i]) * step
    return pd.Index(labels, name=index.name)

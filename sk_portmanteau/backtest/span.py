"""How many steps ahead a later forecast lies, counted as its backtest counted them."""

from dataclasses import dataclass

import numpy as np
import pandas as pd

from .._core.types import Array
from ..inputs.time_axis import DAY, moments
from ..portmanteau.predictors import as_dates
from .windows import Windows

#: A time may lie this share of a step off the grid, as months differ in length.
_OFF_THE_GRID = 0.25
#: Where weekends are off, a forecast may wait so much longer than any in the backtest did.
_DAYS_OFF = 3 * DAY


@dataclass(frozen=True)
class Span:
    """The ``first`` and the ``last`` time that some series' backtest forecast.

    A step lasts ``unit``, or it is a day of the ``week`` where some are days off. A whole window
    has the steps ``window``, and its first and last forecast wait at most ``waits``.
    """

    first: pd.Index
    last: pd.Index
    unit: float
    week: tuple[bool, ...] | None
    window: Array
    waits: Array

    @classmethod
    def of(cls, clock: pd.Index, windows: Windows, times: Array) -> "Span":
        """``times`` place the forecasts in ``clock``, by (window, step)."""
        present = windows.present
        points = (windows.cutoffs[:, None] + windows.steps)[present]
        ahead = np.where(present, windows.ends - windows.moments[:, None], np.nan)
        elapsed = np.ptp(windows.ends[present]) or np.nanmax(ahead)
        unit = float(elapsed / (np.ptp(points) or windows.steps[-1]))
        waits = np.array([np.nanmin(ahead, axis=1).max(), np.nanmax(ahead)]) + _OFF_THE_GRID * unit
        targets = clock[np.unique(times[present])]
        week = None
        if (dates := as_dates(targets)) is not None:
            worked = np.isin(range(7), dates.day_of_week)
            days = np.diff(_days(dates)).astype(int)[np.diff(np.unique(points)) == 1]
            if len(days) and days.min() == 1 < days.max():
                week = tuple(worked.tolist())
            if not worked[5:].any() and isinstance(targets, pd.DatetimeIndex) and unit < 4 * DAY:
                waits += _DAYS_OFF
        window = windows.steps[present[present.sum(axis=1).argmax()]]
        return cls(targets[:1], targets[-1:], unit, week, window, waits)

    def steps_to(self, times: pd.Index) -> Array:
        """Count the steps to some times: 0 for those that are not later, or lie off the grid."""
        ahead = (moments(times) - moments(self.last)[0]) / self.unit
        if self.week is not None:
            return np.busday_count(_days(self.last) + 1, _days(times) + 1, self.week) * (ahead > 0)
        steps = np.round(ahead)
        return np.where((ahead > 0) & (np.abs(ahead - steps) < _OFF_THE_GRID), steps, 0).astype(int)

    def is_next_window(self, times: pd.Index) -> bool:
        """Whether increasing times are a whole window, though days off may upset the count."""
        ahead = moments(times) - moments(self.last)[0]
        whole = len(times) == len(self.window) and (np.diff(ahead, prepend=0) > 0).all()
        return bool(whole and (ahead[[0, -1]] <= self.waits).all())


def _days(times: pd.Index) -> Array:
    dates = as_dates(times)
    assert dates is not None
    return dates.tz_localize(None).to_numpy().astype("M8[D]")

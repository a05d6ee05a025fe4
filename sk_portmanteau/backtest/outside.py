"""The predictors outside a series' history, such as the calendar, for each row of a backtest."""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass

import numpy as np
import pandas as pd

from .._core.types import Array
from ..portmanteau.predictors import Calendar, Columns, Regressors, high_forecasts, shifts
from .windows import Windows, divided


@dataclass(frozen=True)
class Exog:
    """Puts regressors on one scale: ``centres`` and ``spreads`` are by (column, series).

    A price means something only beside its series' usual price. An indicator stays as it is.
    """

    regressors: Regressors
    centres: Array
    spreads: Array

    @classmethod
    def of(cls, frame: pd.DataFrame, series: Array) -> "Exog":
        regressors = Regressors.of(frame)
        values = pd.DataFrame(regressors.columns(frame).values.T)
        by_series = values.groupby(series)
        centres, spreads = (
            table.to_numpy(copy=True).T for table in (by_series.mean(), by_series.std())
        )
        for centre, spread in zip(np.abs(centres), spreads, strict=True):
            if (
                varies := spread > 0
            ).any():  # a cent is no more in a series whose price never moves
                relative = np.median(spread[varies] / np.maximum(centre[varies], 1e-300))
                np.fmax(
                    spread, np.minimum(np.median(spread[varies]), relative * centre), out=spread
                )
        # An amount that is mostly zero, such as a discount, means the same in every series.
        shared = ((values.nunique() <= 2) | (values == 0).mean().gt(0.5)).to_numpy()
        centres[shared] = values.median().to_numpy()[shared, None]
        spreads[shared] = (values.max() - values.min()).to_numpy()[shared, None]
        return cls(regressors, centres, spreads)

    def columns(self, frame: pd.DataFrame, series: Array) -> Columns:
        """Return the columns of some rows. A missing value counts as the usual one."""
        columns = self.regressors.columns(frame)
        scaled = divided(columns.values - self.centres[:, series], self.spreads[:, series])
        return columns._replace(values=np.nan_to_num(scaled))


@dataclass(frozen=True)
class Outside:
    """``times`` place each of the backtest's sorted rows in ``clock``; ``exog`` is by row too."""

    clock: pd.Index
    times: Array
    calendar: Calendar
    scaling: Exog | None
    exog: Columns | None

    def effects(
        self, predictors: Sequence[str], windows: Windows, actual: Array
    ) -> Iterator[Columns]:
        """Yield the named predictors' columns, by (column, series or 1, window, step)."""
        times = self.times[windows.rows[:1]]
        if "exog" in predictors and self.exog:
            yield self.exog._replace(values=self.exog.values[:, windows.rows])
        if "calendar" in predictors:
            for columns in self.calendar.columns(self.clock[times.ravel()]):
                yield columns._replace(values=columns.values.reshape(-1, *times.shape))
        if "shift" in predictors:
            columns = shifts(self.clock)
            yield columns._replace(values=columns.values[:, times])
        if "forecast" in predictors:
            forecasts = (actual[windows.rows] - windows.errors).reshape(len(windows.rows), -1)
            values = high_forecasts(forecasts).reshape(1, *windows.rows.shape)
            yield Columns("forecast", "the forecast", ["where the forecast is high"], values)


def at_rows(values: Array, windows: Windows, used: Array) -> Array:
    """Return an effect by (column, series, forecast), for the forecasts that ``used`` marks."""
    shape = (len(values), len(windows.series), int(used.sum()))
    return np.broadcast_to(values[:, :, used], shape)

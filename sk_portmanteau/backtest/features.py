"""What was known at a cutoff, as predictors of the errors to come.

`History` has a series' own past, and `KnownCovariates` the calendar and the regressors. Training
and prediction call the same methods.
"""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from .._core.types import Array
from ..portmanteau.predictors import Calendar, Columns, Regressors, high_forecasts, shifts
from .grid import STEP
from .table import Backtest
from .windows import Windows, divided

#: The predictors' codes, under which they are stored and reported in JSON.
INTERCEPT = "intercept"
LAST = "last_error"
RECENT = "recent_errors"
EARLIER = "earlier_errors"
OWN_MEAN = "mean_error"
SEASONAL = "seasonal_error"
CHANGE = "change"
SEASONAL_CHANGE = "seasonal_change"
TOTAL = "total"

#: An error counts towards its series' size up to this many times the size that 4 in 5 stay below.
_OUTLIER = 5
#: Past errors are clipped at this many sizes, so that no accident is carried forward.
REACH = 4
FEWEST_RECENT = 3

Predictors = dict[str, Any]


class Targets(NamedTuple):
    """Some forecasts: each one's series, its cutoff's grid point, and its step ahead."""

    series: Array
    cutoffs: Array
    steps: Array


@dataclass(frozen=True)
class History:
    """The scaled errors and the actual values of many series, in order of series and time.

    ``times`` are all the grid points, and ``keys`` number each entry by its series and time. The
    "recent" errors are the last ``n_recent``.
    """

    keys: Array
    times: Array
    errors: Array
    actual: Array
    n_recent: int
    seasons: tuple[int, ...]

    @classmethod
    def of(
        cls, past: Targets, errors: Array, actual: Array, n_recent: int, seasons: tuple[int, ...]
    ) -> "History":
        """Of several forecasts of one time, the latest counts."""
        ranks, times = pd.factorize((past.cutoffs + past.steps).ravel(), sort=True)
        keys = past.series.ravel() * len(times) + ranks
        latest: Any = slice(None)
        if (np.diff(keys) <= 0).any():
            order = np.lexsort((past.steps.ravel(), keys))
            latest = order[np.diff(keys[order], prepend=-1) > 0]
        errors, actual = errors.ravel()[latest], actual.ravel()[latest]
        return cls(keys[latest], times, errors, actual, n_recent, seasons)

    def known_span(self, series: Array, cutoffs: Array) -> tuple[Array, Array]:
        """Return where each series' entries start, and where those that its cutoff knew stop."""
        first = series * len(self.times)
        n_known = np.searchsorted(self.times, cutoffs, side="right")
        return np.searchsorted(self.keys, first), np.searchsorted(self.keys, first + n_known)

    def of_errors(self, targets: Targets, span: tuple[Array, Array], n_lags: int = 1) -> Predictors:
        """Return each predictor's columns, from the errors in each target's ``span``."""
        start, stop = span

        def lagged(lag: int) -> Array:
            return _at(self.errors, np.where(stop - lag >= start, stop - lag, -1))

        return {
            INTERCEPT: [np.ones(stop.shape)],
            OWN_MEAN: [_mean(self._error_sums, span, len(self.times))],
            SEASONAL: [_at(self.errors, self._season_back(targets, s)) for s in self.seasons],
            LAST: [lagged(1)],
            RECENT: [_mean(self._error_sums, span, self.n_recent)],
            EARLIER: [lagged(lag) for lag in range(2, n_lags + 1)],
        }

    def of_values(
        self, targets: Targets, span: tuple[Array, Array], forecasts: Array
    ) -> Predictors:
        """Return how far the forecasts lie above the latest values."""
        counts = (1, max((self.n_recent, *self.seasons[:1])))
        places = [self._season_back(targets, season) for season in self.seasons]
        return {
            CHANGE: [forecasts - _mean(self._actual_sums, span, count) for count in counts],
            SEASONAL_CHANGE: [(forecasts - self.actual[each]) * (each >= 0) for each in places],
        }

    def _season_back(self, targets: Targets, season: int) -> Array:
        """Point to the latest time in each target's season that its cutoff knew, or else to -1."""
        wanted = targets.cutoffs + (targets.steps - 1) % season + 1 - season
        ranks = np.minimum(np.searchsorted(self.times, wanted), len(self.times) - 1)
        keys = targets.series * len(self.times) + ranks
        places = np.minimum(np.searchsorted(self.keys, keys), len(self.keys) - 1)
        return np.where((self.times[ranks] == wanted) & (self.keys[places] == keys), places, -1)

    def _running_sums(self, values: Array) -> Array:
        """Each series is summed alone, or a large one would round the small ones away."""
        return pd.Series(values).groupby(self.keys // len(self.times)).cumsum().to_numpy()

    @cached_property
    def _error_sums(self) -> Array:
        return self._running_sums(self.errors)

    @cached_property
    def _actual_sums(self) -> Array:
        return self._running_sums(self.actual)


def _mean(sums: Array, span: tuple[Array, Array], n_last: int) -> Array:
    """Return the mean of each span's last values, from their series' running ``sums``."""
    start, stop = span
    first = np.maximum(stop - n_last, start)
    total = sums[stop - 1] - np.where(first > start, sums[first - 1], 0)
    return divided(total, stop - first)


def _at(values: Array, places: Array) -> Array:
    """Return the values at these places, and zero where a place is negative."""
    return values[places] * (places >= 0)


def typical_sizes(errors: Array) -> Array:
    """Return each row's mean absolute value, in which outliers count less."""
    sizes = np.abs(errors)
    rank = int(0.8 * (sizes.shape[1] - 1))
    bound = _OUTLIER * np.partition(sizes, rank, axis=1)[:, rank, None]
    return np.minimum(sizes, np.where(bound > 0, bound, np.inf)).mean(axis=1)


# The calendar and the regressors


@dataclass(frozen=True)
class ExogScaling:
    """Puts regressors on one scale: ``centres`` and ``spreads`` are by (column, series).

    A price means something only beside its series' usual price. An indicator stays as it is.
    """

    regressors: Regressors
    centres: Array
    spreads: Array

    @classmethod
    def of(cls, frame: pd.DataFrame, series: Array) -> "ExogScaling":
        regressors = Regressors.of(frame)
        values = pd.DataFrame(regressors.columns(frame).values.T)
        by_series = values.groupby(series)
        centres, spreads = (
            table.to_numpy(copy=True).T for table in (by_series.mean(), by_series.std())
        )
        for centre, spread in zip(np.abs(centres), spreads, strict=True):
            varies = spread > 0
            if varies.any():  # a cent is no more in a series whose price never moves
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

    def unseen(self, past: Backtest, later: Backtest) -> Iterator[tuple[Any, Array]]:
        """Yield each regressor with the ``later`` rows whose values are like none in the ``past``.

        Those are new categories, new gaps, and numbers that lie outside the past range by more
        than its width.
        """
        seen, new = (self.columns(each.exog, each.series).values for each in (past, later))
        low, high = seen.min(axis=1, keepdims=True), seen.max(axis=1, keepdims=True)
        far = (new < 2 * low - high) | (new > 2 * high - low)
        column = 0
        for name, levels in self.regressors.levels.items():
            earlier, values = past.exog[name], later.exog[name]
            rows = self.regressors.is_foreign(later.exog, name)
            if earlier.notna().all() or (values.isna().all() and earlier.isna().mean() < 0.5):
                rows = rows | values.isna().to_numpy()
            if levels is None and earlier.nunique() == 1:
                rows = rows | (values.notna() & ~values.isin(earlier.unique())).to_numpy()
            if (rows := rows | far[column] if levels is None else rows).any():
                yield name, rows
            column += 1 if levels is None else len(levels)


@dataclass(frozen=True)
class KnownCovariates:
    """How the predictors outside a series' history are made. It is decided for the whole panel."""

    clock: pd.Index
    calendar: Calendar
    scaling: ExogScaling | None

    @classmethod
    def of(cls, backtest: Backtest) -> "KnownCovariates":
        times = backtest.times.unique()
        clock = times if backtest.origin_kind == STEP else times.append(backtest.origins.unique())
        scaling = ExogScaling.of(backtest.exog, backtest.series) if backtest.columns.exog else None
        return cls(clock.unique().sort_values(), Calendar.of(times), scaling)

    def of_windows(
        self, predictors: Sequence[str], backtest: Backtest, windows: Windows
    ) -> Iterator[Columns]:
        """Yield the named predictors' columns, by (column, series, window, step).

        All these series have the same times, so those of the calendar have one entry for all.
        """
        rows = windows.rows
        if "exog" in predictors and self.scaling:
            flat = rows.ravel()
            columns = self.scaling.columns(backtest.exog.iloc[flat], backtest.series[flat])
            yield columns._replace(values=columns.values.reshape(-1, *rows.shape))
        times = backtest.times[rows[0].ravel()]
        by_time = self.calendar.columns(times) if "calendar" in predictors else []
        if "shift" in predictors:
            columns = shifts(self.clock)
            by_time.append(
                columns._replace(values=columns.values[:, self.clock.get_indexer(times)])
            )
        for columns in by_time:
            yield columns._replace(values=columns.values.reshape(-1, *rows[:1].shape))
        if "forecast" in predictors:
            forecasts = (backtest.actual[rows] - windows.errors).reshape(len(rows), -1)
            values = high_forecasts(forecasts).reshape(1, *rows.shape)
            yield Columns("forecast", "the forecast", ["where the forecast is high"], values)

"""What was known at a cutoff, as predictors of the errors to come.

`History` has a series' own past, and `KnownCovariates` the calendar and the regressors. Training
and prediction call the same methods.
"""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any

import numpy as np
import pandas as pd

from .._core.types import Array
from ..portmanteau.predictors import Calendar, Columns, Regressors, high_forecasts, shifts
from .grid import STEP
from .table import Backtest
from .windows import Windows, divided

#: The predictors' names.
INTERCEPT = "intercept"
LAST = "last error"
RECENT = "recent mean"
EARLIER = "earlier errors"
OWN_MEAN = "own mean"
SEASONAL = "a season back"
SEASONAL_MEAN = "mean in the same season"
OWN_MEMORY = "errors times their own autocorrelation"
CHANGE = "forecast less the last value"
OTHER_CHANGES = "forecast less the last season's values"

#: An error counts towards its series' size up to this many times the size that 4 in 5 stay below.
_OUTLIER = 5
#: Past errors are clipped at this many sizes, so that no accident is carried forward.
_REACH = 4
_FEWEST_RECENT = 3
#: A series' own autocorrelation is shrunk as by so many further errors that have none.
_PRIOR_AT_LAG_1 = 3
_PRIOR_AT_A_SEASON = 12

Predictors = dict[str, Any]


@dataclass(frozen=True)
class History:
    """Some series' errors and actual values over their ``sizes``, by (series, time).

    ``times`` are grid points. Of several forecasts of one time, the latest counts. ``n_recent``
    errors make up a window.
    """

    errors: Array
    actual: Array
    times: Array
    sizes: Array
    n_recent: int
    seasons: tuple[int, ...]

    @classmethod
    def of(cls, windows: Windows, actual: Array, seasons: tuple[int, ...]) -> "History":
        """``actual`` has the values of the backtest's rows."""
        present = windows.present
        errors = windows.errors[:, present]
        sizes = typical_sizes(errors)[:, None]
        distinct, latest = _latest(windows)
        return cls(
            divided(errors[:, latest], sizes),
            divided(actual[windows.rows[:, present][:, latest]], sizes),
            distinct,
            sizes,
            max(len(windows.steps), _FEWEST_RECENT),
            seasons,
        )

    def less(self, windows: Windows, explained: Array) -> "History":
        """Take off the errors a part that is given by (series, window, step)."""
        part = explained[:, windows.present][:, _latest(windows)[1]]
        return replace(self, errors=self.errors - part)

    @cached_property
    def _clipped(self) -> Array:
        return np.clip(self.errors, -_REACH, _REACH)

    def count_at(self, cutoffs: Array) -> Array:
        """Return how many errors each cutoff knew."""
        return np.searchsorted(self.times, cutoffs, side="right")

    def informed(self, windows: Windows) -> Array:
        """Mark, by (window, step), the forecasts whose cutoff knew an error."""
        return windows.present & (self.count_at(windows.cutoffs) > 0)[:, None]

    def of_errors(self, counts: Array, targets: Array, steps: Array, n_lags: int) -> Predictors:
        """Return each predictor's columns, by (series, forecast).

        A forecast is for a grid point in ``targets``, and knows the first ``counts`` errors.
        """
        errors = self._clipped
        last = _at(errors, counts - 1)
        return {
            INTERCEPT: [np.ones_like(last)],
            OWN_MEAN: [_mean(errors, counts, len(self.times))],
            SEASONAL: [_at(errors, self._season_back(targets, steps, s)) for s in self.seasons],
            LAST: [last],
            RECENT: [_mean(errors, counts, self.n_recent)],
            EARLIER: [_at(errors, counts - lag) for lag in range(2, n_lags + 1)],
        }

    def for_correction(
        self, counts: Array, targets: Array, steps: Array, forecasts: Array
    ) -> Predictors:
        """Add the predictors that let each series differ, and those that look at the forecast."""
        known = self.of_errors(counts, targets, steps, 1)
        near = _sums(self._autocorrelation_terms(1), counts)
        memory = near[0] / (near[1] + _PRIOR_AT_LAG_1)
        own, means = [known[LAST][0] * memory, known[RECENT][0] * memory], []
        changes = [forecasts - _mean(self.actual, counts, min(self.seasons, default=self.n_recent))]
        for season, seasonal in zip(self.seasons, known[SEASONAL], strict=True):
            places = self._season_back(targets, steps, season)
            far = _sums(self._autocorrelation_terms(season), counts)
            own.append(seasonal * far[0] / (far[1] + _PRIOR_AT_A_SEASON))
            means.append(_at(self._means_by_season(season), places))
            changes.append((forecasts - self.actual[:, places]) * (places >= 0))
        return known | {
            SEASONAL_MEAN: means,
            OWN_MEMORY: own,
            CHANGE: [forecasts - _at(self.actual, counts - 1)],
            OTHER_CHANGES: changes,
        }

    def _place_of(self, points: Array) -> Array:
        places = np.minimum(np.searchsorted(self.times, points), len(self.times) - 1)
        return np.where(self.times[places] == points, places, -1)

    def _season_back(self, targets: Array, steps: Array, season: int) -> Array:
        """Point to the latest time in each target's season that its cutoff knew, or else to -1."""
        return self._place_of(targets - season * np.ceil(steps / season).astype(int))

    def _autocorrelation_terms(self, lag: int) -> Array:
        """Return each error times that ``lag`` before it, and the mean of their squares."""
        places = self._place_of(self.times - lag)
        later, earlier = self._clipped * (places >= 0), _at(self._clipped, places)
        return np.array([later * earlier, (later**2 + earlier**2) / 2])

    def _means_by_season(self, season: int) -> Array:
        """Return the mean of each error and those before it in the same season."""
        cycles, phases = np.divmod(self.times - self.times[0], season)
        cycles = np.unique(cycles, return_inverse=True)[1]
        table = np.zeros((len(self.errors) + 1, cycles[-1] + 1, season))
        table[:-1, cycles, phases], table[-1, cycles, phases] = self._clipped, 1
        sums = table.cumsum(axis=1)[:, cycles, phases]
        return sums[:-1] / sums[-1]


def _latest(windows: Windows) -> tuple[Array, Array]:
    """Return the grid points that were forecast, and each one's last place among the forecasts."""
    times = (windows.cutoffs[:, None] + windows.steps)[windows.present]
    distinct, from_the_end = np.unique(times[::-1], return_index=True)
    return distinct, len(times) - 1 - from_the_end


def _at(values: Array, places: Array) -> Array:
    """Return the values at these places, and zero where a place is negative."""
    return values[:, np.maximum(places, 0)] * (places >= 0)


def _sums(values: Array, counts: Array) -> Array:
    """Sum the first ``counts`` values along the last axis."""
    return values.cumsum(axis=-1)[..., np.maximum(counts - 1, 0)] * (counts > 0)


def _mean(values: Array, counts: Array, n_last: int) -> Array:
    skipped = np.maximum(counts - n_last, 0)
    return (_sums(values, counts) - _sums(values, skipped)) / np.maximum(counts - skipped, 1)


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

    def at_rows(
        self, predictors: Sequence[str], backtest: Backtest, rows: Array
    ) -> Iterator[Columns]:
        """Yield the named predictors' columns, by (column, *rows.shape).

        ``rows`` are by series, and all series have the same times, so those of the calendar have
        one entry for all.
        """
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

    def of_windows(
        self, predictors: Sequence[str], backtest: Backtest, windows: Windows
    ) -> Iterator[Columns]:
        """Yield them by (column, series or 1, window, step), with the forecast if it is named."""
        yield from self.at_rows(predictors, backtest, windows.rows)
        if "forecast" in predictors:
            forecasts = (backtest.actual[windows.rows] - windows.errors).reshape(
                len(windows.rows), -1
            )
            values = high_forecasts(forecasts).reshape(1, *windows.rows.shape)
            yield Columns("forecast", "the forecast", ["where the forecast is high"], values)


def at_forecasts(values: Array, windows: Windows, used: Array) -> Array:
    """Return an effect by (column, series, forecast), for the forecasts that ``used`` marks."""
    shape = (len(values), len(windows.series), int(used.sum()))
    return np.broadcast_to(values[:, :, used], shape)

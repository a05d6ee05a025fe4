"""What was known at a cutoff, as predictors of the errors to come.

`History` has a series' own past, and `KnownCovariates` the calendar and the regressors. Training
and prediction call the same methods.
"""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from functools import cached_property, partial
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from .._core.types import Array
from ..portmanteau.predictors import (
    Calendar,
    Columns,
    Regressors,
    absurd_regressor_text,
    high_forecasts,
    shifts,
)
from .panel import COUNT, BySeries, Marked, Panel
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
        """Of several forecasts of one time, the latest counts. A missing error is left out."""
        given = past.cutoffs + past.steps
        ranks, times = pd.factorize(given.ravel(), sort=True)
        keys = (past.series * len(times) + ranks.reshape(given.shape)).ravel()
        latest: Any = slice(None)
        is_missing = np.isnan(errors).ravel()
        if (keys[1:] <= keys[:-1]).any():
            steps = np.broadcast_to(past.steps, errors.shape).ravel()
            order = np.lexsort((steps, keys))
            order = order[~is_missing[order]]
            latest = order[np.diff(keys[order], prepend=-1) > 0]
        elif is_missing.any():
            latest = ~is_missing
        errors, actual = errors.ravel()[latest], actual.ravel()[latest]
        return cls(keys[latest], times, errors, actual, n_recent, seasons)

    def known_span(self, series: Array, cutoffs: Array) -> tuple[Array, Array]:
        """Return where each series' entries start, and where those that its cutoff knew stop."""
        is_new = np.ones(len(series), bool)
        if series.ndim == 1:  # the rows of a window are neighbours, and share their span
            is_new[1:] = (series[1:] != series[:-1]) | (cutoffs[1:] != cutoffs[:-1])
            series, cutoffs = series[is_new], cutoffs[is_new]
        first, places = series * len(self.times), is_new.cumsum() - 1
        stop = first + np.searchsorted(self.times, cutoffs, side="right")
        return np.searchsorted(self.keys, first)[places], np.searchsorted(self.keys, stop)[places]

    def of_cutoffs(self, span: tuple[Array, Array], n_lags: int = 1) -> Predictors:
        """Return each predictor's columns, from the errors in each cutoff's ``span``."""
        start, stop = span

        def lagged(lag: int) -> Array:
            return _at(self.errors, np.where(stop - lag >= start, stop - lag, -1))

        return {
            INTERCEPT: [np.ones(stop.shape)],
            OWN_MEAN: [_mean(self._error_sums, span, len(self.times))],
            LAST: [lagged(1)],
            RECENT: [_mean(self._error_sums, span, self.n_recent)],
            EARLIER: [lagged(lag) for lag in range(2, n_lags + 1)],
        }

    def of_seasons(self, targets: Targets) -> Predictors:
        """Return the latest error in each target's season."""
        return {SEASONAL: [_at(self.errors, self._season_back(targets, s)) for s in self.seasons]}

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
    """Return each row's mean absolute value, in which outliers count less; zero if it has none."""
    sizes = np.sort(np.abs(errors), axis=1)
    is_missing = np.isnan(sizes)
    counts = sizes.shape[1] - np.count_nonzero(is_missing, axis=1)
    bound = _OUTLIER * sizes[np.arange(len(sizes)), (0.8 * (counts - 1)).astype(int)]
    sizes[is_missing] = 0
    return divided(np.minimum(sizes, np.where(bound > 0, bound, np.inf)[:, None]).sum(1), counts)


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
    def of(cls, panel: Panel, sample: Backtest) -> "ExogScaling":
        regressors = Regressors.of(sample.exog)
        # A sample may lack a rare category.
        labelled = [name for name, levels in regressors.levels.items() if levels is not None]
        if labelled and len(sample.keys) < len(panel.outline.keys):
            found = panel.total(_categories, labelled)
            for name in labelled:
                regressors.levels[name] = Regressors.of(pd.DataFrame({name: found[name]})).levels[
                    name
                ]
        centres, spreads, low, high = panel.total(_exog_by_series, regressors).T.swapaxes(0, 1)
        for centre, spread in zip(np.abs(centres), spreads, strict=True):
            varies = spread > 0
            if varies.any():  # a cent is no more in a series whose price never moves
                relative = np.median(spread[varies] / np.maximum(centre[varies], 1e-300))
                np.fmax(
                    spread, np.minimum(np.median(spread[varies]), relative * centre), out=spread
                )
        # An amount that is mostly zero, such as a discount, means the same in every series.
        values = pd.DataFrame(regressors.columns(sample.exog).values.T)
        shared = ((values.nunique() <= 2) | (values == 0).mean().gt(0.5)).to_numpy()
        centres[shared] = values.median().to_numpy()[shared, None]
        spreads[shared] = (np.fmax.reduce(high, 1) - np.fmin.reduce(low, 1))[shared, None]
        return cls(regressors, centres.copy(), spreads.copy())

    def columns(self, frame: pd.DataFrame, series: Array) -> Columns:
        """Return the columns of some rows. A missing value counts as the usual one."""
        columns = self.regressors.columns(frame)
        scaled = divided(columns.values - self.centres[:, series], self.spreads[:, series])
        return columns._replace(values=np.nan_to_num(scaled))

    def absurd_values(self, group: Backtest) -> dict[Any, Marked]:
        """Name each regressor's absurd numbers."""

        def text(name: Any, row: int) -> str:
            return absurd_regressor_text(name, COUNT, group.exog[name].iloc[row])

        return {
            name: Marked.of(
                group, self.regressors.is_foreign(group.exog, name), partial(text, name)
            )
            for name in self.regressors.limits
        }

    def unseen(self, seen: "SeenRegressors", later: Backtest) -> Iterator[tuple[Any, Array]]:
        """Yield each regressor with the ``later`` rows whose values are like none that were seen.

        Those are new categories, and numbers that lie outside the past range by more than its
        width.
        """
        new, low, high = self.columns(later.exog, later.in_panel).values, *seen.ends[..., None]
        far = (new < 2 * low - high) | (new > 2 * high - low)
        column = 0
        for name, levels in self.regressors.levels.items():
            values, examples = later.exog[name], seen.examples[name]
            rows = self.regressors.is_foreign(later.exog, name)
            if levels is None and len(examples) == 1:
                rows = rows | (values.notna() & ~values.isin(examples)).to_numpy()
            yield name, rows | far[column] if levels is None else rows
            column += 1 if levels is None else len(levels)


def _categories(group: Backtest, names: list[Any]) -> dict[Any, list[Any]]:
    return {name: group.exog[name].dropna().unique().tolist() for name in names}


def _exog_by_series(group: Backtest, regressors: Regressors) -> BySeries:
    by_series = pd.DataFrame(regressors.columns(group.exog).values.T).groupby(group.series)
    tables = by_series.mean(), by_series.std(), by_series.min(), by_series.max()
    return BySeries(group.positions, np.stack(tables, axis=1))


class SeenRegressors(NamedTuple):
    """The ``ends`` of each scaled column's range in a backtest.

    By regressor, also the share that is ``missing``, and the least and the largest value.
    """

    ends: Array
    missing: dict[Any, float]
    examples: dict[Any, list[Any]]

    @classmethod
    def of(cls, panel: Panel) -> "SeenRegressors":
        ends, n_rows, n_missing, examples = panel.total(_seen_regressors)
        return cls(
            np.array([np.min(ends, axis=(0, 1)), np.max(ends, axis=(0, 1))]),
            {name: count / n_rows for name, count in n_missing.items()},
            {name: _extremes(pd.Series(values)) for name, values in examples.items()},
        )


def _extremes(values: pd.Series) -> list[Any]:
    distinct = values.dropna().unique().tolist()
    key = None if values.infer_objects().dtype.kind in "biuf" else str
    return list(dict.fromkeys(end(distinct, key=key) for end in (min, max) if distinct))  # type: ignore[operator]


def _seen_regressors(group: Backtest) -> tuple[Any, ...]:
    scaling = group.facts.covariates.scaling
    assert scaling is not None
    scaled, exog = scaling.columns(group.exog, group.in_panel).values, group.exog
    return (
        [[scaled.min(axis=1), scaled.max(axis=1)]],
        len(exog),
        {name: int(cells.isna().sum()) for name, cells in exog.items()},
        {name: _extremes(cells) for name, cells in exog.items()},
    )


@dataclass(frozen=True)
class KnownCovariates:
    """How the predictors outside a series' history are made. It is decided for the whole panel."""

    clock: pd.Index
    calendar: Calendar
    scaling: ExogScaling | None

    @classmethod
    def of(
        cls, panel: Panel, sample: Backtest, times: pd.Index, clock: pd.Index
    ) -> "KnownCovariates":
        """The ``clock`` has the origins beside the ``times``."""
        scaling = ExogScaling.of(panel, sample) if sample.columns.exog else None
        return cls(clock, Calendar.of(times), scaling)

    def of_windows(
        self, predictors: Sequence[str], backtest: Backtest, windows: Windows
    ) -> Iterator[Columns]:
        """Yield the named predictors' columns, by (column, series, window, step)."""
        rows = windows.rows
        if "exog" in predictors and self.scaling:
            flat = rows.ravel()
            columns = self.scaling.columns(backtest.exog.iloc[flat], backtest.in_panel[flat])
            yield columns._replace(values=columns.values.reshape(-1, *rows.shape))
        by_time = []
        if "calendar" in predictors or "shift" in predictors:
            places, times = pd.factorize(backtest.times[rows.ravel()])
        if "calendar" in predictors:
            by_time += self.calendar.columns(times)
        if "shift" in predictors:
            columns = shifts(self.clock)
            by_time.append(
                columns._replace(values=columns.values[:, self.clock.get_indexer(times)])
            )
        for columns in by_time:
            yield columns._replace(values=columns.values[:, places].reshape(-1, *rows.shape))
        if "forecast" in predictors:
            forecasts = (backtest.actual[rows] - windows.errors).reshape(len(rows), -1)
            values = high_forecasts(forecasts).reshape(1, *rows.shape)
            yield Columns("forecast", "the forecast", ["where the forecast is high"], values)

"""What a cutoff knew of its series' errors and values, as predictors of the errors to come."""

from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any

import numpy as np

from .._core.types import Array
from .windows import Windows, divided

#: The predictors' names.
CONSTANT = "constant"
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
        """``actual`` has the values of the backtest's sorted rows."""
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

    def only(self, series: Array) -> "History":
        """Keep some of the series."""
        return replace(
            self, errors=self.errors[series], actual=self.actual[series], sizes=self.sizes[series]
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
            CONSTANT: [np.ones_like(last)],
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

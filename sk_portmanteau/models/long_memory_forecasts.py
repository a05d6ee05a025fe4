"""Exact forecasts of a series whose differences follow a long-memory process."""

from dataclasses import dataclass

import numpy as np

from .._types import Array
from .long_memory import Filtered, Process


@dataclass(frozen=True)
class Forecasts:
    """The mean and the standard deviation of each of some forecasts."""

    means: Array
    deviations: Array


@dataclass(frozen=True)
class Predictor:
    """A fitted process about ``mean``, which the ``differences``-th differences follow."""

    process: Process
    params: Array
    mean: float
    differences: int

    def _filter(self, levels: Array) -> Filtered:
        centred = np.diff(levels, self.differences) - self.mean
        batch = self.process.filter(centred[None], np.zeros(1, int), self.params[:, None])
        return Filtered(batch.errors[0], batch.variances[0])

    def scale(self, levels: Array, unit: float) -> float:
        """Estimate the factor of every deviation; ``unit`` keeps the squares from overflowing."""
        return float(np.sqrt(np.mean((self._filter(levels).errors / unit) ** 2))) * unit

    def log_likelihood(self, levels: Array, scale: float) -> float:
        """Return that of the differences, at the `scale` that maximizes it."""
        variances = self._filter(levels).variances
        per_point = np.log(2 * np.pi) + 2 * np.log(scale) + 1
        return -0.5 * float(len(variances) * per_point + np.log(variances).sum())

    def forecast(self, levels: Array, steps: Array, scale: float) -> Forecasts:
        """Forecast so many steps past the last level. Steps up to 0 are one-step fitted values."""
        filtered = self._filter(levels)
        past = self._within_sample(levels, filtered)
        future = self._ahead(levels, filtered.errors, max(int(steps.max()), 0))
        # Position 0 stands for all times before the series.
        positions = np.maximum(steps + len(levels), 0)
        means = np.r_[np.nan, past.means, future.means]
        deviations = np.r_[np.nan, past.deviations, future.deviations]
        return Forecasts(means[positions], deviations[positions] * scale)

    def _within_sample(self, levels: Array, filtered: Filtered) -> Forecasts:
        start_up = np.full(self.differences, np.nan)
        deviations = np.r_[start_up, np.sqrt(filtered.variances)]
        return Forecasts(levels - np.r_[start_up, filtered.errors] * deviations, deviations)

    def _ahead(self, levels: Array, errors: Array, ahead: int) -> Forecasts:
        if not ahead:
            return Forecasts(np.empty(0), np.empty(0))
        # The forecast is the path on which all future errors are zero.
        continued = self.process.simulate(np.r_[errors, np.zeros(ahead)][None], self.params)
        path = continued[0, -ahead:] + self.mean
        weights = self.process.forecast_weights(self.params, len(errors), ahead)
        for order in range(self.differences - 1, -1, -1):
            path = np.diff(levels, order)[-1] + path.cumsum()
            weights = weights.cumsum(axis=0)
        return Forecasts(path, np.linalg.norm(weights, axis=1))

"""The sktime forecasters that are a formula: the naive ones, Croston's method and TSB."""

from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd

from ..._exceptions import UntestableError
from ...models.adapted import AdaptedModel
from ...models.base import FittedModel, WhiteNoise
from ...models.settling import Settling
from ..common import UnknownModel, after_start_up, same_values
from .leaf import NOT_THE_SERIES, Leaf, steps_in_time, unbroken

#: A difference of two values has at most this many times their rounding error.
_ROUNDING_GROWTH = 10
#: At the usual weight of 0.1, this many demands leave 1.5% of a start.
_SETTLING_DEMANDS = 40


def _seasonal_means(leaf: Leaf, y: pd.Series, sp: int) -> AdaptedModel:
    """Adapt the mean of the whole series, or of each season, as the regression that it is."""
    from ..libraries.regression import LinearFit, adapt_design

    if sp > 1 and steps_in_time(leaf.training) is not None:
        raise UnknownModel("NaiveForecaster mixes up the seasons before a skipped period")
    known = y.notna().to_numpy()
    season = y.index.to_numpy() % sp
    means = y.groupby(season).mean().reindex(range(sp)).fillna(0).to_numpy()
    fit = LinearFit(np.eye(sp)[season][known], means, "the naive forecast (mean)")
    return adapt_design(fit, y.to_numpy()[known], leaf.training.index[known], library=leaf.library)


def naive_forecasts(
    y: pd.Series, strategy: str, sp: int, window: int, training: pd.Series
) -> pd.Series:
    """Forecast a series that has a point for every step in time; ``training`` gives a drift."""
    if strategy == "last":
        return y.shift(sp)
    if strategy == "mean":
        by_season = y.groupby(y.index % sp)
        return by_season.transform(lambda season: season.shift().rolling(window // sp).mean())
    if window:
        return y.shift() + y.shift().diff(window - 1) / (window - 1)
    known = training.dropna()
    return y.shift() + (known.iloc[-1] - known.iloc[0]) / (known.index[-1] - known.index[0])


def season_of(forecaster: Any) -> int:
    """Return the season that a naive forecast uses."""
    return 1 if forecaster.strategy == "drift" else int(forecaster.sp or 1)


def window_of(forecaster: Any) -> int:
    """Return the length of the window in steps; 0 if it is the whole series."""
    if not forecaster.window_length:
        return 0
    length = forecaster.window_length_
    if not isinstance(length, int | np.integer):
        raise UnknownModel("NaiveForecaster's window is a span of time, not a number of points")
    return int(length)


def _naive_errors(leaf: Leaf, y: pd.Series, sp: int, window: int) -> AdaptedModel:
    strategy = leaf.forecaster.strategy
    # sktime looks back by the calendar, so a skipped period must keep its place.
    every_step = y.reindex(range(y.index[-1] + 1))
    errors = y - naive_forecasts(every_step, strategy, sp, window, y)[y.index]
    if strategy == "mean" and sp > 1:  # but a window that skips one mixes up the seasons
        errors.iloc[window:] = errors.iloc[window:].where(unbroken(leaf.training, window))
    start_up = {"last": sp, "mean": window // sp * sp, "drift": window or 1}[strategy]
    start = int(y.index.searchsorted(start_up))
    estimates_slope = strategy == "drift" and not window
    return AdaptedModel(
        WhiteNoise(errors.to_numpy()[start:, None]),
        leaf.training.index[start:],
        f"one-step errors of the naive forecast ({strategy}){after_start_up(start)}",
        n_params=1 + estimates_slope,
        size=_ROUNDING_GROWTH * y.abs().max(),
    )


def naive(leaf: Leaf) -> AdaptedModel:
    """Adapt `NaiveForecaster`."""
    forecaster = leaf.forecaster
    y = pd.Series(leaf.training.values[:, 0], index=steps_in_time(leaf.training))
    sp = season_of(forecaster)
    window = window_of(forecaster)
    if forecaster.strategy == "mean" and not window:
        adapted = _seasonal_means(leaf, y, sp)
    else:
        adapted = _naive_errors(leaf, y, sp, window)
    return replace(adapted, sp=sp) if sp > 1 else adapted


def _rows_behind(leaf: Leaf, forecasts: np.ndarray) -> slice:
    """Find the points that gave these forecasts: all, or with updates the first or the last."""
    n = len(forecasts) - 1
    n_given = len(leaf.training.index)
    y = leaf.training.to_pandas()
    for rows in (slice(0, n), slice(n_given - n, n_given)) if n <= n_given else ():
        if same_values(leaf.forecaster.clone().fit(y.iloc[rows])._f, forecasts):
            return rows
    raise UntestableError(NOT_THE_SERIES)


def _settled_errors(forecaster: Any, demand: np.ndarray) -> np.ndarray:
    """Return the errors that follow a long run of this demand's mean size at its mean interval.

    One demand sets the real start, and its trace in the errors would pass for autocorrelation.
    """
    sizes = demand[demand > 0]
    places = (np.arange(_SETTLING_DEMANDS) * len(demand) / len(sizes)).astype(int)
    run_in = np.zeros(places[-1] + 1)
    run_in[places] = sizes.mean()
    forecasts = forecaster.clone().fit(pd.Series(np.r_[run_in, demand]))._f
    return demand - forecasts[len(run_in) : -1]


def intermittent(leaf: Leaf) -> AdaptedModel:
    """Adapt `Croston` or `TSB`, which estimate nothing and keep every one-step forecast."""
    forecasts = np.asarray(leaf.forecaster._f, float)
    rows = _rows_behind(leaf, forecasts)
    y = leaf.training.values[rows, 0]
    # The recursion starts from the first demand, so until then it has seen the future.
    start = int(np.argmax(y > 0)) + 1
    name = type(leaf.forecaster).__name__
    errors = (y - forecasts[:-1])[start:, None]
    model: FittedModel = WhiteNoise(errors)
    refitted = None
    if (y[start:] > 0).any() and not np.isnan(y).any():
        model = Settling(errors, _settled_errors(leaf.forecaster, y[start:])[:, None])
        refitted = "given the fading trace of the forecaster's start"
    return AdaptedModel(
        model,
        leaf.training.index[rows][start:],
        f"one-step errors of {name}, after the first demand",
        refitted,
        n_params=1,
        size=_ROUNDING_GROWTH * np.nanmax(np.abs(y)),
    )

"""One-step forecasts of later points by any fitted sktime forecaster, with its parameters fixed.

`walk` takes the compositions apart. This module knows the final estimators that are no reductions.
"""

import copy
from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd
from sktime.base import BaseObject

from ..._types import Array
from ..._warnings import recorded_warnings
from ...inference.workers import Workers
from ...inputs.frames import columns_like
from ...inputs.observations import read
from ...inputs.tables import Table
from .. import rolling
from ..common import MOVED_ATTRIBUTE, UnknownModel, column
from ..libraries.held_out import later_errors, theta_forecasts
from ..libraries.regressors import same_predictions
from ..libraries.training import training_values
from ..vetting import known_base
from . import compositions, formulas, wrapped
from .broadcast import copies_of, rows_of
from .leaf import steps_in_time
from .leaves import LEAVES, adapter_of
from .rollers import ForecasterRoller, one_step_template
from .walking import History, by_update, walk

#: The forecasts of these depend on the time and the regressors alone.
_STATIC = [
    f"sktime.{name}"
    for name in [
        "CurveFitForecaster",
        "PolynomialTrendForecaster",
        "Prophet",
        "ProphetPiecewiseLinearTrendForecaster",
        "SplineTrendForecaster",
        "TrendForecaster",
    ]
]


def _regressors_ahead(history: History) -> Any:
    return None if history.exog is None else history.exog.loc[history.ahead]


def _from_one_origin(forecaster: Any, history: History) -> Array:
    """Forecast every row ahead from the cutoff."""
    steps = None
    if not forecaster.get_tag("requires-fh-in-fit"):
        steps = np.arange(history.ahead.get_level_values(-1).nunique()) + 1
    predicted = forecaster.predict(steps, X=_regressors_ahead(history))
    return column(columns_like(predicted, history.y).reindex(history.ahead))


def _through_library(fitted: Any, history: History) -> Array:
    n_held = len(column(training_values(fitted)))
    later = column(history.y)[n_held:]
    exog = None if history.exog is None else history.exog.iloc[n_held:]
    return (later - later_errors(fitted, later, exog))[-len(history.ahead) :]


def _theta(forecaster: Any, history: History) -> Array:
    later = pd.DataFrame(history.y).loc[history.ahead].astype(float)
    season = forecaster.deseasonalizer_
    adjusted = later if season is None else pd.DataFrame(season.transform(later))
    level = float(np.asarray(forecaster._fitted_forecaster.level)[-1])
    slope = forecaster.trend_
    n = len(history.y) - len(later)
    values = theta_forecasts(column(adjusted)[:, 0], level, forecaster.initial_level_, slope, n)
    adjusted.iloc[:, 0] = values + slope
    return column(adjusted if season is None else season.inverse_transform(adjusted))


def _naive(forecaster: Any, history: History) -> Array:
    window = formulas.window_of(forecaster)
    if forecaster.strategy == "mean" and not window:
        return _from_one_origin(forecaster, history)
    data = read(Table(history.y, is_time=True))
    y = pd.Series(data.values[:, 0], index=steps_in_time(data))
    n = len(y) - len(history.ahead)
    every_step = y.reindex(range(y.index[-1] + 1))
    sp = formulas.season_of(forecaster)
    forecasts = formulas.naive_forecasts(every_step, forecaster.strategy, sp, window, y.iloc[:n])
    return column(forecasts[y.index[n:]])


def _takes_in_updates(forecaster: Any, history: History) -> bool:
    """Whether another first value changes the second forecast; many forecasters ignore it."""
    first_two = replace(history, ahead=history.ahead[:2])
    moved = history.y.astype(float)
    moved.loc[history.ahead[:1]] += np.nanstd(column(history.y))
    both = [
        by_update(copy.deepcopy(forecaster), replace(first_two, y=y)) for y in (history.y, moved)
    ]
    return not np.array_equal(both[0], both[1], equal_nan=True)


def _each_series(forecaster: Any, history: History) -> Array:
    """Walk the copies that sktime fitted to the series of a panel."""
    keys = history.ahead.droplevel(-1)
    forecasts = np.full((len(keys), column(history.y).shape[1]), np.nan)
    for key in keys.unique():
        copies = copies_of(forecaster, "forecasters_", key)
        if copies is None or copies.key is not None:
            raise UnknownModel("some of its parts pool the series and others do not")
        rows = keys.isin([key])
        y = pd.DataFrame(rows_of(history.y, key))
        if isinstance(y.index, pd.DatetimeIndex):
            y.index = pd.DatetimeIndex(y.index, freq="infer")
        exog = None if history.exog is None else rows_of(history.exog, key).set_axis(y.index)
        alone = replace(history, y=y, exog=exog, ahead=y.index[-rows.sum() :])
        if len(copies.estimators) == 1:
            forecasts[rows] = walk(copies.estimators[0], alone)
        else:
            for i, each in enumerate(copies.estimators):
                forecasts[rows, i] = walk(each, replace(alone, y=y.iloc[:, [i]]))[:, 0]
    return forecasts


def _each_column(ensemble: Any, history: History) -> Array:
    y = pd.DataFrame(history.y).set_axis(ensemble.y_columns, axis=1)
    forecasts = pd.DataFrame(np.nan, history.ahead, y.columns)
    for _, inner, _ in ensemble.forecasters_:
        names = list(inner._y_metadata["feature_names"])
        forecasts[names] = walk(inner, replace(history, y=y[names]))
    return column(forecasts)


def _final_estimator(forecaster: Any, history: History) -> Array:
    if getattr(forecaster, "_is_vectorized", False):
        return _each_series(forecaster, history)
    if compositions.composite_kind(forecaster) == compositions.BY_COLUMN:
        return _each_column(forecaster, history)
    name = known_base(forecaster, [*_STATIC, *LEAVES])
    if name in _STATIC:
        return _from_one_origin(forecaster, history)
    adapt = adapter_of(forecaster).adapt if name else None
    if adapt in (wrapped.statsmodels, wrapped.statsforecast):
        return _through_library(forecaster._fitted_forecaster, history)
    if adapt is wrapped.pmdarima:
        return _through_library(forecaster._forecaster, history)
    if adapt is wrapped.theta:
        return _theta(forecaster, history)
    if adapt is formulas.naive:
        return _naive(forecaster, history)
    if adapt is formulas.intermittent:  # it estimates nothing, and keeps its one-step forecasts
        return column(forecaster.clone().fit(history.y)._f[-1 - len(history.ahead) : -1])
    # One part of a composite could take in the values while another ignores them.
    is_composite = any(isinstance(part, BaseObject) for part in vars(forecaster).values())
    if is_composite or forecaster.is_composite() or not _takes_in_updates(forecaster, history):
        raise UnknownModel(f"{type(forecaster).__name__} cannot take in a value without a refit")
    return by_update(forecaster, history)


def _check_first_forecasts(forecaster: Any, history: History, forecasts: Array) -> None:
    has_fixed_horizon = forecaster.get_tag("requires-fh-in-fit")
    if has_fixed_horizon and 1 not in forecaster.fh.to_relative(forecaster.cutoff):
        raise UnknownModel("it was not fitted to forecast one step ahead")
    try:
        expected = _from_one_origin(copy.deepcopy(forecaster), history)
    except (ValueError, TypeError, LookupError):  # irregular dates give it no horizon
        return
    first = np.arange(len(forecasts)) == 0
    if history.ahead.nlevels > 1:
        first = ~history.ahead.droplevel(-1).duplicated()
    known = first[:, None] & np.isfinite(forecasts + expected)
    if not same_predictions(forecasts[known], expected[known]):
        raise UnknownModel("taking it apart did not give its own forecast")


def fixed_forecasts(forecaster: Any, y: Any, exog: Any, ahead: pd.Index) -> Array:
    """Forecast each row ``ahead`` from those before it. Raises `UnknownModel` if it cannot."""
    history = History(y, exog, ahead, _final_estimator)
    with recorded_warnings():  # sktime remarks on every update
        try:
            forecasts = walk(copy.deepcopy(forecaster), history)
        except (*MOVED_ATTRIBUTE, ValueError) as error:
            raise UnknownModel(f"giving it the values failed ({error})") from error
        _check_first_forecasts(forecaster, history, forecasts)
    return forecasts


def refitted_forecasts(
    forecaster: Any, y: Any, exog: Any, ahead: pd.Index, workers: Workers
) -> Array:
    """Forecast each row ``ahead`` by a new fit to those before it."""
    steps = pd.factorize(y.index.get_level_values(-1), sort=True)[0]
    if y.index.nlevels > 1:
        template = forecaster.clone()
        series = pd.factorize(y.index.droplevel(-1))[0]
    else:
        template = compositions.template(forecaster, None)
        series = np.zeros(len(y), int)
    rows = y.index.get_indexer(ahead)
    origins, places = np.unique(steps[rows], return_inverse=True)
    roller = ForecasterRoller(one_step_template(template), y, exog, steps, series)
    k = column(y).shape[1]
    blocks = [range(origin, origin + 1) for origin in origins]
    forecasts = rolling.roll(roller, blocks, k * (series.max() + 1), workers)
    return forecasts.values.reshape(len(blocks), -1, k)[places, series[rows]]

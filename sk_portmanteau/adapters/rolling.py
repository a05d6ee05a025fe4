"""Rolling one-step errors: the honest residuals of a model we know nothing about."""

import warnings
from collections.abc import Callable, Sequence
from functools import partial
from typing import Any

import numpy as np
import pandas as pd

from .._exceptions import UntestableError, describe
from .._types import Array
from ..inference.workers import Workers
from ..inputs.observations import Observations
from ..inputs.time_grid import grid
from ..models.adapted import AdaptedModel
from ..models.base import WhiteNoise, complete_rows

MAX_ORIGINS = 250


def origins(n: int) -> range:
    """Return the points to forecast: the last two thirds, but at most 250."""
    return range(max(n // 3, n - MAX_ORIGINS, 2), n)


def _quietly(predict: Callable[[Any], Any], origin: Any) -> Any:
    with warnings.catch_warnings():
        warnings.simplefilter("ignore")
        try:
            return predict(origin)
        except Exception as error:  # the window may be too short; `adapt_errors` reports it
            return describe(error)


def forecasts(predict: Callable[[Any], Any], times: Sequence[Any], workers: Workers) -> list[Any]:
    """Return ``predict(time)`` for each time, or the text of its error."""
    return list(workers.run(partial(_quietly, predict), times, "one-step forecasts"))


def adapt_errors(data: Observations, predictions: list[Any], title: str) -> AdaptedModel:
    """Take the errors of predictions of the last points of ``data``."""
    n, k = len(predictions), len(data.columns)
    errors, failures = np.full((n, k), np.nan), []
    for i, prediction in enumerate(predictions):
        if not isinstance(prediction, str) and np.size(prediction) == k:
            errors[i] = data.values[i - n] - np.ravel(prediction)
        elif not np.isnan(errors).all():  # earlier failures only mean too short a window
            failures.append(prediction)
    made = int(np.isfinite(errors).all(axis=1).sum())
    if not n or made < n / 4:
        cause = next((f": {p}" for p in predictions[::-1] if isinstance(p, str)), "")
        raise UntestableError(f"{title} made only {made} of {n} rolling one-step forecasts{cause}")
    note = f"{len(failures)} of the rolling forecasts failed and are left as gaps."
    return AdaptedModel(
        WhiteNoise(errors),
        data.index[-n:],
        f"rolling one-step errors of {title}, refitted before each forecast",
        columns=data.columns,
        size=100 * np.nanmax(np.abs(data.values), axis=0),
        warnings=(note,) * bool(failures),
    )


def _forecast(template: Any, y: Any, exog: Any, t: int) -> Array:
    past, now = (None, None) if exog is None else (exog.iloc[:t], exog.iloc[[t]])
    return np.asarray(template.clone().fit(y.iloc[:t].copy(), X=past, fh=[1]).predict(X=now), float)


def roll_forecaster(
    forecaster: Any, data: Observations, exog: Any, workers: Workers
) -> AdaptedModel:
    """Refit a clone of an sktime forecaster at every origin.

    `update` would be cheaper, but many forecasters ignore what it gives them.
    """
    y, index = data.to_pandas(), data.index
    if isinstance(index, pd.DatetimeIndex):
        frequency = index.freq or (index.inferred_freq if len(index) > 2 else None)
        index = pd.DatetimeIndex(index, freq=frequency) if frequency else pd.RangeIndex(len(index))
    elif grid(index)[0] is not None:
        index = pd.RangeIndex(len(index))
    exog = None if exog is None else exog.set_axis(index)
    predict = partial(_forecast, forecaster.clone(), y.set_axis(index), exog)
    made = forecasts(predict, origins(len(y)), workers)
    return adapt_errors(data, made, type(forecaster).__name__)


def _forecast_panel(template: Any, y: Any, exog: Any, time: Any) -> dict[Any, Array]:
    times, keys = y.index.get_level_values(-1), y.index.droplevel(-1)
    running = keys.isin(keys[times == time]) & keys.isin(keys[times < time])
    past, now = y[running & (times < time)], y[running & (times == time)]
    before, during = (None, None) if exog is None else (exog.loc[past.index], exog.loc[now.index])
    made = template.clone().fit(past, X=before, fh=[1]).predict(X=during)
    return dict(zip(made.index.droplevel(-1), made.to_numpy(float), strict=True))


def roll_panel(forecaster: Any, y: Any, exog: Any, workers: Workers) -> dict[Any, Any]:
    """Roll a forecaster that pools a panel. Returns time -> series -> forecast, or an error."""
    times = y.index.get_level_values(-1).unique().sort_values()
    times = list(times[origins(len(times)).start :])
    predict = partial(_forecast_panel, forecaster.clone(), pd.DataFrame(y).sort_index(), exog)
    return dict(zip(times, forecasts(predict, times, workers), strict=True))


def _predict_row(estimator: Any, features: Any, target: Array, t: int) -> Array:
    from sklearn.base import clone

    known = np.flatnonzero(complete_rows(target[:t]))
    rows = getattr(features, "iloc", features)
    past = target[known, 0] if target.shape[1] == 1 else target[known]
    return clone(estimator).fit(rows[known], past).predict(rows[[t]])


def roll_regressor(
    estimator: Any, features: Any, data: Observations, workers: Workers
) -> AdaptedModel:
    """Refit a clone of a scikit-learn regressor on the rows before each row."""
    predict = partial(_predict_row, estimator, features, data.values)
    made = forecasts(predict, origins(len(data.index)), workers)
    return adapt_errors(data, made, type(estimator).__name__)

"""One-step errors of a library's fitted model on later points, with its parameters fixed.

Each function takes the model, the later values of shape (time, variable) and their regressors.
"""

import copy
from typing import Any

import numpy as np
import pandas as pd

from ..._types import Array
from ...inputs.frames import columns_like
from ..common import UnknownModel, class_names, column
from . import smoothing
from .filtering import run_filter
from .results import unwrapped
from .training import library_of, training_values


def _whole_series(results: Any, later: Array) -> Array:
    return np.vstack([column(training_values(results)), later])


def _own_regressors(model: Any) -> Any:
    if getattr(model, "simple_differencing", False):
        return model.orig_exog
    return getattr(model, "_input_exog", getattr(model, "exog", None))  # without ARIMA's trend


def _later_regressors(results: Any, exog: Any) -> Array | None:
    """Return the later regressors in the order of the model's own; None if it has none."""
    own = _own_regressors(results.model)
    if own is None or not np.size(own):
        return None
    if exog is None:
        raise ValueError("the model has regressors; call score(y_test, exog=X_test)")
    named = getattr(getattr(results.model, "data", None), "orig_exog", None)
    if isinstance(named, pd.DataFrame):  # ARIMA puts its trend first
        exog = columns_like(exog, named.iloc[:, -column(own).shape[1] :])
    if exog.shape[1] != column(own).shape[1]:
        raise ValueError(f"the model has {column(own).shape[1]} regressors; got {exog.shape[1]}")
    return column(exog)


def _all_regressors(results: Any, exog: Any) -> Array | None:
    later = _later_regressors(results, exog)
    return None if later is None else np.vstack([column(_own_regressors(results.model)), later])


def _state_space(results: Any, later: Array, exog: Any) -> Array:
    regressors = _all_regressors(results, exog)
    options = {} if regressors is None else {"exog": regressors}
    model = results.model.clone(_whole_series(results, later), **options)
    return run_filter(model, np.asarray(results.params)).forecasts_error.T[-len(later) :]


def _autoregression(results: Any, later: Array, exog: Any) -> Array:
    model = results.model
    if "statsmodels.UECM" in class_names(model) or np.size(getattr(model, "_fixed", ())):
        raise UnknownModel("its further terms are not known for later points")
    if np.isnan(later).any():
        raise UnknownModel("an autoregression cannot pass a missing value")
    regressors: Any = _all_regressors(results, exog)
    if "statsmodels.ARDL" in class_names(model) and isinstance(model.data.orig_exog, pd.DataFrame):
        regressors = pd.DataFrame(regressors, columns=model.data.orig_exog.columns)
    applied = results.apply(pd.Series(_whole_series(results, later)[:, 0]), exog=regressors)
    return column(applied.resid)[-len(later) :]


def _less_autoregression(deviations: Array, ar: Array) -> Array:
    """From the errors of one forecast 1, 2, ... steps ahead to those of one-step forecasts."""
    errors = deviations.copy()
    for lag, matrix in enumerate(ar, 1):
        errors[lag:] -= deviations[:-lag] @ matrix.T
    return errors


def _var(results: Any, later: Array, exog: Any) -> Array:
    path = results.forecast(results.endog, len(later), _later_regressors(results, exog))
    return _less_autoregression(later - path, results.coefs)


def _vecm(results: Any, later: Array, exog: Any) -> Array:
    path = results.predict(len(later), exog_fc=_later_regressors(results, exog))
    return _less_autoregression(later - np.real(path), np.real(results.var_rep))


def _regression(results: Any, later: Array, exog: Any) -> Array:
    model = results.model
    if getattr(model, "formula", None) and exog is not None:
        errors = later - column(results.predict(exog))
    else:
        errors = later - column(_later_regressors(results, exog) @ np.asarray(results.params))
    if "statsmodels.GLSAR" in class_names(model):
        earlier = column(model.endog - model.exog @ np.asarray(results.params))
        ar = np.reshape(model.rho, (-1, 1, 1))
        return _less_autoregression(np.vstack([earlier, errors]), ar)[-len(later) :]
    if np.ndim(getattr(model, "sigma", 1.0)) == 2:
        raise UnknownModel("the covariance of its later errors is not known")
    return errors


def _ets(results: Any, later: Array, exog: Any) -> Array:
    model = results.model
    internal = model._internal_params(np.asarray(results.params, float))
    values = dict(zip(model._internal_param_names, internal, strict=False))
    options = smoothing.statsmodels_specification(model)
    longer = type(model)(_whole_series(results, later)[:, 0], error=model.error, **options)
    forecasts, _ = longer.smooth([values[name] for name in longer.param_names], return_raw=True)
    return later - column(forecasts)[-len(later) :]


def _holt_winters(results: Any, later: Array, exog: Any) -> Array:
    from statsmodels.tsa.holtwinters import ExponentialSmoothing

    params = results.params
    power = params["lamda"]
    options = smoothing.statsmodels_specification(results.model)
    series = _whole_series(results, later)[:, 0]
    longer = ExponentialSmoothing(series, use_boxcox=False if power is None else power, **options)
    n = len(series) - len(later)
    forecasts = longer.predict(params | {"remove_bias": False}, 0, len(series) - 1)
    if params["remove_bias"]:  # by the training errors alone
        forecasts = forecasts + np.mean(series[:n] - forecasts[:n])
    return later - column(forecasts[n:])


def theta_forecasts(adjusted: Array, level: float, alpha: float, slope: float, n: int) -> Array:
    """Go on smoothing a deseasonalized series after its first ``n`` points, with a drift."""
    levels = pd.Series(np.r_[level, adjusted[:-1]]).ewm(alpha=max(alpha, 1e-12), adjust=False)
    lag_of_level = np.cumsum((1 - alpha) ** np.arange(n + len(adjusted) - 1))[n - 1 :]
    return levels.mean().to_numpy() + slope * lag_of_level


def _theta(results: Any, later: Array, exog: Any) -> Array:
    slope, alpha = results.params[["b0", "alpha"]]
    components = results.forecast_components(len(later))
    season = components["seasonal"].to_numpy()
    multiplicative = results.model.method.startswith("mul")
    adjusted = later[:, 0] / season if multiplicative else later[:, 0] - season
    n = len(results.model.endog_orig)
    forecasts = theta_forecasts(adjusted, components["ses"].iloc[0], alpha, slope / 2, n)
    return later - column(forecasts * season if multiplicative else forecasts + season)


def _pmdarima(model: Any, later: Array, exog: Any) -> Array:
    from .pmdarima import chosen_arima

    if "pmdarima.Pipeline" in class_names(model):
        raise UnknownModel("a pmdarima Pipeline estimates again whenever it takes in a value")
    return _state_space(unwrapped(chosen_arima(model).arima_res_), later, exog)


def _statsforecast(model: Any, later: Array, exog: Any) -> Array:
    if training_values(model) is None or model.model_.get("xreg") is not None:
        raise UnknownModel(f"{type(model).__name__} cannot take in a value without a refit")
    series = _whole_series(model, later)[:, 0]
    model = copy.deepcopy(model)
    ends = range(len(series) - len(later), len(series))
    return later - column([model.forward(series[:end], h=1)["mean"] for end in ends])


_STATSMODELS = {
    "statsmodels.RecursiveLSResults": _regression,
    "statsmodels.MLEResults": _state_space,
    "statsmodels.AutoRegResults": _autoregression,
    "statsmodels.VARResults": _var,
    "statsmodels.VECMResults": _vecm,
    "statsmodels.RegressionResults": _regression,
    "statsmodels.ETSResults": _ets,
    "statsmodels.HoltWintersResults": _holt_winters,
    "statsmodels.ThetaModelResults": _theta,
}


def later_errors(results: Any, later: Array, exog: pd.DataFrame | None) -> Array:
    """Return the errors on the values that follow those that ``results`` hold."""
    library = library_of(results)
    if library == "pmdarima":
        return _pmdarima(results, later, exog)
    if library == "statsforecast":
        return _statsforecast(results, later, exog)
    results = unwrapped(results)
    for name in class_names(results):
        if name in _STATSMODELS:
            return _STATSMODELS[name](results, later, exog)
    raise UnknownModel(f"{type(results).__name__} cannot take in a value without a refit")

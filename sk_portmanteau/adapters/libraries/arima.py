"""ARIMA results of statsmodels and pmdarima."""

import warnings
from dataclasses import replace
from typing import Any

import numpy as np

from ..._types import Array
from ...models.adapted import AdaptedModel
from ...models.arima import Arima, BurgAutoregression
from ...models.polynomials import Factor, differencing
from . import state_space

BY_LIKELIHOOD = "simulated from the model and refitted by exact likelihood (compiled)"
_OTHER_ESTIMATORS = ("burg", "yule_walker", "hannan_rissanen", "innovations", "innovations_mle")


def describe_order(order: Any, seasonal_order: Any) -> str:
    """Write an order as ARIMA(p,d,q)(P,D,Q)s."""
    text = f"ARIMA{tuple(order)}"
    if any(seasonal_order[:3]):
        text += f"{tuple(seasonal_order[:3])}{seasonal_order[3]}"
    return text.replace(" ", "")


def _factors(results: Any) -> list[Factor]:
    model = results.model
    factors: list[Factor] = []
    params = np.asarray(results.params)
    # Regressors come first and may be named anything, so count back from the variances.
    end = len(params) - (not model.concentrate_scale) - model.measurement_error
    end -= model.k_exog * model.time_varying_regression
    for autoregressive, polynomial in (
        (False, model.polynomial_seasonal_ma),
        (True, model.polynomial_seasonal_ar),
        (False, model.polynomial_ma),
        (True, model.polynomial_ar),
    ):
        lags = np.flatnonzero(polynomial)[1:]
        own = slice(end - len(lags), end)
        if len(lags):
            free = np.array([name not in results.fixed_params for name in model.param_names[own]])
            factors.insert(0, Factor(autoregressive, lags, params[own], free))
        end = own.start
    return factors


def _regressors(results: Any) -> Array:
    """Return the trend and regressors whose coefficients are free, in levels."""
    from scipy.signal import lfilter

    model = results.model
    columns = [np.empty((model.nobs, 0))]
    if model._k_trend:
        # SARIMAX puts its trend in the ARMA equation. As a regression that is exact for a
        # constant, and off by a start-up transient for higher powers.
        columns.append(lfilter([1.0], _delta(model), model._trend_data, axis=0))
    if model.mle_regression:
        columns.append(np.asarray(model.exog, float))
    design = np.hstack(columns)
    return design[:, [n not in results.fixed_params for n in model.param_names[: design.shape[1]]]]


def _delta(model: Any) -> Array:
    return differencing(model._k_diff, model._k_seasonal_diff, model.seasonal_periods)


def _estimator(results: Any) -> str:
    """Find which of ARIMA's estimators gave the parameters; the results do not say."""
    if hasattr(results, "mlefit") or not hasattr(results, "fit_details"):
        return "statespace"
    if "arma_estimator" in results.fit_details:
        return str(results.fit_details.arma_estimator)
    for method in _OTHER_ESTIMATORS:
        with warnings.catch_warnings():
            warnings.simplefilter("ignore")
            try:
                model = state_space.rebuilt(results.model, results.model.endog)
                params = model.fit(method=method, return_params=True)
            except ValueError:  # this estimator does not fit such a model
                continue
        if np.allclose(params, results.params, rtol=1e-9, atol=0):
            return method
    return "statespace"


def adapt(results: Any, library: bool, n_fit: int | None = None) -> AdaptedModel:
    """Adapt `ARIMAResults` or `SARIMAXResults`."""
    model, method = results.model, _estimator(results)
    n_fit = state_space.estimation_sample(results) if n_fit is None else n_fit
    options = None if method == "statespace" else {"method": method}
    adapted = state_space.adapt(results, library, n_fit, options)
    title = describe_order(model.order, model.seasonal_order)
    adapted = replace(adapted, source=adapted.source.replace(type(model).__name__, title))
    if not n_fit:
        return adapted
    burg = method == "burg"
    compiled = (BurgAutoregression if burg else Arima)(
        adapted.model.residuals,
        _factors(results),
        _delta(model),
        _regressors(results),
        ~np.isnan(model.endog[:, 0]),
        n_fit,
        diffuse=not model.enforce_stationarity,
    )
    plain = not (model.measurement_error or model.state_regression)
    usual_start = compiled.burn == len(compiled.delta) - 1 + compiled.diffuse * model._k_order
    usual_start &= "initialization" not in model._init_keys
    if (
        plain
        and usual_start
        and not library
        and (burg or method in ("statespace", "innovations_mle"))
    ):
        how = BY_LIKELIHOOD.replace("exact likelihood", "Burg's method") if burg else BY_LIKELIHOOD
        return replace(adapted, model=compiled, refitted=how)
    own = adapted.model
    own.model_df, own.seasonal_df = compiled.model_df, compiled.seasonal_df
    if plain:
        own.gradients = compiled.gradients  # type: ignore[method-assign]
    return adapted


def adapt_pmdarima(model: Any, library: bool) -> AdaptedModel:
    """Adapt pmdarima's `ARIMA`, or its `AutoARIMA` at the order it chose."""
    inner = getattr(model, "model_", model)
    if not hasattr(inner, "arima_res_"):
        raise AttributeError(f"{type(model).__name__} has no arima_res_; is it fitted?")
    results = inner.arima_res_
    # Points held out for scoring are added by a few more optimizer steps on all of them.
    return adapt(results, library, int(results.nobs))

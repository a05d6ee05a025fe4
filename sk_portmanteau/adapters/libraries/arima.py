"""statsmodels' ARIMA and SARIMAX results."""

from dataclasses import replace
from typing import Any

import numpy as np

from ..._core.types import Array
from ..._core.warnings import recorded_warnings
from ...models.arima import Arima, BurgAutoregression
from ...models.base import AdaptedModel
from ...models.polynomials import Factor, differencing
from . import state_space
from .convergence import awkward_units, with_convergence_advice, with_rescaling_advice
from .state_space import rebuilt

BY_LIKELIHOOD = "simulated from the model and refitted by exact likelihood (compiled)"
_BY_BURG = "simulated from the model and refitted by Burg's method (compiled)"
_OTHER_ESTIMATORS = ("burg", "yule_walker", "hannan_rissanen", "innovations", "innovations_mle")
_LIKELIHOOD_ESTIMATORS = ("statespace", "innovations_mle")
_TRY_HARDER = 'Fit again with a larger maxiter, or another optimizer such as method="powell".'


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
    free = np.array([name not in results.fixed_params for name in model.param_names], bool)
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
        start = end - len(lags)
        if len(lags):
            factors.insert(0, Factor(autoregressive, lags, params[start:end], free[start:end]))
        end = start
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
    coefficients = model.param_names[: design.shape[1]]
    return design[:, [name not in results.fixed_params for name in coefficients]]


def _delta(model: Any) -> Array:
    return differencing(model._k_diff, model._k_seasonal_diff, model.seasonal_periods)


def _estimator(results: Any) -> str:
    """Find which of ARIMA's estimators gave the parameters; the results do not say."""
    if hasattr(results, "mlefit") or not hasattr(results, "fit_details"):
        return "statespace"
    if "arma_estimator" in results.fit_details:
        return str(results.fit_details.arma_estimator)
    for method in _OTHER_ESTIMATORS:
        with recorded_warnings():
            try:
                model = rebuilt(results.model, results.model.endog)
                params = model.fit(method=method, return_params=True)
            except ValueError:  # this estimator does not fit such a model
                continue
        if np.allclose(params, results.params, rtol=1e-9, atol=0):
            return method
    return "statespace"


def _is_plain(model: Any) -> bool:
    """Whether the model is ARIMA errors around a regression, and nothing more."""
    subclassed = not type(model).__module__.startswith("statsmodels.")
    return not (model.measurement_error or model.state_regression or subclassed)


def _starts_as_usual(model: Any, compiled: Arima) -> bool:
    n_unknown_states = len(compiled.delta) - 1
    if compiled.diffuse:
        n_unknown_states += model._k_order
    return compiled.burn == n_unknown_states and "initialization" not in model._init_keys


def _checked_for_convergence(filtered: state_space.Filtered, compiled: Arima) -> AdaptedModel:
    if filtered.refit.start_variance or awkward_units(filtered.spread):
        gain = compiled.shortfall()
        return with_rescaling_advice(filtered.adapted, gain, "statsmodels", filtered.spread)
    return with_convergence_advice(filtered.adapted, compiled.shortfall, "statsmodels", _TRY_HARDER)


def adapt(results: Any, *, library: bool, n_fit: int | None = None) -> AdaptedModel:
    """Adapt `ARIMAResults` or `SARIMAXResults`; ``n_fit`` points gave the parameters, if known."""
    model = results.model
    method = _estimator(results)
    if n_fit is None:
        n_fit = state_space.estimation_sample(results)
    options = None if method == "statespace" else {"method": method}
    title = describe_order(model.order, model.seasonal_order)
    filtered = state_space.filter_results(results, n_fit, title, options)
    if not n_fit:
        return filtered.adapted

    family = BurgAutoregression if method == "burg" else Arima
    compiled = family(
        filtered.adapted.model.residuals,
        _factors(results),
        _delta(model),
        _regressors(results),
        ~np.isnan(model.endog[:, 0]),
        n_fit,
        diffuse=not model.enforce_stationarity,
    )
    covered = _is_plain(model) and _starts_as_usual(model, compiled)
    by_likelihood = method in _LIKELIHOOD_ESTIMATORS
    if covered and by_likelihood:
        adapted = _checked_for_convergence(filtered, compiled)
    else:
        adapted = state_space.checked_for_scale(filtered)

    if covered and not library and by_likelihood:
        return replace(adapted, model=compiled, refitted=BY_LIKELIHOOD)
    if covered and not library and method == "burg":
        return replace(adapted, model=compiled, refitted=_BY_BURG)
    adapted.model.model_df = compiled.model_df
    adapted.model.seasonal_df = compiled.seasonal_df
    if _is_plain(model):
        adapted.model.gradients = compiled.gradients  # type: ignore[method-assign]
    return adapted

"""statsforecast's ARIMA and ETS models, refitted at the form they chose."""

from dataclasses import replace
from functools import partial
from typing import Any

import numpy as np
import pandas as pd

from ..._core.types import Array
from ...models.arima import Arima
from ...models.base import AdaptedModel
from ...models.polynomials import Factor, differencing
from ...models.smoothing import Form
from ..common import after_start_up, column, through_library
from . import smoothing
from .arima import BY_LIKELIHOOD, describe_order
from .convergence import with_convergence_advice
from .smoothing import DAMPING_BOUNDS, WEIGHT_BOUNDS, Parameter, Parameters, fixed

_ARIMA_ADVICE = 'Fit again with method="ML", or fit the same order with sktime\'s StatsModelsARIMA.'
_ETS_ADVICE = "Fit the same form with sktime's AutoETS or statsmodels' ETSModel."


def training_values(model: Any) -> Array | None:
    """Return the series that a model was fitted to, if it can be recovered."""
    fit = model.model_
    if not isinstance(fit, dict):
        return None
    if "arma" in fit:
        return column(fit["x"])
    if "components" in fit and "actual_residuals" in fit:
        return column(fit["fitted"] + fit["actual_residuals"])
    return None


def _arima_refit(options: dict[str, Any], series: Array) -> Array:
    from statsforecast.arima import arima

    return arima(series[:, 0], **options)["residuals"]


def _factors(fit: dict[str, Any]) -> list[Factor]:
    p, q, seasonal_p, seasonal_q, sp = map(int, fit["arma"][:5])
    values = np.array(list(fit["coef"].values()), float)
    free = np.asarray(fit["mask"], bool)
    factors = []
    start = 0
    for autoregressive, count, step in (
        (True, p, 1),
        (False, q, 1),
        (True, seasonal_p, sp),
        (False, seasonal_q, sp),
    ):
        end = start + count
        if count:
            lags = step * np.arange(1, count + 1)
            factors.append(Factor(autoregressive, lags, values[start:end], free[start:end]))
        start = end
    return factors


def adapt_arima(model: Any, *, library: bool) -> AdaptedModel:
    """Adapt `ARIMA`, `AutoARIMA` or `AutoRegressive`."""
    fit = model.model_
    p, q, seasonal_p, seasonal_q, sp, d, seasonal_d = map(int, fit["arma"])
    residuals = np.asarray(fit["residuals"], float)
    n = len(residuals)
    delta = differencing(d, seasonal_d, sp)
    burn = len(delta) - 1
    has_mean = "intercept" in fit["coef"]
    exog = fit.get("xreg")
    regressors = np.ones((n, int(has_mean)))
    if exog is not None:
        regressors = np.hstack([regressors, exog])
    observed = ~np.isnan(residuals)
    compiled = Arima(residuals[burn:, None], _factors(fit), delta, regressors, observed, n)
    title = describe_order((p, d, q), (seasonal_p, seasonal_d, seasonal_q, sp))
    adapted = AdaptedModel(
        compiled,
        pd.RangeIndex(burn, n),
        f"one-step innovations of {title}{after_start_up(burn)}",
        BY_LIKELIHOOD,
        sp=sp if sp > 1 else None,
        n_params=int(np.sum(fit["mask"])) + 1,
    )
    adapted = with_convergence_advice(adapted, compiled.shortfall, "statsforecast", _ARIMA_ADVICE)
    if not library:
        return adapted
    options = {
        "order": (p, d, q),
        "seasonal": {"order": (seasonal_p, seasonal_d, seasonal_q), "period": sp},
        "xreg": exog,
        "include_mean": has_mean,
    }
    return through_library(adapted, partial(_arima_refit, options))


def _ets_refit(model: Any, series: Array) -> Array:
    from statsforecast.models import AutoETS

    form = model.model_["components"]
    new = AutoETS(model.season_length, form[:3], damped=form[3] == "D", phi=model.phi)
    return new.fit(series[:, 0]).model_["residuals"]


def _ets_parameters(model: Any) -> Parameters:
    _, trend, season, damped = model.model_["components"]
    alpha, beta, gamma, phi, level, *states = map(float, model.model_["par"])
    least = WEIGHT_BOUNDS[0]
    parameters = Parameters(alpha=Parameter(alpha, *WEIGHT_BOUNDS), level=Parameter(level))
    if trend != "N":
        slope = Parameter(states.pop(0))
        parameters = replace(parameters, beta=Parameter(beta / alpha, least, 1.0), trend=slope)
    if damped == "D":
        damping = Parameter(phi, *DAMPING_BOUNDS) if model.phi is None else fixed(phi)
        parameters = replace(parameters, phi=damping)
    if season != "N":
        parameters = replace(
            parameters,
            gamma=Parameter(gamma / (1 - alpha), least, 1.0),
            seasons=tuple(Parameter(state) for state in states[::-1]),
        )
    return parameters


def adapt_ets(model: Any, *, library: bool) -> AdaptedModel:
    """Adapt `AutoETS` and its special cases."""
    fit = model.model_
    error, trend, season, damped = fit["components"]
    residuals = np.asarray(fit["residuals"], float)
    fitted = np.asarray(fit["fitted"], float)
    series = fitted * (1 + residuals) if error == "M" else fitted + residuals
    form = Form(
        relative_error=error == "M",
        growth_trend=trend == "M",
        ratio_season=season == "M",
        new_level=False,
        gamma_power=1,
    )
    if damped == "D":
        trend += "d"
    title = f"ETS({error},{trend},{season})"
    index = pd.RangeIndex(len(series))
    adapted = smoothing.adapt_smoothing(series, form, _ets_parameters(model), index, title)
    adapted = smoothing.verified(
        adapted, residuals, library_name="statsforecast", advice=_ETS_ADVICE
    )
    if model.season_length > 1:  # also where the chosen form has no season
        adapted = replace(adapted, sp=model.season_length)
    return through_library(adapted, partial(_ets_refit, model)) if library else adapted

"""statsforecast's ARIMA and ETS models, refitted at the form they chose."""

from dataclasses import replace
from functools import partial
from typing import Any

import numpy as np
import pandas as pd

from ..._types import Array
from ...models.adapted import AdaptedModel
from ...models.arima import Arima
from ...models.polynomials import Factor, differencing
from ...models.smoothing import Form
from ..common import through_library
from .arima import BY_LIKELIHOOD, describe_order
from .smoothing import adapt_smoothing, fixed

_ETS_ITERATIONS = 1000


def _arima_refit(options: dict[str, Any], series: Array) -> Array:
    from statsforecast.arima import arima

    return arima(series[:, 0], **options)["residuals"]


def adapt_arima(model: Any, library: bool) -> AdaptedModel:
    """Adapt `ARIMA`, `AutoARIMA` or `AutoRegressive`."""
    fit = model.model_
    p, q, ps, qs, sp, d, ds = map(int, fit["arma"])
    values, free = np.array(list(fit["coef"].values()), float), np.asarray(fit["mask"], bool)
    residuals, delta = np.asarray(fit["residuals"], float), differencing(d, ds, sp)
    factors, start = [], 0
    for autoregressive, count, step in (
        (True, p, 1),
        (False, q, 1),
        (True, ps, sp),
        (False, qs, sp),
    ):
        own = slice(start, start := start + count)
        if count:
            factors.append(
                Factor(autoregressive, step * np.arange(1, count + 1), values[own], free[own])
            )
    n, burn, mean = len(residuals), len(delta) - 1, "intercept" in fit["coef"]
    exog = fit.get("xreg")
    regressors = np.hstack([np.ones((n, int(mean))), np.empty((n, 0)) if exog is None else exog])
    title = describe_order((p, d, q), (ps, ds, qs, sp))
    adapted = AdaptedModel(
        Arima(residuals[burn:, None], factors, delta, regressors, ~np.isnan(residuals), n),
        pd.RangeIndex(burn, n),
        f"one-step innovations of {title}" + (f", after {burn} start-up points" if burn else ""),
        BY_LIKELIHOOD,
        sp=sp if sp > 1 else None,
        n_params=int(free.sum()) + 1,
    )
    if not library:
        return adapted
    seasonal = {"order": (ps, ds, qs), "period": sp}
    options = {"order": (p, d, q), "seasonal": seasonal, "xreg": exog, "include_mean": mean}
    return through_library(adapted, partial(_arima_refit, options))


def _ets_refit(model: Any, series: Array) -> Array:
    form = model.model_["components"]
    new = type(model)(season_length=model.season_length, model=form[:3], damped=form[3] == "D")
    return new.fit(series[:, 0]).model_["residuals"]


def adapt_ets(model: Any, library: bool) -> AdaptedModel:
    """Adapt `AutoETS` and its special cases."""
    fit = model.model_
    error, trend, season, damped = fit["components"]
    alpha, beta, gamma, phi, level, *states = map(float, fit["par"])
    residuals, fitted = np.asarray(fit["residuals"], float), np.asarray(fit["fitted"], float)
    series = fitted * (1 + residuals) if error == "M" else fitted + residuals
    anywhere = -np.inf, np.inf
    rows = [
        (alpha, 1e-4, 1 - 1e-4),
        (beta / alpha, 1e-4, 1.0) if trend != "N" else fixed(0.0),
        (gamma / (1 - alpha), 1e-4, 1.0) if season != "N" else fixed(0.0),
        (phi, 0.8, 0.98) if damped == "D" else fixed(1.0),
        (level, *anywhere),
        (states.pop(0), *anywhere) if trend != "N" else fixed(0.0),
        *([(s, *anywhere) for s in states[::-1]] if season != "N" else [fixed(0.0)]),
    ]
    form = Form(error == "M", trend == "M", season == "M", new_level=False, gamma_power=1)
    title = f"ETS({error},{trend}{'d' * (damped == 'D')},{season})"
    adapted = adapt_smoothing(series, form, rows, residuals, pd.RangeIndex(len(series)), title)
    adapted = replace(
        adapted, sp=adapted.sp or (model.season_length > 1 and model.season_length) or None
    )
    if getattr(fit["fit"], "nit", 0) >= _ETS_ITERATIONS:
        note = (
            "statsforecast's optimizer stopped at its iteration limit, which can leave "
            "autocorrelation even when the form is right. If this fit is rejected, try the same "
            "form in sktime's AutoETS."
        )
        adapted = replace(adapted, warnings=(*adapted.warnings, note))
    return through_library(adapted, partial(_ets_refit, model)) if library else adapted

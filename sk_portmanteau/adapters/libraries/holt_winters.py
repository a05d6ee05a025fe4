"""The results of statsmodels' Holt-Winters models."""

from dataclasses import replace
from functools import partial
from typing import Any

import numpy as np

from ..._types import Array
from ...models.adapted import AdaptedModel
from ...models.smoothing import Form
from ...models.wrappers import Shifted
from ..common import labels, names, through_library, with_note
from . import smoothing
from .smoothing import Parameter, Parameters, fixed

_WEIGHTS = ("smoothing_level", "smoothing_trend", "smoothing_seasonal", "damping_trend")
#: The bounds within which statsmodels searches.
_ALPHA_BOUNDS = (1e-8, 1 - 1e-8)
_DAMPING_BOUNDS = (0.8, 0.995)
#: A start that moves the second half's forecasts by less than this share of an error is forgotten.
_FORGOTTEN = 1e-4
_ADVICE = 'Fit again with method="least_squares", or on a series rescaled to values near 100.'


def _is_free(results: Any, name: str) -> bool:
    table = results.params_formatted
    return name in table.index and bool(table.loc[name, "optimized"])


def fit_again(results: Any, series: Array) -> Any:
    """Fit the same model to another series, which is on the Box-Cox scale if there is one."""
    from statsmodels.tsa.holtwinters import ExponentialSmoothing

    model = results.model
    options = smoothing.statsmodels_specification(model)
    options["initialization_method"] = model._initialization_method
    if model._initialization_method == "known":
        for name in ("initial_level", "initial_trend", "initial_seasonal"):
            options[name] = getattr(model, f"_{name}")
    used = [name for name in _WEIGHTS if name in results.params_formatted.index]
    held = {name: results.params[name] for name in used if not _is_free(results, name)}
    return ExponentialSmoothing(series[:, 0], **options).fit(**held)


def _refit(results: Any, series: Array) -> Array:
    return fit_again(results, series).resid


def _parameters(results: Any) -> Parameters:
    model = results.model
    values = results.params_formatted["param"].astype(float).to_dict()
    alpha = values["smoothing_level"]
    phi = values.setdefault("damping_trend", 1.0)
    if model.damped_trend:  # the table has the trend after one step of damping
        damped = values["initial_trend"]
        values["initial_trend"] = damped ** (1 / phi) if model.trend == "mul" else damped / phi

    def parameter(name: str, *bounds: float) -> Parameter:
        value = values.get(name, 0.0)
        return Parameter(value, *bounds) if _is_free(results, name) else fixed(value)

    def share_of(ceiling: float, name: str) -> Parameter:
        """Describe a weight that statsmodels keeps below ``ceiling``."""
        if not _is_free(results, name):
            return parameter(name)
        return Parameter(values[name] / ceiling if ceiling else 0.5, 0, 1)

    sp = model.seasonal_periods if model.seasonal else 1
    return Parameters(
        alpha=parameter("smoothing_level", *_ALPHA_BOUNDS),
        beta=share_of(alpha, "smoothing_trend"),
        gamma=share_of(1 - alpha, "smoothing_seasonal"),
        phi=parameter("damping_trend", *_DAMPING_BOUNDS),
        level=parameter("initial_level"),
        trend=parameter("initial_trend"),
        seasons=tuple(parameter(f"initial_seasons.{i}") for i in range(sp)),
    )


def _on_model_scale(results: Any, values: Any) -> Array:
    from scipy.special import boxcox

    flat = np.asarray(values, float).ravel()
    power = results.params["lamda"]
    return flat if power is None else boxcox(flat, power)


def _as_forecast(adapted: AdaptedModel, results: Any, smoothed: Array) -> AdaptedModel:
    """Follow the forecasts that `predict` makes, where they differ from those of the fit.

    It adds the correction of remove_bias=True. It also restarts a damped growth rate from
    another value than the fitted one, which matters for as long as the model remembers its start.
    """
    damped_growth = results.model.damped_trend and results.model.trend == "mul"
    if not (results.params["remove_bias"] or damped_growth):
        return adapted
    forecasts = results.model.predict(results.params, 0, len(smoothed) - 1)
    offsets = (_on_model_scale(results, forecasts) - smoothed)[:, None]
    if np.abs(offsets[len(offsets) // 2 :]).max() < _FORGOTTEN * adapted.model.residuals.std():
        return adapted
    adapted = replace(adapted, model=Shifted(adapted.model, offsets))
    if not damped_growth:
        return adapted
    return with_note(
        adapted,
        "statsmodels forecasts a damped multiplicative trend from another initial trend than it "
        "fitted. The errors of those forecasts are tested; ETSModel and AutoETS do not do this.",
    )


def adapt(results: Any, *, library: bool) -> AdaptedModel:
    """Adapt `HoltWintersResults`, on the Box-Cox scale if it uses one."""
    model = results.model
    series = np.asarray(model._y, float).ravel()
    # Unlike `fittedvalues`, `resid` leaves out the correction of remove_bias=True.
    smoothed = _on_model_scale(results, np.ravel(model.endog) - np.ravel(results.resid))
    form = Form(
        relative_error=False,
        growth_trend=model.trend == "mul",
        ratio_season=model.seasonal == "mul",
        new_level=False,
        beta_power=int(_is_free(results, "smoothing_trend")),
        gamma_power=int(_is_free(results, "smoothing_seasonal")),
    )
    title = f"exponential smoothing ({smoothing.statsmodels_components(model)})"
    adapted = smoothing.adapt_smoothing(series, form, _parameters(results), labels(model), title)
    adapted = smoothing.verified(
        replace(adapted, columns=names(model)),
        series - smoothed,
        library_name="statsmodels",
        advice=_ADVICE,
    )
    if library:
        adapted = through_library(adapted, partial(_refit, results))
    return _as_forecast(adapted, results, smoothed)

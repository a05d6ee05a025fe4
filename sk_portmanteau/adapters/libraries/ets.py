"""The results of statsmodels' `ETSModel`."""

from dataclasses import replace
from functools import partial
from typing import Any

import numpy as np

from ..._types import Array
from ...models.adapted import AdaptedModel
from ...models.smoothing import Form
from ..common import labels, names, through_library
from . import smoothing
from .smoothing import DAMPING_BOUNDS, WEIGHT_BOUNDS, Parameter, Parameters, fixed

_USUAL_BOUNDS = {
    "smoothing_level": WEIGHT_BOUNDS,
    "smoothing_trend": WEIGHT_BOUNDS,
    "smoothing_seasonal": WEIGHT_BOUNDS,
    "damping_trend": DAMPING_BOUNDS,
}
_ADVICE = "Fit again with other start_params, or on a series rescaled to values near 100."


def fit_again(results: Any, series: Array) -> Any:
    """Fit the same model to another series."""
    model = results.model
    options = smoothing.statsmodels_specification(model)
    if model.initialization_method == "known":
        options["initial_level"] = model.initial_level
        if model.trend:
            options["initial_trend"] = model.initial_trend
        if model.seasonal:
            options["initial_seasonal"] = model.initial_seasonal
    new = type(model)(
        series[:, 0],
        error=model.error,
        initialization_method=model.initialization_method,
        bounds={name: pair for name, pair in model.bounds.items() if name in model.param_names},
        **options,
    )
    by_name = zip(model.param_names, np.asarray(results.params), strict=True)
    held = {name: value for name, value in by_name if name in results.fixed_params}
    return new.fit_constrained(held, disp=False) if held else new.fit(disp=False)


def _refit(results: Any, series: Array) -> Array:
    return fit_again(results, series).resid


def _has_own_bounds(model: Any, name: str) -> bool:
    return name in model.param_names and name in model.bounds


def _parameters(results: Any) -> Parameters:
    model = results.model
    internal = model._internal_params(np.asarray(results.params, float))
    values = dict(zip(model._internal_param_names, internal, strict=False))
    # statsmodels searches beta / alpha and gamma / (1 - alpha) unless they are given bounds.
    alpha = values["smoothing_level"]
    if not _has_own_bounds(model, "smoothing_trend"):
        values["smoothing_trend"] /= alpha
    if values["smoothing_seasonal"] and not _has_own_bounds(model, "smoothing_seasonal"):
        values["smoothing_seasonal"] /= 1 - alpha

    def parameter(name: str) -> Parameter:
        searched = hasattr(results, "mlefit") and name in model.param_names
        if not searched or name in results.fixed_params:
            return fixed(values[name])
        return Parameter(values[name], *model.bounds.get(name, _USUAL_BOUNDS.get(name, ())))

    parameters = Parameters(
        alpha=parameter("smoothing_level"),
        beta=parameter("smoothing_trend"),
        gamma=parameter("smoothing_seasonal"),
        phi=parameter("damping_trend"),
        level=parameter("initial_level"),
        trend=parameter("initial_trend"),
    )
    if not model.seasonal:
        return parameters
    latest_first = [parameter(name) for name in values if name.startswith("initial_seasonal")]
    return replace(parameters, seasons=tuple(latest_first[::-1]))


def adapt(results: Any, *, library: bool) -> AdaptedModel:
    """Adapt `ETSResults`."""
    model = results.model
    form = Form(
        relative_error=model.error == "mul",
        growth_trend=model.trend == "mul",
        ratio_season=model.seasonal == "mul",
        new_level=True,
        beta_power=-int(_has_own_bounds(model, "smoothing_trend")),
        gamma_power=-int(_has_own_bounds(model, "smoothing_seasonal")),
    )
    title = f"ETS({model.error[0].upper()},{smoothing.statsmodels_components(model)})"
    series = np.asarray(model.endog, float).ravel()
    adapted = smoothing.adapt_smoothing(series, form, _parameters(results), labels(model), title)
    adapted = smoothing.verified(
        replace(adapted, columns=names(model)),
        np.asarray(results.resid),
        library_name="statsmodels",
        advice=_ADVICE,
    )
    return through_library(adapted, partial(_refit, results)) if library else adapted

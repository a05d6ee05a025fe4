"""Exponential smoothing results of statsmodels: `ETSModel` and Holt-Winters."""

from functools import partial
from typing import Any

import numpy as np
import pandas as pd

from ..._exceptions import UntestableError
from ..._types import Array
from ...models.adapted import AdaptedModel
from ...models.quasi_newton import Box
from ...models.smoothing import Form, Smoothing
from ..common import labels, names, through_library

_EDGE = 1e-4


def adapt_smoothing(
    series: Array,
    form: Form,
    rows: list[tuple[float, float, float]],
    residuals: Array,
    index: pd.Index,
    title: str,
    columns: tuple[Any, ...] = (None,),
) -> AdaptedModel:
    """Build the model from a (value, lower, upper) row a parameter, and check it.

    The last season is held fixed if the level is free: one could stand in for the other.
    """
    if np.isnan(series).any():
        raise UntestableError(f"{title} was fitted to missing values and has no residuals")
    if rows[4][1] < rows[4][2]:
        rows[-1] = fixed(rows[-1][0])
    start, lower, upper = np.array(rows, float).T.copy()
    model = Smoothing(series, form, Box(start, np.minimum(lower, start), np.maximum(upper, start)))
    size = 1.0 if form.relative_error else float(np.abs(series).max())
    if not np.abs(model.residuals[:, 0] - residuals).max() <= 1e-6 * size:
        raise ValueError(f"the residuals of {title} do not follow from its parameters")
    return AdaptedModel(
        model,
        index,
        f"{'relative ' * form.relative_error}one-step errors of {title}",
        "simulated from the model and refitted by maximum likelihood (compiled)",
        columns,
        sp=len(rows) - 6 if len(rows) > 7 else None,
        n_params=int((lower < upper).sum()) + 1,
        size=100 * size,
    )


def fixed(value: float) -> tuple[float, float, float]:
    """Return the row of a parameter that is not estimated."""
    return value, value, value


def _title(model: Any, error: str = "") -> str:
    trend = (model.trend or "n")[0].upper() + "d" * bool(model.damped_trend)
    return f"({error}{trend},{(model.seasonal or 'n')[0].upper()})"


def _specification(model: Any) -> dict[str, Any]:
    kept = "trend", "damped_trend", "seasonal"
    periods = model.seasonal_periods if model.seasonal else None
    return {"seasonal_periods": periods} | {name: getattr(model, name) for name in kept}


def _ets_refit(model: Any, held: dict[str, float], series: Array) -> Array:
    options = {"error": model.error, "initialization_method": model.initialization_method}
    if model.initialization_method == "known":
        options["initial_level"] = model.initial_level
        options["initial_trend"] = model.initial_trend if model.trend else None
        options["initial_seasonal"] = model.initial_seasonal if model.seasonal else None
    bounds = {name: value for name, value in model.bounds.items() if name in model.param_names}
    new = type(model)(series[:, 0], bounds=bounds, **_specification(model), **options)
    return (new.fit_constrained(held, disp=False) if held else new.fit(disp=False)).resid


def adapt_ets(results: Any, library: bool) -> AdaptedModel:
    """Adapt `ETSResults`."""
    model, params = results.model, np.asarray(results.params, float)
    values = model._internal_params(params)
    held = {
        n: v for n, v in zip(model.param_names, params, strict=True) if n in results.fixed_params
    }
    estimated = hasattr(results, "mlefit")
    # statsmodels searches beta / alpha and gamma / (1 - alpha) unless they are given bounds.
    own_beta, own_gamma = (
        name in model.param_names and name in model.bounds
        for name in ("smoothing_trend", "smoothing_seasonal")
    )
    values[1] /= 1 if own_beta else values[0]
    values[2] /= 1 if own_gamma or not values[2] else 1 - values[0]
    rows = [
        (value, *bounds)
        if estimated and name in model.param_names and name not in held
        else fixed(value)
        for name, value, bounds in zip(
            model._internal_param_names, values, _ets_bounds(model), strict=False
        )
    ]
    rows[6:] = rows[6:][::-1] if model.seasonal else [fixed(0.0)]
    form = Form(
        model.error == "mul",
        model.trend == "mul",
        model.seasonal == "mul",
        True,
        -own_beta,
        -own_gamma,
    )
    title = "ETS" + _title(model, model.error[0].upper() + ",")
    series, residuals = np.asarray(model.endog, float).ravel(), np.asarray(results.resid)
    adapted = adapt_smoothing(series, form, rows, residuals, labels(model), title, names(model))
    return through_library(adapted, partial(_ets_refit, model, held)) if library else adapted


def _ets_bounds(model: Any) -> list[tuple[float, float]]:
    usual = (
        [(_EDGE, 1 - _EDGE)] * 3 + [(0.8, 0.98)] + [(-np.inf, np.inf)] * model._k_params_internal
    )
    return [
        tuple(model.bounds.get(name, bounds))
        for name, bounds in zip(model._internal_param_names, usual, strict=False)
    ]


def _holt_winters_refit(model: Any, held: dict[str, float], series: Array) -> Array:
    from statsmodels.tsa.holtwinters import ExponentialSmoothing

    options = {"initialization_method": model._initialization_method}
    if model._initialization_method == "known":
        for name in ("initial_level", "initial_trend", "initial_seasonal"):
            options[name] = getattr(model, f"_{name}")
    return ExponentialSmoothing(series[:, 0], **_specification(model), **options).fit(**held).resid


def adapt_holt_winters(results: Any, library: bool) -> AdaptedModel:
    """Adapt `HoltWintersResults`, on the Box-Cox scale if it uses one."""
    from scipy.special import boxcox

    model, table, params = results.model, results.params_formatted, results.params
    series = np.asarray(model._y, float).ravel()
    fitted = np.asarray(model.endog, float).ravel() - np.asarray(results.resid).ravel()
    residuals = series - (fitted if params["lamda"] is None else boxcox(fitted, params["lamda"]))

    def free(name: str) -> bool:
        return name in table.index and bool(table.loc[name, "optimized"])

    def row(name: str, lower: float, upper: float, absent: float = 0.0, per: float = 1.0) -> Any:
        value = float(table.loc[name, "param"]) if name in table.index else absent
        return (value / per if per else 0.5, lower, upper) if free(name) else fixed(value)

    alpha = row("smoothing_level", 1e-8, 1 - 1e-8)
    rows = [
        alpha,
        row("smoothing_trend", 0, 1, per=alpha[0]),  # kept below alpha
        row("smoothing_seasonal", 0, 1, per=1 - alpha[0]),  # kept below 1 - alpha
        row("damping_trend", 0.8, 0.995, absent=1.0),
        row("initial_level", -np.inf, np.inf),
        row("initial_trend", -np.inf, np.inf),
    ]
    if model.damped_trend:  # the table has the trend after one step of damping
        damped, phi = rows[5][0], rows[3][0]
        value = damped ** (1 / phi) if model.trend == "mul" else damped / phi
        rows[5] = (value, *rows[5][1:]) if free("initial_trend") else fixed(value)
    periods = model.seasonal_periods if model.seasonal else 1
    rows += [row(f"initial_seasons.{i}", -np.inf, np.inf) for i in range(periods)]
    powers = free("smoothing_trend"), free("smoothing_seasonal")
    form = Form(False, model.trend == "mul", model.seasonal == "mul", False, *map(int, powers))
    title = "exponential smoothing " + _title(model)
    adapted = adapt_smoothing(series, form, rows, residuals, labels(model), title, names(model))
    if not library:
        return adapted
    weights = "smoothing_level", "smoothing_trend", "smoothing_seasonal", "damping_trend"
    held = {name: params[name] for name in weights if name in table.index and not free(name)}
    return through_library(adapted, partial(_holt_winters_refit, model, held))

"""Exponential smoothing from any library, and statsmodels' ETS and Holt-Winters results."""

from dataclasses import dataclass, replace
from functools import partial
from typing import Any

import numpy as np
import pandas as pd

from ..._core.exceptions import UntestableError
from ..._core.types import Array
from ...models.base import AdaptedModel
from ...models.likelihood import Box
from ...models.smoothing import Form, Smoothing
from ...models.wrappers import Shifted
from ..common import ROUNDING_GROWTH, UnknownModel, labels, names, through_library, with_note
from .convergence import with_convergence_advice

#: How closely our recursion must give the library's residuals, relative to the data.
_SAME_RESIDUALS = 1e-6
#: The bounds that statsmodels' ETS and statsforecast put on a weight, and on the damping.
WEIGHT_BOUNDS = (1e-4, 1 - 1e-4)
DAMPING_BOUNDS = (0.8, 0.98)

_USUAL_BOUNDS = {
    "smoothing_level": WEIGHT_BOUNDS,
    "smoothing_trend": WEIGHT_BOUNDS,
    "smoothing_seasonal": WEIGHT_BOUNDS,
    "damping_trend": DAMPING_BOUNDS,
}
_ETS_ADVICE = "Fit again with other start_params, or on a series rescaled to values near 100."

_WEIGHTS = ("smoothing_level", "smoothing_trend", "smoothing_seasonal", "damping_trend")
#: The bounds within which statsmodels searches.
_ALPHA_BOUNDS = (1e-8, 1 - 1e-8)
_DAMPING_BOUNDS = (0.8, 0.995)
#: A start that moves the second half's forecasts by less than this share of an error is forgotten.
_FORGOTTEN = 1e-4
_HOLT_WINTERS_ADVICE = (
    'Fit again with method="least_squares", or on a series rescaled to values near 100.'
)


@dataclass(frozen=True)
class Parameter:
    """A fitted value, and the bounds within which it was searched."""

    value: float
    lower: float = -np.inf
    upper: float = np.inf

    @property
    def free(self) -> bool:
        """Whether it was estimated."""
        return self.lower < self.upper


def fixed(value: float) -> Parameter:
    """Return a parameter that is not estimated."""
    return Parameter(value, value, value)


_ZERO = fixed(0.0)
_ONE = fixed(1.0)


@dataclass(frozen=True)
class Parameters:
    """The weights, as `Form` searches them, and the initial states; seasons in order of use."""

    alpha: Parameter
    level: Parameter
    beta: Parameter = _ZERO
    gamma: Parameter = _ZERO
    phi: Parameter = _ONE
    trend: Parameter = _ZERO
    seasons: tuple[Parameter, ...] = (_ZERO,)

    def box(self) -> Box:
        """Return the search range of a refit."""
        seasons = list(self.seasons)
        if self.level.free:  # the last season could stand in for the level
            seasons[-1] = fixed(seasons[-1].value)
        ordered = [self.alpha, self.beta, self.gamma, self.phi, self.level, self.trend, *seasons]
        start, lower, upper = np.array([(p.value, p.lower, p.upper) for p in ordered]).T.copy()
        return Box(start, np.minimum(lower, start), np.maximum(upper, start))


def adapt_smoothing(
    series: Array, form: Form, parameters: Parameters, index: pd.Index, title: str
) -> AdaptedModel:
    """Run the recursion that these parameters describe."""
    if np.isnan(series).any():
        raise UntestableError(f"{title} was fitted to missing values and has no residuals")
    box = parameters.box()
    source = f"one-step errors of {title}"
    size = float(np.abs(series).max())
    if form.relative_error:
        source = f"relative {source}"
        size = 1.0
    sp = len(parameters.seasons)
    return AdaptedModel(
        Smoothing(series, form, box),
        index,
        source,
        "simulated from the model and refitted by maximum likelihood (compiled)",
        sp=sp if sp > 1 else None,
        n_params=int((box.lower < box.upper).sum()) + 1,
        size=ROUNDING_GROWTH * size,
    )


def verified(
    adapted: AdaptedModel, residuals: Array, *, library_name: str, advice: str
) -> AdaptedModel:
    """Check our recursion against the library's residuals, and its fit against ours."""
    model = adapted.model
    assert isinstance(model, Smoothing)
    tolerance = _SAME_RESIDUALS * adapted.size / ROUNDING_GROWTH
    if not np.abs(model.residuals[:, 0] - residuals).max() <= tolerance:
        raise UnknownModel(f"the {adapted.source} do not follow from its parameters")
    return with_convergence_advice(adapted, model.shortfall, library_name, advice)


def statsmodels_components(model: Any) -> str:
    """Write the trend and season of a statsmodels model as "Ad,N"."""
    trend = (model.trend or "n")[0].upper()
    if model.damped_trend:
        trend += "d"
    return f"{trend},{(model.seasonal or 'n')[0].upper()}"


def statsmodels_specification(model: Any) -> dict[str, Any]:
    """Return the arguments that both of statsmodels' smoothing models take."""
    return {
        "trend": model.trend,
        "damped_trend": model.damped_trend,
        "seasonal": model.seasonal,
        "seasonal_periods": model.seasonal_periods if model.seasonal else None,
    }


def fit_ets_again(results: Any, series: Array) -> Any:
    """Fit the same model to another series."""
    model = results.model
    options = statsmodels_specification(model)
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


def _ets_refit(results: Any, series: Array) -> Array:
    return fit_ets_again(results, series).resid


def _has_own_bounds(model: Any, name: str) -> bool:
    return name in model.param_names and name in model.bounds


def _ets_parameters(results: Any) -> Parameters:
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


def adapt_ets(results: Any, *, library: bool) -> AdaptedModel:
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
    title = f"ETS({model.error[0].upper()},{statsmodels_components(model)})"
    series = np.asarray(model.endog, float).ravel()
    adapted = adapt_smoothing(series, form, _ets_parameters(results), labels(model), title)
    adapted = verified(
        replace(adapted, columns=names(model)),
        np.asarray(results.resid),
        library_name="statsmodels",
        advice=_ETS_ADVICE,
    )
    return through_library(adapted, partial(_ets_refit, results)) if library else adapted


def _is_free(results: Any, name: str) -> bool:
    table = results.params_formatted
    return name in table.index and bool(table.loc[name, "optimized"])


def fit_holt_winters_again(results: Any, series: Array) -> Any:
    """Fit the same model to another series, which is on the Box-Cox scale if there is one."""
    from statsmodels.tsa.holtwinters import ExponentialSmoothing

    model = results.model
    options = statsmodels_specification(model)
    options["initialization_method"] = model._initialization_method
    if model._initialization_method == "known":
        for name in ("initial_level", "initial_trend", "initial_seasonal"):
            options[name] = getattr(model, f"_{name}")
    used = [name for name in _WEIGHTS if name in results.params_formatted.index]
    held = {name: results.params[name] for name in used if not _is_free(results, name)}
    return ExponentialSmoothing(series[:, 0], **options).fit(**held)


def _holt_winters_refit(results: Any, series: Array) -> Array:
    return fit_holt_winters_again(results, series).resid


def _holt_winters_parameters(results: Any) -> Parameters:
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


def adapt_holt_winters(results: Any, *, library: bool) -> AdaptedModel:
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
    title = f"exponential smoothing ({statsmodels_components(model)})"
    adapted = adapt_smoothing(series, form, _holt_winters_parameters(results), labels(model), title)
    adapted = verified(
        replace(adapted, columns=names(model)),
        series - smoothed,
        library_name="statsmodels",
        advice=_HOLT_WINTERS_ADVICE,
    )
    if library:
        adapted = through_library(adapted, partial(_holt_winters_refit, results))
    return _as_forecast(adapted, results, smoothed)

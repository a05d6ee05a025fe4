"""One-step forecasts by a library's own object: refitted each time, or with its parameters fixed.

`refittable_of` gives the first kind. `later_errors` gives the second, through functions that take
the model, the later values of shape (time, variable) and their regressors.
"""

import copy
from collections.abc import Callable
from dataclasses import dataclass
from functools import partial
from typing import Any

import numpy as np
import pandas as pd

from ..._core.types import Array
from ...inputs.frames import matching_columns
from ..common import UnknownModel, class_names, column
from ..rolling import Refittable
from .results import function_for, library_of, training_values, unwrapped
from .smoothing import fit_ets_again, fit_holt_winters_again, statsmodels_specification
from .state_space import given_regressors, run_filter

#: Errors this many times as large as the training residuals are of untransformed values.
_OTHER_SCALE = 20
#: Fits past values and regressors; what it returns maps the next regressors to a forecast.
Recipe = Callable[[Array, Array | None], Callable[[Array | None], Any]]


@dataclass(frozen=True)
class _RefittableResults:
    recipe: Recipe
    values: Array
    exog: Array | None

    def _regressors(self, start: int, stop: int) -> Array | None:
        return None if self.exog is None else self.exog[start:stop]

    def fit(self, n_points: int) -> Any:
        return self.recipe(self.values[:n_points].copy(), self._regressors(0, n_points))

    def forecast(self, fitted: Any, block: range) -> Array:
        return np.asarray(fitted(self._regressors(block.start, block.stop)), float)


def refit_by_apply(results: Any, values: Array, exog: Array | None) -> Any:
    """Refit statsmodels' results through their own ``apply``."""
    options = {}
    if "statsmodels.MLEResults" in class_names(results):
        options = {"start_params": None}  # the user's estimates have seen the future
        if "statsmodels.ARIMAResults" not in class_names(results):
            options |= {"disp": False}  # type: ignore[dict-item]
    fitted = results.apply(
        np.squeeze(values), _named(results, exog), refit=True, fit_kwargs=options
    )
    return lambda now: fitted.forecast(1, exog=_named(results, now))


def _named(results: Any, exog: Any) -> Any:
    """An ARDL knows the orders of its regressors by their names."""
    model = results.model
    if "statsmodels.ARDL" in class_names(model) and isinstance(model.data.orig_exog, pd.DataFrame):
        return pd.DataFrame(exog, columns=model.data.orig_exog.columns)
    return exog


def refit_ets(results: Any, values: Array, exog: Array | None) -> Any:
    """Refit statsmodels' state-space exponential smoothing."""
    fitted = fit_ets_again(results, values)
    return lambda now: fitted.forecast(1)


def refit_holt_winters(results: Any, values: Array, exog: Array | None) -> Any:
    """Refit a Holt-Winters model, on the Box-Cox scale that it chose."""
    from scipy.special import boxcox, inv_boxcox

    power = results.params["lamda"]
    if power is None:
        forecast = fit_holt_winters_again(results, values).forecast(1)
    else:
        forecast = inv_boxcox(
            fit_holt_winters_again(results, boxcox(values, power)).forecast(1), power
        )
    return lambda now: forecast


def refit_stl(results: Any, values: Array, exog: Array | None) -> Any:
    """Do what `STLForecast` does: forecast the adjusted series, and add last season's value."""
    from statsmodels.tsa.seasonal import STL

    options = dict(results.stl.config)
    recipe = _recipe(unwrapped(results.model_result))
    assert recipe is not None
    season = STL(values[:, 0], **options).fit().seasonal
    forecast = recipe(values - season[:, None], exog)
    return lambda now: forecast(now) + season[-options["period"]]


def refit_pmdarima(model: Any, values: Array, exog: Array | None) -> Any:
    """Refit a pmdarima model or pipeline."""
    from sklearn.base import clone

    return partial(clone(model).fit(values[:, 0], exog).predict, 1)


def refit_statsforecast(model: Any, values: Array, exog: Array | None) -> Any:
    """Refit one of statsforecast's models."""
    fitted = model.new().fit(values[:, 0], exog)
    return lambda now: fitted.predict(1, X=now)["mean"]


def _recipe(results: Any) -> Recipe | None:
    refit = function_for(results, "refit")
    if refit is refit_stl and _recipe(unwrapped(results.model_result)) is None:
        return None
    if refit is refit_by_apply:
        # With this option, it forecasts differences.
        differenced = getattr(results.model, "simple_differencing", False)
        is_uecm = "statsmodels.UECMResults" in class_names(results)
        if not hasattr(results, "apply") or differenced or is_uecm:
            return None
    return None if refit is None else partial(refit, results)


def _check_regressors_are_given(model: Any, exog: Array | None) -> None:
    from .pmdarima import chosen_arima

    steps = [step for _, step in getattr(model, "steps", [])]
    makes_features = any("pmdarima.BaseExogFeaturizer" in class_names(step) for step in steps)
    if exog is None and chosen_arima(model).fit_with_exog_ and not makes_features:
        raise ValueError(
            f"{type(model).__name__} was fitted with regressors; pass them as "
            "fit(y, model=..., exog=X)"
        )


def refittable_of(results: Any, values: Array, exog: Array | None) -> Refittable | None:
    """Return what refits the model on the first of ``values``, if the library allows that.

    statsmodels keeps its regressors, while the user must give those of other libraries again.
    """
    library = library_of(results)
    if library == "pmdarima":
        _check_regressors_are_given(results, exog)
    if library == "statsmodels":
        exog = column(_own_regressors(results.model)) if has_regressors(results) else None
    recipe = _recipe(unwrapped(results))
    return recipe and _RefittableResults(recipe, values, exog)


def _whole_series(results: Any, later: Array) -> Array:
    return np.vstack([column(training_values(results)), later])


def _own_regressors(model: Any) -> Any:
    if getattr(model, "simple_differencing", False):
        return model.orig_exog
    return given_regressors(model)


def _later_regressors(results: Any, exog: Any) -> Array | None:
    """Return the later regressors in the order of the model's own; None if it has none."""
    if not has_regressors(results):
        return None
    if exog is None:
        raise ValueError("the model has regressors; call score(y_test, exog=X_test)")
    n_regressors = column(_own_regressors(results.model)).shape[1]
    named = getattr(results.model.data, "orig_exog", None)
    # ARIMA puts its trend first, and names it even beside unnamed regressors.
    has_names = isinstance(named, pd.DataFrame) and not isinstance(named.columns[-1], int)
    names = named.columns[-n_regressors:] if has_names else range(n_regressors)  # type: ignore[union-attr]
    return column(matching_columns(exog, list(names), "regressors"))


def _all_regressors(results: Any, exog: Any) -> Array | None:
    later = _later_regressors(results, exog)
    return None if later is None else np.vstack([column(_own_regressors(results.model)), later])


def state_space_errors(results: Any, later: Array, exog: Any) -> Array:
    """Run the Kalman filter on to the later points."""
    regressors = _all_regressors(results, exog)
    options = {} if regressors is None else {"exog": regressors}
    model = results.model.clone(_whole_series(results, later), **options)
    return run_filter(model, np.asarray(results.params)).forecasts_error.T[-len(later) :]


def autoregression_errors(results: Any, later: Array, exog: Any) -> Array:
    """Apply an autoregression's coefficients to the longer series."""
    model = results.model
    if "statsmodels.UECM" in class_names(model) or getattr(model, "fixed", None) is not None:
        raise UnknownModel("its further terms are not known for later points")
    regressors = _named(results, _all_regressors(results, exog))
    applied = results.apply(pd.Series(_whole_series(results, later)[:, 0]), exog=regressors)
    return column(applied.resid)[-len(later) :]


def _less_autoregression(deviations: Array, ar: Array) -> Array:
    """From the errors of one forecast 1, 2, ... steps ahead to those of one-step forecasts."""
    errors = deviations.copy()
    for lag, matrix in enumerate(ar, 1):
        errors[lag:] -= deviations[:-lag] @ matrix.T
    return errors


def var_errors(results: Any, later: Array, exog: Any) -> Array:
    """Derive a VAR's one-step errors from one forecast of all the later points."""
    path = results.forecast(results.endog, len(later), _later_regressors(results, exog))
    return _less_autoregression(later - path, results.coefs)


def vecm_errors(results: Any, later: Array, exog: Any) -> Array:
    """Do the same for a VECM, through its VAR form."""
    path = results.predict(len(later), exog_fc=_later_regressors(results, exog))
    return _less_autoregression(later - np.real(path), np.real(results.var_rep))


def regression_errors(results: Any, later: Array, exog: Any) -> Array:
    """Predict from the later regressors, less any autoregression of the errors."""
    model = results.model
    if getattr(model, "formula", None) and exog is not None:
        errors = later - column(results.predict(exog))
        is_far_off = np.nanmedian(np.abs(errors)) > _OTHER_SCALE * np.std(results.resid)
        if is_far_off and not model.endog_names.isidentifier():
            raise ValueError(f"the model forecasts {model.endog_names}; score values on that scale")
    else:
        errors = later - column(_later_regressors(results, exog) @ np.asarray(results.params))
    if "statsmodels.GLSAR" in class_names(model):
        earlier = column(model.endog - model.exog @ np.asarray(results.params))
        ar = np.reshape(model.rho, (-1, 1, 1))
        return _less_autoregression(np.vstack([earlier, errors]), ar)[-len(later) :]
    if np.ndim(getattr(model, "sigma", 1.0)) == 2:
        raise UnknownModel("the covariance of its later errors is not known")
    return errors


def ets_errors(results: Any, later: Array, exog: Any) -> Array:
    """Smooth the longer series with the fitted parameters."""
    model = results.model
    internal = model._internal_params(np.asarray(results.params, float))
    values = dict(zip(model._internal_param_names, internal, strict=False))
    options = statsmodels_specification(model)
    longer = type(model)(_whole_series(results, later)[:, 0], error=model.error, **options)
    forecasts, _ = longer.smooth([values[name] for name in longer.param_names], return_raw=True)
    return later - column(forecasts)[-len(later) :]


def holt_winters_errors(results: Any, later: Array, exog: Any) -> Array:
    """Smooth the longer series with the fitted parameters, power and bias."""
    from statsmodels.tsa.holtwinters import ExponentialSmoothing

    params = results.params
    power = params["lamda"]
    options = statsmodels_specification(results.model)
    series = _whole_series(results, later)[:, 0]
    held = {"use_boxcox": False if power is None else float(power)}  # True would estimate it again
    longer = ExponentialSmoothing(series, **held, **options)
    n = len(series) - len(later)
    forecasts = longer.predict(params | held | {"remove_bias": False}, 0, len(series) - 1)
    if params["remove_bias"]:  # by the training errors alone
        forecasts = forecasts + np.mean(series[:n] - forecasts[:n])
    return later - column(forecasts[n:])


def theta_forecasts(adjusted: Array, level: float, alpha: float, slope: float, n: int) -> Array:
    """Go on smoothing a deseasonalized series after its first ``n`` points, with a drift."""
    levels = pd.Series(np.r_[level, adjusted[:-1]]).ewm(alpha=max(alpha, 1e-12), adjust=False)
    lag_of_level = np.cumsum((1 - alpha) ** np.arange(n + len(adjusted) - 1))[n - 1 :]
    return levels.mean().to_numpy() + slope * lag_of_level


def theta_errors(results: Any, later: Array, exog: Any) -> Array:
    """Go on smoothing the deseasonalized series."""
    slope, alpha = results.params[["b0", "alpha"]]
    components = results.forecast_components(len(later))
    season = components["seasonal"].to_numpy()
    multiplicative = results.model.method.startswith("mul")
    adjusted = later[:, 0] / season if multiplicative else later[:, 0] - season
    n = len(results.model.endog_orig)
    forecasts = theta_forecasts(adjusted, components["ses"].iloc[0], alpha, slope / 2, n)
    return later - column(forecasts * season if multiplicative else forecasts + season)


def pmdarima_errors(model: Any, later: Array, exog: Any) -> Array:
    """Filter with the state-space model inside."""
    from .pmdarima import chosen_arima

    if "pmdarima.Pipeline" in class_names(model):
        raise UnknownModel("a pmdarima Pipeline estimates again whenever it takes in a value")
    return state_space_errors(unwrapped(chosen_arima(model).arima_res_), later, exog)


def statsforecast_errors(model: Any, later: Array, exog: Any) -> Array:
    """Forecast each later point through the model's ``forward``."""
    if training_values(model) is None or model.model_.get("xreg") is not None:
        raise UnknownModel(f"{type(model).__name__} cannot use a new observation without a refit")
    series = _whole_series(model, later)[:, 0]
    model = copy.deepcopy(model)
    ends = range(len(series) - len(later), len(series))
    return later - column([model.forward(series[:end], h=1)["mean"] for end in ends])


def _errors_across_gaps(errors_of: Callable[[Array], Array], later: Array) -> Array:
    """Let each missing value be its own forecast, for a recursion that cannot pass a gap."""
    missing = np.isnan(later)
    filled = np.where(missing, np.nanmean(later, axis=0), later)
    for row in np.flatnonzero(missing.any(axis=1)):
        filled[row] -= np.where(missing[row], errors_of(filled)[row], 0.0)
    return np.where(missing, np.nan, errors_of(filled))


def later_errors(results: Any, later: Array, exog: pd.DataFrame | None) -> Array:
    """Return the errors on the values that follow those that ``results`` hold."""
    results = unwrapped(results)
    errors_of = function_for(results, "later_errors")
    if errors_of is None:
        raise UnknownModel(f"{type(results).__name__} cannot use a new observation without a refit")
    if errors_of in (
        state_space_errors,
        pmdarima_errors,
    ):  # the Kalman filter allows for a gap exactly
        return errors_of(results, later, exog)
    return _errors_across_gaps(lambda values: errors_of(results, values, exog), later)


def has_regressors(results: Any) -> bool:
    """Whether statsmodels' results were fitted with regressors; True for other libraries'."""
    if library_of(results) != "statsmodels":
        return True
    own = _own_regressors(results.model)
    return own is not None and bool(np.size(own))

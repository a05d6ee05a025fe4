"""Rolling a library's own fitted object, through its public interface where it has one."""

from collections.abc import Callable
from dataclasses import dataclass
from functools import partial
from typing import Any

import numpy as np

from ..._types import Array
from ..common import class_names, column
from ..rolling import Roller
from .results import unwrapped
from .training import library_of

#: Fits past values and regressors; what it returns maps the next regressors to a forecast.
Recipe = Callable[[Array, Array | None], Callable[[Array | None], Any]]


@dataclass(frozen=True)
class _ResultsRoller:
    recipe: Recipe
    values: Array
    exog: Array | None

    def _regressors(self, start: int, stop: int) -> Array | None:
        return None if self.exog is None else self.exog[start:stop]

    def fit(self, n_points: int) -> Any:
        return self.recipe(self.values[:n_points].copy(), self._regressors(0, n_points))

    def forecast(self, fitted: Any, block: range) -> Array:
        return np.asarray(fitted(self._regressors(block.start, block.stop)), float)


def _by_apply(results: Any, values: Array, exog: Array | None) -> Any:
    options = {}
    if "statsmodels.MLEResults" in class_names(results):
        options = {"start_params": None}  # the user's estimates have seen the future
        if "statsmodels.ARIMAResults" not in class_names(results):
            options |= {"disp": False}  # type: ignore[dict-item]
    fitted = results.apply(np.squeeze(values), exog=exog, refit=True, fit_kwargs=options)
    return lambda now: fitted.forecast(1, exog=now)


def _by_ets(results: Any, values: Array, exog: Array | None) -> Any:
    from .ets import fit_again

    fitted = fit_again(results, values)
    return lambda now: fitted.forecast(1)


def _by_holt_winters(results: Any, values: Array, exog: Array | None) -> Any:
    from scipy.special import boxcox, inv_boxcox

    from .holt_winters import fit_again

    power = results.params["lamda"]
    if power is None:
        forecast = fit_again(results, values).forecast(1)
    else:
        forecast = inv_boxcox(fit_again(results, boxcox(values, power)).forecast(1), power)
    return lambda now: forecast


def _by_stl(
    options: dict[str, Any], recipe: Recipe, values: Array, exog: Array | None
) -> Callable[[Array | None], Any]:
    """Do what `STLForecast` does: forecast the adjusted series, and add last season's value."""
    from statsmodels.tsa.seasonal import STL

    season = STL(values[:, 0], **options).fit().seasonal
    forecast = recipe(values - season[:, None], exog)
    return lambda now: forecast(now) + season[-options["period"]]


def _by_pmdarima(model: Any, values: Array, exog: Array | None) -> Any:
    from sklearn.base import clone

    return partial(clone(model).fit(values[:, 0], exog).predict, 1)


def _by_statsforecast(model: Any, values: Array, exog: Array | None) -> Any:
    fitted = model.new().fit(values[:, 0], exog)
    return lambda now: fitted.predict(1, X=now)["mean"]


def _statsmodels_recipe(results: Any) -> Recipe | None:
    names = class_names(results)
    if "statsmodels.STLForecastResults" in names:
        inner = _statsmodels_recipe(unwrapped(results.model_result))
        return inner and partial(_by_stl, dict(results.stl.config), inner)
    if "statsmodels.ETSResults" in names:
        return partial(_by_ets, results)
    if "statsmodels.HoltWintersResults" in names:
        return partial(_by_holt_winters, results)
    differenced = getattr(results.model, "simple_differencing", False)  # it forecasts differences
    if not hasattr(results, "apply") or differenced or "statsmodels.UECMResults" in names:
        return None
    return partial(_by_apply, results)


def _statsmodels_exog(model: Any) -> Array | None:
    exog = getattr(model, "_input_exog", getattr(model, "exog", None))  # without ARIMA's trend
    return column(exog) if exog is not None and np.size(exog) else None


def _estimator_roller(model: Any, values: Array, exog: Array | None) -> Roller:
    """Roll pmdarima or statsforecast, whose regressors the user must give again."""
    if library_of(model) == "statsforecast":
        return _ResultsRoller(partial(_by_statsforecast, model), values, exog)
    from .pmdarima import chosen_arima

    steps = [step for _, step in getattr(model, "steps", [])]
    makes_features = any("pmdarima.BaseExogFeaturizer" in class_names(step) for step in steps)
    if exog is None and chosen_arima(model).fit_with_exog_ and not makes_features:
        raise ValueError(
            f"{type(model).__name__} was fitted with regressors; pass them as "
            "fit(y, model=..., exog=X)"
        )
    return _ResultsRoller(partial(_by_pmdarima, model), values, exog)


def roller_of(results: Any, values: Array, exog: Array | None) -> Roller | None:
    """Return what refits the model on the first of ``values``, if the library allows that."""
    library = library_of(results)
    if library in ("pmdarima", "statsforecast"):
        return _estimator_roller(results, values, exog)
    if library == "arch":
        return None
    recipe = _statsmodels_recipe(unwrapped(results))
    return recipe and _ResultsRoller(recipe, values, _statsmodels_exog(results.model))

"""The adapter registry of fitted objects that keep their own data, and those data."""

from collections.abc import Callable
from importlib import import_module
from typing import Any, NamedTuple

import numpy as np

from ..._core.types import Array
from ...inputs.frames import columns_like
from ...models.base import AdaptedModel
from ..common import UnknownModel, class_names, column, known_base, same_values


class Family(NamedTuple):
    """What handles one kind of fitted object, each as "module.function".

    Modules load on first use, as most import numba. ``adapt`` gives its residuals and replicates,
    ``later_errors`` its errors on later points with the parameters fixed, and ``refit`` a forecast
    after a new fit.
    """

    adapt: str
    later_errors: str | None = None
    refit: str | None = "forecasts.refit_by_apply"


_PMDARIMA = ("forecasts.pmdarima_errors", "forecasts.refit_pmdarima")
_STATSFORECAST = ("forecasts.statsforecast_errors", "forecasts.refit_statsforecast")
_FAMILIES = {
    "statsmodels.SARIMAXResults": Family("arima.adapt", "forecasts.state_space_errors"),
    "statsmodels.RecursiveLSResults": Family(
        "generalized.adapt_recursive", "forecasts.regression_errors"
    ),
    "statsmodels.MLEResults": Family("state_space.adapt", "forecasts.state_space_errors"),
    "statsmodels.AutoRegResults": Family(
        "autoregression.adapt_autoreg", "forecasts.autoregression_errors"
    ),
    "statsmodels.VARResults": Family("autoregression.adapt_var", "forecasts.var_errors"),
    "statsmodels.VECMResults": Family("autoregression.adapt_vecm", "forecasts.vecm_errors"),
    "statsmodels.RegressionResults": Family(
        "generalized.adapt_regression", "forecasts.regression_errors"
    ),
    "statsmodels.ETSResults": Family(
        "smoothing.adapt_ets", "forecasts.ets_errors", "forecasts.refit_ets"
    ),
    "statsmodels.HoltWintersResults": Family(
        "smoothing.adapt_holt_winters",
        "forecasts.holt_winters_errors",
        "forecasts.refit_holt_winters",
    ),
    "statsmodels.ThetaModelResults": Family("theta.adapt", "forecasts.theta_errors"),
    "statsmodels.STLForecastResults": Family("results.looks_ahead", None, "forecasts.refit_stl"),
    "arch.ARCHModelFixedResult": Family("volatility.adapt", None, None),
    "pmdarima.ARIMA": Family("pmdarima.adapt", *_PMDARIMA),
    "pmdarima.AutoARIMA": Family("pmdarima.adapt", *_PMDARIMA),
    "pmdarima.Pipeline": Family("pmdarima.adapt_pipeline", *_PMDARIMA),
    "statsforecast.ARIMA": Family("statsforecast.adapt_arima", *_STATSFORECAST),
    "statsforecast.AutoARIMA": Family("statsforecast.adapt_arima", *_STATSFORECAST),
    "statsforecast.AutoRegressive": Family("statsforecast.adapt_arima", *_STATSFORECAST),
    "statsforecast.AutoETS": Family("statsforecast.adapt_ets", *_STATSFORECAST),
    "statsforecast.Holt": Family("statsforecast.adapt_ets", *_STATSFORECAST),
    "statsforecast.HoltWinters": Family("statsforecast.adapt_ets", *_STATSFORECAST),
    "statsforecast._TS": Family("results.has_no_adapter", *_STATSFORECAST),
}


def unwrapped(results: Any) -> Any:
    """Take statsmodels' results out of the wrapper that adds pandas labels."""
    if "statsmodels.ResultsWrapper" not in class_names(results):
        return results
    # `fit` leaves its record, such as `mlefit`, on the wrapper alone.
    inner = object.__new__(type(results._results))
    vars(inner).update(vars(results), **vars(results._results))
    return inner


def function_for(results: Any, job: str) -> Callable[..., Any] | None:
    """Return the function that does a `Family`'s job for ``unwrapped(results)``, if any does."""
    family = next(filter(None, map(_FAMILIES.get, class_names(unwrapped(results)))), None)
    if family is None or getattr(family, job) is None:
        return None
    module, function = getattr(family, job).split(".")
    return getattr(import_module(f".{module}", __package__), function)


def find_adapter(results: Any) -> Callable[..., AdaptedModel] | None:
    """Return the function that adapts ``unwrapped(results)``, if there is one."""
    return function_for(results, "adapt")


def adapt_results(results: Any, *, library: bool = False, **options: Any) -> AdaptedModel:
    """Adapt an object that must be in the table; ``library`` refits replicates through it."""
    adapter = find_adapter(results)
    if adapter is None:
        raise TypeError(f"expected fitted results; found {type(results).__name__}")
    is_estimator = hasattr(results, "fit")  # results cannot be fitted again, so are as they say
    if is_estimator and adapter is not has_no_adapter:
        known_base(results, _FAMILIES)
    return adapter(unwrapped(results), library=library, **options)


def looks_ahead(results: Any, *, library: bool) -> AdaptedModel:
    """Send `STLForecast` the rolling route."""
    raise UnknownModel("STL's in-sample season has seen later values")


def has_no_adapter(model: Any, *, library: bool) -> AdaptedModel:
    """Send statsforecast's other models the rolling route."""
    raise UnknownModel(f"this package cannot read the residuals of {type(model).__name__}")


def library_of(results: Any) -> str:
    """Return which library a fitted object, or the class that it extends, comes from."""
    packages = {name.partition(".")[0] for name in class_names(unwrapped(results))}
    return next(
        (name for name in ("pmdarima", "statsforecast", "arch") if name in packages), "statsmodels"
    )


def check_is_fitted(results: Any) -> None:
    """Refuse an estimator that was never fitted, and results without their data."""
    name = type(results).__name__
    library = library_of(results)
    if library in ("pmdarima", "statsforecast"):
        if not any(attribute.endswith("_") for attribute in vars(results)):
            raise ValueError(f"{name} is not fitted; call its fit first")
    elif getattr(getattr(results, "model", None), "endog", ()) is None:
        raise ValueError("the results have had their data removed; pass results that keep them")


def _statsmodels_values(results: Any) -> Array:
    names = class_names(results)
    if "statsmodels.ThetaModelResults" in names:
        return column(results.model.endog_orig)
    if "statsmodels.STLForecastResults" in names:
        return column(results.result.observed)
    model = results.model
    if getattr(model, "simple_differencing", False):
        return column(model.orig_endog)
    if "statsmodels.RecursiveLSResults" in names:  # its constraints are further columns
        return column(model.endog)[:, :1]
    return column(model.data.orig_endog)


def training_values(results: Any) -> Array | None:
    """Return the series, on the model's own scale; None if the library does not keep it."""
    library = library_of(results)
    if library == "statsmodels":
        return _statsmodels_values(unwrapped(results))
    if library == "arch":
        return column(results.model._y) / results.model.scale
    if library == "pmdarima":
        from .pmdarima import chosen_arima

        return _statsmodels_values(unwrapped(chosen_arima(results).arima_res_))
    from . import statsforecast

    return statsforecast.training_values(results)


def is_training_series(results: Any, given: Array, training: Array) -> bool:
    """Whether ``given`` is the series, before any transformer and any dropping of rows."""
    if "pmdarima.Pipeline" in class_names(results):
        from .pmdarima import transformed

        if given.shape != training.shape:
            return False
        try:
            given = transformed(results, given)
        except ValueError:  # such as a negative value before a logarithm
            return False
    data = getattr(getattr(results, "model", None), "data", None)
    dropped = getattr(data, "missing_row_idx", None) or []
    if dropped and len(given) == len(training) + len(dropped):
        given = np.delete(given, dropped, axis=0)
    return same_values(given, training)


def in_training_order(results: Any, series: Any) -> Any:
    """Put the variables of a frame in the order that the library holds them in."""
    data = getattr(getattr(results, "model", None), "data", None)
    return columns_like(series, getattr(data, "orig_endog", None))

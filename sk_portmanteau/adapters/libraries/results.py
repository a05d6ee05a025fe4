"""The table of fitted objects that keep their own data, and the adapter of each."""

from collections.abc import Callable
from importlib import import_module
from typing import Any

from ...models.adapted import AdaptedModel
from ..common import UnknownModel, class_names
from ..vetting import known_base

#: "package.Class" to "module.function". Modules load on first use, as most import numba.
_ADAPTERS = {
    "statsmodels.SARIMAXResults": "arima.adapt",
    "statsmodels.RecursiveLSResults": "generalized.adapt_recursive",
    "statsmodels.MLEResults": "state_space.adapt",
    "statsmodels.AutoRegResults": "autoregression.adapt_autoreg",
    "statsmodels.VARResults": "autoregression.adapt_var",
    "statsmodels.VECMResults": "autoregression.adapt_vecm",
    "statsmodels.RegressionResults": "generalized.adapt_regression",
    "statsmodels.ETSResults": "ets.adapt",
    "statsmodels.HoltWintersResults": "holt_winters.adapt",
    "statsmodels.ThetaModelResults": "theta.adapt",
    "statsmodels.STLForecastResults": "results.looks_ahead",
    "arch.ARCHModelFixedResult": "volatility.adapt",
    "pmdarima.ARIMA": "pmdarima.adapt",
    "pmdarima.AutoARIMA": "pmdarima.adapt",
    "pmdarima.Pipeline": "pmdarima.adapt_pipeline",
    "statsforecast.ARIMA": "statsforecast.adapt_arima",
    "statsforecast.AutoARIMA": "statsforecast.adapt_arima",
    "statsforecast.AutoRegressive": "statsforecast.adapt_arima",
    "statsforecast.AutoETS": "statsforecast.adapt_ets",
    "statsforecast.Holt": "statsforecast.adapt_ets",
    "statsforecast.HoltWinters": "statsforecast.adapt_ets",
    "statsforecast._TS": "results.has_no_adapter",
}


def unwrapped(results: Any) -> Any:
    """Take statsmodels' results out of the wrapper that adds pandas labels."""
    if "statsmodels.ResultsWrapper" not in class_names(results):
        return results
    # `fit` leaves its record, such as `mlefit`, on the wrapper alone.
    inner = object.__new__(type(results._results))
    vars(inner).update(vars(results), **vars(results._results))
    return inner


def find_adapter(results: Any) -> Callable[..., AdaptedModel] | None:
    """Return the function that adapts ``unwrapped(results)``, if there is one."""
    for name in class_names(unwrapped(results)):
        if name in _ADAPTERS:
            module, function = _ADAPTERS[name].split(".")
            return getattr(import_module(f".{module}", __package__), function)
    return None


def adapt_results(results: Any, *, library: bool = False, **options: Any) -> AdaptedModel:
    """Adapt an object that must be in the table; ``library`` refits replicates through it."""
    adapter = find_adapter(results)
    if adapter is None:
        raise TypeError(f"expected fitted results; found {type(results).__name__}")
    is_estimator = hasattr(results, "fit")  # results cannot be fitted again, so are as they say
    if is_estimator and adapter is not has_no_adapter:
        known_base(results, _ADAPTERS)
    return adapter(unwrapped(results), library=library, **options)


def looks_ahead(results: Any, *, library: bool) -> AdaptedModel:
    """Send `STLForecast` the rolling route."""
    raise UnknownModel("STL's in-sample season has seen later values")


def has_no_adapter(model: Any, *, library: bool) -> AdaptedModel:
    """Send statsforecast's other models the rolling route."""
    raise UnknownModel(f"no adapter knows the innovations of {type(model).__name__}")

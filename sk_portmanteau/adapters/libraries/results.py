"""The table of fitted objects that keep their own data, and the adapter of each."""

from collections.abc import Callable
from importlib import import_module
from typing import Any

from ...models.adapted import AdaptedModel
from ..common import class_names

#: "package.Class" to "module.function". Modules load on first use, as most import numba.
_ADAPTERS = {
    "statsmodels.SARIMAXResults": "arima.adapt",
    "statsmodels.MLEResults": "state_space.adapt",
    "statsmodels.AutoRegResults": "regression.adapt_autoreg",
    "statsmodels.VARResults": "regression.adapt_var",
    "statsmodels.VECMResults": "regression.adapt_vecm",
    "statsmodels.OLSResults": "regression.adapt_ols",
    "statsmodels.ETSResults": "smoothing.adapt_ets",
    "statsmodels.HoltWintersResults": "smoothing.adapt_holt_winters",
    "arch.ARCHModelFixedResult": "volatility.adapt",
    "pmdarima.ARIMA": "arima.adapt_pmdarima",
    "pmdarima.AutoARIMA": "arima.adapt_pmdarima",
    "statsforecast.ARIMA": "statsforecast.adapt_arima",
    "statsforecast.AutoARIMA": "statsforecast.adapt_arima",
    "statsforecast.AutoETS": "statsforecast.adapt_ets",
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


def adapt_results(results: Any, library: bool, **options: Any) -> AdaptedModel:
    """Adapt an object that must be in the table."""
    adapter = find_adapter(results)
    if adapter is None:
        raise TypeError(f"expected fitted results; found {type(results).__name__}")
    return adapter(unwrapped(results), library, **options)

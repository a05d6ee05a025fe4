"""The adapter registry of fitted objects that keep their own data, and those data."""

from collections.abc import Callable
from dataclasses import replace
from functools import partial
from importlib import import_module
from typing import Any

import numpy as np

from ..._core.types import Array
from ...inputs.frames import columns_like
from ...models.base import AdaptedModel
from ..common import UnknownModel, class_names, column, known_base, same_values, with_warning

#: "package.Class" to "module.function". Modules load on first use, as most import numba.
_ADAPTERS = {
    "statsmodels.SARIMAXResults": "arima.adapt",
    "statsmodels.RecursiveLSResults": "generalized.adapt_recursive",
    "statsmodels.MLEResults": "state_space.adapt",
    "statsmodels.AutoRegResults": "autoregression.adapt_autoreg",
    "statsmodels.VARResults": "autoregression.adapt_var",
    "statsmodels.VECMResults": "autoregression.adapt_vecm",
    "statsmodels.RegressionResults": "generalized.adapt_regression",
    "statsmodels.ETSResults": "smoothing.adapt_ets",
    "statsmodels.HoltWintersResults": "smoothing.adapt_holt_winters",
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

#: A fit is clearly better if it gains this much log likelihood. The right form at its true
#: parameters loses about half a unit for each parameter, and an optimum reached loses nothing.
CLEAR_GAIN = 2.0
#: Optimizers work well while the innovations' size is within this many powers of ten of one.
_COMFORTABLE_POWERS = 1.5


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


def _sentence(library: str, gain: float, advice: str) -> str:
    return (
        f"{library} stopped short of the best fit: the same model reaches a log likelihood "
        f"higher by {gain:,.1f}. {advice}"
    )


def with_convergence_advice(
    adapted: AdaptedModel, shortfall: Callable[[], float], library: str, advice: str
) -> AdaptedModel:
    """Add the advice for a fit that proves to fall clearly short of our refit."""
    return replace(adapted, convergence_advice=partial(_advice, shortfall, library, advice))


def _advice(shortfall: Callable[[], float], library: str, advice: str) -> str | None:
    gain = shortfall()
    return _sentence(library, gain, advice) if gain > CLEAR_GAIN else None


def with_rescaling_advice(
    adapted: AdaptedModel, gain: float, library: str, spread: float
) -> AdaptedModel:
    """Record and warn that the units spoilt the fit; its innovations have the size ``spread``."""
    if not gain > CLEAR_GAIN:
        return adapted
    power = round(np.log10(spread))
    if power > 0:
        advice = f"Rescale the series, dividing it by {10**power:,}, and fit again."
    elif power < 0:
        advice = f"Rescale the series, multiplying it by {10**-power:,}, and fit again."
    else:
        advice = "Rescale the series, or subtract its first value, and fit again."
    sentence = _sentence(library, gain, advice)
    return with_warning(replace(adapted, convergence_advice=lambda: sentence), sentence)


def awkward_units(spread: float) -> bool:
    """Whether innovations of this size are the likely reason that an optimizer stopped early."""
    return bool(spread > 0 and abs(np.log10(spread)) > _COMFORTABLE_POWERS)

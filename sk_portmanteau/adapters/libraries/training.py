"""The series that a library's fitted object holds, to check the user's against."""

from typing import Any

import numpy as np

from ..._types import Array
from ...inputs.frames import columns_like
from ..common import class_names, column, same_values
from .results import unwrapped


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

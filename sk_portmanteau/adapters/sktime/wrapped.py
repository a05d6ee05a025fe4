"""The sktime forecasters that wrap statsmodels, pmdarima or statsforecast."""

from dataclasses import replace
from typing import Any

import numpy as np

from ...models.adapted import AdaptedModel
from ..common import UnknownModel, class_names, column
from ..libraries.results import adapt_results
from ..libraries.training import training_values
from . import causal, transformers
from .leaf import Leaf, steps_in_time


def _held_rows(leaf: Leaf, fitted: Any) -> np.ndarray:
    """Return the rows that the library holds, updates included, and check their values."""
    values = training_values(fitted)
    assert values is not None
    rows = leaf.data.index.get_loc(leaf.training.index[0]) + np.arange(len(values))
    leaf.check_holds(rows, values)
    return rows


def _check_forecasts_levels(forecaster: Any, model: Any) -> None:
    if getattr(model, "simple_differencing", False) and len(model.orig_endog) > len(model.endog):
        raise UnknownModel(
            f"with simple_differencing, {type(forecaster).__name__} forecasts the differences"
        )


def _asks_by_calendar(leaf: Leaf) -> bool:
    """Whether sktime asks for a step of the calendar, where statsmodels counts only the rows."""
    if leaf.training.index.dtype.kind == "M":  # without a frequency it cannot ask at all
        return False
    return not {"sktime.VAR", "sktime.VECM"} & set(class_names(leaf.forecaster))


def statsmodels(leaf: Leaf) -> AdaptedModel:
    """Adapt the results that a statsmodels wrapper holds."""
    forecaster = leaf.forecaster
    results = forecaster._fitted_forecaster
    _check_forecasts_levels(forecaster, results.model)
    if steps_in_time(leaf.training) is not None and _asks_by_calendar(leaf):
        raise UnknownModel(
            f"after a skipped period {type(forecaster).__name__} forecasts further ahead than it "
            "was asked to; give the series a row for every period"
        )
    if column(results.model.endog).shape[1] != len(leaf.data.columns):
        raise UnknownModel(f"sktime invents a second variable for {type(forecaster).__name__}")
    if "statsmodels.MLEResultsWrapper" not in class_names(results):
        return adapt_results(results, library=leaf.library)
    if results.nobs > len(leaf.training.index):
        _held_rows(leaf, results)
    # `update` appends without estimating again.
    n_fit = min(forecaster._y_len, results.nobs)
    return adapt_results(results, library=leaf.library, n_fit=n_fit)


def _at_last_rows(leaf: Leaf, fitted: Any) -> AdaptedModel:
    """Adapt a library that may have dropped the time index."""
    adapted = adapt_results(fitted, library=leaf.library)
    rows = _held_rows(leaf, fitted)
    return replace(adapted, index=leaf.data.index[rows[-len(adapted.index)] : rows[-1] + 1])


def pmdarima(leaf: Leaf) -> AdaptedModel:
    """Adapt `ARIMA` or `AutoARIMA`."""
    from ..libraries.pmdarima import chosen_arima

    fitted = leaf.forecaster._forecaster
    _check_forecasts_levels(leaf.forecaster, chosen_arima(fitted).arima_res_.model)
    return _at_last_rows(leaf, fitted)


def statsforecast(leaf: Leaf) -> AdaptedModel:
    """Adapt `StatsForecastAutoARIMA` or `StatsForecastAutoETS`."""
    return _at_last_rows(leaf, leaf.forecaster._fitted_forecaster)


def theta(leaf: Leaf) -> AdaptedModel:
    """Adapt `ThetaForecaster`: simple exponential smoothing with a drift, after the season."""
    from ..libraries.theta import lag_of_level, with_drift

    forecaster = leaf.forecaster
    steps = []
    if forecaster.deseasonalizer_ is not None:
        steps = transformers.transforms(forecaster.deseasonalizer_, None)
    steps = [step for step in steps if getattr(step.first, "sp", None) != 1]
    if any(step.kind in (causal.DIFFERENCER, causal.IMPUTER) for step in steps):
        raise UnknownModel("ThetaForecaster's deseasonalizer does more than remove a season")
    adapted = statsmodels(leaf)
    alpha = forecaster.initial_level_  # sktime's name for the smoothing weight
    n = len(adapted.index)
    lag = np.zeros((n, 1)) if np.isclose(alpha, 0) else lag_of_level(alpha, n)
    adapted = with_drift(adapted, forecaster.trend_ * (1 + lag))
    return transformers.adjusted(adapted, steps, leaf.training.values)

"""The theta method: simple exponential smoothing with a drift, after removing the season."""

from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd

from ..._core.types import Array
from ...models.base import AdaptedModel
from ...models.smoothing import Form
from ...models.wrappers import Shifted
from ..common import column, left_untested, through_library, through_season
from . import arima
from .results import unwrapped
from .smoothing import WEIGHT_BOUNDS, Parameter, Parameters, adapt_smoothing, fixed

#: A drift that is this near its limit by the middle of the series counts as constant.
_SETTLED = 1e-4
_SIMPLE = Form(relative_error=False, growth_trend=False, ratio_season=False, new_level=False)


def lag_of_level(alpha: float, n: int) -> Array:
    """Return how many steps of drift the smoothed level is behind, before each of ``n`` points.

    This is the sum of (1 - alpha) ** i over the points so far (Hyndman and Billah, 2003).
    """
    if abs(1 - alpha) ** (n // 2) < _SETTLED:  # the rise is part of the start-up
        return np.full((n, 1), 1 / alpha)
    return np.r_[0, np.cumsum((1 - alpha) ** np.arange(n - 1))][:, None]


def with_drift(adapted: AdaptedModel, drift: Array) -> AdaptedModel:
    """Add the theta method's drift to the forecasts of a smoothing model."""
    source = f"{adapted.source} within the theta method, drift included"
    return replace(adapted, model=Shifted(adapted.model, drift), source=source)


def _smoothing_refit(series: Array) -> Array:
    from statsmodels.tsa.statespace.exponential_smoothing import ExponentialSmoothing

    model = ExponentialSmoothing(series, initial_level=series[0, 0], initialization_method="known")
    return model.fit(disp=False).resid


def _by_smoothing(results: Any, series: Array, index: pd.Index, *, library: bool) -> AdaptedModel:
    slope, alpha = results.params[["b0", "alpha"]]
    parameters = Parameters(alpha=Parameter(alpha, *WEIGHT_BOUNDS), level=fixed(series[0]))
    adapted = adapt_smoothing(series, _SIMPLE, parameters, index, "exponential smoothing (N,N)")
    if library:
        adapted = through_library(adapted, _smoothing_refit)
    return with_drift(adapted, slope / 2 * lag_of_level(alpha, len(series)))


def _by_likelihood(results: Any, series: Array, index: pd.Index, *, library: bool) -> AdaptedModel:
    """With use_mle=True the level comes from an ARIMA(0,1,1), less that model's own drift."""
    from statsmodels.tsa.statespace.sarimax import SARIMAX

    slope, alpha = results.params[["b0", "alpha"]]
    filtered = SARIMAX(series, order=(0, 1, 1), trend="c").filter(
        [slope, alpha - 1, results.sigma2], cov_type="none"
    )
    adapted = arima.adapt(unwrapped(filtered), library=library, n_fit=len(series))
    drift = slope / 2 * lag_of_level(alpha, len(series)) - slope
    standardized = drift / np.sqrt(column(filtered.forecasts_error_cov[0, 0]))
    return with_drift(replace(adapted, index=index[1:]), standardized[1:])


def adapt(results: Any, *, library: bool) -> AdaptedModel:
    """Adapt `ThetaModelResults`, at the default theta of 2."""
    model = results.model
    series = column(model.endog_orig)[:, 0]
    index = pd.RangeIndex(len(series))
    if isinstance(model.endog_orig, pd.Series):
        index = model.endog_orig.index
    seasonal = np.asarray(results._seasonal)
    multiplicative = model.method.startswith("mul")
    if len(seasonal):
        season = np.resize(seasonal, len(series))
        series = series / season if multiplicative else series - season

    build = _by_likelihood if results._use_mle else _by_smoothing
    adapted = build(results, series, index, library=library)
    if len(seasonal) > 1:
        scaled = series if multiplicative else None
        adapted = through_season(adapted, model.period, scaled, "the seasonal decomposition")
    if not results._use_mle:  # the level starts at the first value, whose error is then zero
        adapted = left_untested(adapted, np.arange(len(series)) == 0)
    sp = model.period if model.period and model.period > 1 else None
    return replace(adapted, sp=sp, columns=(getattr(model.endog_orig, "name", None),))

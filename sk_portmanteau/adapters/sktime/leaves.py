"""The sktime forecasters whose innovations we can reach, and how."""

import copy
from collections.abc import Callable
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import pandas as pd

from ...inputs.observations import Observations, read
from ...models.adapted import AdaptedModel
from ...models.base import WhiteNoise
from ..common import UnknownModel, class_names
from ..libraries.results import adapt_results


@dataclass(frozen=True)
class Leaf:
    """A fitted forecaster at the bottom of a composition, with the data given to the top."""

    forecaster: Any
    transformers: tuple[Any, ...]
    data: Observations
    library: bool

    def training(self) -> Observations:
        """Return the series as this forecaster has seen it."""
        if hasattr(self.forecaster, "_cur_y"):
            return read(self.forecaster._cur_y)
        y = self.data.to_pandas()
        for transformer in self.transformers:
            y = copy.deepcopy(transformer).transform(y)
        return read(y)


def _statsmodels(leaf: Leaf) -> AdaptedModel:
    forecaster = leaf.forecaster
    results, options = forecaster._fitted_forecaster, {}
    if "statsmodels.MLEResultsWrapper" in class_names(results):
        # `update` appends without estimating again; simple differencing shortens the series.
        lost = len(getattr(results.model, "orig_endog", results.model.endog)) - results.nobs
        options["n_fit"] = min(forecaster._y_len - lost, results.nobs)
    adapted = adapt_results(results, leaf.library, **options)
    if len(adapted.columns) != len(leaf.data.columns):  # sktime pads one variable to two
        raise UnknownModel
    return adapted


def _unlabelled(leaf: Leaf) -> AdaptedModel:
    """Adapt pmdarima or statsforecast, which may have dropped the time index."""
    own = leaf.forecaster._forecaster
    adapted = adapt_results(own, leaf.library)
    results = getattr(getattr(own, "model_", own), "arima_res_", None)
    seen = adapted.index.stop if results is None else len(results.model.orig_endog)
    index = leaf.data.index[leaf.data.index >= leaf.training().index[0]]
    if seen > len(index):
        raise ValueError(f"it holds {seen} observations, and the series has {len(index)}")
    return replace(adapted, index=index[seen - len(adapted.index) : seen])


def _theta(leaf: Leaf) -> AdaptedModel:
    """Theta is simple exponential smoothing with a drift, after removing the season."""
    adapted = _statsmodels(leaf)
    adapted.model.location = adapted.model.residuals.mean(axis=0)
    return replace(adapted, source=f"{adapted.source} within the theta method, drift included")


def _naive(leaf: Leaf) -> AdaptedModel:
    from ..libraries.regression import adapt_design

    forecaster, data = leaf.forecaster, leaf.training()
    y, strategy = pd.Series(data.values[:, 0]), forecaster.strategy
    sp = 1 if strategy == "drift" else int(forecaster.sp or 1)
    window = int(forecaster.window_length_) if forecaster.window_length else 0
    title, n_params = f"the naive forecast ({strategy})", 1
    if strategy == "mean" and not window:
        known = y.notna().to_numpy()
        design = np.eye(sp)[np.arange(len(y)) % sp][known]
        means = y.groupby(y.index % sp).mean().fillna(0).to_numpy()
        target, index = y.to_numpy()[known], data.index[known]
        adapted = adapt_design(design, target, means, None, index, title, leaf.library)
        return replace(adapted, sp=sp if sp > 1 else None)
    if strategy == "last":
        start, forecast = sp, y.shift(sp)
    elif strategy == "mean":
        start = window // sp * sp
        forecast = y.groupby(y.index % sp).transform(
            lambda s: s.shift().rolling(window // sp).mean()
        )
    elif window:
        start, forecast = window, y.shift() + y.shift().diff(window - 1) / (window - 1)
    else:
        start, forecast, n_params = 1, y.shift() + y.diff().mean(), 2
    return AdaptedModel(
        WhiteNoise((y - forecast).to_numpy()[start:, None]),
        data.index[start:],
        f"one-step errors of {title}, after {start} start-up point{'s' * (start > 1)}",
        sp=sp if sp > 1 else None,
        n_params=n_params,
        size=10 * y.abs().max(),
    )


def _trend(leaf: Leaf) -> AdaptedModel:
    from sktime.forecasting.trend._util import _get_X_numpy_int_from_pandas

    from ..libraries.regression import adapt_regressor

    forecaster, data = leaf.forecaster, leaf.training()
    times = _get_X_numpy_int_from_pandas(data.index) - forecaster._trend_origin_
    adapted = adapt_regressor(
        forecaster.regressor_, times, data.values[:, 0], data.index, leaf.library
    )
    return replace(adapted, source=f"{adapted.source} on time")


def _reduction(leaf: Leaf) -> AdaptedModel:
    from ..libraries.regression import adapt_regressor

    forecaster, data = leaf.forecaster, leaf.training()
    if forecaster.pooling != "local" or forecaster.transformers is not None:
        raise UnknownModel
    table, width = data.values, forecaster.window_length_
    if forecaster._cur_X is not None:
        table = np.hstack([table, forecaster._cur_X.loc[data.index].to_numpy(float)])
    if np.isnan(table).any():
        raise UnknownModel
    windows = np.lib.stride_tricks.sliding_window_view(table[:-1], width, axis=0)
    features, target = windows.reshape(len(windows), -1), table[width:, 0]
    return adapt_regressor(
        forecaster.estimator_, features, target, data.index[width:], leaf.library
    )


def _y_from_x(leaf: Leaf) -> AdaptedModel:
    from sktime.utils.sklearn import prep_skl_df

    from ..libraries.regression import adapt_regressor

    forecaster, data = leaf.forecaster, leaf.training()
    if forecaster._cur_X is None or forecaster.pooling != "local":
        raise UnknownModel
    features = prep_skl_df(forecaster._cur_X.loc[data.index], copy_df=True)
    return adapt_regressor(
        forecaster.estimator_, features, data.values[:, 0], data.index, leaf.library
    )


def _long_memory(leaf: Leaf) -> AdaptedModel:
    from ...models.long_memory import LongMemory

    forecaster, data = leaf.forecaster, leaf.training()
    process, start = forecaster._process(), forecaster._differences()
    series = np.diff(data.values[:, 0], start)
    model = LongMemory(series / forecaster._unit, process, forecaster._params, forecaster._n_fit)
    return AdaptedModel(
        model,
        data.index[start:],
        f"standardized one-step forecast errors of {type(forecaster).__name__}",
        "simulated exactly from the model and refitted by exact likelihood (compiled)",
        n_params=model.model_df + 2,
    )


_STATSMODELS = (
    "ARDL AutoETS AutoREG DynamicFactor ExponentialSmoothing SARIMAX StatsModelsARIMA "
    "UnobservedComponents VAR VARMAX VECM"
)
_UNLABELLED = "ARIMA AutoARIMA StatsForecastAutoARIMA StatsForecastAutoETS"
LEAVES: dict[str, Callable[[Leaf], AdaptedModel]] = {
    **{f"sktime.{name}": _statsmodels for name in _STATSMODELS.split()},
    **{f"sktime.{name}": _unlabelled for name in _UNLABELLED.split()},
    "sktime.ThetaForecaster": _theta,
    "sktime.NaiveForecaster": _naive,
    "sktime.TrendForecaster": _trend,
    "sktime.PolynomialTrendForecaster": _trend,
    "sktime.RecursiveTabularRegressionForecaster": _reduction,
    "sktime.YfromX": _y_from_x,
    "sk_portmanteau.ARFIMA": _long_memory,
    "sk_portmanteau.FractionalGaussianNoise": _long_memory,
}

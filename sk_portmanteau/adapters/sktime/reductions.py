"""The sktime forecasters that are a scikit-learn regression: on time, on lags or on regressors."""

from dataclasses import replace
from typing import Any

import numpy as np

from ..._exceptions import UntestableError
from ..._types import Array
from ...models.adapted import AdaptedModel
from ..common import UnknownModel, class_name, left_untested
from .leaf import NOT_THE_SERIES, Leaf, steps_in_time, unbroken


def windows(table: Array, width: int) -> Array:
    """Return what a reduction sees before each row from ``width`` on: (row, variable, lag)."""
    return np.lib.stride_tricks.sliding_window_view(table[:-1], width, axis=0)


def _check_own_trend(adapted: AdaptedModel, leaf: Leaf, times: Array, y: Array) -> None:
    """Refuse another series, which a trend forecaster shows only by not fitting it."""
    from sklearn.base import clone

    from ..libraries.regressors import same_predictions

    regressor = leaf.forecaster.regressor
    least_squares = regressor is None or class_name(type(regressor)) == "sklearn.LinearRegression"
    if adapted.refitted or not least_squares:
        return
    # A high degree can lose so many digits that its own residuals are not orthogonal.
    again = clone(leaf.forecaster).fit(leaf.training.to_pandas().iloc[-len(y) :])
    if not same_predictions(
        again.regressor_.predict(times), leaf.forecaster.regressor_.predict(times)
    ):
        raise UntestableError(NOT_THE_SERIES)


def trend(leaf: Leaf) -> AdaptedModel:
    """Adapt `TrendForecaster` or `PolynomialTrendForecaster`."""
    from sktime.forecasting.trend._util import _get_X_numpy_int_from_pandas

    from ..libraries.regressors import adapt_regressor

    forecaster = leaf.forecaster
    times = _get_X_numpy_int_from_pandas(leaf.training.index) - forecaster._trend_origin_
    if times[0, 0] > 0:  # y lacks the beginning
        raise UntestableError(NOT_THE_SERIES)
    start = int((times < 0).sum())  # it was refitted on a window
    times = times[start:]
    y = leaf.training.values[start:, 0]
    index = leaf.training.index[start:]
    adapted = adapt_regressor(forecaster.regressor_, times, y, index, library=leaf.library)
    _check_own_trend(adapted, leaf, times, y)
    return replace(adapted, source=f"{adapted.source} on time")


def _regressors(leaf: Leaf) -> Any:
    return leaf.forecaster._cur_X.loc[leaf.training.index]


def recursive(leaf: Leaf) -> AdaptedModel:
    """Adapt a recursive reduction to a linear regressor."""
    from ..libraries.regressors import adapt_regressor

    forecaster = leaf.forecaster
    width = forecaster.window_length_
    table = leaf.training.values
    if forecaster._cur_X is not None:
        table = np.hstack([table, _regressors(leaf).to_numpy(float)])
    if np.isnan(table).any():
        raise UnknownModel("the reduction's windows have missing values")
    features = windows(table, width).reshape(len(table) - width, -1)
    index = leaf.training.index[width:]
    adapted = adapt_regressor(
        forecaster.estimator_, features, table[width:, 0], index, library=leaf.library
    )
    # It is fitted row by row, but makes no forecast from a window that skips a period.
    return left_untested(adapted, ~unbroken(leaf.training, width))


def y_from_x(leaf: Leaf) -> AdaptedModel:
    """Adapt `YfromX` with a linear regressor."""
    from sktime.utils.sklearn import prep_skl_df

    from ..libraries.regressors import adapt_regressor

    if leaf.forecaster._cur_X is None:
        raise UnknownModel("YfromX was fitted without regressors")
    return adapt_regressor(
        leaf.forecaster.estimator_,
        prep_skl_df(_regressors(leaf), copy_df=True),
        leaf.training.values[:, 0],
        leaf.training.index,
        library=leaf.library,
        positions=steps_in_time(leaf.training),
    )

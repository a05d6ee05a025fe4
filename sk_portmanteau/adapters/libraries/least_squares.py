"""What the adapters of least-squares models share."""

from functools import partial

import numpy as np
import pandas as pd

from ..._types import Array
from ...models.adapted import AdaptedModel
from ...models.base import magnitude
from ...models.lagged_design import BrokenAutoregression
from ...models.least_squares import LeastSquares
from ..common import ROUNDING_GROWTH, after_start_up, column, through_library, unestimated

_BY_LEAST_SQUARES = "simulated from the model and refitted by least squares (compiled)"
#: Residuals are orthogonal to a column if their product is within this many standard errors of 0.
_ORTHOGONAL = 1e-4


def estimation_sample(design: Array, residuals: Array) -> int:
    """Return how many of the first rows the residuals are orthogonal to the design on; or 0."""
    if not design.shape[1] or not residuals.any():
        return len(design)
    first = residuals[:, :1]
    products = design / magnitude(design) * (first / magnitude(first))
    sizes = np.sqrt((products**2).sum(axis=0))
    orthogonal = (np.abs(products.cumsum(axis=0)) <= _ORTHOGONAL * sizes).all(axis=1)
    orthogonal[: design.shape[1]] = False
    if not orthogonal.any():
        return 0
    return len(design) - int(orthogonal[::-1].argmax())


def described(
    model: LeastSquares | BrokenAutoregression,
    series: Array,
    index: pd.Index,
    title: str,
    *,
    n_params: int,
) -> AdaptedModel:
    """Say what a model's residuals are; they belong to the last points of ``series``."""
    source = f"in-sample residuals of {title}{after_start_up(len(series) - len(index))}"
    if 0 < model.n_fit < len(index):
        source += f", estimated on the first {model.n_fit}"
    size = ROUNDING_GROWTH * np.abs(series).max(axis=0)
    adapted = AdaptedModel(model, index, source, _BY_LEAST_SQUARES, n_params=n_params, size=size)
    return adapted if model.n_fit else unestimated(adapted)


def ols_residuals(design: Array, target: Array, n_fit: int) -> Array:
    """Fit statsmodels' `OLS` to the first rows, and return the residuals of all."""
    from statsmodels.regression.linear_model import OLS

    if not design.shape[1]:
        return target
    return target - design @ column(OLS(target[:n_fit], design[:n_fit]).fit().params)


def _ols_refit(lags: Array, regressors: Array, n_fit: int, series: Array) -> Array:
    n = len(regressors)
    lagged = [series[-n - lag : -lag] for lag in lags]
    return ols_residuals(np.hstack([regressors, *lagged]), series[-n:], n_fit)


def refitted_by_ols(adapted: AdaptedModel, regressors: Array) -> AdaptedModel:
    """Refit the replicates of a `LeastSquares` model by statsmodels' `OLS`."""
    model = adapted.model
    if not isinstance(model, LeastSquares):  # it was not estimated on these data
        return adapted
    return through_library(adapted, partial(_ols_refit, model.lags, regressors, model.n_fit))

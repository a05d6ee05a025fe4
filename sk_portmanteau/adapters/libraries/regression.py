"""Least-squares models: autoregressions, VAR, VECM, OLS and scikit-learn's linear regressors."""

from dataclasses import replace
from functools import partial
from typing import Any

import numpy as np
import pandas as pd

from ..._types import Array
from ...models.adapted import AdaptedModel
from ...models.base import magnitude
from ...models.least_squares import LeastSquares
from ..common import UnknownModel, class_names, column, labels, names, through_library, unestimated

_BY_LEAST_SQUARES = "simulated from the model and refitted by least squares (compiled)"
_LONGEST_LAG = 400


def estimation_sample(design: Array, residuals: Array) -> int:
    """Return how many of the first rows the residuals are orthogonal to the design on; or 0."""
    if not design.shape[1] or not residuals.any():
        return len(design)
    products = design / magnitude(design) * (residuals[:, :1] / magnitude(residuals[:, :1]))
    sizes = np.sqrt((products**2).sum(axis=0))
    orthogonal = (np.abs(products.cumsum(axis=0)) <= 1e-4 * sizes).all(axis=1)
    orthogonal[: design.shape[1]] = False
    return len(design) - int(orthogonal[::-1].argmax()) if orthogonal.any() else 0


def _described(
    model: LeastSquares, series: Array, index: pd.Index, title: str, **more: Any
) -> AdaptedModel:
    source = f"in-sample residuals of {title}"
    if model.start:
        source += f", after {model.start} start-up point{'s' * (model.start > 1)}"
    if 0 < model.n_fit < len(index):
        source += f", estimated on the first {model.n_fit}"
    size = 100 * np.abs(series).max(axis=0)
    adapted = AdaptedModel(model, index, source, _BY_LEAST_SQUARES, size=size, **more)
    return adapted if model.n_fit else unestimated(adapted)


def _lagged(series: Array, lags: Array, n: int) -> Array:
    columns = [series[len(series) - n - lag : len(series) - lag] for lag in lags]
    return np.hstack([np.empty((n, 0)), *columns])


def _ols_refit(lags: Array, fixed: Array, n_fit: int, series: Array) -> Array:
    from statsmodels.regression.linear_model import OLS

    design, target = np.hstack([fixed, _lagged(series, lags, len(fixed))]), series[-len(fixed) :]
    if not design.shape[1]:
        return target
    return target - design @ column(OLS(target[:n_fit], design[:n_fit]).fit().params)


def _or_library(adapted: AdaptedModel, fixed: Array, library: bool) -> AdaptedModel:
    model = adapted.model
    if library and isinstance(model, LeastSquares):
        return through_library(adapted, partial(_ols_refit, model.lags, fixed, model.n_fit))
    return adapted


def adapt_autoreg(results: Any, library: bool) -> AdaptedModel:
    """Adapt `AutoRegResults` or `ARDLResults`."""
    model, params = results.model, np.asarray(results.params)
    if "statsmodels.UECM" in class_names(model):
        raise UnknownModel
    lags, design = np.array(model.ar_lags or [], int), np.asarray(model._x, float)
    series = column(model.endog)
    if np.isnan(series).any():
        raise ValueError("the autoregression was fitted to missing values and has no residuals")
    first = model._deterministics.in_sample().shape[1]
    own = np.arange(first, first + len(lags))
    residuals, fixed = column(model._y) - design @ params[:, None], np.delete(design, own, axis=1)
    n_fit = estimation_sample(design, residuals)
    plain = fixed.shape[1] == first
    fitted = LeastSquares(series, residuals, lags, params[own, None, None], fixed, n_fit, plain)
    shown = len(lags) if len(lags) == lags.max(initial=0) else lags.tolist()
    sp = model.period if model.seasonal else None
    if sp and len(lags):
        fitted.seasonal_df = int((lags % sp == 0).sum())
    more = {"columns": names(model), "sp": sp, "n_params": len(params) + 1}
    adapted = _described(fitted, series, labels(model, fitted.start), f"AR({shown})", **more)
    return _or_library(adapted, fixed, library)


def adapt_var(results: Any, library: bool) -> AdaptedModel:
    """Adapt `VARResults`."""
    model, p = results.model, results.k_ar
    series, residuals = column(model.endog), column(results.resid)
    design = np.asarray(results.endog_lagged, float)
    fixed = design[:, : design.shape[1] - p * series.shape[1]]
    coefficients = np.asarray(results.coefs).reshape(p, series.shape[1], series.shape[1])
    fitted = LeastSquares(
        series, residuals, np.arange(1, p + 1), coefficients, fixed, None, model.exog is None
    )
    more = {"columns": names(model), "n_params": int(np.size(results.params)) + series.shape[1]}
    adapted = _described(fitted, series, labels(model, fitted.start), f"VAR({p})", **more)
    return _or_library(adapted, fixed, library)


def _vecm_refit(model: Any, series: Array) -> Array:
    kept = (
        "exog",
        "exog_coint",
        "k_ar_diff",
        "coint_rank",
        "deterministic",
        "seasons",
        "first_season",
    )
    return type(model)(series, **{name: getattr(model, name) for name in kept}).fit().resid


def adapt_vecm(results: Any, library: bool) -> AdaptedModel:
    """Adapt `VECMResults`: simulate its VAR form, refit by Johansen's method."""
    model, residuals = results.model, column(np.real(results.resid))
    series, ar = column(model.endog), np.real(results.var_rep)
    lags, none = np.arange(1, len(ar) + 1), np.empty((len(residuals), 0))
    fitted = LeastSquares(series, residuals, lags, ar, none, None, False)
    k, rank = series.shape[1], results.coint_rank
    fitted.model_df = len(ar) - (rank < k / 2)
    more = {
        "columns": names(model),
        "sp": model.seasons or None,
        "n_params": k * k * model.k_ar_diff + rank * (2 * k - rank) + k,
    }
    adapted = _described(fitted, series, labels(model, fitted.start), "VECM", **more)
    return through_library(adapted, partial(_vecm_refit, model))


def _own_lags(design: Array, target: Array) -> dict[int, tuple[int, float, float]]:
    """Find the columns that are the target some steps back: lag -> (column, slope, offset).

    Replicates must regenerate those; held fixed, they would make the test far too lenient.
    """
    n = len(target)
    longest = min(n // 2, _LONGEST_LAG)
    width = min(n - longest, 200)
    if width < 4:
        return {}

    def standardized(rows: Array) -> Array:
        rows = rows / magnitude(rows.T)[:, None]
        rows = rows - rows.mean(axis=1, keepdims=True)
        return rows / np.maximum(np.linalg.norm(rows, axis=1, keepdims=True), 1e-300)

    windows = np.array([target[n - width - lag : n - lag] for lag in range(1, longest + 1)])
    found = {}
    matches = np.abs(standardized(windows) @ standardized(design[-width:].T).T) > 1 - 1e-9
    for before, j in np.argwhere(matches):
        lag = int(before) + 1
        own, past = design[lag:, j], target[:-lag]
        high, low = past.argmax(), past.argmin()
        slope = (own[high] - own[low]) / (past[high] - past[low])
        offset = own[low] - slope * past[low]
        if np.abs(own - slope * past - offset).max() <= 1e-6 * np.ptp(own):
            found[lag] = int(j), slope, offset
    return found


def _estimator_refit(estimator: Any, design: Array, own: dict[int, Any], series: Array) -> Array:
    from sklearn.base import clone

    design, n = design.copy(), len(design)
    for lag, (j, slope, offset) in own.items():
        design[:, j] = slope * series[-n - lag : -lag, 0] + offset
    return series[-n:, 0] - clone(estimator).fit(design, series[-n:, 0]).predict(design).ravel()


def adapt_design(
    design: Array,
    target: Array,
    coefficients: Array,
    intercept: float | None,
    index: pd.Index,
    title: str,
    library: bool,
    estimator: Any = None,
) -> AdaptedModel:
    """Adapt a linear regression on ``design``; ``estimator`` refits it if least squares cannot."""
    n, own = len(target), _own_lags(design, target)
    residuals = (target - design @ coefficients - (intercept or 0.0))[:, None]
    lags, series = np.array(sorted(own), int), target[:, None]
    if own:  # the longest lag's column holds the values before the sample
        j, slope, offset = own[lags[-1]]
        series = np.r_[(design[: lags[-1], j] - offset) / slope, target][:, None]
    ar = np.array([coefficients[own[lag][0]] * own[lag][1] for lag in lags]).reshape(-1, 1, 1)
    ones = np.ones((n, int(intercept is not None)))
    fixed = np.hstack([ones, np.delete(design, [j for j, _, _ in own.values()], axis=1)])
    n_fit = estimation_sample(np.hstack([ones, design]), residuals)
    refit = None
    if estimator is not None and n_fit < n:
        refit = partial(_estimator_refit, estimator, design, own)
        # A penalized fit is not orthogonal; it is in-sample if fitting again gives it back.
        if np.abs(refit(series) - residuals[:, 0]).max() <= 0.05 * np.abs(residuals).mean():
            n_fit = n
        else:
            refit = None
    fitted = LeastSquares(
        series, residuals, lags, ar, fixed, n_fit, fixed.shape[1] == ones.shape[1]
    )
    n_params = int(np.count_nonzero(coefficients)) + ones.shape[1] + 1
    adapted = _described(fitted, series, index, title, n_params=n_params)
    return through_library(adapted, refit) if refit else _or_library(adapted, fixed, library)


def adapt_ols(results: Any, library: bool) -> AdaptedModel:
    """Adapt the results of statsmodels' `OLS`, with rows in time order."""
    model, params = results.model, np.asarray(results.params)
    design, target = np.asarray(model.exog, float), np.asarray(model.endog, float)
    index = labels(model)
    order = index.argsort() if index.dtype != object else slice(None)
    adapted = adapt_design(design[order], target[order], params, None, index[order], "OLS", library)
    return replace(adapted, columns=names(model))


def linear_parts(estimator: Any, features: Any) -> tuple[Any, Array, Array, float | None]:
    """Return a scikit-learn model's last step, its input, its coefficients and its intercept.

    Raises `UnknownModel` unless the model's predictions are exactly that linear function.
    """
    last = estimator
    while "sklearn.Pipeline" in class_names(last):
        last = last[-1]
    if not type(last).__module__.startswith("sklearn.linear_model") or not hasattr(last, "coef_"):
        raise UnknownModel
    predictions, design = np.ravel(estimator.predict(features)), features
    while estimator is not last:
        design = estimator[:-1].transform(design) if len(estimator) > 1 else design
        estimator = estimator[-1]
    design = np.asarray(design.toarray() if hasattr(design, "toarray") else design, float)
    coefficients, intercept = np.ravel(last.coef_), float(np.ravel(last.intercept_)[0])
    if len(coefficients) != design.shape[1] or not np.allclose(
        design @ coefficients + intercept, predictions, rtol=0, atol=1e-5 * abs(predictions).max()
    ):
        raise UnknownModel
    return last, design, coefficients, intercept if getattr(last, "fit_intercept", True) else None


def adapt_regressor(
    estimator: Any, features: Any, target: Array, index: pd.Index, library: bool
) -> AdaptedModel:
    """Adapt a fitted scikit-learn linear regressor, or a `Pipeline` that ends in one."""
    last, design, coefficients, intercept = linear_parts(estimator, features)
    if design.shape[1] >= len(design):  # it may interpolate: its residuals say nothing
        raise UnknownModel
    title = type(last).__name__
    return adapt_design(design, target, coefficients, intercept, index, title, library, last)

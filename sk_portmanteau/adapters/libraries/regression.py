"""Linear regressions: statsmodels' `OLS`, and any design with its coefficients."""

from dataclasses import dataclass, replace
from functools import partial
from typing import Any

import numpy as np
import pandas as pd

from ..._types import Array
from ...inputs.timeline import Timeline, read_clock, timeline
from ...models.adapted import AdaptedModel
from ...models.lagged_design import BrokenAutoregression, LaggedDesign
from ...models.least_squares import LeastSquares
from ..common import labels, names, through_library
from .least_squares import described, estimation_sample, ols_residuals, refitted_by_ols
from .own_lags import is_unbroken, own_lags

#: A penalized fit is in-sample if fitting again gives its residuals within this share of theirs.
_SAME_FIT = 0.05


@dataclass(frozen=True)
class LinearFit:
    """A fitted linear function of ``design``.

    ``intercept`` is None if the fit has none apart from its columns. ``estimator`` is the
    scikit-learn object, if any, that refits it where least squares cannot.
    """

    design: Array
    coefficients: Array
    title: str
    intercept: float | None = None
    estimator: Any = None

    @property
    def constant(self) -> Array:
        """A column of ones if there is an intercept, else no column."""
        return np.ones((len(self.design), int(self.intercept is not None)))

    def predictions(self) -> Array:
        """Return the fitted values."""
        return self.design @ self.coefficients + (self.intercept or 0.0)


def _with_start_up(lagged: LaggedDesign) -> Array:
    """Return the target after the values before the sample, which the longest lag holds."""
    if not lagged.lags:
        return lagged.target[:, None]
    longest = lagged.lags[-1]
    before = (lagged.design[: longest.lag, longest.column] - longest.offset) / longest.slope
    return np.r_[before, lagged.target][:, None]


def _estimator_refit(estimator: Any, lagged: LaggedDesign, series: Array) -> Array:
    from sklearn.base import clone

    target = series[-len(lagged.target) :, 0]
    design = lagged.design_for(target)
    return target - np.ravel(clone(estimator).fit(design, target).predict(design))


def _broken_refit(lagged: LaggedDesign, constant: Array, n_fit: int, series: Array) -> Array:
    return ols_residuals(np.hstack([constant, lagged.design_for(series[:, 0])]), series, n_fit)


def adapt_design(
    fit: LinearFit, target: Array, index: pd.Index, *, library: bool, positions: Array | None = None
) -> AdaptedModel:
    """Adapt a linear regression whose rows are in time order, at the steps ``positions``."""
    residuals = (target - fit.design @ fit.coefficients - (fit.intercept or 0.0))[:, None]
    lags = own_lags(fit.design, target, positions)
    lagged = LaggedDesign(fit.design, target, fit.coefficients, lags)
    others = np.delete(fit.design, [lag.column for lag in lags], axis=1)
    regressors = np.hstack([fit.constant, others])

    n_fit = estimation_sample(np.hstack([fit.constant, fit.design]), residuals)
    refit = partial(_estimator_refit, fit.estimator, lagged)
    penalized = False
    if fit.estimator is not None and n_fit < len(target):
        # A penalized fit is not orthogonal; it is in-sample if fitting again gives it back.
        distance = np.abs(refit(target[:, None]) - residuals[:, 0]).max()
        penalized = distance <= _SAME_FIT * np.abs(residuals).mean()
    if penalized:
        n_fit = len(target)

    fitted: LeastSquares | BrokenAutoregression
    if all(map(is_unbroken, lags)):
        series = _with_start_up(lagged)
        steps = np.array([lag.lag for lag in lags], int)
        ar = lagged.ar.reshape(-1, 1, 1)
        fitted = LeastSquares(
            series, residuals, steps, ar, regressors, n_fit, deterministic=not others.shape[1]
        )
    else:
        series = target[:, None]
        fitted = BrokenAutoregression(lagged, residuals, regressors, n_fit)
    n_params = int(np.count_nonzero(fit.coefficients)) + fit.constant.shape[1] + 1
    adapted = described(fitted, series, index, fit.title, n_params=n_params)

    if penalized:
        return through_library(adapted, refit)
    if not library or not n_fit:
        return adapted
    if isinstance(fitted, LeastSquares):
        return refitted_by_ols(adapted, regressors)
    return through_library(adapted, partial(_broken_refit, lagged, fit.constant, n_fit))


def row_times(model: Any) -> Timeline:
    """Return the order and the gaps of a regression's rows, which need not be in time order."""
    return timeline(read_clock(labels(model)), fitted=True)


def adapt_ols(results: Any, *, library: bool) -> AdaptedModel:
    """Adapt the results of statsmodels' `OLS`."""
    model = results.model
    line = row_times(model)
    fit = LinearFit(np.asarray(model.exog, float)[line.order], np.asarray(results.params), "OLS")
    target = np.asarray(model.endog, float)[line.order]
    index = labels(model)[line.order]
    adapted = adapt_design(fit, target, index, library=library, positions=line.positions)
    return replace(adapted, columns=names(model))

"""Linear regressions: statsmodels' `OLS`, and any design with its coefficients.

Some columns may be the target itself, some steps back. `own_lags` finds them, since replicates must
regenerate those; held fixed, they would make the test far too lenient.
"""

from dataclasses import dataclass, replace
from functools import partial
from typing import Any

import numpy as np
import pandas as pd

from ..._core.types import Array
from ...inputs.timeline import Timeline, read_clock, timeline
from ...models.base import AdaptedModel, magnitude
from ...models.lagged_design import BrokenAutoregression, LaggedDesign, OwnLag
from ...models.least_squares import LeastSquares
from ..common import (
    ROUNDING_GROWTH,
    after_start_up,
    column,
    labels,
    names,
    through_library,
    unestimated,
)

_LONGEST_LAG = 400
#: Candidates are looked for on this many rows, and then checked on all.
_PROBED_ROWS = 200
_FEWEST_ROWS = 4
#: Rounding allowed in a correlation of one, a ratio of steps, and a value relative to its range.
_SAME_CORRELATION = 1e-9
_SAME_RATIO = 1e-4
_SAME_VALUE = 1e-6
#: A column that matches in only some rows must beat chance by this many standard errors, and
#: explain this share of the rows that chance does not.
_LEAST_EVIDENCE = 7.0
_LEAST_AGREEMENT = 0.3

_BY_LEAST_SQUARES = "simulated from the model and refitted by least squares (compiled)"
#: Residuals are orthogonal to a column if their product is within this many standard errors of 0.
_ORTHOGONAL = 1e-4

#: A penalized fit is in-sample if fitting again gives its residuals within this share of theirs.
_SAME_FIT = 0.05


def _standardized(rows: Array) -> Array:
    rows = rows / magnitude(rows.T)[:, None]
    rows = rows - rows.mean(axis=1, keepdims=True)
    return rows / np.maximum(np.linalg.norm(rows, axis=1, keepdims=True), np.finfo(float).tiny)


def _unbroken(design: Array, target: Array) -> dict[int, OwnLag]:
    """Find the columns that are the target a number of rows back, in every row."""
    n = len(target)
    longest = min(n // 2, _LONGEST_LAG)
    width = min(n - longest, _PROBED_ROWS)
    if width < _FEWEST_ROWS:
        return {}
    windows = np.array([target[n - width - lag : n - lag] for lag in range(1, longest + 1)])
    correlations = _standardized(windows) @ _standardized(design[-width:].T).T
    by_lag = {}
    for row, j in np.argwhere(np.abs(correlations) > 1 - _SAME_CORRELATION):
        lag = int(row) + 1
        values = design[lag:, j]
        past = target[:-lag]
        high = past.argmax()
        low = past.argmin()
        slope = (values[high] - values[low]) / (past[high] - past[low])
        offset = values[low] - slope * past[low]
        if np.abs(values - slope * past - offset).max() <= _SAME_VALUE * np.ptp(values):
            sources = np.maximum(np.arange(n) - lag, -1)
            by_lag[lag] = OwnLag(lag, int(j), slope, offset, sources)
    return by_lag


def _step_ratios(values: Array) -> Array:
    """Divide each step by the one before, which no change of units alters."""
    steps = np.diff(values)
    with np.errstate(all="ignore"):
        ratios = steps[1:] / steps[:-1]
    return np.where(np.isfinite(ratios) & (ratios != 0), ratios, np.nan)


def _beats_chance(values: Array, expected: Array, tolerance: float) -> bool:
    """Whether two vectors agree in far more places than their repeated values would explain."""
    matches = np.mean(np.abs(values - expected) <= tolerance)
    ordered = np.sort(values)
    n_equal = ordered.searchsorted(expected + tolerance, "right")
    n_equal -= ordered.searchsorted(expected - tolerance)
    chance = n_equal.mean() / len(values)
    evidence = (matches - chance) * np.sqrt(len(values))
    if not evidence > _LEAST_EVIDENCE * np.sqrt(chance * (1 - chance)):
        return False
    return bool(matches - chance > _LEAST_AGREEMENT * (1 - chance))


def _on_grid(values: Array, positions: Array) -> Array:
    placed = np.full(positions[-1] + 1, np.nan)
    placed[positions] = values
    return placed


def _broken(values: Array, j: int, target: Array, positions: Array) -> OwnLag | None:
    """Match one column to the target wherever no dropped row is in the way."""
    placed = _on_grid(values, positions)
    past = _on_grid(target, positions)
    ratios = _step_ratios(placed)
    usable = np.flatnonzero(~np.isnan(ratios))
    longest = min(len(past) // 2, _LONGEST_LAG)
    if len(usable) < _FEWEST_ROWS or not longest:
        return None
    probed = usable[:: max(len(usable) // _PROBED_ROWS, 1)]
    lags = np.arange(1, longest + 1)[:, None]
    past_ratios = np.r_[np.full(longest, np.nan), _step_ratios(past)][longest + probed - lags]
    agree = np.abs(past_ratios / ratios[probed] - 1) < _SAME_RATIO
    lag = int(agree.sum(axis=1).argmax()) + 1
    starts = probed[agree[lag - 1]]
    if len(starts) < _FEWEST_ROWS:
        return None
    slope = np.median(np.diff(placed)[starts] / np.diff(past)[starts - lag])
    offset = np.median(placed[starts] - slope * past[starts - lag])

    row_at = np.full(len(past) + lag, -1)  # the padding serves positions before the first
    row_at[positions] = np.arange(len(positions))
    sources = row_at[positions - lag]
    expected = slope * target[sources] + offset
    tolerance = _SAME_VALUE * np.ptp(values)
    known = sources >= 0
    if not slope or not _beats_chance(values[known], expected[known], tolerance):
        return None
    sources[np.abs(values - expected) > tolerance] = -1
    return OwnLag(lag, j, float(slope), float(offset), sources)


def own_lags(design: Array, target: Array, positions: Array | None = None) -> list[OwnLag]:
    """Return the own lags, shortest first. ``positions`` are the rows' steps in time, if known."""
    by_lag = _unbroken(design, target)
    taken = {lag.column for lag in by_lag.values()}
    if positions is None:
        positions = np.arange(len(target))
    for j, values in enumerate(design.T):
        if j not in taken and (lag := _broken(values, j, target, positions)):
            by_lag.setdefault(lag.lag, lag)
    return [by_lag[lag] for lag in sorted(by_lag)]


def is_unbroken(lag: OwnLag) -> bool:
    """Whether every row holds the target of the row ``lag`` before it."""
    return np.array_equal(lag.sources, np.maximum(np.arange(len(lag.sources)) - lag.lag, -1))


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

"""Regression with seasonal ARIMA errors, refitted by exact likelihood or by Burg's method."""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from .._types import Array
from .base import orthonormal
from .gradients import arma_gradients
from .kernels.arma_covariances import state_covariances
from .kernels.kalman_filter import kalman_filter
from .kernels.stationary_filter import stationary_filter
from .kernels.tasks import FILTER, SCORE, SIMULATE
from .likelihood import LikelihoodModel
from .polynomials import Factor, apply_filter, from_partials, multiply, to_partials
from .quasi_newton import Box

#: A search starts with partial autocorrelations and inverse MA roots no larger than these.
_LARGEST_START_PARTIAL = 0.999
_LARGEST_START_ROOT = 0.9
#: The bound on arctanh of a partial autocorrelation, which is then 2e-7 short of one.
_PARTIAL_REACH = 8.0
#: A regressor whose forecast errors have a smaller sum of squares is redundant.
_REDUNDANT = 1e-20


@dataclass(frozen=True)
class _Filtered:
    """What a filter gives for a batch; the kernels describe each part."""

    out: Array
    gram: Array
    log_variances: Array


class Arima(LikelihoodModel):
    """Seasonal ARIMA errors around a regression.

    Regression coefficients and the variance are concentrated out, so residuals depend on
    neither, and replicates are simulated around zero.

    Parameters
    ----------
    residuals
        Standardized forecast errors after start-up.
    factors
        The AR and MA factors, seasonal or not.
    delta
        The differencing polynomial.
    regressors
        Undifferenced, a row for every time point, start-up included.
    observed
        Which of those time points are not gaps.
    n_fit
        How many of them the parameters were estimated on.
    diffuse
        Whether the ARMA state starts unknown and may be non-stationary.
    """

    def __init__(
        self,
        residuals: Array,
        factors: Sequence[Factor],
        delta: Array,
        regressors: Array,
        observed: Array,
        n_fit: int,
        diffuse: bool = False,
    ) -> None:
        self.residuals = residuals
        self.factors = factors
        self.delta = delta
        self.observed = observed
        self.diffuse = diffuse
        self.burn = len(observed) - len(residuals)
        self.model_df = sum(int(factor.free.sum()) for factor in factors)
        self.seasonal_df = sum(int(factor.free.sum()) for factor in factors if factor.lags[0] > 1)
        self.n_scored = int(observed[self.burn : n_fit].sum())
        # Where it can, the model works on the differences, which allows the faster filter.
        self.differenced = bool(observed.all()) and not diffuse
        if self.differenced:
            regressors = apply_filter(delta, regressors.T).T
            n_fit -= self.burn
        self.n_fit = n_fit
        self.regressors = np.ascontiguousarray(orthonormal(regressors, n_fit))
        self._by_partials = [f.autoregressive and f.complete and not diffuse for f in factors]
        ranges = map(_search_range, factors, self._by_partials)
        self.box = Box(*np.hstack([np.empty((3, 0)), *ranges]))

    def coefficients(self, params: Array) -> list[Array]:
        """Split searched parameters into each factor's coefficients."""
        coefficients = []
        for factor, by_partials in zip(self.factors, self._by_partials, strict=True):
            part = params[: len(factor.lags)]
            params = params[len(factor.lags) :]
            coefficients.append(from_partials(np.tanh(part)) if by_partials else part)
        return coefficients

    def _library_params(self) -> Array:
        parts = [
            np.arctanh(to_partials(factor.values)) if by_partials else factor.values
            for factor, by_partials in zip(self.factors, self._by_partials, strict=True)
        ]
        return np.concatenate(parts)

    def _filter(
        self, task: int, series: Array, rows: Array, coefficients: list[Array], regressors: Array
    ) -> _Filtered:
        """Run the filter over as many points as ``regressors`` has rows."""
        size = len(rows)
        ar = ma = np.ones((1, size))
        for factor, values in zip(self.factors, coefficients, strict=True):
            if factor.autoregressive:
                ar = multiply(ar, factor.lags, -values)
            else:
                ma = multiply(ma, factor.lags, values)
        ar = -ar[1:]
        ma = ma[1:]

        if self.diffuse:
            covariances = np.empty((0, size))
        else:
            covariances = np.empty((max(len(ar), len(ma), 1) + 1, size))
            state_covariances(ar, ma, covariances)

        n, n_regressors = regressors.shape
        out = np.empty((size, 0 if task == SCORE else n))
        gram = np.empty((n_regressors + 1, n_regressors + 1, size))
        log_variances = np.empty(size)
        results = out, gram, log_variances
        if self.differenced:
            stationary_filter(task, series, rows, regressors, ar, covariances, *results)
        else:
            out.fill(np.nan)
            sample = self.delta, self.observed, self.burn
            kalman_filter(task, series, rows, regressors, ar, ma, covariances, *sample, *results)
        return _Filtered(*results)

    def _score(self, series: Array, rows: Array, coefficients: list[Array]) -> _Filtered:
        return self._filter(SCORE, series, rows, coefficients, self.regressors[: self.n_fit])

    def objective(self, series: Array, rows: Array, params: Array) -> Array:
        scored = self._score(series, rows, self.coefficients(params))
        sum_of_squares = _sweep(scored.gram)[-1, -1]
        return 0.5 * (self.n_scored * np.log(sum_of_squares) + scored.log_variances)

    def errors(self, series: Array, params: Array) -> Array:
        rows = np.arange(len(series))
        coefficients = self.coefficients(params)
        if self.regressors.shape[1]:
            slopes = _sweep(self._score(series, rows, coefficients).gram)[:-1, -1]
            fitted = np.dot(slopes.T, self.regressors.T)
            series = np.subtract(series, fitted, out=fitted)
        errors = self._filter(FILTER, series, rows, coefficients, self.regressors[:, :0]).out
        return errors if self.differenced else errors[:, self.burn :]

    def drive(self, innovations: Array) -> Array:
        shocks = innovations[..., 0]
        if not self.differenced:
            shocks = np.pad(shocks, ((0, 0), (self.burn, 0)))
        size = len(shocks)
        fitted = [np.repeat(factor.values[:, None], size, axis=1) for factor in self.factors]
        return self._filter(SIMULATE, shocks, np.arange(size), fitted, self.regressors[:, :0]).out

    def simulate(self, innovations: Array) -> Array:
        series = self.drive(innovations)
        if self.differenced and self.burn:
            from scipy.signal import lfilter

            series = lfilter([1.0], self.delta, np.pad(series, ((0, 0), (self.burn, 0))))
        return series[..., None]

    def prepare(self, series: Array) -> Array:
        if self.differenced:
            return apply_filter(self.delta, series[..., 0])
        return super().prepare(series)

    def gradients(self, length: int) -> Array:
        return arma_gradients(self.factors, length)


class BurgAutoregression(Arima):
    """An autoregression whose coefficients come from Burg's recursion."""

    def estimate(self, series: Array) -> Array:
        basis = self.regressors[: self.n_fit]
        sample = series[:, : self.n_fit]
        forward = backward = sample - sample @ basis @ basis.T
        partials = np.empty((self.model_df, len(series)))
        for lag in range(self.model_df):
            later = forward[:, 1:]
            earlier = backward[:, :-1]
            energy = np.vecdot(later, later) + np.vecdot(earlier, earlier)
            partials[lag] = 2 * np.vecdot(later, earlier) / energy
            forward = later - partials[lag, :, None] * earlier
            backward = earlier - partials[lag, :, None] * later
        return np.arctanh(partials)


def _search_range(factor: Factor, by_partials: bool) -> Array:
    """Return a factor's part of the `Box`, as its three rows."""
    start = factor.values
    reach = np.full(len(start), np.inf)
    if by_partials:
        partials = np.clip(to_partials(start), -_LARGEST_START_PARTIAL, _LARGEST_START_PARTIAL)
        start = np.arctanh(partials)
        reach[:] = _PARTIAL_REACH
    elif not factor.autoregressive and factor.free.all():
        start = _away_from_unit_circle(factor)
    lower = np.where(factor.free, -reach, start)
    upper = np.where(factor.free, reach, start)
    return np.array([start, lower, upper])


def _away_from_unit_circle(factor: Factor) -> Array:
    """Return MA coefficients whose roots a search can start from.

    A root on the circle is a stationary point of every likelihood, so a search started there
    would never leave. Roots may cross it later: the residuals are the same.
    """
    spacing = factor.lags[0] if factor.complete else 1
    radius = np.abs(np.roots(factor.polynomial()[::spacing])).max()
    if radius <= _LARGEST_START_ROOT:
        return factor.values
    return factor.values * (_LARGEST_START_ROOT / radius) ** (factor.lags // spacing)


def _sweep(gram: Array) -> Array:
    """Solve each series' normal equations in place.

    The last column ends up holding the coefficients and, below them, the residual sum of squares.
    """
    for i in range(len(gram) - 1):
        row = gram[i, i + 1 :] / np.where(gram[i, i] > _REDUNDANT, gram[i, i], np.inf)
        gram[:, i + 1 :] -= gram[:, i, None] * row
        gram[i, i + 1 :] = row
    return gram

"""Regression with seasonal ARIMA errors, refitted by exact likelihood or by Burg's method."""

from collections.abc import Sequence

import numpy as np

from .._types import Array
from .base import orthonormal
from .gradients import arma_gradients
from .kernels.arima import kalman_filter, stationary_filter
from .likelihood import LikelihoodModel
from .polynomials import Factor, apply_filter, from_partials, multiply, to_partials
from .quasi_newton import Box

_NO_OUTPUT = np.empty((0, 0))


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
        self.residuals, self.factors, self.delta = residuals, factors, delta
        self.observed, self.diffuse = observed, diffuse
        self.burn = len(observed) - len(residuals)
        self.model_df = sum(int(f.free.sum()) for f in factors)
        self.seasonal_df = sum(int(f.free.sum()) for f in factors if f.lags[0] > 1)
        self.differenced = bool(observed.all()) and not diffuse
        self.n_scored = int(observed[self.burn : n_fit].sum())
        if self.differenced:
            regressors, n_fit = apply_filter(delta, regressors.T).T, n_fit - self.burn
        self.n_fit = n_fit
        self.regressors = np.ascontiguousarray(orthonormal(regressors, n_fit))
        self.box = Box(*np.hstack([np.empty((3, 0)), *map(self._search_range, factors)]))

    def _by_partials(self, factor: Factor) -> bool:
        return factor.autoregressive and factor.complete and not self.diffuse

    def _search_range(self, factor: Factor) -> Array:
        start, reach = factor.values, np.full(len(factor.lags), np.inf)
        if self._by_partials(factor):
            start = np.arctanh(np.clip(to_partials(start), -0.999, 0.999))
            reach[:] = 8.0
        elif not factor.autoregressive and factor.free.all():
            # An MA root on the unit circle is a stationary point of every likelihood, so a
            # search started there would never leave. Roots may cross it: residuals are the same.
            powers = factor.lags // factor.lags[0] if factor.complete else factor.lags
            polynomial = factor.polynomial()[:: factor.lags[0] if factor.complete else 1]
            radius = np.abs(np.roots(polynomial)).max()
            start = start * min(1.0, 0.9 / max(radius, 1e-8)) ** powers
        reach[~factor.free] = 0.0
        centre = np.where(factor.free, 0.0, start)
        return np.array([start, centre - reach, centre + reach])

    def coefficients(self, params: Array) -> list[Array]:
        """Split searched parameters into each factor's coefficients."""
        ends = np.cumsum([len(f.lags) for f in self.factors])
        return [
            from_partials(np.tanh(part)) if self._by_partials(factor) else part
            for factor, part in zip(self.factors, np.split(params, ends), strict=False)
        ]

    def _filter(
        self,
        series: Array,
        rows: Array,
        coefficients: list[Array],
        regressors: Array,
        out: Array = _NO_OUTPUT,
        simulate: bool = False,
    ) -> tuple[Array, Array]:
        sides = [np.ones((1, len(rows))), np.ones((1, len(rows)))]
        for f, values in zip(self.factors, coefficients, strict=True):
            sides[f.autoregressive] = multiply(sides[f.autoregressive], f.lags, f.sign * values)
        shared = series, rows, regressors, -sides[1][1:], sides[0][1:], out, simulate
        if self.differenced:
            return stationary_filter(*shared)
        return kalman_filter(*shared, self.delta, self.observed, self.burn, self.diffuse)

    def objective(self, series: Array, rows: Array, params: Array) -> Array:
        regressors = self.regressors[: self.n_fit]
        gram, log_variance = self._filter(series, rows, self.coefficients(params), regressors)
        return 0.5 * (self.n_scored * np.log(_sweep(gram)[-1, -1]) + log_variance)

    def errors(self, series: Array, params: Array) -> Array:
        rows, coefficients = np.arange(len(series)), self.coefficients(params)
        if self.regressors.shape[1]:
            gram, _ = self._filter(series, rows, coefficients, self.regressors[: self.n_fit])
            fitted = np.dot(_sweep(gram)[:-1, -1].T, self.regressors.T)
            series = np.subtract(series, fitted, out=fitted)
        out = np.full(series.shape, np.nan)
        self._filter(series, rows, coefficients, np.empty((series.shape[1], 0)), out)
        return out if self.differenced else out[:, self.burn :]

    def drive(self, innovations: Array) -> Array:
        shocks = np.ascontiguousarray(innovations[..., 0])
        if not self.differenced:
            shocks = np.pad(shocks, ((0, 0), (self.burn, 0)))
        size, n = shocks.shape
        fitted = [np.repeat(f.values[:, None], size, axis=1) for f in self.factors]
        out = np.full((size, n), np.nan)
        self._filter(shocks, np.arange(size), fitted, np.empty((n, 0)), out, True)
        return out

    def simulate(self, innovations: Array) -> Array:
        series = self.drive(innovations)
        if self.differenced and self.burn:
            from scipy.signal import lfilter

            series = lfilter([1.0], self.delta, np.pad(series, ((0, 0), (self.burn, 0))))
        return series[..., None]

    def prepare(self, series: Array) -> Array:
        return apply_filter(self.delta if self.differenced else np.ones(1), series[..., 0])

    def gradients(self, length: int) -> Array:
        return arma_gradients(self.factors, length)


class BurgAutoregression(Arima):
    """An autoregression whose coefficients come from Burg's recursion."""

    def estimate(self, series: Array) -> Array:
        basis = self.regressors[: self.n_fit]
        forward = backward = series[:, : self.n_fit] - series[:, : self.n_fit] @ basis @ basis.T
        partials = np.empty((self.model_df, len(series)))
        for lag in range(self.model_df):
            f, b = forward[:, 1:], backward[:, :-1]
            partials[lag] = 2 * np.vecdot(f, b) / (np.vecdot(f, f) + np.vecdot(b, b))
            forward, backward = f - partials[lag, :, None] * b, b - partials[lag, :, None] * f
        return np.arctanh(partials)


def _sweep(gram: Array) -> Array:
    """Solve each lane's normal equations in place.

    The last column ends up holding the coefficients and, below them, the residual sum of squares.
    """
    for i in range(len(gram) - 1):
        row = gram[i, i + 1 :] / np.where(gram[i, i] > 1e-20, gram[i, i], np.inf)
        gram[:, i + 1 :] -= gram[:, i, None] * row
        gram[i, i + 1 :] = row
    return gram

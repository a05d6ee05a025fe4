"""Regression with seasonal ARIMA errors, refitted by exact likelihood or by Burg's method.

Unbroken series are filtered by the Chandrasekhar recursions, whose step costs the order of the
model (Morf, Sidhu and Kailath, 1974). Gaps or an unknown start need Kalman's, at its square.
"""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np

from .._compile.functions import copy, dot, log
from .._compile.lanes import (
    LaneList,
    absolute,
    blocks,
    chosen_rows_of,
    columns_of,
    empty,
    in_any_lane,
    repeated,
    rows_of,
    sqrt,
    where,
    zeros,
)
from .._compile.loops import (
    Flags,
    Indices,
    Matrix,
    OutCube,
    OutMatrix,
    OutVector,
    Vector,
    portable,
    step,
)
from .._core.types import Array
from .base import orthonormal
from .likelihood import FILTER, SCORE, SIMULATE, Box, LikelihoodModel
from .polynomials import Factor, apply_filter, arma_gradients, from_partials, multiply, to_partials

#: A search starts with partial autocorrelations and inverse MA roots no larger than these.
_LARGEST_START_PARTIAL = 0.999
_LARGEST_START_ROOT = 0.9
#: The bound on arctanh of a partial autocorrelation, which is then 2e-7 short of one.
_PARTIAL_REACH = 8.0
#: A regressor whose forecast errors have a smaller sum of squares is redundant.
_REDUNDANT = 1e-20

#: Variances are multiplied over so many steps, to take fewer logarithms without overflow.
_STEPS_A_LOG = 16
#: Below this squared change, the filter has reached its steady state.
_SETTLED = 1e-15

#: The variance, in units of the shocks', that stands for an unknown state.
_UNKNOWN = 1e5


@dataclass(frozen=True)
class _Filtered:
    """What a filter gives for a batch; the compiled loops describe each part."""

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

    own_columns = ("fitted",)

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
        self.fitted = np.concatenate([np.empty(0), *(factor.values for factor in factors)])[:, None]

    @property
    def stack_key(self) -> tuple[Any, ...]:
        lags = tuple((factor.autoregressive, factor.lags.tobytes()) for factor in self.factors)
        arrays = (self.delta, self.observed, self.regressors)
        return (
            super().stack_key,
            lags,
            self.diffuse,
            self.n_fit,
            *(each.tobytes() for each in arrays),
        )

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
        ends = np.cumsum([len(factor.lags) for factor in self.factors], dtype=int)
        fitted = np.split(self.fitted * np.ones(size), ends)[:-1]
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
    coefficients = factor.polynomial()[::spacing]
    radius = np.abs(coefficients[1] if len(coefficients) == 2 else np.roots(coefficients)).max()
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


@step
def _ar_autocovariances(ar: LaneList, p: int, length: int) -> LaneList:
    """Return those of the pure autoregression at lags below ``length``; NaN if not stationary."""
    phi = empty(p)
    copy(ar, phi, p)
    # Durbin and Levinson's recursion, backwards, leaves the partial autocorrelations in phi.
    variance = repeated(1.0)
    for order in range(p - 1, -1, -1):
        partial = phi[order]
        growth = 1.0 / (1.0 - partial * partial)
        variance = where(absolute(partial) < 1.0, variance * growth, np.nan)
        for j in range((order + 1) // 2):
            low = phi[j]
            high = phi[order - 1 - j]
            phi[j] = (low + partial * high) * growth
            phi[order - 1 - j] = (high + partial * low) * growth
    # Forwards again, it gives the autocovariances.
    gamma = zeros(length)
    gamma[0] = variance
    for order in range(p):
        partial = phi[order]
        total = partial * variance
        for j in range(order):
            total += phi[j] * gamma[order - j]
        gamma[order + 1] = total
        variance *= 1.0 - partial * partial
        for j in range((order + 1) // 2):
            low = phi[j]
            high = phi[order - 1 - j]
            phi[j] = low - partial * high
            phi[order - 1 - j] = high - partial * low
    for lag in range(p + 1, length):
        for j in range(p):
            gamma[lag] += ar[j] * gamma[lag - 1 - j]
    return gamma


@portable
def state_covariances(ar_columns: Matrix, ma_columns: Matrix, out: OutMatrix) -> None:
    """Fill ``out`` with the covariances of the ARMA state with the present observation.

    All three have a column for each process. Coefficients start at lag 1; the shocks have unit
    variance.
    """
    p, size = ar_columns.shape
    q = ma_columns.shape[0]
    ar = empty(p)
    theta = empty(q + 1)
    psi = empty(q + 1)
    for first in blocks(size):
        copy(columns_of(ar_columns, first), ar, p)
        ma = columns_of(ma_columns, first)
        theta[0] = repeated(1.0)
        for j in range(q):
            theta[j + 1] = ma[j]

        for i in range(q + 1):
            psi[i] = theta[i]
            for j in range(min(i, p)):
                psi[i] += ar[j] * psi[i - 1 - j]

        pure = _ar_autocovariances(ar, p, p + q + 1)
        gamma = zeros(p + 1)
        for shift in range(q + 1):
            ma_covariance = repeated(0.0)
            for j in range(q + 1 - shift):
                ma_covariance += theta[j] * theta[j + shift]
            if not in_any_lane(absolute(ma_covariance) > 0.0):  # most, with a season
                continue
            for lag in range(p + 1):
                gamma[lag] += ma_covariance * pure[lag + shift]
                if shift:
                    gamma[lag] += ma_covariance * pure[abs(lag - shift)]

        covariances = columns_of(out, first)
        for i in range(out.shape[0]):
            total = repeated(0.0)
            for j in range(i, p):
                total += ar[j] * gamma[j + 1 - i]
            for j in range(i, q + 1):
                total += theta[j] * psi[j - i]
            covariances[i] = total


@portable
def stationary_filter(
    task: int,
    series: Matrix,
    rows: Indices,
    regressors: Matrix,
    ar: Matrix,
    covariances: Matrix,
    out: OutMatrix,
    gram: OutCube,
    log_variances: OutVector,
) -> None:
    """Filter ``series[rows[i]]`` and the regressors by column i of ``ar`` and ``covariances``.

    ``gram`` receives the products of their standardized forecast errors, the series' last, and
    ``log_variances`` the sum of the logs of the errors' variances.
    """
    n, n_regressors = regressors.shape
    n_inputs = n_regressors + 1
    order = covariances.shape[0] - 1
    for first in blocks(rows.shape[0]):
        given = chosen_rows_of(series, rows, first)
        result = rows_of(out, first)
        initial = columns_of(covariances, first)
        coefficients = columns_of(ar, first)
        phi = zeros(order)
        for i in range(ar.shape[0]):
            phi[i] = coefficients[i]
        variance = initial[0]
        precision = 1.0 / variance
        gain = zeros(order)
        change = zeros(order + 1)  # its outer product is the next change of the state's covariance
        for i in range(order):
            gain[i] = initial[i + 1]
            change[i] = phi[i] * variance + gain[i]

        state = zeros(n_inputs * (order + 1))
        errors = zeros(n_inputs)
        products = zeros(n_inputs * n_inputs)
        variance_product = repeated(1.0)
        log_sum = repeated(0.0)
        settled_steps = repeated(0.0)
        is_moving = variance_product > 0.0
        any_moving = True
        for t in range(n):
            value = error = repeated(0.0)
            for c in range(n_inputs):
                head = c * (order + 1)
                forecast = state[head]
                if c < n_regressors:
                    value = repeated(regressors[t, c])
                else:
                    value = given[t]
                    if task == SIMULATE:
                        value = forecast + value * sqrt(variance)
                error = errors[c] = value - forecast
                weighted = error * precision
                for i in range(order):
                    state[head + i] = state[head + i + 1] + phi[i] * value + gain[i] * weighted
                for other in range(c + 1):
                    products[c * n_inputs + other] += weighted * errors[other]
            if task == FILTER:
                result[t] = error * sqrt(precision)
            elif task == SIMULATE:
                result[t] = value
            if not any_moving:
                continue

            variance_product *= variance
            ratio = change[0] * precision
            variance -= ratio * change[0]
            precision = 1.0 / variance
            for i in range(order):
                following = change[i + 1]
                change[i] = following - ratio * gain[i]
                gain[i] -= ratio * following

            if (t + 1) % _STEPS_A_LOG == 0 or t == n - 1:
                log_sum += where(is_moving, log(variance_product), 0.0)
                variance_product = repeated(1.0)
                # Each series settles on its own, so its result ignores the others in the batch.
                settled_steps = where(is_moving, n - 1 - t, settled_steps)
                is_moving = dot(change, change, order) > _SETTLED
                any_moving = in_any_lane(is_moving)
                for i in range(order):
                    change[i] = where(is_moving, change[i], 0.0)

        columns_of(log_variances, first)[0] = log_sum + settled_steps * log(variance)
        sums = columns_of(gram, first)
        for c in range(n_inputs):
            for other in range(n_inputs):
                sums[c * n_inputs + other] = products[max(c, other) * n_inputs + min(c, other)]


@step
def _polynomial(coefficients: Matrix, first: int, sign: float, length: int) -> LaneList:
    """Return 1 + sign * sum(coefficients B^lag), padded with zeros."""
    given = columns_of(coefficients, first)
    polynomial = zeros(length)
    polynomial[0] = repeated(1.0)
    for lag in range(coefficients.shape[0]):
        polynomial[lag + 1] = sign * given[lag]
    return polynomial


@step
def _stationary_start(
    cov: LaneList, width: int, ar: LaneList, theta: LaneList, stationary: LaneList
) -> None:
    """Fill in the state's covariance from its first row, by the Lyapunov equation."""
    for i in range(width - 2, -1, -1):
        for j in range(i, width - 1):
            entry = cov[(i + 1) * width + j + 1] + theta[i] * theta[j]
            entry += ar[i + 1] * (ar[j + 1] * stationary[0] - stationary[j + 1])
            cov[i * width + j] = entry - ar[j + 1] * stationary[i + 1]


@portable
def kalman_filter(
    task: int,
    series: Matrix,
    rows: Indices,
    regressors: Matrix,
    ar_columns: Matrix,
    ma_columns: Matrix,
    covariances: Matrix,
    delta: Vector,
    observed: Flags,
    burn: int,
    out: OutMatrix,
    gram: OutCube,
    log_variances: OutVector,
) -> None:
    """Do what `stationary_filter` does, on undifferenced series.

    ``delta`` is the differencing polynomial. The first ``burn`` points are not scored. If
    ``covariances`` has no rows, the whole state starts unknown.
    """
    n, n_regressors = regressors.shape
    n_inputs = n_regressors + 1
    p = ar_columns.shape[0]
    d = delta.shape[0] - 1
    order = max(p + d, ma_columns.shape[0] + 1)
    width = order + 1  # a last row and column of zeros spare the loops a special case
    for first in blocks(rows.shape[0]):
        given = chosen_rows_of(series, rows, first)
        result = rows_of(out, first)
        ar = _polynomial(ar_columns, first, -1.0, width)
        theta = _polynomial(ma_columns, first, 1.0, width)
        phi = zeros(width)  # the autoregression with the differences multiplied in
        for i in range(p + 1):
            for j in range(d + 1):
                phi[i + j] -= ar[i] * delta[j]

        cov = zeros(width * width)  # only the upper triangle is kept
        top_row = zeros(width)
        if covariances.shape[0] == 0:
            for i in range(order):
                cov[i * width + i] = repeated(_UNKNOWN)
        else:
            copy(columns_of(covariances, first), top_row, covariances.shape[0])
            _stationary_start(cov, width, ar, theta, top_row)
            for shift in range(d):  # the levels before the sample
                for i in range(p + 1):
                    for j in range(i, p + 1):
                        cov[(shift + i) * width + shift + j] += _UNKNOWN * ar[i] * ar[j]

        state = zeros(n_inputs * width)
        errors = zeros(n_inputs)
        products = zeros(n_inputs * n_inputs)
        log_sum = repeated(0.0)
        for t in range(n):
            copy(cov, top_row, width)
            variance = top_row[0]
            precision = 1.0 / variance
            for c in range(n_inputs):
                head = c * width
                forecast = state[head]
                if not observed[t]:
                    value = forecast
                elif c < n_regressors:
                    value = repeated(regressors[t, c])
                else:
                    value = given[t]
                    if task == SIMULATE:
                        value = result[t] = forecast + value * sqrt(variance)
                errors[c] = value - forecast
                weighted = errors[c] * precision
                for i in range(1, width):
                    state[head + i - 1] = state[head + i] + phi[i] * value + top_row[i] * weighted

            if observed[t] and t >= burn:
                log_sum += log(variance)
                for c in range(n_inputs):
                    for other in range(n_inputs):
                        products[c * n_inputs + other] += errors[c] * errors[other] * precision
                if task == FILTER:
                    result[t] = errors[n_regressors] * sqrt(precision)

            for i in range(order):
                pull = top_row[i + 1] * precision
                shock = theta[i]
                for j in range(i, order):
                    shifted = cov[(i + 1) * width + j + 1]
                    cov[i * width + j] = shifted + shock * theta[j] - pull * top_row[j + 1]
                if not observed[t]:  # what the missing value would have told stays unknown
                    lost = phi[i + 1] + pull
                    for j in range(i, order):
                        cov[i * width + j] += lost * (phi[j + 1] * variance + top_row[j + 1])

        columns_of(log_variances, first)[0] = log_sum
        copy(products, columns_of(gram, first), n_inputs * n_inputs)

"""ARFIMA and fractional Gaussian noise: exact likelihood and exact forecasts."""

from dataclasses import dataclass

import numpy as np

from .._compile.loops import Indices, Matrix, OutMatrix, Vector, compiled_sum, step
from .._core.types import Array
from .likelihood import FILTER, SIMULATE, Box, LikelihoodModel
from .polynomials import Factor, arma_gradients, from_partials

#: An impulse response has died once its recent squares sum to less than this.
_NEGLIGIBLE = 1e-22
_LONGEST_RESPONSE = 100_000

#: The search stays this far inside the stationary, invertible region.
_LARGEST_D = 0.499
_LARGEST_PARTIAL = 0.995
#: Starts for (d, the first AR partial): d and a large AR root can trade places.
_STARTS = [(0.0, 0.0), (0.35, 0.0)]
_STARTS_WITH_AR = [*_STARTS, (-0.3, 0.8), (0.3, 0.8)]


@step
def _response_length(ar: Array) -> int:
    """Count the lags until the autoregression's impulse response has died."""
    p = len(ar)
    recent = np.zeros(p + 1)
    recent[0] = 1.0
    for length in range(_LONGEST_RESPONSE):
        value = 0.0
        energy = 0.0
        for j in range(p - 1, -1, -1):
            value += ar[j] * recent[j]
            energy += recent[j] ** 2
            recent[j + 1] = recent[j]
        recent[0] = value
        if not energy > _NEGLIGIBLE:
            return length + 1
    return _LONGEST_RESPONSE


@step
def _noise_autocovariances(d: float, n: int) -> Array:
    powers = np.arange(n + 1.0) ** (2 * d + 1)
    gamma = np.ones(n)
    for lag in range(1, n):
        gamma[lag] = (powers[lag + 1] - 2 * powers[lag] + powers[lag - 1]) / 2
    return gamma


@step
def _arfima_autocovariances(d: float, ar: Array, ma: Array, n: int) -> Array:
    """Run the ARMA filter both ways over the fractional autocovariances (Hosking, 1981)."""
    p = len(ar)
    q = len(ma)
    margin = q + _response_length(ar)  # lag 0 is at this position
    gamma = np.ones(n + 2 * margin)
    for lag in range(1, n + margin):
        gamma[margin + lag] = gamma[margin + lag - 1] * ((lag - 1 + d) / (lag - d))
    for lag in range(1, margin + 1):
        gamma[margin - lag] = gamma[margin + lag]
    for _ in range(2):
        for t in range(len(gamma) - 1, q - 1, -1):
            for j in range(q):
                gamma[t] += ma[j] * gamma[t - 1 - j]
        for t in range(p, len(gamma)):
            for j in range(p):
                gamma[t] += ar[j] * gamma[t - 1 - j]
        gamma = gamma[::-1].copy()
    return gamma[margin : margin + n]


@compiled_sum
def autocovariances(d: Vector, ar: Matrix, ma: Matrix, noise: bool, n: int) -> Array:
    """Return those at lags 0..n-1, up to a constant factor. Each process has a row throughout."""
    gammas = np.empty((len(d), n))
    for i in range(len(d)):
        if noise:
            gamma = _noise_autocovariances(d[i], n)
        else:
            gamma = _arfima_autocovariances(d[i], ar[i], ma[i], n)
        for lag in range(n):
            gammas[i, lag] = gamma[lag]
    return gammas


@compiled_sum
def levinson(
    task: int, series: Matrix, rows: Indices, gammas: Matrix, out: OutMatrix, variances: OutMatrix
) -> None:
    """Filter or simulate ``series[rows[i]]`` by the autocovariances ``gammas[i]``, lags 0..n.

    This is Durbin and Levinson's recursion, whose cost is quadratic in n. Errors are
    standardized, and ``variances`` receives what they were divided by, squared.
    """
    n = series.shape[1]
    # The predictor is kept in both orders, so that every loop runs forwards.
    newest_first = np.empty(n)
    oldest_first = np.empty(n)
    values = np.empty(n)
    for i in range(len(rows)):
        given = series[rows[i]]
        from_lag_one = gammas[i, 1:]
        variance = gammas[i, 0]
        forecast = 0.0
        explained = 0.0
        for t in range(n):
            variances[i, t] = variance
            if task == SIMULATE:
                values[t] = out[i, t] = forecast + given[t] * np.sqrt(variance)
            else:
                values[t] = given[t]
                out[i, t] = (given[t] - forecast) / np.sqrt(variance)

            partial = (from_lag_one[t] - explained) / variance
            variance *= 1 - partial * partial
            newest_first[t] = oldest_first[n - 1 - t] = partial
            forecast = partial * values[0]
            explained = partial * from_lag_one[0]
            reversed_weights = oldest_first[n - t :]
            for j in range(t):
                weight = newest_first[j]
                mirrored = reversed_weights[j]
                newest_first[j] = weight - partial * mirrored
                mirrored -= partial * weight
                reversed_weights[j] = mirrored
                forecast += mirrored * values[j + 1]
                explained += mirrored * from_lag_one[j + 1]


@dataclass(frozen=True)
class Filtered:
    """Standardized one-step errors and their variances, up to a constant; a row a series."""

    errors: Array
    variances: Array


@dataclass(frozen=True)
class Process:
    """An ARFIMA(p, d, q) process or, if ``noise``, fractional Gaussian noise with H = d + 1/2.

    Its parameters are d, then the partial autocorrelations of the AR and of the MA polynomial.
    ``d`` fixes the first.
    """

    p: int = 0
    q: int = 0
    d: float | None = None
    noise: bool = False

    def box(self, start: Array) -> Box:
        """Bound a search from ``start`` to the stationary, invertible region."""
        upper = np.r_[_LARGEST_D, np.full(self.p + self.q, _LARGEST_PARTIAL)]
        lower = -upper
        if self.d is not None:
            lower[0] = upper[0] = self.d
        return Box(np.clip(start, lower, upper), lower, upper)

    def ar(self, params: Array) -> Array:
        """Return the coefficients of 1 - sum(ar B^i)."""
        return from_partials(params[1 : self.p + 1])

    def ma(self, params: Array) -> Array:
        """Return the coefficients of 1 + sum(ma B^j)."""
        return -from_partials(params[self.p + 1 :])

    def _autocovariances(self, params: Array, n: int) -> Array:
        return autocovariances(params[0], self.ar(params).T, self.ma(params).T, self.noise, n)

    def _run(self, task: int, series: Array, rows: Array, params: Array) -> Filtered:
        n = series.shape[1]
        out, variances = np.empty((2, len(rows), n))
        levinson(task, series, rows, self._autocovariances(params, n + 1), out, variances)
        return Filtered(out, variances)

    def filter(self, series: Array, rows: Array, params: Array) -> Filtered:
        """Filter each zero-mean ``series[rows[i]]`` by ``params[:, i]``."""
        return self._run(FILTER, series, rows, params)

    def simulate(self, errors: Array, params: Array) -> Array:
        """Return the series that have these standardized errors; all share ``params``."""
        size = len(errors)
        return self._run(SIMULATE, errors, np.arange(size), np.tile(params[:, None], size)).errors

    def forecast_weights(self, params: Array, n: int, ahead: int) -> Array:
        """Return the Cholesky factor of the covariance of ``ahead`` points given ``n`` before."""
        gamma = self._autocovariances(params[:, None], n + ahead)[0]
        weights = np.zeros((ahead, ahead))
        # Schur's recursion gives the whole Toeplitz factor a column at a time.
        column = rest = gamma / np.sqrt(gamma[0])
        for t in range(1, n + ahead):
            shifted = column[:-1]
            rest = rest[1:]
            rho = rest[0] / shifted[0]
            shrink = np.sqrt(1 - rho**2)
            column = (shifted - rho * rest) / shrink
            rest = (rest - rho * shifted) / shrink
            if t >= n:
                weights[t - n :, t - n] = column
        return weights


class LongMemory(LikelihoodModel):
    """A long-memory process with given parameters, estimated on the first ``n_fit`` points."""

    batch_width = 1

    def __init__(self, series: Array, process: Process, params: Array, n_fit: int) -> None:
        self.process = process
        self.params = params
        self.n_fit = n_fit
        self.box = process.box(params)
        self.model_df = len(self.box.free)
        self.residuals = self.errors(self.prepare(series[None, :, None]), params[:, None]).T

    def prepare(self, series: Array) -> Array:
        return series[..., 0] - series[:, : self.n_fit, 0].mean(axis=1, keepdims=True)

    def objective(self, series: Array, rows: Array, params: Array) -> Array:
        filtered = self.process.filter(series[:, : self.n_fit], rows, params)
        squares = np.vecdot(filtered.errors, filtered.errors)
        return 0.5 * (self.n_fit * np.log(squares) + np.log(filtered.variances).sum(axis=1))

    def errors(self, series: Array, params: Array) -> Array:
        return self.process.filter(series, np.arange(len(series)), params).errors

    def drive(self, innovations: Array) -> Array:
        return self.prepare(self.process.simulate(innovations[..., 0], self.params)[..., None])

    def gradients(self, length: int) -> Array | None:
        process = self.process
        if process.noise:
            return None
        factors = []
        if process.p:
            lags = np.arange(1, process.p + 1)
            factors.append(Factor.all_free(lags, process.ar(self.params), autoregressive=True))
        if process.q:
            lags = np.arange(1, process.q + 1)
            factors.append(Factor.all_free(lags, process.ma(self.params), autoregressive=False))
        filters = arma_gradients(factors, length)
        if process.d is not None:
            return filters
        by_d = 1 / np.arange(1.0, length + 1)  # the series of -log(1 - B)
        return np.concatenate([filters, by_d[:, None, None, None]], axis=-1)


def fit_long_memory(series: Array, process: Process) -> Array:
    """Return the parameters with the highest likelihood, from several starts."""
    estimates = []
    values = []
    for d, first_partial in _STARTS_WITH_AR if process.p else _STARTS:
        start = np.r_[d, np.zeros(process.p + process.q)]
        start[1:2] = first_partial
        model = LongMemory(series, process, process.box(start).start, len(series))
        centred = model.prepare(series[None, :, None])
        params = model.estimate(centred)
        estimates.append(params[:, 0])
        values.append(model.objective(centred, np.zeros(1, int), params)[0])
    return estimates[int(np.nan_to_num(values, nan=np.inf).argmin())]


@dataclass(frozen=True)
class Forecasts:
    """The mean and the standard deviation of each of some forecasts."""

    means: Array
    deviations: Array


@dataclass(frozen=True)
class Predictor:
    """A fitted process about ``mean``, which the ``differences``-th differences follow."""

    process: Process
    params: Array
    mean: float
    differences: int

    def _filter(self, levels: Array) -> Filtered:
        centred = np.diff(levels, self.differences) - self.mean
        batch = self.process.filter(centred[None], np.zeros(1, int), self.params[:, None])
        return Filtered(batch.errors[0], batch.variances[0])

    def scale(self, levels: Array, unit: float) -> float:
        """Estimate the factor of every deviation; ``unit`` keeps the squares from overflowing."""
        return float(np.sqrt(np.mean((self._filter(levels).errors / unit) ** 2))) * unit

    def log_likelihood(self, levels: Array, scale: float) -> float:
        """Return that of the differences, at the `scale` that maximizes it."""
        variances = self._filter(levels).variances
        per_point = np.log(2 * np.pi) + 2 * np.log(scale) + 1
        return -0.5 * float(len(variances) * per_point + np.log(variances).sum())

    def forecast(self, levels: Array, steps: Array, scale: float) -> Forecasts:
        """Forecast so many steps past the last level. Steps up to 0 are one-step fitted values."""
        filtered = self._filter(levels)
        past = self._within_sample(levels, filtered)
        future = self._ahead(levels, filtered.errors, max(int(steps.max()), 0))
        # Position 0 stands for all times before the series.
        positions = np.maximum(steps + len(levels), 0)
        means = np.r_[np.nan, past.means, future.means]
        deviations = np.r_[np.nan, past.deviations, future.deviations]
        return Forecasts(means[positions], deviations[positions] * scale)

    def _within_sample(self, levels: Array, filtered: Filtered) -> Forecasts:
        start_up = np.full(self.differences, np.nan)
        deviations = np.r_[start_up, np.sqrt(filtered.variances)]
        return Forecasts(levels - np.r_[start_up, filtered.errors] * deviations, deviations)

    def _ahead(self, levels: Array, errors: Array, ahead: int) -> Forecasts:
        if not ahead:
            return Forecasts(np.empty(0), np.empty(0))
        # The forecast is the path on which all future errors are zero.
        continued = self.process.simulate(np.r_[errors, np.zeros(ahead)][None], self.params)
        path = continued[0, -ahead:] + self.mean
        weights = self.process.forecast_weights(self.params, len(errors), ahead)
        for order in range(self.differences - 1, -1, -1):
            path = np.diff(levels, order)[-1] + path.cumsum()
            weights = weights.cumsum(axis=0)
        return Forecasts(path, np.linalg.norm(weights, axis=1))

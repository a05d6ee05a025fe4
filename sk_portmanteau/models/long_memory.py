"""ARFIMA and fractional Gaussian noise: exact likelihood about the sample mean."""

from dataclasses import dataclass

import numpy as np

from .._compile import summing_kernel
from .._types import Array
from .gradients import arma_gradients
from .likelihood import LikelihoodModel
from .polynomials import Factor, from_partials
from .quasi_newton import Box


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
        upper = np.r_[0.499, np.full(self.p + self.q, 0.995)]
        lower = -upper
        if self.d is not None:
            lower[0] = upper[0] = self.d
        return Box(np.clip(start, lower, upper), lower, upper)

    def arma(self, params: Array) -> tuple[Array, Array]:
        """Return the coefficients of 1 - sum(ar B^i) and 1 + sum(ma B^j)."""
        return from_partials(params[1 : self.p + 1]), -from_partials(params[self.p + 1 :])

    def filter(
        self, series: Array, rows: Array, params: Array, simulate: bool = False
    ) -> tuple[Array, Array]:
        """Return the standardized one-step errors of zero-mean series, and their variances.

        With ``simulate``, ``series`` holds the errors and the series is returned in their place.
        """
        ar, ma = (np.ascontiguousarray(side.T) for side in self.arma(params))
        return _levinson(series, rows, params[0].copy(), ar, ma, self.noise, simulate)

    def forecast_weights(self, params: Array, n: int, ahead: int) -> Array:
        """Return the Cholesky factor of the covariance of ``ahead`` points given ``n`` before."""
        gamma = _autocovariances(params[0], *self.arma(params), self.noise, n + ahead)
        # Schur's recursion gives the whole Toeplitz factor a column at a time.
        column = gamma / np.sqrt(gamma[0])
        rest, weights = column.copy(), np.zeros((ahead, ahead))
        for t in range(1, n + ahead):
            column, rest = column[:-1], rest[1:]
            rho = rest[0] / column[0]
            column, rest = np.array([column - rho * rest, rest - rho * column]) / np.sqrt(
                1 - rho**2
            )
            if t >= n:
                weights[t - n :, t - n] = column
        return weights


class LongMemory(LikelihoodModel):
    """A long-memory process with given parameters, estimated on the first ``n_fit`` points."""

    def __init__(self, series: Array, process: Process, params: Array, n_fit: int) -> None:
        self.process, self.params, self.n_fit = process, params, n_fit
        self.box = process.box(params)
        self.model_df = process.p + process.q + (process.d is None)
        self.residuals = self.errors(self.prepare(series[None, :, None]), params[:, None]).T

    def prepare(self, series: Array) -> Array:
        return series[..., 0] - series[:, : self.n_fit, 0].mean(axis=1, keepdims=True)

    def objective(self, series: Array, rows: Array, params: Array) -> Array:
        fitted = np.ascontiguousarray(series[:, : self.n_fit])
        errors, variances = self.process.filter(fitted, rows, params)
        return 0.5 * (
            self.n_fit * np.log(np.vecdot(errors, errors)) + np.log(variances).sum(axis=1)
        )

    def errors(self, series: Array, params: Array) -> Array:
        return self.process.filter(series, np.arange(len(series)), params)[0]

    def drive(self, innovations: Array) -> Array:
        size = len(innovations)
        shocks, params = super().prepare(innovations), np.tile(self.params[:, None], size)
        return self.prepare(
            self.process.filter(shocks, np.arange(size), params, True)[0][..., None]
        )

    def gradients(self, length: int) -> Array | None:
        if self.process.noise:
            return None
        factors = [
            Factor(is_ar, np.arange(1, len(values) + 1), values, np.ones(len(values), bool))
            for is_ar, values in zip((True, False), self.process.arma(self.params), strict=True)
            if len(values)
        ]
        filters = arma_gradients(factors, length)
        if self.process.d is not None:
            return filters
        # The derivative by d is log(1 - B).
        return np.concatenate([filters, 1 / np.arange(1.0, length + 1)[:, None, None, None]], -1)


def fit_long_memory(series: Array, process: Process) -> Array:
    """Maximize the likelihood from several starts: d and a large AR root can trade places."""
    fits = []
    for d, first in ((0.0, 0.0), (0.35, 0.0), (-0.3, 0.8), (0.3, 0.8))[: 4 if process.p else 2]:
        start = np.r_[d, np.zeros(process.p + process.q)]
        start[1:2] = first
        model = LongMemory(series, process, process.box(start).start, len(series))
        data = model.prepare(series[None, :, None])
        params = model.estimate(data)
        fits.append((model.objective(data, np.zeros(1, int), params)[0], params[:, 0]))
    return min(fits, key=lambda fit: np.nan_to_num(fit[0], nan=np.inf))[1]


@summing_kernel
def _autocovariances(d: float, ar: Array, ma: Array, noise: bool, n: int) -> Array:
    """Return the autocovariances at lags 0..n-1, up to a constant factor."""
    if noise:
        powers = np.arange(n + 1.0) ** (2 * d + 1)
        gamma = np.ones(n)
        for h in range(1, n):
            gamma[h] = (powers[h + 1] - 2 * powers[h] + powers[h - 1]) / 2
        return gamma
    # Run the ARMA filter both ways over the fractional autocovariances, starting far enough
    # out for the AR's impulse response to have died.
    p, q = len(ar), len(ma)
    recent, margin, size = np.zeros(p + 1), q, 1.0
    recent[0] = 1.0
    while p and size > 1e-22 and margin < 100_000:
        value, size = 0.0, 0.0
        for j in range(p - 1, -1, -1):
            value += ar[j] * recent[j]
            size += recent[j] ** 2
            recent[j + 1] = recent[j]
        recent[0] = value
        margin += 1
    gamma = np.ones(n + 2 * margin)
    for h in range(1, n + margin):
        gamma[margin + h] = gamma[margin + h - 1] * ((h - 1 + d) / (h - d))
    for h in range(1, margin + 1):
        gamma[margin - h] = gamma[margin + h]
    for _ in range(2):
        for t in range(len(gamma) - 1, q - 1, -1):
            for j in range(q):
                gamma[t] += ma[j] * gamma[t - 1 - j]
        for t in range(p, len(gamma)):
            for j in range(p):
                gamma[t] += ar[j] * gamma[t - 1 - j]
        gamma = gamma[::-1].copy()
    return gamma[margin : margin + n]


@summing_kernel
def _levinson(
    series: Array, rows: Array, d: Array, ar: Array, ma: Array, noise: bool, simulate: bool
) -> tuple[Array, Array]:
    """Run the Durbin-Levinson recursion for each parameter set; the cost is quadratic in n."""
    n = series.shape[1]
    out, variances = np.empty((len(rows), n)), np.empty((len(rows), n))
    # The predictor is kept in both orders, so that every loop runs forwards.
    forward, backward = np.empty(n), np.empty(n)
    for lane in range(len(rows)):
        gamma = _autocovariances(d[lane], ar[lane], ma[lane], noise, n + 1)
        given, later = series[rows[lane]], gamma[1:]
        past = out[lane] if simulate else given
        variance, forecast, explained = gamma[0], 0.0, 0.0
        for t in range(n):
            variances[lane, t] = variance
            if simulate:
                out[lane, t] = forecast + given[t] * np.sqrt(variance)
            else:
                out[lane, t] = (given[t] - forecast) / np.sqrt(variance)
            partial = (later[t] - explained) / variance
            variance *= 1 - partial * partial
            oldest_first = backward[n - 1 - t :]
            oldest_first[0], forward[t] = partial, partial
            forecast, explained = partial * past[0], partial * later[0]
            rest, values, lagged = oldest_first[1:], past[1:], later[1:]
            for j in range(t):
                a, b = forward[j], rest[j]
                forward[j] = a - partial * b
                b -= partial * a
                rest[j] = b
                forecast += b * values[j]
                explained += b * lagged[j]
    return out, variances

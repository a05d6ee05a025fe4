"""Autocovariances of long-memory processes, and the exact filter that follows from them."""

import numpy as np

from ..._compile.kernels import Indices, Matrix, OutMatrix, Vector, step, summing_kernel
from ..._types import Array
from .tasks import SIMULATE

#: An impulse response has died once its recent squares sum to less than this.
_NEGLIGIBLE = 1e-22
_LONGEST_RESPONSE = 100_000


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


@summing_kernel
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


@summing_kernel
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

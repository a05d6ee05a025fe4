"""The covariances that start the exact filter of a stationary ARMA process."""

import numpy as np

from ..._compile.functions import copy
from ..._compile.kernels import Matrix, OutMatrix, portable_kernel, step
from ..._compile.lanes import (
    LaneList,
    absolute,
    blocks,
    columns_of,
    empty,
    in_any_lane,
    repeated,
    where,
    zeros,
)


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


@portable_kernel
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

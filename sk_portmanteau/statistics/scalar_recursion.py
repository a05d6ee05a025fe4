"""The correlogram of one variable as a compiled loop, for batches that repay its compilation."""

import numpy as np

from .._compile.functions import clip, copy, log
from .._compile.lanes import LaneList, blocks, columns_of, empty, repeated, rows_of, where
from .._compile.loops import Matrix, OutCube, compiled, step
from .._core.types import Array
from .correlogram import LARGEST_CORRELATION, LEAST_VARIANCE, Correlogram

#: Lags that share one pass over the series.
_LAGS_A_PASS = 4


def compiled_correlogram(batch: Array, m: int, factors: Array | None = None) -> Correlogram:
    """Return what `correlogram` does for series without gaps, with its recursion already run.

    With ``factors``, it is that of the whole batch times their first row, then their second, and
    so on. That spares making those products, when the batch is of signs.
    """
    size, n, _ = batch.shape
    factors = np.ones((1, n)) if factors is None else factors
    outputs = [np.empty((n_lags, len(factors), size)) for n_lags in (m + 1, m, m)]
    _correlate(batch[..., 0], factors, *outputs)
    correlations, partials, log_determinants = (each.reshape(len(each), -1).T for each in outputs)
    found = Correlogram(correlations[..., None, None], n)
    vars(found).update(partials=partials, log_determinants=log_determinants)
    return found


@step
def _lagged_products(centred: LaneList, n: int, m: int, products: LaneList) -> None:
    for lag in range(0, m + 1, _LAGS_A_PASS):
        sum_0 = sum_1 = sum_2 = sum_3 = repeated(0.0)
        past_1 = past_2 = past_3 = repeated(0.0)
        for t in range(lag, n):
            now = centred[t]
            past_0 = centred[t - lag]
            sum_0 += now * past_0
            sum_1 += now * past_1
            sum_2 += now * past_2
            sum_3 += now * past_3
            past_1, past_2, past_3 = past_0, past_1, past_2
        products[lag] = sum_0
        products[lag + 1] = sum_1
        products[lag + 2] = sum_2
        products[lag + 3] = sum_3


@step
def _durbin_levinson(r: LaneList, m: int, ar: LaneList, partials: LaneList) -> None:
    variance = repeated(1.0)
    for lag in range(m):
        left = r[lag + 1]
        for j in range(lag):
            left -= ar[j] * r[lag - j]
        partial = clip(left / variance, -LARGEST_CORRELATION, LARGEST_CORRELATION)
        for j in range((lag + 1) // 2):
            low = ar[j]
            high = ar[lag - 1 - j]
            ar[j] = low - partial * high
            ar[lag - 1 - j] = high - partial * low
        ar[lag] = partials[lag] = partial
        variance *= 1.0 - partial * partial
        variance = where(variance < LEAST_VARIANCE, LEAST_VARIANCE, variance)


@compiled
def _correlate(
    series: Matrix,
    factors: Matrix,
    correlations: OutCube,
    partials: OutCube,
    log_determinants: OutCube,
) -> None:
    """Fill the outputs, of shape (lag, row of ``factors``, row of ``series``)."""
    size, n = series.shape
    m, n_factors, _ = partials.shape
    given = empty(n)
    centred = empty(n)
    r = empty(m + _LAGS_A_PASS)
    ar = empty(m)
    partial = empty(m)
    for first in blocks(size):
        copy(rows_of(series, first), given, n)
        for i in range(n_factors):
            total = repeated(0.0)
            for t in range(n):
                total += given[t] * factors[i, t]
            mean = total / n
            for t in range(n):
                centred[t] = given[t] * factors[i, t] - mean
            _lagged_products(centred, n, m, r)
            inverse = 1.0 / r[0]
            for lag in range(m + 1):
                r[lag] *= inverse
                columns_of(correlations, first)[lag * n_factors + i] = r[lag]
            _durbin_levinson(r, m, ar, partial)
            log_variance = log_determinant = repeated(0.0)
            for lag in range(m):
                log_variance += log(1.0 - partial[lag] * partial[lag])
                log_determinant += log_variance
                columns_of(partials, first)[lag * n_factors + i] = partial[lag]
                columns_of(log_determinants, first)[lag * n_factors + i] = log_determinant

"""Compiled simulation and refits of autoregressions. Batches are (replicate, variable, time)."""

import numpy as np

from ..._compile import summing_kernel
from ..._types import Array


@summing_kernel
def recur(innovations: Array, fixed: Array, ar: Array, lags: Array) -> Array:
    """Run the autoregression."""
    size, k, n = innovations.shape
    start = len(fixed) - n
    series = np.empty((size, k, start + n))
    # A step waits for the one before it, so several series advance together.
    block = np.empty(((start + n) * k, min(size, 32)))
    for low in range(0, size, 32):
        lanes = min(32, size - low)
        for w in range(lanes):
            for i in range(k):
                for t in range(start):
                    block[t * k + i, w] = fixed[t, i]
                for t in range(n):
                    row = np.uint64((start + t) * k + i)
                    block[row, w] = innovations[low + w, i, t] + fixed[start + t, i]
        for t in range(start, start + n):
            for term in range(len(lags)):
                for j in range(k):
                    past = np.uint64((t - lags[term]) * k + j)
                    for i in range(k):
                        now, weight = np.uint64(t * k + i), ar[term, i, j]
                        for w in range(lanes):
                            block[now, w] += weight * block[past, w]
        for w in range(lanes):
            for i in range(k):
                for t in range(start + n):
                    series[low + w, i, t] = block[np.uint64(t * k + i), w]
    return series


@summing_kernel
def by_products(series: Array, lags: Array, basis: Array, n_fit: int, unit: Array) -> Array:
    """Return residuals by the normal equations, or NaN where they would lose too many digits."""
    size, k, total = series.shape
    fixed, n = basis.shape
    count = (len(lags) + 1) * k  # the responses, then their lags
    residuals, scaled = np.empty((size, k, n)), np.empty(k * total)
    gram, loads, norms = np.empty((count, count)), np.empty((count, fixed)), np.empty(count)
    starts = np.empty(count, np.int64)
    for c in range(count):
        starts[c] = (c % k + 1) * total - n - (lags[c // k - 1] if c >= k else 0)
    for b in range(size):
        for i in range(k):
            source, target, scale = series[b, i], scaled[i * total :], unit[i]
            for t in range(total):
                target[t] = source[t] * scale
        for c in range(count):
            column = scaled[starts[c] :]
            for o in range(c + 1):
                other, product = scaled[starts[o] :], 0.0
                if o >= k and starts[c - k] - starts[c] == starts[o - k] - starts[o] == 1:
                    # The pair one lag earlier shares all its terms but one.
                    product = gram[c - k, o - k] + column[0] * other[0]
                    product -= column[n_fit] * other[n_fit]
                else:
                    for t in range(n_fit):
                        product += column[t] * other[t]
                gram[c, o] = product
            norms[c] = gram[c, c]
            for f in range(fixed):
                other, product = basis[f], 0.0
                for t in range(n_fit):
                    product += column[t] * other[t]
                loads[c, f] = product
        for c in range(count):
            for o in range(c + 1):
                for f in range(fixed):
                    gram[c, o] -= loads[c, f] * loads[o, f]
                gram[o, c] = gram[c, o]
        # Gauss-Jordan, from the last lag up, leaves the coefficients in the responses' columns.
        hard = False
        for c in range(count - 1, k - 1, -1):
            hard |= not gram[c, c] > 1e-6 * norms[c]
            pivot, scale = gram[c], 1 / gram[c, c]
            for j in range(c):
                pivot[j] *= scale
            for o in range(k, count):
                row, weight = gram[o], gram[o, c]
                for j in range(c if o != c else 0):
                    row[j] -= weight * pivot[j]
        for i in range(k):
            source, target = series[b, i, total - n :], residuals[b, i]
            for t in range(n):
                target[t] = source[t]
            for c in range(k, count + fixed):
                if c < count:
                    other, weight = scaled[starts[c] :], gram[c, i] / unit[i]
                    for f in range(fixed):
                        loads[i, f] -= gram[c, i] * loads[c, f]
                else:
                    other, weight = basis[c - count], loads[i, c - count] / unit[i]
                for t in range(n):
                    target[t] -= weight * other[t]
        if hard:
            residuals[b, 0, 0] = np.nan
    return residuals


@summing_kernel
def by_gram_schmidt(series: Array, lags: Array, basis: Array, n_fit: int, unit: Array) -> Array:
    """Return residuals by modified Gram-Schmidt, which stays accurate near a unit root."""
    size, k, total = series.shape
    fixed, n = basis.shape
    count = fixed + len(lags) * k
    residuals, columns = np.empty((size, k, n)), np.empty((count + k, n))
    norms = np.ones(count + k)
    for c in range(fixed):
        for t in range(n):
            columns[c, t] = basis[c, t]
    for b in range(size):
        for c in range(fixed, count + k):
            term, i = divmod(c - fixed, k)
            source = series[b, i, total - n - (lags[term] if c < count else 0) :]
            column, scale, before = columns[c], unit[i], 0.0
            for t in range(n):
                column[t] = source[t] * scale
                before += column[t] ** 2
            for other in range(min(c, count)):
                earlier, overlap = columns[other], 0.0
                for t in range(n_fit):
                    overlap += earlier[t] * column[t]
                overlap /= norms[other]
                for t in range(n):
                    column[t] -= overlap * earlier[t]
            if c < count:
                norm = 0.0
                for t in range(n_fit):
                    norm += column[t] ** 2
                norms[c] = norm if norm > 1e-24 * before else np.inf  # inf drops a redundant one
            else:
                target, scale = residuals[b, i], 1 / scale
                for t in range(n):
                    target[t] = column[t] * scale
    return residuals

"""Kernels for several variables: lagged products, and the block Levinson recursion."""

import numpy as np

from .._compile import kernel, summing_kernel
from .._types import Array


@kernel
def _whiten(r: Array, u: Array, v: Array, root: Array, lanes: int) -> None:
    """Fill ``u`` and ``v`` with the first block row of the whitened Toeplitz matrix."""
    blocks, k = r.shape[1], r.shape[2]
    for lag in range(blocks):
        for i in range(k):
            for j in range(k):
                for w in range(lanes):
                    u[i, lag * k + j, w] = r[w, lag, i, j]
    for i in range(k):  # Cholesky's factor of lag 0, with its diagonal inverted
        for j in range(i + 1):
            for w in range(lanes):
                rest = u[i, j, w]
                for h in range(j):
                    rest -= root[i, h, w] * root[j, h, w]
                root[i, j, w] = 1 / np.sqrt(rest) if i == j else rest * root[j, j, w]
    for i in range(k):
        for c in range(blocks * k):
            for h in range(i):
                for w in range(lanes):
                    u[i, c, w] -= root[i, h, w] * u[h, c, w]
            for w in range(lanes):
                u[i, c, w] *= root[i, i, w]
    for i in range(k):
        for lag in range(blocks):
            for j in range(k):
                c = lag * k + j
                for h in range(j):
                    for w in range(lanes):
                        u[i, c, w] -= root[j, h, w] * u[i, lag * k + h, w]
                for w in range(lanes):
                    v[i, c, w] = u[i, c, w] = u[i, c, w] * root[j, j, w]


@kernel
def block_terms(correlations: Array) -> tuple[Array, Array]:
    """Return, at lags 1..m, the whitened sums of squares and the steps in log det.

    A step is the change in the log determinant of the prediction error covariance when the
    predictor gains that lag. The recursion is in Schur's form, across 32 series at a time.
    """
    size, blocks, k, _ = correlations.shape
    width, most = blocks * k, min(size, 32)
    squares, steps = np.zeros((size, blocks - 1)), np.zeros((size, blocks - 1))
    root, u, v = np.empty((k, k, most)), np.empty((k, width, most)), np.empty((k, width, most))
    rho, shrink, grow, kept = np.empty(most), np.empty(most), np.empty(most), np.empty(most)
    for low in range(0, size, 32):
        lanes = min(32, size - low)
        _whiten(correlations[low:], u, v, root, lanes)
        for i in range(k):
            for lag in range(blocks - 1):
                for j in range(k):
                    for w in range(lanes):
                        squares[low + w, lag] += u[i, (lag + 1) * k + j, w] ** 2
        for lag in range(1, blocks):
            kept.fill(1.0)
            for j in range(k):
                for i in range(k):
                    for w in range(lanes):
                        ratio = v[i, lag * k + j, w] / u[j, j, w]
                        rho[w] = np.sign(ratio) * (1 - 1e-12) if abs(ratio) > 1 - 1e-12 else ratio
                        kept[w] *= 1 - rho[w] ** 2
                        shrink[w] = np.sqrt(1 - rho[w] ** 2)
                        grow[w] = 1 / shrink[w]
                    for c in range(j, width - lag * k):
                        top, under = np.uint64(c), np.uint64(lag * k + c)
                        for w in range(lanes):
                            turned = (u[j, top, w] - rho[w] * v[i, under, w]) * grow[w]
                            v[i, under, w] = shrink[w] * v[i, under, w] - rho[w] * turned
                            u[j, top, w] = turned
            for w in range(lanes):
                steps[low + w, lag - 1] = np.log(kept[w] + 1e-300)
    return squares, steps


@summing_kernel
def block_products(padded: Array, n: int) -> Array:
    """Do what `lagged_products` does, four lags in each pass, which saves most of the loads."""
    size, k, length = padded.shape
    blocks = length - n + 1
    products = np.empty((size, blocks, k, k))
    for b in range(size):
        for i in range(k):
            for j in range(k):
                early = padded[b, j]
                for lag in range(0, blocks - 3, 4):
                    late = padded[b, i, lag:]
                    one = two = three = four = 0.0
                    for t in range(n):
                        one += early[t] * late[t]
                        two += early[t] * late[t + 1]
                        three += early[t] * late[t + 2]
                        four += early[t] * late[t + 3]
                    products[b, lag, i, j], products[b, lag + 1, i, j] = one, two
                    products[b, lag + 2, i, j], products[b, lag + 3, i, j] = three, four
                for lag in range(blocks - blocks % 4, blocks):
                    late, one = padded[b, i, lag:], 0.0
                    for t in range(n):
                        one += early[t] * late[t]
                    products[b, lag, i, j] = one
    return products

"""The Schur form of the block Levinson recursion, for several variables."""

import numpy as np

from .._compile import summing_kernel
from .._types import Array


@summing_kernel
def block_terms(correlations: Array) -> tuple[Array, Array]:
    """Return, at lags 1..m, the whitened sums of squares and the steps in log det.

    A step is the change in the log determinant of the prediction error covariance when the
    predictor gains that lag.
    """
    size, blocks, k, _ = correlations.shape
    width = blocks * k
    squares, steps = np.zeros((size, blocks - 1)), np.zeros((size, blocks - 1))
    root, u, v = np.zeros((k, k)), np.empty((k, width)), np.empty((k, width))
    for b in range(size):
        r = correlations[b]
        for i in range(k):
            for j in range(i + 1):
                rest = r[0, i, j]
                for h in range(j):
                    rest -= root[i, h] * root[j, h]
                root[i, j] = np.sqrt(rest) if i == j else rest / root[j, j]
        # Whiten the first block row from the left (v), then from the right (u).
        for i in range(k):
            for lag in range(blocks):
                for j in range(k):
                    v[i, lag * k + j] = r[lag, i, j]
            for h in range(i):
                for c in range(width):
                    v[i, c] -= root[i, h] * v[h, c]
            for c in range(width):
                v[i, c] /= root[i, i]
        for i in range(k):
            for j in range(k):
                for lag in range(blocks):
                    rest = v[i, lag * k + j]
                    for h in range(j):
                        rest -= root[j, h] * u[i, lag * k + h]
                    u[i, lag * k + j] = rest / root[j, j]
                    if lag:
                        squares[b, lag - 1] += u[i, lag * k + j] ** 2
        for i in range(k):
            for c in range(width):
                v[i, c] = u[i, c]
        for lag in range(1, blocks):
            kept = 1.0
            for j in range(k):
                top = u[j, j : width - lag * k]
                for i in range(k):
                    low = v[i, lag * k + j :]
                    rho = low[0] / top[0]
                    if abs(rho) > 1 - 1e-12:
                        rho = np.sign(rho) * (1 - 1e-12)
                    kept *= 1 - rho * rho
                    shrink = np.sqrt(1 - rho * rho)
                    grow = 1 / shrink
                    for c in range(len(top)):
                        turned = (top[c] - rho * low[c]) * grow
                        top[c] = turned
                        low[c] = shrink * low[c] - rho * turned
            steps[b, lag - 1] = np.log(kept + 1e-300)
    return squares, steps

"""Compiled loops for several variables: lagged products, and the block Levinson recursion."""

import numpy as np

from .._compile.functions import clip, log
from .._compile.lanes import LaneList, blocks, empty, repeated, rows_of, sqrt
from .._compile.loops import Cube, Matrix, OutMatrix, compiled, compiled_sum, step
from .._core.types import Array
from .correlogram import LARGEST_CORRELATION, LEAST_VARIANCE


@step
def _whiten(strip: LaneList, k: int, width: int) -> None:
    """Turn each k by k block C of a strip into L^-1 C L^-T, where L L^T is its first block."""
    root = empty(k * k)  # L, with its diagonal inverted
    for i in range(k):
        for j in range(i + 1):
            rest = strip[i * width + j]
            for h in range(j):
                rest -= root[i * k + h] * root[j * k + h]
            root[i * k + j] = 1.0 / sqrt(rest) if i == j else rest * root[j * k + j]
    for i in range(k):
        for c in range(width):
            rest = strip[i * width + c]
            for h in range(i):
                rest -= root[i * k + h] * strip[h * width + c]
            strip[i * width + c] = rest * root[i * k + i]
    for head in range(0, k * width, k):
        for j in range(k):
            rest = strip[head + j]
            for h in range(j):
                rest -= root[j * k + h] * strip[head + h]
            strip[head + j] = rest * root[j * k + j]


@compiled
def block_terms(correlations: Matrix, k: int, squares: OutMatrix, steps: OutMatrix) -> None:
    """Fill in, at lags 1..m, the whitened sums of squares and the steps in log det.

    A row of ``correlations`` holds a series' k by k matrices at lags 0..m. A step is the change in
    the log determinant of the prediction error covariance when the predictor gains that lag.
    """
    m = squares.shape[1]
    width = (m + 1) * k
    # The two generators of Schur's algorithm start as the first block row of the Toeplitz matrix.
    upper = empty(k * width)
    lower = empty(k * width)
    for first in blocks(correlations.shape[0]):
        given = rows_of(correlations, first)
        for lag in range(m + 1):
            for i in range(k):
                for j in range(k):
                    upper[i * width + lag * k + j] = given[(lag * k + i) * k + j]
        _whiten(upper, k, width)

        for lag in range(1, m + 1):
            total = repeated(0.0)
            for i in range(k):
                for c in range(i * width + lag * k, i * width + (lag + 1) * k):
                    lower[c] = upper[c]
                    total += upper[c] * upper[c]
            rows_of(squares, first)[lag - 1] = total

        for lag in range(1, m + 1):
            unexplained = repeated(1.0)
            # Hyperbolic rotations clear the lower generator's block at this lag.
            for j in range(k):
                for i in range(k):
                    top = j * width
                    bottom = i * width + lag * k
                    ratio = lower[bottom + j] / upper[top + j]
                    rho = clip(ratio, -LARGEST_CORRELATION, LARGEST_CORRELATION)
                    unexplained *= 1.0 - rho * rho
                    shrink = sqrt(1.0 - rho * rho)
                    grow = 1.0 / shrink
                    for c in range(j, width - lag * k):
                        turned = (upper[top + c] - rho * lower[bottom + c]) * grow
                        lower[bottom + c] = shrink * lower[bottom + c] - rho * turned
                        upper[top + c] = turned
            rows_of(steps, first)[lag - 1] = log(unexplained + LEAST_VARIANCE)


@compiled_sum
def block_products(padded: Cube, n: int) -> Array:
    """Do what `lagged_products` does, four lags in each pass, which saves most of the loads."""
    size, k, length = padded.shape
    n_lags = length - n + 1
    in_fours = n_lags - n_lags % 4
    products = np.empty((size, n_lags, k, k))
    for b in range(size):
        for i in range(k):
            for j in range(k):
                early = padded[b, j]
                for lag in range(0, in_fours, 4):
                    late = padded[b, i, lag:]
                    one = two = three = four = 0.0
                    for t in range(n):
                        one += early[t] * late[t]
                        two += early[t] * late[t + 1]
                        three += early[t] * late[t + 2]
                        four += early[t] * late[t + 3]
                    products[b, lag, i, j] = one
                    products[b, lag + 1, i, j] = two
                    products[b, lag + 2, i, j] = three
                    products[b, lag + 3, i, j] = four
                for lag in range(in_fours, n_lags):
                    late = padded[b, i, lag:]
                    total = 0.0
                    for t in range(n):
                        total += early[t] * late[t]
                    products[b, lag, i, j] = total
    return products

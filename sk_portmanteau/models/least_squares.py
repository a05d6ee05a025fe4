"""Least squares on lagged values and fixed regressors: AR, VAR and plain regressions.

The compiled loops take batches of shape (replicate, variable, time).
In the refits, ``basis`` has an orthonormal row for each fixed regressor, only the first ``n_fit``
residuals enter the fit, and ``unit`` brings each variable to about unit size.
"""

import numpy as np

from .._compile.lanes import blocks, empty, repeated, rows_of
from .._compile.loops import (
    Cube,
    Indices,
    Matrix,
    OutCube,
    OutMatrix,
    Vector,
    compiled,
    compiled_sum,
    step,
)
from .._core.types import Array
from .base import FittedModel, adjust_for_leverage, magnitude, orthonormal
from .polynomials import Factor, arma_gradients, varma_gradients

#: The normal equations are given up when a lag keeps less than this share of its sum of squares.
_ILL_CONDITIONED = 1e-6
#: Gram-Schmidt drops a lag that keeps less than this share.
_REDUNDANT = 1e-24

#: Past this length, a full batch of replicates no longer fits in the processor's cache.
_LONG_SERIES = 2**15


@compiled
def recur(innovations: Matrix, fixed: Matrix, ar: Cube, lags: Indices, out: OutMatrix) -> None:
    """Run the autoregression. A row of ``innovations`` and ``out`` holds all of one replicate.

    ``fixed`` has shape (time, variable): the start-up values, then the non-random part.
    """
    total, k = fixed.shape
    n = innovations.shape[1] // k
    start = total - n
    # The recent past is kept in a ring, whose length is a power of two.
    length = 1
    while length <= start:
        length *= 2
    recent = empty(length * k)
    for first in blocks(innovations.shape[0]):
        shocks = rows_of(innovations, first)
        series = rows_of(out, first)
        for t in range(total):
            for i in range(k):
                value = repeated(fixed[t, i])
                if t >= start:
                    value += shocks[i * n + t - start]
                    for term in range(lags.shape[0]):
                        past = ((t - lags[term]) & (length - 1)) * k
                        for j in range(k):
                            value += ar[term, i, j] * recent[past + j]
                recent[(t & (length - 1)) * k + i] = series[i * total + t] = value


@compiled
def recur_alone(
    innovations: Matrix, fixed: Vector, ar: Vector, lags: Indices, out: OutMatrix
) -> None:
    """Do the same for one variable, a replicate at a time: long series come too few for lanes."""
    size, n = innovations.shape
    start = len(fixed) - n
    # A step waits for the one before it, so that value is not fetched back from memory.
    n_near = int(len(lags) > 0 and lags[0] == 1)
    near_weight = ar[0] if n_near else 0.0
    for b in range(size):
        value = 0.0
        for t in range(start):
            value = out[b, t] = fixed[t]
        for t in range(n):
            now = np.uint64(start + t)  # unsigned, to spare the check for a negative index
            rest = fixed[now] + innovations[b, t]
            for term in range(n_near, len(lags)):
                rest += ar[term] * out[b, now - np.uint64(lags[term])]
            value = out[b, now] = rest + near_weight * value


@step
def _dot(left: Array, right: Array, n: int) -> float:
    total = 0.0
    for t in range(n):
        total += left[t] * right[t]
    return total


@step
def _assign(target: Array, weight: float, source: Array, n: int) -> None:
    for t in range(n):
        target[t] = weight * source[t]


@step
def _subtract(target: Array, weight: float, source: Array, n: int) -> None:
    for t in range(n):
        target[t] -= weight * source[t]


@step
def _lagged_gram(values: Array, starts: Array, k: int, n_fit: int, gram: Array) -> None:
    """Fill the lower triangle with the products of the columns that begin at ``starts``."""
    for c in range(len(starts)):
        column = values[starts[c] :]
        for o in range(c + 1):
            other = values[starts[o] :]
            if o >= k and starts[c - k] - starts[c] == starts[o - k] - starts[o] == 1:
                # The pair one lag earlier shares all its terms but one.
                gained = column[0] * other[0]
                lost = column[n_fit] * other[n_fit]
                gram[c, o] = gram[c - k, o - k] + gained - lost
            else:
                gram[c, o] = _dot(column, other, n_fit)


@step
def _solve(gram: Array, norms: Array, k: int) -> bool:
    """Leave the coefficients in the first k columns, by Gauss-Jordan; say if they are accurate."""
    accurate = True
    for c in range(len(gram) - 1, k - 1, -1):
        accurate &= gram[c, c] > _ILL_CONDITIONED * norms[c]
        scale = 1 / gram[c, c]
        for j in range(c):
            gram[c, j] *= scale
        for o in range(k, len(gram)):
            if o != c:
                _subtract(gram[o], gram[o, c], gram[c], c)
    return accurate


@compiled_sum
def by_products(
    series: Cube, lags: Indices, basis: Matrix, n_fit: int, unit: Vector, residuals: OutCube
) -> None:
    """Fill in residuals by the normal equations; a NaN comes first where those lose too much."""
    size, k, total = series.shape
    n_fixed, n = basis.shape
    n_columns = (len(lags) + 1) * k  # the responses, then their lags
    scaled = np.empty(k * total)
    gram = np.empty((n_columns, n_columns))
    loads = np.empty((n_columns, n_fixed))
    norms = np.empty(n_columns)
    starts = np.empty(n_columns, np.int64)  # of each column, in `scaled`
    for c in range(n_columns):
        lag = lags[c // k - 1] if c >= k else 0
        starts[c] = (c % k + 1) * total - n - lag

    for b in range(size):
        for i in range(k):
            _assign(scaled[i * total :], unit[i], series[b, i], total)
        _lagged_gram(scaled, starts, k, n_fit, gram)
        # Take the fixed regressors out of every column.
        for c in range(n_columns):
            norms[c] = gram[c, c]
            for f in range(n_fixed):
                loads[c, f] = _dot(scaled[starts[c] :], basis[f], n_fit)
            for o in range(c + 1):
                for f in range(n_fixed):
                    gram[c, o] -= loads[c, f] * loads[o, f]
                gram[o, c] = gram[c, o]
        accurate = _solve(gram, norms, k)

        for i in range(k):
            target = residuals[b, i]
            _assign(target, 1.0, series[b, i, total - n :], n)
            for c in range(k, n_columns):
                _subtract(target, gram[c, i] / unit[i], scaled[starts[c] :], n)
                for f in range(n_fixed):
                    loads[i, f] -= gram[c, i] * loads[c, f]
            for f in range(n_fixed):
                _subtract(target, loads[i, f] / unit[i], basis[f], n)
        if not accurate:
            residuals[b, 0, 0] = np.nan


@compiled_sum
def by_gram_schmidt(series: Cube, lags: Indices, basis: Matrix, n_fit: int, unit: Vector) -> Array:
    """Return residuals by modified Gram-Schmidt, which stays accurate near a unit root."""
    size, k, total = series.shape
    n_fixed, n = basis.shape
    n_regressors = n_fixed + len(lags) * k
    residuals = np.empty((size, k, n))
    columns = np.empty((n_regressors + k, n))  # the fixed regressors, the lags, the responses
    norms = np.ones(n_regressors)
    for c in range(n_fixed):
        _assign(columns[c], 1.0, basis[c], n)

    for b in range(size):
        for c in range(n_fixed, n_regressors + k):
            term, i = divmod(c - n_fixed, k)
            lag = lags[term] if c < n_regressors else 0
            column = columns[c]
            _assign(column, unit[i], series[b, i, total - n - lag :], n)
            before = _dot(column, column, n)
            for o in range(min(c, n_regressors)):
                _subtract(column, _dot(columns[o], column, n_fit) / norms[o], columns[o], n)
            if c < n_regressors:
                norm = _dot(column, column, n_fit)
                norms[c] = norm if norm > _REDUNDANT * before else np.inf  # inf drops it
            else:
                _assign(residuals[b, i], 1 / unit[i], column, n)
    return residuals


class LeastSquares(FittedModel):
    """A regression of each variable on lags of all of them and on fixed regressors.

    Parameters
    ----------
    series
        Shape (time, variable). The points before the first residual start every replicate.
    residuals
        The fitted model's residuals.
    lags, ar
        The lags used, and for each a matrix with a row for each equation.
    regressors
        A row for each residual.
    n_fit
        How many residuals the parameters were estimated on; all by default.
    deterministic
        Whether the regressors are only trends and seasons, which the limiting laws assume.
    """

    def __init__(
        self,
        series: Array,
        residuals: Array,
        lags: Array,
        ar: Array,
        regressors: Array,
        n_fit: int | None = None,
        deterministic: bool = True,
    ) -> None:
        self.series = series
        self.residuals = residuals
        self.lags = lags.astype(np.int64)
        self.ar = ar
        self.model_df = len(lags)
        self.deterministic = deterministic
        if series.shape[1] == 1 and len(series) > _LONG_SERIES:
            self.batch_width = 1
        self.n_fit = len(residuals) if n_fit is None else n_fit
        self.basis = np.ascontiguousarray(orthonormal(regressors, self.n_fit).T)
        self.unit = 1 / magnitude(series)
        # Each point less its lagged terms and its residual: start-up values, then the fixed part.
        self.start = start = len(series) - len(residuals)
        self.fixed = series.copy()
        self.fixed[start:] -= residuals
        for lag, matrix in zip(lags, ar, strict=True):
            self.fixed[start:] -= series[start - lag : len(series) - lag] @ matrix.T

    def simulate(self, innovations: Array) -> Array:
        size, _, k = innovations.shape
        shocks = innovations.swapaxes(1, 2).reshape(size, -1)
        series = np.empty((size, self.fixed.size))
        if self.batch_width == 1:
            recur_alone(shocks, self.fixed[:, 0], self.ar.ravel(), self.lags, series)
        else:
            recur(shocks, self.fixed, self.ar, self.lags, series)
        return series.reshape(size, k, -1).swapaxes(1, 2)

    def refit(self, series: Array) -> Array:
        rows = series.swapaxes(1, 2)
        design = self.lags, self.basis, self.n_fit, self.unit
        residuals = np.empty((*rows.shape[:2], len(self.residuals)))
        by_products(rows, *design, residuals)
        inaccurate = np.isnan(residuals[:, 0, 0])
        if inaccurate.any():
            residuals[inaccurate] = by_gram_schmidt(rows[inaccurate], *design)
        return residuals.swapaxes(1, 2)

    def leverage_adjusted(self) -> Array:
        return adjust_for_leverage(self.residuals, self.series, self.lags, self.basis.T, self.n_fit)

    def gradients(self, length: int) -> Array | None:
        if not self.model_df:
            return np.zeros((length, *self.ar.shape[1:], 0))
        if not self.deterministic:
            return None
        if self.ar.shape[1] > 1:
            return varma_gradients(self.ar, self.ar[:0], self.residuals, length)
        factor = Factor.all_free(self.lags, self.ar.ravel(), autoregressive=True)
        return arma_gradients([factor], length)

"""Least squares on lagged values and fixed regressors: AR, VAR and plain regressions."""

import numpy as np

from .._compile import summing_kernel
from .._types import Array
from .base import FittedModel, magnitude, orthonormal
from .gradients import arma_gradients, varma_gradients
from .polynomials import Factor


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
        self.residuals, self.lags, self.ar = residuals, lags.astype(np.int64), ar
        self.model_df, self.deterministic = len(lags), deterministic
        self.n_fit = len(residuals) if n_fit is None else n_fit
        self.basis = np.ascontiguousarray(orthonormal(regressors, self.n_fit).T)
        self.start = len(series) - len(residuals)
        # Each point less its lagged terms and its residual: start-up values, then the fixed part.
        self.fixed = series.copy()
        self.fixed[self.start :] -= residuals
        for lag, matrix in zip(lags, ar, strict=True):
            self.fixed[self.start :] -= series[self.start - lag : len(series) - lag] @ matrix.T
        self.unit = 1 / magnitude(series)

    def simulate(self, innovations: Array) -> Array:
        arrays = map(np.ascontiguousarray, (innovations.swapaxes(1, 2), self.fixed, self.ar))
        return _recur(*arrays, self.lags).swapaxes(1, 2)

    def refit(self, series: Array) -> Array:
        rows = np.ascontiguousarray(series.swapaxes(1, 2))
        return _regress(rows, self.lags, self.basis, self.n_fit, self.unit).swapaxes(1, 2)

    def gradients(self, length: int) -> Array | None:
        if not self.model_df:
            return np.zeros((length, *self.ar.shape[1:], 0))
        if not self.deterministic:
            return None
        if self.ar.shape[1] > 1:
            return varma_gradients(self.ar, self.ar[:0], self.residuals, length)
        factor = Factor(True, self.lags, self.ar.ravel(), np.ones(self.model_df, bool))
        return arma_gradients([factor], length)


@summing_kernel
def _recur(innovations: Array, fixed: Array, ar: Array, lags: Array) -> Array:
    """Run the autoregression; batches have shape (replicate, variable, time) here."""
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
def _regress(series: Array, lags: Array, basis: Array, n_fit: int, unit: Array) -> Array:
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

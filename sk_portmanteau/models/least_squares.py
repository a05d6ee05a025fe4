"""Least squares on lagged values and fixed regressors: AR, VAR and plain regressions."""

import numpy as np

from .._types import Array
from .base import FittedModel, magnitude, orthonormal
from .gradients import arma_gradients, varma_gradients
from .kernels.least_squares import by_gram_schmidt, by_products, recur, recur_alone
from .leverage import unshrink
from .polynomials import Factor

#: Past this length, a full batch of replicates no longer fits in the processor's cache.
_LONG_SERIES = 2**15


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

    def unshrunk(self) -> Array:
        return unshrink(self.residuals, self.series, self.lags, self.basis.T, self.n_fit)

    def gradients(self, length: int) -> Array | None:
        if not self.model_df:
            return np.zeros((length, *self.ar.shape[1:], 0))
        if not self.deterministic:
            return None
        if self.ar.shape[1] > 1:
            return varma_gradients(self.ar, self.ar[:0], self.residuals, length)
        factor = Factor.all_free(self.lags, self.ar.ravel(), autoregressive=True)
        return arma_gradients([factor], length)

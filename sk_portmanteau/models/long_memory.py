"""ARFIMA and fractional Gaussian noise: exact likelihood about the sample mean."""

from dataclasses import dataclass

import numpy as np

from .._types import Array
from .gradients import arma_gradients
from .kernels.long_memory import autocovariances, levinson
from .kernels.tasks import FILTER, SIMULATE
from .likelihood import LikelihoodModel
from .polynomials import Factor, from_partials
from .quasi_newton import Box

#: The search stays this far inside the stationary, invertible region.
_LARGEST_D = 0.499
_LARGEST_PARTIAL = 0.995
#: Starts for (d, the first AR partial): d and a large AR root can trade places.
_STARTS = [(0.0, 0.0), (0.35, 0.0)]
_STARTS_WITH_AR = [*_STARTS, (-0.3, 0.8), (0.3, 0.8)]


@dataclass(frozen=True)
class Filtered:
    """Standardized one-step errors and their variances, up to a constant; a row a series."""

    errors: Array
    variances: Array


@dataclass(frozen=True)
class Process:
    """An ARFIMA(p, d, q) process or, if ``noise``, fractional Gaussian noise with H = d + 1/2.

    Its parameters are d, then the partial autocorrelations of the AR and of the MA polynomial.
    ``d`` fixes the first.
    """

    p: int = 0
    q: int = 0
    d: float | None = None
    noise: bool = False

    def box(self, start: Array) -> Box:
        """Bound a search from ``start`` to the stationary, invertible region."""
        upper = np.r_[_LARGEST_D, np.full(self.p + self.q, _LARGEST_PARTIAL)]
        lower = -upper
        if self.d is not None:
            lower[0] = upper[0] = self.d
        return Box(np.clip(start, lower, upper), lower, upper)

    def ar(self, params: Array) -> Array:
        """Return the coefficients of 1 - sum(ar B^i)."""
        return from_partials(params[1 : self.p + 1])

    def ma(self, params: Array) -> Array:
        """Return the coefficients of 1 + sum(ma B^j)."""
        return -from_partials(params[self.p + 1 :])

    def _autocovariances(self, params: Array, n: int) -> Array:
        return autocovariances(params[0], self.ar(params).T, self.ma(params).T, self.noise, n)

    def _run(self, task: int, series: Array, rows: Array, params: Array) -> Filtered:
        n = series.shape[1]
        out, variances = np.empty((2, len(rows), n))
        levinson(task, series, rows, self._autocovariances(params, n + 1), out, variances)
        return Filtered(out, variances)

    def filter(self, series: Array, rows: Array, params: Array) -> Filtered:
        """Filter each zero-mean ``series[rows[i]]`` by ``params[:, i]``."""
        return self._run(FILTER, series, rows, params)

    def simulate(self, errors: Array, params: Array) -> Array:
        """Return the series that have these standardized errors; all share ``params``."""
        size = len(errors)
        return self._run(SIMULATE, errors, np.arange(size), np.tile(params[:, None], size)).errors

    def forecast_weights(self, params: Array, n: int, ahead: int) -> Array:
        """Return the Cholesky factor of the covariance of ``ahead`` points given ``n`` before."""
        gamma = self._autocovariances(params[:, None], n + ahead)[0]
        weights = np.zeros((ahead, ahead))
        # Schur's recursion gives the whole Toeplitz factor a column at a time.
        column = rest = gamma / np.sqrt(gamma[0])
        for t in range(1, n + ahead):
            shifted = column[:-1]
            rest = rest[1:]
            rho = rest[0] / shifted[0]
            shrink = np.sqrt(1 - rho**2)
            column = (shifted - rho * rest) / shrink
            rest = (rest - rho * shifted) / shrink
            if t >= n:
                weights[t - n :, t - n] = column
        return weights


class LongMemory(LikelihoodModel):
    """A long-memory process with given parameters, estimated on the first ``n_fit`` points."""

    batch_width = 1

    def __init__(self, series: Array, process: Process, params: Array, n_fit: int) -> None:
        self.process = process
        self.params = params
        self.n_fit = n_fit
        self.box = process.box(params)
        self.model_df = len(self.box.free)
        self.residuals = self.errors(self.prepare(series[None, :, None]), params[:, None]).T

    def prepare(self, series: Array) -> Array:
        return series[..., 0] - series[:, : self.n_fit, 0].mean(axis=1, keepdims=True)

    def objective(self, series: Array, rows: Array, params: Array) -> Array:
        filtered = self.process.filter(series[:, : self.n_fit], rows, params)
        squares = np.vecdot(filtered.errors, filtered.errors)
        return 0.5 * (self.n_fit * np.log(squares) + np.log(filtered.variances).sum(axis=1))

    def errors(self, series: Array, params: Array) -> Array:
        return self.process.filter(series, np.arange(len(series)), params).errors

    def drive(self, innovations: Array) -> Array:
        return self.prepare(self.process.simulate(innovations[..., 0], self.params)[..., None])

    def gradients(self, length: int) -> Array | None:
        process = self.process
        if process.noise:
            return None
        factors = []
        if process.p:
            lags = np.arange(1, process.p + 1)
            factors.append(Factor.all_free(lags, process.ar(self.params), autoregressive=True))
        if process.q:
            lags = np.arange(1, process.q + 1)
            factors.append(Factor.all_free(lags, process.ma(self.params), autoregressive=False))
        filters = arma_gradients(factors, length)
        if process.d is not None:
            return filters
        by_d = 1 / np.arange(1.0, length + 1)  # the series of -log(1 - B)
        return np.concatenate([filters, by_d[:, None, None, None]], axis=-1)


def fit_long_memory(series: Array, process: Process) -> Array:
    """Return the parameters with the highest likelihood, from several starts."""
    estimates = []
    values = []
    for d, first_partial in _STARTS_WITH_AR if process.p else _STARTS:
        start = np.r_[d, np.zeros(process.p + process.q)]
        start[1:2] = first_partial
        model = LongMemory(series, process, process.box(start).start, len(series))
        centred = model.prepare(series[None, :, None])
        params = model.estimate(centred)
        estimates.append(params[:, 0])
        values.append(model.objective(centred, np.zeros(1, int), params)[0])
    return estimates[int(np.nan_to_num(values, nan=np.inf).argmin())]

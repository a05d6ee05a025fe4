"""GARCH and GJR volatility around a linear mean, with Gaussian or Student's t likelihood."""

from functools import cached_property

import numpy as np
from scipy.special import gammaln

from .._compile import kernel
from .._types import Array
from .likelihood import LikelihoodModel
from .quasi_newton import Box

_LANES = 64


class Garch(LikelihoodModel):
    """A GARCH(p, o, q) model whose residuals are standardized by the fitted volatility.

    Parameters
    ----------
    series
        The observations; those before the first row of ``regressors`` start the mean equation.
    lag_weights
        Row l - 1 says how the value l steps back enters each lagged term of the mean.
    regressors
        The fixed terms of the mean, a row for each residual.
    mean
        Coefficients of the lagged terms, then of the fixed ones.
    omega, alpha, gamma, beta
        The variance equation; ``gamma`` is the extra weight of negative errors.
    nu
        Degrees of freedom of the t likelihood; ``None`` for the Gaussian one.
    """

    tolerance = 1e-2  # standardized residuals barely move with the last digits of a variance

    def __init__(
        self,
        series: Array,
        lag_weights: Array,
        regressors: Array,
        mean: Array,
        omega: float,
        alpha: Array,
        gamma: Array,
        beta: Array,
        nu: float | None = None,
    ) -> None:
        self.lag_weights, self.model_df = lag_weights, lag_weights.shape[1]
        self.order = len(alpha), len(gamma), len(beta)
        self.arch_terms = max(len(alpha), len(gamma)) + len(beta)
        self.student, self.n_mean = nu is not None, len(mean)
        self.start = len(series) - len(regressors)
        # Work where the errors and the regressors have unit size.
        fixed = mean[self.model_df :]
        errors = series[self.start :] - self._lagged(series[None])[0] @ mean[: self.model_df]
        self.scale = float(np.sqrt(np.mean((errors - regressors @ fixed) ** 2)))
        sizes = np.maximum(np.sqrt(np.mean(regressors**2, axis=0)), 1e-300)
        self.regressors = np.ascontiguousarray(regressors / sizes)
        self.series = series[None] / self.scale
        # Stick-breaking shares of the persistence turn arch's constraints into a box.
        both = min(len(alpha), len(gamma))
        negative = gamma + np.r_[alpha[:both], np.zeros(len(gamma) - both)]
        parts = np.maximum(np.r_[alpha[:both] / 2, alpha[both:], negative / 2, beta], 0)
        shares = np.minimum(parts / np.maximum(1 - (parts.cumsum() - parts), 1e-12), 1)
        rows = [(value, -np.inf, np.inf) for value in mean[: self.model_df]]
        rows += [(value, -np.inf, np.inf) for value in fixed * sizes / self.scale]
        rows += [(np.clip(omega / self.scale**2, 1e-8, 10), 1e-8, 10.0)]
        rows += [(share, 0.0, 1.0) for share in shares]
        rows += [] if nu is None else [(1 / nu, 1 / 500, 1 / 2.05)]
        self.box = Box(*np.array(rows).T.copy())
        self._backcasts: tuple[Array, Array] | None = None
        self.residuals = self.errors(self.series, self.box.start[:, None].copy()).T

    def _lagged(self, series: Array) -> Array:
        """Return the lagged terms of the mean, shape (series, time, term)."""
        terms = np.zeros((len(series), series.shape[1] - self.start, self.model_df))
        for lag, weights in enumerate(self.lag_weights, 1):
            terms += series[:, self.start - lag : -lag, None] * weights
        return terms

    def _backcast(self, series: Array) -> Array:
        """Start the variance as arch does: from the first least-squares residuals, decaying."""
        cached = self._backcasts
        if cached is not None and cached[0] is series:
            return cached[1]
        basis, errors = np.linalg.qr(self.regressors)[0], series[:, self.start :]
        if self.model_df:
            terms = self._lagged(series)
            terms -= basis @ (basis.T @ terms)
            crossed = terms.swapaxes(1, 2)
            inverse = np.linalg.pinv(np.nan_to_num(crossed @ terms, posinf=0, neginf=0))
            errors = errors - (terms @ (inverse @ (crossed @ errors[..., None])))[..., 0]
        early = errors[:, :75] - np.vecdot(errors[:, None], basis.T) @ basis[:75].T
        weights = 0.94 ** np.arange(early.shape[1])
        backcast = np.vecdot(early**2, weights / weights.sum())
        self._backcasts = series, backcast
        return backcast

    def _run(
        self, series: Array, rows: Array, params: Array, first: Array, out: Array, simulate: bool
    ) -> Array:
        p, o, q = self.order
        shares = params[self.n_mean + 1 :][: p + o + q]
        parts = shares * np.cumprod(np.vstack([np.ones(len(rows)), 1 - shares[:-1]]), axis=0)
        positive, negative = np.zeros((2, max(p, o), len(rows)))
        positive[:p] = negative[:p] = parts[:p]
        positive[:o] *= 2
        negative[:o] = 2 * parts[p : p + o]
        nu = 1 / params[-1] if self.student else np.empty(0)
        ar = np.einsum("lj,jb->lb", self.lag_weights, params[: self.model_df])
        mean = np.ascontiguousarray(ar), params[self.model_df : self.n_mean], self.regressors
        variance = params[self.n_mean], positive, negative, parts[p + o :], first
        value = _volatility(series, rows, *mean, *variance, nu, out, simulate)
        if self.student:
            constant = gammaln((nu + 1) / 2) - gammaln(nu / 2) - 0.5 * np.log(nu - 2)
            value -= len(self.regressors) * constant
        return value

    def objective(self, series: Array, rows: Array, params: Array) -> Array:
        return self._run(
            series, rows, params, self._backcast(series)[rows], np.empty((0, 0)), False
        )

    def errors(self, series: Array, params: Array) -> Array:
        out = np.empty_like(series)
        self._run(series, np.arange(len(series)), params, self._backcast(series), out, False)
        return out[:, self.start :]

    @cached_property
    def curvature(self) -> Array:
        # Standardized errors show only half of the information about the variance.
        factors = np.where(np.arange(len(self.box.start)) < self.n_mean, 1, np.sqrt(2))
        return super().curvature * np.outer(factors, factors)

    def drive(self, innovations: Array) -> Array:
        size = len(innovations)
        out = np.tile(self.series, (size, 1))
        out[:, self.start :] = innovations[..., 0]
        params = np.tile(self.box.start[:, None], size)
        first = np.repeat(self._backcast(self.series), size)
        self._run(out, np.arange(size), params, first, out, True)
        return out


def fit_garch(errors: Array) -> Garch:
    """Fit a zero-mean Gaussian GARCH(1,1) to a series of errors."""

    def model(omega: float, alpha: float, beta: float) -> Garch:
        none = np.empty(0)
        mean = np.empty((0, 0)), np.empty((len(errors), 0)), none
        return Garch(errors, *mean, omega, np.array([alpha]), none, np.array([beta]))

    fits = []
    for alpha, beta in ((0.1, 0.8), (0.2, 0.1)):
        guess = model((1 - alpha - beta) * float(np.mean(errors**2)), alpha, beta)
        params = guess.estimate(guess.series)
        fits.append((guess.objective(guess.series, np.zeros(1, int), params)[0], *params[:, 0]))
    _, omega, alpha, share = min(fits)
    return model(omega * guess.scale**2, alpha, share * (1 - alpha))


@kernel
def _volatility(
    series: Array,
    rows: Array,
    ar: Array,
    slopes: Array,
    regressors: Array,
    omega: Array,
    positive: Array,
    negative: Array,
    beta: Array,
    first: Array,
    nu: Array,
    out: Array,
    simulate: bool,
) -> Array:
    """Return negative log likelihoods, less constants; ``out`` receives errors or simulations.

    To simulate, pass one array as ``series`` and ``out``: shocks are replaced as they are used.
    """
    n, start = len(regressors), series.shape[1] - len(regressors)
    depth = max(len(positive), len(beta))
    objective, error, shock = np.zeros(len(rows)), np.empty(_LANES), np.empty(_LANES)
    variance, product = np.empty(_LANES), np.empty(_LANES)
    tails, squares = np.empty(_LANES), np.empty(_LANES)
    # Row i is what the past has already added to the variance i + 1 steps ahead.
    owed, weights = np.zeros((depth + 1, _LANES)), np.zeros((3, depth, _LANES))
    for low in range(0, len(rows), _LANES):
        lanes, picked = min(_LANES, len(rows) - low), rows[low:]
        for w in range(lanes):
            product[w], tails[w], squares[w], owed[depth, w] = 1.0, 1.0, 0.0, omega[low + w]
            for i in range(depth - 1, -1, -1):
                if i < len(positive):
                    weights[0, i, w], weights[1, i, w] = positive[i, low + w], negative[i, low + w]
                if i < len(beta):
                    weights[2, i, w] = beta[i, low + w]
                persistence = (weights[0, i, w] + weights[1, i, w]) / 2 + weights[2, i, w]
                owed[i, w] = owed[i + 1, w] + persistence * first[low + w]
        for t in range(n):
            for w in range(lanes):
                error[w] = series[np.uint64(picked[w]), start + t]
            if simulate:
                for w in range(lanes):
                    shock[w], error[w] = error[w] * np.sqrt(owed[0, w]), 0.0
            for j in range(len(slopes)):
                slope, x = slopes[j, low:], regressors[t, j]
                for w in range(lanes):
                    error[w] -= slope[w] * x
            for j in range(len(ar)):
                for w in range(lanes):
                    error[w] -= ar[j, low + w] * series[np.uint64(picked[w]), start + t - 1 - j]
            if simulate:  # `error` holds minus the mean
                for w in range(lanes):
                    out[low + w, start + t], error[w] = shock[w] - error[w], shock[w]
            for w in range(lanes):
                variance[w] = owed[0, w]
                product[w] *= owed[0, w]
                squares[w] += error[w] ** 2 / owed[0, w]
            if len(out) and not simulate:
                for w in range(lanes):
                    out[low + w, start + t] = error[w] / np.sqrt(variance[w])
            if len(nu):
                degrees = nu[low:]
                for w in range(lanes):
                    tails[w] *= 1 + error[w] ** 2 / (variance[w] * (degrees[w] - 2))
            for i in range(depth):
                for w in range(lanes):
                    up, down = weights[0, i, w], weights[1, i, w]
                    news = (up if error[w] > 0 else down) * error[w] ** 2
                    owed[i, w] = owed[i + 1, w] + news + weights[2, i, w] * variance[w]
            if t % 32 == 31 or t == n - 1:
                for w in range(lanes):
                    objective[low + w] += 0.5 * np.log(product[w])
                    if len(nu):
                        objective[low + w] += 0.5 * (nu[low + w] + 1) * np.log(tails[w])
                    product[w] = tails[w] = 1.0
        for w in range(0 if len(nu) else lanes):
            objective[low + w] += 0.5 * squares[w]
    return objective

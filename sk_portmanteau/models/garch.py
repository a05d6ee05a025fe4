"""GARCH and GJR volatility around a linear mean, with Gaussian or Student's t likelihood."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np
from scipy.special import digamma, gammaln

from .._types import Array
from .kernels.garch import volatility
from .kernels.tasks import FILTER, SCORE, SIMULATE
from .likelihood import LikelihoodModel
from .quasi_newton import Box, Evaluation

# arch's backcast, and its bounds: omega's are in units of the errors' variance.
_BACKCAST_POINTS = 75
_BACKCAST_DECAY = 0.94
_OMEGA_BOUNDS = 1e-8, 10.0
_INVERSE_NU_BOUNDS = 1 / 500, 1 / 2.05
#: `fit_garch` starts from a persistent and from a short-lived (alpha, beta).
_STARTS = (0.1, 0.8), (0.2, 0.1)


@dataclass(frozen=True)
class _Backcasts:
    series: Array
    values: Array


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
        self.lag_weights = lag_weights
        self.model_df = lag_weights.shape[1]
        self.order = len(alpha), len(gamma), len(beta)
        self.arch_terms = max(len(alpha), len(gamma)) + len(beta)
        self.student = nu is not None
        self.n_mean = len(mean)
        self.start = len(lag_weights)

        # Work where the errors and the regressors have unit size.
        lag_slopes, fixed_slopes = np.split(mean, [self.model_df])
        errors = series[self.start :] - self._lagged(series[None])[0] @ lag_slopes
        self.scale = float(np.sqrt(np.mean((errors - regressors @ fixed_slopes) ** 2)))
        sizes = np.maximum(np.sqrt(np.mean(regressors**2, axis=0)), np.finfo(float).tiny)
        self.regressors = np.ascontiguousarray(regressors / sizes)
        self.series = series[None] / self.scale

        slopes = [*lag_slopes, *(fixed_slopes * sizes / self.scale)]
        ranges = [(slope, -np.inf, np.inf) for slope in slopes]
        ranges.append((np.clip(omega / self.scale**2, *_OMEGA_BOUNDS), *_OMEGA_BOUNDS))
        ranges += [(share, 0.0, 1.0) for share in _shares(alpha, gamma, beta)]
        if nu is not None:
            ranges.append((1 / nu, *_INVERSE_NU_BOUNDS))
        self.box = Box(*np.array(ranges).T.copy())

        self._latest: _Backcasts | None = None
        self._observed_backcast = self._backcasts(self.series)
        self.residuals = self.errors(self.series, self.box.starts(1)).T

    def _lagged(self, series: Array) -> Array:
        """Return the lagged terms of the mean, shape (series, time, term)."""
        terms = np.zeros((len(series), series.shape[1] - self.start, self.model_df))
        for lag, weights in enumerate(self.lag_weights, 1):
            terms += series[:, self.start - lag : -lag, None] * weights
        return terms

    @cached_property
    def _basis(self) -> Array:
        return np.linalg.qr(self.regressors)[0]

    def _backcasts(self, series: Array) -> Array:
        """Start the variance as arch does: from the first least-squares residuals, decaying."""
        latest = self._latest  # every step of a search asks for the same ones
        if latest is not None and latest.series is series:
            return latest.values
        basis = self._basis
        errors = series[:, self.start :]
        if self.model_df:
            terms = self._lagged(series)
            terms -= basis @ (basis.T @ terms)
            transposed = terms.swapaxes(1, 2)
            inverse = np.linalg.pinv(np.nan_to_num(transposed @ terms, posinf=0, neginf=0))
            slopes = inverse @ (transposed @ errors[..., None])
            errors = errors - (terms @ slopes)[..., 0]
        loads = np.vecdot(errors[:, None], basis.T)
        early = errors[:, :_BACKCAST_POINTS] - loads @ basis[:_BACKCAST_POINTS].T
        weights = _BACKCAST_DECAY ** np.arange(early.shape[1])
        values = np.vecdot(early**2, weights / weights.sum())
        self._latest = _Backcasts(series, values)
        return values

    def _run(self, task: int, series: Array, params: Array, backcasts: Array, out: Array) -> None:
        model = params, backcasts, self.lag_weights, self.regressors, *self.order
        volatility(task, series, np.arange(len(series)), *model, out, np.empty(0), np.empty((0, 0)))

    def evaluate(self, series: Array, rows: Array, params: Array) -> Evaluation:
        values = np.empty(len(rows))
        gradients = np.empty(params.shape)
        backcasts = self._backcasts(series)[rows]
        model = params, backcasts, self.lag_weights, self.regressors, *self.order
        volatility(SCORE, series, rows, *model, np.empty((0, 0)), values, gradients)
        if self.student:
            # The log of the t density's constant, and its derivative by nu.
            nu = 1 / params[-1]
            constant = gammaln((nu + 1) / 2) - gammaln(nu / 2) - 0.5 * np.log(nu - 2)
            by_nu = 0.5 * (digamma((nu + 1) / 2) - digamma(nu / 2) - 1 / (nu - 2))
            values -= len(self.regressors) * constant
            gradients[-1] += len(self.regressors) * by_nu * nu**2
        return Evaluation(values, gradients)

    def objective(self, series: Array, rows: Array, params: Array) -> Array:
        return self.evaluate(series, rows, params).values

    def errors(self, series: Array, params: Array) -> Array:
        out = np.empty(series.shape)
        self._run(FILTER, series, params, self._backcasts(series), out)
        return out[:, self.start :]

    def _information(self) -> Array:
        # Standardized errors show only half of the information about the variance.
        factors = np.where(np.arange(len(self.box.start)) < self.n_mean, 1, np.sqrt(2))
        return super()._information() * np.outer(factors, factors)

    def drive(self, innovations: Array) -> Array:
        size = len(innovations)
        shocks = innovations[..., 0]
        out = np.empty((size, self.series.shape[1]))
        if self.start:
            out[:, : self.start] = self.series[:, : self.start]
            shocks = np.hstack([out[:, : self.start], shocks])
        backcasts = np.repeat(self._observed_backcast, size)
        self._run(SIMULATE, shocks, self.box.starts(size), backcasts, out)
        return out


def _shares(alpha: Array, gamma: Array, beta: Array) -> Array:
    """Return the share that each weight takes of the persistence that those before it leave."""
    n_paired = min(len(alpha), len(gamma))
    negative = gamma + np.r_[alpha[:n_paired], np.zeros(len(gamma) - n_paired)]
    pieces = np.maximum(np.r_[alpha[:n_paired] / 2, alpha[n_paired:], negative / 2, beta], 0)
    left = 1 - (pieces.cumsum() - pieces)
    return np.minimum(pieces / np.maximum(left, 1e-12), 1)


def fit_garch(errors: Array) -> Garch:
    """Fit a zero-mean Gaussian GARCH(1,1) to a series of errors."""

    def model(omega: float, alpha: float, beta: float) -> Garch:
        nothing = np.empty(0)
        no_mean = np.empty((0, 0)), np.empty((len(errors), 0)), nothing
        return Garch(errors, *no_mean, omega, np.array([alpha]), nothing, np.array([beta]))

    variance = float(np.mean(errors**2))
    fits = []
    for alpha, beta in _STARTS:
        guess = model((1 - alpha - beta) * variance, alpha, beta)
        params = guess.estimate(guess.series)
        value = guess.objective(guess.series, np.zeros(1, int), params)[0]
        fits.append((value, *params[:, 0]))
    _, omega, alpha, share = min(fits)
    return model(omega * guess.scale**2, alpha, share * (1 - alpha))

"""GARCH and GJR volatility around a linear mean, with Gaussian or Student's t likelihood.

The variance is omega plus weighted terms of three kinds: p past squared errors, o past squared
errors that were negative, and q past variances.

A column of parameters holds the slopes of the lagged terms of the mean and of its regressors,
omega, a share for each of the weights, and 1 / nu if the errors follow Student's t. The shares
break the persistence as one breaks a stick, which turns arch's constraints into a box.

Before the first point, the backcast stands for squares and variances, and half of it for negative
squares. The gradient comes from one pass back through the recursion (its adjoint).
"""

from dataclasses import dataclass
from functools import cached_property
from typing import NamedTuple

import numpy as np
from scipy.special import digamma, gammaln

from .._compile.functions import copy, log
from .._compile.lanes import (
    LaneList,
    Lanes,
    blocks,
    chosen_rows_of,
    columns_of,
    empty,
    repeated,
    rows_of,
    sqrt,
    where,
    zeros,
)
from .._compile.loops import Indices, Matrix, OutMatrix, OutVector, Vector, compiled, step
from .._core.types import Array
from .likelihood import FILTER, SCORE, SIMULATE, Box, Evaluation, LikelihoodModel

#: Variances are multiplied over so many steps, to take fewer logarithms without overflow.
_STEPS_A_LOG = 32

# arch's backcast, and its bounds: omega's are in units of the errors' variance.
_BACKCAST_POINTS = 75
_BACKCAST_DECAY = 0.94
_OMEGA_BOUNDS = 1e-8, 10.0
_INVERSE_NU_BOUNDS = 1 / 500, 1 / 2.05
#: `fit_garch` starts from a persistent and from a short-lived (alpha, beta).
_STARTS = (0.1, 0.8), (0.2, 0.1)


class Terms(NamedTuple):
    """How many terms of each kind a model has; ``n_lags`` is how far back its mean looks."""

    n_lags: int
    n_lagged: int
    n_regressors: int
    p: int
    o: int
    q: int
    student: bool


#: GARCH(1,1) around a constant, with Gaussian errors: arch's default.
USUAL = Terms(n_lags=0, n_lagged=0, n_regressors=1, p=1, o=0, q=1, student=False)


@step
def omega_position(terms: Terms) -> int:
    """Return the row of omega among the parameters; the shares follow it."""
    return terms.n_lagged + terms.n_regressors


@step
def longest_lag(terms: Terms) -> int:
    """Return how far back the variance looks."""
    return max(terms.p, terms.o, terms.q)


@step
def weights_of(params: LaneList, terms: Terms) -> LaneList:
    """Turn the shares into alpha, gamma and beta."""
    p = terms.p
    offset = omega_position(terms) + 1
    weights = empty(p + terms.o + terms.q)
    left = repeated(1.0)
    for i in range(p + terms.o + terms.q):
        weights[i] = params[offset + i] * left
        left *= 1.0 - params[offset + i]
    # Where signs matter, a piece is half the weight of the errors of one sign.
    for i in range(terms.o):
        weights[p + i] *= 2.0
        if i < p:
            weights[i] *= 2.0
            weights[p + i] -= weights[i]
    return weights


@step
def to_shares(gradient: LaneList, params: LaneList, terms: Terms) -> None:
    """Carry derivatives by the weights back through `weights_of`, in place."""
    p = terms.p
    offset = omega_position(terms) + 1
    end = offset + p + terms.o + terms.q
    for i in range(terms.o):
        if i < p:
            gradient[offset + i] = 2.0 * (gradient[offset + i] - gradient[offset + p + i])
        gradient[offset + p + i] *= 2.0
    by_left = repeated(0.0)
    for i in range(end - 1, offset - 1, -1):
        gradient[i] -= by_left
        by_left += params[i] * gradient[i]
    left = repeated(1.0)
    for i in range(offset, end):
        gradient[i] *= left
        left *= 1.0 - params[i]


class _Block(NamedTuple):
    """The models of one block of series, and the path that the forward pass leaves behind."""

    params: LaneList
    weights: LaneList
    backcast: Lanes
    lag_weights: Array
    regressors: Array
    #: In these two, point t is at the longest lag + t, with room for the lags on either side.
    errors: LaneList
    variances: LaneList
    #: The series from its start-up values on, if the mean has lags.
    values: LaneList


@step
def _negative_part(error: Lanes) -> Lanes:
    return where(error < 0.0, error, 0.0)


@step
def _forwards(task: int, terms: Terms, block: _Block, given: LaneList, result: LaneList) -> None:
    params, weights, backcast, lag_weights, regressors, errors, variances, values = block
    n_lags, n_lagged, n_regressors, p, o, q, _ = terms
    depth = longest_lag(terms)
    omega = params[omega_position(terms)]
    ar = zeros(n_lags)
    for lag in range(n_lags):
        for j in range(n_lagged):
            ar[lag] += lag_weights[lag, j] * params[j]
    for i in range(depth):
        errors[i] = sqrt(backcast)
        variances[i] = backcast
    copy(given, values, n_lags)

    for t in range(regressors.shape[0]):
        now = depth + t
        variance = omega
        for i in range(p):
            error = errors[now - 1 - i]
            variance += weights[i] * (error * error)
        for i in range(o):
            fall = _negative_part(errors[now - 1 - i])
            variance += weights[p + i] * (fall * fall if i < t else 0.5 * backcast)
        for i in range(q):
            variance += weights[p + o + i] * variances[now - 1 - i]
        mean = repeated(0.0)
        for j in range(n_regressors):
            mean += params[n_lagged + j] * regressors[t, j]
        for lag in range(n_lags):
            mean += ar[lag] * values[n_lags + t - 1 - lag]

        value = given[n_lags + t]
        if task == SIMULATE:
            error = value * sqrt(variance)
            value = result[n_lags + t] = mean + error
        else:
            error = value - mean
        if task == FILTER:
            result[n_lags + t] = error / sqrt(variance)
        errors[now] = error
        variances[now] = variance
        if n_lags:
            values[n_lags + t] = value


@step
def _backwards(terms: Terms, block: _Block, gradient: LaneList) -> Lanes:
    """Return the objective, and add its derivatives to ``gradient``; by_x is the one by x."""
    params, weights, backcast, lag_weights, regressors, errors, variances, values = block
    n_lags, n_lagged, n_regressors, p, o, q, student = terms
    n = regressors.shape[0]
    depth = longest_lag(terms)
    at_alpha = omega_position(terms) + 1
    at_gamma = at_alpha + p
    at_beta = at_gamma + o
    at_nu = at_beta + q
    nu = 1.0 / params[at_nu] if student else repeated(0.0)

    by_variances = variances  # each is replaced once it has been used
    for i in range(depth):
        by_variances[depth + n + i] = repeated(0.0)
    by_ar = zeros(n_lags)
    by_omega = log_variances = log_tails = squares = repeated(0.0)
    variance_product = tail_product = repeated(1.0)
    for t in range(n - 1, -1, -1):
        # The likelihood of this point.
        now = depth + t
        error = errors[now]
        variance = variances[now]
        precision = 1.0 / variance
        by_error = error * precision
        square = error * by_error
        if student:
            tail = 1.0 + square / (nu - 2.0)
            tail_product *= tail
            discount = (nu + 1.0) / ((nu - 2.0) * tail)
            by_error *= discount
            square *= discount
        by_variance = precision * (0.5 - 0.5 * square)
        squares += square
        variance_product *= variance
        if t % _STEPS_A_LOG == 0:
            log_variances += log(variance_product)
            if student:
                log_tails += log(tail_product)
            variance_product = tail_product = repeated(1.0)

        # Its part in later variances.
        for i in range(p):
            later = by_variances[now + 1 + i] * error
            gradient[at_alpha + i] += later * error
            by_error += 2.0 * weights[i] * later
        for i in range(o):
            later = by_variances[now + 1 + i] * _negative_part(error)
            gradient[at_gamma + i] += later * error
            by_error += 2.0 * weights[p + i] * later
        for i in range(q):
            later = by_variances[now + 1 + i]
            gradient[at_beta + i] += later * variance
            by_variance += weights[p + o + i] * later
        by_variances[now] = by_variance
        by_omega += by_variance

        # The mean.
        for j in range(n_regressors):
            gradient[n_lagged + j] -= by_error * regressors[t, j]
        for lag in range(n_lags):
            by_ar[lag] -= by_error * values[n_lags + t - 1 - lag]

    # A term of lag i + 1 reads the backcast at the first i + 1 points.
    by_start = repeated(0.0)
    for i in range(depth):
        by_start += by_variances[depth + i] * backcast
        if i < p:
            gradient[at_alpha + i] += by_start
        if i < o:
            gradient[at_gamma + i] += 0.5 * by_start
        if i < q:
            gradient[at_beta + i] += by_start
    to_shares(gradient, params, terms)
    gradient[omega_position(terms)] = by_omega
    for lag in range(n_lags):
        for j in range(n_lagged):
            gradient[j] += lag_weights[lag, j] * by_ar[lag]
    if not student:
        return 0.5 * (log_variances + squares)
    by_nu = 0.5 * (log_tails - squares / (nu - 2.0))
    gradient[at_nu] = -nu * nu * by_nu
    return 0.5 * (log_variances + (nu + 1.0) * log_tails)


@compiled
def volatility(
    task: int,
    series: Matrix,
    rows: Indices,
    param_columns: Matrix,
    backcasts: Vector,
    lag_weights: Matrix,
    regressors: Matrix,
    p: int,
    o: int,
    q: int,
    out: OutMatrix,
    objectives: OutVector,
    gradients: OutMatrix,
) -> None:
    """Run column i of the parameters on ``series[rows[i]]``, from ``backcasts[i]``.

    The points before the first row of ``regressors`` start the mean, whatever the task. To score
    is to fill ``objectives`` with the negative log likelihoods, less the constant of the errors'
    law, and ``gradients`` with their slopes.
    """
    n, n_regressors = regressors.shape
    n_lagged = lag_weights.shape[1]
    n_params = param_columns.shape[0]
    student = n_params > n_lagged + n_regressors + 1 + p + o + q
    terms = Terms(lag_weights.shape[0], n_lagged, n_regressors, p, o, q, student)
    errors = empty(n + longest_lag(terms))
    variances = empty(n + 2 * longest_lag(terms))
    values = empty(n + terms.n_lags if terms.n_lags else 0)
    params = empty(n_params)
    for first in blocks(rows.shape[0]):
        given = chosen_rows_of(series, rows, first)
        result = rows_of(out, first)
        copy(columns_of(param_columns, first), params, n_params)
        weights = weights_of(params, terms)
        backcast = columns_of(backcasts, first)[0]
        block = _Block(
            params, weights, backcast, lag_weights, regressors, errors, variances, values
        )
        gradient = zeros(n_params)
        # Given the constant, the compiler makes a copy without inner loops, 1.6 times as fast.
        if terms == USUAL:
            _forwards(task, USUAL, block, given, result)
        else:
            _forwards(task, terms, block, given, result)
        if task != SCORE:
            continue
        if terms == USUAL:
            objective = _backwards(USUAL, block, gradient)
        else:
            objective = _backwards(terms, block, gradient)
        columns_of(objectives, first)[0] = objective
        copy(gradient, columns_of(gradients, first), n_params)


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
        loads = np.vecdot(errors[:, None], np.ascontiguousarray(basis.T))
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

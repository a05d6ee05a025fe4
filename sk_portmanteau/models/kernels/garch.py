"""The recursion of GARCH and GJR volatility, and the gradient of its likelihood.

Before the first point, the backcast stands for squares and variances, and half of it for negative
squares. The gradient comes from one pass back through the recursion (its adjoint).
"""

from typing import NamedTuple

from ..._compile.functions import copy, log
from ..._compile.kernels import Indices, Matrix, OutMatrix, OutVector, Vector, kernel, step
from ..._compile.lanes import (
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
from ..._types import Array
from .garch_terms import USUAL, Terms, longest_lag, omega_position, to_shares, weights_of
from .tasks import FILTER, SCORE, SIMULATE

#: Variances are multiplied over so many steps, to take fewer logarithms without overflow.
_STEPS_A_LOG = 32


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


@kernel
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

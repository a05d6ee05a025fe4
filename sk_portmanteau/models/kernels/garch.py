"""The recursion of GARCH and GJR volatility, and the gradient of its likelihood.

The variance is omega plus weighted terms of three kinds: p past squared errors, o past squared
errors that were negative, and q past variances. Before the first point, the backcast stands for
squares and variances, and half of it for negative squares.

A column of parameters holds the slopes of the lagged terms of the mean and of its regressors,
omega, a share for each of the weights, and 1 / nu if the errors follow Student's t. The shares
break the persistence as one breaks a stick, which turns arch's constraints into a box.
"""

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
from .tasks import FILTER, SCORE, SIMULATE

#: Variances are multiplied over so many steps, to take fewer logarithms without overflow.
_STEPS_A_LOG = 32


@step
def _weights(params: LaneList, offset: int, p: int, o: int, q: int) -> LaneList:
    """Turn the shares, which start at ``offset``, into alpha, gamma and beta."""
    weights = empty(p + o + q)
    left = repeated(1.0)
    for i in range(p + o + q):
        weights[i] = params[offset + i] * left
        left *= 1.0 - params[offset + i]
    # Where signs matter, a piece is half the weight of the errors of one sign.
    for i in range(o):
        weights[p + i] *= 2.0
        if i < p:
            weights[i] *= 2.0
            weights[p + i] -= weights[i]
    return weights


@step
def _to_shares(gradient: LaneList, params: LaneList, offset: int, p: int, o: int, q: int) -> None:
    """Carry derivatives by the weights back through `_weights`, in place."""
    for i in range(o):
        if i < p:
            gradient[offset + i] = 2.0 * (gradient[offset + i] - gradient[offset + p + i])
        gradient[offset + p + i] *= 2.0
    by_left = repeated(0.0)
    for i in range(offset + p + o + q - 1, offset - 1, -1):
        gradient[i] -= by_left
        by_left += params[i] * gradient[i]
    left = repeated(1.0)
    for i in range(offset, offset + p + o + q):
        gradient[i] *= left
        left *= 1.0 - params[i]


@step
def _negative_part(error: Lanes) -> Lanes:
    return where(error < 0.0, error, 0.0)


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
    n_lags, n_lagged = lag_weights.shape
    n_params = param_columns.shape[0]
    start = series.shape[1] - n
    at_omega = n_lagged + n_regressors
    at_alpha = at_omega + 1
    at_gamma = at_alpha + p
    at_beta = at_gamma + o
    student = n_params > at_beta + q
    depth = max(p, o, q)

    params = empty(n_params)
    # Point t is at depth + t, with room for the lags on either side.
    errors = empty(depth + n)
    variances = empty(depth + n + depth)
    values = empty(start + n if n_lags else 0)
    for first in blocks(rows.shape[0]):
        given = chosen_rows_of(series, rows, first)
        result = rows_of(out, first)
        backcast = columns_of(backcasts, first)[0]
        copy(columns_of(param_columns, first), params, n_params)
        omega = params[at_omega]
        weights = _weights(params, at_alpha, p, o, q)
        ar = zeros(n_lags)
        for lag in range(n_lags):
            for j in range(n_lagged):
                ar[lag] += lag_weights[lag, j] * params[j]
        for i in range(depth):
            errors[i] = sqrt(backcast)
            variances[i] = backcast
        if n_lags:
            copy(given, values, start)

        for t in range(n):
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
                mean += ar[lag] * values[start + t - 1 - lag]
            value = given[start + t]
            if task == SIMULATE:
                error = value * sqrt(variance)
                value = result[start + t] = mean + error
            else:
                error = value - mean
            if task == FILTER:
                result[start + t] = error / sqrt(variance)
            errors[now] = error
            variances[now] = variance
            if n_lags:
                values[start + t] = value
        if task != SCORE:
            continue

        # One pass back gives the likelihood and all its derivatives; by_x is the one by x.
        # Each variance is replaced by the derivative by it.
        by_variances = variances
        for i in range(depth):
            by_variances[depth + n + i] = repeated(0.0)
        gradient = zeros(n_params)
        by_ar = zeros(n_lags)
        by_omega = repeated(0.0)
        nu = 1.0 / params[n_params - 1] if student else repeated(0.0)
        variance_product = tail_product = repeated(1.0)
        log_variances = log_tails = squares = repeated(0.0)
        for t in range(n - 1, -1, -1):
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
            squares += square
            variance_product *= variance
            if t % _STEPS_A_LOG == 0:
                log_variances += log(variance_product)
                if student:
                    log_tails += log(tail_product)
                variance_product = tail_product = repeated(1.0)

            by_variance = precision * (0.5 - 0.5 * square)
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
            for j in range(n_regressors):
                gradient[n_lagged + j] -= by_error * regressors[t, j]
            for lag in range(n_lags):
                by_ar[lag] -= by_error * values[start + t - 1 - lag]

        # The term of lag i + 1 reads the backcast at the first i + 1 points.
        by_backcast_term = repeated(0.0)
        for i in range(depth):
            by_backcast_term += by_variances[depth + i] * backcast
            if i < p:
                gradient[at_alpha + i] += by_backcast_term
            if i < o:
                gradient[at_gamma + i] += 0.5 * by_backcast_term
            if i < q:
                gradient[at_beta + i] += by_backcast_term
        _to_shares(gradient, params, at_alpha, p, o, q)
        gradient[at_omega] = by_omega
        for lag in range(n_lags):
            for j in range(n_lagged):
                gradient[j] += lag_weights[lag, j] * by_ar[lag]
        misfit = squares
        if student:
            misfit = (nu + 1.0) * log_tails
            by_nu = 0.5 * (log_tails - squares / (nu - 2.0))
            gradient[n_params - 1] = -nu * nu * by_nu
        columns_of(objectives, first)[0] = 0.5 * (log_variances + misfit)
        copy(gradient, columns_of(gradients, first), n_params)

"""The exact likelihood of ARMA errors on unbroken series, by the Chandrasekhar recursions.

A step costs the order of the model, where Kalman's filter costs its square (Morf, Sidhu and
Kailath, 1974).
"""

from ..._compile.functions import dot, log
from ..._compile.kernels import Indices, Matrix, OutCube, OutMatrix, OutVector, portable_kernel
from ..._compile.lanes import (
    blocks,
    chosen_rows_of,
    columns_of,
    in_any_lane,
    repeated,
    rows_of,
    sqrt,
    where,
    zeros,
)
from .tasks import FILTER, SIMULATE

#: Variances are multiplied over so many steps, to take fewer logarithms without overflow.
_STEPS_A_LOG = 16
#: Below this squared change, the filter has reached its steady state.
_SETTLED = 1e-15


@portable_kernel
def stationary_filter(
    task: int,
    series: Matrix,
    rows: Indices,
    regressors: Matrix,
    ar: Matrix,
    covariances: Matrix,
    out: OutMatrix,
    gram: OutCube,
    log_variances: OutVector,
) -> None:
    """Filter ``series[rows[i]]`` and the regressors by column i of ``ar`` and ``covariances``.

    ``gram`` receives the products of their standardized forecast errors, the series' last, and
    ``log_variances`` the sum of the logs of the errors' variances.
    """
    n, n_regressors = regressors.shape
    n_inputs = n_regressors + 1
    order = covariances.shape[0] - 1
    for first in blocks(rows.shape[0]):
        given = chosen_rows_of(series, rows, first)
        result = rows_of(out, first)
        initial = columns_of(covariances, first)
        coefficients = columns_of(ar, first)
        phi = zeros(order)
        for i in range(ar.shape[0]):
            phi[i] = coefficients[i]
        variance = initial[0]
        precision = 1.0 / variance
        gain = zeros(order)
        change = zeros(order + 1)  # its outer product is the next change of the state's covariance
        for i in range(order):
            gain[i] = initial[i + 1]
            change[i] = phi[i] * variance + gain[i]

        state = zeros(n_inputs * (order + 1))
        errors = zeros(n_inputs)
        products = zeros(n_inputs * n_inputs)
        variance_product = repeated(1.0)
        log_sum = repeated(0.0)
        settled_steps = repeated(0.0)
        is_moving = variance_product > 0.0
        any_moving = True
        for t in range(n):
            value = error = repeated(0.0)
            for c in range(n_inputs):
                head = c * (order + 1)
                forecast = state[head]
                if c < n_regressors:
                    value = repeated(regressors[t, c])
                else:
                    value = given[t]
                    if task == SIMULATE:
                        value = forecast + value * sqrt(variance)
                error = errors[c] = value - forecast
                weighted = error * precision
                for i in range(order):
                    state[head + i] = state[head + i + 1] + phi[i] * value + gain[i] * weighted
                for other in range(c + 1):
                    products[c * n_inputs + other] += weighted * errors[other]
            if task == FILTER:
                result[t] = error * sqrt(precision)
            elif task == SIMULATE:
                result[t] = value
            if not any_moving:
                continue

            variance_product *= variance
            ratio = change[0] * precision
            variance -= ratio * change[0]
            precision = 1.0 / variance
            for i in range(order):
                following = change[i + 1]
                change[i] = following - ratio * gain[i]
                gain[i] -= ratio * following

            if (t + 1) % _STEPS_A_LOG == 0 or t == n - 1:
                log_sum += where(is_moving, log(variance_product), 0.0)
                variance_product = repeated(1.0)
                # Each series settles on its own, so its result ignores the others in the batch.
                settled_steps = where(is_moving, n - 1 - t, settled_steps)
                is_moving = dot(change, change, order) > _SETTLED
                any_moving = in_any_lane(is_moving)
                for i in range(order):
                    change[i] = where(is_moving, change[i], 0.0)

        columns_of(log_variances, first)[0] = log_sum + settled_steps * log(variance)
        sums = columns_of(gram, first)
        for c in range(n_inputs):
            for other in range(n_inputs):
                sums[c * n_inputs + other] = products[max(c, other) * n_inputs + min(c, other)]

"""The exact likelihood of ARIMA errors on series with gaps or an unknown start."""

from ..._compile.functions import copy, log
from ..._compile.kernels import (
    Flags,
    Indices,
    Matrix,
    OutCube,
    OutMatrix,
    OutVector,
    Vector,
    portable_kernel,
    step,
)
from ..._compile.lanes import (
    LaneList,
    blocks,
    chosen_rows_of,
    columns_of,
    repeated,
    rows_of,
    sqrt,
    zeros,
)
from .tasks import FILTER, SIMULATE

#: The variance, in units of the shocks', that stands for an unknown state.
_UNKNOWN = 1e5


@step
def _polynomial(coefficients: Matrix, first: int, sign: float, length: int) -> LaneList:
    """Return 1 + sign * sum(coefficients B^lag), padded with zeros."""
    given = columns_of(coefficients, first)
    polynomial = zeros(length)
    polynomial[0] = repeated(1.0)
    for lag in range(coefficients.shape[0]):
        polynomial[lag + 1] = sign * given[lag]
    return polynomial


@step
def _stationary_start(
    cov: LaneList, width: int, ar: LaneList, theta: LaneList, stationary: LaneList
) -> None:
    """Fill in the state's covariance from its first row, by the Lyapunov equation."""
    for i in range(width - 2, -1, -1):
        for j in range(i, width - 1):
            entry = cov[(i + 1) * width + j + 1] + theta[i] * theta[j]
            entry += ar[i + 1] * (ar[j + 1] * stationary[0] - stationary[j + 1])
            cov[i * width + j] = entry - ar[j + 1] * stationary[i + 1]


@portable_kernel
def kalman_filter(
    task: int,
    series: Matrix,
    rows: Indices,
    regressors: Matrix,
    ar_columns: Matrix,
    ma_columns: Matrix,
    covariances: Matrix,
    delta: Vector,
    observed: Flags,
    burn: int,
    out: OutMatrix,
    gram: OutCube,
    log_variances: OutVector,
) -> None:
    """Do what `stationary_filter` does, on undifferenced series.

    ``delta`` is the differencing polynomial. The first ``burn`` points are not scored. If
    ``covariances`` has no rows, the whole state starts unknown.
    """
    n, n_regressors = regressors.shape
    n_inputs = n_regressors + 1
    p = ar_columns.shape[0]
    d = delta.shape[0] - 1
    order = max(p + d, ma_columns.shape[0] + 1)
    width = order + 1  # a last row and column of zeros spare the loops a special case
    for first in blocks(rows.shape[0]):
        given = chosen_rows_of(series, rows, first)
        result = rows_of(out, first)
        ar = _polynomial(ar_columns, first, -1.0, width)
        theta = _polynomial(ma_columns, first, 1.0, width)
        phi = zeros(width)  # the autoregression with the differences multiplied in
        for i in range(p + 1):
            for j in range(d + 1):
                phi[i + j] -= ar[i] * delta[j]

        cov = zeros(width * width)  # only the upper triangle is kept
        top_row = zeros(width)
        if covariances.shape[0] == 0:
            for i in range(order):
                cov[i * width + i] = repeated(_UNKNOWN)
        else:
            copy(columns_of(covariances, first), top_row, covariances.shape[0])
            _stationary_start(cov, width, ar, theta, top_row)
            for shift in range(d):  # the levels before the sample
                for i in range(p + 1):
                    for j in range(i, p + 1):
                        cov[(shift + i) * width + shift + j] += _UNKNOWN * ar[i] * ar[j]

        state = zeros(n_inputs * width)
        errors = zeros(n_inputs)
        products = zeros(n_inputs * n_inputs)
        log_sum = repeated(0.0)
        for t in range(n):
            copy(cov, top_row, width)
            variance = top_row[0]
            precision = 1.0 / variance
            for c in range(n_inputs):
                head = c * width
                forecast = state[head]
                if not observed[t]:
                    value = forecast
                elif c < n_regressors:
                    value = repeated(regressors[t, c])
                else:
                    value = given[t]
                    if task == SIMULATE:
                        value = result[t] = forecast + value * sqrt(variance)
                errors[c] = value - forecast
                weighted = errors[c] * precision
                for i in range(1, width):
                    state[head + i - 1] = state[head + i] + phi[i] * value + top_row[i] * weighted

            if observed[t] and t >= burn:
                log_sum += log(variance)
                for c in range(n_inputs):
                    for other in range(n_inputs):
                        products[c * n_inputs + other] += errors[c] * errors[other] * precision
                if task == FILTER:
                    result[t] = errors[n_regressors] * sqrt(precision)

            for i in range(order):
                pull = top_row[i + 1] * precision
                shock = theta[i]
                for j in range(i, order):
                    shifted = cov[(i + 1) * width + j + 1]
                    cov[i * width + j] = shifted + shock * theta[j] - pull * top_row[j + 1]
                if not observed[t]:  # what the missing value would have told stays unknown
                    lost = phi[i + 1] + pull
                    for j in range(i, order):
                        cov[i * width + j] += lost * (phi[j + 1] * variance + top_row[j + 1])

        columns_of(log_variances, first)[0] = log_sum
        copy(products, columns_of(gram, first), n_inputs * n_inputs)

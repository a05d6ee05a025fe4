"""Filters for errors whose correlation falls by ``decay[t]`` from row t - 1 to row t."""

import numpy as np

from ..._compile.kernels import Matrix, OutMatrix, OutVector, Vector, kernel
from ..._types import Array


@kernel
def whiten(
    decay: Vector, nugget: float, values: Matrix, white: OutMatrix, variances: OutVector
) -> None:
    """Run the scalar Kalman filter down every column, for its standardized errors."""
    n, n_columns = values.shape
    state = np.zeros(n_columns)
    state_variance = 0.0
    for t in range(n):
        kept = decay[t]
        state_variance = kept * kept * state_variance + (1 - nugget) * (1 - kept * kept)
        variances[t] = state_variance + nugget
        gain = state_variance / variances[t]
        scale = 1 / np.sqrt(variances[t])
        for c in range(n_columns):
            error = values[t, c] - kept * state[c]
            white[t, c] = error * scale
            state[c] = kept * state[c] + gain * error
        state_variance *= 1 - gain


@kernel
def decayed_sums(decay: Vector, values: Matrix) -> Array:
    """Return, for each row, the sum of all rows weighted by the decay between the two."""
    n, n_columns = values.shape
    up_to_here = values.copy()
    after_here = np.zeros((n, n_columns))
    for t in range(1, n):
        for c in range(n_columns):
            up_to_here[t, c] += decay[t] * up_to_here[t - 1, c]
    for t in range(n - 1, 0, -1):
        for c in range(n_columns):
            after_here[t - 1, c] = decay[t] * (after_here[t, c] + values[t, c])
    return up_to_here + after_here

"""Errors with correlation (1 - nugget) exp(-distance / range) along one sorted covariate.

They are a Markov process plus noise, so every operation here is linear in the number of rows.
"""

from dataclasses import dataclass

import numpy as np

from .._compile import kernel
from .._types import Array

MIN_NUGGET = 1e-8


@dataclass(frozen=True)
class ExponentialGls:
    """A regression on the orthonormal ``basis``; ``gaps[t]`` is the distance to the row before."""

    gaps: Array
    basis: Array

    def whiten(self, values: Array, reach: float, nugget: float) -> tuple[Array, float]:
        """Return columns with the correlation removed, and its log determinant."""
        white, variances = _whiten(np.exp(-self.gaps / reach), nugget, np.ascontiguousarray(values))
        return white, float(np.log(variances).sum())

    def correlate(self, values: Array, reach: float, nugget: float) -> Array:
        """Multiply columns by the correlation matrix."""
        sums = _decayed_sums(np.exp(-self.gaps / reach), np.ascontiguousarray(values))
        return (1 - nugget) * sums + nugget * values

    def deviance(self, targets: Array, reach: float, nugget: float) -> Array:
        """Return -2 log likelihood, less a constant, of each column of ``targets``."""
        design, log_determinant = self.whiten(self.basis, reach, nugget)
        white = self.whiten(targets, reach, nugget)[0]
        crossed = design.T @ white
        explained = (crossed * np.linalg.solve(design.T @ design, crossed)).sum(axis=0)
        squares = np.maximum(np.einsum("tb,tb->b", white, white) - explained, 1e-300)
        return len(targets) * np.log(squares) + log_determinant

    def grid(self, reach: float | None, nugget: float | None) -> list[tuple[float, float]]:
        """Return (range, nugget) pairs that cover whichever of the two is not given."""
        apart = self.gaps[1:][self.gaps[1:] > 0]
        typical, span = (np.median(apart), apart.sum()) if len(apart) else (1.0, 1.0)
        reaches = np.geomspace(typical / 2, span / 2, 8).tolist() if reach is None else [reach]
        nuggets = [0.02, 0.4, 0.75, 0.93] if nugget is None else [max(nugget, MIN_NUGGET)]
        return [(r, v) for r in reaches for v in nuggets]

    def fit(self, target: Array, reach: float | None, nugget: float | None) -> tuple[float, float]:
        """Maximize the likelihood over what is not given, from the best points of the grid."""
        from scipy.optimize import minimize

        def objective(point: Array) -> float:
            return float(self.deviance(target[:, None], np.exp(point[0]), point[1] ** 2)[0])

        points = np.array([(np.log(r), np.sqrt(v)) for r, v in self.grid(reach, nugget)])
        low, high = points.min(axis=0), points.max(axis=0)
        bounds = [
            (low[0] - 4, high[0] + 4) if reach is None else (low[0], low[0]),
            (np.sqrt(MIN_NUGGET), 1.0) if nugget is None else (low[1], low[1]),
        ]
        starts = sorted(points, key=objective)[:2]
        found = [minimize(objective, x, method="L-BFGS-B", bounds=bounds) for x in starts]
        best = min(found, key=lambda result: result.fun).x
        return float(np.exp(best[0])), float(best[1] ** 2)


@kernel
def _whiten(decay: Array, nugget: float, values: Array) -> tuple[Array, Array]:
    """Run the scalar Kalman filter down every column."""
    n, columns = values.shape
    white, variances, state = np.empty((n, columns)), np.empty(n), np.zeros(columns)
    unknown = 0.0
    for t in range(n):
        kept, row, out = decay[t], values[t], white[t]
        unknown = kept * kept * unknown + (1 - nugget) * (1 - kept * kept)
        variances[t] = unknown + nugget
        gain, scale = unknown / variances[t], 1 / np.sqrt(variances[t])
        for c in range(columns):
            error = row[c] - kept * state[c]
            out[c] = error * scale
            state[c] = kept * state[c] + gain * error
        unknown *= 1 - gain
    return white, variances


@kernel
def _decayed_sums(decay: Array, values: Array) -> Array:
    n, columns = values.shape
    before, after = values.copy(), np.zeros((n, columns))
    for t in range(1, n):
        for c in range(columns):
            before[t, c] += decay[t] * before[t - 1, c]
            after[n - 1 - t, c] = decay[n - t] * (after[n - t, c] + values[n - t, c])
    return before + after

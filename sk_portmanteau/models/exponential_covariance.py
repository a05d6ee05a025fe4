"""Errors with correlation (1 - nugget) exp(-distance / range) along one sorted covariate.

They are a Markov process plus noise, so every operation here is linear in the number of rows.
"""

from dataclasses import dataclass

import numpy as np

from .._types import Array
from .kernels.exponential_covariance import decayed_sums, whiten

MIN_NUGGET = 1e-8
#: The grid that starts the search, and over which the likelihood ratio is maximized.
_GRID_REACHES = 8
_GRID_NUGGETS = [0.02, 0.4, 0.75, 0.93]
#: The search starts from so many of the grid's best points.
_STARTS = 2
#: It may pass the grid's ranges by this much, in logs.
_LOG_REACH_MARGIN = 4
_LEAST_SQUARES = 1e-300


@dataclass(frozen=True)
class Correlation:
    """The range, here ``reach``, and the nugget."""

    reach: float
    nugget: float


INDEPENDENT = Correlation(reach=1.0, nugget=1.0)


@dataclass(frozen=True)
class Whitened:
    """Columns with a correlation removed, and the log determinant of that correlation."""

    values: Array
    log_determinant: float


@dataclass(frozen=True)
class ExponentialGls:
    """A regression on the orthonormal ``basis``; ``gaps[t]`` is the distance to the row before.

    ``reach`` and ``nugget``, where given, are not estimated.
    """

    gaps: Array
    basis: Array
    reach: float | None = None
    nugget: float | None = None

    def whiten(self, values: Array, correlation: Correlation) -> Whitened:
        """Remove the correlation from each column."""
        white = np.empty(values.shape)
        variances = np.empty(len(values))
        whiten(np.exp(-self.gaps / correlation.reach), correlation.nugget, values, white, variances)
        return Whitened(white, float(np.log(variances).sum()))

    def correlate(self, values: Array, correlation: Correlation) -> Array:
        """Multiply columns by the correlation matrix."""
        sums = decayed_sums(np.exp(-self.gaps / correlation.reach), values)
        return (1 - correlation.nugget) * sums + correlation.nugget * values

    def deviance(self, targets: Array, correlation: Correlation) -> Array:
        """Return -2 log likelihood, less a constant, of each column of ``targets``."""
        whitened = self.whiten(self.basis, correlation)
        design = whitened.values
        white = self.whiten(targets, correlation).values
        crossed = design.T @ white
        explained = (crossed * np.linalg.solve(design.T @ design, crossed)).sum(axis=0)
        squares = np.maximum(np.einsum("tb,tb->b", white, white) - explained, _LEAST_SQUARES)
        return len(targets) * np.log(squares) + whitened.log_determinant

    def grid(self) -> list[Correlation]:
        """Cover whichever of the range and the nugget is estimated."""
        reaches = self._grid_reaches() if self.reach is None else [self.reach]
        nuggets = _GRID_NUGGETS if self.nugget is None else [max(self.nugget, MIN_NUGGET)]
        return [Correlation(reach, nugget) for reach in reaches for nugget in nuggets]

    def _grid_reaches(self) -> list[float]:
        """Go from half the typical gap to half the whole span."""
        apart = self.gaps[1:][self.gaps[1:] > 0]
        if not len(apart):
            apart = np.ones(1)
        return np.geomspace(np.median(apart) / 2, apart.sum() / 2, _GRID_REACHES).tolist()

    def fit(self, target: Array) -> Correlation:
        """Maximize the likelihood over the log of the range and the root of the nugget."""
        from scipy.optimize import minimize

        def correlation_at(point: Array) -> Correlation:
            return Correlation(float(np.exp(point[0])), float(point[1] ** 2))

        def objective(point: Array) -> float:
            return float(self.deviance(target[:, None], correlation_at(point))[0])

        points = np.array([(np.log(each.reach), np.sqrt(each.nugget)) for each in self.grid()])
        bounds = np.column_stack([points.min(axis=0), points.max(axis=0)])
        if self.reach is None:
            bounds[0] += [-_LOG_REACH_MARGIN, _LOG_REACH_MARGIN]
        if self.nugget is None:
            bounds[1] = [np.sqrt(MIN_NUGGET), 1.0]
        starts = sorted(points, key=objective)[:_STARTS]
        searches = [minimize(objective, x, method="L-BFGS-B", bounds=bounds) for x in starts]
        return correlation_at(min(searches, key=lambda search: search.fun).x)

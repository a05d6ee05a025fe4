"""Generalized least squares, when errors are correlated along one covariate.

They are a Markov process plus noise, so every operation here is linear in the number of rows.
"""

from dataclasses import dataclass, replace

import numpy as np

from .._compile.loops import Matrix, OutMatrix, OutVector, Vector, compiled
from .._core.types import Array
from .base import RANK_TOLERANCE, magnitude

MIN_NUGGET = 1e-8
#: The grid that starts the search, and over which the likelihood ratio is maximized.
_GRID_REACHES = 8
_GRID_NUGGETS = [0.02, 0.4, 0.75, 0.93]
#: The search starts from so many of the grid's best points.
_STARTS = 2
#: It may pass the grid's ranges by this much, in logs.
_LOG_REACH_MARGIN = 4
_LEAST_SQUARES = 1e-300

#: A mean squared residual below this, for a response of unit size, is rounding error.
_EXACT_FIT = 1e-26


@compiled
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


@compiled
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


@dataclass(frozen=True)
class Estimates:
    """Coefficients and standard errors, the intercept's first, and the variance of the errors."""

    ols: Array
    gls: Array
    se_classical: Array
    se_sandwich: Array
    se_gls: Array
    variance: float


class CorrelatedRegression:
    """The regression of ``y`` on ``X``, with errors correlated along column ``along``.

    Attributes
    ----------
    model
        The likelihood, on the rows sorted by that column.
    residuals
        Those of ordinary least squares, in that order, for a response scaled to unit size.
    is_exact
        Whether the fit is exact, which leaves nothing to correlate.
    """

    def __init__(
        self,
        X: Array,
        y: Array,
        along: int,
        *,
        intercept: bool,
        reach: float | None,
        nugget: float | None,
    ) -> None:
        # Sorting ties by the response too makes the fit independent of the row order.
        order = np.lexsort((y, X[:, along]))
        self._unit = float(magnitude(y))
        response = y[order] / self._unit
        self._design = _orthonormal_design(X[order], intercept=intercept)
        basis = self._design.basis
        self._loads = basis.T @ response
        self.model = ExponentialGls(np.diff(X[order, along], prepend=-np.inf), basis, reach, nugget)
        self.residuals = response - basis @ self._loads
        self.is_exact = not self.residuals @ self.residuals > _EXACT_FIT * len(y)

    def fit_correlation(self) -> Correlation:
        """Return the correlation with the highest likelihood."""
        if self.is_exact:
            return replace(self.model.grid()[0], nugget=1.0)
        return self.model.fit(self.residuals)

    def likelihood_ratio(self, correlation: Correlation) -> float:
        """Return twice the log likelihood that this correlation gains over independence."""
        target = self.residuals[:, None]
        gain = self.model.deviance(target, INDEPENDENT) - self.model.deviance(target, correlation)
        return max(float(gain[0]), 0.0)

    def estimates(self, correlation: Correlation) -> Estimates:
        """Solve the regression both ways."""
        basis = self._design.basis
        n, rank = basis.shape
        to_coefficients = self._design.to_coefficients

        def standard_errors(unscaled: Array, squares: float) -> Array:
            variances = np.vecdot(to_coefficients @ unscaled, to_coefficients)
            return np.sqrt(variances * squares / max(n - rank, 1)) * self._unit

        # GLS moves the ordinary estimates by the regression of the whitened residuals.
        white_basis = self.model.whiten(basis, correlation).values
        white_residuals = self.model.whiten(self.residuals[:, None], correlation).values[:, 0]
        inverse = np.linalg.inv(white_basis.T @ white_basis)
        shift = inverse @ (white_basis.T @ white_residuals)
        squares = float(((white_residuals - white_basis @ shift) ** 2).sum())
        sandwich = basis.T @ self.model.correlate(basis, correlation)
        return Estimates(
            ols=to_coefficients @ self._loads * self._unit,
            gls=to_coefficients @ (self._loads + shift) * self._unit,
            se_classical=standard_errors(np.eye(rank), float(self.residuals @ self.residuals)),
            se_sandwich=standard_errors(sandwich, squares),
            se_gls=standard_errors(inverse, squares),
            variance=squares / n * self._unit * self._unit,
        )


@dataclass(frozen=True)
class _Design:
    """An orthonormal basis of a design, and the map from its coefficients to the design's."""

    basis: Array
    to_coefficients: Array


def _orthonormal_design(X: Array, *, intercept: bool) -> _Design:
    design = X
    if intercept:  # centring keeps the digits of a column that is far from zero
        design = np.column_stack([np.ones(len(X)), X - X.mean(axis=0)])
    units = magnitude(design)
    left, sizes, right = np.linalg.svd(design / units, full_matrices=False)
    kept = sizes > RANK_TOLERANCE * sizes[0]
    to_coefficients = right[kept].T / sizes[kept] / units[:, None]
    if intercept:
        to_coefficients[0] -= X.mean(axis=0) @ to_coefficients[1:]
    return _Design(np.ascontiguousarray(left[:, kept]), to_coefficients)

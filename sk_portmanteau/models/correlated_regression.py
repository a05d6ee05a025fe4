"""Ordinary and generalized least squares, when errors are correlated along one covariate."""

from dataclasses import dataclass, replace

import numpy as np

from .._types import Array
from .base import RANK_TOLERANCE, magnitude
from .exponential_covariance import INDEPENDENT, Correlation, ExponentialGls

#: A mean squared residual below this, for a response of unit size, is rounding error.
_EXACT_FIT = 1e-26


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

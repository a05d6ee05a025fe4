"""A regression whose columns include the target's own past, with rows missing here and there."""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from .._core.types import Array
from .base import FittedModel, orthonormal
from .polynomials import Factor, arma_gradients


@dataclass(frozen=True)
class OwnLag:
    """A column that is ``slope * target + offset``, ``lag`` steps back.

    ``sources`` gives, for each row, the row whose target it holds; -1 if that is not a row.
    """

    lag: int
    column: int
    slope: float
    offset: float
    sources: Array


@dataclass(frozen=True)
class LaggedDesign:
    """The columns and coefficients of a fitted regression, and which columns are own lags."""

    design: Array
    target: Array
    coefficients: Array
    lags: Sequence[OwnLag]

    @property
    def ar(self) -> Array:
        """The weight of each lagged target, in the target's units."""
        return np.array([self.coefficients[lag.column] * lag.slope for lag in self.lags])

    def targets(self, changes: Array) -> Array:
        """Return the targets, a row a replicate, whose errors differ by ``changes`` from ours."""
        # The extra point stays zero, for the source -1.
        moved = np.pad(changes, ((0, 0), (0, 1)))
        if self.lags:
            sources = np.column_stack([lag.sources for lag in self.lags])
            ar = self.ar
            for t, earlier in enumerate(sources):
                moved[:, t] += moved[:, earlier] @ ar
        return self.target + moved[:, :-1]

    def lag_column(self, lag: OwnLag, targets: Array) -> Array:
        """Return what a lag's column holds for other targets, which lie along the last axis."""
        regenerated = lag.slope * targets[..., lag.sources] + lag.offset
        return np.where(lag.sources >= 0, regenerated, self.design[:, lag.column])

    def design_for(self, target: Array) -> Array:
        """Return the design that goes with another target."""
        design = self.design.copy()
        for lag in self.lags:
            design[:, lag.column] = self.lag_column(lag, target)
        return design


class BrokenAutoregression(FittedModel):
    """Least squares on a `LaggedDesign`. `LeastSquares` is faster, but needs every row.

    ``regressors`` are the columns that are not lags, with any constant.
    """

    def __init__(
        self, lagged: LaggedDesign, residuals: Array, regressors: Array, n_fit: int
    ) -> None:
        self.lagged = lagged
        self.residuals = residuals
        self.n_fit = n_fit
        self.model_df = len(lagged.lags)
        self.basis = orthonormal(regressors, n_fit)

    def simulate(self, innovations: Array) -> Array:
        return self.lagged.targets((innovations - self.residuals)[..., 0])[..., None]

    def refit(self, series: Array) -> Array:
        targets = series[..., 0]
        columns = [self.lagged.lag_column(lag, targets) for lag in self.lagged.lags]
        table = np.stack([*columns, targets], axis=2)
        sample = slice(self.n_fit)
        # Take the fixed regressors out first, as they are the same for every replicate.
        table -= self.basis @ (self.basis[sample].T @ table[:, sample])
        lags = table[..., :-1]
        target = table[..., -1:]
        return target - lags @ (np.linalg.pinv(lags[:, sample]) @ target[:, sample])

    def gradients(self, length: int) -> Array | None:
        if self.basis.shape[1] > 1:  # the limiting laws assume no regressor but a constant
            return None
        lags = np.array([lag.lag for lag in self.lagged.lags])
        factor = Factor(True, lags, self.lagged.ar, np.ones(len(lags), bool))
        return arma_gradients([factor], length)

"""The seam between models and inference."""

import numpy as np

from .._compile import WIDTH
from .._types import Array

#: A singular value below this share of the largest marks a redundant column.
RANK_TOLERANCE = 1e-11


class FittedModel:
    """A fitted model as the tests see it.

    Attributes
    ----------
    residuals
        Shape (time, variable), after start-up; NaN at gaps.
    model_df, seasonal_df
        Free dynamic parameters (lag matrices, with several variables), and the seasonal ones.
    exact_df
        The lag matrices' worth of free coefficients, where that is not a whole number: for a VECM
        of order p and rank r, p - 1 + r / k.
    arch_terms
        Lagged terms in the variance equation; ``None`` without one.
    location
        The mean that innovations are given.
    slow
        Whether each replicate calls another library.
    batch_width
        How many replicates cost no more than one, because they run side by side.
    last_error
        Why the latest failed refit failed, if a library said.
    """

    residuals: Array
    model_df: int = 0
    seasonal_df: int = 0
    exact_df: float | None = None
    arch_terms: int | None = None
    location: Array | float = 0.0
    slow: bool = False
    batch_width: int = WIDTH
    last_error: str | None = None

    def replicate(self, innovations: Array) -> Array:
        """Drive the model with a batch of innovations, refit, and return the new residuals.

        Both have shape (replicate, time, variable). A failed refit is all NaN.
        """
        return self.refit(self.simulate(innovations))

    def simulate(self, innovations: Array) -> Array:
        """Return the batch of series, start-up values included, that the innovations drive."""
        raise NotImplementedError

    def refit(self, series: Array) -> Array:
        """Fit the model to each series of a batch and return the residuals."""
        raise NotImplementedError

    def unshrunk(self) -> Array:
        """Return the residuals, enlarged where the fit was drawn towards its own points."""
        return self.residuals

    def gradients(self, length: int) -> Array | None:
        """Return how the whitened residuals move with each dynamic parameter, if known.

        Entry [l - 1, :, :, j] is the weight of the innovation l steps back in the derivative
        by parameter j, for l up to ``length``.
        """
        return None


class WhiteNoise(FittedModel):
    """No dynamics: the series is its own residuals."""

    batch_width = 1

    def __init__(self, residuals: Array) -> None:
        self.residuals = residuals
        # Squares and absolute values depend on the mean, so replicates keep it.
        self.location = residuals.mean(axis=0)
        if np.isnan(self.location).any():  # nanmean is slow enough to show in a panel
            self.location = np.nanmean(residuals, axis=0)

    def simulate(self, innovations: Array) -> Array:
        return innovations

    def refit(self, series: Array) -> Array:
        return series

    def gradients(self, length: int) -> Array:
        k = self.residuals.shape[1]
        return np.zeros((length, k, k, 0))


def complete_rows(values: Array) -> Array:
    """Mark the time points at which no variable is missing."""
    return np.asarray(~np.isnan(values).any(axis=1))


def magnitude(values: Array) -> Array:
    """Return a power of two near each column's largest size: dividing by it loses no digits."""
    return np.ldexp(1.0, np.frexp(np.nanmax(np.abs(values), axis=0))[1] - 1)


def orthonormal(regressors: Array, n_fit: int) -> Array:
    """Recombine columns to be orthonormal over the first ``n_fit`` rows; drop redundant ones."""
    if regressors.shape[1] == 0 or n_fit == 0:
        return regressors[:, :0]
    scaled = regressors / magnitude(regressors)
    _, values, right = np.linalg.svd(scaled[:n_fit], full_matrices=False)
    kept = values > RANK_TOLERANCE * values[0]
    return scaled @ (right[kept].T / values[kept])

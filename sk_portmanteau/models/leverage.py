"""Undoing a multivariate fit's pull towards its most volatile points."""

import numpy as np

from .._types import Array
from .base import orthonormal

#: No residual is enlarged more than tenfold.
_LEAST_KEPT = 0.1


def unshrink(residuals: Array, series: Array, lags: Array, regressors: Array, n_fit: int) -> Array:
    """Divide the first ``n_fit`` residuals by one minus their leverage, keeping their mean size.

    The many coefficients of a vector model soak up a volatile stretch, so its residuals would
    drive replicates that are too calm. With one variable the level holds without this.
    """
    n, k = residuals.shape
    if k == 1 or not len(lags) or n_fit <= 0:
        return residuals
    # Measured from its mean, a gap or a point before the start is a zero.
    centred = np.nan_to_num(series - np.nanmean(series, axis=0))
    padded = np.pad(centred, ((max(lags), 0), (0, 0)))
    lagged = [padded[-n - lag : -lag] for lag in lags]
    design = orthonormal(np.hstack([*lagged, regressors]), n_fit)[:n_fit]
    leverages = (design**2).sum(axis=1, keepdims=True)
    kept = np.maximum(1 - leverages, _LEAST_KEPT)
    return np.vstack([residuals[:n_fit] * (kept.mean() / kept), residuals[n_fit:]])

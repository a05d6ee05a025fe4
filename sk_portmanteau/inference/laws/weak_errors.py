"""The covariance of autocorrelations when errors are uncorrelated but not independent.

It is the long-run covariance of the lagged products, less what the fit takes from them (Francq,
Roy and Zakoïan, 2005).
"""

import numpy as np
from numpy.lib.stride_tricks import sliding_window_view

from ..._types import Array

#: The autoregression behind a long-run covariance has at most this order, and at least so many
#: points for each coefficient of an equation.
_HIGHEST_ORDER = 5
_POINTS_A_COEFFICIENT = 10
#: A direction with less than this share of the largest variance is dropped.
_NEGLIGIBLE = 1e-10


def residual_slopes(errors: Array, filters: Array) -> Array:
    """Return the derivative of each residual by each parameter, given their filters."""
    from scipy.signal import fftconvolve

    n = len(errors)
    slopes = np.zeros((n, filters.shape[1]))
    if slopes.size:
        slopes[1:] = fftconvolve(errors, filters, axes=0)[: n - 1]
    return slopes


def correlation_covariance(
    tested: Array, whole: Array, slopes: Array, m: int, n_observed: int
) -> Array:
    """Return that of sqrt(n) times the autocorrelations of ``tested`` at lags 1..m.

    ``whole`` is the untrimmed residuals. Both are centred columns, with zeros at gaps.
    """
    padded = np.r_[np.zeros(m), tested[:-1, 0]]
    past = sliding_window_view(padded, m)[:, ::-1]
    products = tested * past
    if slopes.size:
        kept = np.vdot(tested, whole) / np.vdot(whole, whole)  # below one if trimmed
        products = products - kept * whole * (slopes @ np.linalg.lstsq(slopes, past)[0])
    variance = np.vdot(tested, tested) / n_observed
    return len(whole) / n_observed / variance**2 * _long_run_covariance(products)


def _long_run_covariance(terms: Array) -> Array:
    """Estimate the spectrum at zero from an autoregression of Hannan and Quinn's order."""
    terms = terms - terms.mean(axis=0)
    n = len(terms)
    variances, axes = np.linalg.eigh(terms.T @ terms / n)
    kept = variances > _NEGLIGIBLE * variances[-1]
    root = axes[:, kept] * np.sqrt(variances[kept])
    white = terms @ (root / variances[kept])
    m = white.shape[1]

    spectrum = np.eye(m)  # that of order 0, whose criterion is 0
    lowest = 0.0
    highest_order = min(_HIGHEST_ORDER, n // (_POINTS_A_COEFFICIENT * max(m, 1)))
    for order in range(1, highest_order + 1):
        padded = np.vstack([np.zeros((order, m)), white])
        past = np.hstack([padded[order - lag : -lag] for lag in range(1, order + 1)])
        ar = np.linalg.lstsq(past.T @ past, past.T @ white)[0]
        errors = white - past @ ar
        covariance = errors.T @ errors / n
        criterion = np.linalg.slogdet(covariance)[1] + 2 * order * m * m * np.log(np.log(n)) / n
        if criterion < lowest:
            gain = np.linalg.pinv(np.eye(m) - ar.reshape(order, m, m).sum(axis=0))
            spectrum = gain.T @ covariance @ gain
            lowest = criterion
    return root @ spectrum @ root.T

"""Cross-correlations of two series, and Haugh's and Hong's statistics on them."""

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np

from .._core.types import Array

CROSS_STATISTICS = ("haugh", "haugh_adjusted", "hong", "hong_adjusted")
#: The midpoint rule integrates a kernel over this many bandwidths, with so many points in each.
_INTEGRAL_REACH = 2_000
_POINTS_A_BANDWIDTH = 100


@dataclass(frozen=True)
class QuadraticForm:
    """A statistic as ``weights @ r**2 - shift``, with the correlations r at lags 1-n..n-1."""

    weights: Array
    shift: float = 0.0


def cross_products(first: Array, second: Array, reach: int) -> Array:
    """Sum first[t] second[t + j] over t, for j from -reach to reach, along the last axis."""
    from scipy.fft import irfft, next_fast_len, rfft

    size = next_fast_len(first.shape[-1] + reach, real=True)
    circular = irfft(rfft(first, size).conj() * rfft(second, size), size)
    return np.concatenate([circular[..., size - reach :], circular[..., : reach + 1]], axis=-1)


def quadratic_form(name: str, m: int, n: int, window: Callable[[Array], Array]) -> QuadraticForm:
    """Return Haugh's (1976) statistic up to lag m, or Hong's (1996) with bandwidth m."""
    lags = np.abs(np.arange(1 - n, n))
    if name == "haugh":
        return QuadraticForm(n * (lags <= m))
    if name == "haugh_adjusted":
        return QuadraticForm(n * (lags <= m) * (n / (n - lags)))

    squares = window(lags / m) ** 2
    if name == "hong":
        mean = ((1 - lags / n) * squares).sum()
        variance = 2 * ((1 - lags / n) * (1 - (lags + 1) / n) * squares**2).sum()
    else:  # the limits of those sums
        mean = m * _integral(window, 2)
        variance = 2 * m * _integral(window, 4)
    deviation = np.sqrt(variance)
    return QuadraticForm(n * squares / deviation, float(mean / deviation))


def _integral(window: Callable[[Array], Array], power: int) -> float:
    """Integrate a power of a symmetric kernel over the whole line."""
    midpoints = (np.arange(_INTEGRAL_REACH * _POINTS_A_BANDWIDTH) + 0.5) / _POINTS_A_BANDWIDTH
    return float(2 * (window(midpoints) ** power).sum() / _POINTS_A_BANDWIDTH)

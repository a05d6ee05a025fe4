"""Cross-correlations of two series, and Haugh's and Hong's statistics on them."""

from collections.abc import Callable

import numpy as np

from .._types import Array

CROSS_STATISTICS = ("haugh", "haugh_adjusted", "hong", "hong_adjusted")


def cross_products(first: Array, second: Array, reach: int) -> Array:
    """Sum first[t] second[t + j] over t, for j from -reach to reach, along the last axis."""
    from scipy.fft import irfft, next_fast_len, rfft

    size = next_fast_len(first.shape[-1] + reach, real=True)
    circular = irfft(rfft(first, size).conj() * rfft(second, size), size)
    return np.concatenate([circular[..., size - reach :], circular[..., : reach + 1]], axis=-1)


def quadratic_form(
    name: str, m: int, n: int, window: Callable[[Array], Array]
) -> tuple[Array, float]:
    """Return ``weights`` at lags 1-n..n-1 and ``shift``: the statistic is weights @ r² - shift."""
    lags = np.abs(np.arange(1 - n, n))
    if name.startswith("haugh"):
        return n * (lags <= m) * (1 if name == "haugh" else n / (n - lags)), 0.0
    squares = window(lags / m) ** 2
    if name == "hong":
        mean = ((1 - lags / n) * squares).sum()
        variance = 2 * ((1 - lags / n) * (1 - (lags + 1) / n) * squares**2).sum()
    else:  # the limits of those sums, as integrals of the kernel
        fine = window((np.arange(200_000) + 0.5) / 100) ** 2
        mean, variance = m * fine.sum() / 50, 2 * m * (fine**2).sum() / 50
    return n * squares / np.sqrt(variance), float(mean / np.sqrt(variance))

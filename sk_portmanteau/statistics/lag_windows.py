"""Kernels that weight lags: K(0) = 1, falling with the lag over the bandwidth."""

from collections.abc import Callable

import numpy as np

from .._core.types import Array

#: Below this, the quadratic spectral kernel's closed form cancels, so its series is used.
_NEAR_ZERO = 1e-2


def _parzen(x: Array) -> Array:
    x = np.abs(x)
    return np.where(x <= 0.5, 1 - 6 * x**2 + 6 * x**3, 2 * np.maximum(1 - x, 0) ** 3)


def _bartlett(x: Array) -> Array:
    return np.maximum(1 - np.abs(x), 0)


def _quadratic_spectral(x: Array) -> Array:
    z = 1.2 * np.pi * np.abs(x)
    small = z < _NEAR_ZERO
    safe = np.where(small, 1.0, z)
    return np.where(small, 1 - z**2 / 10, 3 * (np.sin(safe) / safe - np.cos(safe)) / safe**2)


def _truncated(x: Array) -> Array:
    return (np.abs(x) <= 1).astype(float)


#: These are autocovariance functions, as the wild multiplier needs.
POSITIVE_WINDOWS: dict[str, Callable[[Array], Array]] = {
    "parzen": _parzen,
    "bartlett": _bartlett,
    "quadratic_spectral": _quadratic_spectral,
    "daniell": np.sinc,
}
WINDOWS = {**POSITIVE_WINDOWS, "truncated": _truncated}

"""What is done to residuals, observed and simulated alike, before they are correlated."""

import numpy as np

from .._core.types import Array

#: Keeps a count such as 100 * 0.29 from being rounded down.
_ROUNDING = 1e-9


def trimmed(batch: Array, lower: float, upper: float, observed: Array | None) -> Array:
    """Measure each series from its median and set the given share of each tail to zero."""
    ordered = np.sort(batch if observed is None else batch[:, observed], axis=1)
    n = ordered.shape[1]
    low = ordered[:, [int(n * lower + _ROUNDING)]]
    high = ordered[:, [n - 1 - int(n * upper + _ROUNDING)]]
    median = ordered[:, [(n - 1) // 2, n // 2]].mean(axis=1, keepdims=True)
    return np.where((batch < low) | (batch > high), 0.0, batch - median)


def transformed(batch: Array, transform: str | None) -> Array:
    """Square the residuals or take their size, to look for volatility clustering."""
    if transform is None:
        return batch
    if transform == "squared":
        return np.square(batch)
    return np.abs(batch)

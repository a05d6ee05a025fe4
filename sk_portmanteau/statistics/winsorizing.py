"""Residuals in units of their recent size, clipped: neither outliers nor volatility hide a lag."""

import numpy as np

from .._compile.loops import Matrix, Vector, compiled
from .._core.types import Array

#: For Gaussian errors, the standard deviation over the mean size, and that over the median size.
_DEVIATION_PER_MEAN = 1.2533
_MEAN_PER_MEDIAN = 1.18
_NEWEST_WEIGHT = 0.12
_FLOOR = 0.2
_CLIP = 3.0
#: Each step waits for the one before, so several series take turns.
_SIDE_BY_SIDE = 6


def winsorize(batch: Array, observed: Array | None) -> Array:
    """Measure each series from its median, divide by a running mean of its sizes, and clip.

    The batch has shape (replicate, time, variable); ``observed`` marks the non-gaps.
    """
    present = batch
    if observed is not None:
        present = batch[:, observed]
    count, n, k = present.shape
    rows = np.ascontiguousarray(present.swapaxes(1, 2)).reshape(count * k, n)
    rows = rows - _medians(rows)[:, None]
    rows = _divide_and_clip(rows, _MEAN_PER_MEDIAN * _medians(np.abs(rows)))
    present = rows.reshape(count, k, n).swapaxes(1, 2)
    if observed is None:
        return present
    placed = np.full(batch.shape, np.nan)
    placed[:, observed] = present
    return placed


def _medians(rows: Array) -> Array:
    """Sorting is several times faster than `np.median` here."""
    ordered = np.sort(rows, axis=1)
    n = rows.shape[1]
    return (ordered[:, (n - 1) // 2] + ordered[:, n // 2]) / 2


@compiled
def _divide_and_clip(rows: Matrix, first_sizes: Vector) -> Array:
    winsorized = np.empty(rows.shape)
    sizes = first_sizes.copy()
    for first in range(0, len(rows), _SIDE_BY_SIDE):
        for t in range(rows.shape[1]):
            for i in range(first, min(first + _SIDE_BY_SIDE, len(rows))):
                deviation = _DEVIATION_PER_MEAN * max(sizes[i], _FLOOR * first_sizes[i])
                clipped = min(max(rows[i, t], -_CLIP * deviation), _CLIP * deviation)
                winsorized[i, t] = clipped / deviation
                sizes[i] += _NEWEST_WEIGHT * (abs(clipped) - sizes[i])
    return winsorized

"""Functions of lanes that are built from their basic operations."""

import numpy as np

from .lanes import LaneList, Lanes, absolute, exponent, mantissa, repeated, where
from .loops import step

_SMALLEST_NORMAL = float(np.finfo(float).tiny)
_LOG_TWO = float(np.log(2))
_ROOT_HALF = float(np.sqrt(0.5))
#: The series in `log` shrinks 34-fold a term, so it reaches full precision at this power.
_LAST_POWER = 19


@step
def log(value: Lanes) -> Lanes:
    """Return the logarithm; NaN unless the value is positive and finite.

    The C library's takes one lane at a time, and rounds differently from NumPy's.
    """
    fraction = mantissa(value)
    is_low = fraction < _ROOT_HALF
    twos = exponent(value) - where(is_low, 1.0, 0.0)
    fraction = where(is_low, 2.0 * fraction, fraction)
    # log(f) = 2 (s + s^3 / 3 + s^5 / 5 + ...), with s = (f - 1) / (f + 1).
    s = (fraction - 1.0) / (fraction + 1.0)
    series = repeated(0.0)
    for power in range(_LAST_POWER, 0, -2):
        series = series * (s * s) + 2.0 / power
    is_usable = (value >= _SMALLEST_NORMAL) & (value < np.inf)
    return where(is_usable, twos * _LOG_TWO + s * series, np.nan)


@step
def is_finite(value: Lanes) -> Lanes:
    """Mark the lanes that are neither infinite nor NaN."""
    return absolute(value) < np.inf


@step
def clip(value: Lanes, lower: Lanes, upper: Lanes) -> Lanes:
    """Move each lane into a range; NaN stays NaN."""
    return where(value < lower, lower, where(value > upper, upper, value))


@step
def dot(left: LaneList, right: LaneList, length: int) -> Lanes:
    """Sum the products of the first items of two lists."""
    total = repeated(0.0)
    for i in range(length):
        total += left[i] * right[i]
    return total


@step
def copy(source: LaneList, target: LaneList, length: int) -> None:
    """Copy the first items of one list to another."""
    for i in range(length):
        target[i] = source[i]

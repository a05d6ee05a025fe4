"""SIMD vectors, with one value from each of 16 series.

A recursion cannot be vectorized along time, so our loops run many series side by side, one in each
lane of a vector. `Lanes` take ``+ - * / **`` and ``< <= > >= ==`` with each other or with plain
numbers, and comparisons combine with ``& |``. So a loop reads as it would for one series, with
`where` in place of ``if``.

This file says what each operation means, in NumPy, with the whole batch as one block. `lowering`
compiles them to the processor's vector instructions.
"""

from typing import Any

import numpy as np

from .._core.types import Array
from . import allowance

#: For annotations: lanes, and anything that holds them at ``[i]``, for 0 <= i < its length.
Lanes = Any
LaneList = Any


class _Values(np.ndarray):
    """Like a number, and unlike an array, it is never changed in place."""

    def _not_in_place(self, other: Any) -> Any:
        return NotImplemented  # Python then computes a new value

    __iadd__ = __isub__ = __imul__ = __itruediv__ = _not_in_place


class _View:
    def __init__(self, matrix: Array, rows: Array | slice) -> None:
        self.matrix = matrix
        self.rows = rows

    def __getitem__(self, index: int) -> Lanes:
        allowance.check()
        return self.matrix[self.rows, index].copy().view(_Values)

    def __setitem__(self, index: int, value: Lanes) -> None:
        self.matrix[self.rows, index] = value


def blocks(size: int) -> range:
    """Return the number of the first series of each block of a batch."""
    return range(min(size, 1))


def rows_of(matrix: Array, first: int) -> LaneList:
    """View a block of a matrix that has a row for each series."""
    return _View(matrix, slice(first, None))


def chosen_rows_of(matrix: Array, rows: Array, first: int) -> LaneList:
    """View a block of ``matrix[rows]``, without a copy."""
    return _View(matrix, rows[first:])


def columns_of(array: Array, first: int) -> LaneList:
    """View a block of an array whose last axis counts series. Its other axes count as one."""
    return rows_of(array.reshape(-1, array.shape[-1]).T, first)


def zeros(length: int) -> LaneList:
    """Return working memory."""
    return [repeated(0.0)] * length


def empty(length: int) -> LaneList:
    """Return working memory that must be written before it is read."""
    return [None] * length


def repeated(number: float) -> Lanes:
    """Put one number in every lane."""
    return np.float64(number)


def where(condition: Lanes, if_true: Lanes, if_false: Lanes) -> Lanes:
    """Choose lane by lane, by the result of a comparison."""
    return np.asarray(np.where(condition, if_true, if_false), float).view(_Values)


def in_any_lane(condition: Lanes) -> bool:
    """Say whether a comparison holds for some lane."""
    return bool(np.any(condition))


def absolute(value: Lanes) -> Lanes:
    """Drop the sign."""
    return np.abs(value)


def sqrt(value: Lanes) -> Lanes:
    """Return the square root."""
    return np.sqrt(value)


def exponent(value: Lanes) -> Lanes:
    """Return e in ``value = m * 2**e`` with 1/2 <= m < 1, for a normal, positive number."""
    return np.frexp(value)[1].astype(float)


def mantissa(value: Lanes) -> Lanes:
    """Return that m."""
    return np.frexp(value)[0]

"""A recursion whose arbitrary start wears off slowly."""

import numpy as np

from .._types import Array
from .base import FittedModel


class Settling(FittedModel):
    """Errors that are white noise plus the fading trace of a start, which replicates get too.

    ``settled`` are the errors that the recursion would have had from a typical start.
    """

    batch_width = 1

    def __init__(self, residuals: Array, settled: Array) -> None:
        self.residuals = residuals
        self.settled = settled
        self.location = settled.mean(axis=0)

    def simulate(self, innovations: Array) -> Array:
        return innovations

    def refit(self, series: Array) -> Array:
        return series + (self.residuals - self.settled)

    def gradients(self, length: int) -> Array:
        return np.zeros((length, 1, 1, 0))

    def unshrunk(self) -> Array:
        return self.settled

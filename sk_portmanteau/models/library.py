"""Models that another library refits, one replicate at a time."""

from collections.abc import Callable

import numpy as np

from .._exceptions import describe
from .._types import Array
from .._warnings import recorded_warnings
from .base import FittedModel


class LibraryModel(FittedModel):
    """A model given as two functions.

    ``simulate`` maps a batch of innovations to a sequence of series, and ``fit`` maps one series
    to its residuals.
    """

    slow = True

    def __init__(
        self,
        residuals: Array,
        simulate: Callable[[Array], Array],
        fit: Callable[[Array], Array],
        model_df: int = 0,
        gradients: Callable[[int], Array | None] | None = None,
        unshrunk: Array | None = None,
    ) -> None:
        self.residuals = residuals
        self.model_df = model_df
        self.enlarged = residuals if unshrunk is None else unshrunk
        self._simulate = simulate
        self._fit = fit
        self._gradients = gradients

    def simulate(self, innovations: Array) -> Array:
        return self._simulate(innovations)

    def refit(self, series: Array) -> Array:
        n, k = self.residuals.shape
        refitted = np.full((len(series), n, k), np.nan)
        for residuals, replicate in zip(refitted, series, strict=True):
            # A thousand convergence warnings would say nothing about the user's own fit.
            with recorded_warnings():
                try:
                    residuals[:] = np.asarray(self._fit(replicate), float).reshape(-1, k)[-n:]
                except Exception as error:  # counted by the caller, who also quotes it
                    self.last_error = describe(error)
        return refitted

    def unshrunk(self) -> Array:
        return self.enlarged

    def gradients(self, length: int) -> Array | None:
        return self._gradients(length) if self._gradients else None

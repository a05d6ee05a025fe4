"""Bias, changing variance and heavy tails: what a reader should know beside the verdict."""

from dataclasses import dataclass

import numpy as np
from scipy.special import chdtrc, ndtri

from .._types import Array
from ..inference.diagnosis import Diagnosis
from ..inference.resampling.null_choice import HEAVY_KURTOSIS
from ..models.base import complete_rows, magnitude
from ..statistics.correlogram import correlogram

#: A remark is made where chance would make it less often than this.
CLEAR = 0.001
_STRETCHES = 5
_VOLATILITY_LAGS = 10
_MEANS_SHOWN = 6
#: A remark on a longer series needs no more of it than this.
_ENOUGH_POINTS = 100_000


@dataclass(frozen=True)
class Bias:
    """The mean of each variable, and how far the farthest is from zero in standard errors.

    ``cautious_distance`` allows for autocorrelation, which makes a mean less certain.
    """

    mean: Array
    distance: float
    cautious_distance: float

    def is_clear(self, among: int = 1) -> bool:
        """Whether chance can be ruled out, for the worst ``among`` so many series."""
        return bool(self.cautious_distance > -ndtri(CLEAR / (2 * among * len(self.mean))))

    @property
    def text(self) -> str:
        means = ", ".join(f"{value:.3g}" for value in self.mean[:_MEANS_SHOWN])
        if len(self.mean) > _MEANS_SHOWN:
            means += ", ..."
        limit = "at most " if len(self.mean) > 1 else ""
        return f"the mean is {means}, {limit}{self.distance:.1f} standard errors from zero"


def _scaled(diagnosis: Diagnosis) -> Array:
    residuals = diagnosis.residuals[complete_rows(diagnosis.residuals)]
    return residuals / magnitude(residuals)


def bias_of(diagnosis: Diagnosis) -> Bias:
    """Measure the residuals' mean against its standard error."""
    residuals = diagnosis.residuals[complete_rows(diagnosis.residuals)]
    unit = magnitude(residuals)
    scaled = residuals / unit
    mean = scaled.mean(axis=0)
    distances = np.abs(mean) / scaled.std(axis=0) * np.sqrt(len(scaled))
    cautious = distances / np.sqrt(_inflation(scaled[-_ENOUGH_POINTS:], diagnosis.horizon))
    return Bias(mean * unit, float(distances.max()), float(cautious.max()))


def _inflation(values: Array, horizon: int) -> Array:
    """Return the factor by which autocorrelation raises the variance of each variable's mean."""
    n = len(values)
    # Bartlett's weights, over more lags than errors at this horizon share.
    m = min(max(int(np.sqrt(n)), 2 * horizon), n - 1)
    autocorrelations = correlogram(values.T[..., None], m).correlations[:, 1:, 0, 0]
    return np.fmax(1 + 2 * autocorrelations @ (1 - np.arange(1, m + 1) / (m + 1)), 1)


def variance_text(diagnosis: Diagnosis) -> str:
    """Say whether the size of the errors changes, judged by the autocorrelation of its ranks."""
    scaled = _scaled(diagnosis)
    scaled = scaled[:: 1 + len(scaled) // _ENOUGH_POINTS]
    sizes = np.abs(scaled - np.median(scaled, axis=0))
    ranks = np.array([np.searchsorted(np.sort(column), column) for column in sizes.T], float)
    first = diagnosis.horizon
    m = min(first - 1 + _VOLATILITY_LAGS, len(sizes) // 3)
    if m < first:
        return "too few points to tell"
    squares = np.nan_to_num(correlogram(ranks[..., None], m).squares[:, first - 1 :])
    if chdtrc(m - first + 1, len(sizes) * squares.sum(axis=1).max()) * len(ranks) > CLEAR:
        return "no clear change in the size of the errors"
    typical = np.array([part.mean(axis=0) for part in np.array_split(sizes, _STRETCHES)])
    if not typical.all():
        return "the size of the errors changes, and is zero for a fifth of the series"
    ratio = (typical.max(axis=0) / typical.min(axis=0)).max()
    return f"the size of the errors changes; the wildest fifth is {ratio:.1f} times the calmest"


def tails_text(diagnosis: Diagnosis) -> str:
    """Say whether large errors are commoner than the normal law allows."""
    scaled = _scaled(diagnosis)
    squares = (scaled - scaled.mean(axis=0)) ** 2
    kurtosis = ((squares**2).mean(axis=0) / squares.mean(axis=0) ** 2).max()
    figure = f"(kurtosis {kurtosis:.1f}; the normal law has 3)"
    if kurtosis < HEAVY_KURTOSIS:
        return f"not heavy {figure}"
    return f"heavy {figure}, so normal prediction intervals miss the large errors"

"""What the automatic choices mean for given residuals: which nulls, and whether to steady them."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np

from ..._types import Array
from ...models.base import magnitude

_RARE_SIGN = 0.25
HEAVY_KURTOSIS = 4.0
#: Clipping errors that are more skewed than this breaks the level.
_SYMMETRIC_SKEWNESS = 0.5
#: Spikes are giant when this share of the points holds over half of the sum of squares.
_SPIKE_SHARE = 0.02
#: Errors are clustered when 40% of them lie within 11% of the range between their deciles.
#: For Gaussian errors that width is 41%, and for Cauchy errors 24%.
_CLUSTER_SHARE = 0.4
_CLUSTER_WIDTH = 0.11
_TAIL_SHARE = 0.1
_SMALLEST_CLUSTER = 10


def lopsided(centred: Array) -> bool:
    """Whether nearly all residuals of some variable have one sign, as sparse counts do.

    Flipping those would set a few spikes against a flat line, and reject far too often.
    """
    return bool(_one_sided(centred).any())


def _one_sided(centred: Array) -> Array:
    positive = (centred > 0).sum(axis=0) / len(centred)
    return abs(positive - 0.5) > 0.5 - _RARE_SIGN


def _moment(values: Array, order: int) -> Array:
    """Return each variable's skewness (3) or kurtosis (4)."""
    centred = values - values.mean(axis=0)
    squares = centred * centred  # NumPy's third and fourth powers are many times slower
    powers = squares * (centred if order == 3 else squares)
    return powers.mean(axis=0) / squares.mean(axis=0) ** (order / 2)


@dataclass(frozen=True)
class Texture:
    """How residuals without their gaps, of shape (time, variable), are spread."""

    values: Array

    @cached_property
    def centred(self) -> Array:
        scaled = self.values / magnitude(self.values)
        return scaled - scaled.mean(axis=0)

    @cached_property
    def squares(self) -> Array:
        """The squared distances from the median, which outliers do not move."""
        return (self.centred - np.median(self.centred, axis=0)) ** 2

    @cached_property
    def heavy_tailed(self) -> bool:
        return bool((_moment(self.centred, 4) >= HEAVY_KURTOSIS).any())

    @cached_property
    def steadies_well(self) -> bool:
        """Whether steadied residuals exist, and are symmetric enough for sign flips."""
        from ...statistics.steady import steadied

        with np.errstate(all="ignore"):
            skewness = _moment(steadied(self.centred[None], None)[0], 3)
        return bool((np.abs(skewness) <= _SYMMETRIC_SKEWNESS).all())

    @cached_property
    def sparse(self) -> bool:
        """Whether the errors are a flat line with events, as those of intermittent demand are."""
        if self._clustered.any():
            return True
        # Giant spikes move the mean, which makes balanced signs look lopsided.
        return lopsided(self.centred) and not (self._spiked and self.steadies_well)

    @property
    def _clustered(self) -> Array:
        ordered = np.sort(self.centred, axis=0)
        n = len(ordered)
        size = max(int(_CLUSTER_SHARE * n), _SMALLEST_CLUSTER)
        if n <= size:
            return np.zeros(ordered.shape[1], bool)
        narrowest = (ordered[size:] - ordered[:-size]).min(axis=0)
        tail = max(round(_TAIL_SHARE * n), 1)
        return narrowest <= _CLUSTER_WIDTH * (ordered[-1 - tail] - ordered[tail])

    @property
    def _spiked(self) -> bool:
        squares = np.sort(self.squares, axis=0)
        largest = squares[-max(int(_SPIKE_SHARE * len(squares)), 1) :]
        return bool((largest.sum(axis=0) > squares.sum(axis=0) / 2).any())

    @property
    def ordinary(self) -> Array:
        """Marks the variables that, tested alone, would get sign flips and the plain rows."""
        heavy = _moment(self.centred, 4) >= HEAVY_KURTOSIS
        return ~(heavy | self._clustered | _one_sided(self.centred))

    @property
    def wants_steady_rows(self) -> bool:
        return self.heavy_tailed and not self.sparse and self.steadies_well

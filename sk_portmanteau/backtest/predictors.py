"""What was known at a cutoff, as predictors of the errors that follow it."""

from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property

import numpy as np

from .._core.types import Array
from .windows import Windows, divided

#: The predictors' names.
CONSTANT = "constant"
LAST = "last error"
RECENT = "recent mean"
EARLIER = "earlier errors"
OWN_MEAN = "own mean"
SEASONAL = "a season back"

#: An error counts towards its series' size up to this many times the size that 4 in 5 stay below.
_OUTLIER = 5
#: Past errors are clipped at this many sizes, so that no accident is carried forward.
_REACH = 4
_FEWEST_RECENT = 3


@dataclass(frozen=True)
class KnownErrors:
    """Some series' errors over their ``sizes``, by (series, time), at the grid points ``times``.

    Of several forecasts of one time, the latest counts. ``n_recent`` errors make up a window.
    """

    errors: Array
    times: Array
    sizes: Array
    n_recent: int
    seasons: tuple[int, ...]

    @classmethod
    def of(cls, windows: Windows, seasons: tuple[int, ...]) -> "KnownErrors":
        present = windows.present
        errors = windows.errors[:, present]
        sizes = typical_sizes(errors)
        times = (windows.cutoffs[:, None] + windows.steps)[present]
        distinct, from_the_end = np.unique(times[::-1], return_index=True)
        latest = divided(errors[:, len(times) - 1 - from_the_end], sizes[:, None])
        n_recent = max(len(windows.steps), _FEWEST_RECENT)
        return cls(np.clip(latest, -_REACH, _REACH), distinct, sizes, n_recent, seasons)

    @cached_property
    def _sums(self) -> Array:
        return np.pad(self.errors.cumsum(axis=1), ((0, 0), (1, 0)))

    def count_at(self, cutoffs: Array) -> Array:
        """Return how many errors each cutoff knew."""
        return np.searchsorted(self.times, cutoffs, side="right")

    def back(self, cutoffs: Array, count: int) -> Array:
        """Return the ``count``-th last error that each cutoff knew, or else zero."""
        places = self.count_at(cutoffs) - count
        return self.errors[:, np.maximum(places, 0)] * (places >= 0)

    def mean(self, cutoffs: Array, n_last: int) -> Array:
        """Return the mean of the last errors that each cutoff knew."""
        high = self.count_at(cutoffs)
        low = np.maximum(high - n_last, 0)
        return (self._sums[:, high] - self._sums[:, low]) / np.maximum(high - low, 1)

    def a_season_back(self, cutoffs: Array, steps: Array, season: int) -> Array:
        """Return the latest error in each target's season that its cutoff knew, or else zero."""
        wanted = cutoffs + steps - season * np.ceil(steps / season).astype(int)
        places = np.minimum(np.searchsorted(self.times, wanted), len(self.times) - 1)
        return self.errors[:, places] * (self.times[places] == wanted)

    def predictors(
        self, cutoffs: Array, steps: Array, n_lags: int = 1
    ) -> dict[str, Sequence[Array]]:
        """Return each predictor's columns, by (series, forecast), for forecasts from cutoffs."""
        last = self.back(cutoffs, 1)
        return {
            CONSTANT: [np.ones_like(last)],
            OWN_MEAN: [self.mean(cutoffs, len(self.times))],
            SEASONAL: [self.a_season_back(cutoffs, steps, season) for season in self.seasons],
            LAST: [last],
            RECENT: [self.mean(cutoffs, self.n_recent)],
            EARLIER: [self.back(cutoffs, count) for count in range(2, n_lags + 1)],
        }


def typical_sizes(errors: Array) -> Array:
    """Return each row's mean absolute value, in which outliers count less."""
    sizes = np.abs(errors)
    rank = int(0.8 * (sizes.shape[1] - 1))
    bound = _OUTLIER * np.partition(sizes, rank, axis=1)[:, rank, None]
    return np.minimum(sizes, np.where(bound > 0, bound, np.inf)).mean(axis=1)

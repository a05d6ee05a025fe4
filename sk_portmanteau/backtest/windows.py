"""Windows that do not overlap, whose errors a sound forecast leaves uncorrelated.

An optimal forecast's error is uncorrelated with all that was known at its cutoff, and with
nothing else. So only errors from windows that had ended by then may be held against it.
"""

from dataclasses import dataclass
from functools import cached_property

import numpy as np

from .._core.types import Array
from ..models.base import magnitude
from .table import Windows

#: The nearest distances that are tested, at the least and at the most.
_FEWEST_DISTANCES = 3
_MOST_DISTANCES = 12
#: Errors that vary by less than this share of their size differ by rounding alone.
_CONSTANT = 1e-9


@dataclass(frozen=True)
class NonOverlapping:
    """Some series' errors, of shape (series, window, step), in windows that do not overlap.

    ``whole`` is false if only the windows' first steps are kept.
    """

    errors: Array
    cutoffs: Array
    steps: Array
    moments: Array
    whole: bool

    @property
    def n_windows(self) -> int:
        return len(self.cutoffs)

    @property
    def n_distances(self) -> int:
        return int(np.clip(len(self.steps), _FEWEST_DISTANCES, _MOST_DISTANCES))

    @cached_property
    def scaled(self) -> Array:
        """The errors over their root mean square at each step; zero where missing."""
        known = np.nan_to_num(self.errors)
        known = known / magnitude(known.reshape(len(known), -1).T)[:, None, None]
        return _divided(known, np.sqrt(self._mean(known**2)))

    @cached_property
    def standardized(self) -> Array:
        """The errors less their mean, over their deviation, at each step; zero where missing."""
        centred = np.where(np.isnan(self.errors), 0.0, self.scaled - self._mean(self.scaled))
        deviation = np.sqrt(self._mean(centred**2))
        return _divided(centred, np.where(deviation > _CONSTANT, deviation, 0.0))

    @property
    def varies(self) -> Array:
        """Marks the series whose errors differ between windows."""
        return np.asarray(self.standardized.any(axis=(1, 2)))

    def _mean(self, values: Array) -> Array:
        counts = (~np.isnan(self.errors)).sum(axis=1, keepdims=True)
        return values.sum(axis=1, keepdims=True) / np.maximum(counts, 1)

    def at_distance(self, distance: int) -> Array:
        """Point each error to the one so many errors back, if that is in an earlier window.

        The result has shape (window, step), indexes the flattened windows, and is -1 for none.
        """
        places = np.arange(self.errors[0].size).reshape(self.errors[0].shape)
        earlier = places - distance
        return np.where((earlier >= 0) & (earlier < places[:, :1]), earlier, -1)

    def before_cutoff(self, count: int) -> Array:
        """Point each error to the ``count``-th last one before its window."""
        starts = len(self.steps) * np.arange(self.n_windows)[:, None]
        return np.maximum(np.broadcast_to(starts - count, self.errors[0].shape), -1)

    def a_season_back(self, season: int) -> Array:
        """Point each error to the latest one in the same season that its cutoff knew."""
        times = self.cutoffs[:, None] + self.steps
        wanted = times - season * np.ceil(self.steps / season).astype(int)
        places = np.searchsorted(times.ravel(), wanted)
        return np.where(times.ravel()[places] == wanted, places, -1)

    def products(self, earlier: Array) -> Array:
        """Multiply each standardized error by the one that ``earlier`` points to.

        Removing the mean of few windows pulls every such product down; that is added back.
        """
        values = self.standardized
        n_steps = len(self.steps)
        paired = earlier >= 0
        products = values * values.reshape(len(values), -1)[:, earlier]
        for step in np.unique(earlier[paired] % n_steps):
            within = np.einsum("sw,swj->sj", values[:, :, step], values) / self.n_windows
            products += within[:, None] / (self.n_windows - 1) * (earlier % n_steps == step)
        return products * paired


def _divided(values: Array, scale: Array) -> Array:
    return values / np.where(scale > 0, scale, np.inf)


def spacing(windows: Windows) -> int:
    """Return the usual number of steps between cutoffs."""
    if len(windows.cutoffs) < 2:
        return int(windows.steps[-1])
    return int(np.median(np.diff(windows.cutoffs)))


def non_overlapping(windows: Windows) -> list[NonOverlapping]:
    """Divide the windows into groups, within which none overlap.

    Overlapping windows are also taken with only the steps up to the next cutoff. These make one
    long group, which has the most power against a mistake in the short term.
    """
    horizon = int(windows.steps[-1])
    groups = _grouped(windows, horizon, whole=True)
    if windows.steps[0] <= spacing(windows) < horizon:
        groups += _grouped(windows, spacing(windows), whole=False)
    return groups


def _grouped(windows: Windows, depth: int, *, whole: bool) -> list[NonOverlapping]:
    kept = windows.steps <= depth
    groups: list[list[int]] = []
    for window, cutoff in enumerate(windows.cutoffs):
        ended = (group for group in groups if windows.cutoffs[group[-1]] + depth <= cutoff)
        group = next(ended, None)
        if group is None:
            groups.append([window])
        else:
            group.append(window)
    errors = windows.errors[:, :, kept]
    steps = windows.steps[kept]
    return [
        NonOverlapping(
            errors[:, group], windows.cutoffs[group], steps, windows.moments[group], whole
        )
        for group in groups
    ]


def layout(windows: Windows) -> str:
    """Name how the windows lie."""
    if len(windows.steps) == 1:
        return "one error for each origin"
    if spacing(windows) < windows.steps[-1]:
        return "overlapping windows"
    if spacing(windows) > windows.steps[-1]:
        return "windows with gaps between them"
    return "windows end to end"

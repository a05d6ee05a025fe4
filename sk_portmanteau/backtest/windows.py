"""A model's errors by window, and the groups of windows that do not overlap.

An optimal forecast's error is uncorrelated with all that was known at its cutoff, and with
nothing else. So only errors from windows that had ended by then may be held against it.
"""

from __future__ import annotations

from collections.abc import Hashable
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any

import numpy as np

from .._core.types import Array
from ..models.base import magnitude
from .grid import CUTOFF, alike
from .table import Backtest

#: The nearest distances that are tested, at the least and at the most.
_FEWEST_DISTANCES = 3
_MOST_DISTANCES = 12
#: Errors that vary by less than this share of their size differ by rounding alone.
ROUNDING_TOL = 1e-9


@dataclass(frozen=True)
class Windows:
    """One model's errors on the series that have the same cutoffs and steps.

    Attributes
    ----------
    series
        Their positions among `Backtest.keys`.
    errors, rows
        Shape (series, window, step): actual less predicted, and its place among the backtest's
        rows. They are NaN and -1 where there is no row.
    present
        Marks, by (window, step), the errors that exist.
    cutoffs, steps
        Each window's origin on the series' time grid, and how far ahead each step lies.
    moments, ends
        Each origin, and each forecast's time by (window, step), as numbers that all series share.
    labels
        Each window's cutoff, or else its first time.
    seasons
        Those of the time grid, in steps.
    """

    series: Array
    errors: Array
    rows: Array
    present: Array
    cutoffs: Array
    steps: Array
    moments: Array
    ends: Array
    labels: Any
    seasons: tuple[int, ...]

    def only(self, chosen: Array) -> Windows:
        """Keep some of the series."""
        return replace(
            self, series=self.series[chosen], errors=self.errors[chosen], rows=self.rows[chosen]
        )

    @property
    def signature(self) -> bytes:
        """The same for all series with these windows, whichever group they were placed in."""
        parts = (self.present, self.steps, self.moments, self.ends[self.present])
        return b"".join(part.tobytes() for part in parts)

    @cached_property
    def spacing(self) -> int:
        """The usual number of steps between cutoffs."""
        if len(self.cutoffs) < 2:
            return int(self.steps[-1])
        return int(np.median(np.diff(self.cutoffs)))

    @property
    def layout(self) -> str:
        """Names how the windows lie."""
        if len(self.steps) == 1:
            return "one error for each origin"
        # Calendar days hold a step more or less from one window to the next.
        lasts = np.where(self.present, self.steps, 0).max(axis=1)[:-1]
        overlap = np.mean(np.sign(lasts - np.diff(self.cutoffs))) if len(lasts) else 0
        if abs(overlap) < 0.5:
            return "windows end to end"
        return "overlapping windows" if overlap > 0 else "windows with gaps between them"

    @cached_property
    def groups(self) -> list[NonOverlapping]:
        """The windows, divided into groups within which none overlap.

        Overlapping windows are also taken with only the steps up to the next cutoff. These make
        one long group, which has the most power against a mistake in the short term.
        """
        horizon = int(self.steps[-1])
        groups = self._grouped(horizon, whole=True)
        if self.steps[0] <= self.spacing < horizon and len(groups) > 1:
            groups += self._grouped(self.spacing, whole=False)
        return groups

    def _grouped(self, depth: int, *, whole: bool) -> list[NonOverlapping]:
        kept = self.steps <= depth
        present = self.present & kept
        lasts = self.cutoffs + np.where(present, self.steps, 0).max(axis=1)
        groups: list[list[int]] = []
        for window in np.flatnonzero(present.any(axis=1)).tolist():
            ended = (group for group in groups if lasts[group[-1]] <= self.cutoffs[window])
            group = next(ended, None)
            if group is None:
                groups.append([window])
            else:
                group.append(window)
        errors = self.errors[:, :, kept]
        return [
            NonOverlapping(
                errors[:, group],
                present[group][:, kept],
                self.cutoffs[group],
                self.steps[kept],
                self.moments[group],
                whole,
            )
            for group in groups
        ]


def windows_of(backtest: Backtest, model: Hashable) -> list[Windows]:
    """Gather the series on which a model has errors for the same cutoffs and steps."""
    errors = backtest.errors(model)
    known = np.flatnonzero(~np.isnan(errors))
    placed = backtest.placement
    labels = backtest.origins if backtest.origin_kind == CUTOFF else backtest.times
    marks = (each[known] for each in (placed.origins, placed.steps, placed.starts, placed.ends))
    blocks = []
    for places in alike(backtest.series[known], *marks):
        by_series = known[places]
        first = by_series[0]
        cutoffs, firsts, window = np.unique(
            placed.origins[first], return_index=True, return_inverse=True
        )
        steps, step = np.unique(placed.steps[first], return_inverse=True)
        rows = np.full((len(by_series), len(cutoffs), len(steps)), -1)
        rows[:, window, step] = by_series
        present = rows[0] >= 0
        blocks.append(
            Windows(
                series=backtest.series[by_series[:, 0]],
                errors=np.where(present, errors[rows], np.nan),
                rows=rows,
                present=present,
                cutoffs=cutoffs,
                steps=steps,
                moments=placed.starts[first[firsts]],
                ends=placed.ends[rows[0]],
                labels=labels[first[firsts]],
                seasons=placed.seasons[first[0]],
            )
        )
    return blocks


@dataclass(frozen=True)
class NonOverlapping:
    """Some series' errors, of shape (series, window, step), in windows that do not overlap.

    ``whole`` is false if only the windows' first steps are kept.
    """

    errors: Array
    present: Array
    cutoffs: Array
    steps: Array
    moments: Array
    whole: bool

    @property
    def n_windows(self) -> int:
        return len(self.cutoffs)

    @cached_property
    def n_distances(self) -> int:
        """Reach across a window, or, as a portmanteau test does, over a fifth of single errors."""
        reach = len(self.steps) if len(self.steps) > 1 else min(self.n_windows // 5, 10)
        return int(np.clip(reach, _FEWEST_DISTANCES, _MOST_DISTANCES))

    @cached_property
    def filled(self) -> Array:
        """The errors in a unit that cannot overflow; zero where missing."""
        known = np.where(self.present, self.errors, 0.0)
        return known / magnitude(known.reshape(len(known), -1).T)[:, None, None]

    @cached_property
    def scaled(self) -> Array:
        """The errors over their root mean square at each step; zero where missing."""
        return divided(self.filled, np.sqrt(self._mean(self.filled**2)))

    @cached_property
    def standardized(self) -> Array:
        """The errors less their mean, over their deviation, at each step; zero where missing."""
        centred = (self.scaled - self._mean(self.scaled)) * self.present
        deviation = np.sqrt(self._mean(centred**2))
        return divided(centred, np.where(deviation > ROUNDING_TOL, deviation, 0.0))

    @cached_property
    def varies(self) -> Array:
        """Marks the series whose errors differ between windows."""
        return np.asarray(self.standardized.any(axis=(1, 2)))

    def _mean(self, values: Array) -> Array:
        return values.sum(axis=1, keepdims=True) / np.maximum(self.present.sum(axis=0), 1)

    @cached_property
    def _numbers(self) -> Array:
        """Counts, by (window, step), the errors that come before."""
        return (self.present.cumsum() - self.present.ravel()).reshape(self.present.shape)

    def _pointing_to(self, numbers: Array) -> Array:
        usable = self.present & (numbers >= 0) & (numbers < self._numbers[:, :1])
        return np.where(usable, np.flatnonzero(self.present)[numbers * usable], -1)

    def at_distance(self, distance: int) -> Array:
        """Point each error to the one so many errors back, if that is in an earlier window.

        The result has shape (window, step), indexes the flattened windows, and is -1 for none.
        """
        return self._pointing_to(self._numbers - distance)

    def before_cutoff(self) -> Array:
        """Point each error to the last one before its window."""
        return self._pointing_to(np.broadcast_to(self._numbers[:, :1] - 1, self.present.shape))

    def a_window_back(self) -> Array:
        """Point each error to that of the same step in the window before."""
        places = np.arange(self.present.size).reshape(self.present.shape) - len(self.steps)
        return np.where(self.present & (places >= 0) & self.present.ravel()[places], places, -1)

    def a_season_back(self, season: int) -> Array:
        """Point each error to the latest one in the same season that its cutoff knew."""
        times = self.cutoffs[:, None] + self.steps
        wanted = times - season * np.ceil(self.steps / season).astype(int)
        known = times[self.present]
        numbers = np.minimum(np.searchsorted(known, wanted), len(known) - 1)
        return self._pointing_to(np.where(known[numbers] == wanted, numbers, -1))

    def products(self, earlier: Array) -> Array:
        """Multiply each standardized error by the one that ``earlier`` points to.

        Removing a step's mean from few windows pulls every such product down, by the covariance
        of the two steps within a window; that is added back.
        """
        values = self.standardized
        window, step = np.nonzero(earlier >= 0)
        earlier_window, earlier_step = np.divmod(earlier[window, step], len(self.steps))
        products = values[:, window, step] * values[:, earlier_window, earlier_step]
        pairs, pair = np.unique(np.c_[step, earlier_step], axis=0, return_inverse=True)
        pair = pair.ravel()
        one, other = pairs.T
        counts = self.present.sum(axis=0)
        together = (self.present[:, one] & self.present[:, other]).sum(axis=0)
        covariances = np.einsum("swp,swp->sp", values[..., one], values[..., other])
        covariances /= np.maximum(together - 1, 1)
        pull = (
            self.present[window, earlier_step] / counts[earlier_step]
            + self.present[earlier_window, step] / counts[step]
            - together[pair] / (counts[step] * counts[earlier_step])
        )
        table = np.zeros(values.shape)
        table[:, window, step] = products + covariances[:, pair] * pull
        return table


def divided(values: Array, scale: Array) -> Array:
    """Divide, with zero where the scale is zero."""
    return values / np.where(scale > 0, scale, np.inf)

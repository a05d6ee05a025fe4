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
import pandas as pd

from .._core.types import Array
from ..models.base import magnitude
from .grid import alike
from .table import Backtest

#: The nearest distances that are tested, at the least and at the most.
_FEWEST_DISTANCES = 3
_MOST_DISTANCES = 12
#: Errors that vary by less than this share of their size differ by rounding alone.
ROUNDING_TOL = 1e-9


@dataclass(frozen=True)
class Windows:
    """One model's errors on the series whose windows lie alike, if not at the same times.

    Attributes
    ----------
    series
        Their positions among `Backtest.keys`. Those with the same ``moments`` are neighbours.
    errors, rows
        Shape (series, window, step): actual less predicted, and its place among the backtest's
        rows. They are NaN where a series lacks an error, and -1 where it lacks a row.
    present
        Marks, by (window, step), the steps that each window reaches.
    cutoffs, steps
        Each window's origin on the series' time grid, and how far ahead each step lies.
    moments
        Shape (series, window): each origin, as a number that all series share.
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
    seasons: tuple[int, ...]

    def only(self, chosen: Array) -> Windows:
        """Keep some of the series."""
        by_series = ("series", "errors", "rows", "moments")
        return replace(self, **{name: getattr(self, name)[chosen] for name in by_series})

    @property
    def signature(self) -> bytes:
        """The same for all series whose windows lie so, whichever group they were placed in."""
        parts = (self.present, self.steps, self.cutoffs, np.array(self.seasons))
        return b"|".join(part.tobytes() for part in parts)

    @cached_property
    def cohorts(self) -> Array:
        """Where each run of series with the same moments starts."""
        return np.flatnonzero(np.r_[True, (self.moments[1:] != self.moments[:-1]).any(axis=1)])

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
        errors = self.errors if kept.all() else self.errors[:, :, kept]
        return [
            NonOverlapping(
                errors if len(group) == len(present) else errors[:, group],
                present[group][:, kept],
                self.cutoffs[group],
                self.steps[kept],
                np.array(group),
                whole,
            )
            for group in groups
        ]


def windows_of(backtest: Backtest, model: Hashable) -> list[Windows]:
    """Gather the series on which a model has errors in the same windows, and at the same steps.

    So a missing error does not set its series apart. But if most are missing, few neighbours would
    remain, so its layout has only those that exist.
    """
    errors = np.append(backtest.errors(model), np.nan)
    blocks = []
    for layout in backtest.once(_layouts):
        windows = replace(layout, errors=errors[layout.rows])
        known = ~np.isnan(windows.errors)
        if known.all():
            blocks.append(windows)
            continue
        is_mostly_missing = 2 * np.count_nonzero(known, axis=(1, 2)) < layout.present.sum()
        present = np.where(is_mostly_missing[:, None, None], known, layout.present)
        marks: list[Any] = [known.any(axis=2), known.any(axis=1), present.reshape(len(known), -1)]
        for chosen in _equal_rows(np.packbits(np.hstack(marks[: 2 + is_mostly_missing.any()]), 1)):
            own, (kept, steps, _) = windows.only(chosen), (mark[chosen[0]] for mark in marks)
            if kept.any():
                cells: Any = (..., *np.ix_(kept, steps))
                blocks.append(
                    replace(
                        own,
                        errors=own.errors[cells],
                        rows=own.rows[cells],
                        present=present[chosen[0]][cells],
                        cutoffs=own.cutoffs[kept] - own.cutoffs[kept][0],
                        steps=own.steps[steps],
                        moments=own.moments[:, kept],
                    )
                )
    return blocks


def _equal_rows(table: Array) -> list[Array]:
    """Gather the places of a table's equal rows."""
    if (table == table[0]).all():
        return [np.arange(len(table))]
    order = np.lexsort(table.T)
    return np.split(order, np.flatnonzero((table[order[1:]] != table[order[:-1]]).any(axis=1)) + 1)


def _layouts(backtest: Backtest) -> list[Windows]:
    """Lay the rows out by window and step, with no errors yet."""
    placed, series = backtest.placement, backtest.series
    kept = np.flatnonzero(placed.steps > 0)
    seasons = pd.factorize(placed.seasons[backtest.edges[:-1]])[0][series]
    found: dict[bytes, list[Windows]] = {}
    for places in alike(*(each[kept] for each in (series, placed.origins, placed.steps, seasons))):
        by_series = kept[places]
        first = by_series[0]
        cutoffs, firsts, window = np.unique(
            placed.origins[first], return_index=True, return_inverse=True
        )
        steps, step = np.unique(placed.steps[first], return_inverse=True)
        rows = np.full((len(by_series), len(cutoffs), len(steps)), -1)
        rows[:, window, step] = by_series
        layout = Windows(
            series=series[by_series[:, 0]],
            errors=np.empty((len(rows), 0)),
            rows=rows,
            present=np.maximum.accumulate(rows[0, :, ::-1], axis=1)[:, ::-1] >= 0,
            cutoffs=cutoffs - cutoffs[0],
            steps=steps,
            moments=placed.starts[by_series[:, firsts]],
            seasons=placed.seasons[first[0]],
        )
        found.setdefault(layout.signature, []).append(layout)
    layouts = []
    for parts in found.values():
        joined: dict[str, Any] = {
            name: np.concatenate([getattr(part, name) for part in parts])
            for name in ("series", "errors", "rows", "moments")
        }
        order = np.concatenate(_equal_rows(joined["moments"]))
        layouts.append(replace(parts[0], **joined).only(order))
    return layouts


@dataclass(frozen=True)
class NonOverlapping:
    """Some series' errors, of shape (series, window, step), in windows that do not overlap.

    ``places`` are the windows' among all. ``whole`` is false if only their first steps are kept.
    """

    errors: Array
    present: Array
    cutoffs: Array
    steps: Array
    places: Array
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
    def known(self) -> Array:
        """Marks the errors that exist. If no series lacks any, one row stands for all."""
        known = ~np.isnan(self.errors)
        return self.present[None] if known.sum() == len(known) * self.present.sum() else known

    @cached_property
    def filled(self) -> Array:
        """The errors in a unit that cannot overflow; zero where missing."""
        known = np.where(self.known, self.errors, 0.0)
        return known / magnitude(known.reshape(len(known), -1).T)[:, None, None]

    @cached_property
    def scaled(self) -> Array:
        """The errors over their root mean square at each step; zero where missing."""
        return divided(self.filled, np.sqrt(self._mean_square(self.filled)))

    @cached_property
    def standardized(self) -> Array:
        """The errors less their mean, over their deviation, at each step; zero where missing."""
        centred = self.scaled - (np.einsum("swk->sk", self.scaled) / self._counts)[:, None]
        centred *= self.known
        deviation = np.sqrt(self._mean_square(centred))
        return divided(centred, np.where(deviation > ROUNDING_TOL, deviation, 0.0))

    @cached_property
    def varies(self) -> Array:
        """Marks the series whose errors differ between windows."""
        return np.asarray(self.standardized.any(axis=(1, 2)))

    @cached_property
    def _counts(self) -> Array:
        return np.maximum(np.einsum("swk->sk", self.known.astype(float)), 1)

    def _mean_square(self, values: Array) -> Array:
        return (np.einsum("swk,swk->sk", values, values) / self._counts)[:, None]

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
        values, known, counts = self.standardized, self.known, self._counts
        window, step = np.nonzero(earlier >= 0)
        earlier_window, earlier_step = np.divmod(earlier[window, step], len(self.steps))
        products = values[:, window, step] * values[:, earlier_window, earlier_step]
        pairs, pair = np.unique(step * len(self.steps) + earlier_step, return_inverse=True)
        one, other = np.divmod(pairs, len(self.steps))
        together = (known[..., one] & known[..., other]).sum(axis=1)
        covariances = np.einsum("swp,swp->sp", values[..., one], values[..., other])
        covariances /= np.maximum(together - 1, 1)
        pull = (
            known[:, window, earlier_step] / counts[:, earlier_step]
            + known[:, earlier_window, step] / counts[:, step]
            - (together / (counts[:, one] * counts[:, other]))[:, pair]
        )
        pull *= known[:, window, step] & known[:, earlier_window, earlier_step]
        table = np.zeros(values.shape)
        table[:, window, step] = products + covariances[:, pair] * pull
        return table

    def has_both(self, earlier: Array) -> Array:
        """Mark the errors that exist, as does the one that ``earlier`` points to."""
        return self.known & (earlier >= 0) & self.known.reshape(len(self.known), -1)[:, earlier]


def divided(values: Array, scale: Array) -> Array:
    """Divide, with zero where the scale is zero."""
    return values / np.where(scale > 0, scale, np.inf)

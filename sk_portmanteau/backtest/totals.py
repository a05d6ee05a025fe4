"""Hierarchies, whose series are corrected one by one and would then no longer add up."""

import re
from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np
import pandas as pd

from .._core.types import Array
from .._core.workers import collector_paused
from ..inputs.keys import TOTAL
from ..inputs.time_axis import moments
from .panel import Panel
from .table import Backtest

NO_LONGER_ADD_UP = (
    "The forecasts of {} added up to their totals, and after the {} they do not. "
    "Reconcile them again."
)
#: Rounded parts may miss their total by this share.
_ROUNDING = 1e-3
_MOST_SERIES = 500
#: An excerpt has about so many rows, and at least so many times.
_ROWS = 2_000
_FEWEST_TIMES = 3


@dataclass(frozen=True)
class Excerpt:
    """Some series' ``values`` at a few ``times``, by (row, column). That is enough to see sums."""

    keys: pd.Index
    series: Array
    times: pd.Index
    values: Array

    @classmethod
    def of(cls, table: Backtest, rows: Array, columns: Sequence[Array]) -> "Excerpt":
        values = np.column_stack([column[rows] for column in columns])
        return cls(table.keys, table.series[rows], table.times[rows], values)

    @classmethod
    def of_forecasts(cls, later: Backtest, n_series: int, *columns: Array) -> "Excerpt":
        """Keep each series' first rows, and fewer if the panel has many series."""
        places = np.arange(len(later.rows)) - later.edges[later.series]
        return cls.of(later, places < max(_FEWEST_TIMES, _ROWS // n_series), columns)

    @classmethod
    def joined(cls, parts: list["Excerpt"]) -> "Excerpt":
        keys, series, times, values = zip(*(vars(part).values() for part in parts), strict=True)
        offsets = np.cumsum([0, *map(len, keys[:-1])])
        return cls(
            keys[0].append(list(keys[1:])),
            np.concatenate([own + offset for own, offset in zip(series, offsets, strict=True)]),
            times[0].append(list(times[1:])),
            np.concatenate(values),
        )

    def by_time(self, column: int) -> pd.DataFrame:
        """Return a column with a row for each time, and a column for each series."""
        labels = [self.times, self.keys.to_flat_index()[self.series]]
        return pd.Series(self.values[:, column]).groupby(labels).first().unstack()

    @cached_property
    def names(self) -> list[tuple[Any, ...]]:
        return _name_parts(self.keys)


def _latest_actual_values(panel: Panel) -> Excerpt:
    n_series, times = len(panel.outline.keys), panel.outline.facts.times
    n_times = 4 * n_series + 10 if n_series <= _MOST_SERIES else _FEWEST_TIMES
    times = times[moments(times) <= panel.outline.facts.last_known]
    return Excerpt.joined(panel.total(_actual_values, times[-n_times:]))


def _actual_values(group: Backtest, times: pd.Index) -> list[Excerpt]:
    return [Excerpt.of(group, group.is_first_of_its_time & group.times.isin(times), [group.actual])]


def stopped_adding_up(past: Panel, later: Excerpt, column: int) -> bool:
    """Whether some ``later`` series held the sum of others in a column, and do not in the last.

    Unless one is named a total, their actual values must have added up too, or it may be chance.
    """
    if len(later.keys) < 3:
        return False
    return _by_names(past, later, column) or _by_values(past, later, column)


def _by_values(past: Panel, later: Excerpt, column: int) -> bool:
    """Find any sums that the actual values obey. That needs more times than series."""
    if len(past.outline.keys) > min(len(past.outline.facts.times), _MOST_SERIES):
        return False
    actual = past.once(_latest_actual_values).by_time(0).dropna()
    first, second = later.by_time(column), later.by_time(-1)
    names = actual.columns.intersection(first.columns)
    changes = np.diff(actual[names].to_numpy(), axis=0)
    if not 3 <= len(names) <= len(changes) - 3:
        return False
    _, lengths, directions = np.linalg.svd(changes, full_matrices=False)
    sums = directions[lengths < _ROUNDING * np.median(lengths)].T
    missed, now = (np.abs(each[names].to_numpy() @ sums).max(axis=0) for each in (first, second))
    size = np.abs(first[names].to_numpy()).max(axis=0) @ np.abs(sums)
    return bool(((missed <= _ROUNDING * size) & (now > 10 * missed + 1e-9 * size)).any())


def _by_names(past: Panel, later: Excerpt, column: int) -> bool:
    """Look at all series together, and then at those whose names begin or end alike."""
    depths = range(1, max(map(len, later.names)))
    for part in [slice(0), *map(slice, depths), *(slice(depth, None) for depth in depths)]:
        groups, distinct = pd.factorize(pd.Series([name[part] for name in later.names]))
        if np.bincount(groups).max() < 3:
            continue
        gaps = _gaps(groups[later.series], later.times, later.values[:, column])
        if not (gaps <= _ROUNDING).any():
            continue
        broken = _gaps(groups[later.series], later.times, later.values[:, -1]) > 10 * gaps + 1e-9
        broken = gaps.index[(gaps <= _ROUNDING) & broken]
        if broken.isin(groups[["total" in str(key).lower() for key in later.keys]]).any():
            return True
        actual = past.once(_latest_actual_values)
        earlier = distinct.get_indexer(pd.Series([name[part] for name in actual.names]))
        gaps = _gaps(earlier[actual.series], actual.times, actual.values[:, 0])
        if broken.isin(gaps.index[gaps <= _ROUNDING]).any():
            return True
    return False


@collector_paused()
def _name_parts(keys: pd.Index) -> list[tuple[Any, ...]]:
    split = re.compile(r"[\W_]+").split
    return [key if isinstance(key, tuple) else tuple(split(str(key))) for key in keys.to_list()]


def _gaps(groups: Array, times: pd.Index, values: Array) -> pd.Series:
    """Return how far each group's sum is, at worst, from a multiple of its largest value.

    Every level of a hierarchy sums to its total, so that multiple counts the levels.
    """
    sums = pd.Series(values).groupby([groups, times]).agg(["sum", "max", "count"])
    ratios = sums["sum"] / sums["max"].where(sums["max"] > 0)
    levels = np.clip(ratios.to_numpy().round(), 2, np.maximum(sums["count"].to_numpy() - 1, 2))
    gaps = (ratios - levels).abs().mask(sums["count"] < 3)
    return gaps.groupby(level=0).max()


def with_totals_following(before: pd.DataFrame, after: pd.DataFrame, known: Array) -> pd.DataFrame:
    """Move each of sktime's totals by as much as its parts have moved.

    A total that was not the sum of its parts, and whose series is ``known``, keeps its own
    correction.
    """
    levels = before.index.to_frame(index=False).set_axis(range(before.index.nlevels), axis=1)
    summed = (levels == TOTAL).to_numpy()
    parts = ~summed.any(axis=1)
    if parts.all() or not parts.any():
        return after
    both = pd.DataFrame(np.hstack([before, after - before]))[parts]
    values = after.to_numpy(copy=True)
    for pattern in np.unique(summed[~parts], axis=0):
        rows = np.flatnonzero((summed == pattern).all(axis=1))
        kept = levels.loc[:, ~pattern]
        sums = both.groupby([kept[level][parts] for level in kept]).sum()
        labels = kept.iloc[rows].set_index(list(kept)).index
        total, moved = np.hsplit(sums.reindex(labels).to_numpy(), 2)
        own = before.to_numpy()[rows]
        follows = np.isclose(total, own, rtol=_ROUNDING) | (~known[rows, None] & ~np.isnan(moved))
        values[rows] = np.where(follows, own + moved, values[rows])
    return pd.DataFrame(values, after.index, after.columns)

"""Hierarchies, whose series are corrected one by one and would then no longer add up."""

import re
from typing import Any

import numpy as np
import pandas as pd

from .._core.types import Array
from ..inputs.keys import TOTAL
from .table import Backtest

NO_LONGER_ADD_UP = (
    "The forecasts of {} added up to their totals, and after the {} they do not. "
    "Reconcile them again."
)
#: Rounded parts may miss their total by this share.
_ROUNDING = 1e-3
_MOST_SERIES = 500


def stopped_adding_up(past: Backtest, later: Backtest, before: Array, after: Array) -> bool:
    """Whether some ``later`` series held the sum of others ``before``, and do not ``after``.

    Unless one is named a total, their actual values must have added up too, or it may be chance.
    """
    if len(later.keys) < 3:
        return False
    return _by_names(past, later, before, after) or _by_values(past, later, before, after)


def _by_values(past: Backtest, later: Backtest, before: Array, after: Array) -> bool:
    """Find any sums that the actual values obey. That needs more times than series."""
    if len(past.keys) > min(past.times.nunique(), _MOST_SERIES):
        return False
    actual = past.actual_values().unstack(-1).T.dropna()
    first, second = (pd.Series(each, later.labels).unstack(-1).T for each in (before, after))
    names = actual.columns.intersection(first.columns)
    changes = np.diff(actual[names].to_numpy(), axis=0)
    if not 3 <= len(names) <= len(changes) - 3:
        return False
    _, lengths, directions = np.linalg.svd(changes, full_matrices=False)
    sums = directions[lengths < _ROUNDING * np.median(lengths)].T
    missed, now = (np.abs(each[names].to_numpy() @ sums).max(axis=0) for each in (first, second))
    size = np.abs(first[names].to_numpy()).max(axis=0) @ np.abs(sums)
    return bool(((missed <= _ROUNDING * size) & (now > 10 * missed + 1e-9 * size)).any())


def _by_names(past: Backtest, later: Backtest, before: Array, after: Array) -> bool:
    """Look at all series together, and then at those whose names begin or end alike."""
    names = _name_parts(later.keys)
    is_named = np.array(["total" in str(key).lower() for key in later.keys])
    depths = range(1, max(map(len, names)))
    for part in [slice(0), *map(slice, depths), *(slice(depth, None) for depth in depths)]:
        groups, distinct = pd.factorize(pd.Series([name[part] for name in names]))
        gaps = _gaps(groups[later.series], later.times, before)
        if not (gaps <= _ROUNDING).any():
            continue
        broken = _gaps(groups[later.series], later.times, after) > 10 * gaps + 1e-9
        broken = gaps.index[(gaps <= _ROUNDING) & broken]
        if broken.isin(groups[is_named]).any():
            return True
        earlier = distinct.get_indexer(pd.Series([name[part] for name in _name_parts(past.keys)]))
        once = past.is_first_of_its_time
        gaps = _gaps(earlier[past.series[once]], past.times[once], past.actual[once])
        if broken.isin(gaps.index[gaps <= _ROUNDING]).any():
            return True
    return False


def _name_parts(keys: pd.Index) -> list[tuple[Any, ...]]:
    return [key if isinstance(key, tuple) else tuple(re.split(r"[\W_]+", str(key))) for key in keys]


def _gaps(groups: Array, times: pd.Index, values: Array) -> pd.Series:
    """Return how far each group's sum is, at worst, from a multiple of its largest value.

    Every level of a hierarchy sums to its total, so that multiple counts the levels.
    """
    sums = pd.Series(values).groupby([groups, times]).agg(["sum", "max", "count"])
    ratios = sums["sum"] / sums["max"].where(sums["max"] > 0)
    levels = ratios.round().clip(2, np.maximum(sums["count"] - 1, 2))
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

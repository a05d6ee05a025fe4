"""Each series' windows in a few folds, so that what is learnt of a series can leave one out."""

from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from .._core.types import Array
from .accuracy import overlaps
from .regression import block_starts, numbered
from .table import Backtest

_MOST_FOLDS = 12
#: Folds that correlate by less than this, through the times that they share, count as apart.
_SLIGHT_OVERLAP = 0.1
#: More than any step ahead, so that one number holds an origin and a step.
_WIDTH = 2**31


def _relative_origins(backtest: Backtest) -> Array:
    """Count the origins so that each series' last one with an actual value is 0."""
    origins = backtest.placement.origins
    latest = backtest.by_series(np.where(np.isnan(backtest.actual), np.nan, origins), "max")
    return np.fmin(origins - latest[backtest.series], 0).astype(np.int64)


def relative_windows(backtest: Backtest) -> pd.Index:
    """Return a number for each distinct pair of such an origin and a step."""
    return pd.Index(pd.unique(_relative_origins(backtest) * _WIDTH + backtest.placement.steps))


class FoldLayout(NamedTuple):
    """The origin at which each of a panel's folds starts, and their overlaps by (fold, fold)."""

    firsts: Array
    overlaps: Array

    @classmethod
    def of(cls, windows: pd.Index) -> "FoldLayout":
        starts, ahead = np.divmod(windows.to_numpy(), _WIDTH)
        firsts = block_starts(starts, _MOST_FOLDS)
        numbers = numbered(starts, firsts)
        return cls(firsts, overlaps(numbers, starts, starts + ahead, np.ones(len(starts))))


class Folds(NamedTuple):
    """The fold of each row, counted so that every series ends in the last one.

    ``cells`` number the rows by their series and fold. ``overlaps`` are by (fold, fold).
    """

    numbers: Array
    cells: Array
    n_series: int
    overlaps: Array

    @classmethod
    def of(cls, backtest: Backtest) -> "Folds":
        firsts, shared = backtest.facts.folds
        numbers = numbered(_relative_origins(backtest), firsts)
        return cls(numbers, backtest.series * len(firsts) + numbers, len(backtest.keys), shared)

    @property
    def n_folds(self) -> int:
        return len(self.overlaps)

    def sums(self, values: Array | float, rows: Array) -> Array:
        """Sum the values of the marked rows, by (series, fold)."""
        sums = np.bincount(self.cells, np.where(rows, values, 0), self.n_series * self.n_folds)
        return sums.reshape(self.n_series, self.n_folds)

    def apart(self, usable: Any) -> Array:
        """Mark, by (fold, fold), the ``usable`` ones that each fold may learn from.

        They share no time with it. Where all do, the one that shares the least stands in.
        """
        shared = np.where(usable & ~np.eye(self.n_folds, dtype=bool), self.overlaps, np.inf)
        least = np.maximum(shared.min(axis=1, keepdims=True), _SLIGHT_OVERLAP)
        return (shared <= least) & np.isfinite(shared)

    @property
    def can_be_left_out(self) -> Array:
        """Marks the folds that some other one shares no time with."""
        return self.overlaps.min(axis=1) <= _SLIGHT_OVERLAP

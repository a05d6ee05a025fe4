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
        origins, steps = backtest.placement[:2]
        latest = backtest.by_series(np.where(np.isnan(backtest.actual), np.nan, origins), "max")
        origins = np.fmin(origins - latest[backtest.series], 0).astype(np.int64)
        width = steps.max() + 1
        starts, ahead = np.divmod(pd.unique(origins * width + steps), width)
        firsts = block_starts(starts, _MOST_FOLDS)
        shared = overlaps(numbered(starts, firsts), starts, starts + ahead, np.ones(len(starts)))
        numbers = numbered(origins, firsts)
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

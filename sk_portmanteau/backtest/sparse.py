"""Series of sparse demand, whose errors need a unit that does not depend on themselves.

A series' own mean error is small where it happened not to sell. In that unit the times without a
sale would count the most, and a forecast of zero would look best.
"""

from typing import NamedTuple

import numpy as np

from .._core.types import Array
from .table import Backtest

#: Demand is sparse from this mean interval between sales on (Syntetos, Boylan and Croston, 2005).
_SPARSE_INTERVAL = 1.32


class Sales(NamedTuple):
    """For each series: at how many times it has a value, and a sale, and their sum of squares."""

    n_times: Array
    n_sales: Array
    squares: Array

    @classmethod
    def of(cls, backtest: Backtest, rows: Array | None = None) -> "Sales":
        """Count each time once, and only the marked ``rows``."""
        kept = ~np.isnan(backtest.actual) & backtest.is_first_of_its_time
        kept = kept if rows is None else kept & rows
        series, actual = backtest.series[kept], np.clip(backtest.actual[kept], -1e100, 1e100)
        terms = (None, actual != 0, actual**2)
        return cls(*(np.bincount(series, each, len(backtest.keys)) for each in terms))

    @property
    def is_sparse(self) -> Array:
        return (self.n_times > 0) & (self.n_times >= _SPARSE_INTERVAL * self.n_sales)

    @property
    def is_sparse_panel(self) -> bool:
        """Series that never sold say nothing about the others."""
        times = self.n_times[self.n_sales > 0].sum()
        return bool(times and times >= _SPARSE_INTERVAL * self.n_sales.sum())

    def units(self, series: Array, left_out: Array) -> Array:
        """Return the root mean square of each series' values without one; NaN unless it is sparse.

        Where no other sale remains, one of the panel's usual size stands in.
        """
        repeated = self.is_sparse & (self.n_sales > 1)
        usual = np.median(self.squares[repeated] / self.n_sales[repeated]) if repeated.any() else 0
        others = np.maximum(self.squares[series] - np.clip(left_out, -1e100, 1e100) ** 2, 0)
        others = np.where((self.n_sales[series] > (left_out != 0)) & (others > 0), others, usual)
        units = np.sqrt(others / np.maximum(self.n_times[series], 1))
        return np.where(self.is_sparse[series], units, np.nan)

    @property
    def reach(self) -> Array:
        """How many of its units a series' usual sale may be."""
        return np.where(self.is_sparse, np.sqrt(self.n_times), 1.0)

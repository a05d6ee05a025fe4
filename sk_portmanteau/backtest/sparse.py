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
        actual = np.clip(np.where(kept, backtest.actual, 0), -1e100, 1e100)
        starts, terms = backtest.edges[:-1], (kept, actual != 0, actual**2)
        return cls(*(np.add.reduceat(each, starts, dtype=float) for each in terms))

    @property
    def is_sparse(self) -> Array:
        return (self.n_times > 0) & (self.n_times >= _SPARSE_INTERVAL * self.n_sales)

    @property
    def is_sparse_panel(self) -> bool:
        """Series that never sold say nothing about the others."""
        times = self.n_times[self.n_sales > 0].sum()
        return bool(times and times >= _SPARSE_INTERVAL * self.n_sales.sum())

    @property
    def usual_square(self) -> float:
        """The median, over the sparse series that sold more than once, of a sale's mean square."""
        repeated = self.is_sparse & (self.n_sales > 1)
        squares = self.squares[repeated] / self.n_sales[repeated]
        return float(np.median(squares)) if len(squares) else 0.0

    def units(self, series: Array, left_out: Array, usual: float) -> Array:
        """Return the root mean square of each series' values without one; NaN unless it is sparse.

        Where no other sale remains, one with the panel's ``usual`` square stands in.
        """
        others = np.maximum(self.squares[series] - np.clip(left_out, -1e100, 1e100) ** 2, 0)
        others = np.where((self.n_sales[series] > (left_out != 0)) & (others > 0), others, usual)
        units = np.sqrt(others / np.maximum(self.n_times[series], 1))
        return np.where(self.is_sparse[series], units, np.nan)

    @property
    def reach(self) -> Array:
        """How many of its units a series' usual sale may be."""
        return np.where(self.is_sparse, np.sqrt(self.n_times), 1.0)

"""From a batch of residuals to a test's rows. The data are a batch of one."""

from dataclasses import dataclass

import numpy as np

from .._types import Array
from ..statistics.correlogram import Correlogram, correlogram
from ..statistics.portmanteau import STATISTICS
from ..statistics.transforms import transformed, trimmed
from .rows import Row


@dataclass(frozen=True)
class Measure:
    """The rows, and everything that is done to residuals on the way to them.

    ``unit`` rescales extreme data; ``observed`` marks the non-gaps; ``taper`` weights lags 0..m.
    """

    rows: list[Row]
    unit: Array | None
    observed: Array | None
    trim: tuple[float, float]
    taper: Array | None = None

    @property
    def m(self) -> int:
        return max(row.span.m for row in self.rows)

    def prepared(self, batch: Array, transform: str | None) -> Array:
        """Return the series whose autocorrelations are tested."""
        if self.unit is not None:
            batch = batch * self.unit
        if any(self.trim):
            batch = trimmed(batch, *self.trim, self.observed)
        return transformed(batch, transform)

    def __call__(self, batch: Array, multipliers: Array | None = None) -> tuple[Array, Correlogram]:
        """Return a value for each series and row, and the first row's untapered correlations."""
        values, plain = np.empty((len(batch), len(self.rows))), []
        with np.errstate(all="ignore"):
            for transform in dict.fromkeys(row.transform for row in self.rows):
                series = self.prepared(batch, transform)
                plain.append(found := correlogram(series, self.m, self.observed))
                if multipliers is not None:
                    series = (series - np.nanmean(series, axis=1, keepdims=True)) * multipliers
                    found = correlogram(series, self.m, self.observed)
                elif self.taper is not None:
                    found = found.tapered(self.taper)
                for i, row in enumerate(self.rows):
                    if row.transform == transform:
                        values[:, i] = _evaluate(row, series, found)
        return values, plain[0]


def _evaluate(row: Row, series: Array, found: Correlogram) -> Array | list[float]:
    if row.function is None:
        return STATISTICS[row.name].compute(found, row.span)
    values = []
    for one, usable in zip(series, np.isfinite(found.correlations[:, 0, 0, 0]), strict=True):
        own = (one[:, 0] if found.k == 1 else one).copy()
        value = row.function(*(own, row.span.m)[: 1 + row.takes_lag]) if usable else np.nan
        if np.size(value) != 1:
            raise ValueError(f"statistic {row.name} must return one number; got {np.size(value)}")
        values.append(float(np.ravel(value)[0]))
    return values

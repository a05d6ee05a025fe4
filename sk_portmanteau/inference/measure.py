"""From a batch of residuals to a test's rows. The data are a batch of one."""

from dataclasses import dataclass
from functools import cached_property
from typing import NamedTuple

import numpy as np

from .._types import Array
from ..statistics.correlogram import Correlogram, correlogram
from ..statistics.portmanteau import STATISTICS
from ..statistics.single_lags import at_lags
from ..statistics.transforms import transformed, trimmed
from .rows import Row


class Measured(NamedTuple):
    """A batch's ``values``, a column a row of the test, and its untapered ``correlations``.

    These have shape (series, view, lag, variable, variable), at lag 0 and then at `Measure.lags`.
    The first view is the first row's; the second, if there is one, is of the steadied residuals.
    """

    values: Array
    correlations: Array


class View(NamedTuple):
    """What is done to the residuals before a row correlates them."""

    transform: str | None
    steady: bool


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

    @cached_property
    def m(self) -> int:
        """Every lag up to this one is computed."""
        return max(row.span.m for row in self.rows if not row.far)

    @cached_property
    def far_lags(self) -> list[int]:
        return sorted({row.span.m for row in self.rows if row.far})

    @property
    def lags(self) -> Array:
        return np.array([*range(1, self.m + 1), *self.far_lags])

    @cached_property
    def views(self) -> list[View]:
        return list(dict.fromkeys(View(row.transform, row.steady) for row in self.rows))

    def prepared(self, batch: Array, transform: str | None, *, steady: bool = False) -> Array:
        """Return the series whose autocorrelations are tested."""
        if self.unit is not None:
            batch = batch * self.unit
        if steady:
            from ..statistics.steady import steadied

            return steadied(batch, self.observed)
        if any(self.trim):
            batch = trimmed(batch, *self.trim, self.observed)
        return transformed(batch, transform)

    def __call__(self, batch: Array, multipliers: Array | None = None) -> Measured:
        values = np.empty((len(batch), len(self.rows)))
        shown: list[Array] = []
        with np.errstate(all="ignore"):
            for view in self.views:
                series = self.prepared(batch, view.transform, steady=view.steady)
                correlations = self._fill(values, view, series, multipliers)
                if view.steady or not shown:
                    shown.append(correlations[:, None])
        return Measured(values, np.concatenate(shown, axis=1))

    def _fill(self, values: Array, view: View, series: Array, multipliers: Array | None) -> Array:
        """Write the values of one view's rows, and return its untapered correlations."""
        near = correlogram(series, self.m, self.observed)
        correlations = near.correlations
        if self.far_lags:
            far = at_lags(series, self.far_lags, self.observed)
            correlations = np.concatenate([correlations, far.correlations[:, 1:]], axis=1)
        if multipliers is not None:
            series = (series - np.nanmean(series, axis=1, keepdims=True)) * multipliers
            near = correlogram(series, self.m, self.observed)
        elif self.taper is not None:
            near = near.tapered(self.taper)
        for column, row in enumerate(self.rows):
            if (row.transform, row.steady) != view:
                continue
            if row.far:
                squares = far.squares[:, self.far_lags.index(row.span.m)]
                values[:, column] = far.n * (far.n + 2) * squares / (far.n - row.span.m)
            elif row.function is None:
                values[:, column] = STATISTICS[row.name].compute(near, row.span)
            else:
                values[:, column] = _users_values(row, series, near)
        return correlations


def _users_values(row: Row, batch: Array, correlations: Correlogram) -> Array:
    """Call a user's statistic on each series whose refit succeeded."""
    assert row.function is not None
    values = np.full(len(batch), np.nan)
    if correlations.k == 1:
        batch = batch[..., 0]
    for i in np.flatnonzero(np.isfinite(correlations.correlations[:, 0, 0, 0])):
        if row.takes_lag:
            value = row.function(batch[i].copy(), row.span.m)
        else:
            value = row.function(batch[i].copy())
        if np.size(value) != 1:
            raise ValueError(f"statistic {row.name} must return one number; got {np.size(value)}")
        values[i] = float(np.ravel(value)[0])
    return values

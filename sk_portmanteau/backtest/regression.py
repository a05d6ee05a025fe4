"""Robust regressions of errors on what their cutoffs knew, judged on windows that were left out.

Each band of steps ahead has coefficients of its own, by Huber's (1964) loss and a ridge penalty.
"""

from collections.abc import Iterable, Mapping, Sequence
from dataclasses import dataclass
from functools import cached_property, lru_cache
from typing import Any, NamedTuple

import numpy as np

from .._core.types import Array
from .table import Backtest
from .windows import Windows

_MOST_FOLDS = 6
#: Learning from more rows would add under 0.02% of the variance for each predictor.
_MOST_ROWS = 6_000
#: So many products of two columns are held at a time.
_MOST_CELLS = 2**20
_GOLDEN = (5**0.5 - 1) / 2
#: Residuals beyond this many mean sizes get less weight. That is Huber's 1.345 deviations.
_HUBER = 1.7
_ITERATIONS = 3
_OUTLIER = 8
_RARE = 0.02
_LEAST_SIZE = 0.25
#: The penalty counts as so many rows that show no effect.
_RIDGE = 3.0
#: With so many rows at each step, the horizon gets one more band each time that it doubles.
_ROWS_FOR_A_BAND = 30
_MOST_BANDS_AN_OCTAVE = 10


@dataclass(frozen=True)
class Design:
    """Some regressions that share their rows, each of which is a forecast.

    Attributes
    ----------
    errors
        Shape (regression, row), in each series' own unit.
    values, names
        The predictors, of shape (regression, column, row), and each column's name.
    steps, origins, ends
        Each row's step ahead, its cutoff and its time.
    series
        Shape (regression, row): the position of each error's series.
    """

    errors: Array
    values: Array
    names: tuple[str, ...]
    steps: Array
    origins: Array
    ends: Array
    series: Array

    @classmethod
    def each_alone(
        cls, windows: Windows, used: Array, errors: Array, predictors: Mapping[str, Any]
    ) -> "Design":
        """Give each series a regression on its forecasts that ``used`` marks by (window, step).

        A row that a series lacks is all zero, and so has no effect.
        """
        window, step = np.nonzero(used)
        names, columns = _named_columns(predictors)
        values = np.stack(columns, axis=1, dtype=float) * ~np.isnan(errors)[:, None]
        series = np.broadcast_to(np.arange(len(errors))[:, None], errors.shape)
        origins, steps = windows.cutoffs[window], windows.steps[step]
        return cls(np.nan_to_num(errors), values, names, steps, origins, origins + steps, series)

    @classmethod
    def pooled(
        cls, backtest: Backtest, parts: Sequence[tuple[Array, Array, Mapping[str, Any]]]
    ) -> "Design":
        """Join all series in one regression.

        Each part has some of the backtest's rows, their errors, and the same predictors.
        """
        kept = [~np.isnan(errors) for _, errors, _ in parts]

        def joined(arrays: Iterable[Any]) -> Array:
            pairs = zip(arrays, kept, strict=True)
            return np.concatenate([a.ravel() if k.all() else a[k] for a, k in pairs])

        names, columns = zip(*(_named_columns(part[2]) for part in parts), strict=True)
        rows, errors = (joined(part[i] for part in parts) for i in range(2))
        values = np.empty((1, len(names[0]), len(rows)))
        for i, column in enumerate(zip(*columns, strict=True)):
            values[0, i] = joined(column)
        placed = backtest.placement
        times = placed.steps[rows], placed.starts[rows], placed.ends[rows]
        return cls(errors[None], values, names[0], *times, backtest.series[rows][None])

    def columns(self, names: Sequence[str]) -> Array:
        """Mark the columns of some predictors."""
        return np.array([name in names for name in self.names])

    @cached_property
    def fold_starts(self) -> Array:
        return block_starts(self.origins, _MOST_FOLDS)

    @cached_property
    def folds(self) -> Array:
        """Numbers each row's block of consecutive cutoffs."""
        return numbered(self.origins, self.fold_starts)

    def weights(self, folds: Array) -> Array:
        """Return the weight of each squared error: that of its series' size in the other folds.

        A size that took in the fold itself would shrink its spikes, and so reward forecasts that
        ignore spikes.
        """
        shape = (self.series.max() + 1, folds.max() + 1)
        cells = self.series * shape[1] + folds

        def outside(values: Array) -> Array:
            sums = np.bincount(cells.ravel(), values.ravel(), shape[0] * shape[1]).reshape(shape)
            return sums.sum(axis=1, keepdims=True) - sums

        sizes = outside(np.abs(self.errors)) / np.maximum(outside(np.ones(cells.shape)), 1)
        return np.maximum(sizes.ravel()[cells], _LEAST_SIZE) ** -2.0

    @cached_property
    def bands(self) -> Array:
        """The first step of each band. Where rows are few, far steps share one."""
        steps = np.unique(self.steps)
        rows_a_step = len(self.steps) / len(steps)
        in_an_octave = np.clip(rows_a_step // _ROWS_FOR_A_BAND, 1, _MOST_BANDS_AN_OCTAVE)
        numbers = np.floor(in_an_octave * np.log2(np.arange(1, len(steps) + 1)))
        return steps[np.unique(numbers, return_index=True)[1]]

    @cached_property
    def rows_by_band(self) -> list[Array]:
        bands = numbered(self.steps, self.bands)
        return [np.flatnonzero(bands == band) for band in range(len(self.bands))]


def _named_columns(predictors: Mapping[str, Any]) -> tuple[tuple[str, ...], list[Array]]:
    names = tuple(name for name, columns in predictors.items() for _ in columns)
    return names, [column for columns in predictors.values() for column in columns]


def outlier_bound(errors: Array) -> Array:
    """Return where to clip each row's errors, so that outliers neither hide a gain nor make one.

    Spikes that make up a fiftieth of the errors are no outliers, and a mean must allow for them.
    """
    bound = np.quantile(np.abs(errors), 1 - _RARE, axis=-1, keepdims=True, method="lower")
    return np.maximum(2 * bound, _OUTLIER)


def winsorized(errors: Array) -> Array:
    """Clip each row's outliers."""
    bound = outlier_bound(errors)
    return np.clip(errors, -bound, bound)


def block_starts(moments: Array, at_most: int, counts: Array | None = None) -> Array:
    """Cut time into blocks with about as many moments each, and return where they start."""
    distinct, places = np.unique(moments, return_inverse=True)
    if len(distinct) <= at_most:
        return distinct
    totals = np.bincount(places, counts).cumsum()
    ranks = np.ceil(np.arange(at_most) / at_most * (totals[-1] - 1))
    return np.unique(distinct[np.searchsorted(totals, ranks, side="right")])


def numbered(values: Array, starts: Array) -> Array:
    """Number each value by the last of the increasing ``starts`` that it has reached, or by 0."""
    return np.maximum(np.searchsorted(starts, values, side="right") - 1, 0)


def thinned(rows: Array, at_most: int) -> Array:
    """Keep an even spread. Multiples of the golden ratio fall in step with no layout."""
    if len(rows) <= at_most:
        return rows
    places = (_spread(at_most) * len(rows)).astype(int)
    return rows[places[np.diff(places, prepend=-1) > 0]]


@lru_cache(8)
def _spread(count: int) -> Array:
    return np.sort(np.arange(count) * _GOLDEN % 1)


class LeftOut(NamedTuple):
    """Predictions by (regression, choice, row), and the `fit` that made each fold's."""

    predictions: Array
    coefficients: Array


def left_out(design: Design, choices: Array) -> LeftOut:
    """Predict each fold's errors from the other folds.

    Each row of ``choices`` marks a set of columns. Forecasts that share any time with the fold
    are not learnt from, since they share its surprises.
    """
    predictions = np.zeros((len(design.errors), len(choices), len(design.steps)))
    folds = np.arange(design.folds.max() + 1)[:, None]
    coefficients = np.zeros((len(folds), len(design.bands), len(design.errors), *choices.shape))
    earliest, latest = design.origins.min(), design.ends.max()
    for band, rows in enumerate(design.rows_by_band):
        held = design.folds[rows] == folds
        starts = np.where(held, design.origins[rows], latest).min(axis=1, keepdims=True)
        ends = np.where(held, design.ends[rows], earliest).max(axis=1, keepdims=True)
        used = thinned(rows, _MOST_ROWS)
        kept = (design.ends[used] <= starts) | (design.origins[used] >= ends)
        together = max(_MOST_CELLS // (len(used) * choices.shape[1] ** 2), 1)
        for low in range(0, len(design.errors), together):
            own = slice(low, low + together)
            values, errors = design.values[own], design.errors[own]
            found = fit(values.take(used, axis=2), errors.take(used, axis=1), kept, choices)
            coefficients[:, band, own] = found.swapaxes(0, 1)
            by_fold = found @ values.take(rows, axis=2)[:, None]
            predictions[own, :, rows] = np.einsum("sfkr,fr->skr", by_fold, 1.0 * held)
    return LeftOut(predictions, coefficients)


def fit(values: Array, errors: Array, kept: Array, choices: Array) -> Array:
    """Fit by reweighted least squares, once to the rows that each row of ``kept`` marks.

    The result has shape (regression, fit, choice, column). All choices take the rows' weights from
    the regression on every column. No rows give zeros.
    """
    identity, counts = np.eye(choices.shape[1]), np.maximum(kept.sum(axis=1, keepdims=True), 1)
    # The normal equations of all the fits are weighted sums of these.
    one, other = np.triu_indices(len(identity))
    products = (values[:, one] * values[:, other]).swapaxes(1, 2)
    with_errors = (values * errors[:, None]).swapaxes(1, 2)
    coefficients: Array = np.zeros((len(errors), len(kept), len(identity)))
    gram = np.empty((*coefficients.shape, len(identity)))
    for _ in range(_ITERATIONS):
        sizes = np.abs(errors[:, None] - coefficients @ values) * kept
        bound = _HUBER * sizes.sum(axis=2, keepdims=True) / counts + 1e-12
        weights = bound / np.maximum(sizes, bound) * kept
        gram[..., one, other] = gram[..., other, one] = weights @ products
        gram = gram * (1 + _RIDGE / counts[..., None] * identity) + 1e-9 * identity
        moments = (weights @ with_errors)[..., None]
        coefficients = np.linalg.solve(gram, moments)[..., 0]
    grams = np.where(choices[:, :, None] & choices[:, None, :], gram[:, :, None], identity)
    return np.linalg.solve(grams, moments[:, :, None] * choices[:, :, None])[..., 0]

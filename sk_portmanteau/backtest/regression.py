"""Robust regressions of errors on what their cutoffs knew, judged on windows that were left out.

Each band of steps ahead has coefficients of its own, by Huber's (1964) loss and a ridge penalty.
"""

from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass
from functools import cached_property

import numpy as np

from .._core.types import Array
from .windows import Windows

_MOST_FOLDS = 6
#: Learning from more rows would add under 0.01% of the variance for each predictor.
_MOST_ROWS = 10_000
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
        Each row's step ahead, and the moments of its cutoff and its time.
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
    def of(
        cls, windows: Windows, used: Array, errors: Array, predictors: Mapping[str, Sequence[Array]]
    ) -> "Design":
        """Give each series a regression on its forecasts that ``used`` marks by (window, step)."""
        window, step = np.nonzero(used)
        names = tuple(name for name, columns in predictors.items() for _ in columns)
        values = np.stack([column for columns in predictors.values() for column in columns], axis=1)
        series = np.broadcast_to(windows.series[:, None], errors.shape)
        origins = windows.moments[window]
        return cls(errors, values, names, windows.steps[step], origins, windows.ends[used], series)

    @classmethod
    def pooled(cls, designs: Sequence["Design"]) -> "Design":
        """Join all series in one regression. The designs must have the same columns."""

        def by_row(name: str) -> Array:
            return np.concatenate([np.tile(getattr(d, name), len(d.errors)) for d in designs])

        names = designs[0].names
        return cls(
            np.concatenate([d.errors.ravel() for d in designs])[None],
            np.hstack([d.values.swapaxes(0, 1).reshape(len(names), -1) for d in designs])[None],
            names,
            by_row("steps"),
            by_row("origins"),
            by_row("ends"),
            np.concatenate([d.series.ravel() for d in designs])[None],
        )

    def columns(self, names: Sequence[str]) -> Array:
        """Mark the columns of some predictors."""
        return np.array([name in names for name in self.names])

    @cached_property
    def folds(self) -> Array:
        """Numbers each row's stretch of consecutive cutoffs."""
        return stretches(self.origins, _MOST_FOLDS)

    @cached_property
    def weights(self) -> Array:
        """The weight of each squared error: that of its series' size in the other folds.

        A size that took in the fold itself would shrink its spikes, and so reward forecasts that
        ignore spikes.
        """
        shape = (self.series.max() + 1, self.folds.max() + 1)
        cells = self.series * shape[1] + self.folds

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

    def by_band(self) -> Iterator[Array]:
        """Yield the rows of each band."""
        bands = np.searchsorted(self.bands, self.steps, side="right") - 1
        for band in range(len(self.bands)):
            yield np.flatnonzero(bands == band)


def winsorized(errors: Array) -> Array:
    """Clip each row's outliers, so that they neither hide a gain nor make one.

    Spikes that make up a fiftieth of the errors are no outliers, and a mean must allow for them.
    """
    bound = np.quantile(np.abs(errors), 1 - _RARE, axis=-1, keepdims=True, method="lower")
    bound = np.maximum(2 * bound, _OUTLIER)
    return np.clip(errors, -bound, bound)


def stretches(moments: Array, at_most: int) -> Array:
    """Number the moments by the stretch of time that they lie in; each has about as many."""
    distinct = np.unique(moments)
    if len(distinct) > at_most:
        distinct = np.unique(np.quantile(moments, np.arange(at_most) / at_most, method="higher"))
    return np.searchsorted(distinct, moments, side="right") - 1


def left_out_predictions(design: Design, choices: Array) -> Array:
    """Predict each fold's errors from the other folds: shape (regression, choice, row).

    Each row of ``choices`` marks a set of columns. Forecasts that share any time with the fold
    are not learnt from, since they share its surprises.
    """
    predictions = np.zeros((len(design.errors), len(choices), len(design.steps)))
    for rows in design.by_band():
        values, errors = design.values.take(rows, axis=2), design.errors.take(rows, axis=1)
        origins, ends, folds = design.origins[rows], design.ends[rows], design.folds[rows]
        for fold in np.flatnonzero(np.bincount(folds)):
            left_out = folds == fold
            apart = (ends <= origins[left_out].min()) | (origins >= ends[left_out].max())
            if apart.any():
                learnt = _sample(np.flatnonzero(apart))
                fitted = fit(values.take(learnt, 2), errors.take(learnt, 1), choices)
                predictions[:, :, rows[left_out]] = fitted @ values.compress(left_out, 2)
    return predictions


def _sample(rows: Array) -> Array:
    """Thin the rows evenly. Multiples of the golden ratio fall in step with no layout."""
    if len(rows) <= _MOST_ROWS:
        return rows
    return rows[(np.sort(np.arange(_MOST_ROWS) * _GOLDEN % 1) * len(rows)).astype(int)]


def fit(values: Array, errors: Array, choices: Array) -> Array:
    """Return coefficients of shape (regression, choice, column), by reweighted least squares.

    All choices take the rows' weights from the regression on every column.
    """
    n_columns, n_rows = values.shape[1:]
    residuals = errors
    for iteration in range(1, _ITERATIONS + 1):
        sizes = np.abs(residuals)
        bound = np.maximum(_HUBER * sizes.mean(axis=1, keepdims=True), 1e-12)
        weighted = values * (bound / np.maximum(sizes, bound))[:, None]
        gram = weighted @ values.swapaxes(1, 2)
        moments = weighted @ errors[:, :, None]
        diagonal = np.arange(n_columns)
        gram[:, diagonal, diagonal] *= 1 + _RIDGE / n_rows
        gram[:, diagonal, diagonal] += 1e-9
        if iteration < _ITERATIONS:
            residuals = errors - (np.linalg.solve(gram, moments).swapaxes(1, 2) @ values)[:, 0]
    both = choices[:, :, None] & choices[:, None, :]
    grams = np.where(both, gram[:, None], np.eye(n_columns))
    return np.linalg.solve(grams, moments[:, None] * choices[:, :, None])[..., 0]

"""Decides whether a stage of a correction pays. Doing no harm comes before the last of the gain."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np

from .._core.types import Array
from .regression import Design, Regression, left_out, stretches, winsorized
from .windows import divided

_LEAST_GAIN = 0.01
_PER_COEFFICIENT = 0.2
#: The gain, in standard errors: over the stretches of time, and over all windows of all series.
_OVER_TIME = 2.0
_OVER_WINDOWS = 2.0
#: The best of several sets of predictors needs so much more.
_FOR_CHOOSING = 0.7
#: Where a test has proved a fault, and the stretches are many, this does for both.
_IF_PROVEN = 1.0
_MOST_STRETCHES = 24
#: Fewer stretches than this give a poor standard error. Then only one in five may lose, and none
#: by more than this, or than a quarter of the gain.
_MANY_STRETCHES = 10
_LOSING = 0.2
_LARGEST_LOSS = 0.02
_FEWEST_SEASONED = 4


@dataclass(frozen=True)
class Judge:
    """A model's scaled errors, as a design. A *shift* is what is added to each row's forecast.

    ``lowest`` is the shift that would take a forecast to its floor, and ``seasoned`` marks those
    that knew a whole season.
    """

    design: Design
    lowest: Array
    seasoned: Array
    proven: bool

    def losses(self, shift: Array) -> Array:
        """Return each row's absolute error."""
        return np.abs(self.design.errors[0] - np.maximum(shift, self.lowest))

    def stage(
        self,
        design: Design,
        shift: Array,
        choices: Array,
        *,
        smoothing: float = 0.0,
        rival: Array | None = None,
    ) -> tuple[Regression, Array] | None:
        """Return the best choice of columns and the shift that includes it, if that pays.

        It must also pay beside the ``rival`` columns, so that it gets no credit for their work.
        """
        if rival is not None and _explained(design, rival) < _LEAST_GAIN:
            return None
        tried = choices if rival is None else np.vstack([choices, rival])
        predictions, by_fold = left_out(design, tried, smoothing)
        shifts = shift + predictions[0]
        # Many coefficients differ more between folds, so less of their prediction will be used.
        penalties = 1 + _PER_COEFFICIENT * choices.sum(axis=1) * len(design.bands) / len(shift)
        best = int(
            np.argmin(penalties * [self.losses(each).sum() for each in shifts[: len(choices)]])
        )
        starts = [shift, *shifts[len(choices) :]]
        if not all(self._pays(start, shifts[best], chosen=len(choices) > 1) for start in starts):
            return None
        return Regression.of(design, choices[best], by_fold[:, :, 0, best], smoothing), shifts[best]

    def _pays(self, old: Array, new: Array, *, chosen: bool) -> bool:
        before, after = self.losses(old), self.losses(new)
        if after.sum() >= (1 - _LEAST_GAIN) * before.sum():
            return False
        # The absolute error alone would pull the forecasts of sparse demand down to its median.
        if self._squares(new) >= self._squares(old):
            return False
        by_window = np.bincount(self._windows, before - after)
        if not (
            self.proven or _standard_errors(by_window) > _OVER_WINDOWS + chosen * _FOR_CHOOSING
        ):
            return False
        before, after = (np.bincount(self._stretches, each) for each in (before, after))
        if len(before) >= _MANY_STRETCHES:
            return _standard_errors(before - after) > (_IF_PROVEN if self.proven else _OVER_TIME)
        # Later forecasts will know a whole season, so stretches that did not may be set aside.
        kept = np.bincount(self._stretches, self.seasoned - 0.5) > 0
        if kept.sum() >= _FEWEST_SEASONED and _gains_steadily(before[kept], after[kept]):
            return True
        return _gains_steadily(before, after)

    def _squares(self, shift: Array) -> float:
        errors = winsorized(self.design.errors[0]) - np.maximum(shift, self.lowest)
        return float(self.design.weights[0] @ errors**2)

    @cached_property
    def _stretches(self) -> Array:
        """Cut time into stretches at least half a horizon long, or else into the folds."""
        design = self.design
        count = 1 + int(2 * np.ptp(design.origins) / (design.ends - design.origins).max())
        if count < _MANY_STRETCHES:
            return design.folds
        return stretches(design.origins, min(count, _MOST_STRETCHES))

    @cached_property
    def _windows(self) -> Array:
        cells = self.design.series[0] * _MOST_STRETCHES + self._stretches
        return np.unique(cells, return_inverse=True)[1]


def _standard_errors(gains: Array) -> float:
    """Return how far the mean lies above zero."""
    if len(gains) < 2:
        return 0.0
    return float(gains.mean() / (gains.std(ddof=1) + 1e-300) * np.sqrt(len(gains)))


def _gains_steadily(before: Array, after: Array) -> bool:
    gains = divided(before - after, before)[before > 0]
    gain = 1 - after.sum() / before.sum()
    return bool(
        gain > _LEAST_GAIN
        and _standard_errors(gains - gains.mean() + gain) > _OVER_TIME
        and np.mean(gains < 0) <= _LOSING
        and gains.min() > -max(_LARGEST_LOSS, gain / 4)
    )


def _explained(design: Design, rival: Array) -> float:
    """Return what least squares gain on a rival in sample. Most effects fail this quick look."""
    values, errors = design.values[0], winsorized(design.errors[0])
    gram, moments = values @ values.T, values @ errors
    whole, part = (
        moments[kept] @ np.linalg.lstsq(gram[kept][:, kept], moments[kept])[0]
        for kept in (np.ones_like(rival), rival)
    )
    return float(divided(whole - part, errors @ errors - part))

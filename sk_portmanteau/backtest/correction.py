"""Learns from a backtest to predict a model's errors, so as to take them off its later forecasts.

Regressors and each effect of the calendar are tried in turn, and then the series' own history. A
stage is kept only if it clearly reduces the error on windows that it has not seen.
"""

from collections.abc import Hashable, Iterator
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from .._core.types import Array
from ..portmanteau.predictors import CODES, EFFECTS, Calendar, Regressors
from .features import (
    CHANGE,
    INTERCEPT,
    LAST,
    OWN_MEAN,
    RECENT,
    SEASONAL,
    ExogScaling,
    History,
    KnownCovariates,
    Predictors,
    at_forecasts,
)
from .regression import Design, Regression, block_starts, left_out, numbered, sample_of, winsorized
from .results import Gain
from .table import Backtest
from .windows import Windows, divided, windows_of

#: With fewer rows at each step, or fewer series, smaller sets of predictors are tried too.
_ROWS_FOR_ALL = 80
_SERIES_FOR_ALL = 10
_SMALL_SETS = (
    (INTERCEPT,),
    (OWN_MEAN,),
    (LAST,),
    (SEASONAL,),
    (CHANGE,),
    (LAST, RECENT, SEASONAL, CHANGE),
    (INTERCEPT, LAST, RECENT, SEASONAL, CHANGE),
)
#: A large panel is learnt from a sample of its series with about this many rows.
_MOST_ROWS = 40_000
#: Neighbouring steps share their rows, by a normal kernel of this width in the step's logarithm.
_SMOOTHING = 0.5

_LEAST_GAIN = 0.01
_PER_COEFFICIENT = 0.2
#: The gain, in standard errors: over the blocks of time, and over all windows of all series.
_OVER_TIME = 2.0
_OVER_WINDOWS = 2.0
#: The best of several sets of predictors needs so much more.
_SELECTION_PENALTY_Z = 0.7
#: Where a test has proved a fault, and the blocks are many, this does for both.
_IF_PROVEN = 1.0
_MOST_BLOCKS = 24
#: Fewer blocks than this give a poor standard error. Then only one in five may lose, and none
#: by more than this, or than a quarter of the gain.
_MANY_BLOCKS = 10
_LOSING = 0.2
_LARGEST_LOSS = 0.02
_FEWEST_WITH_A_SEASON = 4


@dataclass(frozen=True)
class Correction:
    """The regressions that reduced a model's error: on ``effects``, by code, and on its history."""

    gain: Gain
    effects: dict[str, Regression]
    history: Regression | None
    seasons: tuple[int, ...]
    covariates: KnownCovariates

    @classmethod
    def fit(
        cls, backtest: Backtest, model: Hashable, seasons: tuple[int, ...] | None, *, proven: bool
    ) -> "Correction | None":
        """Learn a model's correction; None if none helps. ``seasons`` overrule the time grid's.

        ``proven`` says that a test has found the errors predictable beyond doubt.
        """
        covariates = KnownCovariates.of(backtest)
        sample = sample_of(backtest, model, _MOST_ROWS)
        all_windows = windows_of(sample, model)
        if seasons is None:
            seasons = max(all_windows, key=lambda windows: windows.errors.size).seasons
        seasons = tuple(season for season in seasons if season > 1)
        blocks = [_Training.of(sample, windows, seasons, covariates) for windows in all_windows]
        blocks = [block for block in blocks if block.used.any()]
        if not blocks:
            return None
        judge = _judge(blocks, proven=proven)
        found = []
        for effects, shift in _effect_stages(blocks, judge):
            history, total = _history_stage(blocks, judge, effects, shift, len(backtest.keys))
            if effects or history:
                gain = judge.gain(total, tuple(effects), history=history is not None)
                found.append(cls(gain, effects, history, seasons, covariates))
        return max(found, key=lambda correction: correction.gain.share, default=None)

    def apply(
        self,
        past: Backtest,
        windows: Windows,
        later: Backtest,
        rows: Array,
        steps: Array,
        forecasts: Array,
    ) -> Array:
        """Correct the ``forecasts`` that follow some ``windows`` of the past.

        They are in the ``rows`` of ``later``, by (series, step).
        """
        history = History.of(windows, past.actual, self.seasons)
        shift = self._from_effects(later, rows)
        if self.history:
            history = history.less(windows, self._from_effects(past, windows.rows))
            # Skip the latest `wait` steps, as training did.
            counts = history.count_at(windows.cutoffs)
            waits = (windows.cutoffs - history.times[counts - 1])[counts > 0]
            wait = int(np.median(waits)) if len(waits) else 0
            end = history.times[-1]
            count = np.full(len(steps), max(history.count_at(end - wait), 1))
            scaled = divided(forecasts, history.sizes) + shift
            known = history.for_correction(count, end + steps, steps, scaled)
            columns = np.array([column for each in known.values() for column in each])
            shift += self.history.predict(columns, steps)
        return np.maximum(forecasts + shift * history.sizes, _floors(past, windows))

    def _from_effects(self, backtest: Backtest, rows: Array) -> Array:
        predictors = ["calendar", "exog"] if "exog" in self.effects else ["calendar"]
        values = _effect_values(self.covariates, predictors, backtest, rows) if self.effects else {}
        return _predicted_by(self.effects, values, rows.shape)

    def to_data(self) -> dict[str, Any]:
        """Return the correction as dicts and arrays."""
        calendar, scaling = self.covariates.calendar, self.covariates.scaling
        return {
            "gain": self.gain._asdict(),
            "effects": {code: dict(vars(each)) for code, each in self.effects.items()},
            "history": self.history and dict(vars(self.history)),
            "seasons": self.seasons,
            "calendar": ([CODES[effect] for effect in calendar.effects], calendar.weekends),
            "scaling": scaling and (scaling.regressors.levels, scaling.centres, scaling.spreads),
        }

    @classmethod
    def from_data(cls, data: dict[str, Any]) -> "Correction":
        codes, weekends = data["calendar"]
        calendar = Calendar(tuple(EFFECTS[code] for code in codes), weekends)
        scaling = data["scaling"] and ExogScaling(
            Regressors(data["scaling"][0]), *data["scaling"][1:]
        )
        return cls(
            Gain(**data["gain"]),
            {code: Regression(**each) for code, each in data["effects"].items()},
            data["history"] and Regression(**data["history"]),
            data["seasons"],
            KnownCovariates(pd.Index([]), calendar, scaling),  # only a shift would need the clock
        )


def _effect_values(
    covariates: KnownCovariates, predictors: list[str], backtest: Backtest, rows: Array
) -> dict[str, Array]:
    """Return each effect's columns by its code. The days of the week stand in for the weekend."""
    found = {
        CODES[each.name]: each.values for each in covariates.at_rows(predictors, backtest, rows)
    }
    return {code: values for code, values in found.items() if code != "weekend"}


def _predicted_by(
    regressions: dict[str, Regression], values: dict[str, Array], shape: tuple[int, ...]
) -> Array:
    shift = np.zeros(shape)
    for name, regression in regressions.items():
        columns = np.concatenate([np.ones_like(values[name][:1]), values[name]])
        shift += regression.predict(columns, np.ones(shape[-1], int))
    return shift


def _floors(backtest: Backtest, windows: Windows) -> Array:
    """Return, by (series, 1), zero for the series that were never negative, and else no floor."""
    return np.where(backtest.was_negative[windows.series], -np.inf, 0)[:, None]


# Training


class _Training(NamedTuple):
    """Some series' windows, what they knew, and by (window, step) those that knew an error."""

    windows: Windows
    history: History
    used: Array
    effects: dict[str, Array]
    forecasts: Array
    floors: Array

    @classmethod
    def of(
        cls,
        backtest: Backtest,
        windows: Windows,
        seasons: tuple[int, ...],
        covariates: KnownCovariates,
    ) -> "_Training":
        history = History.of(windows, backtest.actual, seasons)
        used = history.informed(windows)
        effects = _effect_values(covariates, ["calendar", "exog"], backtest, windows.rows)
        forecasts = (backtest.actual[windows.rows] - windows.errors)[:, used]
        floors = _floors(backtest, windows)
        return cls(windows, history, used, effects, divided(forecasts, history.sizes), floors)

    def design(self, predictors: Predictors) -> Design:
        errors = divided(self.windows.errors[:, self.used], self.history.sizes)
        return Design.of(self.windows, self.used, errors, predictors)


def _effect_stages(
    blocks: list[_Training], judge: "_Judge"
) -> Iterator[tuple[dict[str, Regression], Array]]:
    """Yield no effects, and then those that help, each time with their left-out shift.

    The history can stand in for an effect, and may do better without it. An effect has one set of
    coefficients for all steps.
    """
    shift = np.zeros_like(judge.design.errors[0])
    yield {}, shift
    effects = {}
    for code in blocks[0].effects:
        designs = []
        for block in blocks:
            columns = at_forecasts(block.effects[code], block.windows, block.used)
            designs.append(block.design({INTERCEPT: np.ones_like(columns[:1]), code: columns}))
        design = Design.pooled(designs)
        design = replace(design, errors=design.errors - shift, steps=np.ones_like(design.steps))
        intercept, effect = design.columns([INTERCEPT]), design.columns([code])
        choices = np.array([effect, effect | intercept])
        if found := judge.stage(design, shift, choices, rival=intercept):
            effects[code], shift = found
    if effects:
        yield effects, shift


def _history_stage(
    blocks: list[_Training],
    judge: "_Judge",
    effects: dict[str, Regression],
    shift: Array,
    n_series: int,
) -> tuple[Regression | None, Array]:
    """Predict what the effects leave of the errors, from what they left of earlier ones."""
    designs = []
    start = 0
    for block in blocks:
        windows, history, used = block[:3]
        # Where there is one, take the prediction that did not see its window.
        explained = _predicted_by(effects, block.effects, windows.errors.shape)
        left_out_part = shift[start : start + len(windows.series) * used.sum()]
        explained[:, used] = left_out_part.reshape(len(windows.series), -1)
        start += len(left_out_part)
        window, step = np.nonzero(used)
        cutoffs, steps = windows.cutoffs[window], windows.steps[step]
        known = history.less(windows, explained).for_correction(
            history.count_at(cutoffs), cutoffs + steps, steps, block.forecasts + explained[:, used]
        )
        designs.append(block.design(known))
    design = Design.pooled(designs)
    design = replace(design, errors=design.errors - shift)
    choices = [np.ones(len(design.names), bool)]
    few_rows = len(design.steps) < _ROWS_FOR_ALL * len(np.unique(design.steps))
    if few_rows or n_series < _SERIES_FOR_ALL:
        choices += map(design.columns, _SMALL_SETS)
    return judge.stage(design, shift, np.array(choices), smoothing=_SMOOTHING) or (None, shift)


# Whether a stage helps. Doing no harm comes before the last of the gain.


def _judge(blocks: list[_Training], *, proven: bool) -> "_Judge":
    designs = []
    for block in blocks:
        windows, history, used = block[:3]
        lowest = block.floors - block.forecasts
        counts = history.count_at(windows.cutoffs[np.nonzero(used)[0]])
        has_full_season = np.broadcast_to(counts >= min(history.seasons, default=1), lowest.shape)
        designs.append(block.design({"lowest": [lowest], "has_full_season": [has_full_season]}))
    design = Design.pooled(designs)
    return _Judge(design, design.values[0, 0], design.values[0, 1] > 0, proven)


@dataclass(frozen=True)
class _Judge:
    """A model's scaled errors, as a design. A *shift* is what is added to each row's forecast.

    ``lowest`` is the shift that would take a forecast to its floor, and ``has_full_season`` marks
    those that knew a whole season.
    """

    design: Design
    lowest: Array
    has_full_season: Array
    proven: bool

    def losses(self, shift: Array) -> Array:
        """Return each row's absolute error."""
        return np.abs(self.design.errors[0] - np.maximum(shift, self.lowest))

    def gain(self, shift: Array, effects: tuple[str, ...], *, history: bool) -> Gain:
        """Sum up what a shift does to the errors."""
        before, after = np.abs(self.design.errors[0]), self.losses(shift)
        steps, places, counts = np.unique(
            self.design.steps, return_inverse=True, return_counts=True
        )
        by_step = (np.bincount(places, each) / counts for each in (before, after))
        return Gain(float(1 - after.sum() / before.sum()), effects, history, steps, *by_step)

    def stage(
        self,
        design: Design,
        shift: Array,
        choices: Array,
        *,
        smoothing: float = 0.0,
        rival: Array | None = None,
    ) -> tuple[Regression, Array] | None:
        """Return the best choice of columns and the shift that includes it, if that helps.

        It must also help beside the ``rival`` columns, so that it gets no credit for their work.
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
        if not all(
            self._reduces_error(start, shifts[best], chosen=len(choices) > 1) for start in starts
        ):
            return None
        return Regression.of(design, choices[best], by_fold[:, :, 0, best], smoothing), shifts[best]

    def _reduces_error(self, old: Array, new: Array, *, chosen: bool) -> bool:
        before, after = self.losses(old), self.losses(new)
        if after.sum() >= (1 - _LEAST_GAIN) * before.sum():
            return False
        # The absolute error alone would pull the forecasts of sparse demand down to its median.
        if self._squares(new) >= self._squares(old):
            return False
        by_window = np.bincount(self._windows, before - after)
        if not (
            self.proven
            or _standard_errors(by_window) > _OVER_WINDOWS + chosen * _SELECTION_PENALTY_Z
        ):
            return False
        before, after = (np.bincount(self._blocks, each) for each in (before, after))
        if len(before) >= _MANY_BLOCKS:
            return _standard_errors(before - after) > (_IF_PROVEN if self.proven else _OVER_TIME)
        # Later forecasts will know a whole season, so blocks that did not may be set aside.
        kept = np.bincount(self._blocks, self.has_full_season - 0.5) > 0
        if kept.sum() >= _FEWEST_WITH_A_SEASON and _gains_steadily(before[kept], after[kept]):
            return True
        return _gains_steadily(before, after)

    def _squares(self, shift: Array) -> float:
        errors = winsorized(self.design.errors[0]) - np.maximum(shift, self.lowest)
        return float(self._weights @ errors**2)

    @cached_property
    def _weights(self) -> Array:
        return self.design.weights(self.design.folds)[0]

    @cached_property
    def _blocks(self) -> Array:
        """Cut time into blocks at least half a horizon long, or else into the folds."""
        design = self.design
        count = 1 + int(2 * np.ptp(design.origins) / (design.ends - design.origins).max())
        if count < _MANY_BLOCKS:
            return design.folds
        return numbered(design.origins, block_starts(design.origins, min(count, _MOST_BLOCKS)))

    @cached_property
    def _windows(self) -> Array:
        cells = self.design.series[0] * _MOST_BLOCKS + self._blocks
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

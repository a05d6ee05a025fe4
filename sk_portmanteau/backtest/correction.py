"""Learns from a backtest to predict a model's errors, so as to take them off its forecasts.

Regressors and each effect of the calendar are tried in turn, and then the series' own history. A
stage is kept only if it clearly pays on windows that it has not seen.
"""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass, replace
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from .._core.types import Array
from ..portmanteau.predictors import REGRESSORS, WEEKEND, Calendar
from .history import CHANGE, CONSTANT, LAST, OWN_MEAN, RECENT, SEASONAL, History, Predictors
from .outside import Exog
from .regression import Design, Regression, left_out, thinned, winsorized
from .table import Backtest, Span
from .windows import Windows, divided

#: A stage must remove this share of the absolute error, and so many standard errors over the
#: folds. At most one fold in five may lose, and none much.
_LEAST_GAIN = 0.01
_STANDARD_ERRORS = 2
_LOSING_FOLDS = 0.2
_LARGEST_LOSS = 0.02

#: With fewer rows than this at each step, these smaller sets of predictors are tried too.
_ROWS_FOR_ALL = 80
_SMALL_SETS = (
    (CONSTANT,),
    (OWN_MEAN,),
    (LAST,),
    (SEASONAL,),
    (CHANGE,),
    (LAST, RECENT, SEASONAL, CHANGE),
    (CONSTANT, LAST, RECENT, SEASONAL, CHANGE),
)
_FEWEST_SEASONED = 4
#: A large panel is learnt from a sample of its series with about this many rows.
_MOST_ROWS = 40_000
#: Neighbouring steps share their rows, by a normal kernel of this width in the step's logarithm.
_SMOOTHING = 0.4


@dataclass(frozen=True)
class Rule:
    """The regressions that paid: on ``effects`` outside the errors, by name, and on the history.

    ``gain`` is the share of the mean absolute scaled error that they removed on left-out windows.
    """

    gain: float
    effects: dict[str, Regression]
    history: Regression | None
    seasons: tuple[int, ...]
    calendar: Calendar
    scaling: Exog | None

    @property
    def uses_exog(self) -> bool:
        return REGRESSORS in self.effects


@dataclass(frozen=True)
class Ending:
    """Where the backtest left the ``series`` of one block.

    Its cutoffs usually lay ``wait`` steps after the last error that they knew.
    """

    series: Array
    history: History
    span: Span
    steps: Array
    wait: int
    never_negative: Array


@dataclass(frozen=True)
class Correction:
    """A rule, and what it needs to know of each series."""

    rule: Rule
    endings: tuple[Ending, ...]

    def corrected(
        self, ending: Ending, series: Array, steps: Array, times: pd.Index, rows: "NewRows"
    ) -> Array:
        """Correct forecasts by (series, step), for some places among an ending's series."""
        history = ending.history.only(series)
        forecasts = rows.forecasts
        effects = self.rule.calendar.columns(times)
        values = {each.name: each.values[:, None] for each in effects}
        if self.rule.scaling and rows.exog is not None:
            exog = self.rule.scaling.columns(rows.exog, ending.series[series].repeat(len(steps)))
            values[exog.name] = exog.values.reshape(-1, *forecasts.shape)
        shift = _from_effects(self.rule.effects, values, forecasts.shape)
        if self.rule.history:
            # It was learnt on errors that were this old.
            count = max(history.count_at(history.times[-1] - ending.wait), 1)
            scaled = divided(forecasts, history.sizes) + shift
            known = history.for_correction(
                np.full(len(steps), count), history.times[-1] + steps, steps, scaled
            )
            columns = np.array([column for each in known.values() for column in each])
            shift += self.rule.history.predict(columns, steps)
        floor = np.where(ending.never_negative[series], 0, -np.inf)[:, None]
        return np.maximum(forecasts + shift * history.sizes, floor)


class NewRows(NamedTuple):
    """Forecasts by (series, step), and their regressors in that order."""

    forecasts: Array
    exog: pd.DataFrame | None


def _from_effects(
    regressions: dict[str, Regression], values: dict[str, Array], shape: tuple[int, ...]
) -> Array:
    shift = np.zeros(shape)
    for name, regression in regressions.items():
        shift += regression.predict(values[name], np.ones(shape[-1], int))
    return shift


def learn(backtest: Backtest, name: Any, seasons: tuple[int, ...] | None) -> Correction | None:
    """Return a model's correction, or None if none pays. ``seasons`` overrule the time grid's."""
    blocks = backtest.models[name]
    if seasons is None:
        seasons = max(blocks, key=lambda windows: windows.errors.size).seasons
    rule = _rule(backtest, _sample(blocks), seasons)
    return following(rule, backtest, name) if rule else None


def following(rule: Rule, backtest: Backtest, name: Any) -> Correction:
    """Set a rule at the end of a backtest, which may be a longer one than it was learnt on."""
    endings = []
    for windows in backtest.models[name]:
        history = History.of(windows, backtest.actual, rule.seasons)
        times = backtest.outside.times[windows.rows[0]]
        span = Span.of(backtest.outside.clock, windows, times)
        counts = history.count_at(windows.cutoffs)
        waits = (windows.cutoffs - history.times[counts - 1])[counts > 0]
        if rule.effects:
            values = _effects(backtest, windows, rule)
            shift = _from_effects(rule.effects, values, windows.errors.shape)
            history = history.less(windows, shift)
        wait = int(np.median(waits)) if len(waits) else 0
        never_negative = backtest.never_negative[windows.series]
        endings.append(Ending(windows.series, history, span, windows.steps, wait, never_negative))
    return Correction(rule, tuple(endings))


def _effects(backtest: Backtest, windows: Windows, rule: Rule | None = None) -> dict[str, Array]:
    """Return each effect's columns, by (column, series or 1, window, step)."""
    outside = backtest.outside
    if rule:
        outside = replace(outside, calendar=rule.calendar)
    effects = outside.effects(("exog", "calendar"), windows, backtest.actual)
    return {each.name: each.values for each in effects if each.name != WEEKEND}


def _sample(blocks: Sequence[Windows]) -> list[Windows]:
    """Keep an even spread of the series."""
    series = np.sort(np.concatenate([windows.series for windows in blocks]))
    n_rows = sum(windows.errors.size for windows in blocks)
    kept = thinned(series, max(_MOST_ROWS * len(series) // n_rows, 20))
    blocks = [windows.only(np.isin(windows.series, kept)) for windows in blocks]
    return [windows for windows in blocks if len(windows.series)]


class _Block(NamedTuple):
    """Some series, their history, and by (window, step) the forecasts that had any."""

    windows: Windows
    history: History
    used: Array

    def design(self, predictors: Predictors) -> Design:
        errors = divided(self.windows.errors[:, self.used], self.history.sizes)
        return Design.of(self.windows, self.used, errors, predictors)


def _rule(backtest: Backtest, sample: list[Windows], seasons: tuple[int, ...]) -> Rule | None:
    blocks = []
    for windows in sample:
        history = History.of(windows, backtest.actual, seasons)
        used = windows.present & (history.count_at(windows.cutoffs) > 0)[:, None]
        if used.any():
            blocks.append(_Block(windows, history, used))
    if not blocks:
        return None
    judge = _Judge.of(backtest, blocks)
    shift = np.zeros_like(judge.design.errors[0])
    effects = {}
    values = [_effects(backtest, block.windows) for block in blocks]
    for name, design in _designs_of_effects(blocks, values):
        design = replace(design, errors=design.errors - shift)
        if found := judge.stage(design, shift, np.ones((1, len(design.names)), bool), 0):
            effects[name], shift = found
    # The history can stand in for an effect, and may do better without it.
    starts = [({}, np.zeros_like(shift)), *([(effects, shift)] if effects else [])]
    rules = []
    for effects, shift in starts:
        design = _design_of_history(backtest, blocks, values, effects, shift)
        choices = [np.ones(len(design.names), bool)]
        if len(design.steps) < _ROWS_FOR_ALL * len(np.unique(design.steps)):
            choices += map(design.columns, _SMALL_SETS)
        found = judge.stage(design, shift, np.array(choices), _SMOOTHING)
        regression, total = found or (None, shift)
        if effects or regression:
            gain = float(1 - judge.losses(total).sum() / np.abs(judge.design.errors).sum())
            outside = backtest.outside
            rules.append(
                Rule(gain, effects, regression, seasons, outside.calendar, outside.scaling)
            )
    return max(rules, key=lambda rule: rule.gain, default=None)


def _designs_of_effects(
    blocks: list[_Block], values: list[dict[str, Array]]
) -> Iterator[tuple[str, Design]]:
    """An effect has one set of coefficients for all steps."""
    for name in values[0]:
        designs = [
            block.design(
                {
                    name: np.broadcast_to(
                        each[name], (len(each[name]), *block.windows.errors.shape)
                    )[:, :, block.used]
                }
            )
            for block, each in zip(blocks, values, strict=True)
        ]
        design = Design.pooled(designs)
        yield name, replace(design, steps=np.ones_like(design.steps))


def _design_of_history(
    backtest: Backtest,
    blocks: list[_Block],
    values: list[dict[str, Array]],
    effects: dict[str, Regression],
    shift: Array,
) -> Design:
    """Predict what the effects leave of the errors, from what they left of earlier ones."""
    designs = []
    start = 0
    for block, columns in zip(blocks, values, strict=True):
        windows, history, used = block
        # Where there is one, take the prediction that did not see its window.
        explained = _from_effects(effects, columns, windows.errors.shape)
        left_out_part = shift[start : start + len(windows.series) * used.sum()]
        explained[:, used] = left_out_part.reshape(len(windows.series), -1)
        start += len(left_out_part)
        window, step = np.nonzero(used)
        cutoffs, steps = windows.cutoffs[window], windows.steps[step]
        forecasts = backtest.actual[windows.rows[:, used]] - windows.errors[:, used]
        forecasts = divided(forecasts, history.sizes) + explained[:, used]
        known = history.less(windows, explained).for_correction(
            history.count_at(cutoffs), cutoffs + steps, steps, forecasts
        )
        designs.append(block.design(known))
    design = Design.pooled(designs)
    return replace(design, errors=design.errors - shift)


@dataclass(frozen=True)
class _Judge:
    """The scaled errors, and for each the ``lowest`` shift that leaves its forecast above zero.

    ``seasoned`` marks the folds whose cutoffs mostly knew a whole season.
    """

    design: Design
    lowest: Array
    seasoned: Array

    @classmethod
    def of(cls, backtest: Backtest, blocks: list[_Block]) -> "_Judge":
        designs = []
        for block in blocks:
            windows, history, used = block
            forecasts = backtest.actual[windows.rows[:, used]] - windows.errors[:, used]
            bounded = backtest.never_negative[windows.series, None]
            lowest = np.where(bounded, -divided(forecasts, history.sizes), -np.inf)
            counts = history.count_at(windows.cutoffs[np.nonzero(used)[0]])
            short = np.broadcast_to(counts < min(history.seasons, default=1), lowest.shape)
            designs.append(block.design({"lowest": [lowest], "short": [short]}))
        design = Design.pooled(designs)
        lowest, short = design.values[0]
        return cls(design, lowest, np.bincount(design.folds, short - 0.5) < 0)

    def losses(self, shift: Array) -> Array:
        """Return each fold's sum of absolute errors, once the forecasts are shifted."""
        errors = self.design.errors[0] - np.maximum(shift, self.lowest)
        return np.bincount(self.design.folds, np.abs(errors))

    def _squares(self, shift: Array) -> float:
        errors = winsorized(self.design.errors[0]) - np.maximum(shift, self.lowest)
        return float(self.design.weights[0] @ errors**2)

    def stage(
        self, design: Design, shift: Array, choices: Array, smoothing: float
    ) -> tuple[Regression, Array] | None:
        """Return the best choice of columns and the shift that includes it, if that pays."""
        if _explained(design) < _LEAST_GAIN and len(design.bands) == 1:
            return None
        predictions, by_fold = left_out(design, choices, smoothing)
        shifts = shift + predictions[0]
        best = int(np.argmin([self.losses(each).sum() for each in shifts]))
        if not self._pays(shift, shifts[best]):
            return None
        return Regression.of(design, choices[best], by_fold[:, :, 0, best], smoothing), shifts[best]

    def _pays(self, old: Array, new: Array) -> bool:
        before, after = self.losses(old), self.losses(new)
        seasoned = self.seasoned
        # Later forecasts will know a whole season, so folds that did not may be set aside.
        steady = _gains_steadily(before, after) or (
            seasoned.sum() >= _FEWEST_SEASONED
            and _gains_steadily(before[seasoned], after[seasoned])
        )
        # The absolute error alone would pull the forecasts of sparse demand down to its median.
        return bool(
            steady and after.sum() < before.sum() and self._squares(new) < self._squares(old)
        )


def _gains_steadily(before: Array, after: Array) -> bool:
    gains = divided(before - after, before)[before > 0]
    if len(gains) < 2:
        return False
    gain = 1 - after.sum() / before.sum()
    return bool(
        gain > max(_LEAST_GAIN, _STANDARD_ERRORS * gains.std(ddof=1) / np.sqrt(len(gains)))
        and np.mean(gains < 0) <= _LOSING_FOLDS
        and gains.min() > -max(_LARGEST_LOSS, gain / 4)
    )


def _explained(design: Design) -> float:
    """Return the share that least squares explain in sample. Most effects fail this quick look."""
    values, errors = design.values[0], winsorized(design.errors[0])
    moments = values @ errors
    fitted = np.linalg.lstsq(values @ values.T, moments)[0]
    return float(divided(moments @ fitted, errors @ errors))

"""Learns from a backtest to predict a model's errors, so as to take them off its later forecasts.

The errors are regressed on the regressors, on each effect of the calendar, and then on the series'
own history. Each of these stages is kept only if it clearly helps on windows that it has not seen.
"""

from collections.abc import Hashable, Iterator
from dataclasses import dataclass
from functools import cached_property
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from .._core.types import Array
from ..portmanteau.predictors import CODES, EFFECTS, Calendar, Regressors
from .accidents import Accidents
from .accuracy import Loss
from .features import (
    CHANGE,
    FEWEST_RECENT,
    INTERCEPT,
    LAST,
    OWN_MEAN,
    SEASONAL,
    ExogScaling,
    History,
    KnownCovariates,
    Targets,
)
from .regression import block_starts, numbered, sampled_series
from .results import Gain
from .table import Backtest
from .windows import divided

HISTORY = "history"

#: A large panel is learnt from a sample of its series with about this many rows.
_MOST_ROWS = 40_000
_MOST_FOLDS = 12
#: The ridge penalties count as so many rows that show no effect, and as a share of all rows.
_EFFECT_PENALTY = (3.0, 0.0)
_HISTORY_PENALTY = (10.0, 0.01)
#: With fewer series than this, each of these predictors is also tried alone.
_FEW_SERIES = 10
_ALONE = (INTERCEPT, OWN_MEAN, LAST, SEASONAL, CHANGE)
#: Huber's loss turns from squared to absolute at so many sizes: for the mean, and for the median.
_KNEE_FOR_MEAN = 10.0
_KNEE_FOR_MEDIAN = 0.05
_MOST_ITERATIONS = 20

#: The shares of a prediction that may be applied, and the gain that this needs: as a share of the
#: loss, and in standard errors over the folds.
_SHARES = (0.25, 0.5, 0.75, 1.0)
_LEAST_GAIN = 0.01
_STANDARD_ERRORS = 2.0
#: A correction may raise the absolute error if it takes the total this much nearer to the actual.
_LARGE_BIAS = 0.05
#: A series has died if its last run of zeros had less than this chance.
_DEAD = 0.01


class Stage(NamedTuple):
    """One regression, with its share included. Columns are held within the range that it saw."""

    coefficients: Array
    centres: Array
    low: Array
    high: Array

    def predict(self, columns: Array) -> Array:
        """Map (row, column) to each row's error, in its unit."""
        return (np.clip(columns, self.low, self.high) - self.centres) @ self.coefficients


@dataclass(frozen=True)
class Correction:
    """The ``stages`` that reduced a model's error: by an effect's code, and last its history.

    ``by_factor`` says that positive series are corrected in proportion to their forecasts.
    """

    gain: Gain
    stages: dict[str, Stage]
    by_factor: bool
    seasons: tuple[int, ...]
    mean_log_step: float
    covariates: KnownCovariates

    @classmethod
    def fit(
        cls, backtest: Backtest, model: Hashable, seasons: tuple[int, ...] | None, loss: Loss
    ) -> "Correction | None":
        """Learn a model's correction; None if none helps. ``seasons`` overrule the time grid's."""
        if seasons is None:
            seasons = pd.Series(backtest.placement.seasons).value_counts().sort_index().idxmax()
        seasons = tuple(season for season in seasons if season > 1)
        past = Past(backtest, model, seasons)
        training = _Training(past, KnownCovariates.of(backtest), loss)
        if training.n_folds < 2:
            return None
        modes = (False, True) if past.is_positive.any() else (False,)
        learnt = min(map(training.learn, modes), key=lambda each: training.losses(each.shift).sum())
        if not learnt.stages:
            return None
        gain = training.gain(learnt)
        if gain.share <= 0 and abs(gain.bias_before) - abs(gain.bias_after) < _LARGE_BIAS:
            return None
        return cls(
            gain,
            learnt.stages,
            learnt.by_factor,
            seasons,
            training.mean_log_step,
            training.covariates,
        )

    def apply(self, past: "Past", later: Backtest, steps: Array, forecasts: Array) -> Array:
        """Correct the ``forecasts`` of some ``later`` rows, which follow their series' ``past``."""
        rows = past.following(later.series, steps, forecasts)
        units = past.units(rows, by_factor=self.by_factor)
        shift = units * self._from_effects(later)
        if HISTORY in self.stages:
            own = np.flatnonzero(past.is_ordinary & np.isin(past.backtest.series, later.series))
            earlier = past.at(own)
            explained = past.units(earlier, by_factor=self.by_factor)
            explained *= self._from_effects(past.backtest.take(own))
            history = past.history(own, explained, by_factor=self.by_factor)
            columns = history_columns(history, rows, units, self.mean_log_step)[1]
            shift += units * self.stages[HISTORY].predict(columns)
        return np.clip(forecasts + shift, *past.bounds(rows))

    def _from_effects(self, backtest: Backtest) -> Array:
        predicted = np.zeros(len(backtest.rows))
        for code, columns in _effect_columns(self.covariates, backtest, self.stages):
            predicted += self.stages[code].predict(columns)
        return predicted

    def to_data(self) -> dict[str, Any]:
        """Return the correction as dicts and arrays."""
        calendar, scaling = self.covariates.calendar, self.covariates.scaling
        return vars(self) | {
            "gain": self.gain._asdict(),
            "stages": {code: stage._asdict() for code, stage in self.stages.items()},
            "covariates": {
                "calendar": ([CODES[effect] for effect in calendar.effects], calendar.weekends),
                "scaling": scaling and (vars(scaling.regressors), scaling.centres, scaling.spreads),
            },
        }

    @classmethod
    def from_data(cls, data: dict[str, Any]) -> "Correction":
        (codes, weekends), scaling = (data["covariates"][key] for key in ("calendar", "scaling"))
        calendar = Calendar(tuple(EFFECTS[code] for code in codes), weekends)
        scaling = scaling and ExogScaling(Regressors(**scaling[0]), *scaling[1:])
        records: dict[str, Any] = {
            "gain": Gain(**data["gain"]),
            "stages": {code: Stage(**stage) for code, stage in data["stages"].items()},
            "covariates": KnownCovariates(pd.Index([]), calendar, scaling),  # no shift, no clock
        }
        return cls(**(data | records))


# What training and prediction share


class Forecasts(NamedTuple):
    """Past or later forecasts. Each knew the errors up to the grid point ``known_until``."""

    targets: Targets
    known_until: Array
    values: Array


class Past:
    """What one model's backtest says of each series. Accidents play no part in it."""

    def __init__(self, backtest: Backtest, model: Hashable, seasons: tuple[int, ...]) -> None:
        self.backtest = backtest
        self.model = model
        self.seasons = seasons
        self.forecasts = backtest.forecasts(model)
        self.errors = backtest.errors(model)
        self.accidents = Accidents.of(backtest, model)
        self.is_known = ~np.isnan(self.errors)
        self.is_ordinary = self.is_known & ~self.accidents.rows
        self.n_recent = max(len(pd.unique(backtest.placement.steps[self.is_known])), FEWEST_RECENT)

    @cached_property
    def sizes(self) -> Array:
        return self._sizes_of(self.errors)

    @cached_property
    def _relative_sizes(self) -> Array:
        return self._sizes_of(divided(self.errors, self.forecasts))

    def _sizes_of(self, errors: Array) -> Array:
        """Return each series' mean size. The largest counts as the second, lest a spike set it."""
        series, sizes = self.backtest.series[self.is_ordinary], np.abs(errors[self.is_ordinary])
        largest = pd.Series(sizes).groupby(series).idxmax().to_numpy()
        sizes[largest] = 0
        sizes[largest] = pd.Series(sizes).groupby(series).max()
        return np.nan_to_num(self.backtest.by_series(sizes, "mean", self.is_ordinary))

    def _least(self, values: Array) -> Array:
        return self.backtest.by_series(values[self.is_ordinary], "min", self.is_ordinary)

    @cached_property
    def _least_actual(self) -> Array:
        return self._least(self.backtest.actual)

    @cached_property
    def is_positive(self) -> Array:
        return (self._least_actual > 0) & (self._least(self.forecasts) > 0)

    def at(self, rows: Array) -> Forecasts:
        """Return the forecasts in some rows of the backtest."""
        placed = self.backtest.placement
        targets = Targets(self.backtest.series[rows], placed.origins[rows], placed.steps[rows])
        return Forecasts(targets, targets.cutoffs, self.forecasts[rows])

    def following(self, series: Array, steps: Array, values: Array) -> Forecasts:
        """Return forecasts that were made at their series' last time."""
        known = np.flatnonzero(self.is_known)
        past = self.at(known).targets
        times = past.cutoffs + past.steps
        ends = self.backtest.by_series(times, "max", known)[series].astype(np.int64)
        # Where windows have gaps between them, skip the latest steps, as training did.
        every = History.of(past, times, times, 0, ())
        start, stop = every.known_span(past.series, past.cutoffs)
        waits = np.where(stop > start, past.cutoffs - every.actual[stop - 1], np.nan)
        waits = np.nan_to_num(self.backtest.by_series(waits, "median", known)).astype(np.int64)
        return Forecasts(Targets(series, ends, steps), ends - waits[series], values)

    def units(self, rows: Forecasts, *, by_factor: bool) -> Array:
        """Return the size that each forecast's error is expected to have."""
        series = rows.targets.series
        if not by_factor:
            return self.sizes[series]
        relative = self._relative_sizes[series] * np.maximum(rows.values, 0)
        return np.where(self.is_positive[series], relative, self.sizes[series])

    def history(self, rows: Array, explained: Array, *, by_factor: bool) -> History:
        """Return the errors and values of some rows, less what the effects have ``explained``."""
        earlier = self.at(rows)
        errors = divided(self.errors[rows] - explained, self.units(earlier, by_factor=by_factor))
        actual = self.backtest.actual[rows] - explained
        return History.of(earlier.targets, errors, actual, self.n_recent, self.seasons)

    @cached_property
    def plain_history(self) -> History:
        rows = np.flatnonzero(self.is_ordinary)
        return self.history(rows, np.zeros(len(rows)), by_factor=False)

    def bounds(self, rows: Forecasts) -> tuple[Array, Array]:
        """Return how low and how high a correction may take each forecast.

        A series that was never negative is not taken below half of its least value, and one that
        has died is not raised. A forecast that is lower already stays where it is.
        """
        least = self._least_actual[rows.targets.series]
        low = np.where(least >= 0, np.minimum(rows.values, least / 2), -np.inf)
        history = self.plain_history
        start, stop = history.known_span(rows.targets.series, rows.known_until)
        sold = np.r_[0, np.cumsum(history.actual != 0)]
        last_sale = np.maximum(np.searchsorted(sold, sold[stop]), start)
        rate = (sold[stop] - sold[start]) / (last_sale - start + 1)
        zeros = stop - last_sale
        has_died = (zeros >= self.n_recent) & ((1 - rate) ** zeros < _DEAD)
        return low, np.where(has_died, rows.values, np.inf)


def history_columns(
    history: History, rows: Forecasts, units: Array, mean_log_step: float
) -> tuple[Array, Array]:
    """Return the predictors' names, and their values by (row, column).

    Each comes twice: alone, and times the step's logarithm, so that it may fade or grow.
    """
    span = history.known_span(rows.targets.series, rows.known_until)
    known = history.of_errors(rows.targets, span)
    known |= history.of_values(rows.targets, span, rows.values, units)
    names = [name for name, columns in known.items() for _ in columns]
    values = np.column_stack([column for columns in known.values() for column in columns])
    log_steps = np.log(rows.targets.steps) - mean_log_step
    return np.array(names * 2), np.hstack([values, values * log_steps[:, None]])


def _effect_columns(
    covariates: KnownCovariates, backtest: Backtest, codes: Any
) -> Iterator[tuple[str, Array]]:
    """Yield those of the effects that have one of these codes, by (row, column)."""
    if covariates.scaling and "exog" in codes:
        yield "exog", covariates.scaling.columns(backtest.exog, backtest.series).values.T
    for effect in covariates.calendar.columns(backtest.times):
        if CODES[effect.name] in codes:
            yield CODES[effect.name], effect.values.T.astype(float)


# Training


class _Learnt(NamedTuple):
    """Some stages, and the ``parts`` that each predictor adds to the forecasts, left out."""

    by_factor: bool
    stages: dict[str, Stage]
    parts: dict[str, Array]
    shift: Array


class _Training:
    """A sample of a model's forecasts, of which those that knew an earlier error are learnt from.

    A *shift* is what is added to each of these, in the data's units.
    """

    def __init__(self, past: Past, covariates: KnownCovariates, loss: Loss) -> None:
        self.past = past
        self.covariates = covariates
        self.loss = loss
        backtest = past.backtest
        importance = (past.sizes > 0) * 1.0
        if loss.by_volume and importance.any():
            importance = (past.sizes / past.sizes.max()) ** loss.power
        by_series = sampled_series(backtest, past.model, _MOST_ROWS, importance)
        sample = np.flatnonzero(past.is_known & (by_series[backtest.series] > 0))
        self.sample = sample[~past.accidents.period[sample]]
        targets = past.at(self.sample).targets
        start, stop = past.plain_history.known_span(targets.series, targets.cutoffs)
        self.used = stop > start
        places = self.sample[self.used]
        self.rows = past.at(places)
        self.errors = past.errors[places]
        self.sizes = past.sizes[self.rows.targets.series]
        self.weights = by_series[self.rows.targets.series]
        self.starts, self.ends = backtest.placement.starts[places], backtest.placement.ends[places]
        self.folds = numbered(self.starts, block_starts(self.starts, _MOST_FOLDS))
        self.n_folds = self.folds.max(initial=-1) + 1
        self.knee = _KNEE_FOR_MEDIAN if loss.aims_at_median else _KNEE_FOR_MEAN

    @cached_property
    def mean_log_step(self) -> float:
        return float(np.log(self.rows.targets.steps).mean())

    @cached_property
    def splits(self) -> list[tuple[Array, Array]]:
        """Mark the rows to learn from, and those to predict, which share no time with them.

        Where windows overlap, each octave of steps is left out alone, or too little would remain.
        """
        octaves = np.log2(self.rows.targets.steps).astype(int)
        found: dict[tuple[int, bytes], tuple[Array, Array]] = {}
        for fold, octave in np.unique(np.c_[self.folds, octaves], axis=0):
            held = (self.folds == fold) & (octaves == octave)
            apart = (self.ends <= self.starts[held].min()) | (self.starts >= self.ends[held].max())
            found.setdefault((fold, apart.tobytes()), (apart, held))[1][held] = True
        return list(found.values())

    def learn(self, by_factor: bool) -> _Learnt:
        """Try each effect of the calendar and the regressors, and then the history."""
        past, used = self.past, self.used
        learnt = _Learnt(by_factor, {}, {}, np.zeros(len(self.errors)))
        units = past.units(past.at(self.sample), by_factor=by_factor)
        explained = np.zeros(len(units))
        codes = EFFECTS.keys() - {"weekend"}  # the days of the week stand in for it
        for code, columns in _effect_columns(
            self.covariates, past.backtest.take(self.sample), codes
        ):
            names = np.full(columns.shape[1], code)
            learnt = self._with_stage(learnt, code, names, columns[used], units[used])
            if code in learnt.stages:
                explained += units * learnt.stages[code].predict(columns)
        explained[used] = learnt.shift  # where there is one, the prediction that was left out
        ordinary = past.is_ordinary[self.sample]
        history = past.history(self.sample[ordinary], explained[ordinary], by_factor=by_factor)
        names, columns = history_columns(history, self.rows, units[used], self.mean_log_step)
        return self._with_stage(learnt, HISTORY, names, columns, units[used])

    def _with_stage(
        self, learnt: _Learnt, code: str, names: Array, columns: Array, units: Array
    ) -> _Learnt:
        """Regress what is left of the errors on some columns, and add that stage if it helps."""
        is_history = code == HISTORY
        # An effect is centred, so that it gets no credit for a bias.
        centres = columns.mean(axis=0) * (not is_history)
        values = columns - centres
        errors = divided(self.errors - learnt.shift, units)
        weights = self.weights * np.minimum(units / self.sizes, 3) ** (2 - self.loss.aims_at_median)
        weights /= weights.mean()
        penalty = _HISTORY_PENALTY if is_history else _EFFECT_PENALTY
        choices = [np.ones(len(names), bool)]
        if is_history and len(np.unique(self.rows.targets.series)) < _FEW_SERIES:
            choices += [names == name for name in _ALONE if name in names]

        def fitted(rows: Any, choice: Array) -> Array:
            coefficients = np.zeros(len(choice))
            chosen = values[rows][:, choice], errors[rows], weights[rows]
            coefficients[choice] = huber_ridge(*chosen, self.knee, penalty)
            return coefficients

        before, best, largest = self.losses(learnt.shift), learnt, 0.0
        for choice in choices:
            terms = values * units[:, None]
            for apart, held in self.splits:
                terms[held] *= fitted(apart, choice)
            gain, share = self._best_share(before, learnt.shift, terms.sum(axis=1))
            if gain > largest:
                coefficients = share * fitted(slice(None), choice)
                stage = Stage(coefficients, centres, columns.min(axis=0), columns.max(axis=0))
                parts = {str(n): share * terms[:, names == n].sum(axis=1) for n in names[choice]}
                shift = learnt.shift + sum(parts.values())
                stages = learnt.stages | {code: stage}
                best, largest = _Learnt(learnt.by_factor, stages, learnt.parts | parts, shift), gain
        return best

    def _best_share(self, before: Array, shift: Array, predicted: Array) -> tuple[float, float]:
        """Return the largest gain that is clear, and the share of the prediction that gives it."""
        least = _LEAST_GAIN * np.minimum(before, self.weights * self._huber(_KNEE_FOR_MEAN)).sum()
        found = [(0.0, 0.0)]
        for share in _SHARES:
            gains = np.bincount(self.folds, before - self.losses(shift + share * predicted))
            standard_error = gains.std(ddof=1) * np.sqrt(len(gains))
            if gains.sum() > max(least, _STANDARD_ERRORS * standard_error):
                found.append((gains.sum(), share))
        return max(found)

    @cached_property
    def _room(self) -> tuple[Array, Array]:
        low, high = self.past.bounds(self.rows)
        return low - self.rows.values, high - self.rows.values

    def _huber(self, errors: Any) -> Array:
        size = np.abs(errors)
        return np.where(size < self.knee, size**2, self.knee * (2 * size - self.knee))

    def losses(self, shift: Array) -> Array:
        """Return each row's weighted loss after a shift."""
        left = self.errors - np.clip(shift, *self._room)
        return self.weights * self._huber(left / self.sizes)

    def gain(self, learnt: _Learnt) -> Gain:
        """Sum up what the left-out predictions did, by the loss that the report uses."""
        shift = np.clip(learnt.shift, *self._room)
        # What a correction leaves of an outlier is clipped, or that would hide every other gain.
        left = np.clip((self.errors - shift) / self.sizes, -_KNEE_FOR_MEAN, _KNEE_FOR_MEAN)
        before, after = (
            self.weights * np.abs(each) ** self.loss.power
            for each in (left + shift / self.sizes, left)
        )
        gains = (before - after) / before.sum()
        per_unit = gains / np.where(learnt.shift == 0, np.inf, learnt.shift)
        steps, places, counts = np.unique(
            self.rows.targets.steps, return_inverse=True, return_counts=True
        )
        scale = counts * self.weights.mean()
        # Each sampled series stands for some others. Absurd values are no part of any total.
        stands_for = self.weights / self.sizes ** (self.loss.power * self.loss.by_volume)
        stands_for *= ~self.past.accidents.absurd[self.sample[self.used]]
        actual = stands_for @ np.abs(self.rows.values + self.errors)
        return Gain(
            share=float(gains.sum()),
            effects=tuple(code for code in learnt.stages if code != HISTORY),
            history=HISTORY in learnt.stages,
            steps=steps,
            before=np.bincount(places, before) / scale,
            after=np.bincount(places, after) / scale,
            loss=self.loss.name,
            contributions={name: float(per_unit @ part) for name, part in learnt.parts.items()},
            bias_before=float(divided(stands_for @ self.errors, actual)),
            bias_after=float(divided(stands_for @ (self.errors - shift), actual)),
            total_change=float(divided(stands_for @ shift, stands_for @ np.abs(self.rows.values))),
        )


def huber_ridge(
    values: Array, errors: Array, weights: Array, knee: float, penalty: tuple[float, float]
) -> Array:
    """Minimize Huber's (1964) loss of ``errors`` less ``values @ b``, with a ridge penalty on b.

    Residuals within the ``knee`` count by their square, so a wide one gives least squares that no
    accident can upset, and a narrow one gives the median.
    """
    ridge = (penalty[0] + penalty[1] * len(errors)) * np.eye(values.shape[1])
    coefficients: Array = np.zeros(values.shape[1])
    residuals, last = errors, None
    for _ in range(_MOST_ITERATIONS):
        factors = max(knee, 1) / np.maximum(np.abs(residuals), knee)
        if last is not None and np.allclose(factors, last, rtol=0.01):
            break
        weighted = values.T * (weights * factors)
        coefficients = np.linalg.solve(weighted @ values + ridge, weighted @ errors)
        residuals, last = errors - values @ coefficients, factors
    return coefficients

"""Learns from a backtest to predict a model's errors, so as to take them off its later forecasts.

The errors are regressed on the regressors, on each effect of the calendar, and then on the series'
own history. Each of these stages is kept only if it clearly helps on windows that it has not seen.
"""

from collections.abc import Hashable, Iterator
from dataclasses import dataclass
from functools import cached_property
from itertools import chain, compress
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from .._core.types import Array
from ..portmanteau.predictors import CODES, EFFECTS, Calendar, Regressors
from .accuracy import Loss
from .features import (
    CHANGE,
    INTERCEPT,
    LAST,
    OWN_MEAN,
    SEASONAL,
    TOTAL,
    ExogScaling,
    KnownCovariates,
)
from .panel import BySeries, Panel
from .past import Forecasts, Past, Zeros
from .regression import block_starts, numbered
from .results import Gain
from .survey import Survey, drawn, sample_of, sampled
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
#: Where errors follow the forecast, no row weighs more than one this many times its series' usual.
_HEAVIEST = 3

#: The shares of a prediction that may be applied.
_SHARES = (0.25, 0.5, 0.75, 1.0)
#: A stage must gain this share of the loss, as much as so many windows of one series lose, and so
#: many standard errors over the folds. A gain as large as the last figure may rest on a few folds.
_LEAST_GAIN = 0.01
_WINDOWS_GAINED = 3
_STANDARD_ERRORS = 2.0
_PLAIN_GAIN = 0.5
#: An effect of the calendar is tried if an analysis of variance finds it at this level.
_CALENDAR_LEVEL = 0.01
#: A bias matters from this share of the total on, even if the loss hardly shows it.
_LARGE_BIAS = 0.05
#: In the total of sparse demand, no series counts for more than that at this quantile of size.
_LARGE_SERIES = 0.9


class Stage(NamedTuple):
    """One regression, with its share included. Columns are held within the range that it saw."""

    coefficients: Array
    centres: Array
    low: Array
    high: Array

    def predict(self, columns: Array) -> Array:
        """Map (row, column) to each row's error, in its unit."""
        return (np.clip(columns, self.low, self.high) - self.centres) @ self.coefficients


class CrossFitted(NamedTuple):
    """The left-out ``forecasts`` in the rows of the ``series`` that a correction learnt from."""

    series: Array
    forecasts: Array


@dataclass(frozen=True)
class Correction:
    """The ``stages`` that reduced a model's error: by an effect's code, and last its history.

    ``by_factor`` says that positive series are corrected in proportion to their forecasts. Those
    of sparse series are multiplied by ``sparse_factor`` at the end.
    """

    gain: Gain
    stages: dict[str, Stage]
    by_factor: bool
    sparse_factor: float
    seasons: tuple[int, ...]
    mean_log_step: float
    covariates: KnownCovariates
    zeros: Zeros

    @classmethod
    def fit(
        cls, panel: Panel, model: Hashable, seasons: tuple[int, ...] | None, loss: Loss
    ) -> "tuple[Correction, CrossFitted] | None":
        """Learn a model's correction; None if none helps. ``seasons`` overrule the time grid's."""
        if seasons is None:
            counts = panel.once(Survey.of).rows_by_seasons
            seasons = max(sorted(counts), key=counts.__getitem__)
        seasons = tuple(season for season in seasons if season > 1)
        zeros = Zeros.of(sample_of(panel, model), model)
        volumes = panel.total(_volumes, model, zeros, loss)
        if not volumes.any():
            return None
        importance = (volumes / volumes.max()) ** loss.power
        weights = drawn(panel, model, _MOST_ROWS, importance)
        sample = sampled(panel, weights)
        past = Past(sample, model, seasons, zeros)
        training = _Training(past, weights[sample.positions], importance[sample.positions], loss)
        if training.n_folds < 2:
            return None
        modes = (False, True) if past.is_positive.any() else (False,)
        learnt = min(chain.from_iterable(map(training.learn, modes)), key=training.rank)
        if not learnt.parts:
            return None
        gain = training.gain(learnt)
        # Going from the median to the mean may raise the absolute error, and never the squared one.
        improves_total = abs(gain.bias_before) - abs(gain.bias_after) >= _LARGE_BIAS
        if gain.share <= 0 and not (improves_total and loss.power == 1):
            return None
        correction = cls(
            gain,
            learnt.stages,
            learnt.by_factor,
            learnt.sparse_factor,
            seasons,
            training.mean_log_step,
            training.covariates,
            zeros,
        )
        left_out = np.full(len(sample.rows), np.nan)
        left_out[training.sample[training.used]] = training.corrected(learnt)
        return correction, CrossFitted(sample.in_panel, left_out)

    def past_of(self, group: Backtest, model: Hashable) -> Past:
        """Return what the correction draws on in some series."""
        return Past(group, model, self.seasons, self.zeros)

    def left_out(self, group: Backtest, model: Hashable, own: CrossFitted) -> Array:
        """Return a group's forecasts as corrected by fits that had not seen them.

        They are NaN where they knew no earlier error. The series that the correction was not
        learnt from are left out anyway.
        """
        found = np.full(len(group.rows), np.nan)
        is_drawn = np.isin(group.positions, own.series)[group.series]
        found[is_drawn] = own.forecasts[np.isin(own.series, group.positions)]
        if is_drawn.all():
            return found
        past = self.past_of(group, model)
        rows = np.flatnonzero(past.is_known & ~is_drawn)
        rows = rows[past.knew_an_error(rows) & past.has_ordinary_rows[group.series[rows]]]
        if len(rows):
            found[rows] = self.apply(past, group.take(rows), past.at(rows))
        return found

    def apply(self, past: Past, later: Backtest, rows: Forecasts) -> Array:
        """Correct the forecasts in the ``rows`` of a table, from their series' ``past``."""
        units = past.units(rows, by_factor=self.by_factor)
        shift = units * self._from_effects(later)
        if HISTORY in self.stages:
            own = past.ordinary_rows(rows.targets.series)
            explained = np.zeros(len(own))
            if len(self.stages) > 1:
                explained = past.units(past.at(own), by_factor=self.by_factor)
                explained *= self._from_effects(past.backtest.take(own))
            history = past.history(own, explained, by_factor=self.by_factor)
            columns = past.predictors(history, rows, units, self.mean_log_step)[1]
            shift += units * self.stages[HISTORY].predict(columns)
        bounds = past.bounds(rows)
        factors = np.where(past.sales.is_sparse[rows.targets.series], self.sparse_factor, 1)
        return np.clip(factors * np.clip(rows.values + shift, *bounds), *bounds)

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
            "zeros": self.zeros._asdict(),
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
            "zeros": Zeros(**data["zeros"]),
            "stages": {code: Stage(**stage) for code, stage in data["stages"].items()},
            "covariates": KnownCovariates(pd.Index([]), calendar, scaling),  # no shift, no clock
        }
        return cls(**(data | records))


def _effect_columns(
    covariates: KnownCovariates, backtest: Backtest, codes: Any
) -> Iterator[tuple[str, Array]]:
    """Yield those of the effects that have one of these codes, by (row, column)."""
    if covariates.scaling and "exog" in codes:
        yield "exog", covariates.scaling.columns(backtest.exog, backtest.in_panel).values.T
    wanted = tuple(effect for effect in covariates.calendar.effects if CODES[effect] in codes)
    if wanted:
        places, times = pd.factorize(backtest.times)
        for effect in Calendar(wanted, covariates.calendar.weekends).columns(times):
            yield CODES[effect.name], effect.values.T[places].astype(float)


# Training


def _volumes(group: Backtest, model: Hashable, zeros: Zeros, loss: Loss) -> BySeries:
    """Return how much each series counts."""
    past = Past(group, model, (), zeros)
    return BySeries(group.positions, past.volumes if loss.by_volume else 1.0 * (past.sizes > 0))


class _Learnt(NamedTuple):
    """Some stages, and the ``parts`` that each predictor adds to the forecasts, left out."""

    by_factor: bool
    stages: dict[str, Stage]
    parts: dict[str, Array]
    shift: Array
    sparse_factor: float = 1.0


class _Training:
    """A sample of a model's forecasts, of which those that knew an earlier error are learnt from.

    A *shift* is what is added to each of these, in the data's units.
    """

    def __init__(self, past: Past, by_series: Array, importance: Array, loss: Loss) -> None:
        self.past = past
        self.loss = loss
        backtest = past.backtest
        self.covariates = backtest.facts.covariates
        sample = np.flatnonzero(past.is_known)
        self.sample = sample[~past.accidents.period[sample]]
        self.used = past.knew_an_error(self.sample)
        places = self.sample[self.used]
        self.rows = past.at(places)
        self.errors = past.errors[places]
        series, self.sizes = self.rows.targets.series, self.rows.sizes
        self.weights = by_series[series] / importance[series]  # it stands for so many series
        # Absurd values are no part of any total.
        self.in_total = self.weights * ~past.accidents.absurd[places]
        self.is_outlier = past.accidents.outliers[places]
        if loss.by_volume:
            self.weights *= importance[series] * (self.sizes / past.sizes[series]) ** loss.power
        self.limits = _KNEE_FOR_MEAN * past.sales.reach[series]
        self.starts, self.ends = backtest.placement.starts[places], backtest.placement.ends[places]
        self.folds = numbered(self.starts, block_starts(self.starts, _MOST_FOLDS))
        self.n_folds = self.folds.max(initial=-1) + 1
        self.knees = np.full(len(places), _KNEE_FOR_MEDIAN) if loss.aims_at_median else self.limits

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

    def learn(self, by_factor: bool) -> Iterator[_Learnt]:
        """Yield a correction by the history alone, and one with the effects that help, if any do.

        The history can stand in for the calendar, and lets each series have a pattern of its own.
        """
        past, used = self.past, self.used
        learnt = _Learnt(by_factor, {}, {}, np.zeros(len(self.errors)))
        units = past.units(past.at(self.sample), by_factor=by_factor)
        explained = np.zeros(len(units))
        yield self._with_history(learnt, units, explained)
        codes = EFFECTS.keys() - {"weekend"}  # the days of the week stand in for it
        for code, columns in _effect_columns(
            self.covariates, past.backtest.take(self.sample), codes
        ):
            if code != "exog" and not self._follows_calendar(learnt, columns[used]):
                continue
            names = np.full(columns.shape[1], code)
            learnt = self._with_stage(learnt, code, names, columns[used], units[used])
            if code in learnt.stages:
                explained += units * learnt.stages[code].predict(columns)
        if learnt.stages:
            explained[used] = learnt.shift  # where there is one, the prediction that was left out
            yield self._with_history(learnt, units, explained)

    def _with_history(self, learnt: _Learnt, units: Array, explained: Array) -> _Learnt:
        """Predict what the effects leave of the errors, from what they left of earlier ones."""
        past, used, by_factor = self.past, self.used, learnt.by_factor
        ordinary = past.is_ordinary[self.sample]
        history = past.history(self.sample[ordinary], explained[ordinary], by_factor=by_factor)
        names, columns = past.predictors(history, self.rows, units[used], self.mean_log_step)
        learnt = self._with_stage(learnt, HISTORY, names, columns, units[used])
        return learnt if self.loss.aims_at_median else self._with_total(learnt)

    def _follows_calendar(self, learnt: _Learnt, columns: Array) -> bool:
        """Series share shocks, so an effect must show in the mean error at each time."""
        from scipy.stats import f_oneway

        _, firsts, times = np.unique(self.ends, return_index=True, return_inverse=True)
        errors = np.clip((self.errors - learnt.shift) / self.sizes, -self.limits, self.limits)
        means = np.bincount(times, self.weights * errors) / np.bincount(times, self.weights)
        categories = columns[firsts] @ np.arange(1, columns.shape[1] + 1)
        groups = [means[categories == each] for each in np.unique(categories)]
        if not 1 < len(groups) < len(means) or not np.ptp(means):
            return False
        return bool(f_oneway(*groups).pvalue < _CALENDAR_LEVEL)

    def _with_stage(
        self, learnt: _Learnt, code: str, names: Array, columns: Array, units: Array
    ) -> _Learnt:
        """Regress what is left of the errors on some columns, and add that stage if it helps."""
        is_history = code == HISTORY
        # An effect is centred, so that it gets no credit for a bias.
        centres = columns.mean(axis=0) * (not is_history)
        values = columns - centres
        errors = divided(self.errors - learnt.shift, units)
        ratios = np.minimum(units / self.sizes, _HEAVIEST)
        weights = self.weights * ratios ** (1 if self.loss.aims_at_median else 2)
        # Only an effect can explain an outlier, and a forecast that is held has nothing to teach.
        counted = ~(self.is_outlier & is_history)
        weights = divided(weights * counted * (self._room[0] < self._room[1]), weights.mean())
        penalty = _HISTORY_PENALTY if is_history else _EFFECT_PENALTY
        choices = [np.ones(len(names), bool)]
        if is_history and len(np.unique(self.rows.targets.series)) < _FEW_SERIES:
            choices += [names == name for name in _ALONE if name in names]

        def fitted(rows: Any, choice: Array) -> Array:
            coefficients = np.zeros(len(choice))
            chosen = values[rows][:, choice], errors[rows], weights[rows], self.knees[rows]
            coefficients[choice] = huber_ridge(*chosen, penalty)
            return coefficients

        before, best, largest = self.losses(learnt.shift), learnt, 0.0
        for choice in choices:
            terms = values * (units * counted)[:, None]
            for apart, held in self.splits:
                terms[held] *= fitted(apart, choice)
            gain, share = self._best_share(code, before, learnt.shift, terms.sum(axis=1))
            if gain > largest:
                coefficients = share * fitted(slice(None), choice)
                stage = Stage(coefficients, centres, columns.min(axis=0), columns.max(axis=0))
                parts = {str(n): share * terms[:, names == n].sum(axis=1) for n in names[choice]}
                shift = learnt.shift + sum(parts.values())
                stages = learnt.stages | {code: stage}
                best, largest = _Learnt(learnt.by_factor, stages, learnt.parts | parts, shift), gain
        return best

    def _best_share(
        self, code: str, before: Array, shift: Array, predicted: Array
    ) -> tuple[float, float]:
        """Return the largest gain that is clear, and the share of the prediction that gives it.

        An effect may fall in a few folds only. The calendar has had its test, and a regressor needs
        a clear gain at any one share.
        """
        loss = before[~self.is_outlier].sum()
        by_row = [before - self.losses(shift + share * predicted) for share in _SHARES]
        gains = np.sum(by_row, axis=1)
        is_clear = gains > _STANDARD_ERRORS * np.array(list(map(self._standard_error, by_row)))
        is_clear = (is_clear | (gains > _PLAIN_GAIN * loss)) & (gains > self._least_gain * loss)
        if code != HISTORY:
            is_clear = (code != "exog" or is_clear.any()) & (gains > _LEAST_GAIN * loss)
        return max([(0.0, 0.0), *compress(zip(gains, _SHARES, strict=True), is_clear)])

    @cached_property
    def _least_gain(self) -> float:
        series, cutoffs, _ = self.rows.targets
        n_windows = len(pd.MultiIndex.from_arrays([series, cutoffs]).unique())
        return max(_LEAST_GAIN, _WINDOWS_GAINED / n_windows)

    def _standard_error(self, terms: Array) -> float:
        """Return that of a sum over the rows, by how it varies between the folds."""
        sums = np.bincount(self.folds, terms)
        return float(sums.std(ddof=1) * np.sqrt(len(sums)))

    def _with_total(self, learnt: _Learnt) -> _Learnt:
        """Scale the forecasts of sparse series to their total demand, if they clearly miss it.

        Such a bias is a small part of the squared error, so the regression leaves much of it.
        """
        is_sparse = self.past.sales.is_sparse[self.rows.targets.series]
        if not is_sparse.any():
            return learnt
        forecasts = self.corrected(learnt)
        errors = self.rows.values + self.errors - forecasts
        # Neither one large series nor one wild error may set the factor of all the others.
        largest = np.quantile(self.sizes[is_sparse], _LARGE_SERIES, method="lower")
        weights = self.in_total * is_sparse * np.minimum(largest / self.sizes, 1)
        weights *= (np.abs(errors) <= self.limits * self.sizes) & ~(self.is_outlier & (errors < 0))
        change = float(divided(weights @ errors, weights @ forecasts))
        noise = self._standard_error(weights * errors) / (abs(float(weights @ forecasts)) or np.inf)
        # A small change can do little harm, so it needs less evidence.
        if abs(change) <= max(_LARGE_BIAS, _STANDARD_ERRORS * noise - _LARGE_BIAS):
            return learnt
        part = forecasts * is_sparse
        for apart, held in self.splits:
            part[held] *= divided(weights * apart @ errors, weights * apart @ forecasts)
        shift = forecasts + part - self.rows.values
        return learnt._replace(
            sparse_factor=1 + change, parts=learnt.parts | {TOTAL: part}, shift=shift
        )

    @cached_property
    def _room(self) -> tuple[Array, Array]:
        low, high = self.past.bounds(self.rows)
        return low - self.rows.values, high - self.rows.values

    def rank(self, learnt: _Learnt) -> tuple[bool, float]:
        """Order some corrections: those that keep the total first, and then by their loss."""
        tolerated = max(abs(self._bias(np.zeros(len(self.errors)))), 2 * _LARGE_BIAS)
        spoils_total = abs(self._bias(learnt.shift)) > tolerated and not self.loss.aims_at_median
        return spoils_total, float(self.losses(learnt.shift).sum())

    def _bias(self, shift: Array) -> float:
        """Return the share of the actual total by which the shifted forecasts fall short."""
        left = self.in_total @ (self.errors - np.clip(shift, *self._room))
        return float(divided(left, self.in_total @ np.abs(self.rows.values + self.errors)))

    def _huber(self, errors: Array) -> Array:
        size = np.abs(errors)
        within = np.minimum(size, self.knees)
        return within * (2 * size - within)

    def losses(self, shift: Array) -> Array:
        """Return each row's weighted loss after a shift."""
        left = self.errors - np.clip(shift, *self._room)
        return self.weights * self._huber(left / self.sizes)

    def corrected(self, learnt: _Learnt) -> Array:
        """Return the left-out forecasts."""
        return self.rows.values + np.clip(learnt.shift, *self._room)

    def gain(self, learnt: _Learnt) -> Gain:
        """Sum up what the left-out predictions did, by the loss that the report uses."""
        shift = np.clip(learnt.shift, *self._room)
        # What a correction leaves of an outlier is clipped, or that would hide every other gain.
        left = np.clip((self.errors - shift) / self.sizes, -self.limits, self.limits)
        before, after = (
            self.weights * np.abs(each) ** self.loss.power
            for each in (left + shift / self.sizes, left)
        )
        gains = (before - after) / before.sum()
        whole = sum(learnt.parts.values())
        per_unit = gains / np.where(whole == 0, np.inf, whole)
        steps, places, counts = np.unique(
            self.rows.targets.steps, return_inverse=True, return_counts=True
        )
        scale = counts * self.weights.mean()
        return Gain(
            share=float(gains.sum()),
            effects=tuple(code for code in learnt.stages if code in EFFECTS),
            history=HISTORY in learnt.stages or TOTAL in learnt.parts,
            steps=steps,
            before=np.bincount(places, before) / scale,
            after=np.bincount(places, after) / scale,
            loss=self.loss.name,
            contributions={name: float(per_unit @ part) for name, part in learnt.parts.items()},
            bias_before=self._bias(np.zeros(len(shift))),
            bias_after=self._bias(shift),
            total_change=float(
                divided(self.in_total @ shift, self.in_total @ np.abs(self.rows.values))
            ),
        )


def huber_ridge(
    values: Array, errors: Array, weights: Array, knees: Array, penalty: tuple[float, float]
) -> Array:
    """Minimize Huber's (1964) loss of ``errors - values @ b``, with a ridge penalty on b.

    Residuals within their ``knees`` count by their square. A wide one gives least squares that no
    accident can upset, and a narrow one gives the median.
    """
    ridge = (penalty[0] + penalty[1] * len(errors)) * np.eye(values.shape[1])
    coefficients: Array = np.zeros(values.shape[1])
    residuals, last = errors, None
    for _ in range(_MOST_ITERATIONS):
        factors = np.maximum(knees, 1) / np.maximum(np.abs(residuals), knees)
        if last is not None and np.allclose(factors, last, rtol=0.01):
            break
        weighted = values.T * (weights * factors)
        coefficients = np.linalg.solve(weighted @ values + ridge, weighted @ errors)
        residuals, last = errors - values @ coefficients, factors
    return coefficients

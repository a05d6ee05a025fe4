"""Weighs the models in each series by their left-out errors, so as to average their forecasts."""

from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np

from .._core.types import Array
from .accidents import Accidents, largest_plausible
from .accuracy import Loss, Units, diebold_mariano, units_of
from .folds import Folds
from .results import CombinedGain
from .sparse import Sales
from .table import Backtest
from .windows import divided

#: A weight is a relative error to the minus this power.
_POWER = 6
#: In the panel's mean, a model's relative error in one series counts up to this.
_WORST = 3
#: A model repeats another if their forecasts differ by less than this share of that one's error.
_REPEATS = 0.1
#: Sparse series do without a model that misses their total by this much more than another does.
_EXCESS_BIAS = 0.1
#: A correction of a far larger bias, as that of a forecast of zero, is too unsteady to rely on.
_EXCESS_BIAS_UNCORRECTED = 0.5


@dataclass(frozen=True)
class Combination:
    """Each model's ``errors`` by (series, model): NaN where it gets no weight.

    They are relative to the median model's, and averaged with the panel's. The last row is for
    unknown series. The ``selected`` models are averaged.
    """

    errors: Array
    selected: Array

    @classmethod
    def fit(
        cls, backtest: Backtest, left_out: Array, loss: Loss, sample: Array, best: int
    ) -> tuple["Combination", Array, CombinedGain]:
        """Learn from the corrected forecasts, by (model, row). They are NaN where there are none.

        Also return their combination, and its gain over the ``best`` model. The models are
        selected, and the gain measured, on a ``sample`` that has the weight of each series.
        """
        training = _Training(backtest, left_out, loss, sample)
        combination = training.combination()
        combined = combination.apply(backtest.series, training.forecasts.T)
        # Where a model lacks its correction, as in the first window, so would the combination.
        uncorrected = np.isnan(left_out) & ~np.isnan(training.forecasts)
        combined[uncorrected[combination.selected].any(axis=0)] = np.nan
        return combination, combined, training.gain(best)

    @classmethod
    def of_uncorrected(cls, backtest: Backtest, loss: Loss, sample: Array) -> "Combination":
        """Learn from the models' own forecasts."""
        own = np.array([backtest.forecasts(name) for name in backtest.models])
        return _Training(backtest, own, loss, sample).combination()

    def weights(self, series: Any, is_given: Any = True) -> Array:
        """Return the weights by (row, model), among the forecasts that each row is given.

        Where a selected model is missing, any that beats the remaining ones stands in. If no model
        with a weight has a forecast, those that have one count alike.
        """
        weights = (np.nan_to_num(self.errors**-_POWER))[series] * is_given
        lacking = np.flatnonzero((weights[:, self.selected] == 0).any(axis=1))
        others = weights[lacking]
        weights *= self.selected
        is_better = others > weights[lacking].max(axis=1, keepdims=True)
        weights[lacking] = np.where(is_better, others, weights[lacking])
        weights = np.where(weights.any(axis=1, keepdims=True), weights, is_given)
        return divided(weights, weights.sum(axis=1, keepdims=True))

    def apply(self, series: Array, forecasts: Array) -> Array:
        """Average forecasts by (row, model). A row that has none stays NaN."""
        weights = self.weights(series, ~np.isnan(forecasts))
        sums = (np.where(weights > 0, forecasts, 0) * weights).sum(axis=1)
        return np.where(weights.any(axis=1), sums, np.nan)

    def widening(self, series: Array, is_given: Array) -> Array:
        """Return the factor by which errors grow where some models' forecasts are missing."""
        errors = np.where(np.isnan(self.errors), np.fmax.reduce(self.errors, None), self.errors)
        now, usual = (
            (errors[series] * self.weights(series, each)).sum(axis=1) for each in (is_given, True)
        )
        return np.fmax(divided(now, usual), 1)


class _Training:
    """The models' errors, summed by (model, series, fold), and a sample of their rows."""

    def __init__(self, backtest: Backtest, left_out: Array, loss: Loss, sample: Array) -> None:
        self.backtest, self.loss = backtest, loss
        self.folds = folds = backtest.once(Folds.of)
        self.own = np.array([backtest.forecasts(name) for name in backtest.models])
        accidents = [backtest.once(Accidents.of, name) for name in backtest.models]
        # What befell all models alike says nothing about them.
        is_common = (np.array([each.rows for each in accidents]) | np.isnan(self.own)).all(axis=0)
        is_usable = ~is_common & ~np.isnan(backtest.actual) & (backtest.placement.steps > 0)
        limits = largest_plausible(backtest, is_usable)[backtest.series]
        is_absurd = np.abs(self.own) > limits
        self.is_broken = np.array([folds.sums(1.0, each).any(axis=1) for each in is_absurd])
        self.forecasts = np.where(np.isnan(left_out), self.own, left_out)
        self.forecasts[is_absurd] = np.nan
        # The first window cannot be corrected, and would hide a model that a correction makes good.
        is_usable &= ~(np.isnan(left_out) & ~np.isnan(self.own)).any(axis=0)
        self.known = is_usable & ~np.isnan(self.forecasts)

        # The absolute error would give sparse demand to the model that forecasts zero.
        is_sparse = backtest.once(Sales.of).is_sparse & (not loss.aims_at_median)
        self.powers = np.where(is_sparse, 2, loss.power)
        # The squared error hardly shows a bias in their total.
        self.is_broken |= self._misses_the_total(is_sparse[backtest.series])[:, None] & is_sparse
        sizes = np.minimum(np.abs(backtest.actual - self.forecasts), 1e100)
        sizes = np.where(self.powers[backtest.series] == 2, sizes**2, sizes)
        self.sums = np.array(list(map(folds.sums, sizes, self.known)))
        self.counts = np.array([folds.sums(1.0, each) for each in self.known])

        rows = np.flatnonzero(is_usable & self.known.any(axis=0) & (sample[backtest.series] > 0))
        self.rows, self.sample = rows, backtest.take(rows)
        self.stands_for = sample[self.sample.series]
        self.errors = self.sample.actual - self.forecasts[:, rows]

    def _misses_the_total(self, rows: Array) -> Array:
        """Mark the models whose sum over some rows is clearly further off than another's."""
        known, actual = self.known[:, rows], self.backtest.actual[rows]
        totals = np.where(known, np.abs(actual), 0).sum(axis=1)
        after, before = (
            np.abs(np.where(known, actual - each[:, rows], 0).sum(axis=1))
            / np.where(totals > 0, totals, np.nan)
            for each in (self.forecasts, self.own)
        )
        is_off = before > np.fmin.reduce(before) + _EXCESS_BIAS_UNCORRECTED
        return is_off | (after > np.fmin.reduce(np.where(is_off, np.nan, after)) + _EXCESS_BIAS)

    def combination(self, folds: Array | None = None) -> Combination:
        """Learn from the marked folds, or from all."""
        folds = np.ones(self.folds.n_folds, bool) if folds is None else folds
        errors = self._relative_errors(folds)
        return Combination(errors, self._selection(errors, folds[self.folds.numbers[self.rows]]))

    def _relative_errors(self, folds: Array) -> Array:
        """Return `Combination.errors` from some folds."""
        counts = self.counts @ folds
        # A few lucky rows are no ground for a weight.
        counts = np.where((2 * counts > counts.max(axis=0)) & ~self.is_broken, counts, np.nan)
        errors = ((self.sums @ folds / counts) ** (1 / self.powers)).T
        ranked, n_models = np.sort(errors, axis=1), np.isfinite(errors).sum(axis=1, keepdims=True)
        middle = np.take_along_axis(ranked, np.hstack([(n_models - 1) // 2, n_models // 2]), 1)
        units = middle.mean(axis=1, keepdims=True)
        tiny = 1e-6 * np.fmax.reduce(errors, axis=1, keepdims=True) + 1e-300
        relative = (errors + tiny) / (units + tiny)
        importance = np.isfinite(errors) * np.nan_to_num(
            units if self.loss.by_volume else units > 0
        )
        total = (np.fmin(relative, _WORST) * importance).sum(axis=0)
        panel = np.where(total > 0, divided(total, importance.sum(axis=0)), 1.0)
        panel[np.isnan(errors).all(axis=0)] = np.nan
        # A series with no errors yet takes the panel's figures.
        relative = np.where(n_models > 0, relative, np.where(self.is_broken.T, np.nan, panel))
        return np.vstack([(relative + panel) / 2, panel])

    def _selection(self, relative: Array, rows: Array) -> Array:
        """Add the models from the most accurate on, each only if it helps in these rows.

        So neither many bad models nor many copies of one can outvote the others.
        """
        panel, errors = relative[-1], np.nan_to_num(self.errors)
        weights = np.nan_to_num(relative**-_POWER).T[:, self.sample.series]
        weights *= rows & ~np.isnan(self.errors)
        selected, (sums, total) = np.zeros(len(panel), bool), np.zeros((2, len(rows)))
        for model in np.argsort(panel, kind="stable")[: np.isfinite(panel).sum()]:
            if self._repeats[model, selected].any():
                continue
            added = sums + weights[model] * errors[model], total + weights[model]
            if selected.any():
                both = np.array([divided(sums, total), divided(*added) * (total > 0)])
                before, after = self._losses(both).sum(axis=1)
                if after >= before:
                    continue
            selected[model], (sums, total) = True, added
        return selected

    @cached_property
    def _repeats(self) -> Array:
        """Marks, by (model, model), those whose forecasts are nearly the same."""
        found = []
        for own in self.errors:
            apart = self._losses(self.errors - own)
            shared = ~np.isnan(apart)
            size = shared @ np.nan_to_num(self._losses(own))
            found.append(
                shared.any(axis=1) & (np.nansum(apart, axis=1) <= _REPEATS**self.loss.power * size)
            )
        return np.array(found)

    @cached_property
    def _units(self) -> Units:
        """The units in which the models are ranked."""
        by_series = []
        for own, known in zip(self.own, self.known, strict=True):
            sizes = np.minimum(np.abs(self.backtest.actual - own), 1e100) ** self.loss.power
            sums, counts = (self.folds.sums(each, known).sum(axis=1) for each in (sizes, 1.0))
            by_series.append(sums / np.where(counts > 0, counts, np.nan))
        return units_of(by_series, self.backtest, self.loss)

    def _losses(self, errors: Array) -> Array:
        return self.stands_for * self._units.scaled(self.loss.of_errors(errors), self.sample)

    def gain(self, best: int) -> CombinedGain:
        """Compare with the best model, before and after its correction, leaving each fold out."""
        folds, rows = self.folds.numbers[self.rows], self.rows
        left_out = np.full(len(rows), np.nan)
        apart = self.folds.apart(np.ones(self.folds.n_folds, bool))
        for fold in np.flatnonzero(self.folds.can_be_left_out):
            held = folds == fold
            if held.any():
                combination = self.combination(apart[fold])
                left_out[held] = combination.apply(
                    self.sample.series[held], self.forecasts[:, rows[held]].T
                )
        compared = np.array([self.own[best, rows], self.forecasts[best, rows], left_out])
        losses = self._losses(self.sample.actual - compared)
        kept = ~np.isnan(losses).any(axis=0)
        before, corrected, after = losses[:, kept]
        if not before.any():
            return CombinedGain(0.0 if kept.any() else np.nan)
        placed = self.sample.placement
        pvalue = diebold_mariano(
            before - after, placed.starts[kept], placed.ends[kept], np.ones(len(after))
        )
        shares = 1 - np.array([after.sum(), corrected.sum()]) / before.sum()
        return CombinedGain(float(shares[0]), pvalue, float(shares[1]))

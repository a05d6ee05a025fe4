"""Weighs the models in each series by their left-out errors, so as to average their forecasts."""

from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any

import numpy as np

from .._core.types import Array
from .accidents import Accidents, largest_plausible
from .accuracy import Loss, Units, diebold_mariano, middle_of, units_of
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

    They are relative to the median model's, and averaged with the panel's. The last row has the
    panel's alone, for unknown series. The ``selected`` models are averaged, and sparse series do
    without those that ``miss_the_total``.
    """

    errors: Array
    selected: Array
    miss_the_total: Array

    @classmethod
    def fit(
        cls, sample: Backtest, left_out: Array, loss: Loss, weights: Array, best: int | None
    ) -> tuple["Combination", CombinedGain]:
        """Learn from a sample's corrected forecasts, by (model, row); NaN where there are none.

        Each series stands for as many as its weight says. Also return the combination's gain over
        any ``best`` model.
        """
        training = _Training(_Errors(sample, left_out, loss), weights)
        return training.combination(), CombinedGain(np.nan) if best is None else training.gain(best)

    def of_group(self, group: Backtest, left_out: Array, loss: Loss) -> tuple["Combination", Array]:
        """Return the combination for other series of the panel, and their combined forecasts."""
        errors = _Errors(group, left_out, loss)
        relative = errors.relative(np.ones(errors.folds.n_folds, bool), self.miss_the_total)[0]
        own = replace(
            self, errors=errors.with_panel(relative, self.errors[-1], self.miss_the_total)
        )
        combined = own.apply(group.series, errors.forecasts.T)
        # Where a model lacks its correction, as in the first window, so would the combination.
        uncorrected = np.isnan(left_out) & ~np.isnan(errors.forecasts)
        combined[uncorrected[self.selected].any(axis=0)] = np.nan
        return own, combined

    def of_series(self, positions: Array) -> "Combination":
        """Keep some of the series."""
        return replace(self, errors=self.errors[np.r_[positions, -1]])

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
        errors = np.nan_to_num(self.errors, nan=_WORST)
        now, usual = (
            (errors[series] * self.weights(series, each)).sum(axis=1) for each in (is_given, True)
        )
        return np.fmax(divided(now, usual), 1)


class _Errors:
    """The models' errors in some series, summed by (model, series, fold)."""

    def __init__(self, backtest: Backtest, left_out: Array, loss: Loss) -> None:
        self.backtest, self.loss = backtest, loss
        self.folds = folds = backtest.once(Folds.of)
        self.own = np.array([backtest.forecasts(name) for name in backtest.models])
        accidents = [backtest.once(Accidents.of, name) for name in backtest.models]
        # What befell all models alike says nothing about them.
        is_common = (np.array([each.rows for each in accidents]) | np.isnan(self.own)).all(axis=0)
        is_usable = ~is_common & ~np.isnan(backtest.actual) & (backtest.placement.steps > 0)
        largest = max(norms.largest for norms in backtest.facts.norms.values())
        limits = largest_plausible(backtest, largest, is_usable)[backtest.series]
        is_absurd = np.abs(self.own) > limits
        self.has_absurd = np.logical_or.reduceat(is_absurd, backtest.edges[:-1], axis=1)
        self.forecasts = np.where(np.isnan(left_out), self.own, left_out)
        self.forecasts[is_absurd] = np.nan
        # The first window cannot be corrected, and would hide a model that a correction makes good.
        is_usable &= ~(np.isnan(left_out) & ~np.isnan(self.own)).any(axis=0)
        self.known = is_usable & ~np.isnan(self.forecasts)

        # The absolute error would give sparse demand to the model that forecasts zero.
        self.is_sparse = backtest.once(Sales.of).is_sparse & (not loss.aims_at_median)
        self.powers = np.where(self.is_sparse, 2, loss.power)
        sizes = np.minimum(np.abs(backtest.actual - self.forecasts), 1e100)
        sizes = np.where(self.powers[backtest.series] == 2, sizes**2, sizes)
        self.sums = np.array(list(map(folds.sums, sizes, self.known)))
        self.counts = np.array([folds.sums(1.0, each) for each in self.known])

    def _is_broken(self, miss_the_total: Array) -> Array:
        return self.has_absurd | (miss_the_total[:, None] & self.is_sparse)

    def relative(self, folds: Array, miss_the_total: Array) -> tuple[Array, Array]:
        """Return the errors in some folds over the median model's, and that model's."""
        counts = self.counts @ folds
        # A few lucky rows are no ground for a weight.
        is_counted = (2 * counts > counts.max(axis=0)) & ~self._is_broken(miss_the_total)
        errors = ((self.sums @ folds / np.where(is_counted, counts, np.nan)) ** (1 / self.powers)).T
        units = middle_of(errors)[:, None]
        tiny = 1e-6 * np.fmax.reduce(errors, axis=1, keepdims=True) + 1e-300
        return (errors + tiny) / (units + tiny), units

    def with_panel(self, relative: Array, panel: Array, miss_the_total: Array) -> Array:
        """Return `Combination.errors`. A series with no errors yet takes the panel's figures."""
        of_panel = np.where(self._is_broken(miss_the_total).T, np.nan, panel)
        relative = np.where(np.isnan(relative).all(axis=1, keepdims=True), of_panel, relative)
        return np.vstack([(relative + panel) / 2, panel])


class _Training:
    """The errors of a sample, in which each series stands for as many as its weight says."""

    def __init__(self, errors: _Errors, weights: Array) -> None:
        self.all, self.weights, self.loss = errors, weights, errors.loss
        self.rows = np.flatnonzero(errors.known.any(axis=0))
        self.sample = errors.backtest.take(self.rows)
        self.folds = errors.folds.numbers[self.rows]
        self.stands_for = weights[self.sample.series]
        self.errors = self.sample.actual - errors.forecasts[:, self.rows]

    @cached_property
    def _miss_the_total(self) -> Array:
        """Marks the models whose sum over the sparse series is clearly further off than another's.

        The squared error hardly shows such a bias.
        """
        backtest = self.all.backtest
        weights = self.all.known * (self.weights * self.all.is_sparse)[backtest.series]
        totals = np.nansum(weights * np.abs(backtest.actual), axis=1)
        after, before = (
            np.abs(np.nansum(weights * (backtest.actual - each), axis=1))
            / np.where(totals > 0, totals, np.nan)
            for each in (self.all.forecasts, self.all.own)
        )
        is_off = before > np.fmin.reduce(before) + _EXCESS_BIAS_UNCORRECTED
        return is_off | (after > np.fmin.reduce(np.where(is_off, np.nan, after)) + _EXCESS_BIAS)

    def combination(self, folds: Array | None = None) -> Combination:
        """Learn from the marked folds, or from all."""
        folds = np.ones(self.all.folds.n_folds, bool) if folds is None else folds
        relative, units = self.all.relative(folds, self._miss_the_total)
        importance = np.nan_to_num(units if self.loss.by_volume else units > 0)
        importance = np.isfinite(relative) * importance * self.weights[:, None]
        total = (np.fmin(relative, _WORST) * importance).sum(axis=0)
        panel = np.where(total > 0, divided(total, importance.sum(axis=0)), 1.0)
        panel[np.isnan(relative).all(axis=0)] = np.nan
        errors = self.all.with_panel(relative, panel, self._miss_the_total)
        return Combination(errors, self._selection(errors, folds[self.folds]), self._miss_the_total)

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
        backtest, by_series = self.all.backtest, []
        for own, known in zip(self.all.own, self.all.known, strict=True):
            sizes = np.minimum(np.abs(backtest.actual - own), 1e100) ** self.loss.power
            by_series.append(backtest.by_series(sizes[known], "mean", known))
        low, high = (backtest.by_series(backtest.actual, end) for end in ("min", "max"))
        return units_of(by_series, high > low, backtest.once(Sales.of), self.loss)

    def _losses(self, errors: Array) -> Array:
        return self.stands_for * self._units.scaled(self.loss.of_errors(errors), self.sample)

    def gain(self, best: int) -> CombinedGain:
        """Compare with the best model, before and after its correction, leaving each fold out."""
        folds, rows, forecasts = self.all.folds, self.rows, self.all.forecasts
        left_out = np.full(len(rows), np.nan)
        apart = folds.apart(np.ones(folds.n_folds, bool))
        for fold in np.flatnonzero(folds.can_be_left_out):
            held = self.folds == fold
            if held.any():
                combination = self.combination(apart[fold])
                left_out[held] = combination.apply(
                    self.sample.series[held], forecasts[:, rows[held]].T
                )
        compared = np.array([self.all.own[best, rows], forecasts[best, rows], left_out])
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

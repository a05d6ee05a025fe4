"""The forecasts that follow a backtest: corrected or combined, and given their intervals."""

from collections.abc import Hashable, Iterator
from dataclasses import dataclass, field, replace
from itertools import product
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from .._core.types import Array
from ..inputs.keys import is_total
from ..inputs.time_axis import moments
from .accidents import absurd_forecasts_text, has_failed, is_absurd_later, row_text
from .features import KnownCovariates
from .following import UNKNOWN, series_in, steps_of, unplaced_texts
from .intervals import Bound, probability_of
from .past import Past
from .read import LaterForecasts
from .regression import thinned
from .stages import Stages
from .table import Backtest
from .totals import NO_LONGER_ADD_UP, stopped_adding_up

_TWICE = "The forecasts of {!r} were already corrected, and now are twice. Pass the model's own."
#: So many results of `correct` are remembered for each model, by so many of their values.
_RESULTS_KEPT = 10
_VALUES_KEPT = 100
#: So many forecasts repeat a result if they lie within this share of its change. Fewer could do so
#: by chance, and must be exact.
_FEWEST_ROUNDED = 5
_ROUNDED = 0.25
_EXACT = 1e-4


class Published(NamedTuple):
    """Samples of what each model's latest corrections returned, to know them if they come back.

    Each of the ``results`` has the ``series``, the ``time``, and the forecast ``before`` and
    ``after``.
    """

    results: dict[Any, list[pd.DataFrame]]

    def add(self, model: Hashable, later: Backtest, before: Array, after: Array) -> None:
        rows = thinned(np.flatnonzero(np.abs(after - before) > 0), _VALUES_KEPT)
        new = _labelled(later, rows).assign(before=before[rows], after=after[rows])
        others = [each for each in self.results.get(model, []) if not each.equals(new)]
        if len(new):
            self.results[model] = [*others, new][-_RESULTS_KEPT:]

    def count_among(self, model: Hashable, table: Backtest, forecasts: Array) -> int:
        """Count the results that some forecasts repeat, as nearly as rounding would leave them."""
        count, times = 0, moments(table.times)
        for result in self.results.get(model, []):
            rows = np.flatnonzero(np.isin(times, result["time"]))
            both = result.merge(_labelled(table, rows).assign(given=forecasts[rows]))
            # Of a time's forecasts from several cutoffs, the nearest counts.
            both["miss"] = (both["given"] - both["after"]).abs()
            both = both.sort_values("miss").drop_duplicates(["series", "time"]).dropna()
            near = _ROUNDED if len(both) >= _FEWEST_ROUNDED else _EXACT
            count += both["miss"].sum() < near * (both["after"] - both["before"]).abs().sum()
        return count


def _labelled(table: Backtest, rows: Array) -> pd.DataFrame:
    keys = table.keys[table.series[rows]].to_flat_index().map(str)
    return pd.DataFrame({"series": keys.to_numpy(object), "time": moments(table.times[rows])})


class Corrected(NamedTuple):
    """One model's ``values``, or None if it has no correction, and its bounds.

    Its ``own`` are by their columns, and those that were ``asked`` for by their columns' ending.
    """

    values: Array | None
    own: dict[Hashable, Array]
    asked: dict[str, Array]


@dataclass(frozen=True)
class ForecastCorrector:
    """Applies the ``stages`` that were learnt from a backtest, and collects the ``warnings``.

    ``bounds`` are those to add, by their columns' ending. A forecaster has all of ``X`` as
    regressors, looks after sktime's totals, and must forecast even where nothing can be corrected.
    """

    past: Backtest
    stages: Stages
    bounds: dict[str, Bound] = field(default_factory=dict)
    published: Published = field(default_factory=lambda: Published({}))
    for_forecaster: bool = False
    warnings: list[str] = field(default_factory=list)

    def correct(self, model: Hashable, forecasts: LaterForecasts) -> Corrected:
        """Correct one model's forecasts, and let its own bounds follow them."""
        correction, intervals = self.stages.corrections[model], self.stages.intervals[model]
        intervals.check_size(self.bounds.values(), repr(model))
        given, before = forecasts.backtest, forecasts.values
        later = self._among_past_series(given)
        if (absurd := is_absurd_later(self.past, later.series, before)).any():
            text = absurd_forecasts_text(later, model, before, absurd)
            self.warnings.append(f"{text}; no correction fixes them.")
        self._check_regressors(later, [model])
        if correction is None and not self.bounds:
            return Corrected(None, {}, {})
        steps, reasons = steps_of(self.past, model, given, later)
        self._report_unplaced(given, reasons, must_place=True)
        after = self._corrected(model, later, steps, before)
        asked = {
            ending: intervals.apply(later.series, steps, after, bound)
            for ending, bound in self.bounds.items()
        }
        roles = [role for role, _ in forecasts.bounds.values()]
        own = np.array([values for _, values in forecasts.bounds.values()])
        if correction:
            self.published.add(model, later, before, after)
            self._check_totals(repr(model), "correction", given, before, after)
        if correction and roles:
            resized = intervals.resized(
                correction.gain, later.series, steps, after, own - before, roles
            )
            own = np.where((steps > 0) & ~np.isnan(after), resized, own)
        # The model's own bounds at other levels must stay outside the new ones, or inside them.
        for (values, role), (ending, bound) in product(
            zip(own, roles, strict=True), self.bounds.items()
        ):
            place = probability_of(role) - bound.probability
            crossed = np.sign(place) * np.sign(values - asked[ending]) < 0
            values[crossed] = asked[ending][crossed]
        return Corrected(
            after if correction else None, dict(zip(forecasts.bounds, own, strict=True)), asked
        )

    def combine(self, given: Backtest) -> dict[str, Array]:
        """Return the combination of a table's models, and its bounds, by their columns' ending."""
        stages, names = self.stages, list(self.past.models)
        stages.combined_intervals.check_size(self.bounds.values(), "the combination")
        later = self._among_past_series(given)
        series, before = later.series, self._usable_forecasts(given, later)
        weights = stages.combination.weights(series, ~np.isnan(before))
        is_used = weights > 0
        used = {j: name for j, name in enumerate(names) if is_used[:, j].any()}
        self._check_regressors(later, list(used.values()))

        after, steps = np.where(is_used, before, np.nan), np.zeros(len(series), np.int64)
        reasons = np.full(before.shape, "", object)
        must_place = bool(self.bounds) or any(stages.corrections[name] for name in used.values())
        for j, name in used.items() if must_place else ():
            own, why = steps_of(self.past, name, given, later)
            own, reasons[:, j] = own * is_used[:, j], np.where(is_used[:, j], why, "")
            if stages.corrections[name]:
                corrected = self._corrected(name, later, own, after[:, j])
                after[:, j] = np.where(own > 0, corrected, np.nan)
            steps = np.maximum(steps, own)
        # Models whose backtests end too early are left out, unless they hold most of the weight.
        is_dropped = is_used & np.isnan(after)
        steps[(weights * is_dropped).sum(axis=1) > 0.5] = 0
        for j, name in used.items():
            texts = unplaced_texts(
                given, np.where(is_dropped[:, j] & (steps > 0), reasons[:, j], "")
            )
            self.warnings.extend(f"{name!r} gets no weight in {text}." for text in texts)
        reason = reasons[np.arange(len(series)), (weights * (reasons != "")).argmax(axis=1)]
        reason = np.select([series < 0, steps == 0], [UNKNOWN, reason], "")
        self._report_unplaced(given, reason, must_place=must_place)

        combined = stages.combination.apply(series, after)
        if (unplaced := (steps == 0) & is_used.any(axis=1) & must_place).any():
            uncorrected = stages.uncorrected_combination(self.past)
            combined[unplaced] = uncorrected.apply(series[unplaced], before[unplaced])
        for j in list(used)[:1]:
            self._check_totals(repr(names[j]), "combination", given, before[:, j], combined)
        widening = stages.combination.widening(series, ~np.isnan(after))
        return {"": combined} | {
            ending: stages.combined_intervals.apply(series, steps, combined, bound, widening)
            for ending, bound in self.bounds.items()
        }

    def _among_past_series(self, given: Backtest) -> Backtest:
        rows = given.rows.assign(series=series_in(self.past, given))
        return replace(given, rows=rows, keys=self.past.keys)

    def _usable_forecasts(self, given: Backtest, later: Backtest) -> Array:
        """Return the forecasts by (row, model), but none of a series where one is absurd."""
        names, missing = list(self.past.models), np.full(len(given.rows), np.nan)
        forecasts = np.column_stack(
            [given.forecasts(name) if name in given.models else missing for name in names]
        )
        usual = self.stages.combination.weights(later.series)
        failed = np.array([has_failed(self.past, later.series, own) for own in forecasts.T]).T
        failed &= (~failed & ~np.isnan(forecasts)).any(axis=1, keepdims=True)  # or all foresee it
        usable = forecasts.copy()
        for name, own, weights, fails in zip(names, usable.T, usual.T, failed.T, strict=True):
            if len(names) > 1 and (lacking := np.isnan(own) & (weights > 0)).any():
                self.warnings.append(
                    f"{name!r} lacks {lacking.sum():,} forecasts, first that "
                    f"{row_text(given, int(lacking.argmax()))}. It gets no weight there."
                )
            if (absurd := is_absurd_later(self.past, later.series, own) | fails).any():
                self.warnings.append(
                    f"{absurd_forecasts_text(later, name, own, absurd)}. In those series it gets "
                    "no weight, unless no other model has a forecast."
                )
                own[np.isin(given.series, given.series[absurd])] = np.nan
        return np.where(np.isnan(usable).all(axis=1, keepdims=True), forecasts, usable)

    def _corrected(self, model: Hashable, later: Backtest, steps: Array, before: Array) -> Array:
        """Correct the forecasts whose step is not 0."""
        correction, after = self.stages.corrections[model], before.copy()
        if correction is None:
            return after
        past, rows = Past(self.past, model, correction.seasons), np.flatnonzero(steps)
        if len(rows) and past.is_ordinary.any():
            chosen = replace(later, rows=later.rows.iloc[rows])
            following = past.following(chosen.series, steps[rows], before[rows])
            after[rows] = correction.apply(past, chosen, following)
        self.warnings.extend(filter(None, [past.accidents.last_period_warning(self.past)]))
        if self.published.count_among(model, later, before):
            self.warnings.append(_TWICE.format(model))
        return after

    def _check_regressors(self, later: Backtest, models: list[Any]) -> None:
        corrections = filter(None, map(self.stages.corrections.get, models))
        are_used = any("exog" in each.stages for each in corrections)
        missing = [name for name in self.past.columns.exog if name not in later.exog]
        if missing and are_used:
            raise ValueError(
                f"the correction needs the exog columns {missing} beside the forecasts"
            )
        if self.past.columns.exog and not missing and (are_used or not self.for_forecaster):
            self.warnings.extend(_unseen_regressors(self.past, later))

    def _report_unplaced(self, given: Backtest, reasons: Array, *, must_place: bool) -> None:
        """Say which forecasts stay as they are; refuse a table of which none can be placed."""
        texts = unplaced_texts(given, reasons)
        if must_place and all(reasons) and not self.for_forecaster:
            raise ValueError(
                f"nothing can be corrected: {'; '.join(texts)}. Forecast from the backtest's end, "
                "or let its last window reach the end of the data"
            )
        ending = " The backtest gives them no interval." * bool(self.bounds)
        self.warnings.extend(f"Left uncorrected: {text}.{ending}" for text in texts)

    def _check_totals(
        self, model: str, change: str, given: Backtest, before: Array, after: Array
    ) -> None:
        if self.for_forecaster and any(map(is_total, given.keys)):
            return
        if stopped_adding_up(self.past, given, before, after):
            self.warnings.append(NO_LONGER_ADD_UP.format(model, change))


def _unseen_regressors(past: Backtest, later: Backtest) -> Iterator[str]:
    later = replace(later, rows=later.rows[later.series >= 0])
    scaling = past.once(KnownCovariates.of).scaling
    assert scaling is not None
    for name, rows in scaling.unseen(past, later):
        first = int(rows.argmax())
        value, usual = later.exog[name].iloc[[first]].tolist()[0], past.exog[name].dropna().head(1)
        yield (
            f"exog {name!r} has {rows.sum():,} values like none in the backtest, first {value!r} "
            f"for the forecast {row_text(later, first)}, so their effect is unknown."
            + "".join(f" The backtest has values such as {each!r}." for each in usual.tolist())
        )

"""The forecasts that follow a backtest: corrected or combined, and given their intervals."""

from collections.abc import Callable, Hashable
from dataclasses import dataclass, field, replace
from functools import partial
from itertools import product
from typing import Any, NamedTuple

import numpy as np

from .._core.types import Array
from .accidents import absurd_forecasts, has_failed, is_absurd_later
from .features import SeenRegressors
from .following import UNKNOWN, among_past_series, steps_of, unplaced
from .intervals import Bound, probability_of
from .panel import COUNT, Marked, Panel, merged, row_text
from .read import LaterForecasts
from .remarks import COMBINATION, Published, Remarks
from .stages import Stages
from .table import Backtest, Role
from .totals import Excerpt

#: The kinds of `Remarks.faults`.
_LACKING, _ABSURD = range(2)


class Corrected(NamedTuple):
    """One model's ``values``, or None if it has no correction, and its bounds.

    Its ``own`` are by their columns, and those that were ``asked`` for by their columns' ending.
    """

    values: Array | None
    own: dict[Hashable, Array]
    asked: dict[str, Array]


@dataclass(frozen=True)
class Application:
    """The ``stages`` that were learnt from a backtest, and what else applying them needs.

    ``bounds`` are those to add, by their columns' ending. A forecaster has all of ``X`` as
    regressors. ``placed`` keeps the steps ahead that have been worked out.
    """

    stages: Stages
    seen: SeenRegressors | None
    bounds: dict[str, Bound]
    published: Published
    for_forecaster: bool = False
    placed: dict[Any, Any] = field(default_factory=dict)


@dataclass(frozen=True)
class ForecastCorrector:
    """Maps an ``application`` over the groups of the ``past``, and collects their ``remarks``."""

    past: Panel
    application: Application
    remarks: list[Remarks] = field(default_factory=list)

    @property
    def bounds(self) -> dict[str, Bound]:
        return self.application.bounds

    def correct(self, model: Hashable, forecasts: LaterForecasts) -> Corrected:
        """Correct one model's forecasts, and let its own bounds follow them."""
        stages = self.application.stages
        stages.intervals[model].check_size(self.bounds.values(), repr(model))
        roles = [role for role, _ in forecasts.bounds.values()]
        given = np.array([forecasts.values, *(values for _, values in forecasts.bounds.values())])
        method = partial(_Group.correct, model=model, roles=roles)
        after, *others = self._by_group(method, forecasts.backtest, given)
        if stages.corrections[model] is None and not self.bounds:
            return Corrected(None, {}, {})
        return Corrected(
            after if stages.corrections[model] else None,
            dict(zip(forecasts.bounds, others, strict=False)),
            dict(zip(self.bounds, others[len(roles) :], strict=True)),
        )

    def combine(self, later: Backtest) -> dict[str, Array]:
        """Return the combination of a table's models, and its bounds, by their columns' ending."""
        intervals = self.application.stages.combined_intervals
        intervals.check_size(self.bounds.values(), "the combination")
        names, missing = self.past.outline.models, np.full(len(later.rows), np.nan)
        given = np.array([later.forecasts(n) if n in later.models else missing for n in names])
        return dict(
            zip(["", *self.bounds], self._by_group(_Group.combine, later, given), strict=True)
        )

    def _by_group(self, method: Callable[..., Array], later: Backtest, given: Array) -> Array:
        """Map ``given`` values to the method's, both by (column, row)."""
        outline = self.past.outline
        later = among_past_series(outline, later)
        task = partial(_in_group, method, self.application, later, given)
        no_past = replace(outline, rows=outline.rows.iloc[:0]).part(np.empty(0, int))
        rows, values, remarks = zip(*self.past.total(task), *task(no_past), strict=True)
        self.remarks.extend(remarks)
        found = np.empty((len(values[0]), len(later.rows)))
        found[:, np.concatenate(rows)] = np.hstack(values)
        return found

    def conclude(self) -> list[str]:
        """Return the warnings for all that was corrected or combined, and remember the results."""
        remarks: Remarks = merged(self.remarks or [Remarks.empty()], 0)
        options = {
            "has_bounds": bool(self.bounds),
            "for_forecaster": self.application.for_forecaster,
        }
        warnings = list(dict.fromkeys(remarks.warnings(self.past, **options)))
        for name, parts in remarks.excerpts.items():
            if name != COMBINATION:
                self.application.published.add(name, Excerpt.joined(parts))
        return warnings


def _in_group(
    method: Callable[..., Array],
    application: Application,
    later: Backtest,
    given: Array,
    past: Backtest,
) -> list[tuple[Array, Array, Remarks]]:
    """Apply the method to the rows of a group's series. The unknown ones go with an empty group."""
    own = np.flatnonzero(np.isin(later.positions, past.positions if len(past.keys) else -1))
    if not len(own):
        return []
    group, rows = _Group(application, past, later.part(own)), later.rows_of(own)
    return [(rows, method(group, given[:, rows]), group.remarks)]


class _Group:
    """The ``later`` forecasts of some series, and their ``past``."""

    def __init__(self, application: Application, past: Backtest, later: Backtest) -> None:
        self.application, self.past, self.later = application, past, later
        self.stages, self.bounds = application.stages, application.bounds
        self.remarks = Remarks.empty()
        self.in_panel = later.in_panel
        self.series = np.where(
            self.in_panel < 0, -1, np.searchsorted(past.positions, self.in_panel)
        )

    def correct(self, given: Array, model: Hashable, roles: list[Role]) -> Array:
        """Map a model's forecasts and its own bounds to the same, and then those asked for."""
        correction, intervals = self.stages.corrections[model], self.stages.intervals[model]
        before, own = given[0], given[1:]
        absurd = is_absurd_later(self.past, self.series, before)
        self._note_absurd(model, before, absurd, ". No correction can repair such a forecast.")
        self._check_regressors([model])
        if correction is None and not self.bounds:
            return given
        steps, reasons = self._steps(model)
        self._note_unplaced(model, reasons, len(reasons))
        after = self._corrected(model, steps, before)
        asked = [
            intervals.apply(self.in_panel, steps, after, each) for each in self.bounds.values()
        ]
        if correction:
            self._note_excerpt(model, before, after)
        if correction and roles:
            gaps = own - before
            resized = intervals.resized(correction.gain, self.in_panel, steps, after, gaps, roles)
            own = np.where((steps > 0) & ~np.isnan(after), resized, own)
        # The model's own bounds at other levels must stay outside the new ones, or inside them.
        for (values, role), (new, bound) in product(
            zip(own, roles, strict=True), zip(asked, self.bounds.values(), strict=True)
        ):
            crossed = np.sign(probability_of(role) - bound.probability) * np.sign(values - new) < 0
            values[crossed] = new[crossed]
        return np.array([after, *own, *asked])

    def combine(self, given: Array) -> Array:
        """Map the models' forecasts to their combination and its bounds."""
        stages, names, series = self.stages, list(self.past.models), self.series
        combination = stages.combination.of_series(self.past.positions)
        before = self._usable_forecasts(given, combination.weights(series).T).T
        weights = combination.weights(series, ~np.isnan(before))
        is_used = weights > 0
        self.remarks.n_used.update(zip(names, is_used.sum(axis=0).tolist(), strict=True))
        used = {j: name for j, name in enumerate(names) if is_used[:, j].any()}
        self._check_regressors(list(used.values()))

        after, steps = np.where(is_used, before, np.nan), np.zeros(len(series), np.int64)
        reasons = np.full(before.shape, "", object)
        is_corrected = np.array([stages.corrections[name] is not None for name in names])
        must_place = (is_used & is_corrected).any(axis=1) | bool(self.bounds)
        for j, name in used.items() if must_place.any() else ():
            own, why = self._steps(name)
            counts = is_used[:, j] & must_place
            own, reasons[:, j] = own * counts, np.where(counts, why, "")
            if stages.corrections[name]:
                after[:, j] = np.where(own > 0, self._corrected(name, own, after[:, j]), np.nan)
            steps = np.maximum(steps, own)
        # Models whose backtests end too early are left out, unless they hold most of the weight.
        is_dropped = is_used & np.isnan(after)
        steps[(weights * is_dropped).sum(axis=1) > 0.5] = 0
        for j, name in used.items():
            why = np.where(is_dropped[:, j] & (steps > 0), reasons[:, j], "")
            self.remarks.dropped[name] = unplaced(self.later, why)
        reason = reasons[np.arange(len(series)), (weights * (reasons != "")).argmax(axis=1)]
        reason = np.select([series < 0, steps == 0], [UNKNOWN, reason], "")
        self._note_unplaced(COMBINATION, reason, must_place.sum())

        combined = combination.apply(series, after)
        if (rows := (steps == 0) & is_used.any(axis=1) & must_place).any():
            uncorrected = stages.uncorrected.of_series(self.past.positions)
            combined[rows] = uncorrected.apply(series[rows], before[rows])
        self._note_excerpt(COMBINATION, *before.T, combined)
        widening = combination.widening(series, ~np.isnan(after))
        bounds = (
            stages.combined_intervals.apply(self.in_panel, steps, combined, bound, widening)
            for bound in self.bounds.values()
        )
        return np.array([combined, *bounds])

    def _steps(self, model: Hashable) -> tuple[Array, Array]:
        return steps_of(self.past, model, self.later, self.series, self.application.placed)

    def _usable_forecasts(self, forecasts: Array, usual_weights: Array) -> Array:
        """Return the forecasts by (model, row), but none of a series where one is absurd."""
        names, later, usable = list(self.past.models), self.later, forecasts.copy()
        failed = np.array([has_failed(self.past, self.series, own) for own in forecasts])
        failed &= (~failed & ~np.isnan(forecasts)).any(axis=0)  # or all foresee it
        ending = (
            ". In such a series the model gets no weight, unless no other model has a forecast."
        )

        def lacks(name: Any, row: int) -> str:
            first = row_text(later, row)
            return (
                f"{name!r} lacks {COUNT} forecasts, and gets no weight there. The first is that "
                f"{first}."
            )

        for name, own, weights, fails in zip(names, usable, usual_weights, failed, strict=True):
            lacking = np.isnan(own) & (weights > 0) & (len(names) > 1)
            self.remarks.faults[name, _LACKING] = Marked.of(later, lacking, partial(lacks, name))
            absurd = is_absurd_later(self.past, self.series, own) | fails
            self._note_absurd(name, own, absurd, ending)
            own[np.isin(later.series, later.series[absurd])] = np.nan
        return np.where(np.isnan(usable).all(axis=0), forecasts, usable)

    def _corrected(self, model: Hashable, steps: Array, before: Array) -> Array:
        """Correct the forecasts whose step is not 0."""
        correction, after = self.stages.corrections[model], before.copy()
        if correction is None:
            return after
        if len(rows := np.flatnonzero(steps)):
            past = correction.past_of(self.past, model)
            # A series that has only accidents has no history to go by.
            rows = rows[past.has_ordinary_rows[self.series[rows]]]
        if len(rows):
            chosen = replace(self.later, rows=self.later.rows.iloc[rows])
            following = past.following(self.series[rows], steps[rows], before[rows])
            after[rows] = correction.apply(past, chosen, following)
        self.remarks.matches[model] = self.application.published.matches(self.later, model, before)
        return after

    def _check_regressors(self, models: list[Any]) -> None:
        if (seen := self.application.seen) is None:
            return
        corrections = filter(None, map(self.stages.corrections.get, models))
        are_used = any("exog" in each.stages for each in corrections)
        missing = [name for name in self.past.columns.exog if name not in self.later.exog]
        if missing and are_used and self.application.for_forecaster:
            names = [str(name).removeprefix("X ") for name in missing]
            raise ValueError(f"the correction needs the columns {names} of X; pass them to predict")
        if missing and are_used:
            raise ValueError(
                f"the correction needs the exog columns {missing} beside the forecasts"
            )
        if not missing and (are_used or not self.application.for_forecaster):
            self.remarks.note_regressors(seen, self.past, self.later)

    def _note_absurd(self, model: Hashable, forecasts: Array, absurd: Array, ending: str) -> None:
        found = absurd_forecasts(self.later, model, forecasts, absurd)
        self.remarks.faults[model, _ABSURD] = replace(found, text=found.text + ending)

    def _note_unplaced(self, name: Hashable, reasons: Array, n_needed: int) -> None:
        self.remarks.unplaced[name] = found = unplaced(self.later, reasons)
        n_placed = len(reasons) - sum(each.count for each in found.values())
        self.remarks.counts[name] = np.array([n_placed, n_needed])

    def _note_excerpt(self, name: Hashable, *columns: Array) -> None:
        n_series = self.past.facts.n_series
        self.remarks.excerpts[name] = [Excerpt.of_forecasts(self.later, n_series, *columns)]

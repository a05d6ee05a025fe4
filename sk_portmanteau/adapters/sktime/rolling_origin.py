"""Rolling-origin forecasts of an sktime forecaster, over a series or over a panel that it pools."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import pandas as pd

from ..._core.exceptions import UntestableError, describe
from ..._core.types import Array
from ..._core.workers import Workers
from ...inputs.frames import columns_like
from ...inputs.observations import Observations
from ...inputs.timeline import frequency_of
from ...models.base import AdaptedModel
from .. import rolling
from ..common import MOVED_ATTRIBUTE, UnknownModel, column, left_untested, with_note
from ..rolling import Forecasts
from . import compositions
from .final_estimators import steps_in_time, unbroken
from .hierarchy import without_remarks_on_totals

#: How many points a reduction forecasts if each takes a call to `update`, of some 50 ms.
_MOST_UPDATES = 1000


@dataclass(frozen=True)
class RefittableForecaster:
    """Rolls clones of ``template`` over a series or a sorted panel.

    ``steps`` numbers each row's time. A block's forecasts have a row for each time, which holds
    the variables of series 0, then of series 1 and so on, by each row's number in ``series``.
    """

    template: Any
    y: Any
    exog: Any
    steps: Array
    series: Array

    def _running(self, step: int) -> Array:
        """Mark the rows of the series that have a past at ``step``, and go on to it."""
        step = min(step, self.steps.max())
        running = np.intersect1d(self.series[self.steps == step], self.series[self.steps < step])
        return np.isin(self.series, running)

    def _regressors(self, rows: Array) -> Any:
        return None if self.exog is None else _take(self.exog, rows)

    def fit(self, n_points: int) -> Any:
        past = self._running(n_points) & (self.steps < n_points)
        return self.template.clone().fit(_take(self.y, past), X=self._regressors(past), fh=[1])

    def _predict(self, fitted: Any, now: Array) -> Array:
        predicted = fitted.predict(X=self._regressors(now))
        if self.y.index.nlevels > 1:  # a panel's forecasts come in sktime's order
            predicted = predicted.droplevel(-1).reindex(self.y.index[now].droplevel(-1))
        return column(columns_like(predicted, self.y))

    def _with_fixed_parameters(
        self, fitted: Any, known: Array, ahead: Array, block: range
    ) -> Array:
        from ..libraries.regressors import same_predictions
        from .one_step import History, one_step_forecasts

        history = History(_take(self.y, known), self._regressors(known), self.y.index[ahead])
        first = self.steps[ahead] == block.start
        follows_fit = fitted.cutoff[0] < history.ahead.get_level_values(-1).min()
        expected = None
        if follows_fit:
            expected = self._predict(fitted, ahead & (self.steps == block.start))
        try:
            forecasts = one_step_forecasts(fitted, history)
        except (*MOVED_ATTRIBUTE, ValueError) as error:
            raise UnknownModel(
                f"forecasting with fixed parameters failed with {describe(error)}"
            ) from error
        if expected is not None and not same_predictions(forecasts[first], expected):
            raise UnknownModel("forecasting with fixed parameters did not give its own forecast")
        return forecasts

    def forecast(self, fitted: Any, block: range) -> Array:
        known = self._running(block.start) & (self.steps < block.stop)
        ahead = known & (self.steps >= block.start)
        if len(block) == 1:
            forecasts = self._predict(fitted, ahead)
        else:
            forecasts = self._with_fixed_parameters(fitted, known, ahead, block)
        table = np.full((len(block), self.series.max() + 1, forecasts.shape[1]), np.nan)
        table[self.steps[ahead] - block.start, self.series[ahead]] = forecasts
        return table

    def changes(self) -> list[int]:
        """Return the steps at which a series starts to be forecast, or stops."""
        present = np.zeros((self.steps.max() + 1, self.series.max() + 1), bool)
        present[self.steps, self.series] = True
        running = present & (present.cumsum(axis=0) > 1)
        return (np.flatnonzero((running[1:] != running[:-1]).any(axis=1)) + 1).tolist()


def _take(frame: Any, rows: Array) -> Any:
    positions = np.flatnonzero(rows)
    if len(positions) and positions[-1] - positions[0] + 1 == len(positions):
        return frame.iloc[positions[0] : positions[-1] + 1].copy()  # a slice keeps `freq`
    return frame.iloc[positions]


@dataclass(frozen=True)
class Rolled:
    """A forecaster's rolling forecasts, and any note on how they were made."""

    forecasts: Forecasts
    notes: tuple[str, ...] = ()


def _spaced_blocks(refittable: RefittableForecaster, n: int) -> Sequence[range] | None:
    """Return the blocks of a forecaster that may forecast between refits, if it is one."""
    from .one_step import BY_UPDATE, reducers_in

    reducers = reducers_in(refittable.template)
    if not reducers:
        return None
    most = _MOST_UPDATES if BY_UPDATE in reducers else None
    blocks = rolling.spaced_blocks(n, most, refittable.changes())
    return blocks if len(blocks) <= rolling.MAX_ORIGINS else None


@without_remarks_on_totals()
def roll(refittable: RefittableForecaster, workers: Workers) -> Rolled:
    """Refit at spaced origins if its parameters can be fixed in between, else at every one."""
    n = int(refittable.steps.max()) + 1
    width = (int(refittable.series.max()) + 1) * column(refittable.y).shape[1]
    notes: tuple[str, ...] = ()
    if blocks := _spaced_blocks(refittable, n):
        try:
            return Rolled(rolling.roll(refittable, blocks, width, workers))
        except UnknownModel as reason:
            notes = (f"It is refitted before every forecast, which is slow, because {reason}.",)
    return Rolled(rolling.roll(refittable, rolling.single_blocks(n), width, workers), notes)


def one_step_template(template: Any) -> Any:
    """Return a template whose forecasts one step ahead are sound."""
    from .differencing import for_one_step

    return for_one_step(template)


def refittable_series(
    template: Any, data: Observations, exog: Any, index: pd.Index
) -> RefittableForecaster:
    """Return the forecaster with one series, under the labels ``index``."""
    n = len(index)
    if exog is not None:
        exog = exog.set_axis(index)
    y = data.to_pandas().set_axis(index)
    return RefittableForecaster(
        one_step_template(template), y, exog, np.arange(n), np.zeros(n, int)
    )


def usable_labels(data: Observations) -> pd.Index:
    """Return the series' own labels, or row numbers if sktime cannot forecast from those."""
    index = data.index
    if not isinstance(index, pd.DatetimeIndex) or index.freq:
        return index
    frequency = frequency_of(index)
    return pd.DatetimeIndex(index, freq=frequency) if frequency else pd.RangeIndex(len(index))


def errors_of(rolled: Rolled, data: Observations, title: str) -> AdaptedModel:
    """Take the errors of rolling forecasts of the last points of one series."""
    adapted = rolling.adapt_errors(data.values, data.index, data.columns, rolled.forecasts, title)
    # After a skipped period, the forecast was for that period.
    follows_on = np.r_[False, unbroken(data, 1)][-len(adapted.index) :]
    return replace(left_untested(adapted, ~follows_on), notes=rolled.notes)


def roll_series(template: Any, data: Observations, exog: Any, workers: Workers) -> AdaptedModel:
    """Return the rolling errors of a forecaster of one series."""
    title = type(template).__name__

    def errors_under(index: pd.Index) -> AdaptedModel:
        return errors_of(roll(refittable_series(template, data, exog, index), workers), data, title)

    index = usable_labels(data)
    if steps_in_time(data) is None:
        return errors_under(index)
    note = "The forecaster cannot forecast across skipped periods, so its refits close them up."
    if not isinstance(index, pd.RangeIndex):
        try:
            return errors_under(index)
        except Exception:  # if the gaps are not the cause, the same error comes again below
            pass
    try:
        return with_note(errors_under(pd.RangeIndex(len(index))), note)
    except (*MOVED_ATTRIBUTE, NotImplementedError) as error:
        raise UntestableError(
            f"{title} needs regular times, and these skip some ({describe(error)})"
        ) from error


@dataclass(frozen=True)
class RolledPanel:
    """The rolling forecasts of every series of a panel, at its last ``times``."""

    rolled: Rolled
    keys: pd.Index
    times: pd.Index

    def of_series(self, key: Any, data: Observations) -> Rolled:
        """Return the forecasts of the last points of one series."""
        forecasts = self.rolled.forecasts
        rows = self.times.get_indexer(data.index)
        by_series = forecasts.values.reshape(len(self.times), len(self.keys), -1)
        values = by_series[rows[rows >= 0], self.keys.get_loc(key)]
        return replace(self.rolled, forecasts=replace(forecasts, values=values))


def roll_panel(template: Any, y: Any, exog: Any, workers: Workers) -> RolledPanel:
    """Roll a forecaster that pools a panel."""
    y = pd.DataFrame(y).sort_index()
    if exog is not None:
        exog = exog.loc[y.index]
    steps, times = pd.factorize(y.index.get_level_values(-1), sort=True)
    series, keys = pd.factorize(y.index.droplevel(-1))
    rolled = roll(
        RefittableForecaster(one_step_template(template), y, exog, steps, series), workers
    )
    return RolledPanel(rolled, keys, times[len(times) - len(rolled.forecasts.values) :])


@without_remarks_on_totals()
def refitted_forecasts(
    forecaster: Any, y: Any, exog: Any, ahead: pd.Index, workers: Workers
) -> Array:
    """Forecast each row ``ahead`` by a new fit to those before it."""
    steps = pd.factorize(y.index.get_level_values(-1), sort=True)[0]
    if y.index.nlevels > 1:
        template = compositions.without_tests(forecaster)
        series = pd.factorize(y.index.droplevel(-1))[0]
    else:
        template = compositions.template(forecaster, None)
        series = np.zeros(len(y), int)
    rows = y.index.get_indexer(ahead)
    origins, places = np.unique(steps[rows], return_inverse=True)
    refittable = RefittableForecaster(one_step_template(template), y, exog, steps, series)
    k = column(y).shape[1]
    blocks = [range(origin, origin + 1) for origin in origins]
    forecasts = rolling.roll(refittable, blocks, k * (series.max() + 1), workers)
    return forecasts.values.reshape(len(blocks), -1, k)[places, series[rows]]

"""The forecasts that follow a backtest: placed after it, corrected, and written into a copy."""

from collections.abc import Hashable, Iterator
from dataclasses import dataclass, replace
from typing import Any, NamedTuple

import narwhals.stable.v2 as nw
import numpy as np
import pandas as pd

from .._core.types import Array
from .._core.wording import when
from ..inputs.frames import as_pandas, is_darts
from ..inputs.keys import as_known
from ..inputs.roles import dated_columns
from ..inputs.time_axis import moments
from . import grid, layouts
from .accidents import absurd_forecasts_warning, row_text
from .correction import Correction
from .features import KnownCovariates
from .past import Past
from .read import LaterForecasts, bound_values, read_forecasts
from .regression import thinned
from .table import Backtest
from .totals import NO_LONGER_ADD_UP, stopped_adding_up
from .windows import Windows, windows_of

_UNKNOWN = "their series is not in the backtest"
_NOT_NEXT = "they do not start where their series' backtest ends, at {}"
_TWICE = "The forecasts of {!r} were already corrected, and now are twice. Pass the model's own."
_TOO_FAR = "the backtest has no forecasts so many steps ahead"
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


@dataclass(frozen=True)
class ForecastCorrector:
    """Applies the ``corrections`` of a backtest's models to any library's later forecasts.

    ``models`` maps the forecasts' columns to those models. Without a record of what was
    ``published`` it serves a forecaster, which has all of ``X`` as regressors, and it
    only warns where no forecast at all can be corrected.
    """

    past: Backtest
    corrections: dict[Any, Correction | None]
    models: dict[Any, Any]
    published: Published | None = None

    def correct(self, forecasts: Any, warnings: list[str]) -> Any:
        """Return a corrected copy, and add to ``warnings`` what was left as it is."""
        if isinstance(forecasts, dict):
            return {
                key: self._of_one_backtest(key)._correct(each, warnings)
                for key, each in forecasts.items()
            }
        return self._correct(forecasts, warnings)

    def _of_one_backtest(self, key: Any) -> "ForecastCorrector":
        """Keep the models that came under one key of a dict, by their columns' names."""
        prefix = f"{key}: "
        names = {
            str(name).removeprefix(prefix): name
            for name in self.models.values()
            if str(name) == str(key) or str(name).startswith(prefix)
        }
        if not names:
            raise ValueError(f"the backtest has no model {key!r}; it has {list(self.models)}")
        return replace(self, models=names)

    def _correct(self, forecasts: Any, warnings: list[str]) -> Any:
        if layouts.holds_darts(forecasts) and not is_darts(forecasts):
            return [self._as_darts(each, key, warnings) for key, each in enumerate(forecasts)]
        if is_darts(forecasts):
            return self._as_darts(forecasts, None, warnings)
        frame = as_pandas(forecasts, "the forecasts")
        if not len(frame):
            raise ValueError("there are no forecasts to correct")
        if frame is forecasts and self._is_by_index(frame):
            return self._as_sktime(frame, warnings)
        if frame.ndim != 2:
            raise ValueError(
                "the forecasts must be a table with their times, or be indexed by them"
            )
        return _with_columns(forecasts, self._changes(frame, warnings))

    def _is_by_index(self, frame: Any) -> bool:
        """Whether the columns are the forecast variables, as in sktime, and not the models."""
        if frame.ndim == 1 or len(self.models) > 1:
            return frame.ndim == 1
        named = (*self.models, *self.past.columns.times, "timestamp", "pred", "mean")
        return not (any(name in frame for name in named) or dated_columns(frame, continues=True))

    def _as_darts(self, series: Any, key: Any, warnings: list[str]) -> Any:
        samples = series.all_values()
        frame = pd.DataFrame(samples.mean(axis=2), series.time_index, list(series.components))
        frame = frame if key is None else pd.concat({key: frame})
        shift = (self._as_sktime(frame, warnings) - frame).to_numpy()
        return series.with_values((samples + shift[..., None]).astype(samples.dtype))

    def _as_sktime(self, forecasts: Any, warnings: list[str]) -> Any:
        if len(self.models) > 1:
            raise ValueError(
                f"the backtest has the models {list(self.models)}; name the forecasts' column "
                "after one, or pass a dict by the model's name"
            )
        (model,) = self.models
        table = layouts.by_variable_rows(pd.DataFrame(forecasts)).rename(columns={"y_pred": model})
        if not self.past.columns.group and pd.DataFrame(forecasts).shape[1] > 1:
            raise ValueError(
                "the backtest is of one series, but the forecasts have several columns"
            )
        if len(self.past.columns.group) > 1:
            table[list(self.past.columns.group)] = table.pop(layouts.USUAL_GROUP).to_list()
        elif self.past.columns.group:
            table = table.rename(columns={layouts.USUAL_GROUP: self.past.columns.group[0]})
        changes = self._changes(table, warnings)
        if model not in changes:
            return forecasts.copy()
        values = changes[model].reshape(-1, len(forecasts)).T
        if forecasts.ndim == 1:
            return pd.Series(values[:, 0], forecasts.index, name=forecasts.name)
        return pd.DataFrame(values, forecasts.index, forecasts.columns)

    def _changes(self, given: pd.DataFrame, warnings: list[str]) -> dict[Hashable, Array]:
        """Return the new values of the columns that change."""
        changes: dict[Hashable, Array] = {}

        def column(name: Hashable) -> Array:
            return changes.setdefault(name, bound_values(given[name]).copy())

        for later in read_forecasts(given, self.past, list(self.models)):
            series = _series_in(self.past, later.backtest)
            model = self.models[later.model]
            after = self._corrected(model, later, series, warnings)
            if after is None:
                continue
            for source in pd.unique(later.sources):
                own = later.sources == source
                column(source)[later.positions[own]] = after[own]
            for name in later.bounds:
                column(name)[later.positions] += np.nan_to_num(after - later.values)
        return changes

    def _corrected(
        self, model: Hashable, forecasts: LaterForecasts, series: Array, warnings: list[str]
    ) -> Array | None:
        """Return one model's corrected forecasts, or None if it has no correction."""
        past, correction, before = self.past, self.corrections[model], forecasts.values
        later = replace(
            forecasts.backtest, rows=forecasts.backtest.rows.assign(series=series), keys=past.keys
        )
        warnings += absurd_forecasts_warning(past, later, model, before)
        uses_exog = correction is not None and "exog" in correction.stages
        missing = [name for name in past.columns.exog if name not in later.exog]
        if missing and uses_exog:
            raise ValueError(
                f"the correction needs the exog columns {missing} beside the forecasts"
            )
        if past.columns.exog and not missing and (uses_exog or self.published):
            warnings += _unseen_regressors(past, later)
        if correction is None:
            return None
        steps, reasons = _steps_of(past, model, forecasts.backtest, later)
        warnings += _left_alone(forecasts.backtest, reasons, lenient=not self.published)
        known, after = Past(past, model, correction.seasons), before.copy()
        rows = np.flatnonzero(steps)
        if len(rows) and known.is_ordinary.any():
            chosen = replace(later, rows=later.rows.iloc[rows])
            after[rows] = correction.apply(known, chosen, steps[rows], before[rows])
        warnings += filter(None, [known.accidents.last_period_warning(past)])
        if self.published:
            if self.published.count_among(model, later, before):
                warnings.append(_TWICE.format(model))
            self.published.add(model, later, before, after)
        if stopped_adding_up(past, forecasts.backtest, before, after):
            warnings.append(NO_LONGER_ADD_UP.format(model))
        return after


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


def _series_in(past: Backtest, later: Backtest) -> Array:
    """Return each later row's position among the backtest's series, or -1."""
    if past.columns.group and later.columns.group:
        return past.keys.get_indexer(as_known(later.keys, past.keys))[later.series]
    if len(later.keys) > 1:
        raise ValueError(
            "the backtest is of one series, but the forecasts are of several, or are quantiles "
            "with no point forecast beside them"
        )
    return later.series


def _steps_of(
    past: Backtest, model: Hashable, given: Backtest, later: Backtest
) -> tuple[Array, Array]:
    """Return each later row's step ahead, or 0 with the reason why it is left as it is.

    ``later`` is the ``given`` table with the past's numbers for its series.
    """
    series = later.series
    past = past.of_series(series)
    blocks = windows_of(past, model)
    block_of = np.full(len(past.keys) + 1, -1)  # the last is for the unknown series
    for number, windows in enumerate(blocks):
        block_of[windows.series] = number
    steps = np.zeros(len(series), np.int64)
    reasons = np.full(len(series), _UNKNOWN, object)
    origins, times = moments(later.origins), moments(later.times)
    placed: dict[bytes, tuple[Array, Array]] = {}  # missing values split blocks that share a grid
    for rows in grid.alike(given.series, block_of[series], origins, times):
        if (number := block_of[series[rows[0, 0]]]) < 0:
            continue
        windows = blocks[number].only(np.searchsorted(blocks[number].series, series[rows[:, 0]]))
        known = _rows_to_the_last_error(past, windows)
        marks = (
            past.placement.starts[known],
            past.placement.ends[known],
            windows.steps,
            origins[rows[0]],
            times[rows[0]],
        )
        key = b"|".join(mark.tobytes() for mark in marks)
        if key not in placed:
            placed[key] = _steps_ahead(past, known, windows.steps, later, rows[0])
        steps[rows], reasons[rows] = placed[key]
    return steps, reasons


def _rows_to_the_last_error(past: Backtest, windows: Windows) -> Array:
    """Return the rows of the first series, up to the last time for which it has an error."""
    rows = np.arange(*np.searchsorted(past.series, windows.series[0] + np.arange(2)))
    last = windows.ends[windows.present].max()
    return rows[(past.placement.ends[rows] <= last) & (past.placement.steps[rows] > 0)]


def _steps_ahead(
    past: Backtest, known: Array, learnt: Array, later: Backtest, rows: Array
) -> tuple[Array, Array]:
    """Place one series' later ``rows`` after its ``known`` ones.

    Return their steps, and 0 with a reason for those that are not among the ``learnt`` steps.
    """
    times, placement = past.times[known], grid.Placement(*(each[known] for each in past.placement))
    last, given = moments(times).max(), moments(later.times[rows])
    has_origins = later.columns.origin is not None
    # Prophet's forecasts begin with the fitted values of the whole history.
    fitted = (given <= last) & (
        given[0] <= moments(times).min() and given[-1] > last and not has_origins
    )
    steps = np.zeros(len(rows), np.int64)
    if (given > last).any() and (has_origins or not (given[~fitted] <= last).any()):
        places, following = pd.factorize(later.times[rows[given > last]], sort=True)
        counted = grid.steps_after(
            past.origin_kind, past.origins[known], times, placement, following
        )
        # Given a cutoff, a gap among working days is a step that was not asked for.
        if not np.isin(counted, learnt).all() and not (
            has_origins and grid.has_days_off(placement)
        ):
            window = grid.steps_of_next_window(times, placement, following)
            counted = counted if window is None else window
        steps[given > last] = counted[places]
        first = moments(following)[0]
        steps *= _made_at_the_end(later, rows, steps, last, first, counted[0], learnt[0])
    usable = np.isin(steps, learnt)
    elsewhere = _NOT_NEXT.format(when(times.max()))
    return steps * usable, np.select([usable | fitted, steps > 0], ["", _TOO_FAR], elsewhere)


def _made_at_the_end(
    later: Backtest,
    rows: Array,
    steps: Array,
    last: Any,
    first: Any,
    first_step: int,
    usual_first_step: int,
) -> Any:
    """Mark the forecasts whose origin is the backtest's ``last`` time. They start at ``first``."""
    origins = moments(later.origins[rows])
    if later.columns.origin is None:
        return 0 < first_step <= usual_first_step
    if later.origin_kind == grid.STEP:
        return steps == origins
    if later.origin_kind == grid.START:
        return (origins > last) & (origins <= first) & (0 < first_step <= usual_first_step)
    return (origins == last) | ((origins > last) & (origins < first) & (first_step == 1))


def _left_alone(later: Backtest, reasons: Array, *, lenient: bool) -> list[str]:
    """Say which forecasts stay as they are; refuse a table of which none could be corrected."""
    texts = []
    for reason in filter(None, dict.fromkeys(reasons)):
        left = np.flatnonzero(reasons == reason)
        label = later.labels[left[0]]
        first = ", ".join(map(str, label if isinstance(label, tuple) else [label]))
        texts.append(f"{len(left):,} forecasts (first {first}), since {reason}")
    if all(reasons) and not lenient:
        raise ValueError(
            f"nothing can be corrected: {'; '.join(texts)}. Forecast from the backtest's end, "
            "or let its last window reach the end of the data"
        )
    return [f"Left uncorrected: {text}." for text in texts]


def _with_columns(table: Any, changes: dict[Hashable, Array]) -> Any:
    """Return a copy of any library's table with some columns replaced. Floats keep their width."""
    if isinstance(table, pd.DataFrame):
        table = table.copy()
        for name, values in changes.items():
            kind = table[name].dtype
            table[name] = pd.array(values, kind) if kind.kind == "f" else values
        return table
    foreign = nw.from_native(table)
    frame = foreign.collect() if isinstance(foreign, nw.LazyFrame) else foreign
    for name, values in changes.items():
        kind = frame.schema[str(name)]
        cells = np.where(np.isnan(values), None, values).tolist()  # type: ignore[call-overload]
        column = nw.new_series(str(name), cells, nw.Float64, backend=frame.implementation)
        frame = frame.with_columns(column.cast(kind if kind.is_float() else nw.Float64))
    return (frame.lazy() if isinstance(foreign, nw.LazyFrame) else frame).to_native()

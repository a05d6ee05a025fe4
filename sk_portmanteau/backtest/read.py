"""Reads any library's backtest, or the forecasts that follow one, into a `Backtest`."""

from collections.abc import Hashable, Iterable, Iterator, Sequence
from dataclasses import replace
from functools import reduce
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from .._core.types import Array
from .._core.wording import quoted, when
from ..inputs.columns import floats, is_temporal, native
from ..inputs.frames import as_pandas
from ..inputs.keys import as_known
from ..inputs.names import names_time
from ..inputs.roles import FOLD
from ..inputs.tables import Table
from ..inputs.time_axis import Reading, TimeAxis, moments, read_times
from ..inputs.time_parts import read_parts
from ..inputs.time_spellings import looks_like_date
from ..inputs.timeline import read_clock
from . import layouts, refusals
from .grid import CUTOFF, START, STEP
from .layouts import POSITION, SOURCE, STEPS_AHEAD, USUAL_GROUP
from .roles import PROPHET_LEVEL_NOTE, Evidence, find_roles, models_among, role_notes
from .table import (
    BOUND,
    MODEL,
    ROUNDING,
    Backtest,
    Columns,
    Model,
    Role,
    cells_of,
    exog_column,
    number_series,
    row_order,
)

_IN_SAMPLE = (
    "Each row is a forecast one step ahead. If these are fitted values, the model has seen them, "
    "and in-sample errors pass too easily; a backtest is stricter."
)


class _Before(NamedTuple):
    """How the tables before this one were read, and whether it ``continues`` an ``earlier``."""

    axis: TimeAxis | None
    roles: dict[Any, Role]
    earlier: Backtest | None
    continues: bool

    @property
    def models(self) -> list[Any]:
        return list(self.earlier.models) if self.earlier else []


def read_backtest(
    data: Any,
    y: Any,
    columns: Columns,
    earlier: Backtest | None = None,
    models: Sequence[Hashable] | None = None,
    *,
    continues: bool = True,
) -> Backtest:
    """Read a backtest. ``y`` has the actual values, if it lacks them.

    Rows are read as any ``earlier`` table was, whose series this one ``continues`` or has others
    beside. ``models`` are the only ones to keep of those that it has.
    """
    before = _Before(None, {}, None, False)
    if earlier:
        before = _Before(earlier.axis, earlier.roles, earlier, continues)
    if isinstance(data, dict):
        backtest = _side_by_side(data, y, columns, before)
    else:
        backtest = _read_one(data, y, columns, before)
    if models is not None:
        backtest = _only(backtest, models)
    notes = list(backtest.notes)
    for name, model in backtest.models.items():
        if model.failed_folds:
            whose = f"For {name!r}, " if isinstance(data, dict) else ""
            notes.append(
                f"{whose}{model.failed_folds}, and have no forecasts. To see why, "
                f"{layouts.SHOW_THE_ERROR}."
            )
    if columns.predicted is None:
        notes += role_notes(backtest.roles, list(backtest.models))
    return replace(backtest, notes=tuple(notes))


def updated(earlier: Backtest, data: Any, y: Any, columns: Columns) -> Backtest:
    """Add rows to a backtest. Those that it has, and their actual values, give way to the new."""
    if y is None and _holds_only_actuals(data, earlier):
        data, y = None, data
    if y is None and isinstance(data, pd.DataFrame):
        forecasts, _, y = layouts.stacked_months(data, earlier.columns, [], continues=True)
        data = data if y is None or len(forecasts) else None
    if data is None:
        return _with_actuals(earlier, y)
    later = read_backtest(data, y, columns, earlier)
    given = [
        (each.origin_kind, len(each.columns.group), each.columns.exog) for each in (earlier, later)
    ]
    if given[0] != given[1]:
        raise ValueError(
            f"the new rows have the columns {list(later.columns.roles)}, but the earlier ones "
            f"{list(earlier.columns.roles)}"
        )
    joined = earlier.joined(later)
    if y is not None and not layouts.holds_darts(y):
        return _with_actuals(joined, y)
    restated = replace(later, keys=as_known(later.keys, joined.keys)).actual_values()
    return joined.restated(joined.looked_up(restated))


def _holds_only_actuals(data: Any, earlier: Backtest) -> bool:
    """Whether a table has actual values, but neither forecasts nor the origins that they need."""
    columns, present = earlier.columns, set(getattr(data, "columns", ()))
    others = present - {columns.actual, *columns.times, *columns.group}
    needs_origins = columns.origin not in (None, FOLD, STEPS_AHEAD)
    known = {*columns.roles, *earlier.models, *models_among(earlier.roles)}
    return columns.actual in present and (not others or (needs_origins and not others & known))


def _with_actuals(backtest: Backtest, y: Any, *, may_be_late: bool = False) -> Backtest:
    columns = backtest.columns
    labels = backtest.labels.set_names([*columns.group, columns.times[0]])
    found = backtest.looked_up(layouts.actual_values(y, labels, columns, backtest.axis))
    if np.isnan(found).all() and not may_be_late:
        raise ValueError(f"y has no value for any forecast, such as that for {quoted(labels[0])}")
    return backtest.restated(found)


# One table


def _read_one(data: Any, y: Any, columns: Columns, before: _Before) -> Backtest:
    notes: list[str] = []
    if isinstance(data, Table):
        notes += map(str, data.notes)
        data = data.frame
    if layouts.holds_darts(data):
        data, y = layouts.from_darts(data, y, notes, one_step=columns.cutoff is None), None
        columns = replace(columns, cutoff=None, step=columns.step or STEPS_AHEAD)
    frame = _as_frame(data, columns)
    failed = ""
    if layouts.is_evaluation(frame, columns):
        frame, failed = layouts.from_folds(frame), layouts.failed_folds(frame)
    if before.earlier and before.earlier.columns.model_column in frame:
        columns = replace(columns, model_column=before.earlier.columns.model_column)
    is_named = columns.predicted is not None
    frame, columns, in_rows = layouts.stacked_months(
        frame, columns, notes, continues=before.continues
    )
    is_sheet = SOURCE in frame
    if not len(frame):
        raise ValueError("the sheet has no forecasts")
    y = in_rows if y is None else y
    if is_sheet and before.continues and y is None:
        frame = frame.assign(**{str(columns.actual): np.nan})
    frame, columns = with_columns_found(frame, columns, notes)
    frame, columns = layouts.stacked_steps(frame, columns, notes)
    if columns.model_column is None and (name := refusals.column_of_models(frame, columns)):
        columns = replace(columns, model_column=name)
        notes.append(f"The models are named in {name!r}.")
    refusals.check_present(frame, columns, has_actuals=y is not None)
    if columns.origin is None:
        refusals.check_one_step(frame, columns)
        notes.append(_IN_SAMPLE)
    if columns.model_column is None:
        return _flattened(frame, y, columns, before, notes, failed)
    backtest = _by_model(frame, y, columns, before, notes)
    return _models_of_sheet(backtest, before) if is_sheet and not is_named else backtest


def _as_frame(data: Any, columns: Columns) -> pd.DataFrame:
    frame = as_pandas(data, "the backtest")
    if frame.ndim != 2 or not len(frame):
        raise ValueError("the backtest must be a table with a row for each forecast")
    if isinstance(data, list) and frame.index.nlevels > 1:  # a table for each window
        windows = frame.index.get_level_values(0)
        frame = frame.droplevel(0)
        if FOLD not in frame and columns.cutoff not in frame:
            frame[FOLD] = windows
    if not frame.columns.is_unique:
        repeated = frame.columns[frame.columns.duplicated()][0]
        raise ValueError(f"the backtest has several columns named {repeated!r}")
    return pd.DataFrame(frame)  # AutoGluon's subclass insists on its index


def with_columns_found(
    frame: pd.DataFrame, columns: Columns, notes: list[str]
) -> tuple[pd.DataFrame, Columns]:
    """Settle which columns the defaults mean, and move those that are in the index out of it."""
    columns = layouts.with_library_names(frame, columns, notes)
    present = [*frame.columns, *frame.index.names]
    last = frame.index.get_level_values(-1)
    if (
        columns.time == "ds"
        and "ds" not in present
        and len(last)
        and _holds_times(last, by_fold=FOLD in frame)
    ):
        frame = frame.rename_axis([*frame.index.names[:-1], "ds"])
        notes.append("The time is in the index.")
    if columns.group == (USUAL_GROUP,) and USUAL_GROUP not in present:
        columns = replace(columns, group=())
        notes.append(f"There is no column {USUAL_GROUP!r}, so the table is one series.")
    levels = [name for name in frame.index.names if name in columns.roles and name not in frame]
    if levels or not frame.index.is_unique:
        frame = frame.reset_index(levels).reset_index(drop=True)
    return frame, columns


def _holds_times(labels: pd.Index, *, by_fold: bool) -> bool:
    """Beside folds, plain numbers are steps; anywhere else they may only count the rows."""
    dated = is_temporal(native(labels[:1])) or looks_like_date(str(labels[0]))
    return dated or names_time(labels.name) or (by_fold and labels[0] != 0)


class _Sorted(NamedTuple):
    """A backtest with no models yet, and the positions of its rows in the user's table."""

    backtest: Backtest
    order: Array


def _sorted(
    frame: pd.DataFrame, columns: Columns, axis: TimeAxis | None, notes: list[str]
) -> _Sorted:
    """Read each row's series, origin, time, actual value and regressors."""
    for name in columns.group:
        refusals.check_filled(frame[name], "names no series")
    series, keys = series_of(frame, columns.group)
    times, origins, axis = _times_and_origins(frame, columns, axis)
    kind = STEP if origins is None else START if columns.window_start is not None else CUTOFF
    rows = {"series": series, "origin": origins, "time": times}
    if _numbers_folds(frame, columns):
        refusals.check_filled(frame[FOLD], "is empty")
        rows["fold"] = frame[FOLD].to_numpy()
        ranks = pd.Series(moments(times)).groupby([series, rows["fold"]]).rank("dense")
        rows["origin"] = ranks.to_numpy(np.int64)
        notes.append(layouts.FROM_NEXT_STEP)
    elif origins is None:
        rows["origin"] = (
            np.ones(len(frame), np.int64)
            if columns.step is None
            else refusals.checked_steps(frame[columns.step])
        )
    has_actuals = columns.actual in frame
    rows["actual"] = _floats(frame, columns.actual) if has_actuals else np.nan
    rows |= {exog_column(name): frame[name].array for name in columns.exog if name in frame}
    order = row_order(series, moments(pd.Index(rows["origin"])), moments(times))
    given = pd.DataFrame(rows, copy=False)
    table = pd.DataFrame({name: cells_of(given[name])[order] for name in given}, copy=False)
    keys = keys.set_names(list(columns.group)) if columns.group else keys
    return _Sorted(Backtest(table, keys, kind, axis, columns), order)


def series_of(frame: pd.DataFrame, group: Sequence[Hashable]) -> tuple[Array, pd.Index]:
    """Return each row's series, and the keys that the ``group`` columns give them."""
    spelled = {i: as_known(pd.Index(frame[name])) for i, name in enumerate(group)}
    return number_series(pd.DataFrame(spelled, range(len(frame))))


def _floats(frame: pd.DataFrame, name: Hashable) -> Array:
    return floats(frame[name], f"column {name!r}")


def _numbers_folds(frame: pd.DataFrame, columns: Columns) -> bool:
    """Whether the cutoffs' column numbers the windows. One that holds dates has the cutoffs."""
    if columns.cutoff != FOLD:
        return False
    times = read_clock(pd.Index(frame[FOLD].iloc[:1].to_list())).times
    return times is None or not is_temporal(times)


def _times_and_origins(
    frame: pd.DataFrame, columns: Columns, axis: TimeAxis | None
) -> tuple[pd.Index, pd.Index | None, TimeAxis]:
    """Read the times together with any cutoffs or windows' starts, as one type."""
    is_timed = (
        columns.origin is not None and columns.step is None and not _numbers_folds(frame, columns)
    )
    origins = [frame[columns.origin]] if is_timed else []
    if len(columns.times) == 1:
        reading = read_times([frame[columns.times[0]], *origins], axis)
    else:
        reading = read_parts([frame[name] for name in columns.times], axis)
        if origins:
            after = read_times(origins, reading.axis)
            reading = Reading([reading.times, after.times], after.axis)
    if not origins:
        return reading.times, None, reading.axis
    cutoffs, times = _of_one_type(reading.columns[1], reading.times)
    return (
        times,
        cutoffs,
        reading.axis if type(times) is type(reading.times) else TimeAxis.of(times),
    )


def _of_one_type(cutoffs: pd.Index, times: pd.Index) -> tuple[pd.Index, pd.Index]:
    if is_temporal(cutoffs) != is_temporal(times):
        raise ValueError(
            f"the cutoffs ({cutoffs[0]}) and the times ({times[0]}) must both be dates, or both "
            "be steps"
        )
    if cutoffs.dtype != times.dtype:
        if isinstance(cutoffs, pd.PeriodIndex):
            cutoffs = cutoffs.to_timestamp()
        if isinstance(times, pd.PeriodIndex):
            times = times.to_timestamp()
        zones = [getattr(index, "tz", None) for index in (cutoffs, times)]
        if zones.count(None) == 1:
            raise ValueError("the cutoffs and the times must both have a time zone, or neither")
        if zones[1] is not None:
            cutoffs = cutoffs.tz_convert(zones[1])
    return cutoffs, times


def _flattened(
    frame: pd.DataFrame,
    y: Any,
    columns: Columns,
    before: _Before,
    notes: list[str],
    failed: str = "",
) -> Backtest:
    """Read a table that has a column for each model."""
    backtest, order = _sorted(frame, columns, before.axis, notes)
    refusals.check_rows(backtest, frame, order, continues=before.continues)
    if y is not None:
        backtest = _with_actuals(backtest, y, may_be_late=before.continues)
    roles = _roles(frame, backtest, order, columns.predicted, before.roles)
    if columns.step == STEPS_AHEAD and SOURCE in frame:
        beside = _roles(
            frame, backtest, order, None, dict.fromkeys(models_among(roles), Role(MODEL))
        )
        refusals.check_beside_steps({n: r for n, r in beside.items() if roles[n].kind != MODEL})
    names = models_among(roles)
    if not names:
        raise ValueError(
            "the backtest has no model column: beside the actual values, times and keys it has "
            f"only {list(roles)}. Name a column of forecasts with predicted="
        )
    if "yhat" in names and {"yhat_lower", "yhat_upper"} <= set(frame):
        notes.append(PROPHET_LEVEL_NOTE)
    models, values = {}, {}
    for name in names:
        bounds = bounds_of(name, roles)
        models[name] = model = Model.named(name, list(bounds), failed)
        values[model.column] = _floats(frame, name)[order]
        values |= {
            model.bounds[key]: bound_values(frame[each])[order] for key, each in bounds.items()
        }
    rows = pd.DataFrame({**backtest.rows, **values}, copy=False)
    return replace(backtest, rows=rows, models=models, roles=roles, notes=tuple(notes))


def _roles(
    frame: pd.DataFrame,
    backtest: Backtest,
    order: Array,
    predicted: Sequence[Hashable] | None,
    known: dict[Any, Role],
) -> dict[Any, Role]:
    taken = {*backtest.columns.roles, POSITION, SOURCE}
    others = frame[[name for name in frame if name not in taken]]
    evidence = Evidence.of(others, order, backtest)
    has_origins = backtest.columns.origin is not None
    return find_roles(
        evidence, layouts.layouts_of(frame), predicted, known, has_origins=has_origins
    )


def bounds_of(model: Hashable, roles: dict[Any, Role]) -> dict[tuple[bool, str], Hashable]:
    """Return the columns of a model's bounds, by their side and level."""
    own = {name: role for name, role in roles.items() if role.kind == BOUND and role.owner == model}
    return {(role.upper, str(role.level)): name for name, role in own.items()}


def bound_values(column: pd.Series) -> Array:
    """An interval's end may be infinite, which no actual value or forecast may be."""
    return pd.to_numeric(column, errors="coerce").to_numpy(float, na_value=np.nan)


# Several tables, each with its own models


def _by_model(
    frame: pd.DataFrame,
    y: Any,
    columns: Columns,
    before: _Before,
    notes: list[str],
) -> Backtest:
    """Read a table in which a column names each row's model."""
    refusals.check_filled(frame[columns.model_column], "names no model")
    in_each = all(name in frame for name in columns.predicted or ())
    own = columns if in_each else replace(columns, predicted=None)
    axis = before.axis or _times_and_origins(frame, columns, None)[2]
    parts = {}
    for name, rows in frame.groupby(columns.model_column, observed=True, sort=False):
        parts[name] = _flattened(rows, y, own, before._replace(axis=axis.settled()), list(notes))
        before = before._replace(roles=parts[name].roles)
    backtest = replace(_joined(parts, before.models), axis=axis)
    return backtest if in_each else _only(backtest, columns.predicted or (), before.models)


def _models_of_sheet(backtest: Backtest, before: _Before) -> Backtest:
    """A sheet's rows may hold prices or bounds too, so they get roles as columns do."""
    wide = pd.DataFrame({name: backtest.forecasts(name) for name in backtest.models})
    roles = _roles(wide, backtest, np.arange(len(wide)), None, before.roles)
    if not models_among(roles) and not before.continues:
        raise ValueError(
            f"none of the rows {list(roles)} looks like forecasts; name one with predicted="
        )
    return replace(_only(backtest, models_among(roles)), roles=roles)


def _side_by_side(
    backtests: dict[Any, Any],
    y: Any,
    columns: Columns,
    before: _Before,
) -> Backtest:
    """Read a dict of backtests. ``predicted`` names the column in each, or picks among the keys."""
    if not backtests:
        raise ValueError("the dict of backtests is empty")
    predicted = columns.predicted or ()
    keys = {*backtests, *(name for name in before.models if name not in before.roles)}
    in_each = not any(name in keys for name in predicted)
    own = columns if in_each else replace(columns, predicted=None)
    parts = {}
    for key, data in backtests.items():
        try:
            parts[key] = _read_one(data, y, own, before)
        except ValueError as error:
            raise ValueError(f"in the backtest of {key!r}, {error}") from error
        before = before._replace(axis=parts[key].axis.settled())
    joined = _joined(parts, before.models)
    return joined if in_each else _only(joined, predicted, before.models)


def model_name(key: Hashable, column: Hashable, n_columns: int, known: Sequence[Any]) -> Hashable:
    """Name a model that came under a key. pandas would spread a tuple over levels."""
    key = key.item() if isinstance(key, np.generic) else key
    key = key if isinstance(key, str | int | float) else str(key)
    longer = f"{key}: {column}"
    return key if n_columns == 1 and longer not in known else longer


def _joined(parts: dict[Any, Backtest], known: list[Any]) -> Backtest:
    """Put backtests side by side, with each one's models under its key."""
    first = next(iter(parts.values()))
    renamed = []
    for key, part in parts.items():
        if (part.origin_kind, part.keys.nlevels) != (first.origin_kind, first.keys.nlevels):
            raise ValueError(f"the backtest of {key!r} has another layout than the first one")
        models = {}
        names: dict[str, str] = {}
        for column, old in part.models.items():
            name = model_name(key, column, len(part.models), known)
            models[name] = new = Model.named(name, list(old.bounds), old.failed_folds)
            names |= {old.column: new.column} | {old.bounds[b]: new.bounds[b] for b in old.bounds}
        rows = part.rows.rename(columns=names).drop(columns="fold", errors="ignore")
        renamed.append(replace(part, rows=rows, models=models))
    joined = reduce(Backtest.joined, renamed)
    for part in renamed:
        own = joined.looked_up(replace(part, keys=as_known(part.keys, joined.keys)).actual_values())
        differ = np.abs(own - joined.actual) > ROUNDING * np.abs(own)
        if differ.any():
            raise ValueError(
                f"the backtests disagree on the actual value at {when(joined.times[differ][0])}"
            )
    return joined


def _only(backtest: Backtest, names: Sequence[Hashable], known: Sequence[Any] = ()) -> Backtest:
    """Keep some models. Those ``known`` from an earlier table need not be in this one."""
    names = [name for name in names if name in backtest.models or name not in known]
    if missing := [name for name in names if name not in backtest.models]:
        raise ValueError(
            f"the backtest has no model {missing[0]!r}; set predicted= to some of "
            f"{list(backtest.models)}"
        )
    dropped = [model for name, model in backtest.models.items() if name not in names]
    columns = [column for model in dropped for column in (model.column, *model.bounds.values())]
    models = {name: backtest.models[name] for name in names}
    return replace(backtest, rows=backtest.rows.drop(columns=columns), models=models)


# The forecasts that follow


class NoKnownModel(ValueError):
    """Some forecasts are all of other models than the backtest's."""

    @classmethod
    def of(cls, models: Iterable[Hashable]) -> "NoKnownModel":
        return cls(f"the forecasts have none of the backtest's models, {list(models)}")


class LaterForecasts(NamedTuple):
    """One model's later forecasts, by the sorted rows of a ``backtest`` without actual values.

    ``positions`` and ``sources`` are each one's row and column in the user's table, and ``bounds``
    has the role and the values of each column there of its intervals and quantiles.
    """

    model: Hashable
    backtest: Backtest
    values: Array
    positions: Array
    sources: Array
    bounds: dict[Hashable, tuple[Role, Array]]


def read_forecasts(
    frame: pd.DataFrame, past: Backtest, models: Sequence[Hashable]
) -> Iterator[LaterForecasts]:
    """Read the forecasts of these ``models``, as their backtest was read."""
    frame, columns = columns_of_forecasts(pd.DataFrame(frame), past)
    if POSITION not in frame:
        frame = frame.assign(**{POSITION: np.arange(len(frame))})
    by_model = columns.model_column is not None
    parts = frame.groupby(columns.model_column, observed=True) if by_model else [(None, frame)]
    found = False
    for key, rows in parts:
        later, order = _sorted(rows, columns, past.axis.settled(), [])
        later = replace(later, rows=later.rows.assign(actual=np.nan))
        refusals.check_later_rows(later)
        known = dict.fromkeys([*models, *models_among(past.roles), *(columns.predicted or ())])
        named = [name for name in known if name in rows] or None
        others = rows[[name for name in rows if name not in {*columns.roles, POSITION, SOURCE}]]
        evidence = Evidence.of(others, order, later)
        roles = find_roles(evidence, layouts.layouts_of(rows), named, past.roles, has_origins=True)
        candidates = models_among(roles)
        # The only model may have been named by a dict's key, and not by its column.
        is_only = len(models) == len(candidates) == 1
        for column in candidates:
            if by_model:
                model = model_name(key, column, len(candidates), models)
            else:
                model = models[0] if is_only else column
            if model not in models:
                continue
            found = True
            sources = np.fromiter([column], object).repeat(len(rows))
            if SOURCE in rows:
                sources = rows[SOURCE].to_numpy(object)[order]
            bounds = {
                name: (role, bound_values(rows[name])[order])
                for name, role in roles.items()
                if role.kind == BOUND and role.owner == column
            }
            values, positions = _floats(rows, column)[order], rows[POSITION].to_numpy()[order]
            yield LaterForecasts(model, later, values, positions, sources, bounds)
    if not found:
        raise NoKnownModel.of(models)


def columns_of_forecasts(frame: pd.DataFrame, past: Backtest) -> tuple[pd.DataFrame, Columns]:
    """Take the backtest's names where the forecasts have them, and otherwise the usual ones."""
    present = {*frame.columns, *frame.index.names} - {None}
    known = past.columns

    def has(names: Sequence[Hashable]) -> bool:
        return bool(names) and set(names) <= present

    columns = Columns(
        actual=known.actual,
        time=known.time if has(known.times) else "ds",
        group=known.group if has(known.group) else (USUAL_GROUP,),
        exog=known.exog,
        model_column=known.model_column if known.model_column in present else None,
        cutoff=None,
    )
    if known.origin in present and known.origin != FOLD:
        columns = replace(
            columns, cutoff=known.cutoff, window_start=known.window_start, step=known.step
        )
    frame, columns, _ = layouts.stacked_months(frame, columns, [], continues=True)
    frame, columns = with_columns_found(frame, columns, [])
    if known.step == STEPS_AHEAD:
        frame, columns = layouts.stacked_steps(frame, columns, [])
    if not set(columns.times) <= set(frame):
        raise ValueError(f"the forecasts have no column {known.times[0]!r}, as the backtest had")
    if len(past.keys) > 1 and not columns.group:
        raise ValueError(f"the forecasts do not name their series; add {known.group[0]!r}")
    return frame, columns

"""Which columns of a backtest hold what, and its times read in one way."""

import re
from collections.abc import Hashable, Iterable
from contextlib import suppress
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import pandas as pd

from .._core.results import Remark
from .._core.types import Array
from ..inputs.columns import is_temporal, native
from ..inputs.frames import as_pandas
from ..inputs.keys import as_known
from ..inputs.names import names_rows, names_time
from ..inputs.roles import FOLD
from ..inputs.tables import Table
from ..inputs.time_axis import Reading, TimeAxis, moments, read_times
from ..inputs.time_parts import read_parts
from ..inputs.time_spellings import looks_like_date
from ..inputs.timeline import read_clock
from . import libraries
from .intervals import PROPHET_LEVEL_NOTE, Bound, bounds_of, is_bound
from .libraries import FROM_NEXT_STEP, STEP, USUAL_GROUP, FailedFolds

#: Beside `is_bound`'s, the endings of neuralforecast's columns that hold no point forecast.
_ENDS_AS_NO_FORECAST = re.compile(
    r"([-_]ql[\d.]+|_q[\d.]+_d[\d.]+|_bound"
    r"|-(loc|scale|df|logits|log_mu|total_count)|-(mu|std|lambda|weight|total_count|probs)-\d+)$"
)
#: Their whole names in skforecast.
_IS_NO_FORECAST = re.compile(r"loc|scale|pred_boot_\d+", re.IGNORECASE)
#: Two actual values that differ by less than this share are one value, rounded in two ways.
ROUNDING = 1e-6
ONE_WINDOW = (
    "If these are each window's fitted values, keep one window, drop the column that names it, "
    "and use cutoff=None"
)
#: Columns that show a library's table of one forecast beside its features or components.
_ONLY_FORECAST = {
    "pred": (FOLD, r"lag_\d+|roll_[a-z_]+_\d+|scale"),  # skforecast
    "yhat": ("trend", "additive_terms"),  # Prophet
}
_COUNTERS = (FOLD, "window", "split", "step", "horizon", "h", STEP)
_IN_SAMPLE = (
    "Each row is a forecast one step ahead. If these are fitted values, the model has seen them, "
    "and in-sample errors pass too easily; a backtest is stricter."
)
_WITHOUT_CUTOFFS = (
    ". For fitted values, or other forecasts one step ahead, use BacktestValidator(cutoff=None); "
    "for a column of steps ahead, step="
)


@dataclass(frozen=True)
class Columns:
    """The names of a backtest's columns. ``predicted`` is None until the models are found.

    ``time`` is a list if it has parts. A forecast's origin is in ``cutoff`` or in ``step``; with
    neither, it is the time before.
    """

    actual: Hashable
    predicted: tuple[Hashable, ...] | None
    time: Any
    group: tuple[Hashable, ...]
    cutoff: Hashable | None
    step: Hashable | None = None
    exog: tuple[Hashable, ...] = ()

    @property
    def times(self) -> list[Hashable]:
        return self.time if isinstance(self.time, list) else [self.time]

    @property
    def named(self) -> list[tuple[Hashable, str]]:
        """Each column other than the models', with the parameter that names it."""
        single = [(self.actual, "actual"), (self.cutoff, "cutoff"), (self.step, "step")]
        return [
            *(pair for pair in single if pair[0] is not None),
            *((name, "time") for name in self.times),
            *((name, "group") for name in self.group),
            *((name, "exog") for name in self.exog),
        ]

    @property
    def roles(self) -> dict[Hashable, str]:
        return dict(self.named)


@dataclass(frozen=True)
class LongTable:
    """A table with every one of its ``columns``, its times read, and distinct row labels."""

    frame: pd.DataFrame
    columns: Columns
    axis: TimeAxis
    notes: tuple[Remark, ...] = ()

    def with_models(self) -> "LongTable":
        """Find the models' columns, unless they were named."""
        notes = list(self.notes)
        predicted = self.columns.predicted or _find_models(self.frame, self.columns, notes)
        columns = replace(self.columns, predicted=predicted)
        if "yhat" in predicted and {"yhat_lower", "yhat_upper"} <= set(self.frame):
            notes.append(PROPHET_LEVEL_NOTE)
        return replace(self, columns=columns, notes=tuple(dict.fromkeys(notes)))

    def bounds(self, model: Hashable) -> list[Bound]:
        """Find the columns of a model's intervals and quantiles."""
        models = self.columns.predicted or ()
        others = [name for name in self.frame if name not in (*self.columns.roles, *models)]
        return bounds_of(model, others, alone=len(models) == 1)

    def failed_folds(self, model: Hashable) -> str:
        """Say how many folds of a model's ``evaluate`` failed, if any did."""
        failures = (note for note in self.notes if isinstance(note, FailedFolds))
        return "; ".join(note.count for note in failures if note.model in (None, model))

    def followed_by(self, later: "LongTable") -> "LongTable":
        """Append a table that was read with this one's axis."""
        if replace(later.columns, predicted=None) != replace(self.columns, predicted=None):
            raise ValueError(
                f"the new rows have the columns {list(later.columns.roles)}, but the earlier ones "
                f"{list(self.columns.roles)}"
            )
        timed = [name for name in (self.columns.time, self.columns.cutoff) if name is not None]
        first, second = self.frame.copy(), later.frame.copy()
        for name in timed:
            first[name] = later.axis.reread(pd.Index(first[name]), self.axis)
        for name in self.columns.group:
            second[name] = as_known(pd.Index(second[name]), pd.Index(first[name]))
        if self.columns.step == STEP and FOLD in first and FOLD in second:
            second[STEP] += _steps_so_far(first, second, self.columns)
        frame = pd.concat([first, second], ignore_index=True)
        models = (*(self.columns.predicted or ()), *(later.columns.predicted or ()))
        columns = replace(self.columns, predicted=tuple(dict.fromkeys(models)) or None)
        return LongTable(frame, columns, later.axis, (*self.notes, *later.notes))


def _steps_so_far(earlier: pd.DataFrame, later: pd.DataFrame, columns: Columns) -> Array:
    """Count, for each later row, the earlier rows of an unfinished fold that it continues."""
    window = [*columns.group, FOLD]
    horizon = earlier[STEP].max()
    ends = earlier.sort_values(columns.time).drop_duplicates(window, keep="last")
    end = later[window].merge(ends, "left", on=window)
    steps = end[STEP].fillna(0).to_numpy()
    # A backtest that was run anew numbers its folds from 0 again.
    continues = (steps + later[STEP].to_numpy() <= horizon) | (steps == 0)
    repeated = end[columns.time].set_axis(later.index) >= later[columns.time]
    return steps if continues.all() and not repeated.any() else np.zeros(len(later))


def long_table(data: Any, y: Any, columns: Columns, axis: TimeAxis | None = None) -> LongTable:
    """Lay out any library's backtest. ``y`` has the actual values, if the backtest lacks them."""
    if isinstance(data, LongTable):
        return data
    if isinstance(data, dict):
        return _side_by_side(data, y, columns, axis)
    notes: list[Remark] = []
    if isinstance(data, Table):
        notes += map(str, data.notes)
        data = data.frame
    if libraries.holds_darts(data):
        data = libraries.from_darts(data, y, notes, one_step=columns.cutoff is None)
        y = None
        columns = replace(columns, cutoff=None, step=columns.step or STEP)
    frame = _as_frame(data, columns, notes)
    frame, columns = _with_usual_names(frame, columns, notes)
    _check_present(frame, columns, has_actuals=y is not None)
    frame, columns, axis = _with_times(frame, columns, axis)
    for name in columns.group:
        keys = pd.Index(frame[name])
        if (respelled := as_known(keys)) is not keys:
            frame[name] = respelled
    if y is not None:
        index = frame.set_index([*columns.group, columns.time]).index
        frame[columns.actual] = libraries.actual_values(y, index, [columns.actual, "target"], axis)
    frame, columns = _with_steps(frame, columns, notes)
    return LongTable(frame, columns, axis, tuple(notes))


def table_of_forecasts(
    frame: pd.DataFrame, columns: Columns, axis: TimeAxis, models: Iterable[Hashable]
) -> tuple[pd.DataFrame, Columns, dict[Any, Hashable]]:
    """Read forecasts that have no actual values, as their backtest was read, in their own order.

    Also return the column of each model that they have.
    """
    frame, columns = _with_usual_names(pd.DataFrame(frame), columns, [])
    if columns.group == () and "level" in frame and "pred" in frame:  # skforecast has no folds here
        columns = replace(columns, group=("level",))
    cutoff = columns.cutoff if columns.cutoff in frame and columns.cutoff != FOLD else None
    columns = replace(columns, cutoff=cutoff, step=columns.step if columns.step in frame else None)
    for name in (*columns.times, *columns.group):
        if name not in frame:
            raise ValueError(f"the forecasts have no column {name!r}, as the backtest had")
    frame, columns, _ = _with_times(frame, columns, axis.settled())
    models = list(models)
    found = {model: model for model in models if model in frame}
    if not found and len(models) == 1:  # a dict's backtest gave its only model the key's name
        with suppress(ValueError):
            (found[models[0]],) = _find_models(frame, columns, [])
    if not found:
        raise ValueError(f"the forecasts have none of the backtest's models, {models}")
    return frame, columns, found


def _as_frame(data: Any, columns: Columns, notes: list[Remark]) -> pd.DataFrame:
    frame = as_pandas(data, "the backtest")
    if frame.ndim != 2 or not len(frame):
        raise ValueError("the backtest must be a table with a row for each forecast")
    if isinstance(data, list) and frame.index.nlevels > 1:  # a table for each window
        windows = frame.index.get_level_values(0)
        frame = frame.droplevel(0)
        if FOLD not in frame and columns.cutoff not in frame:
            frame[FOLD] = windows
    if "len_train_window" in frame and columns.times[0] not in frame:
        frame = libraries.from_folds(frame, notes)
    if not frame.columns.is_unique:
        repeated = frame.columns[frame.columns.duplicated()][0]
        raise ValueError(f"the backtest has several columns named {repeated!r}")
    return pd.DataFrame(frame)  # AutoGluon's subclass insists on its index


def _with_usual_names(
    frame: pd.DataFrame, columns: Columns, notes: list[Remark]
) -> tuple[pd.DataFrame, Columns]:
    """Where a default names no column, look where skforecast and AutoGluon put it."""
    present = [*frame.columns, *frame.index.names]

    def instead(default: str, *others: Hashable) -> Hashable:
        return next((name for name in (default, *others) if name in present), default)

    if columns.time == "ds" and "ds" not in present:
        last = frame.index.get_level_values(-1)
        if _holds_times(last, by_fold=FOLD in frame) and "timestamp" not in frame:
            frame = frame.rename_axis([*frame.index.names[:-1], "ds"])
            notes.append("The time is in the index.")
        elif "timestamp" in frame:
            columns = replace(columns, time="timestamp")
            notes.append("The time is in 'timestamp'.")
    if columns.group == (USUAL_GROUP,) and USUAL_GROUP not in present:
        key = instead(USUAL_GROUP, "item_id", *(["level"] if FOLD in frame else []))
        if key == USUAL_GROUP:
            notes.append(f"There is no column {USUAL_GROUP!r}, so the table is one series.")
        else:
            notes.append(f"The series are named in {key!r}.")
        columns = replace(columns, group=() if key == USUAL_GROUP else (key,))
    if columns.actual == "y" and instead("y", "target") != "y":
        columns = replace(columns, actual="target")
        notes.append("The actual values are in 'target'.")
    if columns.cutoff == "cutoff":
        columns = replace(columns, cutoff=instead("cutoff", FOLD))
    levels = [name for name in frame.index.names if name in columns.roles and name not in frame]
    if levels or not frame.index.is_unique:
        frame = frame.reset_index(levels).reset_index(drop=True)
    return frame.copy(deep=False), columns


def _holds_times(labels: pd.Index, *, by_fold: bool) -> bool:
    """Beside folds, plain numbers are steps; anywhere else they may only count the rows."""
    dated = is_temporal(native(labels[:1])) or looks_like_date(str(labels[0]))
    return dated or names_time(labels.name) or (by_fold and labels[0] != 0)


def _check_present(frame: pd.DataFrame, columns: Columns, *, has_actuals: bool) -> None:
    if len(columns.roles) < len(columns.named):
        raise ValueError("actual, time, cutoff, group and exog must name different columns")
    for name in columns.predicted or ():
        if name in columns.roles:
            raise ValueError(f"column {name!r} cannot be both predicted and {columns.roles[name]}")
    wanted = columns.roles | dict.fromkeys(columns.predicted or (), "predicted")
    if has_actuals and wanted.pop(columns.actual) and columns.actual in frame:
        raise ValueError("the table holds all that a backtest needs: call fit(frame) alone")
    for name, parameter in wanted.items():
        if name not in frame:
            remedies = {
                "actual": ", or pass the series too: BacktestValidator().fit(predictions, y)",
                "cutoff": _WITHOUT_CUTOFFS,
            }
            raise ValueError(
                f"the backtest has no column {name!r}; set {parameter}= to one of "
                f"{list(frame.columns)[:30]}{remedies.get(parameter, '')}"
            )


def _numbers_folds(frame: pd.DataFrame, columns: Columns) -> bool:
    """Whether the cutoffs' column numbers the windows. One that holds dates has the cutoffs."""
    if columns.cutoff != FOLD:
        return False
    times = read_clock(pd.Index(frame[FOLD].iloc[:1].to_list())).times
    return times is None or not is_temporal(times)


def _with_times(
    frame: pd.DataFrame, columns: Columns, axis: TimeAxis | None
) -> tuple[pd.DataFrame, Columns, TimeAxis]:
    """Read the times and the cutoffs together, into two columns of one type."""
    cutoffs = (
        [] if columns.cutoff is None or _numbers_folds(frame, columns) else [frame[columns.cutoff]]
    )
    if len(columns.times) == 1:
        columns = replace(columns, time=columns.times[0])
        reading = read_times([frame[columns.time], *cutoffs], axis)
    else:
        reading = read_parts([frame[name] for name in columns.times], axis)
        if cutoffs:
            after = read_times(cutoffs, reading.axis)
            reading = Reading([reading.times, after.times], after.axis)
        frame = frame.drop(columns=columns.times)
        columns = replace(columns, time=", ".join(map(str, columns.times)))
    if cutoffs:
        frame[columns.cutoff], times = _of_one_type(reading.columns[1], reading.times)
        frame[columns.time] = times
        same_kind = type(times) is type(reading.times)
        return frame, columns, reading.axis if same_kind else TimeAxis.of(times)
    frame[columns.time] = reading.times
    return frame, columns, reading.axis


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


def _with_steps(
    frame: pd.DataFrame, columns: Columns, notes: list[Remark]
) -> tuple[pd.DataFrame, Columns]:
    """Give a column of steps ahead to a table of folds, or of forecasts one step ahead."""
    if _numbers_folds(frame, columns):
        if frame[FOLD].hasnans:
            raise ValueError(f"column {FOLD!r} is empty in row {frame[FOLD].isna().idxmax()}")
        order = pd.Series(moments(pd.Index(frame[columns.time])), frame.index)
        windows = [frame[name] for name in (*columns.group, FOLD)]
        frame[STEP] = order.groupby(windows, observed=True, dropna=False).rank("dense")
        notes.append(FROM_NEXT_STEP)
    elif columns.cutoff is None and columns.step is None:
        _check_one_step(frame, columns)
        frame[STEP] = 1
        notes.append(_IN_SAMPLE)
    else:
        return frame, columns
    return frame, replace(columns, cutoff=None, step=STEP)


def _check_one_step(frame: pd.DataFrame, columns: Columns) -> None:
    """Refuse ``cutoff=None`` for a table that shows forecasts further ahead."""
    said = "cutoff=None takes every row as one step ahead, but"
    for name in ("h", "horizon", "step"):
        steps = (
            frame.get(name) if name not in (*columns.roles, *(columns.predicted or ())) else None
        )
        if steps is not None and steps.dtype.kind in "iu" and steps.max() > 1:
            raise ValueError(f"{said} column {name!r} reaches {steps.max()}; set step={name!r}")
    for name in ("cutoff", FOLD):
        if name in frame and frame.duplicated([*columns.group, name]).any():
            raise ValueError(
                f"{said} column {name!r} shows windows of several; leave cutoff out. {ONE_WINDOW}"
            )


def _side_by_side(
    backtests: dict[Any, Any], y: Any, columns: Columns, axis: TimeAxis | None
) -> LongTable:
    """Join the backtests of several models, each under its name."""
    if not backtests:
        raise ValueError("the dict of backtests is empty")
    tables = []
    for name, backtest in backtests.items():
        try:
            tables.append(long_table(backtest, y, replace(columns, predicted=None), axis))
        except ValueError as error:
            raise ValueError(f"in the backtest of {name!r}, {error}") from error
        axis = tables[-1].axis.settled()
    shared = tables[0].columns
    parts = []
    found: list[Hashable] = []
    notes: list[Remark] = []
    named = [model for model in columns.predicted or () if model not in backtests]
    for key, table in zip(backtests, tables, strict=True):
        # pandas would spread a tuple over levels.
        name = key if isinstance(key, str | int | float | np.number) else str(key)
        if table.columns != shared:
            raise ValueError(f"the backtest of {name!r} is laid out otherwise than the first")
        present = tuple(model for model in named if model in table.frame)
        models = present or _find_models(table.frame, shared, [])
        names = {model: name if len(models) == 1 else f"{name}: {model}" for model in models}
        if clash := set(names.values()) & set(shared.roles):
            raise ValueError(f"a model cannot be named {clash.pop()!r}, as a column is")
        found += names.values()
        table = replace(table, columns=replace(shared, predicted=models)).with_models()
        bounds = {b.column: b.named_for(names[m]) for m in models for b in table.bounds(m)}
        part = table.frame[[*shared.roles, *models, *bounds]].rename(columns=names | bounds)
        parts.append(part.loc[:, ~part.columns.duplicated()])
        notes += (replace(n, model=name) if isinstance(n, FailedFolds) else n for n in table.notes)
    joined = _merged(parts, shared)
    # ``predicted`` names the column in each backtest, or picks among the keys.
    in_each = all(name in table.frame for name in columns.predicted or () for table in tables)
    columns = replace(shared, predicted=tuple(found) if in_each else columns.predicted)
    _check_present(joined, columns, has_actuals=False)
    return LongTable(joined, columns, tables[-1].axis, tuple(notes))


def _merged(parts: list[pd.DataFrame], columns: Columns) -> pd.DataFrame:
    joined = parts[0]
    forecast = [name for name in columns.roles if name not in (columns.actual, *columns.exog)]
    for part in parts[1:]:
        for name in columns.group:
            part[name] = as_known(pd.Index(part[name]), pd.Index(joined[name]))
        joined = joined.merge(part, "outer", on=forecast, suffixes=("", " again"))
        for name in columns.exog:
            joined[name] = joined[name].fillna(joined.pop(f"{name} again"))
        again = joined.pop(f"{columns.actual} again")
        actual = joined[columns.actual] = joined[columns.actual].fillna(again)
        differ = ~np.isclose(actual, again.fillna(actual), rtol=ROUNDING, atol=0, equal_nan=True)
        if differ.any():
            time = joined[columns.time][differ].iloc[0]
            raise ValueError(f"the backtests disagree on the actual value at {time}")
    return joined


def _find_models(
    frame: pd.DataFrame, columns: Columns, notes: list[Remark]
) -> tuple[Hashable, ...]:
    others = [name for name in frame.columns if name not in columns.roles]
    models = tuple(name for name in others if _holds_forecasts(frame, name))
    for forecast, signs in _ONLY_FORECAST.items():
        shown = all(any(re.fullmatch(sign, str(name)) for name in others) for sign in signs)
        if forecast in models and shown:
            models = (forecast,)
    left_out = [name for name in others if name not in models]
    if not models:
        raise ValueError(
            "the backtest has no model column: beside the actual values, times and keys it has "
            f"only {left_out}. Name a column of forecasts with predicted="
        )
    notes.append(f"The models are {', '.join(map(repr, models))}.")
    if left_out:
        notes.append(f"Not taken as models: {', '.join(map(repr, left_out))}.")
    return models


def _holds_forecasts(frame: pd.DataFrame, name: Hashable) -> bool:
    column = frame[name]
    if column.dtype == object:
        column = column.infer_objects()
    text = str(name)
    if column.dtype.kind not in "iuf" or text == "cutoff":
        return False
    if is_bound(name) or _ENDS_AS_NO_FORECAST.search(text) or _IS_NO_FORECAST.fullmatch(text):
        return False
    if text.endswith("-median") and text.removesuffix("-median") in frame:
        return False
    counts_rows = isinstance(name, str) and (names_rows(name) or text.lower() in _COUNTERS)
    return not (counts_rows and (column.dropna() % 1 == 0).all())

"""The tables that cannot be read as they are, each with its cause and the line that fixes it.

A wrong guess at the cause would send the user to a call that rejects a sound model, so the advice
rests on what the table shows.
"""

from collections.abc import Hashable
from contextlib import suppress
from typing import Any

import numpy as np
import pandas as pd

from .._core.types import Array
from .._core.wording import counted, when
from ..inputs.columns import floats
from ..inputs.names import words
from ..inputs.roles import FOLD, holds_dates
from ..inputs.time_axis import moments, read_times
from .grid import CUTOFF, STEP
from .layouts import POSITION, SOURCE
from .table import MODEL, ROUNDING, Backtest, Columns, Role, row_order

_ROWS_NAMED = 5
_STEP_WORDS = {"h", "horizon", "step", "steps", "lag", "lead", "ahead"}
_ORIGIN_WORDS = {"cutoff", "origin", "start", "created", "made", "issued", "run", "reference", "of"}
_MODEL_WORDS = {"model", "method", "algorithm", "forecaster"}
_ONE_WINDOW = (
    "If these are each window's fitted values, keep one window, drop the column that names it, "
    "and use cutoff=None"
)


def _named(labels: Any) -> str:
    shown = ", ".join(map(str, labels[:_ROWS_NAMED]))
    if len(labels) > _ROWS_NAMED:
        return f"rows {shown} and {len(labels) - _ROWS_NAMED:,} more"
    return f"rows {shown}" if len(labels) > 1 else f"row {shown}"


def _others(frame: pd.DataFrame, columns: Columns) -> list[Any]:
    taken = {*columns.roles, *(columns.predicted or ()), POSITION, SOURCE}
    return [name for name in frame if name not in taken]


# Columns


def check_present(frame: pd.DataFrame, columns: Columns, *, has_actuals: bool) -> None:
    """Refuse parameters that name no column, or the same one."""
    if len(columns.roles) < len(columns.named):
        raise ValueError("actual, time, cutoff, group and exog must name different columns")
    for name in columns.predicted or ():
        if name in columns.roles:
            raise ValueError(f"column {name!r} cannot be both predicted and {columns.roles[name]}")
    wanted = columns.roles
    if columns.model_column is None:  # or `predicted` may pick among the models in its rows
        wanted |= dict.fromkeys(columns.predicted or (), "predicted")
    if has_actuals and wanted.pop(columns.actual) and columns.actual in frame:
        raise ValueError("the table holds all that a backtest needs: call fit(frame) alone")
    # The advice on a missing cutoff needs the other columns.
    for name, parameter in sorted(wanted.items(), key=lambda item: item[1] == "cutoff"):
        if name in frame:
            continue
        choices = [each for each in frame if each not in (POSITION, SOURCE)]
        remedy = f"set {parameter}= to one of {choices[:30]}"
        if parameter == "actual":
            remedy += ", or pass the series too: BacktestValidator().fit(predictions, y)"
        elif parameter == "cutoff" and name == "cutoff":
            remedy = _origin_shown(frame, columns) or remedy + _without_origins(frame, columns)
        raise ValueError(f"the backtest has no column {name!r}; {remedy}")


def check_groups(frame: pd.DataFrame, columns: Columns) -> None:
    """Refuse a ``group`` that names no column."""
    for name in (name for name in columns.group if name not in frame):
        raise ValueError(
            f"the backtest has no column {name!r}; set group= to one of {list(frame)[:30]}"
        )


def _without_origins(frame: pd.DataFrame, columns: Columns) -> str:
    if frame.duplicated([*columns.group, *columns.times]).any():
        return ", or step= to a column of steps ahead"
    return (
        ", or step= to a column of steps ahead. Only if every forecast was made one step ahead, as "
        "fitted values are, use BacktestValidator(cutoff=None)"
    )


def _origin_shown(frame: pd.DataFrame, columns: Columns, *, beyond_one_step: bool = False) -> str:
    """Name a column that gives the forecasts' origins, with the argument that reads it."""
    for name in _others(frame, columns):
        cells = frame[name]
        if (
            cells.dtype.kind in "iu"
            and words(name)
            and set(words(name)) - {"forecast"} <= _STEP_WORDS
        ):
            if cells.min() == 0 < cells.max():
                return f"column {name!r} counts steps from 0; add 1 to it, and set step={name!r}"
            if cells.min() > 0 and cells.max() > 1:
                return f"column {name!r} reaches {cells.max()}; set step={name!r}"
    for name in _others(frame, columns) if len(columns.times) == 1 else ():
        if not (holds_dates(frame[name]) or set(words(name)) & _ORIGIN_WORDS):
            continue
        with suppress(ValueError, TypeError):  # then it holds no times
            times, origins = map(
                moments, read_times([frame[columns.times[0]], frame[name]]).columns
            )
            is_windows = frame.duplicated([*columns.group, name]).any()
            if len(np.unique(origins)) < 2 or (beyond_one_step and not is_windows):
                continue
            if (origins < times).all():
                return f"column {name!r} shows windows of several; set cutoff={name!r}"
            if _start_at_origins(times, origins) and is_windows:
                return f"column {name!r} has each window's first time; set window_start={name!r}"
    return ""


def _start_at_origins(times: Array, origins: Array) -> bool:
    firsts = pd.Series(times).groupby(origins).min()
    return bool((times >= origins).all() and (firsts == firsts.index).mean() > 0.5)


def check_one_step(frame: pd.DataFrame, columns: Columns) -> None:
    """Refuse ``cutoff=None`` for a table that shows forecasts further ahead."""
    said = "cutoff=None takes every row as one step ahead, but"
    if shown := _origin_shown(frame, columns, beyond_one_step=True):
        raise ValueError(f"{said} {shown}")
    for name in ("cutoff", FOLD):
        if name in frame and frame.duplicated([*columns.group, name]).any():
            raise ValueError(
                f"{said} column {name!r} shows windows of several; leave cutoff out. {_ONE_WINDOW}"
            )


def check_beside_steps(roles: dict[Any, Role]) -> None:
    """Refuse other forecasts beside a column for each step, since nothing gives their steps."""
    if names := [name for name, role in roles.items() if role.kind == MODEL or role.doubt]:
        raise ValueError(
            f"beside a column for each step ahead, the table has {names}, which may be forecasts "
            f"too. Pass table.drop(columns={names}). If they are forecasts one step ahead, test "
            f"them apart, with BacktestValidator(predicted={names}, cutoff=None)"
        )


def check_filled(column: pd.Series, fault: str) -> None:
    """Refuse a missing key."""
    if column.hasnans:
        raise ValueError(f"column {column.name!r} {fault} in {_named(column.index[column.isna()])}")


def checked_steps(column: pd.Series) -> Array:
    """Return a column of steps ahead as integers."""
    if column.dtype.kind == "m":
        raise ValueError(f"column {column.name!r} holds durations; step= takes a count of steps")
    steps = floats(column, f"column {column.name!r}")
    wrong = ~((steps >= 1) & (steps % 1 == 0))
    if wrong.any():
        remedy = (
            "; if the first forecast is step 0, add 1 to the column" if steps.min() == 0 else ""
        )
        raise ValueError(
            f"steps ahead are whole numbers from 1, but column {column.name!r} has "
            f"{steps[wrong][0]:g} in {_named(column.index[wrong])}{remedy}"
        )
    return steps.astype(np.int64)


# Rows


def _row_key(columns: Columns) -> list[Any]:
    return [*columns.group, *columns.times, *([] if columns.origin is None else [columns.origin])]


def named_after_models(frame: pd.DataFrame, columns: Columns) -> Hashable | None:
    """Return the first of the other columns whose name says that it names models."""
    for name in _others(frame, columns):
        parts = set(words(name)) - {"id", "name"}
        if parts and parts <= _MODEL_WORDS and frame[name].dtype.kind != "f":
            return name
    return None


def column_of_models(frame: pd.DataFrame, columns: Columns) -> Hashable | None:
    """Return such a column if it tells repeated forecasts apart."""
    name = named_after_models(frame, columns) if set(_row_key(columns)) <= set(frame) else None
    is_needed = name is not None and not _separates(frame, columns, [])
    return name if is_needed and _separates(frame, columns, [name]) else None


def _separates(frame: pd.DataFrame, columns: Columns, names: list[Any]) -> bool:
    return not frame.duplicated([*_row_key(columns), *names]).any()


def check_rows(backtest: Backtest, frame: pd.DataFrame, order: Array, *, continues: bool) -> None:
    """Refuse forecasts of the past, repeated ones, and two actual values for one time.

    In a table that ``continues`` another, numbered windows may have begun earlier.
    """

    def named(places: Any) -> str:
        return _named(frame.index[np.sort(order[places])])

    columns = backtest.columns
    origins, times = backtest.moments
    early = times <= origins if backtest.origin_kind == CUTOFF else times < origins
    if backtest.origin_kind != STEP and early.any():
        wanted = (
            "come after its cutoff" if backtest.origin_kind == CUTOFF else "reach its window_start"
        )
        raise ValueError(
            f"a forecast's time must {wanted}, and does not in {named(early)} "
            f"({_described(backtest, int(early.argmax()))}). "
            f"{_for_early_rows(columns, times, origins, early)}"
        )
    conflict = _conflicting_actuals(backtest)
    repeats = _repeats(backtest)
    if len(repeats) and not (
        continues and columns.cutoff == FOLD and _separates(frame, columns, [])
    ):
        raise ValueError(
            f"{named([repeats[0], repeats[0] + 1])} repeat one forecast "
            f"({_described(backtest, repeats[0])}); "
            f"{counted(len(repeats), 'row is a duplicate', 'rows are duplicates')}"
            f"{_for_repeats(frame, columns, of_other_series=len(conflict) > 0)}"
        )
    if len(conflict):
        first, second = backtest.actual[conflict]
        hint = "" if columns.group else "; for several series, name their column with group="
        raise ValueError(
            f"{named(conflict)} give two actual values, {first:.8g} and {second:.8g}, for "
            f"{_described(backtest, conflict[0], with_origin=False)}{hint}"
        )


def check_later_rows(later: Backtest) -> None:
    """Refuse later forecasts that repeat each other."""
    if len(repeats := _repeats(later)):
        described = _described(later, repeats[0], with_origin=False)
        raise ValueError(f"the forecasts have two rows for {described}")


def _described(backtest: Backtest, row: int, *, with_origin: bool = True) -> str:
    parts = [f"time {when(backtest.times[row])}"]
    if backtest.columns.group:
        parts.insert(0, f"series {backtest.keys.to_list()[backtest.series[row]]!r}")
    if with_origin:
        parts.append(f"{backtest.origin_kind} {when(backtest.origins[row])}")
    return ", ".join(parts)


def _for_early_rows(columns: Columns, times: Array, origins: Array, early: Array) -> str:
    if columns.cutoff is not None and _start_at_origins(times, origins):
        return (
            "Each window starts at this column's time, one step after its cutoff, so set "
            f"window_start={columns.cutoff!r} in place of cutoff"
        )
    if not pd.Series(early).groupby(origins).all().any():
        relation = ">" if columns.cutoff is not None else ">="
        kept = f"table[table[{columns.times[0]!r}] {relation} table[{columns.origin!r}]]"
        return f"Every window has forecasts too; to keep only those, pass {kept}"
    return _ONE_WINDOW


def _repeats(backtest: Backtest) -> Array:
    marks = (backtest.series, *backtest.moments)
    return np.flatnonzero(np.all([mark[1:] == mark[:-1] for mark in marks], axis=0))


def _for_repeats(frame: pd.DataFrame, columns: Columns, *, of_other_series: bool) -> str:
    """Say what tells repeated forecasts apart: their series, their model or their quantile."""
    if frame.duplicated().any() and _separates(frame.drop_duplicates(), columns, []):
        return "; they are copies, so pass table.drop_duplicates()"
    others = [
        name for name in _others(frame, columns) if 1 < frame[name].nunique() <= len(frame) / 2
    ]
    for name in others:
        values = pd.to_numeric(frame[name].astype(object), errors="coerce")
        is_quantile = values.between(0, 1, "neither").any() and (values == 0.5).any()
        if is_quantile and values.nunique() < 100 and _separates(frame, columns, [name]):
            median = frame[name][values == 0.5].iloc[0]
            median = median if isinstance(median, str) else float(median)
            kept = f"table[table[{name!r}] == {median!r}].drop(columns={name!r})"
            return f"; they are quantiles, so keep the median: {kept}"
    labels = [name for name in others if frame[name].dtype.kind not in "fmM"]
    found = next(([name] for name in labels if _separates(frame, columns, [name])), None)
    if found and not of_other_series and columns.cutoff != FOLD:
        name = repr(found[0])
        return f"; column {name} tells them apart, so if it names models, set model_column={name}"
    if of_other_series and (found or (labels and _separates(frame, columns, labels))):
        return f"; they are of several series, so set group={[*columns.group, *(found or labels)]}"
    hint = "" if columns.group else "; for several series, name their column with group="
    return f"{hint}. {_ONE_WINDOW}" if columns.cutoff == FOLD else hint


def _conflicting_actuals(backtest: Backtest) -> Array:
    """Return the first two rows that give one time different actual values, or none."""
    if backtest.is_first_of_its_time.all():
        return np.empty(0, int)
    known, times = np.flatnonzero(~np.isnan(backtest.actual)), backtest.moments[1]
    by_time = known[row_order(backtest.series[known], times[known])]
    same_time = (np.diff(backtest.series[by_time]) == 0) & (np.diff(times[by_time]) == 0)
    values = backtest.actual[by_time]
    differ = np.flatnonzero(same_time & (np.abs(np.diff(values)) > ROUNDING * np.abs(values[1:])))
    return by_time[differ[0] : differ[0] + 2] if len(differ) else differ

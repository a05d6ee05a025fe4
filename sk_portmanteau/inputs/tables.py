"""Which parts of a table are its time, its series and its values."""

from calendar import month_abbr, month_name
from dataclasses import dataclass, field, replace
from typing import Any

import numpy as np
import pandas as pd

from .._core.results import Remark
from .._core.wording import quoted
from .columns import is_numeric, is_temporal, native
from .frames import as_pandas, has_labels
from .keys import with_known_keys
from .names import names_time
from .roles import Names, Roles, dated_columns, describe_roles, find_roles, holds_dates
from .time_axis import Reading, TimeAxis, read_times
from .time_parts import COMBINATIONS, combined, read_parts
from .time_spellings import STEPS
from .timeline import read_clock, spelling_note

_MONTHS = {each.lower() for each in (*month_name[1:], *month_abbr[1:])}


@dataclass(frozen=True)
class Table:
    """Values under an index whose last level labels time, and whose others name the series.

    Attributes
    ----------
    frame
        A Series or a DataFrame, with the rows in the order given.
    labelled
        Whether the labels are the user's.
    is_time
        Whether plain numbers in the last level are known to be steps in time.
    roles
        The columns that went into the index.
    notes, warnings
        What was assumed, and what may well be wrong.
    axis
        How the times were read; None while the last level still holds the user's labels.
    """

    frame: Any
    labelled: bool = True
    is_time: bool = False
    roles: Roles = field(default_factory=Roles)
    notes: tuple[Remark, ...] = ()
    warnings: tuple[str, ...] = ()
    axis: TimeAxis | None = None

    @property
    def is_panel(self) -> bool:
        return bool(self.frame.index.nlevels > 1)

    def to_pandas(self) -> Any:
        return self.frame


def arrange(
    data: Any, name: str = "the series", roles: Roles | None = None, axis: TimeAxis | None = None
) -> Table:
    """Move the time and the keys of any container into its index. No row moves.

    ``axis`` is that of the data which these follow.
    """
    if isinstance(data, Table):
        return data
    roles = roles or Roles()
    frame = as_pandas(data, name)
    if roles.time is None and roles.values is None and frame.ndim == 2:
        if dated := dated_columns(frame):
            return _from_sheet(frame, dated, roles, name, axis)
        _refuse_months_without_years(frame, name)
    table = Table(frame, has_labels(data, frame))
    if roles != Roles():
        table = from_columns(replace(table, frame=pd.DataFrame(frame)), roles, name, axis)
    elif frame.ndim == 2 and len(frame) and frame.columns.is_unique:
        table = from_columns(table, roles, name, axis)
    if not table.is_panel or table.roles.time:
        return table
    if roles == Roles() or (axis and axis.parts):
        table = _from_levels(table, axis)
    index = with_known_keys(table.frame.index)
    return (
        table if index is table.frame.index else replace(table, frame=table.frame.set_axis(index))
    )


def _from_sheet(
    frame: pd.DataFrame, dated: list[Any], roles: Roles, name: str, axis: TimeAxis | None
) -> Table:
    """Read a row for each series and a column for each time as a panel."""
    labels = [column for column in frame if column not in dated and frame[column].dtype.kind != "f"]
    keys = list(roles.group or labels)
    if keys:
        frame = _with_named_levels(frame, Roles(group=tuple(keys)), name)
    index = frame.set_index(keys).index if keys else frame.index
    if index.has_duplicates:
        raise ValueError(
            f"{name} has a column for each time, but two rows for "
            f"{quoted(index[index.duplicated()][0])}; name the columns of its series with group="
        )
    reading = read_times([pd.Series(dated, name="time")], axis)
    rows = index.repeat(len(dated))
    levels = [rows.get_level_values(level) for level in range(rows.nlevels)]
    times = reading.times[np.tile(np.arange(len(dated)), len(index))]
    values = pd.Series(frame[dated].to_numpy().ravel()).infer_objects()
    panel = values.set_axis(pd.MultiIndex.from_arrays([*levels, times]))
    note = "The columns are the times, and each row is a series."
    return Table(panel, is_time=True, notes=(note,), axis=reading.axis)


def _refuse_months_without_years(frame: pd.DataFrame, name: str) -> None:
    months = [column for column in frame if str(column).lower() in _MONTHS]
    if len(months) >= 6 and not is_temporal(frame.index):
        raise ValueError(
            f"the columns of {name} are months, which would be tested as variables. If each row is "
            "a year of one series, pass table.to_numpy().ravel(); if each row is a series, pass "
            "table.set_axis(range(table.shape[1]), axis=1).stack(). Or name the variables with "
            "column="
        )


def from_columns(table: Table, named: Roles, name: str, axis: TimeAxis | None = None) -> Table:
    """Move the columns of time and of keys, named or found, into the index."""
    frame = _with_named_levels(table.frame, named, name)
    roles = find_roles(frame, named, name)
    notes = describe_roles(frame, named, roles)
    values = frame if len(roles.values or ()) == frame.shape[1] else frame[list(roles.values or ())]
    if not roles.time and not roles.group:
        return replace(table, frame=values, notes=notes)
    reading = time_of(frame, roles.time, axis) if roles.time else None
    index = _index_of(frame, list(roles.group or ()), reading)
    if roles.time and index.nlevels == 1 and index.has_duplicates:
        raise ValueError(
            f"{name} has duplicates among its times, first "
            f"{quoted(index[index.duplicated()][0])}; for a panel, name the column of the series "
            "with group="
        )
    return Table(
        values.set_axis(index),
        is_time=bool(roles.time),
        roles=Roles(roles.time, roles.group),
        notes=notes,
        axis=reading.axis if reading else None,
    )


def _index_of(frame: pd.DataFrame, group: list[Any], reading: Reading | None) -> pd.Index:
    """Join the columns of keys and the times with what is worth keeping of the frame's index."""
    levels = [frame.index.get_level_values(i) for i in range(frame.index.nlevels)]
    if reading:
        last = reading.times
        # Older statsforecast returns an index of keys beside a column of times.
        levels = [level for level in levels if not group and _is_key(level)]
    else:
        last = levels.pop()
        if isinstance(last, pd.RangeIndex):  # each series counts its own rows
            last = pd.Index(frame.groupby(group, observed=True, dropna=False).cumcount())
    keys = [*levels, *(frame[column] for column in group)]
    return with_known_keys(pd.MultiIndex.from_arrays([*keys, last])) if keys else last


def _is_key(level: pd.Index) -> bool:
    return level.name is not None and not names_time(level.name) and level.has_duplicates


def _with_named_levels(frame: pd.DataFrame, roles: Roles, name: str) -> pd.DataFrame:
    """Check that the named columns exist, and take out of the index those that are there."""
    for column in roles.columns:
        if column in frame.columns:
            continue
        if column not in frame.index.names:
            raise ValueError(f"{name} has no column {column!r}; it has {list(frame.columns)[:30]}")
        frame = frame.reset_index(column)
    return frame


def time_of(frame: pd.DataFrame, columns: Names, axis: TimeAxis | None = None) -> Reading:
    """Read the time from one column, or from several such as year and month."""
    return read_parts([frame[column] for column in columns], axis)


def _from_levels(table: Table, axis: TimeAxis | None) -> Table:
    """Read an index whose time is spread over its last levels, or is not the last."""
    index = table.frame.index
    levels = [index.get_level_values(level) for level in range(index.nlevels)]
    for count in range(min(index.nlevels, len(COMBINATIONS[0])), 1, -1):
        if axis is not None and count != len(axis.parts):
            continue
        together = combined(levels[-count:], axis)
        if together is not None:
            note = f"The last {count} levels of the index were read together as the time."
            table = _reindexed(table, [*levels[:-count], together.times], note)
            return replace(table, axis=together.axis)
    dated = [i for i, level in enumerate(index.levels) if holds_dates(pd.Series(level[:1]))]
    last = levels[-1]
    is_key = not is_numeric(last) or (last.name is not None and not names_time(last.name))
    if len(dated) == 1 and dated[0] < index.nlevels - 1 and is_key:
        levels.append(levels.pop(dated[0]))
        note = f"Level {dated[0]} of the index is the time, and the others name the series."
        return _reindexed(table, levels, note)
    return table


def _reindexed(table: Table, levels: list[pd.Index], note: str) -> Table:
    index = pd.MultiIndex.from_arrays(levels) if len(levels) > 1 else levels[0]
    return replace(table, frame=table.frame.set_axis(index), notes=(*table.notes, note))


def with_times(table: Table, axis: TimeAxis | None = None) -> Table:
    """Put times in place of the labels that spell them. After an ``axis`` of times, they must."""
    if table.axis is not None or not table.labelled or not len(table.frame):
        return table
    labels = native(table.frame.index.get_level_values(-1))
    must_fit = axis is not None and (axis.kind != "steps" or is_numeric(labels))
    if not must_fit and (labels.hasnans or not _may_be_times(labels)):
        return table
    reading = read_times([labels], axis, is_time=table.is_time)
    spelled = is_numeric(labels) and reading.axis.spelling != STEPS
    notes = (*table.notes, spelling_note(reading.axis.spelling)) if spelled else table.notes
    if is_numeric(labels) and not spelled:  # `read` decides whether they count time or rows
        return replace(table, axis=reading.axis)
    return replace(retimed(table, reading.times), notes=notes, axis=reading.axis)


def _may_be_times(labels: pd.Index) -> bool:
    return is_numeric(labels) or read_clock(labels.unique()).times is not None


def retimed(table: Table, times: pd.Index) -> Table:
    """Replace the last level of the index."""
    index = table.frame.index
    keys = [index.get_level_values(level) for level in range(index.nlevels - 1)]
    index = pd.MultiIndex.from_arrays([*keys, times]) if keys else times
    return replace(table, frame=table.frame.set_axis(index))

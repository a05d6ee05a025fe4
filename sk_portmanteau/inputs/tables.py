"""Which parts of a table are its time, its series and its values."""

from dataclasses import dataclass, field, replace
from typing import Any

import pandas as pd

from .._core.results import Remark
from .columns import floats, is_numeric, is_temporal, times
from .frames import as_pandas, has_labels, same_names
from .names import names_rows, names_series, names_time
from .roles import Names, Roles, describe_roles, find_roles, holds_dates
from .timeline import COMBINATIONS, combined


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
    """

    frame: Any
    labelled: bool = True
    is_time: bool = False
    roles: Roles = field(default_factory=Roles)
    notes: tuple[Remark, ...] = ()
    warnings: tuple[str, ...] = ()

    @property
    def is_panel(self) -> bool:
        return bool(self.frame.index.nlevels > 1)

    def to_pandas(self) -> Any:
        return self.frame


def arrange(data: Any, name: str = "the series", roles: Roles | None = None) -> Table:
    """Move the time and the keys of any container into its index. No row moves."""
    if isinstance(data, Table):
        return data
    roles = roles or Roles()
    frame = as_pandas(data, name)
    table = Table(frame, has_labels(data, frame))
    if roles != Roles():
        return _from_columns(replace(table, frame=pd.DataFrame(frame)), roles, name)
    if frame.ndim == 2 and len(frame) and frame.columns.is_unique:
        table = _from_columns(table, roles, name)
    return _from_levels(table) if table.is_panel and not table.roles.time else table


def _from_columns(table: Table, named: Roles, name: str) -> Table:
    frame = _with_named_levels(table.frame, named, name)
    roles = find_roles(frame, named, name)
    notes = describe_roles(frame, named, roles)
    values = frame if len(roles.values or ()) == frame.shape[1] else frame[list(roles.values or ())]
    if not roles.time and not roles.group:
        return replace(table, frame=values, notes=notes)
    index = _index_of(frame, roles)
    if roles.time and index.nlevels == 1 and index.has_duplicates:
        raise ValueError(
            f"{name} has duplicates among its times, first {index[index.duplicated()][0]}; for a "
            "panel, name the column of the series with group="
        )
    in_index = Roles(roles.time, roles.group)
    return Table(values.set_axis(index), is_time=bool(roles.time), roles=in_index, notes=notes)


def _index_of(frame: pd.DataFrame, roles: Roles) -> pd.Index:
    """Join the columns of keys and of time with what is worth keeping of the frame's index."""
    levels = [frame.index.get_level_values(i) for i in range(frame.index.nlevels)]
    group = list(roles.group or ())
    if roles.time:
        last = time_of(frame, roles.time)
        # Older statsforecast returns an index of keys beside a column of times.
        levels = [level for level in levels if not group and _is_key(level)]
    else:
        last = levels.pop()
        if isinstance(last, pd.RangeIndex):  # each series counts its own rows
            last = pd.Index(frame.groupby(group, observed=True, dropna=False).cumcount())
    keys = [*levels, *(frame[column] for column in group)]
    return pd.MultiIndex.from_arrays([*keys, last]) if keys else last


def _is_key(level: pd.Index) -> bool:
    return level.name is not None and not names_time(level.name) and level.has_duplicates


def _with_named_levels(frame: pd.DataFrame, roles: Roles, name: str) -> pd.DataFrame:
    """Check that the named columns exist, and take out of the index those that are there."""
    for column in (*(roles.time or ()), *(roles.group or ()), *(roles.values or ())):
        if column in frame.columns:
            continue
        if column not in frame.index.names:
            raise ValueError(f"{name} has no column {column!r}; it has {list(frame.columns)[:30]}")
        frame = frame.reset_index(column)
    return frame


def time_of(frame: pd.DataFrame, columns: Names) -> pd.Index:
    """Read the time from one column, or from several such as year and month."""
    if len(columns) == 1:
        return times(frame[columns[0]])
    together = combined([pd.Index(frame[column]) for column in columns])
    if together is None:
        known = "; ".join(", ".join(parts) for parts in COMBINATIONS)
        raise ValueError(f"the columns {list(columns)} spell no time; these do: {known}")
    return together


def _from_levels(table: Table) -> Table:
    """Read an index whose time is spread over its last levels, or is not the last."""
    index = table.frame.index
    levels = [index.get_level_values(level) for level in range(index.nlevels)]
    for count in range(min(index.nlevels, len(COMBINATIONS[0])), 1, -1):
        together = combined(levels[-count:])
        if together is not None:
            note = f"The last {count} levels of the index were read together as the time."
            return _reindexed(table, [*levels[:-count], together], note)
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


def target_for_sktime(y: Any, earlier: Any = None) -> Any:
    """Return a target as sktime's forecasters take it: a long table's time and keys in an index.

    A frame of variables is returned untouched, as is one with the columns of the ``earlier`` data.
    """
    frame = as_pandas(y, "y")
    if frame is not y and has_labels(y, frame):  # sktime's own Polars format
        return y
    if frame is y and (_holds_only_variables(y) or same_names(y, getattr(earlier, "columns", ()))):
        return y
    table = _from_columns(Table(frame), Roles(), "y")
    moved = bool(table.roles.time or table.roles.group)
    if frame is y and not moved:
        return y
    columns = {name: floats(values, f"column {name!r}") for name, values in table.frame.items()}
    frame = pd.DataFrame(columns, table.frame.index)
    return _in_time_order(frame) if moved else frame


def _holds_only_variables(frame: pd.DataFrame) -> bool:
    """Whether sktime takes a frame as it is, and none of its columns can be a time or a key."""
    if not frame.index.is_unique or not all(dtype.kind in "biuf" for dtype in frame.dtypes):
        return False
    if frame.index.nlevels > 1 or is_temporal(frame.index) or not names_rows(frame.index.name):
        return True
    return not any(
        is_temporal(times(values)) or not (values % 1).any()
        for name, values in frame.items()
        if (names_time(name) or names_series(name)) and not values.hasnans
    )


def regressors_for_sktime(X: Any, y: Any, *, by_columns: bool) -> Any:
    """Return regressors as sktime's forecasters take them, beside the converted target ``y``.

    With ``by_columns``, those that the index of ``y`` is named after move into the index.
    """
    frame = as_pandas(X, "X")
    if frame is not X and has_labels(X, frame):
        return X
    *group, time = getattr(y, "index", pd.Index([])).names
    if not by_columns or time is None or not all(level in frame for level in (*group, time)):
        return frame
    return _in_time_order(_from_columns(Table(frame), Roles((time,), tuple(group)), "X").frame)


def is_indexed_like(X: Any, y: Any) -> bool:
    """Whether regressors have a row under every label of the target."""
    if not isinstance(X, pd.DataFrame) or not isinstance(y, pd.Series | pd.DataFrame):
        return False
    return X.index.nlevels == y.index.nlevels and bool(y.index.isin(X.index).all())


def _in_time_order(frame: pd.DataFrame) -> pd.DataFrame:
    frame = frame.sort_index()
    if isinstance(frame.index, pd.DatetimeIndex):  # forecasters need the frequency
        frame.index = pd.DatetimeIndex(frame.index, freq="infer")
    return frame

"""Which parts of a table are its time, its series and its values."""

from collections.abc import Hashable
from dataclasses import dataclass, field, replace
from typing import Any

import numpy as np
import pandas as pd

from .columns import floats, is_numeric, is_temporal, native, times
from .frames import as_pandas, has_labels
from .names import names_time, words
from .text_times import looks_like_date
from .time_grid import grid
from .time_parts import COMBINATIONS, combined, part_named

#: The names in the long tables of statsforecast, mlforecast, neuralforecast and Prophet.
_USUAL_TIME = "ds"
_USUAL_GROUP = "unique_id"
_USUAL_CUTOFF = "cutoff"

Names = tuple[Hashable, ...]


@dataclass(frozen=True)
class Roles:
    """The columns that hold the time, name the series and are tested. None is to be found."""

    time: Names | None = None
    group: Names | None = None
    values: Names | None = None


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
    notes: tuple[str, ...] = ()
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


def _from_columns(table: Table, roles: Roles, name: str) -> Table:
    frame = _with_named_levels(table.frame, roles, name)
    time = roles.time or _time_columns(frame, roles)
    group = roles.group
    if group is None:
        group = _group_columns(frame, time, roles)
    values = roles.values or tuple(c for c in frame.columns if c not in (*time, *group))
    if not values:
        raise ValueError(f"{name} has no column to test beside its time and its series")
    if not time and not group:
        return replace(table, frame=frame[list(values)]) if roles.values else table
    kept_levels = [frame.index.get_level_values(i) for i in range(frame.index.nlevels)]
    if not time:
        last = kept_levels[-1]
        if isinstance(frame.index, pd.RangeIndex):  # each series counts its own rows
            last = frame.groupby(list(group), observed=True, dropna=False).cumcount().to_numpy()
        kept_levels = kept_levels[:-1]
    else:
        last = time_of(frame, time)
        # An index of keys beside a column of times, as older statsforecast returns.
        kept_levels = [level for level in kept_levels if not group and _is_key(level)]
    keys = [*kept_levels, *(frame[column] for column in group)]
    index = pd.MultiIndex.from_arrays([*keys, last]) if keys else last
    if time and not keys and index.has_duplicates:
        raise ValueError(
            f"{name} has duplicates among its times, first {index[index.duplicated()][0]}; for a "
            "panel, name the column of the series with group="
        )
    notes = _assumed(roles, Roles(time, group, values))
    frame = frame[list(values)].set_axis(index)
    return Table(frame, is_time=bool(time), roles=Roles(time, group), notes=notes)


def _is_key(level: pd.Index) -> bool:
    return level.name is not None and level.has_duplicates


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


def _holds_dates(column: pd.Series) -> bool:
    if column.dtype.kind in "biuf":
        return False
    first = pd.Index(column.iloc[:100].dropna())
    return len(first) > 0 and (is_temporal(native(first)) or looks_like_date(str(first[0])))


def _time_columns(frame: pd.DataFrame, roles: Roles) -> Names:
    """Find the time among the columns; none if it is in the index, or nowhere."""
    if is_temporal(native(frame.index.get_level_values(-1)[:1])):
        return ()
    free = [c for c in frame.columns if c not in (*(roles.group or ()), *(roles.values or ()))]
    dated = tuple(column for column in free if _holds_dates(frame[column]))
    if _USUAL_CUTOFF in free and not roles.values and (_USUAL_TIME in free or len(dated) > 1):
        raise ValueError(
            f"a table with a {_USUAL_CUTOFF!r} column is a backtest: pass it to BacktestValidator"
        )
    if _USUAL_TIME in free and (_USUAL_GROUP in frame or _counts_time(frame[_USUAL_TIME])):
        return (_USUAL_TIME,)
    if len(dated) > 1:
        raise ValueError(f"the columns {list(dated)} all hold times; name one with time=")
    return dated or _numeric_time_columns(frame, free, roles)


def _numeric_time_columns(frame: pd.DataFrame, free: list[Hashable], roles: Roles) -> Names:
    by_part = {part_named(column): column for column in free if len(words(column)) == 1}
    for parts in COMBINATIONS:
        columns = tuple(by_part[part] for part in parts if part in by_part)
        if (
            len(columns) == len(parts)
            and combined([pd.Index(frame[c]) for c in columns]) is not None
        ):
            return columns
    # A variable may be called "time" too, so the values must also count like a clock.
    keyed = bool(roles.group) or _USUAL_GROUP in frame or any(_is_text(frame[c]) for c in free)
    counting = [
        column
        for column in free
        if names_time(column) and _counts_time(frame[column], may_repeat=keyed)
    ]
    return tuple(counting) if len(counting) == 1 and frame.shape[1] > 1 else ()


def _counts_time(column: pd.Series, *, may_repeat: bool = True) -> bool:
    if not is_numeric(column):
        return True
    if column.hasnans or not (may_repeat or column.is_unique):
        return False
    steps = times(column.drop_duplicates()).sort_values()
    if steps.dtype.kind == "f":
        return False
    placed = grid(steps)
    return is_temporal(steps) or placed.note is None


def _is_text(column: pd.Series) -> bool:
    if isinstance(column.dtype, pd.CategoricalDtype):
        return True
    return pd.api.types.infer_dtype(column.iloc[:100]) == "string" and not _holds_dates(column)


def _group_columns(frame: pd.DataFrame, time: Names, roles: Roles) -> Names:
    free = [c for c in frame.columns if c not in (*time, *(roles.values or ()))]
    if _USUAL_GROUP in free:
        return (_USUAL_GROUP,)
    labels = frame[list(time)] if time else frame.index
    texts = tuple(column for column in free if _is_text(frame[column]))
    if not texts or not (labels.duplicated().any() or (time and frame[texts[0]].nunique() == 1)):
        return ()
    if len(texts) > 1:
        raise ValueError(f"any of the columns {list(texts)} may name the series; say with group=")
    return texts


def _assumed(given: Roles, used: Roles) -> tuple[str, ...]:
    def listed(columns: Names | None) -> str:
        return ", ".join(map(repr, columns or ()))

    notes = []
    if used.time and not given.time:
        notes.append(f"The time is in {listed(used.time)}.")
    if used.group and not given.group:
        notes.append(f"The series are named in {listed(used.group)}.")
    if len(used.values or ()) > 1 and not given.values:
        notes.append(f"{listed(used.values)} are tested together; column= picks among them.")
    return tuple(notes)


def _from_levels(table: Table) -> Table:
    """Read an index whose time is spread over its last levels, or is not the last."""
    index = table.frame.index
    levels = [index.get_level_values(level) for level in range(index.nlevels)]
    for count in range(min(index.nlevels, len(COMBINATIONS[0])), 1, -1):
        together = combined(levels[-count:])
        if together is not None:
            note = f"The last {count} levels of the index were read together as the time."
            return _reindexed(table, [*levels[:-count], together], note)
    dated = [i for i, level in enumerate(index.levels) if _holds_dates(pd.Series(level[:1]))]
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


def for_sktime(data: Any, name: str, like: Any = None) -> Any:
    """Return data as sktime's forecasters take them: a frame's time and keys in a sorted index.

    What sktime reads itself is returned untouched. For regressors, ``like`` is the converted
    target: only the columns that its index is named after move, and the rest keep their types.
    """
    if data is None or isinstance(data, np.ndarray | list):
        return data
    frame = as_pandas(data, name)
    if frame.ndim == 1 or (frame is not data and has_labels(data, frame)):
        return data if frame.ndim == 2 else frame
    if like is None:
        table = _from_columns(Table(frame), Roles(), name)
        moved = table.frame is not frame
        if moved or frame is not data:
            columns = {c: floats(x, f"column {c!r}") for c, x in table.frame.items()}
            frame = pd.DataFrame(columns, table.frame.index)
    else:
        *group, time = getattr(like, "index", pd.Index([])).names
        moved = time is not None and all(level in frame for level in (*group, time))
        if moved:
            frame = _from_columns(Table(frame), Roles((time,), tuple(group)), name).frame
    return frame.sort_index() if moved else frame

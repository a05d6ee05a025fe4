"""Which columns of a frame hold the time, name the series, and are to be tested."""

import re
from collections.abc import Hashable
from dataclasses import dataclass

import pandas as pd

from .._core.exceptions import UntestableError
from .._core.results import Note, Remark
from .columns import is_numeric, is_temporal, native
from .names import names_series, names_time, words
from .time_axis import times
from .time_parts import COMBINATIONS, combined, part_named
from .time_spellings import looks_like_date
from .timeline import grid

#: The names in the long tables of statsforecast, mlforecast, neuralforecast and Prophet.
_USUAL_TIME = "ds"
_USUAL_GROUP = "unique_id"
_USUAL_CUTOFF = "cutoff"
#: skforecast numbers the windows of a backtest, and gives no cutoff.
FOLD = "fold"
#: How many cells are looked at to tell the kind of a column.
_SAMPLE = 100
_YEAR_AND_MONTH = re.compile(r"(19|20)\d\d(0[1-9]|1[0-2])")
_FEWEST_DATED = 3

Names = tuple[Hashable, ...]


@dataclass(frozen=True)
class Roles:
    """The columns that hold the time, name the series and are tested. None is to be found."""

    time: Names | None = None
    group: Names | None = None
    values: Names | None = None

    @property
    def columns(self) -> Names:
        return (*(self.time or ()), *(self.group or ()), *(self.values or ()))

    def can_index(self, frame: pd.DataFrame) -> bool:
        """Whether there are columns of time, and a frame has those and the columns of keys."""
        names = (*(self.time or ()), *(self.group or ()))
        return bool(self.time) and all(name is not None and name in frame for name in names)


@dataclass(frozen=True)
class TestedTogether(Note):
    """Several columns were taken as the variables of one series."""

    columns: Names
    beside_others: bool

    def __str__(self) -> str:
        remedy = "column= picks among them" if self.beside_others else "see time= and group="
        return f"{_listed(self.columns)} are tested together; {remedy}."


def _listed(columns: Names) -> str:
    return ", ".join(map(repr, columns))


def find_roles(frame: pd.DataFrame, named: Roles, name: str) -> Roles:
    """Complete the roles that the user named. Time and keys may be in the index, or nowhere."""
    taken = named.columns
    free = [c for c in frame.columns if c not in taken and not _copies_index(frame, c)]
    time = named.time or _time_columns(frame, free, named)
    free = [column for column in free if column not in time]
    group = _group_columns(frame, free, time) if named.group is None else named.group
    values = named.values or tuple(column for column in free if column not in group)
    if not values:
        raise ValueError(f"{name} has no column to test beside its time and its series")
    texts = [column for column in values if _is_text(frame[column])]
    if texts and len(texts) < len(values):
        raise UntestableError(
            f"column {texts[0]!r} must be numeric; got text. Name what to test with column="
        )
    return Roles(time, group, values)


def describe_roles(frame: pd.DataFrame, named: Roles, used: Roles) -> tuple[Remark, ...]:
    """Return a note for each role that was not named."""
    notes: list[Remark] = []
    if used.time and not named.time:
        notes.append(f"The time is in {_listed(used.time)}.")
    if used.group and not named.group:
        notes.append(f"The series are named in {_listed(used.group)}.")
    values = used.values or ()
    if len(values) > 1 and not named.values:
        if len(values) < frame.shape[1]:
            notes.append(TestedTogether(values, beside_others=True))
        elif any(names_time(column) or names_series(column) for column in values):
            notes.append(TestedTogether(values, beside_others=False))
    return tuple(notes)


def holds_dates(column: pd.Series) -> bool:
    """Whether a column starts with dates, as text or as objects."""
    if column.dtype.kind in "biuf":
        return False
    first = pd.Index(column.iloc[:_SAMPLE].dropna())
    return len(first) > 0 and (is_temporal(native(first)) or looks_like_date(str(first[0])))


def dated_columns(frame: pd.DataFrame, *, continues: bool = False) -> list[Hashable]:
    """Return the columns of a sheet that has one for each time; none for any other table.

    One is enough in a sheet that ``continues`` another.
    """
    dated = [
        name
        for name in frame.columns
        if (looks_like_date(str(name)) or _YEAR_AND_MONTH.fullmatch(str(name)))
        and not isinstance(name, tuple)
    ]
    runs_down = is_temporal(native(frame.index[:1].get_level_values(-1)))
    return dated if (continues or len(dated) >= _FEWEST_DATED) and not runs_down else []


def _copies_index(frame: pd.DataFrame, column: Hashable) -> bool:
    """Whether a column repeats the dates of the index, as `set_index(drop=False)` leaves it."""
    return holds_dates(frame[column]) and pd.Index(frame[column]).equals(frame.index)


def _is_text(column: pd.Series) -> bool:
    if isinstance(column.dtype, pd.CategoricalDtype):
        return not is_numeric(column.cat.categories) and not holds_dates(column)
    return pd.api.types.infer_dtype(column.iloc[:_SAMPLE]) == "string" and not holds_dates(column)


def _may_be_key(column: pd.Series) -> bool:
    if _is_text(column) or isinstance(column.dtype, pd.CategoricalDtype):
        return True
    return names_series(column.name) and column.dtype.kind in "iu" and not column.is_unique


def _time_columns(frame: pd.DataFrame, free: list[Hashable], named: Roles) -> Names:
    if is_temporal(native(frame.index[:1].get_level_values(-1))):
        return ()
    dated = tuple(column for column in free if holds_dates(frame[column]))
    if _USUAL_CUTOFF in free and not named.values and (_USUAL_TIME in free or len(dated) > 1):
        raise ValueError(
            f"a table with a {_USUAL_CUTOFF!r} column is a backtest: pass it to BacktestValidator"
        )
    if _USUAL_TIME in free and (_USUAL_GROUP in frame or _counts_time(frame[_USUAL_TIME])):
        return (_USUAL_TIME,)
    if len(dated) > 1:
        raise ValueError(f"the columns {list(dated)} all hold times; name one with time=")
    return dated or _calendar_columns(frame, free) or _counting_column(frame, free, named)


def _calendar_columns(frame: pd.DataFrame, free: list[Hashable]) -> Names:
    """Find columns such as year and month."""
    by_part = {part_named(column): column for column in free if len(words(column)) == 1}
    for parts in COMBINATIONS:
        if all(part in by_part for part in parts):
            columns = tuple(by_part[part] for part in parts)
            if combined([pd.Index(frame[column]) for column in columns]) is not None:
                return columns
    return ()


def _counting_column(frame: pd.DataFrame, free: list[Hashable], named: Roles) -> Names:
    """Find numbers that are named like time and count like it; a variable may have that name."""
    candidates = [column for column in free if names_time(column) and is_numeric(frame[column])]
    if not candidates or frame.shape[1] == 1:
        return ()
    may_repeat = bool(named.group) or any(_may_be_key(frame[column]) for column in free)
    counting = tuple(
        column
        for column in candidates
        if (may_repeat or frame[column].is_unique) and _counts_time(frame[column])
    )
    return counting if len(counting) == 1 else ()


def _counts_time(column: pd.Series) -> bool:
    if not is_numeric(column):
        return True
    if column.hasnans:
        return False
    steps = times(column.drop_duplicates()).sort_values()
    return is_temporal(steps) or (steps.dtype.kind != "f" and grid(steps).note is None)


def _group_columns(frame: pd.DataFrame, free: list[Hashable], time: Names) -> Names:
    if _USUAL_GROUP in free:
        return (_USUAL_GROUP,)
    keys = tuple(column for column in free if _may_be_key(frame[column]))
    if not keys:
        return ()
    labels = frame[list(time)] if time else frame.index
    names_one_series = bool(time) and frame[keys[0]].nunique() == 1
    if not (labels.duplicated().any() or names_one_series):
        return ()
    if len(keys) > 1:
        raise ValueError(
            f"any of the columns {list(keys)} may name the series; choose one with group="
        )
    return keys

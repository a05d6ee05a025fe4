"""A series, a panel or their regressors as users have them, to float64 values in time order."""

from collections.abc import Sequence
from dataclasses import dataclass, field, replace
from typing import Any

import narwhals.stable.v2 as nw
import numpy as np
import pandas as pd

from .._core.estimator import warn_caller
from .._core.exceptions import DiagnosticWarning, UntestableError
from .._core.types import Array
from .columns import floats, is_numeric, is_temporal, native
from .frames import as_pandas, has_labels, same_names
from .keys import with_known_keys
from .roles import Roles
from .tables import Table, arrange, retimed, time_of, with_times
from .time_axis import TimeAxis
from .timeline import REORDERED, Clock, Timeline, read_clock, timeline


@dataclass(frozen=True)
class Observations:
    """One series, read once.

    Attributes
    ----------
    values
        Shape (time, variable), in time order; NaN where missing.
    timeline
        The labels, times, gaps and season, and what was assumed about them.
    columns
        The variables' names.
    labelled
        Whether the labels are the user's.
    roles
        The columns that the labels came from, if they did.
    axis
        How those were read, so that regressors are read alike.
    """

    values: Array
    timeline: Timeline
    columns: tuple[Any, ...]
    labelled: bool = True
    roles: Roles = field(default_factory=Roles)
    axis: TimeAxis | None = None

    @property
    def index(self) -> pd.Index:
        """The user's labels, in time order."""
        return self.timeline.labels

    @property
    def order(self) -> Array | slice:
        """The rows that the values came from."""
        return self.timeline.order

    def to_pandas(self) -> Any:
        return to_pandas(self.values, self.index, self.columns)

    def in_order_of(self, columns: Sequence[Any]) -> "Observations":
        """Put the variables in this order, if these are their names."""
        if len(columns) < 2 or not same_names(self.columns, columns):
            return self
        positions = [self.columns.index(name) for name in columns]
        return replace(self, values=self.values[:, positions], columns=tuple(columns))

    def relabelled(self, index: pd.Index) -> "Observations":
        """Give bare values increasing labels. Their regressors still go by position."""
        return replace(self, timeline=timeline(read_clock(index, is_time=True)))


def to_pandas(values: Array, index: pd.Index, columns: tuple[Any, ...]) -> Any:
    """Return a Series for one variable and a DataFrame for several."""
    if len(columns) == 1:
        return pd.Series(values[:, 0], index=index, name=columns[0], copy=True)
    return pd.DataFrame(values, index=index, columns=list(columns), copy=True)


def column_names(frame: Any) -> tuple[Any, ...]:
    """Return the names of the variables of a Series or a DataFrame."""
    return (frame.name,) if frame.ndim == 1 else tuple(frame.columns)


def matrix(frame: Any, name: str) -> Array:
    """Return a Series or a DataFrame as float64 of shape (row, variable)."""
    if frame.ndim == 1:
        return floats(frame, name)[:, None]
    return np.column_stack([floats(column, f"column {c!r}") for c, column in frame.items()])


def read(data: Any, name: str = "the series") -> Observations:
    """Read one series, of one or several variables. Observations are returned as they are."""
    if isinstance(data, Observations):
        return data
    table = arrange(data, name)
    if table.is_panel:
        raise ValueError(f"{name} must be a single series here; got a panel")
    if not table.frame.size:
        raise UntestableError(f"{name} is empty")
    values = matrix(table.frame, name)
    line = timeline(read_clock(table.frame.index, is_time=table.is_time, is_read=bool(table.axis)))
    line = replace(
        line, notes=(*table.notes, *line.notes), warnings=(*table.warnings, *line.warnings)
    )
    columns = column_names(table.frame)
    return Observations(values[line.order], line, columns, table.labelled, table.roles, table.axis)


def row_positions(table: Table, data: Observations, name: str) -> Array:
    """Return the row of ``table`` for each observation: by label if both have labels."""
    labels = table.frame.index
    # Beside a column of times, an index of plain numbers only counts the rows.
    counts_rows = bool(data.roles.time) and not table.roles.time
    clock = read_clock(labels, is_time=table.is_time, is_read=bool(table.axis))
    if not (table.labelled and data.labelled) or (counts_rows and clock.times is None):
        if len(labels) != len(data.index):
            raise UntestableError(
                f"{name} has {len(labels)} rows; the series has {len(data.index)}"
            )
        return np.arange(len(labels))[data.order]
    if not clock.labels.is_unique:
        repeated = clock.labels[clock.labels.duplicated()][0]
        raise UntestableError(f"the index of {name} has duplicates, first {repeated}")
    rows = clock.labels.get_indexer(data.index)
    if (rows < 0).any() and clock.times is not None and data.timeline.times is not None:
        rows = clock.times.get_indexer(data.timeline.times)  # spelled in another way
    if (rows < 0).any():
        raise UntestableError(f"{name} has no row for {data.index[rows.argmin()]}")
    return rows


def arranged_like(exog: Any, series: Table | Observations, name: str) -> Table:
    """Arrange regressors by the columns that gave their series its time, if they have them."""
    if isinstance(exog, Table):
        return exog
    converted = as_pandas(exog, name)
    frame = pd.DataFrame(converted)
    if series.roles.can_index(frame):
        return arrange(frame, name, series.roles, series.axis and series.axis.settled())
    return Table(frame, has_labels(exog, converted))


def matching_rows(exog: Any, y: Any, data: Observations, name: str = "exog") -> Any:
    """Return the regressors that go with ``data``, as a DataFrame on its index."""
    if exog is None:
        return None
    table = arranged_like(exog, data, name)
    return table.frame.iloc[row_positions(table, data, name)].set_axis(data.index)


def extended(old: Any, new: Any) -> Any:
    """Append new observations; those with a known label replace the old ones."""
    if new is None:
        return old
    later = as_pandas(new)
    if old is None:
        return later
    return _appended(as_pandas(old), Table(later, has_labels(new, later)))


def extended_table(old: Any, new: Any, roles: Roles) -> Any:
    """Do as `extended` does, for tables that may hold their time and keys in columns."""
    if old is None or new is None:
        return extended(old, new)
    earlier = arrange(old, roles=roles)
    if earlier.roles.time:  # a few new rows may be too few to tell the columns by
        roles = replace(earlier.roles, values=column_names(earlier.frame))
    timed = with_times(earlier)
    later = arrange(new, "the new observations", roles, timed.axis)
    if earlier.roles.group and not earlier.roles.time and not later.is_time:
        rows = pd.concat([as_pandas(old), as_pandas(new)])
        if not is_temporal(rows.index):  # each series counts its own rows
            return rows.reset_index(drop=True)
    keys = with_known_keys(later.frame.index, earlier.frame.index)
    later = replace(later, frame=later.frame.set_axis(keys))
    timed_later = with_times(later, timed.axis) if timed.axis else later
    if not (timed.axis and timed_later.axis) or _can_keep_labels(earlier, later):
        return replace(earlier, frame=_appended(earlier.frame, later))
    times = timed_later.axis.reread(timed.frame.index.get_level_values(-1), timed.axis)
    joined = _appended(retimed(timed, times).frame, timed_later)
    return replace(timed, frame=joined, axis=timed_later.axis)


def _can_keep_labels(earlier: Table, later: Table) -> bool:
    """Whether both still have the user's labels, in one spelling."""
    if earlier.axis or later.axis:
        return False
    first, second = (native(table.frame.index.get_level_values(-1)) for table in (earlier, later))
    if is_numeric(first) or is_numeric(second):
        return is_numeric(first) and is_numeric(second)
    if is_temporal(first) or is_temporal(second):
        return bool(first.dtype == second.dtype)
    return read_clock(first.append(second).unique()).times is not None


def _appended(earlier: Any, table: Table) -> Any:
    later = table.frame
    if not table.labelled and not table.is_panel:
        if earlier.index.dtype.kind not in "iu":
            raise ValueError("new observations need a time index, as the earlier ones had")
        later = later.set_axis(earlier.index.max() + 1 + np.arange(len(later)))
    if later.ndim == 1 or earlier.ndim == 1:
        later = _shaped_like(earlier, later)
    if rewrites_the_start(earlier, later):
        warn_caller(
            f"The {len(later)} new rows are numbered from 0, so they replace the first ones. To "
            f"append them, number them from {earlier.index[-1] + 1}.",
            DiagnosticWarning,
        )
    joined = pd.concat([earlier[~earlier.index.isin(later.index)], later])
    labels = joined.index.get_level_values(-1)
    in_order = earlier.index.is_monotonic_increasing or earlier.index.nlevels > 1
    if is_temporal(labels) or (in_order and is_numeric(labels)):
        return joined.sort_index()
    return joined


def rewrites_the_start(earlier: Any, later: Any) -> bool:
    """Whether fewer and other values come under the first row numbers, as after reset_index."""
    rows = pd.RangeIndex(len(later))
    if not 0 < len(later) < len(earlier) or later.index.name is not None:
        return False
    if not (later.index.equals(rows) and earlier.index[: len(later)].equals(rows)):
        return False
    first, second = (pd.DataFrame(each.to_numpy()) for each in (earlier.iloc[: len(later)], later))
    return not first.equals(second)


def _shaped_like(earlier: Any, later: Any) -> Any:
    n_earlier = len(column_names(earlier))
    n_later = len(column_names(later))
    if n_earlier != n_later:
        raise ValueError(f"the new observations have {n_later} variables, not {n_earlier}")
    column = pd.DataFrame(later).iloc[:, 0]
    return column.rename(earlier.name) if earlier.ndim == 1 else column.to_frame(earlier.columns[0])


def take_rows(features: Any, positions: Array | list[int]) -> Any:
    """Return rows of a pandas, Polars or Arrow frame, a sparse matrix or an array."""
    if isinstance(features, pd.DataFrame | pd.Series):
        return features.iloc[positions]
    foreign = nw.from_native(features, pass_through=True, eager_only=True)
    if isinstance(foreign, nw.DataFrame):
        return foreign[np.asarray(positions), :].to_native()
    return features[positions]


def matching_features(exog: Any, data: Observations, name: str = "exog") -> Any:
    """Return the features that go with ``data``, in its order."""
    if isinstance(exog, pd.DataFrame | pd.Series):
        features = pd.DataFrame(exog)
        table = Table(features)
        if data.roles.time and all(column in features for column in data.roles.time):
            axis = data.axis and data.axis.settled()
            timed = features.set_axis(time_of(features, data.roles.time, axis).times)
            table = Table(timed, is_time=True, roles=data.roles)
        rows = take_rows(features, row_positions(table, data, name))
        return rows.set_axis(data.index) if exog.ndim == 2 else rows.to_numpy()
    foreign = nw.from_native(exog, pass_through=True)
    if isinstance(foreign, nw.LazyFrame):
        features = foreign.collect().to_native()
    elif isinstance(foreign, nw.DataFrame):
        features = exog
    elif hasattr(exog, "tocsr"):
        features = exog.tocsr()
    else:
        features = np.asarray(exog).reshape(len(exog), -1)
    unlabelled = Table(pd.DataFrame(index=range(features.shape[0])), labelled=False)
    return take_rows(features, row_positions(unlabelled, data, name))


@dataclass(frozen=True)
class Panel:
    """Series in order of first appearance; for one that cannot be read, the reason."""

    keys: pd.Index
    series: tuple[Observations | UntestableError, ...]


@dataclass(frozen=True)
class Groups:
    """The keys of a panel in order of first appearance, and the rows of each."""

    keys: pd.Index
    rows: list[Array]


def groups(index: pd.MultiIndex) -> Groups:
    """Group rows by every level but the last."""
    codes = index.codes[0]
    for level in range(1, index.nlevels - 1):
        # Missing keys have code -1, so a level has one value more than it lists.
        paired = codes.astype(np.int64) * (len(index.levels[level]) + 1) + index.codes[level]
        codes = pd.factorize(paired)[0]
    codes = pd.factorize(codes)[0]
    order = np.argsort(codes, kind="stable")
    ends = np.bincount(codes).cumsum()
    starts = np.r_[0, ends][:-1]
    keys = index[order[starts]].droplevel(-1)
    if isinstance(keys, pd.CategoricalIndex) and not keys.hasnans:
        keys = keys.astype(keys.categories.dtype)
    return Groups(keys, [order[start:end] for start, end in zip(starts, ends, strict=True)])


def split_panel(frame: Any) -> dict[Any, Any]:
    """Return each series of a pandas panel by its key, unread."""
    grouped = groups(frame.index)
    flat = frame.set_axis(frame.index.get_level_values(-1))
    return {key: flat.take(rows) for key, rows in zip(grouped.keys, grouped.rows, strict=True)}


def read_panel(table: Table, name: str = "the series") -> Panel:
    """Read every series. Labels are parsed once, and series with the same ones share a grid."""
    if not table.frame.size:
        raise UntestableError("the panel is empty")
    index = table.frame.index.remove_unused_levels()
    grouped = groups(index)
    is_time = table.is_time or _counts_steps(index, grouped)
    clock = read_clock(index.levels[-1], is_time=is_time, is_read=bool(table.axis))
    label_codes = np.asarray(index.codes[-1])
    columns = column_names(table.frame)
    try:
        values = matrix(table.frame, name)
    except UntestableError:  # a bad value rules out its own series only
        values = None
    timelines = _Timelines(clock)
    series: list[Observations | UntestableError] = []
    for rows in grouped.rows:
        try:
            line = timelines.of(label_codes[rows])
            rows = rows[line.order]
            if values is None:
                part = matrix(table.frame.iloc[rows].set_axis(line.labels), name)
            else:
                part = values[rows]
            series.append(Observations(part, line, columns, table.labelled))
        except UntestableError as error:
            series.append(error)
    return Panel(grouped.keys, tuple(series))


class _Timelines:
    """Works out a timeline once for all series that have its labels, in whatever order."""

    def __init__(self, clock: Clock) -> None:
        self._clock = clock
        self._ranks = None if clock.times is None else clock.times.argsort().argsort()
        self._known: dict[bytes, Timeline] = {}

    def of(self, codes: Array) -> Timeline:
        """Return the timeline of rows that have these of the clock's labels."""
        if codes.min() < 0:
            raise UntestableError(f"the time index has a missing label at row {codes.argmin()}")
        if self._ranks is None or codes.tobytes() in self._known:
            return self._shared(codes)
        order = self._ranks[codes].argsort()
        line = self._shared(codes[order])
        if (order[:-1] < order[1:]).all():
            return line
        return replace(line, order=order, notes=(*line.notes, REORDERED))

    def _shared(self, codes: Array) -> Timeline:
        signature = codes.tobytes()
        if signature not in self._known:
            self._known[signature] = timeline(self._clock.take(codes))
        return self._known[signature]


def _counts_steps(index: pd.MultiIndex, grouped: Groups) -> bool:
    """Whether unnamed numbers are steps: shuffled series share theirs, as row numbers cannot."""
    interleaved = any(rows[-1] - rows[0] >= len(rows) for rows in grouped.rows)
    return interleaved and len(index.levels[-1]) < len(index)

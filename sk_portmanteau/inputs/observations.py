"""One series as users have it, to frozen float64 observations in time order."""

from collections.abc import Sequence
from dataclasses import dataclass, field, replace
from typing import Any

import numpy as np
import pandas as pd

from .._exceptions import UntestableError
from .._types import Array
from .columns import floats, is_numeric, is_temporal
from .frames import as_pandas, has_labels, same_names
from .tables import Roles, Table, arrange
from .timeline import Timeline, read_clock, timeline

__all__ = ["Observations", "as_pandas", "extended", "matching_rows", "read", "to_pandas"]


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
    """

    values: Array
    timeline: Timeline
    columns: tuple[Any, ...]
    labelled: bool = True
    roles: Roles = field(default_factory=Roles)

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
    line = timeline(read_clock(table.frame.index, is_time=table.is_time))
    line = replace(
        line, notes=(*table.notes, *line.notes), warnings=(*table.warnings, *line.warnings)
    )
    columns = column_names(table.frame)
    return Observations(values[line.order], line, columns, table.labelled, table.roles)


def row_positions(table: Table, data: Observations, name: str) -> Array:
    """Return the row of ``table`` for each observation: by label if both have labels."""
    labels = table.frame.index
    # Beside a column of times, an index of plain numbers only counts the rows.
    counts_rows = bool(data.roles.time) and not table.roles.time
    clock = read_clock(labels, is_time=table.is_time)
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


def arranged_like(exog: Any, roles: Roles, name: str) -> Table:
    """Arrange regressors by the columns that gave their series its time, if they have them."""
    if isinstance(exog, Table):
        return exog
    converted = as_pandas(exog, name)
    frame = pd.DataFrame(converted)
    if roles.time and all(column in frame for column in (*roles.time, *(roles.group or ()))):
        return arrange(frame, name, roles)
    return Table(frame, has_labels(exog, converted))


def matching_rows(exog: Any, y: Any, data: Observations, name: str = "exog") -> Any:
    """Return the regressors that go with ``data``, as a DataFrame on its index."""
    if exog is None:
        return None
    table = arranged_like(exog, data.roles, name)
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
    later = arrange(new, "the new observations", roles)
    if earlier.roles.group and not earlier.roles.time and not later.is_time:
        rows = pd.concat([as_pandas(old), as_pandas(new)])
        if not is_temporal(rows.index):  # each series counts its own rows
            return rows.reset_index(drop=True)
    return replace(earlier, frame=_appended(earlier.frame, later))


def _appended(earlier: Any, table: Table) -> Any:
    later = table.frame
    if not table.labelled and not table.is_panel:
        if earlier.index.dtype.kind not in "iu":
            raise ValueError("new observations need a time index, as the earlier ones had")
        later = later.set_axis(earlier.index.max() + 1 + np.arange(len(later)))
    if later.ndim == 1 or earlier.ndim == 1:
        later = _shaped_like(earlier, later)
    joined = pd.concat([earlier[~earlier.index.isin(later.index)], later])
    labels = joined.index.get_level_values(-1)
    in_order = earlier.index.is_monotonic_increasing or earlier.index.nlevels > 1
    if is_temporal(labels) or (in_order and is_numeric(labels)):
        return joined.sort_index()
    return joined


def _shaped_like(earlier: Any, later: Any) -> Any:
    n_earlier = len(column_names(earlier))
    n_later = len(column_names(later))
    if n_earlier != n_later:
        raise ValueError(f"the new observations have {n_later} variables, not {n_earlier}")
    column = pd.DataFrame(later).iloc[:, 0]
    return column.rename(earlier.name) if earlier.ndim == 1 else column.to_frame(earlier.columns[0])

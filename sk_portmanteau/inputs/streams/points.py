"""One piece of a stream of errors: a series or a panel, in any container."""

from dataclasses import dataclass, replace
from numbers import Number
from typing import Any

import numpy as np
import pandas as pd

from ..._types import Array
from ..frames import as_pandas
from ..observations import column_names, matrix, read
from ..tables import Roles, Table, arrange
from ..timeline import read_clock

_LARGEST = 1e150


@dataclass(frozen=True)
class Points:
    """Errors, NaN where missing, with the key (for a panel) and the time of each.

    ``times`` is None for bare values, which follow those before them. ``row_numbers`` says that
    the times merely count the rows from zero, as they would in every piece.
    """

    errors: Array
    keys: pd.Index | None
    times: pd.Index | None
    row_numbers: bool
    roles: Roles
    notes: tuple[str, ...]
    warnings: tuple[str, ...]


def read_points(data: Any, roles: Roles, earlier: Roles | None = None) -> Points | None:
    """Read a piece; None if it is empty. ``earlier`` has the columns that the first one used."""
    if isinstance(data, Number):
        data = [data]
    if not isinstance(data, Table):
        frame = as_pandas(data, "the errors")
        if not len(frame):
            return None
        # A few new rows may be too few to tell the columns by.
        used = earlier and (*(earlier.time or ()), *(earlier.group or ()), *(earlier.values or ()))
        if earlier and earlier.time and frame.ndim == 2 and set(used or ()) <= set(frame.columns):
            roles = earlier
    table = arrange(data, "the errors", roles)
    if table.roles.group and not table.roles.time and not table.is_time:
        raise ValueError("a long table needs its column of times; name it with time=")
    columns = column_names(table.frame)
    if table.is_panel and len(columns) > 1:
        raise ValueError(f"name the column of errors with column=; there are {list(columns)}")
    if table.is_panel:
        points = _panel(table)
    else:
        was_wide = earlier is not None and len(earlier.values or ()) > 1
        points = _series(table, wide=len(columns) > 1 or (was_wide and table.frame.ndim == 2))
    if np.nanmax(np.abs(points.errors), initial=0) > _LARGEST:
        raise ValueError(
            f"the errors must be smaller than {_LARGEST:g}, so that they can be squared"
        )
    return replace(points, roles=replace(table.roles, values=columns))


def _counts_rows(times: pd.Index | None) -> bool:
    return times is not None and times.name is None and times.dtype.kind == "i" and times.min() == 0


def _series(table: Table, *, wide: bool) -> Points:
    """Read one series or, from a ``wide`` table, a series for each column."""
    observations = read(table, "the errors")
    line = observations.timeline
    times = line.times if table.labelled else None
    points = Points(
        observations.values.ravel(order="F"),
        None,
        times,
        _counts_rows(times),
        table.roles,
        tuple(note for note in line.notes if note not in table.notes or table.roles.time),
        line.warnings,
    )
    n, k = observations.values.shape
    if not wide:
        return points
    return replace(
        points,
        keys=pd.Index(observations.columns, name="series").repeat(n),
        times=None if times is None else times[np.tile(np.arange(n), k)],
        notes=("Each column is watched as a series of its own; column= picks among them.",),
    )


def _panel(table: Table) -> Points:
    index = table.frame.index.remove_unused_levels()
    if any((codes < 0).any() for codes in index.codes):
        raise ValueError("every row of a panel needs its series and its time; one is missing")
    clock = read_clock(index.levels[-1], is_time=True)
    if clock.times is None:
        raise ValueError(f"the last level of the index must be the time; got {index[0][-1]!r}")
    keys = index.droplevel(-1)
    if isinstance(keys, pd.CategoricalIndex):
        keys = keys.astype(keys.categories.dtype)
    times = clock.times[index.codes[-1]]
    errors = matrix(table.frame, "the errors")[:, 0]
    notes = (*table.notes, *clock.notes)
    return Points(errors, keys, times, _counts_rows(times), table.roles, notes, table.warnings)

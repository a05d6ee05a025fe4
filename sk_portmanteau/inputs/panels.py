"""A panel, split into the observations of each series."""

from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import pandas as pd

from .._exceptions import UntestableError
from .._types import Array
from .observations import Observations, column_names, matrix
from .tables import Table
from .timeline import REORDERED, Clock, Timeline, read_clock, timeline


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
    clock = read_clock(index.levels[-1], is_time=table.is_time or _counts_steps(index, grouped))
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

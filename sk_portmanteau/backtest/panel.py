"""A backtest as groups of whole series, on which all work is a map and then a merge.

One machine keeps the groups in memory, and a cluster in its partitions (`cluster.py`). A function
of a group returns sums, or a row for each series, so no result depends on how they are grouped.
"""

import operator
import re
from collections.abc import Callable, Hashable, Iterable
from dataclasses import dataclass, field, replace
from functools import partial, reduce
from typing import Any, Protocol, TypeVar

import numpy as np
import pandas as pd

from .._core.types import Array
from .._core.wording import quoted, when
from .._core.workers import Workers
from .grid import Placement
from .table import Backtest

#: The arrays of a group of so many rows stay in the processor's cache.
_ROWS_IN_A_GROUP = 2**17
#: Fewer rows still make a few groups for the workers, since each series may take long.
_SERIES_IN_A_GROUP = 250
_FEW_GROUPS = 4
#: Where the count of `Marked` rows goes in its text. A plural after it becomes singular for one.
COUNT = "\0"

Task = Callable[[Backtest], Any]
_Found = TypeVar("_Found")


class Groups(Protocol):
    """Wherever the groups are kept."""

    def map(self, task: Task, workers: Workers, *, threads: bool) -> list[Any]:
        """Return what the task gives for each group. A cluster has its own workers."""

    def is_alive(self) -> bool:
        """Whether the groups are still there."""


@dataclass(frozen=True)
class InMemory:
    """Groups in this process."""

    groups: list[Backtest]

    def map(self, task: Task, workers: Workers, *, threads: bool) -> list[Any]:
        return list(workers.run(task, self.groups, "groups of series", threads=threads))

    def is_alive(self) -> bool:
        return True


def groups_of(backtest: Backtest) -> list[Backtest]:
    """Divide a table's series into groups of about one size."""
    n_series = len(backtest.keys)
    n_groups = max(
        len(backtest.rows) / _ROWS_IN_A_GROUP, min(n_series // _SERIES_IN_A_GROUP, _FEW_GROUPS)
    )
    n_groups = 1 if n_groups <= 1 else 2 * int(np.ceil(n_groups / 2))
    shares = np.arange(1, n_groups) * len(backtest.rows) / n_groups
    parts = np.split(np.arange(n_series), np.searchsorted(backtest.edges, shares))
    return [backtest.part(series) for series in parts if len(series)]


@dataclass(frozen=True)
class Panel:
    """The ``groups`` of a backtest, each as a ``change`` leaves it.

    The ``outline`` has the keys of all series, the models and the facts. Only on one machine does
    it have the rows too.
    """

    outline: Backtest
    groups: Groups
    n_jobs: int | None = None
    change: Task | None = None
    _found: dict[Any, Any] = field(default_factory=dict, repr=False)

    @classmethod
    def of(cls, backtest: Backtest, n_jobs: int | None = None) -> "Panel":
        backtest = replace(backtest, grids={})
        groups = groups_of(backtest)
        return cls(backtest, InMemory(groups), n_jobs if len(groups) > 1 else None)

    def changed(self, change: Task, **fields: Any) -> "Panel":
        """Return the panel of changed groups, whose outline differs in some fields."""
        return Panel(replace(self.outline, **fields), self.groups, self.n_jobs, change)

    def once(self, function: Callable[["Panel"], _Found]) -> _Found:
        """Return ``function(self)``, which is worked out only the first time."""
        if function not in self._found:
            self._found[function] = function(self)
        result: _Found = self._found[function]
        return result

    def total(self, task: Callable[..., Any], *arguments: Any, workers: Any = None) -> Any:
        """Return the `merged` results of ``task(group, *arguments)``.

        NumPy does most of the work, so threads share it. A slow task may name other ``workers``.
        """
        prepared = partial(_on_group, task, arguments, self.outline.facts, self.change)
        parts = self.groups.map(prepared, workers or Workers(self.n_jobs), threads=not workers)
        return merged(parts or [[]], len(self.outline.keys))

    def each(self, task: Callable[[Any], _Found], models: Iterable[Any]) -> dict[Any, _Found]:
        """Return ``task(name)`` for each of some models. This is for the work on their samples."""
        names = list(models)
        found = Workers(self.n_jobs).run(task, names, "models", threads=True)
        return dict(zip(names, found, strict=True))

    def gathered(self, positions: Array) -> Backtest:
        """Return the rows of some series as one table."""
        parts = self.total(_part_among, positions)
        return _stacked(parts, replace(self.outline, keys=self.outline.keys[positions]), positions)


def _on_group(
    task: Callable[..., Any], arguments: Any, facts: Any, change: Task | None, group: Backtest
) -> Any:
    vars(group)["facts"] = facts  # in place, so that the group keeps what it has worked out
    return task(change(group) if change else group, *arguments)


def places_in(group: Backtest, positions: Array) -> Array:
    """Return where those of the panel's series that a group has are among its own."""
    return np.flatnonzero(np.isin(group.positions, positions))


def _part_among(group: Backtest, positions: Array) -> list[tuple[pd.DataFrame, Placement]]:
    part = group.part(places_in(group, positions))
    return [(part.rows.assign(series=part.in_panel), part.placement)] if len(part.rows) else []


def _stacked(
    parts: list[tuple[pd.DataFrame, Placement]], outline: Backtest, positions: Array
) -> Backtest:
    frames, placements = zip(*parts, strict=True)
    rows = pd.concat(frames, ignore_index=True)
    rows["series"] = np.searchsorted(positions, rows["series"])
    placement = Placement(*map(np.concatenate, zip(*placements, strict=True)))
    table = outline.with_rows(rows, placement, positions=positions)
    if rows["series"].is_monotonic_increasing:
        return table
    return table.take(np.argsort(table.series, kind="stable"))


# What a group returns


@dataclass(frozen=True)
class BySeries:
    """A row of ``values`` for each of a group's series, which become one array for the panel."""

    positions: Array
    values: Array


def merged(parts: list[Any], n_series: int) -> Any:
    """Merge the groups' results, entry by entry of any dicts and tuples.

    Indexes are united, tables are summed by their labels, and all else is added.
    """
    first = parts[0]
    if isinstance(first, dict):
        entries: dict[Any, list[Any]] = {}
        for key, value in (item for part in parts for item in part.items()):
            entries.setdefault(key, []).append(value)
        return {key: merged(values, n_series) for key, values in entries.items()}
    if isinstance(first, tuple):
        values = [merged(list(each), n_series) for each in zip(*parts, strict=True)]
        return type(first)(*values) if hasattr(first, "_fields") else tuple(values)
    if isinstance(first, BySeries):
        whole = np.empty((n_series, *first.values.shape[1:]), first.values.dtype)
        for part in parts:
            whole[part.positions] = part.values
        return whole
    if isinstance(first, pd.Index):
        return first.append(parts[1:]).unique().sort_values()
    if isinstance(first, pd.DataFrame):
        return pd.concat(parts).groupby(level=0).sum()
    return reduce(operator.add, parts)


@dataclass(frozen=True)
class Marked:
    """The ``count`` of some rows, in ``n_series``, and a ``text`` about the one of least ``rank``.

    ``checksum`` tells these rows from others.
    """

    count: int = 0
    n_series: int = 0
    checksum: int = 0
    rank: tuple[Any, ...] = (np.inf,)
    text: str = ""

    @classmethod
    def of(
        cls, table: Backtest, rows: Array, text: Callable[[int], str], sizes: Any = 0
    ) -> "Marked":
        """Describe the first of the marked rows, or the one with the largest of their ``sizes``."""
        if not rows.any():
            return cls()
        row = int(np.where(rows, sizes, -1).argmax())
        series = table.series[rows]
        places = table.positions[series] * 2**20 + np.flatnonzero(rows) - table.edges[series]
        size = np.broadcast_to(sizes, len(rows))[row]
        # A series that the panel does not know has no position, and comes last.
        position = table.positions[table.series[row]]
        rank = (-size, position < 0, position, table.keys[table.series[row]])
        return cls(len(series), len(np.unique(series)), int(places.sum()), rank, text(row))

    def __add__(self, other: "Marked") -> "Marked":
        return replace(
            min(self, other, key=lambda each: each.rank),
            count=self.count + other.count,
            n_series=self.n_series + other.n_series,
            checksum=self.checksum + other.checksum,
        )

    def __bool__(self) -> bool:
        return self.count > 0

    def __str__(self) -> str:
        text = re.sub(rf"{COUNT} (\w+)s\b", r"1 \1", self.text) if self.count == 1 else self.text
        return text.replace(COUNT, f"{self.count:,}")


def row_text(backtest: Backtest, row: int) -> str:
    """Say which series and time a row is of."""
    time = f"at {when(backtest.times[row])}"
    if not backtest.columns.group:
        return time
    return f"of series {quoted(key_of(backtest, backtest.series[row]))} {time}"


def key_of(backtest: Backtest, series: int) -> Hashable:
    """Return a series' key as plain Python values."""
    return backtest.keys[[series]].to_list()[0]

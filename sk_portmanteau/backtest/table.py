"""A backtest as one flat table that knows what its columns are."""

from __future__ import annotations

from collections.abc import Callable, Hashable, Sequence
from dataclasses import asdict, dataclass, field, replace
from functools import cached_property
from typing import TYPE_CHECKING, Any, NamedTuple, TypeVar

import numpy as np
import pandas as pd

from .._core.types import Array
from ..inputs.keys import as_known
from ..inputs.time_axis import TimeAxis, moments
from .grid import STEP, Placement, first_rows, place_rows

if TYPE_CHECKING:
    from .survey import Facts

#: Two actual values that differ by less than this share are one value, rounded in two ways.
ROUNDING = 1e-6
_Found = TypeVar("_Found")


def _means(values: Array, starts: Array) -> Array:
    known = ~np.isnan(values)
    counts = np.add.reduceat(known, starts, dtype=np.int64)
    return np.add.reduceat(np.where(known, values, 0), starts) / np.where(counts, counts, np.nan)


def _medians(values: Array, starts: Array) -> Array:
    lengths = np.diff(starts, append=len(values))
    if len(starts) * lengths.max() > 3 * len(values):  # a padded table would be mostly empty
        return pd.Series(values).groupby(np.repeat(starts, lengths)).median().to_numpy()
    padded = np.full((len(starts), lengths.max()), np.nan)
    padded[np.arange(padded.shape[1]) < lengths[:, None]] = values
    padded.sort(axis=1)
    counts, each = np.add.reduceat(~np.isnan(values), starts, dtype=int), np.arange(len(starts))
    return padded[each, (counts - 1) // 2] / 2 + padded[each, counts // 2] / 2


_REDUCTIONS: dict[str, Callable[[Array, Array], Array]] = {
    "min": np.fmin.reduceat,
    "max": np.fmax.reduceat,
    "mean": _means,
    "median": _medians,
    "sum": lambda values, starts: np.add.reduceat(np.where(np.isnan(values), 0, values), starts),
}

#: The kinds of `Role`.
MODEL = "model"
BOUND = "bound"
OTHER = "other"


@dataclass(frozen=True)
class Columns:
    """The names that the user's table gives its columns, as `BacktestValidator` takes them.

    At most one of ``cutoff``, ``window_start`` and ``step`` gives each forecast's origin. With
    none, that is the time before. ``time`` is a list if it has parts.
    """

    actual: Hashable = "y"
    predicted: tuple[Hashable, ...] | None = None
    time: Any = "ds"
    group: tuple[Hashable, ...] = ("unique_id",)
    cutoff: Hashable | None = "cutoff"
    window_start: Hashable | None = None
    step: Hashable | None = None
    exog: tuple[Hashable, ...] = ()
    model_column: Hashable | None = None

    @property
    def times(self) -> list[Hashable]:
        return self.time if isinstance(self.time, list) else [self.time]

    @property
    def origin(self) -> Hashable | None:
        named = (self.step, self.window_start, self.cutoff)
        return next((name for name in named if name is not None), None)

    @property
    def named(self) -> list[tuple[Hashable, str]]:
        """Each column other than the models', with the parameter that names it."""
        single = ("actual", "cutoff", "window_start", "step", "model_column")
        return [
            *((getattr(self, role), role) for role in single if getattr(self, role) is not None),
            *((name, "time") for name in self.times),
            *((name, "group") for name in self.group),
            *((name, "exog") for name in self.exog),
        ]

    @property
    def roles(self) -> dict[Hashable, str]:
        return dict(self.named)


class Role(NamedTuple):
    """What one of the user's other columns holds, and any reason for ``doubt``.

    A bound is the ``upper`` or the lower end of an interval of the column ``owner``. Its ``level``
    is in percent, and NaN if unstated.
    """

    kind: str
    doubt: str = ""
    owner: Hashable = None
    upper: bool = False
    level: float = np.nan


class Model(NamedTuple):
    """Where one model's values are in `Backtest.rows`. ``bounds`` are by (upper, level's text)."""

    column: str
    bounds: dict[tuple[bool, str], str]
    failed_folds: str = ""

    @classmethod
    def named(cls, name: Hashable, bounds: Sequence[tuple[bool, str]], failed: str = "") -> Model:
        column = f"forecast {name.item() if isinstance(name, np.generic) else name!r}"
        return cls(column, {bound: f"{column} {bound}" for bound in bounds}, failed)


def exog_column(name: Hashable) -> str:
    """Return a regressor's column in `Backtest.rows`."""
    return f"exog {name!r}"


@dataclass(frozen=True)
class Backtest:
    """A row for each series, origin and time, sorted in that order.

    Forecasts that follow a backtest are one too, whose actual values are missing.

    Attributes
    ----------
    rows
        ``series`` (a position among the ``keys``), ``origin``, ``time`` and ``actual``, then the
        columns of the ``models`` and the regressors. Windows that came numbered keep ``fold``.
    origin_kind
        Whether ``origin`` is the cutoff, the window's first time or the step ahead.
    columns, roles, axis
        How the user's table was read, so that later ones are read in the same way.
    notes
        What was assumed in reading it.
    positions, facts
        In a part of a `Panel`: where its series are among all, and what is known of them all.
    grids
        The placements that have been worked out, which the parts of a table share.
    """

    rows: pd.DataFrame
    keys: pd.Index
    origin_kind: str
    axis: TimeAxis
    columns: Columns
    models: dict[Any, Model] = field(default_factory=dict)
    roles: dict[Any, Role] = field(default_factory=dict)
    notes: tuple[str, ...] = ()
    positions: Array = field(default_factory=lambda: np.empty(0, int))
    facts: Facts = None  # type: ignore[assignment]
    grids: dict[Any, Any] = field(default_factory=dict, repr=False)

    @cached_property
    def series(self) -> Array:
        return self.rows["series"].to_numpy()

    @property
    def in_panel(self) -> Array:
        """The position of each row's series in the whole panel."""
        return self.positions[self.series]

    @cached_property
    def edges(self) -> Array:
        """Where each series' rows start, and where the last one's end."""
        return np.searchsorted(self.series, np.arange(len(self.keys) + 1))

    @cached_property
    def times(self) -> pd.Index:
        return pd.Index(self.rows["time"])

    @cached_property
    def origins(self) -> pd.Index:
        return pd.Index(self.rows["origin"])

    @cached_property
    def moments(self) -> tuple[Array, Array]:
        """The origins and the times, as numbers that grow with them."""
        return moments(self.origins), moments(self.times)

    @cached_property
    def actual(self) -> Array:
        return self.rows["actual"].to_numpy()

    @cached_property
    def is_first_of_its_time(self) -> Array:
        """Marks one row for each series and time, of which overlapping windows have several."""
        if ((np.diff(self.moments[1]) > 0) | (np.diff(self.series) != 0)).all():
            return np.ones(len(self.rows), bool)
        return ~pd.Index(row_numbers(self.series, self.moments[1])).duplicated()

    def once(self, function: Callable[..., _Found], *arguments: Hashable) -> _Found:
        """Return ``function(self, *arguments)``, which is worked out only the first time."""
        found = vars(self).setdefault("_found", {})
        if (function, arguments) not in found:
            found[function, arguments] = function(self, *arguments)
        result: _Found = found[function, arguments]
        return result

    @cached_property
    def placement(self) -> Placement:
        """Where each row lies on its series' time grid."""
        return place_rows(self.origin_kind, self.series, self.origins, self.times, self.grids)

    @property
    def exog(self) -> pd.DataFrame:
        """The regressors that the rows have, under the user's names."""
        names = [name for name in self.columns.exog if exog_column(name) in self.rows]
        return self.rows[list(map(exog_column, names))].set_axis(names, axis=1)

    def forecasts(self, model: Hashable) -> Array:
        return self.once(_values, self.models[model].column)

    def errors(self, model: Hashable) -> Array:
        """Return actual less predicted; NaN also where a later cutoff has the same origin."""
        errors = self.actual - self.forecasts(model)
        errors[self.placement.steps == 0] = np.nan
        return errors

    def by_series(self, values: Array, statistic: str, rows: Any = slice(None)) -> Array:
        """Return a statistic of each series' values, which are of some ``rows``; NaN for none."""
        series, found = self.series[rows], np.full(len(self.keys), np.nan)
        if len(series):
            starts = first_rows(series)
            found[series[starts]] = _REDUCTIONS[statistic](np.asarray(values, float), starts)
        return found

    # Parts of the table

    def with_rows(self, rows: pd.DataFrame, placement: Placement, **changes: Any) -> Backtest:
        """Return another table whose rows have been placed already."""
        backtest = replace(self, rows=rows, **changes)
        vars(backtest)["placement"] = placement
        return backtest

    def take(self, chosen: Any) -> Backtest:
        """Keep some of the rows."""
        return self.with_rows(
            self.rows.iloc[chosen], Placement(*(each[chosen] for each in self.placement))
        )

    def rows_of(self, series: Array) -> Array:
        """Return the rows of some series, one series after the other."""
        starts, lengths = self.edges[series], np.diff(self.edges)[series]
        return np.arange(lengths.sum()) + np.repeat(starts - lengths.cumsum() + lengths, lengths)

    def part(self, series: Array) -> Backtest:
        """Return a table of its own for some series, which are given in increasing order."""
        rows: Any
        if len(series) and series[-1] - series[0] < len(series):  # a run of series needs no copy
            rows = slice(self.edges[series[0]], self.edges[series[-1] + 1])
        else:
            rows = self.rows_of(series)
        columns = {name: cells_of(cells)[rows] for name, cells in self.rows.items()}
        columns["series"] = np.repeat(np.arange(len(series)), np.diff(self.edges)[series])
        positions = self.positions[series] if len(self.positions) else series
        part = replace(
            self,
            rows=pd.DataFrame(columns, copy=False),
            keys=self.keys[series],
            positions=positions,
        )
        if "placement" in vars(self):
            vars(part)["placement"] = Placement(*(each[rows] for each in self.placement))
        return part

    def latest(self, n_windows: int | None) -> Backtest:
        """Keep each series' latest windows."""
        if n_windows is None:
            return self
        origins = pd.Series(self.placement.origins)
        kept = origins.groupby(self.series).rank("dense", ascending=False) <= n_windows
        return replace(self, rows=self.rows[kept.to_numpy()].reset_index(drop=True))

    # More rows

    def joined(self, other: Backtest) -> Backtest:
        """Add another table's rows and models. Where both have a value, the other's is kept."""
        keys, own, others = _united(self.keys, other.keys)
        first = self.rows.assign(series=own[self.series])
        for name in ["time"] if self.origin_kind == STEP else ["time", "origin"]:
            first[name] = other.axis.reread(pd.Index(first[name]), self.axis)
        second = other.rows.assign(series=others[other.series])
        if "fold" in first and "fold" in second:
            second["origin"] += _steps_so_far(first, second)
        rows = _in_order(pd.concat([first, second], ignore_index=True))
        models = dict(self.models)
        for name, model in other.models.items():
            known = models.get(name, model)
            failed = model.failed_folds or known.failed_folds
            models[name] = Model(model.column, known.bounds | model.bounds, failed)
        return replace(
            self,
            rows=rows,
            keys=keys,
            axis=other.axis,
            models=models,
            roles=other.roles | self.roles,
            notes=tuple(dict.fromkeys([*self.notes, *other.notes])),
        )

    def actual_values(self) -> pd.Series:
        """Return the known actual values, indexed by the series' keys and the time."""
        known = self.rows[["series", "time", "actual"]].dropna().drop_duplicates(["series", "time"])
        return pd.Series(known["actual"].to_numpy(), self._labels(known))

    def looked_up(self, values: pd.Series) -> Array:
        """Return each row's entry among values that are indexed as `actual_values` are."""
        rows = np.flatnonzero(self.times.isin(values.index.unique(-1)))  # in an update, a few
        found = np.full(len(self.rows), np.nan)
        found[rows] = values.reindex(self._labels(self.rows[["series", "time"]].iloc[rows]))
        return found

    @cached_property
    def labels(self) -> pd.Index:
        """The keys and the time of each row; only the time if the table names no series."""
        return self._labels(self.rows)

    def _labels(self, rows: pd.DataFrame) -> pd.Index:
        if not self.columns.group:
            return pd.Index(rows["time"])
        keys = pd.MultiIndex.from_frame(self.keys.to_frame())
        places, times = pd.factorize(rows["time"], sort=True)
        codes = [*(each[rows["series"].to_numpy()] for each in keys.codes), places]
        return pd.MultiIndex([*keys.levels, times], codes, names=[*keys.names, "time"])

    def restated(self, actual: Array) -> Backtest:
        """Replace the actual values wherever new ones are known."""
        return replace(
            self, rows=self.rows.assign(actual=np.where(np.isnan(actual), self.actual, actual))
        )

    # Stored form

    def __getstate__(self) -> dict[str, Any]:
        """Of the cached values, a worker gets only the placement. The facts come with its task."""
        kept = {*self.__dataclass_fields__, "placement"}
        return {name: value for name, value in vars(self).items() if name in kept} | {
            "grids": {},
            "facts": None,
        }

    def to_data(self) -> dict[str, Any]:
        """Return the table as dicts, tuples and frames."""
        return {
            "rows": self.rows,
            "keys": self.keys,
            "origin_kind": self.origin_kind,
            "axis": asdict(self.axis),
            "columns": asdict(self.columns),
            "models": {name: model._asdict() for name, model in self.models.items()},
            "roles": {name: role._asdict() for name, role in self.roles.items()},
            "notes": self.notes,
        }

    @classmethod
    def from_data(cls, data: dict[str, Any]) -> Backtest:
        records: dict[str, Any] = {
            "axis": TimeAxis(**data["axis"]),
            "columns": Columns(**data["columns"]),
            "models": {name: Model(**model) for name, model in data["models"].items()},
            "roles": {name: Role(**role) for name, role in data["roles"].items()},
        }
        return cls(**(data | records))


def _values(backtest: Backtest, column: str) -> Array:
    return backtest.rows[column].to_numpy()


def cells_of(column: pd.Series) -> Any:
    """Return a column's values as an array that keeps their type, and is quick to index."""
    return column.to_numpy() if isinstance(column.dtype, np.dtype) else column.array


def number_series(keys: pd.DataFrame) -> tuple[Array, pd.Index]:
    """Number the series in the order of their keys, so that the order of rows plays no part."""
    if not keys.shape[1]:
        return np.zeros(len(keys), int), pd.Index([0], name="series")
    grouped = keys.groupby(list(keys), observed=True)
    distinct = grouped.size().index
    if isinstance(distinct, pd.CategoricalIndex):
        distinct = distinct.astype(distinct.categories.dtype)
    return grouped.ngroup().to_numpy(), distinct


def row_order(series: Array, *marks: Array) -> Array:
    """Return the stable order of rows by their series, and then their marks. Most have it."""
    is_tied = np.ones(max(len(series) - 1, 0), bool)
    for values in (series, *marks):
        if (is_tied & (values[1:] < values[:-1])).any():
            return np.argsort(row_numbers(series, *marks), kind="stable")
        is_tied &= values[1:] == values[:-1]
    return np.arange(len(series))


def row_numbers(series: Array, *marks: Array) -> Array:
    """Return numbers that order the rows as their series and then their marks do."""
    numbers = series
    for mark in marks:
        codes, distinct = pd.factorize(mark, sort=True)
        if int(numbers.max(initial=0)) * len(distinct) > 2**62:
            numbers = np.unique(numbers, return_inverse=True)[1]
        numbers = numbers * len(distinct) + codes
    return numbers


def _in_order(rows: pd.DataFrame) -> pd.DataFrame:
    """Sort rows. Of those with one series, origin and time, each column's last value is kept."""
    marks = (moments(pd.Index(rows[name])) for name in ("origin", "time"))
    numbers = row_numbers(rows["series"].to_numpy(), *marks)
    order = np.argsort(numbers, kind="stable")
    is_new = np.r_[True, np.diff(numbers[order]) > 0]
    columns = {}
    for name, cells in rows.items():
        kept = order
        if not is_new.all():
            filled = np.where(cells.notna().to_numpy()[order] | is_new, np.arange(len(order)), 0)
            kept = order[np.maximum.reduceat(filled, np.flatnonzero(is_new))]
        columns[name] = cells_of(cells)[kept]
    return pd.DataFrame(columns, copy=False)


def _united(first: pd.Index, second: pd.Index) -> tuple[pd.Index, Array, Array]:
    """Return all the keys, and the position among them of each of the first and of the second."""
    both = first.append(as_known(second, first))
    levels = {i: both.get_level_values(i) for i in range(both.nlevels)}
    numbers, keys = number_series(pd.DataFrame(levels))
    return keys.set_names(first.names), numbers[: len(first)], numbers[len(first) :]


def _steps_so_far(earlier: pd.DataFrame, later: pd.DataFrame) -> Array:
    """Count, for each later row, the earlier steps of a numbered window that it continues."""
    window = ["series", "fold"]
    known = earlier.drop_duplicates([*window, "time"], keep="last")[[*window, "time", "origin"]]
    sent_again = (
        later[[*window, "time"]].merge(known, "left")["origin"] - later["origin"].to_numpy()
    )
    ends = known.sort_values("time").drop_duplicates(window, keep="last")
    end = later[window].merge(ends, "left")
    follows = (end["time"] < later["time"].reset_index(drop=True)).fillna(False)
    steps = sent_again.groupby([later[name].to_numpy() for name in window]).transform("max")
    steps = steps.fillna(end["origin"].where(follows)).fillna(0).to_numpy(np.int64)
    # A backtest that was run anew numbers its folds from 0 again.
    fits = (steps > 0) & (steps + later["origin"].to_numpy() <= earlier["origin"].max())
    return steps if (fits | (steps == 0)).all() else np.zeros(len(later), np.int64)

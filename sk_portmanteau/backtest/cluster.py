"""A backtest on a Dask or Spark cluster, and the forecasts that follow it.

Each bucket of whole series is read on a worker, as a sample was read here. The groups then stay
there, and only what the tasks return comes back.
"""

import pickle
from collections.abc import Callable, Sequence
from dataclasses import dataclass, fields, replace
from functools import partial
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from .._core.types import Array
from .._core.wording import quoted
from .._core.workers import Workers
from ..inputs.roles import dated_columns
from . import refusals
from .containers import corrected
from .engines import LABEL, ROW, Buckets, Shape, buckets_of, engine_of
from .forecasts import Application, ForecastCorrector
from .panel import InMemory, Panel, Task, groups_of
from .read import NoKnownModel, columns_of_forecasts, read_backtest, series_of, with_columns_found
from .remarks import Remarks
from .roles import looked_at
from .survey import Facts
from .table import Backtest, Columns

#: A table without names of series comes to the driver whole, so it may have so many rows.
_LONGEST_SERIES = 1_000_000
_MOST_MODELS = 1_000

Method = Callable[[ForecastCorrector, Any], Any]


@dataclass(frozen=True)
class OnCluster:
    """Groups in the ``buckets`` of a cluster. Each is pickled alone, to be opened in its turn."""

    buckets: Buckets

    def map(self, task: Task, workers: Workers, *, threads: bool) -> list[Any]:
        return [each for found in self.buckets.map(partial(_on_groups, task)) for each in found]

    def is_alive(self) -> bool:
        return self.buckets.is_alive()


def _on_groups(task: Task, groups: list[bytes]) -> list[Any]:
    return [_on_group(task, _unpickled(group)) for group in groups]


def _on_group(task: Task, group: Backtest) -> Any:
    try:
        return task(group)
    except Exception as error:
        raise _with_series(error, group.keys, lambda own: task(group.part(own))) from None


def _with_series(error: Exception, keys: pd.Index, run: Callable[[Array], Any]) -> Exception:
    """Find a series that raises alone, by halving. An error that all raise alike names none."""

    def error_of(low: int, high: int) -> Exception | None:
        try:
            run(np.arange(low, high))
        except Exception as found:
            return found
        return None

    low, high = 0, len(keys)
    while high - low > 1:
        middle = (low + high) // 2
        low, high = (low, middle) if error_of(low, middle) else (middle, high)
    own, other = error_of(low, high), 0 if low else len(keys) - 1
    if type(own) is not type(error) or (
        other != low and str(error_of(other, other + 1)) == str(own)
    ):
        return error
    assert own is not None
    where = f"in series {quoted(keys[[low]].to_list()[0])}"
    if len(own.args) == 1 and isinstance(own.args[0], str):
        own.args = (f"{where}, {own.args[0]}",)
    else:
        own.add_note(f"Raised {where}.")
    return own


def _on_rows(
    function: Callable[[pd.DataFrame], Any], group: Sequence[Any], rows: pd.DataFrame
) -> Any:
    try:
        return function(rows)
    except Exception as error:
        if not group or rows[list(group)].isna().any(axis=None):
            raise
        series, keys = _numbered(rows, group)
        raise _with_series(error, keys, lambda own: function(rows[np.isin(series, own)])) from None


def _numbered(rows: pd.DataFrame, group: Sequence[Any]) -> tuple[Array, pd.Index]:
    return series_of(_with_plain_keys(rows, group), group)


def _with_plain_keys(rows: pd.DataFrame, group: Sequence[Any]) -> pd.DataFrame:
    """Each partition may have its own categories, in its own order."""
    kinds = {name: rows[name].dtype for name in group}
    return rows.astype({n: k.categories.dtype for n, k in kinds.items() if k.name == "category"})


# The backtest


def read_panel(table: Any, columns: Columns, max_windows: int | None) -> Panel:
    """Read a Dask or a Spark DataFrame."""
    engine = engine_of(table)
    assert engine is not None
    given = _head(engine, table)
    head, found = with_columns_found(given, columns, [])
    refusals.check_groups(head, found)
    group, index = found.group, None if given.index.name in given else given.index.name
    rows = engine.of_table(table, group)
    of_models = found.model_column or refusals.named_after_models(head, found)
    keys, sampled = _keys_and_sample(rows.map(partial(_count, group, of_models)), group)
    sample = pd.concat(rows.map(partial(_rows_among, group, keys[sampled]))).sort_values(ROW)
    zoned = [] if _needs_a_zone(sample) else _instants(sample, group)
    reader = partial(_read, columns, index, zoned)
    read = _on_rows(partial(reader, None), group, sample)
    keys = keys.set_names(read.keys.names)
    outline = replace(read, rows=read.rows.iloc[:0].copy(), keys=keys, axis=read.axis.settled())
    groups = rows.transformed(partial(_groups, partial(reader, outline), outline, max_windows))
    groups.map(len)  # while the rows are still kept
    return Panel(outline, OnCluster(groups))


def _head(engine: type[Buckets], table: Any) -> pd.DataFrame:
    head = engine.head(table)
    if dated_columns(head, continues=True):
        raise ValueError(
            f"a {engine.engine} DataFrame needs a row for each forecast, but this one has a column "
            "for each time. Melt it, or pass it as a pandas frame"
        )
    return head


class _Count(NamedTuple):
    """A bucket's series, its number of rows, and a series for each model that its rows name."""

    keys: pd.Index
    n_rows: int
    examples: dict[Any, Any]


def _count(group: Sequence[Any], of_models: Any, rows: pd.DataFrame) -> _Count:
    given = _as_given(rows, None)
    for name in group:
        refusals.check_filled(given[name], "names no series")
    series, keys = _numbered(rows, group)
    examples = {}
    if of_models in rows and rows[of_models].nunique() <= _MOST_MODELS:
        firsts = pd.Series(series).groupby(rows[of_models].to_numpy()).min()
        examples = dict(zip(firsts.index, keys[firsts.to_numpy()], strict=True))
    return _Count(keys, len(rows), examples)


def _keys_and_sample(counts: list[_Count], group: Sequence[Any]) -> tuple[pd.Index, Array]:
    """Return all keys in order, and the positions of the series that show how to read the rest."""
    if not counts:
        raise ValueError("the backtest must be a table with a row for each forecast")
    keys = counts[0].keys.append([each.keys for each in counts[1:]]).sort_values()
    n_rows = sum(each.n_rows for each in counts)
    if not group and n_rows > _LONGEST_SERIES:
        raise ValueError("a distributed table needs a column that names its series; set group=")
    examples: dict[Any, list[Any]] = {}
    for model, key in (item for each in counts for item in each.examples.items()):
        examples.setdefault(model, []).append(key)
    firsts = [keys.get_indexer(own).min() for own in examples.values()]
    return keys, np.union1d(looked_at(len(keys), n_rows), np.array(firsts, int))


def _rows_among(group: Sequence[Any], keys: pd.Index, rows: pd.DataFrame) -> pd.DataFrame | None:
    series, own = _numbered(rows, group)
    rows = _with_plain_keys(rows[own.isin(keys)[series]], group)
    return rows if len(rows) else None


def _as_given(rows: pd.DataFrame, index: Any) -> pd.DataFrame:
    """Take the tags off. Spark's rows have no labels, so they are counted."""
    if LABEL not in rows:
        return rows.drop(columns=ROW).reset_index(drop=True)
    own = [name for name in rows if name not in (ROW, LABEL, index)]
    return rows.set_index(LABEL)[own].rename_axis(index)


def _instants(rows: pd.DataFrame, group: Sequence[Any]) -> list[Any]:
    """Return the columns of Spark's timestamps, which have a zone even if none was meant."""
    zoned = [] if LABEL in rows else rows.select_dtypes("datetimetz")
    return [name for name in zoned if name not in group]


def _needs_a_zone(rows: pd.DataFrame) -> bool:
    """Whether the local clock would skip or repeat some of these times. Otherwise it serves."""
    for _, cells in rows.select_dtypes("datetimetz").items():
        local = cells.dropna().dt.tz_localize(None)
        if (local != local.dt.normalize()).any():
            year = pd.date_range(local.min().normalize(), periods=53, freq="7D", tz="UTC")
            if len({time.utcoffset() for time in year.tz_convert(cells.dt.tz)}) > 1:
                return True
    return False


def _on_the_local_clock(rows: pd.DataFrame, zoned: list[Any]) -> pd.DataFrame:
    return rows.assign(**{name: rows[name].dt.tz_localize(None) for name in zoned})


def _read(
    columns: Columns, index: Any, zoned: list[Any], like: Backtest | None, rows: pd.DataFrame
) -> Backtest:
    frame = _on_the_local_clock(_as_given(rows, index), zoned)
    return read_backtest(frame, None, columns, like, continues=False)


def _groups(
    reader: Callable[[pd.DataFrame], Backtest],
    outline: Backtest,
    max_windows: int | None,
    rows: pd.DataFrame,
) -> list[bytes]:
    group = outline.columns.group
    read = _on_rows(reader, group, _with_plain_keys(rows, group))
    if read.columns.model_column != outline.columns.model_column:
        name = read.columns.model_column
        raise ValueError(f"in some series {name!r} names several models; set model_column={name!r}")
    read = read.latest(max_windows)
    backtest = replace(
        outline,
        rows=read.rows.reindex(columns=outline.rows.columns),  # a bucket may lack a model
        keys=read.keys,
        positions=outline.keys.get_indexer(read.keys),
        grids={},
    )
    return _pickled(backtest)


def _pickled(backtest: Backtest) -> list[bytes]:
    """Each group keeps its series' distinct grids, which are far smaller than its placement."""
    found = []
    for group in groups_of(backtest):
        group = replace(group, grids={}, facts=None)  # type: ignore[arg-type]
        _ = group.placement
        state = {each.name: getattr(group, each.name) for each in fields(group)}
        found.append(pickle.dumps(state, pickle.HIGHEST_PROTOCOL))
    return found


def _unpickled(group: bytes) -> Backtest:
    return Backtest(**pickle.loads(group))


# The forecasts that follow


class _Applied(NamedTuple):
    rows: pd.DataFrame
    shape: Shape
    remarks: list[Remarks]


def applied(method: Method, corrector: ForecastCorrector, table: Any) -> Any:
    """Do ``method(corrector, table)`` in each bucket, and return a table of the same engine."""
    engine, past = engine_of(table), corrector.past
    assert engine is not None
    group = columns_of_forecasts(_head(engine, table), past.outline)[1].group
    if not past.outline.columns.group:
        group = ()
    if isinstance(past.groups, OnCluster):
        groups = past.groups.buckets
        if not isinstance(groups, engine):
            raise ValueError(
                f"the backtest is on {groups.engine}, and the forecasts on {engine.engine}; pass "
                f"them as a {groups.engine} or a pandas DataFrame"
            )
        rows = engine.of_table(table, group, groups.n)
    else:
        rows = engine.of_table(table, group)
        groups = engine.of_values(_by_bucket(past.outline, rows.n), table)
    outline = replace(past.outline, rows=past.outline.rows.iloc[:0], grids={})
    results = rows.transformed(
        partial(_apply, method, corrector.application, outline, outline.facts, group), groups
    )
    found = results.map(_without_rows)
    if not found:
        raise ValueError("there are no forecasts to correct or combine")
    shapes, remarks = zip(*found, strict=True)
    if not any(shape.columns for shape in shapes):
        raise NoKnownModel.of(outline.models)
    corrector.remarks.extend(each for own in remarks for each in own)
    names = (
        dict.fromkeys(name for own in each for name in own) for each in zip(*shapes, strict=True)
    )
    return results.as_table(_rows, Shape(*map(list, names)), table)


def _by_bucket(backtest: Backtest, n_buckets: int) -> list[list[bytes]]:
    keys = backtest.keys.to_frame().iloc[:, : len(backtest.columns.group)]
    buckets = buckets_of(keys, n_buckets)
    return [_pickled(backtest.part(np.flatnonzero(buckets == i))) for i in range(n_buckets)]


def _apply(
    method: Method,
    application: Application,
    outline: Backtest,
    facts: Facts,
    group: Sequence[Any],
    rows: pd.DataFrame,
    groups: list[bytes] | None,
) -> _Applied:
    past = Panel(replace(outline, facts=facts), InMemory(list(map(_unpickled, groups or ()))))

    tags = list(rows.columns.intersection([ROW, LABEL]))
    zoned = [] if outline.axis.kind == "dates" and outline.axis.detail else _instants(rows, group)

    def run(rows: pd.DataFrame) -> _Applied:
        corrector = ForecastCorrector(past, application)
        given = _on_the_local_clock(rows.drop(columns=tags), zoned)
        try:
            result = method(corrector, given)
        except NoKnownModel:  # only the whole table must have one
            return _Applied(rows if method is corrected else rows[:0], Shape([], []), [])
        given, rows = given.loc[result.index], rows.loc[result.index]
        changed = [n for n in result if n not in given or not result[n].equals(given[n])]
        kept = [name for name in result if name not in changed]
        rows = rows[[*kept, *tags]].join(result[changed])
        return _Applied(rows, Shape(list(result), changed), corrector.remarks)

    return _on_rows(run, group, rows)


def _without_rows(found: _Applied) -> tuple[Shape, list[Remarks]]:
    return found.shape, found.remarks


def _rows(found: _Applied) -> pd.DataFrame:
    return found.rows

"""Dask and Spark: to move a table's rows into buckets of whole series, and to work on those.

A bucket's content is kept as bytes, which both engines can spill to disk. The engines schedule
all the work, and this module knows nothing of backtests.
"""

import pickle
import weakref
from collections.abc import Callable, Iterator, Sequence
from contextlib import suppress
from functools import partial
from importlib.util import find_spec
from typing import Any, NamedTuple, Self

import cloudpickle
import numpy as np
import pandas as pd

from .._core.types import Array
from .._core.workers import TaskError
from ..inputs.keys import key_text

#: These columns travel with the rows: each one's bucket, its place in the table, and its label.
BUCKET, ROW, LABEL = "_sk_bucket", "_sk_row", "_sk_label"
#: A row's place is its partition times this, and its place in there.
_PARTITION = 2**33
_ROWS_IN_A_BUCKET = 400_000


def buckets_of(keys: pd.DataFrame, n_buckets: int) -> Array:
    """Return each row's bucket, which is the same whatever the types of its keys."""
    hashes = np.zeros(len(keys), np.uint64)
    for _, cells in keys.items():
        codes, distinct = pd.factorize(cells, use_na_sentinel=False)
        texts = np.array([key_text(key) for key in distinct.tolist()], object)
        hashes = hashes * np.uint64(31) + pd.util.hash_array(texts)[codes]
    return (hashes % np.uint64(n_buckets)).astype(np.int64)


def _packed(value: Any) -> bytes:
    return cloudpickle.dumps(value, pickle.HIGHEST_PROTOCOL)


def _run(function: bytes, *contents: bytes | None) -> bytes:
    """An error comes back as a value, or the engine would retry it and wrap it in its own."""
    values = [content and pickle.loads(content) for content in contents]
    if errors := [value for value in values if isinstance(value, TaskError)]:
        return _packed(errors[0])
    try:
        return _packed(None if values[0] is None else pickle.loads(function)(*values))
    except Exception as error:
        return _packed(TaskError(error))


def _packed_rows(frame: pd.DataFrame) -> bytes:
    return _packed(frame.sort_values(ROW, ignore_index=True) if len(frame) else None)


class Shape(NamedTuple):
    """The ``columns`` of a table that is to be, of which the ``changed`` ones hold floats."""

    columns: list[Any]
    changed: list[Any]


class Buckets:
    """What is kept for each of ``n`` buckets. An empty one holds None, and is passed over."""

    engine: str
    extra: str
    n: int

    @classmethod
    def head(cls, table: Any) -> pd.DataFrame:
        """Return a table's columns, without rows."""
        raise NotImplementedError

    @classmethod
    def of_table(cls, table: Any, keys: Sequence[Any], n: int | None = None) -> Self:
        """Keep each bucket's rows in their order, with their `ROW` and any `LABEL`."""
        raise NotImplementedError

    @classmethod
    def of_values(cls, values: list[Any], like: Any) -> Self:
        """Send a value for each bucket to the cluster that a table is on."""
        raise NotImplementedError

    def transformed(self, function: Callable[..., Any], other: Self | None = None) -> Self:
        """Keep what a function makes of each bucket's content, and of any other's."""
        raise NotImplementedError

    def as_table(self, rows_of: Callable[[Any], pd.DataFrame], shape: Shape, like: Any) -> Any:
        """Return a table of the buckets' rows, which came from a table ``like`` it."""
        raise NotImplementedError

    def is_alive(self) -> bool:
        """Whether the cluster that holds them still runs."""
        raise NotImplementedError

    def _collected(self, function: bytes) -> list[bytes]:
        raise NotImplementedError

    def map(self, function: Callable[[Any], Any]) -> list[Any]:
        """Return what a function gives for each bucket, or raise the first error."""
        values = list(map(pickle.loads, self._collected(_packed(function))))
        for value in values:
            if isinstance(value, TaskError):
                raise value.error
        return [value for value in values if value is not None]


def engine_of(table: Any) -> type[Buckets] | None:
    """Return the buckets for a Dask or a Spark DataFrame, and None for any other table."""
    classes = [(cls.__module__, cls.__name__) for cls in type(table).__mro__]
    for engine, package in ((DaskBuckets, "dask"), (SparkBuckets, "pyspark.sql")):
        if any(module.startswith(package) and name == "DataFrame" for module, name in classes):
            if not find_spec("pyarrow"):
                raise ImportError(
                    f"a {engine.engine} DataFrame needs pyarrow, here and on the workers. Install "
                    f"it, or this package with its extra [{engine.extra}]"
                )
            return engine
    return None


# Dask


class DaskBuckets(Buckets):
    """A delayed value for each bucket, persisted by the current scheduler."""

    engine, extra = "Dask", "dask"

    def __init__(self, contents: Sequence[Any]) -> None:
        import dask

        self._contents, self.n = dask.persist(*contents), len(contents)

    @classmethod
    def head(cls, table: Any) -> pd.DataFrame:
        from dask.dataframe.utils import make_meta

        head = make_meta(table)
        if head.index.nlevels > 1:
            raise ValueError(
                "Dask cannot move rows that have a MultiIndex; call reset_index() first"
            )
        return head

    @classmethod
    def of_table(cls, table: Any, keys: Sequence[Any], n: int | None = None) -> Self:
        from dask import delayed

        n = n or table.npartitions
        tag = partial(_tagged, keys=list(keys), n_buckets=n)
        tagged = table.map_partitions(tag, meta=tag(cls.head(table)), clear_divisions=True)
        return cls([delayed(_packed_rows)(part) for part in _partitioned(tagged, n)])

    @classmethod
    def of_values(cls, values: list[Any], like: Any) -> Self:
        from dask import delayed

        return cls([delayed(_packed(value)) for value in values])

    def is_alive(self) -> bool:
        futures = (each for content in self._contents for each in content.dask.values())
        return all(each.client.status == "running" for each in futures if hasattr(each, "client"))

    def _delayed(self, function: bytes, other: Self | None = None) -> list[Any]:
        from dask import delayed

        shared = delayed(function)  # one node, so that each worker gets it once
        contents = zip(self._contents, *([other._contents] if other else []), strict=True)
        return [delayed(_run)(shared, *each) for each in contents]

    def _collected(self, function: bytes) -> list[bytes]:
        import dask

        return list(dask.compute(*self._delayed(function)))

    def transformed(self, function: Callable[..., Any], other: Self | None = None) -> Self:
        return type(self)(self._delayed(_packed(function), other))

    def as_table(self, rows_of: Callable[[Any], pd.DataFrame], shape: Shape, like: Any) -> Any:
        """The rows go back to their partitions, in their order and with their index."""
        import dask
        from dask.dataframe import from_delayed

        head = _tagged(self.head(like), [], 1)
        floats = {n: float for n in shape.changed if n not in head or head[n].dtype.kind != "f"}
        head = head.reindex(columns=[*shape.columns, LABEL, ROW, BUCKET]).astype(floats)
        index = self.head(like).index.name
        columns = [name for name in shape.columns if name != index or name in like.columns]
        untag = partial(_untagged, index=index, columns=columns)
        parts = [dask.delayed(_addressed)(each, rows_of, head, floats) for each in self._contents]
        with dask.config.set({"dataframe.convert-string": False}):
            rows = from_delayed(parts, head, verify_meta=False)
            parts = [dask.delayed(untag)(part) for part in _partitioned(rows, like.npartitions)]
            divisions = like.divisions if like.known_divisions else None
            return from_delayed(parts, untag(head), divisions, verify_meta=False)


def _tagged(
    frame: pd.DataFrame, keys: list[Any], n_buckets: int, partition_info: Any = None
) -> pd.DataFrame:
    first = _PARTITION * partition_info["number"] if partition_info else 0
    named = frame.index.name is not None and frame.index.name not in frame
    rows = frame.reset_index(drop=not named)
    tags = {LABEL: frame.index, ROW: first + np.arange(len(frame))}
    return rows.assign(**tags, **{BUCKET: buckets_of(rows[keys], n_buckets)})


def _partitioned(table: Any, n: int) -> list[Any]:
    return table.set_index(BUCKET, divisions=[*range(n), n - 1]).to_delayed()


def _addressed(content: bytes, rows_of: Any, head: pd.DataFrame, floats: Any) -> pd.DataFrame:
    if (value := pickle.loads(content)) is None:
        return head
    rows = rows_of(value).reindex(columns=head.columns).astype(floats)
    return rows.assign(**{BUCKET: rows[ROW] // _PARTITION})


def _untagged(frame: pd.DataFrame, index: Any, columns: list[Any]) -> pd.DataFrame:
    return frame.sort_values(ROW).set_index(LABEL).rename_axis(index)[columns]


# Spark

_CONTENTS = f"{BUCKET} long, content binary"
#: Cached tables that nothing refers to any more. A finalizer must not call into Java itself.
_unused: list[Any] = []
_in_use: dict[int, Buckets] = {}


class SparkBuckets(Buckets):
    """A cached DataFrame with a row for each bucket.

    Rows travel in Arrow's types, since Spark's own conversion drops time zones and rounds integers.
    """

    engine, extra = "Spark", "spark"

    def __init__(self, contents: Any, n: int) -> None:
        from pyspark import StorageLevel

        while _unused:
            with suppress(Exception):  # its session may have stopped
                _unused.pop().unpersist()
        self._contents, self.n = contents.persist(StorageLevel.DISK_ONLY), n
        weakref.finalize(self, _unused.append, self._contents)

    @classmethod
    def head(cls, table: Any) -> pd.DataFrame:
        if len(set(table.columns)) < len(table.columns):
            raise ValueError(f"the table has several columns of one name: {table.columns}")
        return _from_arrow(table.limit(0).toArrow(), table.columns, "UTC")

    @classmethod
    def of_table(cls, table: Any, keys: Sequence[Any], n: int | None = None) -> Self:
        from pyspark.sql.functions import lit, monotonically_increasing_id, pandas_udf, struct

        n = n or 2 + table.count() // _ROWS_IN_A_BUCKET
        # Spark reads a dot in a column's name, as in "ETS-lo-97.5", as a step into a struct.
        plain = {name: f"c{i}" for i, name in enumerate(table.columns)}
        bucket = pandas_udf(lambda own: pd.Series(buckets_of(own, n)), "long")
        tags = {
            ROW: monotonically_increasing_id(),
            BUCKET: bucket(struct(*map(plain.get, keys))) if keys else lit(0).cast("long"),
        }
        zone = table.sparkSession.conf.get("spark.sql.session.timeZone")

        def pack(rows: Any) -> bytes:
            return _packed_rows(_from_arrow(rows.drop_columns(BUCKET), [*plain, ROW], zone))

        return cls._of_groups(table.toDF(*plain.values()).withColumns(tags), pack, n)

    @classmethod
    def _of_groups(cls, table: Any, function: Callable[[Any], bytes], n: int) -> Self:
        def run(rows):  # type: ignore[no-untyped-def]  # Spark would act on type hints
            import pyarrow

            return pyarrow.table({BUCKET: rows[BUCKET][:1], "content": [function(rows)]})

        return cls(table.repartition(n, BUCKET).groupBy(BUCKET).applyInArrow(run, _CONTENTS), n)

    @classmethod
    def of_values(cls, values: list[Any], like: Any) -> Self:
        rows = list(enumerate(map(_packed, values)))
        return cls(like.sparkSession.createDataFrame(rows, _CONTENTS), len(values))

    def is_alive(self) -> bool:
        try:
            self._contents.limit(0).collect()
        except Exception:  # each kind of session has its own
            return False
        return True

    def _mapped(self, function: bytes) -> Any:
        def run(batches: Iterator[Any]) -> Iterator[Any]:
            import pyarrow

            for bucket, content in _contents_of(batches):
                yield pyarrow.record_batch({BUCKET: [bucket], "content": [_run(function, content)]})

        return self._contents.mapInArrow(run, _CONTENTS)

    def _collected(self, function: bytes) -> list[bytes]:
        return [row[1] for row in sorted(self._mapped(function).collect(), key=lambda row: row[0])]

    def transformed(self, function: Callable[..., Any], other: Self | None = None) -> Self:
        from pyspark.sql.functions import lit

        packed = _packed(function)
        if other is None:
            return type(self)(self._mapped(packed), self.n)

        def run(rows: Any) -> bytes:
            contents = dict(zip(rows["side"].to_pylist(), rows["content"].to_pylist(), strict=True))
            return _run(packed, contents.get(0), contents.get(1))

        own = self._contents.withColumn("side", lit(0))
        return self._of_groups(own.union(other._contents.withColumn("side", lit(1))), run, self.n)

    def as_table(self, rows_of: Callable[[Any], pd.DataFrame], shape: Shape, like: Any) -> Any:
        import pyarrow
        from pyspark.sql.types import DoubleType, FloatType, StructField, StructType

        types = {field.name: field.dataType for field in like.schema}
        types |= {name: DoubleType() for name in shape.changed if types.get(name) != FloatType()}
        schema = StructType([StructField(name, types[name]) for name in shape.columns])
        in_arrow = like.sparkSession.createDataFrame([], schema).toArrow().schema

        def rows(batches: Iterator[Any]) -> Iterator[Any]:
            for _, content in _contents_of(batches):
                if (value := pickle.loads(content)) is not None:
                    frame = rows_of(value).reindex(columns=shape.columns)
                    yield from pyarrow.Table.from_pandas(frame, in_arrow, False).to_batches()

        table = self._contents.mapInArrow(rows, schema)
        _in_use[id(table)] = self  # they stay cached for as long as the table is in use
        weakref.finalize(table, _in_use.pop, id(table))
        return table


def _contents_of(batches: Iterator[Any]) -> Iterator[tuple[int, bytes]]:
    for batch in batches:
        for bucket, content in zip(batch[BUCKET], batch["content"], strict=True):
            yield bucket.as_py(), content.as_py()


def _from_arrow(table: Any, names: list[Any], zone: str) -> pd.DataFrame:
    """Convert without loss. Instants are shown in the session's ``zone``."""
    from pyarrow import types

    columns = {}
    for name, cells in zip(names, table.columns, strict=True):
        is_lossy = types.is_nested(cells.type) or (
            types.is_integer(cells.type) and cells.null_count
        )
        column = cells.to_pandas(types_mapper=pd.ArrowDtype if is_lossy else None)
        columns[name] = column.dt.tz_convert(zone) if getattr(cells.type, "tz", None) else column
    return pd.DataFrame(columns)

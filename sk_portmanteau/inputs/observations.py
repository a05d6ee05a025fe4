"""Input as users have it, to float64 series in time order."""

from collections.abc import Iterator
from dataclasses import dataclass
from numbers import Number
from typing import Any

import numpy as np
import pandas as pd

from .._exceptions import UntestableError
from .._types import Array


@dataclass(frozen=True)
class Observations:
    """Values of shape (time, variable) in time order; ``order`` gives the rows they came from."""

    values: Array
    index: pd.Index
    columns: tuple[Any, ...]
    order: Array | slice

    def to_pandas(self) -> Any:
        return to_pandas(self.values, self.index, self.columns)


def to_pandas(values: Array, index: pd.Index, columns: tuple[Any, ...]) -> Any:
    """Return a Series for one variable and a DataFrame for several."""
    if len(columns) == 1:
        return pd.Series(values[:, 0], index=index, name=columns[0], copy=True)
    return pd.DataFrame(values, index=index, columns=list(columns), copy=True)


def as_pandas(data: Any, name: str = "the series") -> Any:
    """Wrap anything array-like, and sktime's panel formats, without reading the values."""
    if isinstance(data, pd.Series | pd.DataFrame):
        return data
    if isinstance(data, list) and data and all(isinstance(x, pd.DataFrame) for x in data):
        return pd.concat(data, keys=range(len(data)))
    if isinstance(data, np.ma.MaskedArray):
        data = np.ma.filled(data.astype(float), np.nan)
    try:
        array = np.asarray(data)
    except ValueError as error:
        raise ValueError(f"{name} must have rows of equal length") from error
    if array.ndim == 0 or array.ndim > 3:
        raise ValueError(f"{name} must be a series, a table or a panel; got {type(data).__name__}")
    if array.dtype.kind in "US":  # keep the numbers of a mixed list as numbers
        array = np.asarray(data, dtype=object)
    if array.ndim == 3:  # sktime's (instance, variable, time)
        index = pd.MultiIndex.from_product([range(len(array)), range(array.shape[2])])
        return pd.DataFrame(array.swapaxes(1, 2).reshape(len(index), -1), index=index)
    return pd.Series(array, copy=False) if array.ndim == 1 else pd.DataFrame(array, copy=False)


def is_panel(data: Any) -> bool:
    """Whether a pandas object has index levels before the time."""
    return data.index.nlevels > 1


def split_panel(data: Any) -> Iterator[tuple[Any, Any]]:
    """Yield each series of a panel with its key, in order of first appearance."""
    outer = list(range(data.index.nlevels - 1))
    level = outer if len(outer) > 1 else 0
    flat = data.droplevel(outer)
    codes = data.groupby(level=level, sort=False, dropna=False, observed=True).ngroup().to_numpy()
    order, keys = np.argsort(codes, kind="stable"), data.index.droplevel(-1)
    for rows in np.split(order, np.flatnonzero(np.diff(codes[order])) + 1) if len(order) else []:
        yield keys[rows[0]], flat.take(rows)


def panel_keys(data: Any, keys: list[Any]) -> pd.Index:
    """Return the keys that `split_panel` gave as an index with the panel's level names."""
    names = data.index.names[:-1]
    if len(names) > 1:
        return pd.MultiIndex.from_tuples(keys, names=names)
    return pd.Index(keys, name=names[0])


def floats(column: pd.Series, name: str) -> Array:
    """Return a column as float64, with NaN for missing values."""
    if column.dtype.kind not in "biuf":
        for label, value in column.dropna().items():
            if not isinstance(value, Number | np.bool_) or isinstance(value, complex):
                kind = "text" if isinstance(value, str | bytes) else type(value).__name__
                raise UntestableError(f"{name} must be numeric; got {kind} {value!r} at {label}")
        column = column.astype(object).where(column.notna(), np.nan)
    plain = isinstance(column.dtype, np.dtype)
    values = column.to_numpy(float) if plain else column.to_numpy(float, na_value=np.nan)
    if np.isinf(values).any():
        label = column.index[np.isinf(values).argmax()]
        raise UntestableError(f"{name} has an infinite value at {label}")
    return values


def time_order(index: pd.Index) -> tuple[pd.Index, Array | slice]:
    """Return the index sorted, and the order that sorts it. Text labels keep their order."""
    if index.dtype == object and index.inferred_type in ("date", "datetime"):
        index = pd.DatetimeIndex(pd.to_datetime(index, utc=index.inferred_type == "datetime"))
    if index.hasnans:
        raise UntestableError(f"the time index has a missing label at row {index.isna().argmax()}")
    if not index.is_unique:
        raise UntestableError(
            f"the time index has duplicates, first {index[index.duplicated()][0]}"
        )
    timed = index.dtype.kind in "iufmM" or isinstance(index, pd.PeriodIndex)
    if not timed or index.is_monotonic_increasing:
        return index, slice(None)
    order = index.argsort()
    return index[order], order


def read(data: Any, name: str = "the series") -> Observations:
    """Check one series, of one or several variables."""
    table = as_pandas(data, name)
    if is_panel(table):
        raise ValueError(f"{name} must be a single series here; got a panel")
    if not table.size:
        raise UntestableError(f"{name} is empty")
    if table.ndim == 1:
        values, columns = floats(table, name)[:, None], (table.name,)
    else:
        columns = tuple(table.columns)
        values = np.column_stack([floats(x, f"column {c!r}") for c, x in table.items()])
    index, order = time_order(table.index)
    return Observations(values[order], index, columns, order)


def matching_rows(exog: Any, y: Any, data: Observations, name: str = "exog") -> Any:
    """Return the rows of ``exog`` that go with ``data``: by label if both have labels."""
    if exog is None:
        return None
    table = as_pandas(exog, name)
    if table is exog and isinstance(y, pd.Series | pd.DataFrame):
        index, order = time_order(table.index)
        rows = index.get_indexer(data.index)
        if (rows < 0).any():
            raise UntestableError(f"{name} has no row for {data.index[rows.argmin()]}")
        table = table.iloc[order].iloc[rows]
    elif len(table) == len(data.index):
        table = table.iloc[data.order]
    else:
        raise UntestableError(f"{name} has {len(table)} rows; the series has {len(data.index)}")
    return pd.DataFrame(table).set_axis(data.index)


def extended(old: Any, new: Any) -> Any:
    """Append new observations; those with a known label replace the old ones."""
    if old is None or new is None:
        return as_pandas(new) if old is None and new is not None else old
    old, table = as_pandas(old), as_pandas(new)
    if table is not new and not is_panel(table):  # unlabelled values follow the old ones
        if old.index.dtype.kind not in "iu":
            raise ValueError("new observations need a time index, as the earlier ones had")
        table = table.set_axis(old.index.max() + 1 + np.arange(len(table)))
    if table.ndim != old.ndim or table.ndim == 1:
        table = pd.DataFrame(table).iloc[:, 0]
        table = table.rename(old.name) if old.ndim == 1 else table.to_frame(old.columns[0])
    return pd.concat([old[~old.index.isin(table.index)], table]).sort_index()

"""Any container to pandas, with its rows, names and types as they are."""

from collections.abc import Collection, Sequence
from importlib.util import find_spec
from typing import Any

import narwhals.stable.v2 as nw
import numpy as np
import pandas as pd

#: sktime keeps the index of a Polars frame in columns whose names start with this.
SKTIME_INDEX = "__index__"
DARTS_WINDOWS = (
    "Errors several steps ahead are correlated even for a perfect model; call "
    "BacktestValidator().fit(model.historical_forecasts(series, ..., last_points_only=False), "
    "series)"
)


def as_pandas(data: Any, name: str = "the series") -> Any:
    """Return a Series or a DataFrame for any frame, series, array or sktime panel format."""
    if isinstance(data, pd.Series | pd.DataFrame):
        return data
    if is_darts(data):
        return _from_darts(data, name)
    if isinstance(data, list | tuple) and data and _holds_series(data, name):
        frames = [as_pandas(each, name) for each in data]
        if is_darts(data[0]) and all(frame.shape[1] == 1 for frame in frames):
            frames = [frame.set_axis(frames[0].columns, axis=1) for frame in frames]  # any names
        return pd.concat(frames, keys=range(len(data)))
    if type(data).__module__.startswith("dask.dataframe"):  # narwhals deprecates reading these
        data = data.compute()
        if data.ndim == 1:
            return data
    foreign = nw.from_native(data, pass_through=True, allow_series=True)
    if isinstance(foreign, nw.LazyFrame):
        foreign = foreign.collect()
    if isinstance(foreign, nw.DataFrame):
        return _from_foreign(foreign)
    if isinstance(foreign, nw.Series):
        column = _from_foreign(foreign.alias("values").to_frame())["values"]
        return column.rename(foreign.name or None)
    if hasattr(data, "to_pandas") and getattr(data, "ndim", 1) <= 2:
        return data.to_pandas()  # Arrow's arrays, xarray's, and our own observations
    return _from_array(data, name)


def is_darts(data: Any) -> bool:
    """Whether this is a darts ``TimeSeries``."""
    names = {(cls.__module__.partition(".")[0], cls.__name__) for cls in type(data).__mro__}
    return ("darts", "TimeSeries") in names


def _from_darts(series: Any, name: str) -> pd.DataFrame:
    if series.is_stochastic:
        raise ValueError(f"{name} has {series.n_samples} samples a point; pass its .mean(axis=2)")
    return pd.DataFrame(series.values(), series.time_index, list(series.components))


def _holds_series(data: Sequence[Any], name: str) -> bool:
    """Whether a list is a panel of frames or of darts' series."""
    if isinstance(data[0], list | tuple) and data[0] and is_darts(data[0][0]):
        raise ValueError(f"{name} is a list of windows for each series. {DARTS_WINDOWS}")
    return all(isinstance(each, pd.DataFrame) or is_darts(each) for each in data)


def has_labels(data: Any, table: Any) -> bool:
    """Whether the row labels of ``table = as_pandas(data)`` are the user's, not our numbering."""
    if table is data or is_darts(data):
        return True
    return not isinstance(table.index, pd.RangeIndex) or _has_sktime_index(data)


def _has_sktime_index(data: Any) -> bool:
    foreign = nw.from_native(data, pass_through=True, eager_only=True)
    return isinstance(foreign, nw.DataFrame) and any(
        str(name).startswith(SKTIME_INDEX) for name in foreign.columns
    )


def same_names(first: Collection[Any], second: Collection[Any]) -> bool:
    """Whether two tables have the same columns, in whatever order, and none of them twice."""
    return set(first) == set(second) and len(set(first)) == len(first) == len(second)


def columns_like(frame: Any, other: Any) -> Any:
    """Put a DataFrame's columns in the order of another's, if the two have the same names."""
    both_frames = isinstance(frame, pd.DataFrame) and isinstance(other, pd.DataFrame)
    if both_frames and same_names(frame.columns, other.columns):
        return frame[other.columns]
    return frame


def _from_foreign(frame: nw.DataFrame[Any]) -> pd.DataFrame:
    decimals = [name for name, dtype in frame.schema.items() if dtype == nw.Decimal]
    if decimals:
        frame = frame.with_columns(nw.col(*decimals).cast(nw.Float64))
    if find_spec("pyarrow"):
        table = frame.to_pandas()
    else:  # Polars needs pyarrow for its own conversion
        table = pd.DataFrame({name: _through_numpy(frame[name]) for name in frame.columns})
    levels = [name for name in table.columns if str(name).startswith(SKTIME_INDEX)]
    if levels:
        table = table.set_index(levels)
        table.index.names = [name.removeprefix(SKTIME_INDEX) for name in levels]
    return table


def _through_numpy(column: nw.Series[Any]) -> pd.Series:
    zone = getattr(column.dtype, "time_zone", None)
    if zone is None:
        return pd.Series(column.to_numpy())
    utc = column.dt.convert_time_zone("UTC").dt.replace_time_zone(None)
    return pd.Series(utc.to_numpy()).dt.tz_localize("UTC").dt.tz_convert(zone)


def _from_array(data: Any, name: str) -> Any:
    if isinstance(data, np.ma.MaskedArray) and not data.dtype.names:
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
    if array.ndim == 1 and not array.dtype.names:
        return pd.Series(array, copy=False)
    return pd.DataFrame(array, copy=False)


def matching_columns(later: pd.DataFrame, names: Sequence[Any], what: str) -> pd.DataFrame:
    """Return the columns with these names. Only unnamed ones, on either side, go by position."""
    numbered = [list(each) == list(range(len(each))) for each in (later.columns, names)]
    if any(numbered):
        if later.shape[1] != len(names):
            raise ValueError(f"the model has {len(names)} {what}; got {later.shape[1]}")
        return later.set_axis(list(names), axis=1)
    missing = [name for name in names if name not in later]
    if missing:
        raise ValueError(f"the model's {what} {missing} are not among {list(later.columns)}")
    return later[list(names)]


def in_column_order(frame: Any, names: Collection[Any]) -> Any:
    """Put the columns of any library's frame in this order, if these are their names."""
    foreign = nw.from_native(frame, pass_through=True, eager_only=True)
    if isinstance(foreign, nw.DataFrame) and same_names(foreign.columns, names):
        return foreign.select(list(names)).to_native()
    return frame

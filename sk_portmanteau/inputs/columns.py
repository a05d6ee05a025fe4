"""One column to float64, and labels to pandas' own types."""

from numbers import Number

import numpy as np
import pandas as pd

from .._core.exceptions import UntestableError
from .._core.types import Array

_TIME_OBJECTS = ("date", "datetime", "datetime64", "period", "timedelta", "timedelta64")
_NUMBER_OBJECTS = ("integer", "floating", "mixed-integer-float", "decimal", "boolean")


def floats(column: pd.Series, name: str) -> Array:
    """Return a column as float64, with NaN for missing values."""
    if column.dtype.kind not in "biuf":
        column = _checked_objects(column, name)
    if isinstance(column.dtype, np.dtype):
        values = column.to_numpy(float)
    else:
        values = column.to_numpy(float, na_value=np.nan)
    infinite = np.isinf(values)
    if infinite.any():
        raise UntestableError(f"{name} has an infinite value at {column.index[infinite.argmax()]}")
    return values


def holds_numbers(column: pd.Series) -> bool:
    """Whether a column has numbers, of NumPy's types or as objects such as decimals."""
    if column.dtype.kind in "biuf" or isinstance(column.dtype, pd.CategoricalDtype):
        return column.dtype.kind in "iuf"
    return pd.api.types.infer_dtype(column.astype(object)) in set(_NUMBER_OBJECTS) - {"boolean"}


def _checked_objects(column: pd.Series, name: str) -> pd.Series:
    objects = column.astype(object)
    if pd.api.types.infer_dtype(objects) not in _NUMBER_OBJECTS:
        for label, value in objects.dropna().items():
            if not isinstance(value, Number | np.bool_) or isinstance(value, complex):
                kind = "text" if isinstance(value, str | bytes) else type(value).__name__
                raise UntestableError(f"{name} must be numeric; got {kind} {value!r} at {label}")
    return objects.where(objects.notna(), np.nan)


def is_temporal(labels: pd.Index) -> bool:
    """Whether labels have one of pandas' own types for time."""
    return isinstance(labels, pd.DatetimeIndex | pd.PeriodIndex | pd.TimedeltaIndex)


def is_numeric(labels: pd.Index | pd.Series) -> bool:
    """Whether labels are whole or real numbers."""
    return labels.dtype.kind in "iuf"


def native(labels: pd.Index) -> pd.Index:
    """Give date objects, and categorical, nullable or Arrow-backed labels, NumPy's types."""
    if is_temporal(labels) or isinstance(labels, pd.MultiIndex):
        return labels
    if isinstance(labels, pd.CategoricalIndex):
        categories = native(labels.categories)
        if labels.hasnans or not (is_temporal(categories) or is_numeric(categories)):
            return labels
        return categories.take(labels.codes).rename(labels.name)
    if is_numeric(labels):
        if isinstance(labels.dtype, np.dtype) or labels.hasnans:
            return labels
        return labels.astype(labels.dtype.numpy_dtype)
    if labels.dtype.kind == "M":
        return pd.DatetimeIndex(labels)
    if labels.dtype.kind == "m":
        return pd.TimedeltaIndex(labels)
    if labels.dtype == object and labels.inferred_type in (*_TIME_OBJECTS, "integer", "floating"):
        return _from_objects(labels)
    return labels


def _from_objects(labels: pd.Index) -> pd.Index:
    inferred = labels.infer_objects()
    if inferred.dtype != object or labels.inferred_type not in ("date", "datetime"):
        return inferred
    # Offsets that differ, as they do across a clock change, have only UTC in common.
    zoned = any(getattr(label, "tzinfo", None) for label in labels.dropna()[:1])
    return pd.DatetimeIndex(pd.to_datetime(labels, utc=zoned))

"""A scikit-learn regressor's features, kept in the container that it was fitted with."""

from typing import Any

import narwhals.stable.v2 as nw
import numpy as np
import pandas as pd

from .._types import Array
from .observations import Observations, row_positions
from .tables import Table, time_of


def take_rows(features: Any, positions: Array | list[int]) -> Any:
    """Return rows of a pandas, Polars or Arrow frame, a sparse matrix or an array."""
    if isinstance(features, pd.DataFrame | pd.Series):
        return features.iloc[positions]
    foreign = nw.from_native(features, pass_through=True, eager_only=True)
    if isinstance(foreign, nw.DataFrame):
        return foreign[np.asarray(positions), :].to_native()
    return features[positions]


def matching_features(exog: Any, data: Observations, name: str = "exog") -> Any:
    """Return the features that go with ``data``, in its order."""
    if isinstance(exog, pd.DataFrame | pd.Series):
        features = pd.DataFrame(exog)
        table = Table(features)
        if data.roles.time and all(column in features for column in data.roles.time):
            timed = features.set_axis(time_of(features, data.roles.time))
            table = Table(timed, is_time=True, roles=data.roles)
        rows = take_rows(features, row_positions(table, data, name))
        return rows.set_axis(data.index) if exog.ndim == 2 else rows.to_numpy()
    foreign = nw.from_native(exog, pass_through=True)
    if isinstance(foreign, nw.LazyFrame):
        features = foreign.collect().to_native()
    elif isinstance(foreign, nw.DataFrame):
        features = exog
    elif hasattr(exog, "tocsr"):
        features = exog.tocsr()
    else:
        features = np.asarray(exog).reshape(len(exog), -1)
    unlabelled = Table(pd.DataFrame(index=range(features.shape[0])), labelled=False)
    return take_rows(features, row_positions(unlabelled, data, name))

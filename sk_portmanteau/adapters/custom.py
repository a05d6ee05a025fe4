"""A model that the user gives as two functions."""

from collections.abc import Callable
from functools import partial
from typing import Any

import numpy as np

from .._exceptions import UntestableError
from .._types import Array
from ..inputs.observations import Observations
from ..models.adapted import AdaptedModel
from ..models.library import LibraryModel
from .common import column


def _plain(values: Array) -> Array:
    return (values[:, 0] if values.shape[1] == 1 else values).copy()


def _fit(fit: Callable[..., Any], series: Array) -> tuple[Any, Array]:
    found = fit(_plain(series))
    if not isinstance(found, tuple | list) or len(found) != 2:
        raise ValueError(f"fit must return (state, residuals); got {type(found).__name__}")
    return found[0], column(found[1])


def _round_trip(model: Any, state: Any, length: int, shocks: Array) -> Array:
    series = column(model.simulate(state, _plain(shocks)))
    if len(series) == len(shocks) < length:
        # One value an innovation: give it more, so that the refit can drop its start-up again.
        padded = np.resize(shocks[::-1], (length, shocks.shape[1]))[::-1]
        series = column(model.simulate(state, _plain(padded)))
    return _fit(model.fit, series)[1]


def adapt(model: Any, data: Observations) -> AdaptedModel:
    """Fit a `CustomModel`. Its residuals belong to the last points of the series."""
    state, residuals = _fit(model.fit, data.values)
    n = len(data.index)
    if len(residuals) > n:
        raise ValueError(f"fit returned {len(residuals)} residuals for {n} observations")
    if np.isinf(residuals).any():
        raise UntestableError("fit returned infinite residuals")
    # Simulation happens inside the refit, so that its errors also count as failed replicates.
    fitted = LibraryModel(
        residuals, np.asarray, partial(_round_trip, model, state, n), model.model_df
    )
    k = residuals.shape[1]
    return AdaptedModel(
        fitted,
        data.index[n - len(residuals) :],
        "the residuals that the custom model's fit returned",
        "simulated and refitted by the custom model's functions",
        data.columns if k == len(data.columns) else tuple(range(k)),
    )

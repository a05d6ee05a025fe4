"""A model that the user gives as two functions."""

from collections.abc import Callable
from functools import partial
from typing import Any, NamedTuple, Protocol

import numpy as np

from .._exceptions import UntestableError
from .._types import Array
from ..inputs.observations import Observations
from ..models.adapted import AdaptedModel
from ..models.library import LibraryModel
from .common import column


class Functions(Protocol):
    """What a `CustomModel` holds."""

    fit: Callable[..., Any]
    simulate: Callable[..., Any]
    model_df: int


class _Fit(NamedTuple):
    state: Any
    residuals: Array


def _plain(values: Array) -> Array:
    """Return a copy for the user's function, with one dimension if there is one variable."""
    if values.shape[1] == 1:
        return values[:, 0].copy()
    return values.copy()


def _fit(model: Functions, series: Array) -> _Fit:
    returned = model.fit(_plain(series))
    if not isinstance(returned, tuple | list) or len(returned) != 2:
        raise ValueError(f"fit must return (state, residuals); got {type(returned).__name__}")
    state, residuals = returned
    return _Fit(state, column(residuals))


def _round_trip(model: Functions, state: Any, length: int, shocks: Array) -> Array:
    series = column(model.simulate(state, _plain(shocks)))
    if len(series) == len(shocks) < length:
        # One value an innovation: give it more, so that the refit can drop its start-up again.
        padded = np.resize(shocks[::-1], (length, shocks.shape[1]))[::-1]
        series = column(model.simulate(state, _plain(padded)))
    return _fit(model, series).residuals


def adapt(model: Functions, data: Observations) -> AdaptedModel:
    """Fit a `CustomModel`. Its residuals belong to the last points of the series."""
    state, residuals = _fit(model, data.values)
    n = len(data.index)
    if len(residuals) > n:
        raise ValueError(f"fit returned {len(residuals)} residuals for {n} observations")
    if np.isinf(residuals).any():
        raise UntestableError("fit returned infinite residuals")
    # Simulation happens inside the refit, so that its errors also count as failed replicates.
    refit = partial(_round_trip, model, state, n)
    k = residuals.shape[1]
    return AdaptedModel(
        LibraryModel(residuals, np.asarray, refit, model.model_df),
        data.index[n - len(residuals) :],
        "the residuals that the custom model's fit returned",
        "simulated and refitted by the custom model's functions",
        data.columns if k == len(data.columns) else tuple(range(k)),
    )

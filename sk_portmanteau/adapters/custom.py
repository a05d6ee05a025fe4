"""A model that the user gives as two functions."""

from collections.abc import Callable
from dataclasses import KW_ONLY, dataclass
from functools import partial
from typing import Any, NamedTuple

import numpy as np

from .._core.checks import integer
from .._core.exceptions import UntestableError
from .._core.pickles import public
from .._core.types import Array
from ..inputs.observations import Observations
from ..models.base import AdaptedModel, LibraryModel
from .common import column


@public
@dataclass(frozen=True)
class CustomModel:
    """A model of your own, to pass as ``model=`` to `PortmanteauTest`.

    Both functions get NumPy arrays: 1-D for one variable, (time, variable) for several.

    Parameters
    ----------
    fit : callable
        ``fit(y)`` returns ``(state, residuals)``. The residuals belong to the last points of
        ``y``, so start-up values are simply left out.
    simulate : callable
        ``simulate(state, innovations)`` returns the series that the innovations drive.
    model_df : int, default=0
        The number of fitted dynamic parameters, for the default lags and asymptotic methods.

    Examples
    --------
    >>> from scipy.signal import lfilter
    >>> from sk_portmanteau import CustomModel, PortmanteauTest
    >>> from sk_portmanteau.simulation import simulate_varima
    >>> def fit(y):
    ...     phi = y[1:] @ y[:-1] / (y[:-1] @ y[:-1])
    ...     return phi, y[1:] - phi * y[:-1]
    >>> model = CustomModel(fit, lambda phi, shocks: lfilter([1], [1, -phi], shocks))
    >>> y = simulate_varima(200, ar=[0.6], random_state=0)
    >>> PortmanteauTest().fit(y, model=model).passed_
    True
    """

    fit: Callable[[Any], tuple[Any, Any]]
    simulate: Callable[[Any, Any], Any]
    _: KW_ONLY
    model_df: int = 0

    def __post_init__(self) -> None:
        for name in ("fit", "simulate"):
            if not callable(getattr(self, name)):
                raise ValueError(f"{name} must be a function; got {getattr(self, name)!r}")
        integer("model_df", self.model_df, 0)


class _Fit(NamedTuple):
    state: Any
    residuals: Array


def _plain(values: Array) -> Array:
    """Return a copy for the user's function, with one dimension if there is one variable."""
    if values.shape[1] == 1:
        return values[:, 0].copy()
    return values.copy()


def _fit(model: CustomModel, series: Array) -> _Fit:
    returned = model.fit(_plain(series))
    if not isinstance(returned, tuple | list) or len(returned) != 2:
        raise ValueError(f"fit must return (state, residuals); got {type(returned).__name__}")
    state, residuals = returned
    return _Fit(state, column(residuals))


def _round_trip(model: CustomModel, state: Any, length: int, shocks: Array) -> Array:
    series = column(model.simulate(state, _plain(shocks)))
    if len(series) == len(shocks) < length:
        # One value an innovation: give it more, so that the refit can drop its start-up again.
        padded = np.resize(shocks[::-1], (length, shocks.shape[1]))[::-1]
        series = column(model.simulate(state, _plain(padded)))
    return _fit(model, series).residuals


def adapt(model: CustomModel, data: Observations) -> AdaptedModel:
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

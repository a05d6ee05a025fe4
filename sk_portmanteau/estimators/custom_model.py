"""Any model, given as two functions."""

from collections.abc import Callable
from dataclasses import KW_ONLY, dataclass
from typing import Any

from .._checks import integer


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
        The number of fitted dynamic parameters, for the default lags and limiting laws.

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

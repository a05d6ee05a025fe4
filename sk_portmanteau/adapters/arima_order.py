"""An ARIMA model that is known by its orders alone, and is fitted to each series it is given."""

from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from .._exceptions import UntestableError
from .._types import Array
from .._warnings import recorded_warnings
from ..inference.prepared import check_residuals
from ..models.adapted import AdaptedModel
from .alignment import on_grid
from .libraries.results import adapt_results

#: statsmodels starts a differenced model at a variance of a million around zero, and stops its
#: search at absolute tolerances. Its fit holds for changes of these sizes, at levels up to this.
_SOUND_CHANGES = (0.02, 5.0)
_SOUND_LEVEL = 100.0


@dataclass(frozen=True)
class ArimaOrder:
    """The arguments of statsmodels' ``ARIMA``."""

    order: tuple[int, ...] = (0, 0, 0)
    seasonal_order: tuple[int, ...] = (0, 0, 0, 0)
    trend: str | None = None

    def __post_init__(self) -> None:
        if min(*self.order, *self.seasonal_order) < 0:
            raise ValueError("the orders must not be negative")
        if any(self.seasonal_order[:3]) and self.seasonal_order[3] < 2:
            raise ValueError("a seasonal order needs a season of at least 2")
        if self.n_differences and self.trend in ("c", "ct"):
            raise ValueError('differencing removes a constant; for a drift, use the trend "t"')
        if self.n_differences > 1 and self.trend == "t":
            raise ValueError("differencing twice removes a linear trend; leave the trend out")

    @property
    def n_differences(self) -> int:
        return self.order[1] + self.seasonal_order[1]

    @property
    def ignores_level(self) -> bool:
        """Whether adding a constant to the series leaves the residuals as they are."""
        return self.n_differences > 0 or self.trend in (None, "c", "ct")


def adapt_order(model: ArimaOrder, series: AdaptedModel, *, library: bool) -> AdaptedModel:
    """Fit the model to a series that is already on its grid, in units that suit the fit."""
    if len(series.columns) > 1:
        raise ValueError(f"an ARIMA model takes one variable; got {len(series.columns)}")
    values = series.model.residuals[:, 0]
    known = values[~np.isnan(values)]
    check_residuals(known[:, None])
    level = known.mean() if model.ignores_level else 0.0
    unit = _size_of_changes(known, model)
    if not (_SOUND_CHANGES[0] <= unit <= _SOUND_CHANGES[1] and abs(level) <= _SOUND_LEVEL):
        values = (values - level) / unit  # the residuals are standardized, so they stay the same
    results = _fit(model, values)
    adapted = adapt_results(results, library=library)
    fit_warnings = () if results.mle_retvals["converged"] else ("The fit did not converge.",)
    adapted = replace(
        adapted,
        index=series.index[adapted.index[0] :],
        columns=series.columns,
        notes=(*series.notes, *adapted.notes),
        warnings=(*series.warnings, *adapted.warnings, *fit_warnings),
    )
    return on_grid([adapted])


def _size_of_changes(values: Array, model: ArimaOrder) -> float:
    """Return the spread of the differenced series, a stand-in for that of the innovations."""
    largest = np.abs(values).max()
    changes = np.diff(values / largest, max(model.order[1], 1))  # squares must not overflow
    spread = changes.std() if len(changes) > 1 else 0.0
    return float(largest * (spread if spread > 1e-14 else 1.0))


def _fit(model: ArimaOrder, values: Array) -> Any:
    from statsmodels.tsa.arima.model import ARIMA

    with recorded_warnings():  # the results record whether the fit converged
        try:
            return ARIMA(values, None, model.order, model.seasonal_order, model.trend).fit()
        except (ValueError, IndexError) as error:
            raise UntestableError(f"the ARIMA model could not be fitted: {error}") from error

"""Exponential smoothing from any library, described by its parameters."""

from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd

from ..._exceptions import UntestableError
from ..._types import Array
from ...models.adapted import AdaptedModel
from ...models.quasi_newton import Box
from ...models.smoothing import Form, Smoothing
from ..common import ROUNDING_GROWTH, UnknownModel
from .convergence import with_misfit

#: How closely our recursion must give the library's residuals, relative to the data.
_SAME_RESIDUALS = 1e-6
#: The bounds that statsmodels' ETS and statsforecast put on a weight, and on the damping.
WEIGHT_BOUNDS = (1e-4, 1 - 1e-4)
DAMPING_BOUNDS = (0.8, 0.98)


@dataclass(frozen=True)
class Parameter:
    """A fitted value, and the bounds within which it was searched."""

    value: float
    lower: float = -np.inf
    upper: float = np.inf

    @property
    def free(self) -> bool:
        """Whether it was estimated."""
        return self.lower < self.upper


def fixed(value: float) -> Parameter:
    """Return a parameter that is not estimated."""
    return Parameter(value, value, value)


_ZERO = fixed(0.0)
_ONE = fixed(1.0)


@dataclass(frozen=True)
class Parameters:
    """The weights, as `Form` searches them, and the initial states; seasons in order of use."""

    alpha: Parameter
    level: Parameter
    beta: Parameter = _ZERO
    gamma: Parameter = _ZERO
    phi: Parameter = _ONE
    trend: Parameter = _ZERO
    seasons: tuple[Parameter, ...] = (_ZERO,)

    def box(self) -> Box:
        """Return the search range of a refit."""
        seasons = list(self.seasons)
        if self.level.free:  # the last season could stand in for the level
            seasons[-1] = fixed(seasons[-1].value)
        ordered = [self.alpha, self.beta, self.gamma, self.phi, self.level, self.trend, *seasons]
        start, lower, upper = np.array([(p.value, p.lower, p.upper) for p in ordered]).T.copy()
        return Box(start, np.minimum(lower, start), np.maximum(upper, start))


def adapt_smoothing(
    series: Array, form: Form, parameters: Parameters, index: pd.Index, title: str
) -> AdaptedModel:
    """Run the recursion that these parameters describe."""
    if np.isnan(series).any():
        raise UntestableError(f"{title} was fitted to missing values and has no residuals")
    box = parameters.box()
    source = f"one-step errors of {title}"
    size = float(np.abs(series).max())
    if form.relative_error:
        source = f"relative {source}"
        size = 1.0
    sp = len(parameters.seasons)
    return AdaptedModel(
        Smoothing(series, form, box),
        index,
        source,
        "simulated from the model and refitted by maximum likelihood (compiled)",
        sp=sp if sp > 1 else None,
        n_params=int((box.lower < box.upper).sum()) + 1,
        size=ROUNDING_GROWTH * size,
    )


def verified(
    adapted: AdaptedModel, residuals: Array, *, library_name: str, advice: str
) -> AdaptedModel:
    """Check our recursion against the library's residuals, and its fit against ours."""
    model = adapted.model
    assert isinstance(model, Smoothing)
    tolerance = _SAME_RESIDUALS * adapted.size / ROUNDING_GROWTH
    if not np.abs(model.residuals[:, 0] - residuals).max() <= tolerance:
        raise UnknownModel(f"the {adapted.source} do not follow from its parameters")
    return with_misfit(adapted, model.shortfall(), library_name, advice)


def statsmodels_components(model: Any) -> str:
    """Write the trend and season of a statsmodels model as "Ad,N"."""
    trend = (model.trend or "n")[0].upper()
    if model.damped_trend:
        trend += "d"
    return f"{trend},{(model.seasonal or 'n')[0].upper()}"


def statsmodels_specification(model: Any) -> dict[str, Any]:
    """Return the arguments that both of statsmodels' smoothing models take."""
    return {
        "trend": model.trend,
        "damped_trend": model.damped_trend,
        "seasonal": model.seasonal,
        "seasonal_periods": model.seasonal_periods if model.seasonal else None,
    }

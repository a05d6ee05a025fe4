"""Making replicates pass through a trend or a season that was estimated before the model."""

from collections.abc import Callable
from dataclasses import replace
from functools import partial

import pandas as pd

from .._types import Array
from ..models.adapted import AdaptedModel
from ..models.wrappers import Adjusted, remove_season, remove_trend


def _through(adapted: AdaptedModel, adjust: Callable[[Array], Array], name: str) -> AdaptedModel:
    refitted = f"{adapted.refitted or 'drawn as white noise'}, through {name} too"
    return replace(adapted, model=Adjusted(adapted.model, adjust), refitted=refitted)


def through_trend(adapted: AdaptedModel, degree: int, name: str) -> AdaptedModel:
    """Make replicates pass through polynomial detrending."""
    return _through(adapted, partial(remove_trend, degree=degree), name)


def through_season(adapted: AdaptedModel, sp: int, scaled: Array | None, name: str) -> AdaptedModel:
    """Make replicates pass through classical deseasonalizing.

    A multiplicative season scales with the trend of the deseasonalized series ``scaled``.
    """
    level = None
    if scaled is not None:
        level = pd.Series(scaled).rolling(sp, min_periods=1, center=True).mean().to_numpy()
    return _through(adapted, partial(remove_season, sp=sp, level=level), name)

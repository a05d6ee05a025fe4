"""What the transformers around a forecaster mean for its residuals."""

from collections.abc import Sequence
from dataclasses import replace
from functools import partial
from typing import Any

import pandas as pd

from ...inputs.observations import Observations
from ...models.adapted import AdaptedModel
from ...models.wrappers import Adjusted, remove_season, remove_trend
from ..common import UnknownModel

#: These map each value on its own, or fill gaps, and leave the innovations as they are.
_POINTWISE = {
    "BoxCoxTransformer",
    "ExponentTransformer",
    "Id",
    "Imputer",
    "LogTransformer",
    "ScaledAsinhTransformer",
    "ScaledLogitTransformer",
    "SqrtTransformer",
}
_SCALERS = {"MaxAbsScaler", "MinMaxScaler", "PowerTransformer", "RobustScaler", "StandardScaler"}


def flattened(transformer: Any) -> list[Any]:
    """Return the fitted transformers that a composite applies, in order."""
    name = type(transformer).__name__
    if name == "TransformerPipeline":
        return [t for _, step in transformer.steps_ for t in flattened(step)]
    if name == "OptionalPassthrough" and transformer.passthrough:
        return []
    if name in ("OptionalPassthrough", "MultiplexTransformer"):
        return flattened(transformer.transformer_)
    return [transformer]


def check_known(transformer: Any) -> None:
    """Refuse a transformer that may look ahead, as filters and STL do."""
    name = type(transformer).__name__
    if name == "TabularToSeriesAdaptor":
        known = type(transformer.transformer).__name__ in _SCALERS
    elif name == "Detrender":
        inner = transformer.forecaster_
        known = type(inner).__name__ in ("PolynomialTrendForecaster", "TrendForecaster")
        known = known and inner.regressor is None
    else:
        known = name in {*_POINTWISE, "Differencer", "Deseasonalizer", "ConditionalDeseasonalizer"}
    if not known:
        raise UnknownModel


def adjusted(
    adapted: AdaptedModel, transformers: Sequence[Any], given: Observations, seen: Observations
) -> tuple[AdaptedModel, Any]:
    """Make replicates pass through the estimated adjustments; also return the first real label.

    A differencer fills its start-up with zeros, which are not residuals.
    """
    start_up = 0
    for i, transformer in enumerate(transformers):
        name, later = type(transformer).__name__, transformers[i + 1 :]
        adjust = None
        if name == "Differencer":
            start_up += int(transformer._lags.sum())
        elif name == "Detrender":
            degree = getattr(transformer.forecaster_, "degree", 1)
            degree -= sum(len(t._lags) for t in later if type(t).__name__ == "Differencer")
            adjust = partial(remove_trend, degree=degree) if degree >= 0 else None
        elif name.endswith("Deseasonalizer") and transformer.sp > 1:
            adapted, level = replace(adapted, sp=adapted.sp or transformer.sp), None
            if transformer.model == "multiplicative" and not later:
                smooth = pd.Series(seen.values[:, 0]).rolling(transformer.sp, 1, center=True)
                level = smooth.mean().to_numpy()
            if getattr(transformer, "is_seasonal_", True):
                adjust = partial(remove_season, sp=transformer.sp, level=level)
        if adjust:
            adapted = replace(
                adapted,
                model=Adjusted(adapted.model, adjust),
                refitted=f"{adapted.refitted or 'drawn as white noise'}, through {name} too",
            )
    if transformers:
        listed = ", ".join(type(t).__name__ for t in transformers)
        adapted = replace(adapted, source=f"{adapted.source}, on the output of {listed}")
    return adapted, given.index[min(start_up, len(given.index) - 1)]

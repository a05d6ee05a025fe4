"""Fitted transformers: which use only the past, how to apply them, and their trace in residuals."""

import copy
from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import pandas as pd

from ..._core.types import Array
from ...inputs.observations import Observations
from ...models.base import AdaptedModel
from ..common import (
    UnknownModel,
    check_options,
    class_names,
    column,
    known_base,
    same_values,
    through_season,
    through_trend,
)
from .broadcast import copies_of
from .hierarchy import is_aggregator

IMPUTER = "sktime.Imputer"
DIFFERENCER = "sktime.Differencer"
_OUR_DIFFERENCER = "sk_portmanteau.OneStepDifferencer"
DETRENDER = "sktime.Detrender"
_TABULAR = "sktime.TabularToSeriesAdaptor"
DESEASONALIZERS = ("sktime.Deseasonalizer", "sktime.ConditionalDeseasonalizer")
#: These cannot be inverted on some negative values.
POWERS = ("sktime.BoxCoxTransformer", "sktime.ExponentTransformer", "sktime.SqrtTransformer")
#: With its parameters fixed, each of these uses no later value. Beside it, the options for
#: which that was checked.
_OF_THE_TARGET = {
    "sktime.BoxCoxTransformer": "bounds method sp lambda_fixed enforce_positive",
    "sktime.ConditionalDeseasonalizer": "seasonality_test sp model",
    "sktime.Deseasonalizer": "sp model",
    "sktime.ExponentTransformer": "power offset",
    "sktime.Id": "",
    "sktime.LogTransformer": "offset scale",
    "sktime.ScaledAsinhTransformer": "mad_normalization_factor",
    "sktime.ScaledLogitTransformer": "lower_bound upper_bound",
    "sktime.SqrtTransformer": "offset",
    DETRENDER: "forecaster model",
    DIFFERENCER: "lags na_handling memory",
    IMPUTER: "method random_state value forecaster missing_values",
    _TABULAR: "transformer pass_y input_type pooling",
}
_SCALERS = [
    f"sklearn.{name}"
    for name in [
        "MaxAbsScaler",
        "MinMaxScaler",
        "PowerTransformer",
        "RobustScaler",
        "StandardScaler",
    ]
]
_TRENDS = ("sktime.PolynomialTrendForecaster", "sktime.TrendForecaster")
#: These fill a gap from the past or from fitted parameters; the others look at the next value.
_CAUSAL_FILLS = ("constant", "drift", "ffill", "mean", "median", "pad")
#: These make regressors from the calendar or from earlier regressors, whatever their options.
_OF_REGRESSORS = [
    f"sktime.{name}"
    for name in [
        "ColumnSelect",
        "CosineTransformer",
        "CountryHolidaysTransformer",
        "DateTimeFeatures",
        "FinancialHolidaysTransformer",
        "FourierFeatures",
        "HolidayFeatures",
        "PeakTimeFeature",
        "SeasonalDummiesOneHot",
        "TimeSince",
    ]
]
_CONTAINERS = (
    "sktime.MultiplexTransformer",
    "sktime.OptionalPassthrough",
    "sktime.TransformerPipeline",
)


def first_copy(transformer: Any) -> Any:
    """Return one of the copies that sktime fitted in a transformer's place, or else itself."""
    copies = getattr(transformer, "transformers_", None)
    return first_copy(copies.iloc[0, 0]) if isinstance(copies, pd.DataFrame) else transformer


def flattened(transformer: Any) -> list[Any]:
    """Return the fitted transformers that a composite applies, in order."""
    try:
        container = known_base(transformer, _CONTAINERS)
    except UnknownModel:  # `kind_of` refuses it in turn
        container = None
    if container is None or first_copy(transformer) is not transformer:
        return [transformer]
    if container == "sktime.TransformerPipeline":
        return [inner for _, step in transformer.steps_ for inner in flattened(step)]
    if container == "sktime.OptionalPassthrough" and transformer.passthrough:
        return []
    return flattened(transformer.transformer_)


def kind_of(transformer: Any) -> str:
    """Return a transformer's known class; refuse one that may look ahead, as filters and STL do."""
    name = type(transformer).__name__
    kind = known_base(transformer, [*_OF_THE_TARGET, _OUR_DIFFERENCER])
    if kind == _OUR_DIFFERENCER:
        kind = DIFFERENCER
    if kind is None:
        raise UnknownModel(f"{name} is not known to use only the past")
    check_options(transformer, _OF_THE_TARGET[kind].split())
    if kind == _TABULAR and not known_base(transformer.transformer, _SCALERS):
        raise UnknownModel(f"{type(transformer.transformer).__name__} is not a known scaler")
    if kind == DETRENDER:
        trend = transformer.forecaster_
        if not known_base(trend, _TRENDS) or trend.regressor is not None:
            raise UnknownModel("a Detrender that fits no plain polynomial may look ahead")
    if kind == DIFFERENCER and transformer.memory == "none":
        raise UnknownModel("a Differencer without memory cannot undo its differences")
    return kind


def check_regressor_transformer(transformer: Any) -> None:
    """Refuse a transformer of the regressors that may use their future, or the target."""
    for step in flattened(transformer):
        if first_copy(step) is not step:
            check_regressor_transformer(first_copy(step))
        elif known_base(step, ["sktime.FeatureUnion"]):
            for _, branch in step.transformer_list_:
                check_regressor_transformer(branch)
        elif known_base(step, [_TABULAR]):  # any of scikit-learn's, which go row by row
            check_options(step, _OF_THE_TARGET[_TABULAR].split())
        elif known_base(step, ["sktime.Lag"]):
            if np.min(step.lags) < 0:
                raise UnknownModel("a negative Lag uses later values of the regressors")
        elif not (is_aggregator(step) or known_base(step, _OF_REGRESSORS)):
            kind_of(step)


def missing(imputer: Any, values: Array) -> Array:
    """Mark the values that an `Imputer` fills in."""
    gaps = np.isnan(values)
    if imputer.missing_values:  # as in sktime, zero is no marker
        gaps |= np.isin(values, imputer.missing_values)
    return gaps


def check_on_values(transformer: Any, values: Array) -> None:
    """Refuse a known transformer that these values make look ahead."""
    fills = kind_of(transformer) == IMPUTER and missing(transformer, values).any()
    if fills and transformer.method not in _CAUSAL_FILLS:
        raise UnknownModel(f"Imputer(method={transformer.method!r}) fills a gap from later values")


@dataclass(frozen=True)
class Transform:
    """A fitted transformer of the target: one for all variables, or a copy for each."""

    copies: tuple[Any, ...]

    @property
    def first(self) -> Any:
        """A copy that stands for all in its class and its options."""
        return self.copies[0]

    @property
    def kind(self) -> str:
        """The known class that it is. Raises `UnknownModel` if it may look ahead."""
        return kind_of(self.first)

    def missed_updates(self, data: Observations) -> bool:
        """Whether this is a `Differencer` that remembers the series only to an earlier point."""
        kept = getattr(self.first, "_X", None)
        if DIFFERENCER not in class_names(self.first) or kept is None:
            return False
        return bool(kept.index[-1] in data.index[:-1])

    def __call__(self, data: Observations) -> Observations:
        """Transform a series; any first points that are dropped come back as NaN."""
        if len(self.copies) == 1:
            return replace(data, values=_transformed(self.first, data))
        columns = [
            _transformed(transformer, selected(data, (i,)))
            for i, transformer in enumerate(self.copies)
        ]
        return replace(data, values=np.hstack(columns))


def selected(data: Observations, positions: Sequence[int]) -> Observations:
    """Return some of the variables."""
    columns = tuple(data.columns[i] for i in positions)
    return replace(data, values=data.values[:, list(positions)], columns=columns)


def _transformed(transformer: Any, data: Observations) -> Array:
    # Even `transform` writes to a transformer, and the user's must stay as it is.
    if transformer.is_fitted and kind_of(transformer) != DIFFERENCER:
        output = copy.deepcopy(transformer).transform(data.to_pandas())
    else:  # a Differencer would mix in the series that it remembers
        output = transformer.clone().fit_transform(data.to_pandas())
    return column(output.reindex(data.index))


def _for_one_series(transformer: Any, key: Any) -> Any:
    """Cut a transformer that was fitted to a whole panel down to one of its series."""
    if key is None:
        return transformer
    name = type(transformer).__name__
    if name in ("Differencer", "Imputer"):  # they treat each series on its own
        return transformer.clone()
    if name == "Detrender" and (trends := copies_of(transformer.forecaster_, "forecasters_", key)):
        if len(trends.estimators) > 1:
            return transformer.clone()
        transformer = copy.copy(transformer)
        transformer.forecaster_ = trends.estimators[0]
    return transformer


def transforms(transformer: Any, key: Any) -> list[Transform]:
    """Return the steps that a transformer takes on the series ``key``."""
    copies = copies_of(transformer, "transformers_", key)
    if copies is not None:
        by_variable = [transforms(each, copies.key) for each in copies.estimators]
        return [
            Transform(tuple(each for step in steps for each in step.copies))
            for steps in zip(*by_variable, strict=True)
        ]
    inner = flattened(transformer)
    if len(inner) == 1 and inner[0] is transformer:
        return [Transform((_for_one_series(transformer, key),))]
    return [step for each in inner for step in transforms(each, key)]


def check_invertible(step: Transform, before: Observations, after: Observations) -> None:
    """Refuse a power that the pipeline cannot undo, so that its forecasts are not the model's."""
    if step.kind not in POWERS or not (before.values < 0).any():
        return
    # A forecast is inverted on its own, so the lowest value is the hardest case.
    for i, transformer in enumerate(step.copies):
        positions = [i] if len(step.copies) > 1 else range(len(before.columns))
        wanted = selected(before, positions).values
        row = int(np.argwhere(wanted == np.nanmin(wanted))[0, 0])
        lowest = selected(after, positions).to_pandas().iloc[[row]]
        if not same_values(
            column(copy.deepcopy(transformer).inverse_transform(lowest)), wanted[[row]]
        ):
            raise UnknownModel(f"{type(transformer).__name__} cannot be undone on negative values")


def n_filled(steps: Sequence[Transform]) -> int:
    """Count the first points that differencing leaves without a value, or fills with zeros."""
    return sum(int(step.first._lags.sum()) for step in steps if step.kind == DIFFERENCER)


def adjusted(adapted: AdaptedModel, steps: Sequence[Transform], seen: Array) -> AdaptedModel:
    """Make replicates pass through the estimated adjustments; ``seen`` is what came out of all."""
    for i, step in enumerate(steps):
        transformer = step.first
        name = type(transformer).__name__
        later = steps[i + 1 :]
        if step.kind == DETRENDER:
            # Each difference that follows lowers the degree of what was removed.
            degree = getattr(transformer.forecaster_, "degree", 1)
            degree -= sum(len(each.first._lags) for each in later if each.kind == DIFFERENCER)
            if degree >= 0:
                adapted = through_trend(adapted, degree, name)
        elif step.kind in DESEASONALIZERS and transformer.sp > 1:
            adapted = replace(adapted, sp=adapted.sp or transformer.sp)
            scales = transformer.model == "multiplicative" and not later
            if any(getattr(each, "is_seasonal_", True) for each in step.copies):
                adapted = through_season(
                    adapted, transformer.sp, seen[:, 0] if scales else None, name
                )
    if not steps:
        return adapted
    listed = ", ".join(type(step.first).__name__ for step in steps)
    return replace(adapted, source=f"{adapted.source}, on the output of {listed}")

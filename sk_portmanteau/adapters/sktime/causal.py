"""The transformers that are known to use only the past, once their parameters are fixed."""

from typing import Any

import numpy as np
import pandas as pd

from ..._types import Array
from ..common import UnknownModel
from ..vetting import check_options, known_base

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
        elif not known_base(step, _OF_REGRESSORS):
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

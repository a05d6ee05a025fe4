"""Forecasting one step at a time with a fitted reduction, its parameters fixed.

`update` will not do in general: many forecasters ignore what it gives them, and it is slow.
"""

from collections.abc import Callable
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import pandas as pd

from ..._types import Array
from ...inputs.frames import columns_like
from ...inputs.observations import read
from ..common import UnknownModel, class_names, column
from ..libraries.regressors import predict_rows
from ..vetting import known_base
from . import causal
from .broadcast import copies_of
from .compositions import EXOG_PIPELINE, TARGET_PIPELINE, combined, composite_kind, delegate
from .leaf import unbroken
from .reductions import windows

BY_UPDATE = "sktime.RecursiveReductionForecaster"


def _refuse(forecaster: Any, history: "History") -> Array:
    if history.y.index.nlevels > 1 and getattr(forecaster, "_is_vectorized", False):
        raise UnknownModel("some of its parts pool the series and others do not")
    raise UnknownModel(f"{type(forecaster).__name__} cannot take in a value without a refit")


@dataclass(frozen=True)
class History:
    """A series or a panel, with its regressors; the rows labelled ``ahead`` are to be forecast."""

    y: Any
    exog: Any
    ahead: pd.Index
    #: Forecasts with whatever is no reduction and no known composition.
    otherwise: Callable[[Any, "History"], Array] = _refuse

    def rows_in(self, frame: Any) -> Array:
        """Return where the rows to forecast are in a table."""
        return frame.index.get_indexer(self.ahead)


def _predict(forecaster: Any, features: Any, rows: Array) -> Array:
    """Predict with the regressor of the first step ahead."""
    estimators = getattr(forecaster, "estimators_", None) or [forecaster.estimator_]
    return predict_rows(estimators[0], features, rows)


def _local_windows(forecaster: Any, history: History) -> Array:
    table = column(history.y)
    if forecaster._cur_X is not None and forecaster.strategy != "dirrec":
        table = np.hstack([table, column(history.exog)])
    width = forecaster.window_length_
    rows = history.rows_in(history.y) - width
    features = windows(table, width)[rows]
    # sktime forecasts nothing from a window with a gap.
    whole = unbroken(read(history.y), width)[rows] & np.isfinite(features[:, 0]).all(axis=1)
    if forecaster._estimator_scitype == "tabular-regressor":
        features = features.reshape(len(rows), -1)
    forecasts = np.full((len(rows), 1), np.nan)
    if whole.any():
        forecasts[whole] = _predict(forecaster, features, np.flatnonzero(whole))
    return forecasts


def _global_windows(forecaster: Any, history: History) -> Array:
    from sktime.transformations.compose import FeatureUnion

    makers = [each.clone() for each in forecaster.transformers_]
    maker = makers[0]
    if len(makers) > 1:
        maker = FeatureUnion([(f"trafo_{i}", each) for i, each in enumerate(makers)])
    features = pd.DataFrame(maker.fit_transform(history.y))
    if forecaster._cur_X is not None:
        features = pd.concat([features, history.exog], axis=1)
    return _predict(forecaster, features, history.rows_in(features))


def _windows(forecaster: Any, history: History) -> Array:
    if forecaster.pooling == "global":
        return _global_windows(forecaster, history)
    return _local_windows(forecaster, history)


def _y_from_x(forecaster: Any, history: History) -> Array:
    from sktime.utils.sklearn import prep_skl_df

    if forecaster._cur_X is None:
        raise UnknownModel("YfromX was fitted without regressors")
    features = prep_skl_df(history.exog, copy_df=True)
    return _predict(forecaster, features, history.rows_in(features))


def _lagged_table(forecaster: Any, history: History) -> Array:
    """Walk `DirectReductionForecaster`, whose row of features forecasts the row after it."""
    from sktime.utils.sklearn import prep_skl_df

    lagger = forecaster.lagger_y_to_X_
    if isinstance(lagger, dict):
        lagger = lagger[-1]
    exog = None if forecaster._cur_X is None else history.exog
    features = prep_skl_df(lagger.transform(X=pd.DataFrame(history.y), y=exog))
    features = features.reindex(history.y.index)
    return _predict(forecaster, features, history.rows_in(features) - 1)


def by_update(forecaster: Any, history: History) -> Array:
    """Alternate `predict` and `update`, which changes the forecaster."""
    times = history.ahead.get_level_values(-1)
    forecasts = np.full((len(times), column(history.y).shape[1]), np.nan)
    for time in times.unique().sort_values():
        now = history.ahead[times == time]
        exog = None if history.exog is None else history.exog.loc[now]
        predicted = columns_like(forecaster.predict([1], X=exog), history.y)
        forecasts[times == time] = column(predicted.reindex(now))
        forecaster.update(history.y.loc[now], X=exog, update_params=False)
    return forecasts


def _ensemble(ensemble: Any, history: History) -> Array:
    from sktime.forecasting.compose._ensemble import _aggregate

    members = np.stack([walk(member, history) for _, member in ensemble.forecasters_], axis=2)
    by_value = pd.DataFrame(members.reshape(-1, members.shape[2]))
    merged = _aggregate(by_value, ensemble.aggfunc, ensemble.weights)
    return merged.to_numpy(float).reshape(members.shape[:2])


_WINDOW_REDUCERS = [
    f"sktime.{strategy}{regressor}RegressionForecaster"
    for strategy in ("Direct", "DirRec", "Multioutput", "Recursive")
    for regressor in ("Tabular", "TimeSeries")
]
_REDUCERS: dict[str, Callable[[Any, History], Array]] = {
    **dict.fromkeys(_WINDOW_REDUCERS, _windows),
    "sktime.DirectReductionForecaster": _lagged_table,
    "sktime.YfromX": _y_from_x,
    BY_UPDATE: by_update,
}


def reducers_in(forecaster: Any) -> set[str]:
    """Return the known reductions anywhere in a forecaster; only then is walking worth trying."""
    held = [forecaster, *forecaster.get_params(deep=True).values()]
    return {name for each in held for name in class_names(each) if name in _REDUCERS}


def _through(steps: list[Any], pipeline: Any, history: History) -> Array:
    """Transform the history by the first of ``steps``, forecast, and undo the transformation."""
    if not steps:
        return walk(pipeline.forecaster_, history)
    transformer, *later = steps
    example = causal.first_copy(transformer)
    causal.check_on_values(example, column(history.y))
    output = transformer.transform(history.y, history.exog)
    exog = None if history.exog is None else history.exog.loc[output.index]
    forecasts = _through(later, pipeline, replace(history, y=output, exog=exog))
    actual = output.loc[history.ahead].astype(float)
    if causal.kind_of(example) == causal.DIFFERENCER:
        # The forecast of a difference has the same error as the forecast of the level.
        return column(history.y.loc[history.ahead]) - (column(actual) - forecasts)
    if transformer.get_tag("skip-inverse-transform", False):
        return forecasts
    actual.iloc[:] = forecasts.reshape(actual.shape)
    return column(transformer.inverse_transform(actual, history.exog).loc[history.ahead])


def _target_pipeline(pipeline: Any, history: History) -> Array:
    if pipeline.transformers_post_:
        raise UnknownModel("a transformer after the forecaster changes forecasts")
    steps = [step for _, each in pipeline.transformers_pre_ for step in causal.flattened(each)]
    return _through(steps, pipeline, replace(history, y=pd.DataFrame(history.y)))


def _exog_pipeline(pipeline: Any, history: History) -> Array:
    exog = None if pipeline._cur_X is None else history.exog
    if not pipeline.skip_trafos_:
        for _, transformer in pipeline.steps_[:-1]:
            causal.check_regressor_transformer(transformer)
            exog = transformer.transform(X=exog, y=history.y)
    if exog is not None:
        exog = pd.DataFrame(exog).reindex(history.y.index)
    return walk(pipeline.steps_[-1][1], replace(history, exog=exog))


def walk(forecaster: Any, history: History) -> Array:
    """Forecast each row ahead from the rows before it. This may change ``forecaster``.

    Raises `UnknownModel` unless it is a reduction, or a known composition of them.
    """
    if history.y.index.nlevels > 1 and getattr(forecaster, "_is_vectorized", False):
        return history.otherwise(forecaster, history)
    if (copies := copies_of(forecaster, "forecasters_", None)) is not None:
        y = pd.DataFrame(history.y)
        by_variable = [
            walk(each, replace(history, y=y.iloc[:, [i]]))
            for i, each in enumerate(copies.estimators)
        ]
        return np.hstack(by_variable)
    if members := combined(forecaster):
        return np.mean([walk(member, history) for member in members], axis=0)
    if (inner := delegate(forecaster)) is not None:
        return walk(inner, history)
    kind = composite_kind(forecaster)
    if kind == TARGET_PIPELINE:
        return _target_pipeline(forecaster, history)
    if kind == EXOG_PIPELINE:
        return _exog_pipeline(forecaster, history)
    if known_base(forecaster, ["sktime.EnsembleForecaster"]):
        return _ensemble(forecaster, history)
    name = known_base(forecaster, _REDUCERS)
    if name is None:
        return history.otherwise(forecaster, history)
    return _REDUCERS[name](forecaster, history)

"""One-step forecasts by a fitted sktime forecaster, with its parameters fixed.

`update` will not do in general: many forecasters ignore what it gives them, and it is slow. So
`one_step_forecasts` takes the compositions apart, down to a reduction or another final estimator.
"""

import copy
from collections.abc import Callable
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import pandas as pd
from sktime.base import BaseObject

from ..._core.types import Array
from ..._core.warnings import recorded_warnings
from ...inputs.frames import columns_like
from ...inputs.observations import read
from ...inputs.tables import Table
from ..common import MOVED_ATTRIBUTE, UnknownModel, class_names, column, known_base
from ..libraries.forecasts import later_errors, theta_forecasts
from ..libraries.regressors import predict_rows, same_predictions
from ..libraries.results import training_values
from . import compositions
from .broadcast import copies_of, rows_of
from .compositions import EXOG_PIPELINE, TARGET_PIPELINE, combined, composite_kind, delegate
from .final_estimators import (
    intermittent,
    naive,
    naive_forecasts,
    pmdarima,
    season_of,
    statsforecast,
    statsmodels,
    steps_in_time,
    theta,
    unbroken,
    window_of,
    windows,
)
from .hierarchy import is_aggregator
from .registry import ADAPTERS, adapter_of
from .transformers import (
    DIFFERENCER,
    check_on_values,
    check_regressor_transformer,
    first_copy,
    flattened,
    kind_of,
)

BY_UPDATE = "sktime.RecursiveReductionForecaster"

#: The forecasts of these depend on the time and the regressors alone.
_STATIC = [
    f"sktime.{name}"
    for name in [
        "CurveFitForecaster",
        "PolynomialTrendForecaster",
        "Prophet",
        "ProphetPiecewiseLinearTrendForecaster",
        "SplineTrendForecaster",
        "TrendForecaster",
    ]
]


def _refuse(forecaster: Any, history: "History") -> Array:
    if history.y.index.nlevels > 1 and forecaster._is_vectorized:
        raise UnknownModel("some of its parts pool the series and others do not")
    raise UnknownModel(f"{type(forecaster).__name__} cannot use a new observation without a refit")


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
    """Forecast by `DirectReductionForecaster`, whose row of features forecasts the row after it."""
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

    members = np.stack(
        [one_step_forecasts(member, history) for _, member in ensemble.forecasters_], axis=2
    )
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
    """Return the known reductions anywhere in a forecaster; only those skip refits."""
    held = [forecaster, *forecaster.get_params(deep=True).values()]
    return {name for each in held for name in class_names(each) if name in _REDUCERS}


def _through(steps: list[Any], pipeline: Any, history: History) -> Array:
    """Transform the history by the first of ``steps``, forecast, and undo the transformation."""
    if not steps:
        return one_step_forecasts(pipeline.forecaster_, history)
    transformer, *later = steps
    example = first_copy(transformer)
    check_on_values(example, column(history.y))
    output = transformer.transform(history.y, history.exog)
    exog = None if history.exog is None else history.exog.loc[output.index]
    forecasts = _through(later, pipeline, replace(history, y=output, exog=exog))
    actual = output.loc[history.ahead].astype(float)
    if kind_of(example) == DIFFERENCER:
        # The forecast of a difference has the same error as the forecast of the level.
        return column(history.y.loc[history.ahead]) - (column(actual) - forecasts)
    if transformer.get_tag("skip-inverse-transform", False):
        return forecasts
    actual.iloc[:] = forecasts.reshape(actual.shape)
    return column(transformer.inverse_transform(actual, history.exog).loc[history.ahead])


def _target_pipeline(pipeline: Any, history: History) -> Array:
    if pipeline.transformers_post_:
        raise UnknownModel("a transformer after the forecaster changes forecasts")
    steps = [step for _, each in pipeline.transformers_pre_ for step in flattened(each)]
    if steps and is_aggregator(steps[0]):  # the history has the totals
        steps = steps[1:]
    return _through(steps, pipeline, replace(history, y=pd.DataFrame(history.y)))


def _exog_pipeline(pipeline: Any, history: History) -> Array:
    exog = None if pipeline._cur_X is None else history.exog
    if not pipeline.skip_trafos_:
        for _, transformer in pipeline.steps_[:-1]:
            check_regressor_transformer(transformer)
            exog = transformer.transform(X=exog, y=history.y)
    if exog is not None:
        exog = pd.DataFrame(exog).reindex(history.y.index)
    return one_step_forecasts(pipeline.steps_[-1][1], replace(history, exog=exog))


def one_step_forecasts(forecaster: Any, history: History) -> Array:
    """Forecast each row ahead from the rows before it. This may change ``forecaster``.

    Raises `UnknownModel` unless it is a reduction, or a known composition of them.
    """
    if history.y.index.nlevels > 1 and forecaster._is_vectorized:
        return history.otherwise(forecaster, history)
    if (copies := copies_of(forecaster, "forecasters_", None)) is not None:
        y = pd.DataFrame(history.y)
        by_variable = [
            one_step_forecasts(each, replace(history, y=y.iloc[:, [i]]))
            for i, each in enumerate(copies.estimators)
        ]
        return np.hstack(by_variable)
    if members := combined(forecaster):
        return np.mean([one_step_forecasts(member, history) for member in members], axis=0)
    if (inner := delegate(forecaster)) is not None:
        return one_step_forecasts(inner, history)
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


def _regressors_ahead(history: History) -> Any:
    return None if history.exog is None else history.exog.loc[history.ahead]


def _from_one_origin(forecaster: Any, history: History) -> Array:
    """Forecast every row ahead from the cutoff."""
    steps = None
    if not forecaster.get_tag("requires-fh-in-fit"):
        steps = np.arange(history.ahead.get_level_values(-1).nunique()) + 1
    predicted = forecaster.predict(steps, X=_regressors_ahead(history))
    return column(columns_like(predicted, history.y).reindex(history.ahead))


def _through_library(fitted: Any, history: History) -> Array:
    n_held = len(column(training_values(fitted)))
    later = column(history.y)[n_held:]
    exog = None if history.exog is None else history.exog.iloc[n_held:]
    return (later - later_errors(fitted, later, exog))[-len(history.ahead) :]


def _theta(forecaster: Any, history: History) -> Array:
    later = pd.DataFrame(history.y).loc[history.ahead].astype(float)
    season = forecaster.deseasonalizer_
    adjusted = later if season is None else pd.DataFrame(season.transform(later))
    level = float(np.asarray(forecaster._fitted_forecaster.level)[-1])
    slope = forecaster.trend_
    n = len(history.y) - len(later)
    values = theta_forecasts(column(adjusted)[:, 0], level, forecaster.initial_level_, slope, n)
    adjusted.iloc[:, 0] = values + slope
    return column(adjusted if season is None else season.inverse_transform(adjusted))


def _naive(forecaster: Any, history: History) -> Array:
    window = window_of(forecaster)
    if forecaster.strategy == "mean" and not window:
        return _from_one_origin(forecaster, history)
    data = read(Table(history.y, is_time=True))
    y = pd.Series(data.values[:, 0], index=steps_in_time(data))
    n = len(y) - len(history.ahead)
    every_step = y.reindex(range(y.index[-1] + 1))
    sp = season_of(forecaster)
    forecasts = naive_forecasts(every_step, forecaster.strategy, sp, window, y.iloc[:n])
    return column(forecasts[y.index[n:]])


def _intermittent(forecaster: Any, history: History) -> Array:
    """It estimates nothing, and keeps its one-step forecasts."""
    return column(forecaster.clone().fit(history.y)._f[-1 - len(history.ahead) : -1])


_BY_ADAPTER: dict[Any, Callable[[Any, History], Array]] = {
    intermittent: _intermittent,
    naive: _naive,
    pmdarima: lambda forecaster, history: _through_library(forecaster._forecaster, history),
    theta: _theta,
    **dict.fromkeys(
        (statsforecast, statsmodels),
        lambda forecaster, history: _through_library(forecaster._fitted_forecaster, history),
    ),
}


def _takes_in_updates(forecaster: Any, history: History) -> bool:
    """Whether another first value changes the second forecast; many forecasters ignore it."""
    first_two = replace(history, ahead=history.ahead[:2])
    moved = history.y.astype(float)
    moved.loc[history.ahead[:1]] += np.nanstd(column(history.y))
    both = [
        by_update(copy.deepcopy(forecaster), replace(first_two, y=y)) for y in (history.y, moved)
    ]
    return not np.array_equal(both[0], both[1], equal_nan=True)


def _each_series(forecaster: Any, history: History) -> Array:
    """Forecast by the copies that sktime fitted to the series of a panel."""
    keys = history.ahead.droplevel(-1)
    forecasts = np.full((len(keys), column(history.y).shape[1]), np.nan)
    for key in keys.unique():
        copies = copies_of(forecaster, "forecasters_", key)
        if copies is None or copies.key is not None:
            raise UnknownModel("some of its parts pool the series and others do not")
        rows = keys.isin([key])
        y = pd.DataFrame(rows_of(history.y, key))
        if isinstance(y.index, pd.DatetimeIndex):
            y.index = pd.DatetimeIndex(y.index, freq="infer")
        exog = None if history.exog is None else rows_of(history.exog, key).set_axis(y.index)
        alone = replace(history, y=y, exog=exog, ahead=y.index[-rows.sum() :])
        if len(copies.estimators) == 1:
            forecasts[rows] = one_step_forecasts(copies.estimators[0], alone)
        else:
            for i, each in enumerate(copies.estimators):
                forecasts[rows, i] = one_step_forecasts(each, replace(alone, y=y.iloc[:, [i]]))[
                    :, 0
                ]
    return forecasts


def _each_column(ensemble: Any, history: History) -> Array:
    y = pd.DataFrame(history.y).set_axis(ensemble.y_columns, axis=1)
    forecasts = pd.DataFrame(np.nan, history.ahead, y.columns)
    for _, inner, _ in ensemble.forecasters_:
        names = list(inner._y_metadata["feature_names"])
        forecasts[names] = one_step_forecasts(inner, replace(history, y=y[names]))
    return column(forecasts)


def _final_estimator(forecaster: Any, history: History) -> Array:
    if forecaster._is_vectorized:
        return _each_series(forecaster, history)
    if compositions.composite_kind(forecaster) == compositions.BY_COLUMN:
        return _each_column(forecaster, history)
    name = known_base(forecaster, [*_STATIC, *ADAPTERS])
    if name in _STATIC:
        return _from_one_origin(forecaster, history)
    if name and (forecasts_of := _BY_ADAPTER.get(adapter_of(forecaster).adapt)):
        return forecasts_of(forecaster, history)
    # One part of a composite could take in the values while another ignores them.
    is_composite = any(isinstance(branch, BaseObject) for branch in vars(forecaster).values())
    if is_composite or forecaster.is_composite() or not _takes_in_updates(forecaster, history):
        raise UnknownModel(
            f"{type(forecaster).__name__} cannot use a new observation without a refit"
        )
    return by_update(forecaster, history)


def _check_first_forecasts(forecaster: Any, history: History, forecasts: Array) -> None:
    has_fixed_horizon = forecaster.get_tag("requires-fh-in-fit")
    if has_fixed_horizon and 1 not in forecaster.fh.to_relative(forecaster.cutoff):
        raise UnknownModel("it was not fitted to forecast one step ahead")
    try:
        expected = _from_one_origin(copy.deepcopy(forecaster), history)
    except (ValueError, TypeError, LookupError):  # irregular dates give it no horizon
        return
    first = np.arange(len(forecasts)) == 0
    if history.ahead.nlevels > 1:
        first = ~history.ahead.droplevel(-1).duplicated()
    known = first[:, None] & np.isfinite(forecasts + expected)
    if not same_predictions(forecasts[known], expected[known]):
        raise UnknownModel(
            "forecasting with its parameters fixed did not reproduce its own forecast"
        )


def fixed_forecasts(forecaster: Any, y: Any, exog: Any, ahead: pd.Index) -> Array:
    """Forecast each row ``ahead`` from those before it. Raises `UnknownModel` if it cannot."""
    history = History(y, exog, ahead, _final_estimator)
    with recorded_warnings():  # sktime remarks on every update
        try:
            forecasts = one_step_forecasts(copy.deepcopy(forecaster), history)
        except (*MOVED_ATTRIBUTE, ValueError) as error:
            raise UnknownModel(f"forecasting with its parameters fixed failed ({error})") from error
        _check_first_forecasts(forecaster, history, forecasts)
    return forecasts

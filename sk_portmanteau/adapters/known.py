"""What was known before each residual, for `predictors=`: its forecast and its regressors."""

import copy
from collections.abc import Sequence
from dataclasses import replace
from functools import partial
from typing import Any

import numpy as np
import pandas as pd

from .._core.warnings import recorded_warnings
from ..inputs.for_sktime import models_by_part
from ..inputs.frames import as_pandas
from ..inputs.observations import arranged_like, matching_rows, read, split_panel
from ..inputs.tables import Table
from ..models.base import AdaptedModel, Member, complete_rows
from .common import class_names
from .dispatch import kind_of

_NO_FORECASTS = (
    'predictors="forecast" cannot get the one-step forecasts of this {}; put them in a table '
    "beside the actual values, and call BacktestValidator(test, cutoff=None).fit(table)"
)


def own_regressors(model: Any, exog: Any) -> Any:
    """Return those of the tested regressors that the model itself needs, if any."""
    kind = kind_of(model)
    if kind == "regressor" and hasattr(model, "feature_names_in_") and hasattr(exog, "columns"):
        return exog[[name for name in model.feature_names_in_ if name in exog.columns]]
    return exog if kind in ("regressor", "forecaster") else None


def with_known(
    adapted: AdaptedModel, predictors: Sequence[str], y: Any, model: Any, exog: Any
) -> AdaptedModel:
    """Put the named predictors on the residuals' rows. ``y`` is None if the model keeps its own."""
    data = None if y is None else read(y)
    if "exog" in predictors and exog is not None:
        if data is None:
            rows = pd.DataFrame(as_pandas(exog, "exog"))
        else:
            rows = matching_rows(exog, None, data)
        adapted = replace(adapted, exog=_on_residuals(rows, adapted, "exog"))
    if "forecast" in predictors and not adapted.as_given:
        actual = None if data is None else pd.DataFrame(data.values, data.index)
        adapted = replace(adapted, forecasts=_forecasts(adapted, actual, model, exog))
    return adapted


def members_with_known(
    members: Sequence[Member],
    keys: Any,
    predictors: Sequence[str],
    table: Table,
    model: Any,
    exog: Any,
) -> list[Member]:
    """Do the same for each series of a panel."""
    series = split_panel(table.frame)
    regressors = {} if exog is None else split_panel(arranged_like(exog, table, "exog").frame)
    if exog is not None and (lacking := [key for key in keys if key not in regressors]):
        raise ValueError(f"exog must be a panel with the keys of y; it lacks {lacking[0]!r}")
    models = models_by_part(model, deep=False) if kind_of(model) == "forecaster" else None
    own = {} if models is None or models.shape[1] > 1 else dict(models.iloc[:, 0].items())
    return [
        partial(_member, member, predictors, series[key], own.get(key, model), regressors.get(key))
        for key, member in zip(keys, members, strict=True)
    ]


def _member(
    member: Member, predictors: Sequence[str], y: Any, model: Any, exog: Any
) -> AdaptedModel:
    return with_known(member(), predictors, Table(y, is_time=True), model, exog)


def _on_residuals(frame: pd.DataFrame, adapted: AdaptedModel, name: str) -> pd.DataFrame:
    """Match rows by label. Without shared labels they end together, as start-up comes first."""
    index = adapted.index
    tested = index[complete_rows(adapted.model.residuals)]
    if frame.index.is_unique and tested.isin(frame.index).all():
        return frame.reindex(index)
    numbered = isinstance(frame.index, pd.RangeIndex) or index.dtype.kind == "i"
    if not numbered or len(frame) < len(index):
        raise ValueError(
            f"{name} has no row for the residual at {tested[~tested.isin(frame.index)][0]}"
        )
    return frame.iloc[-len(index) :].set_axis(index)


def _forecasts(adapted: AdaptedModel, actual: Any, model: Any, exog: Any) -> np.ndarray:
    """Residuals in other units than the data's would leave a part of themselves in a difference."""
    kind = kind_of(model)
    plain = kind in ("regressor", "custom", None) or "sktime._Reducer" in class_names(model)
    if actual is not None and (adapted.are_errors or plain):
        return _on_residuals(actual, adapted, "y").to_numpy() - adapted.model.residuals
    try:
        with recorded_warnings():
            fitted = _fitted_values(model, adapted.index, exog)
    except (AttributeError, NotImplementedError, ValueError, TypeError, KeyError) as error:
        raise ValueError(_NO_FORECASTS.format(type(model).__name__)) from error
    return _on_residuals(pd.DataFrame(fitted), adapted, "the fit").to_numpy(float)


def _fitted_values(model: Any, index: pd.Index, exog: Any) -> Any:
    if kind_of(model) == "forecaster":
        from sktime.forecasting.base import ForecastingHorizon

        # Predicting would change the horizon that the user's forecaster remembers.
        horizon = ForecastingHorizon(index, is_relative=False)
        return copy.deepcopy(model).predict(horizon, X=exog)
    fitted = model.fittedvalues
    return fitted() if callable(fitted) else fitted

"""From what was passed to `fit` to one subject, or to one for each series of a panel."""

from dataclasses import replace
from functools import partial
from typing import Any

import numpy as np
import pandas as pd

from .._exceptions import UntestableError
from ..inference.panel import Member
from ..inference.portmanteau import Subject
from ..inference.workers import Workers
from ..models.base import WhiteNoise
from . import custom, rolling, sktime_forecasters
from .common import UnknownModel, class_names, column
from .data import Data, as_pandas, is_panel, matching_rows, panel_keys, read, split_panel
from .results import adapt_results, find_adapter, unwrapped
from .time_grid import on_grid


def kind_of(model: Any) -> str | None:
    """Say which family of models an object belongs to; None for data."""
    names = class_names(model)
    if find_adapter(model):
        return "results"
    if "sktime.BaseForecaster" in names:
        return "forecaster"
    if "sk_portmanteau.CustomModel" in names:
        return "custom"
    if "sklearn.BaseEstimator" in names and hasattr(model, "predict"):
        return "regressor"
    return "other" if hasattr(model, "predict") or hasattr(model, "fit") else None


def series_subject(y: Any) -> Subject:
    """Take a series as its own residuals."""
    data = read(y)
    if np.isnan(data.values).all(axis=0).any():
        raise UntestableError("there is nothing to test: every value of a variable is missing")
    source = "the series as given, with no model"
    return on_grid([Subject(WhiteNoise(data.values), data.index, source, columns=data.columns)])


def _from_results(results: Any, y: Any, library: bool) -> Subject:
    model: Any = getattr(unwrapped(results), "model", None)
    if hasattr(model, "endog"):
        if model.endog is None:
            raise ValueError("the results have had their data removed; pass results that keep them")
        seen = column(model.data.orig_endog)
        if not (np.nanmax(seen, axis=0) > np.nanmin(seen, axis=0)).all():
            raise UntestableError(
                "the series is constant, so its residuals have no autocorrelation"
            )
        given = seen if y is None else column(as_pandas(y))
        if given.shape != seen.shape or not np.allclose(given, seen, 1e-6, 0, equal_nan=True):
            raise ValueError("y is not the series that these results were fitted to; leave it out")
    try:
        return on_grid([adapt_results(results, library)])
    except UnknownModel:
        raise ValueError(_unsupported(results)) from None


def regressor_inputs(model: Any, y: Any, exog: Any) -> tuple[Data, Any]:
    """Check a scikit-learn regressor; return its target and its features, in time order."""
    from sklearn.utils.validation import check_is_fitted

    check_is_fitted(model)
    if exog is None:
        raise ValueError("a regressor needs its features: pass fit(y, model=regressor, exog=X)")
    data = read(y, "y")
    if hasattr(exog, "tocsr"):
        return data, exog.tocsr()[data.order]
    features = matching_rows(exog, y, data)
    return data, features if isinstance(exog, pd.DataFrame) else features.to_numpy()


def _from_regressor(model: Any, y: Any, exog: Any, library: bool, workers: Workers) -> Subject:
    from .regression import adapt_regressor

    data, features = regressor_inputs(model, y, exog)
    model = getattr(model, "best_estimator_", model)
    try:
        if data.values.shape[1] > 1 or np.isnan(data.values).any():
            raise UnknownModel
        subject = adapt_regressor(model, features, data.values[:, 0], data.index, library)
    except UnknownModel:
        subject = rolling.roll_regressor(model, features, data, workers)
    return on_grid([replace(subject, columns=data.columns)])


def _from_forecaster(share: Any, y: Any, exog: Any, library: bool, workers: Workers) -> Subject:
    rows = matching_rows(exog, y, read(y, "y"))
    return sktime_forecasters.adapt(share, y, rows, library, workers)


def _unsupported(model: Any) -> str:
    return (
        f"{type(model).__name__} is not a supported model. Pass fitted statsmodels or arch "
        "results, a fitted sktime forecaster or scikit-learn regressor, or a CustomModel"
    )


def _check_forecaster(model: Any, y: Any) -> None:
    model.check_is_fitted()
    times, cutoff = as_pandas(y, "y").index, model.cutoff
    if cutoff[0] not in times:
        raise ValueError(
            f"y is not the series that the forecaster was fitted to, which ends at {cutoff[0]}"
        )
    if times.max() > cutoff[0]:
        raise ValueError(
            f"y runs to {times.max()}, past {cutoff[0]} where the forecaster's training series "
            "ends; pass that series, or update the forecaster first"
        )


def subject_of(y: Any, model: Any, exog: Any, library: bool, workers: Workers) -> Subject:
    """Adapt one series and its model, if it has one."""
    kind = None if model is None else kind_of(model)
    if model is None:
        return series_subject(y)
    if kind == "results":
        return _from_results(model, y, library)
    if kind == "custom":
        return on_grid([custom.adapt(model, read(y, "y"))])
    if kind == "regressor":
        return _from_regressor(model, y, exog, library, workers)
    if kind != "forecaster":
        raise ValueError(_unsupported(model))
    if not isinstance(y, pd.Series | pd.DataFrame):
        y = sktime_forecasters.labelled(as_pandas(y, "y"), model)
        exog = None if exog is None else np.asarray(exog)
    _check_forecaster(model, y)
    return _from_forecaster(sktime_forecasters.unwrap(model), y, exog, library, workers)


def arguments(X: Any, y: Any, model: Any, exog: Any) -> tuple[Any, Any, Any]:
    """Sort the arguments of `fit` into the series, the model and its regressors."""
    if y is not None and kind_of(y) is not None:
        raise ValueError("pass the model by name: fit(y, model=...)")
    kind = kind_of(X)
    if kind in ("forecaster", "regressor", "custom"):
        raise ValueError(
            f"{type(X).__name__} does not keep its training series; call fit(y, model=...)"
        )
    if kind == "other":
        raise ValueError(_unsupported(X))
    if kind == "results":
        if model is not None:
            raise ValueError("pass fitted results or model=, not both")
        return None, X, None
    if y is not None and exog is None and model is not None and kind_of(model) == "regressor":
        return y, model, X  # scikit-learn's order
    if model is None and exog is not None:
        raise ValueError("exog belongs to a model; pass model= too")
    return X, model, exog


def _fail(message: str) -> Subject:
    raise UntestableError(message)


def _pooled_subject(y: Any, rolled: dict[Any, Any], title: str) -> Subject:
    data = read(y, "y")
    made = [rolled[time] for time in data.index if time in rolled]
    return on_grid([rolling.rolling_subject(data, made, title)])


def panel_members(
    y: Any, model: Any, exog: Any, library: bool, workers: Workers
) -> tuple[pd.Index, list[Member]]:
    """Return the keys of a panel, and for each a function that adapts that series."""
    kind = None if model is None else kind_of(model)
    if model is not None and kind not in ("forecaster", "custom"):
        raise ValueError("with a panel, model must be an sktime forecaster or a CustomModel")
    if kind == "forecaster":
        model.check_is_fitted()
    series = dict(split_panel(y))
    if not series:
        raise UntestableError("the panel is empty")
    exog = None if exog is None else as_pandas(exog, "exog")
    if exog is not None and not is_panel(exog):
        raise ValueError("exog must be a panel too, with the keys of y")
    regressors = {} if exog is None else dict(split_panel(exog))
    members: list[Member] = []
    rolled = None
    for key, own in series.items():
        if kind != "forecaster":
            members.append(partial(subject_of, own, model, None, library, Workers()))
            continue
        try:
            share = sktime_forecasters.unwrap(model, key)
        except UntestableError as error:
            members.append(partial(_fail, str(error)))
            continue
        if share.pooled:
            rolled = rolled or rolling.roll_panel(share.forecaster, y, exog, workers)
            mine = {t: m if isinstance(m, str) else m.get(key, "none") for t, m in rolled.items()}
            members.append(partial(_pooled_subject, own, mine, type(share.forecaster).__name__))
        else:
            members.append(
                partial(_from_forecaster, share, own, regressors.get(key), library, Workers())
            )
    return panel_keys(y, list(series)), members

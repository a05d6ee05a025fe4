"""From what was passed to `fit` to one adapted, or to one for each series of a panel."""

from functools import partial
from typing import Any

import numpy as np
import pandas as pd

from .._exceptions import UntestableError
from ..inference.panel import Member
from ..inference.workers import Workers
from ..inputs.observations import as_pandas, is_panel, panel_keys, read, split_panel
from ..models.adapted import AdaptedModel
from ..models.base import WhiteNoise
from . import custom
from .alignment import on_grid
from .common import class_names, unsupported
from .libraries.entry import from_regressor, from_results
from .libraries.results import find_adapter
from .sktime.entry import forecaster_members, from_forecaster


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


def adapt_series(y: Any) -> AdaptedModel:
    """Take a series as its own residuals."""
    data = read(y)
    if np.isnan(data.values).all(axis=0).any():
        raise UntestableError("there is nothing to test: every value of a variable is missing")
    source = "the series as given, with no model"
    return on_grid(
        [AdaptedModel(WhiteNoise(data.values), data.index, source, columns=data.columns)]
    )


def adapt_model(y: Any, model: Any, exog: Any, library: bool, workers: Workers) -> AdaptedModel:
    """Adapt one series and its model, if it has one."""
    kind = None if model is None else kind_of(model)
    if model is None:
        return adapt_series(y)
    if kind == "results":
        return from_results(model, y, library)
    if kind == "custom":
        return on_grid([custom.adapt(model, read(y, "y"))])
    if kind == "regressor":
        return from_regressor(model, y, exog, library, workers)
    if kind != "forecaster":
        raise ValueError(unsupported(model))
    return from_forecaster(model, y, exog, library, workers)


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
        raise ValueError(unsupported(X))
    if kind == "results":
        if model is not None:
            raise ValueError("pass fitted results or model=, not both")
        return None, X, None
    if y is not None and exog is None and model is not None and kind_of(model) == "regressor":
        return y, model, X  # scikit-learn's order
    if model is None and exog is not None:
        raise ValueError("exog belongs to a model; pass model= too")
    return X, model, exog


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
    if kind == "forecaster":
        members = forecaster_members(model, y, exog, series, regressors, library, workers)
    else:
        members = [
            partial(adapt_model, own, model, None, library, Workers()) for own in series.values()
        ]
    return panel_keys(y, list(series)), members

"""From what was passed to `fit` to one adapted model, or to one for each series of a panel."""

from dataclasses import replace
from functools import partial
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from .._exceptions import UntestableError
from ..inference.panel import Member
from ..inference.workers import Workers
from ..inputs.observations import Observations, arranged_like, column_names, read
from ..inputs.panels import Panel, read_panel, split_panel
from ..inputs.tables import Roles, Table, arrange
from ..models.adapted import AdaptedModel
from ..models.base import WhiteNoise
from . import custom
from .alignment import on_grid
from .arima_order import ArimaOrder, adapt_order
from .common import class_names, unsupported
from .libraries.entry import from_regressor, from_results
from .libraries.results import find_adapter
from .sktime.entry import fitted_columns, forecaster_members, from_forecaster


class Arguments(NamedTuple):
    """What to test: a series, the model fitted to it, and that model's regressors."""

    series: Any
    model: Any
    exog: Any


class Members(NamedTuple):
    """The keys of a panel, and for each a function that adapts that series."""

    keys: pd.Index
    members: list[Member]


def kind_of(model: Any) -> str | None:
    """Say which family of models an object belongs to; None for data."""
    if model is None or isinstance(model, pd.Series | pd.DataFrame):
        return None  # a column named "fit" or "predict" is an attribute too
    if isinstance(model, ArimaOrder):
        return "order"
    if find_adapter(model):
        return "results"
    names = class_names(model)
    if "sktime.BaseForecaster" in names:
        return "forecaster"
    if "sk_portmanteau.CustomModel" in names:
        return "custom"
    if "sklearn.BaseEstimator" in names and hasattr(model, "predict"):
        return "regressor"
    if hasattr(model, "predict") or hasattr(model, "fit"):
        return "other"
    return None


def arguments(X: Any, y: Any, model: Any, exog: Any) -> Arguments:
    """Sort the arguments of `fit` into the series, the model and its regressors."""
    if kind_of(y) is not None:
        raise ValueError("pass the model by name: fit(y, model=...)")
    if X is None and kind_of(model) != "results":
        raise ValueError("the model needs its training series too; call fit(y, model=...)")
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
        return Arguments(None, X, exog)
    if y is not None and exog is None and kind_of(model) == "regressor":
        return Arguments(y, model, X)  # scikit-learn's order
    if model is None and exog is not None:
        raise ValueError("exog belongs to a model; pass model= too")
    return Arguments(X, model, exog)


def arrange_for(model: Any, y: Any, roles: Roles) -> Table:
    """Find the time and the series in ``y``, as the library of its model sees them."""
    if kind_of(model) != "forecaster":
        return arrange(y, roles=roles)
    # To sktime, the last level is time whatever its name, and (year, month) is a panel of years.
    # A column that it forecasts is a variable, whatever its name.
    as_it_is = isinstance(y, pd.Series | pd.DataFrame) and roles == Roles()
    if as_it_is and (y.index.nlevels > 1 or set(column_names(y)) == set(fitted_columns(model))):
        return Table(y, is_time=True)
    return replace(arrange(y, "y", roles), is_time=True)


def adapt_series(y: Any) -> AdaptedModel:
    """Take a series as its own residuals."""
    data = read(y)
    if np.isnan(data.values).all(axis=0).any():
        raise UntestableError("there is nothing to test: every value of a variable is missing")
    source = "the series as given, with no model"
    model = WhiteNoise(data.values)
    adapted = AdaptedModel(model, data.index, source, columns=data.columns, as_given=True)
    return on_grid([adapted], data=data)


def adapt_model(y: Any, model: Any, exog: Any, library: bool, workers: Workers) -> AdaptedModel:
    """Adapt one series and its model, if it has one."""
    if model is None:
        return adapt_series(y)
    kind = kind_of(model)
    if kind == "results":
        return from_results(model, y, library=library, exog=exog, workers=workers)
    if kind == "order":
        return adapt_order(model, adapt_series(y), library=library)
    if kind == "custom":
        data = read(y, "y")
        return on_grid([custom.adapt(model, data)], data=data)
    if kind == "regressor":
        return from_regressor(model, y, exog, library=library, workers=workers)
    if kind == "forecaster":
        return from_forecaster(model, y, exog, library=library, workers=workers)
    raise ValueError(unsupported(model))


def panel_members(table: Table, model: Any, exog: Any, library: bool, workers: Workers) -> Members:
    """Read a panel. The series are adapted later, where they are tested."""
    kind = kind_of(model)
    if model is not None and kind not in ("forecaster", "custom", "order"):
        raise ValueError("with a panel, model must be an sktime forecaster or a CustomModel")
    if kind == "forecaster":
        model.check_is_fitted()
    panel = read_panel(table)
    readable = [series for series in panel.series if isinstance(series, Observations)]
    if kind == "forecaster":
        members = _forecaster_members(model, table, panel, exog, library, workers)
    else:
        alone = Workers()
        members = [partial(adapt_model, data, model, None, library, alone) for data in readable]
    remaining = iter(members)
    return Members(
        panel.keys,
        [
            next(remaining) if isinstance(series, Observations) else partial(_refuse, series)
            for series in panel.series
        ],
    )


def _refuse(error: UntestableError) -> AdaptedModel:
    raise error


def _forecaster_members(
    model: Any, table: Table, panel: Panel, exog: Any, library: bool, workers: Workers
) -> list[Member]:
    """Return a member for each series that could be read."""
    regressors = {}
    if exog is not None:
        arranged = arranged_like(exog, table.roles, "exog")
        if not arranged.is_panel:
            raise ValueError("exog must be a panel too, with the keys of y")
        exog = arranged.frame
        regressors = split_panel(exog)
    readable = {
        key: series
        for key, series in zip(panel.keys, panel.series, strict=True)
        if isinstance(series, Observations)
    }
    return forecaster_members(
        model, table.frame, exog, readable, regressors, library=library, workers=workers
    )

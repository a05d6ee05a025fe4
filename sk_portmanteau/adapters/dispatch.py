"""From what was passed to `fit` to one adapted model, or to one for each series of a panel."""

from dataclasses import dataclass, replace
from functools import partial
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from .._core.exceptions import UntestableError
from .._core.types import Array
from .._core.warnings import recorded_warnings
from .._core.workers import Workers, collector_paused
from ..inputs.observations import (
    Observations,
    arranged_like,
    column_names,
    read,
    read_panel,
    split_panel,
)
from ..inputs.roles import Roles
from ..inputs.tables import Table, arrange
from ..inputs.time_axis import TimeAxis
from ..models.base import AdaptedModel, Member, WhiteNoise, check_residuals
from . import custom
from .alignment import on_grid
from .common import class_names, unsupported
from .foreign import refuse_foreign
from .libraries import statsforecast_panel
from .libraries.entry import from_regressor, from_results
from .libraries.results import adapt_results, find_adapter
from .sktime.compositions import aggregator_of
from .sktime.forecasters import fitted_columns, forecaster_members, from_forecaster
from .sktime.hierarchy import with_totals

#: statsmodels starts a differenced model at a variance of a million around zero, and stops its
#: search at absolute tolerances. Its fit holds for changes of these sizes, at levels up to this.
_SOUND_CHANGES = (0.02, 5.0)
_SOUND_LEVEL = 100.0


@dataclass(frozen=True)
class ArimaOrder:
    """The arguments of statsmodels' ``ARIMA``."""

    order: tuple[int, ...] = (0, 0, 0)
    seasonal_order: tuple[int, ...] = (0, 0, 0, 0)
    trend: str | None = None

    def __post_init__(self) -> None:
        if min(*self.order, *self.seasonal_order) < 0:
            raise ValueError("the orders must not be negative")
        if any(self.seasonal_order[:3]) and self.seasonal_order[3] < 2:
            raise ValueError("a seasonal order needs a season of at least 2")
        if self.n_differences and self.trend in ("c", "ct"):
            raise ValueError('differencing removes a constant; for a drift, use the trend "t"')
        if self.n_differences > 1 and self.trend == "t":
            raise ValueError("differencing twice removes a linear trend; leave the trend out")

    @property
    def n_differences(self) -> int:
        return self.order[1] + self.seasonal_order[1]

    @property
    def ignores_level(self) -> bool:
        """Whether adding a constant to the series leaves the residuals as they are."""
        return self.n_differences > 0 or self.trend in (None, "c", "ct")


def adapt_order(model: ArimaOrder, series: AdaptedModel, *, library: bool) -> AdaptedModel:
    """Fit the model to a series that is already on its grid, in units that suit the fit."""
    if len(series.columns) > 1:
        raise ValueError(f"an ARIMA model takes one variable; got {len(series.columns)}")
    values = series.model.residuals[:, 0]
    known = values[~np.isnan(values)]
    check_residuals(known[:, None])
    level = known.mean() if model.ignores_level else 0.0
    unit = _size_of_changes(known, model)
    if not (_SOUND_CHANGES[0] <= unit <= _SOUND_CHANGES[1] and abs(level) <= _SOUND_LEVEL):
        values = (values - level) / unit  # the residuals are standardized, so they stay the same
    results = _fit(model, values)
    adapted = adapt_results(results, library=library)
    fit_warnings = () if results.mle_retvals["converged"] else ("The fit did not converge.",)
    adapted = replace(
        adapted,
        index=series.index[adapted.index[0] :],
        columns=series.columns,
        notes=(*series.notes, *adapted.notes),
        warnings=(*series.warnings, *adapted.warnings, *fit_warnings),
    )
    return on_grid([adapted])


def _size_of_changes(values: Array, model: ArimaOrder) -> float:
    """Return the spread of the differenced series, a stand-in for that of the innovations."""
    largest = np.abs(values).max()
    changes = np.diff(values / largest, max(model.order[1], 1))  # squares must not overflow
    spread = changes.std() if len(changes) > 1 else 0.0
    return float(largest * (spread if spread > 1e-14 else 1.0))


def _fit(model: ArimaOrder, values: Array) -> Any:
    from statsmodels.tsa.arima.model import ARIMA

    with recorded_warnings():  # the results record whether the fit converged
        try:
            return ARIMA(values, None, model.order, model.seasonal_order, model.trend).fit()
        except (ValueError, IndexError) as error:
            raise UntestableError(f"the ARIMA model could not be fitted: {error}") from error


class Arguments(NamedTuple):
    """What to test: a series, the model fitted to it, and that model's regressors."""

    series: Any
    model: Any
    exog: Any


class Members(NamedTuple):
    """The keys of a panel, and for each a function that adapts that series, and its length."""

    keys: pd.Index
    members: list[Member]
    lengths: list[int]
    warnings: tuple[str, ...] = ()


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
    if "statsforecast.StatsForecast" in names:
        return "statsforecast"
    if "sk_portmanteau.CustomModel" in names:
        return "custom"
    if "sklearn.BaseEstimator" in names and hasattr(model, "predict"):
        return "regressor"
    if hasattr(model, "predict") or hasattr(model, "fit"):
        return "other"
    return None


def arguments(X: Any, y: Any, model: Any, exog: Any, *, tests_exog: bool = False) -> Arguments:
    """Sort the arguments of `fit` into the series, the model and its regressors."""
    for each in (model, X, y):
        refuse_foreign(each)
    if kind_of(y) is not None:
        raise ValueError("pass the model by name: fit(y, model=...)")
    if X is None and kind_of(model) != "results":
        raise ValueError("the model needs its training series too; call fit(y, model=...)")
    kind = kind_of(X)
    if kind in ("forecaster", "regressor", "custom"):
        raise ValueError(
            f"{type(X).__name__} does not keep its training series; call fit(y, model=...)"
        )
    if kind == "statsforecast":
        raise ValueError("a StatsForecast needs its training table too; call fit(table, model=sf)")
    if kind == "other":
        raise ValueError(unsupported(X))
    if kind == "results":
        if model is not None:
            raise ValueError("pass fitted results or model=, not both")
        return Arguments(None, X, exog)
    if y is not None and exog is None and kind_of(model) == "regressor":
        return Arguments(y, model, X)  # scikit-learn's order
    if model is None and exog is not None and not tests_exog:
        raise ValueError('exog belongs to a model; pass model= too, or set predictors=["exog"]')
    return Arguments(X, model, exog)


def arrange_for(model: Any, y: Any, roles: Roles, axis: TimeAxis | None = None) -> Table:
    """Find the time and the series in ``y``, as the library of its model sees them."""
    if kind_of(model) == "statsforecast":
        roles = statsforecast_panel.roles_of(model, y, roles)
    if kind_of(model) != "forecaster":
        return arrange(y, roles=roles, axis=axis)
    # To sktime, the last level is time whatever its name, and (year, month) is a panel of years.
    # A column that it forecasts is a variable, whatever its name.
    as_it_is = isinstance(y, pd.Series | pd.DataFrame) and roles == Roles()
    if as_it_is and (y.index.nlevels > 1 or set(column_names(y)) == set(fitted_columns(model))):
        return with_totals_of(model, Table(y, is_time=True))
    return with_totals_of(model, replace(arrange(y, "y", roles, axis), is_time=True))


def with_totals_of(model: Any, table: Table) -> Table:
    """Add to a panel the totals that its forecaster forecasts, unless it has them."""
    if not table.is_panel or (aggregator := aggregator_of(model)) is None:
        return table
    return replace(table, frame=with_totals(table.frame, aggregator))


def regressors_for(model: Any, exog: Any, series: Any) -> Any:
    """Give a hierarchy's regressors the totals that its pipeline gives them."""
    if exog is None or series is None or kind_of(model) != "forecaster" or not series.is_panel:
        return exog
    arranged = arranged_like(exog, series, "exog")
    extended = with_totals_of(model, arranged)
    return exog if extended.frame is arranged.frame else extended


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
    if kind == "statsforecast":
        raise ValueError(f"the table needs the column {model.id_col!r}, which names its series")
    raise ValueError(unsupported(model))


def panel_members(table: Table, model: Any, exog: Any, library: bool, workers: Workers) -> Members:
    """Read a panel. The series are adapted later, where they are tested."""
    kind = kind_of(model)
    if model is not None and kind not in ("forecaster", "statsforecast", "custom", "order"):
        raise ValueError(
            "with a panel, model must be an sktime forecaster, a StatsForecast or a CustomModel"
        )
    if kind == "forecaster":
        model.check_is_fitted()
    with collector_paused():
        panel = read_panel(table)
        pairs = zip(panel.keys, panel.series, strict=True)
        readable = {key: series for key, series in pairs if isinstance(series, Observations)}
    warnings: tuple[str, ...] = ()
    if kind == "forecaster":
        members = _forecaster_members(model, table, readable, exog, library, workers)
    elif kind == "statsforecast":
        members = statsforecast_panel.members(model, readable, library=library)
        warnings = statsforecast_panel.absent_series(model, panel.keys)
    else:
        alone = Workers()
        with collector_paused():
            members = [
                partial(adapt_model, data, model, None, library, alone)
                for data in readable.values()
            ]
    remaining = iter(members)
    return Members(
        panel.keys,
        [
            next(remaining) if isinstance(series, Observations) else partial(_refuse, series)
            for series in panel.series
        ],
        [len(series.values) if isinstance(series, Observations) else 0 for series in panel.series],
        warnings,
    )


def _refuse(error: UntestableError) -> AdaptedModel:
    raise error


def _forecaster_members(
    model: Any,
    table: Table,
    readable: dict[Any, Observations],
    exog: Any,
    library: bool,
    workers: Workers,
) -> list[Member]:
    """Return a member for each series that could be read."""
    regressors = {}
    if exog is not None:
        arranged = arranged_like(exog, table, "exog")
        if not arranged.is_panel:
            raise ValueError("exog must be a panel too, with the keys of y")
        exog = arranged.frame
        regressors = split_panel(exog)
    return forecaster_members(
        model, table.frame, exog, readable, regressors, library=library, workers=workers
    )

"""Fitted results or a scikit-learn regressor, checked against the series and adapted."""

from dataclasses import replace
from functools import partial
from typing import Any

import numpy as np
import pandas as pd

from ..._core.types import Array
from ..._core.workers import Workers
from ...inputs.frames import as_pandas, has_labels
from ...inputs.observations import Observations, matching_features, matrix, read
from ...models.base import AdaptedModel, WhiteNoise
from .. import rolling
from ..alignment import on_grid
from ..common import (
    MOVED_ATTRIBUTE,
    UnknownModel,
    check_varies,
    class_names,
    column,
    labels,
    moved_warning,
    unsupported,
    with_note,
    with_warning,
)
from ..rolling import holds_frozen, is_frozen, roll_frozen
from .results import (
    adapt_results,
    check_is_fitted,
    in_training_order,
    is_training_series,
    library_of,
    training_values,
)


def _check_series(results: Any, given: Array | None) -> None:
    try:
        values = training_values(results)
        if values is None:
            return
        same = given is None or is_training_series(results, given, values)
    except (UnknownModel, *MOVED_ATTRIBUTE):  # the adapter meets this too, and says so
        return
    check_varies(values)
    if not same:
        raise ValueError("y is not the series that these results were fitted to; leave it out")


def _own_labels(results: Any, n: int) -> pd.Index:
    """Return the labels of the ``n`` values that the results keep."""
    if "statsmodels.STLForecastResults" in class_names(results):
        return pd.Series(results.result.observed).index
    if hasattr(getattr(results, "model", None), "data"):
        return labels(results.model)
    return pd.RangeIndex(n)


def _rolled(results: Any, given: Array | None, exog: Any, workers: Workers) -> AdaptedModel | None:
    """Roll the model, if its library lets us fit it again."""
    from .forecasts import refittable_of  # it imports numba

    values = given
    # A pipeline keeps only the series that its transformers made.
    if library_of(results) == "statsmodels" or (
        given is None and "pmdarima.Pipeline" not in class_names(results)
    ):
        values = training_values(results)
    if values is None:
        raise ValueError(
            f"{type(results).__name__} does not keep its training series; call fit(y, model=...)"
        )
    regressors = None if exog is None else column(as_pandas(exog, "exog"))
    refittable = refittable_of(results, values, regressors)
    if refittable is None:
        return None
    n, k = values.shape
    forecasts = rolling.roll(refittable, rolling.single_blocks(n), k, workers)
    columns = (None,) if k == 1 else tuple(range(k))
    title = type(results).__name__.removesuffix("Wrapper").removesuffix("Results")
    return rolling.adapt_errors(values, _own_labels(results, n), columns, forecasts, title)


def _public_residuals(results: Any) -> AdaptedModel:
    """Take the residuals that the library publishes, as a last resort."""
    published = pd.DataFrame(getattr(results, "std_resid", results.resid))
    source = f"the residuals that {type(results).__name__} reports"
    model = WhiteNoise(published.to_numpy(float))
    return AdaptedModel(model, published.index, source, columns=tuple(published.columns))


def _adapt_or_roll(
    results: Any, given: Array | None, exog: Any, workers: Workers, *, library: bool
) -> AdaptedModel:
    try:
        adapted = adapt_results(results, library=library)
    except UnknownModel as reason:
        rolled = _rolled(results, given, exog, workers)
        if rolled is None:
            raise ValueError(f"{unsupported(results)} ({reason})") from None
        return with_note(rolled, rolling.reason_note(reason))
    except MOVED_ATTRIBUTE as error:
        try:
            rolled = _rolled(results, given, exog, workers)
        except MOVED_ATTRIBUTE:
            if not hasattr(results, "resid"):
                raise
            rolled = None
        if rolled is not None:
            return with_warning(rolled, moved_warning(results, error))
        instead = "Those that it reports, which pass more easily without a refit,"
        return with_warning(_public_residuals(results), moved_warning(results, error, instead))
    if exog is None:
        return adapted
    return with_warning(adapted, "exog has no effect, as the model keeps its own; leave it out.")


def _has_own_labels(results: Any) -> bool:
    """Whether the library kept labels, and does not merely count the rows."""
    if library_of(results) != "statsmodels":
        return False
    data = getattr(results.model, "data", None)
    return getattr(data, "row_labels", None) is not None


def from_results(
    results: Any, y: Any, *, library: bool, exog: Any, workers: Workers
) -> AdaptedModel:
    """Adapt results that keep their own data; ``y``, if given, must be that series."""
    check_is_fitted(results)
    series = None if y is None else in_training_order(results, as_pandas(y, "y"))
    given = None if series is None else matrix(series, "y")
    index = series.index if series is not None and has_labels(y, series) else None
    return from_results_of(results, given, index, exog, workers, library=library)


def from_results_of(
    results: Any,
    given: Array | None,
    index: pd.Index | None,
    exog: Any,
    workers: Workers,
    *,
    library: bool,
) -> AdaptedModel:
    """Do the same for a series that has been read into values and labels."""
    _check_series(results, given)
    adapted = _adapt_or_roll(results, given, exog, workers, library=library)
    if index is not None and adapted.index.dtype.kind == "i" and not _has_own_labels(results):
        adapted = _with_labels_of(adapted, index)
    return on_grid([adapted])


def _with_labels_of(adapted: AdaptedModel, index: pd.Index) -> AdaptedModel:
    """Replace the row numbers of a model fitted to bare values by the labels that they had."""
    rows = adapted.index.to_numpy()
    if index.dtype.kind in "iu" or rows.min() < 0 or rows.max() >= len(index):
        return adapted
    return replace(adapted, index=index[rows])


def _rolled_regressor(
    estimator: Any, features: Any, data: Observations, workers: Workers
) -> AdaptedModel:
    from .regressors import RefittableRegressor

    refittable = RefittableRegressor(estimator, features, data.values)
    blocks = rolling.spaced_blocks(len(data.index))
    forecasts = rolling.roll(refittable, blocks, len(data.columns), workers)
    return rolling.adapt_errors(data.values, data.index, data.columns, forecasts, _title(estimator))


def _title(estimator: Any) -> str:
    return type(estimator.estimator if is_frozen(estimator) else estimator).__name__


def _linear_regressor(
    estimator: Any, features: Any, data: Observations, *, library: bool
) -> AdaptedModel:
    from .regressors import adapt_regressor

    if len(data.columns) > 1:
        raise UnknownModel("the regressor has several targets")
    if np.isnan(data.values).any():
        raise UnknownModel("the target has missing values")
    target = data.values[:, 0]
    positions = data.timeline.positions
    adapted = adapt_regressor(
        estimator, features, target, data.index, library=library, positions=positions
    )
    return replace(adapted, columns=data.columns)


def from_regressor(
    model: Any, y: Any, exog: Any, *, library: bool, workers: Workers
) -> AdaptedModel:
    """Adapt a scikit-learn regressor."""
    from sklearn.utils.validation import check_is_fitted

    from .regressors import RefittableRegressor

    check_is_fitted(model)
    if exog is None:
        raise ValueError("a regressor needs its features: pass fit(y, model=regressor, exog=X)")
    data = read(y, "y")
    features = matching_features(exog, data)
    if not is_frozen(model):
        model = getattr(model, "best_estimator_", model)
    try:
        adapted = _linear_regressor(model, features, data, library=library)
    except UnknownModel as reason:
        errors_of = partial(_rolled_regressor, features=features, data=data, workers=workers)
        if holds_frozen(model):
            refittable = partial(RefittableRegressor, features=features, target=data.values)
            adapted = roll_frozen(model, data.values, refittable, errors_of, _title(model))
        else:
            adapted = errors_of(model)
        adapted = with_note(adapted, rolling.reason_note(reason))
    return on_grid([adapted], data=data)

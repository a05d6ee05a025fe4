"""Fitted results or a scikit-learn regressor, checked against the series and adapted."""

from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd

from ..._exceptions import UntestableError
from ...inference.workers import Workers
from ...inputs.observations import Observations, as_pandas, matching_rows, read
from ...models.adapted import AdaptedModel
from .. import rolling
from ..alignment import on_grid
from ..common import UnknownModel, column, unsupported
from .results import adapt_results, unwrapped


def from_results(results: Any, y: Any, library: bool) -> AdaptedModel:
    """Adapt results that keep their own data."""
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
        raise ValueError(unsupported(results)) from None


def regressor_inputs(model: Any, y: Any, exog: Any) -> tuple[Observations, Any]:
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


def from_regressor(model: Any, y: Any, exog: Any, library: bool, workers: Workers) -> AdaptedModel:
    """Adapt a scikit-learn regressor."""
    from .regression import adapt_regressor

    data, features = regressor_inputs(model, y, exog)
    model = getattr(model, "best_estimator_", model)
    try:
        if data.values.shape[1] > 1 or np.isnan(data.values).any():
            raise UnknownModel
        adapted = adapt_regressor(model, features, data.values[:, 0], data.index, library)
    except UnknownModel:
        adapted = rolling.roll_regressor(model, features, data, workers)
    return on_grid([replace(adapted, columns=data.columns)])

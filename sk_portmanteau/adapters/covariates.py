"""A regression's residuals and covariates, whose rows are cases and not times."""

from functools import partial
from typing import Any

import numpy as np
import pandas as pd

from .._exceptions import UntestableError
from .._types import Array
from ..inference.neighbours import Regression
from ..inputs.columns import floats
from ..inputs.frames import as_pandas
from ..models.base import FittedModel, WhiteNoise, complete_rows
from ..models.library import LibraryModel
from .common import UnknownModel, class_names
from .dispatch import kind_of
from .libraries.results import unwrapped

_REFITTED = "residuals permuted and the model refitted"


def _vector(values: Any, name: str) -> Array:
    table = pd.DataFrame(as_pandas(values, name))
    if table.shape[1] != 1:
        raise ValueError(f"{name} must be one variable; got {table.shape[1]}")
    return floats(table.iloc[:, 0], name)


def _columns(covariates: Any, index: Any, n: int, own: bool) -> tuple[Array, tuple[str, ...]]:
    """Return covariates as numbers. Of a model's ``own``, text and constants are skipped."""
    table = as_pandas(covariates, "the covariates")
    if index is not None and table is covariates and not table.index.equals(index):
        if not (table.index.is_unique and index.isin(table.index).all()):
            raise ValueError("the covariates' index does not match the residuals'")
        table = table.loc[index]
    if len(table) != n:
        raise ValueError(f"there are {n} residuals but {len(table)} rows of covariates")
    columns, names = [], []
    for label, values in pd.DataFrame(table).items():
        name = label if isinstance(label, str) else f"x{label}"
        if values.dtype.kind in "mM" or isinstance(values.dtype, pd.PeriodDtype):
            values = values.rank()
        if own and (values.dtype.kind not in "biuf" or values.isna().any()):
            continue
        if (numbers := pd.Series(floats(values, f"covariate {name}"))).nunique() > 1:
            columns.append(numbers.to_numpy())
            names.append(name)
        elif not own:
            raise UntestableError(f"covariate {name} is constant, so it gives no order")
    if not columns:
        raise UntestableError("the model has no numeric covariate that varies; pass one as y")
    return np.column_stack(columns), tuple(names)


def _projection(design: Array, residuals: Array) -> FittedModel:
    from ..models.least_squares import LeastSquares

    return LeastSquares(residuals, residuals, np.empty(0), np.empty((0, 1, 1)), design)


def _refit(estimator: Any, features: Any, fitted: Array, shocks: Array) -> Array:
    from sklearn.base import clone

    target = fitted + shocks[:, 0]
    return target - np.ravel(clone(estimator).fit(features, target).predict(features))


def _regressor(estimator: Any, target: Array, features: Any) -> FittedModel:
    from .libraries.regression import estimation_sample, linear_parts

    fitted = np.ravel(estimator.predict(features))
    if len(fitted) != len(target) or np.isnan(target).any():
        raise ValueError(f"the response must have a value for each of the {len(fitted)} rows")
    residuals = (target - fitted)[:, None]
    try:
        _, design, _, intercept = linear_parts(estimator, features)
        design = np.hstack([np.ones((len(design), int(intercept is not None))), design])
        if estimation_sample(design, residuals) == len(design):
            return _projection(design, residuals)
    except UnknownModel:
        pass
    return LibraryModel(residuals, np.asarray, partial(_refit, estimator, features, fitted))


def regression_of(X: Any, y: Any, model: Any, exog: Any, simulated: bool) -> Regression:
    """Sort out the arguments of `PoincareTest.fit`."""
    if model is None and kind_of(X) is not None:
        X, model = None, X
    index = X.index if isinstance(X, pd.Series | pd.DataFrame) else None
    if model is None:
        if y is None:
            raise ValueError("the residuals need a covariate to order by: fit(residuals, y=...)")
        residuals = _vector(X, "the residuals")
        values, names = _columns(y, index, len(residuals), own=False)
        known = complete_rows(np.column_stack([residuals, values]))
        if not known.any():
            raise UntestableError("no row has both a residual and its covariates")
        white = WhiteNoise(residuals[known, None])
        return Regression(white, values[known], names, "as given", "residuals permuted")
    more: dict[str, Any] = {"null_text": _REFITTED}
    results, fitted = unwrapped(model), None
    if kind_of(model) == "regressor" and X is not None and (y is not None or exog is not None):
        if exog is None:  # scikit-learn's order
            X, y, exog = y, None, X
        target, model = _vector(X, "the response"), getattr(model, "best_estimator_", model)
        if index is not None and isinstance(exog, pd.DataFrame) and not exog.index.equals(index):
            raise ValueError("exog must have the index of the response")
        fitted, source = _regressor(model, target, exog), f"residuals of {type(model).__name__}"
    elif {"statsmodels.OLSResults", "statsmodels.GLMResults"} & set(class_names(results)):
        own = results.model
        target, index = np.asarray(own.endog, float), own.data.row_labels
        exog = pd.DataFrame(own.exog, index, own.exog_names)
        if hasattr(own, "family"):
            from ..models.glm import Glm

            fitted, source = Glm(results), "deviance residuals of the GLM"
            more = {"null_text": "responses redrawn and the GLM refitted", "draw": fitted.draw}
            note = 'Deviance residuals follow the fitted mean; method="permutation" allows for it.'
            more["warnings"] = () if simulated else (note,)
        else:
            fitted, source = _projection(own.exog, results.resid[:, None]), "residuals of OLS"
    if fitted is None:
        raise ValueError(
            "pass statsmodels' OLS or GLM results, or a scikit-learn regressor as "
            f"fit(y, model=regressor, exog=X); got {type(model).__name__}"
        )
    values, names = _columns(exog if y is None else y, index, len(target), own=y is None)
    if np.isnan(values).any():
        raise UntestableError("with a model, the covariates must have no missing values")
    return Regression(fitted, values, names, source, size=100 * np.abs(target).max(), **more)

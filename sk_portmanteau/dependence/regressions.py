"""A regression's residuals and covariates, whose rows are cases and not times."""

from dataclasses import dataclass, replace
from functools import partial
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from .._core.exceptions import UntestableError
from .._core.monte_carlo import Draw
from .._core.types import Array
from ..adapters.common import UnknownModel, class_names
from ..adapters.dispatch import kind_of
from ..adapters.libraries.results import unwrapped
from ..inputs.columns import floats, is_temporal, native
from ..inputs.frames import as_pandas
from ..models.base import FittedModel, LibraryModel, WhiteNoise, complete_rows
from ..models.glm import Family, GeneralizedLinear

_REFITTED = "residuals permuted and the model refitted"
_FOLLOWS_THE_MEAN = 'Deviance residuals follow the fitted mean; method="permutation" allows for it.'
_RESULTS = frozenset({"statsmodels.OLSResults", "statsmodels.GLMResults"})


@dataclass(frozen=True)
class Regression:
    """A fitted regression with covariates to order its residuals by, a column each.

    ``draw`` gives what ``model.replicate`` takes; by default, permuted residuals.
    """

    model: FittedModel
    covariates: Array
    names: tuple[str, ...]
    source: str
    null_text: str
    draw: Draw | None = None
    size: float = 0.0
    warnings: tuple[str, ...] = ()
    notes: tuple[str, ...] = ()


class _Covariates(NamedTuple):
    values: Array
    names: tuple[str, ...]


def _vector(values: Any, name: str) -> Array:
    table = pd.DataFrame(as_pandas(values, name))
    if table.shape[1] != 1:
        raise ValueError(f"{name} must be one variable; got {table.shape[1]}")
    return floats(table.iloc[:, 0], name)


def _rows_of(covariates: Any, index: pd.Index | None, n: int) -> pd.DataFrame:
    """Return the covariates of the residuals: by label if both have labels."""
    table = as_pandas(covariates, "the covariates")
    if index is not None and table is covariates and not table.index.equals(index):
        if not (table.index.is_unique and index.isin(table.index).all()):
            raise ValueError("the covariates' index does not match the residuals'")
        table = table.loc[index]
    if len(table) != n:
        raise ValueError(f"there are {n} residuals but {len(table)} rows of covariates")
    return pd.DataFrame(table)


def _covariates(table: pd.DataFrame, *, chosen: bool) -> _Covariates:
    """Return covariates as numbers. Unless the user chose them, text and constants are skipped."""
    columns = []
    names = []
    for label, values in table.items():
        name = label if isinstance(label, str) else f"x{label}"
        if is_temporal(times := native(pd.Index(values))):
            values = pd.Series(times).rank()
        if not chosen and (values.dtype.kind not in "biuf" or values.isna().any()):
            continue
        numbers = floats(values, f"covariate {name}")
        if pd.Series(numbers).nunique() > 1:
            columns.append(numbers)
            names.append(name)
        elif chosen:
            raise UntestableError(f"covariate {name} is constant, so it gives no order")
    if not columns:
        raise UntestableError("the model has no numeric covariate that varies; pass one as y")
    return _Covariates(np.column_stack(columns), tuple(names))


def _projection(design: Array, residuals: Array) -> FittedModel:
    from ..models.least_squares import LeastSquares

    return LeastSquares(residuals, residuals, np.empty(0), np.empty((0, 1, 1)), design)


def _refit(estimator: Any, features: Any, fitted: Array, shocks: Array) -> Array:
    from sklearn.base import clone

    target = fitted + shocks[:, 0]
    return target - np.ravel(clone(estimator).fit(features, target).predict(features))


def _regressor(estimator: Any, target: Array, features: Any) -> FittedModel:
    from ..adapters.libraries.regression import estimation_sample
    from ..adapters.libraries.regressors import linear_fit

    fitted = np.ravel(estimator.predict(features))
    if len(fitted) != len(target) or np.isnan(target).any():
        raise ValueError(f"the response must have a value for each of the {len(fitted)} rows")
    residuals = (target - fitted)[:, None]
    try:
        linear = linear_fit(estimator, features)
        design = np.hstack([linear.constant, linear.design])
        if estimation_sample(design, residuals) == len(design):
            return _projection(design, residuals)
    except UnknownModel:
        pass
    return LibraryModel(residuals, np.asarray, partial(_refit, estimator, features, fitted))


def _labels(data: Any) -> pd.Index | None:
    return data.index if isinstance(data, pd.Series | pd.DataFrame) else None


def _model_covariates(features: Any, chosen: Any, index: pd.Index | None, n: int) -> _Covariates:
    """Return the covariates that the user chose, or else the model's features."""
    table = _rows_of(features if chosen is None else chosen, index, n)
    covariates = _covariates(table, chosen=chosen is not None)
    if np.isnan(covariates.values).any():
        raise UntestableError("with a model, the covariates must have no missing values")
    return covariates


def _size(target: Array) -> float:
    """Residuals within a hundred rounding errors of the response count as constant."""
    return float(100 * np.abs(target).max())


def _of_residuals(given: Any, covariates: Any) -> Regression:
    if covariates is None:
        raise ValueError("the residuals need a covariate to order by: fit(residuals, y=...)")
    residuals = _vector(given, "the residuals")
    values, names = _covariates(_rows_of(covariates, _labels(given), len(residuals)), chosen=True)
    known = complete_rows(np.column_stack([residuals, values]))
    if not known.any():
        raise UntestableError("no row has both a residual and its covariates")
    white = WhiteNoise(residuals[known, None])
    return Regression(white, values[known], names, "as given", "residuals permuted")


def _of_regressor(model: Any, response: Any, features: Any, chosen: Any) -> Regression:
    target = _vector(response, "the response")
    index = _labels(response)
    if (
        index is not None
        and isinstance(features, pd.DataFrame)
        and not features.index.equals(index)
    ):
        raise ValueError("exog must have the index of the response")
    model = getattr(model, "best_estimator_", model)
    fitted = _regressor(model, target, features)
    values, names = _model_covariates(features, chosen, index, len(target))
    source = f"residuals of {type(model).__name__}"
    return Regression(fitted, values, names, source, _REFITTED, size=_size(target))


def _of_results(results: Any, chosen: Any, *, simulated: bool) -> Regression:
    model = results.model
    target = np.asarray(model.endog, float)
    index = model.data.row_labels
    features = pd.DataFrame(model.exog, index, model.exog_names)
    values, names = _model_covariates(features, chosen, index, len(target))
    if not hasattr(model, "family"):
        projection = _projection(model.exog, results.resid[:, None])
        source = "residuals of OLS"
        return Regression(projection, values, names, source, _REFITTED, size=_size(target))

    glm = adapt_glm(results)
    return Regression(
        glm,
        values,
        names,
        "deviance residuals of the GLM",
        "responses redrawn and the GLM refitted",
        draw=glm.draw,
        size=_size(target),
        warnings=() if simulated else (_FOLLOWS_THE_MEAN,),
    )


def _with_unused(regression: Regression, **arguments: Any) -> Regression:
    """Add a warning for each of these arguments that was given."""
    unused = tuple(
        f"{name} was not used; pass the covariates to order by as y, or leave it out."
        for name, value in arguments.items()
        if value is not None
    )
    return replace(regression, warnings=(*unused, *regression.warnings))


def regression_of(X: Any, y: Any, model: Any, exog: Any, *, simulated: bool) -> Regression:
    """Sort out the arguments of `PoincareTest.fit`."""
    if model is None and kind_of(X) is not None:
        return regression_of(None, y, X, exog, simulated=simulated)
    if model is None:
        return _with_unused(_of_residuals(X, y), exog=exog)
    if kind_of(model) == "regressor" and X is not None:
        if exog is not None:
            return _of_regressor(model, X, exog, chosen=y)
        if y is not None:  # scikit-learn's order
            return _of_regressor(model, y, X, chosen=None)
    results = unwrapped(model)
    if _RESULTS.isdisjoint(class_names(results)):
        raise ValueError(
            "pass statsmodels' OLS or GLM results, or a scikit-learn regressor as "
            f"fit(y, model=regressor, exog=X); got {type(model).__name__}"
        )
    regression = _of_results(results, y, simulated=simulated)
    is_response = X is not None and np.array_equal(np.ravel(X), results.model.endog)
    return _with_unused(regression, X=None if is_response else X, exog=exog)


def _binomial(mean: Array, trials: Array, rng: np.random.Generator, size: int) -> Array:
    return rng.binomial(trials, mean, (size, len(mean))) / trials


def _poisson(mean: Array, weights: Array, rng: np.random.Generator, size: int) -> Array:
    return rng.poisson(mean * weights, (size, len(mean))) / weights


def _by_scipy(
    family: Any, mean: Array, scale: float, weights: Array, rng: np.random.Generator, size: int
) -> Array:
    if not hasattr(family, "get_distribution"):
        name = type(family).__name__
        raise ValueError(f'the {name} family cannot be simulated; use method="asymptotic"')
    law = family.get_distribution(mean, scale, var_weights=weights)
    return np.asarray(law.rvs((size, len(mean)), random_state=rng), float)


def adapt_glm(results: Any) -> GeneralizedLinear:
    """Adapt `GLMResults`."""
    model = results.model
    if (np.asarray(model.freq_weights) != 1).any():
        raise ValueError("a GLM with freq_weights has no residual for each observation")
    mean = np.asarray(results.mu)
    var_weights = np.asarray(model.var_weights)
    weights = var_weights * np.asarray(model.n_trials)

    # statsmodels' own laws for counts leave the weights out.
    name = type(model.family).__name__
    if name == "Binomial":
        draw = partial(_binomial, mean, np.rint(weights).astype(int))
    elif name == "Poisson":
        draw = partial(_poisson, mean, var_weights)
    else:
        draw = partial(_by_scipy, model.family, mean, float(results.scale), var_weights)

    link = model.family.link
    family = Family(
        link=link,
        inverse_link=link.inverse,
        link_slope=link.deriv,
        variance=model.family.variance,
        residuals=partial(model.family.resid_dev, var_weights=var_weights),
    )
    residuals = np.asarray(results.resid_deviance, float)[:, None]
    return GeneralizedLinear(residuals, np.asarray(model.exog, float), mean, weights, family, draw)

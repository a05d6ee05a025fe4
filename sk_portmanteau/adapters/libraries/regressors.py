"""scikit-learn's regressors: the linear ones exactly, and any other by rolling."""

from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd

from ..._core.types import Array
from ...inputs.observations import take_rows
from ...models.base import AdaptedModel, complete_rows
from ..common import UnknownModel, class_name, column, known_base
from ..rolling import is_frozen
from .regression import LinearFit, adapt_design

#: Two predictions are the same within this share of the largest, which allows for float32.
_SAME_PREDICTION = 1e-5


def same_predictions(first: Array, second: Array) -> bool:
    """Whether two routes to the same forecasts agree, up to rounding."""
    tolerance = _SAME_PREDICTION * np.abs(np.nan_to_num(second)).max(initial=0)
    return bool(np.allclose(first, second, rtol=0, atol=tolerance, equal_nan=True))


def _steps(estimator: Any) -> list[Any]:
    """Return the fitted steps of a regressor, through pipelines and frozen wrappers."""
    if is_frozen(estimator):
        return _steps(estimator.estimator)
    if not known_base(estimator, {"sklearn.Pipeline"}):
        return [estimator]
    active = [step for _, step in estimator.steps if step not in (None, "passthrough")]
    return [*active[:-1], *_steps(active[-1])]


def _design(steps: list[Any], features: Any) -> Array:
    for transformer in steps[:-1]:
        features = transformer.transform(features)
    return np.asarray(features.toarray() if hasattr(features, "toarray") else features, float)


def linear_fit(estimator: Any, features: Any) -> LinearFit:
    """Describe a linear regressor, or a `Pipeline` that ends in one.

    Raises `UnknownModel` unless the model's predictions are exactly that linear function.
    """
    steps = _steps(estimator)
    last = steps[-1]
    name = type(last).__name__
    not_linear = UnknownModel(f"{name} is not known to be a linear regression")
    lineage = type(last).__mro__
    linear = [class_name(cls) for cls in lineage if cls.__module__.startswith("sklearn.linear_m")]
    if not known_base(last, linear) or not hasattr(last, "coef_"):
        raise not_linear
    predictions = np.ravel(estimator.predict(features))
    design = _design(steps, features)
    coefficients = np.ravel(last.coef_)
    if len(coefficients) != design.shape[1]:
        raise not_linear
    intercept = float(np.ravel(last.intercept_)[0])
    if not same_predictions(design @ coefficients + intercept, predictions):
        raise not_linear
    if not getattr(last, "fit_intercept", True):
        return LinearFit(design, coefficients, name, estimator=last)
    return LinearFit(design, coefficients, name, intercept, last)


def _check_causal(steps: list[Any], features: Any, design: Array) -> None:
    """Refuse a pipeline whose transformers let a row depend on later ones."""
    if len(steps) == 1:
        return
    half = len(design) // 2
    early = _design(steps, take_rows(features, np.arange(half)))
    if not all(map(same_predictions, early.T, design[:half].T)):
        raise UnknownModel("a step of the pipeline lets a row depend on later rows")


def adapt_regressor(
    estimator: Any,
    features: Any,
    target: Array,
    index: pd.Index,
    *,
    library: bool,
    positions: Array | None = None,
) -> AdaptedModel:
    """Adapt a fitted linear regressor whose rows are in time order, at the steps ``positions``."""
    fit = linear_fit(estimator, features)
    if fit.design.shape[1] >= len(fit.design):
        raise UnknownModel("a regression with as many columns as rows may interpolate them")
    _check_causal(_steps(estimator), features, fit.design)
    return adapt_design(fit, target, index, library=library, positions=positions)


def predict_rows(estimator: Any, features: Any, rows: Array, width: int = 1) -> Array:
    """Predict some rows at once, or else one by one, so that no row sees another."""

    def predict(chosen: Array) -> Array:
        return column(np.asarray(estimator.predict(take_rows(features, chosen))))

    if len(rows) == 1:
        return predict(rows)
    try:
        together = predict(rows)
        ends = np.vstack([predict(rows[:1]), predict(rows[-1:])])
        if same_predictions(ends, together[[0, -1]]):
            return together
    except ValueError:  # perhaps only some rows have a missing value
        pass
    singly = np.full((len(rows), width), np.nan)
    errors = []
    for i in range(len(rows)):
        try:
            singly[i] = predict(rows[i : i + 1])
        except ValueError as error:
            errors.append(error)
    if errors and len(errors) == len(rows):
        raise errors[0]
    return singly


@dataclass(frozen=True)
class RefittableRegressor:
    """Rolls a regressor over rows of features, in time order."""

    estimator: Any
    features: Any
    target: Array

    def fit(self, n_points: int) -> Any:
        from sklearn.base import clone

        known = np.flatnonzero(complete_rows(self.target[:n_points]))
        target = self.target[known]
        if target.shape[1] == 1:
            target = target[:, 0]
        return clone(self.estimator).fit(take_rows(self.features, known), target)

    def forecast(self, fitted: Any, block: range) -> Array:
        return predict_rows(fitted, self.features, np.array(block), self.target.shape[1])

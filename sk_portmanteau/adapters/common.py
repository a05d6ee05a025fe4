"""What the adapters share."""

from collections.abc import Callable
from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd

from .._types import Array
from ..models.adapted import AdaptedModel
from ..models.base import WhiteNoise
from ..models.library import LibraryModel

BY_LIBRARY = "simulated from the model and refitted by its own library"


class UnknownModel(Exception):
    """No adapter knows this model. Unlike a failing adapter, that deserves no warning."""


def class_names(obj: Any) -> list[str]:
    """Return "package.Class" for an object's class and its bases, without importing anything."""
    return [f"{cls.__module__.partition('.')[0]}.{cls.__name__}" for cls in type(obj).__mro__]


def column(values: Any) -> Array:
    """Return values as a float array of shape (time, variable)."""
    return np.asarray(values, float).reshape(len(values), -1)


def labels(model: Any, start: int = 0) -> pd.Index:
    """Return the time labels of a statsmodels model's observations, from ``start`` on."""
    index = model.data.row_labels
    if index is None:
        dropped = getattr(model.data, "missing_row_idx", None) or []
        index = pd.RangeIndex(len(model.endog) + len(dropped))
        index = index.delete(dropped) if dropped else index
    return index[start:]


def names(model: Any) -> tuple[Any, ...]:
    """Return the names of a statsmodels model's variables."""
    found = model.endog_names
    return tuple(found) if isinstance(found, list) else (found,)


def through_library(adapted: AdaptedModel, fit: Callable[[Array], Array]) -> AdaptedModel:
    """Keep the model's simulation but refit each replicate with ``fit``."""
    own = adapted.model
    model = LibraryModel(
        own.residuals, own.simulate, fit, own.model_df, own.gradients, own.unshrunk()
    )
    model.seasonal_df, model.location = own.seasonal_df, own.location
    return replace(adapted, model=model, refitted=BY_LIBRARY)


def unestimated(adapted: AdaptedModel) -> AdaptedModel:
    """Take residuals as white noise because these data did not produce the parameters."""
    note = (
        "The model's parameters were not estimated on these data, so its errors are tested as "
        "white noise, with no refit."
    )
    model = WhiteNoise(adapted.model.residuals)
    return replace(adapted, model=model, refitted=None, warnings=(*adapted.warnings, note))


def unsupported(model: Any) -> str:
    """Say what to pass in place of a model that no adapter knows."""
    return (
        f"{type(model).__name__} is not a supported model. Pass fitted statsmodels or arch "
        "results, a fitted sktime forecaster or scikit-learn regressor, or a CustomModel"
    )

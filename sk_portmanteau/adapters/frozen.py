"""scikit-learn's `FrozenEstimator`, which ignores `fit` and so may have seen what it forecasts."""

from collections.abc import Callable
from dataclasses import replace
from typing import Any

import numpy as np

from .._types import Array
from .._warnings import recorded_warnings
from ..models.adapted import AdaptedModel
from .common import class_names, with_note
from .rolling import Roller
from .vetting import holds, with_parts_replaced

#: A frozen model was trained on these data if it is this much nearer to a fit to them than the
#: rolling forecasts are, in mean square. One trained on other data is at least as far.
_NEARER = 0.5
THAWED_NOTE = (
    "The FrozenEstimator may have been trained on these data, so a copy of what it wraps was "
    "refitted. To test it as it is on data that it has not seen, pass its errors as a series."
)


def is_frozen(estimator: Any) -> bool:
    """Whether this is a `FrozenEstimator` itself."""
    return "sklearn.FrozenEstimator" in class_names(estimator)


def holds_frozen(estimator: Any) -> bool:
    """Whether a `FrozenEstimator` is anywhere in an estimator."""
    return holds(estimator, is_frozen)


def thawed(estimator: Any) -> Any:
    """Return an estimator, to be cloned, with each `FrozenEstimator` replaced by what it wraps."""
    return with_parts_replaced(estimator, is_frozen, lambda frozen: frozen.estimator)


def _has_seen(frozen: AdaptedModel, refitted: AdaptedModel, roller: Roller, values: Array) -> bool:
    """Whether the frozen model forecasts as a fit to all these points does."""
    n = len(values)
    tested = range(n - len(frozen.index), n)
    try:
        with recorded_warnings():
            in_sample = roller.forecast(roller.fit(n), tested)
    except Exception:  # it cannot forecast in-sample, so nothing rules that out
        return True
    errors = values[tested.start :] - np.reshape(in_sample, (len(tested), -1))
    to_frozen = np.nanmean((errors - frozen.model.residuals) ** 2)
    to_refitted = np.nanmean((errors - refitted.model.residuals) ** 2)
    return not to_frozen > _NEARER * to_refitted


def roll_frozen(
    estimator: Any,
    values: Array,
    roller_of: Callable[[Any], Roller],
    errors_of: Callable[[Any], AdaptedModel],
) -> AdaptedModel:
    """Return a frozen model's own errors if it has not seen the data, else a thawed copy's."""
    trainable = thawed(estimator)
    refitted = errors_of(trainable)
    frozen = errors_of(estimator)
    comparable = len(frozen.index) == len(refitted.index)
    if not comparable or _has_seen(frozen, refitted, roller_of(trainable), values):
        return with_note(refitted, THAWED_NOTE)
    title = frozen.source.partition(", refitted")[0]
    return with_note(
        replace(frozen, source=f"{title}, with its frozen part as it is"),
        "The FrozenEstimator is taken to have been trained on other data, because it forecasts "
        "unlike a fit to these.",
    )

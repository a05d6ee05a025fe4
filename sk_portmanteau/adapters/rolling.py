"""Rolling-origin forecasts: the honest errors of a model whose innovations are out of reach."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from functools import partial
from itertools import pairwise
from typing import Any, Protocol

import numpy as np
import pandas as pd

from .._core.exceptions import UntestableError, describe
from .._core.types import Array
from .._core.warnings import recorded_warnings
from .._core.workers import Workers
from ..models.base import AdaptedModel, WhiteNoise
from .common import (
    ROUNDING_GROWTH,
    UnknownModel,
    class_names,
    holds,
    with_note,
    with_parts_replaced,
)

#: How many points a model forecasts if it has to be refitted before each.
MAX_ORIGINS = 250
#: How often any other is refitted. With 10 refits, stale parameters make true models fail.
SPACED_FITS = 45
#: With fewer forecasts than this share of those tried, the rest are not worth testing.
_LEAST_SHARE = 0.25

#: A frozen model was trained on these data if it is this much nearer to a fit to them than the
#: rolling forecasts are, in mean square. One trained on other data is at least as far.
_NEARER = 0.5
THAWED_NOTE = (
    "The FrozenEstimator may have been trained on these data, so a copy of what it wraps was "
    "refitted. To test it as it is on data that it has not seen, pass its errors as a series."
)


class Refittable(Protocol):
    """A model and its data, as rolling needs them."""

    def fit(self, n_points: int) -> Any:
        """Fit a new copy of the model to the first points."""

    def forecast(self, fitted: Any, block: range) -> Array:
        """Forecast each point of ``block`` from those before it, with the parameters fixed."""


@dataclass(frozen=True)
class Forecasts:
    """One-step forecasts of the last points, a row each; NaN where none was made.

    ``n_failed`` counts the points lost to errors after the first forecast, and ``cause``
    describes the last error.
    """

    values: Array
    n_fits: int
    n_failed: int = 0
    cause: str | None = None


@dataclass(frozen=True)
class _Failure:
    """Why a block has no forecasts. Early ones only have too few points to fit to."""

    cause: str


def _first_origin(n: int, most: int) -> int:
    """Forecast the last two thirds of the points, but no more than ``most``."""
    return max(n // 3, n - most, 2)


def single_blocks(n: int) -> list[range]:
    """Return the blocks of a model that is refitted before each forecast."""
    return [range(t, t + 1) for t in range(_first_origin(n, MAX_ORIGINS), n)]


def spaced_blocks(n: int, most: int | None = None, breaks: Sequence[int] = ()) -> list[range]:
    """Return blocks that start at geometrically spaced origins, and at any ``breaks``.

    Each fit then has about the same share more data than the one before.
    """
    first = _first_origin(n, most or n)
    if n - first <= SPACED_FITS:
        return single_blocks(n)
    origins = set(np.geomspace(first, n, SPACED_FITS + 1).round().astype(int).tolist())
    origins.update(t for t in breaks if t > first)
    return [range(start, stop) for start, stop in pairwise(sorted(origins))]


def _attempt(refittable: Refittable, block: range) -> Array | _Failure:
    # Hundreds of convergence warnings would say nothing about the user's own fit.
    with recorded_warnings():
        try:
            return refittable.forecast(refittable.fit(block.start), block)
        except UnknownModel:
            raise
        except Exception as error:  # reported, or raised by `_raise_real_error`
            return _Failure(describe(error))


def _raise_real_error(refittable: Refittable, last: range) -> None:
    """Raise the real error if rolling failed for another reason than too little data."""
    with recorded_warnings():
        try:
            fitted = refittable.fit(last.start)
        except Exception:
            refittable.fit(last.stop)  # the user fitted this many points, so it must work
            return
        refittable.forecast(fitted, last)


def roll(
    refittable: Refittable, blocks: Sequence[range], width: int, workers: Workers
) -> Forecasts:
    """Refit before each block and forecast its points, each of ``width`` values."""
    if not blocks:
        raise UntestableError("the series is too short for rolling one-step forecasts")
    attempts = list(workers.run(partial(_attempt, refittable), blocks, "one-step forecasts"))
    if all(isinstance(attempt, _Failure) for attempt in attempts):
        _raise_real_error(refittable, blocks[-1])
    rows = []
    n_failed = 0
    cause = None
    started = False
    for block, attempt in zip(blocks, attempts, strict=True):
        if isinstance(attempt, _Failure):
            rows.append(np.full((len(block), width), np.nan))
            cause = attempt.cause
            if started:
                n_failed += len(block)
        else:
            rows.append(np.reshape(attempt, (len(block), width)))
            started = True
    return Forecasts(np.vstack(rows), len(blocks), n_failed, cause)


def adapt_errors(
    values: Array, index: pd.Index, columns: tuple[Any, ...], forecasts: Forecasts, title: str
) -> AdaptedModel:
    """Take the errors of ``forecasts`` of the last of ``values``."""
    n = len(forecasts.values)
    errors = values[len(values) - n :] - forecasts.values
    n_made = int(np.isfinite(errors).all(axis=1).sum())
    if not n_made or n_made < _LEAST_SHARE * n:
        shortage = f"{title} made only {n_made} of {n} rolling one-step forecasts"
        raise UntestableError(f"{shortage}: {forecasts.cause}" if forecasts.cause else shortage)
    schedule = "before each forecast"
    if forecasts.n_fits < n:
        schedule = f"{forecasts.n_fits} times and held fixed in between"
    warnings = []
    if forecasts.n_failed:
        warnings.append(
            f"{forecasts.n_failed} of the rolling forecasts failed and are left as gaps, the last "
            f"with {forecasts.cause}."
        )
    return AdaptedModel(
        WhiteNoise(errors),
        index[-n:],
        f"rolling one-step errors of {title}, refitted {schedule}",
        columns=columns,
        size=ROUNDING_GROWTH * np.nanmax(np.abs(values), axis=0),
        warnings=tuple(warnings),
        are_errors=True,
    )


def reason_note(reason: UnknownModel) -> str:
    """Say why the rolling route was taken."""
    return f"Rolling errors are tested because {reason}."


def is_frozen(estimator: Any) -> bool:
    """Whether this is a `FrozenEstimator` itself."""
    return "sklearn.FrozenEstimator" in class_names(estimator)


def holds_frozen(estimator: Any) -> bool:
    """Whether a `FrozenEstimator` is anywhere in an estimator."""
    return holds(estimator, is_frozen)


def thawed(estimator: Any) -> Any:
    """Return an estimator, to be cloned, with each `FrozenEstimator` replaced by what it wraps."""
    return with_parts_replaced(estimator, is_frozen, lambda frozen: frozen.estimator)


def _has_seen(
    frozen: AdaptedModel, refitted: AdaptedModel, refittable: Refittable, values: Array
) -> bool:
    """Whether the frozen model forecasts as a fit to all these points does."""
    n = len(values)
    tested = range(n - len(frozen.index), n)
    try:
        with recorded_warnings():
            in_sample = refittable.forecast(refittable.fit(n), tested)
    except Exception:  # it cannot forecast in-sample, so nothing rules that out
        return True
    errors = values[tested.start :] - np.reshape(in_sample, (len(tested), -1))
    to_frozen = np.nanmean((errors - frozen.model.residuals) ** 2)
    to_refitted = np.nanmean((errors - refitted.model.residuals) ** 2)
    return not to_frozen > _NEARER * to_refitted


def roll_frozen(
    estimator: Any,
    values: Array,
    refittable_of: Callable[[Any], Refittable],
    errors_of: Callable[[Any], AdaptedModel],
    title: str,
) -> AdaptedModel:
    """Return a frozen model's own errors if it has not seen the data, else a thawed copy's."""
    trainable = thawed(estimator)
    refitted = errors_of(trainable)
    frozen = errors_of(estimator)
    comparable = len(frozen.index) == len(refitted.index)
    if not comparable or _has_seen(frozen, refitted, refittable_of(trainable), values):
        return with_note(refitted, THAWED_NOTE)
    source = f"rolling one-step errors of {title}, with its frozen part as it is"
    return with_note(
        replace(frozen, source=source),
        "The FrozenEstimator is taken to have been trained on other data, because it forecasts "
        "unlike a fit to these.",
    )

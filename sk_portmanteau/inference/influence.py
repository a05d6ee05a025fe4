"""Verdicts that rest on very few points: one giant residual, or a handful of events."""

from collections.abc import Callable
from dataclasses import replace

import numpy as np

from .._exceptions import UntestableError
from ..models.adapted import AdaptedModel
from ..models.base import complete_rows
from ..models.wrappers import Aligned
from .diagnosis import DecisivePoint, Diagnosis
from .resampling.null_choice import Texture

FEWEST_EVENTS = 6
#: An event is at least this share of the largest one.
_EVENT_SIZE = 0.2
#: A point is looked at if it holds this share of the variance, and this many times its due.
_SUSPECT_SHARE = 0.15
_SUSPECT_TIMES = 20
#: Past this share the plain autocorrelations say little about the other points.
_SWAMPING_SHARE = 0.5
#: A p-value that crosses the threshold by less than this factor was borderline anyway.
_CLEAR_CHANGE = 3.0


def with_influence(
    adapted: AdaptedModel,
    texture: Texture,
    diagnosis: Diagnosis,
    retest: Callable[[AdaptedModel], float],
) -> Diagnosis:
    """Add a warning if the verdict rests on few points. ``retest`` gives a model's p-value."""
    if not texture.heavy_tailed:
        return diagnosis
    squares = texture.squares
    if texture.sparse:
        n_events = int((squares >= _EVENT_SIZE**2 * squares.max(axis=0)).sum(axis=0).min())
        if n_events < FEWEST_EVENTS:
            warnings = (*diagnosis.warnings, _few_events_warning(n_events, len(squares)))
            diagnosis = replace(diagnosis, n_events=n_events, warnings=warnings)
    point = _decisive_point(adapted, texture, diagnosis, retest)
    if point is None:
        return diagnosis
    warnings = (*diagnosis.warnings, _point_warning(point, diagnosis))
    return replace(diagnosis, decisive_point=point, warnings=warnings)


def _few_events_warning(n_events: int, n: int) -> str:
    return (
        f"There are too few events to test: {n_events} of the {n:,} errors stand out from the "
        f"rest, and a verdict needs at least {FEWEST_EVENTS}. Sum the series over longer periods."
    )


def _decisive_point(
    adapted: AdaptedModel,
    texture: Texture,
    diagnosis: Diagnosis,
    retest: Callable[[AdaptedModel], float],
) -> DecisivePoint | None:
    shares = texture.squares / texture.squares.sum(axis=0)
    row, column = np.unravel_index(shares.argmax(), shares.shape)
    share = float(shares[row, column])
    if share < max(_SUSPECT_SHARE, _SUSPECT_TIMES / len(shares)):
        return None
    value = float(texture.values[row, column])
    place = int(np.flatnonzero(complete_rows(adapted.model.residuals))[row])
    time = place if diagnosis.index is None else diagnosis.index[place]
    # Among sparse events one is often the largest, and a slow model is not worth a second run.
    if not (texture.sparse or adapted.model.slow):
        pvalue = _pvalue_without(adapted, place, retest)
        if _decides(diagnosis, pvalue):
            return DecisivePoint(time, value, share, pvalue)
    return DecisivePoint(time, value, share) if share > _SWAMPING_SHARE else None


def _pvalue_without(
    adapted: AdaptedModel, place: int, retest: Callable[[AdaptedModel], float]
) -> float:
    positions = np.arange(len(adapted.model.residuals))
    positions[place] = -1
    try:
        return retest(replace(adapted, model=Aligned([adapted.model], [positions], len(positions))))
    except UntestableError:
        return np.nan


def _decides(diagnosis: Diagnosis, pvalue_without: float) -> bool:
    if np.isnan(pvalue_without):
        return False
    low, high = sorted([diagnosis.pvalue, pvalue_without])
    return low <= diagnosis.threshold < high and high >= _CLEAR_CHANGE * low


def _point_warning(point: DecisivePoint, diagnosis: Diagnosis) -> str:
    what = f"The residual at {point.time} ({point.value:.4g}) holds {point.share:.0%}"
    advice = "Check it: it may be a data error or a start-up value."
    if point.pvalue_without is not None:
        return (
            f"One point decides the verdict. {what} of the variance, and without it "
            f"p = {point.pvalue_without:.3g}. {advice}"
        )
    if any(name.endswith("_steady") for name in diagnosis.table["statistic"]):
        return f"{what} of the variance; the steady rows look past it. {advice}"
    return f"{what} of the variance, so this one point may decide the verdict. {advice}"

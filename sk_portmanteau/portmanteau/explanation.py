"""What stands beside the p-value: each lag alone, the removable share, and influential points."""

from collections.abc import Callable, Sequence
from dataclasses import replace
from typing import Any

import numpy as np
from scipy.special import chdtrc

from .._core.exceptions import UntestableError
from .._core.pvalues import row_pvalues
from .._core.types import Array
from .._core.wording import when
from ..models.base import AdaptedModel, complete_rows
from ..models.wrappers import Aligned
from ..statistics.correlogram import Correlogram
from .innovations import DistributionSummary
from .prepared import PreparedTest
from .results import DecisivePoint, SeriesResult

NORMAL_BAND = 1.96
#: A 95% band leaves out one replicate in this many, on each side.
_ONE_IN = 40

#: Replicates whose mean share stands for chance.
_N_FOR_CHANCE = 64
#: Lags at which chance alone leaves less of the variance than this say nothing more.
_LEAST_LEFT = 0.1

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


def lag_fields(correlations: Array, replicates: Array | None, n: int) -> dict[str, Any]:
    """Return this part of a `SeriesResult`, from correlations that start at lag 0."""
    if replicates is None or not len(replicates):
        return _against_white_noise(correlations, n)
    return _against_replicates(correlations[1:], replicates[:, 1:], n)


def _against_white_noise(correlations: Array, n: int) -> dict[str, Any]:
    scores = n * Correlogram(correlations[None], n).squares[0]
    edge = np.full(correlations[1:].shape, NORMAL_BAND / np.sqrt(n))
    return {
        "correlations": correlations[1:],
        "band": np.array([-edge, edge]),
        "lag_pvalues": chdtrc(correlations.shape[-1] ** 2, scores),
        "lag_scores": scores,
    }


def _against_replicates(correlations: Array, replicates: Array, n: int) -> dict[str, Any]:
    ordered = np.sort(replicates.reshape(len(replicates), -1).T.copy())
    tail = len(replicates) // _ONE_IN
    null = np.einsum("blij,blij->bl", replicates, replicates)
    squares = (correlations**2).sum(axis=(1, 2))
    return {
        "correlations": correlations,
        "band": ordered[:, [tail, -1 - tail]].T.reshape(2, *correlations.shape),
        "lag_pvalues": row_pvalues(squares, null),
        "lag_scores": squares / (null.mean(axis=0) + 1 / n),
    }


def removable_shares(test: PreparedTest, correlations: Array, replicates: Array | None) -> Array:
    """Return the share, beyond chance, for each view of `Measured.correlations`."""
    kept = kept_after_near_lags(
        test, correlations[None], None if replicates is None else [replicates]
    )[0]
    if test.measure.far_lags:
        kept = kept * _kept_after_far_lags(test, correlations)
    if test.bias:
        kept = kept * (1 - test.bias.share)
    return np.clip(1 - kept, 0.0, 1.0)


def unpredicted(correlations: Array, n: int) -> Array:
    """Return the variance that autoregressions of order 1..m leave, as a share of the whole.

    For several variables that is the ratio of the determinants, to the power 1/k.
    """
    with np.errstate(all="ignore"):
        determinants = Correlogram(correlations, n).log_determinants
    steps = determinants.copy()
    steps[:, 1:] -= determinants[:, :-1]
    return np.exp(steps / correlations.shape[-1])


def kept_after_near_lags(
    test: PreparedTest, correlations: Array, replicates: Sequence[Array] | None
) -> Array:
    """Return the share of the variance, beyond chance, that lags 1..m leave in each view.

    The arguments and the result start with an axis for series, which have as many replicates.
    """
    m = test.measure.m
    shape = test.shape
    batch = correlations[:, None]
    if replicates is not None:
        batch = np.concatenate([batch, [each[:_N_FOR_CHANCE] for each in replicates]], axis=1)
    flat = batch[:, :, :, : m + 1].reshape(-1, m + 1, shape.k, shape.k)
    left = unpredicted(flat, shape.n).reshape(*batch.shape[:3], m)
    if batch.shape[1] > 1:
        by_chance = left[:, 1:].mean(axis=1)
    else:
        free_lags = np.maximum(np.arange(1, m + 1) - shape.model_df, 0)
        by_chance = np.broadcast_to(np.exp(-shape.k * free_lags / shape.n), left[:, 0].shape)
    telling = (by_chance > _LEAST_LEFT) & np.isfinite(left[:, 0])
    last = np.maximum(telling.all(axis=1).sum(axis=1) - 1, 0)
    series = np.arange(len(batch))
    return np.minimum(left[series, 0, :, last] / by_chance[series, :, last], 1.0)


def _kept_after_far_lags(test: PreparedTest, correlations: Array) -> Array:
    """Correlate at each far lag what the near lags leave, so that nothing counts twice."""
    measure = test.measure
    residuals = test.adapted.model.residuals[None]
    kept = np.ones(len(correlations))
    for i, view in enumerate(measure.views):
        series = measure.prepared(residuals, view.transform, winsorized=view.winsorized)[0]
        autocorrelations = np.einsum("ljj->jl", correlations[i, : measure.m + 1])
        columns = list(map(_prewhitened, series.T, autocorrelations))
        for lag in measure.far_lags:
            squares = [(x[lag:] @ x[:-lag] / (x @ x)) ** 2 for x in columns]
            kept[i] *= 1 - max(float(np.mean(squares)) - 1 / test.shape.n, 0.0)
    return kept


def _prewhitened(values: Array, autocorrelations: Array) -> Array:
    from scipy.linalg import solve_toeplitz
    from scipy.signal import fftconvolve

    centred = np.nan_to_num(values - np.nanmean(values))
    ar = solve_toeplitz(autocorrelations[:-1], autocorrelations[1:])
    return fftconvolve(centred, np.r_[1.0, -ar])[: len(centred)]


def with_influence(
    adapted: AdaptedModel,
    distribution: DistributionSummary,
    diagnosis: SeriesResult,
    retest: Callable[[AdaptedModel], float] | None,
) -> SeriesResult:
    """Add a warning if the verdict rests on few points. ``retest`` gives a model's p-value."""
    if not distribution.heavy_tailed:
        return diagnosis
    squares = distribution.squares
    if distribution.sparse:
        n_events = int((squares >= _EVENT_SIZE**2 * squares.max(axis=0)).sum(axis=0).min())
        if n_events < FEWEST_EVENTS:
            warnings = (*diagnosis.warnings, _few_events_warning(n_events, len(squares)))
            diagnosis = diagnosis.amended(n_events=n_events, warnings=warnings)
    point = _decisive_point(adapted, distribution, diagnosis, retest)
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
    distribution: DistributionSummary,
    diagnosis: SeriesResult,
    retest: Callable[[AdaptedModel], float] | None,
) -> DecisivePoint | None:
    shares = distribution.squares / distribution.squares.sum(axis=0)
    row, column = np.unravel_index(shares.argmax(), shares.shape)
    share = float(shares[row, column])
    if share < max(_SUSPECT_SHARE, _SUSPECT_TIMES / len(shares)):
        return None
    value = float(distribution.values[row, column])
    place = int(np.flatnonzero(complete_rows(adapted.model.residuals))[row])
    time = place if diagnosis.index is None else diagnosis.index[place]
    # Among sparse events one is often the largest, and a slow model is not worth a second run.
    if retest and not (distribution.sparse or adapted.model.slow):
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


def _decides(diagnosis: SeriesResult, pvalue_without: float) -> bool:
    if np.isnan(pvalue_without):
        return False
    low, high = sorted([diagnosis.pvalue, pvalue_without])
    return low <= diagnosis.threshold < high and high >= _CLEAR_CHANGE * low


def _point_warning(point: DecisivePoint, diagnosis: SeriesResult) -> str:
    what = f"The residual at {when(point.time)} ({point.value:.4g}) holds {point.share:.0%}"
    advice = "Check whether it is a data error, or comes from the model's start-up."
    if point.pvalue_without is not None:
        return (
            f"One point decides the verdict. {what} of the variance, and without it "
            f"p = {point.pvalue_without:.3g}. {advice}"
        )
    if diagnosis.has_winsorized_rows:
        return f"{what} of the variance, so the test also ran with outliers clipped. {advice}"
    return f"{what} of the variance, so this one point may decide the verdict. {advice}"

"""Errors of forecasts h steps ahead, one for each origin.

An optimal one is uncorrelated with everything known at its origin, and with nothing else. So
every h-th error forms white noise: each such subseries is tested, and Simes's rule joins them.
"""

from collections.abc import Callable
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
from scipy.special import chdtrc

from .._core.exceptions import UntestableError
from .._core.pvalues import fewest_for_sign_flips, simes
from .._core.types import Array
from ..models.base import AdaptedModel, WhiteNoise, check_residuals, complete_rows, magnitude
from ..statistics.correlogram import correlogram
from .explanation import NORMAL_BAND, unpredicted
from .prepared import notes_of, seasons_of
from .results import SeriesResult
from .rows import BiasRow
from .settings import Settings

#: A forecast's mistakes show at the first lags of a subseries.
_SUBSERIES_LAGS = (1, 3)

OneStepTest = Callable[[AdaptedModel, Settings], SeriesResult]


@dataclass(frozen=True)
class _Subseries:
    """The test of every ``stride``-th error, from the one at ``offset``."""

    stride: int
    offset: int
    diagnosis: SeriesResult


def fewest_origins(horizon: int, threshold: float) -> int:
    """Return how many errors, one step apart, a test at this horizon needs."""
    return horizon * fewest_for_sign_flips(threshold)


def diagnose_ahead(adapted: AdaptedModel, settings: Settings, test: OneStepTest) -> SeriesResult:
    """Test errors ``settings.horizon`` steps ahead."""
    errors = adapted.model.residuals
    present = errors[complete_rows(errors)]
    _check(adapted, present, settings)
    seasons = seasons_of(adapted, settings)
    interleaved = []
    for stride, subseries_settings in _strides(settings, seasons, len(present)):
        interleaved += _test_subseries(adapted, stride, subseries_settings, test)
    worst = min(interleaved, key=lambda subseries: subseries.diagnosis.pvalue).diagnosis
    largest_lag = max(
        subseries.stride * int(subseries.diagnosis.lags[-1]) for subseries in interleaved
    )
    horizon = settings.horizon
    return replace(
        worst,
        **_lag_fields(errors, settings, min(largest_lag, len(present) - 1), interleaved),
        pvalue=simes([subseries.diagnosis.pvalue for subseries in interleaved]),
        table=_table(interleaved),
        null=None if worst.null is None else _joined_null(interleaved),
        null_text=f"{len(interleaved)} interleaved series joined by Simes's rule; "
        f"{worst.null_text}",
        source=f"{worst.source}, as errors {horizon} steps ahead",
        warnings=tuple(dict.fromkeys([*adapted.warnings, *worst.warnings])),
        notes=(*notes_of(adapted, settings), *_season_notes(seasons, horizon, largest_lag)),
        residuals=errors,
        index=adapted.index,
        sp=seasons[0],
        horizon=horizon,
        has_winsorized_rows=any(each.diagnosis.has_winsorized_rows for each in interleaved),
    )


def _check(adapted: AdaptedModel, present: Array, settings: Settings) -> None:
    horizon = settings.horizon
    if not adapted.as_given:
        raise ValueError(
            f"horizon={horizon} describes errors that you pass, but a model's residuals are one "
            "step ahead; pass the errors without the model, or leave horizon out"
        )
    if settings.lags and min(settings.lags) < horizon:
        raise ValueError(
            f"even perfect forecasts {horizon} steps ahead have errors that correlate at lags "
            f"below {horizon}; got lags={min(settings.lags)}"
        )
    needed = fewest_origins(horizon, settings.threshold)
    if len(present) < needed:
        raise UntestableError(
            f"at horizon {horizon} a test needs at least {needed} errors; got {len(present)}"
        )
    check_residuals(present, adapted.size)


def _strides(settings: Settings, seasons: tuple[int, ...], n: int) -> list[tuple[int, Settings]]:
    """Return the horizon and, for a seasonal lag that its subseries miss, a stride that has it."""
    horizon = settings.horizon
    one_step = replace(settings, horizon=1, seasons=(1,))
    if settings.lags:
        lags = tuple(dict.fromkeys(lag // horizon for lag in settings.lags))
    elif settings.statistics:
        lags = _SUBSERIES_LAGS[-1:]
    else:
        lags = _SUBSERIES_LAGS
    others = tuple(statistic for statistic in settings.statistics if statistic != "seasonal")
    strides = []
    if others or not settings.statistics:
        strides.append((horizon, replace(one_step, lags=lags, statistics=others)))
    if others != settings.statistics or not settings.statistics:
        for season in seasons:
            strides += _seasonal_stride(one_step, season, horizon, n, covered=bool(strides))
    if not strides and seasons == (1,):
        raise ValueError("the seasonal statistic needs a season; set sp")
    if not strides:
        raise UntestableError(f"{n} errors are too few to test the seasonal lag at this horizon")
    return strides


def _first_seasonal_lag(season: int, horizon: int) -> int:
    return season * int(np.ceil(horizon / season))


def _seasonal_stride(
    one_step: Settings, season: int, horizon: int, n: int, *, covered: bool
) -> list[tuple[int, Settings]]:
    lag = _first_seasonal_lag(season, horizon)
    if season == 1 or (covered and lag == horizon):
        return []
    stride = next(divisor for divisor in range(horizon, lag + 1) if lag % divisor == 0)
    if n < max(fewest_origins(stride, one_step.threshold), 3 * lag):
        return []
    steps = lag // stride
    statistic = "seasonal" if steps > 1 else "ljung_box"
    return [(stride, replace(one_step, statistics=(statistic,), lags=(steps,), seasons=(steps,)))]


def _season_notes(seasons: tuple[int, ...], horizon: int, largest_lag: int) -> list[str]:
    lags = [_first_seasonal_lag(season, horizon) for season in seasons if season > 1]
    return [f"The seasonal lag {lag} was not tested." for lag in lags if lag > largest_lag]


def _test_subseries(
    adapted: AdaptedModel, stride: int, settings: Settings, test: OneStepTest
) -> list[_Subseries]:
    interleaved = []
    obstacles = []
    for offset in range(stride):
        errors = WhiteNoise(adapted.model.residuals[offset::stride].copy())
        index = adapted.index[offset::stride]
        subseries = replace(adapted, model=errors, index=index, warnings=(), other_seasons=())
        try:
            interleaved.append(_Subseries(stride, offset, test(subseries, settings)))
        except UntestableError as error:  # gaps, or a day of the week on which nothing is sold
            obstacles.append(error)
    if not interleaved:
        raise UntestableError(f"among errors {stride} steps apart, {obstacles[0]}")
    return interleaved


def _table(interleaved: list[_Subseries]) -> dict[str, Any]:
    """Stack the subseries' rows, with their lags in steps of the whole series."""
    tables = []
    for subseries in interleaved:
        table = subseries.diagnosis.table
        offsets = np.full(len(table["lag"]), subseries.offset)
        tables.append({**table, "lag": table["lag"] * subseries.stride, "offset": offsets})
    return {name: np.concatenate([table[name] for table in tables]) for name in tables[0]}


def _joined_null(interleaved: list[_Subseries]) -> Array:
    nulls = [np.asarray(subseries.diagnosis.null) for subseries in interleaved]
    shortest = min(map(len, nulls))
    return np.hstack([null[:shortest] for null in nulls])


def _lag_fields(
    errors: Array, settings: Settings, largest_lag: int, interleaved: list[_Subseries]
) -> dict[str, Any]:
    """Describe the lags from the horizon on, against Bartlett's band for those before it."""
    horizon = settings.horizon
    observed = complete_rows(errors)
    whole = correlogram((errors / magnitude(errors))[None], largest_lag, observed)
    variance = (1 + 2 * whole.squares[0, : horizon - 1].sum() / whole.k) / whole.n
    correlations = whole.correlations[0, horizon:]
    scores = whole.squares[0, horizon - 1 :] / variance
    edge = np.full(correlations.shape, NORMAL_BAND * np.sqrt(variance))
    kept = 1.0
    for stride in {subseries.stride for subseries in interleaved}:
        spaced = whole.correlations[:, ::stride]
        by_chance = np.exp(-(spaced.shape[1] - 1) * whole.k * variance)
        kept = min(kept, unpredicted(spaced, whole.n)[0, -1] / by_chance)
    if settings.bias:
        kept *= 1 - BiasRow(errors[observed], settings.seed).share
    # The subseries know the share that outliers hide, and that of squares or trimmed errors.
    tested = [subseries.diagnosis for subseries in interleaved]
    if settings.transform or any(settings.trim) or any(d.winsorized for d in tested):
        kept = min(kept, 1 - np.mean([diagnosis.removable_share for diagnosis in tested]))
    return {
        "listed_lags": np.arange(horizon, largest_lag + 1),
        "correlations": correlations,
        "band": np.array([-edge, edge]),
        "lag_pvalues": chdtrc(whole.k**2, scores),
        "lag_scores": scores,
        "removable_share": float(1 - kept),
        "winsorized": False,
    }

"""Adds the remote lags and the predictors to a test of the near lags, inside its one p-value."""

from dataclasses import replace
from typing import Any

import numpy as np
from scipy.special import ndtri

from .._core.pvalues import simes
from ..models.base import AdaptedModel, complete_rows
from .effects import (
    Effect,
    columns_of,
    effects_of,
    joined,
    remote_lags,
    untested_warnings,
    with_remote,
)
from .explanation import NORMAL_BAND
from .results import SeriesResult
from .settings import Settings

_EFFECTS_STREAM = 6


def with_effects(
    adapted: AdaptedModel, settings: Settings, result: SeriesResult, remote: Effect | None = None
) -> SeriesResult:
    """Add the remote lags, if no season says where to look, and the predictors that were named.

    ``remote`` spares their test, if it has been done.
    """
    seasonal = result.sp > 1 or result.other_seasons
    one_series = result.residuals.shape[1] == 1 and result.horizon == 1
    wanted = one_series and not (seasonal or settings.rows_are_chosen or _null_has_memory(result))
    if wanted and (remote := remote or remote_lags(result.residuals.T, int(result.lags[-1]))[0]):
        result = _with_remote_lag(result, remote, settings)
    return _with_predictors(adapted, settings, result) if settings.predictors else result


def _null_has_memory(result: SeriesResult) -> bool:
    """Whether even a sound fit leaves correlation at the last lag, as Croston's start does."""
    low, high = result.band[:, -1, 0, 0].tolist()
    return bool(abs(low + high) > (high - low) / 2)


def _with_remote_lag(result: SeriesResult, remote: Effect, settings: Settings) -> SeriesResult:
    pvalue = _on_the_grid(with_remote(result.pvalue, remote.pvalue), result.pvalue, settings)
    stands_out = with_remote(1.0, remote.pvalue) <= settings.threshold
    # Errors that correlate strongly at the first lags do so at remote ones too.
    is_shown = stands_out and (
        not result.significant or abs(remote.correlation) > np.abs(result.correlations).max()
    )
    result = result.amended(pvalue=pvalue, **_with_rows(result, [remote], settings))
    if not is_shown:
        return result
    edge = NORMAL_BAND / np.sqrt(complete_rows(result.residuals).sum())
    return replace(
        result,
        listed_lags=np.append(result.lags, remote.lag),
        correlations=np.concatenate([result.correlations, [[[remote.correlation]]]]),
        band=np.concatenate([result.band, np.reshape([-edge, edge], (2, 1, 1, 1))], axis=1),
        lag_pvalues=np.append(result.lag_pvalues, remote.pvalue),
        lag_scores=np.append(result.lag_scores, result.lag_scores.max() + 1),
        removable_share=1 - (1 - result.removable_share) * (1 - remote.share),
    )


def _with_predictors(
    adapted: AdaptedModel, settings: Settings, result: SeriesResult
) -> SeriesResult:
    columns = columns_of(settings.predictors, adapted.index, adapted.forecasts, adapted.exog)
    effects = effects_of(result.residuals, list(columns), settings.horizon - 1)
    warnings = untested_warnings(settings.predictors, {effect.predictor for effect in effects})
    result = replace(result, warnings=(*result.warnings, *warnings))
    if not effects:
        return result
    pvalue = joined(result.pvalue, simes(effect.pvalue for effect in effects))
    shares = [effect.share for effect in effects if effect.pvalue <= settings.threshold]
    return replace(
        result,
        **_with_rows(result, effects, settings),
        pvalue=_on_the_grid(pvalue, result.pvalue, settings),
        effects=tuple(effects),
        lags_pvalue=result.pvalue,
        removable_share=1 - (1 - result.removable_share) * (1 - max(shares, default=0.0)),
    )


def _on_the_grid(pvalue: float, simulated: float, settings: Settings) -> float:
    """Round towards the Monte-Carlo p-value, on its grid, so that few replicates can reject."""
    if not settings.simulated:
        return pvalue
    size = settings.n_replicates + 1
    if pvalue < simulated:
        return min(max(float(np.ceil(pvalue * size)), 1) / size, simulated)
    return max(float(np.floor(pvalue * size + 1e-9)) / size, simulated)


def _with_rows(result: SeriesResult, effects: list[Effect], settings: Settings) -> dict[str, Any]:
    """Return the table and the null. A row's value is the normal deviate with its p-value."""
    pvalues = [effect.pvalue for effect in effects]
    rows = {
        "statistic": [effect.predictor for effect in effects],
        "lag": [effect.lag for effect in effects],
        "value": [abs(ndtri(max(pvalue, 1e-300) / 2)) for pvalue in pvalues],
        "pvalue": pvalues,
        "offset": [0] * len(effects),
    }
    blank = [np.nan] * len(effects)
    names = result.table["statistic"]
    place = len(names) - (names[-1] == "bias")  # that row stays the last

    def inserted(column: Any, new: Any) -> list[Any]:
        cells = column.tolist() if isinstance(column, np.ndarray) else list(column)
        cells[place:place] = new
        return cells

    table: dict[str, Any] = {
        name: inserted(column, rows.get(name, blank)) for name, column in result.table.items()
    }
    table |= {name: np.array(table[name]) for name in table if name != "statistic"}
    null = result.null
    if null is not None and not settings.large_panel:
        rng = np.random.default_rng([settings.seed, _EFFECTS_STREAM, null.shape[1]])
        drawn = np.abs(rng.standard_normal((len(null), len(effects))))
        null = np.hstack([null[:, :place], drawn, null[:, place:]])
    return {"table": table, "null": null}

"""The test of each series of a backtest on its own."""

from dataclasses import replace

import numpy as np

from ..._exceptions import UntestableError
from ..._types import Array
from ...models.adapted import AdaptedModel
from ...models.backtest import Windows
from ...models.base import WhiteNoise
from ..horizon import fewest_origins
from ..portmanteau import diagnose
from ..pvalues import NEAR_THE_FLOOR, fewest_for_sign_flips
from ..resampling.innovations import Sampler, random_signs
from ..settings import Settings
from ..workers import Workers
from . import evidence
from .evidence import Part
from .families import Family, families, spacing
from .results import Finding


def seasons_for(windows: Windows, settings: Settings) -> tuple[int, ...]:
    """Return the seasons to test: the user's, or else the time grid's."""
    return tuple(season for season in settings.seasons or windows.seasons if season > 1)


def level_of_lags(settings: Settings) -> float:
    """Return the p-value that the lags must be able to reach; the bias takes half the level."""
    return settings.threshold / 2 if settings.bias else settings.threshold


def is_one_series_of_errors(windows: Windows, settings: Settings) -> bool:
    """Whether there is one error for each origin, on a grid, and enough for a portmanteau test."""
    if len(windows.steps) > 1 or (np.diff(windows.cutoffs) % spacing(windows)).any():
        return False
    return len(windows.cutoffs) >= fewest_origins(_horizon(windows), settings.threshold)


def _horizon(windows: Windows) -> int:
    """Return the horizon, counted in origins."""
    return int(np.ceil(windows.steps[-1] / spacing(windows)))


def findings(windows: Windows, settings: Settings) -> list[Finding]:
    """Test each series."""
    if is_one_series_of_errors(windows, settings):
        return [_portmanteau(windows, errors, settings) for errors in windows.errors]
    needed = fewest_for_sign_flips(level_of_lags(settings))
    usable = [family for family in families(windows) if family.n_windows >= needed]
    if not usable:
        obstacle = f"too few windows to test alone: that needs {needed} that do not overlap"
        return [Finding(obstacle=obstacle)] * len(windows.series)
    return _by_windows(usable, seasons_for(windows, settings), settings)


def _portmanteau(windows: Windows, errors: Array, settings: Settings) -> Finding:
    stride = spacing(windows)
    places = (windows.cutoffs - windows.cutoffs[0]) // stride
    values = np.full((places[-1] + 1, 1), np.nan)
    values[places] = errors
    labels = windows.labels[np.searchsorted(places, np.arange(len(values)))]
    seasons = [
        s // stride for s in seasons_for(windows, settings) if s % stride == 0 and s > stride
    ]
    adapted = AdaptedModel(WhiteNoise(values), labels, "the errors", as_given=True)
    settings = replace(settings, horizon=_horizon(windows), seasons=None)
    # A backtest is often shorter than a season is long, which is no mistake of the user's.
    if seasons and seasons[0] <= len(errors) // 5:
        adapted = replace(adapted, sp=seasons[0], other_seasons=tuple(seasons[1:]))
    try:
        diagnosis = diagnose(adapted, settings, Workers())
    except UntestableError as error:
        return Finding(obstacle=str(error))
    table = diagnosis.table
    strongest = table["statistic"][int(np.nanargmin(table["pvalue"]))].removesuffix("_steady")
    cause = {"bias": evidence.BIAS, "seasonal": evidence.SEASON}.get(strongest)
    floor = np.nanmin(table["pvalue"]) <= 1 / (settings.n_replicates + 1)
    return Finding(
        pvalue=diagnosis.pvalue,
        share=diagnosis.removable_share,
        cause=cause or evidence.PERSISTENCE,
        at_the_floor=bool(floor and settings.simulated),
        warnings=diagnosis.warnings,
    )


def _by_windows(
    usable: list[Family], seasons: tuple[int, ...], settings: Settings
) -> list[Finding]:
    parts_by_family = [_flip_windows(family, seasons, settings) for family in usable]
    shares = _shares(usable, seasons, settings)
    longest = max(usable, key=lambda family: family.n_windows * len(family.steps))
    floor = NEAR_THE_FLOOR / (settings.n_replicates + 1)
    results = []
    for i, family_parts in enumerate(zip(*parts_by_family, strict=True)):
        parts = [part for part in family_parts if part is not None]
        if not parts:
            results.append(Finding(obstacle="the errors are the same in every window"))
            continue
        bias = evidence.mean_pvalue(longest.scaled[i].mean(axis=1)) if settings.bias else None
        finding = evidence.combine(parts, bias, float(shares[i]))
        results.append(replace(finding, at_the_floor=min(parts).pvalue <= floor))
    return results


def _flip_windows(
    family: Family, seasons: tuple[int, ...], settings: Settings
) -> list[Part | None]:
    """Rank each series' products across cutoffs among those with each window's sign flipped."""
    pointers = [family.at_distance(distance + 1) for distance in range(family.n_distances)]
    pointers += [seasonal for seasonal in map(family.a_season_back, seasons) if seasonal.max() >= 0]
    # Dividing by the root of the number of pairs makes near and far distances count alike.
    by_window = np.stack(
        [family.products(p).sum(axis=2) / np.sqrt(max((p >= 0).sum(), 1)) for p in pointers], axis=2
    )
    draw = Sampler(random_signs(family.n_windows), family.n_windows, settings.seed)
    signs = np.vstack([np.ones(family.n_windows), draw(range(settings.n_replicates))])
    parts: list[Part | None] = []
    for products, varies in zip(by_window, family.varies, strict=True):
        hits, cause = evidence.rank_rows(signs @ products, family.n_distances)
        parts.append(Part((1 + hits) / len(signs), cause, family.whole) if varies else None)
    return parts


def _shares(usable: list[Family], seasons: tuple[int, ...], settings: Settings) -> Array:
    """Return each series' largest share, over the predictors and over whole and cut windows."""
    sides = []
    for whole in {family.whole for family in usable}:
        shares = [_family_shares(f, seasons, settings) for f in usable if f.whole == whole]
        sides.append(np.mean(shares, axis=0))
    return np.max(sides, axis=(0, 1))


def _family_shares(family: Family, seasons: tuple[int, ...], settings: Settings) -> Array:
    shares = np.array(
        [
            evidence.predicted_share(family.products(pointer), (pointer >= 0).sum(axis=0))
            for pointer in evidence.predictors(family, seasons)
        ]
    )
    if settings.bias:
        return evidence.with_bias_share(shares, family.scaled.mean(axis=1), family.n_windows)
    return shares

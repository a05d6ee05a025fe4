"""The test of each series of a backtest alone, and how the tests of groups of windows are joined.

A series is ranked among copies of itself whose windows have random signs.
"""

from collections.abc import Sequence
from dataclasses import replace
from typing import NamedTuple

import numpy as np
from scipy.special import stdtr

from .._core.exceptions import UntestableError
from .._core.monte_carlo import (
    Chunk,
    MonteCarlo,
    Sampler,
    Simulation,
    clear_pass_checkpoints,
    random_signs,
    simulate_many,
)
from .._core.pvalues import NEAR_THE_FLOOR, fewest_for_sign_flips, simes
from .._core.results import Failure, Result
from .._core.types import Array
from .._core.workers import Workers
from ..models.base import AdaptedModel, WhiteNoise
from ..portmanteau.diagnose import diagnose
from ..portmanteau.horizon import fewest_origins
from ..portmanteau.innovations import one_sided
from ..portmanteau.settings import Settings
from .causes import BIAS, PERSISTENCE, SEASON
from .windows import NonOverlapping, Windows

#: Each row sums the squared correlations at up to so many distances; the last has them all.
_ROW_DISTANCES = (1, 3)
_OUTLIER = 3.5
_CAUSE_OF_ROW = {"bias": BIAS, "seasonal": SEASON, "seasonal_steady": SEASON}


# What this test and the pooled ones share


class GroupTest(NamedTuple):
    """The p-value of one group of windows, and what its strongest row looks at."""

    pvalue: float
    cause: str
    whole: bool

    @classmethod
    def of(cls, simulation: Simulation, n_distances: int, *, whole: bool) -> "GroupTest":
        is_seasonal = simulation.row_pvalues.argmin() >= len(_row_ends(n_distances))
        return cls(simulation.pvalue, SEASON if is_seasonal else PERSISTENCE, whole)


def _row_ends(n_distances: int) -> list[int]:
    return sorted({min(end, n_distances) - 1 for end in (*_ROW_DISTANCES, n_distances)})


def rows_of(sums: Array, n_distances: int) -> Array:
    """Return the statistics of sums of products, given at each distance and then at each season."""
    places = np.arange(sums.shape[-1])[:, None]
    summed = np.hstack([places <= _row_ends(n_distances), places == places[n_distances:, 0]])
    return np.tensordot(sums**2, summed.astype(float), 1)


def monte_carlo(n_replicates: int, settings: Settings) -> MonteCarlo:
    """Return the options of a simulation in which each row can decide alone."""
    return MonteCarlo(n_replicates, settings.threshold, settings.seed, ties_by_size=True)


def combine(tests: Sequence[GroupTest], bias_pvalue: float | None, settings: Settings) -> Result:
    """Join groups by Simes's rule: the whole windows, their first steps, and then the bias."""
    sides = [[test.pvalue for test in tests if test.whole == whole] for whole in (True, False)]
    pvalue = simes(simes(side) for side in sides if side)
    strongest = min(tests)
    cause = strongest.cause
    if bias_pvalue is not None:
        cause = BIAS if bias_pvalue < pvalue else cause
        pvalue = simes([pvalue, bias_pvalue])
    return Result(
        pvalue=pvalue,
        threshold=settings.threshold,
        tolerance=settings.tolerance,
        cause=cause,
        at_the_floor=strongest.pvalue <= NEAR_THE_FLOOR / (settings.n_replicates + 1),
    )


def mean_pvalue(means: Array, least_variance: float = 0.0) -> float:
    """Test by Student's t that the means of windows that do not overlap are zero."""
    n = len(means)
    if n < 2 or not means.any():
        return 1.0
    with np.errstate(divide="ignore"):
        distance = np.abs(means.mean()) / np.sqrt(max(means.var(ddof=1), least_variance) / n)
    return float(2 * stdtr(n - 1, -distance))


# Each series alone


def seasons_for(windows: Windows, settings: Settings) -> tuple[int, ...]:
    """Return the seasons to test: the user's, or else the time grid's."""
    return tuple(season for season in settings.seasons or windows.seasons if season > 1)


def level_of_lags(settings: Settings) -> float:
    """Return the p-value that the lags must be able to reach; the bias takes half the level."""
    return settings.threshold / 2 if settings.bias else settings.threshold


def asks_for_a_test(settings: Settings) -> bool:
    """Whether the user chose what a portmanteau test looks at, or how."""
    return settings.rows_are_chosen or settings.method != "mc" or settings.innovations != "auto"


def is_one_series_of_errors(windows: Windows, settings: Settings) -> bool:
    """Whether there is one error for each origin, on a grid, and enough for a portmanteau test.

    A large panel takes the far quicker test of windows, unless another was asked for.
    """
    if settings.stop_clear_passes and not asks_for_a_test(settings):
        return False
    if len(windows.steps) > 1 or (np.diff(windows.cutoffs) % windows.spacing).any():
        return False
    return len(windows.cutoffs) >= fewest_origins(_horizon(windows), settings.threshold)


def _horizon(windows: Windows) -> int:
    """Return the horizon, counted in origins."""
    return int(np.ceil(windows.steps[-1] / windows.spacing))


def results_by_series(windows: Windows, settings: Settings) -> list[Result | Failure]:
    """Test each series."""
    if is_one_series_of_errors(windows, settings):
        return [_portmanteau(windows, errors, settings) for errors in windows.errors]
    needed = fewest_for_sign_flips(level_of_lags(settings))
    usable = [group for group in windows.groups if group.n_windows >= needed]
    if not usable:
        obstacle = f"too few windows to test alone: that needs {needed} that do not overlap"
        return [Failure(obstacle)] * len(windows.series)
    return _by_windows(usable, seasons_for(windows, settings), settings)


def _portmanteau(windows: Windows, errors: Array, settings: Settings) -> Result | Failure:
    stride = windows.spacing
    places = (windows.cutoffs - windows.cutoffs[0]) // stride
    values = np.full((places[-1] + 1, 1), np.nan)
    values[places] = errors
    labels = windows.labels[np.searchsorted(places, np.arange(len(values)))]
    seasons = [
        s // stride for s in seasons_for(windows, settings) if s % stride == 0 and s > stride
    ]
    adapted = AdaptedModel(WhiteNoise(values), labels, "the errors", as_given=True)
    settings = replace(settings, horizon=_horizon(windows), seasons=None, predictors=())
    # A backtest is often shorter than a season is long, which is no mistake of the user's.
    if seasons and seasons[0] <= len(errors) // 5:
        adapted = replace(adapted, sp=seasons[0], other_seasons=tuple(seasons[1:]))
    try:
        diagnosis = diagnose(adapted, settings, Workers())
    except UntestableError as error:
        return Failure(str(error))
    table = diagnosis.table
    strongest = table["statistic"][int(np.nanargmin(table["pvalue"]))]
    floor = np.nanmin(table["pvalue"]) <= 1 / (settings.n_replicates + 1)
    return Result(
        pvalue=diagnosis.pvalue,
        threshold=settings.threshold,
        # The left-out windows know nothing of a statistic or a lag that the user chose.
        removable_share=diagnosis.removable_share if settings.rows_are_chosen else np.nan,
        tolerance=settings.tolerance,
        cause=_CAUSE_OF_ROW.get(strongest, PERSISTENCE),
        at_the_floor=bool(floor and settings.simulated),
        warnings=diagnosis.warnings,
    )


def _by_windows(
    usable: list[NonOverlapping], seasons: tuple[int, ...], settings: Settings
) -> list[Result | Failure]:
    by_group = [_flip_windows(group, seasons, settings) for group in usable]
    longest = max(usable, key=lambda group: group.n_windows * len(group.steps))
    results: list[Result | Failure] = []
    for i in range(len(longest.errors)):
        tests = [by_series[i] for by_series in by_group if i in by_series]
        if not tests:
            results.append(Failure("the errors are the same in every window"))
            continue
        bias = mean_pvalue(longest.scaled[i].mean(axis=1)) if settings.bias else None
        results.append(combine(tests, bias, settings))
    return results


def _flip_windows(
    group: NonOverlapping, seasons: tuple[int, ...], settings: Settings
) -> dict[int, GroupTest]:
    """Rank each varying series' products across cutoffs among those with random signs a window."""
    pointers = [group.at_distance(distance + 1) for distance in range(group.n_distances)]
    pointers += [seasonal for seasonal in map(group.a_season_back, seasons) if seasonal.max() >= 0]
    varying = np.flatnonzero(group.varies)
    # Dividing by the root of the number of pairs makes near and far distances count alike.
    by_window = np.stack(
        [group.products(p).sum(axis=2) / np.sqrt(max((p >= 0).sum(), 1)) for p in pointers], axis=2
    )[varying]
    signs, run = _sign_patterns(group.n_windows, settings)

    def job(replicates: range, series: Array) -> Chunk:
        chosen = signs[replicates.start : replicates.stop].astype(float)
        sums = np.tensordot(chosen, by_window[series], (1, 1))
        return Chunk(rows_of(sums, group.n_distances).swapaxes(0, 1))

    # Sparse errors in which no two events happen to meet have products far less spread than
    # independent errors give them, which is one. So has an outlier between calm neighbours, while
    # it gives all other errors one offset. The sums of both are shrunk by as much.
    values = group.standardized[varying][:, group.present].T
    sparse = one_sided(values) | ((values**2).max(axis=0) > max(len(values) / 5, _OUTLIER**2))
    spread = np.where(sparse[:, None], np.minimum((by_window**2).sum(axis=1), 1), 1)
    observed = rows_of(by_window.sum(axis=1) * np.sqrt(spread), group.n_distances)
    simulations = simulate_many(job, observed, group.n_windows // 8 + len(pointers), run)
    return {
        i: GroupTest.of(simulation, group.n_distances, whole=group.whole)
        for i, simulation in zip(varying.tolist(), simulations, strict=True)
    }


def _sign_patterns(n_windows: int, settings: Settings) -> tuple[Array, MonteCarlo]:
    """Return the replicates' signs: every other pattern if those are fewer, or else random ones."""
    n_patterns = 2 ** (n_windows - 2)  # the first window has no products, and one sign is free
    if n_patterns <= settings.n_replicates:
        bits = np.arange(1, n_patterns)[:, None] >> np.arange(n_windows)[::-1] & 1
        return 1 - 2 * bits, monte_carlo(n_patterns - 1, settings)
    run = monte_carlo(settings.n_replicates, settings)
    if settings.stop_clear_passes:
        run = replace(run, checkpoints=clear_pass_checkpoints(run.n_replicates, run.threshold))
    draw = Sampler(random_signs(n_windows), n_windows, settings.seed)
    return draw(range(run.n_replicates)), run

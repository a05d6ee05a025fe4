"""The tests of a backtest's windows: of each series alone, and of all series pooled.

A series alone is ranked among copies whose windows have random signs. But series share shocks, so
their windows cannot be flipped one by one, and five windows flipped together give too few patterns.
The pooled test instead puts the windows in another order, the same for every series. Shared shocks,
skewness and each series' own bias all go along with them.
"""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from itertools import count, permutations
from math import factorial
from typing import NamedTuple

import numpy as np
from scipy.special import stdtr

from .._core.exceptions import UntestableError
from .._core.monte_carlo import (
    Chunk,
    MonteCarlo,
    Sampler,
    Simulation,
    random_signs,
    simulate,
    simulate_many,
)
from .._core.pvalues import NEAR_THE_FLOOR, fewest_for_sign_flips, simes
from .._core.results import Failure, Result
from .._core.types import Array
from .._core.workers import Workers
from ..models.base import AdaptedModel, WhiteNoise
from ..portmanteau.diagnose import diagnose
from ..portmanteau.horizon import fewest_origins
from ..portmanteau.settings import Settings
from .table import Windows
from .windows import NonOverlapping, non_overlapping, spacing

#: Each row sums the squared correlations at up to so many distances; the last has them all.
_ROW_DISTANCES = (1, 3)
#: The codes of what a rejection rests on.
PERSISTENCE = "persistence"
SEASON = "season"
BIAS = "bias"

_CAUSE_OF_ROW = {
    "bias": BIAS,
    "seasonal": SEASON,
    "seasonal_steady": SEASON,
}

#: With more windows than this each series has power of its own.
_MOST_WINDOWS = 60
#: With fewer, removing the mean leaves nothing that depends on their order.
FEWEST_WINDOWS = 3
_ALL_ORDERS_UP_TO = 6
_ORDER_STREAM = 4


# What both tests share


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
    squares = sums**2
    near = squares[..., :n_distances].cumsum(axis=-1)[..., _row_ends(n_distances)]
    return np.concatenate([near, squares[..., n_distances:]], axis=-1)


def monte_carlo(n_replicates: int, settings: Settings) -> MonteCarlo:
    """Return the options of a simulation in which each row can decide alone."""
    return MonteCarlo(n_replicates, settings.threshold, settings.seed, ties_by_size=True)


def combine(
    tests: Sequence[GroupTest], bias_pvalue: float | None, share: float, settings: Settings
) -> Result:
    """Join groups by Simes's rule: the whole windows, their first steps, and then the bias."""
    sides = [[test.pvalue for test in tests if test.whole == whole] for whole in (True, False)]
    pvalue = simes(np.array([simes(np.array(side)) for side in sides if side]))
    strongest = min(tests)
    cause = strongest.cause
    if bias_pvalue is not None:
        cause = BIAS if bias_pvalue < pvalue else cause
        pvalue = simes(np.array([pvalue, bias_pvalue]))
    return Result(
        pvalue=pvalue,
        threshold=settings.threshold,
        removable_share=share,
        tolerance=settings.tolerance,
        cause=cause,
        at_the_floor=strongest.pvalue <= NEAR_THE_FLOOR / (settings.n_replicates + 1),
    )


def mean_pvalue(means: Array) -> float:
    """Test by Student's t that the means of windows that do not overlap are zero."""
    n = len(means)
    if n < 2 or not means.any():
        return 1.0
    with np.errstate(divide="ignore"):
        distance = np.abs(means.mean()) / means.std(ddof=1) * np.sqrt(n)
    return float(2 * stdtr(n - 1, -distance))


def predictors(group: NonOverlapping, seasons: Sequence[int]) -> list[Array]:
    """Point to the errors that a forecaster could have used: the last few, and the seasonal."""
    latest = [group.before_cutoff(count + 1) for count in range(_ROW_DISTANCES[-1])]
    return [*latest, *map(group.a_season_back, seasons)]


def predicted_share(products: Array, counts: Array) -> Array:
    """Return the mean squared correlation over the steps, less what chance gives.

    ``products`` has shape (..., pair, step), and ``counts`` says how many each step has.
    """
    between_pairs = products.sum(axis=-2) ** 2 - (products**2).sum(axis=-2)
    squares = between_pairs / np.maximum(counts * (counts - 1), 1)
    return np.clip(squares.mean(axis=-1), 0.0, 1.0)


def with_bias_share(share: Array | float, scaled_means: Array, n_windows: int) -> Array:
    """Add the share of the mean square that lies in the means, of shape (..., step)."""
    squares = (n_windows * scaled_means**2 - 1) / (n_windows - 1)
    return 1 - (1 - share) * (1 - np.clip(squares.mean(axis=-1), 0.0, 1.0))


# Each series alone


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


def results_by_series(windows: Windows, settings: Settings) -> list[Result | Failure]:
    """Test each series."""
    if is_one_series_of_errors(windows, settings):
        return [_portmanteau(windows, errors, settings) for errors in windows.errors]
    needed = fewest_for_sign_flips(level_of_lags(settings))
    usable = [group for group in non_overlapping(windows) if group.n_windows >= needed]
    if not usable:
        obstacle = f"too few windows to test alone: that needs {needed} that do not overlap"
        return [Failure(obstacle)] * len(windows.series)
    return _by_windows(usable, seasons_for(windows, settings), settings)


def _portmanteau(windows: Windows, errors: Array, settings: Settings) -> Result | Failure:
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
        return Failure(str(error))
    table = diagnosis.table
    strongest = table["statistic"][int(np.nanargmin(table["pvalue"]))]
    floor = np.nanmin(table["pvalue"]) <= 1 / (settings.n_replicates + 1)
    return Result(
        pvalue=diagnosis.pvalue,
        threshold=settings.threshold,
        removable_share=diagnosis.removable_share,
        tolerance=settings.tolerance,
        cause=_CAUSE_OF_ROW.get(strongest, PERSISTENCE),
        at_the_floor=bool(floor and settings.simulated),
        warnings=diagnosis.warnings,
    )


def _by_windows(
    usable: list[NonOverlapping], seasons: tuple[int, ...], settings: Settings
) -> list[Result | Failure]:
    by_group = [_flip_windows(group, seasons, settings) for group in usable]
    shares = _shares(usable, seasons, settings)
    longest = max(usable, key=lambda group: group.n_windows * len(group.steps))
    results: list[Result | Failure] = []
    for i, share in enumerate(shares.tolist()):
        tests = [by_series[i] for by_series in by_group if i in by_series]
        if not tests:
            results.append(Failure("the errors are the same in every window"))
            continue
        bias = mean_pvalue(longest.scaled[i].mean(axis=1)) if settings.bias else None
        results.append(combine(tests, bias, share, settings))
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
    draw = Sampler(random_signs(group.n_windows), group.n_windows, settings.seed)
    signs = draw(range(settings.n_replicates)).astype(float)

    def job(replicates: range, series: Array) -> Chunk:
        sums = signs[replicates.start : replicates.stop] @ by_window[series]
        return Chunk(rows_of(sums, group.n_distances))

    observed = rows_of(by_window.sum(axis=1), group.n_distances)
    run = monte_carlo(settings.n_replicates, settings)
    simulations = simulate_many(job, observed, group.n_windows + len(pointers), run)
    return {
        i: GroupTest.of(simulation, group.n_distances, whole=group.whole)
        for i, simulation in zip(varying.tolist(), simulations, strict=True)
    }


def _shares(usable: list[NonOverlapping], seasons: tuple[int, ...], settings: Settings) -> Array:
    """Return each series' largest share, over the predictors and over whole and cut windows."""
    sides = []
    for whole in {group.whole for group in usable}:
        shares = [_group_shares(each, seasons, settings) for each in usable if each.whole == whole]
        sides.append(np.mean(shares, axis=0))
    return np.max(sides, axis=(0, 1))


def _group_shares(group: NonOverlapping, seasons: tuple[int, ...], settings: Settings) -> Array:
    shares = np.array(
        [
            predicted_share(group.products(pointer), (pointer >= 0).sum(axis=0))
            for pointer in predictors(group, seasons)
        ]
    )
    if settings.bias:
        return with_bias_share(shares, group.scaled.mean(axis=1), group.n_windows)
    return shares


# All series pooled


@dataclass(frozen=True)
class _Member:
    """A group, and the slot in time of each of its windows. Series that share one move alike."""

    group: NonOverlapping
    slots: Array
    seasons: tuple[int, ...]


def fewest_to_pool(n_steps: int, settings: Settings) -> int:
    """Return how many windows have enough orders to reject; one step reads the same backwards."""
    mirrored = 2 if n_steps == 1 else 1
    return next(n for n in count(2) if mirrored / factorial(n) <= level_of_lags(settings))


def can_pool(blocks: list[Windows], settings: Settings) -> bool:
    """Whether a model has a pooled test."""
    return any(_can_reject(pool, settings) for pool in _pools(blocks, settings))


def pooled_result(blocks: list[Windows], settings: Settings) -> Result | None:
    """Test a model's series together, if there are several and enough windows."""
    pools = [pool for pool in _pools(blocks, settings) if _can_reject(pool, settings)]
    if not pools:
        return None
    tests = [_reorder(pool, settings) for pool in pools]
    bias = pooled_bias_pvalue(blocks) if settings.bias else None
    return combine(tests, bias, max(_share(pool, settings) for pool in pools), settings)


def _pools(blocks: list[Windows], settings: Settings) -> list[list[_Member]]:
    """Gather each series' latest group, its next latest, and so on."""
    ranked: dict[tuple[bool, int], list[tuple[NonOverlapping, tuple[int, ...]]]] = {}
    for windows in blocks:
        groups = [
            each
            for each in non_overlapping(windows)
            if FEWEST_WINDOWS <= each.n_windows <= _MOST_WINDOWS
        ]
        for whole in (True, False):
            side = sorted(
                (each for each in groups if each.whole == whole), key=lambda each: -each.cutoffs[-1]
            )
            for rank, group in enumerate(side):
                ranked.setdefault((whole, rank), []).append((group, seasons_for(windows, settings)))
    pools = []
    for pairs in ranked.values():
        slots = _slots([group for group, _ in pairs])
        pools.append(
            [_Member(each, s, seasons) for (each, seasons), s in zip(pairs, slots, strict=True)]
        )
    return pools


def _slots(pool: list[NonOverlapping]) -> list[Array]:
    """Number the windows so that those of different series at about one time share a number."""
    latest = max(group.moments[-1] for group in pool)
    gaps = np.concatenate([np.diff(group.moments) for group in pool])
    usual_gap = np.median(gaps) if len(gaps) else 1
    slots = []
    for group in pool:
        nearest = np.round((group.moments - latest) / usual_gap).astype(np.int64)
        ranks = np.arange(len(nearest))
        slots.append(np.maximum.accumulate(nearest - ranks) + ranks)  # no two in one slot
    used = np.unique(np.concatenate(slots))
    return [np.searchsorted(used, numbers) for numbers in slots]


def _can_reject(pool: list[_Member], settings: Settings) -> bool:
    varying = [member.group for member in pool if member.group.varies.any()]
    if sum(int(group.varies.sum()) for group in varying) < 2:
        return False
    return any(each.n_windows >= fewest_to_pool(len(each.steps), settings) for each in varying)


def _orders(n_slots: int, settings: Settings) -> Array:
    """Return ranks for the slots, a row an order. The first is the true one."""
    if n_slots <= _ALL_ORDERS_UP_TO:
        return np.array(list(permutations(range(n_slots))))
    rng = np.random.default_rng([settings.seed, _ORDER_STREAM])
    true = np.arange(n_slots)
    return np.vstack([true, rng.permuted(np.tile(true, (settings.n_replicates, 1)), axis=1)])


def _reorder(pool: list[_Member], settings: Settings) -> GroupTest:
    """Rank the products across the joins of the windows among those in other orders."""
    orders = _orders(1 + max(int(member.slots[-1]) for member in pool), settings)
    n_distances = max(min(len(m.group.steps), m.group.n_distances) for m in pool)
    links = [_links(member, n_distances) for member in pool]
    if not any(each[..., -1].any() for each in links):  # no season
        links = [each[..., :-1] for each in links]

    def rows(chosen: Array) -> Array:
        sums = np.zeros((len(chosen), links[0].shape[-1]))
        for member, products in zip(pool, links, strict=True):
            paths = chosen[:, member.slots].argsort(axis=1)
            sums += products[paths[:, :-1], paths[:, 1:]].sum(axis=1)
        return rows_of(sums, n_distances)

    def job(replicates: range) -> Chunk:
        return Chunk(rows(orders[1:][replicates.start : replicates.stop]))

    run = monte_carlo(len(orders) - 1, settings)
    simulation = simulate(job, rows(orders[:1])[0], links[0][0].size, run)
    return GroupTest.of(simulation, n_distances, whole=pool[0].group.whole)


def _evenly_sized(group: NonOverlapping) -> Array:
    """Scale each window to one size, or a volatile stretch would count as order.

    That leaves only the sign of a single error, so a few of those are scaled across the series.
    """
    squares = group.standardized**2
    few_single_errors = len(group.steps) == 1 and group.n_windows <= _ALL_ORDERS_UP_TO
    sizes = squares.mean(axis=(0, 2) if few_single_errors else 2, keepdims=True)
    return group.standardized / np.sqrt(np.maximum(sizes, 1e-24))


def _links(member: _Member, n_distances: int) -> Array:
    """Sum the products across the join, if window b followed window a: shape (a, b, distance).

    The last distance is the season's. Each is measured from its mean over all pairs of windows.
    """
    group = member.group
    n_steps = len(group.steps)
    values = _evenly_sized(group).swapaxes(0, 1)
    joins = [np.arange(n_steps) + n_steps - distance for distance in range(1, n_distances + 1)]
    joins.append(np.full(n_steps, -1))
    if member.seasons:  # where it points from the second window into the first
        joins[-1] = group.a_season_back(member.seasons[0])[1]
    links = np.zeros((group.n_windows, group.n_windows, len(joins)))
    for column, earlier in enumerate(joins):
        later = np.flatnonzero((earlier >= 0) & (earlier < n_steps))
        if len(later):
            products = np.tensordot(
                values[..., earlier[later]], values[..., later], ((1, 2), (1, 2))
            )
            links[..., column] = products / np.sqrt(len(later))
    return links - links[~np.eye(group.n_windows, dtype=bool)].mean(axis=0)


def _share(pool: list[_Member], settings: Settings) -> float:
    """Return the largest share that one earlier error predicts, in the same way in all series."""
    weights = [int(member.group.varies.sum()) for member in pool]
    sums: dict[int, list[tuple[Array, Array]]] = {}
    for member, weight in zip(pool, weights, strict=True):
        for kind, pointer in enumerate(predictors(member.group, member.seasons)):
            total = member.group.products(pointer).sum(axis=(0, 1))
            sums.setdefault(kind, []).append((total, weight * (pointer >= 0).sum(axis=0)))
    share = max(_mean_square(pairs) for pairs in sums.values())
    if not settings.bias:
        return share
    groups = [member.group for member in pool]
    shares = [with_bias_share(share, each.scaled.mean(axis=1), each.n_windows) for each in groups]
    return float(np.concatenate(shares).mean())


def _mean_square(pairs: list[tuple[Array, Array]]) -> float:
    """From sums of products and their counts by step, the mean squared correlation less chance."""
    totals = np.zeros((2, max(len(total) for total, _ in pairs)))
    for total, counts in pairs:
        totals[:, : len(total)] += total, counts
    counts = np.maximum(totals[1], 1)
    squares = (totals[0] / counts) ** 2 - (totals[1] > 0) / counts
    return float(np.clip(squares.mean(), 0.0, 1.0))


def pooled_bias_pvalue(blocks: list[Windows]) -> float:
    """Test that the scaled errors, averaged over the series, have mean zero across windows."""
    pool = [
        max(non_overlapping(windows), key=lambda each: (each.n_windows > 2, each.errors.size))
        for windows in blocks
    ]
    slots = np.concatenate(_slots(pool))
    totals = np.concatenate([group.scaled.mean(axis=2).sum(axis=0) for group in pool])
    return mean_pvalue(np.bincount(slots, totals))

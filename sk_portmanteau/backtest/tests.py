"""The tests of a model's errors: of each series alone, and of all its series together.

A series alone is ranked among copies of itself whose windows have random signs. Series share
shocks, so their windows cannot be flipped one by one, and five windows flipped together give too
few patterns. Two pooled tests get round that, and each sees what the other misses:

- The windows are put in other orders, the same for every series. This is exact under shared shocks
  and skewness, but each series' mean goes along with its windows, so no bias shows.
- At each cutoff, products of known errors and later ones are summed over the series, and the sums
  get Student's t. This keeps the means, and shared shocks only add to the spread between cutoffs.

Both need only sums over the series, which each group of series gives as a `Block`.
"""

from collections.abc import Iterable, Iterator, Sequence
from dataclasses import dataclass, replace
from itertools import chain, permutations
from math import factorial
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
from scipy.special import chdtri, stdtr

from .._core.exceptions import UntestableError
from .._core.monte_carlo import (
    Chunk,
    MonteCarlo,
    RandomSigns,
    Sampler,
    Simulation,
    clear_pass_checkpoints,
    simulate,
    simulate_many,
)
from .._core.pvalues import NEAR_THE_FLOOR, fewest_for_sign_flips, simes
from .._core.results import Result
from .._core.types import Array
from .._core.workers import Workers
from ..models.base import AdaptedModel, WhiteNoise
from ..portmanteau.diagnose import diagnose
from ..portmanteau.horizon import fewest_origins
from ..portmanteau.innovations import one_sided
from ..portmanteau.predictors import Columns
from ..portmanteau.results import SeriesResult
from ..portmanteau.settings import Settings
from ..portmanteau.stacks import diagnose_alike
from .causes import BIAS, OWN_BIAS, PERSISTENCE, SEASON
from .regression import numbered
from .windows import ROUNDING_TOL, NonOverlapping, Windows, divided

#: Each row sums the squared correlations at up to so many distances; the last has them all.
_ROW_DISTANCES = (1, 3)
_OUTLIER = 3.5
_CAUSE_OF_ROW = {"bias": BIAS, "seasonal": SEASON, "seasonal_steady": SEASON}

#: Two cutoffs must know an earlier window, or their sums have no spread.
FEWEST_WINDOWS = 3
#: The three windows' six orders could not reject; with more than 60, each series has power alone.
_REORDERED = range(4, 61)
_ALL_ORDERS_UP_TO = 6
_ORDER_STREAM = 4
#: Fewer errors than this give too loose a scale, if enough later cutoffs can be had.
_FEWEST_FOR_A_SCALE = 3
#: The most distances between two errors that a test looks at.
_MOST_LINKS = 12


# What the tests share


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


def is_one_series_of_errors(windows: Windows, settings: Settings) -> bool:
    """Whether there is one error for each origin, on a grid, and enough for a portmanteau test."""
    if len(windows.steps) > 1 or (np.diff(windows.cutoffs) % windows.spacing).any():
        return False
    return len(windows.cutoffs) >= fewest_origins(_horizon(windows), settings.threshold)


def _horizon(windows: Windows) -> int:
    """Return the horizon, counted in origins."""
    return int(np.ceil(windows.steps[-1] / windows.spacing))


class SeriesTest(NamedTuple):
    """What a large panel keeps of one series' `Result`, or the ``reason`` why it has none."""

    pvalue: float = np.nan
    removable_share: float = np.nan
    cause: str = ""
    at_the_floor: bool = False
    warnings: tuple[str, ...] = ()
    reason: str = ""


def results_by_series(
    windows: Windows, labels: pd.Index, settings: Settings, *, stacked: bool
) -> list[SeriesTest]:
    """Test each series. ``stacked`` gives the same results, sooner if there are many.

    ``labels`` name the origins of the backtest's rows.
    """
    if is_one_series_of_errors(windows, settings):
        return _by_portmanteau(windows, labels, settings, stacked=stacked)
    needed = fewest_for_sign_flips(level_of_lags(settings))
    usable = [group for group in windows.groups if group.n_windows >= needed]
    if not usable:
        obstacle = f"too few windows to test alone: that needs {needed} that do not overlap"
        return [SeriesTest(reason=obstacle)] * len(windows.series)
    return _by_windows(usable, seasons_for(windows, settings), settings)


def _by_portmanteau(
    windows: Windows, labels: pd.Index, settings: Settings, *, stacked: bool
) -> list[SeriesTest]:
    stride = windows.spacing
    places = (windows.cutoffs - windows.cutoffs[0]) // stride
    values = np.full((len(windows.series), places[-1] + 1, 1), np.nan)
    values[:, places] = windows.errors
    rows = windows.rows[:, np.searchsorted(places, np.arange(places[-1] + 1)), 0]
    by_cohort = [labels[each] for each in rows[windows.cohorts]]
    cohorts = numbered(np.arange(len(rows)), windows.cohorts)
    seasons = [
        s // stride for s in seasons_for(windows, settings) if s % stride == 0 and s > stride
    ]
    options: dict[str, Any] = {"as_given": True}
    # A backtest is often shorter than a season is long, which is no mistake of the user's.
    if seasons and seasons[0] <= len(places) // 5:
        options |= {"sp": seasons[0], "other_seasons": tuple(seasons[1:])}
    models = {
        i: AdaptedModel(WhiteNoise(v), by_cohort[cohorts[i]], "the errors", **options)
        for i, v in enumerate(values)
    }
    settings = replace(settings, horizon=_horizon(windows), seasons=None, predictors=())
    done = diagnose_alike(models, settings, Workers()) if stacked else {}
    results = []
    for i, adapted in models.items():
        try:
            results.append(
                _in_brief(done.get(i) or diagnose(adapted, settings, Workers()), settings)
            )
        except UntestableError as error:
            results.append(SeriesTest(reason=str(error)))
    return results


def _in_brief(diagnosis: SeriesResult, settings: Settings) -> SeriesTest:
    table = diagnosis.table
    strongest = table["statistic"][int(np.nanargmin(table["pvalue"]))]
    floor = np.nanmin(table["pvalue"]) <= 1 / (settings.n_replicates + 1)
    return SeriesTest(
        pvalue=diagnosis.pvalue,
        # The left-out windows know nothing of a statistic or a lag that the user chose.
        removable_share=diagnosis.removable_share if settings.rows_are_chosen else np.nan,
        cause=_CAUSE_OF_ROW.get(strongest, PERSISTENCE),
        at_the_floor=bool(floor and settings.simulated),
        warnings=diagnosis.warnings,
    )


def _by_windows(
    usable: list[NonOverlapping], seasons: tuple[int, ...], settings: Settings
) -> list[SeriesTest]:
    by_group = [_flip_windows(group, seasons, settings) for group in usable]
    longest = max(usable, key=lambda group: group.n_windows * len(group.steps))
    results = []
    for i in range(len(longest.errors)):
        tests = [by_series[i] for by_series in by_group if i in by_series]
        if not tests:
            results.append(SeriesTest(reason="the errors are the same in every window"))
            continue
        bias = mean_pvalue(longest.scaled[i].mean(axis=1)) if settings.bias else None
        found = combine(tests, bias, settings)
        results.append(SeriesTest(found.pvalue, np.nan, found.cause, found.at_the_floor))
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
    if settings.large_panel:
        run = replace(run, checkpoints=clear_pass_checkpoints(run.n_replicates, run.threshold))
    draw = Sampler(RandomSigns(n_windows), n_windows, settings.seed)
    return draw(range(run.n_replicates)), run


# What a group of series adds to the pooled tests


class Member(NamedTuple):
    """Windows that do not overlap, the ``sums`` of their series, and each one's time and slot."""

    group: NonOverlapping
    sums: dict[Any, Any]
    moments: Array
    slots: Any = None


@dataclass(frozen=True)
class Block:
    """The sums over some series whose ``windows`` are at the same ``moments``, for each group.

    ``windows`` keeps the layout and no series. ``first`` is the position of the first series.
    """

    windows: Windows
    moments: Array
    sums: list[dict[Any, Any]]
    first: int

    def __add__(self, other: "Block") -> "Block":
        pairs = zip(self.sums, other.sums, strict=True)
        sums = [{key: a[key] + b[key] for key in a} for a, b in pairs]
        return Block(self.windows, self.moments, sums, min(self.first, other.first))

    @property
    def n_series(self) -> int:
        return int(self.sums[0]["series"])

    def members(self) -> list[Member]:
        pairs = zip(self.windows.groups, self.sums, strict=True)
        return [Member(group, sums, self.moments[group.places]) for group, sums in pairs]


def blocks_of(
    windows: Windows,
    positions: Array,
    effects: Iterable[Columns],
    settings: Settings,
    *,
    alone: bool,
) -> Iterator[tuple[bytes, Block]]:
    """Yield a block for each cohort of the series, with what tells it from all others.

    ``alone`` says that the backtest has one series, which needs no scale and no pool.
    """
    cohorts, n_series, largest = windows.cohorts, len(windows.series), _largest(windows)
    sums, seasons = [], seasons_for(windows, settings)
    for i, group in enumerate(windows.groups):
        terms = [
            [("series", np.ones(n_series)), ("varying", 1.0 * group.varies)],
            _terms_of(group, seasons, alone=alone),
            _terms_of_means(group, effects, alone=alone) if i == largest else (),
        ]
        sums.append({key: _by_cohort(each, cohorts, n_series) for key, each in chain(*terms)})
        if not alone and group.n_windows in _REORDERED:
            sums[-1] |= _links(group, seasons, cohorts)
    layout = windows.only(np.empty(0, int))
    signature, firsts = layout.signature, np.minimum.reduceat(positions[windows.series], cohorts)
    for i, moments in enumerate(windows.moments[cohorts]):
        own = [{key: values[i] for key, values in each.items()} for each in sums]
        yield signature + moments.tobytes(), Block(layout, moments, own, int(firsts[i]))


def _by_cohort(terms: Array, cohorts: Array, n_series: int) -> Array:
    terms = np.broadcast_to(terms, (n_series, *terms.shape[1:]))
    if len(cohorts) == 1:
        return terms.sum(axis=0, keepdims=True, dtype=float)
    return np.add.reduceat(terms, cohorts, dtype=float)


def _largest(windows: Windows) -> int:
    sizes = [(group.n_windows > 2, group.present.size) for group in windows.groups]
    return sizes.index(max(sizes))


def _sum_of_earlier(by_window: Array) -> Array:
    sums = np.zeros(by_window.shape)
    np.cumsum(by_window[:, :-1], axis=1, out=sums[:, 1:])
    return sums


def _by_window(values: Array) -> Array:
    """Sum over the steps. For a short last axis, this is several times faster than ``sum``."""
    return values @ np.ones(values.shape[-1])


def _n_known(group: NonOverlapping) -> Array:
    """Count the errors that each window's cutoff knew, by (series, window)."""
    return _sum_of_earlier(_by_window(group.known))


def _past_mean(group: NonOverlapping, values: Array) -> Array:
    return _sum_of_earlier(_by_window(values)) / np.maximum(_n_known(group), 1)


def _weights(group: NonOverlapping) -> Array:
    """Return, by (series, window), one over the root mean square of the errors known by then.

    A scale that took in the window itself would shrink its spikes, and so bias skewed errors.
    Errors that have not yet varied, as before a first sale, have no scale and no weight.
    """
    squares = _past_mean(group, group.filled**2)
    variance = squares - _past_mean(group, group.filled) ** 2
    return divided(
        ~((variance <= ROUNDING_TOL * squares) & (_n_known(group) > 1)), np.sqrt(squares)
    )


#: Each sum's name, with its terms by series.
_Terms = Iterator[tuple[Any, Array]]


def _terms_of(group: NonOverlapping, seasons: tuple[int, ...], *, alone: bool) -> _Terms:
    if group.n_windows < FEWEST_WINDOWS:
        return
    last = group.before_cutoff()
    yield "with the last known", group.products(last)
    yield "pairs", group.has_both(last) & group.varies[:, None, None]
    if not alone:
        yield from _products(group, seasons)


def _products(group: NonOverlapping, seasons: tuple[int, ...]) -> _Terms:
    """Yield each product by window, with the variance that independent errors give it."""
    weights = _weights(group)[:, None] ** 2
    errors = group.filled

    def summed(known: Array, later: Array) -> Array:
        return np.stack([_by_window(known * later), _by_window(known**2)], axis=1) * weights

    def pointed(earlier: Array) -> Array:
        used = np.flatnonzero((earlier >= 0).any(axis=0))
        earlier = earlier[:, used]
        known = errors.reshape(len(errors), -1)[:, earlier]
        return summed(known * ((earlier >= 0) & group.known[..., used]), errors[..., used])

    counts = _by_window(group.known)
    means = divided(_by_window(errors), counts)
    # Half on the last window and half on all before: a bias may drift or stay.
    level = (np.roll(means, 1, axis=1) + _past_mean(group, errors)) / 2 * (counts > 0)
    seasonal = (group.a_season_back(season) for season in seasons)
    usable = (each for each in seasonal if (each >= 0).any(axis=1).sum() > 1)
    yield PERSISTENCE, pointed(group.at_distance(1))
    yield OWN_BIAS, summed(level[..., None], (means * np.sqrt(counts))[..., None])
    yield SEASON, pointed(next(usable, group.a_window_back()))


def _has_few_single_errors(group: NonOverlapping) -> bool:
    return len(group.steps) == 1 and group.n_windows <= _ALL_ORDERS_UP_TO


def _links(group: NonOverlapping, seasons: tuple[int, ...], cohorts: Array) -> dict[str, Array]:
    """Sum the products across the join, if window b followed window a: by (cohort, a, b, distance).

    The last distance is the season's. Each window is scaled to one size, or a volatile period would
    count as order. That would leave only the sign of a single error, so a few of those are scaled
    later, by their ``squares`` over all series.
    """
    n_steps = len(group.steps)
    squares = _by_window(group.standardized**2) / n_steps
    sizes = 1.0 if _has_few_single_errors(group) else np.sqrt(np.maximum(squares, 1e-24))[..., None]
    values = group.standardized / sizes
    joins = [np.arange(n_steps) + n_steps - distance for distance in range(1, _MOST_LINKS + 1)]
    # The season's points from the second window into the first.
    joins.append(group.a_season_back(seasons[0])[1] if seasons else np.full(n_steps, -1))
    links = np.zeros((len(cohorts), group.n_windows, group.n_windows, len(joins)))
    by_step = np.ascontiguousarray(values.transpose(2, 0, 1))
    for column, earlier in enumerate(joins):
        later = np.flatnonzero((earlier >= 0) & (earlier < n_steps))
        if not len(later):
            continue
        first, second = by_step[earlier[later]], by_step[later]
        if len(cohorts) == 1:  # one large product is faster, and np.dot lets other threads run
            sums = np.dot(first.reshape(-1, group.n_windows).T, second.reshape(-1, group.n_windows))
        else:
            sums = np.add.reduceat(first.transpose(1, 2, 0) @ second.swapaxes(0, 1), cohorts)
        links[..., column] = sums / np.sqrt(len(later))
    return {"links": links, "squares": np.add.reduceat(squares, cohorts)}


def _terms_of_means(group: NonOverlapping, effects: Iterable[Columns], *, alone: bool) -> _Terms:
    """Yield the errors by window, alone and times each effect's columns, with their variances."""
    weights = np.ones(group.errors.shape[:2]) if alone else _weights(group)
    counts = (weights > 0) * _by_window(group.known)
    yield BIAS, np.stack([_by_window(group.filled) * weights, counts], axis=1)
    for effect in effects:
        used = (weights > 0)[..., None] & group.known
        values = effect.values[:, :, group.places, : len(group.steps)] * used
        if effect.predictor != "forecast":  # a bias is no effect
            means = values.sum(axis=(2, 3)) / np.maximum(counts.sum(axis=1), 1)
            values = (values - means[..., None, None]) * used
        terms = [_by_window(values * group.filled) * weights, _by_window(values**2)]
        yield (effect.predictor, effect.name), np.moveaxis(np.array(terms), 2, 0)


# All series together

Pool = list[Member]


def pools_of(blocks: list[Block]) -> list[Pool]:
    """Gather each series' latest group, its next latest, and so on, where there are several."""
    ranked: dict[tuple[bool, int], Pool] = {}
    for block in blocks:
        members = [each for each in block.members() if each.group.n_windows >= FEWEST_WINDOWS]
        for whole in (True, False):
            side = [each for each in members if each.group.whole == whole]
            for rank, member in enumerate(sorted(side, key=lambda each: -each.group.cutoffs[-1])):
                ranked.setdefault((whole, rank), []).append(member)
    return [
        _with_slots(pool)
        for pool in ranked.values()
        if _total(pool, "series") > 1 and _total(pool, "varying")
    ]


def _total(pool: Pool, name: str) -> int:
    return sum(member.sums[name] for member in pool)


def _with_slots(pool: Pool) -> Pool:
    """Number the windows so that those of different series at about one time share a number."""
    latest = max(member.moments[-1] for member in pool)
    gaps = np.concatenate([np.diff(member.moments) for member in pool])
    usual_gap = np.median(gaps) if len(gaps) else 1
    slots = []
    for member in pool:
        nearest = np.round((member.moments - latest) / usual_gap).astype(np.int64)
        ranks = np.arange(len(nearest))
        slots.append(np.maximum.accumulate(nearest - ranks) + ranks)  # no two in one slot
    used = np.unique(np.concatenate(slots))
    pairs = zip(pool, slots, strict=True)
    return [member._replace(slots=np.searchsorted(used, numbers)) for member, numbers in pairs]


def pooled_result(pools: list[Pool], bias_pvalue: float, settings: Settings) -> Result | None:
    """Test a model's series together, if there are several and enough windows."""
    if not pools:
        return None
    tests = [_both_tests(pool, settings) for pool in pools]
    return combine(tests, bias_pvalue if settings.bias else None, settings)


def described(pools: list[Pool]) -> str:
    """Say which of the tests are run."""
    text = "all series pooled, by Student's t across cutoffs"
    if any(map(_to_reorder, pools)):
        text += " and against their windows in other orders"
    return text


def _to_reorder(pool: Pool) -> Pool:
    members = [m for m in pool if m.group.n_windows in _REORDERED and m.sums["varying"]]
    return members if _total(members, "varying") > 1 else []


def _both_tests(pool: Pool, settings: Settings) -> GroupTest:
    across = _across_cutoffs(pool)
    members = _to_reorder(pool)
    if not members:
        return across
    reordered = _reorder(members, settings)
    # Four windows' least p-value, 1/24, is more than half of 5%. So the other test places the true
    # order within its rank, as a random draw does in a randomized test.
    n_slots = len(np.unique(np.concatenate([member.slots for member in members])))
    n_orders = factorial(min(n_slots, _REORDERED[-1]))
    rank_width = 1 / (
        n_orders if n_slots <= _ALL_ORDERS_UP_TO else max(n_orders, settings.n_replicates + 1)
    )
    pvalue = simes([across.pvalue, reordered.pvalue - rank_width * (1 - across.pvalue)])
    return min(across, reordered)._replace(pvalue=pvalue)


def _across_cutoffs(pool: Pool) -> GroupTest:
    """Test three products of something known at the cutoff and a later error."""
    pvalues = {cause: _students_t(pool, cause) for cause in (PERSISTENCE, OWN_BIAS, SEASON)}
    known = {cause: pvalue for cause, pvalue in pvalues.items() if not np.isnan(pvalue)}
    known = known or {PERSISTENCE: 1.0}
    cause = min(known, key=known.__getitem__)
    return GroupTest(simes(known.values()), cause, pool[0].group.whole)


def _students_t(pool: Pool, name: str) -> float:
    """Add the members' sums by slot, and test that their mean is zero."""
    slots = np.concatenate([member.slots for member in pool])
    totals, variances = np.hstack([member.sums[name] for member in pool])
    scaled = np.concatenate([_n_known(member.group)[0] >= _FEWEST_FOR_A_SCALE for member in pool])
    if len(np.unique(slots[scaled & (variances > 0)])) >= FEWEST_WINDOWS:
        totals, variances = totals * scaled, variances * scaled
    totals, variances = np.bincount(slots, totals), np.bincount(slots, variances)
    standardized = totals[variances > 0] / np.sqrt(variances[variances > 0])
    df = len(standardized) - 1
    if df < 1:
        return np.nan
    # Sparse errors can give every cutoff the same sum. So the variance is held above the fifth
    # percentile of what independent errors would show.
    return mean_pvalue(standardized, least_variance=chdtri(df, 0.95) / df)


def _pool_of_largest(blocks: list[Block]) -> Pool:
    return _with_slots([block.members()[_largest(block.windows)] for block in blocks])


def predictor_pvalues(blocks: list[Block]) -> dict[str, float]:
    """Test, for each predictor, that the errors' products with its columns have mean zero."""
    pool = _pool_of_largest(blocks)
    slots = np.concatenate([member.slots for member in pool])
    pvalues: dict[str, list[float]] = {}
    for effect in (key for key in pool[0].sums if isinstance(key, tuple)):
        totals, variances = np.concatenate([member.sums[effect] for member in pool], axis=2)
        by_column = [
            mean_pvalue(np.bincount(slots, total)[np.bincount(slots, variance) > ROUNDING_TOL])
            for total, variance in zip(totals, variances, strict=True)
            if variance.sum() > ROUNDING_TOL
        ]
        if by_column:
            pvalues.setdefault(effect[0], []).append(simes(by_column))
    return {predictor: simes(each) for predictor, each in pvalues.items()}


def bias_pvalue(blocks: list[Block], *, alone: bool) -> float:
    """Test that the errors' mean, over all series and steps, is zero across windows."""
    pool = _pool_of_largest(blocks)
    if alone:
        return mean_pvalue(pool[0].sums[BIAS][0])
    return float(np.nan_to_num(_students_t(pool, BIAS), nan=1.0))


def _orders(n_slots: int, settings: Settings) -> Array:
    """Return ranks for the slots, a row an order. The first is the true one."""
    if n_slots <= _ALL_ORDERS_UP_TO:
        return np.array(list(permutations(range(n_slots))))
    rng = np.random.default_rng([settings.seed, _ORDER_STREAM])
    true = np.arange(n_slots)
    return np.vstack([true, rng.permuted(np.tile(true, (settings.n_replicates, 1)), axis=1)])


def _reorder(pool: Pool, settings: Settings) -> GroupTest:
    """Rank the products across the joins of the windows among those in other orders."""
    slots = np.unique(np.concatenate([member.slots for member in pool]))
    orders = _orders(len(slots), settings)
    n_distances = max(min(len(m.group.steps), m.group.n_distances) for m in pool)
    links = [_centred_links(member, n_distances) for member in pool]
    if not any(each[..., -1].any() for each in links):  # no season
        links = [each[..., :-1] for each in links]

    def rows(chosen: Array) -> Array:
        sums = np.zeros((len(chosen), links[0].shape[-1]))
        for member, products in zip(pool, links, strict=True):
            paths = chosen[:, np.searchsorted(slots, member.slots)].argsort(axis=1)
            sums += products[paths[:, :-1], paths[:, 1:]].sum(axis=1)
        return rows_of(sums, n_distances)

    def job(replicates: range) -> Chunk:
        return Chunk(rows(orders[1:][replicates.start : replicates.stop]))

    run = monte_carlo(len(orders) - 1, settings)
    simulation = simulate(job, rows(orders[:1])[0], links[0][0].size, run)
    return GroupTest.of(simulation, n_distances, whole=pool[0].group.whole)


def _centred_links(member: Member, n_distances: int) -> Array:
    """Measure the sums at each distance from their mean over all pairs of windows."""
    links = member.sums["links"][..., [*range(n_distances), -1]]
    if _has_few_single_errors(member.group):
        sizes = np.sqrt(np.maximum(member.sums["squares"] / member.sums["series"], 1e-24))
        links = links / np.outer(sizes, sizes)[..., None]
    return links - links[~np.eye(len(links), dtype=bool)].mean(axis=0)

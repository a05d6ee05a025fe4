"""The tests of all of a model's series together.

Series share shocks, so their windows cannot be flipped one by one, and five windows flipped
together give too few patterns. Two tests get round that, and each sees what the other misses:

- The windows are put in other orders, the same for every series. This is exact under shared shocks
  and skewness, but each series' mean goes along with its windows, so no bias shows.
- At each cutoff, products of known errors and later ones are summed over the series, and the sums
  get Student's t. This keeps the means, and shared shocks only add to the spread between cutoffs.
"""

from collections.abc import Iterable, Sequence
from dataclasses import dataclass
from functools import cached_property
from itertools import permutations
from math import factorial

import numpy as np
from scipy.special import chdtri

from .._core.monte_carlo import Chunk, simulate
from .._core.pvalues import simes
from .._core.results import Result
from .._core.types import Array
from ..portmanteau.predictors import Columns
from ..portmanteau.settings import Settings
from .causes import OWN_BIAS, PERSISTENCE, SEASON
from .each_series import GroupTest, combine, mean_pvalue, monte_carlo, rows_of, seasons_for
from .windows import CONSTANT, NonOverlapping, Windows, divided

#: Two cutoffs must know an earlier window, or their sums have no spread.
FEWEST_WINDOWS = 3
#: The three windows' six orders could not reject; with more than 60, each series has power alone.
_REORDERED = range(4, 61)
_ALL_ORDERS_UP_TO = 6
_ORDER_STREAM = 4
#: Fewer errors than this give too loose a scale, if enough later cutoffs can be had.
_FEWEST_FOR_A_SCALE = 3


@dataclass(frozen=True)
class _Member:
    """A group, and the slot in time of each of its windows. Series that share one move alike."""

    group: NonOverlapping
    slots: Array
    seasons: tuple[int, ...]

    @cached_property
    def n_known(self) -> Array:
        """How many errors each window's cutoff knew."""
        counts = self.group.present.sum(axis=1)
        return counts.cumsum() - counts

    @cached_property
    def past_mean(self) -> Array:
        """The mean of those errors, by (series, window)."""
        return self._mean_before(self.group.filled)

    @cached_property
    def weights(self) -> Array:
        """One over their root mean square.

        A scale that took in the window itself would shrink its spikes, and so bias skewed errors.
        Errors that have not yet varied, as before a first sale, have no scale and no weight.
        """
        squares = self._mean_before(self.group.filled**2)
        flat = (squares - self.past_mean**2 <= CONSTANT * squares) & (self.n_known > 1)
        return divided(~flat, np.sqrt(squares))

    def _mean_before(self, values: Array) -> Array:
        sums = np.pad(values.sum(axis=2).cumsum(axis=1)[:, :-1], ((0, 0), (1, 0)))
        return sums / np.maximum(self.n_known, 1)


Pool = list[_Member]


def pools_of(blocks: list[Windows], settings: Settings) -> list[Pool]:
    """Gather each series' latest group, its next latest, and so on, where there are several."""
    ranked: dict[tuple[bool, int], list[tuple[NonOverlapping, tuple[int, ...]]]] = {}
    for windows in blocks:
        groups = [each for each in windows.groups if each.n_windows >= FEWEST_WINDOWS]
        for whole in (True, False):
            side = sorted(
                (each for each in groups if each.whole == whole), key=lambda each: -each.cutoffs[-1]
            )
            for rank, group in enumerate(side):
                ranked.setdefault((whole, rank), []).append((group, seasons_for(windows, settings)))
    pools = []
    for pairs in ranked.values():
        varies = np.concatenate([group.varies for group, _ in pairs])
        if len(varies) > 1 and varies.any():
            groups, seasons = map(list, zip(*pairs, strict=True))
            pools.append(list(map(_Member, groups, _slots(groups), seasons)))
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
    members = [m for m in pool if m.group.n_windows in _REORDERED and m.group.varies.any()]
    return members if sum(int(member.group.varies.sum()) for member in members) > 1 else []


def _both_tests(pool: Pool, settings: Settings) -> GroupTest:
    across = _across_cutoffs(pool)
    members = _to_reorder(pool)
    if not members:
        return across
    reordered = _reorder(members, settings)
    # Four windows' least p-value, 1/24, is more than half of 5%. So the other test places the true
    # order within its rank, as a random draw does in a randomized test.
    rank_width = 1 / factorial(max(member.group.n_windows for member in members))
    pvalue = simes([across.pvalue, reordered.pvalue - rank_width * (1 - across.pvalue)])
    return min(across, reordered)._replace(pvalue=pvalue)


# Student's t across cutoffs


def _across_cutoffs(pool: Pool) -> GroupTest:
    """Test three products of something known at the cutoff and a later error."""
    sums = [_products(member) for member in pool]
    pvalues = {cause: _students_t(pool, [each[cause] for each in sums]) for cause in sums[0]}
    known = {cause: pvalue for cause, pvalue in pvalues.items() if not np.isnan(pvalue)}
    known = known or {PERSISTENCE: 1.0}
    cause = min(known, key=known.__getitem__)
    return GroupTest(simes(known.values()), cause, pool[0].group.whole)


def _products(member: _Member) -> dict[str, Array]:
    """Return each product's sum by window, and the variance that independent errors give it."""
    group = member.group
    errors = group.filled

    def summed(known: Array, later: Array) -> Array:
        known = known * member.weights[..., None]
        later = later * member.weights[..., None]
        return np.array([(known * later).sum(axis=(0, 2)), (known**2).sum(axis=(0, 2))])

    def pointed(earlier: Array) -> Array:
        used = np.flatnonzero((earlier >= 0).any(axis=0))
        earlier = earlier[:, used]
        return summed(
            errors.reshape(len(errors), -1)[:, earlier] * (earlier >= 0), errors[..., used]
        )

    counts = group.present.sum(axis=1)
    means = errors.sum(axis=2) / counts
    # Half on the last window and half on all before: a bias may drift or stay.
    level = (np.roll(means, 1, axis=1) + member.past_mean) / 2
    seasonal = (group.a_season_back(season) for season in member.seasons)
    usable = (each for each in seasonal if (each >= 0).any(axis=1).sum() > 1)
    return {
        PERSISTENCE: pointed(group.at_distance(1)),
        OWN_BIAS: summed(level[..., None], (means * np.sqrt(counts))[..., None]),
        SEASON: pointed(next(usable, group.a_window_back())),
    }


def _students_t(pool: Pool, sums: list[Array]) -> float:
    """Add the members' sums by slot, and test that their mean is zero."""
    slots = np.concatenate([member.slots for member in pool])
    totals, variances = np.hstack(sums)
    scaled = np.concatenate([member.n_known >= _FEWEST_FOR_A_SCALE for member in pool])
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


def _pool_of_largest(blocks: list[Windows]) -> Pool:
    """Gather each block's largest group."""
    groups = [
        max(windows.groups, key=lambda each: (each.n_windows > 2, each.errors.size))
        for windows in blocks
    ]
    return [_Member(group, slots, ()) for group, slots in zip(groups, _slots(groups), strict=True)]


def predictor_pvalues(
    blocks: list[Windows], effects: Sequence[Iterable[Columns]]
) -> dict[str, float]:
    """Test, for each predictor, that the errors' products with its columns have mean zero."""
    pool = _pool_of_largest(blocks)
    alone = sum(len(windows.series) for windows in blocks) == 1
    sums: dict[tuple[str, str], list[Array]] = {}
    for windows, member, found in zip(blocks, pool, effects, strict=True):
        group = member.group
        weights = np.ones_like(member.weights) if alone else member.weights
        used = (weights > 0)[..., None] & group.present
        errors = group.filled * weights[..., None]
        chosen = np.searchsorted(windows.cutoffs, group.cutoffs)
        for effect in found:
            values = effect.values[:, :, chosen, : len(group.steps)] * used
            if effect.predictor != "forecast":  # a bias is no effect
                means = values.sum(axis=(2, 3)) / np.maximum(used.sum(axis=(1, 2)), 1)
                values = (values - means[..., None, None]) * used
            terms = [(values * errors).sum(axis=(1, 3)), (values**2).sum(axis=(1, 3))]
            sums.setdefault((effect.predictor, effect.name), []).append(np.array(terms))
    slots = np.concatenate([member.slots for member in pool])
    pvalues: dict[str, list[float]] = {}
    for (predictor, _), parts in sums.items():
        totals, variances = np.concatenate(parts, axis=2)
        by_column = [
            mean_pvalue(np.bincount(slots, total)[np.bincount(slots, variance) > CONSTANT])
            for total, variance in zip(totals, variances, strict=True)
            if variance.sum() > CONSTANT
        ]
        if by_column:
            pvalues.setdefault(predictor, []).append(simes(by_column))
    return {predictor: simes(each) for predictor, each in pvalues.items()}


def bias_pvalue(blocks: list[Windows]) -> float:
    """Test that the errors' mean, over all series and steps, is zero across windows."""
    pool = _pool_of_largest(blocks)
    if sum(len(windows.series) for windows in blocks) == 1:  # it needs no scale
        return mean_pvalue(pool[0].group.filled[0].sum(axis=1))
    sums = []
    for member in pool:
        totals = (member.group.filled.sum(axis=2) * member.weights).sum(axis=0)
        counts = (member.weights > 0).sum(axis=0) * member.group.present.sum(axis=1)
        sums.append(np.array([totals, counts]))
    return float(np.nan_to_num(_students_t(pool, sums), nan=1.0))


# Other orders of the windows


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
    links = [_links(member, n_distances) for member in pool]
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
